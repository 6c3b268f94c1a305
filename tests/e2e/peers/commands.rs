//! `txn run --on`, when nothing fails but the commands.

use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::Signal;

use super::Host;
use crate::harness::{Pause, Sandbox, process};

#[test]
fn a_command_commits_there_only_if_it_succeeds_and_ends_here_as_it_did() {
    let caller = Sandbox::new();
    let host = Host::of(&caller, "far");
    let on = host.on("far");
    let failed = caller.run(&on, "touch file; echo out; echo err >&2; exit 7").exits(7);
    assert_eq!((&*failed.stdout, &*failed.stderr), ("out\n", "err\n"));
    assert_eq!(caller.run(&on, "touch file; kill -USR1 $$").status.signal(), Some(libc::SIGUSR1));
    caller
        .txn(&[&["run"], &on[..], &["no-such-program"]].concat())
        .fails(127, &["no-such-program"]);
    caller.run(&["--on", "far", "-C", "/no/such"], "true").fails(125, &["on far", "/no/such"]);
    caller.run(&["--on", "far,far"], "true").fails(125, &["twice"]);
    caller.run(&["--on", "far", "--ask"], "true").fails(125, &["--ask"]);
    assert_eq!(host.sh("ls"), "");

    let output = caller.run(&on, r#"pwd; touch $'odd\n\xff'; stat -c %a odd*; trap -p"#).ok();
    assert_eq!(output, format!("{}\n644\n", host.volume));
    caller.run(&[&on[..], &["--commit-on", "exit"]].concat(), "touch also; exit 3").fails(3, &[]);
    assert_eq!(host.sh("ls -b; txn undo 2>/dev/null; ls -b"), "also\nodd\\n\\377\nodd\\n\\377\n");
    host.assert_settles();
}

#[test]
fn input_and_output_of_any_size_pass_whole_and_a_closed_pipe_is_felt() {
    let caller = Sandbox::new();
    let host = Host::of(&caller, "far");
    let run = host.run_as("far");
    caller.sh(&format!("head -c 30M /dev/urandom >data; {run} tee copy <data | cmp - data"));
    caller.sh(&format!("cmp data {}/copy", host.volume));
    assert_eq!(caller.sh(&format!("yes | {run} head -n 1")), "y\n");
    let piped = caller
        .sh(&format!("{run} sh -c 'touch no; exec yes' | head -n 1; echo ${{PIPESTATUS[0]}}"));
    assert_eq!(piped, "y\n141\n");
    caller
        .start_sh(&format!("{run} sh -c 'touch no; echo lost' >/dev/full"))
        .wait()
        .fails(125, &["No space"]);
    caller.start_sh(&format!("{run} sh -c 'cat >no' </")).wait().fails(125, &["standard input"]);
    assert_eq!(host.sh("ls"), "copy\n");
}

#[test]
fn a_signal_reaches_the_command_though_its_input_or_output_is_stuck() {
    let caller = Sandbox::new();
    let host = Host::of(&caller, "far");
    let script =
        r#"trap "touch trapped; exit 0" TERM; touch $SCRATCH/ready.held; sleep 1000 & wait"#;
    let mut job =
        caller.start_sh(&format!("exec {} bash -c '{script}' </dev/zero", host.run_as("far")));
    host.held(&mut job, "ready").release();
    process::signal(job.pid(), Signal::SIGTERM);
    job.wait().fails(0, &[]);
    assert_eq!(host.sh("ls"), "trapped\n");

    let flood = "sh -c 'touch no $SCRATCH/ready.held; exec yes'";
    let mut job =
        caller.start_sh(&format!("mkfifo pipe; exec {} {flood} 1<>pipe", host.run_as("far")));
    host.held(&mut job, "ready").release();
    crate::harness::wait_until("its output is stuck", || {
        process::number(job.pid(), "io", "wchar") >= 60_000
    });
    process::signal(job.pid(), Signal::SIGTERM);
    assert_eq!(job.wait().status.signal(), Some(libc::SIGTERM));
    host.assert_settles();
}

#[test]
fn several_peers_run_side_by_side_get_the_same_input_and_commit_as_one() {
    let caller = Sandbox::new();
    let place = caller.path("scratch").display().to_string();
    // As on two machines, the same path is a different directory for each.
    let hosts = ["one", "two"].map(|name| {
        let sandbox = Sandbox::with_own_mounts();
        sandbox.mount(&format!("--bind volume {place}"));
        let host = Host::in_sandbox(sandbox);
        host.pair_with(&caller, name);
        host
    });
    let options = format!("--on one,two -C {place}");
    let script = "cat >file; touch $SCRATCH/ready.held; while [ -e $SCRATCH/ready.held ]; do sleep 0.01; done
                  [ ! -e $SCRATCH/fail ]";
    for (code, left) in [(1, ""), (0, "new\n")] {
        hosts[1].sh(if code == 0 { "rm $SCRATCH/fail" } else { "touch $SCRATCH/fail" });
        let mut job =
            caller.start_sh(&format!("echo new | txn run {options} -- bash -ec '{script}'"));
        hosts
            .each_ref()
            .map(|host| host.held(&mut job, "ready"))
            .into_iter()
            .for_each(Pause::release);
        job.wait().fails(code, &[]);
        for host in &hosts {
            host.assert_settles();
            assert_eq!(host.sh("cat * 2>/dev/null || true"), left);
        }
    }
}

#[test]
fn inside_a_transaction_it_is_a_child_that_sees_its_elders_and_ends_with_its_parent() {
    let caller = Sandbox::new();
    let host = Host::of(&caller, "far");
    host.sh("mkdir inner; mkdir $SCRATCH/other");
    let (run, volume, other) = (host.run_as("far"), &host.volume, host.path("scratch/other"));
    let script = format!(
        "touch local; {run} sh -c 'echo one >file'; {run} sh -c 'echo no >>file; false' || true
         txn run -- sh -ec \"{run} sh -c 'echo no >>file'; false\" || true
         txn run -- txn run -- {run} sh -c 'echo two >>file'
         txn run --on far -C {volume}/inner -- cp ../file copy
         txn run --on far -C {} -- touch elsewhere; {run} cat inner/copy; hold done",
        other.display()
    );
    let look =
        || host.sh("find . $SCRATCH/other -type f -printf '%f\\n' | sort") + &caller.sh("ls");
    for (ending, code, left) in [("exit 4", 4, ""), ("true", 0, "copy\nelsewhere\nfile\nlocal\n")] {
        let mut job = caller.start_run(&[], &format!("{script}; {ending}"));
        let done = caller.held(&mut job, "done");
        assert_eq!(look(), "");
        done.release();
        assert_eq!((job.wait().exits(code).stdout, look()), ("one\ntwo\n".into(), left.into()));
        host.assert_settles();
    }
    let widening = format!("txn run --on far -C {volume}/inner -- true; {run} true");
    caller.run(&[], &widening).fails(125, &["already covers"]);
    caller
        .run(&["--isolation", "serializable"], &format!("{run} true"))
        .fails(125, &["serializable"]);
    let through_link = format!(
        "{run} sh -c 'mkdir new; ln -s new link; ln -s / out'; txn run --on far -C {volume}/link -- touch x
         txn run --on far -C {volume}/out -- true 2>&1 | grep -c 'leads out'"
    );
    assert_eq!(caller.run(&["--no-undo"], &through_link).ok() + &host.sh("ls new"), "1\nx\n");
    assert_eq!(host.json("log")[0]["undoable"], false);
    caller.run(&["--confine"], &format!("{run} true")).fails(125, &["confined"]);
}

#[test]
fn a_transaction_spreads_on_from_a_peer_and_back_to_where_it_began() {
    let home = Host::new();
    let (middle, last) = (Host::of(&home, "middle"), Host::new());
    last.pair_with(&middle, "last");
    home.pair_with(&last, "home");
    let chain = format!(
        "touch $1; {} sh -ec \"touch $1; {} sh -ec 'touch $1; {} touch $1.back'\"",
        middle.run_as("middle"),
        last.run_as("last"),
        format_args!("txn run --on home -C {} --", home.path("scratch").display()),
    );
    home.run(&[], &format!("set no; {chain}; false")).fails(1, &[]);
    home.run(&[], &format!("set yes; {chain}")).ok();
    assert_eq!([&home, &middle, &last].map(|it| it.sh("ls")), ["yes\n"; 3]);
    assert_eq!(home.sh("ls $SCRATCH"), "yes.back\n");
    let back = [middle.run_as("middle"), last.run_as("last"), home.run_as("home"), "true".into()];
    home.run(&[], &back.join(" ")).fails(125, &["already covers", "from another node"]);
    [home, middle, last].iter().for_each(|host| host.assert_settles());
}

#[test]
fn a_conflict_on_a_peer_commits_nothing_anywhere_and_can_be_retried() {
    let caller = Sandbox::new();
    let host = Host::of(&caller, "far");
    host.sh("echo old >file");
    let script =
        format!("touch local; {} sh -c 'echo inside >>file'; hold done", host.run_as("far"));
    let mut job = caller.start_run(&[], &script);
    let done = caller.held(&mut job, "done");
    let rival = [&host.on("far")[..], &["--lock-wait", "10ms"]].concat();
    caller.run(&rival, "echo rival 2>/dev/null >>file").fails(75, &["on far", "locked"]);
    host.sh("echo outside >>file");
    done.release();
    job.wait().fails(75, &["on far", "file", "kept", "only one node's part", "for use on far"]);
    assert_eq!(caller.sh("ls") + &host.sh("cat file"), "old\noutside\n");

    let once = "cat file; [ -e $SCRATCH/tried ] || { touch $SCRATCH/tried; hold seen; }; echo again >>file";
    let mut job = caller.start_run(&[&host.on("far")[..], &["--retry", "1"]].concat(), once);
    let seen = host.held(&mut job, "seen");
    host.sh("echo newer >file");
    seen.release();
    job.wait().fails(0, &[]);
    assert_eq!(host.sh("cat file"), "newer\nagain\n");
}
