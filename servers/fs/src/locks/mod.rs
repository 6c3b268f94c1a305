//! The write locks of all transactions, and waiting for them.

pub mod advisory;
pub mod ranges;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use libtx::Tid;
use parking_lot::{Condvar, Mutex};

use crate::disk::{FileId, Name};

/// Keys name files by identity, so they hold across renames, hard links and overlapping volumes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Key {
    /// A name in a directory.
    Entry(FileId, Name),
    /// The contents, attributes and links of a file, or the attributes of a directory.
    File(FileId),
    /// Where a directory is. All who write below it share this; to move or remove it is exclusive.
    Place(FileId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Shared,
    Exclusive,
}

#[derive(Default)]
pub struct Locks {
    table: Mutex<Table>,
    stirred: Condvar,
}

#[derive(Default)]
struct Table {
    holders: HashMap<Arc<Key>, Vec<(Tid, Mode)>>,
    keys: HashMap<Tid, Vec<Arc<Key>>>,
    /// Who waits for whom.
    waits: Vec<(Tid, Tid)>,
    epoch: Epoch,
}

/// Counts the events that can end a wait. A waiter reads it before it tries, and so misses none.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Epoch(u64);

/// The one that would be waited for is itself waiting for the waiter.
#[derive(Debug, PartialEq)]
pub struct Deadlock;

impl Locks {
    /// Grants the lock until [`release`](Self::release), or names a holder that is in the way.
    pub fn try_take(&self, tid: Tid, key: Key, mode: Mode) -> Result<(), Tid> {
        let table = &mut *self.table.lock();
        let key = Arc::new(key);
        let holders = table.holders.entry(key.clone()).or_insert_with(|| Vec::with_capacity(1));
        let excludes = |held: Mode| held == Mode::Exclusive || mode == Mode::Exclusive;
        if let Some(&(other, _)) = holders.iter().find(|&&(by, held)| by != tid && excludes(held)) {
            return Err(other);
        }
        match holders.iter_mut().find(|(by, _)| *by == tid) {
            Some((_, held)) if mode == Mode::Exclusive => *held = mode,
            Some(_) => {}
            None => {
                holders.push((tid, mode));
                table.keys.entry(tid).or_default().push(key);
            }
        }
        Ok(())
    }

    /// Whether another transaction holds any of `keys`.
    pub fn contended(&self, tid: Tid, keys: impl FnOnce() -> Vec<Key>) -> bool {
        let table = self.table.lock();
        let held = |key: &Key| table.holders.get(key).into_iter().flatten().any(|by| by.0 != tid);
        table.keys.keys().any(|&by| by != tid) && keys().iter().any(held)
    }

    pub fn release(&self, tid: Tid) {
        let mut table = self.table.lock();
        for key in table.keys.remove(&tid).unwrap_or_default() {
            let holders = table.holders.get_mut(&key).expect("a held key has holders");
            holders.retain(|&(by, _)| by != tid);
            if holders.is_empty() {
                table.holders.remove(&key);
            }
        }
        if table.holders.is_empty() {
            table.holders.shrink_to(1024);
        }
        drop(table);
        self.stir();
    }

    /// Whether `first` is waiting for `last`, directly or through others.
    pub fn waits_for(&self, first: Tid, last: Tid) -> bool {
        self.table.lock().waits_for(first, last)
    }

    pub fn epoch(&self) -> Epoch {
        self.table.lock().epoch
    }

    /// Has every waiter look again.
    pub fn stir(&self) {
        self.table.lock().epoch.0 += 1;
        self.stirred.notify_all();
    }

    /// Sleeps until `until`, or until something has happened since `epoch`.
    pub fn wait(
        &self,
        waiter: Tid,
        holder: Option<Tid>,
        epoch: Epoch,
        until: Instant,
    ) -> Result<(), Deadlock> {
        let mut table = self.table.lock();
        if table.epoch != epoch {
            return Ok(());
        }
        if holder.is_some_and(|holder| table.waits_for(holder, waiter)) {
            return Err(Deadlock);
        }
        let edge = holder.map(|holder| (waiter, holder));
        table.waits.extend(edge);
        self.stirred.wait_until(&mut table, until);
        if let Some(index) = table.waits.iter().position(|&wait| Some(wait) == edge) {
            table.waits.swap_remove(index);
        }
        Ok(())
    }
}

impl Table {
    fn waits_for(&self, first: Tid, last: Tid) -> bool {
        let mut reached = vec![first];
        let mut next = 0;
        while let Some(&from) = reached.get(next) {
            for &(waiter, holder) in &self.waits {
                if waiter == from && !reached.contains(&holder) {
                    reached.push(holder);
                }
            }
            next += 1;
        }
        reached.contains(&last)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ONE: Tid = Tid::new(0, 1);
    const TWO: Tid = Tid::new(0, 2);
    const THREE: Tid = Tid::new(0, 3);
    const PLACE: Key = Key::Place(FileId { device: 1, inode: 2 });

    #[test]
    fn a_shared_lock_becomes_exclusive_only_for_its_last_holder() {
        let locks = Locks::default();
        assert_eq!(locks.try_take(ONE, PLACE, Mode::Shared), Ok(()));
        assert_eq!(locks.try_take(TWO, PLACE, Mode::Shared), Ok(()));
        assert_eq!(locks.try_take(ONE, PLACE, Mode::Exclusive), Err(TWO));
        locks.release(TWO);
        assert_eq!(locks.try_take(ONE, PLACE, Mode::Exclusive), Ok(()));
        assert_eq!(locks.try_take(ONE, PLACE, Mode::Shared), Ok(()));
        assert_eq!(locks.try_take(TWO, PLACE, Mode::Shared), Err(ONE));
        locks.release(ONE);
        assert!(locks.table.lock().holders.is_empty());
    }

    #[test]
    fn the_wait_that_would_close_a_cycle_is_refused() {
        let locks = Locks::default();
        locks.table.lock().waits.extend([(ONE, TWO), (TWO, THREE)]);
        assert_eq!(locks.wait(THREE, Some(ONE), locks.epoch(), Instant::now()), Err(Deadlock));
        assert_eq!(locks.wait(ONE, Some(THREE), locks.epoch(), Instant::now()), Ok(()));
    }
}
