//! Replicas that are lost and come back, and clients that meet.

use nix::sys::signal::Signal;

use super::*;
use crate::harness::process;

#[test]
fn an_update_commits_on_a_majority_and_one_that_missed_it_serves_nothing_stale_and_catches_up() {
    let hosts @ [a, b, c] = &three();
    let (writer, reader) = (Client::of(hosts), Client::of(hosts));
    writer.does("echo 1 >n; mkdir d; touch d/old");
    assert_eq!(reader.does("cat n"), "1\n");
    await_all(hosts, "cat n", "1\n");

    let mut job = writer.start_in(&[], "cat n; hold read; cat n; echo 2 >n; mv d/old d/new");
    let read = writer.held(&mut job, "read");
    a.kill_everything();
    read.release();
    let finished = job.wait().exits(0);
    assert!(
        finished.stdout == "1\n1\n" && finished.stderr.contains("left behind"),
        "{}",
        finished.report()
    );
    assert_eq!([a, b, c].map(|host| host.sh("cat n")), ["1\n", "2\n", "2\n"]);

    writer.kill_everything();
    b.kill_everything();
    reader.attempt("cat n").fails(125, &["needs 2 of its replicas, and has 1", "a at", "b at"]);
    c.kill_everything();
    a.txn(&["start"]).ok();
    reader.attempt("cat n").fails(125, &["needs 2 of its replicas, and has 1"]);
    b.txn(&["start"]).ok();
    assert_eq!(reader.does("cat n; ls d"), "2\nnew\n");
    await_all([a], "cat n; ls d", "2\nnew\n");

    reader.does("echo 3 >n");
    reader.kill_everything();
    reader.txn(&["start"]).ok();
    c.txn(&["start"]).ok();
    await_all([c], "cat n", "3\n");
    hosts.iter().for_each(|host| host.assert_settles());
}

#[test]
fn without_a_majority_nothing_is_committed_here_or_there() {
    let hosts @ [a, b, c] = &three();
    let client = Client::of(hosts);
    client.does("echo 1 >n");
    await_all(hosts, "cat n", "1\n");
    client.arm("replicas-storing");
    let local = client.path("volume").display().to_string();
    let mut job = client.start_in(&["-v", &local], &format!("echo 2 >n; touch {local}/local"));
    let paused = client.paused(&mut job, "replicas-storing");
    [a, b].iter().for_each(|host| host.kill_everything());
    paused.release();
    job.wait().fails(75, &["not committed", "needs 2"]);
    assert_eq!((client.sh("ls"), c.sh("cat n")), (String::new(), "1\n".into()));

    [a, b].iter().for_each(|host| drop(host.txn(&["start"]).ok()));
    client.arm("replicas-storing");
    let mut job = client.start_in(&[], "cat n; echo 3 >n");
    let paused = client.paused(&mut job, "replicas-storing");
    a.kill_everything();
    paused.release();
    assert_eq!((job.wait().ok(), b.sh("cat n")), ("1\n".into(), "3\n".into()));
}

#[test]
fn a_fetch_fails_over_when_its_replica_dies_or_was_edited() {
    let hosts @ [a, b, c] = &three();
    let (writer, reader) = (Client::of(hosts), Client::of(hosts));
    writer.does("echo 1 >m; echo 1 >n");
    await_all(hosts, "cat n", "1\n");
    a.arm("replicas-serving");
    b.sh("echo mine >n");
    let mut job = reader.start_in(&[], "cat m n");
    let paused = a.paused(&mut job, "replicas-serving");
    a.kill_everything();
    paused.release();
    let finished = job.wait().exits(0);
    assert!(
        finished.stdout == "1\n1\n" && finished.stderr.contains("n was changed outside"),
        "{}",
        finished.report()
    );

    a.txn(&["start"]).ok();
    assert!(writer.attempt("rm n").exits(0).stderr.contains("n was changed outside"));
    assert_eq!((b.sh("cat n"), c.sh("ls")), ("mine\n".into(), "m\n".into()));
    b.sh("mv $PWD $SCRATCH/old; mkdir $PWD");
    assert_eq!(writer.does("ls"), "m\n");
    await_all([b], "ls", "m\n");
}

#[test]
fn no_update_is_lost_between_nodes_and_different_files_do_not_conflict() {
    let hosts = &three();
    let clients @ [one, other] = &[Client::of(hosts), Client::of(hosts)];
    one.does("mkdir d; echo 0 >d/n");
    for (options, script, code) in [
        (&[][..], "touch d/own; hold on", 0),
        (&[], "echo lost >d/n; hold on", 75),
        (&[], "rm -r d; hold on", 75),
        (&[], "chmod 700 d; hold on", 75),
        (&[], "ln d/n link; hold on", 75),
        (&["--isolation", "serializable"], "cp d/n skewed; hold on", 75),
    ] {
        let mut job = one.start_in(options, script);
        let held = one.held(&mut job, "on");
        other.does("echo 0 >d/n; touch d/other d/brief; rm d/brief");
        held.release();
        job.wait().fails(code, &[]);
    }
    let local = one.path("volume").display().to_string();
    let mut job =
        one.start_in(&["-v", &local], &format!("touch refused; echo in >{local}/f; hold on"));
    let held = one.held(&mut job, "on");
    one.sh("echo out >f");
    held.release();
    job.wait().fails(75, &["kept"]);
    let kept =
        one.transactions().iter().find(|it| it["state"] == "kept").unwrap()["id"].to_string();
    one.txn(&["commit", &kept, "--force"]).fails(1, &["replicated volume"]);
    one.txn(&["abort", &kept]).ok();
    let jobs = Vec::from_iter((0..8).map(|turn| {
        clients[turn % 2].start_in(&["--retry", "100"], "read n <d/n; echo $((n + 1)) >d/n")
    }));
    jobs.into_iter().for_each(|job| drop(job.wait().ok()));
    await_all(hosts, "cat d/n; echo * d/*", "8\nd d/n d/other d/own\n");
}

