//! What can go wrong in the model.
//!
//! A message between the manager and a server, an owner or the log can be lost, repeated or
//! overtaken. The broker's own reports can be repeated, but are lost only with all that follow
//! them, when the manager dies: one socket carries them, and the protocol relies on their order.

use libtx::Failure;
use libtx::wire::{Answer, Notice, Order, Report};

use super::server::refusal;
use super::world::{Move, Owner, STRANGERS_CALL, World, name, tid};
use crate::machine::tests::STRANGER;
use crate::machine::{Action, Call, Input};

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    OwnerDies(usize),
    StrangerAborts(usize),
    Doom(usize),
    AppendFails,
    /// The server cannot carry out the commit or the promotion that it is told.
    Refusal(usize),
    ServerDies(usize),
    Impatience(usize),
    /// With `kept`, what was not forced reaches the log all the same.
    ManagerDies {
        kept: bool,
    },
    NodeDies {
        kept: bool,
    },
    /// The next message that the manager would send, or else take, is lost.
    Lose,
    /// These two befall the next message that this server, or else the manager, would take.
    Repeat(Option<usize>),
    Delay(Option<usize>),
}

#[derive(Clone, Hash)]
pub enum Message {
    Input(Input),
    Notice(usize, (usize, Notice)),
}

#[derive(Clone, Copy, Hash, PartialEq)]
pub enum Peer {
    Server(usize),
    Owner(usize),
    Log,
}

/// Who sent `input`, unless that is the broker, a stranger or the manager's own shell.
fn sender(input: &Input) -> Option<Peer> {
    match input {
        Input::Report(Report::Answered { service, .. }) | Input::Resolve { service, .. } => {
            Some(Peer::Server(service.parse().unwrap()))
        }
        Input::Commit { tid, .. } | Input::Outcome { tid, .. } | Input::Forget { tid, .. } => {
            Some(Peer::Owner(tid.number() as usize))
        }
        Input::Forced { .. } => Some(Peer::Log),
        _ => None,
    }
}

fn receiver(action: &Action) -> Option<Peer> {
    match action {
        Action::Reply(STRANGERS_CALL, _) => None,
        Action::Reply(Call(it), _) => Some(Peer::Owner(*it as usize)),
        Action::Order(Order::Notify { service, .. }) => {
            Some(Peer::Server(service.parse().unwrap()))
        }
        Action::Force { .. } | Action::Release { .. } => Some(Peer::Log),
        _ => None,
    }
}

impl World {
    pub fn faults(&self) -> Vec<Move> {
        if self.faults_left == 0 {
            return Vec::new();
        }
        let mut faults = vec![
            (true, Fault::ManagerDies { kept: true }),
            (self.appended.is_some(), Fault::ManagerDies { kept: false }),
            (true, Fault::NodeDies { kept: true }),
            (true, Fault::NodeDies { kept: false }),
        ];
        match self.actions.front() {
            Some(action) => faults.push((receiver(action).is_some(), Fault::Lose)),
            None => faults.extend(self.faults_between_steps()),
        }
        faults
            .into_iter()
            .filter_map(|(possible, it)| possible.then_some(Move::Fault(it)))
            .collect()
    }

    fn faults_between_steps(&self) -> Vec<(bool, Fault)> {
        let input = self.inputs.front();
        let mut faults = vec![
            (self.appended.is_some(), Fault::AppendFails),
            (input.and_then(sender).is_some(), Fault::Lose),
            (input.and_then(sender).is_some(), Fault::Delay(None)),
            (!matches!(input, None | Some(Input::Recovered { .. })), Fault::Repeat(None)),
        ];
        for (it, member) in self.family.iter().enumerate() {
            faults.push((member.owner != Owner::Left, Fault::OwnerDies(it)));
            faults.push((member.open && !self.stranger_waits, Fault::StrangerAborts(it)));
            faults.push((member.open && !self.stranger_waits, Fault::Doom(it)));
        }
        for (index, server) in self.servers.iter().enumerate() {
            let refuses = server.notices.front().is_some_and(|&(it, notice)| {
                let may_fail = matches!(notice, Notice::Promote { .. })
                    || (notice == Notice::Commit && server.is_recoverable());
                may_fail && server.parts[it].is_held()
            });
            faults.push((refuses, Fault::Refusal(index)));
            faults.push((server.up, Fault::ServerDies(index)));
            faults.push((!server.up, Fault::Impatience(index)));
            faults.push((!server.notices.is_empty(), Fault::Repeat(Some(index))));
            faults.push((!server.notices.is_empty(), Fault::Delay(Some(index))));
        }
        faults
    }

