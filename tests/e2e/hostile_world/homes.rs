//! A state directory that lies inside the volume, or has a very long path.

use super::{WORK, before_and_after};
use crate::harness::{Sandbox, wait_until};

/// Stops the node, which the harness does not know of, also if the test fails.
struct Scene(Sandbox);

impl Drop for Scene {
    fn drop(&mut self) {
        drop(self.0.start(&["txn", "stop"]).wait());
    }
}

/// The volume is the home directory, and the state is where it is by default.
fn at_home() -> Scene {
    let mut sandbox = Sandbox::new();
    sandbox.set("HOME", sandbox.path("volume"));
    sandbox.set("TXN_HOME", "");
    sandbox.set("XDG_STATE_HOME", "");
    Scene(sandbox)
}

/// Commits, undoes, keeps open and recovers the work in the directory `name`.
fn do_everything(sandbox: &Sandbox, name: &str) {
    let (before, after) = before_and_after(sandbox, name);
    let work = format!("cd '{}'; {WORK}", sandbox.path(name).display());
    sandbox.run(&[], &format!("{work}; txn list; exit 7")).fails(7, &[]);
    sandbox.tree_at(name).assert_untouched_since(&before);
    sandbox.run(&["--keep=work"], &format!("txn run -- bash -ec \"{work}\"")).ok();
    sandbox.sh("txn stop; txn status work; txn diff work; txn commit work");
    sandbox.tree_at(name).assert_like(&after);
    sandbox.txn(&["undo"]).ok();
    sandbox.tree_at(name).assert_like(&before);

    let (job, pause) = super::run_until(sandbox, &[], &work, "fs-detached");
    sandbox.kill_everything();
    pause.release();
    wait_until("it has ended", || !crate::harness::process::is_alive(job.pid()));
    sandbox.txn(&["recover"]).ok();
    sandbox.tree_at(name).assert_like(&after);
}

#[test]
fn the_volume_may_be_the_home_directory() {
    let Scene(sandbox) = &at_home();
    sandbox.sh("mkdir project");
    do_everything(sandbox, "volume/project");
    sandbox.run(&[], "echo beside >.local/state/other").ok();
    assert_eq!(
        sandbox.sh("ls .local/state; txn log --json | grep -c .local/state/txn || :"),
        "other\ntxn\n0\n"
    );
}

#[test]
fn a_command_that_empties_the_home_directory_cannot_take_the_state_with_it() {
    let Scene(sandbox) = &at_home();
    sandbox.sh("echo precious | tee first >second; txn run -- rm first");
    sandbox.run(&["--keep=work"], "echo precious >third").ok();
    sandbox.run(&[], "mv .local moved").fails(1, &["busy"]);
    for sweep in ["rm -rf ~/{*,.local}", "chmod -R 0 ~/.local", "find ~ -type f -delete"] {
        let run = sandbox.run(&[], &format!("{sweep} || :; exit 7"));
        assert_eq!(run.status.code(), Some(7), "{}", run.report());
    }
    sandbox.sh("txn stop; txn undo; txn commit work");
    assert_eq!(sandbox.sh("cat first second third"), "precious\n".repeat(3));
}

/// A sandbox whose `TXN_HOME` is `bytes` long.
fn with_a_home_of(bytes: usize) -> Scene {
    let mut sandbox = Sandbox::new();
    let mut home = sandbox.path("state").into_os_string().into_string().unwrap();
    while home.len() < bytes {
        let left = bytes - home.len();
        home += &format!("/{}", "x".repeat(if left > 250 { 200 } else { left - 1 }));
    }
    sandbox.set("TXN_HOME", home);
    Scene(sandbox)
}

#[test]
fn the_longest_state_directory_works() {
    let Scene(sandbox) = &with_a_home_of(3840);
    do_everything(sandbox, "volume");
    sandbox.start_txsh("begin; echo shell >file; commit").wait().ok();
    sandbox.run(&["--confine"], "echo confined >>file").ok();
    assert_eq!(sandbox.sh("txn doctor >/dev/null; cat file"), "shell\nconfined\n");
}

#[test]
fn a_longer_one_is_refused_before_anything_runs() {
    for bytes in [3841, 4060, 4095, 5000] {
        let Scene(sandbox) = &with_a_home_of(bytes);
        sandbox.run(&[], "touch $SCRATCH/ran").fails(125, &["TXN_HOME", "3840", "shorter"]);
        assert!(!sandbox.path("scratch/ran").exists() && !sandbox.path("state").exists());
    }
}
