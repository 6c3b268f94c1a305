//! Two nodes on one directory. They share no locks, so each is an outside program to the other,
//! but their commits take turns.

use super::run_until;
use crate::harness::{Sandbox, wait_until};

/// The second has the first's volume in `$THEIRS`.
fn two_nodes() -> [Sandbox; 2] {
    let (first, mut second) = (Sandbox::new(), Sandbox::new());
    first.sh("mkdir dir; echo 0 | tee dir/file >dir/other");
    second.set("THEIRS", first.path("volume"));
    [first, second]
}

#[test]
fn the_later_of_two_commits_to_one_file_is_refused_and_kept() {
    let [first, second] = two_nodes();
    let (job, hold) = run_until(&first, &[], "echo first >>dir/file", "running");
    second.sh("cd $THEIRS; txn run -- sh -c 'echo second >>dir/file'");
    hold.release();
    job.wait().fails(75, &["dir/file", "kept"]);
    assert_eq!(first.sh("cat dir/file"), "0\nsecond\n");
}

#[test]
fn a_commit_waits_for_another_nodes_in_the_same_volume_above_it_or_below_it() {
    let [first, second] = two_nodes();
    for (ours, theirs, point, name, code) in [
        (".", ".", "fs-applying", "file", 75),
        ("dir", ".", "fs-prepared", "file", 75),
        (".", "dir", "tm-decided", "file", 75),
        (".", ".", "fs-applying", "other", 0),
    ] {
        first.sh("echo 0 | tee dir/file >dir/other");
        let (job, pause) = run_until(&first, &["-v", ours], "echo first >>dir/file", point);
        second.arm("fs-giving-way");
        let script = format!("cd $THEIRS; txn run -v {theirs} -- sh -c 'echo second >>dir/{name}'");
        let mut rival = second.start_sh(&script);
        second.paused(&mut rival, "fs-giving-way").release();
        // A directory beside it is not held up.
        second.run(&[], "touch unhindered").ok();
        pause.release();
        job.wait().ok();
        rival.wait().fails(code, &[]);
        let other = if code == 0 { "0\nsecond\n" } else { "0\n" };
        assert_eq!(first.sh("cat dir/file dir/other"), format!("0\nfirst\n{other}"));
    }
}

#[test]
fn a_commit_that_waits_for_its_turn_can_be_aborted() {
    let [first, second] = two_nodes();
    let (job, pause) = run_until(&first, &[], "echo first >>dir/file", "fs-prepared");
    second.arm("fs-giving-way");
    let mut rival = second.start_sh("cd $THEIRS; txn run -- touch dropped");
    second.paused(&mut rival, "fs-giving-way").release();
    second.txn(&["abort", &second.only_transaction()]).ok();
    rival.wait().fails(125, &["not committed", "txn abort"]);
    pause.release();
    job.wait().ok();
    assert_eq!(first.sh("ls"), "dir\n");
}

fn count_together(rounds: usize) {
    let [first, second] = two_nodes();
    let count = format!(
        "cd ${{THEIRS:-.}}; for i in $(seq {rounds}); do
             until txn run -- sh -ec 'n=$(($(cat dir/file) + 1)); echo $n >dir/file; echo $n >>dir/other'
             do [ $? = 75 ]; done
         done"
    );
    let mut jobs = [&first, &second].map(|sandbox| sandbox.start_sh(&count));
    for job in &mut jobs {
        // A long run is no hang for as long as the count moves.
        while job.is_running() {
            let read = || std::fs::read(first.path("volume/dir/other")).unwrap();
            let seen = read();
            wait_until("the count moves", || !job.is_running() || read() != seen);
        }
    }
    jobs.into_iter().for_each(|job| drop(job.wait().ok()));
    assert_eq!(first.sh("cat dir/other"), first.sh(&format!("seq 0 {}", 2 * rounds)));
}

#[test]
fn no_update_is_lost_when_both_retry() {
    count_together(8);
}

mod long {
    #[test]
    #[ignore = "long"]
    fn no_update_is_lost_in_hundreds_of_races() {
        super::count_together(300);
    }
}
