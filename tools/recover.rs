//! `txn recover`: starts the node, and waits until it has finished what a crash interrupted.

use libtx::Result;
use libtx::services::{fs, tm};

use crate::start;
use crate::support::{self, exit};

pub fn run() -> Result<u8> {
    let connection = support::connect()?;
    start::wait_for_servers(&connection)?;
    fs::settled(&connection)?;
    let left = tm::settle(&connection)?;
    Ok(left.iter().map(|(tid, failure)| exit::unfinished(*tid, failure)).max().unwrap_or(0))
}
