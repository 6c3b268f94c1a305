//! `flock` and `fcntl` locks in a view.

use super::{Obstacle, Result, Stop, View};
use crate::changes::NodeId;
use crate::disk::{Errno, OFlags};
use crate::locks::advisory::Rival;
use crate::locks::ranges::Lock;

impl View {
    pub fn lock_in_the_way(&mut self, node: NodeId, wanted: &Lock) -> Result<Option<Lock>> {
        self.open_for_locking(node, wanted.is_flock)?;
        Ok(self.shared.advisory.in_the_way(self.changes[node].id(), self.family, wanted)?)
    }

    pub fn take_lock(&mut self, node: NodeId, lock: Lock, waits: bool) -> Result<()> {
        let is_flock = lock.is_flock;
        if is_flock {
            // As in the kernel, the old lock goes first, so that two who convert cannot deadlock.
            self.drop_lock(node, &lock);
        }
        self.open_for_locking(node, is_flock)?;
        self.locking_handles.insert(lock.handle, node);
        let obstacle =
            match self.shared.advisory.try_take(self.changes[node].id(), self.family, lock)? {
                None => {
                    // It may have replaced a stronger lock.
                    self.shared.locks.stir();
                    return Ok(());
                }
                // Programs that poll for `fcntl` locks, as SQLite does, back off by unlocking. Here that
                // frees nothing, and two would starve each other. As waits, one of them is refused.
                Some(Rival::Lingering(tid)) if waits || !is_flock => Obstacle::Transaction(tid),
                Some(Rival::Active(tid))
                    if waits || self.shared.locks.waits_for(tid, self.family) =>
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
        if self.locking_handles.remove(&handle).is_some()
            && self.shared.advisory.close(self.changes[node].id(), self.family, handle)
        {
            self.unlocked(node);
        }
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
