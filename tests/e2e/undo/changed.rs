//! What has happened since a commit, and whether it stands in the way of an undo.

use super::{assert_history_shares_no_inode, assert_is, commit, log, snapshot, undo};
use crate::harness::{Sandbox, wait_until};

const SETUP: &str = "mkdir dir opened; echo old | tee edited removed renamed >dir/file";
const WORK: &str = "echo new >edited; rm removed; mv renamed arrived; mkdir made; echo x >made/file
                    mv dir moved; chmod 777 opened";

#[test]
fn any_change_to_what_it_would_restore_is_named_and_nothing_is_undone() {
    let sandbox = Sandbox::new();
    for (change, paths) in [
        ("echo later >>edited; echo later >>made/file", &["edited", "made/file"][..]),
        ("cp -p edited ../same; echo NEW >edited; touch -r ../same edited", &["edited"]),
        ("cp -p edited copy; mv copy edited", &["edited"]),
        ("chmod 600 edited", &["edited"]),
        ("setfattr -n user.k -v v made/file", &["made/file"]),
        ("setfattr -n user.k -v v made", &["made"]),
        ("rm edited arrived", &["arrived", "edited"]),
        ("touch removed renamed dir", &["dir", "removed", "renamed"]),
        ("touch made/stranger", &["made/stranger"]),
        ("mv moved away; mkdir moved", &["moved"]),
        ("mv made away; ln -s away made", &["made"]),
        ("chmod 700 opened", &["opened"]),
        ("txn run -- touch arrived", &["arrived"]),
    ] {
        sandbox.reset(SETUP);
        let number = commit(&sandbox, WORK);
        sandbox.sh(change);
        let (before, commits) = (sandbox.tree(), log(&sandbox));
        let said = sandbox.txn(&["undo", &number]).exits(75).stderr;
        let volume = format!("txn: not undone: {}/", sandbox.path("volume").display());
        let named = said.lines().filter_map(|line| line.strip_prefix(&volume)?.split(' ').next());
        assert_eq!(named.collect::<Vec<_>>(), paths, "after {change}: {said}");
        sandbox.tree().assert_untouched_since(&before);
        assert_eq!(log(&sandbox), commits);
    }
}

