//! `txn stop`: aborts what is running, lets commits finish, and stops the node.

use libtx::services::tm::{self, State};
use libtx::{Connection, Error, Failure, Result, mounts};

use crate::support::output::say;
use crate::support::{self, exit};

pub fn run() -> Result<u8> {
    let node = support::node()?;
    if let Some(connection) = node.connect_if_running()? {
        match wind_down(&connection) {
            Ok(()) | Err(Error::Disconnected) => {}
            // A broken node must be stoppable too. Its next start finishes what was decided.
            Err(error) => say(&format!("stopping without waiting for transactions: {error}")),
        }
    }
    node.stop().map(|()| 0)
}

fn wind_down(connection: &Connection) -> Result<()> {
    // Aborting a transaction around this process would end it before it had stopped the node.
    let enclosing = mounts::enclosing_transactions()?;
    for open in tm::list(connection)? {
        if matches!(open.state, State::Running | State::Doomed(_)) && !enclosing.contains(&open.tid)
        {
            let why = Failure::fault("not committed: `txn stop` was run");
            tm::abort(connection, open.tid, Some(why))?;
        }
    }
    for (tid, failure) in tm::settle(connection)? {
        exit::unfinished(tid, &failure);
    }
    Ok(())
}
