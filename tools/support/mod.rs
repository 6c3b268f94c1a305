//! What the verbs share.

pub mod datagrams;
pub mod debts;
pub mod duration;
pub mod exit;
pub mod fitness;
pub mod fuse;
pub mod json;
pub mod line;
pub mod output;
pub mod pager;
pub mod process;
pub mod progress;
pub mod remote_volume;
pub mod selection;
pub mod size;
pub mod target;

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use libtx::services::cm;
use libtx::{Connection, Node, Result};

/// The user's node, which this very program starts if need be.
pub fn node() -> Result<Node> {
    Ok(Node::from_env()?.started_by(program()))
}

pub fn program() -> PathBuf {
    // Once an upgrade has replaced the program, only the link still leads to it.
    let program = env::current_exe().ok().filter(|path| path.exists());
    program.unwrap_or_else(|| "/proc/self/exe".into())
}

pub fn connect() -> Result<Connection> {
    node()?.connect()
}

/// Whether the node has a communication manager. To ask that anything would start one.
pub fn has_peers(connection: &Connection) -> Result<bool> {
    is_running(connection, cm::NAME)
}

pub fn is_running(connection: &Connection, server: &str) -> Result<bool> {
    Ok(connection.processes()?.iter().any(|process| process.name == server))
}

pub fn guesses(connection: &Connection) -> Result<Vec<cm::Guess>> {
    if has_peers(connection)? { cm::guesses(connection) } else { Ok(Vec::new()) }
}

/// The deepest directory that holds all of `volumes`. Patches and patterns are relative to it.
pub fn root_of(volumes: &[OsString]) -> PathBuf {
    let holds_all = |root: &&Path| volumes.iter().all(|volume| Path::new(volume).starts_with(root));
    let root = volumes.first().and_then(|first| Path::new(first).ancestors().find(holds_all));
    root.unwrap_or(Path::new("/")).into()
}
