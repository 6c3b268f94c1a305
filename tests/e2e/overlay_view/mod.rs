//! `txn run --view overlay`: the same commit, recovery, review and undo, under another view.

mod conflicts;
mod differences;
mod refusals;

use crate::harness::{Case, Sandbox, Tree, process, wait_until};
use crate::random;

const OVERLAY: &[&str] = &["--view", "overlay"];

const SETUP: &str = "
    mkdir -p kept/inner gone/inner again; seq 3000 | tee edited replaced deleted kept/f >gone/f
    echo left >left; echo right >right; echo old >again/old; ln -s edited link; mkfifo pipe
    setfattr -n user.old -v 1 edited; setfattr -n user.stays -v 2 edited; truncate -s 9M sparse";

const WORK: &str = "
    echo appended >>edited; printf patch | dd of=edited bs=1 seek=5000 conv=notrunc status=none
    setfattr -x user.old edited; setfattr -n user.new -v 3 kept; chmod 700 kept; chmod 750 .
    sed -i s/1/one/ replaced; rm deleted; mv left t; mv right left; mv t right; chmod 600 left
    mkdir -p new/inner; seq 500 >new/inner/f; ln -s nowhere new/link; mkfifo new/pipe
    setfattr -n user.own -v 4 new/inner/f; touch -d @1234567890.5 new/inner/f new/inner kept/inner
    mkdir mixed; echo 1 >mixed/one; ln mixed/one two; mv kept/f mixed/f; mkdir -m 500 mixed/closed
    rm -r gone again; mkdir again; echo new >again/new; ln -sf right link; rm pipe; echo x >>sparse
    touch \"$(printf 'odd\\n\\377,:\\\\')\"; echo secret >hidden; chmod 0 hidden; find . | sort";

fn check(sandbox: &Sandbox, setup: &str, script: &str) {
    Case { setup, script, ..Case::default() }.check_with(sandbox, OVERLAY);
}

/// The trees before and after a bare run of the work. The volume is left as before.
fn bare_trees(sandbox: &Sandbox) -> (Tree, Tree) {
    sandbox.reset(SETUP);
    sandbox.sh(WORK);
    let done = sandbox.tree();
    sandbox.reset(SETUP);
    (sandbox.tree(), done)
}

fn assert_layers_go(sandbox: &Sandbox) {
    let left = r#"cd "$TXN_HOME/fs"; ls work; ls layers | grep -v spare || true"#;
    wait_until("the layers have gone", || sandbox.sh(left).is_empty());
}

#[test]
fn it_leaves_what_the_bare_command_does() {
    let sandbox = Sandbox::new();
    check(&sandbox, SETUP, WORK);
    assert_layers_go(&sandbox);
    sandbox.assert_settles();
}

#[test]
fn it_does_so_with_the_state_on_another_file_system_or_in_the_volume() {
    let mut sandbox = Sandbox::new();
    let other = sandbox.add_other_file_system();
    sandbox.move_to("volume", other.as_ref());
    check(&sandbox, SETUP, WORK);

    let sandbox = Sandbox::new();
    let whole = [OVERLAY, &["-v", ".."]].concat();
    sandbox
        .run(
            &whole,
            r#"echo new >file; ! touch "$TXN_HOME/stray" 2>/dev/null; txn list >/dev/null"#,
        )
        .ok();
    assert_eq!(sandbox.sh("cat file"), "new\n");
}

#[test]
fn existing_files_keep_their_inodes_through_edits_and_renames() {
    let sandbox = Sandbox::new();
    sandbox.reset(SETUP);
    let before = sandbox.sh("echo unlike >>kept/f; stat -c %i edited left right kept/f kept");
    sandbox.run(OVERLAY, WORK).ok();
    assert_eq!(sandbox.sh("stat -c %i edited right left mixed/f kept"), before);
}

#[test]
fn a_mode_that_is_opened_and_closed_again_does_not_stop_the_commit() {
    let setup = "mkdir -p ro/gone; touch ro/f ro/gone/f; chmod -R a-w ro";
    let script = "chmod -R u+w ro; echo 1 | tee ro/new >ro/f; rm -r ro/gone; chmod -R a-w ro";
    check(&Sandbox::new(), setup, script);
}

