//! Transactions that stay open between commands: `txn run --keep` and `--in`.

use crate::harness::{Sandbox, process};

#[test]
fn keep_leaves_the_work_open_however_the_command_ends_and_says_how_to_go_on() {
    let sandbox = Sandbox::new();
    let run = sandbox.run(&["--keep"], "touch failed; exit 3");
    let number = sandbox.only_transaction();
    run.fails(3, &[&format!("txn commit {number}"), &format!("txn run --in {number}")]);
    let killed = sandbox.run(&["--keep=work"], "touch killed; kill $$");
    assert!(killed.status.code().is_none() && killed.stderr.contains("txn abort work"));
    assert_eq!(sandbox.sh("ls"), "");
    assert_eq!(sandbox.run(&["--in", &number], "ls").ok(), "failed\n");
    assert_eq!(
        sandbox.sh(&format!("txn commit {number}; txn commit work; ls")),
        "failed\nkilled\n"
    );
    sandbox.assert_settles();
}

#[test]
fn keep_keeps_nothing_that_is_doomed_unstarted_or_badly_named() {
    let sandbox = Sandbox::new();
    sandbox.run(&["--keep=taken"], "touch locked").ok();
    sandbox.run(&["--keep", "--lock-wait", "0"], "touch locked || true").fails(75, &["locked"]);
    sandbox.txn(&["run", "--keep", "no-such-program"]).fails(127, &["no-such-program"]);
    sandbox.run(&["--keep=taken"], "touch $SCRATCH/ran").fails(125, &["taken"]);
    sandbox.run(&["--keep=41"], "touch $SCRATCH/ran").fails(125, &["digits"]);
    let serializable = ["--keep", "--isolation", "serializable"];
    sandbox.run(&serializable, "touch $SCRATCH/ran").fails(125, &["serializable", "--keep"]);
    assert_eq!(sandbox.sh("txn abort taken; ls $SCRATCH"), "");
    sandbox.assert_settles();
}

#[test]
fn in_adds_only_what_succeeds_from_any_directory() {
    let sandbox = Sandbox::new();
    sandbox.sh("txn begin work; txn run --in work -- sh -c 'echo one >file'");
    sandbox.run(&["--in", "work"], "echo two >>file; touch other; exit 4").fails(4, &[]);
    sandbox.run(&["--in", "work", "-C", "../scratch"], "echo three >>../volume/file").ok();
    sandbox.run(&["--in", "work"], "txn run -- sh -c 'echo four >>file'").ok();
    sandbox.run(&[], "txn run --top --in work -- sh -c 'echo five >>file'; false").fails(1, &[]);
    sandbox.run(&["--in", "work", "-v", "."], "true").fails(125, &["-v"]);
    sandbox.run(&["--in", "missing"], "true").fails(125, &["missing"]);
    assert_eq!(sandbox.sh("ls; txn commit work; ls; cat file"), "file\none\nthree\nfour\nfive\n");
}

#[test]
fn two_commands_at_once_are_isolated_and_both_count() {
    let sandbox = Sandbox::new();
    sandbox.sh("txn begin work");
    let mut first = sandbox.start_run(&["--in", "work"], "echo first >one; hold first");
    let hold = sandbox.held(&mut first, "first");
    assert_eq!(sandbox.run(&["--in", "work"], "ls; echo second >two").ok(), "");
    sandbox.run(&["--in", "work", "--lock-wait", "0"], "echo >one").fails(75, &["one"]);
    hold.release();
    first.wait().ok();
    assert_eq!(sandbox.sh("ls; txn commit work; cat one two"), "first\nsecond\n");
}

