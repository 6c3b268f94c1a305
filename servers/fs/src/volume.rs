//! A volume: the real directory under a view.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use libtx::Failure;
use libtx::services::fs;
use libtx::text::show_path;

use crate::disk::{self, FileId, Handle, Identity, Kind, Stat};

pub struct Volume {
    pub path: PathBuf,
    pub root: Handle,
    /// The root as it was when it was opened.
    pub stat: Stat,
}

impl Volume {
    pub fn open(path: &Path) -> disk::Result<Self> {
        let root = Handle::open_directory(path)?;
        Ok(Self { path: path.into(), stat: root.stat()?, root })
    }

    /// Opens what a client asked for, if the server finds the same directory there.
    pub fn open_for_client(wanted: &fs::Volume) -> Result<Self, Failure> {
        let path = Path::new(&wanted.path);
        let id = FileId { device: wanted.device, inode: wanted.inode };
        match Self::open(path) {
            Ok(volume) if volume.stat.id() == id && path.is_absolute() => Ok(volume),
            Ok(_) | Err(disk::Errno::NOENT) => Err(Failure::mistake(format!(
                "the node does not find the same directory at {}: unless that has been replaced, the node \
                 was started in another mount namespace: run `txn stop`, or set TXN_HOME to use a node of \
                 its own here",
                show_path(path)
            ))),
            Err(errno) => Err(disk::failure("open", path, errno)),
        }
    }

    /// The directories above the root, which another transaction's volume may cover.
    pub fn ancestors(&self) -> Vec<FileId> {
        let id = |path| Some(Handle::open_directory(path).ok()?.stat().ok()?.id());
        self.path.ancestors().skip(1).filter_map(id).collect()
    }
}

/// Opens the root of a volume that was `wanted` when it was last seen, if that is still at `path`.
/// With `force` any directory there will do, but not one that a symbolic link now leads to.
pub fn find(path: &Path, wanted: Identity, force: bool) -> Result<Option<(Stat, Handle)>, Failure> {
    let find = || {
        let root = Handle::open_directory(path)?;
        let stat = root.stat()?;
        Ok((stat.identity == wanted || (force && is_direct(path, &stat)?)).then_some((stat, root)))
    };
    match find() {
        Err(disk::Errno::NOENT | disk::Errno::NOTDIR | disk::Errno::LOOP) => Ok(None),
        found => found.map_err(|errno| disk::failure("open", path, errno)),
    }
}

/// Whether `path` leads to `directory` with no symbolic link on the way.
pub fn is_direct(path: &Path, directory: &Stat) -> disk::Result<bool> {
    let below_top = path.as_os_str().as_bytes().get(1..).unwrap_or_default();
    let direct = Handle::open_directory(Path::new("/"))?.stat_at(below_top)?;
    Ok(direct.is_some_and(|at| at.identity.kind == Kind::Directory && at.id() == directory.id()))
}

/// What to say when [`find`] finds nothing.
pub fn describe_missing(path: &Path) -> String {
    format!("the volume {} is missing or was replaced: mount it or put it back", show_path(path))
}
