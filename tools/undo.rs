//! `txn undo`: takes a commit back, as a new transaction.

use libtx::services::history::{self, Commit};
use libtx::services::{cm, fs};
use libtx::{Connection, Failure, Outcome, Result, Transaction};

use crate::log;
use crate::support::output::say;
use crate::support::target::Reference;
use crate::support::{self, exit, process, progress};

const MAX_SHOWN_CAVEATS: usize = 10;

#[derive(clap::Args)]
pub struct Options {
    /// The commit's number, as `txn log` shows it, or the name that it had [default: the newest]
    #[arg(value_name = "TX")]
    transaction: Option<Reference>,
}

pub fn run(options: Options) -> Result<u8> {
    let node = support::node()?;
    let connection = node.connect()?;
    let commit = choose(&connection, options.transaction)?;
    let label = format!("txn undo {}", commit.tid);
    let transaction = Transaction::begin(&node, &connection, &label)?;
    let tid = transaction.tid();
    let undo = if support::has_peers(&connection)? { cm::undo } else { history::undo };
    let caveats = undo(&connection, tid, commit.tid, &label)?;
    process::hold_signals()?;
    let outcome = progress::commit(transaction)?;
    if matches!(outcome, Outcome::Committed) {
        say(&format!("undid transaction {}: {}", commit.tid, commit.label.unwrap_or_default()));
        caveats.iter().take(MAX_SHOWN_CAVEATS).for_each(|caveat| say(caveat));
        if caveats.len() > MAX_SHOWN_CAVEATS {
            say(&format!("and {} more such differences", caveats.len() - MAX_SHOWN_CAVEATS));
        }
        // The outcome is known, and must be reported whatever becomes of this request.
        let newest = history::log(&connection, 1).unwrap_or_default().pop();
        if let Some(why) = newest.filter(|own| own.tid == tid).and_then(|own| own.obstacle) {
            say(&format!("this undo cannot be undone: {why}"));
        }
    }
    exit::after_commit(tid, outcome, 0)
}

fn choose(connection: &Connection, reference: Option<Reference>) -> Result<Commit> {
    // A commit that a crash interrupted is in history only once it is finished.
    fs::recovered(connection)?;
    let Some(reference) = reference else {
        let newest = log::all(connection, 1)?.0.pop();
        return Ok(newest.ok_or_else(|| Failure::mistake("history has no commit to undo"))?);
    };
    let commits = log::all(connection, usize::MAX)?.0;
    let named = commits.iter().find(|commit| match &reference {
        Reference::Number(number) => {
            commit.kept.into_iter().chain([commit.tid]).any(|tid| tid.number() == *number)
        }
        Reference::Name(name) => commit.name == Some(name.clone().into()),
    });
    let missing = format!("history has no commit {reference}: see `txn log`");
    let mut commit = named.ok_or_else(|| Failure::mistake(missing))?;
    // The undo of its undo has done the same again, and has the record for it.
    let undos = log::undos(&commits);
    while let Some(undo) = undos.get(&commit.tid) {
        commit = undos.get(&undo.tid).ok_or_else(|| {
            Failure::conflict(format!(
                "transaction {reference} has been undone already: `txn undo {}` brings it back",
                undo.tid
            ))
        })?;
    }
    Ok(commit.clone())
}
