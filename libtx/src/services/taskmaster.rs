//! The task master's interface.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use serde::{Deserialize, Serialize};

use crate::{Connection, Error, Pending, Result, Tid};

pub const NAME: &str = "taskmaster";

/// The process that [`relay`] starts is `txn node relay`.
#[doc(hidden)]
pub const RELAY: &str = "relay";

/// How many descriptors [`vacant`] takes.
#[doc(hidden)]
pub const MAX_REMAINS: usize = 4;

#[doc(hidden)]
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// With descriptors for the report, the namespace and perhaps the command, in that order.
    Watch,
    Vacant,
    Vacate,
    Ready,
    Relay,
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
#[doc(hidden)]
pub fn relay(connection: &Connection) -> Result<OwnedFd> {
    let pending = connection.send::<()>(NAME, None, &Request::Relay, &[])?;
    let socket = pending.wait_with_descriptors()?.1.pop();
    socket.ok_or_else(|| Error::Malformed("the relay's socket is missing".into()))
}

/// Waits until the server has ended the processes that an earlier one left.
pub fn ready(connection: &Connection) -> Result<()> {
    connection.call(NAME, None, &Request::Ready)
}
