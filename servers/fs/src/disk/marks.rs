//! Numbers that a process can attach to a directory for others to see, without changing it.
//!
//! A mark is a read lock on one byte. No lock can stand in its way, since a directory cannot be open
//! for writing, and it does not touch the `flock` that programs take on directories.

use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};

use rustix::fs::Access;

use super::{Errno, Handle, OFlags, Result};

/// The marks of one directory. Those that were added through this value go with it.
pub struct Marks(Handle);

impl Handle {
    /// `None` if the user may not read this directory, or its file system has no such locks.
    pub fn marks(&self) -> Result<Option<Marks>> {
        if self.file.fd().is_none() || self.check_access(Access::READ_OK) == Err(Errno::ACCESS) {
            return Ok(None);
        }
        let marks = Marks(self.reopen(OFlags::RDONLY | OFlags::DIRECTORY)?);
        Ok(marks.has_any(0..1).is_ok().then_some(marks))
    }

    /// Whether anyone has an `fcntl` lock on a part of this file.
    pub fn is_locked(&self) -> bool {
        let found = self.lock_range(libc::F_OFD_GETLK, libc::F_WRLCK, 0, 0);
        found.is_ok_and(|lock| i32::from(lock.l_type) != libc::F_UNLCK)
    }

    /// Takes or tests an `fcntl` lock. A length of 0 reaches to the end.
    pub fn lock_range(
        &self,
        command: i32,
        kind: i32,
        start: u64,
        length: u64,
    ) -> Result<libc::flock> {
        let mut lock = libc::flock {
            l_type: kind as i16,
            l_whence: libc::SEEK_SET as i16,
            l_start: start as i64,
            l_len: length as i64,
            l_pid: 0,
        };
        // SAFETY: the commands for locks take a pointer to one `flock`, which outlives the call.
        if unsafe { libc::fcntl(self.as_fd().as_raw_fd(), command, &raw mut lock) } < 0 {
            return Err(Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO));
        }
        Ok(lock)
    }
}

impl Marks {
    pub fn add(&self, mark: u64) -> Result<()> {
        self.0.lock_range(libc::F_OFD_SETLK, libc::F_RDLCK, mark, 1).map(drop)
    }

    /// Whether anyone else has a mark in `range`. A longer lock is some other program's.
    pub fn has_any(&self, range: Range<u64>) -> Result<bool> {
        if range.is_empty() {
            return Ok(false);
        }
        let found = self.0.lock_range(
            libc::F_OFD_GETLK,
            libc::F_WRLCK,
            range.start,
            range.end - range.start,
        )?;
        Ok(i32::from(found.l_type) != libc::F_UNLCK && found.l_len == 1)
    }
}
