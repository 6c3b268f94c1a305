//! Who takes part in each open transaction, who may still reach whom under it, and the traffic
//! between the transaction manager and the participants.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::mem;

use libtx::services::tm;
use libtx::wire::{self, Answer, Event, Notice, Order, Report};
use libtx::{Class, Endpoint, Refusal, Tid, Vote};

use super::services::Service;
use super::{Offence, Router};

/// Two for each transaction that the manager can know. A server gets more only by asking for them.
pub const MAX_UNANSWERED_NOTICES: usize = 32_768;

pub struct Transaction {
    owner: Endpoint,
    phase: Phase,
    /// The servers, of every class, that have been sent a request under it.
    participants: HashSet<Endpoint>,
    /// Those of them that keep state, by name.
    members: BTreeMap<String, Member>,
    /// The servers that have been granted channels under it, while it is open.
    channels: BTreeSet<Endpoint>,
    reported_late: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Open,
    Sealed,
    Revoked,
}

struct Member {
    /// A successor has the same name but none of the work, and another endpoint.
    endpoint: Endpoint,
    /// It has been sent a notice, so it can take no more work.
    told: bool,
}

impl<D> Router<D> {
    pub(super) fn check_participant(&self, tid: Tid, sender: Endpoint) -> Result<(), Refusal> {
        match self.transactions.get(&tid) {
            Some(open) if open.owner == sender || open.participants.contains(&sender) => Ok(()),
            _ => Err(Refusal::NotParticipant(tid)),
        }
    }

    /// Makes `server` a participant, if `sender` may send it a request under `tid` now.
    pub(super) fn join(
        &mut self,
        tid: Tid,
        sender: Endpoint,
        name: &str,
        server: Endpoint,
    ) -> Result<(), Refusal> {
        self.check_participant(tid, sender)?;
        let class = self.service(name).class().expect("a ready server has registered");
        let answering = self.peers.get(&sender).is_some_and(|peer| peer.notices.contains_key(&tid));
        let transaction = self.transactions.get_mut(&tid).expect("it has participants");
        if class == Class::NoState {
            transaction.participants.insert(server);
            return Ok(());
        }
        match (transaction.phase, transaction.members.get(name)) {
            (Phase::Revoked, _) => Err(Refusal::TooLate(tid)),
            (_, Some(Member { told: true, .. })) => {
                self.report_late(tid, name);
                Err(Refusal::TooLate(tid))
            }
            (Phase::Sealed, _) if !answering => Err(Refusal::TooLate(tid)),
            (_, Some(member)) if member.endpoint == server => Ok(()),
            (_, Some(_)) => Err(Refusal::ServerDied(name.into())),
            (_, None) => {
                transaction.participants.insert(server);
                transaction.members.insert(name.into(), Member { endpoint: server, told: false });
                self.report(Report::Joined { tid, service: name.into(), class });
                Ok(())
            }
        }
    }

    /// What passes through a channel is not seen here, so there are none once the rules tighten.
    pub(super) fn grant_channel(
        &mut self,
        tid: Tid,
        sender: Endpoint,
        name: &str,
        server: Endpoint,
    ) -> Result<(), Refusal> {
        self.check_participant(tid, sender)?;
        if self.transactions[&tid].phase != Phase::Open {
            return Err(Refusal::TooLate(tid));
        }
        self.join(tid, sender, name, server)?;
        self.transactions.entry(tid).and_modify(|open| _ = open.channels.insert(server));
        Ok(())
    }

    fn revoke_channels(&mut self, tid: Tid) {
        let servers = self.transactions.get_mut(&tid).map(|open| mem::take(&mut open.channels));
        for server in servers.into_iter().flatten() {
            self.tell(server, Event::ChannelsRevoked { tid });
        }
    }

    /// Once is enough to abort it, and a sender must not be able to flood the manager.
    fn report_late(&mut self, tid: Tid, name: &str) {
        let transaction = self.transactions.get_mut(&tid);
        if transaction.is_some_and(|open| !mem::replace(&mut open.reported_late, true)) {
            self.report(Report::Late { tid, service: name.into() });
        }
    }

    pub(super) fn order(&mut self, from: Endpoint, order: Order) -> Result<(), Offence> {
        if self.manager() != Some(from) {
            return Err("gave an order, which only the transaction manager may");
        }
        if let Order::Seal { tid }
        | Order::Revoke { tid, .. }
        | Order::Notify { tid, .. }
        | Order::Close { tid } = order
        {
            self.revoke_channels(tid);
        }
        match order {
            Order::Open { tid, owner } => self.open(tid, owner),
            Order::Seal { tid } => {
                if self.advance(tid, Phase::Sealed) == Some(Phase::Open) {
                    self.fail_queued_work(tid);
                }
                self.report(Report::Sealed { tid });
            }
            Order::Revoke { tid, failure } => {
                self.advance(tid, Phase::Revoked);
                if let (Some(transaction), Some(failure)) = (self.transactions.get(&tid), failure) {
                    self.tell(transaction.owner, Event::Aborted { tid, failure });
                }
                self.report(Report::Revoked { tid });
            }
            Order::Notify { tid, service, notice } => self.notify(from, tid, &service, notice),
            Order::Enlist { tid, service } => self.enlist(tid, service),
            Order::Close { tid } => drop(self.transactions.remove(&tid)),
        }
        Ok(())
    }

