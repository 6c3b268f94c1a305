//! A volume that is read-only, unmounted, renamed or removed, at each moment of a transaction.

use super::{WORK, before_and_after, crash_at, run_until};
use crate::harness::{Sandbox, Tree};

const DATA: &[&str] = &["-v", "../data"];

struct Scene {
    sandbox: Sandbox,
    before: Tree,
    after: Tree,
    work: String,
}

impl Scene {
    /// The volume is `data`. If it is a mount, `store` shows the same files.
    fn new(is_mounted: bool) -> Self {
        let sandbox = Sandbox::with_own_mounts();
        sandbox.sh("mkdir ../data ../store");
        if is_mounted {
            sandbox.as_mounter("mount -nt tmpfs tmpfs store; mount -n --bind store data");
        }
        let (before, after) = before_and_after(&sandbox, "data");
        Self { sandbox, before, after, work: format!("cd ../data; {WORK}") }
    }

    fn start_again(&mut self) {
        (self.before, _) = before_and_after(&self.sandbox, "data");
    }

    /// Runs `lose` at each of `points`, and `restore` once `txn run` has failed with `words`. The
    /// files are at `meanwhile` until then.
    fn lose_at(
        &mut self,
        points: &[(&str, i32)],
        [lose, restore, meanwhile]: [&str; 3],
        words: &[&str],
    ) {
        for &(point, code) in points {
            println!("at {point}");
            let Self { sandbox, before, after, work } = &*self;
            let (job, pause) = run_until(sandbox, DATA, work, point);
            sandbox.as_mounter(lose);
            pause.release();
            job.wait().fails(code, &[&["/data"], words].concat());
            // Once it is staged, a volume that is out of reach keeps a hidden directory.
            if point == "running" && code == 75 {
                sandbox.tree_at(meanwhile).assert_untouched_since(before);
            }
            sandbox.run(&[], "echo unhindered >>file").ok();
            sandbox.as_mounter(restore);
            sandbox.txn(&["recover"]).ok();
            if code != 76 {
                sandbox.tree_at("data").assert_untouched_since(before);
            }
            match code {
                75 => drop(sandbox.txn(&["commit", &sandbox.only_transaction()]).ok()),
                125 => drop(sandbox.run(DATA, work).ok()),
                _ => {}
            }
            sandbox.tree_at("data").assert_like(after);
            assert_eq!(sandbox.sh(r#"txn list --json; ls "$TXN_HOME/fs/work""#), "[]\n");
            self.start_again();
        }
    }
}

const READ_ONLY: &str = "mount -n --options-mode ignore -o remount,bind,ro data";
const WRITABLE: &str = "mount -n --options-mode ignore -o remount,bind,rw data";
const UNMOUNT: &str = "umount -nl data";
const MOUNT: &str = "mount -n --bind store data";

#[test]
fn a_read_only_volume_can_be_read_and_refuses_writes_as_it_does_bare() {
    let Scene { sandbox, before, .. } = Scene::new(true);
    sandbox.as_mounter(READ_ONLY);
    let both = ["-v", ".", "-v", "../data"];
    sandbox.run(&both, "cp ../data/gone/file copy").ok();
    sandbox.run(&both, "rm copy; rm ../data/gone/file").fails(1, &["Read-only file system"]);
    sandbox.sh("cmp copy ../data/gone/file");
    sandbox.tree_at("data").assert_untouched_since(&before);
}

#[test]
fn a_volume_that_turns_read_only_midway_is_committed_to_once_it_is_writable() {
    let points = [("running", 125), ("tm-decided", 76), ("fs-detached", 76)];
    let words = ["Read-only file system", "mount it read-write"];
    Scene::new(true).lose_at(&points[..1], [READ_ONLY, WRITABLE, "data"], &words);
    // The file that holds the commit's space keeps the mount writable until apply begins.
    Scene::new(true).lose_at(
        &[("fs-applying", 76), points[2]],
        [READ_ONLY, WRITABLE, "data"],
        &words,
    );
}

const MISSING: &[&str] = &["is missing or was replaced", "mount it or put it back"];
const AROUND_THE_DECISION: &[(&str, i32)] =
    &[("running", 75), ("fs-staged", 75), ("tm-decided", 76)];

#[test]
fn a_volume_that_is_unmounted_is_committed_to_once_it_is_back() {
    let restore = format!(r#"[ -z "$(ls -A data)" ]; {MOUNT}"#);
    Scene::new(true).lose_at(AROUND_THE_DECISION, [UNMOUNT, &restore, "store"], MISSING);
}

#[test]
fn a_volume_that_is_renamed_is_committed_to_once_it_is_back() {
    let moves = ["mv data renamed; mkdir data", "rmdir data; mv renamed data", "renamed"];
    Scene::new(false).lose_at(AROUND_THE_DECISION, moves, MISSING);
}

#[test]
fn the_work_for_a_volume_that_was_removed_is_kept_and_can_be_forced_into_a_new_one() {
    let Scene { sandbox, .. } = Scene::new(false);
    let (job, pause) = run_until(&sandbox, DATA, "echo precious >../data/dir/new", "running");
    sandbox.sh("rm -r ../data");
    pause.release();
    job.wait().fails(75, MISSING);
    let number = sandbox.only_transaction();
    sandbox.txn(&["commit", "--force", &number]).fails(1, MISSING);
    sandbox.sh("mkdir ../data");
    sandbox.txn(&["commit", "--force", &number]).ok();
    assert_eq!(sandbox.sh("cat ../data/dir/new"), "precious\n");
}

#[test]
fn a_volume_that_is_missing_at_recovery_holds_back_only_its_own_transactions() {
    let mut scene = Scene::new(true);
    for point in ["tm-decided", "fs-detached", "fs-applied"] {
        let Scene { sandbox, after, work, .. } = &scene;
        sandbox.sh("rm -f *; txn begin open; txn run --in open -- touch opened");
        // A second commit, to a volume that stays, is in the log too.
        let (other, pause) = run_until(sandbox, &[], "echo recovered >file", "fs-prepared");
        sandbox.arm("fs-synced");
        pause.release();
        let synced = sandbox.path("pauses/fs-synced.reached");
        crate::harness::wait_until("it is applied", || synced.exists());
        // It would start the next node before the volume has gone.
        crate::harness::process::kill(&[other.pid()]);
        crash_at(sandbox, DATA, work, point);
        std::fs::remove_file(synced).unwrap();
        sandbox.as_mounter(UNMOUNT);

        sandbox.txn(&["recover"]).fails(76, &[MISSING, &["/data", "txn recover"]].concat());
        sandbox.run(DATA, "touch ../data/stray").fails(125, &["/data", "unfinished"]);
        sandbox.sh(
            "txn run -- sh -c 'echo later >>file'; txn commit open; txn undo; txn undo; txn stop",
        );
        assert_eq!(sandbox.sh("ls -A ../data; ls; cat file"), "file\nopened\nrecovered\nlater\n");
        crate::harness::wait_until("only that is left", || sandbox.transactions().len() == 1);

        sandbox.as_mounter(MOUNT);
        sandbox.txn(&["recover"]).ok();
        sandbox.tree_at("data").assert_like(after);
        scene.start_again();
    }
}

#[test]
fn what_an_abort_left_in_a_missing_volume_goes_once_that_is_back() {
    let Scene { sandbox, before, work, .. } = Scene::new(true);
    crash_at(&sandbox, DATA, &work, "fs-staged");
    sandbox.as_mounter(UNMOUNT);
    sandbox.sh("txn recover; txn run -- touch unhindered");
    sandbox.as_mounter(MOUNT);
    assert_eq!(sandbox.sh("ls -A ../data | grep -c ^.txn-work"), "1\n");
    sandbox.txn(&["recover"]).ok();
    sandbox.tree_at("data").assert_untouched_since(&before);
}

#[test]
fn open_work_waits_for_its_volume_and_has_its_locks_when_that_is_back() {
    let Scene { sandbox, after, work, .. } = Scene::new(true);
    sandbox.txn(&["begin", "open", "-v", "../data"]).ok();
    sandbox.run(&["--in", "open"], &work).ok();
    sandbox.txn(&["stop"]).ok();
    sandbox.as_mounter(UNMOUNT);
    sandbox.txn(&["commit", "open"]).fails(75, MISSING);
    sandbox.run(&["--in", "open"], "touch ../data/stray").fails(125, MISSING);
    assert_eq!(sandbox.sh("ls -A ../data"), "");
    sandbox.as_mounter(MOUNT);
    let rival = sandbox.run(&["-v", "../data", "--lock-wait", "0s"], "echo x >>../data/dir/edited");
    rival.fails(75, &["locked"]);
    sandbox.txn(&["commit", "open"]).ok();
    sandbox.tree_at("data").assert_like(&after);
}
