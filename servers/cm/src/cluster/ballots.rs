//! The I/O around [`decisions`]: giving transactions their ballots, asking etcd, and deleting what is over.
//!
//! A member *offers* a ballot with each request for votes, which costs nothing. It counts only once some part of
//! the transaction is *bound* to it: because the user chose so, or because a standby must be able to ask.

use std::collections::HashMap;

use libtx::services::cm::{lost_cluster, not_a_member};
use libtx::services::lm;
use libtx::services::tm::{self, Ballot, State, Summary};
use libtx::{Failure, Protocol, Tid, pause};

use super::decisions::{self, Register};
use crate::Manager;
use crate::branches::lost;
use crate::link::Link;
use crate::message::{Ask, Offer};

#[derive(Default)]
pub struct Ballots {
    next: u64,
    /// Of the transactions that are collecting votes, and perhaps of some that have ended.
    offers: HashMap<Tid, Offer>,
    /// How often something may have been left in etcd, and that count at the last sweep that left nothing.
    uses: u64,
    swept: Option<u64>,
    /// That count when the floor last passed all numbers in use. Until it changes, the floor need not rise.
    passed: Option<u64>,
    /// What the last sweep went by.
    last_sweep: (u64, Vec<Ballot>),
}

impl Ballots {
    pub fn start_from(&mut self, floor: u64) {
        self.next = self.next.max(floor);
    }
}

impl Manager {
    /// Refuses to have a non-blocking transaction cross `link`, unless that stays within the cluster.
    pub(crate) fn check_fellow(&self, link: &Link) -> Result<(), Failure> {
        if self.store.lock().state().is_member(link.peer) {
            return Ok(());
        }
        Err(Failure::mistake(format!(
            "a non-blocking transaction stays within a cluster, and this node and {} are not members \
             of one: see `txn listen --help`, or leave out --protocol",
            link.name()
        )))
    }

    /// The root must know before it asks for votes, or the branches beside this one would not be bound.
    pub(crate) fn pass_up_choice(&self, branch: Tid) -> Result<(), Failure> {
        let (link, tid) = self.branches.superior_of(branch).ok_or_else(lost)?;
        let link = self.network.link(link).ok_or_else(lost)?;
        self.check_fellow(&link)?;
        link.ask(Ask::Choose { tid })
    }

    pub(crate) fn take_choice(&self, link: &Link, tid: Tid) -> Result<(), Failure> {
        self.check_fellow(link)?;
        tm::choose(&self.connection, tid, Protocol::NonBlocking)?;
        self.branches.superior_of(tid).map_or(Ok(()), |_| self.pass_up_choice(tid))
    }

    /// For a commit that gives up on a peer. That peer, or one behind it, may ask at any time.
    pub(crate) fn keep_for_good(&self, ballot: Ballot) -> Result<(), Failure> {
        if self.membership() != Some(ballot.cluster) {
            return Ok(());
        }
        let etcd = self.etcd()?;
        let copy = decisions::keep(ballot, &etcd.exchange(&decisions::look_up(ballot))?);
        copy.map_or(Ok(()), |copy| etcd.exchange(&copy).map(drop))
    }

    /// For a branch that is about to prepare. Gives the ballot to which it is bound from the start.
    pub(crate) fn take_offer(
        &self,
        branch: Tid,
        offer: Option<Offer>,
    ) -> Result<Option<Ballot>, Failure> {
        match offer {
            Some(offer) if self.membership() == Some(offer.ballot.cluster) => {
                self.cluster.ballots.lock().offers.insert(branch, offer);
                Ok(offer.is_binding.then_some(offer.ballot))
            }
            Some(Offer { is_binding: true, .. }) => Err(not_a_member()),
            _ => Ok(None),
        }
    }

    /// Whether `tid` is a branch that has been offered a ballot, and has yet to answer.
    pub(crate) fn is_voting(&self, tid: Tid) -> bool {
        self.cluster.ballots.lock().offers.get(&tid).is_some_and(|offer| offer.ballot.tid != tid)
    }

    /// For a branch that has voted. Says whether it is bound.
    pub(crate) fn end_offer(&self, branch: Tid) -> bool {
        self.cluster.ballots.lock().offers.remove(&branch).is_some_and(|offer| offer.is_binding)
    }

    /// What to offer the branches of a transaction that is collecting votes.
    pub(crate) fn offer_for(&self, open: &Summary) -> Option<Offer> {
        let is_root = open.superior.as_ref().is_none_or(|superior| superior.is_etcd());
        let cluster = self.membership().filter(|_| is_root);
        let Ballots { next, offers, .. } = &mut *self.cluster.ballots.lock();
        if let Some(cluster) = cluster.filter(|_| !offers.contains_key(&open.tid)) {
            // Above all that earlier runs have used, without a word with etcd.
            let number = (self.bulletin.crashes << 32).max(*next);
            *next = number + 1;
            let ballot =
                Ballot { cluster, coordinator: self.identity.key.short(), number, tid: open.tid };
            offers.insert(open.tid, Offer { ballot, is_binding: false });
        }
        let Offer { ballot, is_binding } = *offers.get(&open.tid)?;
        Some(Offer { ballot, is_binding: is_binding || open.protocol == Protocol::NonBlocking })
    }

