//! `txn commit --only` and `--exclude`: the part is atomic, and the rest stays open.

use crate::harness::{Sandbox, Tree, process};

const SETUP: &str =
    "mkdir src doc old; for f in src/a.c src/b.h doc/x old/f gone left; do seq 9 >$f; done";
const PART: &str = "echo more >>src/a.c; mkdir src/new; echo n >src/new/n.c; mv src/b.h src/c.h";
const REST: &str = "echo more >>doc/x; rm gone; mv old moved; echo more >>moved/f; mv left right";

fn tree_after(sandbox: &Sandbox, setup: &str, script: &str) -> Tree {
    sandbox.reset(setup);
    sandbox.sh(script);
    sandbox.tree()
}

fn open(sandbox: &Sandbox, setup: &str, script: &str) {
    sandbox.reset(setup);
    sandbox.txn(&["begin", "work"]).ok();
    sandbox.run(&["--in", "work"], script).ok();
}

fn status(sandbox: &Sandbox) -> String {
    sandbox.sh("txn status work | tr -s ' '")
}

#[test]
fn the_part_commits_and_the_rest_can_be_worked_on_and_committed() {
    let sandbox = Sandbox::new();
    let part = tree_after(&sandbox, SETUP, PART);
    let later = "echo later >>src/a.c; echo later >>doc/x";
    let whole = tree_after(&sandbox, SETUP, &format!("{PART}; {REST}; {later}"));
    for selection in [
        "--only src",
        "--only '*.[ch]'",
        "--only '*' --exclude '/*' --exclude '!/src'",
        "--exclude doc/ --exclude gone --exclude old --exclude moved --exclude '*t'",
    ] {
        open(&sandbox, SETUP, &format!("{PART}; {REST}"));
        sandbox.sh(&format!("cd doc; txn commit work {selection}"));
        sandbox.tree().assert_like(&part);
        assert_eq!(
            status(&sandbox),
            "modified doc/x\ndeleted gone\nrenamed old/ -> moved/\nmodified moved/f\n\
             renamed left -> right\n"
        );
        sandbox.run(&["--lock-wait", "0"], "echo rival >>doc/x").fails(75, &["locked"]);
        sandbox.run(&["--lock-wait", "0"], "echo rival >>src/a.c; exit 9").fails(9, &[]);
        sandbox.run(&["--in", "work"], later).ok();
        sandbox.txn(&["commit", "work"]).ok();
        sandbox.tree().assert_like(&whole);
        sandbox.assert_settles();
    }
}

#[test]
fn a_refused_selection_changes_nothing() {
    let sandbox = Sandbox::new();
    open(&sandbox, SETUP, &format!("{PART}; {REST}"));
    let (before, changes) = (sandbox.tree(), status(&sandbox));
    let commit = |option, pattern| sandbox.txn(&["commit", "work", option, pattern]);
    commit("--only", "right").fails(1, &["left", "right", "rename"]);
    commit("--only", "left").fails(1, &["left", "right", "rename"]);
    commit("--exclude", "moved/").fails(1, &["old", "moved", "rename"]);
    commit("--only", "*.rs").fails(1, &["matches no change"]);
    commit("--exclude", "*").fails(1, &["matches no change"]);
    commit("--exclude", "[a").fails(1, &["[a"]);
    sandbox.tree().assert_untouched_since(&before);
    assert_eq!(status(&sandbox), changes);
    commit("--exclude", "typo").fails(0, &["--exclude matches no change"]);
}

#[test]
fn an_outside_edit_holds_up_only_the_part_that_it_touches() {
    let sandbox = Sandbox::new();
    open(&sandbox, SETUP, &format!("{PART}; {REST}"));
    sandbox.sh("echo outside >doc/x");
    sandbox.txn(&["commit", "work", "--only", "doc"]).fails(75, &["doc/x"]);
    sandbox.txn(&["commit", "work", "--only", "src"]).ok();
    sandbox.txn(&["commit", "work"]).fails(75, &["doc/x"]);
    sandbox.txn(&["abort", "work"]).ok();
    assert_eq!(sandbox.sh("tail -qn1 doc/x src/a.c"), "outside\nmore\n");
}

