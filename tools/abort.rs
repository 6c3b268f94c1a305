//! `txn abort`: aborts a running transaction, or drops open or kept work.

use libtx::services::fs;
use libtx::services::tm::{self, State, Summary};
use libtx::{Failure, Outcome, Result, Tid};

use crate::commit;
use crate::support::{self, debts, target, target::Target};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    target: target::Argument,
    /// Drop an unfinished commit even if part of it has reached a volume
    #[arg(long)]
    force: bool,
}

pub fn run(Options { target, force }: Options) -> Result<u8> {
    let (node, target) = (support::node()?, target.into());
    let connection = node.connect()?;
    if let Some(child) = debts::find(&node, &target)? {
        return debts::forgive(&node, child);
    }
    match target::find(&connection, target)? {
        Target::Kept(kept) => {
            for (tid, _) in
                fs::joined(&connection)?.into_iter().filter(|&(_, work)| work == kept.tid)
            {
                // If it has committed meanwhile, it did so into the work that is dropped next.
                tm::abort(&connection, tid, Some(by_request(kept.tid)))?;
            }
            fs::discard(&connection, kept.tid, force).map(|()| 0)
        }
        Target::Open(Summary { tid, state: State::Unfinished(_), .. }) => {
            fs::discard(&connection, tid, force)?;
            commit::settle(&connection, tid)
        }
        Target::Open(Summary { tid, .. }) => {
            let refusal = match tm::abort(&connection, tid, Some(by_request(tid)))? {
                Outcome::Aborted(Some(_)) => {
                    debts::await_after(&node, tid);
                    return Ok(0);
                }
                // The manager presumes this of whatever it has forgotten, commits included.
                Outcome::Aborted(None) => "ended by itself meanwhile",
                Outcome::Committed | Outcome::Unfinished(_) => "has committed",
            };
            Err(Failure::mistake(format!("too late: transaction {tid} {refusal}")).into())
        }
    }
}

fn by_request(tid: Tid) -> Failure {
    Failure::fault(format!("not committed: `txn abort {tid}` was run"))
}
