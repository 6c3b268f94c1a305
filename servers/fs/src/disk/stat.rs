//! What a file is, and what state it is in.

use rustix::fs::{Statx, StatxAttributes, StatxFlags, StatxTimestamp, makedev};
use serde::{Deserialize, Serialize};

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
// A transaction holds a dozen for each of its files.
#[repr(C, packed(4))]
pub struct Time {
    pub seconds: i64,
    pub nanoseconds: u32,
}

impl Time {
    /// File systems round a time down, by up to two seconds, and clamp it to their range. Every
    /// range covers that from 1980 to 2038.
    pub fn may_be_stored_as(self, found: Self) -> bool {
        const LATEST_START: i64 = 315_619_200;
        match found <= self {
            true => self.seconds.abs_diff(found.seconds) < 2 || found.seconds >= i32::MAX.into(),
            false => found.seconds <= LATEST_START,
        }
    }
}

/// Tells a file from the others on its file system, also after a reboot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub inode: u64,
    /// Tells a file from a later one that reuses its inode number, where the file system can.
    pub birth: Option<Time>,
    pub kind: Kind,
}

/// Tells a file from all others that exist now. It is never stored: a reboot can change `device`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileId {
    pub device: u64,
    pub inode: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    /// A pipe, socket or device.
    Special,
}

impl Kind {
    pub fn of(mode: u32) -> Self {
        match mode & libc::S_IFMT {
            libc::S_IFREG => Self::File,
            libc::S_IFDIR => Self::Directory,
            libc::S_IFLNK => Self::Symlink,
            _ => Self::Special,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    /// With the file type.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub size: u64,
    /// Of 512 bytes.
    pub blocks: u64,
    /// Of a device file. Linux has 12 bits for the major number and 20 for the minor.
    pub device_number: u32,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
}

impl Attributes {
    pub fn kind(&self) -> Kind {
        Kind::of(self.mode)
    }

    pub fn permissions(&self) -> u32 {
        self.mode & 0o7777
    }

    pub fn same_contents(&self, other: &Self) -> bool {
        (self.mtime, self.size) == (other.mtime, other.size)
    }

    pub fn same_access(&self, other: &Self) -> bool {
        (self.mode, self.uid, self.gid) == (other.mode, other.uid, other.gid)
    }

    /// Whether nothing at all was done to the file between the two.
    pub fn same_version(&self, other: &Self) -> bool {
        self.same_contents(other) && self.same_access(other) && self.ctime == other.ctime
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Stat {
    pub device: u64,
    pub mount: u64,
    pub identity: Identity,
    pub attributes: Attributes,
    /// Immutable or append-only.
    pub frozen: bool,
}

impl Stat {
    pub(super) fn new(raw: &Statx) -> Self {
        let time = |at: StatxTimestamp| Time { seconds: at.tv_sec, nanoseconds: at.tv_nsec };
        let born = raw.stx_mask & StatxFlags::BTIME.bits() != 0;
        let mode = raw.stx_mode.into();
        let frozen = StatxAttributes::IMMUTABLE | StatxAttributes::APPEND;
        Self {
            device: makedev(raw.stx_dev_major, raw.stx_dev_minor),
            mount: raw.stx_mnt_id,
            identity: Identity {
                inode: raw.stx_ino,
                birth: born.then(|| time(raw.stx_btime)),
                kind: Kind::of(mode),
            },
            attributes: Attributes {
                mode,
                uid: raw.stx_uid,
                gid: raw.stx_gid,
                links: raw.stx_nlink,
                size: raw.stx_size,
                blocks: raw.stx_blocks,
                device_number: makedev(raw.stx_rdev_major, raw.stx_rdev_minor) as u32,
                atime: time(raw.stx_atime),
                mtime: time(raw.stx_mtime),
                ctime: time(raw.stx_ctime),
            },
            frozen: raw.stx_attributes.intersects(frozen),
        }
    }

    /// On overlayfs the first write to a file gives it a new birth and change time, even if all that
    /// happened was an open. Neither is used there.
    pub(super) fn on_layers(mut self) -> Self {
        (self.identity.birth, self.attributes.ctime) = (None, self.attributes.mtime);
        self
    }

    pub fn id(&self) -> FileId {
        FileId { device: self.device, inode: self.identity.inode }
    }
}
