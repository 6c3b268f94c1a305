//! Commits that etcd decides.

use nix::sys::signal::Signal;

use super::*;
use crate::harness::{Job, process};

const NONBLOCKING: [&str; 2] = ["--protocol", "nonblocking"];

/// Makes the file `name` on all three.
fn start_update([a, b, c]: &[Host; 3], name: &str) -> Job {
    a.start_run(
        &NONBLOCKING,
        &format!("touch {name}; {} touch {name}; {} touch {name}", b.run_as("b"), c.run_as("c")),
    )
}

fn has(host: &Host, name: &str) -> bool {
    host.path("volume").join(name).exists()
}

#[test]
fn participants_settle_without_the_coordinator_which_later_learns_the_same() {
    let etcd = Etcd::new(1);
    let hosts = plain_cluster(&etcd);
    let [a, b, c] = &hosts;
    let points = [
        "tm-sealed",
        "cm-voted",
        "tm-voted",
        "cm-proposing",
        "cm-decided",
        "tm-decided",
        "cm-committed",
    ];
    for (index, point) in points.into_iter().enumerate() {
        a.arm(point);
        let mut job = start_update(&hosts, point);
        let paused = a.paused(&mut job, point);
        a.kill_everything();
        paused.release();
        let commits = index >= 4;
        for host in [b, c] {
            wait_until("it has settled", || host.transactions().is_empty());
            assert_eq!(has(host, point), commits, "{point}");
        }
        wait_until("it has recovered", || a.transactions().is_empty());
        assert_eq!(has(a, point), commits, "{point}");
    }
    // For a day, the coordinator's log keeps each proposal whose owner it could not tell.
    wait_until("the rest is deleted", || {
        etcd.decisions() == ["abort", "commit", "commit", "commit"]
    });
    hosts.iter().for_each(|host| host.assert_settles());
}

#[test]
fn a_decision_stays_while_one_may_ask_and_a_coordinator_that_is_too_late_learns_of_the_abort() {
    let etcd = Etcd::new(1);
    let hosts = plain_cluster(&etcd);
    let [a, b, c] = &hosts;
    a.arm("cm-decided");
    let mut job = start_update(&hosts, "first");
    let paused = a.paused(&mut job, "cm-decided");
    c.kill_everything();
    paused.release();
    a.run(&[&b.on("b")[..], &NONBLOCKING].concat(), "touch second").ok();
    wait_until("only the later one is deleted", || etcd.decisions() == ["commit"]);
    let coordinator = a.pid_of("cm");
    process::signal(coordinator, Signal::SIGSTOP);
    wait_until("it has asked", || c.transactions().is_empty());
    assert!(has(c, "first"));
    process::signal(coordinator, Signal::SIGCONT);
    assert!(matches!(job.wait().status.code(), Some(0 | 76)));
    wait_until("it is deleted", || etcd.decisions().is_empty());

    a.arm("cm-proposing");
    let mut job = start_update(&hosts, "late");
    let paused = a.paused(&mut job, "cm-proposing");
    wait_until("they have lost patience", || [b, c].iter().all(|it| it.transactions().is_empty()));
    assert_eq!(etcd.decisions(), ["abort"]);
    paused.release();
    job.wait().fails(75, &["have aborted it"]);
    wait_until("it is deleted", || etcd.decisions().is_empty());
    assert!(hosts.iter().all(|host| !has(host, "late")));
}

#[test]
fn without_a_quorum_nobody_guesses_and_readers_and_two_phase_commits_go_on() {
    let mut etcd = Etcd::new(3);
    let hosts = plain_cluster(&etcd);
    let [a, b, c] = &hosts;
    etcd.kill(0);
    start_update(&hosts, "one-down").wait().ok();

    a.arm("cm-decided");
    let mut job = start_update(&hosts, "doubtful");
    let paused = a.paused(&mut job, "cm-decided");
    etcd.kill(1);
    a.kill_everything();
    paused.release();
    b.run(&[&c.on("c")[..], &NONBLOCKING].concat(), "cat one-down").ok();
    b.run(&c.on("c"), "touch two-phase").ok();
    await_log(b, "etcd cannot be used", 1);
    await_log(c, "etcd cannot be used", 1);
    for host in [b, c] {
        assert_eq!(
            (&host.transactions()[0]["state"], has(host, "doubtful")),
            (&"in-doubt".into(), false)
        );
    }
    b.txn(&["recover"]).fails(76, &["a or etcd can be reached", "etcd cannot be used"]);
    etcd.start(0);
    wait_until("both have committed", || has(b, "doubtful") && has(c, "doubtful"));
}

#[test]
fn the_choice_of_a_child_on_another_node_holds_for_the_whole_transaction() {
    let etcd = Etcd::new(1);
    let [a, b, c] = &plain_cluster(&etcd);
    let chooser = format!("{} txn run --protocol nonblocking touch file", b.run_as("b"));
    let outsider = Sandbox::new();
    b.pair_with(&outsider, "b");
    outsider.run(&[], &chooser).fails(125, &["stays within a cluster"]);

    a.arm("cm-voted");
    let mut job = a.start_run(&[], &format!("{0} touch file; {0} {chooser}", c.run_as("c")));
    let paused = a.paused(&mut job, "cm-voted");
    a.kill_everything();
    paused.release();
    for host in [b, c] {
        wait_until("it has settled", || host.transactions().is_empty());
        assert!(!has(host, "file"));
    }
}

#[test]
fn a_decision_outlasts_a_node_that_was_given_up_behind_another() {
    let etcd = Etcd::new(1);
    let [a, b, c] = &plain_cluster(&etcd);
    a.arm("cm-decided");
    let mut job =
        a.start_run(&NONBLOCKING, &format!("{} {} touch file", b.run_as("b"), c.run_as("c")));
    let paused = a.paused(&mut job, "cm-decided");
    c.kill_everything();
    let tid = b.transactions()[0]["id"].to_string();
    paused.release();
    wait_until("it commits", || b.transactions()[0]["state"] != "in-doubt");
    b.txn(&["peer", "remove", "c"]).ok();
    wait_until("it is given up", || b.txn(&["resolve", &tid, "commit"]).status.success());
    assert!(matches!(job.wait().status.code(), Some(0 | 76)));
    let decisions = || etcd.ask(&["get", "--prefix", "--keys-only", "/txn/ballots/"]);
    wait_until("the coordinator has swept", || !decisions().contains("/decisions/"));
    wait_until("it has asked", || c.transactions().is_empty());
    assert!(has(c, "file"));
}
