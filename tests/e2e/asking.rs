//! `txn run --ask` and `--dry-run`, and `--top` from a terminal.

use crate::harness::Sandbox;
use crate::terminal::Terminal;

const WORK: &str = "sh -c 'echo second >>file'";

fn await_question(terminal: &Terminal) {
    terminal.await_screen("the question", |screen| screen.ends_with("[d]iff:"));
}

#[test]
fn only_yes_commits_whether_nested_or_not() {
    for run in ["txn run", "txn run -- txn run", "txn run -- txn run --top"] {
        let sandbox = Sandbox::new();
        sandbox.reset("echo first >file");
        let before = sandbox.tree();
        let terminal = Terminal::open(&sandbox);
        for (keys, status) in
            [(&["n", "Enter"][..], 125), (&["C-c"], 130), (&["C-d"], 125), (&["y", "Enter"], 0)]
        {
            terminal.enter(&format!("clear; {run} --ask -- {WORK} </dev/null"));
            await_question(&terminal);
            terminal.await_line("modified  file");
            sandbox.tree().assert_untouched_since(&before);
            keys.iter().for_each(|key| terminal.press(key));
            terminal.await_prompt(status);
        }
        assert_eq!(sandbox.sh("cat file"), "first\nsecond\n");
    }
}

#[test]
fn the_question_comes_again_after_the_diff_a_wrong_answer_or_a_suspension() {
    let sandbox = Sandbox::new();
    sandbox.reset("echo first >file");
    let terminal = Terminal::open(&sandbox);
    terminal.enter(&format!("PAGER=cat txn run --ask -- {WORK}"));
    await_question(&terminal);
    terminal.enter("what");
    terminal.enter("d");
    terminal.await_line("+second");
    await_question(&terminal);
    terminal.press("C-z");
    terminal.await_prompt(148);
    terminal.enter("fg");
    await_question(&terminal);
    terminal.enter("yes");
    terminal.await_prompt(0);
    assert_eq!(sandbox.sh("cat file"), "first\nsecond\n");
}

#[test]
fn survivors_end_before_the_question_and_a_closed_terminal_aborts() {
    let sandbox = Sandbox::new();
    let terminal = Terminal::open(&sandbox);
    terminal.enter("txn run --ask -- sh -c 'touch file; sleep 1000 &'");
    await_question(&terminal);
    terminal.await_screen("the report", |screen| screen.contains("ended 1 process"));
    drop(terminal);
    sandbox.assert_settles();
    assert_eq!(sandbox.sh("ls"), "");
}

#[test]
fn without_a_terminal_ask_runs_nothing() {
    let sandbox = Sandbox::new();
    let run = sandbox.start_sh("setsid -w txn run --ask -- touch $SCRATCH/ran");
    run.wait().fails(125, &["terminal"]);
    assert_eq!(sandbox.sh("ls $SCRATCH"), "");
}

#[test]
fn a_dry_run_shows_the_changes_makes_none_and_exits_as_its_command_did() {
    let sandbox = Sandbox::new();
    sandbox.reset("touch old");
    let before = sandbox.tree();
    for code in [0, 3] {
        let run =
            sandbox.run(&["--dry-run"], &format!("rm old; echo >new; exit {code}")).exits(code);
        assert_eq!((&*run.stdout, &*run.stderr), ("", "added    new\ndeleted  old\n"));
    }
    sandbox.run(&["--dry-run"], "true").fails(0, &["no changes"]);
    sandbox.tree().assert_untouched_since(&before);
    sandbox.assert_settles();
}

#[test]
fn top_reads_the_terminal_and_obeys_its_keys() {
    let sandbox = Sandbox::new();
    let terminal = Terminal::open(&sandbox);
    let run = "txn run -- txn run --top -- sh -c 'echo asking; head -1 >file; true'";
    terminal.enter(run);
    terminal.await_line("asking");
    terminal.press("C-c");
    terminal.await_prompt(130);
    terminal.enter(&format!("clear; ls; {run}"));
    terminal.await_screen("a clear screen", |screen| screen == "asking");
    terminal.press("C-z");
    terminal.await_prompt(148);
    terminal.enter("fg");
    terminal.await_screen("the job's command", |screen| screen.ends_with(run));
    terminal.enter("typed");
    terminal.await_prompt(0);
    assert_eq!(sandbox.sh("cat file"), "typed\n");
}
