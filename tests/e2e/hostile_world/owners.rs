//! Files of other owners and groups, and POSIX ACLs. Root sets them up, and each script must do in
//! a transaction just what it does bare: for root, and for an ordinary user.

mod as_root {
    use super::super::run_until;
    use crate::harness::{SECOND_GROUP, Sandbox, Tree, USER};

    /// 1234 and 5678 are strangers to the user. `try` prints whether a command succeeds.
    fn set_up(sandbox: &Sandbox, setup: &str) {
        sandbox.as_mounter(&format!(
            "cd volume; find . -mindepth 1 -delete; user={USER} team={SECOND_GROUP}; {setup}
             find . -exec touch -h -d @1000000000 {{}} +"
        ));
    }

    const TRY: &str =
        r#"try() { if (eval "$1") 2>/dev/null; then echo "$1: yes"; else echo "$1: no"; fi; }"#;

    fn check_in(sandbox: &Sandbox, setup: &str, script: &str) {
        let script = format!("{TRY}; {script}");
        set_up(sandbox, setup);
        let output = sandbox.sh(&script);
        let bare: Tree = sandbox.tree();

        set_up(sandbox, setup);
        let before = sandbox.tree();
        assert_eq!(sandbox.run(&[], &format!("{script}; exit 42")).exits(42).stdout, output);
        sandbox.tree().assert_untouched_since(&before);
        sandbox.run(&[], &script).ok();
        sandbox.tree().assert_like(&bare);

        set_up(sandbox, setup);
        let (_job, pause) = run_until(sandbox, &[], &script, "fs-attached");
        sandbox.kill_everything();
        pause.release();
        sandbox.txn(&["recover"]).ok();
        sandbox.tree().assert_like(&bare);
    }

    /// The user has the state on the volume's mount, and then on another.
    fn check(setup: &str, script: &str) {
        check_in(&Sandbox::with_own_mounts(), setup, script);
        let sandbox = Sandbox::for_ordinary_user();
        check_in(&sandbox, setup, script);
        sandbox.mount("--bind volume volume");
        check_in(&sandbox, setup, script);
    }

    #[test]
    #[ignore = "needs root"]
    fn files_of_other_owners_keep_them_and_allow_what_they_do_bare() {
        check(
            "for name in open team closed secret moved removed; do echo old >$name; done
             mkdir locked sticky shared; echo old | tee locked/file sticky/file >shared/file
             chown -R 1234:5678 *; chgrp $team team; chmod 666 open; chmod 660 team; chmod 600 secret
             chmod 1777 sticky; chmod 777 shared; echo old >mine; chown $user:5678 mine",
            "for name in open team closed mine; do try \"echo new >>$name\"; done
             try 'cat secret'; try 'mv moved renamed'; try 'rm -f removed'; try 'chmod 644 open'
             try 'touch locked/new'; try 'rm -f locked/file'; try 'rm -f sticky/file'; try 'touch team'
             try 'echo new >sticky/new'; try 'mv shared/file shared/other'; try 'mkdir shared/dir'
             try 'chmod 600 mine'; try 'ln open linked'; try 'mv locked shared/'; try 'mv sticky tacky'",
        );
    }

    #[test]
    #[ignore = "needs root"]
    fn new_files_inherit_the_group_of_a_setgid_directory() {
        check(
            "mkdir team strangers; chown 1234:$team team; chown 1234:5678 strangers
             chmod 2775 team; chmod 2777 strangers; echo old >mine; chown $user:$user mine",
            "for dir in team strangers; do
                 mkdir -p $dir/new/inner; echo new | tee $dir/file >$dir/new/inner/file
                 ln -s file $dir/link; cp mine $dir/copy
             done; mv mine strangers/; mv team/file out",
        );
    }

    #[test]
    #[ignore = "needs root"]
    fn acls_grant_and_deny_as_they_do_bare_and_are_kept() {
        check(
            "for name in granted denied masked grouped mine; do echo old >$name; done; mkdir dir
             chown 1234:5678 *; chown $user:$user mine; chmod 600 granted grouped; chmod 666 denied
             setfacl -m u:$user:rw granted; setfacl -m u:$user:- denied; setfacl -m g:$team:rw grouped
             setfacl -m u:$user:rw,m::r masked; setfacl -m u:1234:rw,g:5678:r mine
             setfacl -m u:$user:rwx dir",
            "for name in granted denied masked grouped mine; do
                 try \"cat $name\"; try \"echo new >>$name\"
             done; try 'echo new >dir/new'; chmod 640 mine; mv mine dir/",
        );
    }

    #[test]
    #[ignore = "needs root"]
    fn default_acls_are_inherited_by_what_is_made_and_not_by_what_is_moved() {
        check(
            "mkdir ours theirs plain; echo old >plain/file; chown -R $user:$user ours plain
             chown 1234:5678 theirs; setfacl -m u:$user:rwx theirs
             setfacl -dm u:1234:rwx,g:5678:rx,u:$user:rwx,o::- ours theirs",
            "umask 077; for dir in ours theirs; do
                 mkdir -p $dir/new/inner; echo new | tee $dir/file >$dir/new/inner/file
                 mkfifo $dir/pipe; ln -s file $dir/link; cp plain/file $dir/copy; chmod 640 $dir/copy
                 cat $dir/file $dir/new/inner/file; stat -c %a $dir/file $dir/new
             done; echo new >plain/new; mv plain/file plain/new ours/new/; mv ours/file plain/out",
        );
    }

    #[test]
    #[ignore = "needs root"]
    fn a_file_that_is_replaced_by_a_copy_keeps_its_acl_and_group() {
        check(
            "echo old | tee acl >grouped; chown $user:$user acl; setfacl -m u:$user:r acl
             chown $user:$user grouped",
            "sed -i s/old/new/ acl grouped; cp -p acl copy",
        );
    }
}
