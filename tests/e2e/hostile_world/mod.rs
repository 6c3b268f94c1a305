//! Surroundings that work against a commit. Each ends in the right result, or in an error that
//! names its cause and remedy, with nothing lost.

mod after_a_crash;
mod full_disks;
mod homes;
mod lost_volumes;
mod overlays;
mod owners;
mod sqlite;
mod swaps;
mod two_nodes;

use crate::harness::{Job, Pause, Sandbox, Tree};

const SETUP: &str =
    "mkdir -p dir/inner gone; seq 3000 | tee dir/{edited,replaced,moved} >gone/file";

/// Has a step of every kind.
const WORK: &str = "
    seq 90000 >>dir/edited; sed -i s/1/one/ dir/replaced; mv dir/moved dir/inner/; rm -r gone
    mkdir dir/new; seq 90000 >dir/new/file; ln dir/edited dir/linked; chmod 700 dir/inner";

/// Fills the directory `name` by [`SETUP`]. Returns its tree, and the one that [`WORK`] leaves.
fn before_and_after(sandbox: &Sandbox, name: &str) -> (Tree, Tree) {
    let enter = format!("cd '{}'", sandbox.path(name).display());
    let set_up = format!(
        "{enter}; find . -mindepth 1 -delete; {SETUP}; find . -exec touch -d @1000000000 {{}} +"
    );
    sandbox.sh(&format!("{set_up}; {WORK}"));
    let after = sandbox.tree_at(name);
    sandbox.sh(&set_up);
    (sandbox.tree_at(name), after)
}

/// Runs `script` up to the pause point `point`. The point "running" is just before it exits.
#[track_caller]
fn run_until(sandbox: &Sandbox, options: &[&str], script: &str, point: &str) -> (Job, Pause) {
    if point == "running" {
        let mut job = sandbox.start_run(options, &format!("{script}; hold done"));
        let hold = sandbox.held(&mut job, "done");
        return (job, hold);
    }
    sandbox.arm(point);
    let mut job = sandbox.start_run(options, script);
    let pause = sandbox.paused(&mut job, point);
    (job, pause)
}

/// The same, and kills it there with its node.
#[track_caller]
fn crash_at(sandbox: &Sandbox, options: &[&str], script: &str, point: &str) {
    let (job, pause) = run_until(sandbox, options, script, point);
    crate::harness::process::kill(&[sandbox.node().pids(), vec![job.pid()]].concat());
    pause.release();
    assert_eq!(job.wait().status.code(), None);
}
