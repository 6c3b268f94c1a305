//! What a long commit shows, on a real terminal and off one.

use std::fs;

use crate::harness::{Job, Sandbox, wait_until};

/// Runs a command on a terminal of its own, and copies all that it writes there to a file.
fn start_on_terminal(sandbox: &Sandbox, command: &str) -> Job {
    let spawn = "import os, pty, sys; sys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])))";
    sandbox.start_sh(&format!(r#"python3 -c '{spawn}' {command} >"$SCRATCH/screen""#))
}

fn written(sandbox: &Sandbox) -> String {
    fs::read_to_string(sandbox.path("scratch/screen")).unwrap_or_default()
}

/// The lines that stay, when each carriage return has had its effect.
fn screen(written: &str) -> Vec<String> {
    let overwrite = |old: String, new: &str| format!("{new}{}", old.get(new.len()..).unwrap_or(""));
    let line = |line: &str| line.split('\r').fold(String::new(), overwrite).trim_end().to_owned();
    written.split('\n').map(line).filter(|line| !line.is_empty()).collect()
}

/// Holds `command` at each point until the terminal shows the text, and returns what stays there.
fn watch(sandbox: &Sandbox, command: &str, stops: &[(&str, &str)]) -> Vec<String> {
    stops.iter().for_each(|(point, _)| sandbox.arm(point));
    let mut job = start_on_terminal(sandbox, command);
    for (point, text) in stops {
        let pause = sandbox.paused(&mut job, point);
        let is_shown =
            |line: &String| line.starts_with("txn: committing (") && line.ends_with(text);
        wait_until(text, || screen(&written(sandbox)).iter().any(is_shown));
        pause.release();
    }
    job.wait().ok();
    screen(&written(sandbox))
}

#[test]
fn run_undo_and_commit_show_each_phase_and_then_clear_the_line() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo old >edited");
    let stops = [
        ("fs-edited", "): applying 1/4 (25%), 4B copied"),
        ("fs-attached", "): applying 4/4 (100%), 4B copied"),
        ("fs-applied", "): syncing"),
    ];
    let left = watch(&sandbox, "txn run -- sh -c 'touch a b c; echo new | tee edited'", &stops);
    assert_eq!(left, ["new"]);

    let left = watch(&sandbox, "txn undo", &[("fs-staged", "): saving history")]);
    assert!(matches!(&left[..], [line] if line.starts_with("txn: undid")), "{left:?}");

    sandbox.txn(&["begin", "work"]).ok();
    sandbox.run(&["--in", "work"], "touch a b").ok();
    let left = watch(&sandbox, "txn commit work", &[("fs-applying", "): applying 0/2 (0%)")]);
    assert_eq!(left, [""; 0]);
}

#[test]
fn the_shells_commit_shows_progress() {
    let sandbox = Sandbox::new();
    let command = "txsh -c 'begin; touch a b; commit; echo $?'";
    assert_eq!(watch(&sandbox, command, &[("fs-applying", "): applying 0/2 (0%)")]), ["0"]);
}

#[test]
fn nothing_is_shown_off_a_terminal() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir one two");
    sandbox.arm("fs-applied");
    let mut job = sandbox.start_run(&["-C", "one"], "touch file");
    let pause = sandbox.paused(&mut job, "fs-applied");
    // By the time that a later commit shows progress, this one would have too.
    watch(&sandbox, "txn run -C two -- touch file", &[("fs-synced", "s)")]);
    pause.release();
    assert_eq!(job.wait().exits(0).stderr, "");
}
