//! What a record holds, and how it lies on disk.
//!
//! The file `record` is a row of sections, each a 64-bit length and a [stored value](crate::format).
//! Prepare writes the first. Apply adds the others, and can do so again without harming the first.

use std::collections::BTreeMap;
use std::ffi::OsString;

use libtx::wire;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::lineage::Version;
use super::packed::Packed;
use crate::changes::{Edited, Map, NodeId, XattrEdit};
use crate::disk::{self, Attributes, Errno, Handle, Identity, Name, OFlags, Time};
use crate::extents::Extents;
use crate::format;

pub const RECORD: &[u8] = b"record";
pub const COPY_PREFIX: &str = "copy-";
const MOVED_PREFIX: &str = "moved-";

/// What a record is taken to cost apart from its data: a block for its directory, and one for itself.
pub const LEAST_BYTES: u64 = 8192;

#[derive(Clone, Copy)]
pub enum Section {
    /// An [`Inverse`].
    Inverse,
    /// A [`Commit`](libtx::services::history::Commit). With this the record is sealed.
    Commit,
    /// [`Stamps`].
    Stamps,
    /// [`Aliases`](super::lineage::Aliases).
    Aliases,
}

/// The part of the volumes that a commit changes, both as it was and as the commit leaves it.
#[derive(Default, Serialize, Deserialize)]
pub struct Inverse {
    pub roots: Vec<(OsString, NodeId)>,
    pub items: Packed<Item>,
}

/// A file or directory that the commit changes, or a directory above one.
#[derive(Serialize, Deserialize)]
pub struct Item {
    /// `None` if the commit creates it.
    pub before: Option<(Identity, Attributes)>,
    pub after: Attributes,
    pub edited: Edited,
    pub xattrs: Map<Name, XattrEdit>,
    pub names: Vec<Naming>,
    pub overwritten: Option<Overwritten>,
    /// Set if it loses every name that the commit knows of.
    pub removed: Option<Removed>,
    /// Set if the commit is an undo.
    pub restores: Option<Version>,
}

/// An entry of a directory. With nothing before or after, it is a
/// [companion](crate::changes::ChangeSet::companions).
#[derive(Serialize, Deserialize)]
pub struct Naming {
    pub name: Name,
    pub before: Option<NodeId>,
    pub after: Option<NodeId>,
}

/// How to take back an edit in place: cut the file to `kept_bytes`, then write `ranges` and the rest
/// from the displaced bytes. Where there are none, the file had a hole.
#[derive(Serialize, Deserialize)]
pub struct Overwritten {
    pub kept_bytes: u64,
    pub ranges: Extents,
    pub has_displaced: bool,
}

#[derive(Serialize, Deserialize)]
pub enum Removed {
    /// The record has the inode itself.
    Moved,
    /// The record has a copy of its bytes, if it has any. It `lingers` if it has other names.
    Copied { description: Description, lingers: bool },
}

/// What it takes to make a file again, apart from its attributes and its bytes.
#[derive(Clone, Serialize, Deserialize)]
pub struct Description {
    pub target: Option<Name>,
    pub xattrs: BTreeMap<Name, Vec<u8>>,
}

pub type Stamps = Packed<Stamp>;

/// An item as apply left it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Stamp {
    pub version: Version,
    pub mtime: Time,
    /// Others can move a directory's mtime between prepare and apply.
    pub mtime_before: Option<Time>,
}

impl Description {
    pub fn of(file: &Handle, kind: disk::Kind) -> disk::Result<Self> {
        let target = (kind == disk::Kind::Symlink).then(|| file.read_link()).transpose()?;
        let names = match file.xattr_names() {
            Err(Errno::NOTSUP) => Vec::new(),
            names => names?,
        };
        let mut xattrs = BTreeMap::new();
        for name in names {
            xattrs.extend(file.xattr(&name)?.map(|value| (name, value)));
        }
        Ok(Self { target, xattrs })
    }
}

pub fn moved_name(node: NodeId) -> Vec<u8> {
    format!("{MOVED_PREFIX}{}", node.0).into_bytes()
}

pub fn copy_name(node: NodeId) -> Vec<u8> {
    format!("{COPY_PREFIX}{}", node.0).into_bytes()
}

