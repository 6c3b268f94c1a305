//! Making changes durable with few calls.

use rustix::fs;

use super::{Errno, Handle, Kind, OFlags, Result};

impl Handle {
    /// Makes this file or directory durable.
    pub fn sync(&self) -> Result<()> {
        self.sync_by(|open| fs::fsync(open))
    }

    fn sync_by(&self, call: impl Fn(&Self) -> Result<()>) -> Result<()> {
        match self.reopen(OFlags::RDONLY) {
            Ok(open) => call(&open),
            // Another user's file that we may only write, or directory that we may not list.
            Err(Errno::ACCESS) => match self.reopen(OFlags::WRONLY) {
                Ok(open) => call(&open),
                Err(_) => {
                    fs::sync();
                    Ok(())
                }
            },
            Err(errno) => Err(errno),
        }
    }
}

/// Collects what has changed. A few files are synced one by one, which spares the dirty data of
/// other programs. For many, it is faster to sync their whole file systems.
#[derive(Default)]
pub struct Syncer {
    files: Vec<Handle>,
    whole: bool,
}

impl Syncer {
    const MAX_FILES: usize = 24;

    /// Whether it is still worth opening files in order to add them.
    pub fn wants_more(&self) -> bool {
        !self.whole
    }

    pub fn add(&mut self, file: &Handle, kind: Kind) -> Result<()> {
        // Only files and directories can be opened for fsync.
        self.whole |= self.files.len() == Self::MAX_FILES;
        self.whole |= !matches!(kind, Kind::File | Kind::Directory);
        if self.whole {
            self.files.clear();
        } else {
            self.files.push(file.duplicate()?);
        }
        Ok(())
    }

    /// `file_systems` has a directory on each file system that anything was added from.
    pub fn finish<'a>(self, file_systems: impl IntoIterator<Item = &'a Handle>) -> Result<()> {
        if !self.whole {
            return self.files.iter().try_for_each(Handle::sync);
        }
        let mut done = Vec::new();
        for directory in file_systems {
            let device = directory.stat()?.device;
            if !done.contains(&device) {
                directory.sync_by(|open| fs::syncfs(open))?;
                done.push(device);
            }
        }
        Ok(())
    }
}
