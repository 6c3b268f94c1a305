//! For serializable transactions: whether all that was read, listed or found missing still holds.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;

use super::{Result, View};
use crate::changes::{NodeId, Origin, Place, join};
use crate::disk::{Kind, Listed, Stat};

impl View {
    pub fn is_serializable(&self) -> bool {
        self.is_serializable
    }

    pub fn tracks_reads(&self) -> bool {
        self.listed.is_some()
    }

    /// Remembers the base's first listing of `directory`, which is `listing`.
    pub(super) fn note_listing(&mut self, directory: NodeId, listing: &[Listed]) {
        if let Some(listed) = &mut self.listed {
            listed.entry(directory).or_insert_with(|| digest(listing));
        }
    }

    /// The same for a directory that a child has listed, and checked.
    pub(super) fn note_listed(&mut self, directory: NodeId) {
        let is_unlisted =
            self.listed.as_ref().is_some_and(|listed| !listed.contains_key(&directory));
        if is_unlisted && self.changes.get(directory).is_some() {
            // A listing that cannot be had now will differ from any later one.
            let listing = self.base_listing(directory).unwrap_or_default();
            self.note_listing(directory, &listing);
        }
    }

    /// A path at which the base is no longer as the transaction read it.
    pub fn first_stale_read(&mut self) -> Option<PathBuf> {
        let listed: Vec<(NodeId, u64)> =
            self.listed.iter().flatten().map(|(id, sum)| (*id, *sum)).collect();
        for (directory, sum) in listed {
            let exists = self.changes.get(directory).is_some_and(|node| !node.is_new());
            if exists && !self.base_listing(directory).is_ok_and(|now| digest(&now) == sum) {
                return Some(self.changes.shown_base_path(directory));
            }
        }
        let read = self
            .changes
            .entries()
            .filter(|(id, _, entry)| entry.watch.was_looked_up() && !self.changes[*id].is_new());
        let read: Vec<Place> =
            read.map(|(directory, name, _)| Place::new(directory, name)).collect();
        let stale = read.into_iter().find(|place| !self.still_holds(place).unwrap_or(false))?;
        Some(join(&self.changes.shown_base_path(stale.directory), &stale.name))
    }

    fn still_holds(&mut self, Place { directory, name }: &Place) -> Result<bool> {
        let now = self.base_lookup(*directory, name)?;
        let entry = *self.changes.entry_mut(*directory, name);
        // An edit to what the transaction has changed is for the commit to find, which keeps the work.
        let is_changed = entry.base != entry.now
            || entry.base.is_some_and(|id| {
                self.changes[id].kind() != Kind::Directory && self.changes[id].is_edited()
            });
        let origin = entry.base.and_then(|node| self.changes[node].origin.as_ref());
        Ok(is_changed || (is_as_read(origin, now) && !entry.watch.outdated))
    }
}

/// Whether a name still stands for what it was read as. A directory's entries are read one by one.
pub(super) fn is_as_read(origin: Option<&Origin>, now: Option<Stat>) -> bool {
    let (Some(origin), Some(now)) = (origin, now) else { return origin.is_none() && now.is_none() };
    origin.identity == now.identity
        && (now.identity.kind == Kind::Directory || origin.attributes.same_version(&now.attributes))
}

/// It does not depend on the order of the entries.
fn digest(listing: &[Listed]) -> u64 {
    let hash = |entry: &Listed| {
        let mut hasher = DefaultHasher::new();
        (&entry.name, entry.inode).hash(&mut hasher);
        hasher.finish()
    };
    listing.iter().map(hash).fold(0, u64::wrapping_add)
}
