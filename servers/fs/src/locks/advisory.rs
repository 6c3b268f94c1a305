//! The `flock` and `fcntl` locks of all transactions. A lock that is taken inside one is also taken
//! on the real file, and stays there until that transaction ends.

use std::collections::HashMap;

use libtx::Tid;
use parking_lot::Mutex;

use super::ranges::{Inside, Lock, Outside};
use crate::disk::{FileId, Handle, Result};

#[derive(Default)]
pub struct Advisory(Mutex<HashMap<FileId, HashMap<Tid, Holding>>>);

#[derive(Default)]
struct Holding {
    inside: Inside,
    /// By whether they are `flock` locks.
    outside: HashMap<bool, Outside>,
}

/// Who keeps a lock from being granted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rival {
    /// Another process in the same transaction.
    Sibling,
    /// A transaction whose processes have unlocked, so that only its end will help.
    Lingering(Tid),
    /// A transaction in which a process holds it now.
    Active(Tid),
    Outsider,
}

impl Advisory {
    /// Whether [`add_real_file`](Self::add_real_file) has been called for such a lock.
    pub fn has_real_file(&self, file: FileId, tid: Tid, is_flock: bool) -> bool {
        self.with(file, tid, |own| own.outside.contains_key(&is_flock)).unwrap_or(false)
    }

    pub fn add_real_file(&self, file: FileId, tid: Tid, is_flock: bool, real: Handle) {
        let mut files = self.0.lock();
        let own = files.entry(file).or_default().entry(tid).or_default();
        own.outside.entry(is_flock).or_insert_with(|| Outside::new(real));
    }

    pub fn in_the_way(&self, file: FileId, tid: Tid, wanted: &Lock) -> Result<Option<Lock>> {
        let find = |own: &mut Holding| match own.inside.in_the_way(wanted) {
            Some(held) => Ok(Some(held.clone())),
            None => own.outside.get(&false).map_or(Ok(None), |real| real.in_the_way(wanted)),
        };
        self.with(file, tid, find).unwrap_or(Ok(None))
    }

    pub fn try_take(&self, file: FileId, tid: Tid, lock: Lock) -> Result<Option<Rival>> {
        let mut files = self.0.lock();
        let holders = files.entry(file).or_default();
        let own = holders.entry(tid).or_default();
        if own.inside.in_the_way(&lock).is_some() {
            return Ok(Some(Rival::Sibling));
        }
        if own.outside.get_mut(&lock.is_flock).map_or(Ok(true), |real| real.try_take(&lock))? {
            own.inside.grant(lock);
            return Ok(None);
        }
        let rival = holders.iter().find_map(|(&other, theirs)| {
            let blocks =
                theirs.outside.get(&lock.is_flock).is_some_and(|real| real.excludes(&lock));
            let lingers = theirs.inside.in_the_way(&lock).is_none();
            (other != tid && blocks).then_some(if lingers {
                Rival::Lingering(other)
            } else {
                Rival::Active(other)
            })
        });
        Ok(Some(rival.unwrap_or(Rival::Outsider)))
    }

    /// Unlocks what the owner of `lock` holds in its range, and returns whether it held anything.
    pub fn unlock(&self, file: FileId, tid: Tid, lock: &Lock) -> bool {
        self.with(file, tid, |own| own.inside.unlock(lock.is_flock, lock.owner, &lock.range))
            == Some(true)
    }

    /// Unlocks all that was taken through `handle`, and returns whether there may have been any.
    pub fn close(&self, file: FileId, tid: Tid, handle: u64) -> bool {
        self.with(file, tid, |own| own.inside.close(handle)).is_some()
    }

    /// Unlocks the real file if no process holds a lock on it.
    pub fn release_if_unused(&self, file: FileId, tid: Tid) {
        let mut files = self.0.lock();
        let Some(holders) = files.get_mut(&file) else { return };
        holders.retain(|holder, holding| *holder != tid || !holding.inside.is_empty());
        if holders.is_empty() {
            files.remove(&file);
        }
    }

    /// Whether `tid` has any `fcntl` lock on the real file.
    pub fn keeps_ranges(&self, file: FileId, tid: Tid) -> bool {
        self.with(file, tid, |own| own.outside.get(&false).is_some_and(Outside::has_ranges))
            == Some(true)
    }

    pub fn is_used_by(&self, tid: Tid) -> bool {
        self.0.lock().values().any(|holders| holders.contains_key(&tid))
    }

    pub fn release(&self, tid: Tid) {
        self.0.lock().retain(|_, holders| {
            holders.remove(&tid);
            !holders.is_empty()
        });
    }

    fn with<T>(&self, file: FileId, tid: Tid, action: impl FnOnce(&mut Holding) -> T) -> Option<T> {
        self.0.lock().get_mut(&file)?.get_mut(&tid).map(action)
    }
}
