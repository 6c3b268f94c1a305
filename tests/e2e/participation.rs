//! libtx, the broker, tm and lm together, with users' servers of every participation class.

use std::thread;

use libtx::services::{lm, tm};
use libtx::{Class, Connection, Error, Failure, Outcome, Refusal, Timing, Transaction, Vote};
use nix::sys::signal::Signal;

use crate::harness::toy::{self, Ask, Diary};
use crate::harness::{Sandbox, process, wait_until};

fn started() -> (Sandbox, Connection, Diary) {
    let sandbox = Sandbox::new();
    let connection = sandbox.connect();
    (sandbox, connection, Diary::default())
}

/// A transaction in which each of `services` has worked.
fn begin(sandbox: &Sandbox, connection: &Connection, services: &[&str]) -> Transaction {
    let transaction = Transaction::begin(&sandbox.node(), connection, "test").unwrap();
    for service in services {
        ask(&transaction, service, &Ask::Work).unwrap();
    }
    transaction
}

fn ask(transaction: &Transaction, service: &str, ask: &Ask) -> libtx::Result<()> {
    transaction.connection().call(service, Some(transaction.tid()), ask)
}

/// Commits, and calls `meanwhile` while the node waits at the pause point `point`.
fn commit_pausing(
    sandbox: &Sandbox,
    transaction: Transaction,
    point: &str,
    meanwhile: impl FnOnce(),
) -> Outcome {
    sandbox.arm(point);
    let commit = thread::spawn(|| transaction.commit());
    let reached = sandbox.path(&format!("pauses/{point}.reached"));
    wait_until(point, || reached.exists());
    meanwhile();
    std::fs::remove_file(reached).unwrap();
    wait_until("the commit returns", || commit.is_finished());
    commit.join().unwrap().unwrap()
}

const EVERY_CLASS: [&str; 7] = ["last", "stable", "with", "volatile", "reader", "plain", "first"];

fn serve_every_class(sandbox: &Sandbox, diary: &Diary) {
    diary.voteless(sandbox, "plain", Class::NoState);
    diary.voteless(sandbox, "first", Class::OnePhase(Timing::AtStart));
    diary.voteless(sandbox, "with", Class::OnePhase(Timing::WithOutcome));
    diary.voteless(sandbox, "last", Class::OnePhase(Timing::AfterOthers));
    diary.two_phase(sandbox, "reader", Vote::ReadOnly);
    diary.two_phase(sandbox, "volatile", Vote::Volatile);
    diary.two_phase(sandbox, "stable", Vote::Recoverable);
}

/// Checks that the diary holds just `rounds`, one after the other, each in any order.
#[track_caller]
fn assert_rounds(diary: &Diary, rounds: &[&[&str]]) {
    let mut entries = diary.entries();
    assert_eq!(entries.len(), rounds.concat().len(), "{entries:?}");
    let mut start = 0;
    for round in rounds {
        entries[start..start + round.len()].sort();
        start += round.len();
    }
    assert_eq!(entries, rounds.concat());
}

#[test]
fn each_class_is_told_of_a_commit_in_its_turn() {
    let (sandbox, connection, diary) = started();
    serve_every_class(&sandbox, &diary);
    diary.two_phase(&sandbox, "bystander", Vote::Volatile);
    assert_eq!(begin(&sandbox, &connection, &EVERY_CLASS).commit().unwrap(), Outcome::Committed);
    assert_rounds(
        &diary,
        &[
            &["first ending"],
            &["reader prepare", "stable prepare", "volatile prepare"],
            &["stable commit", "volatile commit", "with commit"],
            &["last commit"],
        ],
    );
}

#[test]
fn each_class_is_told_of_an_abort_in_its_turn() {
    let (sandbox, connection, diary) = started();
    serve_every_class(&sandbox, &diary);
    assert_eq!(begin(&sandbox, &connection, &EVERY_CLASS).abort(), None);
    assert_rounds(
        &diary,
        &[
            &["first abort"],
            &["reader abort", "stable abort", "volatile abort", "with abort"],
            &["last abort"],
        ],
    );
}

#[test]
fn only_recoverable_work_forces_the_log() {
    let (sandbox, connection, diary) = started();
    serve_every_class(&sandbox, &diary);
    let forces = |services: &[&str]| {
        let before = sandbox.log_forces();
        assert_eq!(begin(&sandbox, &connection, services).commit().unwrap(), Outcome::Committed);
        sandbox.log_forces() - before
    };
    forces(&[]);
    assert_eq!(forces(&["reader", "plain"]), 0);
    assert_eq!(forces(&["volatile", "first", "with", "last"]), 0);
    assert!((1..=2).contains(&forces(&EVERY_CLASS)));
}

