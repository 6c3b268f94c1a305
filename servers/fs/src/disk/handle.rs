//! An open file or directory, and the calls on names and attributes that go through it. No path
//! given to a handle follows a symbolic link, so nothing outside its directory can be reached.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;

use rustix::fs::{self, Access, AtFlags, CWD, FileType, Mode, RenameFlags, ResolveFlags};
use rustix::fs::{Gid, StatVfs, StatxFlags, Timespec, Timestamps, Uid, XattrFlags};

use super::account::as_owner;
use super::{Attributes, Errno, Kind, Name, OFlags, Result, Stat, Time};

const MAX_PATH_BYTES: usize = libc::PATH_MAX as usize - 1;
const MAX_XATTR_BYTES: usize = 64 * 1024;

pub struct Handle {
    fd: OwnedFd,
    layered: bool,
}

/// An entry of a directory.
pub struct Listed {
    pub name: Name,
    pub inode: u64,
    /// The file type bits of its mode, or 0 if they are not known.
    pub file_type: u32,
}

impl Handle {
    pub fn open_directory(path: &Path) -> Result<Self> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let fd = as_owner(|| fs::open(path, flags, Mode::empty()))?;
        let layered = fs::fstatfs(&fd)?.f_type == libc::OVERLAYFS_SUPER_MAGIC;
        Ok(Self { fd, layered })
    }

    /// Whether this is on overlayfs.
    pub fn is_layered(&self) -> bool {
        self.layered
    }

    /// Opens a path of any length below this directory. The empty path is the directory itself.
    pub fn open(&self, path: &[u8], flags: OFlags) -> Result<Self> {
        if path.is_empty() {
            return self.reopen(flags);
        }
        if path.len() > MAX_PATH_BYTES {
            let cut = path[..MAX_PATH_BYTES].iter().rposition(|&byte| byte == b'/');
            let cut = cut.ok_or(Errno::NAMETOOLONG)?;
            return self.open(&path[..cut], OFlags::PATH)?.open(&path[cut + 1..], flags);
        }
        let resolve = ResolveFlags::NO_SYMLINKS;
        self.open_quietly(flags | OFlags::NOFOLLOW, |flags| {
            fs::openat2(self, path, flags, Mode::empty(), resolve)
        })
    }

    pub fn reopen(&self, flags: OFlags) -> Result<Self> {
        self.open_quietly(flags, |flags| fs::open(self.alias(), flags, Mode::empty()))
    }

    /// Neither blocks on a pipe that has taken a file's place nor, if allowed, changes the atime.
    fn open_quietly(
        &self,
        flags: OFlags,
        open: impl Fn(OFlags) -> Result<OwnedFd>,
    ) -> Result<Self> {
        let flags = flags | OFlags::CLOEXEC;
        let quiet = flags | OFlags::NONBLOCK | OFlags::NOCTTY;
        let fd = as_owner(|| match flags.contains(OFlags::PATH) {
            true => open(flags),
            false => match open(quiet | OFlags::NOATIME) {
                Err(Errno::PERM) => open(quiet),
                opened => opened,
            },
        })?;
        Ok(self.relative(fd))
    }

    fn relative(&self, fd: OwnedFd) -> Self {
        Self { fd, layered: self.layered }
    }

    /// A path to exactly this file, for the calls that refuse an `O_PATH` descriptor.
    fn alias(&self) -> String {
        format!("/proc/self/fd/{}", self.fd.as_raw_fd())
    }

    pub fn stat(&self) -> Result<Stat> {
        self.statx(b"", AtFlags::EMPTY_PATH)
    }

    /// What is at `path` below this directory, if anything.
    pub fn stat_at(&self, path: &[u8]) -> Result<Option<Stat>> {
        let through_handle = || self.open(path, OFlags::PATH)?.stat();
        let found = match path.contains(&b'/') {
            true => through_handle(),
            false => match self.statx(path, AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW) {
                Err(Errno::ACCESS) => through_handle(),
                found => found,
            },
        };
        match found {
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => Ok(None),
            found => found.map(Some),
        }
    }

    fn statx(&self, name: &[u8], flags: AtFlags) -> Result<Stat> {
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME | StatxFlags::MNT_ID;
        let raw = fs::statx(self, name, flags | AtFlags::NO_AUTOMOUNT, wanted)?;
        Ok(Stat::new(&raw, self.layered))
    }

    pub fn space(&self) -> Result<StatVfs> {
        fs::fstatvfs(self)
    }

    /// Whether the kernel would grant the server's user `access` to this file.
    pub fn check_access(&self, access: Access) -> Result<()> {
        fs::access(self.alias(), access)
    }

    /// The entries of this directory, without `.` and `..`.
    pub fn list(&self) -> Result<Vec<Listed>> {
        let mut listing = Vec::new();
        for entry in fs::Dir::new(self.reopen(OFlags::RDONLY | OFlags::DIRECTORY)?.fd)? {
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

    pub fn read_link(&self) -> Result<Name> {
        Ok(fs::readlinkat(self, "", Vec::new())?.into_bytes().into())
    }

    pub fn xattr(&self, name: &[u8]) -> Result<Option<Vec<u8>>> {
        match read_sized(|buffer| fs::getxattr(self.alias(), name, buffer)) {
            Err(Errno::NODATA) => Ok(None),
            value => value.map(Some),
        }
    }

    pub fn xattr_names(&self) -> Result<Vec<Name>> {
        let names = read_sized(|buffer| fs::listxattr(self.alias(), buffer))?;
        Ok(names.split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(Name::from).collect())
    }

    /// Sets an extended attribute, or makes sure that it is absent.
    pub fn set_xattr(&self, name: &[u8], value: Option<&[u8]>) -> Result<()> {
        let set = || {
            as_owner(|| match value {
                Some(value) => fs::setxattr(self.alias(), name, value, XattrFlags::empty()),
                None => match fs::removexattr(self.alias(), name) {
                    Err(Errno::NODATA | Errno::NOTSUP) => Ok(()),
                    removed => removed,
                },
            })
        };
        match set() {
            // This also says that the file has as many as it can hold, however empty the disk is.
            Err(Errno::NOSPC) => self.make_room(2 * MAX_XATTR_BYTES as u64, 0).and_then(|()| set()),
            outcome => outcome,
        }
    }

    pub fn set_permissions(&self, permissions: u32) -> Result<()> {
        fs::chmod(self.alias(), Mode::from_raw_mode(permissions))
    }

    pub fn set_owner(&self, uid: u32, gid: u32) -> Result<()> {
        let (uid, gid) = (Uid::from_raw(uid), Gid::from_raw(gid));
        fs::chownat(self, "", Some(uid), Some(gid), AtFlags::EMPTY_PATH)
    }

    pub fn set_times(&self, atime: Option<Time>, mtime: Option<Time>) -> Result<()> {
        let spec = |time: Option<Time>| match time {
            Some(time) => Timespec { tv_sec: time.seconds, tv_nsec: time.nanoseconds.into() },
            None => Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
        };
        let times = Timestamps { last_access: spec(atime), last_modification: spec(mtime) };
        fs::utimensat(CWD, self.alias(), &times, AtFlags::empty())
    }

    /// Sets both times to now, which any writer may do.
    pub fn touch(&self) -> Result<()> {
        fs::utimensat(CWD, self.alias(), &NOW, AtFlags::empty())
    }

    pub(super) fn touch_open(&self) -> Result<()> {
        fs::futimens(self, &NOW)
    }

    /// Creates an empty file that only the user can read, or empties the one that is there.
    pub fn create_file(&self, name: &[u8]) -> Result<Self> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::TRUNC | OFlags::NOFOLLOW;
        let create = || fs::openat(self, name, flags | OFlags::CLOEXEC, Mode::RUSR | Mode::WUSR);
        Ok(self.relative(self.with_room(0, create)?))
    }

    pub fn create_unnamed_file(&self) -> Result<Self> {
        let flags = OFlags::RDWR | OFlags::TMPFILE | OFlags::CLOEXEC;
        let create = || fs::openat(self, ".", flags, Mode::RUSR | Mode::WUSR);
        Ok(self.relative(self.with_room(0, create)?))
    }

    pub fn create_directory(&self, name: &[u8], permissions: u32) -> Result<Self> {
        self.with_room(0, || {
            as_owner(|| fs::mkdirat(self, name, Mode::from_raw_mode(permissions)))
        })?;
        self.open(name, OFlags::PATH | OFlags::DIRECTORY)
    }

    pub fn create_symlink(&self, name: &[u8], target: &[u8]) -> Result<Self> {
        self.with_room(0, || fs::symlinkat(target, self, name))?;
        self.open(name, OFlags::PATH)
    }

    pub fn create_special(&self, name: &[u8], like: &Attributes) -> Result<Self> {
        let device = fs::makedev(like.device_number.0, like.device_number.1);
        let file_type = FileType::from_raw_mode(like.mode);
        self.with_room(0, || fs::mknodat(self, name, file_type, Mode::RUSR, device))?;
        self.open(name, OFlags::PATH)
    }

    pub fn link(&self, name: &[u8], directory: &Self, new_name: &[u8]) -> Result<()> {
        directory.with_room(0, || fs::linkat(self, name, directory, new_name, AtFlags::empty()))
    }

    pub fn rename(&self, name: &[u8], directory: &Self, new_name: &[u8]) -> Result<()> {
        fs::renameat(self, name, directory, new_name)
    }

    /// Renames, but fails rather than replace anything, where the file system can tell.
    pub fn rename_to_free(&self, name: &[u8], directory: &Self, new_name: &[u8]) -> Result<()> {
        match fs::renameat_with(self, name, directory, new_name, RenameFlags::NOREPLACE) {
            Err(Errno::INVAL) => self.rename(name, directory, new_name),
            renamed => renamed,
        }
    }

    pub fn remove(&self, name: &[u8], kind: Kind) -> Result<()> {
        let flags = if kind == Kind::Directory { AtFlags::REMOVEDIR } else { AtFlags::empty() };
        as_owner(|| fs::unlinkat(self, name, flags))
    }

    /// Removes `name` and all below it, whatever their modes, if it exists.
    pub fn remove_tree(&self, name: &[u8]) -> Result<()> {
        match self.remove(name, Kind::File) {
            Err(Errno::ISDIR) => {}
            Err(Errno::NOENT) => return Ok(()),
            removed => return removed,
        }
        let mut path = name.to_vec();
        // The names that remain in each directory on `path`. Only one directory is open at a time.
        let mut remaining: Vec<Vec<Listed>> = Vec::new();
        let mut directory = self.open(&path, OFlags::PATH)?;
        remaining.push(directory.list_for_removal(self)?);
        while let Some(names) = remaining.last_mut() {
            if let Some(Listed { name, .. }) = names.pop() {
                match directory.remove(&name, Kind::File) {
                    Err(Errno::ISDIR) => {
                        path.push(b'/');
                        path.extend_from_slice(&name);
                        directory = directory.open(&name, OFlags::PATH)?;
                        remaining.push(directory.list_for_removal(self)?);
                    }
                    removed => removed?,
                }
                continue;
            }
            remaining.pop();
            let cut = path.iter().rposition(|&byte| byte == b'/');
            directory = self.open(&path[..cut.unwrap_or(0)], OFlags::PATH)?;
            directory.remove(&path[cut.map_or(0, |cut| cut + 1)..], Kind::Directory)?;
            path.truncate(cut.unwrap_or(0));
        }
        Ok(())
    }

    fn list_for_removal(&self, top: &Self) -> Result<Vec<Listed>> {
        let stat = self.stat()?;
        if stat.mount != top.stat()?.mount {
            return Err(Errno::BUSY);
        }
        if stat.attributes.mode & 0o700 != 0o700 {
            self.set_permissions(stat.attributes.permissions() | 0o700)?;
        }
        self.list()
    }
}

const NOW: Timestamps = {
    let now = Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW };
    Timestamps { last_access: now, last_modification: now }
};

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

impl From<OwnedFd> for Handle {
    fn from(fd: OwnedFd) -> Self {
        Self { fd, layered: false }
    }
}

impl AsFd for Handle {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
