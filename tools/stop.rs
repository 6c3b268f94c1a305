//! `txn stop`: aborts what is running, lets commits finish, and stops the node.

use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use libtx::services::tm::{self, State};
use libtx::{Error, Failure, Node, Result, mounts};
use txn_taskmaster::activity::Activity;

use crate::support::output::say;
use crate::support::{self, debts, exit};

/// How long transactions get to end while the node is at work, and while none of it runs.
const PATIENCE: Duration = Duration::from_secs(120);
/// This is shorter than the 5 seconds after which an idle io_uring worker wakes.
const IDLE_PATIENCE: Duration = Duration::from_secs(3);
const LOOK_INTERVAL: Duration = Duration::from_millis(250);

pub fn run() -> Result<u8> {
    let node = support::node()?;
    match wind_down_in_time(&node) {
        Ok(()) | Err(Error::Disconnected) => {}
        Err(Error::Version { .. }) if stop_with_its_own_program(&node) => return Ok(0),
        // A broken node must be stoppable too.
        Err(error) => say(&format!(
            "stopping without waiting for transactions: {error}\n\
             if a commit is cut short, `txn recover` finishes it"
        )),
    }
    node.stop().map(|()| 0)
}

/// Only a node's own version can let its commits finish. The link in `/proc` leads to that program
/// even once an upgrade has removed it.
fn stop_with_its_own_program(node: &Node) -> bool {
    node.pids().first().is_some_and(|pid| {
        let stop = Command::new(format!("/proc/{pid}/exe")).arg0("txn").arg("stop").status();
        stop.is_ok_and(|status| status.success())
    })
}

fn wind_down_in_time(node: &Node) -> Result<()> {
    let (done, result) = mpsc::channel();
    let its_node = node.clone();
    let worker = thread::Builder::new().spawn(move || done.send(wind_down(&its_node)).ok());
    worker.map_err(Error::io("cannot start a thread"))?;
    let (deadline, mut activity) = (Instant::now() + PATIENCE, Activity::default());
    while Instant::now() < deadline {
        match result.recv_timeout(LOOK_INTERVAL) {
            Err(RecvTimeoutError::Timeout) if activity.idle_for(node.pids()) < IDLE_PATIENCE => {}
            result => return result.unwrap_or(Err(stuck())),
        }
    }
    Err(Failure::fault(format!("they have not ended in {} seconds", PATIENCE.as_secs())).into())
}

fn wind_down(node: &Node) -> Result<()> {
    let connection = &match node.connect_if_running() {
        Ok(Some(connection)) => connection,
        Err(Error::Io { source, .. }) if source.kind() == ErrorKind::TimedOut => {
            return Err(stuck());
        }
        Err(error @ Error::Version { .. }) => return Err(error),
        // Whatever else keeps this from connecting is reported when the node is told to stop.
        Ok(None) | Err(_) => return Ok(()),
    };
    // Aborting a transaction around this process would end it before it had stopped the node.
    let (enclosing, mut aborted) = (mounts::enclosing_transactions()?, Vec::new());
    for open in tm::list(connection)? {
        if matches!(open.state, State::Running | State::Doomed(_)) && !enclosing.contains(&open.tid)
        {
            let why = Failure::fault("not committed: `txn stop` was run");
            tm::abort(connection, open.tid, Some(why))?;
            aborted.push(open.tid);
        }
    }
    aborted.into_iter().for_each(|tid| debts::await_after(node, tid));
    for (tid, failure) in tm::settle(connection)? {
        exit::unfinished(tid, &failure);
    }
    Ok(())
}

fn stuck() -> Error {
    Failure::fault("the node is stuck").into()
}
