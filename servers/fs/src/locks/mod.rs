//! The write locks of all transactions, and waiting for them.

pub mod advisory;
pub mod ranges;

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::time::{Duration, Instant};

use libtx::Tid;
use libtx::services::fs::Wait;
use parking_lot::{Condvar, Mutex};

use crate::disk::{FileId, Name};

/// The longest wait, which an `Instant` can still hold.
pub const FOR_EVER: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// Keys name files by identity, so they hold across renames, hard links and overlapping volumes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Key {
    /// A name in a directory.
    Entry(FileId, Name),
    /// The contents, attributes and links of a file, or the attributes of a directory.
    File(FileId),
    /// Where a directory is. All who write below it share this; to move or remove it is exclusive.
    Place(FileId),
    /// The turn to commit among serializable transactions, or among those that add to this open one.
    Turn(Option<Tid>),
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
    grants: BTreeMap<(Digest, Seat), Mode>,
    held: HashMap<Tid, Held>,
    seats: HashMap<Seat, Tid>,
    last_seat: Seat,
    hasher: RandomState,
    parents: HashMap<Tid, Tid>,
    /// Of early children, whose locks are their own.
    callers: HashMap<Tid, Tid>,
    waits: Vec<Wait>,
    epoch: Epoch,
}

/// Stands for a key, in a fraction of its room. Two keys have the same once in 2^64 times, and are
/// then one lock, which is safe.
type Digest = u64;

/// Stands for a holder in the same way, for as long as it holds anything.
type Seat = u64;

/// What one transaction has been granted.
#[derive(Default)]
struct Held {
    seat: Seat,
    files: Vec<Digest>,
    turns: Vec<Digest>,
}

type List = fn(&mut Held) -> &mut Vec<Digest>;

/// Counts the events that can end a wait. A waiter reads it before it tries, and so misses none.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Epoch(u64);

/// The one that would be waited for is itself waiting for the waiter.
#[derive(Debug, PartialEq)]
pub struct Deadlock;

impl Locks {
    /// Grants the lock until [`release`](Self::release), or names a holder that is in the way.
    /// A transaction's ancestors never are.
    pub fn try_take(&self, tid: Tid, key: Key, mode: Mode) -> Result<(), Tid> {
        let mut table = self.table.lock();
        let excludes = |held: Mode| held == Mode::Exclusive || mode == Mode::Exclusive;
        if let Some((other, _)) = table.rivals(tid, &key).find(|&(_, held)| excludes(held)) {
            return Err(other);
        }
        table.grant(tid, &key, mode);
        Ok(())
    }

    /// Waits for a lock until `deadline`. The error is its holder.
    pub fn take(&self, tid: Tid, key: &Key, deadline: Instant, path: &Path) -> Result<(), Tid> {
        loop {
            let epoch = self.epoch();
            let Err(holder) = self.try_take(tid, key.clone(), Mode::Exclusive) else {
                return Ok(());
            };
            if Instant::now() >= deadline
                || self.wait(tid, Some(holder), path, epoch, deadline).is_err()
            {
                return Err(holder);
            }
        }
    }

    /// Whether another transaction holds any of `keys`.
    pub fn contended(&self, tid: Tid, keys: impl FnOnce() -> Vec<Key>) -> bool {
        let table = self.table.lock();
        let held = |key: &Key| table.rivals(tid, key).next().is_some();
        table.held.keys().any(|&by| by != tid) && keys().iter().any(held)
    }

    pub fn nest(&self, child: Tid, parent: Tid) {
        self.table.lock().parents.insert(child, parent);
    }

    pub fn note_caller(&self, early_child: Tid, caller: Tid) {
        self.table.lock().callers.insert(early_child, caller);
    }

    pub fn release(&self, tid: Tid) {
        self.replace(tid, Vec::new());
    }

    /// Releases all that `tid` holds but `locks`, which it gets whoever else has them.
    pub fn replace(&self, tid: Tid, locks: Vec<(Key, Mode)>) {
        let mut table = self.table.lock();
        table.parents.remove(&tid);
        table.callers.remove(&tid);
        table.revoke(tid, |held| &mut held.files);
        table.revoke(tid, |held| &mut held.turns);
        locks.into_iter().for_each(|(key, mode)| table.grant(tid, &key, mode));
        drop(table);
        self.stir();
    }

    pub fn end_turn(&self, tid: Tid) {
        self.table.lock().revoke(tid, |held| &mut held.turns);
        self.stir();
    }

    /// Passes all that `child` holds on files to `parent`.
    pub fn promote(&self, child: Tid, parent: Tid) {
        let mut table = self.table.lock();
        let (seat, digests) = table.take_out(child, |held| &mut held.files);
        for digest in digests {
            let mode = table.grants.remove(&(digest, seat)).expect("it is held");
            table.enter(parent, digest, mode, |held| &mut held.files);
        }
        drop(table);
        self.stir();
    }

