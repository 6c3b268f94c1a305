//! What the overlay view cannot honour is refused, and nothing runs.

use super::OVERLAY;
use crate::harness::Sandbox;

#[test]
fn options_and_nesting_that_need_the_served_view() {
    let sandbox = Sandbox::new();
    sandbox.txn(&["begin", "open"]).ok();
    for option in [["--isolation", "serializable"], ["--in", "open"]] {
        sandbox.run(&[OVERLAY, &option].concat(), "touch ran").fails(125, &["overlay", "--view"]);
    }
    sandbox.txn(&["abort", "open"]).ok();
    sandbox.run(&[], "txn run --view overlay -- touch ran").fails(125, &["overlay", "--top"]);
    sandbox.run(OVERLAY, "txn run -- touch ran").fails(125, &["overlay", "--top"]);
    sandbox.run(OVERLAY, "txsh -c 'begin || exit; touch ran; commit'").fails(125, &["overlay"]);
    assert_eq!(sandbox.sh("ls"), "");

    sandbox.run(OVERLAY, "txn run --top -- touch top; touch aborted; exit 1").fails(1, &[]);
    assert_eq!(sandbox.sh("ls"), "top\n");
}

#[test]
fn a_window_on_a_running_one() {
    let sandbox = Sandbox::new();
    let mut job = sandbox.start_run(OVERLAY, "hold running");
    let hold = sandbox.held(&mut job, "running");
    let (point, number) = (sandbox.path("scratch/point"), sandbox.only_transaction());
    std::fs::create_dir(&point).unwrap();
    sandbox.txn(&["mount", ".", point.to_str().unwrap(), "--tx", &number]).fails(1, &["overlay"]);
    hold.release();
    job.wait().ok();
}

#[test]
fn too_many_paths() {
    let mut sandbox = Sandbox::new();
    sandbox.set("TXN_MAX_PATHS", "50");
    sandbox.run(OVERLAY, "touch {1..60}").fails(125, &["TXN_MAX_PATHS"]);
    assert_eq!(sandbox.sh("ls"), "");
}

mod as_root {
    use super::*;
    use crate::harness::{SECOND_GROUP, USER};

    #[test]
    fn an_ordinary_users_volume_with_a_mount_or_another_group() {
        let sandbox = Sandbox::for_ordinary_user();
        sandbox.sh(&format!(
            "mkdir -p mounts/below group; chgrp {SECOND_GROUP} group; chmod g+s group"
        ));
        sandbox.mount(&format!("-t tmpfs -o uid={USER} tmpfs volume/mounts/below"));
        let run = |directory| sandbox.run(&[OVERLAY, &["-C", directory]].concat(), "touch ran");
        run("mounts").fails(125, &["below", "only root"]);
        run("group").fails(125, &["group", "only for root"]);
        assert_eq!(sandbox.sh("find . -name ran"), "");
    }

    #[test]
    fn a_state_directory_on_overlayfs() {
        let sandbox = Sandbox::with_own_mounts();
        sandbox.as_mounter("mkdir lower upper work state");
        sandbox.mount("-t overlay -o lowerdir=lower,upperdir=upper,workdir=work overlay state");
        sandbox.run(OVERLAY, "touch ran").fails(125, &["TXN_HOME", "overlayfs"]);
        sandbox.txn(&["stop"]).ok();
    }

    #[test]
    fn one_file_changed_through_two_volumes() {
        let sandbox = Sandbox::new();
        sandbox.sh("mkdir a b; echo 1 >a/f; ln a/f b/f");
        let both = [OVERLAY, &["-v", "a", "-v", "b"]].concat();
        sandbox.run(&both, "echo 2 >>a/f; echo 3 >>b/f").fails(125, &["two volumes"]);
        assert_eq!(sandbox.sh("cat a/f"), "1\n");
    }
}
