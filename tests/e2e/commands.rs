//! The command line: what a command is given, exit codes, and the verbs that report.

use crate::harness::{Case, Sandbox};

#[test]
fn exit_0_commits_in_silence_and_any_other_status_aborts() {
    let sandbox = Sandbox::new();
    for code in [1, 2, 75, 255, 0] {
        let run = sandbox.run(&[], &format!("touch {code}; exit {code}")).exits(code);
        assert_eq!(run.stdout, "");
        assert!(code != 0 || run.stderr.is_empty(), "{}", run.report());
    }
    assert_eq!(sandbox.sh("ls"), "0\n");
}

#[test]
fn commit_on_exit_commits_every_normal_exit_but_no_death_by_signal() {
    let sandbox = Sandbox::new();
    sandbox.run(&["--commit-on", "exit"], "touch exited; exit 3").fails(3, &[]);
    for options in ["", "--commit-on exit"] {
        let script = format!("txn run {options} -- sh -c 'touch killed; kill -USR1 $$' || echo $?");
        assert_eq!(sandbox.sh(&script), format!("{}\n", 128 + libc::SIGUSR1));
    }
    assert_eq!(sandbox.sh("ls"), "exited\n");
}

#[test]
fn a_command_that_cannot_be_run_exits_as_in_a_shell() {
    let sandbox = Sandbox::new();
    sandbox.sh("touch plain; mkdir dir");
    sandbox.txn(&["run", "--", "no-such-program"]).fails(127, &["no-such-program"]);
    sandbox.txn(&["run", "--", "./plain"]).fails(126, &["plain"]);
    sandbox.txn(&["run", "--", "./dir"]).fails(126, &["dir"]);
    sandbox.assert_settles();
}

#[test]
fn without_a_transaction_the_command_does_not_run_at_all() {
    let sandbox = Sandbox::new();
    sandbox.sh("touch file");
    let script = r#"touch "$SCRATCH/ran""#;
    for options in [
        ["-v", "missing"],
        ["-v", "file"],
        ["-v", "/proc"],
        ["-C", "missing"],
        ["--lock-wait", "soon"],
        ["--lock-wait", "5"],
        ["--commit-on", "whim"],
    ] {
        sandbox.run(&options, script).fails(125, &[options[1]]);
    }
    let homeless = format!("TXN_HOME=$PWD/file/state txn run -- {script}");
    sandbox.start_sh(&homeless).wait().fails(125, &["TXN_HOME"]);
    assert!(!sandbox.path("scratch/ran").exists());
}

#[test]
fn arguments_environment_descriptors_and_signals_arrive_unchanged() {
    let sandbox = Sandbox::new();
    let look = r#"printf '[%s]' "$0" "$@" "$ODD"; cat; echo fd >&7; umask; ulimit -Sn; ls /proc/self/fd
                  grep -E 'Sig(Ign|Blk)' /proc/self/status; env | grep -v '^_=' | sort"#;
    std::fs::write(sandbox.path("scratch/look"), look).unwrap();
    let under = |prefix: &str| {
        sandbox.sh(&format!(
            r#"umask 037; ulimit -Sn 321; trap '' USR2
               echo input | ODD=$'\xff\n' {prefix} bash "$SCRATCH/look" '' 'a b' -v -- $'\xfe' 7>&1"#
        ))
    };
    assert_eq!(under("txn run --"), under("env"));
}

#[test]
fn a_closed_pipe_kills_a_writer_as_usual() {
    Case::same("", r#"yes | head -n 1; echo "${PIPESTATUS[0]}""#);
}

#[test]
fn dash_c_chooses_the_directory_and_so_the_volume() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir project");
    let run = sandbox.run(&["-C", "project"], "pwd -P; touch inside ../outside; exit 1").exits(1);
    assert_eq!(run.stdout.trim_end(), sandbox.path("volume/project").to_str().unwrap());
    assert_eq!(sandbox.sh("find . -type f"), "./outside\n");
}

