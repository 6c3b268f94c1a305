//! Exit codes, and the messages that go with them.

use libtx::{Error, Failure, FailureKind, Outcome, Result, Tid};

use super::output::say;

pub const FAILED: u8 = 1;
pub const MISUSED: u8 = 2;
/// Nothing was committed, and trying again may work.
pub const CONFLICT: u8 = 75;
/// The commit is in doubt, or decided but not yet applied.
pub const UNFINISHED: u8 = 76;
/// `txn run` leaves the low codes to its command.
pub const RUN_FAILED: u8 = 125;
pub const CANNOT_EXECUTE: u8 = 126;
pub const NOT_FOUND: u8 = 127;

/// Tells the user of `error`, and returns its code, or `otherwise` if it has none of its own.
pub fn report(error: &Error, otherwise: u8) -> u8 {
    say(&error.to_string());
    match error {
        Error::Failed(Failure { kind: FailureKind::Conflict, .. }) => CONFLICT,
        Error::InDoubt { .. } | Error::Unfinished { .. } => UNFINISHED,
        _ => otherwise,
    }
}

/// The code for a commit that ended in `outcome`.
pub fn after_commit(tid: Tid, outcome: Outcome, success: u8) -> Result<u8> {
    match outcome {
        Outcome::Committed => Ok(success),
        Outcome::Unfinished(failure) => Ok(unfinished(tid, &failure)),
        Outcome::Aborted(failure) => {
            Err(failure.unwrap_or_else(|| Failure::fault("the transaction was aborted")).into())
        }
    }
}

pub fn unfinished(tid: Tid, failure: &Failure) -> u8 {
    say(&Error::Unfinished { tid, cause: failure.clone() }.to_string());
    UNFINISHED
}
