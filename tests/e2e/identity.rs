//! What differs between root and an ordinary user. `tests/run` runs each half as the right one.

mod as_root {
    use crate::harness::{Case, Sandbox};

    #[test]
    #[ignore = "needs root"]
    fn owners_devices_and_trusted_attributes_are_committed() {
        Case::same(
            "echo 1 | tee theirs >given; chown 1234:5678 theirs; chmod 4755 theirs",
            "echo 2 >>theirs; chown 11:22 given; mkdir dir; ln -s dir link; chown -h 33:44 dir link
             mknod null c 1 3; setfattr -n trusted.mark -v 1 given; stat -c '%n %u %g %a %t' *",
        );
    }

    #[test]
    #[ignore = "needs root"]
    fn a_process_that_drops_root_owns_what_it_makes_and_is_refused_the_rest() {
        Case::same(
            "mkdir -m 1777 public; echo secret >private; chmod 600 private; touch public/roots",
            "setpriv --reuid 1234 --regid 5678 --clear-groups sh -c '
                 echo mine >public/file; mkdir public/dir; cat private; rm -f public/roots; :' 2>&1",
        );
    }

    #[test]
    #[ignore = "needs root"]
    fn who_loses_setid_bits_and_sees_trusted_attributes_is_as_usual() {
        Case::same_in_python(
            "touch written cut opened member theirs capable; chgrp 77 member; chmod 2666 *
             setfattr -n trusted.a theirs; chmod 4755 theirs capable
             setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 capable",
            "
            os.write(os.open('capable', os.O_WRONLY), b'x')
            os.setgroups([77]), os.setegid(5678), os.seteuid(1234)
            for name in 'written', 'member':
                os.write(os.open(name, os.O_WRONLY), b'x')
            os.truncate('cut', 1)
            os.open('opened', os.O_WRONLY | os.O_TRUNC)
            attempt(os.chown, 'theirs', -1, -1)
            print(os.listxattr('theirs'), [oct(os.stat(name).st_mode) for name in sorted(os.listdir())])
            ",
        );
    }

    #[test]
    #[ignore = "needs root"]
    fn no_user_namespace_is_used() {
        Case::same("", "readlink /proc/self/ns/user; grep CapEff /proc/self/status");
    }

    #[test]
    #[ignore = "needs root"]
    fn only_the_nodes_own_user_may_connect_even_if_the_socket_is_open_to_all() {
        let sandbox = Sandbox::new();
        let greet = r#"import socket
client = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
client.connect("socket")
try:
    client.send(b"txn\0\1\0\0\0"); print(len(client.recv(99)) > 0)
except ConnectionError:
    print(False)"#;
        let script = format!(
            r#"txn servers >/dev/null; cd "$TXN_HOME"; chmod 711 .; chmod 777 socket
               for id in 0 1234; do setpriv --reuid $id python3 -Ic '{greet}'; done"#
        );
        assert_eq!(sandbox.sh(&script), "True\nFalse\n");
    }

    #[test]
    #[ignore = "needs root"]
    fn an_immutable_file_fails_the_commit_before_anything_is_changed() {
        let sandbox = Sandbox::with_own_mounts();
        sandbox.mount("-t tmpfs tmpfs volume");
        sandbox.reset("echo old | tee first frozen >last");
        let before = sandbox.tree();
        sandbox.sh("chattr +i frozen");
        for change in ["echo new >frozen", "rm frozen", "mv frozen moved"] {
            let run = sandbox.run(&[], &format!("echo new | tee first >last; {change}"));
            assert!(matches!(run.status.code(), Some(1 | 125)), "{}", run.report());
            assert!(run.stderr.contains("frozen"), "{}", run.report());
        }
        sandbox.tree().assert_untouched_since(&before);
    }
}

mod as_user {
    use crate::harness::{Case, Sandbox};

    #[test]
    #[ignore = "needs an ordinary user with a second group"]
    fn files_of_another_of_the_users_groups_keep_it() {
        Case::same(
            r#"group=$(id -G | tr ' ' '\n' | grep -vx "$(id -g)" | head -n 1)
               echo 1 >file; mkdir team; chgrp "$group" file team; chmod g+s team"#,
            "echo 2 >>file; chmod 660 file; mv file moved; mkdir team/dir; touch team/dir/new",
        );
    }

    #[test]
    #[ignore = "needs an ordinary user with a second group"]
    fn directories_of_that_group_can_be_closed_and_given_back() {
        let sandbox = Sandbox::new();
        sandbox.sh(r#"group=$(id -G | tr ' ' '\n' | grep -vx "$(id -g)" | head -n 1)
                      mkdir z a{1..30}; touch file; chgrp "$group" *"#);
        sandbox.run(&[], "chmod 750 a*; mv a* z; chmod 600 z; chgrp $(id -g) file").ok();
        let show = "stat -c %a z; chmod 700 z; stat -c %a z/* | uniq -c; find file -gid $(id -g)";
        assert_eq!(sandbox.sh(show), "600\n     30 750\nfile\n");
    }

    #[test]
    #[ignore = "needs an ordinary user"]
    fn what_chmod_has_opened_can_be_used() {
        Case::same(
            "echo text >fixed; chmod 400 fixed",
            "chmod 600 fixed; echo more >>fixed; chmod 400 fixed",
        );
        let sandbox = Sandbox::new();
        sandbox.sh("mkdir closed; echo text >closed/file; chmod 0 closed/file closed");
        let script = "chmod 700 closed closed/file; cat closed/file; rm -r closed";
        assert_eq!(sandbox.run(&[], script).ok(), "text\n");
        assert_eq!(sandbox.sh("ls -A"), "");
    }

    #[test]
    #[ignore = "needs an ordinary user"]
    fn a_command_gains_no_privilege() {
        Case::same(
            "echo secret >closed; chmod 0 closed",
            "grep -E 'Cap(Eff|Prm|Amb)' /proc/self/status; cat closed 2>&1 || :",
        );
    }

    #[test]
    #[ignore = "needs an ordinary user"]
    fn a_permission_lost_before_the_commit_fails_all_of_it() {
        let sandbox = Sandbox::new();
        sandbox.reset("mkdir a locked z");
        let mut job = sandbox.start_run(&[], "touch a/new locked/new z/new; hold done");
        let hold = sandbox.held(&mut job, "done");
        sandbox.sh("chmod 555 locked");
        let before = sandbox.tree();
        hold.release();
        let run = job.wait();
        assert!(matches!(run.status.code(), Some(75 | 125)), "{}", run.report());
        assert!(run.stderr.contains("locked"), "{}", run.report());
        sandbox.tree().assert_untouched_since(&before);
    }
}
