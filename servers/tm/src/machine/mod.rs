//! Presumed-abort two-phase commit, as a state machine: [`Input`]s go in and [`Action`]s come out.
//! It has no I/O and no clock. This module routes inputs; `transaction` holds the protocol,
//! and `family` what passes between parents and children.

mod family;
mod participant;
#[cfg(test)]
mod tests;
mod transaction;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::SystemTime;

use libtx::services::tm::{self, Ballot, Stamp, Summary, Superior, Terms};
use libtx::wire::{Notice, Order, Report};
use libtx::{Endpoint, Failure, Outcome, Protocol, Tid, Vote};

use self::family::Family;
use self::transaction::Transaction;
use crate::record::CommitRecord;

/// A request that waits for its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Call(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Input {
    /// A parent must have passed [`Machine::check_parent`].
    Begin {
        tid: Tid,
        parent: Option<Tid>,
        owner: Endpoint,
        pid: i32,
        label: String,
        terms: Terms,
        now: SystemTime,
    },
    Commit {
        call: Call,
        tid: Tid,
        from: Endpoint,
    },
    /// The first phase of commit, for a peer.
    Prepare {
        call: Call,
        tid: Tid,
        from: Endpoint,
        superior: Superior,
    },
    /// The second, from the peer that has `key`.
    Decide {
        call: Call,
        tid: Tid,
        key: String,
        commit: bool,
    },
    Choose {
        tid: Tid,
        protocol: Protocol,
    },
    /// Leaves the outcome to `ballot`.
    Bind {
        call: Call,
        tid: Tid,
        ballot: Ballot,
    },
    /// Answers [`Action::Propose`]: whether it has committed, or why that is not known.
    Proposed {
        tid: Tid,
        result: Result<bool, Failure>,
    },
    Abort {
        call: Call,
        tid: Tid,
        from: Endpoint,
        failure: Option<Failure>,
    },
    Doom {
        call: Call,
        tid: Tid,
        failure: Failure,
    },
    Outcome {
        call: Call,
        tid: Tid,
    },
    Forget {
        tid: Tid,
        from: Endpoint,
        pid: i32,
    },
    Resolve {
        tid: Tid,
        service: String,
    },
    Settle {
        call: Call,
    },
    Report(Report),
    /// The log held this record at start-up. These come before all other inputs.
    Recovered {
        tid: Tid,
        record: CommitRecord,
    },
    /// The owner of a recovered transaction can no longer be waiting for its outcome.
    Expired {
        tid: Tid,
    },
    /// Answers [`Action::Force`]: the record is durable, or else it never will be.
    Forced {
        tid: Tid,
        result: Result<(), Failure>,
    },
    /// Answers [`Action::Await`].
    Overdue {
        service: String,
    },
}