#[test]
fn reading_or_opening_for_writing_changes_nothing() {
    let sandbox = Sandbox::new();
    sandbox.reset(SETUP);
    let (before, forces) = (sandbox.tree(), sandbox.log_forces());
    sandbox.run(OVERLAY, "ls -lR; exec 3<>kept/f; cat edited kept/f; ls kept").ok();
    sandbox.tree().assert_untouched_since(&before);
    assert_eq!(sandbox.log_forces(), forces);
}

#[test]
fn an_edit_of_a_large_file_keeps_only_its_blocks_in_history() {
    let sandbox = Sandbox::new();
    sandbox.sh("yes | head -c 16M >big");
    sandbox.run(OVERLAY, "echo patch | dd of=big bs=1 seek=9000000 conv=notrunc status=none").ok();
    assert!(sandbox.json("stats")["history_bytes"].as_u64().unwrap() < 64 << 10);
    assert_eq!(sandbox.sh("txn undo 2>/dev/null; yes | head -c 16M | cmp - big"), "");
}

#[test]
fn a_commit_is_undone() {
    let sandbox = Sandbox::new();
    sandbox.reset(SETUP);
    let before = sandbox.tree();
    sandbox.run(OVERLAY, WORK).ok();
    sandbox.txn(&["undo"]).ok();
    sandbox.tree().without_inodes().assert_like(&before.without_inodes());
}

#[test]
fn review_shows_what_it_does_under_the_served_view() {
    let sandbox = Sandbox::new();
    let script =
        "echo more >>edited; rm -r gone; mv left moved; mkdir new; echo 1 >new/f; chmod 600 right";
    let review = |options| {
        sandbox.reset(SETUP);
        let mut job = sandbox.start_run(options, &format!("{script}; hold done; exit 1"));
        let hold = sandbox.held(&mut job, "done");
        let number = sandbox.only_transaction();
        let shown = ["status", "diff"].map(|verb| sandbox.txn(&[verb, &number]).ok());
        hold.release();
        job.wait().fails(1, &[]);
        (
            shown,
            sandbox
                .run(&[options, &["--dry-run"]].concat(), script)
                .exits(0)
                .stderr
                .lines()
                .count(),
        )
    };
    let served = review(&[]);
    assert!(served.0[0].contains("renamed") && served.0[1].contains("+more"), "{served:?}");
    assert_eq!(review(OVERLAY), served);
}

#[test]
fn kept_work_takes_more_commands_and_commits() {
    let sandbox = Sandbox::new();
    let more = "setfattr -x user.own new/inner/f; echo more | tee -a edited >>new/inner/f";
    sandbox.reset(SETUP);
    sandbox.sh(&format!("{WORK}; {more}"));
    let bare = sandbox.tree();
    sandbox.reset(SETUP);
    sandbox.run(&[OVERLAY, &["--keep=work"]].concat(), WORK).fails(0, &[]);
    sandbox.txn(&["stop"]).ok();
    sandbox.run(&["--in", "work"], more).ok();
    sandbox.txn(&["commit", "work"]).ok();
    sandbox.tree().assert_like(&bare);
}

#[test]
fn the_death_of_the_file_server_leaves_all_or_nothing() {
    let sandbox = Sandbox::new();
    for point in ["fs-preparing", "fs-staged", "fs-applying", "fs-detached", "fs-applied"] {
        let (before, done) = bare_trees(&sandbox);
        sandbox.arm(point);
        let mut job = sandbox.start_run(OVERLAY, WORK);
        let pause = sandbox.paused(&mut job, point);
        process::kill(&[sandbox.pid_of("fs")]);
        pause.release();
        if ["fs-preparing", "fs-staged"].contains(&point) {
            job.wait().fails(125, &[]);
            sandbox.txn(&["recover"]).ok();
            sandbox.tree().assert_untouched_since(&before);
        } else {
            job.wait().ok();
            sandbox.tree().assert_like(&done);
        }
        assert_layers_go(&sandbox);
    }
}

