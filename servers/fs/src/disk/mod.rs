//! The file systems: every call that the server makes on a volume or on its own state goes through a
//! [`Handle`], and from there through one trait, [`Descriptor`](descriptor::Descriptor).

mod account;
mod clock;
mod data;
mod descriptor;
mod handle;
mod host;
mod kernel;
mod lease;
mod lookout;
mod magic;
mod marks;
mod room;
#[cfg(test)]
pub mod simulated;
mod stat;
mod sync;

use std::fmt::Display;
use std::io;
use std::path::Path;

use libtx::Failure;
use libtx::text::show_path;
pub use rustix::fs::OFlags;
pub use rustix::io::Errno;

pub use account::Account;
pub use clock::Clock;
pub use descriptor::Listed;
pub use handle::Handle;
pub use lookout::{Lookout, News, WatchId};
pub use marks::Marks;
pub use room::{is_full, when_full};
pub use stat::{Attributes, FileId, Identity, Kind, Stat, Time};
pub use sync::Syncer;

pub type Result<T, E = Errno> = std::result::Result<T, E>;

/// One component of a path, or the name of an extended attribute. An entry, its node and the steps
/// of a plan share one.
pub type Name = std::sync::Arc<[u8]>;

const MAX_XATTR_BYTES: usize = 64 * 1024;

/// Words a failed call for the user: "cannot VERB PATH", its cause and a remedy.
pub fn failure(verb: &str, path: &Path, errno: Errno) -> Failure {
    let remedy = match errno {
        Errno::NOSPC | Errno::DQUOT => ": free some space there",
        Errno::ACCESS | Errno::PERM => ": check its owner and mode",
        Errno::ROFS => ": mount it read-write",
        Errno::TXTBSY => ": end the program that runs from it, or replace the file by renaming",
        Errno::MFILE | Errno::NFILE => ": raise the limit on open files, then run `txn stop`",
        Errno::IO => ": check the disk",
        _ => "",
    };
    Failure::fault(format!("cannot {verb} {} ({}){remedy}", show_path(path), cause(errno)))
}

/// Writes a line to the node's log.
pub fn report(trouble: impl Display) {
    (host::Host::get().report)(&trouble.to_string());
}

/// The system's words for `errno`.
pub fn cause(errno: Errno) -> String {
    let text = io::Error::from(errno).to_string();
    text.split(" (os error").next().unwrap_or_default().into()
}
