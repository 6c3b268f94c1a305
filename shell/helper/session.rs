//! One shell's stack of transactions, and the requests that work on it.

use std::ffi::OsString;
use std::io::{self, PipeReader, PipeWriter, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Parser;
use libtx::services::{fs, tm};
use libtx::text::{show, show_path};
use libtx::{Error, Failure, Node, Outcome, Result, Tid, Transaction, mounts, starter};
use txn_taskmaster::members::Members;
use txn_taskmaster::owner;

use super::files::OpenFiles;
use super::shell::{Shell, Slot};
use super::space::{self, Coverage, Home, Space};
use crate::run::explain::explain;
use crate::support::output::{self, say};
use crate::support::{debts, duration, exit, fitness, progress};

/// What the shell's functions ask for.
#[derive(Parser)]
#[command(multicall = true, disable_help_subcommand = true)]
enum Request {
    Begin(Begin),
    Commit,
    Abort,
    Ping,
    /// A prompt is about to be shown.
    Status,
    /// The same, and the next command line wants a transaction.
    Arm,
    /// A command line is about to run. Its text is empty if it is not known.
    #[command(disable_help_flag = true)]
    Line {
        #[arg(allow_hyphen_values = true, default_value = "")]
        text: OsString,
    },
    /// The command line has ended with this status.
    #[command(disable_help_flag = true)]
    Settle {
        #[arg(allow_hyphen_values = true)]
        status: OsString,
    },
    /// The command line has left a job behind.
    Hold,
    /// The command line has removed the hook that was to end its transaction.
    Unhooked,
    Exit,
}

/// Begin a transaction, which lasts until `commit` or `abort`
#[derive(Parser)]
struct Begin {
    /// Cover DIR; may be repeated [default: the working directory, or all that the enclosing
    /// transaction covers]
    #[arg(short = 'v', value_name = "DIR")]
    volumes: Vec<PathBuf>,
    /// How long to wait for a lock: a number with ms, s, m or h
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration::parse)]
    lock_wait: Duration,
}

struct Level {
    transaction: Transaction,
    space: Space,
    /// It is a command line's, under `--auto`.
    implicit: bool,
    /// The user has been told that it cannot commit.
    lamented: bool,
}

pub struct Session {
    node: Node,
    shell: Shell,
    /// The transactions that the shell was started in.
    enclosing: Vec<Tid>,
    /// The shell was in its user namespace before this helper started.
    mapped: bool,
    home: Option<Home>,
    levels: Vec<Level>,
    /// What the task master says about the processes that it ends.
    reports: (PipeReader, PipeWriter),
    /// Whether the current command line is to be in a transaction throughout.
    armed: bool,
    /// Why the last command line was not run. The next then runs bare, so that it can mend that.
    hindrance: Option<String>,
    /// The reason that was last given for running command lines bare.
    excuse: Option<String>,
}

impl Session {
    pub fn new(node: Node, shell: Shell, mapped: bool) -> Result<Self> {
        Ok(Self {
            node,
            shell,
            enclosing: mounts::enclosing_transactions()?,
            mapped,
            home: None,
            levels: Vec::new(),
            reports: io::pipe().map_err(Error::io("cannot make a pipe"))?,
            armed: false,
            hindrance: None,
            excuse: None,
        })
    }

    pub fn shell(&self) -> &Shell {
        &self.shell
    }

