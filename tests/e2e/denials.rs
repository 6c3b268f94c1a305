//! Where namespaces or FUSE are denied, every way into txn names the cause and the remedy.
//!
//! Root sets each obstacle up, in a mount namespace that ends with the test.

mod as_root {
    use std::fs;

    use crate::harness::Sandbox;
    use crate::harness::cgroup::ControlGroup;

    /// Leaves a machine on which all works, for `$user` too.
    const SETUP: &str = r#"
        cd "$SCRATCH"; chmod 755 . ..; mkdir bin dev; mkdir -m 777 home home/volume home/point
        mount -n --bind "$(dirname "$(command -v txn)")" bin
        mount -n -t tmpfs -o mode=755 devices dev; mknod -m 666 dev/fuse c 10 229
        mount -n --bind dev/fuse /dev/fuse
        export PATH=$SCRATCH/bin:/usr/bin:/usr/sbin TXN_HOME=$SCRATCH/home/state
        user='setpriv --reuid daemon --regid daemon --clear-groups'
        deny="python3 $SCRATCH/deny.py" powerless='setpriv --bounding-set -sys_admin'
        setting() { mount -n -t tmpfs tmpfs /proc/sys/kernel; echo $2 >/proc/sys/kernel/$1; }
        new_root() {
            for path in /usr /etc /dev /proc "$SCRATCH"/{bin,home}; do
                mkdir -p "root$path"; mount -n --rbind "$path" "root$path"
            done
            find / -maxdepth 1 -type l -exec cp -P {} root \;
        }"#;

    const ATTEMPTS: &str = r#"
        cd "$SCRATCH/home/volume"; try() { "${@:2}" >../$1 2>&1; echo "exit $?" >>../$1; }
        try run txn run -- touch by-run
        try begin txsh -c "begin; touch by-begin; commit"
        try doctor txn doctor
        try mount txn mount . ../point
        txn unmount ../point; txn stop"#;

