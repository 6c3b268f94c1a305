//! A transaction that is a branch of a peer's. It stops between the two phases of commit.
//!
//! Its one forced record says that it has prepared. The superior's says that it has committed, and stays
//! until this node has finished, so the outcome is carried out here with no record of its own.
//!
//! A non-blocking transaction stops there too on the node where it began, and its superior is etcd.

use libtx::services::tm::{Ballot, Superior};
use libtx::{Endpoint, Failure, Outcome, Vote};

use super::{Phase, Transaction};
use crate::machine::{Action, Call, Reply};

impl Transaction {
    pub fn is_in_doubt(&self) -> bool {
        self.phase == Phase::InDoubt
    }

    pub fn obeys(&self, key: &str) -> bool {
        self.superior.as_ref().is_some_and(|superior| superior.key == key)
    }

    pub fn ballot(&self) -> Option<Ballot> {
        self.superior.as_ref()?.ballot
    }

    fn obeys_etcd(&self) -> bool {
        self.superior.as_ref().is_some_and(Superior::is_etcd)
    }

    /// Says whether it came in time.
    pub fn bind(&mut self, ballot: Ballot) -> bool {
        if self.phase != Phase::Preparing || self.family.parent.is_some() {
            return false;
        }
        *self.superior.get_or_insert_with(Superior::etcd).ballot.get_or_insert(ballot) == ballot
    }

    pub fn proposed(&mut self, result: Result<bool, Failure>, actions: &mut Vec<Action>) {
        match result {
            _ if !self.is_in_doubt() => {}
            Ok(true) => self.commit(actions),
            Ok(false) => self.be_overruled(actions),
            Err(failure) => self.delay = Some(failure),
        }
    }

    fn be_overruled(&mut self, actions: &mut Vec<Action>) {
        self.phase = Phase::Preparing;
        self.abort(Some(self.overruling()), actions);
    }

    fn overruling(&self) -> Failure {
        match self.obeys_etcd() {
            true => Failure::conflict(
                "its other nodes had no word of its outcome in time, and have aborted it: run it again",
            ),
            false => Failure::fault("the peer whose transaction this is has aborted it"),
        }
    }

    pub fn ask_to_prepare(
        &mut self,
        call: Call,
        from: Endpoint,
        superior: Superior,
        actions: &mut Vec<Action>,
    ) {
        let is_fresh = self.superior.is_none() && (self.is_running() || self.has_aborted());
        if !is_fresh || !self.may_be_owned_by(from) || self.family.parent.is_some() {
            let message = format!("transaction {} cannot be prepared by this process", self.tid);
            return actions.push(Action::Reply(call, Reply::Failed(Failure::mistake(message))));
        }
        (self.superior, self.poll) = (Some(superior), Some(call));
        self.start_to_commit(actions);
    }

    pub fn decide(&mut self, call: Call, commit: bool, actions: &mut Vec<Action>) {
        match (self.phase, commit) {
            (Phase::InDoubt, true) => self.commit(actions),
            (Phase::InDoubt | Phase::Preparing, false) => self.be_overruled(actions),
            // It aborts once the log has answered.
            (Phase::Forcing, false) => {
                self.failure = self.failure.take().or(Some(self.overruling()))
            }
            (Phase::Preparing | Phase::Forcing, true) => {
                let early = Failure::mistake(format!("transaction {} has not voted", self.tid));
                return actions.push(Action::Reply(call, Reply::Failed(early)));
            }
            _ => self.retry(),
        }
        self.wait(call);
    }

    /// Its record is durable.
    pub(super) fn enter_doubt(&mut self, actions: &mut Vec<Action>) {
        if self.failure.is_some() {
            self.phase = Phase::Preparing;
            return self.abort(None, actions);
        }
        self.phase = Phase::InDoubt;
        let own = self.ballot().filter(|_| self.obeys_etcd());
        actions.extend(own.map(|ballot| Action::Propose { tid: self.tid, ballot }));
        actions.extend(
            self.poll.take().map(|call| Action::Reply(call, Reply::Vote(Vote::Recoverable))),
        );
    }

    /// Nobody is kept waiting for a peer.
    pub(super) fn answer_in_doubt(&mut self, actions: &mut Vec<Action>) {
        let Some(superior) = self.superior.as_ref().filter(|_| self.is_in_doubt()) else {
            return;
        };
        let (tid, name) = (self.tid, superior.deciders());
        let lost = if superior.ballot.is_some() { "both are" } else { "that node is" };
        let refusal = match (self.obeys_etcd(), &self.delay) {
            (true, None) => return,
            (true, Some(delay)) => delay.clone(),
            (false, _) => Failure::mistake(format!(
                "transaction {tid} has voted to commit, and waits for {name} to say how it ends: \
                 if {lost} lost for good, run `txn resolve {tid} commit` or `txn resolve {tid} abort`"
            )),
        };
        actions.extend(
            self.calls.drain(..).map(|call| Action::Reply(call, Reply::Failed(refusal.clone()))),
        );
    }

    /// For one that has ended without being in doubt.
    pub(super) fn vote_after(&mut self, outcome: &Outcome, actions: &mut Vec<Action>) {
        let vote = || match outcome {
            Outcome::Aborted(failure) => {
                Vote::Abort(failure.clone().unwrap_or_else(|| Failure::fault("it was aborted")))
            }
            Outcome::Committed | Outcome::Unfinished(_) => Vote::ReadOnly,
        };
        actions.extend(self.poll.take().map(|call| Action::Reply(call, Reply::Vote(vote()))));
    }
}
