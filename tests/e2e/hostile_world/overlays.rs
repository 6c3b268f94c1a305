//! A volume on overlayfs, as in a container, whose files start in the lower layer.

use super::{SETUP, WORK, crash_at, run_until};
use crate::harness::{Sandbox, Tree};

/// Gives `merged` an empty upper layer.
fn mount_afresh(sandbox: &Sandbox) {
    sandbox.as_mounter(
        "! mountpoint -q merged || umount -nl merged; rm -rf layers/upper layers/work
         mkdir -p layers/upper layers/work; touch -d @1000000000 layers/upper",
    );
    mount(sandbox);
}

fn mount_again(sandbox: &Sandbox) {
    sandbox.as_mounter("umount -nl merged");
    mount(sandbox);
}

fn mount(sandbox: &Sandbox) {
    sandbox.mount(
        "-t overlay overlay merged \
         -o userxattr,lowerdir=layers/lower,upperdir=layers/upper,workdir=layers/work",
    );
}

/// overlayfs counts the links of a directory only until that is copied up. Until it is mounted
/// again, it may show two inode numbers for one file.
fn merged(sandbox: &Sandbox) -> Tree {
    mount_again(sandbox);
    sandbox.tree_at("merged").without_directory_links()
}

/// Mounted by an ordinary user, overlayfs cannot note where a file was copied up from. So its inode
/// number changes once the kernel has forgotten it, and it looks replaced.
fn keeps_inode_numbers() -> bool {
    rustix::process::geteuid().is_root()
}

const MERGED: &[&str] = &["-v", "../merged"];

/// Also returns the work, and the trees before and after it.
fn set_up() -> (Sandbox, String, [Tree; 2]) {
    let sandbox = Sandbox::with_own_mounts();
    sandbox.sh(&format!(
        "mkdir -p ../merged ../layers/lower; cd ../layers/lower; {SETUP}; mkdir tree; echo a >tree/a
         find . -exec touch -d @1000000000 {{}} +"
    ));
    let work = format!("cd ../merged; {WORK}; mv tree renamed");
    mount_afresh(&sandbox);
    let before = merged(&sandbox);
    sandbox.sh(&work);
    let after = merged(&sandbox);
    mount_afresh(&sandbox);
    (sandbox, work, [before, after])
}

#[test]
fn work_is_aborted_committed_and_undone() {
    let (sandbox, work, [before, after]) = set_up();
    let lower = sandbox.tree_at("layers/lower");
    sandbox.run(MERGED, &format!("{work}; exit 7")).fails(7, &[]);
    assert_eq!(sandbox.sh("ls -A ../layers/upper"), "");
    sandbox.run(MERGED, &work).ok();
    merged(&sandbox).assert_like(&after);
    let undo = sandbox.txn(&["undo"]);
    if keeps_inode_numbers() || undo.status.success() {
        undo.ok();
        merged(&sandbox).assert_like(&before);
    } else {
        undo.fails(75, &["has changed"]);
        merged(&sandbox).assert_like(&after);
    }
    sandbox.tree_at("layers/lower").assert_untouched_since(&lower);
}

#[test]
fn a_commit_is_recovered_after_the_overlay_is_mounted_again() {
    let (sandbox, work, [before, after]) = set_up();
    for point in ["fs-staged", "tm-decided", "fs-edited", "fs-detached", "fs-applied"] {
        println!("at {point}");
        mount_afresh(&sandbox);
        crash_at(&sandbox, MERGED, &work, point);
        mount_again(&sandbox);
        let recovery = sandbox.txn(&["recover"]);
        if keeps_inode_numbers() || recovery.status.success() {
            recovery.ok();
        } else {
            recovery.fails(76, &["txn commit --force"]);
            sandbox.txn(&["commit", "--force", &sandbox.only_transaction()]).ok();
        }
        merged(&sandbox).assert_like(if point == "fs-staged" { &before } else { &after });
    }
}

#[test]
fn an_outside_edit_refuses_the_commit_and_a_mere_copy_up_does_not() {
    let (sandbox, work, [_, after]) = set_up();
    for (outside, code) in [("echo outside >>dir/edited", 75), (": >>dir/edited; : >>gone/file", 0)]
    {
        mount_afresh(&sandbox);
        let (job, hold) = run_until(&sandbox, MERGED, &work, "running");
        sandbox.sh(&format!("cd ../merged; {outside}"));
        hold.release();
        job.wait().fails(code, &[]);
        if code == 75 {
            assert_eq!(sandbox.sh("tail -n 1 ../merged/dir/edited"), "outside\n");
            sandbox.txn(&["commit", "--force", &sandbox.only_transaction()]).ok();
        }
        merged(&sandbox).assert_like(&after);
    }
}
