//! The bounds on what one transaction can take: paths, and so memory, and the server's descriptors.

use std::env;
use std::sync::LazyLock;

use libtx::Failure;
use libtx::open_files::{self, Room};

use super::{Result, Stop, View};
use crate::disk::{self, Errno};

const DEFAULT_MAX_PATHS: usize = 10_000_000;
/// A transaction with no more open files than this is not the one that has used them up.
const FEW_FILES: usize = 8;

static MAX_PATHS: LazyLock<usize> = LazyLock::new(|| {
    let Some(text) = env::var_os("TXN_MAX_PATHS") else { return DEFAULT_MAX_PATHS };
    text.to_str().and_then(|text| text.parse().ok()).unwrap_or_else(|| {
        disk::report(format_args!("ignoring TXN_MAX_PATHS={text:?}: it is not a number"));
        DEFAULT_MAX_PATHS
    })
});

impl View {
    /// Those that it has looked up or changed, and those of the work that it will become part of.
    pub(super) fn paths(&self) -> usize {
        self.outer_paths + self.changes.paths()
    }

    pub(super) fn check_room_for_file(&self) -> Result<()> {
        if self.open_files < FEW_FILES || open_files::room() == Room::Ample {
            return Ok(());
        }
        Err(Stop::Doom(Errno::NFILE, open_files::shortage()))
    }

    /// A mount has no bound: it forgets what the kernel does.
    pub(super) fn check_room_for_path(&self) -> Result<()> {
        let checked = if self.follows { Ok(()) } else { check_paths(self.paths()) };
        checked.map_err(|failure| Stop::Doom(Errno::DQUOT, failure))
    }
}

/// Whether a transaction that has so many paths may have one more.
pub fn check_paths(paths: usize) -> std::result::Result<(), Failure> {
    if paths < *MAX_PATHS {
        return Ok(());
    }
    Err(Failure::mistake(format!(
        "a transaction may look up or change at most {} paths: split the work, \
         or run `txn stop` and then set TXN_MAX_PATHS higher",
        *MAX_PATHS
    )))
}
