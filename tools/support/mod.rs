//! What the verbs share.

pub mod duration;
pub mod exit;
pub mod json;
pub mod output;
pub mod process;
pub mod target;

use std::env;

use libtx::{Connection, Node, Result};

/// The user's node, which this very program starts if need be.
pub fn node() -> Result<Node> {
    // Once an upgrade has replaced the program, only the link still leads to it.
    let program = env::current_exe().ok().filter(|path| path.exists());
    Ok(Node::from_env()?.started_by(program.unwrap_or_else(|| "/proc/self/exe".into())))
}

pub fn connect() -> Result<Connection> {
    node()?.connect()
}
