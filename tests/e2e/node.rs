//! Starting, restarting and ending a node.

use std::fs;
use std::os::unix::fs::MetadataExt;

use nix::sys::signal::Signal;

use crate::harness::{Job, Sandbox, process, wait_until};

const SERVERS: [&str; 4] = ["fs", "lm", "taskmaster", "tm"];

#[test]
fn twenty_commands_on_a_cold_node_start_one_node_and_all_succeed() {
    let sandbox = Sandbox::new();
    let start = |index| sandbox.start_run(&[], &format!("echo {index} >file{index}; hold {index}"));
    let mut jobs: Vec<Job> = (0..20).map(start).collect();
    let holds =
        jobs.iter_mut().enumerate().map(|(index, job)| sandbox.held(job, &index.to_string()));
    let holds: Vec<_> = holds.collect();
    assert_eq!(sandbox.transactions().len(), 20);
    let processes = process::describe(&sandbox.processes());
    assert_eq!(processes.iter().filter(|words| words.contains("txn node broker")).count(), 1);
    holds.into_iter().for_each(|hold| hold.release());
    for job in jobs {
        assert_eq!(job.wait().exits(0).stderr, "");
    }
    assert_eq!(sandbox.sh("cat file* | sort -n"), sandbox.sh("seq 0 19"));
    sandbox.assert_settles();
}

#[test]
fn servers_lists_every_process_of_a_node_that_was_cold() {
    let sandbox = Sandbox::new();
    let servers = sandbox.json("servers");
    let servers = servers.as_array().unwrap();
    let mut names: Vec<_> = servers.iter().map(|server| server["name"].as_str().unwrap()).collect();
    names.sort_unstable();
    assert_eq!(names, [&["broker"], &SERVERS[..]].concat());
    let mut pids: Vec<_> = servers.iter().map(|s| s["pid"].as_i64().unwrap() as i32).collect();
    pids.sort_unstable();
    let mut running = sandbox.processes();
    running.sort_unstable();
    assert_eq!(pids, running);
    let class = |name| &servers.iter().find(|server| server["name"] == name).unwrap()["class"];
    assert_eq!(
        [class("fs"), class("taskmaster"), class("lm")],
        ["two-phase", "one-phase", "no-state"]
    );
}

