//! The transactional file server.
//!
//! Three things are kept apart: a [change set](changes), which is plain data; the [`view`] that
//! fills it, served over [`fuse`]; and the [`commit`] pipeline that takes it to the volumes.

mod changes;
mod commit;
mod disk;
mod extents;
mod format;
mod fuse;
mod locks;
mod readers;
mod server;
mod state;
mod transaction;
mod view;
mod volume;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use libtx::services::fs::NAME;
use libtx::{Class, Connection, Failure};
use parking_lot::RwLock;

use disk::Clock;
use locks::Locks;
use readers::Readers;
use state::State;

/// What all transactions have in common.
struct Shared {
    state: Arc<State>,
    clock: Clock,
    locks: Locks,
    readers: Arc<Readers>,
    /// Held for writing while a commit changes a volume, and for reading by whoever looks at one.
    gate: RwLock<()>,
    counters: Counters,
}

#[derive(Default)]
struct Counters {
    view_requests: AtomicU64,
    lock_waits: AtomicU64,
}

impl Shared {
    fn open(home: &Path) -> Result<Self, Failure> {
        let state = Arc::new(State::open(home)?);
        let clock = Clock::new().map_err(|errno| state.failure("start in", errno))?;
        let (locks, readers, gate, counters) = Default::default();
        Ok(Self { state, clock, locks, readers, gate, counters })
    }
}

/// Recovers, and serves until the node stops.
pub fn run(connection: &Connection, home: &Path) -> libtx::Result<()> {
    connection.register(NAME, Class::TwoPhase)?;
    // Every mode is given in full.
    rustix::process::umask(rustix::fs::Mode::empty());
    let server = server::Server::recover(connection.clone(), Arc::new(Shared::open(home)?))?;
    libtx::serve(connection, Arc::new(server))
}
