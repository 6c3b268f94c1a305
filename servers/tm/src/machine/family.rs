//! What passes between a parent and its children. A parent's servers hear nothing while it has
//! children, so a family ends innermost first.

use std::collections::{BTreeSet, VecDeque};
use std::{iter, mem};

use libtx::services::fs;
use libtx::services::tm::{Ancestor, MAX_DEPTH, Stamp};
use libtx::{Class, Failure, Tid};

use super::transaction::Transaction;
use super::{Action, Machine};

/// One transaction's ties.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Family {
    pub parent: Option<Tid>,
    pub stamp: Stamp,
    /// Its abort is still to abort its parent.
    is_vital: bool,
    /// Those that have no outcome yet.
    pub children: BTreeSet<Tid>,
    /// Servers that have promoted, and that the parent has yet to hear of.
    bequests: Vec<(String, Class)>,
    /// Some of its work is in the parent, and cannot be taken out again.
    merged: bool,
}

impl Family {
    pub fn new(parent: Option<Tid>, stamp: Stamp, is_vital: bool) -> Self {
        let (children, bequests, merged) = Default::default();
        Self { parent, stamp, is_vital, children, bequests, merged }
    }

    pub fn promoted(&mut self, service: &str, class: Class) {
        self.bequests.push((service.into(), class));
        self.merged = true;
    }
}

impl Machine {
    /// Whether `parent` can have a new child.
    pub fn check_parent(&self, parent: Tid) -> Result<(), Failure> {
        if !self.transactions.get(&parent).is_some_and(Transaction::is_running) {
            return Err(Failure::mistake(format!(
                "transaction {parent} is not running, so nothing can be nested in it"
            )));
        }
        if iter::successors(Some(parent), |&tid| self.parent_of(tid)).count() > MAX_DEPTH {
            return Err(Failure::mistake(format!(
                "transactions nest at most {MAX_DEPTH} deep, and transaction {parent} is that deep"
            )));
        }
        Ok(())
    }

    fn parent_of(&self, tid: Tid) -> Option<Tid> {
        self.transactions.get(&tid)?.family.parent
    }

    pub(super) fn top_of(&self, tid: Tid) -> Tid {
        iter::successors(Some(tid), |&tid| self.parent_of(tid)).last().unwrap_or(tid)
    }

    /// Outermost first.
    pub fn lineage(&self, tid: Tid) -> Result<Vec<Ancestor>, Failure> {
        let ancestor = |tid| {
            let ended = || Failure::fault(format!("transaction {tid} has ended"));
            let it = self.transactions.get(&tid).ok_or_else(ended)?;
            Ok(Ancestor { tid, stamp: it.family.stamp, uses_files: it.uses(fs::NAME) })
        };
        let tids = Vec::from_iter(iter::successors(Some(tid), |&tid| self.parent_of(tid)));
        tids.into_iter().rev().map(ancestor).collect()
    }

    /// Siblings take turns, so that every server merges them in the same order.
    pub(super) fn has_promoting_sibling(&self, tid: Tid) -> bool {
        let parent = self.parent_of(tid).and_then(|parent| self.transactions.get(&parent));
        let mut children = parent.into_iter().flat_map(|parent| &parent.family.children);
        children.any(|child| *child != tid && self.transactions[child].is_promoting())
    }

    /// A commit waits for the children that have asked to commit, and an abort only for one that
    /// is promoting.
    pub(super) fn abort_children(
        &mut self,
        tid: Tid,
        due: &mut VecDeque<Tid>,
        actions: &mut Vec<Action>,
    ) {
        let parent = &self.transactions[&tid];
        if parent.is_running() {
            return;
        }
        let aborted = parent.has_aborted();
        for child in parent.family.children.clone() {
            let it = self.transactions.get_mut(&child).expect("a child stays until its outcome");
            if it.is_running() || (aborted && it.may_abort()) {
                let how = if aborted { "aborted" } else { "ended" };
                let message =
                    format!("transaction {tid}, in which this one is nested, {how} first");
                it.abort(Some(Failure::fault(message)), actions);
                due.push_back(child);
            }
        }
    }

    pub(super) fn inform_parent(
        &mut self,
        tid: Tid,
        has_outcome: bool,
        due: &mut VecDeque<Tid>,
        actions: &mut Vec<Action>,
    ) {
        let child = self.transactions.get_mut(&tid).expect("it has just advanced");
        let Some(parent_tid) = child.family.parent else { return };
        let bequests = mem::take(&mut child.family.bequests);
        let torn = child.has_aborted() && mem::take(&mut child.family.merged);
        let is_fatal = child.has_aborted() && mem::take(&mut child.family.is_vital);
        let cause = match child.failure() {
            Some(cause) if torn => {
                Some(cause.after(format_args!(
                    "nested transaction {tid} passed on only part of its work"
                )))
            }
            _ if !is_fatal => None,
            cause => Some(cause.unwrap_or(&Failure::fault("it was aborted")).after(format_args!(
                "not committed, since a vital child has failed: {}",
                child.label()
            ))),
        };
        let Some(parent) = self.transactions.get_mut(&parent_tid) else { return };
        for (service, class) in bequests {
            parent.join(service, class);
        }
        if let Some(cause) = cause {
            parent.abort(Some(cause), actions);
            due.push_back(parent_tid);
        }
        if has_outcome && parent.family.children.remove(&tid) {
            due.extend(&parent.family.children);
            due.push_back(parent_tid);
        }
    }
}
