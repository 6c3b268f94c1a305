//! All that surrounds the machine during one family of transactions, in miniature: the broker, the
//! log, the owners and the servers. Each [`Move`] is one thing that can happen next.
//!
//! Transactions and servers go by their indexes. Transaction 0 is the top-level one.

use std::collections::VecDeque;
use std::time::UNIX_EPOCH;

use libtx::wire::{Answer, Notice, Order, Report};
use libtx::{Endpoint, Outcome, Tid};

use super::faults::{Fault, Message, Peer};
use super::server::{Server, Stage, refusal};
use crate::machine::{Action, Call, Input, Machine, Reply};
use crate::record::CommitRecord;

pub const OWNER: Endpoint = Endpoint(1);
pub const STRANGERS_CALL: Call = Call(99);

/// Each transaction's parent, and the servers that it has used.
pub type Family<'a> = &'a [(Option<usize>, &'a [usize])];

#[derive(Clone, Copy, Debug)]
pub enum Move {
    /// The manager takes an input.
    Take,
    /// One of its actions takes effect.
    Act,
    Sync,
    /// An owner asks to commit, or for the outcome.
    Ask(usize),
    Serve(usize),
    Restart(usize),
    /// A message that was held up arrives.
    Arrive(usize),
    /// The loss of a message is noticed.
    Reset(usize),
    Fault(Fault),
}

#[derive(Clone, Copy, Hash, PartialEq)]
pub enum Owner {
    Working,
    Waiting,
    /// Its request or the reply was lost, so it asks the same manager again.
    Unanswered,
    CutOff,
    Left,
}

#[derive(Clone, Hash)]
pub struct Member {
    pub parent: Option<usize>,
    /// A bit for each server that it has used.
    pub used: u8,
    pub owner: Owner,
    pub learned: Option<Outcome>,
    /// Whether the broker knows it.
    pub open: bool,
    revoked: bool,
}

#[derive(Clone, Default, Hash)]
pub struct World {
    pub machine: Machine,
    pub inputs: VecDeque<Input>,
    pub actions: VecDeque<Action>,
    pub servers: Vec<Server>,
    pub family: Vec<Member>,
    /// Messages that may arrive at any later time.
    pub strays: Vec<Message>,
    /// Those who wait for a message that is lost.
    pub severed: Vec<Peer>,
    pub appended: Option<CommitRecord>,
    /// Once there is one, the top-level transaction has committed.
    pub durable: Option<CommitRecord>,
    pub released: bool,
    pub stranger_waits: bool,
    pub faults_left: u8,
    pub forces: u8,
}

pub fn tid(it: usize) -> Tid {
    Tid::new(1, it as u64)
}

pub fn name(server: usize) -> String {
    server.to_string()
}

impl World {
    /// Every owner has done its work, and is about to commit.
    pub fn new(servers: &[Server], family: Family, faults_left: u8) -> Self {
        let mut world = Self { servers: servers.into(), faults_left, ..Self::default() };
        world.report_who_is_up();
        for (it, &(parent, used)) in family.iter().enumerate() {
            let (owner, open, revoked) = (Owner::Working, true, false);
            world.family.push(Member { parent, used: 0, owner, learned: None, open, revoked });
            let (tid, parent, label) = (tid(it), parent.map(tid), String::new());
            world.inputs.push_back(Input::Begin {
                tid,
                parent,
                owner: OWNER,
                pid: 1,
                label,
                terms: Default::default(),
                now: UNIX_EPOCH,
            });
            used.iter().for_each(|&server| world.join(it, server));
        }
        while let Some(&step @ (Move::Take | Move::Act)) = world.moves().first() {
            world.make(step);
        }
        world
    }

    /// What is sure to happen sooner or later. Nothing comes between the actions of one step: it
    /// could as well have come before the step, and its report would be queued in the same place.
    pub fn moves(&self) -> Vec<Move> {
        if !self.actions.is_empty() {
            return vec![Move::Act];
        }
        let mut moves =
            vec![(!self.inputs.is_empty(), Move::Take), (self.appended.is_some(), Move::Sync)];
        for (it, member) in self.family.iter().enumerate() {
            // A request meets every state of the machine without queueing behind others.
            let asks = matches!(member.owner, Owner::Working | Owner::Unanswered | Owner::CutOff);
            moves.push((asks && self.inputs.is_empty(), Move::Ask(it)));
        }
        for (index, server) in self.servers.iter().enumerate() {
            moves.push((!server.notices.is_empty(), Move::Serve(index)));
            moves.push((!server.up, Move::Restart(index)));
        }
        let moves = moves.into_iter().filter_map(|(possible, step)| possible.then_some(step));
        let strays = (0..self.strays.len()).map(Move::Arrive);
        moves.chain(strays).chain((0..self.severed.len()).map(Move::Reset)).collect()
    }

    pub fn make(&mut self, step: Move) {
        match step {
            Move::Take => self
                .actions
                .extend((self.machine.step(self.inputs.pop_front().unwrap()).into_iter()).filter(
                    |action| !matches!(action, Action::Reached(..) | Action::Await { .. }),
                )),
            Move::Act => self.act(),
            Move::Sync => {
                self.durable = self.appended.take();
                self.inputs.push_back(Input::Forced { tid: tid(0), result: Ok(()) });
            }
            Move::Ask(it) => {
                let (call, tid) = (Call(it as u64), tid(it));
                self.inputs.push_back(match self.family[it].owner {
                    Owner::Working | Owner::Unanswered => Input::Commit { call, tid, from: OWNER },
                    _ => Input::Outcome { call, tid },
                });
                self.family[it].owner = Owner::Waiting;
            }
            Move::Serve(server) => self.serve(server),
            Move::Restart(server) => {
                self.servers[server].up = true;
                self.report(Report::ServerUp { service: name(server) });
                self.resolve(server);
            }
            Move::Arrive(index) => match self.strays.remove(index) {
                Message::Input(input) => self.inputs.push_back(input),
                Message::Notice(server, notice) => self.servers[server].notices.push_back(notice),
            },
            Move::Reset(index) => {
                let peer = self.severed.remove(index);
                self.reset(peer);
            }
            Move::Fault(fault) => {
                self.faults_left -= 1;
                self.suffer(fault);
            }
        }
        self.check_outcomes();
    }

    pub fn report(&mut self, report: Report) {
        self.inputs.push_back(Input::Report(report));
    }

    pub fn report_who_is_up(&mut self) {
        for server in 0..self.servers.len() {
            if self.servers[server].up {
                self.report(Report::ServerUp { service: name(server) });
            }
        }
    }

    pub fn resolve(&mut self, server: usize) {
        if self.servers[server].parts[0].stage == Stage::Prepared && self.servers[server].up {
            self.inputs.push_back(Input::Resolve { tid: tid(0), service: name(server) });
        }
    }

    pub fn answer(&mut self, it: usize, server: usize, answer: Answer) {
        self.report(Report::Answered { tid: tid(it), service: name(server), answer });
    }

    fn join(&mut self, it: usize, server: usize) {
        let part = &mut self.servers[server].parts[it];
        (part.stage, part.work) = (Stage::Working, 1 << it);
        self.family[it].used |= 1 << server;
        let class = self.servers[server].class;
        self.report(Report::Joined { tid: tid(it), service: name(server), class });
    }

    fn act(&mut self) {
        let action = self.actions.pop_front().unwrap();
        self.check_action(&action);
        let index = |tid: Tid| tid.number() as usize;
        match action {
            Action::Order(Order::Seal { tid }) => self.report(Report::Sealed { tid }),
            Action::Order(Order::Revoke { tid, .. }) => {
                self.family[index(tid)].revoked = true;
                self.report(Report::Revoked { tid });
            }
            Action::Order(Order::Close { tid }) => self.family[index(tid)].open = false,
            Action::Order(Order::Notify { tid, service, notice }) => {
                let server = &mut self.servers[service.parse::<usize>().unwrap()];
                server.notices.extend(server.up.then_some((index(tid), notice)));
            }
            Action::Order(Order::Open { .. } | Order::Enlist { .. }) => {}
            Action::Force { record, .. } => {
                self.forces += 1;
                self.appended = Some(record);
            }
            Action::Release { .. } => self.released = true,
            Action::Reply(STRANGERS_CALL, _) => self.stranger_waits = false,
            Action::Reply(Call(it), Reply::Outcome(outcome)) => {
                let member = &mut self.family[it as usize];
                if member.owner == Owner::Waiting {
                    (member.owner, member.learned) = (Owner::Left, Some(outcome));
                    let tid = tid(it as usize);
                    self.inputs.push_back(Input::Forget { tid, from: OWNER, pid: 1 });
                    self.check_acknowledgement(it as usize);
                }
            }
            // The request was overtaken by the news of its sender's death.
            Action::Reply(Call(it), Reply::Failed(_))
                if self.family[it as usize].owner == Owner::Left => {}
            action => panic!("{action:?} was not expected"),
        }
    }

    pub fn serve(&mut self, server: usize) {
        let (it, notice) = self.servers[server].notices.pop_front().unwrap();
        if self.servers[server].parts[it].is_held() {
            self.check_notice(it, server, notice);
            if let Some(other) = self.servers[server].calls
                && self.servers[other].parts[it].stage == Stage::Outside
                && notice != Notice::Abort
            {
                if !self.family[it].open || self.family[it].revoked || !self.servers[other].up {
                    self.servers[server].parts[it].end();
                    return self.answer(it, server, refusal());
                }
                self.join(it, other);
            }
        }
        let answer = self.servers[server].heed(it, self.family[it].parent, notice);
        self.answer(it, server, answer);
    }
}
