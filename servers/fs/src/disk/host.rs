//! What the server finds without being handed it: directories by path, its user and the time. One
//! host serves the process, except that a test can give its own thread a simulated one.

use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::{LazyLock, OnceLock};

use parking_lot::RwLock;
use rustix::fs::{MemfdFlags, memfd_create};

use super::room::Reclaim;
use super::{Account, Handle, Result, Time, kernel};

pub(super) struct Host {
    pub open_directory: fn(&Path) -> Result<Handle>,
    /// The time that a file would be stamped with.
    pub now: fn() -> Result<Time>,
    pub report: fn(&str),
    pub account: Account,
    pub reclaim: RwLock<Option<Reclaim>>,
}

#[cfg(test)]
thread_local! {
    pub(super) static SIMULATED: std::cell::Cell<Option<&'static Host>> = const { std::cell::Cell::new(None) };
}

impl Host {
    pub fn get() -> &'static Self {
        static REAL: LazyLock<Host> = LazyLock::new(|| Host {
            open_directory: kernel::open_directory,
            now,
            report: |trouble| libtx::text::report("fs", trouble),
            account: Account::of_process(),
            reclaim: RwLock::default(),
        });
        #[cfg(test)]
        if let Some(host) = SIMULATED.get() {
            return host;
        }
        &REAL
    }
}

/// The kernel's clock for files lags the precise one by up to a tick, except when it chooses
/// otherwise. So a file in memory is stamped, and read back.
fn now() -> Result<Time> {
    static FILE: OnceLock<Result<OwnedFd>> = OnceLock::new();
    let file = FILE.get_or_init(|| memfd_create("clock", MemfdFlags::CLOEXEC));
    kernel::stamp(file.as_ref().map_err(|errno| *errno)?)
}
