//! IXI's four kinds of child on `txn run`: vital or not, and early or not.

use std::os::unix::process::ExitStatusExt;

use crate::harness::{Sandbox, process, wait_until};

/// `early NAME` makes that file, and its compensation removes it and says so in `log`.
const EARLY: &str =
    r#"early() { txn run --early --compensate "rm $1 && echo $1 >>log" "${@:2}" -- touch $1; }"#;

fn states(sandbox: &Sandbox) -> Vec<String> {
    sandbox.transactions().iter().map(|it| it["state"].as_str().unwrap().into()).collect()
}

#[test]
fn a_vital_child_takes_its_parent_with_it_however_it_fails() {
    let sandbox = Sandbox::new();
    sandbox.run(&[], "touch a; txn run --vital -- touch b; txn run -- false || true").ok();
    for child in [
        "-- false",
        "-- nothing-such",
        "-v /nowhere -- true",
        "-- sh -c 'kill -9 $PPID'",
        "--early --compensate : -- false",
    ] {
        let script = format!("touch c; txn run --vital {child} || true; touch d");
        sandbox.run(&[], &script).fails(125, &["vital child"]);
    }
    let unfinished = "touch c; txn run --vital -- sh -c 'touch $SCRATCH/in; sleep 60' & until [ -e $SCRATCH/in ]; do sleep .01; done";
    sandbox.run(&[], unfinished).fails(125, &["vital child"]);
    sandbox.run(&[], "txn run -- sh -c 'touch e; txn run --vital -- false; true' || touch f").ok();
    sandbox.txn(&["run", "--vital", "--", "false"]).fails(1, &[]);
    assert_eq!(sandbox.sh("ls"), "a\nb\nf\n");
    sandbox.assert_settles();
}

#[test]
fn a_vital_child_may_retry_and_its_last_conflict_is_its_parents() {
    let sandbox = Sandbox::new();
    let mut holder = sandbox.start_run(&[], "echo 1 >>a; hold locked");
    let locked = sandbox.held(&mut holder, "locked");
    let child = |retries| {
        format!(
            "txn run --vital --lock-wait 0 --retry {retries} -- sh -c 'echo >>$SCRATCH/tries; echo 2 >>a'"
        )
    };
    sandbox.run(&[], &child(1)).fails(75, &["vital child"]);
    let job = sandbox.start_run(&[], &child(1000));
    wait_until("it has tried again", || sandbox.sh("cat $SCRATCH/tries").len() > 4);
    locked.release();
    holder.wait().ok();
    job.wait().ok();
    assert_eq!(sandbox.sh("cat a"), "1\n2\n");
}

#[test]
fn an_early_child_is_final_at_once_and_is_compensated_only_if_an_ancestor_aborts() {
    let sandbox = Sandbox::new();
    let script =
        format!("{EARLY}; [ ! -e a ]; early a; [ -e a ]; touch own; hold after; early b --vital");
    let mut job = sandbox.start_run(&[], &script);
    let after = sandbox.held(&mut job, "after");
    assert_eq!(sandbox.sh("ls"), "a\n");
    after.release();
    job.wait().ok();
    assert_eq!(sandbox.sh("ls; rm *"), "a\nb\nown\n");

    let script = format!(
        "{EARLY}; export -f early; early a; txn run -- bash -c 'early b; early c'
         txn run -- bash -c 'early d; false' || [ ! -e d ]
         txn run --early --compensate 'echo never >>log' -- false || early e; false"
    );
    sandbox.run(&[], &script).fails(1, &[]);
    assert_eq!(sandbox.sh("ls; cat log"), "log\nd\ne\nc\nb\na\n");
    sandbox.start_txsh(&format!("{EARLY}; begin; early f; abort; tail -1 log; ls")).wait().ok();
    assert_eq!(sandbox.sh("ls; tail -1 log"), "log\nf\n");
    sandbox.assert_settles();
}

#[test]
fn a_compensation_has_the_childs_directory_volumes_and_environment() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir sub $SCRATCH/other");
    let script = r#"cd sub; umask 027; export WORD="a 'b"
        txn run --early -v . -v $SCRATCH/other --compensate 'echo "$WORD" >here; touch ../above $SCRATCH/other/there; exit $(cat $SCRATCH/code)' -- true
        echo 1 >$SCRATCH/code; false"#;
    sandbox.run(&[], script).fails(1, &["not compensated", "exit status: 1"]);
    assert_eq!(sandbox.sh("find . $SCRATCH/other -type f"), "");
    sandbox.sh("echo 0 >$SCRATCH/code; txn recover");
    assert_eq!(
        sandbox.sh("cat sub/here; stat -c %a above $SCRATCH/other/there"),
        "a 'b\n640\n640\n"
    );
}

