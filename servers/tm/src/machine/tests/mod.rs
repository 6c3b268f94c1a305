//! Rules that one story shows best. `model` checks what must hold in every story.

mod branches;
mod model;
mod nesting;

use std::time::UNIX_EPOCH;

use libtx::services::tm::State;
use libtx::wire::{Answer, Notice, Order, Report};
use libtx::{Class, Endpoint, Failure, FailureKind, Outcome, Tid, Timing, Vote};

use super::participant::MAX_DEATHS;
use super::{Action, Call, Input, Machine, Milestone, Reply};
use crate::record::{CommitRecord, Voter};

const TID: Tid = Tid::new(1, 41);
const OWNER: Endpoint = Endpoint(1);
const STRANGER: Endpoint = Endpoint(2);
const CALL: Call = Call(7);
const COMMIT: Input = Input::Commit { call: CALL, tid: TID, from: OWNER };
const FORCED: Input = Input::Forced { tid: TID, result: Ok(()) };
const AT_START: (&str, Class) = ("first", Class::OnePhase(Timing::AtStart));
const FS: (&str, Class) = ("fs", Class::TwoPhase);

/// A machine whose broker seals at once.
#[derive(Default)]
struct Story(Machine);

impl Story {
    fn begin(servers: &[(&str, Class)]) -> Self {
        let (mut story, label) = (Self::default(), "make".into());
        story.step(Input::Begin {
            tid: TID,
            parent: None,
            owner: OWNER,
            pid: 9,
            label,
            terms: Default::default(),
            now: UNIX_EPOCH,
        });
        for &(service, class) in servers {
            story.up(service);
            story.report(Report::Joined { tid: TID, service: service.into(), class });
        }
        story
    }

    /// `fs` has just been told to commit.
    fn decided() -> Self {
        let mut story = Self::begin(&[FS]);
        story.step(COMMIT);
        story.answer("fs", Answer::Vote(Vote::Recoverable));
        assert_eq!(story.step(FORCED), [notify("fs", Notice::Commit)]);
        story
    }

    /// Leaves out milestones and sealing.
    fn step(&mut self, input: Input) -> Vec<Action> {
        let actions = self.0.step(input).into_iter().flat_map(|action| match action {
            Action::Order(Order::Seal { tid }) => self.report(Report::Sealed { tid }),
            Action::Order(Order::Revoke { tid, .. }) => self.report(Report::Revoked { tid }),
            Action::Reached(..) => Vec::new(),
            action => vec![action],
        });
        actions.collect()
    }

    fn report(&mut self, report: Report) -> Vec<Action> {
        self.step(Input::Report(report))
    }

    fn answer(&mut self, service: &str, answer: Answer) -> Vec<Action> {
        self.report(Report::Answered { tid: TID, service: service.into(), answer })
    }

    fn up(&mut self, service: &str) -> Vec<Action> {
        self.report(Report::ServerUp { service: service.into() })
    }

    fn down(&mut self, service: &str) -> Vec<Action> {
        self.report(Report::ServerDown { service: service.into() })
    }

    fn state(&self) -> Option<State> {
        self.0.list().pop().map(|summary| summary.state)
    }
}

fn notify(service: &str, notice: Notice) -> Action {
    Action::Order(Order::Notify { tid: TID, service: service.into(), notice })
}

fn reply(outcome: Outcome) -> Action {
    Action::Reply(CALL, Reply::Outcome(outcome))
}

