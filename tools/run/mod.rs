//! `txn run`: a command under a default transaction.
//!
//! This process forks the command itself, so that it inherits all that it would have from the
//! caller. It stays outside the transaction, owns it, and stands in for the command towards the
//! caller: it stops when the command stops, and ends as the command ended.

pub mod explain;
mod launch;
mod supervise;
mod terminal;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, thread};

use libtx::services::{fs, taskmaster};
use libtx::text::{show, show_path};
use libtx::{Error, Failure, Result, Transaction, mounts};
use txn_taskmaster::members::Members;
use txn_taskmaster::volumes::Plan;

use self::launch::Child;
use self::supervise::{End, Supervisor};
use self::terminal::Terminal;
use crate::support::output::say;
use crate::support::{self, duration, exit, fitness, process};

/// When the broker or the manager dies, an abort does not wait for the task master. This keeps both
/// from reporting the same processes.
const TASKMASTER_GRACE: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Options {
    /// Cover DIR; may be repeated [default: the working directory]
    #[arg(short = 'v', value_name = "DIR")]
    volumes: Vec<PathBuf>,
    /// Change to DIR before anything else
    #[arg(short = 'C', value_name = "DIR")]
    directory: Option<PathBuf>,
    /// How long to wait for a lock: a number with ms, s, m or h
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration::parse)]
    lock_wait: Duration,
    /// When to commit
    #[arg(long, value_name = "WHEN", default_value = "success")]
    commit_on: CommitOn,
    /// The command and its arguments
    #[arg(value_name = "CMD", required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum CommitOn {
    /// The command exits with status 0
    Success,
    /// The command exits with any status, but not by a signal
    Exit,
}

pub fn run(options: Options) -> Result<u8> {
    transact(options).map_err(explain::explain)
}

fn transact(mut options: Options) -> Result<u8> {
    let node = support::node()?;
    let mounts = mounts::own()?;
    if let Some(tid) = mounts.iter().find_map(|mount| mount.view_of) {
        return Err(Failure::mistake(format!(
            "already inside transaction {tid}, and transactions do not nest: \
             run the command without `txn run` to make it part of that one"
        ))
        .into());
    }
    let here = || env::current_dir().map_err(Error::io("cannot find the working directory"));
    let mut updates = Vec::new();
    if let Some(directory) = &options.directory {
        let doing = format!("cannot change to {}", show_path(directory));
        env::set_current_dir(directory).map_err(Error::io(doing))?;
        // A program that trusted the old PWD would write outside the volume.
        updates.push(("PWD", here()?));
    }
    // From another directory, it would name another node.
    if env::var_os("TXN_HOME")
        .is_some_and(|home| !home.is_empty() && Path::new(&home).is_relative())
    {
        updates.push(("TXN_HOME", node.home().into()));
    }
    if options.volumes.is_empty() {
        options.volumes.push(here()?);
    }
    let connection = fitness::connect(&node)?;
    let plan = Plan::new(&options.volumes, node.home(), &mounts)?;
    supervise::adopt_orphans()?;

    // The child makes its namespaces while the transaction begins.
    let child = Child::fork(&plan, &options.command, &updates)?;
    let transaction = Transaction::begin(&node, &connection, &label(&options.command))?;
    let members = child.enlist(&transaction, &plan, options.lock_wait)?;
    let terminal = Terminal::save();
    let mut supervisor = Supervisor::new(child.pid())?;
    child.release();

    let end = supervisor.wait(&transaction)?;
    let members = if supervise::reap_all() {
        // If this is lost, so is the node, and the outcome will say so.
        taskmaster::vacant(&connection, transaction.tid()).ok();
        drop(members);
        None
    } else {
        Some(members)
    };
    let grace = if matches!(end, End::Aborted(_)) { TASKMASTER_GRACE } else { Duration::ZERO };
    let exited = matches!(end, End::Exited(_));
    let verdict = conclude(transaction, end, child.obstacle(), options.commit_on);
    if let Some(members) = members {
        end_survivors(members, grace);
    }
    if let Some(terminal) = terminal.filter(|_| !exited && verdict.is_err()) {
        terminal.restore();
    }
    Ok(match verdict? {
        Verdict::Exit(code) => code,
        Verdict::Die(signal) => process::die_of(signal),
    })
}

/// How this process is to end.
enum Verdict {
    Exit(u8),
    Die(i32),
}

/// Ends the transaction. `obstacle` is what kept the command from starting, if anything did.
fn conclude(
    transaction: Transaction,
    end: End,
    obstacle: Option<Failure>,
    commit_on: CommitOn,
) -> Result<Verdict> {
    let tid = transaction.tid();
    if let (End::Exited(code), None) = (&end, &obstacle)
        && (*code == 0 || commit_on == CommitOn::Exit)
    {
        return exit::after_commit(tid, transaction.commit()?, *code).map(Verdict::Exit);
    }
    // The command may have failed because the file server is dying. Once a request to that has
    // come back, answered or not, the manager has heard of any such death and will report it.
    if transaction.aborted().is_none() {
        fs::counters(transaction.connection()).ok();
    }
    match (end, transaction.abort()) {
        // A shell leaves a loop on Ctrl-C only if its child died of that.
        (End::Killed(libc::SIGINT), Some(failure)) => {
            say(&failure.message);
            Ok(Verdict::Die(libc::SIGINT))
        }
        (End::Aborted(failure), _) | (_, Some(failure)) => Err(failure.into()),
        (End::Killed(signal), None) => Ok(Verdict::Die(signal)),
        (End::Exited(code), None) => {
            obstacle.iter().for_each(|obstacle| say(&obstacle.message));
            Ok(Verdict::Exit(code))
        }
    }
}

/// Ends the transaction's processes if the task master has not done so within `grace`.
fn end_survivors(members: Members, grace: Duration) {
    let deadline = Instant::now() + grace;
    while !supervise::reap_all() {
        if Instant::now() >= deadline {
            match members.end() {
                Ok(report) => report.iter().for_each(|report| say(report)),
                Err(error) => say(&error.to_string()),
            }
            supervise::reap_all();
            return;
        }
        thread::sleep(Duration::from_millis(2));
    }
}

/// The command line, for people to read.
fn label(command: &[OsString]) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "%+,-./:=@_".contains(c);
    let quote = |word: &OsString| match show(word.as_bytes()) {
        word if !word.is_empty() && word.chars().all(is_plain) => word,
        word if word.contains(['\\', '\'']) => format!("$'{}'", word.replace('\'', "\\'")),
        word => format!("'{word}'"),
    };
    command.iter().map(quote).collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_quotes_as_bash_would_read_it() {
        let command = ["./é.sh", "-c", "", "a $b", "it's\n"].map(OsString::from);
        assert_eq!(label(&command), r"./é.sh -c '' 'a $b' $'it\'s\n'");
    }
}
