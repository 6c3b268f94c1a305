//! The Debian package, from its installation to its purge.

mod as_root {
    mod long {
        use crate::system::SERVER;
        use crate::system::machine::{Init, Machine, Recipe};

        /// Commits and aborts through each program, and prints `kept`, `served` and `shelled`.
        const MAIN_JOB: &str = "
            set -e; cd $(mktemp -d); mkdir volume point; cd volume; txn doctor >&2
            txn run -- touch kept; txn run -- sh -c \"rm kept; exit 1\" || :
            txsh -c \"begin; touch shelled; commit; begin; rm *; abort\"
            txn mount . ../point; touch ../point/served; txn unmount ../point; ls";

        #[track_caller]
        fn assert_works(machine: &Machine) {
            for user in ["root", "tester"] {
                let made = machine.sh(&format!("runuser -l {user} -c '{MAIN_JOB}'"));
                assert_eq!(made, "kept\nserved\nshelled\n", "as {user}");
            }
        }

        /// Leaves out the state of dpkg and its helpers, which remember what was once installed.
        const FILES: &str = "find /etc /usr /var/lib/systemd -xdev -name '*txn*' -o -name '*txsh*'";

        #[test]
        #[ignore = "long"]
        fn it_is_installed_used_upgraded_and_purged() {
            let mut machine = Machine::new(SERVER);
            machine.boot(Init::Systemd);
            machine.sh("useradd -m -s /bin/bash tester");
            let installed = machine.start("dpkg -i txn.deb").wait().exits(0);
            assert!(!installed.stderr.contains("txn:"), "{}", installed.report());
            let enabled =
                "systemctl is-enabled txn-recover; systemctl --global is-enabled txn-recover";
            assert_eq!(machine.sh(enabled), "enabled\nenabled\n");
            machine.sh("man -w txn txsh txn-run; [ ! -e ~/.local/state/txn ]
                        ls -L /usr/lib/libtx.so /usr/include/tx.h /usr/lib/pkgconfig/libtx.pc
                        apparmor_parser --skip-kernel-load --skip-cache /etc/apparmor.d");
            assert_works(&machine);

            // Open work and a running command outlive an upgrade, and the choice of units stays.
            let upgraded = machine.sh("
                dpkg-deb -R txn.deb new; sed -i '/^Version/s/$/+1/' new/DEBIAN/control
                dpkg-deb -Znone -b new new.deb >&2; systemctl disable txn-recover
                mkdir ~/work; cd ~/work; txn run --keep=open -- touch opened; mkfifo /dev/go
                txn run -- sh -c 'cat /dev/go >ran' & exec 3>/dev/go
                dpkg -i ../packages/new.deb >&2 3>&-; exec 3>&-; wait $!; txn commit open; ls
                systemctl is-enabled txn-recover || :");
            assert_eq!(upgraded, "opened\nran\ndisabled\n");
            assert_works(&machine);

            assert_ne!(machine.sh(FILES), "");
            assert_eq!(machine.sh(&format!("dpkg --purge txn >&2; {FILES}; dpkg --audit")), "");
            machine.sh("ls ~tester/.local/state/txn/fs/history/*");
        }

        /// Debian 13 has an AppArmor that knows user namespaces, as Ubuntu 24.04 has. The profile is
        /// compiled, and never loaded.
        #[test]
        #[ignore = "long"]
        fn the_profile_is_in_place_just_while_apparmor_can_read_it() {
            let recipe = Recipe {
                suite: "trixie",
                included: "fuse3,passwd,debconf",
                downloaded: "apparmor",
            };
            let mut machine = Machine::new(recipe);
            machine.boot(Init::Shell);
            let in_place = "ls /etc/apparmor.d/txn 2>/dev/null || :";
            assert_eq!(machine.sh(&format!("dpkg -i txn.deb >&2; {in_place}")), "");
            // fusermount3 needs this link, which systemd makes at boot.
            machine.sh("ln -sf ../proc/self/mounts /etc/mtab");
            machine.sh("dpkg -i apparmor_*.deb; useradd -m -s /bin/bash tester");
            assert_works(&machine);
            let parser = "apparmor_parser --skip-kernel-load --skip-cache";
            // Without a list of features, it warns if the kernel has no AppArmor.
            let strict = "--Werror -M /usr/share/apparmor-features/features";
            machine.sh(&format!(
                r#"{parser} --names /etc/apparmor.d | grep -x txn; {parser} {strict} /etc/apparmor.d/txn
                   txn generate apparmor | cmp - /etc/apparmor.d/txn
                   odd='/opt/a b"{{*'; mkdir "$odd"; cp /usr/bin/txn "$odd"
                   "$odd/txn" generate apparmor | {parser} {strict}"#
            ));
            assert_eq!(machine.sh(&format!("dpkg --remove txn >&2; {in_place}")), "");
            machine.sh("dpkg -i txn.deb; [ -e /etc/apparmor.d/txn ]");
            assert_eq!(machine.sh(&format!("dpkg --purge apparmor >&2; {in_place}")), "");
        }
    }
}
