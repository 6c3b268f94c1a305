//! A transaction that takes a commit back.

use libtx::{Failure, Tid};

use super::adoption::LOCK_WAIT;
use super::{Record, Stage, Transaction};
use crate::commit::Clashes;
use crate::gate::Reach;
use crate::history::{self, Reversal, Undo};

impl Transaction {
    /// Returns what will not be quite as it was.
    pub fn undo(&mut self, undo: &Undo, label: &str) -> Result<Vec<String>, Failure> {
        undo.reserve(&self.work)?;
        let state = &self.shared.state;
        let now =
            self.shared.clock.now().map_err(|errno| state.failure("tell the time in", errno))?;
        let mut reversal = self.lock(
            &Reach::Everything,
            LOCK_WAIT,
            || undo.reverse(&self.shared, label, now),
            |made| &made.changes,
        )?;
        undo.share_staged(&reversal, &mut self.work)?;
        let caveats = std::mem::take(&mut reversal.caveats);
        self.stage = Stage::Undoing { commit: undo.commit, reversal };
        Ok(caveats)
    }

    pub(super) fn prepare_undo(&mut self, commit: Tid, reversal: Reversal) -> Result<(), Failure> {
        let prepared = self.prepare_plan(&reversal.changes, &reversal.intent);
        drop(reversal);
        let word = |clashes: &Clashes| match clashes.can_be_forced() {
            true => history::refusal(commit, &clashes.changed),
            false => Failure::conflict(clashes.describe("not undone: ").trim_end()),
        };
        let (plan, ballast) = prepared.map_err(|refused| refused.or(word))?;
        self.log(Record::Apply { plan, rest: None }, ballast)
    }
}
