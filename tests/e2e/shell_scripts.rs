//! `txsh` running scripts.

use std::fs;

use nix::sys::signal::Signal;

use crate::harness::{Finished, Sandbox, process, wait_until};

#[track_caller]
fn txsh(sandbox: &Sandbox, script: &str) -> Finished {
    sandbox.start_txsh(script).wait()
}

/// The helper of the shell whose transaction is the outermost one that is listed.
fn helper(sandbox: &Sandbox) -> i32 {
    sandbox.transactions()[0]["pid"].as_i64().unwrap() as i32
}

#[test]
fn builtins_globs_and_redirections_belong_to_the_transaction() {
    let sandbox = Sandbox::new();
    sandbox.reset("echo old >kept; echo old >gone");
    let before = sandbox.tree();
    let work = r#"set -eu; begin; echo new >kept; rm gone; mkdir made; : >made/file
        read -r word <kept; f() { echo "$word"; }; echo * made/*"#;
    let aborted = txsh(&sandbox, &format!("{work}; abort; f; echo *")).exits(0);
    assert_eq!((&*aborted.stdout, &*aborted.stderr), ("kept made made/file\nnew\ngone kept\n", ""));
    sandbox.tree().assert_untouched_since(&before);

    let mut job = sandbox.start_txsh(&format!("{work}; hold open; commit; f; echo *; : >later"));
    let open = sandbox.held(&mut job, "open");
    sandbox.tree().assert_untouched_since(&before);
    let helper = helper(&sandbox);
    open.release();
    assert_eq!(job.wait().ok(), "kept made made/file\nnew\nkept made\n");
    assert_eq!(sandbox.sh("cat kept; ls"), "new\nkept\nlater\nmade\n");
    wait_until("the helper has gone", || !process::is_alive(helper));
    sandbox.assert_settles();
}

#[test]
fn it_starts_in_every_way_that_bash_does() {
    let sandbox = Sandbox::new();
    let body = r#"begin; : >dropped; abort; begin; : >"$1"; commit; echo "$0 $# ${mine-}""#;
    fs::write(sandbox.path("volume/script"), format!("#!/usr/bin/env txsh\n{body}\n")).unwrap();
    let output =
        sandbox.sh(r#"chmod +x script; txsh script a; ./script b 2; txsh -c "$(<script)" name c
        txsh -s d <script; cat script | txsh -eu -s e; POSIXLY_CORRECT=1 txsh script f
        echo mine=read >"$SCRATCH/env"; BASH_ENV='$SCRATCH/env' txsh script g
        bash -euc 'eval "$(txsh --init)"; . ./script' plain h; echo *"#);
    let wanted = "script 1 \n./script 2 \nname 1 \nbash 1 \nbash 1 \nscript 1 \nscript 1 read\n\
                  plain 1 \na b c d e f g h script\n";
    assert_eq!(output, wanted);
}

#[test]
fn until_begin_the_shell_is_as_bash_would_be() {
    let sandbox = Sandbox::new();
    let probe = r#"echo "$? $- $0 $BASH"; env | grep -Ev "^(_=|EPOCH)" | sort; ls /proc/$$/fd; trap -p; shopt -p
        readlink /proc/$$/ns/{user,mnt}; grep ^SigIgn /proc/self/status; :"#;
    for options in ["-c", "-aeuc"] {
        let run = |shell: &str| {
            let words =
                ["env", "-i", "--ignore-signal=PIPE", "BASH_ENV=none", shell, options, probe];
            sandbox.start(&words).wait().ok()
        };
        let txsh = Sandbox::program().with_file_name("txsh");
        assert_eq!(run(txsh.to_str().unwrap()), run("bash"));
    }
    assert_eq!(sandbox.start(&["txsh", "-xc", "exit 3"]).wait().exits(3).stderr, "+ exit 3\n");
    assert!(!sandbox.path("state").exists());
}

#[test]
fn mistakes_are_refused_and_change_nothing() {
    let sandbox = Sandbox::new();
    for (script, words) in [
        ("commit", "has not begun"),
        ("abort", "has not begun"),
        ("begin -v missing", "missing"),
        ("begin --what", "--what"),
        ("begin -v /proc", "/proc"),
        ("begin; commit now", "no arguments"),
        ("begin; begin -v $SCRATCH", "outside the volumes"),
        ("begin; (commit)", "subshell"),
        ("begin -v $(printf %070000d)", "longer"),
        ("mkdir d; cd d; rmdir ../d; begin", "cannot enter"),
    ] {
        txsh(&sandbox, script).fails(125, &[words]);
    }
    for options in [&["--posix"][..], &["-l"], &["-eo", "posix"], &["--what"], &["--auto"]] {
        sandbox.start(&[&["txsh"], options, &["-c", ": >ran"]].concat()).wait().fails(2, &["tx"]);
    }
    assert!(txsh(&sandbox, "begin --help").ok().contains("-v <DIR>"));
    assert_eq!(sandbox.sh("ls"), "");
    sandbox.assert_settles();
}

#[test]
fn a_failed_begin_ends_a_script_that_does_not_test_it() {
    let sandbox = Sandbox::new();
    for script in [
        "begin -v missing; : >real; abort",
        "f() { begin --what; : >real; }; f; : >real",
        "__txsh_program=false; begin; : >real",
        "begin; : >half; begin -v missing; commit",
        "(begin -v missing; : >real); exit",
    ] {
        txsh(&sandbox, script).fails(125, &["the script ends here"]);
        assert_eq!(sandbox.sh("ls"), "", "{script}");
    }
    let tested = "begin -v missing || echo $?; if ! begin -v missing; then echo no; fi
        begin -v missing && : >real; echo $?
        trap 'echo trapped $?' ERR; set -e; begin -v missing; : >real";
    assert_eq!(txsh(&sandbox, tested).exits(125).stdout, "125\nno\n125\ntrapped 125\n");
    assert_eq!(sandbox.sh("ls"), "");
}

#[test]
fn several_volumes_commit_as_one_and_the_rest_is_not_covered() {
    let sandbox = Sandbox::new();
    let script = r#"mkdir a $'b\n c'; begin -v a -v b*; : >a/x; : >$'b\n c/y'; : >outside"#;
    assert_eq!(txsh(&sandbox, &format!("{script}; abort; echo */* o*")).ok(), "*/* outside\n");
    sandbox.reset("");
    assert_eq!(txsh(&sandbox, &format!("{script}; commit; echo */*")).ok(), "a/x b\n c/y\n");
}