/// These must be carried out in order.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    Order(Order),
    Reply(Call, Reply),
    Force {
        tid: Tid,
        record: CommitRecord,
    },
    /// Release the commit record, without forcing the log.
    Release {
        tid: Tid,
    },
    /// Say when `service` has been waited for long enough, unless it comes up first.
    Await {
        service: String,
    },
    /// All have voted to commit, and that is durable here: ask etcd to make it the outcome.
    Propose {
        tid: Tid,
        ballot: Ballot,
    },
    Reached(Tid, Milestone),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Reply {
    Done,
    Failed(Failure),
    Outcome(Outcome),
    Vote(Vote),
    /// The commits that stay unfinished.
    Settled(Vec<(Tid, Failure)>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Milestone {
    /// No new work can arrive, and nobody has been asked to prepare.
    Sealed,
    /// All have voted to commit, and the commit record is not written.
    Voted,
    /// It commits, and nobody has been told.
    Committed {
        logged: bool,
    },
    /// All have carried out the commit, and the owner has not been told.
    Finished,
    /// All have passed a child's work to its parent, and the owner has not been told.
    Promoted,
    Aborted(Option<Failure>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Machine {
    transactions: BTreeMap<Tid, Transaction>,
    /// The servers with state that are ready.
    up: BTreeSet<String>,
    settlements: Vec<Settlement>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Settlement {
    call: Call,
    awaited: BTreeSet<Tid>,
    unfinished: Vec<(Tid, Failure)>,
}

impl Machine {
    pub fn step(&mut self, input: Input) -> Vec<Action> {
        let mut actions = Vec::new();
        self.take(input, &mut actions);
        for done in self.settlements.extract_if(.., |settlement| settlement.awaited.is_empty()) {
            actions.push(Action::Reply(done.call, Reply::Settled(done.unfinished)));
        }
        actions
    }

    /// The transactions that have not finished.
    pub fn list(&self) -> Vec<Summary> {
        self.transactions.values().filter_map(Transaction::summary).collect()
    }

    /// How many transactions it knows, counting those of which it keeps only the outcome.
    pub fn known(&self) -> usize {
        self.transactions.len()
    }

    /// Those of the transactions that it knows.
    pub fn ballots(&self) -> Vec<Ballot> {
        self.transactions.values().filter_map(Transaction::ballot).collect()
    }

    pub fn owned_by(&self, pid: i32) -> usize {
        self.transactions.values().filter(|it| it.owner_pid() == Some(pid)).count()
    }

    fn take(&mut self, input: Input, actions: &mut Vec<Action>) {
        match input {
            Input::Begin { tid, parent, owner, pid, label, terms, now } => {
                let stamp = terms.stamp.unwrap_or(Stamp { time: now, origin: tid });
                let family = Family::new(parent, stamp, terms.is_vital);
                let transaction = Transaction::begin(tid, family, owner, pid, label, now);
                self.transactions.insert(tid, transaction);
                if let Some(parent) = parent {
                    self.update(parent, actions, |it, _| it.family.children.extend([tid]));
                }
                actions.push(Action::Order(Order::Open { tid, owner }));
            }
            Input::Recovered { tid, record } => {
                self.transactions.insert(tid, Transaction::recover(tid, record, actions));
                self.update(tid, actions, |_, _| {});
            }
            Input::Commit { call, tid, .. }
            | Input::Abort { call, tid, .. }
            | Input::Outcome { call, tid }
                if !self.transactions.contains_key(&tid) =>
            {
                actions.push(Action::Reply(call, Reply::Outcome(Outcome::Aborted(None))));
            }
            Input::Prepare { call, tid, .. } if !self.transactions.contains_key(&tid) => {
                let failure = tm::loss_of(tm::NAME);
                actions.push(Action::Reply(call, Reply::Vote(Vote::Abort(failure))));
            }
            Input::Prepare { call, tid, from, superior } => {
                self.update(tid, actions, |it, actions| {
                    it.ask_to_prepare(call, from, superior, actions)
                });
            }
            Input::Decide { call, tid, key, commit } => {
                if self.transactions.get(&tid).is_some_and(|it| it.obeys(&key)) {
                    self.update(tid, actions, |it, actions| it.decide(call, commit, actions));
                } else {
                    actions.push(Action::Reply(call, Reply::Outcome(Outcome::Aborted(None))));
                }
            }
            Input::Choose { tid, protocol } => {
                self.update(self.top_of(tid), actions, |it, _| it.protocol = protocol)
            }
            Input::Bind { call, tid, ballot } => {
                let bound = self.transactions.get_mut(&tid).is_some_and(|it| it.bind(ballot));
                let late = || Failure::fault(format!("transaction {tid} has aborted"));
                let reply = if bound { Reply::Done } else { Reply::Failed(late()) };
                actions.push(Action::Reply(call, reply));
            }
            Input::Proposed { tid, result } => {
                self.update(tid, actions, |it, actions| it.proposed(result, actions));
            }
            Input::Commit { call, tid, from } => {
                self.update(tid, actions, |it, actions| it.ask_to_commit(call, from, actions));
            }
            Input::Abort { call, tid, from, failure } => {
                self.update(tid, actions, |it, actions| {
                    it.ask_to_abort(from, failure, actions);
                    it.wait(call);
                })
            }
            Input::Outcome { call, tid } => self.update(tid, actions, |it, _| it.wait(call)),
            Input::Doom { call, tid, failure } => {
                let marked = self.transactions.get_mut(&tid).is_some_and(|it| it.doom(failure));
                let late = || Failure::mistake(format!("transaction {tid} is already decided"));
                let reply = if marked { Reply::Done } else { Reply::Failed(late()) };
                actions.push(Action::Reply(call, reply));
            }
            Input::Forget { tid, from, pid } => {
                self.update(tid, actions, |it, actions| it.forget(from, pid, actions));
            }
            Input::Expired { tid } => self.update(tid, actions, Transaction::lose_owner),
            Input::Resolve { tid, service } if !self.transactions.contains_key(&tid) => {
                actions.push(Action::Order(Order::Notify { tid, service, notice: Notice::Abort }));
            }
            Input::Resolve { tid, service } => {
                self.update(tid, actions, |it, actions| it.resolve(service, actions));
            }
            Input::Settle { call } => {
                let ending = self.transactions.iter().filter(|(_, it)| !it.is_running());
                let awaited = ending.map(|(&tid, _)| tid).collect();
                self.settlements.push(Settlement { call, awaited, unfinished: Vec::new() });
                self.update_all(actions, |it, _| it.retry());
            }
            Input::Forced { tid, result } => {
                self.update(tid, actions, |it, actions| it.forced(result, actions));
            }
            Input::Overdue { service } => self.update_all(actions, |it, _| it.give_up_on(&service)),
            Input::Report(report) => self.take_report(report, actions),
        }
    }

    fn take_report(&mut self, report: Report, actions: &mut Vec<Action>) {
        match report {
            Report::Joined { tid, service, class } => {
                self.update(tid, actions, |it, _| it.joined(service, class));
            }
            Report::Sealed { tid } => self.update(tid, actions, Transaction::sealed),
            Report::Revoked { tid } => self.update(tid, actions, |it, _| it.revoked()),
            Report::Answered { tid, service, answer } => {
                self.update(tid, actions, |it, actions| it.answered(&service, answer, actions));
            }
            Report::Late { tid, service } => {
                let failure = Failure::fault(format!(
                    "a request for the {service} server was still on its way when commit began: \
                     wait for every response before committing"
                ));
                self.update(tid, actions, |it, actions| it.abort(Some(failure), actions));
            }
            Report::OwnerGone { tid } => self.update(tid, actions, Transaction::lose_owner),
            Report::ServerUp { service } => {
                self.up.insert(service.clone());
                self.update_all(actions, |it, _| it.server_up(&service));
            }
            Report::ServerDown { service } => {
                self.up.remove(&service);
                self.update_all(actions, |it, actions| it.server_down(&service, actions));
            }
        }
    }

    /// Applies `change` to a transaction, if it is known, and takes it and its relatives as far as
    /// they can then go.
    fn update(
        &mut self,
        tid: Tid,
        actions: &mut Vec<Action>,
        change: impl FnOnce(&mut Transaction, &mut Vec<Action>),
    ) {
        let Some(transaction) = self.transactions.get_mut(&tid) else { return };
        change(transaction, actions);
        let mut due = VecDeque::from([tid]);
        while let Some(tid) = due.pop_front() {
            self.advance(tid, &mut due, actions);
        }
    }

    /// Adds to `due` the relatives that may now be able to go on.
    fn advance(&mut self, tid: Tid, due: &mut VecDeque<Tid>, actions: &mut Vec<Action>) {
        let may_promote = !self.has_promoting_sibling(tid);
        let Some(transaction) = self.transactions.get_mut(&tid) else { return };
        let outcome = transaction.advance(&self.up, may_promote, actions);
        let is_over = transaction.is_over();
        if transaction.is_in_doubt() {
            self.settlements.iter_mut().for_each(|it| _ = it.awaited.remove(&tid));
        }
        self.abort_children(tid, due, actions);
        self.inform_parent(tid, outcome.is_some(), due, actions);
        let Some(outcome) = outcome else { return };
        if is_over {
            self.transactions.remove(&tid);
        }
        for settlement in &mut self.settlements {
            if settlement.awaited.remove(&tid)
                && let Outcome::Unfinished(failure) = &outcome
            {
                settlement.unfinished.push((tid, failure.clone()));
            }
        }
    }

    fn update_all(
        &mut self,
        actions: &mut Vec<Action>,
        change: impl Fn(&mut Transaction, &mut Vec<Action>),
    ) {
        for tid in self.transactions.keys().copied().collect::<Vec<_>>() {
            self.update(tid, actions, &change);
        }
    }
}
