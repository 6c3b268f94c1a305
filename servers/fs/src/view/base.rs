//! What a view lies over: the real volumes, or another transaction's view.
//!
//! A child finds its files in its parent by identity. It may lock its parent's view while it holds
//! its own, and never the other way round.

use std::sync::Arc;

use libtx::Failure;
use libtx::services::fs::HIDDEN_PREFIX;
use libtx::text::show_path;
use parking_lot::Mutex;

use super::{Result, Stop, View};
use crate::changes::{Node, NodeId};
use crate::disk::{Errno, FileId, Handle, Kind, Listed, Name, OFlags, Stat};
use crate::readers::Version;

const MAX_RECENT_DIRECTORIES: usize = 16;

/// `None` once its transaction has ended.
pub type SharedView = Arc<Mutex<Option<View>>>;

/// What a view knows a file by. A directory is a different node in each volume that shows it.
pub(super) type Mark = (FileId, Option<usize>);

pub(super) fn mark(node: &Node) -> Mark {
    (node.id(), (node.kind() == Kind::Directory).then_some(node.volume))
}

impl View {
    /// Runs `action` on the parent's node for `id`. `None` if the parent has no such file any more.
    pub(super) fn in_parent<T>(
        &self,
        parent: &SharedView,
        id: NodeId,
        action: impl FnOnce(&mut View, NodeId) -> Result<T>,
    ) -> Result<Option<T>> {
        let node = &self.changes[id];
        let Some(origin) = &node.origin else { return Ok(None) };
        let mut parent = parent.lock();
        let parent = parent.as_mut().ok_or(Errno::NOTCONN)?;
        let found = parent.known.get(&mark(node)).copied();
        let is_same = |&below: &NodeId| {
            parent.changes.get(below).map(Node::identity) == Some(origin.identity)
        };
        found
            .filter(is_same)
            .map(|below| {
                parent.read_back(below);
                action(parent, below)
            })
            .transpose()
    }

    /// A node as a child is to see it.
    pub(super) fn stat_for_child(&mut self, id: NodeId) -> Result<Stat> {
        self.read_back(id);
        let mut stat = self.stat_of(&self.changes[id]);
        stat.attributes.blocks = self.blocks(id)?;
        self.known.entry(mark(&self.changes[id])).or_insert(id);
        Ok(stat)
    }

    pub(super) fn stat_of(&self, node: &Node) -> Stat {
        let (identity, attributes) = (node.identity(), node.attributes);
        let mount = self.volumes[node.volume].stat.mount;
        Stat { device: node.device, mount, identity, attributes, frozen: false }
    }

    pub(super) fn base_lookup(&mut self, directory: NodeId, name: &[u8]) -> Result<Option<Stat>> {
        let Some(parent) = &self.parent else {
            if self.shared.is_mount_point(self.changes[directory].id(), name) {
                return Err(Errno::BUSY.into());
            }
            let base = self.real_directory(directory)?;
            return Ok(base.map(|base| base.stat_at(name)).transpose()?.flatten());
        };
        let found = self.in_parent(parent, directory, |parent, directory| {
            let found = parent.resolve(directory, name)?;
            // A name that the parent has settled is not looked up in its base.
            if let Some(node) = found.filter(|_| parent.is_settled(directory, name)) {
                parent.follow_base(node)?;
            }
            let is_outdated = parent.is_outdated_for_child(directory, name);
            Ok((found.map(|node| parent.stat_for_child(node)).transpose()?, is_outdated))
        })?;
        let (stat, is_outdated) = found.unwrap_or_default();
        if is_outdated {
            self.changes.entry_mut(directory, name).watch.outdated = true;
        }
        Ok(stat)
    }

    /// What the parent's programs saw, the child's may have been told.
    fn is_outdated_for_child(&self, directory: NodeId, name: &[u8]) -> bool {
        self.changes.entry(directory, name).is_some_and(|entry| entry.watch.outdated)
    }

    /// The directory `id` as the base has it now.
    pub(super) fn base_stat(&mut self, id: NodeId) -> Result<Option<Stat>> {
        match &self.parent {
            Some(parent) => self.in_parent(parent, id, |parent, below| {
                parent.follow_base(below)?;
                parent.stat_for_child(below)
            }),
            None => Ok(self.volume_of(id).root.stat_at(&self.changes.base_path(id))?),
        }
    }

    pub(super) fn base_listing(&mut self, directory: NodeId) -> Result<Vec<Listed>> {
        let Some(parent) = &self.parent else { return self.real_listing(directory) };
        Ok(self.in_parent(parent, directory, View::list)?.unwrap_or_default())
    }

    pub(super) fn base_link(&mut self, id: NodeId) -> Result<Option<Name>> {
        match &self.parent {
            Some(parent) => self.in_parent(parent, id, View::link_target),
            None => {
                Ok(self.open_real(id, OFlags::PATH)?.map(|link| link.read_link()).transpose()?)
            }
        }
    }

