//! An undo leaves the tree exactly as the commit found it, and its own undo as the commit left it.

use super::{
    assert_history_shares_no_inode, assert_is, commit, snapshot, undo,
    with_the_state_on_another_mount,
};
use crate::harness::Sandbox;

#[track_caller]
fn there_and_back(sandbox: &Sandbox, setup: &str, script: &str) {
    sandbox.reset(setup);
    let before = snapshot(sandbox);
    commit(sandbox, script);
    let after = snapshot(sandbox);
    assert!(!after.changes_since(&before).is_empty(), "the script changes nothing");
    for wanted in [&before, &after, &before] {
        assert_history_shares_no_inode(sandbox);
        undo(sandbox);
        assert_is(sandbox, wanted);
    }
}

#[track_caller]
fn on_either_mount(setup: &str, script: &str) {
    there_and_back(&Sandbox::new(), setup, script);
    there_and_back(&with_the_state_on_another_mount(), setup, script);
}

#[test]
fn every_kind_of_file_comes_back() {
    on_either_mount(
        r"mkdir -p tree/{inner,closed,empty}; cd tree; seq 9999 >inner/file; ln inner/file link
          ln -s nowhere symlink; mkfifo pipe; : >nothing; echo x >closed/$'\xff\n'
          truncate -s 20M sparse; echo end >>sparse; chmod 4711 sparse
          python3 -c 'import socket; socket.socket(socket.AF_UNIX).bind(chr(115))'
          setfacl -m u:$(id -u):r link; setfacl -dm u:$(id -u):rx inner; chmod 500 closed
          touch -h -d @123456789.987654321 * .",
        "chmod -R u+w tree; rm -r tree",
    );
}

#[test]
fn attributes_and_edits_in_place_are_taken_back() {
    on_either_mount(
        "mkdir dir; seq 500000 | tee big cut emptied read-only >small; chmod 444 read-only
         setfattr -n user.changed -v 1 small dir; setfattr -n user.gone -v 2 small dir",
        "printf x | dd of=big bs=1 seek=2000000 conv=notrunc status=none; echo more >>big
         fallocate -p -o 4096 -l 2M big; truncate -s 5 cut; : >emptied
         chmod u+w read-only; echo new >read-only; chmod u-w read-only
         setfattr -n user.changed -v 3 small dir; setfattr -x user.gone small dir
         setfattr -n user.new -v 4 small dir; touch -d @5 small dir; chmod 500 dir small",
    );
}

#[test]
fn filled_holes_are_holes_again_and_access_times_come_back() {
    let sandbox = Sandbox::new();
    sandbox.sh("truncate -s 3000001 sparse; echo x >touched; echo y >removed; touch -a -d @7 *");
    let show = "sync sparse; stat -c '%n %s %b' sparse; stat -c %X touched removed";
    let before = sandbox.sh(show);
    commit(
        &sandbox,
        "printf x | dd of=sparse bs=1 seek=5000 conv=notrunc status=none; echo more >>sparse
         fallocate -o 1M -l 1M sparse; touch touched; rm removed",
    );
    undo(&sandbox);
    assert_eq!(sandbox.sh(show), before);
}

#[test]
fn a_name_is_linked_again_to_a_file_that_the_commit_never_saw() {
    let setup = "mkdir -p far/away; seq 99 >far/away/file; ln far/away/file name";
    on_either_mount(setup, "rm name");
    on_either_mount(setup, "echo more >>name; chmod 600 name; rm name");
    on_either_mount(setup, "sed -i 1d name");
}

#[test]
fn a_removed_tree_moves_into_history_and_back_without_being_copied() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir tree; seq 99999 | tee tree/{1..40} >replaced");
    let inodes = "stat -c %i tree/* replaced";
    let before = sandbox.sh(inodes);
    commit(&sandbox, "rm -r tree; sed -i 1d replaced");
    undo(&sandbox);
    assert_eq!(sandbox.sh(inodes), before);
}

