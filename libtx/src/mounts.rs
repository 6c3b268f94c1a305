//! Mount tables. A view carries its transaction's id as its mount source, so a process's mount
//! table says which transactions it runs in.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use crate::{Error, Result, Tid};

/// The file system type of a served view.
pub const VIEW_TYPE: &str = "fuse.txn";
/// That of an overlay view.
pub const OVERLAY_TYPE: &str = "overlay";

/// A view of a peer's directory shows an entry of its file system's root whose name starts so.
#[doc(hidden)]
pub const REMOTE_PREFIX: &str = "remote-";

/// One line of `/proc/PID/mountinfo`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub id: u64,
    /// The directory of its file system that it shows.
    pub root: PathBuf,
    pub point: PathBuf,
    pub read_only: bool,
    /// The mount's own options, such as `rw,nosuid,noexec`.
    pub options: String,
    pub file_system: String,
    pub source: String,
    /// The transaction of which this is a view.
    pub view_of: Option<Tid>,
}

/// The mount source for a view of `tid`.
pub fn view_source(tid: Tid) -> String {
    format!("txn:{}", tid.to_token())
}

/// The mount source for the mounted file service that `tid` keeps up.
pub fn service_source(tid: Tid) -> String {
    format!("txn-mount:{}", tid.to_token())
}

#[doc(hidden)]
pub fn remote_name(slot: usize) -> String {
    format!("{REMOTE_PREFIX}{slot}")
}

impl Mount {
    /// The inverse of [`remote_name`].
    #[doc(hidden)]
    pub fn remote_slot(&self) -> Option<usize> {
        self.root.to_str()?.strip_prefix('/')?.strip_prefix(REMOTE_PREFIX)?.parse().ok()
    }

    /// The inverse of [`service_source`].
    pub fn served_by(&self) -> Option<Tid> {
        Tid::from_token(
            self.source.strip_prefix("txn-mount:").filter(|_| self.file_system == VIEW_TYPE)?,
        )
    }
}

/// This process's mounts.
pub fn own() -> Result<Vec<Mount>> {
    // The file shows no size, and with no room to start from it would be read in crumbs.
    let mut table = Vec::with_capacity(16 * 1024);
    let read = File::open("/proc/self/mountinfo").and_then(|mut file| file.read_to_end(&mut table));
    read.map_err(Error::io("cannot read the mount table: is /proc mounted?"))?;
    Ok(parse(&table))
}

/// The transactions that this process runs in.
pub fn enclosing_transactions() -> Result<Vec<Tid>> {
    let mut tids: Vec<Tid> = own()?.iter().filter_map(|mount| mount.view_of).collect();
    tids.sort_unstable();
    tids.dedup();
    Ok(tids)
}

/// The innermost transaction among those that `mounts` show. A child is younger than its parent.
pub fn innermost(mounts: &[Mount]) -> Option<Tid> {
    mounts.iter().filter_map(|mount| mount.view_of).max()
}

pub fn parse(table: &[u8]) -> Vec<Mount> {
    table.split(|&byte| byte == b'\n').filter_map(parse_line).collect()
}

fn parse_line(line: &[u8]) -> Option<Mount> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let text = |index: usize| fields.get(index).map(|field| String::from_utf8_lossy(field));
    let dash = 6 + fields.get(6..)?.iter().position(|field| field == b"-")?;
    let (options, file_system, source) = (text(5)?, text(dash + 1)?, text(dash + 2)?);
    let read_only = |options: &str| options.split(',').any(|option| option == "ro");
    let token =
        source.strip_prefix("txn:").filter(|_| [VIEW_TYPE, OVERLAY_TYPE].contains(&&*file_system));
    Some(Mount {
        id: text(0)?.parse().ok()?,
        root: OsString::from_vec(unescape(fields[3])).into(),
        point: OsString::from_vec(unescape(fields[4])).into(),
        read_only: read_only(&options) || read_only(&text(dash + 3)?),
        view_of: token.and_then(Tid::from_token),
        options: options.into_owned(),
        file_system: file_system.into_owned(),
        source: source.into_owned(),
    })
}

/// Undoes the kernel's three-digit octal escapes.
fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(field.len());
    while let Some((&first, rest)) = field.split_first() {
        let digits = rest.get(..3).filter(|_| first == b'\\');
        let escaped =
            digits.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(first));
        field = &rest[if escaped.is_some() { 3 } else { 0 }..];
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_escaped_paths_and_views() {
        let tid = Tid::new(7, 41);
        let table = format!(
            "20 1 8:1 / /a\\040b\\134 rw,noexec shared:1 - ext4 /dev/x ro\n\
             21 20 0:9 /0 /v rw - fuse.txn {} rw\n",
            view_source(tid)
        );
        let mounts = parse(table.as_bytes());
        assert_eq!(mounts[0].point, PathBuf::from("/a b\\"));
        assert_eq!((mounts[0].read_only, mounts[0].view_of), (true, None));
        assert_eq!((mounts[1].read_only, mounts[1].view_of), (false, Some(tid)));
    }
}
