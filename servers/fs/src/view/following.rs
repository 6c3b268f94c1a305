//! A view that outlives its commits, as under `txn mount`.
//!
//! It holds nothing but the writes to files that are open, and follows the base in all else. A file
//! stays one node through its own commits and through changes to its attributes and names, so that
//! all who have it open share its pages.

use std::path::Path;
use std::sync::Arc;

use super::base::mark;
use super::{Result, View};
use crate::changes::{Body, ChangeSet, Contents, Node, NodeId, Place};
use crate::disk::{Attributes, Errno, Handle, Kind, Name, Stat, Time};
use crate::state::staged_name;

/// Where a node is, in terms that another view of the same base understands.
pub struct Address {
    volume: usize,
    names: Vec<Name>,
    inode: u64,
}

impl View {
    /// Makes this such a view, and returns its node for `directory`.
    pub fn follow_from(&mut self, directory: &Path) -> Result<NodeId> {
        self.follows = true;
        let node = self.walk(directory)?.ok_or(Errno::NOENT)?;
        if self.changes[node].kind() == Kind::Directory {
            // The kernel has the root without a lookup.
            self.live(node).lookups += 1;
            Ok(node)
        } else {
            Err(Errno::NOTDIR.into())
        }
    }

    pub fn address(&self, node: NodeId) -> Address {
        let places =
            self.changes.base_ancestry(node).filter_map(|id| self.changes[id].base_place());
        let names = places.map(|place| place.name.clone()).collect();
        Address { volume: self.changes[node].volume, names, inode: self.changes[node].id().inode }
    }

    pub fn node_at(&mut self, address: &Address) -> Result<NodeId> {
        let mut node = self.changes.volumes[address.volume].node;
        for name in address.names.iter().rev() {
            let is_directory = self.changes[node].kind() == Kind::Directory;
            node = is_directory
                .then(|| self.resolve(node, name))
                .transpose()?
                .flatten()
                .ok_or(Errno::STALE)?;
        }
        if self.changes[node].id().inode == address.inode {
            Ok(node)
        } else {
            Err(Errno::STALE.into())
        }
    }

    /// What `name` stands for, with no reference for the kernel.
    pub fn peek(&mut self, directory: NodeId, name: &[u8]) -> Result<Option<NodeId>> {
        self.resolve(directory, name)
    }

    /// Whether the file is locked for writes that have not been committed.
    pub fn is_pending(&self, node: NodeId) -> bool {
        self.pending.contains(&node)
    }

    pub fn is_being_written(&self, node: NodeId) -> bool {
        self.is(node, |live| live.writers > 0)
    }

    pub fn pending(&self) -> Vec<NodeId> {
        self.pending.iter().copied().collect()
    }

    /// The writes to `files`, as a change set of their own, and the directory with their bytes.
    pub fn extract(&mut self, files: &[NodeId]) -> Result<(ChangeSet, Option<Arc<Handle>>)> {
        for &id in files {
            // If this fails, so will the commit, and say why.
            self.find_again(id).ok();
        }
        let mut changes = self.changes.with_only(files);
        for &id in files {
            // The program opened the file before it was made read-only.
            changes[id].edited.mode |= changes[id].attributes.mode & 0o600 != 0o600;
        }
        Ok((changes, self.work.existing()?))
    }

    /// Takes `stat` for a file whose contents are as they were, or are hidden by pending writes.
    pub(super) fn follow_attributes(&mut self, id: NodeId, stat: &Stat) {
        let node = &mut self.changes[id];
        let Some(origin) =
            node.origin.as_mut().filter(|origin| origin.attributes.same_contents(&stat.attributes))
        else {
            return;
        };
        let (own, found) = (node.attributes, stat.attributes);
        // Pending writes may have cleared the setuid and setgid bits.
        let mode = found.mode & !(origin.attributes.mode & !own.mode & 0o6000);
        origin.attributes = found;
        node.attributes = Attributes { mode, size: own.size, mtime: own.mtime, ..found };
    }

    /// Follows a commit that gave `id` the modification time `mtime`, and may have done more.
    pub fn follow_time(&mut self, id: NodeId, before: Time, mtime: Time) {
        let node = &mut self.changes[id];
        if let Some(origin) =
            node.origin.as_mut().filter(|origin| origin.attributes.mtime == before)
        {
            (origin.attributes.mtime, node.attributes.mtime) = (mtime, mtime);
        }
    }