#[test]
fn milestones_come_before_what_they_guard() {
    let Story(mut machine) = Story::begin(&[FS]);
    let answer =
        |answer| Input::Report(Report::Answered { tid: TID, service: "fs".into(), answer });
    let inputs = [
        COMMIT,
        Input::Report(Report::Sealed { tid: TID }),
        answer(Answer::Vote(Vote::Recoverable)),
        FORCED,
        answer(Answer::Done),
        Input::Forget { tid: TID, from: OWNER, pid: 9 },
    ];
    let voters = vec![Voter { service: "fs".into(), recoverable: true }];
    let record = CommitRecord {
        label: "make".into(),
        began: UNIX_EPOCH,
        owner_pid: 9,
        voters,
        superior: None,
    };
    let expected = [
        vec![Action::Order(Order::Seal { tid: TID })],
        vec![Action::Reached(TID, Milestone::Sealed), notify("fs", Notice::Prepare)],
        vec![Action::Reached(TID, Milestone::Voted), Action::Force { tid: TID, record }],
        vec![
            Action::Reached(TID, Milestone::Committed { logged: true }),
            Action::Order(Order::Revoke { tid: TID, failure: None }),
            notify("fs", Notice::Commit),
        ],
        vec![Action::Reached(TID, Milestone::Finished), reply(Outcome::Committed)],
        vec![Action::Release { tid: TID }, Action::Order(Order::Close { tid: TID })],
    ];
    assert_eq!(inputs.map(|input| machine.step(input)), expected);
    assert_eq!(machine.known(), 0);
}

#[test]
fn an_abort_goes_in_turns_and_returns_when_all_are_done() {
    let mut story = Story::begin(&[("last", Class::OnePhase(Timing::AfterOthers)), FS, AT_START]);
    let abort = Input::Abort { call: CALL, tid: TID, from: OWNER, failure: None };
    assert_eq!(story.step(abort), [notify("first", Notice::Abort)]);
    assert_eq!(story.state(), Some(State::Aborting));
    assert_eq!(story.answer("first", Answer::Done), [notify("fs", Notice::Abort)]);
    assert_eq!(story.answer("fs", Answer::Done), [notify("last", Notice::Abort)]);
    assert_eq!(story.answer("last", Answer::Done), [reply(Outcome::Aborted(None))]);
    assert_eq!(story.state(), None);
}

#[test]
fn a_stranger_may_abort_but_not_commit_or_forget() {
    let Story(mut machine) = Story::begin(&[]);
    let refused = machine.step(Input::Commit { call: CALL, tid: TID, from: STRANGER });
    assert!(matches!(&refused[..],
        [Action::Reply(CALL, Reply::Failed(failure))] if failure.kind == FailureKind::Mistake));
    assert_eq!(machine.step(Input::Forget { tid: TID, from: STRANGER, pid: 9 }), []);
    let aborted =
        machine.step(Input::Abort { call: CALL, tid: TID, from: STRANGER, failure: None });
    assert!(matches!(aborted[..], [_, Action::Order(Order::Revoke { failure: Some(_), .. })]));
}

#[test]
fn doom_only_marks_and_the_first_failure_is_the_one_reported() {
    let (mut story, first) = (Story::begin(&[FS]), Failure::conflict("first"));
    for failure in [first.clone(), Failure::fault("second")] {
        let doom = Input::Doom { call: CALL, tid: TID, failure };
        assert_eq!(story.step(doom), [Action::Reply(CALL, Reply::Done)]);
    }
    assert_eq!(story.state(), Some(State::Doomed(first.clone())));
    assert_eq!(story.step(COMMIT), [notify("fs", Notice::Abort)]);
    assert_eq!(story.answer("fs", Answer::Done), [reply(Outcome::Aborted(Some(first)))]);
}

#[test]
fn doom_or_a_late_request_counts_until_the_decision() {
    let doom = Input::Doom { call: Call(8), tid: TID, failure: Failure::conflict("late") };
    for input in [doom, Input::Report(Report::Late { tid: TID, service: "fs".into() })] {
        let mut story = Story::begin(&[FS]);
        story.step(COMMIT);
        let mut actions = story.step(input.clone());
        actions.extend(story.answer("fs", Answer::Vote(Vote::Recoverable)));
        assert_eq!(actions.last(), Some(&notify("fs", Notice::Abort)));

        let mut story = Story::decided();
        assert!(!story.step(input).contains(&Action::Reply(Call(8), Reply::Done)));
        assert_eq!(story.answer("fs", Answer::Done), [reply(Outcome::Committed)]);
    }
}

