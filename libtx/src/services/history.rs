//! The part of the file server's interface that lists past commits and takes them back.

use std::ffi::OsString;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::fs::{NAME, Request};
use crate::{Connection, Result, Tid, bulk};

/// A commit that history knows of.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commit {
    pub tid: Tid,
    /// The kept work that it committed.
    pub kept: Option<Tid>,
    /// The name of that work.
    pub name: Option<String>,
    /// `None` if the transaction asked for no history.
    pub label: Option<String>,
    pub time: SystemTime,
    pub volumes: Vec<OsString>,
    /// How many paths it changed.
    pub paths: u64,
    /// How much it wrote to files, cut from them and removed with them.
    pub bytes: u64,
    /// How much of the disk its record takes.
    pub history_bytes: u64,
    /// The commit that it took back.
    pub undoes: Option<Tid>,
    /// Why it cannot be undone, whatever state its volumes are in.
    pub obstacle: Option<String>,
}

/// How much history is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bounds {
    pub max_age: Duration,
    pub max_bytes: u64,
}

/// Which history to free.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Collection {
    All,
    /// What exceeds the bounds, of which those that are given first replace the old ones for good.
    Beyond {
        max_age: Option<Duration>,
        max_bytes: Option<u64>,
    },
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Usage {
    pub commits: u64,
    pub bytes: u64,
    pub bounds: Bounds,
}

/// The newest `limit` commits, newest first.
pub fn log(connection: &Connection, limit: usize) -> Result<Vec<Commit>> {
    bulk::wait(connection.send(NAME, None, &Request::History { limit }, &[])?)
}

/// Makes it the work of `tid` to take back `commit`. Returns a line for each thing that will not be
/// quite as it was. `label` is what history will call `tid`.
pub fn undo(connection: &Connection, tid: Tid, commit: Tid, label: &str) -> Result<Vec<String>> {
    let request = Request::Undo { commit, label: label.into() };
    bulk::wait(connection.send(NAME, Some(tid), &request, &[])?)
}

/// Returns what history held before, and what it holds now.
pub fn collect(connection: &Connection, collection: Collection) -> Result<(Usage, Usage)> {
    connection.call(NAME, None, &Request::Collect(collection))
}
