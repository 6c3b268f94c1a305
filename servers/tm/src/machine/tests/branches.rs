//! Transactions that a peer decides.

use libtx::services::tm::Superior;

use super::*;

const VERDICT: Call = Call(8);

fn prepare() -> Input {
    let superior = Superior { name: "alpha".into(), key: "0a".into(), ballot: None };
    Input::Prepare { call: CALL, tid: TID, from: OWNER, superior }
}

fn decide(key: &str, commit: bool) -> Input {
    Input::Decide { call: VERDICT, tid: TID, key: key.into(), commit }
}

fn vote(vote: Vote) -> Action {
    Action::Reply(CALL, Reply::Vote(vote))
}

/// Its record is on its way to the disk.
fn forcing() -> (Story, CommitRecord) {
    let mut story = Story::begin(&[FS]);
    assert_eq!(story.step(prepare()), [notify("fs", Notice::Prepare)]);
    let actions = story.answer("fs", Answer::Vote(Vote::Recoverable));
    let [Action::Force { record, .. }] = &actions[..] else { panic!("{actions:?}") };
    (story, record.clone())
}

/// Once as it was left, and once as a new manager finds it.
fn in_doubt() -> [Story; 2] {
    let (mut story, record) = forcing();
    assert_eq!(story.step(FORCED), [vote(Vote::Recoverable)]);
    assert_eq!(story.report(Report::OwnerGone { tid: TID }), []);
    let mut recovered = Story::default();
    assert_eq!(recovered.step(Input::Recovered { tid: TID, record }), []);
    recovered.up("fs");
    [story, recovered]
}

#[test]
fn nothing_but_its_superior_ends_one_that_is_in_doubt_and_nobody_waits_for_it() {
    for mut story in in_doubt() {
        let abort = Input::Abort { call: CALL, tid: TID, from: STRANGER, failure: None };
        assert!(matches!(&story.step(abort)[..], [Action::Reply(CALL, Reply::Failed(_))]));
        let unknown = Action::Reply(VERDICT, Reply::Outcome(Outcome::Aborted(None)));
        assert_eq!(story.step(decide("0b", false)), [unknown]);
        assert_eq!(story.report(Report::ServerDown { service: "fs".into() }), []);
        story.up("fs");
        assert_eq!(story.step(Input::Resolve { tid: TID, service: "fs".into() }), []);
        assert_eq!(story.step(Input::Expired { tid: TID }), []);
        let settled = Action::Reply(CALL, Reply::Settled(Vec::new()));
        assert_eq!(story.step(Input::Settle { call: CALL }), [settled]);
        assert_eq!(story.state(), Some(State::InDoubt));
    }
}

#[test]
fn the_outcome_takes_no_force_and_is_answered_once_it_is_carried_out() {
    for (commit, notice) in [(true, Notice::Commit), (false, Notice::Abort)] {
        for mut story in in_doubt() {
            assert_eq!(story.step(decide("0a", commit)), [notify("fs", notice)]);
            let actions = story.answer("fs", Answer::Done);
            let Action::Reply(VERDICT, Reply::Outcome(outcome)) = &actions[0] else { panic!() };
            assert_eq!(*outcome == Outcome::Committed, commit);
            assert_eq!((&actions[1], story.0.known()), (&Action::Release { tid: TID }, 0));
        }
    }
}

#[test]
fn an_abort_that_meets_the_force_is_the_vote_and_releases_the_record() {
    let (mut story, _) = forcing();
    assert_eq!(story.step(decide("0a", false)), []);
    assert_eq!(story.step(FORCED), [notify("fs", Notice::Abort)]);
    let actions = story.answer("fs", Answer::Done);
    assert!(matches!(actions.last(), Some(Action::Reply(CALL, Reply::Vote(Vote::Abort(_))))));
    assert!(story.report(Report::OwnerGone { tid: TID }).contains(&Action::Release { tid: TID }));
}

#[test]
fn a_reader_drops_out_and_whoever_needs_the_outcome_waits_for_it() {
    let mut story = Story::begin(&[FS]);
    story.step(prepare());
    assert_eq!(story.answer("fs", Answer::Vote(Vote::ReadOnly)), [vote(Vote::ReadOnly)]);

    let mut story = Story::begin(&[("told", Class::OnePhase(Timing::WithOutcome))]);
    assert!(matches!(&story.step(prepare())[..], [Action::Force { .. }]));
    assert_eq!(story.step(FORCED), [vote(Vote::Recoverable)]);
}
