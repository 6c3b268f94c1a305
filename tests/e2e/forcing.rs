//! Settling a clash: `txn commit --force` and `txn abort`, on kept work and on unfinished commits.

use crate::harness::{Finished, Sandbox, process};

const SETUP: &str = "echo old | tee a b >linked; ln linked alias; mkdir d; seq 400000 >large";
const SHOW: &str = "find . -mindepth 1 ! -name large | sort | while read -r name; do
                        echo ${name#./} $(test -d $name || cat $name); done | paste -sd ,";

/// Makes the outside edit while the command runs, so that its work is kept.
fn kept(inside: &str, outside: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.reset(SETUP);
    let mut job = sandbox.start_run(&[], &format!("{inside}; hold done"));
    let hold = sandbox.held(&mut job, "done");
    sandbox.sh(outside);
    hold.release();
    job.wait().fails(75, &["kept"]);
    sandbox
}

/// Makes the outside edit between a crash at `point` and recovery, so that the commit is unfinished.
fn unfinished(point: &str, inside: &str, outside: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.reset(SETUP);
    sandbox.arm(point);
    let mut job = sandbox.start_run(&[], inside);
    let pause = sandbox.paused(&mut job, point);
    sandbox.sh(outside);
    let edited = sandbox.tree();
    process::kill(&[sandbox.pid_of("fs")]);
    pause.release();
    job.wait().fails(76, &["outside"]);
    sandbox.tree().assert_untouched_since(&edited);
    sandbox.run(&[], "true").fails(125, &["unfinished"]);
    sandbox
}

fn force(sandbox: &Sandbox, verb: &str) -> Finished {
    sandbox.txn(&[verb, "--force", &sandbox.only_transaction()])
}

#[test]
fn force_gives_the_transactions_version() {
    for (inside, outside, result) in [
        ("echo new >>a", "echo x >a", "a old new,alias old,b old,d,linked old"),
        ("echo new >>a", "rm a", "a old new,alias old,b old,d,linked old"),
        ("echo new >a", "rm a; mkdir -p a/b", "a new,alias old,b old,d,linked old"),
        ("mv a b", "sed -i s/old/x/ a", "alias old,b x,d,linked old"),
        ("rmdir d; rm b", "mkdir d/e; touch d/e/f", "a old,alias old,linked old"),
        ("mv d e; touch e/f", "mv d x; mkdir d; rmdir x", "a old,alias old,b old,e,e/f,linked old"),
    ] {
        for sandbox in [kept(inside, outside), unfinished("fs-applying", inside, outside)] {
            force(&sandbox, "commit").ok();
            assert_eq!(sandbox.sh(SHOW).trim(), result, "{inside}, against {outside}");
            sandbox.assert_settles();
        }
    }
}

#[test]
fn force_finds_a_file_by_any_of_its_names_and_remakes_directories() {
    for (inside, outside, result) in [
        ("stat linked alias; echo new >>linked", "rm alias", "a old,b old,d,linked old new"),
        ("rm linked alias", "rm linked", "a old,b old,d"),
        ("mv d e; mv a b e", "rmdir d", "alias old,e,e/a old,e/b old,linked old"),
    ] {
        let sandbox = kept(inside, outside);
        force(&sandbox, "commit").ok();
        assert_eq!(sandbox.sh(SHOW).trim(), result, "{inside}, against {outside}");
    }
}

#[test]
fn force_changes_nothing_when_it_lacks_a_file() {
    for (inside, outside, name) in
        [("mv a b", "rm a", "/a"), ("echo new >>large; rm b", "echo short >large", "/large")]
    {
        for sandbox in [kept(inside, outside), unfinished("fs-applying", inside, outside)] {
            let before = sandbox.tree();
            let refused = force(&sandbox, "commit");
            assert!(!refused.status.success() && refused.stderr.contains(name), "{refused:?}");
            force(&sandbox, "abort").ok();
            sandbox.tree().assert_untouched_since(&before);
            sandbox.run(&[], "true").ok();
        }
    }
}

#[test]
fn recovery_notices_a_file_that_was_only_shortened() {
    unfinished("fs-applying", "echo new >large", "truncate -s 100 large");
}

#[test]
fn a_half_applied_commit_is_not_dropped_unless_forced_and_finishes_once_the_clash_is_gone() {
    let sandbox = unfinished("fs-edited", "echo new >>a; echo new >c", "echo outside >c");
    sandbox.txn(&["abort", &sandbox.only_transaction()]).fails(1, &["--force"]);
    sandbox.sh("rm c");
    sandbox.txn(&["recover"]).ok();
    assert_eq!(sandbox.sh("cat a c"), "old\nnew\nnew\n");
}

#[test]
fn force_keeps_what_was_appended_outside_to_a_large_file_that_was_edited_in_place() {
    let sandbox = kept("printf A 1<>large; echo in >>large", "echo one two >>large");
    force(&sandbox, "commit").ok();
    assert_eq!(sandbox.sh("head -n 1 large; tail -n 3 large"), "A\n400000\nin\n two\n");
}

#[test]
fn force_overwrites_all_of_an_outside_edit_that_kept_the_size_and_time() {
    let sandbox = Sandbox::new();
    sandbox.sh("printf aaaa >file; touch -d @1000000000 file");
    sandbox.run(&["--keep=work"], "printf X | dd of=file conv=notrunc status=none").ok();
    sandbox.sh("printf bbbb >file; touch -d @1000000000 file");
    sandbox.txn(&["commit", "work"]).fails(75, &["/file"]);
    assert_eq!(sandbox.sh("txn commit --force work; cat file"), "Xaaa");
}
