//! A participant, as the model has it.

use std::collections::VecDeque;

use libtx::wire::{Answer, Notice};
use libtx::{Class, Failure, Timing, Vote};

pub const MAX_TRANSACTIONS: usize = 3;

#[derive(Clone, Hash)]
pub struct Server {
    pub class: Class,
    pub vote: Vote,
    /// Which server it brings in while it answers its first notice.
    pub calls: Option<usize>,
    pub up: bool,
    pub notices: VecDeque<(usize, Notice)>,
    /// By transaction.
    pub parts: [Part; MAX_TRANSACTIONS],
    /// A bit for each transaction whose work it has committed.
    pub permanent: u8,
    /// It has outlived nothing, so even its volatile state must be right.
    pub undisturbed: bool,
}

#[derive(Clone, Copy, Default, Hash)]
pub struct Part {
    pub stage: Stage,
    /// A bit for each transaction whose work this is: its own, and its promoted descendants'.
    pub work: u8,
    /// It has voted or promoted, and would answer a repeated notice in the same way.
    pub agreed: bool,
}

#[derive(Clone, Copy, Default, Hash, PartialEq)]
pub enum Stage {
    #[default]
    Outside,
    Working,
    Prepared,
    Gone,
}

impl Part {
    pub fn is_held(&self) -> bool {
        matches!(self.stage, Stage::Working | Stage::Prepared)
    }

    pub fn end(&mut self) -> u8 {
        self.stage = Stage::Gone;
        std::mem::take(&mut self.work)
    }
}

pub fn refusal() -> Answer {
    Answer::Vote(Vote::Abort(Failure::fault("")))
}

impl Server {
    pub fn voting(vote: Vote) -> Self {
        let (class, (notices, parts, permanent)) = (Class::TwoPhase, Default::default());
        Self { class, vote, calls: None, up: true, notices, parts, permanent, undisturbed: true }
    }

    pub fn told(timing: Timing) -> Self {
        Self { class: Class::OnePhase(timing), ..Self::voting(Vote::Volatile) }
    }

    pub fn calling(self, other: usize) -> Self {
        Self { calls: Some(other), ..self }
    }

    pub fn is(&self, timing: Timing) -> bool {
        self.class == Class::OnePhase(timing)
    }

    pub fn is_recoverable(&self) -> bool {
        self.vote == Vote::Recoverable
    }

    /// Whether `permanent` must have all that was committed.
    pub fn is_reliable(&self) -> bool {
        let keeps_volatile_work = self.vote == Vote::Volatile && !self.is(Timing::AtStart);
        self.is_recoverable() || (keeps_volatile_work && self.undisturbed)
    }

    /// `parent` is that of the transaction `it`.
    pub fn heed(&mut self, it: usize, parent: Option<usize>, notice: Notice) -> Answer {
        let part = &mut self.parts[it];
        match (notice, part.is_held()) {
            (Notice::Prepare, _) if part.agreed => return Answer::Vote(self.vote.clone()),
            (Notice::Promote { .. }, _) if part.agreed => {}
            (Notice::Prepare | Notice::Promote { .. }, false) => return refusal(),
            (_, false) => {}
            (Notice::Prepare, true) => {
                part.agreed = !matches!(self.vote, Vote::Abort(_));
                match self.vote {
                    Vote::Volatile | Vote::Recoverable => part.stage = Stage::Prepared,
                    Vote::ReadOnly | Vote::Abort(_) => drop(part.end()),
                }
                return Answer::Vote(self.vote.clone());
            }
            (Notice::Promote { .. }, true) => {
                part.agreed = true;
                let (work, heir) = (part.end(), &mut self.parts[parent.unwrap()]);
                (heir.stage, heir.work) = (Stage::Working, heir.work | work);
            }
            (Notice::Commit, true) => self.permanent |= part.end(),
            (Notice::Abort | Notice::Ending, true) => drop(part.end()),
        }
        Answer::Done
    }

    pub fn lose_manager(&mut self) {
        self.undisturbed = false;
        for part in self.parts.iter_mut().filter(|part| part.stage == Stage::Working) {
            part.end();
        }
    }

    pub fn die(&mut self, log_kept: bool) {
        self.lose_manager();
        if self.parts[0].is_held() && !(self.is_recoverable() && log_kept) {
            self.parts[0].end();
        }
        self.up = false;
        self.notices.clear();
    }
}