    /// What `txn run`, `begin`, `txn doctor` and `txn mount` print, and which files they made.
    /// `obstacle` is a script that ends in the start of a command.
    fn attempt(obstacle: &str) -> ([String; 4], String) {
        let sandbox = Sandbox::new();
        fs::write(sandbox.path("scratch/deny.py"), include_str!("deny.py")).unwrap();
        let script = format!("{SETUP}\n{obstacle} bash -c '{ATTEMPTS}'");
        sandbox.start(&["unshare", "--mount", "bash", "-ec", &script]).wait().ok();
        let read = |name| fs::read_to_string(sandbox.path("scratch/home").join(name)).unwrap();
        (["run", "begin", "doctor", "mount"].map(read), sandbox.sh(r#"ls "$SCRATCH/home/volume""#))
    }

    /// `txn mount` needs no namespace, so it has `mount_words`. With none, it must work.
    #[track_caller]
    fn denied_apart(obstacle: &str, words: &[&str], mount_words: &[&str]) {
        let ([run, begin, doctor, mount], made) = attempt(obstacle);
        let mounted = if mount_words.is_empty() { 0 } else { 1 };
        let all = [
            (run, 125, words),
            (begin, 125, words),
            (doctor, 1, words),
            (mount, mounted, mount_words),
        ];
        for (said, code, words) in all {
            let is_right = said.ends_with(&format!("exit {code}\n"))
                && words.iter().all(|word| said.contains(word));
            assert!(is_right, "wanted exit {code} and {words:?} after {obstacle}:\n{said}");
        }
        assert_eq!(made, "", "a command ran with no transaction");
    }

    #[track_caller]
    fn denied(obstacle: &str, words: &[&str]) {
        denied_apart(obstacle, words, words);
    }

    #[track_caller]
    fn allowed(obstacle: &str) {
        let (said, made) = attempt(obstacle);
        assert!(said.iter().all(|said| said.ends_with("exit 0\n")), "{obstacle}: {said:#?}");
        assert_eq!(made, "by-begin\nby-run\n");
    }

    #[test]
    #[ignore = "needs root"]
    fn with_no_obstacle_all_works() {
        allowed("$user");
        allowed("new_root; mount -n --rbind root root; chroot root");
    }

    #[test]
    #[ignore = "needs root"]
    fn a_missing_closed_or_wrong_device() {
        let group = ControlGroup::new();
        for who in ["", "$user"] {
            let missing = "cp -a /dev/null dev; rm dev/fuse; mount -n --bind dev /dev";
            denied(&format!("{missing}; {who}"), &["missing", "modprobe fuse", "--device"]);
            let nodev = "mount -n -o remount,bind,nodev /dev/fuse";
            denied(&format!("{nodev}; {who}"), &["option nodev", "with `dev`"]);
            let policy = format!("$deny devices:{} {who}", group.path().display());
            denied(&policy, &["device policy", "--device /dev/fuse", "DeviceAllow"]);
        }
        denied("chmod 600 dev/fuse; $user", &["its mode", "chmod 666 /dev/fuse"]);
        denied("mount -n --bind /dev/null /dev/fuse;", &["not the FUSE device", "mknod"]);
    }

    #[test]
    #[ignore = "needs root"]
    fn user_namespaces_that_are_turned_off() {
        let limit = |name| {
            format!(
                r#"$user unshare --map-current-user --keep-caps sh -ec '
                   echo 0 >/proc/sys/user/{name}
                   exec setpriv --inh-caps -all --ambient-caps -all "$@"' -"#
            )
        };
        let unmounted = ["setuid root", "user namespace", "as root"];
        let off = ["turned off", "sysctl user.max_user_namespaces="];
        denied_apart(&limit("max_user_namespaces"), &off, &unmounted);
        denied_apart(&limit("max_mnt_namespaces"), &["user.max_mnt_namespaces"], &unmounted);
        denied_apart(
            "setting unprivileged_userns_clone 0; $deny docker $user",
            &["ordinary users", "unprivileged_userns_clone=1"],
            &["seccomp"],
        );
    }

    /// Its two ways of refusing are imitated with seccomp, beside a stand-in for its setting.
    #[test]
    #[ignore = "needs root"]
    fn apparmors_restriction() {
        let restricted = "setting apparmor_restrict_unprivileged_userns 1";
        for filter in ["no-user-namespace", "powerless-user-namespace"] {
            let words = ["AppArmor restricts", "txn generate apparmor"];
            denied_apart(&format!("{restricted}; $deny {filter} $user"), &words, &[]);
        }
        // In a container on such a machine, a profile would not help.
        denied(&format!("{restricted}; $deny docker $user"), &["seccomp filter"]);
    }

    #[test]
    #[ignore = "needs root"]
    fn a_seccomp_filter() {
        for who in ["", "$user"] {
            denied(&format!("$deny docker {who}"), &["seccomp filter", "seccomp=unconfined"]);
            denied(&format!("$deny docker $powerless {who}"), &["--cap-add SYS_ADMIN"]);
        }
        denied("$deny kill $user", &["killed", "seccomp filter", "SystemCallFilter"]);
    }

    #[test]
    #[ignore = "needs root"]
    fn privileges_that_are_withheld() {
        let words = ["CAP_SYS_ADMIN is withheld", "--cap-add SYS_ADMIN"];
        denied("$powerless,-setfcap", &words);
        for (obstacle, word) in [("$powerless", words[0]), ("$user --no-new-privs", "NoNewPriv")] {
            let ([.., mount], made) = attempt(obstacle);
            assert!(mount.contains(word) && mount.ends_with("exit 1\n"), "{mount}");
            assert_eq!(made, "by-begin\nby-run\n", "a user namespace makes up for it");
        }
    }

    #[test]
    #[ignore = "needs root"]
    fn a_chroot() {
        denied_apart("new_root; chroot root", &["mount --rbind DIR DIR"], &[]);
        for mount in [":", "mount -n --rbind root root"] {
            let obstacle = format!("new_root; {mount}; chroot root $user");
            denied_apart(&obstacle, &["in a chroot", "run txn as root", "pivot_root"], &[]);
        }
    }
}
