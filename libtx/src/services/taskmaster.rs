//! The task master's interface.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::fs::Volume;
use crate::{Connection, Error, Failure, Pending, Result, Tid, socket, wire};

pub const NAME: &str = "taskmaster";

/// The process that [`relay`] starts is `txn node relay`.
pub const RELAY: &str = "relay";

/// How many descriptors [`vacant`] takes.
pub const MAX_REMAINS: usize = 4;

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// With descriptors for the report, the namespace and perhaps the command, in that order.
    Watch,
    Vacant,
    Vacate,
    Ready,
    Relay,
    Mounter,
}

/// The process behind `mount` is `txn node mounter`.
pub const MOUNTER: &str = "mounter";

/// What a mounter answers.
#[derive(Serialize, Deserialize)]
pub struct Mounted {
    pub volumes: Vec<Volume>,
    pub mapped_ids: Option<(u32, u32)>,
}

/// Has the processes of `tid` ended when it ends: those in the mount namespace `namespace`, those
/// that see a view of `tid`, the one for which `command` is a pidfd, and their descendants. A
/// process that has left the namespace before then lives on. What was ended is written to `report`.
///
/// No view of `tid` may be visible before this is answered, because a task master that is starting
/// ends every process that sees a view of its node.
pub fn watch(
    connection: &Connection,
    tid: Tid,
    namespace: BorrowedFd,
    command: Option<BorrowedFd>,
    report: BorrowedFd,
) -> Result<Pending<()>> {
    let descriptors: Vec<_> = [report, namespace].into_iter().chain(command).collect();
    connection.send(NAME, Some(tid), &Request::Watch, &descriptors)
}

/// Says that every process of `tid` has exited, which saves a search for them.
///
/// `remains` may have the roots of its views. To close the last has the kernel drop all that it has
/// cached of one, which the task master then does while nobody waits.
pub fn vacant(connection: &Connection, tid: Tid, remains: Vec<OwnedFd>) -> Result<Pending<()>> {
    let lent: Vec<_> = remains.iter().map(AsFd::as_fd).collect();
    connection.send(NAME, Some(tid), &Request::Vacant, &lent)
}

/// Ends the processes of `tid` now, as its commit would, and waits until they have gone.
pub fn vacate(connection: &Connection, tid: Tid) -> Result<()> {
    connection.call(NAME, Some(tid), &Request::Vacate)
}

/// Starts a process outside every transaction, for `txn run --top`, and returns a socket to it.
pub fn relay(connection: &Connection) -> Result<OwnedFd> {
    start(connection, &Request::Relay)
}

/// Has views of `directories` mounted where no process sees them. The descriptors are the root of each
/// file system, and then the channel of each, to [attach](super::fs::attach).
pub(crate) fn mount(
    connection: &Connection,
    tid: Tid,
    directories: &[PathBuf],
) -> Result<(Mounted, Vec<OwnedFd>)> {
    let (mounter, doing) = (start(connection, &Request::Mounter)?, "cannot have the views mounted");
    let order = wire::encode(&(tid, Vec::from_iter(directories.iter().map(|it| it.as_os_str()))));
    socket::send(mounter.as_fd(), &order, &[]).map_err(Error::io(doing))?;
    let mut answer = vec![0; socket::next_length(mounter.as_fd()).map_err(Error::io(doing))?];
    match socket::receive(mounter.as_fd(), &mut answer).map_err(Error::io(doing))? {
        (0, _) => Err(Failure::fault(format!("{doing}: node.log in TXN_HOME may say why")).into()),
        (_, descriptors) => Ok((wire::decode::<Result<_, Failure>>(&answer)??, descriptors)),
    }
}

fn start(connection: &Connection, helper: &Request) -> Result<OwnedFd> {
    let socket = connection.send::<()>(NAME, None, helper, &[])?.wait_with_descriptors()?.1.pop();
    socket.ok_or_else(|| Error::Malformed("the helper's socket is missing".into()))
}

/// Waits until the server has ended the processes that an earlier one left.
pub fn ready(connection: &Connection) -> Result<()> {
    connection.call(NAME, None, &Request::Ready)
}