#[test]
fn one_vote_to_abort_aborts_all_and_gives_its_reason() {
    let (sandbox, connection, diary) = started();
    let reason = Failure::conflict("not today");
    diary.two_phase(&sandbox, "against", Vote::Abort(reason.clone()));
    diary.two_phase(&sandbox, "for", Vote::Recoverable);
    let outcome = begin(&sandbox, &connection, &["for", "against"]).commit().unwrap();
    assert_eq!(outcome, Outcome::Aborted(Some(reason)));
    assert_eq!(diary.of("for"), ["prepare", "abort"]);
    assert_eq!(diary.of("against"), ["prepare"]);
}

#[test]
fn a_server_that_another_calls_takes_part_even_if_called_at_prepare() {
    let (sandbox, connection, diary) = started();
    diary.voteless(&sandbox, "plain", Class::NoState);
    for name in ["front", "behind", "latecomer"] {
        diary.two_phase(&sandbox, name, Vote::Volatile);
    }
    let transaction = begin(&sandbox, &connection, &[]);
    ask(&transaction, "plain", &Ask::Relay("behind".into())).unwrap();
    ask(&transaction, "front", &Ask::RelayAtPrepare("latecomer".into())).unwrap();
    assert_eq!(transaction.commit().unwrap(), Outcome::Committed);
    for name in ["front", "behind", "latecomer"] {
        assert_eq!(diary.of(name), ["prepare", "commit"], "{name}");
    }
}

#[test]
fn a_request_that_comes_after_its_server_prepared_aborts_the_transaction() {
    let (sandbox, connection, diary) = started();
    diary.two_phase(&sandbox, "front", Vote::Volatile);
    diary.two_phase(&sandbox, "latecomer", Vote::Volatile);
    let transaction = begin(&sandbox, &connection, &[]);
    ask(&transaction, "front", &Ask::RelayAtPrepare("latecomer".into())).unwrap();
    connection.call::<()>("latecomer", None, &Ask::RelayAtPrepare("front".into())).unwrap();
    assert!(matches!(transaction.commit().unwrap(), Outcome::Aborted(Some(_))));
    assert_eq!(diary.of("front"), ["prepare", "abort"]);
    assert_eq!(diary.of("latecomer"), ["prepare", "abort"]);
}

#[test]
fn only_a_participant_may_send_under_a_transaction_and_only_while_it_lasts() {
    let (sandbox, connection, diary) = started();
    diary.two_phase(&sandbox, "store", Vote::Volatile);
    let transaction = begin(&sandbox, &connection, &[]);
    let tid = transaction.tid();
    let refused = |connection: &Connection| {
        let result = connection.call::<()>("store", Some(tid), &Ask::Work);
        matches!(result, Err(Error::Refused(Refusal::NotParticipant(_))))
    };
    assert!(refused(&sandbox.connect()));
    assert_eq!(transaction.commit().unwrap(), Outcome::Committed);
    wait_until("its owner is refused too", || refused(&connection));
    assert!(diary.entries().is_empty());
}

#[test]
fn the_death_of_the_owner_aborts() {
    let (sandbox, connection, diary) = started();
    diary.two_phase(&sandbox, "store", Vote::Volatile);
    let _transaction = begin(&sandbox, &connection, &["store"]);
    toy::cut(&connection);
    diary.await_entry("store abort");
}

#[test]
fn the_death_of_a_participant_aborts_unless_it_keeps_no_state() {
    let (sandbox, connection, diary) = started();
    let plain = diary.voteless(&sandbox, "plain", Class::NoState);
    let mortal = diary.two_phase(&sandbox, "mortal", Vote::Volatile);
    diary.two_phase(&sandbox, "store", Vote::Volatile);
    let spared = begin(&sandbox, &connection, &["plain", "store"]);
    let lost = begin(&sandbox, &connection, &["mortal", "store"]);
    plain.die();
    mortal.die();
    wait_until("the owner is told", || lost.aborted().is_some());
    diary.await_entry("store abort");
    diary.two_phase(&sandbox, "mortal", Vote::Volatile);
    assert!(ask(&lost, "mortal", &Ask::Work).is_err(), "a successor rejoined");
    assert!(matches!(lost.commit().unwrap(), Outcome::Aborted(Some(_))));
    assert_eq!(spared.commit().unwrap(), Outcome::Committed);
}

