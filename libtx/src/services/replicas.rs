//! The interface of the server that keeps replicated volumes.
//!
//! A transaction works on its node's *copy* of such a volume, which is an ordinary volume in `TXN_HOME`.

use std::ffi::OsString;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::fs::Remote;
use crate::interface::Message;
use crate::{Connection, Result, Tid, wire};

pub const NAME: &str = "replicas";

/// Each that has remarks for the user returns them.
#[crate::interface]
pub trait Replicas {
    /// Brings the copy up to date, whatever becomes of the caller. Gives its path.
    fn open(&self, replicas: Vec<Remote>) -> Result<(OsString, Vec<String>)>;
    /// Has a majority take part in the caller's transaction, with what the top-level `tid` has changed in the copy.
    fn publish(&self, replicas: Vec<Remote>, tid: Tid) -> Result<Vec<String>>;
    /// Removes the copies unless one is in use, and forgets directories that have gone. Gives the bytes freed.
    fn collect(&self) -> Result<u64>;
}

/// What comes with a line from a peer's server.
#[derive(Serialize, Deserialize)]
pub struct Admission {
    pub branch: Tid,
    pub directory: OsString,
}

pub fn client() -> ReplicasClient {
    ReplicasClient::new(NAME)
}

/// What people know a volume by.
pub fn peers_of(replicas: &[Remote]) -> String {
    Vec::from_iter(replicas.iter().map(|replica| &*replica.peer)).join(",")
}

/// It holds the copies, and exists once the server has run. Whoever uses a copy has a shared `flock` on it.
pub fn copies(home: &Path) -> PathBuf {
    home.join("copies")
}

/// Whether `path` is a copy, or lies in one. Both have no symbolic links.
pub fn is_in_copy(path: &Path, home: &Path) -> bool {
    path.parent().is_some_and(|parent| parent.starts_with(copies(home)))
}

pub fn admit(connection: &Connection, admission: &Admission, line: BorrowedFd) -> Result<()> {
    connection.send(NAME, None, &Message::Line(wire::encode(admission).into()), &[line])?.wait()
}
