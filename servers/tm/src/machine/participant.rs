//! One server's part in one transaction, as the manager sees it.

use libtx::{Class, Failure, Timing};

/// How often a server may die under one commit before the owner stops waiting for it. As the
/// broker slows restarts, this many take about as long as an absent server is waited for.
pub const MAX_DEATHS: u8 = 20;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Participant {
    pub class: Class,
    pub status: Status,
    /// Its part outlives it, so its successor needs the outcome.
    pub recoverable: bool,
    deaths: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Status {
    /// It has been sent no notice.
    Working,
    /// It owes its vote.
    Asked,
    /// It is waiting for the outcome.
    Prepared,
    /// It owes the answer to its last notice. With `again`, someone has asked for another attempt
    /// since, so a failure of this one is out of date.
    Told { again: bool },
    /// It must commit, but is not up.
    Absent,
    /// It must commit, but could not. Nobody waits for it.
    Stuck(Failure),
    /// It has had its whole say.
    Done,
}

/// The order in which participants are told. Each turn waits until the one before is done.
#[derive(Clone, Copy, PartialEq)]
pub enum Turn {
    First,
    Middle,
    Last,
}

impl Participant {
    pub fn new(class: Class, status: Status, recoverable: bool) -> Self {
        Self { class, status, recoverable, deaths: 0 }
    }

    pub fn turn(&self) -> Turn {
        match self.class {
            Class::OnePhase(Timing::AtStart) => Turn::First,
            Class::OnePhase(Timing::AfterOthers) => Turn::Last,
            _ => Turn::Middle,
        }
    }

    pub fn is_done(&self) -> bool {
        self.status == Status::Done
    }

    /// Has it told once more, if it has not finished.
    pub fn retry(&mut self) {
        match &mut self.status {
            Status::Stuck(_) => self.status = Status::Prepared,
            Status::Told { again } => *again = true,
            _ => {}
        }
    }

    /// Its server died. `may_commit` is false once the transaction has aborted.
    pub fn died(&mut self, service: &str, may_commit: bool) {
        self.deaths = self.deaths.saturating_add(1);
        self.status = match &self.status {
            // A successor that finds a part of an aborted transaction asks about it.
            _ if !(may_commit && self.recoverable) => Status::Done,
            Status::Told { .. } if self.deaths >= MAX_DEATHS => stuck(service, "keeps dying"),
            Status::Told { .. } => Status::Prepared,
            _ => return,
        };
    }

    /// Its server has been absent for too long.
    pub fn give_up(&mut self, service: &str) {
        if self.status == Status::Absent {
            let status = stuck(service, "has not come back");
            self.status = if self.recoverable { status } else { Status::Done };
        }
    }
}

fn stuck(service: &str, problem: &str) -> Status {
    Status::Stuck(Failure::fault(format!(
        "the {service} server {problem}: node.log in TXN_HOME may say why, \
         and `txn recover` finishes the commit once that is mended"
    )))
}
