//! A transaction's view of its volumes: the operations of a file system, which read the base and
//! fill a change set. It knows nothing of FUSE.
//!
//! An operation takes all its locks before it changes anything. So one that has to
//! [wait](Stop::Wait) returns at once, and is simply run again later.

mod absorb;
mod access;
pub mod acl;
mod advisory;
mod apart;
mod attributes;
mod base;
mod claims;
mod data;
mod following;
mod inspect;
mod lent;
mod lifetimes;
mod limit;
mod listing;
mod lookup;
mod mapped;
mod names;
mod privileges;
mod reads;
mod streak;
mod visitor;
mod xattrs;

use std::collections::{HashMap, HashSet, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap as FastMap;
use libtx::services::fs::{self, Attachment};
use libtx::{Failure, Tid};

pub use absorb::Stale;
pub use apart::Footprint;
pub use attributes::{NewTime, SetAttributes};
pub use base::SharedView;
pub use lent::Ticket;
pub use lifetimes::UNWATCHED;
pub use limit::check_paths;
pub use listing::ListingCache;
pub use lookup::Found;
pub use mapped::Caching;
pub use names::{Creation, Rename};
pub use privileges::Caller;
pub use visitor::Visitor;
pub use xattrs::CAPABILITIES;

use crate::Shared;
use crate::changes::{ChangeSet, Node, NodeId, Place, Root, Watch};
use crate::disk::{Attributes, Errno, Handle, Stat, Time};
use crate::readers::Version;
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
    began: Instant,
    /// The outermost running transaction around this one. It holds the advisory locks of all.
    family: Tid,
    shared: Arc<Shared>,
    volumes: Arc<[Volume]>,
    /// What the view lies over, if not the volumes.
    parent: Option<SharedView>,
    /// How many paths `parent` had at the start.
    outer_paths: usize,
    /// The volumes, in the order by which the client asks for them.
    mount_order: Vec<usize>,
    /// The only user and group that the programs' user namespace maps, if they have their own.
    mapped_ids: Option<(u32, u32)>,
    /// If its programs are on a peer.
    visitor: Option<Visitor>,
    changes: ChangeSet,
    work: Work,
    live: FastMap<NodeId, Live>,
    /// The newest node of each file of the base, and the new nodes that a child has seen.
    known: FastMap<base::Mark, NodeId>,
    /// Of the directories in which something was made.
    default_acls: HashMap<NodeId, Option<Arc<[u8]>>>,
    recent_directories: VecDeque<(NodeId, Arc<Handle>)>,
    /// A name that was in the last directory which was found not to be empty.
    witness: Option<Place>,
    /// Its programs end with it, so none is left with a file that is [lent].
    is_self_contained: bool,
    loans: lent::Loans,
    open_files: usize,
    open_writers: usize,
    listings: listing::Listings,
    watches: Option<lifetimes::Watches>,
    /// The open files through which advisory locks were taken.
    locking_handles: HashMap<u64, NodeId>,
    has_locked_ranges: bool,
    /// The first of those that had changed in the base when it was closed.
    outrun: Option<PathBuf>,
    streak: streak::Streak,
    /// The open files that may be [mapped] outside.
    shared_files: HashMap<NodeId, mapped::Served>,
    is_serializable: bool,
    /// If it is serializable or [apart]: a digest of each directory as it was first listed.
    listed: Option<HashMap<NodeId, u64>>,
    /// It is [a view that outlives its commits](following), and has writes to these files.
    follows: bool,
    pending: HashSet<NodeId>,
    /// It makes one call for a mount, and is committed before that returns.
    pub is_one_call: bool,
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
    writers: u32,
    /// A child changed its size while it was open for writing, so the kernel's may be wrong.
    resized: bool,
    /// They were just removed, which may be the kernel's first step towards a write.
    lost_capabilities: bool,
    /// When its name was last given to the kernel to cache for a short time, or 0.
    cached_at: u16,
    /// The kernel has had bytes of it, or has opened it as a directory.
    was_read: bool,
    /// How many names have been found for it.
    entries: u32,
    /// These two are kept while the file is open.
    base: Option<Version>,
    staged: Option<Arc<Handle>>,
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
    pub is_one_call: bool,
    /// If it was serializable: the directories that it listed.
    listed: Vec<NodeId>,
}

impl View {
    fn empty(work: Work, shared: Arc<Shared>, volumes: Arc<[Volume]>) -> Self {
        Self {
            tid: work.tid,
            began: Instant::now(),
            family: work.tid,
            work,
            shared,
            mount_order: (0..volumes.len()).collect(),
            volumes,
            parent: None,
            outer_paths: 0,
            mapped_ids: None,
            visitor: None,
            changes: ChangeSet::default(),
            live: FastMap::default(),
            known: FastMap::default(),
            default_acls: HashMap::new(),
            recent_directories: VecDeque::new(),
            witness: None,
            is_self_contained: false,
            loans: lent::Loans::default(),
            open_files: 0,
            open_writers: 0,
            listings: listing::Listings::default(),
            watches: None,
            locking_handles: HashMap::new(),
            has_locked_ranges: false,
            outrun: None,
            streak: streak::Streak::default(),
            shared_files: HashMap::new(),
            is_serializable: false,
            listed: None,
            follows: false,
            pending: HashSet::new(),
            is_one_call: false,
        }
    }

