//! What a replica or a copy holds, and in which version each thing last changed, with no I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::FileType;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub version: u64,
    /// For a directory, the last version in which it lost a name, or was made.
    pub thinned: u64,
    /// The names of one file share this, and change in the same versions.
    pub links: Option<u64>,
    /// As it was left here, so that an edit from outside shows.
    pub stamp: Stamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stamp {
    /// With the type.
    pub mode: u32,
    pub size: u64,
    pub mtime: (i64, u32),
}

impl Stamp {
    pub fn of(found: &Metadata) -> Self {
        let size = if found.is_file() { found.size() } else { 0 };
        Self { mode: found.mode(), size, mtime: (found.mtime(), found.mtime_nsec() as u32) }
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == FileType::Directory
    }

    /// A file system may have kept less of the time than the view had.
    pub fn matches(&self, found: &Self) -> bool {
        let ((seconds, nanos), (found_seconds, found_nanos)) = (self.mtime, found.mtime);
        let is_rounded = |unit: &u32| nanos - nanos % unit == found_nanos;
        (self.is_directory() && self.mode == found.mode)
            || ((self.mode, self.size, seconds) == (found.mode, found.size, found_seconds)
                && [1, 100, 1000, 1_000_000_000].iter().any(is_rounded))
    }
}

/// By paths relative to the root, whose own is empty. A directory's contents follow it.
#[derive(Default)]
pub struct Manifest {
    entries: BTreeMap<PathBuf, Entry>,
    unsaved: BTreeSet<PathBuf>,
}

impl Manifest {
    pub fn new(entries: BTreeMap<PathBuf, Entry>) -> Self {
        Self { entries, unsaved: BTreeSet::new() }
    }

    pub fn get(&self, path: &Path) -> Option<Entry> {
        self.entries.get(path).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Path, &Entry)> {
        self.entries.iter().map(|(path, entry)| (&**path, entry))
    }

    /// Whether there is a directory for it, reached through no symbolic link.
    pub fn has_place_for(&self, path: &Path) -> bool {
        path.parent()
            .is_none_or(|parent| self.get(parent).is_some_and(|it| it.stamp.is_directory()))
    }

    /// `path` and all that is in it, of those that are `wanted`.
    pub fn under(
        &self,
        path: &Path,
        wanted: impl Fn(&Path, &Entry) -> bool,
    ) -> Vec<(PathBuf, Entry)> {
        let all = self.entries.range(path.to_owned()..).take_while(|(it, _)| it.starts_with(path));
        all.filter(|(path, entry)| wanted(path, entry))
            .map(|(path, entry)| (path.clone(), *entry))
            .collect()
    }

    pub fn children(&self, directory: &Path) -> Vec<PathBuf> {
        let children = self.under(directory, |path, _| path.parent() == Some(directory));
        children.into_iter().map(|(path, _)| path).collect()
    }

    pub fn put(&mut self, path: &Path, entry: Entry) {
        self.entries.insert(path.into(), entry);
        self.unsaved.insert(path.into());
    }

    /// Returns what it had at and under `path`.
    pub fn remove(&mut self, path: &Path) -> Vec<(PathBuf, Entry)> {
        let removed = self.under(path, |_, _| true);
        for (path, _) in &removed {
            self.entries.remove(path);
            self.unsaved.insert(path.clone());
        }
        removed
    }

    pub fn take_unsaved(&mut self) -> Vec<(PathBuf, Option<Entry>)> {
        let paths = std::mem::take(&mut self.unsaved).into_iter();
        paths.map(|path| (path.clone(), self.get(&path))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: Stamp = Stamp { mode: 0o100644, size: 3, mtime: (5, 123_456_789) };

    #[test]
    fn a_subtree_holds_no_neighbour_whose_name_begins_alike() {
        let entry = Entry { version: 1, thinned: 0, links: None, stamp: FILE };
        let paths = ["", "a", "a b", "a.c", "a/x", "a/x/y", "a0"];
        let mut manifest = Manifest::new(paths.map(|path| (path.into(), entry)).into());
        assert_eq!(manifest.children("a".as_ref()), [Path::new("a/x")]);
        assert_eq!(manifest.remove("a".as_ref()).len(), 3);
        assert_eq!(manifest.children("".as_ref()), ["a b", "a.c", "a0"].map(Path::new));
        assert!(!manifest.has_place_for("a0/x".as_ref()));
    }

    #[test]
    fn a_stamp_allows_for_a_coarser_clock_and_for_nothing_else() {
        let at = |nanos| FILE.matches(&Stamp { mtime: (5, nanos), ..FILE });
        assert_eq!([123_456_789, 123_456_700, 0, 123_456_788].map(at), [true, true, true, false]);
        assert!(
            !FILE.matches(&Stamp { mode: 0o100600, ..FILE })
                && !FILE.matches(&Stamp { size: 4, ..FILE })
        );
    }
}