#[test]
fn a_node_keeps_nothing_of_the_process_that_started_it() {
    let sandbox = Sandbox::new();
    // `cat` ends only when nothing holds the pipe any more.
    sandbox.sh("trap '' HUP TERM CHLD; umask 0; ulimit -Sn 100; ulimit -Sf 1
         txn start 2>&1 7>&1 8>held-open | cat");
    for (name, pid) in sandbox.servers() {
        let status = |field| process::field(pid, "status", field).unwrap();
        assert_eq!(fs::read_link(format!("/proc/{pid}/cwd")).unwrap().as_os_str(), "/", "{name}");
        assert!(!process::open_files(pid).contains(&sandbox.path("volume/held-open")), "{name}");
        assert!(process::open_files(pid).contains(&sandbox.path("state/lock")), "{name}");
        assert_ne!(status("NSsid"), nix::unistd::getsid(None).unwrap().to_string(), "{name}");
        let ignored = u64::from_str_radix(&status("SigIgn"), 16).unwrap();
        for signal in [libc::SIGHUP, libc::SIGTERM, libc::SIGCHLD] {
            assert_eq!(ignored >> (signal - 1) & 1, 0, "{name} ignores signal {signal}");
        }
        let limits = sandbox.sh(&format!("prlimit -p {pid} -n -f --raw --noheadings -o SOFT,HARD"));
        for (soft, hard) in limits.lines().map(|line| line.split_once(' ').unwrap()) {
            assert_eq!(soft, hard, "{name}");
        }
    }
    for name in ["state", "state/lock", "state/node.log"] {
        assert_eq!(fs::metadata(sandbox.path(name)).unwrap().mode() & 0o077, 0, "{name}");
    }
}

#[test]
fn a_killed_server_is_replaced_every_time() {
    let sandbox = Sandbox::new();
    sandbox.txn(&["start"]).ok();
    for name in SERVERS.repeat(3) {
        let pid = sandbox.pid_of(name);
        process::kill(&[pid]);
        wait_until("it has a successor", || sandbox.pid_of(name) != pid);
        sandbox.run(&[], &format!("echo {name} >>survived")).ok();
    }
    assert_eq!(sandbox.sh("wc -l <survived"), "12\n");
}

#[test]
fn no_server_outlives_the_broker() {
    let sandbox = Sandbox::new();
    sandbox.txn(&["start"]).ok();
    process::kill(&[sandbox.pid_of("broker")]);
    wait_until("the servers are gone", || sandbox.processes().is_empty());
    sandbox.run(&[], "touch again").ok();
}

#[test]
fn a_server_that_cannot_start_says_why_and_is_tried_again() {
    let sandbox = Sandbox::new();
    sandbox.sh(r#"mkdir -m 700 "$TXN_HOME"; touch "$TXN_HOME/lm""#);
    sandbox.run(&[], r#"touch "$SCRATCH/ran""#).fails(125, &["cannot start", "lm"]);
    assert!(!sandbox.path("scratch/ran").exists());
    fs::remove_file(sandbox.path("state/lm")).unwrap();
    wait_until("it works again", || sandbox.run(&[], "touch made").status.success());
    assert_eq!(sandbox.sh("ls"), "made\n");
}

#[test]
fn stop_ends_the_node_and_aborts_what_is_running() {
    let sandbox = Sandbox::new();
    sandbox.txn(&["stop"]).ok();
    assert_eq!(sandbox.processes(), [0; 0], "stopping a cold node started it");
    let before = sandbox.tree();
    let mut job = sandbox.start_run(&[], "touch new; hold running");
    sandbox.held(&mut job, "running");
    let node = sandbox.servers();
    sandbox.txn(&["stop"]).ok();
    wait_until("the node is gone", || !node.iter().any(|(_, pid)| process::is_alive(*pid)));
    job.wait().fails(125, &["txn: "]);
    sandbox.tree().assert_untouched_since(&before);
}

#[test]
fn an_idle_node_exits_but_not_under_a_running_command() {
    let mut sandbox = Sandbox::new();
    sandbox.set("TXN_IDLE_MS", "1");
    sandbox.run(&[], "sleep 0.3; touch made").ok();
    wait_until("the node has exited", || sandbox.processes().is_empty());
    assert_eq!(sandbox.sh("ls"), "made\n");
}

#[test]
fn a_command_that_meets_an_exiting_node_succeeds() {
    let mut sandbox = Sandbox::new();
    sandbox.set("TXN_IDLE_MS", "0");
    sandbox
        .sh("for i in $(seq 30); do txn run -- sh -c 'echo >>count'; sleep 0.00$((i % 4)); done");
    assert_eq!(sandbox.sh("wc -l <count"), "30\n");
}

#[test]
fn an_idle_node_does_not_wake() {
    let sandbox = Sandbox::new();
    sandbox.run(&[], "touch made").ok();
    let pids: Vec<_> = sandbox.servers().iter().map(|(_, pid)| pid.to_string()).collect();
    let switches = format!("grep -h ctxt_switches /proc/{{{}}}/task/*/status || :", pids.join(","));
    wait_until("no thread runs for a second", || {
        let before = sandbox.sh(&switches);
        assert_ne!(before, "");
        before == sandbox.sh(&format!("sleep 1; {switches}"))
    });
}

#[test]
fn nodes_with_different_homes_are_independent() {
    let (first, second) = (Sandbox::new(), Sandbox::new());
    let mut job = first.start_run(&[], "touch made; hold running");
    let hold = first.held(&mut job, "running");
    assert!(second.transactions().is_empty());
    second.txn(&["stop"]).ok();
    hold.release();
    job.wait().ok();
    assert_eq!(first.sh("ls"), "made\n");
}

#[test]
fn an_idle_node_that_can_do_less_than_the_caller_is_replaced() {
    let sandbox = Sandbox::new();
    for lessen in ["ulimit -f 2000;", "ulimit -t 500;", "ulimit -n 300;", "nice"] {
        sandbox.sh(&format!("txn stop; {lessen} txn run -- true"));
        let lesser = sandbox.pid_of("broker");
        wait_until("it is replaced", || {
            sandbox.run(&[], "head -c 3000000 /dev/zero >big").ok();
            sandbox.pid_of("broker") != lesser
        });
        let better = sandbox.pid_of("broker");
        sandbox.sh(&format!("{lessen} txn run -- true"));
        assert_eq!(sandbox.pid_of("broker"), better, "{lessen}");
    }
}

#[test]
fn a_lesser_node_that_is_in_use_is_refused_only_if_it_would_fail_work() {
    for (lessen, refused) in [("ulimit -f 2000", true), ("ulimit -n 300", false)] {
        let sandbox = Sandbox::new();
        let script = format!("{lessen}; export -f hold; txn run -- bash -c 'hold running; >made'");
        let mut job = sandbox.start_sh(&script);
        let hold = sandbox.held(&mut job, "running");
        let (run, doctor) = (sandbox.run(&[], "true"), sandbox.txn(&["doctor"]));
        if refused {
            run.fails(125, &["ulimit -f", "txn stop"]);
            assert!(doctor.exits(1).stdout.contains("ulimit -f"));
        } else {
            run.ok();
            doctor.ok();
        }
        hold.release();
        job.wait().ok();
        assert_eq!(sandbox.sh("ls"), "made\n");
    }
}

#[test]
fn stop_ends_a_node_that_is_stuck() {
    std::thread::scope(|scope| {
        for name in ["fs", "broker"] {
            scope.spawn(move || {
                let sandbox = Sandbox::new();
                let mut job = sandbox.start_run(&[], "touch made; cd /; hold running");
                sandbox.held(&mut job, "running");
                let node = sandbox.servers();
                process::signal(sandbox.pid_of(name), Signal::SIGSTOP);
                sandbox.txn(&["stop"]).fails(0, &["stuck"]);
                wait_until("it is gone", || !node.iter().any(|(_, pid)| process::is_alive(*pid)));
                job.wait().fails(125, &["txn: "]);
                assert_eq!(sandbox.sh("ls"), "");
            });
        }
    });
}

#[test]
fn a_node_does_not_start_with_too_few_open_files() {
    let sandbox = Sandbox::new();
    sandbox.start_sh("ulimit -n 12; txn run -- true").wait().fails(125, &["ulimit -Hn"]);
    assert_eq!(sandbox.processes(), [0; 0]);
    sandbox.sh("ulimit -n 256; txn run -- touch made");
}

#[test]
fn the_state_directory_is_made_under_any_umask() {
    for (umask, verb) in [("177", "run true"), ("277", "doctor"), ("777", "run true")] {
        let sandbox = Sandbox::new();
        let modes = sandbox.sh(&format!(
            r#"export TXN_HOME=$SCRATCH/new/state; trap 'txn stop' EXIT; umask {umask}
               txn {verb} >&2; cd "$TXN_HOME"; stat -c %a .. . lock node.log
               stat -c %A socket | cut -c -3"#
        ));
        assert_eq!(modes, "700\n700\n600\n600\nsrw\n", "{umask}");
    }
}

#[test]
fn a_crash_before_the_command_starts_says_that_nothing_was_committed() {
    let sandbox = Sandbox::new();
    let connection = sandbox.connect();
    sandbox.txn(&["start"]).ok();
    let tm = sandbox.pid_of("tm");
    process::signal(tm, Signal::SIGSTOP);
    let requests =
        || connection.counters().unwrap().into_iter().find(|(name, _)| name == "requests");
    let before = requests();
    let job = sandbox.start_run(&[], "touch made");
    wait_until("it has asked to begin", || requests() != before);
    process::kill(&[tm]);
    job.wait().fails(125, &["tm server died", "nothing was committed: run it again"]);
}

mod as_root {
    use crate::harness::Sandbox;

    #[test]
    #[ignore = "needs root"]
    fn an_idle_node_that_lacks_the_callers_groups_is_replaced() {
        let sandbox = Sandbox::new();
        // Whether this user may open /dev/fuse makes no difference to the check of the node.
        let script = r#"chmod 755 ..; chown 1234 "$SCRATCH"; cp "$(command -v txn)" "$SCRATCH"
            cd "$SCRATCH"; export TXN_HOME=$SCRATCH/state
            as() { setpriv --reuid 1234 --regid "$1" --groups "$2" ./txn "${@:3}"; }
            trap 'as 1 1 stop' EXIT
            for ids in '10 20' '10 20,21' '10 21' '11 21'; do
                as $ids doctor | grep -q '^ok *node'
                broker=$(as $ids servers | awk '$1 == "broker" { print $2 }')
                echo $(awk '/^Gid/ { print $2 } /^Groups/ { print $2, $3 }' /proc/$broker/status)
            done"#;
        assert_eq!(sandbox.sh(script), "10 20\n10 20 21\n10 20 21\n11 21\n");
    }
}