#[test]
fn unrelated_changes_in_the_same_directories_stand_with_their_times() {
    let sandbox = Sandbox::new();
    sandbox.reset(SETUP);
    let number = commit(&sandbox, WORK);
    commit(&sandbox, "echo later | tee inside opened/inside >>moved/file");
    sandbox.sh(r#"touch "$SCRATCH/then"; echo later >outside"#);
    sandbox.txn(&["undo", &number]).ok();
    assert_eq!(
        sandbox.sh(r#"ls | xargs; cat edited dir/file; [ ! "$SCRATCH/then" -nt . ]"#),
        "dir edited inside opened outside removed renamed\nold\nold\nlater\n"
    );
}

#[test]
fn a_change_while_the_undo_commits_refuses_it_and_leaves_it_possible() {
    let sandbox = Sandbox::new();
    sandbox.reset(SETUP);
    commit(&sandbox, WORK);
    sandbox.arm("fs-staged");
    let mut job = sandbox.start(&["txn", "undo"]);
    let pause = sandbox.paused(&mut job, "fs-staged");
    sandbox.txn(&["undo"]).fails(75, &["being undone"]);
    sandbox.txn(&["gc"]).ok();
    sandbox.sh("echo precious >removed");
    let before = sandbox.tree();
    pause.release();
    job.wait().fails(75, &["removed has changed"]);
    sandbox.tree().assert_untouched_since(&before);
    assert_eq!(sandbox.transactions().len(), 0);
    sandbox.sh("rm removed");
    undo(&sandbox);
    assert_eq!(sandbox.sh("cat removed"), "old\n");
}

#[test]
fn an_undo_waits_for_a_lock() {
    let sandbox = Sandbox::new();
    sandbox.reset(SETUP);
    let before = snapshot(&sandbox);
    commit(&sandbox, WORK);
    let mut holder = sandbox.start_run(&[], "echo more >>edited; hold locked; exit 1");
    let hold = sandbox.held(&mut holder, "locked");
    let mut job = sandbox.start(&["txn", "undo"]);
    let connection = sandbox.connect();
    wait_until("the undo waits", || {
        job.assert_running("the lock was free");
        !libtx::services::fs::waits(&connection).unwrap().is_empty()
    });
    hold.release();
    holder.wait().fails(1, &[]);
    job.wait().ok();
    assert_is(&sandbox, &before);
}

#[test]
fn a_write_through_another_name_or_an_old_descriptor_does_not_reach_history() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo old | tee open >linked; ln linked other");
    sandbox.sh("exec 3>>open; txn run -- rm open linked 3>&-; echo later >&3");
    assert_history_shares_no_inode(&sandbox);
    sandbox.sh("cp -p other ../same; echo NEW >other; touch -r ../same other");
    sandbox.txn(&["undo"]).fails(0, &["linked is a copy now"]);
    assert_eq!(sandbox.sh("cat open linked other"), "old\nold\nNEW\n");
    assert_history_shares_no_inode(&sandbox);
}

#[test]
fn an_edit_while_the_commit_is_being_applied_is_a_later_change() {
    let sandbox = Sandbox::new();
    for (change, path) in [("echo later >>made/file", "made/file"), ("echo NEW >edited", "edited")]
    {
        sandbox.reset(SETUP);
        sandbox.arm("fs-attached");
        let mut job = sandbox.start_run(&[], &format!("{WORK}; touch -d 2001-01-01 edited"));
        let pause = sandbox.paused(&mut job, "fs-attached");
        sandbox.sh(change);
        pause.release();
        job.wait().ok();
        let before = sandbox.tree();
        sandbox.txn(&["undo"]).fails(75, &[&format!("{path} has changed")]);
        sandbox.tree().assert_untouched_since(&before);
    }
}

#[test]
fn a_time_beyond_the_range_of_the_file_system_is_no_change() {
    let sandbox = Sandbox::new();
    commit(&sandbox, "touch -d 1800-01-01 early; touch -d 2500-01-01 late");
    undo(&sandbox);
    assert_eq!(sandbox.sh("ls"), "");
}

#[test]
fn a_change_in_history_through_a_readers_descriptor_is_said_and_then_protected() {
    let sandbox = Sandbox::new();
    let made = commit(&sandbox, "echo old >file");
    sandbox.sh("exec 3<file; txn run -- rm file 3<&-; touch -r /dev/fd/3 ../same
        echo NEW >/dev/fd/3; touch -r ../same /dev/fd/3");
    sandbox.txn(&["undo"]).fails(0, &["file may differ"]);
    sandbox.txn(&["undo", &made]).fails(75, &["file has changed"]);
    assert_eq!(sandbox.sh("cat file"), "NEW\n");
}

#[test]
fn a_record_that_is_damaged_incomplete_or_newer_is_refused() {
    let sandbox = Sandbox::new();
    // A byte of the checksum can be any, so each is changed from what it is.
    let poke = |offset| {
        let flip =
            format!("seek F, {offset}, 0; $_ = getc F; seek F, {offset}, 0; print F $_ ^ 'Z'");
        format!("perl -e {:?}", format!("open F, '+<record' or die; {flip}")).replace('$', r"\$")
    };
    for (harm, word) in [
        (poke(12), "is damaged"),
        (poke(8), "is damaged"),
        (format!("{}; {}; {}", poke(8), poke(12), poke(13)), "use a newer txn"),
        ("truncate -s 30 record".into(), "is damaged"),
        ("rm displaced-*".into(), "is missing"),
        ("rm moved-*".into(), "is missing"),
    ] {
        sandbox.reset(SETUP);
        commit(&sandbox, WORK);
        sandbox.sh(&format!(r#"cd "$TXN_HOME"/fs/history/*; {harm}"#));
        let before = sandbox.tree();
        sandbox.txn(&["undo"]).fails(1, &[word]);
        sandbox.tree().assert_untouched_since(&before);
        sandbox.txn(&["gc"]).ok();
    }
}