#[test]
fn the_death_of_the_manager_aborts_what_is_open() {
    let (sandbox, connection, diary) = started();
    diary.two_phase(&sandbox, "store", Vote::Volatile);
    let lost = begin(&sandbox, &connection, &["store"]);
    process::kill(&[sandbox.pid_of("tm")]);
    diary.await_entry("store abort");
    let next = begin(&sandbox, &connection, &["store"]);
    assert!(next.tid() > lost.tid(), "an id was used again");
    assert!(matches!(lost.commit().unwrap(), Outcome::Aborted(Some(_))));
    assert_eq!(next.commit().unwrap(), Outcome::Committed);
}

#[test]
fn a_prepared_server_and_the_owner_learn_the_same_outcome_from_the_next_manager() {
    for (point, told) in [("tm-voted", "abort"), ("tm-decided", "commit")] {
        let (sandbox, connection, diary) = started();
        diary.two_phase(&sandbox, "store", Vote::Recoverable);
        let transaction = begin(&sandbox, &connection, &["store"]);
        let kill = || process::kill(&[sandbox.pid_of("tm")]);
        let outcome = commit_pausing(&sandbox, transaction, point, kill);
        assert_eq!(outcome == Outcome::Committed, told == "commit", "{point}: {outcome:?}");
        diary.await_entry(&format!("store {told}"));
        assert_eq!(diary.of("store"), ["prepare", told]);
    }
}

#[test]
fn a_server_that_dies_after_the_decision_commits_from_the_log() {
    let (sandbox, connection, diary) = started();
    let store = diary.two_phase(&sandbox, "store", Vote::Recoverable);
    let transaction = begin(&sandbox, &connection, &["store"]);
    let successor = Diary::default();
    let outcome = commit_pausing(&sandbox, transaction, "tm-decided", || {
        store.die();
        successor.two_phase(&sandbox, "store", Vote::Recoverable);
    });
    assert_eq!(outcome, Outcome::Committed);
    assert_eq!(
        (diary.of("store"), successor.of("store")),
        (vec!["prepare".into()], vec!["commit".into()])
    );
}

#[test]
fn a_commit_whose_server_stays_dead_is_unfinished_until_it_returns() {
    let (sandbox, connection, diary) = started();
    let store = diary.two_phase(&sandbox, "store", Vote::Recoverable);
    let transaction = begin(&sandbox, &connection, &["store"]);
    let outcome = commit_pausing(&sandbox, transaction, "tm-decided", || store.die());
    assert!(matches!(outcome, Outcome::Unfinished(failure) if failure.message.contains("store")));
    diary.two_phase(&sandbox, "store", Vote::Recoverable);
    assert_eq!(tm::settle(&connection).unwrap(), []);
    assert_eq!(diary.of("store"), ["prepare", "commit"]);
    wait_until("the log is empty", || lm::counters(&connection).unwrap()["log_records"] == 0);
}

#[test]
fn a_commit_that_waits_for_the_log_holds_up_no_other_and_outlives_the_log_manager() {
    let (sandbox, connection, diary) = started();
    serve_every_class(&sandbox, &diary);
    let transaction = begin(&sandbox, &connection, &["stable"]);
    let outcome = commit_pausing(&sandbox, transaction, "lm-written", || {
        assert_eq!(begin(&sandbox, &connection, &["reader"]).commit().unwrap(), Outcome::Committed);
        process::kill(&[sandbox.pid_of("lm")]);
    });
    assert_eq!(outcome, Outcome::Committed);
    assert_eq!(diary.of("stable"), ["prepare", "commit"]);
}

#[test]
fn a_commit_aborts_if_the_log_manager_dies_before_it_writes_the_record() {
    let (sandbox, connection, diary) = started();
    diary.two_phase(&sandbox, "store", Vote::Recoverable);
    let (transaction, log) = (begin(&sandbox, &connection, &["store"]), sandbox.pid_of("lm"));
    sandbox.arm("tm-voted");
    let commit = thread::spawn(|| transaction.commit());
    let reached = sandbox.path("pauses/tm-voted.reached");
    wait_until("all have voted", || reached.exists());
    process::signal(log, Signal::SIGSTOP);
    let state = || process::field(log, "status", "State").unwrap();
    wait_until("the log manager has stopped", || state().starts_with('T'));
    std::fs::remove_file(reached).unwrap();
    // The manager answers this only after it has sent the record.
    tm::counters(&connection).unwrap();
    process::kill(&[log]);
    assert!(matches!(commit.join().unwrap().unwrap(), Outcome::Aborted(Some(_))));
    assert_eq!(diary.of("store"), ["prepare", "abort"]);
}

#[test]
fn numbers_go_on_without_a_gap_after_the_node_was_stopped() {
    let sandbox = Sandbox::new();
    for expected in 1..=3 {
        assert_eq!(begin(&sandbox, &sandbox.connect(), &[]).tid().number(), expected);
        sandbox.txn(&["stop"]).ok();
    }
}
