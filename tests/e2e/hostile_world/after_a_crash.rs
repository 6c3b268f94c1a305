//! An edit made outside between a crash and recovery is never overwritten silently: every kind of
//! step, against every kind of edit, at every point.

use super::crash_at;
use crate::harness::Sandbox;

const SETUP: &str = "
    seq 3000 | tee file >other; mkdir dir; echo old >dir/inner; setfattr -n user.mark -v old file dir
    find . -exec touch -d @1000000000 {} +";

/// What a transaction does, and the names at which an edit can meet it.
const STEPS: &[(&str, &[&str])] = &[
    ("echo ours >>file", &["file"]),
    ("printf ours | dd of=file conv=notrunc status=none", &["file"]),
    ("echo ours >file", &["file"]),
    ("truncate -s 5 file", &["file"]),
    ("chmod 600 file; touch file", &["file"]),
    ("setfattr -n user.mark -v ours file; setfacl -m u:$UID:r file", &["file"]),
    ("rm file", &["file"]),
    ("sed -i s/1/ours/ file", &["file"]),
    ("echo ours >new", &["new"]),
    ("mv file new", &["file", "new"]),
    ("mv other file", &["file", "other"]),
    ("mv file t; mv other file; mv t other", &["file"]),
    ("ln file new; rm other", &["file", "new"]),
    ("rm -r dir", &["dir", "dir/inner"]),
    ("mv dir new", &["dir", "new"]),
    ("mkdir new; mv file new/", &["new", "new/file"]),
    ("chmod 700 dir; setfattr -n user.mark -v ours dir; setfacl -m u:$UID:r dir", &["dir"]),
];

/// When an edit of `$1` is possible, the edit, and what finds it again wherever it has gone.
const EDITS: &[[&str; 3]] = &[
    ["[ -f $1 ]", "echo precious >>$1", "grep -rq precious ."],
    ["[ -f $1 ]", "echo precious >$1", "grep -rqx precious ."],
    [
        "[ -f $1 ] && [ $(stat -c %s $1) -gt 8 ]",
        "touch -r $1 $SCRATCH/time; printf precious | dd of=$1 conv=notrunc status=none
         touch -r $SCRATCH/time $1",
        "grep -rq ^precious .",
    ],
    ["[ -d $(dirname $1) ]", "echo precious >t; rm -rf $1; mv t $1", "grep -rqx precious ."],
    ["[ -d $1 ]", "echo precious >$1/added", "grep -rqx precious ."],
    ["[ -e $1 ]", "chmod 751 $1", "find . -perm 751 | grep -q ."],
    ["[ -f $1 ]", "chmod u+s $1", "find . -perm -4000 | grep -q ."],
    ["[ -e $1 ]", "setfattr -n user.mark -v precious $1", "getfattr -Rd . | grep -q precious"],
    ["[ -e $1 ]", "setfacl -nm g:$(id -g):w $1", "getfacl -R . | grep -q '^group:..*:-w-'"],
];

const POINTS: &[&str] = &[
    "tm-decided",
    "fs-applying",
    "fs-edited",
    "fs-stowed",
    "fs-detached",
    "fs-attached",
    "fs-applied",
    "fs-synced",
];

/// `None` if the edit is not possible there, or else whether it stopped the recovery.
fn meet(sandbox: &Sandbox, step: &str, name: &str, edit: [&str; 3], point: &str) -> Option<bool> {
    let [is_possible, edit, is_there] = edit;
    let case = format!("`{step}`, then at {point} `{edit}` on {name}");
    sandbox.sh(&format!("find . -mindepth 1 -delete; {SETUP}"));
    crash_at(sandbox, &[], step, point);
    let script = format!("set -- {name}; if {is_possible}; then {edit}; {is_there}; echo made; fi");
    let is_made = !sandbox.sh(&script).is_empty();
    let edited = sandbox.tree();
    let recovery = sandbox.txn(&["recover"]);
    let is_found = || sandbox.start_sh(is_there).wait().status.success();
    let is_kept = !is_made || is_found();
    assert!(is_kept, "{case}: the edit is gone after {}", recovery.report());
    let is_refused = !recovery.status.success();
    if is_refused {
        assert!(is_made, "{case}: {}", recovery.report());
        recovery.fails(76, &["changed outside", "txn commit --force"]);
        sandbox.tree().assert_untouched_since(&edited);
        sandbox.txn(&["abort", "--force", &sandbox.only_transaction()]).ok();
    }
    is_made.then_some(is_refused)
}

/// Tries one in `stride` of all the cases.
fn meet_all(stride: usize) {
    let sandbox = Sandbox::new();
    let names = STEPS.iter().flat_map(|(step, names)| names.iter().map(move |name| (step, name)));
    let pairs = names.flat_map(|step| EDITS.iter().map(move |edit| (step, edit)));
    let cases = pairs.flat_map(|pair| POINTS.iter().map(move |point| (pair, point)));
    let refused: Vec<bool> = cases
        .step_by(stride)
        .filter_map(|(((step, name), edit), point)| meet(&sandbox, step, name, *edit, point))
        .collect();
    let stopped = refused.iter().filter(|&&is_refused| is_refused).count();
    println!("{} edits were kept, {stopped} of them by stopping the recovery", refused.len());
    assert!(0 < stopped && stopped < refused.len());
}

#[test]
fn a_sample_of_edits_is_kept() {
    meet_all(83);
}

#[test]
fn edits_that_leave_size_and_time_or_the_permissions_alone_stop_the_recovery() {
    let sandbox = Sandbox::new();
    for (step, name, edit, point) in [
        (1, "file", 2, "tm-decided"),
        (6, "file", 2, "fs-applying"),
        (6, "file", 7, "fs-edited"),
        (0, "file", 6, "fs-edited"),
        (5, "file", 8, "fs-applied"),
        (13, "dir", 5, "tm-decided"),
        (13, "dir", 7, "fs-edited"),
        (7, "file", 7, "fs-stowed"),
        (7, "file", 2, "fs-stowed"),
        (10, "file", 2, "fs-detached"),
    ] {
        assert_eq!(meet(&sandbox, STEPS[step].0, name, EDITS[edit], point), Some(true));
    }
    assert_eq!(meet(&sandbox, STEPS[15].0, "new", EDITS[5], "fs-applied"), Some(false));
}

mod long {
    #[test]
    #[ignore = "long"]
    fn every_edit_is_kept() {
        super::meet_all(1);
    }
}
