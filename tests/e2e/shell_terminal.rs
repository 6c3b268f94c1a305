//! `txsh` in a real terminal.

use std::cell::Cell;
use std::fs;

use nix::unistd::geteuid;

use crate::harness::{Sandbox, wait_until};
use crate::terminal::Terminal;

/// The user's own hook composes the prompt anew each time, from the last status and a count.
const BASHRC: &str = r#"prompts=0 PROMPT_COMMAND='PS1="[$?] #$((++prompts))>"'"#;

struct Shell<'a> {
    terminal: Terminal<'a>,
    prompts: Cell<u32>,
}

impl<'a> Shell<'a> {
    fn open(sandbox: &'a Sandbox, command: &str, bashrc: &str) -> Self {
        fs::write(sandbox.path("scratch/.bashrc"), format!("{BASHRC}\n{bashrc}\n")).unwrap();
        let command = format!("HOME=$SCRATCH {command}; echo ended $?; exec sleep 1000");
        let shell = Self { terminal: Terminal::running(sandbox, &command), prompts: 0.into() };
        shell.next_prompt();
        shell
    }

    /// Waits for the next prompt. Returns it, after all that was shown since the last one's line.
    #[track_caller]
    fn next_prompt(&self) -> String {
        let last = self.prompts.replace(self.prompts.get() + 1);
        let end = format!(" #{}>", last + 1);
        self.terminal.await_screen(&end, |screen| screen.ends_with(&end));
        let screen = self.terminal.tmux(&["capture-pane", "-p"]);
        let since = screen.rsplit(&format!(" #{last}>")).next().unwrap().trim_end();
        since.split_once('\n').map_or(since, |(_, rest)| rest).replace(&end, "")
    }

    #[track_caller]
    fn run(&self, line: &str) -> String {
        self.terminal.enter(line);
        self.next_prompt()
    }

    #[track_caller]
    fn press(&self, key: &str) -> String {
        self.terminal.press(key);
        self.next_prompt()
    }
}

#[track_caller]
fn assert_shows(shown: String, words: &str, prompt: &str) {
    assert!(shown.contains(words) && shown.lines().last() == Some(prompt), "{shown}");
}