#[test]
fn its_processes_end_with_it_and_can_be_confined() {
    let sandbox = Sandbox::new();
    let confined = [OVERLAY, &["--confine"]].concat();
    let script = r#"setsid sleep 1000 & echo 1 >inside; ! touch "$SCRATCH/outside" 2>/dev/null"#;
    sandbox.run(&confined, script).fails(0, &["sleep"]);
    assert_eq!(sandbox.sh(r#"ls . "$SCRATCH" | grep side"#), "inside\n");
    sandbox.assert_settles();
}

#[test]
fn random_calls_commit_to_the_tree_that_the_command_saw() {
    let sandbox = Sandbox::new();
    random::with_scripts(&sandbox, |setup, script| {
        sandbox.reset(setup);
        let mut job =
            sandbox.start_run(OVERLAY, &format!("{script}echo $$ >$SCRATCH/pid; hold done"));
        let hold = sandbox.held(&mut job, "done");
        let pid = sandbox.sh("cat $SCRATCH/pid");
        let inside = format!("/proc/{}/root{}", pid.trim(), sandbox.path("volume").display());
        let seen = Tree::of(inside.as_ref());
        hold.release();
        job.wait().ok();
        let differences = sandbox.tree().without_layout().changes_since(&seen.without_layout());
        assert_eq!(differences, [""; 0]);
    });
}

mod as_root {
    use super::*;

    #[test]
    fn directories_move_and_hard_links_hold() {
        let setup = "mkdir -p a/b/c x y; echo 1 >a/b/c/f; echo 1 >x/one; ln x/one y/two
            echo 2 >x/only; ln x/only y/other; echo 3 >x/far; ln x/far $SCRATCH/far -f";
        let script = "mkdir n; mv a/b n/b; mv a n/b/c/a; echo 2 >>n/b/c/f; echo 2 >>x/one; cat y/two
            echo 3 >>x/only; rm x/only; chown 12:34 x/far; mv x/far n; mv y z; mknod null c 1 3
            setfattr -n trusted.overlay.own -v 1 z/two; mkdir m; setfattr -n trusted.overlay.own -v 1 m";
        check(&Sandbox::new(), setup, script);
    }

    #[test]
    fn capabilities_that_are_granted_again_outlast_commit_and_undo() {
        let sandbox = Sandbox::new();
        let grant = "setcap cap_net_raw+p program";
        for change in ["cp /bin/false program", "chown 5 program"] {
            sandbox.reset(&format!("cp /bin/true program; {grant}"));
            let granted = sandbox.sh("getcap program | grep net_raw");
            sandbox.run(OVERLAY, &format!("{change}; {grant}")).ok();
            assert_eq!(sandbox.sh("getcap program"), granted);
            assert_eq!(sandbox.sh("txn undo 2>/dev/null; getcap program"), granted);
        }
    }

    #[test]
    fn random_calls_give_what_they_give_bare() {
        let sandbox = Sandbox::new();
        let without_directory_links = r"sed -E '/0o4[0-7]{4}.,/s/.links.: [0-9]+//'";
        random::with_scripts(&sandbox, |setup, script| {
            let script = format!("set -o pipefail; {} | {without_directory_links}", script.trim());
            check(&sandbox, setup, &script)
        });
    }

    #[test]
    fn mounts_below_a_volume_commit_with_it() {
        let sandbox = Sandbox::with_own_mounts();
        sandbox.sh("mkdir -p above/below");
        sandbox.mount("-t tmpfs tmpfs volume/above/below");
        sandbox.run(OVERLAY, "echo 1 >one; echo 2 >above/below/two").ok();
        assert_eq!(sandbox.sh("cat one above/below/two"), "1\n2\n");
        sandbox.run(OVERLAY, "mv above moved").fails(125, &["above", "cannot be renamed"]);
    }

    #[test]
    fn it_needs_no_fuse_device_and_is_suggested_where_that_is_missing() {
        let sandbox = Sandbox::with_own_mounts();
        sandbox.mount("--bind /dev/null /dev/fuse");
        sandbox.run(&[], "touch served").fails(125, &["/dev/fuse", "--view overlay"]);
        sandbox.run(OVERLAY, "touch overlay").ok();
        assert_eq!(sandbox.sh("ls"), "overlay\n");
    }
}
