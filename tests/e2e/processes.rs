//! When a transaction ends, so do its processes.

use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::Signal;

use crate::harness::{Sandbox, process, wait_until};

/// Leaves behind a background job, a daemon that ignores signals, a stopped process, and one
/// outside the volume. Their pids are in `$SCRATCH/pids`.
const STRAGGLERS: &str = r#"
    linger='echo $$ >>"$SCRATCH/pids"; exec sleep 1000'
    : >"$SCRATCH/pids"
    sh -c "$linger" &
    setsid -f sh -c "trap '' TERM HUP INT; $linger"
    sh -c 'echo $$ >>"$SCRATCH/pids"; kill -STOP $$' &
    (cd /; setsid -f sh -c "$linger" <&- >&- 2>&-)
    until [ "$(wc -l <"$SCRATCH/pids")" = 4 ]; do sleep 0.01; done"#;

fn survivors(sandbox: &Sandbox) -> Vec<i32> {
    let pids = sandbox.sh(r#"cat "$SCRATCH/pids""#);
    assert_ne!(pids, "");
    pids.lines().map(|pid| pid.parse().unwrap()).filter(|&pid| process::is_alive(pid)).collect()
}

#[test]
fn what_is_still_running_is_ended_and_reported() {
    for code in [0, 3] {
        let sandbox = Sandbox::new();
        sandbox.run(&[], &format!("touch made; {STRAGGLERS}; exit {code}")).fails(code, &["sleep"]);
        assert_eq!(survivors(&sandbox), [0; 0]);
        assert_eq!(sandbox.path("volume/made").exists(), code == 0);
    }
}

#[test]
fn everything_is_ended_when_txn_itself_is_killed() {
    let sandbox = Sandbox::new();
    let mut job = sandbox.start_run(&[], &format!("touch made; {STRAGGLERS}; hold running"));
    sandbox.held(&mut job, "running");
    assert_eq!(survivors(&sandbox).len(), 4);
    process::kill(&[job.pid()]);
    wait_until("they are ended", || survivors(&sandbox).is_empty());
    sandbox.assert_settles();
    assert_eq!(sandbox.sh("ls"), "");
}

#[test]
fn a_process_that_keeps_forking_does_not_get_away() {
    let sandbox = Sandbox::new();
    let hopper = "perl -e 'for (1..20000) { exit if fork; select undef, undef, undef, 0.005 }'";
    sandbox.run(&[], &format!("for i in 1 2 3; do setsid {hopper}; done; touch made")).ok();
    sandbox.assert_settles();
}

#[test]
fn a_process_in_namespaces_of_its_own_is_ended_too() {
    let sandbox = Sandbox::new();
    let script = r#"setsid -f unshare -Um --propagation unchanged sh -c 'echo $$ >"$SCRATCH/pids"; exec sleep 1000'
                    until [ -s "$SCRATCH/pids" ]; do sleep 0.01; done"#;
    sandbox.run(&[], script).ok();
    assert_eq!(survivors(&sandbox), [0; 0]);
}

#[test]
fn the_processes_of_others_are_left_alone() {
    let sandbox = Sandbox::new();
    let mut jobs = [sandbox.start_sh("hold 0"), sandbox.start_run(&[], "hold 1; touch made")];
    let holds = [sandbox.held(&mut jobs[0], "0"), sandbox.held(&mut jobs[1], "1")];
    sandbox.run(&[], STRAGGLERS).ok();
    for (job, hold) in jobs.into_iter().zip(holds) {
        hold.release();
        job.wait().ok();
    }
}

#[test]
fn what_an_ended_process_had_written_is_committed() {
    let sandbox = Sandbox::new();
    let script = r#"(exec >log; echo unclosed; : >"$SCRATCH/written"; exec sleep 1000) &
                    until [ -e "$SCRATCH/written" ]; do sleep 0.01; done"#;
    sandbox.run(&[], script).ok();
    assert_eq!(sandbox.sh("cat log"), "unclosed\n");
}

#[test]
fn a_signal_for_txn_reaches_the_command() {
    let sandbox = Sandbox::new();
    for (trap, ends) in [("", 143), ("trap 'echo cleaned up >made; exit 0' TERM", 0)] {
        let mut job = sandbox.start_run(&[], &format!("{trap}\ntouch made; hold running{ends}"));
        sandbox.held(&mut job, &format!("running{ends}"));
        process::signal(job.pid(), Signal::SIGTERM);
        let status = job.wait().status;
        assert_eq!(status.code().or(status.signal().map(|signal| 128 + signal)), Some(ends));
        assert_eq!(sandbox.path("volume/made").exists(), ends == 0);
    }
    assert_eq!(sandbox.sh("cat made"), "cleaned up\n");
}

#[test]
fn abort_from_another_terminal_ends_the_command() {
    let sandbox = Sandbox::new();
    let mut job = sandbox.start_run(&[], &format!("touch made; {STRAGGLERS}; hold running"));
    sandbox.held(&mut job, "running");
    sandbox.txn(&["abort", &sandbox.only_transaction()]).ok();
    assert_eq!(survivors(&sandbox), [0; 0]);
    job.wait().fails(125, &["abort"]);
    assert_eq!(sandbox.sh("ls"), "");
}

#[test]
fn what_is_at_work_when_the_command_exits_may_finish_before_the_commit() {
    let sandbox = Sandbox::new();
    let script = r#"(while kill -0 $$ 2>&-; do :; done; for i in {1..20000}; do :; done; echo 1 >late) &
                    exec > >(gzip >out.gz); seq 20000"#;
    assert_eq!(sandbox.run(&[], script).exits(0).stderr, "");
    assert_eq!(sandbox.sh("cat late; zcat out.gz | wc -l"), "1\n20000\n");
}

#[test]
fn sigterm_comes_before_sigkill_only_for_a_commit() {
    let sandbox = Sandbox::new();
    for code in [3, 0] {
        let script = format!(
            r#"perl -e '$SIG{{TERM}} = sub {{ mkdir "$ENV{{SCRATCH}}/asked"; unlink "busy"; exit }};
                        open F, ">busy"; sleep 1000' &
               until [ -e busy ]; do sleep 0.01; done; touch made; exit {code}"#
        );
        sandbox.run(&[], &script).fails(code, &["ended 1 process", "perl"]);
        assert_eq!(sandbox.path("scratch/asked").exists(), code == 0);
    }
    assert_eq!(sandbox.sh("ls"), "made\n");
}

fn is_stopped(pid: i32) -> bool {
    process::field(pid, "status", "State").is_some_and(|state| state.starts_with('T'))
}

#[test]
fn txn_goes_on_when_only_its_stopped_command_is_continued_or_killed() {
    let sandbox = Sandbox::new();
    for (last, code) in [(Signal::SIGKILL, None), (Signal::SIGCONT, Some(0))] {
        let script = format!(r#"echo $$ >"$SCRATCH/pids"; touch {last}; hold {last}"#);
        let mut job = sandbox.start_run(&[], &script);
        let hold = sandbox.held(&mut job, last.as_str());
        let command = survivors(&sandbox)[0];
        for (stop, next) in [(Signal::SIGTSTP, Signal::SIGCONT), (Signal::SIGSTOP, last)] {
            process::signal(command, stop);
            wait_until("txn stops", || is_stopped(job.pid()));
            process::signal(command, next);
            wait_until("txn goes on", || !is_stopped(job.pid()));
        }
        hold.release();
        let finished = job.wait();
        assert_eq!((finished.status.code(), &*finished.stderr), (code, ""));
    }
    assert_eq!(sandbox.sh("ls"), "SIGCONT\n");
    sandbox.assert_settles();
}

#[test]
fn the_nodes_death_is_reported_though_the_command_ends_first() {
    let sandbox = Sandbox::new();
    let mut job = sandbox.start_run(&[], r#"echo $$ >"$SCRATCH/pids"; touch made; hold running"#);
    sandbox.held(&mut job, "running");
    process::signal(job.pid(), Signal::SIGSTOP);
    process::kill(&[sandbox.pid_of("broker")]);
    wait_until("the command is ended", || survivors(&sandbox).is_empty());
    process::signal(job.pid(), Signal::SIGCONT);
    job.wait().fails(125, &["node stopped or died", "run it again"]);
    assert_eq!(sandbox.sh("ls"), "");
}

#[test]
fn the_file_servers_death_is_reported_though_the_command_fails_first() {
    let sandbox = Sandbox::new();
    let script = r#"cd /; echo $$ >"$SCRATCH/pids"; hold running; exit 1"#;
    let mut job = sandbox.start_run(&[], script);
    let hold = sandbox.held(&mut job, "running");
    let fs = sandbox.pid_of("fs");
    process::signal(fs, Signal::SIGSTOP);
    hold.release();
    wait_until("the command has failed", || survivors(&sandbox).is_empty());
    process::kill(&[fs]);
    job.wait().fails(125, &["fs server died", "run it again"]);
}