#[test]
fn the_prompt_shows_depth_and_changes_in_txsh_and_in_an_ordinary_bash() {
    for (command, bashrc) in [("txsh", "set -u"), ("bash", r#"eval "$(txsh --init)""#)] {
        let sandbox = Sandbox::new();
        let shell = Shell::open(&sandbox, command, bashrc);
        let first = shell.run("begin");
        assert_eq!(first.contains("sudo"), !geteuid().is_root(), "{first}");
        assert_shows(first, "", "(txn 1: 0 changed) [0]");
        assert_eq!(shell.run("touch a b; false"), "(txn 1: 2 changed) [1]");
        assert_eq!(shell.run("begin; mkdir d; cd d"), "(txn 2: 1 changed) [0]");
        assert_shows(shell.run("abort"), "the shell is now in", "(txn 1: 2 changed) [0]");
        assert_eq!(shell.run("commit; echo * ${PWD##*/}"), "a b volume\n[0]");
        assert_eq!(shell.run("begin"), "(txn 1: 0 changed) [0]");
    }
}

#[test]
fn norc_reads_no_file_and_leaves_the_prompt_variables() {
    let sandbox = Sandbox::new();
    let command = r#"PROMPT_COMMAND='PS1="<$?> #$((++prompts))>"' txsh --norc"#;
    let shell = Shell::open(&sandbox, command, "");
    assert_shows(shell.run("begin"), "", "(txn 1: 0 changed) <0>");
}

#[test]
fn leaving_with_a_transaction_open_warns_once() {
    for (command, way) in [("txsh", "exit"), ("txsh", "C-d"), ("bash -l", "logout")] {
        let sandbox = Sandbox::new();
        let profile = r#". ~/.bashrc; PATH=$TEST_PATH; eval "$(txsh --init)""#;
        fs::write(sandbox.path("scratch/.bash_profile"), profile).unwrap();
        let command = format!("TEST_PATH=$PATH {command}");
        let shell = Shell::open(&sandbox, &command, "HISTFILE=$PWD/history");
        let leave = || match way {
            "C-d" => shell.terminal.press(way),
            _ => shell.terminal.enter(&format!("{way} 0")),
        };
        shell.run("begin; touch file");
        leave();
        let warning = shell.next_prompt();
        assert!(warning.contains("is open") && warning.contains("(txn 1: 1 changed)"), "{warning}");
        leave();
        shell.terminal.await_line("ended 0");
        assert_eq!(sandbox.transactions().len(), 0);
        assert_eq!(sandbox.sh("ls; head -n 1 history"), "history\nbegin; touch file\n");
    }
}

#[test]
fn the_warning_returns_after_more_work() {
    let sandbox = Sandbox::new();
    let shell = Shell::open(&sandbox, "txsh", "");
    shell.run("begin");
    assert_shows(shell.run("exit"), "is open", "(txn 1: 0 changed) [1]");
    shell.run("touch a");
    assert_shows(shell.press("C-d"), "is open", "(txn 1: 1 changed) [0]");
    shell.run("touch b");
    assert_shows(shell.run("exit"), "is open", "(txn 1: 2 changed) [1]");
    shell.terminal.enter("exit 0");
    shell.terminal.await_line("ended 0");
}

#[test]
fn a_failed_begin_cancels_the_rest_of_its_line() {
    let sandbox = Sandbox::new();
    let shell = Shell::open(&sandbox, "txsh", "set -u");
    assert_shows(shell.run("begin -v missing; : >real"), "is not run", "[130]");
    assert_shows(shell.run("begin -v missing || echo $? $-"), "\n125 himu", "[0]");
    for trap in ["''", ":"] {
        let line = format!("trap {trap} INT; begin -v missing; : >real");
        assert_shows(shell.run(&line), "is not run", "[1]");
    }
    assert_eq!(sandbox.sh("ls"), "");
}

#[test]
fn an_alias_that_hides_commit_is_pointed_out_once() {
    let sandbox = Sandbox::new();
    let shell = Shell::open(&sandbox, "txsh", "alias commit='git commit'");
    assert_shows(shell.run("begin; touch a"), r"type `\commit`", "(txn 1: 1 changed) [0]");
    assert_eq!(shell.run(r"\commit"), "[0]");
    assert_eq!(sandbox.sh("ls"), "a\n");
}

#[test]
fn auto_loses_no_work_when_its_hooks_are_replaced() {
    let sandbox = Sandbox::new();
    let shell = Shell::open(&sandbox, "txsh --auto", "");
    shell.run(":");
    let replace = r#"PROMPT_COMMAND=('PS1="${PS1% #*} #$((++prompts))>"')"#;
    let held = shell.run(&format!("touch a; {replace}"));
    assert_shows(held, "stays open", "(txn 1: 1 changed) [0]");
    assert_eq!(shell.run("commit"), "(txn auto) [0]");
    shell.run("touch b; false");
    shell.run("touch c");
    assert_eq!(sandbox.sh("ls"), "a\nc\n");
}

#[test]
fn ctrl_c_and_ctrl_z_reach_only_the_job() {
    let sandbox = Sandbox::new();
    let shell = Shell::open(&sandbox, "txsh", "");
    shell.run("begin");
    shell.press("C-c");
    shell.terminal.enter("sh -c 'echo first; read x'");
    shell.terminal.await_line("first");
    assert_shows(shell.press("C-c"), "", "(txn 1: 0 changed) [130]");
    shell.terminal.enter("sh -c 'echo second; read x; echo $x >file'");
    shell.terminal.await_line("second");
    assert_shows(shell.press("C-z"), "Stopped", "(txn 1: 0 changed) [148]");
    shell.terminal.enter("fg");
    shell.terminal.await_screen("the job", |screen| screen.ends_with(">file'"));
    assert_shows(shell.run("late"), "", "(txn 1: 1 changed) [0]");
    assert_eq!(shell.run("commit; cat file"), "late\n[0]");
}

#[test]
fn an_abort_from_elsewhere_shows_in_the_prompt_until_it_is_acknowledged() {
    let sandbox = Sandbox::new();
    let shell = Shell::open(&sandbox, "txsh", "");
    shell.run("begin; touch early");
    sandbox.txn(&["abort", &sandbox.only_transaction()]).ok();
    assert_shows(shell.run(":"), "`txn abort", "(txn 1: aborted) [0]");
    assert_shows(shell.run("touch late"), "not connected", "(txn 1: aborted) [1]");
    assert_eq!(shell.run("abort; echo *"), "*\n[0]");
}

#[test]
fn closing_the_terminal_aborts_the_shells_transaction() {
    let sandbox = Sandbox::new();
    let before = sandbox.tree();
    let shell = Shell::open(&sandbox, "txsh", "");
    shell.run("begin; touch file");
    drop(shell);
    sandbox.assert_settles();
    sandbox.tree().assert_untouched_since(&before);
}

#[test]
fn auto_gives_each_line_a_transaction() {
    let sandbox = Sandbox::new();
    let shell = Shell::open(&sandbox, "txsh --auto", "");
    assert_shows(shell.run("echo a >a"), "", "(txn auto) [0]");
    assert_eq!(sandbox.transactions().len(), 0);
    assert_eq!(shell.run("(rm a; false) >b"), "(txn auto) [1]");
    shell.terminal.enter("rm a; sh -c 'echo waiting; read x'");
    shell.terminal.await_line("waiting");
    assert!(sandbox.transactions()[0]["command"].as_str().unwrap().starts_with("rm a; sh"));
    assert_shows(shell.press("C-c"), "", "(txn auto) [130]");
    assert_shows(shell.run("abort"), "has not begun", "(txn auto) [125]");
    assert_eq!(sandbox.sh("ls"), "a\n");

    assert_eq!(shell.run("begin"), "(txn 1: 0 changed) [0]");
    assert_eq!(shell.run("touch c; false"), "(txn 1: 1 changed) [1]");
    assert_eq!(shell.run("commit; rm a; false"), "(txn auto) [1]");
    shell.terminal.enter("touch d; exit");
    shell.terminal.await_line("ended 0");
    assert_eq!(sandbox.sh("ls"), "a\nc\nd\n");
}

#[test]
fn auto_keeps_a_line_open_for_its_jobs() {
    let sandbox = Sandbox::new();
    let shell = Shell::open(&sandbox, "txsh --auto", "");
    assert_shows(shell.run("touch a; sleep 1000 &"), "stays open", "(txn 1: 1 changed) [0]");
    assert_shows(shell.run("abort; wait"), "ended 1 process", "(txn auto) [0]");
    shell.terminal.enter("sh -c ': >b; echo waiting; read x'");
    shell.terminal.await_line("waiting");
    assert_shows(shell.press("C-z"), "stays open", "(txn 1: 1 changed) [148]");
    assert_shows(shell.run("commit"), "", "(txn auto) [0]");
    assert_eq!(sandbox.sh("ls"), "b\n");
}

#[test]
fn auto_never_runs_a_line_bare_without_having_said_so() {
    let sandbox = Sandbox::new();
    let shell = Shell::open(&sandbox, "txsh --auto", "");
    assert_shows(shell.run("cd /proc"), "cannot cover /proc", "(txn off) [0]");
    assert_eq!(shell.run("cd - >/dev/null"), "(txn auto) [0]");
    shell.run("mkdir d; cd d");
    sandbox.sh("rmdir d");
    let refused = shell.run("touch $SCRATCH/ran");
    assert!(refused.contains("was not run") && refused.contains("(txn off)"), "{refused}");
    assert!(!sandbox.path("scratch/ran").exists());
    assert_eq!(shell.run("cd $OLDPWD"), "(txn auto) [0]");

    shell.terminal.enter("exec touch replaced");
    wait_until("the program that replaced the shell has run", || sandbox.sh("ls") == "replaced\n");
}
