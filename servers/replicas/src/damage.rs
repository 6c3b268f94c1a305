//! Looks at a real directory, which is much quicker than its view, for what would spoil it as a replica or a copy.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use libtx::services::fs::HIDDEN_PREFIX;
use libtx::text::show_path;
use libtx::{Error, Result};
use rustix::fs::{FallocateFlags, Mode, OFlags, fallocate, open};
use rustix::io::Errno;

use crate::manifest::{Entry, Manifest, Stamp};

/// The first path that is not as it was left. No commit may be under way there.
pub fn find(directory: &Path, manifest: &Manifest) -> Option<PathBuf> {
    let stray_in = |path: &Path| {
        let names = fs::read_dir(directory.join(path)).ok()?.flatten().map(|it| it.file_name());
        let names = names.filter(|name| !name.as_bytes().starts_with(HIDDEN_PREFIX.as_bytes()));
        names.map(|name| path.join(name)).find(|it| manifest.get(it).is_none())
    };
    let examine = |(path, entry): (&Path, &Entry)| match directory.join(path).symlink_metadata() {
        Ok(found) if entry.stamp.matches(&Stamp::of(&found)) => {
            found.is_dir().then(|| stray_in(path))?
        }
        Err(error) if error.kind() == ErrorKind::PermissionDenied => None,
        _ => Some(path.into()),
    };
    manifest.iter().find_map(examine)
}

/// Fails if the disk would refuse a commit of `bytes`. At the vote, that would abort the other replicas' too.
pub fn check_room(directory: &Path, home: &Path, bytes: u64) -> Result<()> {
    let device = |path: &Path| path.metadata().map(|it| it.dev()).ok();
    // On the disk of the node's home, they have their room already.
    let needs_room = bytes > 0 && device(directory) != device(home);
    let probe = open(directory, OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty());
    let tried = probe.and_then(|file| match needs_room {
        true => fallocate(file, FallocateFlags::empty(), 0, bytes),
        false => Ok(()),
    });
    match tried {
        Err(errno @ (Errno::NOSPC | Errno::DQUOT | Errno::ROFS | Errno::IO)) => {
            Err(Error::io(format!("cannot write to {}", show_path(directory)))(errno))
        }
        _ => Ok(()),
    }
}