#[test]
fn a_shell_that_exits_or_dies_aborts_and_the_exit_trap_stays_the_users() {
    let sandbox = Sandbox::new();
    let before = sandbox.tree();
    let script = "trap 'echo *' EXIT; set -e; begin; : >a; begin; : >b; sleep 1000 & (exit 7)";
    let exited = txsh(&sandbox, script).exits(7);
    assert_eq!((&*exited.stdout, exited.stderr.matches("is aborted").count()), ("a b\n", 2));
    assert_eq!(sandbox.transactions().len(), 0);

    assert_eq!(txsh(&sandbox, "begin; : >a; exec sh -c ': >b; echo *'").ok(), "a b\n");
    sandbox.assert_settles();

    // The job inherits the shell's descriptors, and so would hide a hang-up.
    let mut job = sandbox.start_txsh("begin; : >a; { sleep 1000; :; } & hold open");
    let _open = sandbox.held(&mut job, "open");
    process::signal(job.pid(), Signal::SIGKILL);
    assert_eq!(job.wait().status.code(), None);
    sandbox.assert_settles();
    sandbox.tree().assert_untouched_since(&before);

    txsh(&sandbox, "trap commit EXIT; begin; : >a; exit").ok();
    assert_eq!(sandbox.sh("ls"), "a\n");
}

#[test]
fn begin_nests_32_deep_and_inside_txn_run() {
    let sandbox = Sandbox::new();
    let script =
        "set -e; begin; : >a; begin; rm a; : >b; abort; echo *; begin; : >c; commit; echo *
        txn run -- touch d; echo *";
    assert_eq!(txsh(&sandbox, &format!("{script}; abort; echo *")).ok(), "a\na c\na c d\n*\n");

    let deep = "set -e; for i in {1..32}; do begin; echo $i >>log; done
        abort; for i in {1..31}; do commit; done; wc -l <log; rm log";
    assert_eq!(txsh(&sandbox, deep).ok(), "31\n");

    let inside = "txsh -c 'begin; : >x; abort; begin; : >y; commit'; echo *";
    assert_eq!(sandbox.run(&[], &format!("{inside}; exit 9")).exits(9).stdout, "y\n");
    assert_eq!(sandbox.sh("ls"), "");
    let committed = sandbox.run(&["--confine"], inside).exits(0);
    assert_eq!((&*committed.stderr, &*sandbox.sh("ls")), ("", "y\n"));
}

