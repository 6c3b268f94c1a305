//! An overlay learns of rivals only at prepare. It loses no update, and keeps the work.

use super::OVERLAY;
use crate::harness::{Finished, Sandbox, Tree, wait_until};

const SETUP: &str = "echo old >file; echo old >other; mkdir dir spare; echo old >dir/inner";

/// Also returns the tree as `outside` left it.
fn race(sandbox: &Sandbox, inside: &str, outside: &str) -> (Finished, Tree) {
    sandbox.reset(SETUP);
    let mut job = sandbox.start_run(OVERLAY, &format!("{inside}; hold done"));
    let hold = sandbox.held(&mut job, "done");
    sandbox.sh(outside);
    let tree = sandbox.tree();
    hold.release();
    (job.wait(), tree)
}

#[test]
fn an_edit_to_what_it_changed_refuses_the_commit_until_that_is_forced() {
    let same_look = "cp -p file $SCRATCH; echo OLD >file; touch -r $SCRATCH/file file";
    for (inside, outside, name, check) in [
        ("echo inside >>file", "echo outside >>file", "file", "grep -q inside file"),
        ("echo inside >file", same_look, "file", "grep -q inside file"),
        ("echo inside >>file", "sed -i s/old/outside/ file", "file", "grep -q inside file"),
        ("echo inside >>file", "rm file", "file", "grep -q inside file"),
        ("echo inside >>file", "mv other file", "file", "grep -q inside file"),
        ("echo inside >>file", "txn run -- sh -c 'echo rival >>file'", "file", "! grep rival file"),
        ("sed -i s/old/inside/ file", "echo outside >>file", "file", "grep -q inside file"),
        ("echo same >file; touch -d @5 file", "echo same >file; touch -d @5 file", "file", "true"),
        ("rm file", "echo outside >>file", "file", "! test -e file"),
        ("rm file", "mv file moved", "file", "test -e moved"),
        ("chmod 600 file", "chmod 755 file", "file", "! test -x file"),
        ("chmod 700 dir", "chmod 750 dir", "dir", "test $(stat -c %a dir) = 700"),
        ("chmod 700 .", "chmod 750 .", "volume", "test $(stat -c %a .) = 700"),
        ("echo inside >fresh", "echo outside >fresh", "fresh", "grep -q inside fresh"),
        ("mkdir fresh", "mkdir fresh; touch fresh/theirs", "fresh", "test -d fresh"),
        ("mv other fresh", "mkdir fresh", "fresh", "test -f fresh"),
        ("rm -r dir", "echo outside >dir/added", "dir", "! test -e dir"),
        ("rm -r dir", "echo outside >>dir/inner", "dir", "! test -e dir"),
        ("ln dir/inner a; echo inside >>a", "rm dir/inner", "inner", "grep -q inside a"),
        ("echo inside >>dir/inner", "rm dir/inner; touch -d @5 dir", "inner", "test -s dir/inner"),
        ("touch dir/added", "rm -r dir", "dir", "test -e dir/added"),
        ("touch dir/added", "mv dir moved; mv spare dir", "dir", "test -e dir/added"),
    ] {
        println!("{inside} against {outside}");
        let sandbox = Sandbox::new();
        let (run, edited) = race(&sandbox, &format!("mkdir new; echo 1 >new/f; {inside}"), outside);
        run.fails(75, &[name, "kept"]);
        let number = sandbox.only_transaction();
        sandbox.txn(&["commit", &number]).fails(75, &[name]);
        sandbox.tree().assert_untouched_since(&edited);
        sandbox.txn(&["commit", "--force", &number]).ok();
        sandbox.sh(&format!("grep -q 1 new/f && {check}"));
    }
}

#[test]
fn a_directory_that_was_swapped_for_a_busy_one_keeps_its_files() {
    let setup = "mkdir -p site/in next/in; echo 1 >site/in/index; echo 2 >next/in/index";
    for inside in ["echo x >>site/in/index", "rm site/in/index", "sed -i 1d site/in/index"] {
        let sandbox = Sandbox::new();
        sandbox.reset(setup);
        let mut job = sandbox.start_run(OVERLAY, &format!("{inside}; hold done"));
        let hold = sandbox.held(&mut job, "done");
        sandbox.sh("touch next/stamp; mv site old; mv next site");
        hold.release();
        job.wait().fails(75, &["site"]);
        assert_eq!(sandbox.sh("cat old/in/index site/in/index"), "1\n2\n");
    }
}

