//! Showing a transaction's changes before it ends, and asking what is to become of them.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, RawFd};

use libc::{SIGCHLD, SIGCONT, SIGPIPE, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH};
use libtx::services::tm::{self, State};
use libtx::services::{cm, fs, scheduler, taskmaster};
use libtx::{Error, Failure, Result, Transaction};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::inquiry;
use super::supervise::{self, End};
use super::top::inheritance;
use crate::support::output::{print_to_stderr, say};
use crate::support::{exit, process};
use crate::{diff, status};

const QUESTION: &str = "txn: commit? [y]es, [n]o, show the [d]iff: ";

/// The user's terminal.
pub struct Questioner(File);

/// Lists the changes on stderr, and returns whether there may be any. A transaction that can only
/// abort has none.
pub fn show_summary(transaction: &Transaction) -> Result<bool> {
    let (connection, tid) = (transaction.connection(), transaction.tid());
    let is_own = |it: &tm::Summary| it.tid == tid && it.state == State::Running;
    let Some(own) = tm::list(connection)?.into_iter().find(is_own) else { return Ok(false) };
    let others = unseen_work(&own);
    let changes = inquiry::changes(connection, tid)?;
    match changes.is_empty() {
        true if others.is_empty() => say("no changes"),
        true => say("no changes to files"),
        false => print_to_stderr(&status::summary(&changes)),
    }
    for name in others.iter().filter(|name| **name != cm::NAME) {
        say(&format!("{name} also takes part, and its work is not shown"));
    }
    Ok(!changes.is_empty() || !others.is_empty())
}

/// The participants whose work no list of changes shows: a database, a user's server, or cm for one on a peer.
pub fn unseen_work(transaction: &tm::Summary) -> Vec<&String> {
    let own = [fs::NAME, scheduler::NAME, taskmaster::NAME];
    transaction.participants.iter().filter(|name| !own.contains(&name.as_str())).collect()
}

impl Questioner {
    /// `relayed` is an inherited descriptor that stands for `/dev/tty`.
    pub fn open(relayed: Option<RawFd>) -> Result<Self> {
        let open = || File::options().read(true).write(true).open("/dev/tty");
        let device = relayed.map_or_else(open, |number| inheritance::claim(number).map(File::from));
        device.map(Self).map_err(|error| {
            let remedy = "use --keep to review the changes later, or --dry-run to see them";
            Failure::mistake(format!("--ask needs a terminal (/dev/tty: {error}): {remedy}")).into()
        })
    }

    pub fn device(&self) -> &File {
        &self.0
    }

    /// Returns `None` for a commit, and otherwise how the run is to end. Signals must be held.
    pub fn ask(&self, transaction: &Transaction) -> Result<Option<End>> {
        loop {
            (&self.0).write_all(QUESTION.as_bytes()).map_err(cannot_ask)?;
            let answer = match self.read_line(transaction)? {
                Ok(line) => line.trim_ascii().to_ascii_lowercase(),
                Err(end) => {
                    // This fails only if the terminal has hung up.
                    (&self.0).write_all(b"\n").ok();
                    return Ok(Some(end));
                }
            };
            match &answer[..] {
                b"y" | b"yes" | b"c" | b"commit" => return Ok(None),
                b"n" | b"no" | b"a" | b"abort" => return Ok(Some(declined())),
                b"d" | b"diff" => {
                    let shown = diff::show(transaction.connection(), transaction.tid(), &self.0);
                    shown.unwrap_or_else(|error| say(&error.to_string()));
                }
                _ => {}
            }
        }
    }

    /// The inner error is what ended the wait instead of an answer.
    fn read_line(&self, transaction: &Transaction) -> Result<Result<Vec<u8>, End>> {
        let signals = supervise::all_signals()?;
        let (mut line, mut may_stop) = (Vec::new(), true);
        loop {
            while let Some(info) = signals.read_signal().map_err(cannot_ask)? {
                match info.ssi_signo as i32 {
                    SIGCONT => may_stop = true,
                    SIGCHLD | SIGPIPE | SIGURG | SIGWINCH => {}
                    stop @ (SIGTSTP | SIGTTIN | SIGTTOU) => {
                        process::suffer(stop);
                        // The shell has used the terminal since, so the question is put again.
                        return Ok(Ok(Vec::new()));
                    }
                    signal => return Ok(Err(End::Killed(signal))),
                }
            }
            if let Some(failure) = transaction.aborted() {
                return Ok(Err(End::Aborted(failure)));
            }
            let sources = [self.0.as_fd(), signals.as_fd(), transaction.connection().as_fd()];
            let mut sources = sources.map(|source| PollFd::new(source, PollFlags::POLLIN));
            poll(&mut sources, PollTimeout::NONE).map_err(cannot_ask)?;
            if sources[0].any() == Some(false) || sources[1].any() == Some(true) {
                continue;
            }
            // A byte at a time, so that what is typed ahead for the shell stays there.
            let mut byte = [0];
            match (&self.0).read(&mut byte) {
                Ok(1) if matches!(byte, [b'\n' | b'\r']) => return Ok(Ok(line)),
                Ok(1) => line.extend(byte),
                // In the background, a held SIGTTIN fails the read instead of stopping the job.
                Err(error) if may_stop && error.raw_os_error() == Some(libc::EIO) => {
                    may_stop = false;
                    process::suffer(SIGTTIN);
                }
                _ => return Ok(Err(declined())),
            }
        }
    }
}

fn declined() -> End {
    say("aborted: nothing was committed");
    End::Exited(exit::RUN_FAILED)
}

fn cannot_ask(error: impl Into<io::Error>) -> Error {
    Error::io("cannot ask on the terminal, so nothing was committed")(error)
}
