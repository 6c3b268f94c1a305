//! One test for each difference that the manual lists. Each also shows what the served view does.

use super::OVERLAY;
use crate::harness::Sandbox;

/// What `script`, and then `after`, print under the served view and under the overlay view.
fn under_each(setup: &str, script: &str, after: &str) -> [String; 2] {
    let sandbox = Sandbox::new();
    [&[], OVERLAY].map(|options| {
        sandbox.reset(setup);
        sandbox.run(options, script).ok() + &sandbox.sh(after)
    })
}

/// The exit code and the output of `script`, which has `outside` run at its `hold now`.
fn against(setup: &str, script: &str, outside: &str) -> [(i32, String); 2] {
    [&[], OVERLAY].map(|options| {
        let sandbox = Sandbox::new();
        sandbox.reset(setup);
        let mut job = sandbox.start_run(options, script);
        let hold = sandbox.held(&mut job, "now");
        let said = sandbox.sh(outside);
        hold.release();
        let run = job.wait();
        (run.status.code().unwrap(), said + &run.stdout)
    })
}

fn said(code: i32, text: &str) -> (i32, String) {
    (code, text.into())
}

#[test]
fn a_change_before_the_first_look_is_a_conflict_too() {
    let found = against("echo 1 >f", "hold now; echo 3 >>f", "echo 2 >>f");
    assert_eq!(found, [said(0, ""), said(75, "")]);
}

#[test]
fn a_write_keeps_no_rival_out() {
    let rival = "txn run --lock-wait 10ms -- sh -c 'echo 3 >>f' 2>/dev/null || echo refused";
    let found = against("echo 1 >f", "echo 2 >>f; hold now", rival);
    assert_eq!(found, [said(0, "refused\n"), said(75, "")]);
}

#[test]
fn an_open_file_shows_what_others_write() {
    let found =
        against("echo old >f", "exec 3<f; hold now; cat <&3", "txn run -- sh -c 'echo new >f'");
    assert_eq!(found, [said(0, "old\n"), said(0, "new\n")]);
}

#[test]
fn a_name_that_was_missing_can_stay_missing() {
    let script =
        "test ! -e f; hold now; for n in $(seq 30); do cat f 2>/dev/null && break; sleep 0.1; done";
    assert_eq!(against("", script, "echo new >f"), [said(0, "new\n"), said(0, "")]);
}

#[test]
fn advisory_locks_hold_only_inside() {
    let found =
        against("touch f", "exec 3<f; flock 3; hold now", "flock -n f echo free || echo held");
    assert_eq!(found, [said(0, "held\n"), said(0, "free\n")]);
}

#[test]
fn a_database_that_is_open_outside_refuses_the_commit() {
    let sandbox = Sandbox::new();
    sandbox.sh("sqlite3 db 'pragma journal_mode = wal; create table t(n)'");
    let open = r#"sqlite3 db 'select count(*) from t' '.shell touch $SCRATCH/open.held; while [ -e $SCRATCH/open.held ]; do sleep 0.01; done'"#;
    let mut outsider = sandbox.start_sh(open);
    let hold = sandbox.held(&mut outsider, "open");
    sandbox.run(OVERLAY, "sqlite3 db 'insert into t values (1)'").fails(75, &["has a lock on"]);
    sandbox.run(&[], "sqlite3 db 'insert into t values (2)'").ok();
    hold.release();
    outsider.wait().ok();
    assert_eq!(sandbox.sh("sqlite3 db 'pragma integrity_check; select n from t'"), "ok\n2\n");
}

#[test]
fn a_lock_file_that_came_and_went_is_not_known() {
    let script = "touch index.lock; echo 2 >>index; rm index.lock; hold now";
    assert_eq!(against("echo 1 >index", script, "touch index.lock"), [said(75, ""), said(0, "")]);
}

#[test]
fn the_removal_of_a_file_that_the_command_replaced_is_not_known() {
    assert_eq!(
        against("echo 1 >f", "sed -i s/1/2/ f; hold now", "rm f"),
        [said(75, ""), said(0, "")]
    );
}

