//! Telling local file systems apart, by the numbers that `statfs` gives.

use super::Handle;
use super::handle::Medium;

pub const BCACHEFS: u32 = 0xca45_1a4e;
pub const BTRFS: u32 = 0x9123_683e;
pub const EXT4: u32 = 0xef53;
pub const F2FS: u32 = 0xf2f5_2010;
pub const TMPFS: u32 = 0x0102_1994;
pub const XFS: u32 = 0x5846_5342;
pub const ZFS: u32 = 0x2fc1_2fc1;

impl Handle {
    pub(super) fn is_on(&self, kinds: &[u32]) -> bool {
        let fd = self.file.fd().filter(|_| self.medium == Medium::Local);
        let found = fd.and_then(|fd| rustix::fs::fstatfs(fd).ok());
        found.is_some_and(|found| kinds.contains(&(found.f_type as u32)))
    }
}