#[test]
fn a_crash_at_any_step_commits_the_part_or_nothing_and_loses_no_work() {
    let sandbox = Sandbox::new();
    let part = tree_after(&sandbox, SETUP, PART);
    let whole = tree_after(&sandbox, SETUP, &format!("{PART}; {REST}"));
    let undecided =
        ["fs-preparing", "fs-staged", "fs-prepared", "tm-voted"].map(|point| (point, false));
    let decided = [
        "fs-applying",
        "fs-edited",
        "fs-detached",
        "fs-attached",
        "fs-applied",
        "fs-synced",
        "fs-released",
    ];
    for (point, is_decided) in undecided.into_iter().chain(decided.map(|point| (point, true))) {
        for everything in [false, true] {
            println!("{point}, everything: {everything}");
            open(&sandbox, SETUP, &format!("{PART}; {REST}"));
            let (before, changes) = (sandbox.tree(), status(&sandbox));
            sandbox.arm(point);
            let mut job = sandbox.start(&["txn", "commit", "work", "--only", "src"]);
            let pause = sandbox.paused(&mut job, point);
            process::kill(&match everything {
                true => sandbox.servers().iter().map(|(_, pid)| *pid).chain([job.pid()]).collect(),
                false => vec![sandbox.pid_of("fs")],
            });
            pause.release();
            let said = job.wait().status.code();
            sandbox.txn(&["recover"]).ok();

            let committed = sandbox.path("volume/src/c.h").exists();
            assert!(committed || !is_decided, "a decided commit was lost");
            assert!(said.is_none_or(|code| (code == 0) == committed), "it exited with {said:?}");
            if committed {
                sandbox.tree().assert_like(&part);
                let rest = changes.lines().filter(|line| !line.contains("src/"));
                assert_eq!(status(&sandbox).lines().collect::<Vec<_>>(), rest.collect::<Vec<_>>());
            } else {
                sandbox.tree().assert_untouched_since(&before);
                assert_eq!(status(&sandbox), changes);
            }
            sandbox.txn(&["commit", "work"]).ok();
            sandbox.tree().assert_like(&whole);
        }
    }
}

#[test]
fn braces_are_plain_a_negation_yields_to_later_patterns_and_each_idle_exclude_is_named() {
    let sandbox = Sandbox::new();
    sandbox.txn(&["begin", "work"]).ok();
    let script = "mkdir private; touch '{a,b}' '{{x}}' 'y{' a b private/a";
    sandbox.run(&["--in", "work"], script).ok();
    sandbox.sh("txn commit work --only '{a,b}' --only '{{x}}' --only 'y{'");
    assert_eq!(sandbox.sh("LC_ALL=C ls | xargs"), "y{ {a,b} {{x}}\n");
    let excludes = ["--exclude=!a", "--exclude=private", "--exclude=mistyped"];
    let said = sandbox.txn(&[&["commit", "work"], &excludes[..]].concat());
    said.fails(0, &["--exclude matches no change: mistyped"]);
    assert_eq!(sandbox.sh("LC_ALL=C ls | xargs"), "a b y{ {a,b} {{x}}\n");
}

#[test]
fn a_directory_in_which_a_file_came_and_went_goes_with_the_part_around_it() {
    let sandbox = Sandbox::new();
    let script = "for top in part rest; do touch $top/{new,sub/brief}; rm $top/sub/brief; done";
    open(&sandbox, "mkdir -p part/sub rest/sub", script);
    sandbox.txn(&["commit", "work", "--only", "part"]).ok();
    assert_eq!(sandbox.sh("find . -name sub -newer ."), "./part/sub\n");
    sandbox.run(&["--lock-wait", "0"], "mv part moved").ok();
}
