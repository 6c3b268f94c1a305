//! A volume: the real directory under a view.

use std::path::{Path, PathBuf};

use libtx::Failure;
use libtx::services::fs;
use libtx::text::show_path;

use crate::disk::{self, FileId, Handle, Stat};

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
                "the node does not find the same directory at {}, as it was started in another \
                 mount namespace: run `txn stop`, or set TXN_HOME to use a node of its own here",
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
