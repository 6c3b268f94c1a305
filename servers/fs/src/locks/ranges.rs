//! `flock` and `fcntl` locks on one file: those that processes in a transaction hold against each
//! other, and their union on the real file, which only grows.

use std::ops::Range;

use rustix::fs::{FlockOperation, flock};

use super::Mode;
use crate::disk::{Errno, Handle, Result};
use crate::extents::Extents;

/// One past the last offset that a lock can cover.
pub const END: u64 = 1 << 63;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lock {
    /// `flock` locks and `fcntl` locks do not see each other.
    pub is_flock: bool,
    /// The kernel's name for a process or an open file.
    pub owner: u64,
    /// The open file through which it was taken.
    pub handle: u64,
    pub pid: u32,
    pub range: Range<u64>,
    pub mode: Mode,
}

/// The locks held inside the transaction.
#[derive(Default)]
pub struct Inside(Vec<Lock>);

impl Inside {
    pub fn in_the_way(&self, wanted: &Lock) -> Option<&Lock> {
        self.0.iter().find(|held| {
            (held.is_flock == wanted.is_flock && held.owner != wanted.owner)
                && (held.range.start < wanted.range.end && wanted.range.start < held.range.end)
                && (held.mode == Mode::Exclusive || wanted.mode == Mode::Exclusive)
        })
    }

    pub fn grant(&mut self, mut lock: Lock) {
        self.unlock(lock.is_flock, lock.owner, &lock.range);
        self.0.retain(|held| {
            let alike =
                (held.is_flock, held.owner, held.mode) == (lock.is_flock, lock.owner, lock.mode);
            let joins = held.range.end == lock.range.start || held.range.start == lock.range.end;
            if alike && joins {
                lock.range =
                    held.range.start.min(lock.range.start)..held.range.end.max(lock.range.end);
            }
            !(alike && joins)
        });
        self.0.push(lock);
    }

    /// Returns whether the owner held anything.
    pub fn unlock(&mut self, is_flock: bool, owner: u64, range: &Range<u64>) -> bool {
        let mut held_any = false;
        for held in std::mem::take(&mut self.0) {
            if (held.is_flock, held.owner) != (is_flock, owner) {
                self.0.push(held);
                continue;
            }
            held_any = true;
            let before = held.range.start..held.range.end.min(range.start);
            let after = held.range.start.max(range.end)..held.range.end;
            let rest = [before, after].into_iter().filter(|range| !range.is_empty());
            self.0.extend(rest.map(|range| Lock { range, ..held.clone() }));
        }
        held_any
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn close(&mut self, handle: u64) {
        self.0.retain(|held| held.handle != handle);
    }
}

/// The locks held on the real file. They go when this is dropped.
pub struct Outside {
    file: Handle,
    flock: Option<Mode>,
    locked: Extents,
    exclusive: Extents,
}

impl Outside {
    pub fn new(file: Handle) -> Self {
        Self { file, flock: None, locked: Extents::default(), exclusive: Extents::default() }
    }

    /// `false` if another program is in the way.
    pub fn try_take(&mut self, lock: &Lock) -> Result<bool> {
        let taken = if lock.is_flock { self.take_flock(lock.mode) } else { self.take_range(lock) };
        match taken {
            Err(Errno::AGAIN | Errno::ACCESS) => Ok(false),
            taken => taken.map(|()| true),
        }
    }

    /// Whether these locks keep anyone else from getting `wanted`.
    pub fn excludes(&self, wanted: &Lock) -> bool {
        let ranges = if wanted.mode == Mode::Shared { &self.exclusive } else { &self.locked };
        ranges.within(wanted.range.clone()).next().is_some()
            || self
                .flock
                .is_some_and(|held| held == Mode::Exclusive || wanted.mode == Mode::Exclusive)
    }

    pub fn has_ranges(&self) -> bool {
        self.locked.iter().next().is_some()
    }

    fn take_flock(&mut self, mode: Mode) -> Result<()> {
        if self.flock == Some(Mode::Exclusive) {
            return Ok(());
        }
        let shared = || flock(&self.file, FlockOperation::NonBlockingLockShared);
        let taken = match mode {
            Mode::Shared => shared(),
            Mode::Exclusive => flock(&self.file, FlockOperation::NonBlockingLockExclusive),
        };
        // The kernel drops a shared lock before it tries to make it exclusive.
        self.flock = match taken {
            Ok(()) => Some(mode),
            Err(_) => self.flock.filter(|_| shared().is_ok()),
        };
        taken
    }

    fn take_range(&mut self, lock: &Lock) -> Result<()> {
        for gap in self.exclusive.gaps(lock.range.clone()) {
            self.control(libc::F_OFD_SETLK, &gap, lock.mode)?;
        }
        self.locked.insert(lock.range.clone());
        if lock.mode == Mode::Exclusive {
            self.exclusive.insert(lock.range.clone());
        }
        Ok(())
    }

    /// Another program's `fcntl` lock that would keep `wanted` from being granted.
    pub fn in_the_way(&self, wanted: &Lock) -> Result<Option<Lock>> {
        let found = self.control(libc::F_OFD_GETLK, &wanted.range, wanted.mode)?;
        let mode = match found.l_type.into() {
            libc::F_UNLCK => return Ok(None),
            libc::F_RDLCK => Mode::Shared,
            _ => Mode::Exclusive,
        };
        let start = found.l_start as u64;
        let range = start..if found.l_len == 0 { END } else { start + found.l_len as u64 };
        Ok(Some(Lock { range, mode, pid: found.l_pid.try_into().unwrap_or(0), ..wanted.clone() }))
    }

    fn control(&self, command: i32, range: &Range<u64>, mode: Mode) -> Result<libc::flock> {
        let kind = if mode == Mode::Shared { libc::F_RDLCK } else { libc::F_WRLCK };
        let length = if range.end == END { 0 } else { range.end - range.start };
        self.file.lock_range(command, kind, range.start, length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lock(owner: u64, range: Range<u64>, mode: Mode) -> Lock {
        Lock { is_flock: false, owner, handle: owner, pid: 1, range, mode }
    }

    #[test]
    fn an_owner_splits_changes_and_joins_its_own_ranges() {
        let mut inside = Inside::default();
        let blocked = |inside: &Inside, range, mode| {
            inside.in_the_way(&lock(2, range, mode)).map(|held| held.range.clone())
        };
        inside.grant(lock(1, 0..30, Mode::Exclusive));
        inside.grant(lock(1, 10..20, Mode::Shared));
        assert_eq!(blocked(&inside, 10..20, Mode::Shared), None);
        assert_eq!(blocked(&inside, 10..21, Mode::Shared), Some(20..30));
        inside.grant(lock(1, 10..20, Mode::Exclusive));
        assert_eq!(blocked(&inside, 15..16, Mode::Shared), Some(0..30));
        inside.unlock(false, 1, &(5..END));
        assert_eq!(blocked(&inside, 0..END, Mode::Exclusive), Some(0..5));
        assert_eq!(
            inside.in_the_way(&Lock { is_flock: true, ..lock(2, 0..END, Mode::Shared) }),
            None
        );
        inside.close(1);
        assert_eq!(blocked(&inside, 0..END, Mode::Exclusive), None);
    }
}
