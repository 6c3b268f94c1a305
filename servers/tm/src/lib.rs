//! The transaction manager: begins transactions, and ends them by presumed-abort two-phase commit.
//!
//! Every decision is the `machine`'s. The `shell` feeds it and carries out what it asks.

#[cfg(test)]
mod fuzz;
mod journal;
mod machine;
mod numbers;
mod observer;
mod record;
mod shell;

use std::path::Path;

use libtx::services::{fs, history, tm};
use libtx::{Class, Connection, Error, Result};

use crate::numbers::Numbers;

/// For the model of many nodes.
pub mod protocol {
    pub use crate::machine::{Action, Call, Input, Machine, Reply};
    pub use crate::record::CommitRecord;
}

/// Recovers the commits that are in the log, and serves until the node stops.
pub fn run(connection: &Connection, home: &Path) -> Result<()> {
    connection.register(tm::NAME, Class::NoState)?;
    let mut numbers = Numbers::open(&home.join(tm::NAME), || last_used(connection))?;
    let Err(error) = shell::serve(connection, &mut numbers);
    match error {
        Error::Disconnected => numbers.close(),
        error => Err(error),
    }
}

/// The highest number by which a user can still name a transaction.
fn last_used(connection: &Connection) -> Result<u64> {
    let logged = journal::read(connection)?.into_iter().map(|record| record.tid);
    let kept = fs::kept(connection)?.into_iter().map(|work| work.tid);
    let past = history::log(connection, usize::MAX)?.into_iter();
    let past = past.flat_map(|commit| commit.kept.into_iter().chain([commit.tid]));
    Ok(logged.chain(kept).chain(past).map(|tid| tid.number()).max().unwrap_or(0))
}
