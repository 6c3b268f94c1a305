//! Edits made outside while a transaction runs: nothing is overwritten silently, and both are kept.

use crate::harness::{Finished, Sandbox, Tree, process};

/// Runs `inside` in a transaction, and `outside` just before that commits. Also returns the tree
/// as `outside` left it.
fn race(sandbox: &Sandbox, inside: &str, outside: &str) -> (Finished, Tree) {
    sandbox.reset("echo old >file; echo old >other; mkdir dir; echo old >dir/inner");
    let mut job = sandbox.start_run(&[], &format!("{inside}; hold done"));
    let hold = sandbox.held(&mut job, "done");
    sandbox.sh(outside);
    let tree = sandbox.tree();
    hold.release();
    (job.wait(), tree)
}

/// The number of a transaction whose commit was refused.
fn refused(sandbox: &Sandbox) -> String {
    let inside = "echo inside >file; echo added >new; rm other";
    let (run, _) = race(sandbox, inside, "echo outside >file");
    let number = sandbox.only_transaction();
    run.fails(75, &["file", "outside", &number]);
    number
}

#[test]
fn an_edit_to_what_the_transaction_changed_refuses_the_commit() {
    for (inside, outside, name) in [
        ("echo inside >>file", "echo outside >>file", "file"),
        (
            "echo inside >file",
            "cp -p file $SCRATCH; echo OLD >file; touch -r $SCRATCH/file file",
            "file",
        ),
        ("echo inside >>file", "sed -i s/old/outside/ file", "file"),
        ("echo inside >>file", "rm file", "file"),
        ("sed -i s/old/inside/ file", "echo outside >>file", "file"),
        ("rm file", "echo outside >>file", "file"),
        ("chmod 600 file", "chmod 755 file", "file"),
        ("echo inside >fresh", "echo outside >fresh", "fresh"),
        ("mv other fresh", "mkdir fresh", "fresh"),
        ("rm -r dir", "echo outside >dir/added", "dir"),
        ("rm -r dir", "echo outside >>dir/inner", "dir"),
        ("touch dir/added", "rm -r dir", "dir"),
    ] {
        let sandbox = Sandbox::new();
        let (run, edited) = race(&sandbox, &format!("touch bystander; {inside}"), outside);
        run.fails(75, &[name]);
        sandbox.tree().assert_untouched_since(&edited);
        assert_eq!(sandbox.transactions().len(), 1, "{inside}: the work was not kept");
    }
}

#[test]
fn an_edit_to_something_else_is_kept_beside_the_commit() {
    let sandbox = Sandbox::new();
    let inside = "cat other; echo inside >file; touch dir/ours";
    race(&sandbox, inside, "echo outside >other; touch dir/theirs; rm dir/inner").0.ok();
    assert_eq!(sandbox.sh("cat file other; ls dir"), "inside\noutside\nours\ntheirs\n");
}

#[test]
fn kept_work_is_shown_and_is_taken_only_by_force() {
    let sandbox = Sandbox::new();
    let number = refused(&sandbox);
    assert!(sandbox.txn(&["list"]).ok().contains(&number));
    let status = sandbox.txn(&["status", &number]).ok();
    assert!(["file", "new", "other"].iter().all(|name| status.contains(name)), "{status}");
    let before = sandbox.tree();
    sandbox.txn(&["commit", &number]).fails(75, &["file"]);
    sandbox.tree().assert_untouched_since(&before);
    sandbox.txn(&["commit", "--force", &number]).ok();
    assert_eq!(sandbox.sh("echo *; cat file new"), "dir file new\ninside\nadded\n");
    sandbox.assert_settles();
}

#[test]
fn kept_work_outlives_a_stop_and_a_crash() {
    let sandbox = Sandbox::new();
    let number = refused(&sandbox);
    process::kill(&sandbox.servers().iter().map(|(_, pid)| *pid).collect::<Vec<_>>());
    assert_eq!(sandbox.only_transaction(), number);
    sandbox.txn(&["stop"]).ok();
    sandbox.txn(&["commit", "--force", &number]).ok();
    assert_eq!(sandbox.sh("echo *; cat file new"), "dir file new\ninside\nadded\n");
}

#[test]
fn kept_work_holds_no_locks_and_abort_drops_it() {
    let sandbox = Sandbox::new();
    let number = refused(&sandbox);
    sandbox.run(&["--lock-wait", "0s"], "echo later | tee file new other").ok();
    let before = sandbox.tree();
    sandbox.txn(&["abort", &number]).ok();
    sandbox.tree().assert_untouched_since(&before);
    sandbox.txn(&["stop"]).ok();
    assert!(sandbox.transactions().is_empty());
    assert!(!sandbox.txn(&["commit", "--force", &number]).status.success());
}

#[test]
fn a_file_that_an_outside_program_has_open_keeps_its_inode() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo old >log");
    let mut follower = sandbox.start_sh("exec 3<log; hold opened; cat <&3");
    let hold = sandbox.held(&mut follower, "opened");
    sandbox.run(&[], "echo new >>log").ok();
    hold.release();
    assert_eq!(follower.wait().ok(), "old\nnew\n");
}

#[test]
fn an_outside_change_to_a_file_being_read_dooms_the_reader() {
    let sandbox = Sandbox::new();
    sandbox.reset("yes a | head -c 8M >big");
    let script = "exec 3<big; read -r -u 3; hold reading; uniq <&3 | tee copy || :";
    let mut job = sandbox.start_run(&[], script);
    let hold = sandbox.held(&mut job, "reading");
    sandbox.sh("yes b | head -c 8M | dd of=big conv=notrunc bs=1M status=none");
    hold.release();
    let run = job.wait();
    assert!(!run.stdout.contains('b'), "it read a mixture");
    run.fails(75, &["big"]);
    assert_eq!(sandbox.sh("ls"), "big\n");
}
