//! How the log fails.

use std::io;
use std::path::Path;

use libtx::Failure;
use libtx::text::show_path;

use crate::format::VERSION;

/// Every complaint about damage holds this, and no other does.
pub const REMEDY: &str = "`txn recover --abandon-log`";

pub type Result<T> = std::result::Result<T, Error>;

/// After any of these but `NoRoom`, the log must not be used until it has been opened again.
#[derive(Debug)]
pub enum Error {
    /// The log could not grow. Nothing of the entry was written.
    NoRoom(io::Error),
    Io(io::Error),
    Damaged {
        file: String,
        what: String,
    },
    Version {
        file: String,
        version: u32,
    },
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl Error {
    pub fn damaged(file: &str, what: impl Into<String>) -> Self {
        Self::Damaged { file: file.into(), what: what.into() }
    }

    pub fn bad_frame(file: &str, offset: u64) -> Self {
        Self::damaged(file, format!("what was synced at byte {offset} is no longer there"))
    }

    pub fn explain(&self, directory: &Path) -> Failure {
        let log = show_path(directory);
        Failure::fault(match self {
            Self::NoRoom(error) => {
                format!("the log in {log} cannot grow: {error}: free some space there and retry")
            }
            Self::Io(error) => format!(
                "cannot use the log in {log}: {error}: \
                 check that disk and its free space, then run `txn recover`"
            ),
            Self::Damaged { file, what } => format!(
                "the log is damaged: {log}/{file}: {what}\n\
                 check that disk; then {REMEDY} starts an empty log, and sets this one aside \
                 with any commit that was under way, which may stay half applied"
            ),
            Self::Version { file, version } => format!(
                "{log}/{file} has log format {version} and this txn reads format {VERSION}: \
                 use the txn that wrote it"
            ),
        })
    }
}
