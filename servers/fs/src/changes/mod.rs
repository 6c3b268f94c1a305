//! A change set: what a transaction has seen of its volumes and what it has made of them, as plain
//! data. It is a tree of nodes laid over a base. Contents are in staged files, named after nodes.
//!
//! A node stands for a file, not for a path, so renames and hard links need no special cases: an
//! entry says which node a name had in the base and which it has now.

mod map;
mod node;
mod nodes;
mod soundness;
mod split;
mod summary;

use std::collections::{BTreeSet, HashSet};
use std::ffi::{OsStr, OsString};
use std::ops::{Index, IndexMut};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use libtx::Tid;
use serde::{Deserialize, Serialize};

pub use map::Map;
pub use node::{Body, Contents, Directory, Edited, Entry, Node, Origin, Place, Watch, XattrEdit};
pub use soundness::{has_no_cycle, is_name};
pub use split::Rest;

use crate::disk::Name;
use nodes::Nodes;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u64);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ChangeSet {
    pub volumes: Vec<Root>,
    /// For open work: the last transaction that added to it.
    pub last_step: Option<Tid>,
    nodes: Nodes,
    #[serde(skip)]
    paths: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Root {
    pub path: OsString,
    pub node: NodeId,
}

impl ChangeSet {
    pub fn add(&mut self, node: Node) -> NodeId {
        let id = self.next_id();
        self.nodes.put(id, node);
        id
    }

    /// No node has this id or a greater one.
    pub fn next_id(&self) -> NodeId {
        self.nodes.next_id()
    }

    /// Drops a node that no entry names.
    pub fn discard(&mut self, id: NodeId) {
        self.nodes.remove(id);
    }

    pub fn get(&self, id: NodeId) -> Option<&Node> {
        self.nodes.get(id)
    }

    pub fn nodes(&self) -> impl Iterator<Item = (NodeId, &Node)> {
        self.nodes.ids().filter_map(|id| Some((id, self.get(id)?)))
    }

    pub fn entry(&self, directory: NodeId, name: &[u8]) -> Option<&Entry> {
        self[directory].directory()?.entries.get(name)
    }

    /// It shares its name with the entry, if there is one.
    pub fn place(&self, directory: NodeId, name: &[u8]) -> Place {
        let known = self[directory].directory().and_then(|own| own.entries.key(name));
        Place { directory, name: known.cloned().unwrap_or_else(|| name.into()) }
    }

    /// The entry for `name`, which starts as absent from the base.
    pub fn entry_mut(&mut self, directory: NodeId, name: &[u8]) -> &mut Entry {
        self.entry_named(directory, name, || name.into())
    }

    /// The same, and a new entry shares its name with `place`.
    pub fn entry_at(&mut self, place: &Place) -> &mut Entry {
        self.entry_named(place.directory, &place.name, || place.name.clone())
    }

    fn entry_named(
        &mut self,
        directory: NodeId,
        name: &[u8],
        owned: impl FnOnce() -> Name,
    ) -> &mut Entry {
        let directory = self.nodes.get_mut(directory).and_then(Node::directory_mut);
        let entries = &mut directory.expect("it has entries").entries;
        if !entries.contains_key(name) {
            self.paths += 1;
            entries.insert(owned(), Entry::default());
        }
        entries.get_mut(name).expect("it is there now")
    }

    pub fn remove_entry(&mut self, directory: NodeId, name: &[u8]) {
        let entries = &mut self[directory].directory_mut().expect("it has entries").entries;
        let removed = usize::from(entries.remove(name).is_some());
        self.paths = self.paths.saturating_sub(removed);
    }

    /// How many entries it has. One that was loaded must [count](Self::count_paths) them first.
    pub fn paths(&self) -> usize {
        self.paths
    }

    pub fn count_paths(&mut self) {
        self.paths = self.entries().count();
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

    /// Names that came and went beside a changed file, and extend its name, as `db-wal` and
    /// `index.lock` do. If an outside program has one at commit, it is in the middle of its own
    /// change to that file, and relies on what the file holds now.
    pub fn companions(&self) -> impl Iterator<Item = (NodeId, &Name)> {
        let found = self.entries().filter(|(id, name, entry)| self.is_companion(*id, name, entry));
        found.map(|(directory, name, _)| (directory, name))
    }

    pub fn is_companion(&self, directory: NodeId, name: &[u8], entry: &Entry) -> bool {
        let is_changed = |entry: &Entry| {
            let is_rewritten = |id| self[id].contents().is_some() && self[id].edited.contents;
            entry.base != entry.now || entry.now.is_some_and(is_rewritten)
        };
        let cuts = (1..name.len()).filter(|&cut| !name[cut].is_ascii_alphanumeric());
        let mut stems = cuts.filter_map(|cut| self.entry(directory, &name[..cut]));
        entry.was_removed && (entry.base, entry.now) == (None, None) && stems.any(is_changed)
    }

    /// The nodes from the base that were edited and still have a name somewhere.
    pub fn edited_nodes(&self) -> impl Iterator<Item = (NodeId, &Node)> {
        let lasts = |node: &Node| !node.is_new() && node.attributes.links > 0;
        self.nodes().filter(move |(_, node)| node.is_edited() && lasts(node))
    }

    pub fn is_empty(&self) -> bool {
        self.edited_nodes().next().is_none() && self.changed_entries().next().is_none()
    }

    /// A copy with only the existing `files` and the directories that lead to them.
    pub fn with_only(&self, files: &[NodeId]) -> Self {
        let mut copy = Self { volumes: self.volumes.clone(), ..Self::default() };
        let roots = self.volumes.iter().map(|root| root.node);
        let ids: BTreeSet<NodeId> =
            files.iter().copied().chain(roots).flat_map(|id| self.base_ancestry(id)).collect();
        for &id in &ids {
            let node = &self[id];
            let body = match node.directory() {
                Some(own) => {
                    Body::Directory(Directory { place: own.place.clone(), ..Directory::default() })
                }
                None => node.body.clone(),
            };
            let (origin, xattrs) = (node.origin.clone(), node.xattrs.clone());
            copy.nodes.put(id, Node { body, origin, xattrs, ..*node });
        }
        for (id, place) in ids.iter().filter_map(|&id| Some((id, self[id].base_place()?))) {
            let entry = copy.entry_at(place);
            (entry.base, entry.now) = (Some(id), Some(id));
        }
        copy
    }

    /// For a change set that is complete.
    pub fn shrink_to_fit(&mut self) {
        for id in self.nodes.ids() {
            let directory = self.nodes.get_mut(id).and_then(Node::directory_mut);
            directory.into_iter().for_each(|own| own.entries.shrink_to_fit());
        }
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
        let companions: HashSet<(NodeId, Name)> =
            self.companions().map(|(directory, name)| (directory, name.clone())).collect();
        for id in self.nodes.ids() {
            if !needed.contains(&id) {
                self.discard(id);
            } else if let Some(directory) = self[id].directory_mut() {
                let is_needed =
                    |node: Option<NodeId>| node.is_some_and(|node| needed.contains(&node));
                directory.entries.retain(|name, entry| {
                    is_needed(entry.base)
                        || is_needed(entry.now)
                        || (entry.was_removed && companions.contains(&(id, name.clone())))
                });
            }
        }
    }

    /// The new directory `top`, and all that is new below it.
    pub fn new_tree(&self, top: NodeId) -> impl Iterator<Item = NodeId> {
        let mut pending = vec![top];
        std::iter::from_fn(move || {
            let id = pending.pop()?;
            let entries = self[id].directory().into_iter().flat_map(|own| own.entries.values());
            pending.extend(entries.filter_map(|at| at.now).filter(|&inner| self[inner].is_new()));
            Some(id)
        })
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
        self.nodes.get_mut(id).expect("a node outlives all that names it")
    }
}
