//! What a record holds, and how it lies on disk.
//!
//! The file `record` is a row of sections, each a 64-bit length and a [stored value](crate::format).
//! Prepare writes the first. Apply adds the others, and can do so again without harming the first.

use std::collections::BTreeMap;
use std::ffi::OsString;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::lineage::Version;
use crate::changes::{Edited, NodeId, XattrEdit};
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
    pub items: BTreeMap<NodeId, Item>,
}

/// A file or directory that the commit changes, or a directory above one.
#[derive(Serialize, Deserialize)]
pub struct Item {
    /// `None` if the commit creates it.
    pub before: Option<(Identity, Attributes)>,
    pub after: Attributes,
    pub edited: Edited,
    pub xattrs: BTreeMap<Name, XattrEdit>,
    pub names: Vec<Naming>,
    pub overwritten: Option<Overwritten>,
    /// Set if it loses every name that the commit knows of.
    pub removed: Option<Removed>,
    /// Set if the commit is an undo.
    pub restores: Option<Version>,
}

/// An entry of a directory.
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

pub type Stamps = BTreeMap<NodeId, Stamp>;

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

/// Removes all from `directory` whose name is `unwanted`. Returns whether there was any.
pub fn remove_where(directory: &Handle, unwanted: impl Fn(&[u8]) -> bool) -> disk::Result<bool> {
    let mut names = directory.list()?;
    names.retain(|entry| unwanted(&entry.name));
    names.iter().try_for_each(|entry| directory.remove_tree(&entry.name))?;
    Ok(!names.is_empty())
}

pub fn frame(value: &impl Serialize) -> Vec<u8> {
    let bytes = format::encode(value);
    [&(bytes.len() as u64).to_le_bytes()[..], &bytes].concat()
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
