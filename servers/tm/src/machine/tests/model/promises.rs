//! What must hold in the model: at every move, at each action and notice, and in the end.

use std::iter;

use libtx::wire::{Notice, Order};
use libtx::{Class, Outcome, Timing};

use super::server::{Server, Stage};
use super::world::{Owner, STRANGERS_CALL, World, tid};
use crate::machine::{Action, Input, Reply};

impl World {
    /// `it` and its ancestors.
    fn line(&self, it: usize) -> impl Iterator<Item = usize> {
        iter::successors(Some(it), |&it| self.family[it].parent)
    }

    fn users(&self, it: usize) -> impl Iterator<Item = &Server> {
        let used = self.family[it].used;
        (0..)
            .zip(&self.servers)
            .filter_map(move |(at, server)| (used >> at & 1 == 1).then_some(server))
    }

    /// For each server that cannot have lost the work of `it`: whether it has committed that.
    fn verdicts(&self, it: usize) -> impl Iterator<Item = bool> {
        let reliable = self.users(it).filter(|server| server.is_reliable());
        reliable.map(move |server| server.permanent >> it & 1 == 1)
    }

    fn has_learned(&self, it: usize, committed: bool) -> bool {
        let learned = self.family[it].learned.as_ref();
        learned.is_some_and(|outcome| matches!(outcome, Outcome::Aborted(_)) != committed)
    }

    pub fn check_outcomes(&self) {
        assert!(
            !(self.has_learned(0, false) && self.durable.is_some()),
            "a commit was called an abort"
        );
        for it in 0..self.family.len() {
            let aborted = self.line(it).any(|it| self.has_learned(it, false));
            assert!(!(aborted && self.verdicts(it).any(|kept| kept)), "aborted work was committed");
        }
    }

    pub fn check_acknowledgement(&self, it: usize) {
        match (it, &self.family[it].learned) {
            (0, Some(Outcome::Committed)) => {
                assert!(self.verdicts(0).all(|kept| kept), "acknowledged before it was applied");
            }
            (_, Some(Outcome::Unfinished(_))) => assert!(it == 0 && self.durable.is_some()),
            _ => {}
        }
    }

    pub fn check_action(&self, action: &Action) {
        match action {
            Action::Force { tid: forced, .. } => {
                assert_eq!((*forced, self.forces), (tid(0), 0), "a needless force");
                let has_voted = |server: &Server| server.is_recoverable() && server.parts[0].agreed;
                assert!(self.servers.iter().any(has_voted), "a needless force");
            }
            Action::Release { .. } => {
                assert!(self.family[0].owner == Owner::Left, "released before the owner knew");
                let mut parts =
                    self.servers.iter().filter(|it| it.is_reliable()).map(|it| it.parts[0]);
                assert!(!parts.any(|part| part.is_held()), "released before all had finished");
            }
            Action::Reply(_, Reply::Settled(unfinished)) => assert_eq!(unfinished, &[]),
            Action::Order(Order::Notify { tid, notice, .. }) => {
                let is_below = |it| self.line(it).skip(1).any(|above| above as u64 == tid.number());
                for (it, server) in
                    (0..self.family.len()).flat_map(|it| iter::repeat(it).zip(&self.servers))
                {
                    let is_held = server.parts[it].is_held();
                    assert!(
                        !(is_held && is_below(it)),
                        "a parent's server heard before a child had ended"
                    );
                    let promotes = is_held && matches!(notice, Notice::Promote { .. });
                    assert!(
                        !(promotes && server.notices.contains(&(it, *notice))),
                        "two promote at once"
                    );
                }
            }
            _ => {}
        }
    }

    /// `server` holds a part of `it`, and is about to heed `notice`.
    pub fn check_notice(&self, it: usize, server: usize, notice: Notice) {
        let own = &self.servers[server];
        for (index, other) in self.servers.iter().enumerate() {
            // One that was brought in has not been heard of by those asked before.
            let came_first = self.servers.iter().all(|caller| caller.calls != Some(index));
            if other.parts[it].is_held() && other.is(Timing::AtStart) && came_first {
                assert!(own.is(Timing::AtStart), "an at-start server was overtaken");
            }
            if other.parts[it].is_held()
                && own.is(Timing::AfterOthers)
                && notice == Notice::Commit
                && other.is_reliable()
            {
                assert!(other.is(Timing::AfterOthers), "an after-others server was told early");
            }
        }
        match notice {
            Notice::Commit => {
                let votes = |server: &&Server| server.class == Class::TwoPhase;
                let mut heirs = self.servers.iter().filter(votes);
                let agreed = self.users(0).filter(votes).all(|voter| voter.parts[0].agreed)
                    && heirs.all(|voter| voter.parts[0].stage != Stage::Working);
                assert!(it == 0 && agreed, "a commit without every vote");
                let needs_record =
                    self.servers.iter().any(|it| it.is_recoverable() && it.parts[0].agreed);
                assert!(self.durable.is_some() || !needs_record, "a commit before its record");
            }
            Notice::Abort => assert!(self.durable.is_none(), "an abort after the commit record"),
            Notice::Prepare => assert!(it == 0 && own.class == Class::TwoPhase),
            Notice::Promote { parent } => assert_eq!(Some(parent), self.family[it].parent.map(tid)),
            Notice::Ending => assert!(own.is(Timing::AtStart)),
        }
    }

    /// For when nothing more happens by itself: has `txn recover` and time do the rest, and checks
    /// that nothing is left, and that each transaction's work is everywhere or nowhere.
    pub fn check_end(mut self) {
        let waits = self.family.iter().any(|member| member.owner != Owner::Left);
        assert!(!waits && !self.stranger_waits, "someone waits for ever");
        self.inputs.push_back(Input::Settle { call: STRANGERS_CALL });
        self.inputs.extend((!self.family[0].open).then_some(Input::Expired { tid: tid(0) }));
        self.stranger_waits = true;
        while let Some(&step) = self.moves().first() {
            self.make(step);
        }
        let is_open = self.family.iter().any(|member| member.open);
        assert!(self.machine.known() == 0 && !is_open && !self.stranger_waits, "it never ends");
        assert_eq!(self.released, self.durable.is_some(), "the commit record stays");
        let mut parts = self.servers.iter().flat_map(|server| server.parts);
        assert!(!parts.any(|part| part.is_held()), "a server was never told");
        for it in 0..self.family.len() {
            let promised = self
                .line(it)
                .all(|it| self.has_learned(it, true) || (it == 0 && self.durable.is_some()));
            assert!(!promised || self.verdicts(it).all(|kept| kept), "committed work was lost");
            if self.verdicts(it).any(|kept| kept) {
                let mut line = self.line(it).flat_map(|it| self.verdicts(it));
                assert!(line.all(|kept| kept), "it is not atomic");
            }
        }
    }
}
