//! Finding the other names of a file, which nothing but a walk through the volume can tell.

use std::collections::HashSet;
use std::ops::ControlFlow;

use crate::Shared;
use crate::disk::{self, Errno, Handle, Kind, OFlags, Stat};

/// The path of `name` in the directory at `path`, both relative to a volume.
pub fn below(path: &[u8], name: &[u8]) -> Vec<u8> {
    if path.is_empty() { name.into() } else { [path, name].join(&b'/') }
}

/// Visits each file on the mount of `root` that has one of `inodes`. It passes over `TXN_HOME`,
/// and any directory that cannot be read.
pub fn find_inodes(
    root: &Handle,
    inodes: &HashSet<u64>,
    shared: &Shared,
    mut visit: impl FnMut(&[u8], &Stat) -> ControlFlow<()>,
) -> disk::Result<()> {
    let (mount, home) = (root.stat()?.mount, shared.state.home);
    let mut pending = vec![Vec::new()];
    while let Some(path) = pending.pop() {
        let listed = root.open(&path, OFlags::PATH).and_then(|open| Ok((open.list()?, open)));
        let (entries, directory) = match listed {
            Err(Errno::ACCESS | Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => continue,
            listed => listed?,
        };
        let id = directory.stat()?.id();
        for entry in entries.into_iter().filter(|entry| !shared.is_mount_point(id, &entry.name)) {
            if ![0, libc::S_IFDIR].contains(&entry.file_type) && !inodes.contains(&entry.inode) {
                continue;
            }
            let stat = match directory.stat_at(&entry.name) {
                Err(Errno::ACCESS) => None,
                stat => stat?,
            };
            let Some(stat) = stat.filter(|stat| stat.mount == mount && stat.id() != home) else {
                continue;
            };
            let path = below(&path, &entry.name);
            if stat.identity.kind == Kind::Directory {
                pending.push(path);
            } else if inodes.contains(&stat.identity.inode) && visit(&path, &stat).is_break() {
                return Ok(());
            }
        }
    }
    Ok(())
}