#[test]
fn the_death_of_one_who_has_had_their_say_stops_nothing() {
    let mut story = Story::begin(&[AT_START, FS, ("reader", Class::TwoPhase)]);
    story.step(COMMIT);
    story.answer("first", Answer::Done);
    story.answer("reader", Answer::Vote(Vote::ReadOnly));
    assert_eq!([story.down("first"), story.down("reader")], [[], []]);
    assert_eq!(story.report(Report::OwnerGone { tid: TID }), []);
    let voted = story.answer("fs", Answer::Vote(Vote::Recoverable));
    assert!(matches!(voted[..], [Action::Force { .. }]));
}

#[test]
fn resolve_waits_for_the_decision_and_presumes_abort() {
    let resolve = Input::Resolve { tid: TID, service: "fs".into() };
    assert_eq!(Story::default().step(resolve.clone()), [notify("fs", Notice::Abort)]);
    let mut story = Story::begin(&[FS]);
    story.step(COMMIT);
    story.answer("fs", Answer::Vote(Vote::Recoverable));
    assert_eq!([story.down("fs"), story.up("fs"), story.step(resolve)], [[], [], []]);
    assert_eq!(story.step(FORCED), [notify("fs", Notice::Commit)]);
}

#[test]
fn the_owner_waits_for_a_successor_but_not_for_ever() {
    let unfinished = |actions: &[Action]| {
        matches!(actions, [Action::Reply(_, Reply::Outcome(Outcome::Unfinished(_)))])
    };
    let mut story = Story::decided();
    assert_eq!(story.down("fs"), [Action::Await { service: "fs".into() }]);
    assert!(unfinished(&story.step(Input::Overdue { service: "fs".into() })));
    assert_eq!(story.step(Input::Forget { tid: TID, from: OWNER, pid: 9 }).len(), 1);
    assert_eq!(story.up("fs"), [notify("fs", Notice::Commit)]);
    assert_eq!(story.answer("fs", Answer::Done), [Action::Release { tid: TID }]);

    let mut story = Story::decided();
    for _ in 1..MAX_DEATHS {
        assert!(!unfinished(&story.down("fs")));
        assert_eq!(story.up("fs"), [notify("fs", Notice::Commit)]);
    }
    assert!(unfinished(&story.down("fs")));
}

#[test]
fn settle_reports_only_an_attempt_made_after_it_was_asked() {
    let (mut story, full) = (Story::decided(), Failure::fault("full"));
    let settle = Input::Settle { call: Call(8) };
    let settled = |unfinished| Action::Reply(Call(8), Reply::Settled(unfinished));
    assert_eq!(story.step(settle.clone()), []);
    let failed = Answer::Unfinished(full.clone());
    assert_eq!(story.answer("fs", failed.clone()), [notify("fs", Notice::Commit)]);
    assert_eq!(
        story.answer("fs", failed),
        [reply(Outcome::Unfinished(full.clone())), settled(vec![(TID, full.clone())])]
    );
    assert_eq!(story.state(), Some(State::Unfinished(full)));
    assert_eq!(story.step(settle.clone()), [notify("fs", Notice::Commit)]);
    assert_eq!(story.answer("fs", Answer::Done), [settled(vec![])]);
    assert_eq!(Story::begin(&[FS]).step(settle), [settled(vec![])]);
}

#[test]
fn a_recovered_outcome_is_kept_until_it_is_forgotten_or_expires() {
    for end in [Input::Forget { tid: TID, from: STRANGER, pid: 9 }, Input::Expired { tid: TID }] {
        let (mut story, label) = (Story::default(), String::new());
        let voters = vec![Voter { service: "fs".into(), recoverable: true }];
        let record =
            CommitRecord { label, began: UNIX_EPOCH, owner_pid: 9, voters, superior: None };
        story.step(Input::Recovered { tid: TID, record });
        assert_eq!(story.up("fs"), [notify("fs", Notice::Commit)]);
        assert_eq!(story.answer("fs", Answer::Done), []);
        assert_eq!(story.state(), None);
        assert_eq!(story.step(Input::Forget { tid: TID, from: STRANGER, pid: 10 }), []);
        assert_eq!(
            story.step(Input::Outcome { call: CALL, tid: TID }),
            [reply(Outcome::Committed)]
        );
        assert_eq!(story.step(end), [Action::Release { tid: TID }]);
    }
}
