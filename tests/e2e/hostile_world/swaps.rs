//! A part of the volume is swapped for a symbolic link to a twin outside, and volumes overlap.
//! Nothing outside a volume is ever written.

use super::{WORK, before_and_after, crash_at, run_until};
use crate::harness::{Sandbox, Tree};

const DATA: &[&str] = &["-v", "../data"];

/// Returns the trees of `data` before and after the work, and that of its twin.
fn set_up(sandbox: &Sandbox) -> [Tree; 3] {
    sandbox.sh("mkdir -p ../data");
    let (before, after) = before_and_after(sandbox, "data");
    sandbox.sh("cd ..; rm -rf twin aside; cp -a data twin");
    [before, after, sandbox.tree_at("twin")]
}

fn swap(sandbox: &Sandbox, name: &str) {
    sandbox.sh(&format!("cd ..; mv data{name} aside; ln -s $PWD/twin{name} data{name}"));
}

fn work() -> String {
    format!("cd ../data; {WORK}")
}

/// The volume itself, directories that are written in and removed, and a file that is edited.
const NAMES: [&str; 5] = ["", "/dir", "/dir/inner", "/gone", "/dir/edited"];

#[test]
fn a_swap_stops_the_commit_until_it_is_taken_back() {
    let sandbox = Sandbox::new();
    for name in &NAMES[..4] {
        for (point, code) in [("running", 75), ("tm-decided", 76)] {
            println!("{name} at {point}");
            let [_, after, twin] = set_up(&sandbox);
            let (job, pause) = run_until(&sandbox, DATA, &work(), point);
            swap(&sandbox, name);
            pause.release();
            job.wait().fails(code, &[&format!("/data{name}")]);
            sandbox.tree_at("twin").assert_untouched_since(&twin);
            sandbox.sh(&format!("cd ..; rm data{name}; mv aside data{name}"));
            sandbox.txn(&["commit", &sandbox.only_transaction()]).ok();
            sandbox.tree_at("data").assert_like(&after);
        }
    }
}

/// Whether or not the commit can then be forced, it must not follow the link.
fn force_after_swaps(points: &[&str]) {
    let sandbox = Sandbox::new();
    // The first has all that it needs to make its files anywhere.
    for script in ["cd ../data; echo new | tee dir/{edited,inner/new} >gone/file".into(), work()] {
        for (name, point) in NAMES.iter().flat_map(|name| points.iter().map(move |at| (name, *at)))
        {
            println!("{name} at {point}");
            let [.., twin] = set_up(&sandbox);
            let (job, pause) = run_until(&sandbox, DATA, &script, point);
            if sandbox.path(&format!("data{name}")).exists() {
                swap(&sandbox, name);
            }
            pause.release();
            let run = job.wait();
            assert!(matches!(run.status.code(), Some(0 | 75 | 76)), "{}", run.report());
            if !run.status.success() {
                let number = sandbox.only_transaction();
                sandbox.sh(&format!("txn commit --force {number} || txn abort --force {number}"));
            }
            sandbox.tree_at("twin").assert_untouched_since(&twin);
            sandbox.sh("rm -r ../data");
        }
    }
}

#[test]
fn not_even_force_follows_a_link_out_of_the_volume() {
    force_after_swaps(&["running", "tm-decided"]);
}

#[test]
fn neither_recovery_nor_undo_follows_a_link_out_of_the_volume() {
    let sandbox = Sandbox::new();
    for name in &NAMES[..2] {
        let [before, _, twin] = set_up(&sandbox);
        crash_at(&sandbox, DATA, &work(), "fs-detached");
        for (verb, code) in [("recover", 76), ("undo", 75)] {
            swap(&sandbox, name);
            sandbox.txn(&[verb]).fails(code, &[&format!("/data{name}")]);
            sandbox.sh(&format!("cd ..; rm data{name}; mv aside data{name}; txn {verb}"));
        }
        sandbox.tree_at("twin").assert_untouched_since(&twin);
        // The swaps have moved the time of the volume's root.
        sandbox.sh("touch -d @1000000000 ../data");
        sandbox.tree_at("data").assert_like(&before);
    }
}

#[test]
fn transactions_over_a_directory_and_a_part_of_it_exclude_each_other() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p outer/inner; echo 0 >outer/inner/file");
    let script = "echo 1 >>outer/inner/file";
    let (job, hold) = run_until(&sandbox, &["-v", "outer/inner"], script, "running");
    for rival in ["echo 2 >>outer/inner/file", "mv outer moved", "rm -r outer"] {
        sandbox.run(&["--lock-wait", "0s"], rival).fails(75, &["locked"]);
    }
    sandbox.run(&[], "touch outer/inner/beside").ok();
    hold.release();
    job.wait().ok();
    assert_eq!(sandbox.sh("cd outer/inner; ls; cat file"), "beside\nfile\n0\n1\n");
}

#[test]
fn a_directory_that_two_volumes_show_through_a_bind_mount_loses_no_update() {
    let sandbox = Sandbox::with_own_mounts();
    sandbox.sh("mkdir ../alias dir; echo 0 >file");
    sandbox.mount("--bind volume alias");
    let both = ["-v", ".", "-v", "../alias"];
    sandbox.run(&both, "echo 1 >>file; echo 2 >>../alias/file; touch ours ../alias/theirs").ok();
    assert_eq!(sandbox.sh("ls -A; cat file"), "dir\nfile\nours\ntheirs\n0\n1\n2\n");
    let before = sandbox.tree();
    for clash in ["echo 1 >new; echo 2 >../alias/new", "rmdir dir; touch ../alias/dir/new"] {
        sandbox.run(&both, clash).fails(125, &["two mounts", "only one"]);
        sandbox.tree().assert_untouched_since(&before);
    }
}

mod long {
    #[test]
    #[ignore = "long"]
    fn no_link_is_followed_at_any_point() {
        super::force_after_swaps(&[
            "fs-preparing",
            "fs-staged",
            "fs-prepared",
            "fs-applying",
            "fs-edited",
            "fs-stowed",
            "fs-detached",
            "fs-attached",
        ]);
    }
}