    pub fn over_volumes(tid: Tid, shared: Arc<Shared>, volumes: Arc<[Volume]>) -> Self {
        let roots = volumes.iter().map(|volume| volume.stat).collect();
        Self::empty(Work::new(shared.state.clone(), tid), shared, volumes).with_roots(roots)
    }

    /// A view of all the volumes of `parent`, whose advisory locks it shares if that is running.
    pub fn over_parent(tid: Tid, parent: &SharedView, is_running: bool) -> Result<Self> {
        let mut guard = parent.lock();
        let above = guard.as_mut().ok_or(Errno::NOTCONN)?;
        let roots: Vec<NodeId> = above.changes.volumes.iter().map(|root| root.node).collect();
        let stat = |root| above.follow_base(root).and_then(|()| above.stat_for_child(root));
        let roots = roots.into_iter().map(stat).collect::<Result<_>>()?;
        let work = Work::new(above.shared.state.clone(), tid);
        let mut view = Self::empty(work, above.shared.clone(), above.volumes.clone());
        view.family = if is_running { above.family } else { tid };
        view.listed = above.listed.as_ref().map(|_| HashMap::new());
        view.is_serializable = above.is_serializable;
        view.outer_paths = above.paths();
        drop(guard);
        view.parent = Some(parent.clone());
        Ok(view.with_roots(roots))
    }

    /// Another view of what `view` lies over.
    pub fn beside(view: &SharedView) -> Result<Self> {
        let guard = view.lock();
        let Self { tid, shared, volumes, parent, .. } = guard.as_ref().ok_or(Errno::NOTCONN)?;
        match parent {
            Some(parent) => Self::over_parent(*tid, parent, false),
            None => Ok(Self::over_volumes(*tid, shared.clone(), volumes.clone())),
        }
    }

    fn with_roots(mut self, roots: Vec<Stat>) -> Self {
        for (index, stat) in roots.iter().enumerate() {
            let node = self.changes.add(Node::existing(index, None, stat));
            self.changes.volumes.push(Root { path: self.volumes[index].path.clone().into(), node });
            self.learn(node, stat);
        }
        self
    }

    /// A view of stored work, whose staged files are in `work`.
    pub fn resume(
        work: Work,
        shared: Arc<Shared>,
        volumes: Arc<[Volume]>,
        changes: ChangeSet,
    ) -> Self {
        let mut view = Self { changes, ..Self::empty(work, shared, volumes) };
        view.changes.count_paths();
        let mut nodes: Vec<NodeId> = view.changes.nodes().map(|(id, _)| id).collect();
        // The rights to a file depend on those to its directory.
        nodes.sort_by_cached_key(|&id| view.changes.base_ancestry(id).count());
        for id in nodes {
            view.learn(id, &view.stat_of(&view.changes[id]));
            view.pin(id);
            let entries = view.changes[id]
                .directory_mut()
                .into_iter()
                .flat_map(|own| own.entries.values_mut());
            entries
                .for_each(|entry| entry.watch.held = entry.base != entry.now || entry.was_removed);
        }
        view
    }

    /// Sets it up for programs. The error is a volume that the view does not have.
    pub fn configure<'a>(&mut self, wanted: &'a Attachment) -> std::result::Result<(), &'a Path> {
        let find = |volume: &'a fs::Volume| {
            let path = Path::new(&volume.path);
            self.volumes.iter().position(|own| own.path == path).ok_or(path)
        };
        self.mount_order =
            wanted.volumes.iter().map(find).collect::<std::result::Result<_, _>>()?;
        self.mapped_ids = wanted.mapped_ids;
        self.is_self_contained = wanted.self_contained;
        if wanted.serializable {
            self.is_serializable = true;
            self.note_listings();
        }
        Ok(())
    }

    pub fn changes(&self) -> &ChangeSet {
        &self.changes
    }

    /// Whether a file is open for writing, so that the kernel may still have writes to send.
    pub fn has_writers(&self) -> bool {
        self.open_writers > 0
    }

    pub fn close(mut self) -> Closed {
        for (handle, node) in self.locking_handles.clone() {
            self.drop_locks_of_handle(node, handle);
        }
        let listed = self.listed.into_iter().flat_map(HashMap::into_keys);
        let listed = listed.filter(|&id| self.changes.get(id).is_some()).collect();
        Closed { changes: self.changes, is_one_call: self.is_one_call, listed }
    }

    pub fn volumes(&self) -> &[Volume] {
        &self.volumes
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
}