#[test]
fn a_commit_to_two_file_systems_is_undone_as_one() {
    let mut sandbox = Sandbox::new();
    let other = sandbox.add_other_file_system();
    sandbox.sh(r#"echo here >here; echo there >"$OTHER/there""#);
    let trees = || [snapshot(&sandbox), sandbox.tree_at(&other).without_inodes()];
    let before = trees();
    sandbox.run(&["-v", ".", "-v", &other], r#"mv here "$OTHER"; mv "$OTHER/there" ."#).ok();
    undo(&sandbox);
    trees().iter().zip(&before).for_each(|(now, before)| now.assert_untouched_since(before));
}

#[test]
fn history_outlives_a_move_of_the_volume_to_another_mount() {
    let sandbox = Sandbox::with_own_mounts();
    sandbox.reset("seq 99 >file; ln -s file link; setfattr -n user.k -v v file");
    let before = snapshot(&sandbox);
    commit(&sandbox, "rm file link");
    sandbox.mount("--bind volume volume");
    undo(&sandbox);
    assert_is(&sandbox, &before);
}

mod as_root {
    #[test]
    #[ignore = "needs root"]
    fn owners_devices_and_capabilities_come_back() {
        super::on_either_mount(
            "mkdir dir; echo x | tee dir/file given >program; mknod dir/null c 1 3; ln -s x dir/link
             chown -hR 12:34 dir given program; chmod 6755 dir/file given program
             setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 program",
            "rm -r dir; chown 56:78 given; echo more >>program",
        );
    }

    #[test]
    #[ignore = "needs root"]
    fn an_ordinary_user_gets_back_what_was_not_theirs_or_is_told() {
        let sandbox = super::Sandbox::with_own_mounts();
        sandbox.sh(r#"mkdir ../dev ../other; chmod 755 ..; cp "$(command -v txn)" ../txn"#);
        sandbox.mount("-t tmpfs tmpfs dev");
        sandbox.mount("-t tmpfs tmpfs other");
        sandbox.sh("cp -a /dev/fuse ../dev; chmod 666 ../dev/fuse");
        sandbox.mount("--bind dev/fuse /dev/fuse");
        sandbox.sh(r#"mkdir ../theirs; chown 23456 . ../other ../theirs
            for at in . ../other; do (cd $at; echo data | tee secret replaced >readable
            chmod 600 secret replaced; chmod 4755 readable) done"#);
        let as_user = |script: &str| {
            let (home, path) = (sandbox.path("theirs"), sandbox.path(""));
            let (home, path) = (home.display(), path.display());
            let user = "setpriv --reuid 23456 --regid 23456 --clear-groups";
            let script = format!("trap \"txn stop\" EXIT; {script}");
            let words = format!("TXN_HOME={home} PATH={path}:/usr/bin {user} bash -ec '{script}'");
            sandbox.start_sh(&words).wait()
        };
        let before = sandbox.tree();
        as_user(
            "txn run -- sh -c \"rm -f secret readable; echo x >new; mv -f new replaced\"; txn undo",
        )
        .ok();
        sandbox.tree().assert_untouched_since(&before);

        let copied = as_user("cd ../other; txn run -- rm -f readable; txn undo");
        copied.fails(0, &["readable is yours now: it belonged to user 0"]);
        assert_eq!(
            sandbox.sh("cd ../other; stat -c '%u %a' readable; cat readable"),
            "23456 755\ndata\n"
        );
        let unread = as_user("cd ../other; txn run -- rm -f secret; txn undo");
        unread.fails(1, &["cannot be undone", "secret could not be read"]);
    }
}

mod as_user {
    #[test]
    #[ignore = "needs an ordinary user with a second group"]
    fn another_of_the_users_groups_comes_back() {
        super::there_and_back(
            &super::Sandbox::new(),
            r#"group=$(id -G | tr ' ' '\n' | grep -vx "$(id -g)" | head -n 1)
               mkdir team; echo 1 | tee file >team/file; chgrp -R "$group" file team; chmod g+s team"#,
            "rm -r team; chgrp $(id -g) file",
        );
    }
}