#[test]
fn a_client_that_crashes_in_its_commit_leaves_copy_and_replicas_in_step() {
    let hosts = &three();
    let client = Client::of(hosts);
    client.does("echo 0 >n");
    for (point, wanted) in [
        ("replicas-storing", "0\n"),
        ("guardian-prepared", "0\n"),
        ("guardian-committing", "0\nmore\n"),
    ] {
        let mut job = client.start_in(&[], "echo more >>n; hold done");
        let done = client.held(&mut job, "done");
        client.arm(point);
        done.release();
        let paused = client.paused(&mut job, point);
        client.kill_everything();
        paused.release();
        assert_eq!(client.start_in(&["--retry", "20"], "cat n").wait().ok(), wanted, "{point}");
        await_all(hosts, "cat n", wanted);
    }
}

#[test]
fn what_is_removed_from_one_replica_by_hand_is_not_removed_from_the_others() {
    let hosts @ [a, b, _] = &three();
    let (writer, reader) = (Client::of(hosts), Client::of(hosts));
    writer.does("mkdir d; touch d/x d/y");
    await_all(hosts, "ls d", "x\ny\n");
    a.sh("rm -r d");
    assert!(writer.attempt("echo 2 >d/x").exits(0).stderr.contains("d was changed outside"));
    assert_eq!((reader.does("rm d/x; ls d"), b.sh("ls d")), ("y\n".into(), "y\n".into()));
}

#[test]
fn a_transaction_that_has_been_overtaken_does_not_hold_up_its_nodes_others() {
    let hosts = &three();
    let (one, other) = (Client::of(hosts), Client::of(hosts));
    one.does("echo 0 >n");
    let mut job = one.start_in(&[], "echo lost >n; hold on");
    let _held = one.held(&mut job, "on");
    other.does("echo 1 >n");
    assert_eq!(one.does("cat n"), "1\n");
    job.wait().fails(75, &["another node has changed n"]);
}

#[test]
fn an_update_tells_of_a_replica_that_has_lost_other_files_or_is_not_named() {
    let hosts @ [a, b, c] = &three();
    let mut client = Client::of(hosts);
    client.does("touch old");
    await_all(hosts, "ls", "old\n");
    for (edit, name) in [("rm old", "old"), ("touch stray", "stray"), ("chmod 701 .", "volume")] {
        c.sh(edit);
        wait_until("it is told", || {
            client
                .attempt("echo >>new")
                .exits(0)
                .stderr
                .contains(&format!("{name} was changed outside"))
        });
    }
    client.name(&[("a", a), ("b", b)]);
    assert!(client.attempt("rm new").exits(0).stderr.contains("more replicas than those on a,b"));
}

#[test]
fn a_copy_that_was_edited_is_neither_read_nor_published() {
    let hosts = &three();
    let client = Client::of(hosts);
    client.does("mkdir d; echo 1 >d/f");
    for edit in ["echo mine >d/f", "touch d/stray"] {
        client.sh(&format!("cd $TXN_HOME/copies/*; {edit}"));
        client.attempt("cat d/*").fails(125, &["this node's copy", "`txn gc`"]);
        client.txn(&["gc"]).ok();
        assert_eq!(client.does("cat d/*"), "1\n");
    }
    let mut job = client.start_in(&[], "hold in; mkdir d");
    let held = client.held(&mut job, "in");
    client.sh("rm -r $TXN_HOME/copies/*/d");
    held.release();
    job.wait().fails(125, &["this node's copy"]);
    await_all(hosts, "cat d/f", "1\n");
}

#[test]
fn a_replica_whose_file_server_hangs_is_left_behind() {
    let hosts @ [_, _, c] = &three();
    let client = Client::of(hosts);
    client.does("echo 1 >n");
    let server = c.pid_of("fs");
    process::signal(server, Signal::SIGSTOP);
    client.attempt("echo 2 >n").fails(0, &["c does not answer"]);
    process::signal(server, Signal::SIGCONT);
    await_all(hosts, "cat n", "2\n");
}

#[test]
fn a_replica_whose_disk_is_full_or_read_only_is_left_behind() {
    let small = Sandbox::with_own_mounts();
    small.mount("-t tmpfs -o size=1m,mode=755 tmpfs volume");
    let hosts @ [a, _, c] = &[Host::new(), Host::new(), Host::in_sandbox(small)];
    let client = Client::of(hosts);
    client.does("true");
    let is_left_for = |script: &str, reason: &str| {
        wait_until(reason, || client.attempt(script).exits(0).stderr.contains(reason))
    };
    is_left_for("head -c 2M /dev/urandom >big", "No space left");
    client.attempt("rm big; echo 1 >n").fails(0, &[]);
    await_all(hosts, "cat n", "1\n");
    c.mount("-o remount,ro,bind volume");
    is_left_for("echo 2 >n", "Read-only");
    assert_eq!(a.sh("cat n"), "2\n");
}