#[test]
fn a_clash_that_comes_during_prepare_keeps_new_trees_whole() {
    let sandbox = Sandbox::new();
    sandbox.arm("fs-staged");
    let mut job =
        sandbox.start_run(OVERLAY, "mkdir -p new/inner; echo 1 >new/inner/f; echo 2 >file");
    let pause = sandbox.paused(&mut job, "fs-staged");
    sandbox.sh("echo outside >file");
    pause.release();
    job.wait().fails(75, &["file", "kept"]);
    sandbox.txn(&["commit", "--force", &sandbox.only_transaction()]).ok();
    assert_eq!(sandbox.sh("cat new/inner/f file; stat -c %h new/inner/f"), "1\n2\n1\n");
}

#[test]
fn an_edit_to_something_else_or_just_before_the_start_is_no_conflict() {
    let sandbox = Sandbox::new();
    let inside = "cat other; echo inside >file; touch dir/ours";
    race(&sandbox, inside, "echo outside >other; touch theirs dir/theirs; rm dir/inner").0.ok();
    assert_eq!(sandbox.sh("cat file other; ls dir"), "inside\noutside\nours\ntheirs\n");
    sandbox
        .sh("for n in $(seq 20); do echo $n >>log; txn run --view overlay -- sed -i 1d log; done");
}

#[test]
fn it_waits_at_prepare_for_the_locks_of_others() {
    let sandbox = Sandbox::new();
    sandbox.reset(SETUP);
    let mut holder = sandbox.start_run(&[], "echo served >>file; hold locked; exit 1");
    let hold = sandbox.held(&mut holder, "locked");
    let impatient = [OVERLAY, &["--lock-wait", "10ms"]].concat();
    sandbox.run(&impatient, "echo lost >>file").fails(75, &["file", "locked"]);

    let job =
        sandbox.start_run(&[OVERLAY, &["--lock-wait", "90s"]].concat(), "echo overlay >>file");
    let connection = sandbox.connect();
    wait_until("it waits", || !libtx::services::fs::waits(&connection).unwrap().is_empty());
    hold.release();
    holder.wait().fails(1, &[]);
    job.wait().ok();
    assert_eq!(sandbox.sh("cat file"), "old\noverlay\n");
}

#[test]
fn rivals_that_retry_lose_no_increment() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo 0 >count");
    let add = "txn run --retry 200 --view $view -- sh -c 'n=$(cat count); echo $((n + 1)) >count'";
    let each = format!("(for n in 1 2 3 4 5 6; do {add}; done) & jobs+=($!);");
    let wait = "for job in ${jobs[@]}; do wait $job; done";
    sandbox.sh(&format!("for view in overlay overlay served; do {each} done; {wait}"));
    assert_eq!(sandbox.sh("cat count"), "18\n");
}

mod as_root {
    use super::*;

    #[test]
    fn a_file_whose_bytes_went_outside_refuses_the_commit() {
        for (inside, outside) in [
            ("ln dir/inner a", "rm dir/inner"),
            ("ln dir/inner spare/a", "mv dir/inner dir/moved"),
            ("chmod 600 dir/inner", "mv dir moved"),
        ] {
            let sandbox = Sandbox::new();
            let (run, edited) = race(&sandbox, inside, outside);
            run.fails(75, &["no copy of its bytes"]);
            sandbox.tree().assert_untouched_since(&edited);
        }
    }

    #[test]
    fn forcing_a_rename_moves_the_file_that_is_there_now() {
        let sandbox = Sandbox::new();
        let (run, _) = race(&sandbox, "mkdir new; mv file new", "sed -i s/old/outside/ file");
        run.fails(75, &["file", "kept"]);
        sandbox.txn(&["commit", "--force", &sandbox.only_transaction()]).ok();
        assert_eq!(sandbox.sh("test ! -e file; cat new/file"), "outside\n");
    }
}
