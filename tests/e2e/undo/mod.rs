//! `txn log`, `txn undo` and `txn gc`, and the progress of long commits.

mod bounds;
mod changed;
mod crashes;
mod exact;
mod progress;

use serde_json::Value;

use crate::harness::{Sandbox, Tree};

/// All that an undo must get right, which is all but inode numbers.
fn snapshot(sandbox: &Sandbox) -> Tree {
    sandbox.tree().without_inodes()
}

#[track_caller]
fn assert_is(sandbox: &Sandbox, wanted: &Tree) {
    snapshot(sandbox).assert_untouched_since(wanted);
}

#[track_caller]
fn log(sandbox: &Sandbox) -> Vec<Value> {
    sandbox.json("log").as_array().unwrap().clone()
}

/// Returns the number of the commit.
#[track_caller]
fn commit(sandbox: &Sandbox, script: &str) -> String {
    sandbox.run(&[], script).ok();
    log(sandbox)[0]["id"].to_string()
}

/// Undoes the newest commit, and checks that there was nothing to remark on.
#[track_caller]
fn undo(sandbox: &Sandbox) {
    let said = sandbox.txn(&["undo"]).exits(0).stderr;
    assert!(said.starts_with("txn: undid transaction") && said.lines().count() == 1, "{said}");
}

#[track_caller]
fn assert_history_shares_no_inode(sandbox: &Sandbox) {
    assert_eq!(sandbox.sh(r#"find "$TXN_HOME/fs" ! -type d -links +1"#), "");
}

fn with_the_state_on_another_mount() -> Sandbox {
    let sandbox = Sandbox::with_own_mounts();
    sandbox.mount("-t tmpfs -o mode=755 tmpfs volume");
    sandbox
}

#[test]
fn the_log_lists_commits_and_nothing_else() {
    let sandbox = Sandbox::new();
    assert_eq!(sandbox.txn(&["log"]).ok(), "");
    sandbox.txn(&["undo"]).fails(1, &["no commit"]);
    sandbox.sh("head -c 3000 /dev/zero >old");
    let now = || sandbox.sh("date +%s").trim().parse::<u64>().unwrap();
    let start = now();
    sandbox.txn(&["run", "sh", "-c", "head -c 72 old >new; rm old # \x1b[2J"]).ok();
    sandbox.run(&[], "cat new").ok();
    sandbox.run(&[], "rm new; exit 1").fails(1, &[]);
    sandbox.txn(&["stop"]).ok();

    let [first] = &log(&sandbox)[..] else { panic!("{:?}", log(&sandbox)) };
    assert!((start..=now()).contains(&first["time"].as_u64().unwrap()));
    assert_eq!(first["command"], r"sh -c $'head -c 72 old >new; rm old # \x1b[2J'");
    assert_eq!((&first["paths"], &first["size"]), (&2.into(), &3072.into()));
    assert_eq!(first["volumes"][0], sandbox.path("volume").to_str().unwrap());
    assert_eq!(first["undoable"], true);
    let time = sandbox.sh(&format!("TZ=EST5 date -d @{} '+%F %T'", first["time"]));
    let row = sandbox.sh("TZ=EST5 txn log | tail -n 1 | tr -s ' '");
    assert!(row.starts_with(&format!("{} {} 2 3.0K yes sh -c", first["id"], time.trim())), "{row}");

    undo(&sandbox);
    let [second, undone] = &log(&sandbox)[..] else { panic!("{:?}", log(&sandbox)) };
    assert_eq!(second["command"], format!("txn undo {}", first["id"]));
    assert_eq!((&second["undoes"], &undone["undone_by"]), (&first["id"], &second["id"]));
    sandbox.txn(&["undo", "999"]).fails(1, &["no commit 999"]);
}

#[test]
fn a_commit_is_undone_once_unless_its_undo_is_undone() {
    let sandbox = Sandbox::new();
    let first = commit(&sandbox, "echo data >file");
    sandbox.txn(&["undo", &first]).ok();
    sandbox.txn(&["undo", &first]).fails(75, &["undone already"]);
    undo(&sandbox);
    assert_eq!(sandbox.sh("cat file"), "data\n");
    sandbox.txn(&["undo", &first]).ok();
    assert_eq!(sandbox.sh("ls"), "");
}

#[test]
fn kept_work_is_undone_by_its_own_number_and_gives_back_what_was_forced_out() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo old >file");
    let mut job = sandbox.start_run(&[], "echo inside | tee file >other; hold done");
    let hold = sandbox.held(&mut job, "done");
    sandbox.sh("echo outside >file");
    hold.release();
    job.wait().fails(75, &["kept"]);
    assert_eq!(log(&sandbox).len(), 0);
    let (kept, before) = (sandbox.only_transaction(), snapshot(&sandbox));
    sandbox.txn(&["commit", "--force", &kept]).ok();
    sandbox.txn(&["undo", &kept]).ok();
    assert_is(&sandbox, &before);
}

#[test]
fn only_its_owner_can_reach_history() {
    let sandbox = Sandbox::new();
    sandbox.sh(r#"mkdir -m 755 "$TXN_HOME"; echo secret | tee removed >edited"#);
    sandbox.sh("umask 0; txn run -- sh -c 'rm removed; echo new >edited'");
    let modes =
        r#"cd "$TXN_HOME/fs"; stat -c %a history $(grep -rl secret history | xargs dirname)"#;
    assert_eq!(sandbox.sh(modes), "700\n700\n700\n");
}
