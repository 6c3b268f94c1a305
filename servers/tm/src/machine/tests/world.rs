//! All that surrounds the machine during one transaction, in miniature: the broker, the log, the
//! owner and the servers. Each [`Move`] is one thing that can happen next, and the promises are
//! asserted as it does.

use std::collections::VecDeque;
use std::time::UNIX_EPOCH;

use libtx::wire::{Answer, Notice, Order, Report};
use libtx::{Class, Endpoint, Failure, Outcome, Timing, Vote};

use super::{OWNER, TID};
use crate::machine::{Action, Call, Input, Machine, Reply};
use crate::record::CommitRecord;

const OWNERS_CALL: Call = Call(0);
const STRANGERS_CALL: Call = Call(1);

#[derive(Clone, Copy, Debug)]
pub enum Move {
    /// The manager takes an input.
    Take,
    /// One of its actions takes effect.
    Act,
    Sync,
    Owner,
    Serve(usize),
    Restart(usize),
    Fault(Fault),
}

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    OwnerDies,
    StrangerAborts,
    AppendFails,
    CommitFails(usize),
    ServerDies(usize),
    Impatience(usize),
    /// With `kept`, what was not forced reaches the log all the same.
    ManagerDies {
        kept: bool,
    },
    NodeDies {
        kept: bool,
    },
}

#[derive(Clone, Hash)]
pub struct Server {
    class: Class,
    vote: Vote,
    /// Which server it brings in while it answers its first notice.
    calls: Option<usize>,
    up: bool,
    stage: Stage,
    notices: VecDeque<Notice>,
    voted: bool,
    committed: bool,
}

#[derive(Clone, Copy, Hash, PartialEq)]
enum Stage {
    Outside,
    Working,
    Prepared,
    Gone,
}

impl Server {
    pub fn voting(vote: Vote) -> Self {
        let (class, stage, notices) = (Class::TwoPhase, Stage::Outside, VecDeque::new());
        Self { class, vote, calls: None, up: true, stage, notices, voted: false, committed: false }
    }

    pub fn told(timing: Timing) -> Self {
        Self { class: Class::OnePhase(timing), ..Self::voting(Vote::ReadOnly) }
    }

    pub fn calling(self, other: usize) -> Self {
        Self { calls: Some(other), ..self }
    }

    fn is_recoverable(&self) -> bool {
        self.vote == Vote::Recoverable
    }

    fn holds_work(&self) -> bool {
        matches!(self.stage, Stage::Working | Stage::Prepared)
    }
}

#[derive(Clone, Copy, Hash, PartialEq)]
enum Owner {
    Working,
    Waiting,
    CutOff,
    Left,
}

#[derive(Clone, Hash)]
pub struct World {
    machine: Machine,
    inputs: VecDeque<Input>,
    actions: VecDeque<Action>,
    servers: Vec<Server>,
    owner: Owner,
    open: bool,
    revoked: bool,
    first_manager: bool,
    appended: Option<CommitRecord>,
    /// Once there is one, the transaction has committed.
    durable: Option<CommitRecord>,
    released: bool,
    stranger_waits: bool,
    told_aborted: bool,
    faults_left: u8,
    pub forces: u8,
    pub learned: Option<Outcome>,
}

fn name(server: usize) -> String {
    server.to_string()
}

fn failure() -> Failure {
    Failure::fault("")
}

impl World {
    /// The owner has used each server that no other calls, and is about to commit.
    pub fn new(servers: &[Server], faults: u8) -> Self {
        let mut world = Self {
            machine: Machine::default(),
            inputs: VecDeque::new(),
            actions: VecDeque::new(),
            servers: servers.into(),
            owner: Owner::Working,
            open: true,
            revoked: false,
            first_manager: true,
            appended: None,
            durable: None,
            released: false,
            stranger_waits: false,
            told_aborted: false,
            faults_left: faults,
            forces: 0,
            learned: None,
        };
        world.report_who_is_up();
        let (label, now) = (String::new(), UNIX_EPOCH);
        world.machine.step(Input::Begin {
            tid: TID,
            parent: None,
            owner: OWNER,
            pid: 1,
            label,
            now,
        });
        for index in 0..servers.len() {
            if servers.iter().all(|server| server.calls != Some(index)) {
                world.join(index);
            }
        }
        while !world.inputs.is_empty() {
            world.make(Move::Take);
        }
        world
    }

