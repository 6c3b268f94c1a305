//! An open file or directory, and the calls on names and attributes that go through it. No path
//! given to a handle follows a symbolic link, so nothing outside its directory can be reached.

use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use libtx::open_files::{self, Room};
use rustix::fs::{Access, StatVfs};

use super::descriptor::{Change, Descriptor, Listed, New, Value};
use super::host::Host;
use super::{Attributes, Errno, Kind, MAX_XATTR_BYTES, Name, OFlags, Result, Stat, Time};

pub struct Handle {
    pub(super) file: Box<dyn Descriptor>,
    pub(super) medium: Medium,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Medium {
    Local,
    /// overlayfs.
    Layered,
    /// Another machine or another process serves it.
    Distant,
}

impl Handle {
    pub fn open_directory(path: &Path) -> Result<Self> {
        (Host::get().open_directory)(path)
    }

    /// Whether this is on overlayfs.
    pub fn is_layered(&self) -> bool {
        self.medium == Medium::Layered
    }

    /// For a handle that was just opened: whether descriptors are so ample that it may be cached.
    pub fn may_linger(&self) -> bool {
        self.file.fd().is_none_or(|fd| open_files::room_beyond(fd) == Room::Ample)
    }

    /// Opens a path of any length below this directory. The empty path is the directory itself.
    pub fn open(&self, path: &[u8], flags: OFlags) -> Result<Self> {
        Ok(Self { file: self.file.open(path, flags)?, medium: self.medium })
    }

    pub fn reopen(&self, flags: OFlags) -> Result<Self> {
        self.open(b"", flags)
    }

    pub fn stat(&self) -> Result<Stat> {
        self.stat_entry(b"")
    }

    /// What is at `path` below this directory, if anything.
    pub fn stat_at(&self, path: &[u8]) -> Result<Option<Stat>> {
        let through_handle = || self.open(path, OFlags::PATH)?.stat();
        let found = match path.contains(&b'/') {
            true => through_handle(),
            false => match self.stat_entry(path) {
                Err(Errno::ACCESS) => through_handle(),
                found => found,
            },
        };
        match found {
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => Ok(None),
            found => found.map(Some),
        }
    }

    fn stat_entry(&self, name: &[u8]) -> Result<Stat> {
        self.file.stat(name).map(|stat| if self.is_layered() { stat.on_layers() } else { stat })
    }

    pub fn space(&self) -> Result<StatVfs> {
        self.file.space()
    }

    /// Whether the kernel would grant the server's user `access` to this file.
    pub fn check_access(&self, access: Access) -> Result<()> {
        self.file.check_access(access)
    }

    /// The entries of this directory, without `.` and `..`.
    pub fn list(&self) -> Result<Vec<Listed>> {
        self.file.list()
    }

    /// For a call on each entry. In the order of a listing, each would read another block of inodes.
    pub fn list_by_inode(&self) -> Result<Vec<Listed>> {
        let mut listing = self.list()?;
        listing.sort_unstable_by_key(|entry| entry.inode);
        Ok(listing)
    }

    pub fn read_link(&self) -> Result<Name> {
        self.file.fetch(Value::LinkTarget).map(Name::from)
    }

    /// See [`Value::FileHandle`].
    pub fn file_handle(&self) -> Result<Vec<u8>> {
        self.file.fetch(Value::FileHandle)
    }

    pub fn xattr(&self, name: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.file.fetch(Value::Xattr(name)) {
            Err(Errno::NODATA) => Ok(None),
            value => value.map(Some),
        }
    }

    pub fn xattr_names(&self) -> Result<Vec<Name>> {
        let names = self.file.fetch(Value::XattrNames)?;
        Ok(names.split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(Name::from).collect())
    }

    pub(super) fn change(&self, change: Change) -> Result<()> {
        self.file.change(change).map(drop)
    }

    /// Sets an extended attribute, or makes sure that it is absent.
    pub fn set_xattr(&self, name: &[u8], value: Option<&[u8]>) -> Result<()> {
        let set = || self.change(Change::Xattr { name, value });
        match set() {
            Err(Errno::NODATA | Errno::NOTSUP) if value.is_none() => Ok(()),
            // This also says that the file has as many as it can hold, however empty the disk is.
            Err(Errno::NOSPC) => self.make_room(2 * MAX_XATTR_BYTES as u64, 0).and_then(|()| set()),
            outcome => outcome,
        }
    }

    pub fn set_permissions(&self, permissions: u32) -> Result<()> {
        self.change(Change::Permissions(permissions))
    }

    pub fn set_owner(&self, uid: u32, gid: u32) -> Result<()> {
        self.change(Change::Owner { uid, gid })
    }

    pub fn set_times(&self, atime: Option<Time>, mtime: Option<Time>) -> Result<()> {
        self.change(Change::Times { atime, mtime })
    }

    /// Sets both times to now, which any writer may do.
    pub fn touch(&self) -> Result<()> {
        self.change(Change::Touch)
    }

    fn create(&self, name: &[u8], new: New) -> Result<Self> {
        Ok(Self { file: self.with_room(0, || self.file.create(name, new))?, medium: self.medium })
    }

    /// Creates an empty file that only the user can read, or empties the one that is there.
    pub fn create_file(&self, name: &[u8]) -> Result<Self> {
        self.create(name, New::File)
    }

    pub fn create_unnamed_file(&self) -> Result<Self> {
        self.create(b"", New::Unnamed)
    }

    pub fn create_directory(&self, name: &[u8], permissions: u32) -> Result<Self> {
        self.create(name, New::Directory { permissions })
    }

    pub fn create_symlink(&self, name: &[u8], target: &[u8]) -> Result<Self> {
        self.create(name, New::Symlink { target })
    }

    pub fn create_special(&self, name: &[u8], like: &Attributes) -> Result<Self> {
        self.create(name, New::Special { like })
    }

    pub fn link(&self, name: &[u8], directory: &Self, new_name: &[u8]) -> Result<()> {
        let to = (&*directory.file, new_name);
        directory.with_room(0, || self.change(Change::Link { name, to }))
    }

    pub fn rename(&self, name: &[u8], directory: &Self, new_name: &[u8]) -> Result<()> {
        self.change(Change::Rename { name, to: (&*directory.file, new_name), replaces: true })
    }

    /// Renames, but fails rather than replace anything, where the file system can tell.
    pub fn rename_to_free(&self, name: &[u8], directory: &Self, new_name: &[u8]) -> Result<()> {
        let to = (&*directory.file, new_name);
        match self.change(Change::Rename { name, to, replaces: false }) {
            Err(Errno::INVAL) => self.rename(name, directory, new_name),
            renamed => renamed,
        }
    }

    /// `EINVAL` if the file system cannot.
    pub fn exchange(&self, name: &[u8], directory: &Self, other_name: &[u8]) -> Result<()> {
        self.change(Change::Exchange { name, with: (&*directory.file, other_name) })
    }

    pub fn remove(&self, name: &[u8], kind: Kind) -> Result<()> {
        self.change(Change::Remove { name, kind })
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
        self.list_by_inode()
    }
}

impl AsFd for Handle {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.fd().expect("a simulation neither locks nor sends a file")
    }
}
