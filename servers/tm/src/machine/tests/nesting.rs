//! Stories of parents and children.

use libtx::services::tm::MAX_DEPTH;

use super::*;

fn tid(index: usize) -> Tid {
    Tid::new(1, 41 + index as u64)
}

fn begin(tid: Tid, parent: Option<Tid>) -> Input {
    Input::Begin {
        tid,
        parent,
        owner: OWNER,
        pid: 9,
        label: String::new(),
        terms: Default::default(),
        now: UNIX_EPOCH,
    }
}

#[test]
fn only_a_running_transaction_above_the_depth_limit_takes_children() {
    let mut story = Story::begin(&[FS]);
    for depth in 1..=MAX_DEPTH {
        assert_eq!(story.0.check_parent(tid(depth - 1)), Ok(()));
        story.step(begin(tid(depth), Some(tid(depth - 1))));
    }
    assert_eq!(story.0.list()[1].parent, Some(TID));
    assert!(story.0.check_parent(tid(MAX_DEPTH)).unwrap_err().message.contains("at most 32 deep"));
    assert_eq!(story.step(COMMIT), [notify("fs", Notice::Prepare)]);
    for ended in [TID, tid(1), tid(99)] {
        assert!(story.0.check_parent(ended).unwrap_err().message.contains("is not running"));
    }
}

#[test]
fn a_refusal_aborts_the_parent_only_if_a_server_has_promoted() {
    for refuser in ["a", "b"] {
        let (mut story, child, no) = (Story::begin(&[]), tid(1), Failure::conflict("no"));
        story.step(begin(child, Some(TID)));
        for service in ["a", "b"] {
            story.up(service);
            story.report(Report::Joined { tid: child, service: service.into(), class: FS.1 });
        }
        story.step(Input::Commit { call: CALL, tid: child, from: OWNER });
        let mut answer = |service: &str| {
            let refusal = Answer::Vote(Vote::Abort(no.clone()));
            let answer = if service == refuser { refusal } else { Answer::Done };
            story.report(Report::Answered { tid: child, service: service.into(), answer })
        };
        answer("a");
        assert!(answer("b").contains(&reply(Outcome::Aborted(Some(no.clone())))));
        let expected = if refuser == "a" { State::Running } else { State::Aborting };
        assert_eq!(story.state(), Some(expected));
    }
}

#[test]
fn a_parent_commits_only_if_its_vital_child_has() {
    let ends = [
        (Some(Input::Commit { call: Call(8), tid: tid(1), from: OWNER }), true),
        (Some(Input::Abort { call: Call(8), tid: tid(1), from: OWNER, failure: None }), false),
        (Some(Input::Report(Report::OwnerGone { tid: tid(1) })), false),
        (None, false),
    ];
    for (end, commits) in ends {
        let (mut story, mut vital) = (Story::begin(&[]), begin(tid(1), Some(TID)));
        let Input::Begin { terms, .. } = &mut vital else { unreachable!() };
        terms.is_vital = true;
        story.step(vital);
        end.map(|end| story.step(end));
        assert_eq!(story.step(COMMIT).contains(&reply(Outcome::Committed)), commits);
    }
}
