//! Sparing a shell that is inside transactions of its own, when one of them aborts under it. It is
//! left with a dead view, in which every call fails.
//!
//! Such a shell holds a mark open. That is all the state there is, so a task master that has just
//! been restarted finds it too.

use std::fs;
use std::os::fd::OwnedFd;

use libtx::{Error, Result, Tid};
use rustix::fs::{MemfdFlags, memfd_create};

/// What the process `pid` must hold to outlive the transactions that it begins. It still ends with
/// `enclosing`, the innermost one that it was started in. Children that inherit the mark gain
/// nothing.
pub fn mark(pid: i32, enclosing: Option<Tid>) -> Result<OwnedFd> {
    let name = format!("txn-owner:{pid}:{}", enclosing.map_or(0, Tid::number));
    memfd_create(name, MemfdFlags::CLOEXEC).map_err(Error::io("cannot make a file in memory"))
}

/// Whether `pid` outlives `tid` or, with none, every transaction that it is in.
pub(crate) fn outlives(pid: i32, tid: Option<Tid>) -> bool {
    let prefix = format!("/memfd:txn-owner:{pid}:");
    let enclosing = |entry: fs::DirEntry| {
        let target = fs::read_link(entry.path()).ok()?;
        target.to_str()?.strip_prefix(&prefix)?.strip_suffix(" (deleted)")?.parse::<u64>().ok()
    };
    let mut entries = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    let enclosing = entries.find_map(enclosing);
    enclosing.is_some_and(|number| number == 0 || tid.is_some_and(|tid| tid.number() > number))
}
