//! `txn commit`: commits open or kept work, or part of it, or finishes a commit that could not be applied.

use libtx::services::fs;
use libtx::services::tm::{self, State};
use libtx::{Connection, Failure, Result, Tid, Transaction};

use crate::run::replicated;
use crate::support::selection::Selection;
use crate::support::target::{self, Target};
use crate::support::{self, debts, exit, fitness, process, progress};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    target: target::Argument,
    #[command(flatten)]
    selection: Selection,
    /// Overwrite edits that were made outside the transaction
    #[arg(long)]
    force: bool,
    /// Keep no history, so that `txn undo` cannot take this commit back
    #[arg(long)]
    no_undo: bool,
}

pub fn run(Options { target, selection, force, no_undo }: Options) -> Result<u8> {
    let node = support::node()?;
    let connection = fitness::connect(&node)?;
    let target = target.into();
    if let Some(child) = debts::find(&node, &target)? {
        return debts::retry(&node, Some(child));
    }
    match target::find(&connection, target)? {
        Target::Kept(kept) => {
            let mut only = None;
            if !selection.is_whole() {
                let changes = fs::changes(&connection, kept.tid)?;
                only = Some(selection.choose(&changes, &support::root_of(&kept.volumes))?);
            }
            replicated::check_kept(&node, &connection, &kept, only.as_deref())?;
            let transaction = Transaction::begin(&node, &connection, &kept.label)?;
            let tid = transaction.tid();
            fs::adopt(
                &connection,
                tid,
                kept.tid,
                &fs::Adoption { force, undoable: !no_undo, only },
            )?;
            process::hold_signals()?;
            exit::after_commit(tid, progress::commit(transaction)?, 0)
        }
        Target::Open(open) => {
            let refusal = match open.state {
                State::Unfinished(_) if !selection.is_whole() || no_undo => {
                    "is decided, and can only be finished as it was begun".into()
                }
                State::Unfinished(_) => {
                    if force {
                        fs::force(&connection, open.tid)?;
                    }
                    return settle(&connection, open.tid);
                }
                State::Running => "is still running: it commits when its command succeeds, or at its shell's `commit`".into(),
                State::Committing => "is being committed already".into(),
                State::InDoubt => "waits for a peer to say how it ends: see `txn list`".into(),
                State::Aborting => "is being aborted".into(),
                State::Doomed(failure) => format!("can only abort\n{failure}"),
            };
            Err(Failure::mistake(format!("transaction {} {refusal}", open.tid)).into())
        }
    }
}

/// Tries again to finish `tid`.
pub fn settle(connection: &Connection, tid: Tid) -> Result<u8> {
    let left = tm::settle(connection)?.into_iter().find(|(unfinished, _)| *unfinished == tid);
    Ok(left.map_or(0, |(_, failure)| exit::unfinished(tid, &failure)))
}