/// Whether `name` holds a file that the commit removes.
pub fn is_removed_file(name: &[u8]) -> bool {
    [MOVED_PREFIX, COPY_PREFIX].iter().any(|prefix| name.starts_with(prefix.as_bytes()))
}

/// Whether `name`, in a work directory, belongs to the record.
pub fn is_part(name: &[u8]) -> bool {
    name == RECORD || is_removed_file(name) || name.starts_with(b"displaced-")
}

/// Removes all from `directory` whose name is `unwanted`.
pub fn remove_where(directory: &Handle, unwanted: impl Fn(&[u8]) -> bool) -> disk::Result<()> {
    let mut names = directory.list_by_inode()?;
    names.retain(|entry| unwanted(&entry.name));
    names.iter().try_for_each(|entry| directory.remove_tree(&entry.name))
}

pub fn frame(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = format::encode(value);
    bytes.splice(..0, (bytes.len() as u64).to_le_bytes());
    bytes
}

/// Writes a record's [`Inverse`] an item at a time, so that it is never all in memory.
pub struct InverseWriter {
    file: Handle,
    /// At first it starts with room for the section's length and header.
    buffer: Vec<u8>,
    written_bytes: u64,
    checksum: u32,
}

impl InverseWriter {
    const HEAD_BYTES: usize = 16;
    const BUFFER_BYTES: usize = 256 * 1024;

    /// Exactly as many items must follow as `items` says.
    pub fn new(
        directory: &Handle,
        roots: &[(OsString, NodeId)],
        items: usize,
    ) -> disk::Result<Self> {
        let (file, buffer) = (directory.create_file(RECORD)?, vec![0; Self::HEAD_BYTES]);
        let mut writer = Self { file, buffer, written_bytes: 0, checksum: 0 };
        writer.put(&(roots, items)).map(|()| writer)
    }

    pub fn add(&mut self, id: NodeId, item: &Item) -> disk::Result<()> {
        self.put(&(id, item))
    }

    fn put(&mut self, value: &impl Serialize) -> disk::Result<()> {
        let bytes = wire::encode(value);
        self.checksum = crc32c::crc32c_append(self.checksum, &bytes);
        self.buffer.extend(bytes);
        if self.buffer.len() >= Self::BUFFER_BYTES {
            self.file.write_at(&self.buffer, self.written_bytes)?;
            self.written_bytes += std::mem::take(&mut self.buffer).len() as u64;
        }
        Ok(())
    }

    /// Also holds `spare_bytes` for the sections that follow.
    pub fn finish(mut self, spare_bytes: u64) -> disk::Result<Handle> {
        let bytes = self.written_bytes + self.buffer.len() as u64;
        let head = [(bytes - 8).to_le_bytes().into(), format::header(self.checksum)].concat();
        self.file.reserve(self.written_bytes..bytes + spare_bytes)?;
        match self.written_bytes {
            0 => self.buffer[..Self::HEAD_BYTES].copy_from_slice(&head),
            _ => self.file.write_at(&head, 0)?,
        }
        self.file.write_at(&self.buffer, self.written_bytes).map(|()| self.file)
    }
}

/// The file `record`, open for reading.
pub struct Record(Handle);

impl Record {
    pub fn open(directory: &Handle) -> disk::Result<Self> {
        directory.open(RECORD, OFlags::RDONLY).map(Self)
    }

    /// The stored value, which is cut short if the file is.
    pub fn bytes(&self, section: Section) -> disk::Result<Vec<u8>> {
        let size = self.0.stat()?.attributes.size;
        let (mut start, mut end) = (0, 0);
        for _ in 0..=section as usize {
            let mut length = [0; 8];
            self.0.read_at(&mut length, end)?;
            start = size.min(end + 8);
            end = size.min(start.saturating_add(u64::from_le_bytes(length)));
        }
        let mut bytes = vec![0; (end - start) as usize];
        self.0.read_at(&mut bytes, start).map(|()| bytes)
    }

    /// The error completes the sentence "it ...".
    pub fn read<T: DeserializeOwned>(&self, section: Section) -> Result<T, String> {
        format::decode(&self.bytes(section).map_err(unreadable)?)
    }
}

pub fn unreadable(errno: Errno) -> String {
    format!("cannot be read ({})", disk::cause(errno))
}