#[test]
fn list_and_status_show_a_running_transaction_and_escape_its_names() {
    let sandbox = Sandbox::new();
    sandbox.sh("touch edited deleted unread");
    assert!(sandbox.transactions().is_empty());
    let script = "echo x >edited; rm deleted; touch 'added\x1b[2J'; cat unread; hold running";
    let mut job = sandbox.start_run(&[], script);
    let hold = sandbox.held(&mut job, "running");
    let number = sandbox.only_transaction();
    let (list, status) = (sandbox.txn(&["list"]).ok(), sandbox.txn(&["status", &number]).ok());
    assert!(list.contains(&number) && list.contains("running"), "{list}");
    assert!(!list.contains('\x1b') && !status.contains('\x1b'));
    let status = sandbox.txn(&["status", &number, "--json"]).ok();
    let status: serde_json::Value = serde_json::from_str(&status).unwrap();
    let changes = status.as_array().unwrap().iter();
    let kinds: Vec<_> = changes.map(|change| change["change"].as_str().unwrap()).collect();
    assert_eq!(kinds, ["added", "deleted", "modified"], "{status}");
    hold.release();
    job.wait().ok();
    assert!(sandbox.transactions().is_empty());
}

#[test]
fn an_unknown_transaction_is_an_error_that_names_it() {
    let sandbox = Sandbox::new();
    for verb in ["status", "commit", "abort"] {
        let finished = sandbox.txn(&[verb, "987654"]);
        assert!(!finished.status.success() && finished.stderr.contains("987654"), "{finished:?}");
    }
}

#[test]
fn doctor_passes_where_transactions_work_and_names_what_is_wrong_elsewhere() {
    let sandbox = Sandbox::with_own_mounts();
    let healthy = sandbox.txn(&["doctor"]).ok().to_lowercase();
    assert!(["namespace", "fuse", "state"].iter().all(|word| healthy.contains(word)), "{healthy}");

    let doctor = sandbox.start_sh("touch file; TXN_HOME=$PWD/file/state txn doctor 2>&1").wait();
    assert!(!doctor.status.success() && doctor.stdout.contains("TXN_HOME"), "{doctor:?}");

    sandbox.mount("--bind /dev/null /dev/fuse");
    let doctor = sandbox.start_sh("txn doctor 2>&1").wait();
    assert!(!doctor.status.success() && doctor.stdout.contains("/dev/fuse"), "{doctor:?}");
    sandbox.run(&[], r#"touch "$SCRATCH/ran""#).fails(125, &["fuse"]);
    assert!(!sandbox.path("scratch/ran").exists());
}

#[test]
fn a_command_line_may_be_longer_than_a_message() {
    let sandbox = Sandbox::new();
    sandbox.sh("txn run -- sh -c 'echo $# >count' - $(seq 40000)");
    assert_eq!(sandbox.sh("cat count"), "40000\n");
}

#[test]
fn a_refusal_over_txns_own_output_says_to_redirect_it() {
    let sandbox = Sandbox::new();
    let script = "txn run -- sh -c 'echo inside >>out.log; echo outside' >out.log";
    sandbox.start_sh(script).wait().fails(75, &["standard output", "outside the volume"]);
    let script = "txn run -- sh -c 'echo inside >>other; echo outside >&7' 7>other >out.log";
    let unrelated = sandbox.start_sh(script).wait().exits(75);
    assert!(!unrelated.stderr.contains("redirect"), "{}", unrelated.report());
}

#[test]
fn a_relative_txn_home_names_the_same_node_inside() {
    let sandbox = Sandbox::new();
    let script = "mkdir -p a/b; TXN_HOME=../state txn run -C a/b -- txn list";
    assert!(sandbox.sh(script).contains("running"));
}

#[test]
fn a_deleted_working_directory_matters_only_in_a_volume() {
    let sandbox = Sandbox::new();
    let from = |gone: &str| {
        let run = r#"txn run -v "$volume" -- touch "$volume/made" ../beside"#;
        sandbox.start_sh(&format!("volume=$PWD; mkdir {gone}; cd {gone}; rmdir $PWD; {run}")).wait()
    };
    from("gone").fails(125, &["deleted"]);
    assert_eq!(sandbox.sh("ls"), "");
    from("$SCRATCH/gone").ok();
    assert_eq!(sandbox.sh("ls"), "made\n");
}
