//! `txn resolve`: an operator's decision for a transaction that is in doubt.

use libtx::services::{cm, fs};
use libtx::{Failure, Result};

use crate::support::{self, target};

#[derive(clap::Args)]
pub struct Options {
    /// The transaction's number, as `txn list` shows it
    #[arg(value_name = "TX")]
    number: u64,
    /// What is to become of its part on this node
    outcome: Outcome,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Outcome {
    Commit,
    Abort,
}

pub fn run(Options { number, outcome }: Options) -> Result<u8> {
    let connection = support::connect()?;
    let guessed = support::guesses(&connection)?.into_iter().find(|it| it.tid.number() == number);
    let tid = match &guessed {
        Some(guess) => guess.tid,
        None => target::find(&connection, target::Reference::Number(number))?.tid(),
    };
    if outcome == Outcome::Abort && guessed.is_none() && fs::has_begun(&connection, tid)? {
        return Err(Failure::mistake(format!(
            "part of transaction {tid} has reached its volumes, so it was told to commit before a \
             crash: run `txn resolve {tid} commit`"
        ))
        .into());
    }
    cm::resolve(&connection, tid, outcome == Outcome::Commit).map(|()| 0)
}
