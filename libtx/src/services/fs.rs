//! The file server's interface.

use std::ffi::OsString;
use std::os::fd::BorrowedFd;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::Counters;
use crate::{Connection, Result, Tid, bulk};

pub const NAME: &str = "fs";

#[doc(hidden)]
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Attach(Attachment),
    Adopt { kept: Tid, force: bool },
    Force { tid: Tid },
    Discard { tid: Tid, force: bool },
    Changes { tid: Tid },
    Kept,
    Recovered,
    Counters,
}

/// The views that a transaction wants.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attachment {
    pub volumes: Vec<Volume>,
    /// How long to wait for a lock that another transaction or an outside program holds.
    pub lock_wait: Duration,
    /// The only user and group that the mount's user namespace maps, if it has its own.
    pub mapped_ids: Option<(u32, u32)>,
    /// What to call the work if it has to be kept.
    pub label: String,
}

/// A directory on one mount. What is mounted below it must be given as a volume of its own, or
/// be mounted over the view.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Volume {
    /// Absolute, with no symbolic links.
    pub path: OsString,
    /// What the caller finds at `path`. The server refuses if it finds something else.
    pub device: u64,
    pub inode: u64,
    /// Which of the FUSE descriptors shows it. Volumes with one `device` must share one, so that
    /// the kernel sees a file that they share as one file.
    pub channel: usize,
}

/// Work whose commit was refused. It is on disk and holds no locks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Kept {
    pub tid: Tid,
    pub label: String,
    pub since: SystemTime,
    pub volumes: Vec<OsString>,
    pub reason: String,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Change {
    /// Absolute.
    pub path: OsString,
    pub kind: ChangeKind,
    pub directory: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum ChangeKind {
    Added,
    Modified,
    Deleted,
    Renamed {
        from: OsString,
    },
    /// Only its mode, owner, times or extended attributes changed.
    Attributes,
}

/// Serves `tid`'s views on `channels`, which are `/dev/fuse` descriptors that have been mounted
/// with `default_permissions`. The root of each holds a directory for each of its volumes, named
/// by that volume's index in decimal, for the caller to bind over the volume.
pub fn attach(
    connection: &Connection,
    tid: Tid,
    attachment: Attachment,
    channels: &[BorrowedFd],
) -> Result<()> {
    connection.send(NAME, Some(tid), &Request::Attach(attachment), channels)?.wait()
}

/// Makes the kept work `kept` the work of `tid`. It stays kept unless `tid` commits. With `force`,
/// that commit overwrites outside edits.
pub fn adopt(connection: &Connection, tid: Tid, kept: Tid, force: bool) -> Result<()> {
    connection.call(NAME, Some(tid), &Request::Adopt { kept, force })
}

/// Lets the next attempt to finish an unfinished commit overwrite outside edits.
pub fn force(connection: &Connection, tid: Tid) -> Result<()> {
    connection.call(NAME, None, &Request::Force { tid })
}

/// Drops kept work. For an unfinished commit of which nothing has reached a volume, makes the next
/// attempt to finish it drop it instead. With `force`, also if something has.
pub fn discard(connection: &Connection, tid: Tid, force: bool) -> Result<()> {
    connection.call(NAME, None, &Request::Discard { tid, force })
}

/// What a running, kept or unfinished transaction changes, sorted by path.
pub fn changes(connection: &Connection, tid: Tid) -> Result<Vec<Change>> {
    bulk::wait(connection.send(NAME, None, &Request::Changes { tid }, &[])?)
}

pub fn kept(connection: &Connection) -> Result<Vec<Kept>> {
    bulk::wait(connection.send(NAME, None, &Request::Kept, &[])?)
}

/// Waits until the server has dealt with each transaction that it found in the log at its start.
pub fn recovered(connection: &Connection) -> Result<()> {
    connection.call(NAME, None, &Request::Recovered)
}

pub fn counters(connection: &Connection) -> Result<Counters> {
    connection.call(NAME, None, &Request::Counters)
}
