//! The nodes, and the links between them. Each [`Move`] is one thing that can happen next.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use libtx::services::tm::{Ballot, State};
use libtx::{Failure, Outcome, Tid};
use txn_cm::protocol::decisions::{self, Register};
use txn_cm::protocol::{Input, Key, LinkId, Offer, Report};

use crate::etcd::Etcd;
use crate::node::{Event, Log, Message, Node, Proposal};

const BALLOT: Ballot = Ballot { cluster: 1, coordinator: 2, number: 3, tid: Tid::new(0, 0) };

/// Who decides.
#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub enum Protocol {
    TwoPhase,
    NonBlocking,
    /// The part with this index has a standby, and so binds itself and those above it.
    BoundBy(usize),
}

/// The top-level transaction, which comes first, or a branch of it.
#[derive(Clone, Copy, Debug, Hash)]
pub struct Part {
    pub node: usize,
    /// The index of its superior.
    pub parent: Option<usize>,
    pub writes: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Move {
    Work(usize),
    Sync(usize),
    /// On the link of this index, to its listener or to its caller.
    Deliver(usize, bool),
    /// That end of a link finds that it is broken.
    Notice(usize, bool),
    /// A pause has passed: broken links are made again, doubts are asked about, commits are repeated.
    Tick,
    /// With whether what was written and not synced is still there afterwards.
    Crash(usize, bool),
    Cut(usize),
    /// Somebody aborts this part on its node.
    Veto(usize),
    /// This part has waited long enough for its branches.
    Overdue(usize),
    /// etcd takes the first proposal of this node that is under way, which may be from before a crash.
    Judge(usize),
    /// The same, and its answer is lost.
    JudgeUnheard(usize),
    /// This part loses its patience, though its superior may be well.
    Appeal(usize),
    /// The coordinator raises its floor, whether or not it should yet, and deletes what it does not need.
    Sweep,
    /// The coordinator's node is lost for good.
    Vanish,
}

#[derive(Clone, Debug, Hash)]
pub struct Link {
    /// These and the others are by whether they are for the listener's end.
    pub ends: [usize; 2],
    id: LinkId,
    is_broken: bool,
    is_known: [bool; 2],
    queues: [VecDeque<Message>; 2],
}

#[derive(Clone, Debug, Hash)]
pub struct World {
    pub parts: Vec<Part>,
    pub nodes: Vec<Node>,
    pub links: Vec<Link>,
    protocol: Protocol,
    etcd: Etcd,
    /// By node: what is on its way to etcd, with whether anybody still waits for the answer.
    proposals: Vec<VecDeque<(Proposal, bool)>>,
    has_vanished: bool,
}

fn key(node: usize) -> Key {
    let mut key = [0; 32];
    key[..8].copy_from_slice(&node.to_le_bytes());
    Key(key)
}

impl World {
    /// All the work is done, and the owner is about to commit.
    pub fn new(parts: Vec<Part>, protocol: Protocol) -> Self {
        let count = parts.iter().map(|part| part.node + 1).max().unwrap();
        let (nodes, proposals) =
            (vec![Node::start(Log::default(), None); count], vec![VecDeque::new(); count]);
        let (links, etcd, has_vanished, mut known) = <(_, _, _, BTreeMap<_, _>)>::default();
        let mut world =
            Self { parts: parts.clone(), nodes, links, protocol, etcd, proposals, has_vanished };
        if protocol != Protocol::TwoPhase {
            let offer = Offer { ballot: BALLOT, is_binding: protocol == Protocol::NonBlocking };
            world.nodes[0].offers.insert(BALLOT.tid, offer);
            world.etcd.carry_out(&Register::of(BALLOT).open());
        }
        if let Protocol::BoundBy(part) = protocol {
            let tid = world.tid(part);
            world.nodes[parts[part].node].shipped.insert(tid);
        }
        for (index, Part { node, parent, writes }) in parts.iter().copied().enumerate() {
            let tid = world.tid(index);
            let link = parent.map(|parent| {
                let (above, ends) = (world.tid(parent), [parts[parent].node, node]);
                let link = *known.entry(ends).or_insert_with(|| world.add_link(ends));
                world.nodes[ends[0]].spread(above, link, tid);
                link
            });
            world.nodes[node].begin(tid, link, writes);
        }
        for node in &mut world.nodes {
            while !node.events.is_empty() {
                node.work();
            }
        }
        let top = world.tid(0);
        world.nodes[parts[0].node].events.push_back(Event::Commit(top));
        world
    }

    fn tid(&self, part: usize) -> Tid {
        Tid::new(self.parts[part].node as u64, part as u64)
    }

    /// A link's id has its index in the low half, and in the high one how often it has been made again.
    fn add_link(&mut self, ends: [usize; 2]) -> LinkId {
        let (id, queues) = (LinkId(self.links.len() as u64), Default::default());
        self.links.push(Link { ends, id, is_broken: false, is_known: [false; 2], queues });
        self.connect(self.links.len() - 1);
        id
    }

