//! The units that recover at boot and at login.

use crate::harness::Sandbox;

#[test]
fn systemd_accepts_the_generated_units_wherever_the_program_is() {
    let sandbox = Sandbox::new();
    let verified = sandbox.start_sh(
        r#"export XDG_RUNTIME_DIR=$SCRATCH; odd=$'a "b%i\xff'; mkdir "$odd"; cp "$(command -v txn)" "$odd"
           for program in txn "$odd/txn"; do for kind in user system; do
               "$program" generate $kind-unit >txn-recover.service
               systemd-analyze verify --$kind --man=no --recursive-errors=no ./txn-recover.service
           done; done"#,
    );
    let verified = verified.wait().exits(0);
    assert!(!verified.stderr.contains("txn-recover"), "{}", verified.report());
}

#[test]
fn recovery_leaves_no_trace_for_a_user_who_never_used_txn() {
    let sandbox = Sandbox::new();
    sandbox.txn(&["recover"]).fails(0, &["nothing to recover", "state does not exist"]);
    assert!(!sandbox.path("state").exists());
    assert_eq!(sandbox.processes(), [0; 0]);
}

mod as_root {
    mod long {
        use crate::system::machine::{Init, Machine};
        use crate::system::{SERVER, SYSTEM_UPGRADE};

        const NO_NODE: &str = "while grep -qs ^txn- /proc/[0-9]*/comm; do sleep 0.1; done";
        const STATE: &str = "show txn-recover --value -p ActiveState -p ExecMainStatus";

        fn installed() -> Machine {
            let mut machine = Machine::new(SERVER);
            machine.boot(Init::Shell);
            machine.sh("dpkg -i txn.deb; useradd -m -s /bin/bash tester; mkdir /srv/data");
            machine.halt();
            machine.boot(Init::Systemd);
            machine
        }

        fn cut_power_in(machine: &mut Machine, script: &str) {
            let job = machine.start_until("fs-detached", script);
            machine.write_back();
            machine.cut_power();
            drop(job.wait());
        }

        fn login(script: &str) -> String {
            format!("runuser -l tester -w TXN_TEST_PAUSES -c 'set -e; {script}'")
        }

        #[test]
        #[ignore = "long"]
        fn the_boot_finishes_an_upgrade_before_any_service_starts() {
            let mut machine = installed();
            machine.sh("systemd-analyze verify txn-recover.service; [ ! -e ~/.local/state/txn ]");
            cut_power_in(&mut machine, &format!("txn run -v / -- bash -ec '{SYSTEM_UPGRADE}'"));
            machine.boot(Init::Systemd);
            assert_eq!(machine.sh(&format!("systemctl {STATE}")), "0\nactive\n");
            assert_eq!(machine.sh("dpkg --audit; dpkg --verify; dpkg -L cron >&2"), "");
            let time = |unit, event| {
                let show = format!("systemctl show {unit} --value -p {event}TimestampMonotonic");
                machine.sh(&show).trim().parse::<u64>().unwrap()
            };
            let recovered = time("txn-recover", "ExecMainExit");
            assert!(time("local-fs.target", "ActiveEnter") < time("txn-recover", "ExecMainStart"));
            for unit in ["systemd-tmpfiles-setup", "dpkg-db-backup.timer", "systemd-user-sessions"]
            {
                assert!(recovered < time(unit, "InactiveExit"), "{unit} did not wait");
            }
            machine.sh(&format!("! journalctl -b | grep 'ordering cycle' && {NO_NODE}"));
        }

        #[test]
        #[ignore = "long"]
        fn a_login_finds_its_files_whole_and_a_stranger_gets_no_state() {
            let mut machine = installed();
            let stranger = login(&format!("systemctl --user {STATE}; [ ! -e .local/state/txn ]"));
            assert_eq!(machine.sh(&stranger), "0\nactive\n");
            machine.sh(&login("mkdir work; cd work; echo old | tee edited >replaced"));
            let work = "cd work; txn run -- sh -c \"echo new >edited; sed -i s/old/new/ replaced\"";
            cut_power_in(&mut machine, &login(work));
            machine.boot(Init::Systemd);
            assert_eq!(machine.sh("cat ~tester/work/*"), "new\nold\n");
            assert_eq!(machine.sh(&login("cat work/*")), "new\nnew\n");
            machine.sh(NO_NODE);
        }

        #[test]
        #[ignore = "long"]
        fn a_failure_names_the_remedy_and_the_boot_goes_on() {
            let mut machine = installed();
            cut_power_in(&mut machine, "cd /srv/data; txn run -- touch made");
            machine.boot(Init::Shell);
            machine.sh("echo precious >/srv/data/made");
            machine.halt();
            machine.boot(Init::Systemd);
            assert_eq!(machine.sh(&format!("systemctl {STATE}")), "76\nfailed\n");
            let status = machine.sh("systemctl is-active multi-user.target; journalctl --sync
                                     systemctl status --full txn-recover || :");
            for words in ["/srv/data/made was changed outside", "txn commit --force"] {
                assert!(status.contains(words), "{status}");
            }
            machine.sh("rm /srv/data/made; systemctl restart txn-recover; [ -e /srv/data/made ]");
        }

        /// The units are those of a program that no package installed.
        #[test]
        #[ignore = "long"]
        fn stopping_a_unit_spares_its_node_which_serves_someone_else() {
            let machine = installed();
            let script = r#"
                set -e; cd; odd='odd "%i $x'; mkdir "$odd" work; cp /usr/bin/txn "$odd"; mkdir -p $2
                "$odd/txn" generate $1-unit >$2/txn-recover.service
                sed -i s/IDLE_MS=0/IDLE_MS=60000/ $2/txn-recover.service
                txn start; txn stop; systemctl --$1 daemon-reload; systemctl --$1 restart txn-recover
                broker=$(txn servers | awk '$1 == "broker" { print $2 }')
                grep -o txn-recover.service /proc/$broker/cgroup | uniq; readlink /proc/$broker/exe
                txn run -C work -- sh -c "touch made; echo >&3; read go </dev/shm/$1" 3>/dev/shm/$1.on &
                read on </dev/shm/$1.on; systemctl --$1 stop txn-recover; echo >/dev/shm/$1
                wait $!; ls work; txn stop"#;
            machine.sh(&format!(
                "mkfifo -m 666 /dev/shm/{{user,system}}{{,.on}}; cat >/srv/script <<'END'\n{script}\nEND"
            ));
            let wanted = |home| format!("txn-recover.service\n{home}/odd \"%i $x/txn\nmade\n");
            assert_eq!(machine.sh("bash /srv/script system /etc/systemd/system"), wanted("/root"));
            let as_user = login("bash /srv/script user .config/systemd/user");
            assert_eq!(machine.sh(&as_user), wanted("/home/tester"));
        }
    }
}