    /// Whether `first` is waiting for `last`, directly or through others.
    pub fn waits_for(&self, first: Tid, last: Tid) -> bool {
        self.table.lock().waits_for(first, last)
    }

    pub fn waits(&self) -> Vec<Wait> {
        self.table.lock().waits.clone()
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
        path: &Path,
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
        let edge = holder.map(|holder| Wait { waiter, holder, path: path.into() });
        table.waits.extend(edge.clone());
        self.stirred.wait_until(&mut table, until);
        if let Some(index) = table.waits.iter().position(|wait| Some(wait) == edge.as_ref()) {
            table.waits.swap_remove(index);
        }
        Ok(())
    }
}

impl Table {
    /// The holders of `key` that are neither `tid` nor its ancestors.
    fn rivals(&self, tid: Tid, key: &Key) -> impl Iterator<Item = (Tid, Mode)> {
        let line = move || std::iter::successors(Some(tid), |tid| self.parents.get(tid).copied());
        let digest = self.hasher.hash_one(key);
        let grants = self.grants.range((digest, 0)..);
        grants
            .take_while(move |((other, _), _)| *other == digest)
            .map(|((_, seat), &mode)| (self.seats[seat], mode))
            .filter(move |(by, _)| line().all(|own| own != *by))
    }

    fn grant(&mut self, tid: Tid, key: &Key, mode: Mode) {
        let digest = self.hasher.hash_one(key);
        match key {
            Key::Turn(_) => self.enter(tid, digest, mode, |held| &mut held.turns),
            _ => self.enter(tid, digest, mode, |held| &mut held.files),
        }
    }

    fn enter(&mut self, tid: Tid, digest: Digest, mode: Mode, list: List) {
        let own = self.held.entry(tid).or_insert_with(|| {
            self.last_seat += 1;
            self.seats.insert(self.last_seat, tid);
            Held { seat: self.last_seat, ..Held::default() }
        });
        let held = self.grants.entry((digest, own.seat)).or_insert_with(|| {
            list(own).push(digest);
            mode
        });
        if mode == Mode::Exclusive {
            *held = mode;
        }
    }

    /// Empties one of the lists of `tid`, and leaves the grants to the caller.
    fn take_out(&mut self, tid: Tid, list: List) -> (Seat, Vec<Digest>) {
        let Some(held) = self.held.get_mut(&tid) else { return Default::default() };
        let (seat, taken) = (held.seat, std::mem::take(list(held)));
        if held.files.is_empty() && held.turns.is_empty() {
            self.held.remove(&tid);
            self.seats.remove(&seat);
        }
        (seat, taken)
    }

    fn revoke(&mut self, tid: Tid, list: List) {
        let (seat, digests) = self.take_out(tid, list);
        for digest in digests {
            self.grants.remove(&(digest, seat));
        }
    }

    /// A transaction counts as waiting for its children.
    fn waits_for(&self, first: Tid, last: Tid) -> bool {
        let mut reached = vec![first];
        let mut next = 0;
        while let Some(&from) = reached.get(next) {
            let children = self.parents.iter().chain(&self.callers);
            let children = children.map(|(&child, &parent)| (parent, child));
            for (waiter, holder) in
                self.waits.iter().map(|wait| (wait.waiter, wait.holder)).chain(children)
            {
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
        assert!(locks.table.lock().grants.is_empty());
    }

    #[test]
    fn the_wait_that_would_close_a_cycle_is_refused() {
        let locks = Locks::default();
        let wait = |waiter, holder| {
            locks.wait(waiter, Some(holder), Path::new(""), locks.epoch(), Instant::now())
        };
        locks.table.lock().waits.push(Wait { waiter: ONE, holder: TWO, path: "".into() });
        locks.nest(THREE, TWO);
        assert_eq!(wait(THREE, ONE), Err(Deadlock));
        assert_eq!(wait(ONE, THREE), Ok(()));
    }

    #[test]
    fn a_child_may_take_what_only_its_ancestors_hold_and_passes_it_on() {
        let locks = Locks::default();
        locks.nest(TWO, ONE);
        locks.nest(THREE, ONE);
        assert_eq!(locks.try_take(ONE, PLACE, Mode::Shared), Ok(()));
        assert_eq!(locks.try_take(TWO, PLACE, Mode::Exclusive), Ok(()));
        assert_eq!(locks.try_take(THREE, PLACE, Mode::Shared), Err(TWO));
        locks.promote(TWO, ONE);
        assert_eq!(locks.try_take(THREE, PLACE, Mode::Shared), Ok(()));
        assert_eq!(locks.try_take(Tid::new(0, 4), PLACE, Mode::Shared), Err(ONE));
    }
}