    pub fn suffer(&mut self, fault: Fault) {
        let (call, failure) = (STRANGERS_CALL, Failure::fault(""));
        match fault {
            Fault::OwnerDies(it) => self.owner_leaves(it),
            Fault::StrangerAborts(it) => {
                self.inputs.push_back(Input::Abort {
                    call,
                    tid: tid(it),
                    from: STRANGER,
                    failure: None,
                });
                self.stranger_waits = true;
            }
            Fault::Doom(it) => {
                self.inputs.push_back(Input::Doom { call, tid: tid(it), failure });
                self.stranger_waits = true;
            }
            Fault::AppendFails => {
                self.appended = None;
                self.inputs.push_back(Input::Forced { tid: tid(0), result: Err(failure) });
            }
            Fault::Refusal(server) => match self.servers[server].notices.pop_front().unwrap() {
                (it, Notice::Commit) => self.answer(it, server, Answer::Unfinished(failure)),
                (it, _) => {
                    self.servers[server].parts[it].end();
                    self.answer(it, server, refusal());
                }
            },
            Fault::ServerDies(server) => self.reset(Peer::Server(server)),
            Fault::Impatience(server) => {
                self.inputs.push_back(Input::Overdue { service: name(server) })
            }
            Fault::ManagerDies { kept } => self.replace_manager(kept),
            Fault::NodeDies { kept } => {
                // The commit record's force also covered the servers' records.
                let logs_kept = kept || self.durable.is_some();
                self.servers.iter_mut().for_each(|server| server.die(logs_kept));
                (self.strays, self.severed) = Default::default();
                self.released &= kept;
                self.replace_manager(kept);
            }
            Fault::Lose => self.severed.extend(match self.actions.pop_front() {
                Some(action) => receiver(&action),
                None => sender(&self.inputs.pop_front().unwrap()),
            }),
            Fault::Repeat(None) => match self.inputs[0].clone() {
                // Later on, these would be lies.
                news @ Input::Report(Report::ServerUp { .. } | Report::ServerDown { .. }) => {
                    self.inputs.push_front(news);
                }
                input => self.strays.push(Message::Input(input)),
            },
            Fault::Delay(None) => self.strays.extend(self.inputs.pop_front().map(Message::Input)),
            Fault::Repeat(Some(server)) => {
                self.strays.push(Message::Notice(server, self.servers[server].notices[0]));
            }
            Fault::Delay(Some(server)) => {
                let notice = self.servers[server].notices.pop_front().unwrap();
                self.strays.push(Message::Notice(server, notice));
            }
        }
    }

    /// The machine repeats nothing by itself. A loss ends when an owner asks again, when a server is
    /// taken for dead, or when the manager gives up on the log and is restarted.
    pub fn reset(&mut self, peer: Peer) {
        match peer {
            Peer::Owner(it) if self.family[it].owner == Owner::Waiting => {
                self.family[it].owner = Owner::Unanswered;
            }
            Peer::Owner(it) if self.family[it].owner == Owner::Left => self.owner_leaves(it),
            Peer::Server(server) if self.servers[server].up => {
                self.servers[server].die(true);
                self.strays
                    .retain(|stray| !matches!(stray, Message::Notice(to, _) if *to == server));
                self.report(Report::ServerDown { service: name(server) });
            }
            Peer::Log => self.replace_manager(true),
            Peer::Owner(_) | Peer::Server(_) => {}
        }
    }

    fn owner_leaves(&mut self, it: usize) {
        self.family[it].owner = Owner::Left;
        if self.family[it].open {
            self.report(Report::OwnerGone { tid: tid(it) });
        }
    }

    fn replace_manager(&mut self, append_kept: bool) {
        let appended = self.appended.take().filter(|_| append_kept);
        self.durable = self.durable.take().or(appended);
        self.stranger_waits = false;
        for member in &mut self.family {
            member.open = false;
            if matches!(member.owner, Owner::Waiting | Owner::Unanswered) {
                // Nothing of a child is logged, so its owner does not ask again.
                member.owner = if member.parent.is_some() { Owner::Left } else { Owner::CutOff };
            }
        }
        for server in 0..self.servers.len() {
            while !self.servers[server].notices.is_empty() {
                self.serve(server);
            }
            self.servers[server].lose_manager();
        }
        (self.machine, self.inputs, self.actions) = Default::default();
        self.strays
            .retain(|stray| !matches!(stray, Message::Input(input) if sender(input).is_none()));
        if let Some(record) = self.durable.clone().filter(|_| !self.released) {
            self.inputs.push_back(Input::Recovered { tid: tid(0), record });
        }
        self.report_who_is_up();
        (0..self.servers.len()).for_each(|server| self.resolve(server));
    }
}