    fn connect(&mut self, index: usize) {
        let link = &mut self.links[index];
        (link.is_broken, link.is_known) = (false, [true; 2]);
        for (own, other) in [(0, 1), (1, 0)].map(|(own, other)| (link.ends[own], link.ends[other]))
        {
            self.nodes[own]
                .events
                .push_back(Event::Cm(Input::Up { link: link.id, peer: key(other) }));
        }
    }

    pub fn is_possible(&self, step: Move) -> bool {
        let own = |part: usize| (&self.nodes[self.parts[part].node], self.tid(part));
        match step {
            Move::Work(node) => !self.nodes[node].events.is_empty(),
            Move::Sync(node) => !self.nodes[node].forced.is_empty(),
            Move::Deliver(link, to) => !self.links[link].queues[usize::from(to)].is_empty(),
            Move::Notice(link, end) => {
                self.links[link].is_broken && self.links[link].is_known[usize::from(end)]
            }
            Move::Cut(link) => !self.links[link].is_broken,
            Move::Veto(part) => own(part)
                .0
                .has(own(part).1, |state| matches!(state, State::Running | State::Committing)),
            Move::Overdue(part) => own(part).0.is_telling(own(part).1),
            Move::Judge(node) | Move::JudgeUnheard(node) => !self.proposals[node].is_empty(),
            Move::Appeal(part) => self.appeal(part).is_some(),
            Move::Sweep => self.protocol != Protocol::TwoPhase && self.is_alive(0),
            Move::Vanish => self.protocol == Protocol::NonBlocking && self.is_alive(0),
            Move::Crash(node, _) => self.is_alive(node),
            Move::Tick => true,
        }
    }

    fn is_alive(&self, node: usize) -> bool {
        node != 0 || !self.has_vanished
    }

    fn appeal(&self, part: usize) -> Option<Proposal> {
        let node = self.parts[part].node;
        let is_new =
            |proposal: &Proposal| !self.proposals[node].contains(&(proposal.clone(), true));
        self.nodes[node].appeal(self.tid(part)).filter(is_new)
    }

    /// What is sure to happen soon.
    pub fn moves(&self) -> impl Iterator<Item = Move> {
        let nodes = (0..self.nodes.len())
            .flat_map(|node| [Move::Work(node), Move::Sync(node), Move::Judge(node)]);
        let ends = (0..self.links.len()).flat_map(|link| [(link, false), (link, true)]);
        let links =
            ends.flat_map(|(link, end)| [Move::Deliver(link, end), Move::Notice(link, end)]);
        nodes.chain(links).filter(|&step| self.is_possible(step))
    }

    pub fn faults(&self) -> impl Iterator<Item = Move> {
        let nodes = (0..self.nodes.len()).flat_map(|node| {
            [Move::Crash(node, false), Move::Crash(node, true), Move::JudgeUnheard(node)]
        });
        let parts = (0..self.parts.len())
            .flat_map(|part| [Move::Veto(part), Move::Overdue(part), Move::Appeal(part)]);
        nodes
            .chain(parts)
            .chain([Move::Sweep, Move::Vanish])
            .chain((0..self.links.len()).map(Move::Cut))
            .filter(|&step| self.is_possible(step))
    }

    /// Returns a [`Move::Deliver`] for each message that it has sent.
    pub fn make(&mut self, step: Move) -> Vec<Move> {
        match step {
            Move::Work(node) => {
                self.nodes[node].work();
                self.proposals[node]
                    .extend(self.nodes[node].proposals.drain(..).map(|it| (it, true)));
                return self.post(node);
            }
            Move::Sync(node) => self.nodes[node].sync(),
            Move::Deliver(index, to) => {
                let (link, to) = (&mut self.links[index], usize::from(to));
                let message = link.queues[to].pop_front().unwrap();
                self.nodes[link.ends[to]].events.push_back(Event::Arrival(
                    link.id,
                    key(link.ends[1 - to]),
                    message,
                ));
            }
            Move::Notice(index, end) => {
                let (link, failure) = (&mut self.links[index], Failure::fault(""));
                link.is_known[usize::from(end)] = false;
                self.nodes[link.ends[usize::from(end)]]
                    .events
                    .push_back(Event::Cm(Input::Down { link: link.id, failure }));
            }
            Move::Tick => self.tick(),
            Move::Crash(index, keeps) => {
                let Node { written, durable, outcome, .. } = std::mem::take(&mut self.nodes[index]);
                self.nodes[index] = Node::start(if keeps { written } else { durable }, outcome);
                self.proposals[index].iter_mut().for_each(|(_, is_awaited)| *is_awaited = false);
                for link in &mut self.links {
                    let Some(end) = link.ends.iter().position(|&end| end == index) else {
                        continue;
                    };
                    (link.is_broken, link.is_known[end], link.queues) =
                        (true, false, Default::default());
                }
            }
            Move::Cut(index) => {
                (self.links[index].is_broken, self.links[index].queues) = (true, Default::default())
            }
            Move::Veto(part) => self.tell(part, Event::Veto),
            Move::Overdue(part) => self.tell(part, |tid| Event::Cm(Input::Overdue { tid })),
            Move::Judge(node) | Move::JudgeUnheard(node) => {
                let (proposal, is_awaited) = self.proposals[node].pop_front().unwrap();
                let response =
                    self.etcd.carry_out(&decisions::propose(proposal.ballot, proposal.commit));
                let verdict = decisions::verdict(proposal.commit, &response).unwrap();
                let is_heard = is_awaited && step == Move::Judge(node);
                self.nodes[node]
                    .events
                    .extend(is_heard.then_some(Event::Verdict(proposal, verdict)));
            }
            Move::Appeal(part) => {
                let proposal = self.appeal(part).map(|proposal| (proposal, true));
                self.proposals[self.parts[part].node].extend(proposal);
            }
            Move::Sweep => self.sweep(),
            Move::Vanish => {
                self.make(Move::Crash(0, false));
                self.nodes[0] = Node::start(Log::default(), self.outcome().cloned());
                self.has_vanished = true;
            }
        }
        Vec::new()
    }