#[test]
fn a_change_to_a_directory_s_mode_clashes_with_changes_in_it() {
    for (inside, outside) in [("touch d/f", "chmod 700 d"), ("chmod 700 d", "touch d/f")] {
        let found = against("mkdir d", &format!("{inside}; hold now"), outside);
        assert_eq!(found, [said(0, ""), said(75, "")]);
    }
}

#[test]
fn an_outside_write_through_a_dirty_mapping_is_reverted() {
    let script = r#"python3 -c "if 1:
        import mmap, os, subprocess, sys
        file = open('f', 'r+b'); mapped = mmap.mmap(file.fileno(), 0); mapped[8192] = ord('A')
        inside = 'printf x | dd of=f conv=notrunc status=none; echo; read go'
        pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        run = subprocess.Popen(['txn', 'run', '--view', sys.argv[1], 'sh', '-c', inside], **pipes)
        run.stdout.readline(); mapped[8192] = ord('B'); run.communicate(b'\n')
        print(run.returncode, chr(mapped[8192]))" "#;
    let sandbox = Sandbox::new();
    let found = ["served", "overlay"].map(|view| {
        sandbox.reset("head -c 16K /dev/urandom >f");
        sandbox.sh(&format!("{script} {view}"))
    });
    // The kernel may write the page back in between, and then it stamps the second write.
    let allowed = [["0 B\n", "75 B\n"], ["0 A\n", "75 B\n"]];
    assert!(found.iter().zip(allowed).all(|(it, allowed)| allowed.contains(&&**it)), "{found:?}");
}

#[test]
fn the_first_write_copies_the_whole_file() {
    let staged = r#"echo end >>big; sync big; [ "$(du -sm "$TXN_HOME" | cut -f1)" -gt 12 ] && echo copied || :"#;
    assert_eq!(under_each("yes | head -c 16M >big", staged, ""), ["", "copied\n"]);
}

#[test]
fn zeros_in_a_hole_and_reserved_space_are_not_allocated_in_an_existing_file() {
    let script =
        "head -c 64K /dev/zero | dd of=hole conv=notrunc status=none; fallocate -l 64K empty";
    let after = "for file in hole empty; do [ $(stat -c %b $file) -ge 128 ] && echo full || echo sparse; done";
    let found = under_each("truncate -s 64K hole; touch empty", script, after);
    assert_eq!(found, ["full\nfull\n", "sparse\nsparse\n"]);
}

#[test]
fn setting_only_the_atime_to_now_is_lost() {
    let after = "[ $(stat -c %X f) = 1000000000 ] && echo old || echo new";
    assert_eq!(under_each("touch f", "touch -a f", after), ["new\n", "old\n"]);
}

#[test]
fn a_changed_directory_shows_one_link() {
    assert_eq!(
        under_each("mkdir -p d/e", "touch d/f; stat -c %h d", "stat -c %h d"),
        ["3\n3\n", "1\n3\n"]
    );
}

mod as_root {
    use super::*;

    #[test]
    fn flags_are_accepted_and_lost() {
        let script = "chattr +i f 2>/dev/null || echo refused";
        assert_eq!(under_each("touch f", script, "rm f"), ["refused\n", ""]);
    }

    #[test]
    fn a_directory_with_a_long_path_cannot_move_to_another() {
        let setup = "long=$(printf %0200d 0); mkdir -p $long/$long/d";
        let script = r#"perl -e 'rename $ARGV[0], "e" or print "$!\n"' */*/d"#;
        assert_eq!(under_each(setup, script, ""), ["", "Invalid cross-device link\n"]);
    }