    pub(super) fn base_xattr(&self, id: NodeId, name: &[u8]) -> Result<Option<Vec<u8>>> {
        let value = match &self.parent {
            Some(parent) => {
                self.in_parent(parent, id, |parent, below| parent.xattr(below, name))?
            }
            None => self.open_real(id, OFlags::PATH)?.map(|file| file.xattr(name)).transpose()?,
        };
        Ok(value.flatten())
    }

    pub(super) fn base_xattr_names(&self, id: NodeId) -> Result<Vec<Name>> {
        let names = match &self.parent {
            Some(parent) => {
                self.in_parent(parent, id, |parent, below| parent.xattr_names(below))?
            }
            None => self.open_real(id, OFlags::PATH)?.map(|file| file.xattr_names()).transpose()?,
        };
        Ok(names.unwrap_or_default())
    }

    /// The bytes that `id` had in the base, unless the base no longer has that version.
    pub(super) fn base_version(&self, id: NodeId) -> Result<Option<Version>> {
        let Some(origin) = &self.changes[id].origin else { return Ok(None) };
        if let Some(parent) = &self.parent {
            let is_stored = self.family == self.tid;
            let version = self.in_parent(parent, id, |parent, below| {
                let is_same = parent.changes[below].attributes.same_contents(&origin.attributes);
                match if is_same { parent.version(below)? } else { None } {
                    None if is_same && is_stored && parent.is_own(below) => {
                        Err(parent.incomplete(below))
                    }
                    version => Ok(version),
                }
            });
            return Ok(version?.flatten());
        }
        let Some((file, stat)) = self.open_and_stat(id, OFlags::RDONLY)? else { return Ok(None) };
        let is_same = stat.attributes.same_contents(&origin.attributes);
        Ok(is_same
            .then(|| Version::of(self.shared.readers.open(file, &stat), stat.attributes.size)))
    }

    /// Stored work needs the base for a file that it has changed, and another command would too.
    fn incomplete(&self, id: NodeId) -> Stop {
        let (path, work) = (show_path(&self.changes.shown_base_path(id)), self.tid);
        let message = format!(
            "{path} was changed both in transaction {work} and outside, and there is no full copy \
             of the version that it changed\n\
             `txn commit --force {work}` makes its changes to what is there now, \
             `txn abort {work}` drops them"
        );
        Stop::Doom(Errno::IO, Failure::fault(message))
    }

    /// Opens the real file of `id`, unless there is none: it is new, or the volume has lost it.
    pub(super) fn open_real(&self, id: NodeId, flags: OFlags) -> Result<Option<Handle>> {
        if let Some(parent) = &self.parent {
            return Ok(self
                .in_parent(parent, id, |parent, below| parent.open_real(below, flags))?
                .flatten());
        }
        match self.live.get(&id).and_then(|live| live.base.as_ref()?.first_file()) {
            Some(open) => Ok(Some(open.reopen(flags)?)),
            None => self.open_by_path(id, flags),
        }
    }

    fn open_by_path(&self, id: NodeId, flags: OFlags) -> Result<Option<Handle>> {
        Ok(self.open_and_stat(id, flags)?.map(|(file, _)| file))
    }

    fn open_and_stat(&self, id: NodeId, flags: OFlags) -> Result<Option<(Handle, Stat)>> {
        let Some(origin) = &self.changes[id].origin else { return Ok(None) };
        match self.volume_of(id).root.open(&self.changes.base_path(id), flags) {
            Ok(file) => {
                let stat = file.stat()?;
                Ok((stat.identity == origin.identity).then_some((file, stat)))
            }
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::NXIO) => Ok(None),
            Err(errno) => Err(errno.into()),
        }
    }

    fn real_listing(&mut self, directory: NodeId) -> Result<Vec<Listed>> {
        let base = self.real_directory(directory)?;
        let mut listing = base.map(|base| base.list()).transpose()?.unwrap_or_default();
        listing.retain(|entry| !entry.name.starts_with(HIDDEN_PREFIX.as_bytes()));
        listing
            .iter_mut()
            .for_each(|entry| entry.inode = self.distinct_inode(directory, entry.inode));
        Ok(listing)
    }

    pub(super) fn real_directory(&mut self, id: NodeId) -> Result<Option<Arc<Handle>>> {
        let found = self.real_directory_if_there(id)?;
        if found.is_none() && !self.changes[id].is_new() && !self.is(id, |live| live.placed) {
            // It may have been renamed, so it must not pass for empty.
            return Err(self.bounce(id));
        }
        Ok(found)
    }

    /// Recent ones stay open, and so are followed if they are renamed.
    pub(super) fn real_directory_if_there(&mut self, id: NodeId) -> Result<Option<Arc<Handle>>> {
        let recent = self.recent_directories.iter().position(|(node, _)| *node == id);
        let found = match recent.and_then(|index| self.recent_directories.remove(index)) {
            Some((_, directory)) => Some(directory),
            None => self.open_by_path(id, OFlags::PATH)?.map(Arc::new),
        };
        if let Some(directory) = &found {
            let others = if directory.may_linger() { MAX_RECENT_DIRECTORIES - 1 } else { 0 };
            self.recent_directories.truncate(others);
            self.recent_directories.push_front((id, directory.clone()));
        }
        Ok(found)
    }
}
