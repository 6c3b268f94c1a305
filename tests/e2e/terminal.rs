//! `txn run` from an interactive shell in a real terminal, which tmux provides.

use crate::harness::{Sandbox, comes_true};

pub struct Terminal<'a> {
    sandbox: &'a Sandbox,
    socket: String,
}

impl<'a> Terminal<'a> {
    pub fn open(sandbox: &'a Sandbox) -> Self {
        let shell = "env PS1='[$?] ready>' HISTFILE=/dev/null bash --norc --noprofile";
        let terminal = Self::running(sandbox, shell);
        terminal.await_prompt(0);
        terminal
    }

    pub fn running(sandbox: &'a Sandbox, command: &str) -> Self {
        let terminal = Self { sandbox, socket: sandbox.path("tmux").display().to_string() };
        terminal.tmux(&["new-session", "-d", "-x", "200", "-y", "50", command]);
        terminal
    }

    pub fn tmux(&self, arguments: &[&str]) -> String {
        let tmux = ["env", "SHELL=/bin/sh", "tmux", "-f", "/dev/null", "-S", &self.socket];
        self.sandbox.start(&[&tmux, arguments].concat()).wait().ok()
    }

    pub fn press(&self, key: &str) {
        self.tmux(&["send-keys", key]);
    }

    pub fn enter(&self, line: &str) {
        self.tmux(&["send-keys", "-l", line]);
        self.press("Enter");
    }

    #[track_caller]
    pub fn await_screen(&self, what: &str, shows: impl Fn(&str) -> bool) {
        let screen = || self.tmux(&["capture-pane", "-p"]);
        assert!(comes_true(|| shows(screen().trim_end())), "no {what:?} in:\n{}", screen());
    }

    /// Waits for a whole line, which the echo of a command is not.
    #[track_caller]
    pub fn await_line(&self, line: &str) {
        self.await_screen(line, |screen| screen.lines().any(|shown| shown.trim_end() == line));
    }

    /// Waits until the shell asks for a command, after one that ended with `status`.
    #[track_caller]
    pub fn await_prompt(&self, status: i32) {
        let prompt = format!("[{status}] ready>");
        self.await_screen(&prompt, |screen| screen.ends_with(&prompt));
    }
}

impl Drop for Terminal<'_> {
    fn drop(&mut self) {
        drop(self.sandbox.start(&["tmux", "-S", &self.socket, "kill-server"]).wait());
    }
}

const ASKS: &str = r#"txn run -- sh -c 'echo early >file; echo asking; read x; echo "$x" >>file'"#;

#[test]
fn vim_commits_when_it_quits_and_aborts_when_it_fails() {
    let sandbox = Sandbox::new();
    sandbox.reset("echo first line >notes");
    let before = sandbox.tree();
    let terminal = Terminal::open(&sandbox);
    for (quit, status) in [(":cquit", 1), (":quit", 0)] {
        terminal.enter("clear; txn run -- vim -u NONE -i NONE -N notes");
        terminal.await_line("first line");
        terminal.enter(":call append(1, 'second line') | write");
        terminal.await_screen("written", |screen| screen.contains("written"));
        sandbox.tree().assert_untouched_since(&before);
        terminal.enter(quit);
        terminal.await_prompt(status);
    }
    assert_eq!(sandbox.sh("ls -A; cat notes"), "notes\nfirst line\nsecond line\n");
}

#[test]
fn ctrl_c_aborts() {
    let sandbox = Sandbox::new();
    let before = sandbox.tree();
    let terminal = Terminal::open(&sandbox);
    terminal.enter(ASKS);
    terminal.await_line("asking");
    terminal.press("C-c");
    terminal.await_prompt(130);
    sandbox.tree().assert_untouched_since(&before);
}

#[test]
fn a_program_that_handles_ctrl_c_gets_it_once_and_may_commit() {
    let sandbox = Sandbox::new();
    let program = r#"$| = 1; $SIG{INT} = sub { $n++; print "\ncaught\n" }; print "asking\n";
                     1 until defined <STDIN>; open F, ">count"; print F $n"#;
    std::fs::write(sandbox.path("scratch/program"), program).unwrap();
    let terminal = Terminal::open(&sandbox);
    terminal.enter("txn run -- perl $SCRATCH/program");
    terminal.await_line("asking");
    terminal.press("C-c");
    terminal.await_line("caught");
    terminal.press("Enter");
    terminal.await_prompt(0);
    assert_eq!(sandbox.sh("cat count"), "1");
}

#[test]
fn ctrl_z_suspends_and_fg_resumes() {
    let sandbox = Sandbox::new();
    let terminal = Terminal::open(&sandbox);
    terminal.enter(ASKS);
    terminal.await_line("asking");
    terminal.press("C-z");
    terminal.await_prompt(148);
    assert_eq!(sandbox.sh("ls"), "");
    assert_eq!(sandbox.transactions().len(), 1);
    terminal.enter("fg");
    terminal.await_screen("the job's command", |screen| screen.ends_with(ASKS));
    terminal.enter("late");
    terminal.await_prompt(0);
    assert_eq!(sandbox.sh("cat file"), "early\nlate\n");
}

#[test]
fn vim_suspends_itself_and_resumes() {
    let sandbox = Sandbox::new();
    sandbox.reset("echo first line >notes");
    let terminal = Terminal::open(&sandbox);
    terminal.enter("txn run -- vim -u NONE -i NONE -N notes");
    terminal.await_line("first line");
    terminal.press("C-z");
    terminal.await_prompt(148);
    terminal.enter("fg");
    terminal.await_line("first line");
    terminal.enter(":s/first/only/ | wq");
    terminal.await_prompt(0);
    assert_eq!(sandbox.sh("ls -A; cat notes"), "notes\nonly line\n");
}

#[test]
fn an_interactive_shell_inside_has_job_control() {
    let sandbox = Sandbox::new();
    let terminal = Terminal::open(&sandbox);
    terminal.enter("txn run -- env PS1='inner>' bash --norc");
    terminal.await_line("inner>");
    terminal.enter("sh -c 'echo waiting; read x'");
    terminal.await_line("waiting");
    terminal.press("C-c");
    terminal.await_line("inner>");
    terminal.enter("echo $? >status; exit 0");
    terminal.await_prompt(0);
    assert_eq!(sandbox.sh("cat status"), "130\n");
}

#[test]
fn closing_the_terminal_aborts() {
    let sandbox = Sandbox::new();
    let before = sandbox.tree();
    let terminal = Terminal::open(&sandbox);
    terminal.enter("txn run -- sh -c 'touch file; echo sleeping; sleep 1000'");
    terminal.await_line("sleeping");
    drop(terminal);
    sandbox.assert_settles();
    sandbox.tree().assert_untouched_since(&before);
}

#[test]
fn the_terminals_modes_are_restored_when_txn_ends_the_command() {
    let sandbox = Sandbox::new();
    let terminal = Terminal::open(&sandbox);
    // With `-m`, the shell gives the terminal to a process group that txn is not in.
    for flags in ["-c", "-mc"] {
        terminal.enter(&format!(
            r#"clear; stty -g >before; txn run -- bash {flags} 'stty raw -echo; sh -c "echo raw; sleep 1000"; :'; s=$?; stty -g >after; (exit $s)"#
        ));
        terminal.await_screen("raw", |screen| screen == "raw");
        sandbox.txn(&["abort", &sandbox.only_transaction()]).ok();
        terminal.await_prompt(125);
        assert_eq!(sandbox.sh("cat after"), sandbox.sh("cat before"));
    }
}
