//! `flock` and `fcntl` locks in a view.
//!
//! A program that locks a file takes what it then reads for current, but an open file stays the version
//! that was opened. SQLite would build a write-ahead log on pages that are out of date, without ever
//! writing to the database. So a transaction that has been *outrun* on a locked file changes nothing.

use std::path::PathBuf;

use super::claims::conflict;
use super::{Obstacle, Result, Stop, View};
use crate::changes::NodeId;
use crate::disk::{Errno, OFlags};
use crate::locks::Mode;
use crate::locks::advisory::Rival;
use crate::locks::ranges::Lock;

/// How many open files are checked when a lock is taken. The commit checks all.
const EARLY_CHECKS: usize = 16;

impl View {
    pub fn lock_in_the_way(&mut self, node: NodeId, wanted: &Lock) -> Result<Option<Lock>> {
        self.open_for_locking(node, wanted.is_flock)?;
        Ok(self.shared.advisory.in_the_way(self.changes[node].id(), self.family, wanted)?)
    }

    pub fn take_lock(&mut self, node: NodeId, lock: Lock, waits: bool) -> Result<()> {
        let (is_flock, is_exclusive) = (lock.is_flock, lock.mode == Mode::Exclusive);
        if is_flock {
            // As in the kernel, the old lock goes first, so that two who convert cannot deadlock.
            self.drop_lock(node, &lock);
        }
        self.open_for_locking(node, is_flock)?;
        self.locking_handles.insert(lock.handle, node);
        self.has_locked_ranges |= !is_flock;
        let obstacle =
            match self.shared.advisory.try_take(self.changes[node].id(), self.family, lock)? {
                None => {
                    // It may have replaced a stronger lock.
                    self.shared.locks.stir();
                    // It is about to write, and might otherwise first fail on what it has read.
                    let outrun = is_exclusive.then(|| self.early_outrun()).flatten();
                    return outrun.map_or(Ok(()), |path| Err(conflict(&path)));
                }
                // Programs that poll for `fcntl` locks, as SQLite does, back off by unlocking. Here that
                // frees nothing, and two would starve each other. As waits, one of them is refused.
                Some(Rival::Lingering(tid)) if waits || !is_flock => Obstacle::Transaction(tid),
                // So would two that each keep a part of the file, and poll for the other's.
                Some(Rival::Active(tid))
                    if waits
                        || self.shared.locks.waits_for(tid, self.family)
                        || (!is_flock
                            && self
                                .shared
                                .advisory
                                .keeps_ranges(self.changes[node].id(), self.family)) =>
                {
                    Obstacle::Transaction(tid)
                }
                Some(_) if !waits => return Err(Errno::AGAIN.into()),
                Some(Rival::Sibling) => Obstacle::Sibling,
                Some(_) => Obstacle::Outsider,
            };
        Err(Stop::Wait(obstacle, self.changes.shown_base_path(node)))
    }

    /// Unlocks what the owner of `lock` holds in its range. The real file stays locked.
    pub fn drop_lock(&mut self, node: NodeId, lock: &Lock) {
        if self.shared.advisory.unlock(self.changes[node].id(), self.family, lock) {
            self.unlocked(node);
        }
    }

    pub(super) fn drop_locks_of_handle(&mut self, node: NodeId, handle: u64) {
        let Some(locked) = self.locking_handles.remove(&handle) else { return };
        if self.outrun.is_none() {
            self.outrun = self.path_if_outrun(locked);
        }
        if self.shared.advisory.close(self.changes[node].id(), self.family, handle) {
            self.unlocked(node);
        }
    }

    /// A file that was locked and read, and that changed in place while it was open.
    pub fn first_outrun(&mut self) -> Option<PathBuf> {
        self.outrun_among(self.locking_handles.values().copied().collect())
    }

    /// Whether one that is shared has been written through a mapping is not known until it is closed.
    fn early_outrun(&mut self) -> Option<PathBuf> {
        let open = self.locking_handles.values().copied().take(EARLY_CHECKS);
        self.outrun_among(open.filter(|node| !self.shared_files.contains_key(node)).collect())
    }

    fn outrun_among(&mut self, open: Vec<NodeId>) -> Option<PathBuf> {
        self.outrun.clone().or_else(|| open.into_iter().find_map(|node| self.path_if_outrun(node)))
    }

    fn path_if_outrun(&mut self, id: NodeId) -> Option<PathBuf> {
        // A mount has no commit to refuse, and writes through a shared mapping have checks of their own. A file
        // that an outsider merely has open has none.
        let is_patched = self.changes.get(id)?.contents().is_some_and(|it| it.patch.is_some());
        let is_exempt = self.follows || self.is_own(id) || is_patched;
        let origin = self.changes.get(id)?.origin.clone();
        let origin = origin.filter(|_| !is_exempt && self.is(id, |live| live.was_read))?;
        let place = origin.place?;
        let now = self.base_lookup(place.directory, &place.name).ok()??;
        (now.identity == origin.identity && !now.attributes.same_contents(&origin.attributes))
            .then(|| self.changes.shown_base_path(id))
    }

    fn unlocked(&self, node: NodeId) {
        // A mount has no end to keep the real locks for.
        if self.follows && self.family == self.tid {
            self.shared.advisory.release_if_unused(self.changes[node].id(), self.family);
        }
        self.shared.locks.stir();
    }

    fn open_for_locking(&mut self, node: NodeId, is_flock: bool) -> Result<()> {
        let id = self.changes[node].id();
        if self.shared.advisory.has_real_file(id, self.family, is_flock) {
            return Ok(());
        }
        // An exclusive `fcntl` lock needs a descriptor that is open for writing.
        let opened = self.open_real(node, if is_flock { OFlags::RDONLY } else { OFlags::RDWR });
        let opened = opened.or_else(|_| self.open_real(node, OFlags::RDONLY));
        if let Some(real) = opened.or_else(|_| self.open_real(node, OFlags::WRONLY))? {
            self.shared.advisory.add_real_file(id, self.family, is_flock, real);
        }
        Ok(())
    }
}
