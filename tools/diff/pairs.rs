//! From changes to pairs of files, since git knows nothing of directories.

use std::collections::{BTreeSet, HashSet};
use std::ffi::OsStr;
use std::io::{Read, Seek};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use libc::{S_IFDIR, S_IFMT};
use libtx::services::fs::{Change, ChangeKind, Inspected, Side};
use libtx::{Error, Result};

use super::Trees;
use super::omissions::{Omission, Omissions, is_reserved};

/// Where a file was, and where it is.
pub struct Pair {
    pub old: Option<PathBuf>,
    pub new: Option<PathBuf>,
    /// Whether its contents were written or replaced.
    pub written: bool,
}

struct Finder<'a> {
    trees: &'a Trees<'a>,
    omissions: &'a mut Omissions,
    /// New paths whose origin is known.
    placed: HashSet<PathBuf>,
    modified: HashSet<PathBuf>,
    removed: BTreeSet<PathBuf>,
    created: BTreeSet<PathBuf>,
    pairs: Vec<Pair>,
}

/// Sorted by path. A removal comes before whatever takes its place, as `git apply` requires.
pub fn find(trees: &Trees, changes: &[Change], omissions: &mut Omissions) -> Result<Vec<Pair>> {
    let relative = |path: &OsStr| {
        let path = Path::new(path);
        path.strip_prefix(&trees.root).unwrap_or(path).to_owned()
    };
    let paths_where = |wanted: fn(&ChangeKind) -> bool| {
        let changes = changes.iter().filter(|change| wanted(&change.kind));
        changes.map(|change| relative(&change.path)).collect()
    };
    let mut finder = Finder {
        trees,
        omissions,
        placed: paths_where(|kind| matches!(kind, ChangeKind::Added | ChangeKind::Renamed { .. })),
        modified: paths_where(|kind| *kind == ChangeKind::Modified),
        removed: BTreeSet::new(),
        created: BTreeSet::new(),
        pairs: Vec::new(),
    };
    // A directory sorts before what it holds, so its rename has placed that by the time it comes.
    for change in changes {
        let path = relative(&change.path);
        match (&change.kind, change.directory) {
            (ChangeKind::Added, true) => finder.note_if_empty(&path, Side::After)?,
            (ChangeKind::Deleted, true) => finder.note_if_empty(&path, Side::Before)?,
            (ChangeKind::Renamed { from }, true) => finder.move_tree(relative(from), path)?,
            (_, true) => finder.omissions.note(Omission::Attributes, &path),
            (ChangeKind::Added, false) => drop(finder.created.insert(path)),
            (ChangeKind::Deleted, false) => drop(finder.removed.insert(path)),
            (ChangeKind::Renamed { from }, false) => finder.pair(relative(from), path),
            (ChangeKind::Modified | ChangeKind::Mode | ChangeKind::Attributes, false) => {
                if finder.placed.insert(path.clone()) {
                    finder.pair(path.clone(), path);
                }
            }
        }
    }
    Ok(finder.finish())
}

impl Finder<'_> {
    fn pair(&mut self, old: PathBuf, new: PathBuf) {
        if old != new && (is_reserved(&old, true) || is_reserved(&new, true)) {
            return self.keep_apart(old, new);
        }
        let written = self.modified.contains(&new);
        self.pairs.push(Pair { old: Some(old), new: Some(new), written });
    }

    fn keep_apart(&mut self, old: PathBuf, new: PathBuf) {
        self.removed.insert(old);
        self.created.insert(new);
    }

    /// Pairs all that moved with a renamed directory.
    fn move_tree(&mut self, old: PathBuf, new: PathBuf) -> Result<()> {
        let mut pending = vec![(old, new)];
        while let Some((old, new)) = pending.pop() {
            let Some(now) = self.trees.inspect(&new, Side::After)? else { continue };
            if now.mode & S_IFMT == S_IFDIR {
                let names = names(now)?;
                if names.is_empty() {
                    self.omissions.note(Omission::EmptyDirectory, &new);
                }
                let moved = names.iter().map(|name| (old.join(name), new.join(name)));
                pending.extend(moved.filter(|(_, new)| self.placed.insert(new.clone())));
            } else if self.modified.contains(&new) && self.has_other_type(&old, now.mode)? {
                self.keep_apart(old, new);
            } else {
                self.pair(old, new);
            }
        }
        Ok(())
    }

    fn has_other_type(&self, old: &Path, mode: u32) -> Result<bool> {
        Ok(self.trees.inspect(old, Side::Before)?.is_none_or(|was| (was.mode ^ mode) & S_IFMT != 0))
    }

    fn note_if_empty(&mut self, directory: &Path, side: Side) -> Result<()> {
        let found = self.trees.inspect(directory, side)?;
        if found.map(names).transpose()?.is_some_and(|names| names.is_empty()) {
            self.omissions.note(Omission::EmptyDirectory, directory);
        }
        Ok(())
    }

    fn finish(mut self) -> Vec<Pair> {
        for path in self.removed.union(&self.created) {
            let (old, new) = (self.removed.get(path).cloned(), self.created.get(path).cloned());
            self.pairs.push(Pair { old, new, written: true });
        }
        self.pairs.sort_by_cached_key(|pair| {
            (pair.new.as_ref().or(pair.old.as_ref()).cloned(), pair.new.is_some())
        });
        self.pairs
    }
}

fn names(Inspected { mut contents, .. }: Inspected) -> Result<Vec<PathBuf>> {
    let mut bytes = Vec::new();
    let read = contents.rewind().and_then(|()| contents.read_to_end(&mut bytes));
    read.map_err(Error::io("cannot read a directory's names"))?;
    let names = bytes.split(|&byte| byte == 0).filter(|name| !name.is_empty());
    Ok(names.map(|name| OsStr::from_bytes(name).into()).collect())
}
