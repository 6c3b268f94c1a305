//! Changing a file's size, mode, owner and times.

use super::{Caller, Result, Shown, View, acl};
use crate::changes::NodeId;
use crate::disk::Time;

#[derive(Clone, Copy, PartialEq)]
pub enum NewTime {
    Now,
    At(Time),
}

#[derive(Default)]
pub struct SetAttributes {
    pub permissions: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<NewTime>,
    pub mtime: Option<NewTime>,
    /// Clear the setuid and setgid bits, as a write or a chown does.
    pub drops_privileges: bool,
}

impl View {
    pub fn set_attributes(
        &mut self,
        id: NodeId,
        wanted: &SetAttributes,
        caller: Caller,
    ) -> Result<Shown> {
        let times = [wanted.atime, wanted.mtime];
        let chowns = wanted.uid.is_some() || wanted.gid.is_some();
        let picks_a_time = times.iter().any(|time| matches!(time, Some(NewTime::At(_))));
        if wanted.permissions.is_some() || chowns || picks_a_time {
            self.check_owner(id)?;
        }
        if wanted.size.is_some() || times != [None, None] {
            self.check_writable(id)?;
        }
        self.claim(id)?;
        if let Some(size) = wanted.size {
            self.truncate(id, size, None)?;
        }
        if wanted.drops_privileges || chowns {
            self.drop_setid_bits(id, caller);
        }
        if chowns {
            self.set_owner(id, wanted.uid, wanted.gid)?;
        }
        if let Some(permissions) = wanted.permissions {
            if let Some(access) = self.xattr_if_supported(id, acl::ACCESS)? {
                self.put_xattr(id, acl::ACCESS, Some(acl::with_permissions(&access, permissions)))?;
            }
            self.set_permissions(id, permissions);
        }
        let now = self.now()?;
        let time = |new| if let NewTime::At(time) = new { time } else { now };
        let node = &mut self.changes[id];
        if let Some(atime) = wanted.atime {
            (node.attributes.atime, node.edited.atime) = (time(atime), true);
        }
        if let Some(mtime) = wanted.mtime {
            (node.attributes.mtime, node.edited.mtime) = (time(mtime), true);
        }
        node.attributes.ctime = now;
        self.show(id)
    }

    /// A program that copies a file gives the copy the ids that the original showed. So for a new
    /// file, naming both shown ids keeps the real ones.
    fn set_owner(&mut self, id: NodeId, uid: Option<u32>, gid: Option<u32>) -> Result<()> {
        let shown = self.shown_ids(id);
        let node = &mut self.changes[id];
        let real = (node.attributes.uid, node.attributes.gid);
        let copies = node.is_new() && (uid, gid) == (Some(shown.0), Some(shown.1));
        let (uid, gid) = if copies { real } else { (uid.unwrap_or(real.0), gid.unwrap_or(real.1)) };
        (node.attributes.uid, node.attributes.gid) = (uid, gid);
        node.edited.owner |= (uid, gid) != real;
        self.drop_capabilities(id)
    }

    pub(super) fn set_permissions(&mut self, id: NodeId, permissions: u32) {
        let node = &mut self.changes[id];
        node.edited.mode |= node.attributes.permissions() != permissions & 0o7777;
        node.attributes.mode = node.attributes.mode & libc::S_IFMT | permissions & 0o7777;
    }
}
