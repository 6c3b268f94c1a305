//! Services on peers, and what their commit costs.

use libtx::{Class, Failure, Outcome, Transaction, Vote};

use super::{Host, counter};
use crate::harness::toy::{Ask, Diary};
use crate::harness::{Sandbox, wait_until};

fn begin_with(caller: &Sandbox, services: &[&str]) -> Transaction {
    let transaction = Transaction::begin(&caller.node(), &caller.connect(), "test").unwrap();
    for service in services {
        transaction.connection().call::<()>(service, Some(transaction.tid()), &Ask::Work).unwrap();
    }
    transaction
}

/// Log forces, and commit messages sent, on all of `nodes` together.
fn cost(nodes: &[&Sandbox]) -> (u64, u64) {
    let sum = |name| nodes.iter().map(|node| counter(node, name)).sum();
    (sum("log_forces"), sum("commit_messages_sent"))
}

#[test]
fn a_remote_service_is_called_like_a_local_one() {
    let caller = Sandbox::new();
    let host = Host::of(&caller, "far");
    let _toy = Diary::default().voteless(&host, "toy", Class::NoState);
    let connection = caller.connect();
    assert_eq!(
        connection.call::<String>("toy@far", None, &Ask::Bytes(100_000)).unwrap().len(),
        100_000
    );
    let error = |service, ask| connection.call::<()>(service, None, &ask).unwrap_err().to_string();
    assert!(error("none@far", Ask::Work).contains("on far: no server offers"));
    assert!(error("toy@near", Ask::Work).contains("no peer is called near"));
    assert!(error("toy@far", Ask::Concatenate).contains("descriptors"));
}

#[test]
fn one_remote_updater_learns_the_outcome_after_two_forces_and_three_messages() {
    let caller = Sandbox::new();
    let (host, diary) = (Host::of(&caller, "far"), Diary::default());
    let _toy = diary.two_phase(&host, "toy", Vote::Recoverable);
    let transaction = begin_with(&caller, &["toy@far"]);
    host.arm("cm-learned");
    let commit = std::thread::spawn(move || transaction.commit().unwrap());
    let learned = host.path("pauses/cm-learned.reached");
    wait_until("it has learned the outcome", || learned.exists());
    assert_eq!(cost(&[&caller, &host]), (2, 3));
    std::fs::remove_file(learned).unwrap();
    assert_eq!(commit.join().unwrap(), Outcome::Committed);
    assert_eq!(diary.of("toy"), ["prepare", "commit"]);
    assert!(!caller.path("state/cm/commits").exists(), "it has no files to undo");
}

#[test]
fn readers_drop_out_after_their_vote_and_an_abort_forces_nothing() {
    let caller = Sandbox::new();
    let (host, diary) = (Host::of(&caller, "far"), Diary::default());
    let _toys = [("reader", Vote::ReadOnly), ("writer", Vote::Recoverable)]
        .map(|(name, vote)| diary.two_phase(&host, name, vote));
    assert_eq!(begin_with(&caller, &["reader@far"]).commit().unwrap(), Outcome::Committed);
    assert_eq!(cost(&[&caller, &host]), (0, 2));
    assert_eq!(begin_with(&caller, &["writer@far"]).abort(), None);
    diary.await_entry("writer abort");
    assert_eq!((cost(&[&caller, &host]).0, diary.of("reader")), (0, vec!["prepare".into()]));
}

#[test]
fn prepares_go_out_together_and_one_refusal_aborts_all() {
    let (caller, diary) = (Sandbox::new(), Diary::default());
    let hosts = ["one", "two"].map(|name| Host::of(&caller, name));
    let _yes = diary.two_phase(&hosts[0], "yes", Vote::Recoverable);
    let _no = diary.two_phase(&hosts[1], "no", Vote::Abort(Failure::conflict("never")));
    let transaction = begin_with(&caller, &["yes@one", "no@two"]);
    hosts.iter().for_each(|host| host.arm("cm-prepared"));
    let commit = std::thread::spawn(move || transaction.commit().unwrap());
    let votes = hosts.each_ref().map(|host| host.path("pauses/cm-prepared.reached"));
    wait_until("both have their votes, and neither has sent it", || {
        votes.iter().all(|it| it.exists())
    });
    votes.iter().for_each(|vote| std::fs::remove_file(vote).unwrap());
    assert_eq!(commit.join().unwrap(), Outcome::Aborted(Some(Failure::conflict("on two: never"))));
    diary.await_entry("yes abort");
}