#[test]
fn stop_loses_only_the_command_that_is_running() {
    let sandbox = Sandbox::new();
    sandbox.sh("txn begin work; txn run --in work -- touch finished");
    let mut running = sandbox.start_run(&["--in", "work"], "touch unfinished; hold it");
    let _hold = sandbox.held(&mut running, "it");
    sandbox.txn(&["stop"]).ok();
    running.wait().fails(125, &[]);
    sandbox.run(&["--lock-wait", "0"], "touch finished").fails(75, &["finished"]);
    assert_eq!(
        sandbox.sh("txn run --in work -- touch later; txn commit work; ls"),
        "finished\nlater\n"
    );
}

/// Kills `txn run` and the whole node at each point. The work must hold `nothing` after
/// the first, which is before the decision, and `all` after the others.
fn crash_at(points: &[&str], prepare: &str, option: &[&str], nothing: &str, all: &str) {
    for &point in points {
        let sandbox = Sandbox::new();
        sandbox.reset("echo base | tee edited >removed");
        sandbox.sh(prepare);
        let before = sandbox.tree();
        let mut job =
            sandbox.start_run(option, "echo second | tee -a edited >>new; rm removed; hold it");
        let hold = sandbox.held(&mut job, "it");
        let victims: Vec<_> = sandbox.servers().iter().map(|it| it.1).chain([job.pid()]).collect();
        sandbox.arm(point);
        hold.release();
        let pause = sandbox.paused(&mut job, point);
        process::kill(&victims);
        pause.release();
        sandbox.txn(&["recover"]).ok();
        sandbox.tree().assert_untouched_since(&before);
        if !sandbox.transactions().is_empty() {
            sandbox.txn(&["commit", "work"]).ok();
        }
        let expected = if point == points[0] { nothing } else { all };
        assert_eq!(sandbox.sh("grep -H . * | xargs").trim(), expected, "at {point}");
        sandbox.assert_settles();
    }
}

#[test]
fn a_crash_leaves_all_or_none_of_a_command_in_open_work() {
    crash_at(
        &["fs-prepared", "tm-decided", "fs-applying", "fs-applied", "fs-synced"],
        "txn begin work; txn run --in work -- sh -c 'echo first | tee -a edited >new'",
        &["--in", "work"],
        "edited:base edited:first new:first removed:base",
        "edited:base edited:first edited:second new:first new:second",
    );
}

#[test]
fn a_crash_keeps_all_or_none_of_what_keep_was_keeping() {
    let (nothing, all) = ("edited:base removed:base", "edited:base edited:second new:second");
    crash_at(&["fs-prepared", "tm-decided", "fs-synced"], "true", &["--keep=work"], nothing, all);
}

#[test]
fn a_large_file_that_was_also_edited_outside_gets_a_remedy_that_works() {
    let sandbox = Sandbox::new();
    sandbox.sh("yes | head -c 2M >large");
    sandbox.run(&["--keep=work"], "printf A 1<>large").ok();
    sandbox.sh("printf 'y\\nB' 1<>large");
    let reading =
        sandbox.run(&["--in", "work", "--retry", "3"], "echo tried; cat large").exits(125);
    assert_eq!(reading.stdout, "tried\n");
    assert!(!reading.stderr.contains("again"), "{}", reading.stderr);
    reading.fails(125, &["large was changed both", "txn commit --force", "txn abort"]);
    assert_eq!(sandbox.sh("txn commit --force work; head -n 3 large"), "A\nB\ny\n");
}

#[test]
fn a_directory_with_changes_below_it_follows_a_chmod_made_outside() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p above/holder own; chmod -R 755 .");
    sandbox.run(&["--keep=work"], "touch top above/holder/file; chmod 711 own").ok();
    sandbox.sh("chmod 750 . above above/holder");
    let modes = "stat -c %a . above above/holder own | xargs";
    assert_eq!(sandbox.run(&["--in", "work"], modes).ok(), "750 750 750 711\n");
    sandbox.run(&["--in", "work"], "chmod g+w above/holder").ok();
    assert_eq!(sandbox.sh(&format!("txn commit work; {modes}")), "750 750 770 711\n");
}