    pub fn moves(&self) -> Vec<Move> {
        let mut moves = vec![
            (!self.inputs.is_empty(), Move::Take),
            (!self.actions.is_empty(), Move::Act),
            (self.appended.is_some(), Move::Sync),
            (matches!(self.owner, Owner::Working | Owner::CutOff), Move::Owner),
        ];
        for (index, server) in self.servers.iter().enumerate() {
            moves.push((!server.notices.is_empty(), Move::Serve(index)));
            moves.push((!server.up, Move::Restart(index)));
        }
        moves.into_iter().filter_map(|(possible, step)| possible.then_some(step)).collect()
    }

    pub fn faults(&self) -> Vec<Move> {
        let mut faults = vec![
            (self.owner != Owner::Left, Fault::OwnerDies),
            (self.open && !self.stranger_waits, Fault::StrangerAborts),
            (self.appended.is_some(), Fault::AppendFails),
            (true, Fault::ManagerDies { kept: true }),
            (self.appended.is_some(), Fault::ManagerDies { kept: false }),
            (true, Fault::NodeDies { kept: true }),
            (true, Fault::NodeDies { kept: false }),
        ];
        for (index, server) in self.servers.iter().enumerate() {
            let commits = server.notices.front() == Some(&Notice::Commit) && server.holds_work();
            faults.push((commits && server.is_recoverable(), Fault::CommitFails(index)));
            faults.push((server.up, Fault::ServerDies(index)));
            faults.push((!server.up, Fault::Impatience(index)));
        }
        let possible = faults.into_iter().filter(|(possible, _)| *possible && self.faults_left > 0);
        possible.map(|(_, fault)| Move::Fault(fault)).collect()
    }

    pub fn make(&mut self, step: Move) {
        match step {
            Move::Take => self.actions.extend(
                (self.machine.step(self.inputs.pop_front().unwrap()).into_iter())
                    .filter(|action| !matches!(action, Action::Reached(_) | Action::Await { .. })),
            ),
            Move::Act => self.act(),
            Move::Sync => {
                self.durable = self.appended.take();
                self.inputs.push_back(Input::Forced { tid: TID, result: Ok(()) });
            }
            Move::Owner => {
                self.inputs.push_back(match self.owner {
                    Owner::Working => Input::Commit { call: OWNERS_CALL, tid: TID, from: OWNER },
                    _ => Input::Outcome { call: OWNERS_CALL, tid: TID },
                });
                self.owner = Owner::Waiting;
            }
            Move::Serve(index) => self.serve(index),
            Move::Restart(index) => {
                self.servers[index].up = true;
                self.report(Report::ServerUp { service: name(index) });
                self.resolve(index);
            }
            Move::Fault(fault) => {
                self.faults_left -= 1;
                self.suffer(fault);
            }
        }
        assert!(!(self.told_aborted && self.durable.is_some()), "a commit was called an abort");
    }

    /// For when nothing more happens by itself: has `txn recover` and time do the rest, and checks
    /// that nothing is left.
    pub fn check_end(mut self) {
        assert!(self.owner == Owner::Left && !self.stranger_waits, "someone waits for ever");
        self.inputs.extend([Input::Settle { call: STRANGERS_CALL }, Input::Expired { tid: TID }]);
        self.stranger_waits = true;
        while let Some(&step) = self.moves().first() {
            self.make(step);
        }
        assert!(self.machine.known() == 0 && !self.open && !self.stranger_waits);
        assert_eq!(self.released, self.durable.is_some(), "the commit record stays");
        for server in &self.servers {
            assert!(!server.holds_work(), "a server was never told");
            if server.is_recoverable() {
                assert_eq!(server.committed, self.durable.is_some(), "it is not atomic");
            }
        }
    }

    fn report(&mut self, report: Report) {
        self.inputs.push_back(Input::Report(report));
    }

