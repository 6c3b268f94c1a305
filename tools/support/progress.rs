//! A line on the terminal that shows how far a long commit has got.

use std::io::{self, IsTerminal};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use libtx::services::fs::{self, Phase, Progress};
use libtx::{Connection, Outcome, Result, Tid, Transaction};
use rustix::process::getpgrp;
use rustix::termios::{tcgetpgrp, tcgetwinsize};

use super::output::print_to_stderr;
use super::{duration, size};

/// A commit that ends sooner shows nothing.
const QUIET: Duration = Duration::from_millis(500);
const REFRESH: Duration = Duration::from_millis(100);

/// [`Transaction::commit`], with progress on stderr if that is a terminal. The line is gone again,
/// and so is the thread that drew it, when this returns: the caller may still fork.
pub fn commit(transaction: Transaction) -> Result<Outcome> {
    commit_and(transaction, || ())
}

/// The same, and runs `meanwhile` once the commit is under way.
pub fn commit_and(transaction: Transaction, meanwhile: impl FnOnce()) -> Result<Outcome> {
    let is_in_front = || tcgetpgrp(io::stderr()).map_or(true, |front| front == getpgrp());
    commit_watched(transaction, is_in_front, meanwhile)
}

/// The same on behalf of a job, which leaves the terminal alone unless it `is_in_front`.
pub fn commit_for(
    transaction: Transaction,
    is_in_front: impl Fn() -> bool + Send,
) -> Result<Outcome> {
    commit_watched(transaction, is_in_front, || ())
}

fn commit_watched(
    transaction: Transaction,
    is_in_front: impl Fn() -> bool + Send,
    meanwhile: impl FnOnce(),
) -> Result<Outcome> {
    if !io::stderr().is_terminal() {
        return transaction.commit_and(meanwhile);
    }
    let (connection, tid) = (transaction.connection().clone(), transaction.tid());
    thread::scope(|scope| {
        let (committing, ended) = mpsc::channel();
        // If no thread can be had, the commit goes unwatched.
        let watcher = thread::Builder::new()
            .spawn_scoped(scope, move || watch(&connection, tid, &ended, is_in_front));
        let outcome = transaction.commit_and(meanwhile);
        drop(committing);
        // The scope alone would not wait until the thread has exited.
        watcher.map(|watcher| watcher.join()).ok();
        outcome
    })
}

fn watch(connection: &Connection, tid: Tid, ended: &Receiver<()>, is_in_front: impl Fn() -> bool) {
    let (start, mut wait, mut shown) = (Instant::now(), QUIET, 0);
    while ended.recv_timeout(wait) == Err(RecvTimeoutError::Timeout) {
        wait = REFRESH;
        let progress = fs::progress(connection, tid).ok().flatten();
        if is_in_front() {
            shown = draw(&describe(progress, start.elapsed()), shown);
        }
    }
    if shown > 0 && is_in_front() {
        draw("", shown);
    }
}

/// Writes `line` over one of `old_length`, and returns the length of what is shown now.
fn draw(line: &str, old_length: usize) -> usize {
    let columns = tcgetwinsize(io::stderr()).map_or(0, |size| usize::from(size.ws_col));
    let room = columns.checked_sub(1).unwrap_or(usize::MAX);
    let (line, width) = (&line[..line.len().min(room)], old_length.min(room));
    print_to_stderr(&format!("\r{line:width$}\r"));
    line.len()
}

fn describe(progress: Option<Progress>, elapsed: Duration) -> String {
    let mut line = format!("txn: committing ({})", duration::show_roughly(elapsed));
    let Some(Progress { phase, steps, steps_done, bytes_copied }) = progress else { return line };
    line += match phase {
        Phase::Checking => ": checking",
        Phase::Saving => ": saving history",
        Phase::Staging => ": staging",
        Phase::Applying => ": applying",
        Phase::Syncing => ": syncing",
    };
    if let Some(percent) = (100 * steps_done).checked_div(steps) {
        line += &format!(" {steps_done}/{steps} ({percent}%)");
    }
    if bytes_copied > 0 {
        line += &format!(", {} copied", size::show(bytes_copied));
    }
    line
}
