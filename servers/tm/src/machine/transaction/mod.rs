//! The life of one transaction. Inputs only note what happened; [`Transaction::advance`] then
//! sends whatever has become due.

mod branch;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::time::SystemTime;

use libtx::services::tm::{Stamp, State, Summary, Superior};
use libtx::wire::{Answer, Notice, Order};
use libtx::{Class, Endpoint, Failure, Outcome, Protocol, Tid, Vote};

use super::family::Family;
use super::participant::{Participant, Status, Turn};
use super::{Action, Call, Milestone, Reply};
use crate::record::{CommitRecord, Voter};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Transaction {
    tid: Tid,
    pub family: Family,
    label: String,
    began: SystemTime,
    phase: Phase,
    owner: Owner,
    owner_pid: i32,
    /// The first thing that went wrong. Before the decision, it dooms the transaction.
    failure: Option<Failure>,
    participants: BTreeMap<String, Participant>,
    /// Those who wait for the outcome.
    calls: Vec<Call>,
    /// What the broker has still to confirm. Until then, more servers may turn out to have joined.
    barrier: Option<Barrier>,
    open_at_broker: bool,
    logged: bool,
    pub protocol: Protocol,
    superior: Option<Superior>,
    /// The superior's request for a vote.
    poll: Option<Call>,
    /// Why etcd has not said how it ends. Until there is a reason, callers wait for that.
    delay: Option<Failure>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Phase {
    Running,
    Preparing,
    /// The commit record may or may not be durable, so only the log can still abort it.
    Forcing,
    /// It has voted to commit, and only its superior can end it.
    InDoubt,
    /// A child, of which a server has been told to promote. Only a failure can still abort it, and
    /// only between one server and the next.
    Promoting,
    Committing,
    Committed,
    Aborted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Barrier {
    Seal,
    Revocation,
}

/// The outcome is kept for as long as the owner may ask for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Owner {
    Connected(Endpoint),
    /// It talked to an earlier manager, and may come back on any connection.
    CutOff,
    Gone,
}

impl Transaction {
    pub fn begin(
        tid: Tid,
        family: Family,
        endpoint: Endpoint,
        pid: i32,
        label: String,
        now: SystemTime,
    ) -> Self {
        Self {
            tid,
            family,
            label,
            began: now,
            phase: Phase::Running,
            owner: Owner::Connected(endpoint),
            owner_pid: pid,
            failure: None,
            participants: BTreeMap::new(),
            calls: Vec::new(),
            barrier: None,
            open_at_broker: true,
            logged: false,
            protocol: Protocol::default(),
            superior: None,
            poll: None,
            delay: None,
        }
    }

    pub fn recover(tid: Tid, record: CommitRecord, actions: &mut Vec<Action>) -> Self {
        let is_in_doubt = record.superior.is_some();
        let is_branch = record.superior.as_ref().is_some_and(|it| !it.is_etcd());
        let absent = |Voter { service, recoverable }| {
            if is_in_doubt {
                return (service, Participant::new(Class::TwoPhase, Status::Prepared, recoverable));
            }
            actions.push(Action::Await { service: String::clone(&service) });
            (service, Participant::new(Class::TwoPhase, Status::Absent, recoverable))
        };
        Self {
            tid,
            family: Family::new(None, Stamp { time: record.began, origin: tid }, false),
            label: record.label,
            began: record.began,
            phase: if is_in_doubt { Phase::InDoubt } else { Phase::Committing },
            owner: if is_branch { Owner::Gone } else { Owner::CutOff },
            owner_pid: record.owner_pid,
            failure: None,
            participants: record.voters.into_iter().map(absent).collect(),
            calls: Vec::new(),
            barrier: None,
            open_at_broker: false,
            logged: true,
            protocol: Protocol::default(),
            superior: record.superior,
            poll: None,
            delay: Some(Failure::fault("this node has restarted, and etcd has yet to answer it")),
        }
    }

    pub fn is_running(&self) -> bool {
        self.phase == Phase::Running
    }

    pub fn is_promoting(&self) -> bool {
        self.phase == Phase::Promoting
    }

    pub fn has_aborted(&self) -> bool {
        self.phase == Phase::Aborted
    }

    pub fn failure(&self) -> Option<&Failure> {
        self.failure.as_ref()
    }

    pub fn label(&self) -> &str {
        &self.label
    }

    pub fn uses(&self, service: &str) -> bool {
        self.participants.contains_key(service)
    }

    pub fn may_abort(&self) -> bool {
        matches!(self.phase, Phase::Running | Phase::Preparing)
    }

    fn all_done(&self) -> bool {
        self.participants.values().all(Participant::is_done)
    }

    /// For a transaction with an outcome: whether nobody can need that any more.
    pub fn is_over(&self) -> bool {
        self.owner == Owner::Gone && self.all_done()
    }

    pub fn owner_pid(&self) -> Option<i32> {
        matches!(self.owner, Owner::Connected(_)).then_some(self.owner_pid)
    }

    fn may_be_owned_by(&self, sender: Endpoint) -> bool {
        match self.owner {
            Owner::Connected(endpoint) => endpoint == sender,
            Owner::CutOff => true,
            Owner::Gone => false,
        }
    }

    pub fn summary(&self) -> Option<Summary> {
        let state = match (self.phase, self.outcome()) {
            (Phase::Running, _) => self.failure.clone().map_or(State::Running, State::Doomed),
            (_, Some(Outcome::Unfinished(failure))) => State::Unfinished(failure),
            (_, Some(_)) => return None,
            (Phase::InDoubt, None) => State::InDoubt,
            (Phase::Aborted, None) => State::Aborting,
            (_, None) => State::Committing,
        };
        let (label, participants) =
            (self.label.clone(), self.participants.keys().cloned().collect());
        let (tid, parent, owner_pid) = (self.tid, self.family.parent, self.owner_pid());
        let writers = self.participants.iter().filter(|(_, it)| it.recoverable);
        let writers = writers.map(|(service, _)| service.clone()).collect();
        let (began, superior) = (self.began, self.superior.clone());
        Some(Summary {
            tid,
            parent,
            state,
            label,
            began,
            stamp: self.family.stamp,
            owner_pid,
            participants,
            writers,
            protocol: self.protocol,
            superior,
        })
    }

    pub fn wait(&mut self, call: Call) {
        self.calls.push(call);
    }

    pub fn ask_to_commit(&mut self, call: Call, from: Endpoint, actions: &mut Vec<Action>) {
        if !self.may_be_owned_by(from) {
            let message =
                format!("only the process that began transaction {} may commit it", self.tid);
            return actions.push(Action::Reply(call, Reply::Failed(Failure::mistake(message))));
        }
        self.wait(call);
        self.start_to_commit(actions);
    }

    fn start_to_commit(&mut self, actions: &mut Vec<Action>) {
        if self.is_running() && self.failure.is_some() {
            self.abort(None, actions);
        } else if self.is_running() {
            self.phase = Phase::Preparing;
            self.barrier = Some(Barrier::Seal);
            actions.push(Action::Order(Order::Seal { tid: self.tid }));
        }
    }

    pub fn ask_to_abort(
        &mut self,
        from: Endpoint,
        failure: Option<Failure>,
        actions: &mut Vec<Action>,
    ) {
        if self.is_promoting() {
            return;
        }
        // An owner that did not ask must be told, and that takes a failure.
        let unasked = !self.may_be_owned_by(from) || !self.is_running();
        let default = || Failure::fault(format!("transaction {} was aborted on request", self.tid));
        self.abort(failure.or_else(|| unasked.then(default)), actions);
    }

    /// Returns whether the transaction is now sure to abort.
    pub fn doom(&mut self, failure: Failure) -> bool {
        let undecided = self.may_abort() || self.is_promoting();
        if undecided {
            self.failure.get_or_insert(failure);
        }
        undecided || self.has_aborted()
    }

    /// Aborts, unless it is too late.
    pub fn abort(&mut self, failure: Option<Failure>, actions: &mut Vec<Action>) {
        if self.may_abort() {
            self.phase = Phase::Aborted;
            self.failure = self.failure.take().or(failure);
            actions.push(Action::Reached(self.tid, Milestone::Aborted(self.failure.clone())));
            self.revoke(actions);
        } else if self.is_promoting() {
            self.failure = self.failure.take().or(failure);
        }
    }

    fn commit(&mut self, actions: &mut Vec<Action>) {
        self.phase = Phase::Committing;
        actions.push(Action::Reached(self.tid, Milestone::Committed { logged: self.logged }));
        // A server that joined now could no longer vote.
        self.revoke(actions);
    }

    fn revoke(&mut self, actions: &mut Vec<Action>) {
        self.barrier = Some(Barrier::Revocation);
        actions.push(Action::Order(Order::Revoke { tid: self.tid, failure: self.failure.clone() }));
    }

    /// Were a stranger believed, the owner of a commit would be told that it had aborted.
    pub fn forget(&mut self, from: Endpoint, pid: i32, actions: &mut Vec<Action>) {
        if self.may_be_owned_by(from) && pid == self.owner_pid {
            self.lose_owner(actions);
        }
    }

    pub fn lose_owner(&mut self, actions: &mut Vec<Action>) {
        self.owner = Owner::Gone;
        if self.is_running() {
            self.abort(
                Some(Failure::fault("the process that began the transaction died")),
                actions,
            );
        }
    }

    pub fn join(&mut self, service: String, class: Class) {
        self.participants.insert(service, Participant::new(class, Status::Working, false));
    }

    pub fn joined(&mut self, service: String, class: Class) {
        if !self.participants.contains_key(&service) {
            self.join(service, class);
        }
    }

    pub fn sealed(&mut self, actions: &mut Vec<Action>) {
        if self.barrier.take_if(|barrier| *barrier == Barrier::Seal).is_some() {
            actions.push(Action::Reached(self.tid, Milestone::Sealed));
        }
    }

    pub fn revoked(&mut self) {
        self.barrier = None;
    }

    pub fn answered(&mut self, service: &str, answer: Answer, actions: &mut Vec<Action>) {
        let committing = matches!(self.phase, Phase::Committing | Phase::Committed);
        let heir = self.family.parent.filter(|_| self.is_promoting());
        let Some(participant) = self.participants.get_mut(service) else { return };
        let mut refusal = None;
        participant.status = match (&participant.status, answer) {
            (Status::Asked, Answer::Done) if heir.is_some() => {
                self.family.promoted(service, participant.class);
                let enlist = |tid| Action::Order(Order::Enlist { tid, service: service.into() });
                actions.extend(heir.map(enlist));
                Status::Done
            }
            (Status::Asked, Answer::Vote(Vote::ReadOnly)) => Status::Done,
            (Status::Asked, Answer::Vote(Vote::Abort(failure))) => {
                refusal = Some(failure);
                Status::Done
            }
            (Status::Asked, Answer::Vote(vote)) if heir.is_none() => {
                participant.recoverable = vote == Vote::Recoverable;
                Status::Prepared
            }
            (Status::Asked, _) => {
                refusal = Some(Failure::fault(format!("the {service} server did not vote")));
                Status::Prepared
            }
            (Status::Told { again: true }, Answer::Unfinished(_)) if committing => Status::Prepared,
            (Status::Told { .. }, Answer::Unfinished(failure)) if committing => {
                Status::Stuck(failure)
            }
            (Status::Told { .. }, Answer::Done | Answer::Unfinished(_)) => Status::Done,
            // A vote that an abort overtook, or an answer to a notice meant for a predecessor.
            _ => return,
        };
        if refusal.is_some() {
            self.abort(refusal, actions);
        }
    }

    pub fn forced(&mut self, result: Result<(), Failure>, actions: &mut Vec<Action>) {
        match result {
            _ if self.phase != Phase::Forcing => {}
            Ok(()) => {
                self.logged = true;
                match self.superior {
                    Some(_) => self.enter_doubt(actions),
                    None => self.commit(actions),
                }
            }
            Err(failure) => {
                self.phase = Phase::Preparing;
                self.abort(Some(failure), actions);
            }
        }
    }

    /// `service` says that it has prepared, and wants the outcome as soon as there is one. If it is
    /// no participant, nothing may come to depend on it.
    pub fn resolve(&mut self, service: String, actions: &mut Vec<Action>) {
        let committed = matches!(self.phase, Phase::Committing | Phase::Committed);
        match self.participants.get_mut(&service) {
            None => {
                let notice = if committed { Notice::Commit } else { Notice::Abort };
                actions.push(notify(self.tid, &service, notice));
            }
            Some(Participant { status: status @ (Status::Done | Status::Stuck(_)), .. }) => {
                *status = Status::Prepared;
            }
            Some(_) => {}
        }
    }

    pub fn retry(&mut self) {
        self.participants.values_mut().for_each(Participant::retry);
    }

    pub fn server_up(&mut self, service: &str) {
        if let Some(participant) = self.participants.get_mut(service)
            && matches!(participant.status, Status::Absent | Status::Stuck(_))
        {
            participant.status = Status::Prepared;
        }
    }

    pub fn server_down(&mut self, service: &str, actions: &mut Vec<Action>) {
        if self.participants.get(service).is_none_or(Participant::is_done) {
            return;
        }
        self.abort(Some(libtx::services::tm::loss_of(service)), actions);
        if let Some(participant) = self.participants.get_mut(service) {
            participant.died(service, self.phase != Phase::Aborted);
        }
    }

    pub fn give_up_on(&mut self, service: &str) {
        if let Some(participant) = self.participants.get_mut(service) {
            participant.give_up(service);
        }
    }

    /// Sends what is due. Returns the outcome if there is nothing more to wait for.
    pub fn advance(
        &mut self,
        up: &BTreeSet<String>,
        may_promote: bool,
        actions: &mut Vec<Action>,
    ) -> Option<Outcome> {
        if !self.family.children.is_empty() {
            return None;
        }
        if matches!(self.phase, Phase::Preparing | Phase::Promoting) && self.barrier.is_none() {
            match self.family.parent {
                Some(parent) => self.promote(parent, may_promote, up, actions),
                None => self.prepare(up, actions),
            }
        }
        self.answer_in_doubt(actions);
        let notice = match self.phase {
            Phase::Committing | Phase::Committed => Notice::Commit,
            Phase::Aborted if self.barrier.is_none() => Notice::Abort,
            _ => return None,
        };
        let mut turns = [Turn::First, Turn::Middle, Turn::Last].into_iter();
        let all_done = turns.all(|turn| self.tell(turn, notice, up, actions));
        if all_done && self.phase == Phase::Committing {
            self.phase = Phase::Committed;
            actions.push(Action::Reached(self.tid, Milestone::Finished));
        }
        let outcome = self.outcome()?;
        let reply = |call| Action::Reply(call, Reply::Outcome(outcome.clone()));
        actions.extend(self.calls.drain(..).map(reply));
        self.vote_after(&outcome, actions);
        if self.is_over() && self.logged {
            actions.push(Action::Release { tid: self.tid });
        }
        // Until then the broker must know the transaction, to report the owner's death.
        if self.owner == Owner::Gone && mem::take(&mut self.open_at_broker) {
            actions.push(Action::Order(Order::Close { tid: self.tid }));
        }
        Some(outcome)
    }

    fn prepare(&mut self, up: &BTreeSet<String>, actions: &mut Vec<Action>) {
        if self.failure.is_some() {
            return self.abort(None, actions);
        }
        if !self.tell(Turn::First, Notice::Ending, up, actions) {
            return;
        }
        for (service, participant) in &mut self.participants {
            if participant.class == Class::TwoPhase && participant.status == Status::Working {
                participant.status = Status::Asked;
                actions.push(notify(self.tid, service, Notice::Prepare));
            }
        }
        if self.participants.values().any(|participant| participant.status == Status::Asked) {
            return;
        }
        actions.push(Action::Reached(self.tid, Milestone::Voted));
        let prepared = self.participants.iter().filter(|(_, it)| it.status == Status::Prepared);
        let voters: Vec<Voter> = prepared
            .map(|(service, it)| Voter { service: service.clone(), recoverable: it.recoverable })
            .collect();
        // Whoever is still to be told of a branch must wait for its superior, even across a crash.
        let must_wait = self.superior.is_some() && !self.all_done();
        if must_wait || voters.iter().any(|voter| voter.recoverable) {
            self.phase = Phase::Forcing;
            let (label, began, owner_pid) = (self.label.clone(), self.began, self.owner_pid);
            let record =
                CommitRecord { label, began, owner_pid, voters, superior: self.superior.clone() };
            actions.push(Action::Force { tid: self.tid, record });
        } else {
            self.commit(actions);
        }
    }

    /// Asks one server at a time, so that a refusal by the first leaves the parent as it was.
    fn promote(
        &mut self,
        parent: Tid,
        may_promote: bool,
        up: &BTreeSet<String>,
        actions: &mut Vec<Action>,
    ) {
        if self.participants.values().any(|participant| participant.status == Status::Asked) {
            return;
        }
        if self.failure.is_some() {
            self.phase = Phase::Preparing;
            return self.abort(None, actions);
        }
        if !self.tell(Turn::First, Notice::Ending, up, actions) || !may_promote {
            return;
        }
        let left = self.participants.iter_mut().filter(|(_, it)| it.status == Status::Working);
        match left.min_by_key(|(_, it)| (it.turn() == Turn::Last, it.class != Class::TwoPhase)) {
            Some((service, participant)) => {
                self.phase = Phase::Promoting;
                participant.status = Status::Asked;
                actions.push(notify(self.tid, service, Notice::Promote { parent }));
            }
            None => {
                self.phase = Phase::Committed;
                actions.push(Action::Reached(self.tid, Milestone::Promoted));
                self.revoke(actions);
            }
        }
    }

    /// Sends `notice` to those of one turn that need it. Returns whether that turn is over.
    fn tell(
        &mut self,
        turn: Turn,
        notice: Notice,
        up: &BTreeSet<String>,
        actions: &mut Vec<Action>,
    ) -> bool {
        let mut over = true;
        for (service, participant) in
            self.participants.iter_mut().filter(|(_, it)| it.turn() == turn)
        {
            if matches!(participant.status, Status::Working | Status::Asked | Status::Prepared) {
                participant.status = if up.contains(service) {
                    actions.push(notify(self.tid, service, notice));
                    Status::Told { again: false }
                } else if notice == Notice::Commit && participant.recoverable {
                    actions.push(Action::Await { service: service.clone() });
                    Status::Absent
                } else {
                    Status::Done
                };
            }
            over &= participant.is_done();
        }
        over
    }

    fn outcome(&self) -> Option<Outcome> {
        let mut stuck = None;
        for participant in self.participants.values() {
            match &participant.status {
                Status::Asked | Status::Told { .. } | Status::Absent => return None,
                Status::Stuck(failure) => stuck = stuck.or(Some(failure)),
                // These wait for their turn, behind one of the above.
                Status::Working | Status::Prepared | Status::Done => {}
            }
        }
        match self.phase {
            Phase::Committing | Phase::Committed => {
                Some(stuck.cloned().map_or(Outcome::Committed, Outcome::Unfinished))
            }
            Phase::Aborted if self.barrier.is_none() && self.family.children.is_empty() => {
                Some(Outcome::Aborted(self.failure.clone()))
            }
            _ => None,
        }
    }
}

fn notify(tid: Tid, service: &str, notice: Notice) -> Action {
    Action::Order(Order::Notify { tid, service: service.into(), notice })
}