    /// Readable when a command in the shell's user namespace needs a node.
    pub fn starter(&self) -> Option<BorrowedFd<'_>> {
        Some(self.home.as_ref()?.user.as_ref()?.starter.as_ref()?.as_fd())
    }

    pub fn start_node(&self) {
        if let Some(listener) = self.starter() {
            starter::serve_one(listener, &self.node);
        }
    }

    pub fn note_replacement(&self) {
        if let Some(level) = self.levels.first() {
            let tid = level.transaction.tid();
            say(&format!(
                "the shell has gone, so transaction {tid} and all that runs in it aborts"
            ));
        }
    }

    /// Returns whether more requests can follow.
    pub fn answer(&mut self, words: &[OsString]) -> bool {
        let request = Request::try_parse_from(words);
        let goes_on = !matches!(request, Ok(Request::Exit));
        let result = match request {
            Ok(request) => self.carry_out(request),
            Err(help) if !help.use_stderr() => {
                self.shell.set("__txsh_output", help.to_string());
                Ok(0)
            }
            Err(error) => {
                crate::explain_usage(&error);
                Ok(exit::RUN_FAILED)
            }
        };
        let status = result.unwrap_or_else(report);
        let flag = |set| if set { "1" } else { "" };
        let id = self.levels.last().map(|level| level.transaction.tid().to_string());
        self.shell.set("TXSH_ID", id.unwrap_or_default());
        self.shell.set("__txsh_depth", self.levels.len().to_string());
        self.shell.set("__txsh_implicit", flag(self.is_implicit()));
        self.shell.finish(status);
        goes_on
    }

    fn carry_out(&mut self, request: Request) -> Result<u8> {
        match request {
            Request::Begin(begin) => self.begin_explicitly(&begin),
            Request::Commit | Request::Abort => {
                let status = self.end(matches!(request, Request::Commit)).unwrap_or_else(report);
                self.cover_rest_of_line();
                Ok(status)
            }
            Request::Status => self.describe(),
            Request::Arm => self.arm(),
            Request::Line { text } if self.armed && self.levels.is_empty() => self.line(&text),
            Request::Settle { status } => {
                self.armed = false;
                self.end(status == "0")
            }
            Request::Hold => self.hold("a job is still in this command line's transaction"),
            Request::Unhooked if self.is_implicit() => {
                self.hold("PROMPT_COMMAND was replaced in a command line's transaction")
            }
            Request::Exit => {
                while let Some(level) = self.levels.pop() {
                    let tid = level.transaction.tid();
                    self.shell.enter(self.space()?).ok();
                    self.conclude(level, false).ok();
                    say(&format!("transaction {tid} is aborted: its shell exited before `commit`"));
                }
                Ok(0)
            }
            Request::Ping | Request::Unhooked | Request::Line { .. } => Ok(0),
        }
    }

    /// Leaves the end of a command line's transaction to the user.
    fn hold(&mut self, reason: &str) -> Result<u8> {
        self.levels.iter_mut().for_each(|level| level.implicit = false);
        say(&format!("{reason}, so that stays open: end it with `commit` or `abort`"));
        self.describe()
    }

    fn is_implicit(&self) -> bool {
        self.levels.last().is_some_and(|level| level.implicit)
    }

    /// Where the shell is to be.
    fn space(&self) -> Result<&Space> {
        let innermost = self.levels.last().map(|level| &level.space);
        let space = innermost.or(self.home.as_ref().map(|home| &home.space));
        Ok(space.ok_or(Failure::mistake("this shell has not begun a transaction"))?)
    }

    fn begin_explicitly(&mut self, begin: &Begin) -> Result<u8> {
        let status = if self.is_implicit() { self.end(true).unwrap_or_else(report) } else { 0 };
        let label = format!("txsh (pid {})", self.shell.pid());
        let result = if status == 0 { self.begin(begin, &label, false) } else { Ok(status) };
        self.cover_rest_of_line();
        result
    }

    fn begin(&mut self, begin: &Begin, label: &str, implicit: bool) -> Result<u8> {
        let own_parent = self.levels.last().map(|level| &level.transaction);
        if let Some(failure) = own_parent.and_then(Transaction::aborted) {
            let message = format!("{failure}\nthe enclosing transaction has aborted: run `abort`");
            return Err(Failure::fault(message).into());
        }
        let parent = own_parent.map(Transaction::tid).or(self.enclosing.last().copied());
        let connection = match own_parent {
            Some(parent) => parent.connection().clone(),
            None => fitness::connect(&self.node)?,
        };
        let directory = self.shell.directory()?;
        let cannot_enter = || Error::io(format!("cannot enter {}", show_path(&directory)));
        let new_home =
            self.home.is_none().then(|| Home::make(&self.node, self.mapped)).transpose()?;
        let home = new_home.as_ref().or(self.home.as_ref()).expect("there is one or the other");
        let outer = self.levels.last().map_or(&home.space, |level| &level.space);
        let here = [directory.clone()];
        let wants_here = begin.volumes.is_empty() && parent.is_none();
        let coverage = Coverage {
            parent,
            directories: if wants_here { &here } else { &begin.volumes },
            working_directory: outer.open_directory(&directory).map_err(cannot_enter())?,
            lock_wait: begin.lock_wait,
        };
        let transaction = match parent {
            Some(parent) => Transaction::begin_child(&self.node, &connection, parent, label)?,
            None => Transaction::begin(&self.node, &connection, label)?,
        };
        let reports = self.reports.1.as_fd();
        let space = home.make_views(outer, &self.node, &transaction, &coverage, reports)?;
        let inside = space.open_directory(&directory).map_err(cannot_enter())?;

        // Nothing has touched the shell so far.
        if let Some(home) = new_home {
            self.move_in(home)?;
        }
        let entered = self.shell.enter(&space);
        let entered =
            entered.and_then(|()| self.shell.change_directory(inside).map_err(cannot_enter()));
        if let Err(error) = entered {
            self.shell.enter(self.space()?)?;
            self.return_to(&directory)?;
            return Err(error);
        }
        self.levels.push(Level { transaction, space, implicit, lamented: false });
        Ok(0)
    }

    fn move_in(&mut self, home: Home) -> Result<()> {
        let mark = owner::mark(self.shell.pid(), self.enclosing.last().copied())?;
        self.shell.keep(Slot::Mark, mark.as_fd())?;
        self.shell.keep(Slot::HomeNamespace, home.space.namespace.as_fd())?;
        self.shell.keep(Slot::HomeRoot, home.space.root.as_fd())?;
        if let Some(user) = &home.user {
            self.shell.adopt_user(user.descriptor.as_fd())?;
            self.shell.set("__txsh_mapped", "1");
        }
        self.home = Some(home);
        Ok(())
    }

    fn return_to(&mut self, directory: &Path) -> Result<()> {
        let innermost = self.levels.last().map(|level| &level.space);
        match innermost.or(self.home.as_ref().map(|home| &home.space)) {
            Some(space) => self.shell.return_to(space, directory),
            None => Ok(()),
        }
    }

    /// Takes the shell out of the innermost transaction, and ends that.
    fn end(&mut self, commit: bool) -> Result<u8> {
        let directory = self.shell.directory()?;
        let level = self.levels.last().ok_or(Failure::mistake("no transaction is open"))?;
        let tid = level.transaction.tid();
        let files = commit.then(|| OpenFiles::find(&self.shell, tid)).transpose();
        let files = files.map_err(Error::io("cannot examine the shell's descriptors"))?;
        let level = self.levels.pop().expect("it was just seen");
        // A shell that cannot leave is left with a dead view, which does no harm.
        let left = self.shell.enter(self.space()?);
        let result = self.conclude(level, commit);
        if let (Some(files), Ok(0)) = (files, &result) {
            files.reopen(&self.shell, self.space()?);
        }
        // The status is the transaction's, whatever becomes of the shell.
        if let Err(error) = left.and_then(|()| self.return_to(&directory)) {
            say(&error.to_string());
        }
        result
    }

    fn conclude(&mut self, level: Level, commit: bool) -> Result<u8> {
        let Level { transaction, space, lamented, .. } = level;
        let tid = transaction.tid();
        let (outcome, disturbed) = if commit {
            let outcome = progress::commit_for(transaction, || self.shell.is_in_front());
            let committed = matches!(outcome, Ok(Outcome::Committed));
            (Some(outcome), !committed)
        } else {
            let failure = transaction.abort();
            failure.iter().filter(|_| !lamented).for_each(|failure| say(&failure.message));
            (None, failure.is_some())
        };
        self.relay_reports();
        // The task master may be dead, or the shell may have started more since the abort.
        if disturbed {
            match Members::of_transaction(tid, space.namespace, None).and_then(Members::end) {
                Ok(report) => report.iter().for_each(|report| say(report)),
                Err(error) => say(&error.to_string()),
            }
        }
        debts::await_after(&self.node, tid);
        outcome.map_or(Ok(0), |outcome| exit::after_commit(tid, outcome?, 0))
    }

    fn relay_reports(&mut self) {
        let waiting = rustix::io::ioctl_fionread(&self.reports.0).unwrap_or(0);
        let mut text = String::new();
        (&self.reports.0).take(waiting).read_to_string(&mut text).ok();
        output::print_to_stderr(&text);
    }

    /// Sets what the prompt shows, and tells of a failure when it is first seen.
    fn describe(&mut self) -> Result<u8> {
        let depth = self.enclosing.len() + self.levels.len();
        let Some(level) = self.levels.last_mut() else { return Ok(0) };
        let (state, failure) = state_of(&level.transaction);
        if let Some(failure) = failure.filter(|_| !level.lamented) {
            level.lamented = true;
            let tid = level.transaction.tid();
            say(&format!("{failure}\ntransaction {tid} cannot commit: `abort` leaves it"));
        }
        self.relay_reports();
        self.shell.set("TXSH_PROMPT", format!("(txn {depth}: {state}) "));
        Ok(0)
    }

    /// Decides before a command line is typed, so that the prompt can say what it will get.
    fn arm(&mut self) -> Result<u8> {
        self.armed = true;
        if !self.levels.is_empty() {
            return self.describe();
        }
        let excuse = self.hindrance.take().or_else(|| self.obstacle());
        if let Some(excuse) = excuse.as_ref().filter(|_| excuse != self.excuse) {
            say(&format!(
                "{excuse}\nwhile the prompt says `off`, commands run with no transaction"
            ));
        }
        self.armed = excuse.is_none();
        self.excuse = excuse;
        self.shell.set("TXSH_PROMPT", if self.armed { "(txn auto) " } else { "(txn off) " });
        Ok(0)
    }

    /// Why the working directory cannot be covered.
    fn obstacle(&self) -> Option<String> {
        let check = || {
            let doing = "cannot create the state directory (set by TXN_HOME)";
            libtx::durable::make_private(self.node.home()).map_err(Error::io(doing))?;
            space::plan(self.enclosing.last().copied(), &[self.shell.directory()?], &self.node)
        };
        check().err().map(|error| error.to_string())
    }

    fn line(&mut self, text: &OsString) -> Result<u8> {
        if leaves_the_shell(text.as_bytes()) {
            return Ok(0);
        }
        let label = if text.is_empty() { "txsh --auto".into() } else { show(text.as_bytes()) };
        self.begin(&Begin::parse_from(["begin"]), &label, true).or_else(|error| {
            self.hindrance = Some(explain(error).to_string());
            say("the command line was not run, as no transaction could begin");
            Ok(exit::RUN_FAILED)
        })
    }

    /// Under `--auto`, what follows `commit` or `abort` on a line has a transaction again.
    fn cover_rest_of_line(&mut self) {
        if self.armed && self.levels.is_empty() && self.obstacle().is_none() {
            self.begin(&Begin::parse_from(["begin"]), "txsh --auto", true).unwrap_or_else(report);
        }
    }
}

