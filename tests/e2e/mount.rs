//! `txn mount`: programs with no wrapper, whose changes commit one by one.

use crate::harness::{Sandbox, process, wait_until};

/// The volume, served at `$SCRATCH/mount` unless `options` say otherwise.
fn mounted(setup: &str, options: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.reset(setup);
    sandbox.sh(&format!("mkdir $SCRATCH/mount; txn mount . $SCRATCH/mount {options}"));
    sandbox
}

fn inside(script: &str) -> String {
    format!("cd $SCRATCH/mount\n{script}")
}

fn is_mounted(sandbox: &Sandbox) -> bool {
    !sandbox.sh("grep -F \" $SCRATCH/mount \" /proc/self/mountinfo || :").is_empty()
}

fn unmount(sandbox: &Sandbox) {
    sandbox.sh("txn unmount $SCRATCH/mount");
    assert!(!is_mounted(sandbox));
}

/// A Python program that has `file` open for writing as `fd`, and `hold`.
fn writer(program: &str) -> String {
    inside(&format!(
        "export -f hold; python3 -c 'import os, subprocess
def hold(name): subprocess.run([\"bash\", \"-c\", \"hold \" + name])
fd = os.open(\"file\", os.O_RDWR | os.O_TRUNC)
{program}'"
    ))
}

#[test]
fn programs_leave_what_they_would_have_left_bare() {
    let setup = "mkdir -p old/sub; seq 999 | tee edited replaced >old/sub/file; seq 400000 >large";
    let script = "mkdir -p new/sub; seq 5000 >new/sub/a; ln new/sub/a b; ln -s b link; mkfifo pipe
        echo x >>edited; echo y >>large; sed -i 1d replaced; mv old/sub new/moved; rmdir old
        touch -d @5.25 b; cp -p b copy; chmod 444 copy; setfattr -n user.a -v 1 b; truncate -s 9 edited
        exec 3>open; echo 1 >&3; mv open new/open; chmod 400 new/open; echo 2 >&3; cat new/open; exec 3>&-
        exec 3>gone; echo 1 >&3; rm gone; echo 2 >&3; exec 3>&-
        sqlite3 db 'create table t(a); insert into t values(7); select * from t'; rm db
        git init -q repo; (cd repo; seq 9 >f; git add f; git -c user.name=a -c user.email=a@example.org commit -qm 1; git fsck); rm -rf repo
        tail -n 1 large; ls -R";
    let bare = Sandbox::new();
    bare.reset(setup);
    let output = bare.sh(script);
    let sandbox = mounted(setup, "");
    assert_eq!(sandbox.sh(&inside(script)), output);
    unmount(&sandbox);
    sandbox.tree().assert_like(&bare.tree());
    sandbox.assert_settles();
}

#[test]
fn a_change_of_mode_leaves_the_time_of_a_write_that_is_pending() {
    let sandbox = mounted("echo old >file", "");
    sandbox.sh(&inside("exec 3>>file; echo new >&3; chmod 600 file; test file -nt ."));
    unmount(&sandbox);
    sandbox.sh("test file -nt .");
}

#[test]
fn writes_commit_together_at_fsync_and_at_the_last_close() {
    let sandbox = mounted("echo old >file", "");
    let mut job = sandbox.start_sh(&writer(
        r#"os.write(fd, b"1"); os.close(os.dup(fd)); hold("a"); os.write(fd, b"2"); os.fsync(fd)
os.write(fd, b"3"); hold("b")"#,
    ));
    for (point, expected) in [("a", "old\n1"), ("b", "12123")] {
        let hold = sandbox.held(&mut job, point);
        assert_eq!(sandbox.sh("cat file $SCRATCH/mount/file"), expected);
        hold.release();
    }
    job.wait().ok();
    unmount(&sandbox);
    assert_eq!(sandbox.sh("cat file"), "123");
}

#[test]
fn a_commit_that_fails_is_reported_by_fsync_and_kept_either_way() {
    for (ending, output) in
        [("os.close(fd)", ""), ("try: os.fsync(fd)\nexcept OSError: print(1)", "1\n")]
    {
        let sandbox = mounted("echo old >file", "");
        let mut job =
            sandbox.start_sh(&writer(&format!("os.write(fd, b\"mine\"); hold(\"a\")\n{ending}")));
        let hold = sandbox.held(&mut job, "a");
        sandbox.sh("echo outside >file");
        hold.release();
        assert_eq!(job.wait().ok(), output);
        assert_eq!(sandbox.sh("cat $SCRATCH/mount/file"), "outside\n");
        unmount(&sandbox);
        sandbox.txn(&["commit", "--force", &sandbox.only_transaction()]).ok();
        assert_eq!(sandbox.sh("cat file"), "mine");
    }
}

#[test]
fn it_obeys_locks_and_sees_commits() {
    let sandbox = mounted("echo old | tee file >other", "--lock-wait 100ms");
    let mut job = sandbox.start_run(&[], "echo new >file; touch added; hold locked");
    let hold = sandbox.held(&mut job, "locked");
    let blocked = inside("cat file; ! echo x >file; ! rm file; ! mkdir added; echo x >other; ls");
    assert_eq!(sandbox.sh(&format!("exec 2>/dev/null; {blocked}")), "old\nfile\nother\n");
    hold.release();
    job.wait().ok();
    assert_eq!(sandbox.sh(&inside("cat file; ls")), "new\nadded\nfile\nother\n");

    let mut job = sandbox.start_sh(&writer("hold(\"open\")"));
    let hold = sandbox.held(&mut job, "open");
    sandbox.run(&["--lock-wait", "0s"], "echo x >file").fails(75, &["locked"]);
    sandbox.run(&["--lock-wait", "0s"], "echo x >other").ok();
    hold.release();
    job.wait().ok();
    sandbox.run(&["--lock-wait", "60s"], "echo x >added").ok();
    sandbox.run(&["-v", "../scratch"], "true").fails(125, &["txn mount"]);
    unmount(&sandbox);
}

#[test]
fn a_crash_leaves_all_or_nothing_and_no_stuck_mount_point() {
    for (point, victim, expected) in
        [("fs-staged", "fs", "old\n"), ("fs-edited", "fs", "12"), ("fs-applying", "broker", "12")]
    {
        let sandbox = mounted("echo old >file", "");
        sandbox.arm(point);
        let mut job =
            sandbox.start_sh(&writer("os.write(fd, b\"1\"); os.write(fd, b\"2\"); os.fsync(fd)"));
        let pause = sandbox.paused(&mut job, point);
        process::kill(&[sandbox.pid_of(victim)]);
        wait_until("the mount point is free", || !is_mounted(&sandbox));
        pause.release();
        drop(job.wait());
        sandbox.txn(&["recover"]).ok();
        assert_eq!(sandbox.sh("cat file; ls $SCRATCH/mount"), expected);
        sandbox.assert_settles();
    }
}

#[test]
fn a_mount_whose_keeper_was_killed_can_be_unmounted_or_mounted_again() {
    let sandbox = mounted("echo old >file", "");
    for mend in
        ["txn mount . $SCRATCH/mount; test -f $SCRATCH/mount/file", "txn unmount $SCRATCH/mount"]
    {
        process::kill(&[sandbox.transactions()[0]["pid"].as_i64().unwrap() as i32]);
        wait_until("the mount has ended", || sandbox.transactions().is_empty());
        sandbox.sh(mend);
    }
    assert!(!is_mounted(&sandbox));
}

#[test]
fn unmount_spares_a_busy_mount_and_stop_keeps_what_is_unclosed() {
    let sandbox = mounted("echo old >file", "");
    let mut job = sandbox.start_sh(&writer("os.write(fd, b\"mine\"); hold(\"open\")"));
    let hold = sandbox.held(&mut job, "open");
    sandbox.txn(&["unmount", "../scratch/mount"]).fails(1, &["busy"]);
    sandbox.txn(&["stop"]).ok();
    wait_until("the mount point is free", || !is_mounted(&sandbox));
    hold.release();
    drop(job.wait());
    assert_eq!(sandbox.sh("cat file"), "old\n");
    sandbox.txn(&["commit", &sandbox.only_transaction()]).ok();
    assert_eq!(sandbox.sh("cat file"), "mine");
}

#[test]
fn a_window_into_an_open_transaction_changes_only_that() {
    let sandbox = mounted("echo old >file; txn begin work", "--tx work");
    sandbox.txn(&["run", "--in", "work", "--", "sh", "-c", "echo one >>file; mkdir dir"]).ok();
    assert_eq!(
        sandbox.sh(&inside("echo two >>file; echo new >dir/new; cat file")),
        "old\none\ntwo\n"
    );
    unmount(&sandbox);
    sandbox.txn(&["stop"]).ok();
    assert_eq!(sandbox.sh("cat file; ls"), "old\nfile\n");
    sandbox.txn(&["commit", "work"]).ok();
    assert_eq!(sandbox.sh("cat file dir/new"), "old\none\ntwo\nnew\n");
}

#[test]
fn a_window_into_a_running_transaction_is_seen_there_and_ends_with_it() {
    let sandbox = Sandbox::new();
    let mut job =
        sandbox.start_run(&[], "mkdir dir; echo one >dir/file; ls dir; hold a; cat dir/*");
    let hold = sandbox.held(&mut job, "a");
    let tid = sandbox.only_transaction();
    sandbox.sh(&format!("mkdir $SCRATCH/mount; txn mount dir $SCRATCH/mount --tx {tid}"));
    assert_eq!(
        sandbox.sh(&inside("cat file; echo two >>file; echo new >new; sync file new")),
        "one\n"
    );
    assert_eq!(sandbox.sh("ls"), "");
    hold.release();
    assert_eq!(job.wait().ok(), "file\none\ntwo\nnew\n");
    wait_until("the mount point is free", || !is_mounted(&sandbox));
    assert_eq!(sandbox.sh("cat dir/*"), "one\ntwo\nnew\n");
}

#[test]
fn a_transaction_or_a_review_that_starts_after_a_close_sees_what_was_saved() {
    // Its exit closes all the files at once, so the mount has many commits to make.
    let save = |text| {
        format!(
            "(cd $SCRATCH/mount; python3 -c 'import os
for n in range(20): os.write(os.open(str(n), os.O_WRONLY), b\"{text}\\n\")')"
        )
    };
    let setup = "for n in $(seq 0 19); do echo old >$n; done; txn begin work";
    for (options, run) in [("", "txn run"), ("--tx work", "txn run --in work")] {
        let sandbox = mounted(setup, options);
        if !options.is_empty() {
            assert_eq!(sandbox.sh(&format!("{}; txn status work | wc -l", save("one"))), "20\n");
        }
        assert_eq!(sandbox.sh(&format!("{}; {run} -- cat * | uniq", save("two"))), "two\n");
        unmount(&sandbox);
    }
}

#[test]
fn a_call_gives_its_directory_one_time_of_change() {
    let sandbox = mounted("touch file", "");
    let times =
        sandbox.sh(&inside("ln file link; stat -c '%y%n%z' . | sed 's/\\(.*\\)\\.\\1/same/'"));
    assert_eq!(times, "same\n");
    unmount(&sandbox);
}

#[test]
fn an_open_file_keeps_its_writes_when_a_link_to_it_comes_and_goes() {
    let sandbox = mounted("touch file", "");
    sandbox
        .sh(&inside("exec 3>>file; ln -L /proc/self/fd/3 link; echo kept >&3; rm link; exec 3>&-"));
    unmount(&sandbox);
    assert_eq!(sandbox.sh("grep . *; txn list --json"), "kept\n[]\n");
}
