//! Directories that exist only in one mount namespace.

use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use rustix::fs::CWD;
use rustix::mount::{MountFlags, OpenTreeFlags, UnmountFlags, mount, open_tree, unmount};

use crate::view::attach_and_enter;

/// Lays a new file system over `place`, and gives that each of `entries` under its own name.
pub fn rebuild(entries: impl IntoIterator<Item = PathBuf>, place: &Path) -> io::Result<()> {
    let (mut links, mut trees) = (Vec::new(), Vec::new());
    for entry in entries {
        let new = place.join(entry.file_name().unwrap_or_default());
        match fs::read_link(&entry) {
            Ok(target) => links.push((target, new)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(_) => match copy_tree(&entry) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                tree => trees.push((tree?, entry.is_dir(), new)),
            },
        }
    }
    mount("tmpfs", place, "tmpfs", MountFlags::NOSUID | MountFlags::NODEV, c"mode=1777")?;
    links.into_iter().try_for_each(|(target, entry)| symlink(target, entry))?;
    for (tree, is_directory, entry) in trees {
        if is_directory {
            fs::create_dir(&entry)?
        } else {
            drop(File::create(&entry)?)
        }
        match attach_and_enter(&tree, &entry) {
            // It has been removed meanwhile.
            Ok(()) | Err(rustix::io::Errno::NOENT) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}

/// Has the directory `path` exist, and leaves all else where it is. The work is done over `bench`.
pub fn make_way(path: &Path, bench: &Path) -> io::Result<()> {
    let found = path.ancestors().find(|start| start.is_dir()).unwrap_or(Path::new("/"));
    let Some(missing) = path.strip_prefix(found).ok().filter(|_| found != path) else {
        return Ok(());
    };
    let entries =
        fs::read_dir(found)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    rebuild(entries.into_iter().filter(|entry| !path.starts_with(entry)), bench)?;
    fs::create_dir_all(bench.join(missing))?;
    let tree = copy_tree(bench)?;
    unmount(bench, UnmountFlags::DETACH)?;
    Ok(attach_and_enter(&tree, found)?)
}

pub fn copy_tree(path: &Path) -> io::Result<OwnedFd> {
    let copy = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
    Ok(open_tree(CWD, path, copy | OpenTreeFlags::AT_RECURSIVE)?)
}
