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
mod gate;
mod history;
mod locks;
mod overlay;
mod peers;
mod progress;
mod readers;
mod server;
mod shelf;
mod state;
mod transaction;
mod view;
mod volume;

use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use libtx::services::fs::NAME;
use libtx::{Class, Connection, Failure, Tid};
use parking_lot::RwLock;

use disk::{Clock, FileId};
use gate::Gate;
use locks::Locks;
use locks::advisory::Advisory;
use peers::Peers;
use readers::Readers;
use state::State;

/// Where in the state directory running and prepared transactions keep their files. A start clears
/// away those that the log does not know.
pub const WORK: &str = "fs/work";

/// What all transactions have in common.
struct Shared {
    state: Arc<State>,
    peers: Box<dyn Peers>,
    clock: Clock,
    locks: Locks,
    advisory: Advisory,
    readers: Arc<Readers>,
    gate: Gate,
    counters: Counters,
    progress: progress::Meters,
    next_number: AtomicU64,
    /// Where this server's mounts are. It must never enter one, as it would wait for itself.
    mount_points: RwLock<HashMap<Tid, MountPoint>>,
}

struct MountPoint {
    path: PathBuf,
    parent: FileId,
}

#[derive(Default)]
struct Counters {
    view_requests: AtomicU64,
    lock_waits: AtomicU64,
}

impl Shared {
    fn open(home: &Path, peers: impl Peers + 'static) -> Result<Self, Failure> {
        let state = Arc::new(State::open(home)?);
        let holder = state.clone();
        disk::when_full(move |full, bytes| holder.history.give_way(full, bytes));
        let clock = Clock::new().map_err(|errno| state.failure("start in", errno))?;
        let (locks, advisory, readers, gate, counters, progress, mount_points) = Default::default();
        // Stored work keeps its numbers, so they must not start again.
        let microseconds = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        let next_number = AtomicU64::new(microseconds.max(1 << 48));
        Ok(Self {
            state,
            peers: Box::new(peers),
            clock,
            locks,
            advisory,
            readers,
            gate,
            counters,
            progress,
            next_number,
            mount_points,
        })
    }

    fn is_mount_point(&self, directory: FileId, name: &[u8]) -> bool {
        let is_there = |point: &MountPoint| {
            point.parent == directory
                && point.path.file_name().is_some_and(|own| own.as_bytes() == name)
        };
        self.mount_points.read().values().any(is_there)
    }

    /// A number for a new file or an open one. It is never repeated, and above any real inode's.
    fn new_number(&self) -> u64 {
        self.next_number.fetch_add(1, Ordering::Relaxed)
    }
}

/// Recovers, and serves until the node stops.
pub fn run(connection: &Connection, home: &Path) -> libtx::Result<()> {
    connection.register(NAME, Class::TwoPhase)?;
    // Every mode is given in full.
    rustix::process::umask(rustix::fs::Mode::empty());
    let server = server::Server::recover(Arc::new(Shared::open(home, connection.clone())?))?;
    libtx::serve(connection, server)
}