#[test]
fn an_early_child_that_uses_its_parents_changes_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir dir apart; echo old >dir/file; ln dir/file link; touch gone");
    let change = "echo new >>dir/file; touch dir/made; rm gone";
    for (command, path) in [
        ("cat dir/file", "dir/file"),
        ("cat link", "link"),
        ("cat dir/made", "dir/made"),
        ("test ! -e dir/made", "dir/made"),
        ("test -e gone", "gone"),
        ("echo x >>dir/file || true", "dir/file"),
        ("ls -f dir", "dir"),
        ("txn run -- sh -c 'cat dir/file; false' || true", "dir/file"),
    ] {
        let script = format!(
            "{change}; txn run -- txn run --early --compensate : -- sh -c \"touch apart/x; {command}\""
        );
        sandbox.run(&[], &script).fails(125, &["early child has used", path]);
    }
    assert_eq!(sandbox.sh("ls apart"), "");
    sandbox.run(&[], &format!("{change}; txn run --early --compensate : -- touch dir/other")).ok();
    sandbox.run(&["--keep"], "txn run --early --compensate : -- true").fails(125, &["open work"]);
    sandbox.txn(&["run", "--early", "--", "true"]).fails(125, &["--compensate"]);
}

#[test]
fn an_early_child_ends_with_its_parent() {
    let sandbox = Sandbox::new();
    let child = r#"touch a; : >$SCRATCH/in.held; sleep 60"#;
    let mut job = sandbox
        .start_run(&[], &format!("txn run --early --compensate 'touch b' -- sh -c '{child}'"));
    let _inside = sandbox.held(&mut job, "in");
    process::kill(&[job.pid()]);
    assert_eq!(job.wait().status.signal(), Some(9));
    sandbox.assert_settles();
    assert_eq!(sandbox.sh("ls"), "");
}

#[test]
fn one_that_fails_stays_listed_and_holds_up_the_older_ones() {
    let sandbox = Sandbox::new();
    let script =
        format!("{EARLY}; early a; early b; early c; early d; txn run --top -- rm b c; false");
    sandbox.run(&[], &script).fails(1, &["cannot remove 'c'", "txn commit"]);
    sandbox.txn(&["stop"]).ok();
    assert_eq!(states(&sandbox), ["uncompensated", "compensating", "compensating"]);
    let newest = || sandbox.transactions()[0]["id"].to_string();
    sandbox.txn(&["recover"]).fails(76, &["rm c"]);
    sandbox.sh("touch c");
    sandbox.txn(&["commit", &newest()]).ok();
    assert_eq!(states(&sandbox), ["uncompensated", "compensating"]);
    sandbox.txn(&["abort", &newest()]).ok();
    assert_eq!(sandbox.sh("ls; cat log"), "log\nd\nc\na\n");
    sandbox.assert_settles();
}

#[test]
fn each_commits_exactly_once_wherever_everything_is_killed() {
    let sandbox = Sandbox::new();
    let points = [
        "guardian-prepared",
        "tm-voted",
        "tm-decided",
        "guardian-journaled",
        "fs-applied",
        "tm-finished",
    ];
    for (point, in_child) in points.into_iter().flat_map(|point| [(point, true), (point, false)]) {
        let script = format!("{EARLY}; early a; hold child; early b; hold parent; false");
        let mut job = sandbox.start_run(&[], &script);
        let mut hold = sandbox.held(&mut job, "child");
        if !in_child {
            hold.release();
            hold = sandbox.held(&mut job, "parent");
        }
        sandbox.arm(point);
        hold.release();
        let paused = sandbox.paused(&mut job, point);
        sandbox.kill_everything();
        paused.release();
        sandbox.txn(&["recover"]).ok();
        let is_decided = !in_child || !["guardian-prepared", "tm-voted"].contains(&point);
        assert_eq!(
            sandbox.sh("ls; cat log; rm log"),
            if is_decided { "log\nb\na\n" } else { "log\na\n" },
            "{point}"
        );
    }
    sandbox.assert_settles();
}
