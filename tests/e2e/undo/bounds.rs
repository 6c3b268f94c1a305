//! How much history there is, and how it gives way.

use serde_json::Value;

use super::{commit, log, undo};
use crate::harness::{Sandbox, wait_until};

fn ids(sandbox: &Sandbox) -> Vec<String> {
    log(sandbox).iter().map(|commit| commit["id"].to_string()).collect()
}

fn mebibytes_of_history(sandbox: &Sandbox) -> u64 {
    let bytes = sandbox.sh(r#"du -sB1 "$TXN_HOME/fs" | cut -f1"#);
    bytes.trim().parse::<u64>().unwrap() >> 20
}

#[test]
fn gc_frees_all_history() {
    let sandbox = Sandbox::new();
    sandbox.sh("yes | head -c 8M >big");
    let number = commit(&sandbox, "rm big");
    assert_eq!(mebibytes_of_history(&sandbox), 8);
    let said = sandbox.txn(&["gc"]).ok();
    assert_eq!(said, "freed 8.0M; history holds 0B, and is bounded by 2.0G and 7d\n");
    assert_eq!((mebibytes_of_history(&sandbox), log(&sandbox).len()), (0, 0));
    sandbox.txn(&["undo", &number]).fails(1, &["no commit"]);
}

#[test]
fn the_size_bound_lasts_drops_the_oldest_and_never_stops_a_commit() {
    let sandbox = Sandbox::new();
    sandbox.txn(&["gc", "--set-max-size", "5M"]).ok();
    sandbox.txn(&["stop"]).ok();
    sandbox.sh("yes | head -c 2M | tee a b >c; yes | head -c 6M | tee removed >emptied");
    let [_, b, c] = ["rm a", "rm b", ": >c"].map(|script| commit(&sandbox, script));
    assert_eq!(ids(&sandbox), [&*c, &*b]);
    for script in ["rm removed", ": >emptied"] {
        commit(&sandbox, script);
        assert_eq!(log(&sandbox)[0]["undoable"], false);
        assert_eq!(sandbox.sh("txn log | awk 'NR == 2 { print $6 }'"), "no\n");
        sandbox.txn(&["undo"]).fails(1, &["cannot be undone", "size bound"]);
    }
    assert_eq!(mebibytes_of_history(&sandbox), 4);
    sandbox.txn(&["undo", &b]).ok();
    assert_eq!(sandbox.sh("stat -c '%n %s' *"), "b 2097152\nc 0\nemptied 0\n");
}

#[test]
fn history_expires() {
    let sandbox = Sandbox::new();
    commit(&sandbox, "touch file");
    sandbox.txn(&["gc", "--set-max-age", "1h"]).ok();
    assert_eq!(log(&sandbox).len(), 1);
    sandbox.txn(&["gc", "--set-max-age", "1s"]).ok();
    sandbox.run(&[], "rm file").ok();
    wait_until("history has expired", || log(&sandbox).is_empty());
    assert_eq!(sandbox.sh(r#"ls "$TXN_HOME/fs/history""#), "bounds\n");
    assert_eq!(sandbox.json("stats")["history_max_seconds"], 1);
}

#[test]
fn no_undo_keeps_nothing_and_hides_the_commit_before_it_from_a_bare_undo() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo secret | tee edited >removed");
    commit(&sandbox, "touch earlier");
    sandbox.txn(&["begin", "work"]).ok();
    sandbox.run(&["--in", "work"], "touch secret").ok();
    sandbox.txn(&["commit", "--no-undo", "work"]).ok();
    sandbox.run(&["--no-undo"], "rm removed secret; echo new >edited").ok();
    sandbox.sh(r#"! grep -r secret "$TXN_HOME/fs""#);
    for commit in &log(&sandbox)[..2] {
        assert_eq!((&commit["undoable"], &commit["command"]), (&false.into(), &Value::Null));
    }
    sandbox.txn(&["undo"]).fails(1, &["--no-undo"]);
    assert_eq!(sandbox.sh("ls"), "earlier\nedited\n");
}

#[test]
fn named_work_is_undone_by_its_name() {
    let sandbox = Sandbox::new();
    sandbox.txn(&["begin", "work"]).ok();
    sandbox.run(&["--in", "work"], "touch one").ok();
    sandbox.run(&["--in", "work"], "txn run -- touch two").ok();
    assert_eq!(log(&sandbox).len(), 0);
    sandbox.txn(&["commit", "work"]).ok();
    commit(&sandbox, "touch three");
    sandbox.txn(&["undo", "work"]).ok();
    assert_eq!(sandbox.sh("ls"), "three\n");
}

/// The state is on a file system of 32 MiB, where scripts also find the volume `$NEAR`.
struct Small(Sandbox);

impl Small {
    fn new() -> Self {
        let mut sandbox = Sandbox::with_own_mounts();
        sandbox.sh("mkdir ../small");
        sandbox.mount("-t tmpfs -o size=32m tmpfs small");
        sandbox.set("TXN_HOME", sandbox.path("small/state"));
        sandbox.set("NEAR", sandbox.path("small/near"));
        sandbox.sh(r#"mkdir "$NEAR""#);
        Self(sandbox)
    }

    /// Three commits, with 8 MiB of history each.
    fn fill_with_history(&self) -> [String; 3] {
        self.0.sh("yes | head -c 8M | tee a b >c");
        ["rm a", "rm b", "rm c"].map(|script| commit(&self.0, script))
    }

    fn run_near(&self, script: &str) {
        self.0.run(&["-C", self.0.path("small/near").to_str().unwrap()], script).ok();
    }
}

impl Drop for Small {
    /// The harness cannot reach this node's socket, which is in the other namespace.
    fn drop(&mut self) {
        drop(self.0.txn(&["stop"]));
    }
}

const FILL_UP: &str = r#"! cat /dev/zero >"$NEAR/../filler""#;

#[test]
fn the_oldest_history_gives_way_to_a_staged_write_and_no_more_than_that() {
    let small = Small::new();
    let [_, b, c] = small.fill_with_history();
    let new = commit(&small.0, "yes | head -c 10M >new");
    assert_eq!(ids(&small.0), [&*new, &*c, &*b]);
}

#[test]
fn history_gives_way_to_a_commit_on_its_own_file_system() {
    let small = Small::new();
    let [.., c] = small.fill_with_history();
    small.0.sh(r#"touch "$NEAR/file""#);
    small.run_near("yes | head -c 9M >>file");
    assert_eq!(ids(&small.0)[1..], [c]);
}

#[test]
fn history_gives_way_to_the_log() {
    let small = Small::new();
    small.fill_with_history();
    small.0.sh(&format!("touch $(seq -f %0200g 4000); {FILL_UP}"));
    let log_bytes = || small.0.json("stats")["log_bytes"].as_u64().unwrap();
    let before = log_bytes();
    small.0.arm("fs-synced");
    let mut job = small.0.start_run(&["--no-undo"], "find . -type f -delete");
    let pause = small.0.paused(&mut job, "fs-synced");
    assert!(log_bytes() > before, "the log had no need to grow");
    pause.release();
    job.wait().ok();
}

#[test]
fn history_is_not_spent_where_that_cannot_help() {
    let small = Small::new();
    let sandbox = &small.0;
    let before = small.fill_with_history();
    sandbox.sh("mkdir ../tiny");
    sandbox.mount("-t tmpfs -o size=1m tmpfs tiny");
    sandbox.run(&["-C", "../tiny"], "yes | head -c 2M >new").fails(125, &["No space"]);
    sandbox.run(&[], "fallocate -l 1G new").fails(125, &["No space"]);
    sandbox.sh("yes | head -c 40M | tee removed >emptied");
    for script in ["rm removed", ": >emptied"] {
        commit(sandbox, script);
        sandbox.txn(&["undo"]).fails(1, &["cannot be undone", "no room"]);
    }
    assert_eq!(sandbox.sh("stat -c '%n %s' *"), "emptied 0\n");
    assert!(ids(sandbox)[2..].iter().eq(before.iter().rev()));
    sandbox.txn(&["undo", &before[0]]).ok();
    undo(sandbox);
}

#[test]
fn a_removal_from_a_full_disk_commits_and_frees_the_space() {
    let small = Small::new();
    small.run_near("yes | head -c 8M >big");
    small.0.txn(&["gc"]).ok();
    small.0.sh(FILL_UP);
    small.run_near("rm big");
    assert_eq!(log(&small.0)[0]["undoable"], false);
    small.0.sh(r#"yes | head -c 7M >"$NEAR/fits""#);
}

#[test]
fn an_undo_on_a_full_disk_names_the_cause_and_works_once_there_is_room() {
    let small = Small::new();
    small.0.sh(r#"yes | head -c 3M >"$NEAR/big""#);
    small.run_near("echo x >big");
    small.0.sh(FILL_UP);
    small.0.txn(&["undo"]).fails(1, &["No space"]);
    assert_eq!(small.0.json("stats")["server_restarts"], 0);
    small.0.sh(r#"rm "$NEAR/../filler""#);
    undo(&small.0);
    small.0.sh(r#"yes | head -c 3M | cmp - "$NEAR/big""#);
}