/// For the prompt, and why the transaction cannot commit.
fn state_of(transaction: &Transaction) -> (String, Option<Failure>) {
    let (connection, tid) = (transaction.connection(), transaction.tid());
    let changes = fs::changes(connection, tid);
    let summary = tm::list(connection).into_iter().flatten().find(|summary| summary.tid == tid);
    match (transaction.aborted(), summary.map(|summary| summary.state), changes) {
        (Some(failure), ..) => ("aborted".into(), Some(failure)),
        (_, Some(tm::State::Doomed(failure)), _) => ("doomed".into(), Some(failure)),
        (_, _, Ok(changes)) => (format!("{} changed", changes.len()), None),
        (_, _, Err(_)) => ("unknown".into(), None),
    }
}

/// Whether a command line is nothing but `exec`, `exit` or `logout`. No prompt follows those, so a
/// transaction for them could never commit.
fn leaves_the_shell(line: &[u8]) -> bool {
    let first = line.split(u8::is_ascii_whitespace).find(|word| !word.is_empty());
    matches!(first, Some(b"exec" | b"exit" | b"logout"))
        && !line.iter().any(|byte| b";&|".contains(byte))
}

fn report(error: Error) -> u8 {
    exit::report(&explain(error), exit::RUN_FAILED)
}
