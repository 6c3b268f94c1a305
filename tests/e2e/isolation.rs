//! Transactions side by side: what they see of each other, their locks and their conflicts.

use crate::harness::{Job, Pause, Sandbox};

const BRIEFLY: &[&str] = &["--lock-wait", "50ms"];
const PATIENTLY: &[&str] = &["--lock-wait", "1h"];

/// A transaction that has run `first`, and will run `then` once it is let go.
struct Open {
    job: Job,
    hold: Pause,
}

impl Open {
    #[track_caller]
    fn new(sandbox: &Sandbox, first: &str, then: &str) -> Self {
        let mut job = sandbox.start_run(PATIENTLY, &format!("{first}\nhold open\n{then}"));
        Self { hold: sandbox.held(&mut job, "open"), job }
    }

    #[track_caller]
    fn finish(self) -> crate::harness::Finished {
        self.hold.release();
        self.job.wait()
    }
}

fn with_files() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.reset("echo old >file; ln file alias; echo old >other; mkdir dir");
    sandbox
}

#[test]
fn nobody_sees_uncommitted_work_or_waits_for_it_to_read() {
    let sandbox = with_files();
    let (before, look) = (sandbox.tree(), "ls . dir; cat file other");
    let seen = sandbox.sh(look);
    let writer = Open::new(&sandbox, "echo new >file; rm other; touch dir/added; sync file", "");
    sandbox.tree().assert_untouched_since(&before);
    assert_eq!(sandbox.run(PATIENTLY, look).ok(), seen);
    writer.finish().ok();
    assert_eq!(sandbox.run(&[], "cat file; ls dir").ok(), "new\nadded\n");
}

#[test]
fn a_reader_never_gets_a_mixture_of_two_versions() {
    let sandbox = Sandbox::new();
    sandbox.reset("yes a | head -c 8M >big");
    let reader = Open::new(&sandbox, "exec 3<big; read -r -u 3", "uniq -c <&3");
    sandbox.run(&[], "yes b | head -c 9M | dd of=big conv=notrunc bs=1M status=none").ok();
    assert_eq!(reader.finish().ok().trim(), format!("{} a", (4 << 20) - 1));
}

#[test]
fn different_names_in_one_directory_never_conflict() {
    let sandbox = with_files();
    let first = Open::new(&sandbox, "touch one dir/one; echo new >file", "mkdir dir/three");
    sandbox.run(BRIEFLY, "touch two dir/two; mv other dir/moved").ok();
    first.finish().ok();
    assert_eq!(
        sandbox.sh("echo * dir/*"),
        "alias dir file one two dir/moved dir/one dir/three dir/two\n"
    );
}

#[test]
fn a_write_lock_lasts_to_the_end_and_covers_the_file_or_the_entry() {
    for (holder, rival, name) in [
        ("echo mine >>file", "echo theirs >>file", "file"),
        ("echo mine >>file", "echo theirs >>alias", "alias"),
        ("chmod 600 file", "truncate -s 0 file", "file"),
        ("rm other", "echo theirs >other", "other"),
        ("touch fresh", "mkdir fresh", "fresh"),
        ("mv other moved", "rm other", "other"),
        ("touch dir/new", "rmdir dir", "dir"),
        ("rmdir dir", "touch dir/new", "dir"),
    ] {
        let sandbox = with_files();
        let before = sandbox.tree();
        let holder = Open::new(&sandbox, holder, "");
        sandbox.run(BRIEFLY, rival).fails(75, &[name]);
        sandbox.tree().assert_untouched_since(&before);
        holder.finish().ok();
    }
}

#[test]
fn a_refused_write_dooms_a_program_that_ignores_it() {
    let sandbox = with_files();
    let holder = Open::new(&sandbox, "echo mine >file", "");
    sandbox.run(BRIEFLY, "echo half >other; echo theirs >file || :; exit 0").fails(75, &["file"]);
    holder.finish().ok();
    assert_eq!(sandbox.sh("cat file other"), "mine\nold\n");
}

