//! A transaction whose changes go into another's: a running parent's, or open work on disk.

use std::path::PathBuf;

use libtx::{Failure, Tid, pause};

use super::{Record, Stage, Transaction, changed_since};
use crate::changes::ChangeSet;
use crate::commit::Ballast;
use crate::commit::kept;
use crate::disk::{self, Errno, Kind, OFlags, Syncer};
use crate::state::staged_name;
use crate::view::{Closed, View};

fn outrun(path: PathBuf) -> Failure {
    changed_since(&path, "was first seen, in the transaction around this one")
}

fn parent_ended(_: Errno) -> Failure {
    Failure::fault("not committed: the transaction around this one has ended")
}

impl Transaction {
    /// Passes the work to the running transaction `parent`. Then only [`end`](Self::end) remains.
    pub fn promote(&mut self, parent: Tid) -> Result<(), Failure> {
        let Stage::Serving { session, .. } = &self.stage else {
            return Err(Failure::mistake("kept work cannot be committed by a child transaction"));
        };
        let session = session.clone();
        let above = self
            .parent
            .clone()
            .ok_or_else(|| Failure::mistake("a child's views must lie over its parent's"))?;
        let closed = self.close(&session, |this, _| this.take_turn(Some(parent)))?;
        let staged =
            self.work.existing().map_err(|errno| self.shared.state.failure("read", errno))?;
        let mut changes = closed.changes.clone();
        changes.prune();
        let absorbed = above.enter(|view| {
            let matching = view.match_child(&changes).map_err(outrun)?;
            view.inherit_sightings(&closed);
            let nodes = matching.nodes();
            let absorbed = view.absorb(&changes, matching, staged.as_deref());
            view.drop_unreachable(nodes);
            Ok::<_, Failure>(absorbed)
        });
        let stale = absorbed.map_err(parent_ended)??.map_err(|errno| {
            let failure = self.shared.state.failure("write to", errno);
            above.doom(failure.clone());
            failure
        })?;
        // A call that waits for one of these locks would hold up the invalidation.
        self.shared.locks.promote(self.work.tid, parent);
        self.shared.locks.end_turn(self.work.tid);
        above.invalidate(&stale);
        Ok(())
    }

    /// A serializable parent can act on what its child read, even though the child has aborted.
    pub(super) fn bequeath_reads(&self, closed: &Closed) {
        let inherit = |view: &mut View| {
            if view.tracks_reads() {
                view.inherit_sightings(closed);
            }
        };
        // A parent that has ended has no use for them.
        self.parent.iter().for_each(|above| above.enter(inherit).unwrap_or(()));
    }

    pub(super) fn prepare_merge(
        &mut self,
        into: Tid,
        mut changes: ChangeSet,
    ) -> Result<(), Failure> {
        changes.prune();
        let matched = self.shelf.session(into)?.enter(|view| view.match_child(&changes).map(drop));
        matched.map_err(parent_ended)?.map_err(outrun)?;
        self.sync_staged(&changes).map_err(|errno| self.shared.state.failure("write to", errno))?;
        self.log(Record::Merge { into, changes }, Ballast::default())
    }

    fn sync_staged(&mut self, changes: &ChangeSet) -> disk::Result<()> {
        let Some(directory) = self.work.existing()? else { return Ok(()) };
        let mut syncer = Syncer::default();
        for (id, _) in
            changes.nodes().filter(|(_, node)| node.contents().is_some_and(|file| file.staged))
        {
            syncer.add(&directory.open(&staged_name(id), OFlags::PATH)?, Kind::File)?;
        }
        syncer.add(&directory, Kind::Directory)?;
        syncer.add(&self.shared.state.work, Kind::Directory)?;
        syncer.finish()
    }

    /// Adds `changes` to the open work `into`, unless an earlier attempt has.
    pub(super) fn merge(&mut self, into: Tid, changes: &ChangeSet) -> Result<(), Failure> {
        let (state, tid) = (self.shared.state.clone(), self.work.tid);
        let staged = self.work.existing().map_err(|errno| state.failure("read", errno))?;
        let session = self.shelf.session(into)?;
        pause::point("fs-applying");
        let merged = session.enter(|view| {
            if view.changes().last_step == Some(tid) {
                // That attempt may not have got as far as its last sync.
                return Ok((view.changes().clone(), Vec::new()));
            }
            let matching = view.match_child(changes).map_err(outrun)?;
            let (matched, first_new) = (matching.nodes(), view.changes().next_id());
            view.absorb(changes, matching, staged.as_deref())
                .map_err(|errno| state.failure("write to", errno))?;
            let mut result = view.changes().clone();
            result.last_step = Some(tid);
            result.prune();
            let new = result.nodes().map(|(id, _)| id).filter(|&id| id >= first_new);
            let touched: Vec<_> = new.chain(matched).collect();
            Ok((result, touched))
        });
        pause::point("fs-applied");
        let stored = merged
            .map_err(parent_ended)
            .flatten()
            .and_then(|(result, touched)| kept::update(&state, into, &result, &touched));
        match (&stored, &self.parent) {
            (Ok(()), Some(_)) => self.shared.locks.promote(tid, into),
            // After a crash there are no locks to pass on, and after a failure the view is unfit.
            _ => self.shelf.changed(into),
        }
        stored
    }
}
