//! Many transactions: at once, and one after another.

use std::collections::BTreeMap;
use std::fs::{self, File};

use super::outlast;
use crate::harness::{Sandbox, comes_true, process, wait_until};

#[test]
fn two_hundred_transactions_are_open_at_once_and_then_all_commit() {
    let sandbox = Sandbox::new();
    let gate = File::create(sandbox.path("scratch/gate")).unwrap();
    gate.lock().unwrap();
    let mut all = sandbox.start_sh(
        r#"ulimit -Sn 1024; mkdir "$SCRATCH/ready"; echo shared >read
           for i in {1..200}; do
               txn run -- sh -ec 'read word <read; echo $word $0 >$0; : >"$SCRATCH/ready/$0"
                                  exec flock -s "$SCRATCH/gate" true' $i &
               jobs+=($!)
           done
           for job in ${jobs[@]}; do wait $job; done"#,
    );
    wait_until("all are open", || {
        all.assert_running("all were open");
        fs::read_dir(sandbox.path("scratch/ready")).is_ok_and(|ready| ready.count() == 200)
    });
    assert_eq!(sandbox.transactions().len(), 200);
    assert_eq!(sandbox.sh("ls"), "read\n");
    gate.unlock().unwrap();
    assert_eq!(outlast(all).exits(0).stderr, "");
    assert_eq!(sandbox.sh("cat {1..200}"), sandbox.sh("seq -f 'shared %g' 200"));
    sandbox.assert_settles();
}

/// Ten transactions, of which four reach the volume and the history. Each adds a line to `count`.
const ROUND: &str = r#"
    exits() { local wanted=$1 status=0; shift; "$@" 2>"$SCRATCH/errors" || status=$?
              ((status == wanted)) || { cat "$SCRATCH/errors"; echo "$status of $*"; exit 1; } >&2; }
    round() {
        exits 0 txn run -- sh -c 'echo >>count; echo new >draft; mv draft saved'
        exits 1 txn run -- sh -c 'rm count; echo lost >saved; exit 1'
        exits 0 txn run -- grep -q new saved
        # A parent and a child that commits, and then a child that aborts.
        exits 0 txn run -- sh -c 'txn run -- sh -c "echo >>count"; ! txn run -- sh -c "rm count; false"'
        # A holder and a rival that is refused its lock.
        exits 0 txn run -- sh -c 'echo >>count; txn run --top --lock-wait 0s -- sh -c "echo >>count"
                                  [ $? = 75 ]'
        exits 137 txn run -- sh -c 'echo >>count; kill -9 $PPID; exec sleep 60'
        exits 0 txn run -- sh -c 'echo >>count; mkdir -p a/b; rm -r a'
    }"#;

/// All that a node holds, apart from memory, by name.
fn holdings(sandbox: &Sandbox) -> BTreeMap<String, u64> {
    let mut held = BTreeMap::new();
    let count = |path: &str| fs::read_dir(sandbox.path(path)).unwrap().count() as u64;
    for name in ["state/fs/work", "state/fs/kept"] {
        held.insert(name.into(), count(name));
    }
    for (name, pid) in sandbox.servers() {
        let mounts = fs::read_to_string(format!("/proc/{pid}/mountinfo")).unwrap();
        let root = sandbox.path("").display().to_string();
        held.extend([
            (format!("{name} {pid} descriptors"), process::open_files(pid).len() as u64),
            (format!("{name} {pid} threads"), process::number(pid, "status", "Threads")),
            (format!("{name} {pid} mounts"), mounts.matches(&root).count() as u64),
        ]);
    }
    held
}

fn leave_nothing_behind(rounds: usize) {
    let mut sandbox = Sandbox::new();
    sandbox.set("TXN_IDLE_MS", "3600000");
    sandbox.sh("touch count; txn gc --set-max-size 200K");
    let run = |rounds| {
        outlast(sandbox.start_sh(&format!("{ROUND}\nfor i in {{1..{rounds}}}; do round; done")))
            .ok()
    };
    let kib = || {
        Vec::from_iter(
            sandbox
                .servers()
                .into_iter()
                .map(|(name, pid)| (name, process::number(pid, "status", "RssAnon"))),
        )
    };
    let at_rest = || {
        sandbox.assert_settles();
        wait_until("no thread waits for work", || {
            let threads = sandbox
                .servers()
                .into_iter()
                .flat_map(|(_, pid)| fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten());
            let mut names = threads.flat_map(|thread| fs::read(thread.path().join("comm")));
            names.all(|name| name != b"worker\n")
        });
    };
    run(1);
    at_rest();
    let (first, first_kib) = (holdings(&sandbox), kib());

    run(rounds);
    at_rest();
    // The broker may not yet have closed the connection of the last look, now or at first.
    let is_back = |now: BTreeMap<String, u64>| {
        // A server keeps up to four idle threads, once it has needed them.
        let most = |name: &String| first[name] + if name.ends_with("threads") { 4 } else { 0 };
        now.keys().eq(first.keys()) && now.iter().all(|(name, count)| *count <= most(name))
    };
    assert!(comes_true(|| is_back(holdings(&sandbox))), "{first:#?} {:#?}", holdings(&sandbox));
    println!("{first:#?}\nKiB at first: {first_kib:?}\nKiB at last: {:?}", kib());
    for ((name, first), (_, last)) in first_kib.into_iter().zip(kib()) {
        assert!(last < first + 1024, "{name} grew from {first} to {last} KiB");
    }
    assert_eq!(sandbox.sh("wc -l <count"), format!("{}\n", 4 * (rounds + 1)));
    let counter = |name: &str| sandbox.json("stats")[name].as_u64().unwrap();
    assert_eq!(counter("log_records"), 0);
    let entries = |path| fs::read_dir(sandbox.path(path)).unwrap().count() as u64;
    assert!(entries("state/lm") <= 2);
    assert!((100 << 10..=200 << 10).contains(&counter("history_bytes")));
    // One entry holds the bounds.
    assert_eq!(entries("state/fs/history"), counter("history_commits") + 1);
    assert_eq!(fs::read_to_string(sandbox.node().diagnostics()).unwrap(), "");
}

#[test]
fn a_hundred_mixed_transactions_leave_nothing_behind() {
    leave_nothing_behind(10);
}

mod long {
    #[test]
    #[ignore = "long"]
    fn ten_thousand_mixed_transactions_leave_nothing_behind() {
        super::leave_nothing_behind(1000);
    }
}
