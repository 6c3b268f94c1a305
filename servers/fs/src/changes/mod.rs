//! A change set: what a transaction has seen of its volumes and what it has made of them, as plain
//! data. It is a tree of nodes laid over a base. Contents are in staged files, named after nodes.
//!
//! A node stands for a file, not for a path, so renames and hard links need no special cases: an
//! entry says which node a name had in the base and which it has now.

mod summary;

use std::collections::{BTreeMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::ops::{Index, IndexMut};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::disk::{Attributes, FileId, Identity, Kind, Name, Stat, Time};
use crate::extents::Extents;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u64);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ChangeSet {
    pub volumes: Vec<Root>,
    /// By id. Ids are never reused.
    nodes: Vec<Option<Box<Node>>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Root {
    pub path: OsString,
    pub node: NodeId,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Node {
    pub volume: usize,
    #[serde(skip)]
    pub device: u64,
    /// `None` if the transaction created it.
    pub origin: Option<Origin>,
    /// What a new node has for an inode number until it commits.
    #[serde(skip)]
    pub provisional_inode: u64,
    pub attributes: Attributes,
    pub edited: Edited,
    /// Only those that the transaction set or removed.
    pub xattrs: BTreeMap<Name, XattrEdit>,
    pub body: Body,
}

/// A node as the base has it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Origin {
    /// One of its names. `None` for the root of a volume.
    pub place: Option<Place>,
    pub identity: Identity,
    pub attributes: Attributes,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Place {
    pub directory: NodeId,
    pub name: Name,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edited {
    /// The bytes of a file, or the entries of a directory. This moves the mtime.
    pub contents: bool,
    pub mode: bool,
    pub owner: bool,
    pub atime: bool,
    /// The mtime was set on purpose, and the contents have not changed since.
    pub mtime: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct XattrEdit {
    pub before: Option<Vec<u8>>,
    pub after: Option<Vec<u8>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Body {
    File(Contents),
    Directory(Directory),
    /// With its target, if it is new.
    Symlink(Option<Name>),
    Special,
}

/// Where a file's bytes are: in the base, except for `written` and all from `kept_bytes` on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Contents {
    /// The least size that the file has had.
    pub kept_bytes: u64,
    /// Within `kept_bytes`.
    pub written: Extents,
    /// What `fallocate` has allocated.
    pub reserved: Extents,
    /// Whether there is a staged file. It is as long as the file, with bytes at their own offsets.
    pub staged: bool,
    /// Whether the staged file also has a copy of the bytes that are in the base.
    pub copied: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Directory {
    /// Where it is now. `None` for a root, and once it is removed.
    pub place: Option<Place>,
    /// The names that have been looked up or changed. The base has the rest.
    pub entries: BTreeMap<Name, Entry>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Entry {
    pub base: Option<NodeId>,
    pub now: Option<NodeId>,
    #[serde(skip)]
    pub watch: Watch,
}

/// What a running transaction knows of a name or a file, to tell when a write would lose an update.
#[derive(Clone, Copy, Debug, Default)]
pub struct Watch {
    sight: Sight,
    /// The base has changed since the transaction saw it.
    pub outdated: bool,
    /// The transaction has the write lock, and no longer follows the base.
    pub held: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Sight {
    #[default]
    Unseen,
    /// Looked up once, and not cached. That may be part of a call that is about to write.
    Glimpsed,
    Seen,
}

impl Watch {
    pub fn see(&mut self) {
        self.sight = Sight::Seen;
    }

    pub fn glimpse(&mut self) {
        self.sight = if self.seen() { Sight::Seen } else { Sight::Glimpsed };
    }

    /// Another lookup has come, so the program had the result of the last one.
    pub fn look_again(&mut self) {
        if self.sight == Sight::Glimpsed {
            self.see();
        }
    }

    /// A write has come, so the last lookup only led up to it.
    pub fn forgive_glimpse(&mut self) {
        if self.sight == Sight::Glimpsed {
            self.sight = Sight::Unseen;
        }
    }

    pub fn seen(&self) -> bool {
        self.sight == Sight::Seen
    }

    pub fn base_changed(&mut self) {
        self.outdated |= self.seen();
    }
}

impl Contents {
    /// Whether the base is not needed to read the file.
    pub fn is_whole(&self) -> bool {
        self.copied || self.kept_bytes == 0
    }

    /// What a commit overwrites or cuts off, of a file that has `size` bytes.
    pub fn displaced(&self, size: u64) -> Extents {
        let mut ranges = self.written.clone();
        ranges.insert(self.kept_bytes..size);
        ranges
    }
}

impl Place {
    pub fn new(directory: NodeId, name: &[u8]) -> Self {
        Self { directory, name: name.into() }
    }
}

impl Node {
    /// A node for what the base has at `place`.
    pub fn existing(volume: usize, place: Option<Place>, stat: &Stat) -> Self {
        let Stat { device, identity, attributes, .. } = *stat;
        let body = match identity.kind {
            Kind::File => Body::File(Contents { kept_bytes: attributes.size, ..<_>::default() }),
            Kind::Directory => {
                Body::Directory(Directory { place: place.clone(), ..<_>::default() })
            }
            Kind::Symlink => Body::Symlink(None),
            Kind::Special => Body::Special,
        };
        let origin = Some(Origin { place, identity, attributes });
        let (edited, xattrs) = Default::default();
        Self { volume, device, origin, provisional_inode: 0, attributes, edited, xattrs, body }
    }

    pub fn kind(&self) -> Kind {
        self.attributes.kind()
    }

    pub fn is_new(&self) -> bool {
        self.origin.is_none()
    }

    pub fn is_edited(&self) -> bool {
        self.edited.contents || self.has_new_attributes()
    }

    pub fn has_new_attributes(&self) -> bool {
        Edited { contents: false, ..self.edited } != Edited::default() || !self.xattrs.is_empty()
    }

    pub fn contents_changed(&mut self, now: Time) {
        (self.attributes.mtime, self.attributes.ctime) = (now, now);
        (self.edited.contents, self.edited.mtime) = (true, false);
    }

    pub fn base_place(&self) -> Option<&Place> {
        self.origin.as_ref()?.place.as_ref()
    }

    pub fn id(&self) -> FileId {
        let real = self.origin.as_ref().map(|origin| origin.identity.inode);
        FileId { device: self.device, inode: real.unwrap_or(self.provisional_inode) }
    }

    /// The id of its file in the base.
    pub fn file_id(&self) -> Option<FileId> {
        self.origin.is_some().then(|| self.id())
    }

    pub fn directory(&self) -> Option<&Directory> {
        match &self.body {
            Body::Directory(directory) => Some(directory),
            _ => None,
        }
    }

    pub fn directory_mut(&mut self) -> Option<&mut Directory> {
        match &mut self.body {
            Body::Directory(directory) => Some(directory),
            _ => None,
        }
    }

    pub fn contents(&self) -> Option<&Contents> {
        match &self.body {
            Body::File(contents) => Some(contents),
            _ => None,
        }
    }

    pub fn contents_mut(&mut self) -> Option<&mut Contents> {
        match &mut self.body {
            Body::File(contents) => Some(contents),
            _ => None,
        }
    }
}

impl ChangeSet {
    pub fn add(&mut self, node: Node) -> NodeId {
        self.nodes.push(Some(Box::new(node)));
        NodeId(self.nodes.len() as u64 - 1)
    }

    /// Drops a node that no entry names.
    pub fn discard(&mut self, id: NodeId) {
        self.nodes[id.0 as usize] = None;
    }

    pub fn get(&self, id: NodeId) -> Option<&Node> {
        self.nodes.get(id.0 as usize)?.as_deref()
    }

    pub fn nodes(&self) -> impl Iterator<Item = (NodeId, &Node)> {
        (0..).zip(&self.nodes).filter_map(|(id, node)| Some((NodeId(id), node.as_deref()?)))
    }

    pub fn entry(&self, directory: NodeId, name: &[u8]) -> Option<&Entry> {
        self[directory].directory()?.entries.get(name)
    }

    /// The entry for `name`, which starts as absent from the base.
    pub fn entry_mut(&mut self, directory: NodeId, name: &[u8]) -> &mut Entry {
        let entries = &mut self[directory].directory_mut().expect("it has entries").entries;
        if !entries.contains_key(name) {
            entries.insert(name.into(), Entry::default());
        }
        entries.get_mut(name).expect("it is there now")
    }

    /// Every entry, as its directory, its name and itself.
    pub fn entries(&self) -> impl Iterator<Item = (NodeId, &Name, &Entry)> {
        let directories = self.nodes().filter_map(|(id, node)| Some((id, node.directory()?)));
        directories.flat_map(|(id, directory)| {
            directory.entries.iter().map(move |(name, entry)| (id, name, entry))
        })
    }

    pub fn changed_entries(&self) -> impl Iterator<Item = (NodeId, &Name, &Entry)> {
        self.entries().filter(|(_, _, entry)| entry.base != entry.now)
    }

    /// The nodes from the base that were edited and still have a name somewhere.
    pub fn edited_nodes(&self) -> impl Iterator<Item = (NodeId, &Node)> {
        let lasts = |node: &Node| !node.is_new() && node.attributes.links > 0;
        self.nodes().filter(move |(_, node)| node.is_edited() && lasts(node))
    }

    pub fn is_empty(&self) -> bool {
        self.edited_nodes().next().is_none() && self.changed_entries().next().is_none()
    }

    /// Drops all that was only looked at.
    pub fn prune(&mut self) {
        let named =
            self.changed_entries().flat_map(|(id, _, entry)| [Some(id), entry.base, entry.now]);
        let edited = self.edited_nodes().map(|(id, _)| id);
        let mut needed = HashSet::new();
        for id in named.flatten().chain(edited).chain(self.volumes.iter().map(|root| root.node)) {
            self.base_ancestry(id).all(|above| needed.insert(above));
        }
        for (id, slot) in (0..).map(NodeId).zip(&mut self.nodes) {
            slot.take_if(|_| !needed.contains(&id));
            if let Some(directory) = slot.as_deref_mut().and_then(Node::directory_mut) {
                let is_needed =
                    |node: Option<NodeId>| node.is_some_and(|node| needed.contains(&node));
                directory.entries.retain(|_, entry| is_needed(entry.base) || is_needed(entry.now));
            }
        }
    }

    /// `id` and the directories that hold it in the base, up to the root.
    pub fn base_ancestry(&self, id: NodeId) -> impl Iterator<Item = NodeId> {
        std::iter::successors(Some(id), |&id| Some(self[id].base_place()?.directory))
    }

    /// Where the base has `id`, relative to its volume.
    pub fn base_path(&self, id: NodeId) -> Vec<u8> {
        let places = self.base_ancestry(id).filter_map(|id| self[id].base_place());
        let mut names: Vec<&[u8]> = places.map(|place| &*place.name).collect();
        names.reverse();
        names.join(&b'/')
    }

    /// Where the base has `id`, for people.
    pub fn shown_base_path(&self, id: NodeId) -> PathBuf {
        self.absolute(self[id].volume, &self.base_path(id))
    }

    /// Where the directory `id` is now, or was when it was removed.
    pub fn shown_path(&self, mut id: NodeId) -> PathBuf {
        let mut names: Vec<&[u8]> = Vec::new();
        while let Some(place) = self[id].directory().and_then(|directory| directory.place.as_ref())
        {
            names.push(&place.name);
            id = place.directory;
        }
        names.iter().rev().fold(self.shown_base_path(id), |path, name| join(&path, name))
    }

    fn absolute(&self, volume: usize, relative: &[u8]) -> PathBuf {
        join(Path::new(&self.volumes[volume].path), relative)
    }
}

pub fn join(path: &Path, relative: &[u8]) -> PathBuf {
    if relative.is_empty() { path.into() } else { path.join(OsStr::from_bytes(relative)) }
}

impl Index<NodeId> for ChangeSet {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        self.get(id).expect("a node outlives all that names it")
    }
}

impl IndexMut<NodeId> for ChangeSet {
    fn index_mut(&mut self, id: NodeId) -> &mut Node {
        self.nodes[id.0 as usize].as_mut().expect("a node outlives all that names it")
    }
}