    #[test]
    fn a_link_in_another_volume_shows_a_change_only_after_commit() {
        let sandbox = Sandbox::new();
        let found = [&[], OVERLAY].map(|view| {
            sandbox.reset("mkdir d e; echo 1 >d/f; ln d/f e/f");
            let options = [view, &["-v", "d", "-v", "e"]].concat();
            sandbox.run(&options, "echo 2 >>d/f; cat e/f").ok() + &sandbox.sh("cat e/f")
        });
        assert_eq!(found, ["1\n2\n1\n2\n", "1\n1\n2\n"]);
    }

    #[test]
    fn a_device_with_the_number_zero_cannot_be_made_or_seen() {
        assert_eq!(under_each("mknod zero c 0 0", "test -e zero || echo no", ""), ["", "no\n"]);
        let found = under_each("", "mknod zero c 0 0 2>/dev/null || echo refused", "");
        assert_eq!(found, ["", "refused\n"]);
    }

    #[test]
    fn a_full_state_directory_fails_the_write_and_dooms_nothing() {
        let sandbox = Sandbox::with_own_mounts();
        sandbox.as_mounter("mkdir state; mount -n -t tmpfs -o size=8M,mode=700 tmpfs state");
        let script = "head -c 16M /dev/zero >big 2>/dev/null || rm big; touch done";
        sandbox.run(&[], script).fails(125, &[]);
        sandbox.run(OVERLAY, script).ok();
        assert_eq!(sandbox.sh("ls; txn stop"), "done\n");
    }
}

mod as_user {
    use super::*;

    #[test]
    fn an_existing_directory_cannot_be_renamed() {
        let script = r#"perl -e 'rename "a", "b" or print "$!\n"'; mv c d"#;
        let found = under_each("mkdir a c", script, "ls");
        assert_eq!(found, ["b\nd\n", "Invalid cross-device link\na\nd\n"]);
    }

    #[test]
    fn a_change_splits_hard_links() {
        let found = under_each("echo 1 >a; ln a b", "echo 2 >>a", "cat b; stat -c %h a");
        assert_eq!(found, ["1\n2\n2\n", "1\n1\n"]);
    }

    #[test]
    fn a_file_that_is_edited_and_renamed_and_a_changed_link_get_new_inodes() {
        let setup = "echo 1 >a; ln -s a link; stat -c %i a link >$SCRATCH/inodes";
        let after = "stat -c %i b link | grep -cxFf $SCRATCH/inodes || :";
        assert_eq!(under_each(setup, "echo 2 >>a; mv a b; touch -h link", after), ["2\n", "0\n"]);
    }

    #[test]
    fn a_file_that_is_edited_and_renamed_over_another_is_written_into_that() {
        let setup = "echo 1 >a; echo 2 >b; stat -c %i b >$SCRATCH/inode";
        let after = "cat b; stat -c %i b | grep -cxFf $SCRATCH/inode || :";
        assert_eq!(under_each(setup, "echo 3 >>a; mv a b", after), ["1\n3\n0\n", "1\n3\n1\n"]);
    }

    #[test]
    fn busy_directories_can_clash_with_edits_in_them() {
        let setup = "mkdir d; echo 1 >d/f";
        for (inside, outside) in
            [("echo 2 >>d/f", "touch new d/new"), ("echo 2 >>d/f; mv d/f d/g", "touch d/new")]
        {
            let found = against(setup, &format!("{inside}; hold now"), outside);
            assert_eq!(found, [said(0, ""), said(75, "")]);
        }
    }

    #[test]
    fn attributes_with_the_overlay_s_prefix_are_hidden() {
        let setup = "touch f; setfattr -n user.overlay.own -v 1 f";
        assert_eq!(under_each(setup, "getfattr f | grep -c own || :", ""), ["1\n", "0\n"]);
    }

    #[test]
    fn a_file_of_another_group_cannot_be_changed() {
        let setup = "touch f; chgrp $(id -G | tr ' ' '\\n' | grep -vx $(id -g) | head -n 1) f";
        let found = under_each(setup, "(echo 1 >>f) 2>/dev/null || echo refused", "");
        assert_eq!(found, ["", "refused\n"]);
    }
}
