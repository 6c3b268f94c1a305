//! The transactions that a user can name: the manager's open ones, and the file server's kept work.

use std::collections::BTreeMap;

use libtx::services::fs::{self, Kept};
use libtx::services::tm::{self, Summary};
use libtx::{Connection, Failure, Result, Tid};

#[derive(Clone, Copy, clap::Args)]
pub struct Argument {
    /// The transaction's number, as `txn list` shows it
    #[arg(value_name = "TX")]
    number: u64,
}

pub enum Target {
    Open(Summary),
    Kept(Kept),
}

impl Target {
    pub fn tid(&self) -> Tid {
        match self {
            Self::Open(summary) => summary.tid,
            Self::Kept(kept) => kept.tid,
        }
    }
}

/// Oldest first.
pub fn all(connection: &Connection) -> Result<Vec<Target>> {
    // Work is kept before its transaction closes, so in this order none falls between the lists.
    let open = tm::list(connection)?.into_iter().map(Target::Open);
    let kept = fs::kept(connection)?.into_iter().map(Target::Kept);
    let by_tid: BTreeMap<_, _> = open.chain(kept).map(|target| (target.tid(), target)).collect();
    Ok(by_tid.into_values().collect())
}

pub fn find(connection: &Connection, Argument { number }: Argument) -> Result<Target> {
    let found = all(connection)?.into_iter().find(|target| target.tid().number() == number);
    let missing = format!("transaction {number} has ended or never began: see `txn list`");
    found.ok_or_else(|| Failure::mistake(missing).into())
}
