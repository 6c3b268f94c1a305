//! `txn run --retry` and `--isolation`.

use crate::harness::Sandbox;

#[test]
fn four_loops_that_each_add_1_to_a_counter_25_times_end_at_100() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo 0 >counter");
    let script = "for _ in $(seq 25); do
                      txn run --retry 1000 -- sh -c 'n=$(cat counter) && echo $((n + 1)) >counter'
                  done";
    for job in [(); 4].map(|()| sandbox.start_sh(script)) {
        job.wait().ok();
    }
    assert_eq!(sandbox.sh("cat counter"), "100\n");
    sandbox.assert_settles();
}

/// The first `conflicts` attempts write to `file` through descriptor 3 too, which is an outside edit.
fn conflicting(options: &str, conflicts: u32, script: &str) -> String {
    format!(
        "txn run {options} -- bash -c '{script}; echo >>$SCRATCH/attempts; echo inside >>file
         [ $(wc -l <$SCRATCH/attempts) -gt {conflicts} ] || echo outside >&3' 3>>file"
    )
}

#[test]
fn each_attempt_starts_as_the_first_did_and_leaves_no_kept_work() {
    let sandbox = Sandbox::new();
    let run = conflicting("--retry 2", 2, "cat; grep -E \"Sig(Blk|Ign)\" /proc/self/status");
    let output = sandbox.sh(&format!("seq 2 >$SCRATCH/input; {{ read; {run}; }} <$SCRATCH/input"));
    assert!(output.starts_with("2\nSigBlk"), "{output}");
    assert_eq!(output, output[..output.len() / 3].repeat(3));
    assert_eq!(sandbox.sh("cat file"), "outside\noutside\ninside\n");
    sandbox.assert_settles();
}

#[test]
fn only_the_last_attempt_stays_kept() {
    let sandbox = Sandbox::new();
    sandbox.start_sh(&conflicting("--retry 2", 9, "true")).wait().fails(75, &["file"]);
    assert_eq!(sandbox.sh("wc -l <$SCRATCH/attempts"), "3\n");
    let kept = sandbox.only_transaction();
    sandbox.txn(&["abort", &kept]).ok();
}

#[test]
fn a_command_is_not_run_again_for_its_own_failure_or_without_its_input() {
    let sandbox = Sandbox::new();
    assert_eq!(sandbox.run(&["--retry", "3"], "echo ran; exit 75").exits(75).stdout, "ran\n");
    let piped = |script| {
        format!(": >$SCRATCH/attempts; echo data | {}", conflicting("--retry 3", 1, script))
    };
    sandbox.sh(&piped("true"));
    sandbox.start_sh(&piped("cat >copy")).wait().fails(75, &["pipe"]);
    assert_eq!(sandbox.sh("ls; wc -l <$SCRATCH/attempts"), "file\n1\n");
}

#[test]
fn serializable_refuses_the_write_skew_that_the_default_allows() {
    let skews = [
        ("grep -q on b; echo off >a", "grep -q on a; echo off >b"),
        ("[ ! -e y ]; touch x", "[ ! -e x ]; touch y"),
        ("[ -z \"$(ls dir)\" ]; touch dir/x", "[ -z \"$(ls dir)\" ]; touch dir/y"),
    ];
    for (slow, quick) in skews {
        for (level, code) in [("default", 0), ("serializable", 75)] {
            let sandbox = Sandbox::new();
            sandbox.reset("mkdir dir; echo on | tee a >b");
            let options = ["--isolation", level];
            let mut first = sandbox.start_run(&options, &format!("{slow}; hold it"));
            let hold = sandbox.held(&mut first, "it");
            sandbox.run(&options, quick).ok();
            let between = sandbox.tree();
            hold.release();
            first.wait().fails(code, &[]);
            if code != 0 {
                sandbox.tree().assert_untouched_since(&between);
            }
        }
    }
}
