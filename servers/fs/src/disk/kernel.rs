//! The real disk: a system call for each call of a [`Descriptor`].

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;

use rustix::fs::{self, Access, AtFlags, CWD, FallocateFlags, FileType, Gid, Mode, RenameFlags};
use rustix::fs::{ResolveFlags, SeekFrom, StatVfs, StatxFlags, Timespec, Timestamps, Uid};
use rustix::io::{pread, pwrite, retry_on_intr};

use super::account::as_owner;
use super::descriptor::{Change, Descriptor, Listed, New, Scope, Value};
use super::handle::Medium;
use super::{Errno, Handle, Kind, MAX_XATTR_BYTES, OFlags, Result, Stat, Time};

const MAX_PATH_BYTES: usize = libc::PATH_MAX as usize - 1;

const OVERLAYFS: u32 = libc::OVERLAYFS_SUPER_MAGIC as u32;
/// FUSE, NFS, SMB in two versions, 9P and Ceph.
const DISTANT: [u32; 6] = [0x6573_5546, 0x6969, 0xff53_4d42, 0xfe53_4d42, 0x0102_1997, 0x00c3_6400];

pub fn open_directory(path: &Path) -> Result<Handle> {
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let fd = as_owner(|| fs::open(path, flags, Mode::empty()))?;
    let medium = match fs::fstatfs(&fd)?.f_type as u32 {
        OVERLAYFS => Medium::Layered,
        magic if DISTANT.contains(&magic) => Medium::Distant,
        _ => Medium::Local,
    };
    Ok(Handle { file: Box::new(fd), medium })
}

/// The time that the kernel stamps on `file`, which is in memory.
pub fn stamp(file: &OwnedFd) -> Result<Time> {
    fs::futimens(file, &NOW)?;
    Ok(file.stat(b"")?.attributes.mtime)
}

impl Descriptor for OwnedFd {
    fn open(&self, path: &[u8], flags: OFlags) -> Result<Box<dyn Descriptor>> {
        if path.is_empty() {
            return Ok(Box::new(reopen(self, flags)?));
        }
        if path.len() > MAX_PATH_BYTES {
            let cut = path[..MAX_PATH_BYTES].iter().rposition(|&byte| byte == b'/');
            let cut = cut.ok_or(Errno::NAMETOOLONG)?;
            return self.open(&path[..cut], OFlags::PATH)?.open(&path[cut + 1..], flags);
        }
        let open = |flags| fs::openat2(self, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS);
        Ok(Box::new(open_quietly(flags | OFlags::NOFOLLOW, open)?))
    }

    fn create(&self, name: &[u8], new: New) -> Result<Box<dyn Descriptor>> {
        let file = |name: &[u8], flags| -> Result<Box<dyn Descriptor>> {
            let flags = flags | OFlags::RDWR | OFlags::CLOEXEC;
            Ok(Box::new(fs::openat(self, name, flags, Mode::RUSR | Mode::WUSR)?))
        };
        match new {
            New::File => return file(name, OFlags::CREATE | OFlags::TRUNC | OFlags::NOFOLLOW),
            New::Unnamed => return file(b".", OFlags::TMPFILE),
            New::Directory { permissions } => {
                as_owner(|| fs::mkdirat(self, name, Mode::from_raw_mode(permissions)))?;
                return self.open(name, OFlags::PATH | OFlags::DIRECTORY);
            }
            New::Symlink { target } => fs::symlinkat(target, self, name)?,
            New::Special { like } => {
                let device = like.device_number.into();
                fs::mknodat(self, name, FileType::from_raw_mode(like.mode), Mode::RUSR, device)?;
            }
        }
        self.open(name, OFlags::PATH)
    }

