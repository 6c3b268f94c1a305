//! The log manager's interface.
//!
//! All servers share one log. A record belongs to the service that appended it and to a
//! transaction, and is kept until that service releases the transaction. Forcing a record also
//! makes durable every record, of any service, whose append had returned before.

use std::os::fd::{AsFd, BorrowedFd};

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::Counters;
use crate::{Connection, Pending, Result, Tid, bulk, wire};

#[doc(hidden)]
pub const NAME: &str = "lm";

const MAX_INLINE_BYTES: usize = wire::MAX_BODY_BYTES - 128;

/// When a request returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Durability {
    /// Return once it is written: it outlives any process, but perhaps not a power cut.
    Written,
    /// Return once it is on disk.
    Forced,
}

#[doc(hidden)]
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// Without `data`, it comes as a [`bulk`] descriptor.
    Append {
        tid: Tid,
        data: Option<ByteBuf>,
        durability: Durability,
    },
    Release {
        tid: Tid,
        durability: Durability,
    },
    Read,
    Counters,
    Trace,
}

/// What was appended.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// The transaction that it belongs to.
    pub tid: Tid,
    /// Its bytes.
    #[serde(with = "serde_bytes")]
    pub data: Vec<u8>,
}

/// Appends a record of any length, whole or not at all. After a [`Failure`](crate::Failure) it is
/// not in the log and never will be; after a [crash](crate::Error::is_crash) it may be.
pub fn append(
    connection: &Connection,
    tid: Tid,
    data: &[u8],
    durability: Durability,
) -> Result<Pending<()>> {
    if data.len() <= MAX_INLINE_BYTES {
        let request = Request::Append { tid, data: Some(data.to_vec().into()), durability };
        return connection.send(NAME, None, &request, &[]);
    }
    let request = Request::Append { tid, data: None, durability };
    connection.send(NAME, None, &request, &[bulk::pack(data)?.as_fd()])
}

/// Drops all of the caller's records for `tid`. It may be repeated.
pub fn release(connection: &Connection, tid: Tid, durability: Durability) -> Result<Pending<()>> {
    connection.send(NAME, None, &Request::Release { tid, durability }, &[])
}

/// The caller's records that are not released, oldest first. What this shows is on disk.
pub fn read(connection: &Connection) -> Result<Vec<Record>> {
    bulk::wait(connection.send(NAME, None, &Request::Read, &[])?)
}

#[doc(hidden)]
pub fn counters(connection: &Connection) -> Result<Counters> {
    connection.call(NAME, None, &Request::Counters)
}

/// Has the [event](crate::trace) of each force sent to `socket` from now on.
#[doc(hidden)]
pub fn trace(connection: &Connection, socket: BorrowedFd) -> Result<()> {
    connection.send(NAME, None, &Request::Trace, &[socket])?.wait()
}

/// Returns when all that has been appended or released is on disk.
#[doc(hidden)]
pub fn force(connection: &Connection) -> Result<()> {
    crate::despite_crashes(|| release(connection, Tid::new(0, 0), Durability::Forced)?.wait())
}
