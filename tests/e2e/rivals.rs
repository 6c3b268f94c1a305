//! What a transaction makes of commits that land while it runs.

use crate::harness::{Finished, Sandbox};

/// Runs `first`, and starts `second`. The first commits while the second is at `hold middle`.
fn overlap(sandbox: &Sandbox, first: &str, second: &str) -> Finished {
    let mut holder = sandbox.start_run(&[], &format!("{first}; hold first"));
    let first = sandbox.held(&mut holder, "first");
    let mut job = sandbox.start_run(&[], second);
    let middle = sandbox.held(&mut job, "middle");
    first.release();
    holder.wait().ok();
    middle.release();
    job.wait()
}

#[test]
fn what_was_seen_while_another_held_the_lock_still_counts_as_seen() {
    for (first, second) in [
        ("sed -i s/old/first/ file", "text=$(cat file); hold middle; echo $text second >file"),
        ("rm file; echo first >file", "test -f file; hold middle; echo second >file"),
        ("mv file x; echo first >new", "test ! -e new; hold middle; echo second >new"),
    ] {
        let sandbox = Sandbox::new();
        sandbox.reset("echo old >file");
        overlap(&sandbox, first, second).fails(75, &["changed"]);
        assert_eq!(sandbox.sh("grep -h -e first -e second *"), "first\n");
    }
}

#[test]
fn a_directory_that_another_renamed_has_only_its_new_name() {
    let sandbox = Sandbox::new();
    sandbox.reset("mkdir a; touch a/file");
    let second = "test -d a; hold middle; touch b/new; ls; rm -rf a/*";
    assert_eq!(overlap(&sandbox, "mv a b", second).ok(), "b\n");
    assert_eq!(sandbox.sh("ls b"), "file\nnew\n");
}

#[test]
fn a_working_directory_that_another_renamed_never_passes_for_empty() {
    let sandbox = Sandbox::new();
    sandbox.reset("mkdir a; touch a/file");
    assert_eq!(overlap(&sandbox, "mv a b", "cd a; ls; hold middle; ls").ok(), "file\nfile\n");
    overlap(&sandbox, "mv b c", "cd b; hold middle; ls || :").fails(75, &["/b"]);
}

#[test]
fn racing_appends_either_arrive_or_doom_their_transaction() {
    let sandbox = Sandbox::new();
    sandbox.sh("for round in 1 2 3 4 5 6; do for i in $(seq 10); do
             txn run --lock-wait 5m -- sh -c \"echo $i >>log$round; echo >done$round-$i\" ||
                 echo $? >>$SCRATCH/codes &
         done; wait; done 2>/dev/null; echo 75 >>$SCRATCH/codes");
    assert_eq!(sandbox.sh("cat log* | wc -l"), sandbox.sh("ls done* | wc -l"));
    assert_eq!(sandbox.sh("sort -u $SCRATCH/codes"), "75\n");
}

#[test]
fn of_two_sqlite_writers_that_have_both_read_one_commits() {
    let sandbox = Sandbox::new();
    sandbox.sh("sqlite3 db 'create table t(a)'");
    let mut jobs = ["one", "two"].map(|name| {
        let write = "sqlite3 -cmd '.timeout 60000' db 'insert into t values(1)'";
        let script = format!("sqlite3 db 'select * from t'; hold {name}; {write}");
        (name, sandbox.start_run(&["--lock-wait", "5m"], &script))
    });
    let holds = jobs.each_mut().map(|(name, job)| sandbox.held(job, name));
    holds.into_iter().for_each(|hold| hold.release());
    let mut codes = jobs.map(|(_, job)| job.wait().status.code());
    codes.sort();
    assert_eq!(codes, [Some(0), Some(75)]);
    assert_eq!(sandbox.sh("sqlite3 db 'select count(*) from t'"), "1\n");
}
