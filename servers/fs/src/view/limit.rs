//! The bound on the paths of one transaction, and so on the memory that it can take.

use std::env;
use std::sync::LazyLock;

use libtx::Failure;

use super::{Result, Stop, View};
use crate::disk::{self, Errno};

const DEFAULT_MAX_PATHS: usize = 10_000_000;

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

    /// A mount has no bound: it forgets what the kernel does.
    pub(super) fn check_room_for_path(&self) -> Result<()> {
        if self.follows || self.paths() < *MAX_PATHS {
            return Ok(());
        }
        let failure = Failure::mistake(format!(
            "a transaction may look up or change at most {} paths: split the work, \
             or run `txn stop` and then set TXN_MAX_PATHS higher",
            *MAX_PATHS
        ));
        Err(Stop::Doom(Errno::DQUOT, failure))
    }
}
