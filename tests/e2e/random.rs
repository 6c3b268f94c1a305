//! Random calls, in a transaction and bare. `TXN_TEST_SEEDS=N` tries N times as many seeds.

use std::env;
use std::ops::Range;

use crate::harness::{Case, Sandbox, process};

pub fn seeds() -> Range<u64> {
    0..4 * env::var("TXN_TEST_SEEDS").map_or(1, |factor| factor.parse().unwrap())
}

/// A setup that grows a tree, and a script that goes on from there.
pub fn scripts(seed: u64) -> (String, String) {
    println!("seed {seed}");
    let program = include_str!("random_calls.py");
    let calls = |part| format!("python3 - {seed}-{part} 150 <<'PYTHON'\n{program}\nPYTHON\n");
    (calls("setup"), calls("script"))
}

fn agree(sandbox: &Sandbox, seeds: Range<u64>) {
    for seed in seeds {
        let (setup, script) = scripts(seed);
        Case { setup: &setup, script: &script, ..Case::default() }.check_in(sandbox);
    }
}

#[test]
fn results_and_trees_agree() {
    agree(&Sandbox::new(), seeds());
}

#[test]
fn results_and_trees_agree_with_the_state_on_another_mount() {
    let sandbox = Sandbox::with_own_mounts();
    sandbox.mount("-t tmpfs -o mode=755 tmpfs volume");
    agree(&sandbox, seeds());
}

#[test]
fn recovery_finishes_the_commit_from_any_step() {
    let sandbox = Sandbox::new();
    let points = ["fs-applying", "fs-edited", "fs-detached", "fs-attached", "fs-applied"];
    for seed in seeds() {
        let (setup, script) = scripts(seed);
        sandbox.reset(&setup);
        sandbox.sh(&script);
        let bare = sandbox.tree();
        sandbox.reset(&setup);
        sandbox.arm(points[0]);
        let mut job = sandbox.start_run(&[], &script);
        for (index, point) in points.iter().enumerate() {
            let pause = sandbox.paused(&mut job, point);
            points.get(index + 1).into_iter().for_each(|next| sandbox.arm(next));
            process::kill(&[sandbox.pid_of("fs")]);
            pause.release();
        }
        job.wait().ok();
        sandbox.tree().assert_like(&bare);
    }
}

#[test]
fn kept_work_commits_to_the_same_tree() {
    let sandbox = Sandbox::new();
    for seed in seeds() {
        let (setup, script) = scripts(seed);
        let script = format!("{script}chmod u+w .; echo inside >clash");
        sandbox.reset(&setup);
        sandbox.sh(&script);
        let bare = sandbox.tree();
        sandbox.reset(&setup);
        let mut job = sandbox.start_run(&[], &format!("{script}; hold done"));
        let hold = sandbox.held(&mut job, "done");
        sandbox.sh("mkdir -p clash/outside");
        hold.release();
        job.wait().fails(75, &["clash"]);
        sandbox.txn(&["commit", "--force", &sandbox.only_transaction()]).ok();
        sandbox.tree().assert_like(&bare);
    }
}
