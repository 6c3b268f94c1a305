//! What the kernel may cache of a view that has run for a while, and how it learns of changes.

use nix::sys::signal::Signal;

use crate::harness::{Job, Sandbox, comes_true, process, wait_until};

/// Repeats `look` until its files are watched, and says so at `hold NAME`.
const PRELUDE: &str = r#"
    watched() { txn stats | awk '$1 == "view_watches" { print $2 }'; }
    warm() { until (($(watched) >= $1)); do look >/dev/null 2>&1 || true; sleep 0.1; done
             sleep 1.1; look >/dev/null 2>&1 || true; look >/dev/null 2>&1 || true; }
"#;

fn start(sandbox: &Sandbox, script: &str) -> Job {
    sandbox.start_run(&[], &format!("{PRELUDE}\n{script}"))
}

/// Views that are served over io_uring are not watched.
fn sandbox() -> Sandbox {
    let mut sandbox = Sandbox::new();
    sandbox.set("TXN_IO_URING", "0");
    sandbox
}

fn requests(sandbox: &Sandbox) -> u64 {
    sandbox.json("stats")["view_requests"].as_u64().unwrap()
}

#[test]
fn names_attributes_absences_and_listings_that_are_used_again_are_not_asked_for_again() {
    let sandbox = sandbox();
    sandbox.sh("mkdir dir; touch dir/{1..200}");
    let mut job = start(
        &sandbox,
        "look() { stat -c %s dir/{1..200}; ls -f dir; for n in {1..50}; do [ ! -e no$n ]; done; }
         warm 202; hold before; sleep 1.5; look | wc -l; hold after",
    );
    let hold = sandbox.held(&mut job, "before");
    let before = requests(&sandbox);
    hold.release();
    let hold = sandbox.held(&mut job, "after");
    let made = requests(&sandbox) - before;
    hold.release();
    assert_eq!(job.wait().ok(), "402\n");
    // The directory is opened and closed.
    assert!(made <= 3, "{made} requests");
}

/// The patience is far less than the minute for which they are cached.
#[test]
fn every_kind_of_change_reaches_a_view_that_has_cached_it() {
    let look = "look() { stat -c '%n %s %a %h %Y' dir dir/{file,sub,sub/inner,absent} || true
                         ls dir dir/sub; readlink dir/link; }";
    let changes = [
        "echo more >>dir/file",
        "echo more >>$SCRATCH/other-name",
        "ln $SCRATCH/other-name $SCRATCH/third-name",
        "chmod 600 dir/file",
        "touch -d @5 dir/file",
        "chmod 700 dir/sub",
        "touch -d @7 dir",
        "touch -m -d @8 dir",
        "touch dir/absent",
        "mv dir/absent dir/sub/",
        "ln -sfn elsewhere dir/link",
        "echo replaced >new; mv new dir/file",
        "txn run -- sh -c 'echo committed >>dir/sub/inner'",
        "mv dir/sub dir/old; mkdir dir/sub; seq 9 >dir/sub/inner",
        // More than the kernel queues.
        "kill -STOP $FS; (cd dir; seq 9000 | xargs touch; seq 9000 | xargs rm); rm dir/file
         kill -CONT $FS",
        "rm -r dir/sub/inner",
    ];
    let sandbox = sandbox();
    sandbox.sh("mkdir -p dir/sub; echo old | tee dir/file >dir/sub/inner; ln -s file dir/link
                ln dir/file $SCRATCH/other-name");
    let count = changes.len();
    let mut job = start(
        &sandbox,
        &format!(
            r#"{look}; warm 5
            for step in $(seq {count}); do
                hold ready$step; SECONDS=0
                until [ "$(look 2>&1)" = "$(cat $SCRATCH/wanted)" ]; do
                    ((SECONDS < 25)) || {{ look 2>&1 | diff - $SCRATCH/wanted >&2; exit 9; }}
                    sleep 0.02
                done
                warm 1
            done"#
        ),
    );
    for (step, change) in (1..).zip(changes) {
        let hold = sandbox.held(&mut job, &format!("ready{step}"));
        let server = sandbox.pid_of("fs");
        sandbox.sh(&format!("FS={server}; {change}; {look}; look >$SCRATCH/wanted 2>&1"));
        hold.release();
    }
    job.wait().ok();
    let watches = format!("cat /proc/{}/fdinfo/* | grep -c ^inotify || true", sandbox.pid_of("fs"));
    wait_until("nothing is watched", || sandbox.sh(&watches) == "0\n");
}

