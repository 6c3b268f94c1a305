//! The file server's interface.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::time::{Duration, SystemTime};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::Counters;
use super::tm::Ancestor;
use crate::{Connection, Error, Failure, Refusal, Result, Tid, bulk, wire};

pub const NAME: &str = "fs";

/// How the directory begins that a commit makes in a volume on another mount than `TXN_HOME`.
pub const HIDDEN_PREFIX: &str = ".txn-work-";

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Attach(Attachment),
    Overlay(Attachment),
    Mount {
        attachment: Attachment,
        directory: OsString,
        mount_point: OsString,
    },
    Relay {
        slot: usize,
        remote: Option<Remote>,
        mount_point: Option<OsString>,
    },
    Admit {
        visit: Visit,
        is_trusted: bool,
        mount: Option<Attachment>,
    },
    Park {
        idle: Duration,
        max_bytes: usize,
    },
    /// What was parked comes as a [`bulk`] descriptor.
    Unpark,
    /// With `partly`, the paths come as a [`bulk`] descriptor.
    Adopt {
        kept: Tid,
        force: bool,
        undoable: bool,
        partly: bool,
    },
    Inspect {
        tid: Tid,
        path: OsString,
        side: Side,
    },
    Waits,
    Joined,
    Force {
        tid: Tid,
    },
    Discard {
        tid: Tid,
        force: bool,
    },
    Changes {
        tid: Tid,
    },
    Volumes {
        tid: Tid,
    },
    Kept,
    Recovered,
    Settled,
    Terms {
        tid: Tid,
    },
    HasBegun {
        tid: Tid,
    },
    Counters,
    MovedDirectories {
        tid: Tid,
    },
    History {
        limit: usize,
    },
    Undo {
        commit: Tid,
        label: String,
    },
    Collect(super::history::Collection),
    Progress {
        tid: Tid,
    },
    KeepApart {
        caller: Tid,
    },
    CheckApart,
    Refresh {
        tid: Tid,
    },
}

/// The views that a transaction wants.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attachment {
    pub volumes: Vec<Volume>,
    /// How long to wait for a lock that another transaction or an outside program holds.
    pub lock_wait: Duration,
    /// The only user and group that the mount's user namespace maps, if it has its own.
    pub mapped_ids: Option<(u32, u32)>,
    /// What to call the work if it is kept.
    pub label: String,
    pub base: Base,
    pub fate: Fate,
    /// Also refuse the commit if anything that was read, listed or found missing has changed.
    pub serializable: bool,
    /// Whether the commit is recorded so that it can be undone. If not, and it has no label, it is not even listed.
    pub undoable: bool,
    /// Whether all programs that use the views end with the transaction, as a shell does not. The
    /// kernel may then write new files by itself, which it cannot be stopped from.
    pub self_contained: bool,
}

/// What the views lie over. Over another transaction, each volume must have the path of one of that
/// one's, and its `device` and `inode` are not checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Base {
    Volumes,
    /// The views of the running transaction whose child this one is.
    Parent(Tid),
    /// [Open](Kept::open) work. This transaction's commit adds to that, durably.
    Open(Tid),
}

/// What a commit does with the changes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fate {
    Apply,
    /// Keeps them as [open](Kept::open) work under the same TID, even if there are none. The base
    /// must be the volumes, and there need be no channels.
    StayOpen {
        name: Option<String>,
    },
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

/// A directory that a peer exports.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Remote {
    pub peer: String,
    pub directory: OsString,
}

/// The terms on which programs use a [`Remote`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Visit {
    /// Their user and group. `None` for root, who can be shown all others too.
    pub ids: Option<(u32, u32)>,
    pub lock_wait: Duration,
    pub undoable: bool,
    /// As for [`mount`].
    pub is_mount: bool,
}

/// Where the caller is to find the directories for an overlayfs of each volume.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Layers {
    pub directory: OsString,
    /// Whether overlayfs is to keep its marks in trusted attributes, and not in the user's.
    pub is_trusted: bool,
}

impl Layers {
    pub fn upper(volume: usize) -> String {
        format!("upper-{volume}")
    }

    /// What overlayfs calls the work directory.
    pub fn scratch(volume: usize) -> String {
        format!("scratch-{volume}")
    }
}

/// Work that is on disk, with no process: a transaction that was left open, or whose commit was
/// refused.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Kept {
    pub tid: Tid,
    pub label: String,
    pub since: SystemTime,
    pub volumes: Vec<OsString>,
    /// It holds its locks, and more can be added to it.
    pub open: bool,
    pub name: Option<String>,
    /// Why its commit was refused.
    pub reason: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Side {
    /// As the transaction's base has it now.
    Before,
    /// As the transaction sees it.
    After,
}

/// What is at a path.
#[derive(Debug)]
pub struct Inspected {
    /// With the file type.
    pub mode: u32,
    /// A private copy of a file's bytes, a link's target, or a directory's names, each ending in NUL.
    pub contents: File,
}

