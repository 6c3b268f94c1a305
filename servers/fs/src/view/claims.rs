//! Taking write locks, and making sure that a write loses nobody's update.

use std::path::{Path, PathBuf};

use libtx::Failure;
use libtx::text::show_path;

use super::{Obstacle, Result, Stop, View};
use crate::changes::{NodeId, Place, Watch, join};
use crate::disk::{Errno, Kind};
use crate::locks::{Key, Mode};

impl View {
    pub(super) fn lock(&self, key: Key, mode: Mode, path: impl FnOnce() -> PathBuf) -> Result<()> {
        let taken = self.shared.locks.try_take(self.tid, key, mode);
        taken.map_err(|holder| Stop::Wait(Obstacle::Transaction(holder), path()))
    }

    /// Keeps `directory` and all above it where they are.
    fn claim_place(&mut self, directory: NodeId) -> Result<()> {
        let loose = |&node: &NodeId| !self.is(node, |live| live.placed);
        let chain: Vec<NodeId> = self.changes.base_ancestry(directory).take_while(loose).collect();
        for node in chain.into_iter().rev() {
            let Some(id) = self.changes[node].file_id() else { continue };
            let path = || self.changes.shown_base_path(node);
            if self.changes[node].base_place().is_none() {
                for above in self.volume_of(node).ancestors() {
                    self.lock(Key::Place(above), Mode::Shared, path)?;
                }
            }
            self.lock(Key::Place(id), Mode::Shared, path)?;
            if !self.is_in_place(node)? {
                return Err(conflict(&self.changes.shown_base_path(node)));
            }
            self.live(node).placed = !self.follows;
        }
        Ok(())
    }

    /// Whether the base still has this version of `node` where it was found.
    fn is_in_place(&mut self, node: NodeId) -> Result<bool> {
        match self.changes[node].base_place().cloned() {
            Some(place) => Ok(self.resolve(place.directory, &place.name)? == Some(node)),
            None => Ok(true),
        }
    }

    /// Makes the contents, attributes and links of `node` the transaction's to change.
    pub(super) fn claim(&mut self, node: NodeId) -> Result<()> {
        let Some(id) = self.changes[node].file_id() else { return Ok(()) };
        if self.is(node, |live| live.watch.held) {
            return Ok(());
        }
        if self.is(node, |live| live.frozen) {
            return Err(Errno::PERM.into());
        }
        if self.is_nameless(node) {
            return Ok(());
        } else if self.follows {
            self.find_again(node)?;
        }
        let is_directory = self.changes[node].kind() == Kind::Directory;
        let place = self.changes[node].base_place().cloned();
        self.live(node).watch.forgive_glimpse();
        if let Some(Place { directory, name }) = &place {
            self.update_watches(*directory, name, Watch::forgive_glimpse);
        }
        let holder = place.as_ref().filter(|_| !is_directory);
        self.claim_place(holder.map_or(node, |place| place.directory))?;
        self.lock(Key::File(id), Mode::Exclusive, || self.changes.shown_base_path(node))?;
        let changed = if is_directory {
            let real = self.base_stat(node)?;
            real.is_none_or(|real| !real.attributes.same_access(&self.changes[node].attributes))
        } else {
            let in_place = self.is_in_place(node)?;
            let watch = self.live(node).watch;
            if let Some(place) = place.filter(|_| !in_place && !watch.seen() && !watch.outdated) {
                return Err(self.bounce_write(place.directory, &place.name));
            }
            !in_place || watch.outdated
        };
        if changed {
            return Err(conflict(&self.changes.shown_base_path(node)));
        }
        self.live(node).watch.held = true;
        self.pending.extend(self.follows.then_some(node));
        Ok(())
    }

    /// Makes `node` the transaction's to move or remove.
    pub(super) fn claim_to_unlink(&mut self, node: NodeId) -> Result<()> {
        let Some(id) = self.changes[node].file_id() else { return Ok(()) };
        if self.is(node, |live| live.anchored) {
            return Err(Errno::BUSY.into());
        }
        if self.changes[node].kind() != Kind::Directory || self.is(node, |live| live.frozen) {
            return self.claim(node);
        }
        self.claim_place(node)?;
        self.lock(Key::Place(id), Mode::Exclusive, || self.changes.shown_path(node))
    }

    /// Locks a name, and returns what it stands for.
    pub(super) fn claim_name(&mut self, directory: NodeId, name: &[u8]) -> Result<Option<NodeId>> {
        // The kernel does not know of it if a child has removed the directory.
        if self.changes[directory].attributes.links == 0 {
            return Err(Errno::NOENT.into());
        }
        self.check_writable(directory)?;
        self.update_watches(directory, name, Watch::forgive_glimpse);
        if let Some(id) = self.changes[directory].file_id() {
            self.claim_place(directory)?;
            let path = || join(&self.changes.shown_path(directory), name);
            self.lock(Key::Entry(id, name.into()), Mode::Exclusive, path)?;
        }
        self.resolve(directory, name)
    }

    /// Has the kernel repeat a write that it aimed at what the name no longer stands for. It does
    /// so only once, so the name is first kept from changing again.
    pub fn bounce_write(&mut self, directory: NodeId, name: &[u8]) -> Stop {
        let mut hold_still = || {
            self.check_current(directory, name)?;
            let path = join(&self.changes.shown_path(directory), name);
            let key = match self.resolve(directory, name)? {
                Some(node) => self.changes[node].file_id().map(Key::File),
                None => self.changes[directory].file_id().map(|id| Key::Entry(id, name.into())),
            };
            key.map_or(Ok(()), |key| self.lock(key, Mode::Exclusive, || path))
        };
        hold_still().err().unwrap_or(Errno::STALE.into())
    }

    /// Has the kernel repeat a read of what is no longer in the base, unless this is the repeat.
    pub(super) fn bounce(&mut self, node: NodeId) -> Stop {
        match std::mem::replace(&mut self.live(node).bounced, true) {
            true => conflict(&self.changes.shown_base_path(node)),
            false => Errno::STALE.into(),
        }
    }

    /// Refuses to change a name that has changed since the transaction saw it.
    pub(super) fn check_current(&self, directory: NodeId, name: &[u8]) -> Result<()> {
        match self.changes.entry(directory, name) {
            Some(entry) if entry.watch.outdated => {
                Err(conflict(&join(&self.changes.shown_path(directory), name)))
            }
            _ => Ok(()),
        }
    }
}

pub(super) fn conflict(path: &Path) -> Stop {
    let path = show_path(path);
    let message = format!("{path} changed after this transaction first saw it: run it again");
    Stop::Doom(Errno::BUSY, Failure::conflict(message))
}