#[test]
fn a_subshell_has_transactions_of_its_own() {
    let sandbox = Sandbox::new();
    let script = "set -e; (begin; : >a; commit); echo | { begin; : >b; abort; }
        begin; (begin; : >c; commit); x=$(begin; : >d; echo *; abort); echo $x; abort
        (begin; : >e; commit) & wait; begin | cat; echo *";
    let finished = txsh(&sandbox, script).exits(0);
    assert_eq!(finished.stdout, "a c d\na e\n");
    assert_eq!(finished.stderr.matches("exited before `commit`").count(), 1);
}

#[test]
fn jobs_started_inside_are_ended_and_earlier_ones_are_not() {
    let sandbox = Sandbox::new();
    let script = "sleep 1000 & early=$!; begin; [ $! = $early ] || exit; sleep 1000 & late=$!
        commit; wait $late; echo $?; kill -USR1 $early; wait $early; echo $?";
    let finished = txsh(&sandbox, script).exits(0);
    assert_eq!(finished.stdout, "143\n138\n");
    assert!(finished.stderr.contains("ended 1 process"), "{}", finished.report());
}

#[test]
fn descriptors_opened_inside_outlive_a_commit_and_fail_after_an_abort() {
    let sandbox = Sandbox::new();
    let script =
        "(begin; begin; exec >log 2>&1; echo 1; commit; echo 2 >&2; commit; echo 3; echo 4 >&2)
        begin; exec 3>>log; abort; echo 5 >&3 || cat log";
    assert_eq!(txsh(&sandbox, script).ok(), "1\n2\n3\n4\n");
}