    fn sweep(&mut self) {
        let (register, floor) = (Register::of(BALLOT), BALLOT.number + 1);
        self.etcd.carry_out(&register.raise_floor(floor));
        let deletions = self.nodes[0].needed_ballots().map(|needed| register.sweep(floor, &needed));
        deletions.iter().flatten().for_each(|deletion| _ = self.etcd.carry_out(deletion));
    }

    fn tell(&mut self, part: usize, event: impl FnOnce(Tid) -> Event) {
        let tid = self.tid(part);
        self.nodes[self.parts[part].node].events.push_back(event(tid));
    }

    fn post(&mut self, node: usize) -> Vec<Move> {
        let mut sent = Vec::new();
        for (id, message) in std::mem::take(&mut self.nodes[node].outbox) {
            let index = id.0 as u32 as usize;
            let link = &mut self.links[index];
            if link.id == id && !link.is_broken {
                let to = link.ends[0] == node;
                link.queues[usize::from(to)].push_back(message);
                sent.push(Move::Deliver(index, to));
            }
        }
        sent
    }

    fn tick(&mut self) {
        let mut ids = BTreeMap::new();
        for index in 0..self.links.len() {
            let Link { is_known, ends, .. } = self.links[index];
            if is_known == [false; 2] && ends.into_iter().all(|end| self.is_alive(end)) {
                self.links[index].id.0 += 1 << 32;
                self.connect(index);
            }
            ids.insert(self.links[index].ends, self.links[index].id);
        }
        for (index, Part { node, parent, .. }) in self.parts.clone().into_iter().enumerate() {
            self.make(Move::Appeal(index));
            let doubt = parent
                .filter(|_| self.nodes[node].has(self.tid(index), |it| *it == State::InDoubt));
            if let Some(link) = doubt.map(|parent| ids[&[self.parts[parent].node, node]]) {
                self.tell(index, |tid| Event::Send(link, Message::Report(tid, Report::InDoubt)));
            }
        }
        self.nodes.iter_mut().for_each(|node| node.events.push_back(Event::Cm(Input::Retry)));
    }

    pub fn is_over(&self) -> bool {
        self.nodes.iter().all(Node::is_clean) && self.moves().next().is_none()
    }

    pub fn outcome(&self) -> Option<&Outcome> {
        self.nodes[self.parts[0].node].outcome.as_ref()
    }

    /// For a world that [is over](Self::is_over). Says whether the transaction has committed.
    pub fn check(&self) -> bool {
        if self.is_possible(Move::Sweep) {
            let mut swept = self.clone();
            swept.sweep();
            let response = swept.etcd.carry_out(&decisions::propose(BALLOT, true));
            assert_eq!(decisions::verdict(true, &response), Some(false), "it was decided again");
            assert!(!swept.etcd.has_decisions(), "a decision remains");
        }
        let is_writer =
            |&part: &usize| self.parts[part].writes && self.is_alive(self.parts[part].node);
        let writers = (0..self.parts.len()).filter(is_writer);
        let has_data = |part: usize| {
            self.nodes[self.parts[part].node].written.data.contains_key(&self.tid(part))
        };
        let kept = BTreeSet::from_iter(writers.map(has_data));
        assert!(kept.len() <= 1, "it is not atomic");
        let told = self.outcome().map(|outcome| !matches!(outcome, Outcome::Aborted(_)));
        assert!(
            kept.first().zip(told).is_none_or(|(kept, told)| *kept == told),
            "the owner was misled"
        );
        kept.first().copied().or(told).unwrap_or(false)
    }
}