    fn stat(&self, name: &[u8]) -> Result<Stat> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME | StatxFlags::MNT_ID;
        Ok(Stat::new(&fs::statx(self, name, flags, wanted)?))
    }

    fn list(&self) -> Result<Vec<Listed>> {
        let mut listing = Vec::new();
        for entry in fs::Dir::new(reopen(self, OFlags::RDONLY | OFlags::DIRECTORY)?)? {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            let file_type = match entry.file_type() {
                FileType::Unknown => 0,
                known => known.as_raw_mode(),
            };
            if name != b"." && name != b".." {
                listing.push(Listed { name: name.into(), inode: entry.ino(), file_type });
            }
        }
        Ok(listing)
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        retry_on_intr(|| pread(self, &mut *buffer, offset))
    }

    fn seek(&self, to: SeekFrom) -> Result<u64> {
        fs::seek(self, to)
    }

    fn fetch(&self, value: Value) -> Result<Vec<u8>> {
        match value {
            Value::LinkTarget => Ok(fs::readlinkat(self, "", Vec::new())?.into_bytes()),
            Value::Xattr(name) => read_sized(|buffer| fs::getxattr(alias(self), name, buffer)),
            Value::XattrNames => read_sized(|buffer| fs::listxattr(alias(self), buffer)),
            Value::FileHandle => file_handle(self),
        }
    }

    fn space(&self) -> Result<StatVfs> {
        fs::fstatvfs(self)
    }

    fn check_access(&self, access: Access) -> Result<()> {
        fs::access(alias(self), access)
    }

    fn change(&self, change: Change) -> Result<usize> {
        let allocate = |flags, range: std::ops::Range<u64>| {
            let flags = flags | FallocateFlags::KEEP_SIZE;
            retry_on_intr(|| fs::fallocate(self, flags, range.start, range.end - range.start))
        };
        match change {
            Change::Write { bytes, offset } => {
                return retry_on_intr(|| pwrite(self, bytes, offset));
            }
            Change::Copy { source, range } => {
                let (source, length) = (real(source)?, (range.end - range.start) as usize);
                let (mut from, mut to) = (range.start, range.start);
                return retry_on_intr(|| {
                    fs::copy_file_range(source, Some(&mut from), self, Some(&mut to), length)
                });
            }
            Change::Resize(size) => fs::ftruncate(self, size),
            Change::Reserve(range) => allocate(FallocateFlags::empty(), range),
            Change::Punch(range) => allocate(FallocateFlags::PUNCH_HOLE, range),
            Change::Permissions(bits) => fs::chmod(alias(self), Mode::from_raw_mode(bits)),
            Change::Owner { uid, gid } => {
                let (uid, gid) = (Uid::from_raw(uid), Gid::from_raw(gid));
                fs::chownat(self, "", Some(uid), Some(gid), AtFlags::EMPTY_PATH)
            }
            Change::Times { atime, mtime } => {
                let times = Timestamps { last_access: spec(atime), last_modification: spec(mtime) };
                fs::utimensat(CWD, alias(self), &times, AtFlags::empty())
            }
            Change::Touch => fs::utimensat(CWD, alias(self), &NOW, AtFlags::empty()),
            Change::Xattr { name, value } => as_owner(|| match value {
                Some(value) => fs::setxattr(alias(self), name, value, fs::XattrFlags::empty()),
                None => fs::removexattr(alias(self), name),
            }),
            Change::Link { name, to } => {
                fs::linkat(self, name, real(to.0)?, to.1, AtFlags::empty())
            }
            Change::Rename { name, to, replaces: true } => {
                fs::renameat(self, name, real(to.0)?, to.1)
            }
            Change::Rename { name, to, replaces: false } => {
                fs::renameat_with(self, name, real(to.0)?, to.1, RenameFlags::NOREPLACE)
            }
            Change::Exchange { name, with } => {
                fs::renameat_with(self, name, real(with.0)?, with.1, RenameFlags::EXCHANGE)
            }
            Change::Remove { name, kind } => {
                let is_directory = kind == Kind::Directory;
                let flags = if is_directory { AtFlags::REMOVEDIR } else { AtFlags::empty() };
                as_owner(|| fs::unlinkat(self, name, flags))
            }
        }
        .map(|()| 0)
    }

    fn sync(&self, scope: Scope) -> Result<()> {
        match scope {
            Scope::File => fs::fsync(self),
            Scope::FileSystem => fs::syncfs(self),
            Scope::Everything => {
                fs::sync();
                Ok(())
            }
        }
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.as_fd())
    }
}

fn file_handle(file: &OwnedFd) -> Result<Vec<u8>> {
    const MAX_BYTES: usize = libc::MAX_HANDLE_SZ as usize;
    #[repr(C)]
    struct FileHandle {
        length: u32,
        kind: i32,
        bytes: [u8; MAX_BYTES],
    }
    let mut handle = FileHandle { length: MAX_BYTES as u32, kind: 0, bytes: [0; MAX_BYTES] };
    let (call, fd, mut mount) = (libc::SYS_name_to_handle_at, file.as_raw_fd(), 0i32);
    // SAFETY: the kernel writes one number to `mount`, and no more bytes than `handle` says it has.
    let result = unsafe {
        libc::syscall(call, fd, c"".as_ptr(), &raw mut handle, &raw mut mount, libc::AT_EMPTY_PATH)
    };
    if result < 0 {
        return Err(Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO));
    }
    Ok([&[handle.kind as u8], &handle.bytes[..handle.length as usize]].concat())
}

fn real(other: &dyn Descriptor) -> Result<BorrowedFd<'_>> {
    other.fd().ok_or(Errno::XDEV)
}

/// A path to exactly this file, for the calls that refuse an `O_PATH` descriptor.
fn alias(fd: &OwnedFd) -> String {
    format!("/proc/self/fd/{}", fd.as_raw_fd())
}

fn reopen(fd: &OwnedFd, flags: OFlags) -> Result<OwnedFd> {
    open_quietly(flags, |flags| fs::open(alias(fd), flags, Mode::empty()))
}

/// Neither blocks on a pipe that has taken a file's place nor, if allowed, changes the atime.
fn open_quietly(flags: OFlags, open: impl Fn(OFlags) -> Result<OwnedFd>) -> Result<OwnedFd> {
    let flags = flags | OFlags::CLOEXEC;
    let quiet = flags | OFlags::NONBLOCK | OFlags::NOCTTY;
    as_owner(|| match flags.contains(OFlags::PATH) {
        true => open(flags),
        false => match open(quiet | OFlags::NOATIME) {
            Err(Errno::PERM) => open(quiet),
            opened => opened,
        },
    })
}

const NOW: Timestamps = {
    let now = Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW };
    Timestamps { last_access: now, last_modification: now }
};

fn spec(time: Option<Time>) -> Timespec {
    match time {
        Some(time) => Timespec { tv_sec: time.seconds, tv_nsec: time.nanoseconds.into() },
        None => Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
    }
}

/// Makes a call that fills a buffer, first with a small one: the kernel allocates as much.
fn read_sized(read: impl Fn(&mut [u8]) -> Result<usize>) -> Result<Vec<u8>> {
    let read_up_to = |limit| {
        let mut buffer = vec![0; limit];
        let length = as_owner(|| read(&mut buffer))?;
        buffer.truncate(length);
        Ok(buffer)
    };
    match read_up_to(512) {
        Err(Errno::RANGE) => read_up_to(MAX_XATTR_BYTES),
        value => value,
    }
}
