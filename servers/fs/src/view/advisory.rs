//! `flock` and `fcntl` locks in a view.

use std::collections::HashMap;

use super::{Obstacle, Result, Stop, View};
use crate::changes::NodeId;
use crate::disk::{Errno, FileId, OFlags};
use crate::locks::advisory::{Lock, Outside};

/// What is locked. All versions of a real file are one.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Subject {
    Real(FileId),
    New(NodeId),
}

/// The locks on real files, by file and by whether they are `flock` locks.
#[derive(Default)]
pub struct RealLocks(HashMap<(FileId, bool), Outside>);

impl View {
    fn subject(&self, node: NodeId) -> Subject {
        self.changes[node].file_id().map_or(Subject::New(node), Subject::Real)
    }

    pub fn lock_in_the_way(&mut self, node: NodeId, wanted: &Lock) -> Result<Option<Lock>> {
        let inside = self.inside_locks.get(&self.subject(node));
        if let Some(held) = inside.and_then(|inside| inside.in_the_way(wanted)) {
            return Ok(Some(held.clone()));
        }
        match self.outside(node, wanted.is_flock)? {
            Some(outside) => Ok(outside.in_the_way(wanted)?),
            None => Ok(None),
        }
    }

    pub fn take_lock(&mut self, node: NodeId, lock: Lock, waits: bool) -> Result<()> {
        if lock.is_flock {
            // As in the kernel, the old lock goes first, so that two who convert cannot deadlock.
            self.drop_lock(node, &lock);
        }
        let subject = self.subject(node);
        let obstacle = if self.inside_locks.entry(subject).or_default().in_the_way(&lock).is_some()
        {
            Obstacle::Sibling
        } else if let Some(outside) = self.outside(node, lock.is_flock)?
            && !outside.try_take(&lock)?
        {
            Obstacle::Outsider
        } else {
            self.inside_locks.entry(subject).or_default().grant(lock);
            // It may have replaced a stronger lock.
            self.shared.locks.stir();
            return Ok(());
        };
        match waits {
            true => Err(Stop::Wait(obstacle, self.changes.shown_base_path(node))),
            false => Err(Errno::AGAIN.into()),
        }
    }

    /// Unlocks what the owner of `lock` holds in its range. The real file stays locked.
    pub fn drop_lock(&mut self, node: NodeId, lock: &Lock) {
        if let Some(inside) = self.inside_locks.get_mut(&self.subject(node))
            && inside.unlock(lock.is_flock, lock.owner, &lock.range)
        {
            self.shared.locks.stir();
        }
    }

    pub(super) fn drop_locks_of_handle(&mut self, node: NodeId, handle: u64) {
        if let Some(inside) = self.inside_locks.get_mut(&self.subject(node)) {
            inside.close(handle);
            self.shared.locks.stir();
        }
    }

    pub(super) fn drop_locks_on_new(&mut self, node: NodeId) {
        self.inside_locks.remove(&Subject::New(node));
    }

    fn outside(&mut self, node: NodeId, is_flock: bool) -> Result<Option<&mut Outside>> {
        let Subject::Real(id) = self.subject(node) else { return Ok(None) };
        if !self.real_locks.0.contains_key(&(id, is_flock)) {
            // An exclusive `fcntl` lock needs a descriptor that is open for writing.
            let first = if is_flock { OFlags::RDONLY } else { OFlags::RDWR };
            let opened = self.open_base(node, first);
            let opened = opened.or_else(|_| self.open_base(node, OFlags::RDONLY));
            let Some(file) = opened.or_else(|_| self.open_base(node, OFlags::WRONLY))? else {
                return Ok(None);
            };
            self.real_locks.0.insert((id, is_flock), Outside::new(file));
        }
        Ok(self.real_locks.0.get_mut(&(id, is_flock)))
    }
}
