//! A transaction's view of its volumes: the operations of a file system, which read the base and
//! fill a change set. It knows nothing of FUSE.
//!
//! An operation takes all its locks before it changes anything. So one that has to
//! [wait](Stop::Wait) returns at once, and is simply run again later.

mod access;
pub mod acl;
mod advisory;
mod attributes;
mod claims;
mod data;
mod lookup;
mod names;
mod xattrs;

use std::collections::{HashMap, VecDeque};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use libtx::{Failure, Tid};

pub use attributes::{NewTime, SetAttributes};
pub use lookup::Found;
pub use names::{Creation, Rename};
pub use xattrs::CAPABILITIES;

use crate::Shared;
use crate::changes::{ChangeSet, Node, NodeId, Root, Watch};
use crate::disk::{Attributes, Errno, FileId, Handle, Listed, OFlags, Time};
use crate::readers::Reader;
use crate::state::Work;
use crate::volume::Volume;

pub type Result<T> = std::result::Result<T, Stop>;

/// Why an operation did not happen.
#[derive(Debug)]
pub enum Stop {
    /// As on any file system. `ESTALE` has the kernel look the path up again and repeat the call.
    Refuse(Errno),
    Wait(Obstacle, PathBuf),
    /// The program gets the error, and the transaction can no longer commit.
    Doom(Errno, Failure),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Obstacle {
    /// It holds a write lock.
    Transaction(Tid),
    /// A program outside this transaction holds an advisory lock on the real file.
    Outsider,
    /// A process of this transaction holds an advisory lock.
    Sibling,
}

impl From<Errno> for Stop {
    fn from(errno: Errno) -> Self {
        Self::Refuse(errno)
    }
}

/// A node as programs see it.
pub struct Shown {
    pub node: NodeId,
    pub inode: u64,
    pub attributes: Attributes,
    /// For how long the attributes may be cached.
    pub lifetime: Duration,
}

pub struct View {
    tid: Tid,
    shared: Arc<Shared>,
    volumes: Vec<Volume>,
    /// The only user and group that the programs' user namespace maps, if they have their own.
    mapped_ids: Option<(u32, u32)>,
    changes: ChangeSet,
    work: Work,
    live: HashMap<NodeId, Live>,
    /// The newest node of each file of the base. A directory has one in each volume that shows it.
    known: HashMap<(FileId, Option<usize>), NodeId>,
    recent_directories: VecDeque<(NodeId, Arc<Handle>)>,
    open_writers: usize,
    listings: HashMap<u64, Arc<[Listed]>>,
}

/// What is known of a node only while the transaction runs.
#[derive(Default)]
struct Live {
    watch: Watch,
    /// This directory and all above it are locked where they are.
    placed: bool,
    /// It is or holds a mount point or the node's own state, and so cannot move.
    anchored: bool,
    frozen: bool,
    rights: access::Rights,
    /// A call on it, or on the version before it, was sent back to look its path up again.
    bounced: bool,
    /// How many references the kernel has.
    lookups: u64,
    opens: u32,
    /// These two are kept while the file is open.
    reader: Option<Arc<Reader>>,
    staged: Option<Arc<Handle>>,
    default_acl: Option<Option<Arc<[u8]>>>,
}

impl Live {
    /// Whether the node is the transaction's own, whatever happens in the base.
    fn is_pinned(&self) -> bool {
        self.watch.held || self.placed || self.anchored
    }
}

/// What a view leaves for commit.
pub struct Closed {
    pub changes: ChangeSet,
    pub work: Work,
}

impl View {
    pub fn new(
        tid: Tid,
        shared: Arc<Shared>,
        volumes: Vec<Volume>,
        mapped_ids: Option<(u32, u32)>,
    ) -> Self {
        let mut view = Self {
            tid,
            work: Work::new(shared.state.clone(), tid),
            shared,
            volumes,
            mapped_ids,
            changes: ChangeSet::default(),
            live: HashMap::new(),
            known: HashMap::new(),
            recent_directories: VecDeque::new(),
            open_writers: 0,
            listings: HashMap::new(),
        };
        for index in 0..view.volumes.len() {
            let Volume { path, stat, .. } = &view.volumes[index];
            let (path, stat) = (path.clone().into(), *stat);
            let node = view.changes.add(Node::existing(index, None, &stat));
            view.changes.volumes.push(Root { path, node });
            view.learn(node, &stat);
        }
        view
    }

    pub fn changes(&self) -> &ChangeSet {
        &self.changes
    }

    /// Whether a file is open for writing, so that the kernel may still have writes to send.
    pub fn has_writers(&self) -> bool {
        self.open_writers > 0
    }

    pub fn close(self) -> Closed {
        Closed { changes: self.changes, work: self.work }
    }

    /// The volume that holds `node`.
    pub fn volume_of(&self, node: NodeId) -> &Volume {
        &self.volumes[self.changes[node].volume]
    }

    fn live(&mut self, node: NodeId) -> &mut Live {
        self.live.entry(node).or_default()
    }

    fn is(&self, node: NodeId, test: impl FnOnce(&Live) -> bool) -> bool {
        self.live.get(&node).is_some_and(test)
    }

    fn now(&self) -> Result<Time> {
        Ok(self.shared.clock.now()?)
    }

    /// Opens the real file of `node`, unless it is new or the base no longer has it.
    fn open_base(&self, node: NodeId, flags: OFlags) -> Result<Option<Handle>> {
        let Some(origin) = &self.changes[node].origin else { return Ok(None) };
        if let Some(reader) = self.live.get(&node).and_then(|live| live.reader.as_ref()) {
            return Ok(Some(reader.file().reopen(flags)?));
        }
        match self.volume_of(node).root.open(&self.changes.base_path(node), flags) {
            Ok(file) => Ok((file.stat()?.identity == origin.identity).then_some(file)),
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::NXIO) => Ok(None),
            Err(errno) => Err(errno.into()),
        }
    }
}
