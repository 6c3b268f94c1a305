//! A transaction that commits kept work, or a part of it.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use libtx::services::fs::Adoption;
use libtx::text::show_path;
use libtx::{Failure, Tid};

use super::{Record, Stage, Transaction};
use crate::changes::{ChangeSet, Rest};
use crate::commit::kept;
use crate::gate::Reach;
use crate::history::Intent;
use crate::locks::FOR_EVER;

pub(super) const LOCK_WAIT: Duration = Duration::from_secs(10);

impl Transaction {
    pub fn adopt(&mut self, kept: Tid, how: Adoption) -> Result<(), Failure> {
        let only = how.only.map(HashSet::from_iter);
        self.shared.locks.nest(self.work.tid, kept);
        let rebased = || {
            let (mut changes, mut rest) = (kept::load_whole(&self.shared.state, kept)?, None);
            if let Some(paths) = &only {
                let halves = changes.split(paths);
                let (part, left) =
                    halves.map_err(|why| Failure::mistake(format!("not committed: {why}")))?;
                (changes, rest) = (part, Some(left));
            }
            kept::rebase(&mut changes, how.force).map(|()| (changes, rest))
        };
        let (changes, rest) =
            self.lock(&Reach::Everything, LOCK_WAIT, rebased, |(changes, _)| changes)?;
        kept::share_staged(&mut self.work, kept, &changes)?;
        self.stage = Stage::Adopted { kept, changes, rest, undoable: how.undoable };
        Ok(())
    }

    /// Returns what `make` makes of the volumes as they are, with the locks for its changes held.
    pub(super) fn lock<T>(
        &self,
        reach: &Reach,
        patience: Duration,
        make: impl Fn() -> Result<T, Failure>,
        changes_of: impl Fn(&T) -> &ChangeSet,
    ) -> Result<T, Failure> {
        let deadline = Instant::now() + patience.min(FOR_EVER);
        let (tid, locks) = (self.work.tid, &self.shared.locks);
        // What a holder commits changes both the base and the locks that are needed.
        loop {
            let epoch = locks.epoch();
            let steady = self.shared.gate.look(reach);
            let made = make()?;
            let changes = changes_of(&made);
            if changes.is_empty() {
                return Ok(made);
            }
            let mut wanted = kept::locks_for(changes).into_iter();
            let refused = wanted
                .find_map(|(key, mode, node)| Some((locks.try_take(tid, key, mode).err()?, node)));
            drop(steady);
            let Some((holder, node)) = refused else { return Ok(made) };
            let path = changes.shown_base_path(node);
            if Instant::now() >= deadline
                || locks.wait(tid, Some(holder), &path, epoch, deadline).is_err()
            {
                let path = show_path(&path);
                let message = format!(
                    "{path} is locked by transaction {holder}: try again when it has ended"
                );
                return Err(Failure::conflict(message));
            }
        }
    }

    pub(super) fn prepare_adopted(
        &mut self,
        kept: Tid,
        changes: ChangeSet,
        rest: Option<Rest>,
        undoable: bool,
    ) -> Result<(), Failure> {
        if changes.is_empty() {
            if rest.is_none() {
                kept::remove(&self.shared.state, kept)?;
                self.shelf.changed(kept);
            }
            return Ok(());
        }
        let about = kept::describe(&self.shared.state, kept)?;
        let (name, intent) = (about.name.clone(), Intent::for_kept(about, undoable));
        let prepared = self.prepare_plan(&changes, &intent);
        drop(changes);
        let (mut plan, ballast) = prepared.map_err(|refused| {
            refused.or(|clashes| kept::refusal(kept, name.as_deref(), clashes))
        })?;
        plan.adopted = rest.is_none().then_some(kept);
        self.log(Record::Apply { plan, rest: rest.map(|rest| (kept, rest)) }, ballast)
    }
}
