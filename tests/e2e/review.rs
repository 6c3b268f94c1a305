//! `txn begin`, and how `list`, `status`, `commit` and `abort` treat open work.

use serde_json::{Value, json};

use crate::harness::{Sandbox, wait_until};

fn listed(sandbox: &Sandbox, wanted: impl Fn(&Value) -> bool) -> Option<Value> {
    sandbox.transactions().into_iter().find(wanted)
}

#[test]
fn a_name_or_a_number_finds_open_work_after_a_stop() {
    let sandbox = Sandbox::new();
    assert_eq!(sandbox.sh("txn begin kept 2>&1; txn begin dropped; txn stop"), "");
    sandbox.run(&["--in", "kept"], "echo a >a").ok();
    sandbox.run(&["--in", "dropped"], "echo b >b").ok();
    sandbox.txn(&["stop"]).ok();
    let kept = listed(&sandbox, |entry| entry["name"] == "kept").unwrap();
    assert_eq!((&kept["state"], &kept["pid"]), (&json!("open"), &Value::Null));
    let table = sandbox.sh("txn list | awk '{ print $2, $3 }'");
    assert_eq!(table, "NAME STATE\nkept open\ndropped open\n");
    assert_eq!(sandbox.txn(&["status", &kept["id"].to_string()]).ok(), "added  a\n");
    assert_eq!(sandbox.sh("ls; txn commit kept; txn abort dropped; ls"), "a\n");
    sandbox.txn(&["commit", "kept"]).fails(1, &["kept has ended or never began"]);
    sandbox.sh("txn begin kept; txn commit kept");
    sandbox.assert_settles();
}

#[test]
fn begin_refuses_what_it_cannot_do() {
    let sandbox = Sandbox::new();
    for name in ["41", "a b", "a/b", "", "\x1b[2J"] {
        sandbox.txn(&["begin", name]).fails(2, &["a name"]);
    }
    sandbox.txn(&["begin", "work", "-v", "missing"]).fails(1, &["missing"]);
    sandbox.run(&[], "txn begin inner").fails(1, &["cannot nest"]);
    let begun = sandbox.sh("for i in 1 2 3 4; do (txn begin work && echo begun) & done; wait");
    assert_eq!(begun, "begun\n");
    sandbox.only_transaction();
}

#[test]
fn abort_ends_the_commands_that_run_in_open_work() {
    let sandbox = Sandbox::new();
    sandbox.sh("txn begin work; txn begin other");
    let mut job = sandbox.start_run(&["--in", "work"], "echo a >a; hold inside");
    let mut bystander = sandbox.start_run(&["--in", "other"], "echo b >b; hold beside");
    sandbox.held(&mut job, "inside");
    let hold = sandbox.held(&mut bystander, "beside");
    let work = listed(&sandbox, |entry| entry["name"] == "work").unwrap();
    assert_eq!(listed(&sandbox, |entry| entry["pid"] == job.pid()).unwrap()["parent"], work["id"]);
    assert!(!sandbox.txn(&["commit", "work"]).status.success());
    sandbox.txn(&["abort", "work"]).ok();
    job.wait().fails(125, &["txn abort"]);
    hold.release();
    bystander.wait().ok();
    assert_eq!(sandbox.sh("txn commit other; ls"), "b\n");
    sandbox.assert_settles();
}

#[test]
fn list_shows_parents_and_who_waits_for_whom() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo a >file; txn begin holder");
    sandbox.run(&["--in", "holder"], "echo b >>file").ok();
    let holder = sandbox.only_transaction();
    let job = sandbox.start_run(&[], "txn run --lock-wait 80s -- sh -c 'echo c >>file'");
    let is_waiting = |entry: &Value| entry["waits_for"] != json!([]);
    wait_until("it waits", || listed(&sandbox, is_waiting).is_some());
    let (waiter, file) = (listed(&sandbox, is_waiting).unwrap(), sandbox.path("volume/file"));
    assert_eq!(waiter["waits_for"], json!([{"id": holder.parse::<u64>().unwrap(), "path": file}]));
    assert_eq!(
        waiter["parent"],
        listed(&sandbox, |entry| entry["pid"] == job.pid()).unwrap()["id"]
    );
    let table = sandbox.txn(&["list"]).ok();
    assert!(table.contains("PARENT  WAITS FOR"), "{table}");
    assert!(table.contains(&format!("{holder} ({})", file.display())), "{table}");
    sandbox.txn(&["abort", "holder"]).ok();
    job.wait().ok();
    assert_eq!(sandbox.sh("cat file"), "a\nc\n");
}

#[test]
fn status_lists_each_kind_of_change_and_nothing_that_was_only_opened() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo x | tee edited gone old mode opened >read; txn begin work");
    let script = r"echo y >>edited; rm gone; mv old $'new\n\xff'; chmod +x mode; mkdir dir
        : >>opened; : <>opened; cat read; : >temporary; rm temporary";
    sandbox.run(&["--in", "work"], script).ok();
    assert_eq!(
        sandbox.txn(&["status", "work"]).ok(),
        "added     dir/\nmodified  edited\ndeleted   gone\nmode      mode\n\
         renamed   old -> new\\n\\xff\n"
    );
    let raw = sandbox.txn(&["status", "-z", "work"]).ok();
    assert_eq!(
        raw.replace(sandbox.path("volume").to_str().unwrap(), ""),
        "added\0/dir\0\0modified\0/edited\0\0deleted\0/gone\0\0mode\0/mode\0\0\
         renamed\0/new\n\\xff\0/old\0"
    );
    sandbox.txn(&["status", "-z", "--json", "work"]).fails(2, &["--json"]);
}

#[test]
fn a_part_can_be_undone_unless_its_commit_said_no_undo() {
    let sandbox = Sandbox::new();
    sandbox.sh("txn begin work; txn run --in work -- touch a b; txn commit work --only a");
    assert_eq!(sandbox.sh("ls; txn undo; txn commit work --no-undo; ls"), "a\nb\n");
    assert!(!sandbox.txn(&["undo"]).status.success());
    assert_eq!(sandbox.sh("ls"), "b\n");
}

#[test]
fn status_lists_a_mode_beside_an_edit_and_nothing_that_was_put_back() {
    let sandbox = Sandbox::new();
    sandbox.reset("echo old | tee both saved undone >timed; chmod 644 *");
    let script = "echo new >>both; chmod 4755 both; install -m 600 /dev/null new; mv new saved
                  chmod 600 undone; chmod 644 undone; truncate -s 4 timed";
    sandbox.run(&["--keep=work"], script).ok();
    assert_eq!(
        sandbox.sh("txn status work | xargs"),
        "modified both mode both modified saved mode saved attributes timed\n"
    );
}
