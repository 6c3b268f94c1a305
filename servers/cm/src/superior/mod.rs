//! This node's side of the commit protocol towards the branches that its transactions have on peers, as
//! a state machine: [`Input`]s go in and [`Action`]s come out. It has no I/O and no clock.
//!
//! A branch is known by the id that its node gave it. One that was lost and begun again has another, so
//! the vote on the first aborts the transaction: work that a crash has orphaned never commits.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use libtx::{Failure, Tid, Vote};
use serde::{Deserialize, Serialize};

use crate::identity::Key;
use crate::link::LinkId;
use crate::message::{Offer, Order, Report};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Branch {
    pub peer: Key,
    pub id: Tid,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Input {
    /// The log has this transaction as prepared. These come before all other inputs.
    Recovered {
        tid: Tid,
        branches: Vec<Branch>,
    },
    Up {
        link: LinkId,
        peer: Key,
    },
    Down {
        link: LinkId,
        failure: Failure,
    },
    /// A branch has been opened over `link`. If that is down by now, so is the branch.
    Spread {
        tid: Tid,
        link: LinkId,
        branch: Tid,
    },
    Heard {
        link: LinkId,
        branch: Tid,
        report: Report,
    },
    /// This is to go with the request for votes, which follows.
    Offer {
        tid: Tid,
        offer: Offer,
    },
    /// The local manager's word, for which one [`Action::Answer`] follows.
    Told {
        tid: Tid,
        step: Step,
    },
    /// A branch that had only read has been let go.
    Released {
        tid: Tid,
        branch: Branch,
    },
    /// An operator has given up on telling this branch of its commit.
    Abandon {
        tid: Tid,
        branch: Branch,
    },
    /// The branches that could not finish their commit may have got further since.
    Retry,
    /// The answer to a commit or an abort has been waited for long enough.
    Overdue {
        tid: Tid,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Step {
    Promote { parent: Tid },
    Prepare,
    Commit,
    Abort,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    Send {
        link: LinkId,
        branch: Tid,
        order: Order,
    },
    Answer {
        tid: Tid,
        answer: Answer,
    },
    /// It can no longer commit, so its programs may as well be stopped.
    Abort {
        tid: Tid,
        failure: Failure,
    },
    /// A commit that was answered as unfinished is finished, so the manager may ask again.
    Settle,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Answer {
    Done,
    /// These must be logged before the vote. With none, the transaction is read-only on all peers.
    Prepared(Vec<Branch>),
    /// The same, and one of them is bound to the ballot that was offered, so this transaction must be.
    Bound(Vec<Branch>),
    Failed(Failure),
    /// To a commit: these have not answered. To an abort: some branch may still be running.
    Unreached(Vec<Key>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Superior {
    parts: BTreeMap<Tid, Part>,
    links: BTreeMap<LinkId, Key>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Part {
    /// Those that have not ended.
    arms: BTreeMap<Branch, Arm>,
    /// The last step. `None` while the transaction runs.
    step: Option<Step>,
    owes_answer: bool,
    offer: Option<Offer>,
    is_bound: bool,
    failure: Option<Failure>,
    /// The branches into which its own have been promoted.
    heirs: BTreeMap<Branch, Arm>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Arm {
    /// Once it has prepared, it outlives its link.
    link: Option<LinkId>,
    /// It owes a report.
    is_asked: bool,
    is_prepared: bool,
}

impl Arm {
    fn working(link: LinkId) -> Self {
        Self { link: Some(link), is_asked: false, is_prepared: false }
    }

    fn order(&mut self, branch: &Branch, order: Order, actions: &mut Vec<Action>) {
        self.is_asked = true;
        actions.extend(self.link.map(|link| Action::Send { link, branch: branch.id, order }));
    }
}

impl Superior {
    pub fn step(&mut self, input: Input) -> Vec<Action> {
        let mut actions = Vec::new();
        let touched = self.take(input, &mut actions);
        touched.into_iter().for_each(|tid| self.advance(tid, &mut actions));
        actions
    }

    pub fn transactions(&self) -> impl Iterator<Item = Tid> {
        self.parts.keys().copied()
    }

    pub fn branches(&self, tid: Tid) -> impl Iterator<Item = &Branch> {
        self.parts.get(&tid).into_iter().flat_map(|part| part.arms.keys())
    }

    /// Those that have not been told of their end.
    pub fn running(&self) -> impl Iterator<Item = Tid> {
        self.parts.iter().filter(|(_, part)| part.step.is_none()).map(|(&tid, _)| tid)
    }

    /// Those that have not voted, with their links.
    pub fn working_branches(&self, tid: Tid) -> impl Iterator<Item = (Branch, LinkId)> {
        let arms = self.parts.get(&tid).into_iter().flat_map(|part| &part.arms);
        arms.filter(|(_, arm)| !arm.is_prepared)
            .filter_map(|(&branch, arm)| Some((branch, arm.link?)))
    }

    /// Those that have voted and await the outcome, with their links.
    pub fn waiting_branches(&self, tid: Tid) -> impl Iterator<Item = (Branch, LinkId)> {
        let part = self.parts.get(&tid).filter(|it| it.is_bound && it.step == Some(Step::Prepare));
        let arms = part.into_iter().flat_map(|part| &part.arms).filter(|(_, arm)| arm.is_prepared);
        arms.filter_map(|(&branch, arm)| Some((branch, arm.link?)))
    }

    pub fn uses(&self, link: LinkId) -> bool {
        self.parts.values().flat_map(|part| part.arms.values()).any(|arm| arm.link == Some(link))
    }

    /// Those that must be told of a commit, and have no link.
    pub fn unreached_branches(&self, tid: Tid) -> impl Iterator<Item = Branch> {
        let committing = self.parts.get(&tid).filter(|part| part.step == Some(Step::Commit));
        let arms = committing.into_iter().flat_map(|part| &part.arms);
        arms.filter(|(_, arm)| arm.link.is_none()).map(|(&branch, _)| branch)
    }

    /// The peers of all such branches.
    pub fn unreached(&self) -> BTreeSet<Key> {
        self.transactions().flat_map(|tid| self.unreached_branches(tid)).map(|it| it.peer).collect()
    }

    /// Returns the transactions that may now be able to go on.
    fn take(&mut self, input: Input, actions: &mut Vec<Action>) -> Vec<Tid> {
        match input {
            Input::Recovered { tid, branches } => {
                let prepared = Arm { link: None, is_asked: false, is_prepared: true };
                let arms = branches.into_iter().map(|branch| (branch, prepared.clone())).collect();
                self.parts.insert(tid, Part { arms, step: Some(Step::Prepare), ..Part::default() });
            }
            Input::Up { link, peer } => {
                self.links.insert(link, peer);
                self.reconnect(actions);
            }
            Input::Down { link, failure } => {
                self.links.remove(&link);
                let parts = self.parts.iter_mut();
                let touched =
                    parts.filter_map(|(&tid, part)| part.lose(tid, link, &failure, actions));
                let touched = touched.collect();
                self.reconnect(actions);
                return touched;
            }
            Input::Spread { tid, link, branch: id } => {
                let part = self.parts.entry(tid).or_default();
                match self.links.get(&link) {
                    Some(&peer) => drop(part.arms.insert(Branch { peer, id }, Arm::working(link))),
                    None => {
                        part.fail(tid, Failure::fault("a peer was lost: run it again"), actions)
                    }
                }
            }
            Input::Heard { link, branch, report } => {
                return Vec::from_iter(self.hear(link, branch, report, actions));
            }
            Input::Offer { tid, offer } => self.parts.entry(tid).or_default().offer = Some(offer),
            Input::Told { tid, step } => {
                self.parts.entry(tid).or_default().take_step(step, actions);
                return vec![tid];
            }
            Input::Released { tid, branch } => {
                self.parts.get_mut(&tid).map(|part| part.arms.remove(&branch));
            }
            Input::Abandon { tid, branch } => {
                let part = self.parts.get_mut(&tid).filter(|part| part.step == Some(Step::Commit));
                part.map(|part| part.arms.remove(&branch));
                return vec![tid];
            }
            Input::Retry => {
                let is_unfinished =
                    |part: &&mut Part| part.step == Some(Step::Commit) && !part.owes_answer;
                let arms =
                    self.parts.values_mut().filter(is_unfinished).flat_map(|part| &mut part.arms);
                arms.filter(|(_, arm)| !arm.is_asked)
                    .for_each(|(it, arm)| arm.order(it, Order::Commit, actions));
            }
            Input::Overdue { tid } => self.give_up(tid, actions),
        }
        Vec::new()
    }

    fn reconnect(&mut self, actions: &mut Vec<Action>) {
        for part in self.parts.values_mut() {
            for (branch, arm) in part.arms.iter_mut().filter(|(_, arm)| arm.link.is_none()) {
                arm.link =
                    self.links.iter().rfind(|(_, peer)| **peer == branch.peer).map(|it| *it.0);
                if part.step == Some(Step::Commit) {
                    arm.order(branch, Order::Commit, actions);
                }
            }
        }
    }

    fn hear(
        &mut self,
        link: LinkId,
        id: Tid,
        report: Report,
        actions: &mut Vec<Action>,
    ) -> Option<Tid> {
        let branch = Branch { peer: *self.links.get(&link)?, id };
        let Some((&tid, part)) =
            self.parts.iter_mut().find(|(_, it)| it.arms.contains_key(&branch))
        else {
            if matches!(report, Report::InDoubt | Report::Voted(Vote::Recoverable) | Report::Bound)
            {
                actions.push(Action::Send { link, branch: id, order: Order::Abort });
            }
            return None;
        };
        let arm = part.arms.get_mut(&branch).expect("it was found by this");
        let is_awaited = arm.is_asked && arm.link == Some(link);
        match (report, part.step) {
            (Report::InDoubt, Some(Step::Commit)) => {
                arm.link = Some(link);
                arm.order(&branch, Order::Commit, actions);
            }
            (Report::Died(failure), None) => {
                part.arms.remove(&branch);
                part.fail(tid, failure, actions);
            }
            _ if !is_awaited => {}
            (vote @ (Report::Voted(Vote::Recoverable) | Report::Bound), Some(Step::Prepare)) => {
                part.is_bound |= vote == Report::Bound;
                (arm.is_asked, arm.is_prepared) = (false, true);
            }
            (Report::Voted(Vote::Abort(failure)), Some(Step::Prepare))
            | (Report::Promoted(Err(failure)), Some(Step::Promote { .. })) => {
                part.arms.remove(&branch);
                part.failure.get_or_insert(failure);
            }
            (Report::Promoted(Ok(id)), Some(Step::Promote { .. })) => {
                part.arms.remove(&branch);
                part.heirs.insert(Branch { id, ..branch }, Arm::working(link));
            }
            (Report::Finished(Err(failure)), Some(Step::Commit)) => {
                arm.is_asked = false;
                part.failure.get_or_insert(failure);
            }
            (Report::Voted(Vote::ReadOnly), Some(Step::Prepare))
            | (Report::Finished(_), Some(Step::Commit | Step::Abort)) => {
                part.arms.remove(&branch);
                let is_late = part.step == Some(Step::Commit) && !part.owes_answer;
                actions.extend((is_late && part.arms.is_empty()).then_some(Action::Settle));
            }
            _ => {}
        }
        Some(tid)
    }

    fn give_up(&mut self, tid: Tid, actions: &mut Vec<Action>) {
        let Some(part) = self.parts.get_mut(&tid).filter(|part| part.owes_answer) else { return };
        let silent =
            part.arms.iter().filter(|(_, arm)| arm.is_asked).map(|(branch, _)| branch.peer);
        let answer = Answer::Unreached(silent.collect());
        match part.step {
            // One that is in touch is at work, and a large commit takes its time.
            Some(Step::Commit) if part.arms.values().all(|arm| arm.link.is_some()) => return,
            Some(Step::Commit) => part.owes_answer = false,
            Some(Step::Abort) => drop(self.parts.remove(&tid)),
            _ => return,
        }
        actions.push(Action::Answer { tid, answer });
    }

    /// Answers the local manager, if all the branches have reported.
    fn advance(&mut self, tid: Tid, actions: &mut Vec<Action>) {
        let Some(part) = self.parts.get_mut(&tid) else { return };
        // After a refusal there is no need to wait for other votes.
        let is_refused = part.step == Some(Step::Prepare) && part.failure.is_some();
        if !part.owes_answer || (!is_refused && part.arms.values().any(|arm| arm.is_asked)) {
            return;
        }
        part.owes_answer = false;
        let answer = match (part.step, part.failure.clone()) {
            (Some(Step::Prepare), None) if !part.arms.is_empty() => {
                let answer = if part.is_bound { Answer::Bound } else { Answer::Prepared };
                answer(part.arms.keys().copied().collect())
            }
            (Some(Step::Commit), Some(failure)) if !part.arms.is_empty() => Answer::Failed(failure),
            _ => self.end(tid, actions),
        };
        actions.push(Action::Answer { tid, answer });
    }

    fn end(&mut self, tid: Tid, actions: &mut Vec<Action>) -> Answer {
        let Part { arms, step, failure, heirs, .. } =
            self.parts.remove(&tid).expect("it is ending");
        for (branch, mut arm) in arms {
            arm.order(&branch, Order::Abort, actions);
        }
        match (step, failure) {
            (Some(Step::Promote { parent }), None) => {
                self.parts.entry(parent).or_default().arms.extend(heirs);
                Answer::Done
            }
            (Some(Step::Promote { parent }), Some(failure)) => {
                for (branch, mut arm) in heirs {
                    match self.parts.get_mut(&parent).filter(|it| it.arms.contains_key(&branch)) {
                        // The parent's own work there is now mixed with part of the child's.
                        Some(above) => above.fail(parent, failure.clone(), actions),
                        None => arm.order(&branch, Order::Abort, actions),
                    }
                }
                Answer::Failed(failure)
            }
            (Some(Step::Prepare), None) => Answer::Prepared(Vec::new()),
            (Some(Step::Prepare), Some(failure)) => Answer::Failed(failure),
            (Some(Step::Abort), Some(_)) => Answer::Unreached(Vec::new()),
            _ => Answer::Done,
        }
    }
}

impl Part {
    fn take_step(&mut self, step: Step, actions: &mut Vec<Action>) {
        (self.step, self.owes_answer) = (Some(step), true);
        let order = match step {
            Step::Promote { .. } | Step::Prepare if self.failure.is_some() => return,
            Step::Promote { .. } => Order::Promote,
            Step::Prepare => Order::Prepare(self.offer),
            Step::Commit => {
                self.failure = None;
                Order::Commit
            }
            Step::Abort => {
                // It will ask, and be told what is presumed.
                self.arms.retain(|_, arm| arm.link.is_some());
                Order::Abort
            }
        };
        self.arms.iter_mut().for_each(|(branch, arm)| arm.order(branch, order, actions));
    }

    fn fail(&mut self, tid: Tid, failure: Failure, actions: &mut Vec<Action>) {
        if self.failure.is_none() && self.step.is_none() {
            actions.push(Action::Abort { tid, failure: failure.clone() });
        }
        self.failure.get_or_insert(failure);
    }

    /// Returns `tid` if it had anything on `link`.
    fn lose(
        &mut self,
        tid: Tid,
        link: LinkId,
        failure: &Failure,
        actions: &mut Vec<Action>,
    ) -> Option<Tid> {
        let (mut is_touched, mut is_lost) = (false, false);
        let is_aborting = self.step == Some(Step::Abort);
        for arms in [&mut self.arms, &mut self.heirs] {
            arms.retain(|_, arm| {
                if arm.link.take_if(|own| *own == link).is_none() {
                    return true;
                }
                is_touched = true;
                is_lost |= !arm.is_prepared;
                arm.is_prepared && !is_aborting
            });
        }
        if is_lost {
            self.fail(tid, failure.clone(), actions);
        }
        is_touched.then_some(tid)
    }
}