impl Inspected {
    /// Of a larger file, `contents` has only the length.
    pub const MAX_BYTES: u64 = 1 << 30;
}

/// A transaction that is waiting for another's lock.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wait {
    pub waiter: Tid,
    pub holder: Tid,
    pub path: OsString,
}

/// How far a commit has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub phase: Phase,
    /// How many the phase has, or 0 if it cannot be counted.
    pub steps: u64,
    pub steps_done: u64,
    /// In this phase.
    pub bytes_copied: u64,
}

/// A commit can come to each more than once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    Checking,
    /// Keeping what it overwrites and removes.
    Saving,
    /// Building what is new, out of sight.
    Staging,
    Applying,
    Syncing,
}

/// How kept work is to be committed.
#[derive(Clone, Debug, Default)]
pub struct Adoption {
    /// Overwrite outside edits.
    pub force: bool,
    pub undoable: bool,
    /// Only the changes at these paths, as [`changes`] lists them; a rename is at both of its. The
    /// rest stays kept. The new directories that hold a selected path come with it.
    pub only: Option<Vec<OsString>>,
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
    /// Its permissions changed. This is listed beside any other change to it.
    Mode,
    /// Its owner, times or extended attributes changed, and its bytes did not.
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
    ask_for_views(connection, tid, attachment, Request::Attach, channels)
}

/// Makes the layers for an overlay view of `tid`, which the caller mounts.
pub fn overlay(connection: &Connection, tid: Tid, attachment: Attachment) -> Result<Layers> {
    ask_for_views(connection, tid, attachment, Request::Overlay, &[])
}

fn ask_for_views<R: DeserializeOwned>(
    connection: &Connection,
    tid: Tid,
    attachment: Attachment,
    request: fn(Attachment) -> Request,
    channels: &[BorrowedFd],
) -> Result<R> {
    let volumes = attachment.volumes.len();
    match connection.send(NAME, Some(tid), &request(attachment), channels) {
        Err(Error::Refused(refusal @ Refusal::TooLarge)) => {
            Err(Error::Failed(Failure::mistake(format!(
                "cannot name {volumes} volumes, as {refusal}: cover a directory that holds them instead"
            ))))
        }
        sent => sent?.wait(),
    }
}

/// Serves `directory`, which lies in the attachment's volumes, as the root of `channel` for as long
/// as `tid` runs. Nothing is done in `tid` itself: each change commits in a transaction of its own.
pub fn mount(
    connection: &Connection,
    tid: Tid,
    attachment: Attachment,
    directory: &Path,
    mount_point: &Path,
    channel: BorrowedFd,
) -> Result<()> {
    let request =
        Request::Mount { attachment, directory: directory.into(), mount_point: mount_point.into() };
    connection.send(NAME, Some(tid), &request, &[channel])?.wait()
}

/// Shows a peer's directory on `channel`, for a transaction that has been [attached](attach). The root
/// holds it under [a name](crate::mounts::remote_name) that has `slot`, or with a `mount_point` is it.
/// Without `remote`, it is the one that the parent has in that slot. With a `line`, which that peer has
/// [admitted](admit), the transaction does not spread there.
pub fn relay(
    connection: &Connection,
    tid: Tid,
    (slot, remote): (usize, Option<Remote>),
    mount_point: Option<&Path>,
    (channel, line): (BorrowedFd, Option<BorrowedFd>),
) -> Result<()> {
    let request = Request::Relay { slot, remote, mount_point: mount_point.map(Into::into) };
    let descriptors = Vec::from_iter([channel].into_iter().chain(line));
    connection.send(NAME, Some(tid), &request, &descriptors)?.wait()
}

/// The other end of a [`relay`]: serves the first volume of `tid` on `line`. A `mount` has not been
/// attached. Unless the peer `is_trusted` with the account, it can make no file that has privileges.
pub fn admit(
    connection: &Connection,
    tid: Tid,
    (visit, is_trusted): (Visit, bool),
    mount: Option<Attachment>,
    line: BorrowedFd,
) -> Result<()> {
    connection.send(NAME, Some(tid), &Request::Admit { visit, is_trusted, mount }, &[line])?.wait()
}

/// What dooms a transaction when a line that was [admitted](admit) is cut.
pub fn broken_line() -> Failure {
    Failure::fault("the line to a peer's programs broke: run it again")
}

/// All that `tid` has seen, if it has only read, and not at all for `idle`. It must then be aborted.
pub fn park(
    connection: &Connection,
    tid: Tid,
    idle: Duration,
    max_bytes: usize,
) -> Result<Option<ByteBuf>> {
    bulk::wait(connection.send(NAME, Some(tid), &Request::Park { idle, max_bytes }, &[])?)
}

/// Has `tid`, which has just been attached, go on from where this server [parked](park) another.
pub fn unpark(connection: &Connection, tid: Tid, parked: &[u8]) -> Result<()> {
    connection.send(NAME, Some(tid), &Request::Unpark, &[bulk::pack(parked)?.as_fd()])?.wait()
}