#[test]
fn a_script_whose_directory_is_undone_cannot_touch_the_one_above() {
    let sandbox = Sandbox::new();
    let script = r#": >precious; begin; mkdir -p a/b; cd a/b; commit; : >here
        begin -v ../..; mkdir c; cd c; abort; rm -f * ../* ../../*; : >stray; cd ..; : >stray
        cd "$SCRATCH/../volume"; find . -type f | sort"#;
    let finished = txsh(&sandbox, script).exits(0);
    assert_eq!(finished.stdout, "./a/b/here\n./precious\n");
    assert!(finished.stderr.contains("cannot return to"), "{}", finished.report());
}

#[test]
fn a_script_in_the_volume_may_replace_itself() {
    let sandbox = Sandbox::new();
    sandbox
        .reset(r"printf '%s\n' begin 'rm script' 'echo new >script' commit 'cat script' >script");
    assert_eq!(sandbox.sh("txsh script"), "new\n");
}

#[test]
fn a_program_that_an_abort_removed_is_forgotten() {
    let sandbox = Sandbox::new();
    let script =
        "PATH=$PWD:$PATH; begin; echo 'echo mine' >uname; chmod +x uname; uname; abort; uname";
    assert_eq!(txsh(&sandbox, script).ok(), "mine\nLinux\n");
}

#[test]
fn commit_returns_75_for_an_outside_edit() {
    let sandbox = Sandbox::new();
    sandbox.reset("echo old >file");
    let mut job =
        sandbox.start_txsh("begin; echo mine >file; hold open; commit; echo $?; cat file");
    let open = sandbox.held(&mut job, "open");
    sandbox.sh("echo theirs >file");
    open.release();
    let finished = job.wait().exits(0);
    assert_eq!(finished.stdout, "75\ntheirs\n");
    assert!(finished.stderr.contains("file"), "{}", finished.report());
    assert_eq!(sandbox.transactions()[0]["state"], "kept");
}

/// After `disaster`, the shell must live, write nothing, and be able to start afresh.
fn survives(disaster: impl Fn(&Sandbox)) {
    let sandbox = Sandbox::new();
    let mut job = sandbox.start_txsh(
        r#"volume=$PWD; begin; mkdir d; begin; cd d; hold open
        while : >>"$volume/poll"; do sleep 0.01; done
        : >relative; commit; echo $?; : >"$volume/absolute"; : >relative; : >../above
        commit; echo $?; cd "$volume"; begin; : >fresh; commit; echo $? *"#,
    );
    let open = sandbox.held(&mut job, "open");
    disaster(&sandbox);
    open.release();
    assert_eq!(job.wait().ok(), "125\n125\n0 fresh\n");
    assert_eq!(sandbox.sh("ls"), "fresh\n");
    sandbox.assert_settles();
}

#[test]
fn the_shell_survives_txn_abort() {
    survives(|sandbox| {
        sandbox.txn(&["abort", &sandbox.transactions()[0]["id"].to_string()]).ok();
    });
}

#[test]
fn the_shell_survives_txn_stop() {
    survives(|sandbox| drop(sandbox.txn(&["stop"]).ok()));
}

#[test]
fn the_shell_survives_the_death_of_each_server() {
    for server in ["fs", "tm", "taskmaster", "broker"] {
        survives(|sandbox| process::kill(&[sandbox.pid_of(server)]));
    }
}

#[test]
fn the_shell_survives_the_death_of_its_helper() {
    survives(|sandbox| process::kill(&[helper(sandbox)]));
}

#[test]
fn a_shell_is_not_spared_by_a_transaction_that_it_did_not_begin() {
    let sandbox = Sandbox::new();
    let mut job = sandbox.start_txsh("begin; (begin; hold open; echo spared); echo $?; abort");
    let _open = sandbox.held(&mut job, "open");
    sandbox.txn(&["abort", &sandbox.transactions()[0]["id"].to_string()]).ok();
    assert_eq!(job.wait().ok(), "137\n");
}

#[test]
fn a_node_never_starts_in_the_shells_namespaces() {
    let sandbox = Sandbox::new();
    let outside = sandbox.sh("readlink /proc/self/ns/{user,mnt}");
    for restart in ["begin; commit", "txn start", "txn run -- true", "(begin; commit)"] {
        txsh(&sandbox, &format!("set -e; begin; commit; txn stop; {restart}")).ok();
        let broker = sandbox.pid_of("broker");
        assert_eq!(sandbox.sh(&format!("readlink /proc/{broker}/ns/{{user,mnt}}")), outside);
    }
}

#[test]
fn the_state_directory_may_change_between_transactions() {
    let sandbox = Sandbox::new();
    let script = r#"set -e; begin; commit; export TXN_HOME=$SCRATCH/other
        begin -v ..; : >file; txn status $TXSH_ID; commit; txn stop"#;
    assert!(txsh(&sandbox, script).ok().contains("file"));
}

#[test]
fn a_mount_made_between_transactions_reaches_the_shell() {
    let sandbox = Sandbox::with_own_mounts();
    sandbox.mount("--make-rshared /");
    // With no capabilities, an ordinary user's shell needs a user namespace here too.
    let script = r#"exec setpriv --inh-caps=-all --ambient-caps=-all txsh -c "$(declare -f hold)
        begin; commit; hold between; cat /proc/self/mountinfo""#;
    let mut job = sandbox.start_sh(&format!("mkdir late; txn start; {script}"));
    let between = sandbox.held(&mut job, "between");
    sandbox.mount("-t tmpfs latecomer volume/late");
    between.release();
    assert!(job.wait().ok().contains("latecomer"));
}

mod as_user {
    use super::*;

    #[test]
    #[ignore = "needs an ordinary user"]
    fn the_shell_never_gains_the_power_to_ignore_modes() {
        let sandbox = Sandbox::new();
        let script = r#"echo secret >file; chmod 0 file
            try() { read -r x <file || echo refused; p=$BASHPID; grep ^CapEff /proc/$p/status; }
            begin; try; commit; try; (begin; try; abort)"#;
        let wanted = "refused\nCapEff:\t0000000000000000\n".repeat(3);
        assert_eq!(txsh(&sandbox, script).ok(), wanted);
    }

    #[test]
    #[ignore = "needs an ordinary user"]
    fn a_job_that_outlives_the_shell_cannot_start_a_node() {
        let sandbox = Sandbox::new();
        let script = r#"begin; commit; txn stop; : >"$SCRATCH/wait"
            { while [ -e "$SCRATCH/wait" ]; do sleep 0.01; done; txn start 2>error; mv error said; } &"#;
        txsh(&sandbox, script).ok();
        sandbox.sh(r#"rm "$SCRATCH/wait""#);
        wait_until("the job has ended", || sandbox.path("volume/said").exists());
        assert!(sandbox.sh("cat said").contains("new terminal"));
    }
}
