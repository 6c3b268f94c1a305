//! Making changes durable with few calls.

use std::cell::RefCell;

use libtx::ring::Ring;

use super::descriptor::Scope;
use super::{Errno, Handle, Kind, OFlags, Result};

impl Handle {
    /// Makes this file or directory durable.
    #[cfg_attr(test, track_caller)]
    pub fn sync(&self) -> Result<()> {
        let mut syncer = Syncer::default();
        syncer.add(self, Kind::File)?;
        syncer.finish()
    }
}

/// Collects what has changed. A few files are each synced, which spares the dirty data of
/// other programs. For many, it is faster to sync their whole file systems.
#[derive(Default)]
pub struct Syncer {
    /// With their devices. Once `whole` is set, one is enough for each.
    files: Vec<(u64, Handle)>,
    whole: bool,
    /// Something that could not be opened, which leaves only `sync`.
    everything: Option<Handle>,
}

impl Syncer {
    const MAX_FILES: usize = 24;

    /// Whether all on `device` will be synced, so that no more need be added from it.
    pub fn covers(&self, device: u64) -> bool {
        self.whole && self.files.iter().any(|(other, _)| *other == device)
    }

    /// Opens `file` now, so its mode may change afterwards. A symbolic link or a special file
    /// cannot be opened: a directory on its file system must be added too.
    #[cfg_attr(test, track_caller)]
    pub fn add(&mut self, file: &Handle, kind: Kind) -> Result<()> {
        #[cfg(test)]
        if super::simulated::omits_sync() {
            return Ok(());
        }
        let can_open = matches!(kind, Kind::File | Kind::Directory);
        self.whole |= !can_open || self.files.len() == Self::MAX_FILES;
        let device = file.stat()?.device;
        if !can_open || self.covers(device) {
            return Ok(());
        }
        match file
            .reopen(OFlags::RDONLY)
            .or_else(|errno| file.reopen(OFlags::WRONLY).or(Err(errno)))
        {
            Ok(open) => self.files.push((device, open)),
            Err(Errno::ACCESS) => self.everything = Some(file.reopen(OFlags::PATH)?),
            Err(errno) => return Err(errno),
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        if let Some(any) = &self.everything {
            any.file.sync(Scope::Everything)?;
        }
        if !self.whole {
            return self.sync_side_by_side().unwrap_or_else(|| {
                self.files.iter().try_for_each(|(_, file)| file.file.sync(Scope::File))
            });
        }
        self.files.sort_by_key(|(device, _)| *device);
        self.files.dedup_by_key(|(device, _)| *device);
        self.files.iter().try_for_each(|(_, file)| file.file.sync(Scope::FileSystem))
    }

    /// `None` if it cannot be done, or would gain nothing.
    fn sync_side_by_side(&self) -> Option<Result<()>> {
        thread_local!(static RING: RefCell<Option<Ring>> = RefCell::new(Ring::if_wanted()));
        let files: Option<Vec<_>> = self.files.iter().map(|(_, file)| file.file.fd()).collect();
        let files = files.filter(|files| files.len() > 2)?;
        let synced = RING.with_borrow_mut(|ring| Some(ring.as_mut()?.sync_all(&files)))?;
        Some(synced.map_err(|error| Errno::from_io_error(&error).unwrap_or(Errno::IO)))
    }
}
