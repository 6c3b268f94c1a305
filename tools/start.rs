//! `txn start`: starts the node, and waits until every server answers.

use libtx::services::{cm, fs, lm, taskmaster, tm};
use libtx::{Connection, Result};

use crate::support;

pub fn run() -> Result<u8> {
    wait_for_servers(&support::connect()?).map(|()| 0)
}

/// The log comes first: if it is broken, that is why the others are.
pub fn wait_for_servers(connection: &Connection) -> Result<()> {
    lm::counters(connection)?;
    tm::counters(connection)?;
    fs::counters(connection)?;
    if support::has_peers(connection)? {
        cm::counters(connection)?;
    }
    taskmaster::ready(connection)
}