    fn report_who_is_up(&mut self) {
        for index in 0..self.servers.len() {
            if self.servers[index].up {
                self.report(Report::ServerUp { service: name(index) });
            }
        }
    }

    fn join(&mut self, index: usize) {
        self.servers[index].stage = Stage::Working;
        let class = self.servers[index].class;
        self.report(Report::Joined { tid: TID, service: name(index), class });
    }

    fn resolve(&mut self, index: usize) {
        if self.servers[index].stage == Stage::Prepared && self.servers[index].up {
            self.inputs.push_back(Input::Resolve { tid: TID, service: name(index) });
        }
    }

    fn act(&mut self) {
        match self.actions.pop_front().unwrap() {
            Action::Order(Order::Seal { tid }) => self.report(Report::Sealed { tid }),
            Action::Order(Order::Revoke { tid, .. }) => {
                self.revoked = true;
                self.report(Report::Sealed { tid });
            }
            Action::Order(Order::Close { .. }) => self.open = false,
            Action::Order(Order::Notify { service, notice, .. }) => {
                let server = &mut self.servers[service.parse::<usize>().unwrap()];
                server.notices.extend(server.up.then_some(notice));
            }
            Action::Force { record, .. } => {
                self.forces += 1;
                assert_eq!(self.forces, 1, "the log was forced twice");
                assert!(self.servers.iter().any(|server| server.voted && server.is_recoverable()));
                self.appended = Some(record);
            }
            Action::Release { .. } => {
                assert!(self.owner == Owner::Left, "released before the owner knew");
                assert!(self.servers.iter().all(|server| server.stage != Stage::Prepared));
                self.released = true;
            }
            Action::Reply(OWNERS_CALL, Reply::Outcome(outcome)) => self.learn(outcome),
            Action::Reply(_, Reply::Outcome(_)) => self.stranger_waits = false,
            Action::Reply(_, Reply::Settled(unfinished)) => {
                assert_eq!(unfinished, []);
                self.stranger_waits = false;
            }
            action => panic!("{action:?} was not expected"),
        }
    }

    fn learn(&mut self, outcome: Outcome) {
        if self.owner == Owner::Left {
            return;
        }
        let mut recoverable = self.servers.iter().filter(|server| server.is_recoverable());
        match &outcome {
            Outcome::Committed => assert!(recoverable.all(|server| server.committed)),
            Outcome::Unfinished(_) => assert!(self.durable.is_some()),
            Outcome::Aborted(_) => {
                self.told_aborted = true;
                // Without a record, a crash of the manager loses the decision with it.
                assert!(!self.first_manager || self.servers.iter().all(|it| !it.committed));
            }
        }
        (self.owner, self.learned) = (Owner::Left, Some(outcome));
        self.inputs.push_back(Input::Forget { tid: TID, from: OWNER });
    }

    fn serve(&mut self, index: usize) {
        let notice = self.servers[index].notices.pop_front().unwrap();
        let answer = match (notice, self.servers[index].holds_work()) {
            (Notice::Prepare, false) => Answer::Vote(Vote::Abort(failure())),
            (_, false) => Answer::Done,
            (_, true) => {
                self.check_turn(index);
                self.heed(index, notice)
            }
        };
        self.report(Report::Answered { tid: TID, service: name(index), answer });
    }

    fn check_turn(&self, index: usize) {
        let is = |server: &Server, timing| server.class == Class::OnePhase(timing);
        let server = &self.servers[index];
        // One that was brought in has not been heard of by those asked before.
        let first = |other: usize| self.servers.iter().all(|server| server.calls != Some(other));
        for (other, it) in self.servers.iter().enumerate().filter(|&(other, _)| other != index) {
            if it.stage == Stage::Working && is(it, Timing::AtStart) && first(other) {
                assert!(is(server, Timing::AtStart), "an at-start server was overtaken");
            }
            // One that died and came back is not waited for by an abort.
            if it.holds_work() && is(server, Timing::AfterOthers) && self.durable.is_some() {
                assert!(is(it, Timing::AfterOthers), "an after-others server was told early");
            }
        }
    }