    /// Leaves the outcome of `tid`, which is collecting votes, to its ballot.
    pub(crate) fn bind_to_ballot(&self, tid: Tid) -> Result<Ballot, Failure> {
        let known = self.cluster.ballots.lock().offers.get(&tid).copied();
        let made = || {
            let open = tm::list(&self.connection)?.into_iter().find(|open| open.tid == tid);
            self.offer_for(&open.ok_or_else(lost)?).ok_or_else(outsider)
        };
        let Offer { ballot, .. } = known.map_or_else(made, Ok)?;
        let mut ballots = self.cluster.ballots.lock();
        ballots.offers.insert(tid, Offer { ballot, is_binding: true });
        ballots.uses += u64::from(ballot.tid == tid);
        drop(ballots);
        Ok(tm::bind(&self.connection, tid, ballot).map(|()| ballot)?)
    }

    /// For a transaction that has failed to get its votes. A branch may have put its abort in etcd.
    pub(crate) fn note_refusal(&self) {
        self.cluster.ballots.lock().uses += 1;
    }

    /// Proposes an outcome, and gives the one that holds.
    pub(crate) fn arbitrate(&self, ballot: Ballot, commit: bool) -> Result<bool, Failure> {
        commit.then(|| pause::point("cm-proposing"));
        let response = self.etcd()?.exchange(&decisions::propose(ballot, commit))?;
        commit.then(|| pause::point("cm-decided"));
        decisions::verdict(commit, &response).ok_or_else(lost_cluster)
    }

    pub(super) fn sweep_ballots(&self) -> Result<(), Failure> {
        let Some(cluster) = self.membership() else { return Ok(()) };
        let ballots = self.cluster.ballots.lock();
        let (offers, uses) = (ballots.offers.clone(), ballots.uses);
        let next = match ballots.passed == Some(uses) {
            true => ballots.last_sweep.0,
            false => ballots.next.max(self.bulletin.crashes << 32),
        };
        let is_swept = ballots.swept == Some(uses);
        drop(ballots);
        if is_swept && offers.is_empty() {
            return Ok(());
        }
        let mut voting = tm::list(&self.connection)?;
        voting.retain(|open| matches!(open.state, State::Committing | State::InDoubt));
        let is_over =
            |tid: &Tid| offers.contains_key(tid) && voting.iter().all(|it| it.tid != *tid);
        let is_own = |offer: &Offer, tid: &Tid| offer.ballot.tid == *tid;
        self.cluster
            .ballots
            .lock()
            .offers
            .retain(|tid, offer| !is_own(offer, tid) || !is_over(tid));
        if is_swept {
            return Ok(());
        }
        let register = Register { cluster, coordinator: self.identity.key.short() };
        let undecided = voting.iter().filter_map(|open| {
            let bound = open.superior.as_ref().and_then(|superior| superior.ballot);
            bound.or(offers.get(&open.tid).map(|offer| offer.ballot))
        });
        // What an operator has guessed is still to be proposed.
        let guesses = self.store.lock().state().guesses.clone();
        let guessed = guesses.iter().filter(|it| !it.is_wrong).filter_map(|it| it.superior.ballot);
        let undecided = undecided.chain(guessed).filter(|ballot| Register::of(*ballot) == register);
        let floor = undecided.map(|ballot| ballot.number).fold(next, u64::min);
        let has_left_some = self.sweep_below(register, floor)?;
        let mut ballots = self.cluster.ballots.lock();
        ballots.passed = (floor == next).then_some(uses);
        ballots.swept = ballots.passed.filter(|_| !has_left_some);
        Ok(())
    }

    /// Says whether it has had to leave any.
    fn sweep_below(&self, register: Register, floor: u64) -> Result<bool, Failure> {
        let (etcd, last) = (self.etcd()?, self.cluster.ballots.lock().last_sweep.clone());
        if floor != last.0 {
            etcd.exchange(&register.raise_floor(floor))?;
        }
        let mut needed = tm::ballots(&self.connection)?;
        needed.extend(self.store.lock().state().guesses.iter().filter_map(|it| it.superior.ballot));
        needed.retain(|ballot| Register::of(*ballot) == register);
        let sweep = (floor, needed);
        if sweep != last {
            // What the manager has forgotten must not come back after a power cut.
            lm::force(&self.connection)?;
            register
                .sweep(floor, &sweep.1)
                .iter()
                .try_for_each(|it| etcd.exchange(it).map(drop))?;
            self.cluster.ballots.lock().last_sweep = sweep.clone();
        }
        Ok(!sweep.1.is_empty())
    }
}

fn outsider() -> Failure {
    Failure::mistake(
        "a guardian that has a standby takes changes only from transactions that stay within its cluster: \
         begin this one on a member",
    )
}
