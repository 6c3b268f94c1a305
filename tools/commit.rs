//! `txn commit`: commits kept work, or finishes a commit that could not be applied.

use libtx::services::fs;
use libtx::services::tm::{self, State};
use libtx::{Connection, Failure, Result, Tid, Transaction};

use crate::support::target::{self, Target};
use crate::support::{self, exit, fitness, process};

pub fn run(target: target::Argument, force: bool) -> Result<u8> {
    let node = support::node()?;
    let connection = fitness::connect(&node)?;
    match target::find(&connection, target)? {
        Target::Kept(kept) => {
            let transaction = Transaction::begin(&node, &connection, &kept.label)?;
            let tid = transaction.tid();
            fs::adopt(
                &connection,
                tid,
                kept.tid,
                &fs::Adoption { force, undoable: true, only: None },
            )?;
            process::hold_signals()?;
            exit::after_commit(tid, transaction.commit()?, 0)
        }
        Target::Open(open) => {
            let refusal = match open.state {
                State::Unfinished(_) => {
                    if force {
                        fs::force(&connection, open.tid)?;
                    }
                    return settle(&connection, open.tid);
                }
                State::Running => "is still running: it commits when its command succeeds".into(),
                State::Committing => "is being committed already".into(),
                State::Aborting => "is being aborted".into(),
                State::Doomed(failure) => format!("can only abort\n{failure}"),
            };
            Err(Failure::mistake(format!("transaction {} {refusal}", open.tid)).into())
        }
    }
}

/// Tries again to finish `tid`.
pub fn settle(connection: &Connection, tid: Tid) -> Result<u8> {
    let left = tm::settle(connection)?.into_iter().find(|(unfinished, _)| *unfinished == tid);
    Ok(left.map_or(0, |(_, failure)| exit::unfinished(tid, &failure)))
}
