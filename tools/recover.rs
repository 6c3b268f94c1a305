//! `txn recover`: starts the node, and waits until it has finished what a crash interrupted.

use libtx::Result;
use libtx::services::{fs, tm};
use libtx::text::show_path;

use crate::start;
use crate::support::{self, exit, output};

pub fn run() -> Result<u8> {
    // This runs at each login, also for those who have never used txn.
    let node = support::node()?;
    if node.home().try_exists().is_ok_and(|exists| !exists) {
        output::say(&format!("nothing to recover: {} does not exist", show_path(node.home())));
        return Ok(0);
    }
    let connection = node.connect()?;
    start::wait_for_servers(&connection)?;
    fs::settled(&connection)?;
    let left = tm::settle(&connection)?;
    Ok(left.iter().map(|(tid, failure)| exit::unfinished(*tid, failure)).max().unwrap_or(0))
}
