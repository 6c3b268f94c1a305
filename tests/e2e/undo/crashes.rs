//! `kill -9` of the whole node at each step of a commit and of an undo. History has a whole record
//! of what committed, and none of anything else.

use super::{assert_history_shares_no_inode, log, undo};
use crate::harness::{Job, Sandbox, Tree, process};

const SETUP: &str = "
    mkdir -p moved/inner removed/inner; seq 3000 | tee edited replaced deleted moved/f >removed/f
    echo left >left; echo right >right; ln edited alias; ln left lingering; ln removed/f removed/g";

const WORK: &str = "
    echo appended >>edited; printf patch | dd of=edited bs=1 seek=5000 conv=notrunc status=none
    sed -i s/1/one/ replaced; rm deleted lingering; chmod 600 right
    mkdir -p new/inner; seq 500 >new/inner/f; ln new/inner/f linked; ln -s edited symlink
    mv removed/inner new/rescued; rm -r removed; mv moved new/moved; truncate -s 9 new/moved/f";

fn in_both(script: &str) -> String {
    format!("for volume in . \"$OTHER\"; do (cd \"$volume\"\n{script}\n) done")
}

struct Scene {
    sandbox: Sandbox,
    other: String,
}

impl Scene {
    fn trees(&self) -> [Tree; 2] {
        [self.sandbox.tree(), self.sandbox.tree_at(&self.other)].map(Tree::without_inodes)
    }

    #[track_caller]
    fn assert_is(&self, wanted: &[Tree; 2]) {
        self.trees().iter().zip(wanted).for_each(|(now, then)| now.assert_untouched_since(then));
        assert_history_shares_no_inode(&self.sandbox);
        assert_eq!(self.sandbox.sh(r#"ls "$TXN_HOME/fs/work""#), "");
    }

    fn work(&self) -> Job {
        self.sandbox.start_run(&["-v", ".", "-v", &self.other], &in_both(WORK))
    }

    fn crash(&self, point: &str, start: impl FnOnce() -> Job) {
        self.sandbox.arm(point);
        let mut job = start();
        let pause = self.sandbox.paused(&mut job, point);
        let servers = self.sandbox.servers().into_iter().map(|(_, pid)| pid);
        process::kill(&servers.chain([job.pid()]).collect::<Vec<_>>());
        pause.release();
        self.sandbox.txn(&["recover"]).ok();
        self.sandbox.assert_settles();
    }
}

fn crash_at(point: &str, is_decided: bool) {
    let mut sandbox = Sandbox::new();
    let other = sandbox.add_other_file_system();
    let scene = Scene { sandbox, other };
    let sandbox = &scene.sandbox;
    sandbox.sh(&in_both(SETUP));
    let before = scene.trees();

    scene.crash(point, || scene.work());
    if !is_decided {
        scene.assert_is(&before);
        scene.work().wait().ok();
    }
    assert_eq!(log(sandbox).len(), 1);
    let after = scene.trees();

    scene.crash(point, || sandbox.start(&["txn", "undo"]));
    if !is_decided {
        scene.assert_is(&after);
        undo(sandbox);
    }
    assert_eq!(log(sandbox).len(), 2);
    scene.assert_is(&before);
    undo(sandbox);
    scene.assert_is(&after);
}

macro_rules! points {
    ($($point:ident: $is_decided:expr,)*) => {$(
        #[test]
        fn $point() {
            crash_at(&stringify!($point).replace('_', "-"), $is_decided);
        }
    )*};
}

points! {
    fs_preparing: false,
    fs_staged: false,
    fs_prepared: false,
    tm_decided: true,
    fs_applying: true,
    fs_edited: true,
    fs_stowed: true,
    fs_detached: true,
    fs_attached: true,
    fs_applied: true,
    fs_synced: true,
    fs_released: true,
    fs_publishing: true,
}

/// Kills the node at `point` of the commit of `script`, and runs `meanwhile` before it is back.
fn interrupt(sandbox: &Sandbox, script: &str, point: &str, meanwhile: &str) {
    sandbox.arm(point);
    let mut job = sandbox.start_run(&[], script);
    let pause = sandbox.paused(&mut job, point);
    let servers = sandbox.servers().into_iter().map(|(_, pid)| pid);
    process::kill(&servers.chain([job.pid()]).collect::<Vec<_>>());
    pause.release();
    sandbox.sh(meanwhile);
}

#[test]
fn an_edit_between_a_crash_and_the_redo_is_not_taken_for_the_commits() {
    let sandbox = Sandbox::new();
    interrupt(&sandbox, "echo ours >new", "fs-applied", "echo precious >>new");
    sandbox.txn(&["undo"]).fails(75, &["new has changed"]);
}

#[test]
fn a_commit_that_is_discarded_leaves_no_record() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo old | tee edited >removed");
    interrupt(&sandbox, "echo ours >edited; rm removed", "fs-applied", "echo precious >edited");
    sandbox.txn(&["recover"]).fails(76, &["edited"]);
    sandbox.txn(&["abort", "--force", &sandbox.only_transaction()]).ok();
    sandbox.txn(&["stop"]).ok();
    assert_eq!(log(&sandbox).len(), 0);
}
