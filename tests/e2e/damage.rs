//! Damage to the node's own state ends in the right result, or in an error whose remedy works.

use std::fs;

use libtx::services::lm;

use crate::harness::{Sandbox, process};

const SETUP: &str = "echo old >edited; echo old >removed";
const WORK: &str = "echo new >edited; rm removed; echo added >added";
const BEFORE: &str = "edited:old\nremoved:old\n";
const AFTER: &str = "added:added\nedited:new\n";
const REMEDY: &str = "`txn recover --abandon-log`";

/// For scripts: `flip FILE OFFSET`, and `wipe FILE OFFSET` for all from there on.
const TOOLS: &str = r#"
    flip() { perl -e 'open F, "+<", $ARGV[0] or die; seek F, $ARGV[1], 0; read F, $b, 1 or die;
                      seek F, $ARGV[1], 0; print F $b ^ "\x02"' "$@"; }
    wipe() { size=$(stat -c %s "$1"); truncate -s "$2" "$1"; truncate -s "$size" "$1"; }
    cd "$TXN_HOME"; log=lm/0000000000000000.log"#;

fn contents(sandbox: &Sandbox) -> String {
    sandbox.sh("grep . *")
}

/// Kills everything when a commit has reached `point`. Returns the log's frames by their offsets.
fn crash_at(sandbox: &Sandbox, point: &str) -> Vec<usize> {
    sandbox.sh(&format!("{SETUP}; txn start"));
    sandbox.arm(point);
    let mut job = sandbox.start_run(&[], WORK);
    let pause = sandbox.paused(&mut job, point);
    // It marks the log between its answer to a force and the next request.
    lm::counters(&sandbox.node().connect().unwrap()).unwrap();
    let node = sandbox.servers().into_iter().map(|(_, pid)| pid);
    process::kill(&node.chain([job.pid()]).collect::<Vec<_>>());
    pause.release();
    let log = fs::read(sandbox.path("state/lm/0000000000000000.log")).unwrap();
    let length = |at: usize| u32::from_le_bytes(*log[at + 36..].first_chunk().unwrap()) as usize;
    let next = |&at: &usize| (length(at) > 0).then(|| at + 48 + length(at).next_multiple_of(8));
    std::iter::successors(Some(48), next).collect()
}

/// Runs `check` after each of `harms` to the state directory, which is put back in between.
fn try_each(sandbox: &Sandbox, harms: &[String], check: impl Fn(&str)) {
    sandbox.sh(r#"cd "$TXN_HOME"; tar -cf "$SCRATCH/log" lm log-end"#);
    for harm in harms {
        sandbox.sh(&format!("{TOOLS}; {harm}"));
        check(harm);
        sandbox.sh(r#"txn stop; cd "$TXN_HOME"; rm -rf lm; tar -xf "$SCRATCH/log""#);
    }
}

#[test]
fn no_damage_to_the_log_of_a_decided_commit_goes_unreported_or_changes_anything() {
    let (sandbox, stranger) = (Sandbox::new(), Sandbox::new());
    stranger.sh("txn run -- touch made; txn stop");
    let foreign = stranger.path("state/lm/0000000000000000.log").display().to_string();
    let [plan, commit, _mark] = crash_at(&sandbox, "tm-decided")[..] else {
        panic!("other frames")
    };
    let in_header = [0, 8, 12, 16, 24, 32, 40, 44];
    let in_commit = [0, 8, 16, 24, 28, 32, 36, 40, 44, 48, 80].map(|at| commit + at);
    let flips = in_header.into_iter().chain([plan + 36, plan + 100]).chain(in_commit);
    let mut harms: Vec<_> = flips.map(|at| format!("flip $log {at}")).collect();
    harms.extend([plan, commit, commit + 60].map(|at| format!("wipe $log {at}")));
    harms.extend([0, commit, 4096].map(|length| format!("truncate -s {length} $log")));
    harms.extend(["rm $log", "rm -r lm", "mv $log lm/0000000000001000.log"].map(String::from));
    harms.extend(["$log", "lm/0000000000100000.log"].map(|name| format!("cp {foreign} {name}")));
    let state = r#"cd "$TXN_HOME"; find lm fs/work -type f -exec cksum {} + 2>/dev/null | sort"#;
    try_each(&sandbox, &harms, |harm| {
        println!("{harm}");
        let before = sandbox.sh(state);
        sandbox.run(&[], "touch ran").fails(125, &["the log is damaged", "state/lm/", REMEDY]);
        assert_eq!((contents(&sandbox), sandbox.sh(state)), (BEFORE.into(), before));
    });
    sandbox.txn(&["recover"]).ok();
    assert_eq!(contents(&sandbox), AFTER);
}

#[test]
fn damage_to_what_was_never_relied_on_changes_no_outcome() {
    for (point, outcome) in [("fs-prepared", BEFORE), ("tm-decided", AFTER)] {
        let sandbox = Sandbox::new();
        let frames = crash_at(&sandbox, point);
        let harm = match frames[..] {
            // The plan was not forced, so this is what a power cut may leave of it.
            [plan, _] => format!("flip $log {}", plan + 100),
            _ => format!(
                "flip $log {}; flip $log 100000; flip log-end 5; echo >lm/stray",
                frames[2] + 9
            ),
        };
        sandbox.sh(&format!("{TOOLS}; {harm}; txn recover"));
        assert_eq!(contents(&sandbox), outcome);
        sandbox.assert_settles();
    }
}

#[test]
fn abandoning_a_damaged_log_names_the_commit_under_way_and_deletes_nothing() {
    for harm in ["flip $log 200", "rm -r lm"] {
        let sandbox = Sandbox::new();
        sandbox.txn(&["begin", "open"]).ok();
        sandbox.run(&["--in", "open"], "echo kept >kept").ok();
        sandbox.txn(&["recover", "--abandon-log"]).fails(1, &["the log is intact"]);
        crash_at(&sandbox, "fs-detached");
        sandbox.sh(&format!("{TOOLS}; {harm}"));
        sandbox.txn(&["recover"]).fails(1, &["the log is damaged", REMEDY]);
        assert!(sandbox.txn(&["doctor"]).exits(1).stdout.contains(REMEDY));
        let words = ["transaction 3 was under way", "half applied", "abandoned-1/work/"];
        sandbox.txn(&["recover", "--abandon-log"]).fails(0, &words);
        assert_eq!(contents(&sandbox), "edited:new\nremoved:old\n");
        let saved = sandbox.sh(r#"cd "$TXN_HOME"/abandoned-1/work/*; cat new-* displaced-*"#);
        assert_eq!(saved, "added\nold\n");
        sandbox.sh("txn commit open; txn run -- rm edited removed; txn stop; txn recover");
        assert_eq!(contents(&sandbox), "kept\n");
    }
}

#[test]
fn a_lost_number_file_is_replaced_and_no_number_in_use_comes_again() {
    for harm in ["flip tm/numbers 12", "flip tm/numbers 55", ": >tm/numbers", "rm -r tm"] {
        let sandbox = Sandbox::new();
        sandbox.txn(&["begin", "open"]).ok();
        crash_at(&sandbox, "tm-decided");
        sandbox.sh(&format!("{TOOLS}; {harm}; txn recover"));
        assert_eq!(contents(&sandbox), AFTER);
        sandbox.run(&[], "touch later").ok();
        let ids = sandbox.sh("txn log | awk '{ print $1 }'");
        assert_eq!(
            (ids.as_str(), sandbox.only_transaction().as_str()),
            ("TX\n3\n2\n", "1"),
            "{harm}"
        );
        sandbox.sh("txn undo 3; txn undo 2; txn commit 1");
        assert_eq!(contents(&sandbox), BEFORE);
    }
}

#[test]
fn damaged_kept_work_is_refused_alone_and_can_be_dropped() {
    let sandbox = Sandbox::new();
    sandbox.sh(SETUP);
    for harm in [
        "flip changes 0",
        "flip changes 5",
        "flip changes 40",
        "truncate -s 20 changes",
        "rm changes",
        "flip about 20",
        "rm about",
        "truncate -s 2 data-*",
        "rm data-*",
    ] {
        sandbox.run(&["--keep"], WORK).ok();
        let tid = sandbox.only_transaction();
        sandbox.sh(&format!("txn stop; {TOOLS}; cd fs/kept/*; {harm}"));
        println!("{harm}");
        let remedy = format!("`txn abort {tid}`");
        sandbox.txn(&["commit", &tid]).fails(1, &["state/fs/kept/", "is damaged", &remedy]);
        sandbox.run(&[], "touch other; rm other").ok();
        sandbox.txn(&["abort", &tid]).ok();
        assert_eq!(contents(&sandbox), BEFORE);
    }
    sandbox.assert_settles();
}

#[test]
fn damaged_history_stops_no_transaction_without_saying_what_to_remove() {
    let sandbox = Sandbox::new();
    sandbox.sh(SETUP);
    sandbox.run(&[], WORK).ok();
    sandbox.sh("txn gc --set-max-age 100h; txn stop");
    sandbox.sh(&format!("{TOOLS}; cd fs/history; flip bounds 9; wipe *.done/record 30"));
    sandbox.run(&[], "true").fails(125, &["history/bounds is damaged", "remove it"]);
    sandbox.sh(r#"rm "$TXN_HOME/fs/history/bounds"; txn run -- touch later; txn undo"#);
    sandbox.txn(&["undo", "1"]).fails(1, &["is damaged"]);
    sandbox.sh("txn log; txn gc");
    assert_eq!(contents(&sandbox), AFTER);
}
