//! The transaction manager: begins transactions, and ends them by presumed-abort two-phase commit.
//!
//! Every decision is the `machine`'s. The `shell` feeds it and carries out what it asks.

mod journal;
mod machine;
mod numbers;
mod record;
mod shell;

use std::path::Path;

use libtx::services::tm;
use libtx::{Class, Connection, Error, Result};

use crate::numbers::Numbers;

/// Recovers the commits that are in the log, and serves until the node stops.
pub fn run(connection: &Connection, home: &Path) -> Result<()> {
    connection.register(tm::NAME, Class::NoState)?;
    let mut numbers = Numbers::open(&home.join(tm::NAME))?;
    let Err(error) = shell::serve(connection, &mut numbers);
    match error {
        Error::Disconnected => numbers.close(),
        error => Err(error),
    }
}
