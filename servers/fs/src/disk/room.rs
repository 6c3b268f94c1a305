//! Space that can be had back. Each call that allocates goes through here, so that none fails for
//! want of space while something expendable is holding it.

use std::sync::Arc;

use super::host::Host;
use super::{Account, Errno, Handle, Result, magic};

/// Frees something on the file system of a file, unless there is nothing to free or that could not
/// make room for so many bytes.
pub(super) type Reclaim = Arc<dyn Fn(&Handle, u64) -> bool + Send + Sync>;

/// There is one for the process, as handles are made everywhere and know nothing of the server.
pub fn when_full(reclaim: impl Fn(&Handle, u64) -> bool + Send + Sync + 'static) {
    *Host::get().reclaim.write() = Some(Arc::new(reclaim));
}

pub fn is_full(errno: Errno) -> bool {
    matches!(errno, Errno::NOSPC | Errno::DQUOT)
}

impl Handle {
    /// Repeats `allocate` for as long as it fails for space and some can be freed on this file
    /// system. It needs at least `bytes`.
    pub fn with_room<T>(&self, bytes: u64, mut allocate: impl FnMut() -> Result<T>) -> Result<T> {
        let reclaim = || {
            let reclaim = Host::get().reclaim.read().clone();
            reclaim.is_some_and(|reclaim| reclaim(self, bytes))
        };
        loop {
            match allocate() {
                Err(errno) if is_full(errno) && reclaim() => {}
                outcome => return outcome,
            }
        }
    }

    /// How many bytes the user can still write on this file system.
    pub fn free_bytes(&self) -> Result<u64> {
        let space = self.space()?;
        let free = if Account::get().uid == 0 { space.f_bfree } else { space.f_bavail };
        // A file system with no limit reports no blocks.
        Ok(if space.f_blocks == 0 { u64::MAX } else { free.saturating_mul(space.f_frsize) })
    }

    /// Whether writes fail for space only when [`free_bytes`](Self::free_bytes) is all but none, as on
    /// ext4, XFS and tmpfs.
    pub fn tells_room_exactly(&self) -> bool {
        self.is_on(&[magic::EXT4, magic::XFS, magic::TMPFS])
    }

    /// Fails unless this file system has, or can be given, room for `bytes` and for `files`.
    pub fn make_room(&self, bytes: u64, files: u64) -> Result<()> {
        self.with_room(bytes, || {
            let space = self.space()?;
            let has_files = space.f_files == 0 || space.f_ffree >= files;
            if has_files && self.free_bytes()? >= bytes { Ok(()) } else { Err(Errno::NOSPC) }
        })
    }
}