#[test]
fn a_waiter_gets_the_lock_when_its_holder_aborts() {
    let sandbox = with_files();
    let holder = Open::new(&sandbox, "echo mine >>file", "exit 1");
    let mut waiter = sandbox.start_run(PATIENTLY, "hold about; echo theirs >>file");
    sandbox.held(&mut waiter, "about").release();
    sandbox.run(&[], "echo unrelated >other").ok();
    waiter.assert_running("the lock was free");
    holder.finish().fails(1, &[]);
    waiter.wait().ok();
    assert_eq!(sandbox.sh("cat file"), "old\ntheirs\n");
}

#[test]
fn a_process_that_waits_for_a_lock_can_be_killed() {
    let sandbox = with_files();
    let holder = Open::new(&sandbox, "echo mine >file", "");
    let script = "timeout -s KILL 0.3 sh -c 'echo theirs >file' || echo $?; exit 9";
    assert_eq!(sandbox.run(PATIENTLY, script).stdout, "137\n");
    holder.finish().ok();
    assert_eq!(sandbox.sh("cat file"), "mine\n");
}

#[test]
fn a_deadlock_ends_with_a_loser_and_no_mixture() {
    let sandbox = with_files();
    let start = |name: &str, first: &str, second: &str| {
        let script = format!("echo {name} >{first}; hold {name}; echo {name} >{second}");
        let mut job = sandbox.start_run(&["--lock-wait", "300ms"], &script);
        (sandbox.held(&mut job, name), job)
    };
    let (holds, jobs): (Vec<_>, Vec<_>) =
        [start("a", "file", "other"), start("b", "other", "file")].into_iter().unzip();
    holds.into_iter().for_each(Pause::release);
    let codes: Vec<_> = jobs.into_iter().map(|job| job.wait().status.code().unwrap()).collect();
    let wanted = match codes[..] {
        [0, 75] => "a\na\n",
        [75, 0] => "b\nb\n",
        [75, 75] => "old\nold\n",
        _ => panic!("they exited with {codes:?}"),
    };
    assert_eq!(sandbox.sh("cat file other"), wanted);
}

#[test]
fn writing_a_file_that_changed_since_it_was_read_is_a_conflict() {
    for winner in ["echo won >file", "sed -i s/old/won/ file"] {
        for loser in ["echo lost >file", "echo lost >temporary; mv temporary file", "rm file"] {
            let sandbox = with_files();
            let slow = Open::new(&sandbox, "cat file; echo half >other", loser);
            sandbox.run(&[], winner).ok();
            slow.finish().fails(75, &["file"]);
            assert_eq!(sandbox.sh("cat file other"), "won\nold\n", "{winner}, then {loser}");
        }
    }
}

#[test]
fn no_update_is_lost_when_rivals_retry() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo 0 >counter");
    let script = "for i in $(seq 10); do
                      until txn run -- sh -c 'n=$(cat counter) && echo $((n + 1)) >counter'; do
                          [ $? = 75 ]
                      done
                  done";
    for job in [(); 4].map(|()| sandbox.start_sh(script)) {
        job.wait().ok();
    }
    assert_eq!(sandbox.sh("cat counter"), "40\n");
}

const TRY_FCNTL: &str =
    r#"python3 -c 'import fcntl; fcntl.lockf(open("file", "r+"), fcntl.LOCK_EX | fcntl.LOCK_NB)'"#;
const TRY_FLOCK: &str = "flock -n file true";

#[test]
fn a_lock_taken_inside_is_kept_on_the_real_file_to_the_end() {
    for attempt in [TRY_FLOCK, TRY_FCNTL] {
        let sandbox = with_files();
        let holder = Open::new(&sandbox, attempt, "");
        sandbox.start_sh(attempt).wait().fails(1, &[]);
        holder.finish().ok();
        sandbox.sh(attempt);
    }
}

#[test]
fn a_lock_held_outside_is_not_granted_inside() {
    let sandbox = with_files();
    let mut outsider = sandbox.start_sh("exec 3<file; flock 3; hold locked");
    let hold = sandbox.held(&mut outsider, "locked");
    let attempt = format!("if {TRY_FLOCK}; then echo granted; else echo refused; fi");
    assert_eq!(sandbox.run(BRIEFLY, &attempt).stdout, "refused\n");
    hold.release();
    outsider.wait().ok();
    assert_eq!(sandbox.run(BRIEFLY, &attempt).ok(), "granted\n");
}
