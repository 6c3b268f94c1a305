//! For an early child, which lies over the volumes: whether it has used what its callers have changed.

use std::collections::HashSet;
use std::path::PathBuf;

use super::{Stale, View};
use crate::changes::join;
use crate::disk::{FileId, Name};

/// What a transaction has changed of the things that exist outside it.
#[derive(Default)]
pub struct Footprint {
    files: HashSet<FileId>,
    directories: HashSet<FileId>,
    entries: HashSet<(FileId, Name)>,
}

impl View {
    pub fn note_listings(&mut self) {
        self.listed.get_or_insert_default();
    }

    pub fn add_to(&self, footprint: &mut Footprint) {
        for (directory, name, _) in self.changes.changed_entries() {
            if let Some(id) = self.changes[directory].file_id() {
                footprint.directories.insert(id);
                footprint.entries.insert((id, name.clone()));
            }
        }
        // To pass through a directory is to use its permissions, but not its times.
        let edited = self.changes.nodes().filter(|(_, node)| match node.directory() {
            Some(_) => node.edited.mode || node.edited.owner || !node.xattrs.is_empty(),
            None => node.is_edited(),
        });
        footprint.files.extend(edited.filter_map(|(_, node)| node.file_id()));
    }

    /// A path in `footprint` that this transaction has looked up, listed or tried to write.
    pub fn first_use_of(&self, footprint: &Footprint) -> Option<PathBuf> {
        let is_in = |set: &HashSet<FileId>, node| {
            self.changes.get(node).and_then(|it| it.file_id()).is_some_and(|id| set.contains(&id))
        };
        let named = self.changes.entries().find(|&(directory, name, entry)| {
            let id = self.changes[directory].file_id();
            id.is_some_and(|id| footprint.entries.contains(&(id, name.clone())))
                || entry.base.is_some_and(|node| is_in(&footprint.files, node))
        });
        let named = named.map(|(id, name, _)| join(&self.changes.shown_base_path(id), name));
        named.or_else(|| {
            let mut listed = self.listed.iter().flat_map(|listed| listed.keys());
            let found = listed.find(|&&directory| is_in(&footprint.directories, directory))?;
            Some(self.changes.shown_base_path(*found))
        })
    }

    /// What the kernel may have cached of the base.
    pub fn cached_of_base(&self) -> Vec<Stale> {
        let is_given = |id| self.is(id, |live| live.lookups > 0);
        let names = self.changes.entries();
        let names = names.filter(|&(id, name, _)| is_given(id) && !self.is_settled(id, name));
        let directories = self.changes.nodes();
        let directories =
            directories.filter(|&(id, node)| node.directory().is_some() && is_given(id));
        let names = names.map(|(directory, name, _)| Stale::Expired(directory, name.clone()));
        names.chain(directories.map(|(id, _)| Stale::Node(id))).collect()
    }
}