    fn heed(&mut self, index: usize, notice: Notice) -> Answer {
        if let Some(other) = self.servers[index].calls
            && self.servers[other].stage == Stage::Outside
            && notice != Notice::Abort
        {
            if self.open && !self.revoked && self.servers[other].up {
                self.join(other);
            } else {
                self.servers[index].stage = Stage::Gone;
                return Answer::Vote(Vote::Abort(failure()));
            }
        }
        let members = self.servers.iter().filter(|server| server.stage != Stage::Outside);
        let mut voters = members.filter(|server| server.class == Class::TwoPhase);
        let agreed = voters.all(|it| it.voted && !matches!(it.vote, Vote::Abort(_)));
        let needs_record = self.servers.iter().any(Server::is_recoverable);
        let server = &mut self.servers[index];
        server.stage = Stage::Gone;
        match notice {
            Notice::Prepare => {
                server.voted = true;
                if matches!(server.vote, Vote::Volatile | Vote::Recoverable) {
                    server.stage = Stage::Prepared;
                }
                return Answer::Vote(server.vote.clone());
            }
            Notice::Commit => {
                assert!(agreed, "a commit without every vote");
                assert!(self.durable.is_some() || !needs_record, "a commit before its record");
                server.committed = true;
            }
            Notice::Abort => assert!(self.durable.is_none(), "an abort after the commit record"),
            Notice::Ending => assert_eq!(server.class, Class::OnePhase(Timing::AtStart)),
            Notice::Promote { .. } => panic!("a top-level transaction has no parent"),
        }
        Answer::Done
    }

    fn suffer(&mut self, fault: Fault) {
        match fault {
            Fault::OwnerDies => {
                self.owner = Owner::Left;
                if self.open {
                    self.report(Report::OwnerGone { tid: TID });
                }
            }
            Fault::StrangerAborts => {
                let (call, from) = (STRANGERS_CALL, Endpoint(99));
                self.inputs.push_back(Input::Abort { call, tid: TID, from, failure: None });
                self.stranger_waits = true;
            }
            Fault::AppendFails => {
                self.appended = None;
                self.inputs.push_back(Input::Forced { tid: TID, result: Err(failure()) });
            }
            Fault::CommitFails(index) => {
                self.servers[index].notices.pop_front();
                let answer = Answer::Unfinished(failure());
                self.report(Report::Answered { tid: TID, service: name(index), answer });
            }
            Fault::ServerDies(index) => {
                self.kill(index, true);
                self.report(Report::ServerDown { service: name(index) });
            }
            Fault::Impatience(index) => {
                self.inputs.push_back(Input::Overdue { service: name(index) });
            }
            Fault::ManagerDies { kept } => self.replace_manager(kept),
            Fault::NodeDies { kept } => {
                // The commit record's force also covered the servers' records.
                let logs_kept = kept || self.durable.is_some();
                (0..self.servers.len()).for_each(|index| self.kill(index, logs_kept));
                self.released &= kept;
                self.replace_manager(kept);
            }
        }
    }

    fn kill(&mut self, index: usize, log_kept: bool) {
        let server = &mut self.servers[index];
        let survives = server.stage == Stage::Prepared && server.is_recoverable() && log_kept;
        if server.holds_work() && !survives {
            server.stage = Stage::Gone;
        }
        server.up = false;
        server.notices.clear();
    }

    fn replace_manager(&mut self, append_kept: bool) {
        let appended = self.appended.take().filter(|_| append_kept);
        self.durable = self.durable.take().or(appended);
        (self.open, self.first_manager, self.stranger_waits) = (false, false, false);
        for index in 0..self.servers.len() {
            while !self.servers[index].notices.is_empty() {
                self.serve(index);
            }
            if self.servers[index].stage == Stage::Working {
                self.servers[index].stage = Stage::Gone;
            }
        }
        (self.machine, self.inputs, self.actions) = Default::default();
        if let Some(record) = self.durable.clone().filter(|_| !self.released) {
            self.inputs.push_back(Input::Recovered { tid: TID, record });
        }
        self.report_who_is_up();
        (0..self.servers.len()).for_each(|index| self.resolve(index));
        if self.owner == Owner::Waiting {
            self.owner = Owner::CutOff;
        }
    }
}