#[test]
fn a_cached_listing_is_current_at_each_open_and_whole_while_the_directory_changes() {
    let program = r#"
import os, subprocess, sys
def names(directory):
    return sorted(os.listdir(directory))
for directory in ("old", "new"):
    wanted = sorted(map(str, range(1, 3001)))
    for _ in range(3):
        assert names(directory) == wanted
    # A reader that stops early, a change to the order, and whole readers.
    open(f"{directory}/added", "w").close()
    with os.scandir(directory) as entries:
        next(entries)
    os.chmod(f"{directory}/{os.listdir(directory)[0]}", 0o600)
    for _ in range(3):
        assert names(directory) == wanted + ["added"]
    subprocess.run(["txn", "run", "--", "mv", f"{directory}/added", f"{directory}/child"], check=True)
    for _ in range(3):
        assert names(directory) == wanted + ["child"]
    held = os.open(directory, os.O_RDONLY)
    assert names(held) == wanted + ["child"]
    os.unlink(f"{directory}/child")
    assert names(held) == wanted
    # The cache is dropped and filled again under a reader that removes what it reads.
    os.close(held)
    names(directory), names(directory)
    seen = []
    for entry in os.scandir(directory):
        seen.append(entry.name)
        os.unlink(entry.path)
        if len(seen) % 500 == 0:
            other = os.open(directory, os.O_RDONLY)
            os.posix_fadvise(other, 0, 0, os.POSIX_FADV_DONTNEED)
            assert len(names(other)) == 3000 - len(seen)
            os.close(other)
    assert sorted(seen) == wanted and names(directory) == []
"#;
    let sandbox = sandbox();
    sandbox.sh("mkdir old busy; touch old/{1..3000}");
    std::fs::write(sandbox.path("scratch/list.py"), program).unwrap();
    let mut job = start(
        &sandbox,
        "mkdir new; touch new/{1..3000}; look() { ls old busy; }; warm 3
         /usr/bin/python3 $SCRATCH/list.py
         for step in {1..20}; do ls busy busy >/dev/null; hold step$step; ls busy | grep -cx $step; done",
    );
    for step in 1..=20 {
        let hold = sandbox.held(&mut job, &format!("step{step}"));
        std::fs::write(sandbox.path(&format!("volume/busy/{step}")), "").unwrap();
        hold.release();
    }
    assert_eq!(job.wait().ok(), "1\n".repeat(20));
}

/// The call holds its directory, so the word that a name there is stale waits in the kernel.
#[test]
fn a_notice_that_waits_for_a_call_stalls_no_other_and_hangs_nothing_if_the_server_dies() {
    let sandbox = sandbox();
    sandbox.sh("mkdir busy other; touch other/file");
    sandbox.txn(&["start"]).ok();
    let server = sandbox.pid_of("fs");
    let script = format!(
        "{PRELUDE}\ncd other; look() {{ [ ! -e ../busy/outside ]; stat file; }}; warm 4
         hold ready; mkdir ../busy/taken & hold stuck
         until [ -s file ]; do ((SECONDS < 40)); sleep 0.02; done
         txn run -- touch child; hold free; wait"
    );
    let mut job = sandbox.start_run(&["--lock-wait", "10m"], &script);
    let ready = sandbox.held(&mut job, "ready");
    let mut holder = sandbox.start_run(&[], "mkdir busy/taken; hold locked");
    let _locked = sandbox.held(&mut holder, "locked");
    ready.release();
    wait_until("it waits", || sandbox.json("stats")["lock_waits"] == 1);
    sandbox.sh("touch busy/outside");
    let states = format!("cat /proc/{server}/task/*/stat || true");
    wait_until("the notice waits", || sandbox.sh(&states).contains("(notifier) D"));
    sandbox.sh("echo more >>other/file");
    sandbox.held(&mut job, "stuck").release();
    let _free = sandbox.held(&mut job, "free");

    process::signal(server, Signal::SIGKILL);
    assert!(comes_true(|| !job.is_running() && !holder.is_running()));
    sandbox.run(&[], "mkdir busy/taken").ok();
}
