//! One file of an upper layer, and the marks that overlayfs keeps in its extended attributes.

use std::collections::BTreeMap;

use crate::disk::{Errno, Handle, Name, Result, Stat};

pub type Xattrs = BTreeMap<Name, Vec<u8>>;

/// An origin starts with a version, a magic number, a length and flags. Then come the type of a file
/// handle, the id of its file system, and the handle.
const TYPE_OFFSET: usize = 4;
const HANDLE_OFFSET: usize = 21;

/// A program's own attribute with a mark's prefix is stored with this after that.
const ESCAPE: &[u8] = b"overlay.";

pub struct Upper {
    pub stat: Stat,
    /// As programs see them.
    pub xattrs: Xattrs,
    /// Some of its attributes must not reach a volume as they are stored.
    pub has_marks: bool,
    /// It was copied up, from the file with this [handle](Handle::file_handle) unless that is empty.
    pub origin: Option<Vec<u8>>,
    /// Where the lower layer has it: a name in the same directory, or a path that starts with `/`.
    pub redirect: Option<Vec<u8>>,
    /// A directory that shows nothing of the lower layer.
    pub is_opaque: bool,
    /// A file whose bytes are still those of the lower layer.
    pub is_hollow: bool,
}

impl Upper {
    pub fn read(file: &Handle, stat: Stat, is_trusted: bool) -> Result<Self> {
        let (xattrs, has_marks, origin, redirect, is_opaque, is_hollow) = Default::default();
        let mut upper = Self { stat, xattrs, has_marks, origin, redirect, is_opaque, is_hollow };
        let prefix = mark_prefix(is_trusted);
        for (name, value) in stored_xattrs(file)? {
            let Some(mark) = name.strip_prefix(prefix) else {
                upper.xattrs.insert(name, value);
                continue;
            };
            upper.has_marks = true;
            match mark {
                b"origin" => upper.origin = Some(handle_in(&value)),
                b"redirect" => upper.redirect = Some(value),
                b"opaque" => upper.is_opaque = value == b"y",
                b"metacopy" => upper.is_hollow = true,
                _ => upper.xattrs.extend(
                    mark.strip_prefix(ESCAPE).map(|own| ([prefix, own].concat().into(), value)),
                ),
            }
        }
        Ok(upper)
    }

    pub fn is_copied_up(&self) -> bool {
        self.origin.is_some() || self.redirect.is_some() || self.is_hollow
    }
}

/// Whether it stands for a name that was removed.
pub fn is_whiteout(stat: &Stat) -> bool {
    stat.attributes.mode & libc::S_IFMT == libc::S_IFCHR && stat.attributes.device_number == 0
}

pub fn mark_prefix(is_trusted: bool) -> &'static [u8] {
    if is_trusted { b"trusted.overlay." } else { b"user.overlay." }
}

pub fn allows_trusted_marks(scratch: &Handle) -> bool {
    scratch.set_xattr(b"trusted.txn", Some(b"")).is_ok()
}

/// Those attributes of a volume's file that overlayfs copies up.
pub fn own_xattrs(file: &Handle, is_trusted: bool) -> Result<Xattrs> {
    let mut xattrs = stored_xattrs(file)?;
    xattrs.retain(|name, _| !name.starts_with(mark_prefix(is_trusted)));
    Ok(xattrs)
}

pub fn stored_xattrs(file: &Handle) -> Result<Xattrs> {
    let names = match file.xattr_names() {
        Err(Errno::NOTSUP) => Vec::new(),
        names => names?,
    };
    let mut xattrs = Xattrs::new();
    for name in names {
        let value = file.xattr(&name)?;
        xattrs.extend(value.map(|value| (name, value)));
    }
    Ok(xattrs)
}

fn handle_in(origin: &[u8]) -> Vec<u8> {
    match origin.get(HANDLE_OFFSET..) {
        Some(handle) => [&origin[TYPE_OFFSET..=TYPE_OFFSET], handle].concat(),
        None => Vec::new(),
    }
}
