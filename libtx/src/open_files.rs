//! Keeping the last of a server's descriptors for finishing the work that it has accepted.
//!
//! The kernel hands out the lowest free number. So if nothing with a high number is kept for long,
//! the high numbers stay free, and nothing needs to be counted.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::LazyLock;

use rustix::process::{Resource, getrlimit};

use crate::Failure;

static LIMIT: LazyLock<u64> =
    LazyLock::new(|| getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX));

/// How many more descriptors the process may open.
#[derive(Clone, Copy, PartialEq)]
pub enum Room {
    Ample,
    /// The rest is for those who hold few.
    Scarce,
    /// The rest is for commits.
    Reserved,
}

pub fn room() -> Room {
    let Ok(lowest) = io::stderr().as_fd().try_clone_to_owned() else { return Room::Reserved };
    room_beyond(lowest.as_fd())
}

/// As [`room`], for one who has just opened `newest`.
pub fn room_beyond(newest: BorrowedFd) -> Room {
    let reserve = (*LIMIT / 16).clamp(64, 1024);
    match LIMIT.saturating_sub(newest.as_raw_fd() as u64) / reserve {
        0 => Room::Reserved,
        1 => Room::Scarce,
        _ => Room::Ample,
    }
}

pub fn shortage() -> Failure {
    Failure::fault(
        "the node has too many open files: \
         raise `ulimit -Hn`, run `txn stop` when `txn list` shows nothing running, and try again",
    )
}
