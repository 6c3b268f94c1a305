//! All that the server asks of a disk. The kernel provides it, and so does the tests' simulation.

use std::any::Any;
use std::ops::Range;
use std::os::fd::BorrowedFd;

use rustix::fs::{Access, SeekFrom, StatVfs};

use super::{Attributes, Kind, Name, OFlags, Result, Stat, Time};

/// An open file or directory. Each call is one step, and none follows a symbolic link.
///
/// Until it is synced, a change may be lost or overtaken by a later one, and a write may be torn
/// between sectors. A rename is never torn. The changes to one entry of a directory, to one file's
/// names and to one file's size each stay in order.
pub trait Descriptor: Any + Send + Sync {
    /// Opens `path` below this directory, or this file again if `path` is empty.
    fn open(&self, path: &[u8], flags: OFlags) -> Result<Box<dyn Descriptor>>;
    fn create(&self, name: &[u8], new: New) -> Result<Box<dyn Descriptor>>;
    /// Of an entry of this directory, or of this file if `name` is empty.
    fn stat(&self, name: &[u8]) -> Result<Stat>;
    fn list(&self) -> Result<Vec<Listed>>;
    fn read(&self, buffer: &mut [u8], offset: u64) -> Result<usize>;
    fn seek(&self, to: SeekFrom) -> Result<u64>;
    fn fetch(&self, value: Value) -> Result<Vec<u8>>;
    fn space(&self) -> Result<StatVfs>;
    fn check_access(&self, access: Access) -> Result<()>;
    /// Returns how many bytes it wrote.
    fn change(&self, change: Change) -> Result<usize>;
    fn sync(&self, scope: Scope) -> Result<()>;
    /// For locks and leases, and to be sent to a client. A simulated file has none.
    fn fd(&self) -> Option<BorrowedFd<'_>>;
}

/// An entry of a directory.
pub struct Listed {
    pub name: Name,
    pub inode: u64,
    /// The file type bits of its mode, or 0 if they are not known.
    pub file_type: u32,
}

#[derive(Clone, Copy)]
pub enum New<'a> {
    /// Only the user can read it. One that is there already is emptied.
    File,
    /// It gets no name.
    Unnamed,
    Directory {
        permissions: u32,
    },
    Symlink {
        target: &'a [u8],
    },
    Special {
        like: &'a Attributes,
    },
}

#[derive(Clone, Copy)]
pub enum Value<'a> {
    LinkTarget,
    Xattr(&'a [u8]),
    /// Each ends in NUL.
    XattrNames,
    /// What `name_to_handle_at` gives: one byte for the type, and then the handle.
    FileHandle,
}

pub enum Change<'a> {
    Write {
        bytes: &'a [u8],
        offset: u64,
    },
    /// Writes what `source` has in `range`, or the start of that.
    Copy {
        source: &'a dyn Descriptor,
        range: Range<u64>,
    },
    Resize(u64),
    /// This and `Punch` keep the size.
    Reserve(Range<u64>),
    Punch(Range<u64>),
    Permissions(u32),
    Owner {
        uid: u32,
        gid: u32,
    },
    Times {
        atime: Option<Time>,
        mtime: Option<Time>,
    },
    /// Sets both times to now.
    Touch,
    /// With no value, removes it.
    Xattr {
        name: &'a [u8],
        value: Option<&'a [u8]>,
    },
    Link {
        name: &'a [u8],
        to: (&'a dyn Descriptor, &'a [u8]),
    },
    Rename {
        name: &'a [u8],
        to: (&'a dyn Descriptor, &'a [u8]),
        replaces: bool,
    },
    /// Two files that are not directories swap their names. It counts as one rename.
    Exchange {
        name: &'a [u8],
        with: (&'a dyn Descriptor, &'a [u8]),
    },
    Remove {
        name: &'a [u8],
        kind: Kind,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scope {
    /// Its bytes and attributes, and a directory's entries. Not its own name.
    File,
    FileSystem,
    Everything,
}