    /// Follows a commit that set the mode of `id`, which overrules what earlier writes did to it.
    pub fn follow_chmod(&mut self, id: NodeId) {
        let node = &mut self.changes[id];
        if let Some(origin) = node.origin.as_ref().filter(|_| node.directory().is_none()) {
            node.attributes.mode = origin.attributes.mode;
        }
    }

    /// Follows a commit that took a name from `id`.
    pub fn follow_unlink(&mut self, id: NodeId) {
        let attributes = &mut self.changes[id].attributes;
        let is_directory = attributes.kind() == Kind::Directory;
        attributes.links = if is_directory { 0 } else { attributes.links.saturating_sub(1) };
    }

    /// Whether `id` has been removed through this view, so that what is done to it goes nowhere.
    pub fn is_nameless(&self, id: NodeId) -> bool {
        self.follows && self.changes[id].attributes.links == 0
    }

    /// If the file has lost the name under which it was last found, tries its other known ones.
    pub fn find_again(&mut self, id: NodeId) -> Result<()> {
        let Some(place) = self.changes[id].base_place().cloned() else { return Ok(()) };
        if self.is_nameless(id)
            || self.resolve(place.directory, &place.name)? == Some(id)
            || self.live(id).entries < 2
        {
            return Ok(());
        }
        let others = self.changes.entries().filter(|(.., entry)| entry.now == Some(id));
        for place in
            others.map(|(directory, name, _)| Place::new(directory, name)).collect::<Vec<_>>()
        {
            if self.resolve(place.directory, &place.name).is_ok_and(|found| found == Some(id)) {
                break;
            }
        }
        Ok(())
    }

    /// Looks at the base again for the attributes of `id`.
    pub fn catch_up(&mut self, id: NodeId) -> Result<()> {
        self.find_again(id)?;
        self.follow_base(id)
    }

    /// Makes what was committed of `id` its base, and lets go of it.
    pub fn settle(&mut self, id: NodeId) -> Result<()> {
        self.release_claim(id);
        if !self.changes[id].edited.contents {
            return Ok(());
        }
        let Place { directory, name } =
            self.changes[id].base_place().cloned().ok_or(Errno::STALE)?;
        let stat = self.base_lookup(directory, &name)?;
        let Some(stat) = stat.filter(|stat| stat.identity == self.changes[id].identity()) else {
            self.retire(id);
            return Ok(());
        };
        let node = &mut self.changes[id];
        *node = Node::existing(node.volume, Some(Place { directory, name }), &stat);
        let base = self.is(id, |live| live.opens > 0).then(|| self.base_version(id));
        let live = self.live(id);
        (live.staged, live.base) = (None, base.and_then(|base| base.ok()?));
        self.drop_staged(id);
        Ok(())
    }

    /// Lets go of a file whose writes went elsewhere. Who has it open can still read them.
    pub fn retire(&mut self, id: NodeId) {
        self.release_claim(id);
        self.unlearn(id);
        self.live(id).frozen = true;
    }

    fn unlearn(&mut self, id: NodeId) {
        let mark = mark(&self.changes[id]);
        if self.known.get(&mark) == Some(&id) {
            self.known.remove(&mark);
        }
    }

    fn release_claim(&mut self, id: NodeId) {
        self.pending.remove(&id);
        self.live(id).watch.held = false;
    }

    /// Drops a file that the kernel has forgotten, so that a mount does not grow for ever.
    pub(super) fn drop_forgotten(&mut self, id: NodeId) {
        let node = &self.changes[id];
        if node.kind() == Kind::Directory || self.is_pending(id) {
            return;
        }
        let is_staged = matches!(node.body, Body::File(Contents { staged: true, .. }));
        // Entries under other names would be left pointing at nothing.
        let has_one_entry = self.live(id).entries <= 1;
        if is_staged {
            self.drop_staged(id);
            return self.retire(id);
        }
        if let Some(Place { directory, name }) =
            self.changes[id].base_place().cloned().filter(|_| has_one_entry)
        {
            if self.changes.entry(directory, &name).is_some_and(|entry| entry.now == Some(id)) {
                self.changes.remove_entry(directory, &name);
            }
            self.unlearn(id);
            self.changes.discard(id);
            self.live.remove(&id);
        }
    }

    pub(super) fn drop_staged(&mut self, id: NodeId) {
        // What is left now goes with the work directory.
        self.work.directory().and_then(|work| work.remove(&staged_name(id), Kind::File)).ok();
    }
}