/// Has `tid`, which has just been attached, refused if it uses what `caller`, or a transaction around
/// that, has changed and not committed.
pub fn keep_apart(connection: &Connection, tid: Tid, caller: Tid) -> Result<()> {
    connection.call(NAME, Some(tid), &Request::KeepApart { caller })
}

/// Fails if `tid` would be refused for that by now.
pub fn check_apart(connection: &Connection, tid: Tid) -> Result<()> {
    connection.call(NAME, Some(tid), &Request::CheckApart)
}

/// Has the programs of `tid`, and of the transactions around it, see at once all that has been committed.
pub fn refresh(connection: &Connection, tid: Tid) -> Result<()> {
    connection.call(NAME, None, &Request::Refresh { tid })
}

/// Fails if the top-level transaction `root` is or adds to open work, whose commit would not be final.
/// `what` completes "and".
pub fn check_final(connection: &Connection, root: &Ancestor, what: &str) -> Result<()> {
    let terms = if root.uses_files { terms(connection, root.tid)? } else { None };
    if terms.is_some_and(|it| it.fate != Fate::Apply || matches!(it.base, Base::Open(_))) {
        return Err(Failure::mistake(format!(
            "open work holds only files, and {what}: \
             leave out --keep or --in, and review it with --ask or --dry-run"
        ))
        .into());
    }
    Ok(())
}

/// Makes the kept work `kept` the work of `tid`. It stays kept unless `tid` commits.
pub fn adopt(connection: &Connection, tid: Tid, kept: Tid, how: &Adoption) -> Result<()> {
    let paths = how.only.as_ref().map(|paths| bulk::pack(&wire::encode(paths))).transpose()?;
    let Adoption { force, undoable, .. } = *how;
    let request = Request::Adopt { kept, force, undoable, partly: paths.is_some() };
    let descriptors: Vec<_> = paths.iter().map(AsFd::as_fd).collect();
    connection.send(NAME, Some(tid), &request, &descriptors)?.wait()
}

/// What a running or kept transaction has at the absolute `path`, before or after its changes.
pub fn inspect(
    connection: &Connection,
    tid: Tid,
    path: &OsStr,
    side: Side,
) -> Result<Option<Inspected>> {
    let request = Request::Inspect { tid, path: path.into(), side };
    let (mode, mut files) =
        connection.send::<Option<u32>>(NAME, None, &request, &[])?.wait_with_descriptors()?;
    Ok(mode.zip(files.pop()).map(|(mode, file)| Inspected { mode, contents: file.into() }))
}

/// `None` unless the server is preparing or applying the commit of `tid` just now.
pub fn progress(connection: &Connection, tid: Tid) -> Result<Option<Progress>> {
    connection.call(NAME, None, &Request::Progress { tid })
}

pub fn waits(connection: &Connection) -> Result<Vec<Wait>> {
    bulk::wait(connection.send(NAME, None, &Request::Waits, &[])?)
}

/// The transactions that are adding to [open](Kept::open) work, each with that work.
pub fn joined(connection: &Connection) -> Result<Vec<(Tid, Tid)>> {
    bulk::wait(connection.send(NAME, None, &Request::Joined, &[])?)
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

/// The new paths of the existing directories that a running transaction has renamed or given away.
pub fn moved_directories(connection: &Connection, tid: Tid) -> Result<Vec<OsString>> {
    bulk::wait(connection.send(NAME, None, &Request::MovedDirectories { tid }, &[])?)
}

/// The paths of a running, kept or unfinished transaction's volumes.
pub fn volumes(connection: &Connection, tid: Tid) -> Result<Vec<OsString>> {
    bulk::wait(connection.send(NAME, None, &Request::Volumes { tid }, &[])?)
}

pub fn kept(connection: &Connection) -> Result<Vec<Kept>> {
    bulk::wait(connection.send(NAME, None, &Request::Kept, &[])?)
}

/// Waits until the server has dealt with each transaction that it found in the log at its start,
/// except those that are in doubt.
pub fn recovered(connection: &Connection) -> Result<()> {
    connection.call(NAME, None, &Request::Recovered)
}

/// As [`recovered`], and also waits for each transaction that it has been asked to prepare.
pub fn settled(connection: &Connection) -> Result<()> {
    connection.call(NAME, None, &Request::Settled)
}

/// What `tid` has asked for, if it is running and has views.
pub fn terms(connection: &Connection, tid: Tid) -> Result<Option<Attachment>> {
    bulk::wait(connection.send(NAME, None, &Request::Terms { tid }, &[])?)
}

/// Whether part of a prepared transaction may have reached its volumes.
pub fn has_begun(connection: &Connection, tid: Tid) -> Result<bool> {
    connection.call(NAME, None, &Request::HasBegun { tid })
}

pub fn counters(connection: &Connection) -> Result<Counters> {
    connection.call(NAME, None, &Request::Counters)
}
