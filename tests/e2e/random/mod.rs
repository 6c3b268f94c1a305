//! Random calls and histories, held to a plain directory.
//!
//! `TXN_TEST_SEEDS=N` tries N times as many seeds, and `TXN_TEST_SEED=N` tries only that one.

use std::collections::BTreeMap;
use std::ops::Range;
use std::{env, thread};

use crate::harness::{Sandbox, process};

const PROGRAMS: [(&str, &str); 4] = [
    ("calls.py", include_str!("calls.py")),
    ("draw.py", include_str!("draw.py")),
    ("history.py", include_str!("history.py")),
    ("plain.py", include_str!("plain.py")),
];

fn setting(name: &str) -> Option<u64> {
    env::var(name).ok().map(|number| number.parse().expect("a number"))
}

/// Prints how to repeat the test with this seed alone, if that fails.
struct Replay(u64);

impl Drop for Replay {
    fn drop(&mut self) {
        if thread::panicking() {
            let test = thread::current().name().unwrap_or("random").replace("long::", "");
            println!("to replay it: TXN_TEST_SEED={} tests/run {test}", self.0);
        }
    }
}

fn for_each_of(usual: Range<u64>, mut test: impl FnMut(u64)) {
    let count = (usual.end - usual.start) * setting("TXN_TEST_SEEDS").unwrap_or(1);
    let chosen = setting("TXN_TEST_SEED").map(|seed| seed..seed + 1);
    for seed in chosen.unwrap_or(usual.start..usual.start + count) {
        let _replay = Replay(seed);
        test(seed);
    }
}

fn install(sandbox: &Sandbox) {
    for (name, text) in PROGRAMS {
        std::fs::write(sandbox.path("scratch").join(name), text).unwrap();
    }
}

/// Gives `test` a setup that grows a tree and a script that goes on from there, for each seed.
pub fn with_scripts(sandbox: &Sandbox, mut test: impl FnMut(&str, &str)) {
    install(sandbox);
    for_each_of(0..4, |seed| {
        let calls = |part| format!("python3 \"$SCRATCH/draw.py\" {seed}-{part} 150\n");
        test(&calls("setup"), &calls("script"));
    });
}

/// With an odd seed, the volume is on another file system than the node's state.
fn histories(seeds: Range<u64>) {
    let mut tally = BTreeMap::<String, u64>::new();
    for_each_of(seeds, |seed| {
        let mut sandbox = Sandbox::new();
        install(&sandbox);
        let home = if seed % 2 == 1 { sandbox.add_other_file_system() } else { "$PWD".into() };
        let said = sandbox.sh(&format!("python3 -u \"$SCRATCH/history.py\" {seed} \"{home}\""));
        let counts: BTreeMap<_, u64> = serde_json::from_str(said.lines().last().unwrap()).unwrap();
        for (what, count) in counts.into_iter().chain([("histories".into(), 1)]) {
            *tally.entry(what).or_default() += count;
        }
        sandbox.assert_settles();
    });
    println!("{tally:#?}");
}

#[test]
fn histories_agree_with_a_plain_directory() {
    histories(0..8);
}

/// Each of these has found a fault, with the calls that root can make.
#[test]
fn histories_that_once_failed_agree_too() {
    [90, 92, 177, 212, 257, 410, 421, 565, 930]
        .into_iter()
        .for_each(|seed| histories(seed..seed + 1));
}

mod long {
    #[test]
    #[ignore = "long"]
    fn histories_agree_with_a_plain_directory() {
        super::histories(0..1000);
    }
}

#[test]
fn recovery_finishes_the_commit_from_any_step() {
    let sandbox = Sandbox::new();
    let points = ["fs-applying", "fs-edited", "fs-detached", "fs-attached", "fs-applied"];
    with_scripts(&sandbox, |setup, script| {
        sandbox.reset(setup);
        sandbox.sh(script);
        let bare = sandbox.tree();
        sandbox.reset(setup);
        sandbox.arm(points[0]);
        let mut job = sandbox.start_run(&[], script);
        for (index, point) in points.iter().enumerate() {
            let pause = sandbox.paused(&mut job, point);
            points.get(index + 1).into_iter().for_each(|next| sandbox.arm(next));
            process::kill(&[sandbox.pid_of("fs")]);
            pause.release();
        }
        job.wait().ok();
        sandbox.tree().assert_like(&bare);
    });
}

#[test]
fn kept_work_commits_to_the_same_tree() {
    let sandbox = Sandbox::new();
    with_scripts(&sandbox, |setup, script| {
        let script = format!("{script}chmod u+w .; echo inside >clash");
        sandbox.reset(setup);
        sandbox.sh(&script);
        let bare = sandbox.tree();
        sandbox.reset(setup);
        let mut job = sandbox.start_run(&[], &format!("{script}; hold done"));
        let hold = sandbox.held(&mut job, "done");
        sandbox.sh("mkdir -p clash/outside");
        hold.release();
        job.wait().fails(75, &["clash"]);
        sandbox.txn(&["commit", "--force", &sandbox.only_transaction()]).ok();
        sandbox.tree().assert_like(&bare);
    });
}