    fn open(&mut self, tid: Tid, owner: Endpoint) {
        self.transactions.entry(tid).or_insert_with(|| Transaction {
            owner,
            phase: Phase::Open,
            participants: HashSet::new(),
            members: BTreeMap::new(),
            channels: BTreeSet::new(),
            reported_late: false,
        });
        if !self.peers.contains_key(&owner) {
            self.report(Report::OwnerGone { tid });
        }
    }

    /// If the server has died since it promoted, the manager is about to hear so and abort `tid`.
    fn enlist(&mut self, tid: Tid, name: String) {
        let server = self.services.get(&name).and_then(Service::ready_endpoint);
        if let (Some(transaction), Some(endpoint)) = (self.transactions.get_mut(&tid), server) {
            transaction.participants.insert(endpoint);
            transaction.members.entry(name).or_insert(Member { endpoint, told: false });
        }
    }

    /// Moves `tid` on to `phase`, never back, and returns the phase that it was in.
    fn advance(&mut self, tid: Tid, phase: Phase) -> Option<Phase> {
        let current = &mut self.transactions.get_mut(&tid)?.phase;
        Some(mem::replace(current, phase.max(*current)))
    }

    /// A request sent before commit began, and still waiting for its server, is missing work.
    fn fail_queued_work(&mut self, tid: Tid) {
        let mut missing = Vec::new();
        for (name, service) in &mut self.services {
            if service.class() != Some(Class::NoState) {
                let requests =
                    service.queue.extract_if(.., |request| request.wish.tid() == Some(tid));
                missing.extend(requests.map(|request| (name.clone(), request.call)));
            }
        }
        for (name, call) in missing {
            self.report_late(tid, &name);
            self.fail(&name, call, Refusal::TooLate(tid));
        }
    }

    fn notify(&mut self, manager: Endpoint, tid: Tid, name: &str, notice: Notice) {
        let transaction = self.transactions.get_mut(&tid);
        if let Some(member) = transaction.and_then(|open| open.members.get_mut(name)) {
            member.told = true;
        }
        if let Some(server) = self.services.get(name).and_then(Service::ready_endpoint) {
            let peer = self.peer(server);
            if peer.notice_count >= MAX_UNANSWERED_NOTICES && peer.process_of.is_none() {
                return self.expel(server, "does not answer notices");
            }
            peer.notice_count += 1;
            peer.notices.entry(tid).or_default().push_back(manager);
            self.tell(server, Event::Notice { tid, notice });
        }
    }

    pub(super) fn answer(
        &mut self,
        from: Endpoint,
        tid: Tid,
        answer: Answer,
    ) -> Result<(), Offence> {
        // The report adds a name to it, and must still fit in a frame.
        if let Answer::Vote(Vote::Abort(failure)) | Answer::Unfinished(failure) = &answer
            && failure.message.len() > wire::MAX_BODY_BYTES / 2
        {
            return Err("sent an answer that is too large");
        }
        let peer = self.peer(from);
        let (Some(notices), Some(service)) = (peer.notices.get_mut(&tid), peer.service.clone())
        else {
            return Err("answered a notice that it was not sent");
        };
        let asker = notices.pop_front();
        if notices.is_empty() {
            peer.notices.remove(&tid);
        }
        peer.notice_count -= 1;
        // A new manager would take it for the answer to a notice of its own.
        if asker == self.manager() {
            self.report(Report::Answered { tid, service, answer });
        }
        Ok(())
    }

    pub(super) fn owner_gone(&mut self, owner: Endpoint) {
        let owned = self.transactions.iter().filter(|(_, open)| open.owner == owner);
        for tid in owned.map(|(&tid, _)| tid).collect::<Vec<_>>() {
            self.report(Report::OwnerGone { tid });
        }
    }

    /// An owner that has asked for commit learns the true outcome from the next manager, and uses
    /// the failure given here only if that is an abort.
    pub(super) fn manager_gone(&mut self) {
        let failure = tm::loss_of(tm::NAME);
        for (tid, transaction) in mem::take(&mut self.transactions) {
            self.tell(transaction.owner, Event::Aborted { tid, failure: failure.clone() });
        }
        for server in self.services.values().filter_map(Service::ready_endpoint).collect::<Vec<_>>()
        {
            self.tell(server, Event::ManagerLost);
        }
    }

    pub(super) fn report(&mut self, report: Report) {
        if let Some(manager) = self.manager() {
            self.tell(manager, Event::Report(report));
        }
    }

    fn manager(&self) -> Option<Endpoint> {
        self.services.get(tm::NAME)?.endpoint()
    }
}
