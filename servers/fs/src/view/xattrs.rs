//! Extended attributes, with the ones that mean something: ACLs and capabilities.

use std::sync::Arc;

use super::{Result, Stop, View, acl};
use crate::changes::{NodeId, XattrEdit};
use crate::disk::{Errno, Kind, Name};

pub const CAPABILITIES: &[u8] = b"security.capability";

impl View {
    pub fn xattr(&self, node: NodeId, name: &[u8]) -> Result<Option<Vec<u8>>> {
        if let Some(edit) = self.changes[node].xattrs.get(name) {
            return Ok(edit.after.clone());
        }
        self.base_xattr(node, name)
    }

    pub fn xattr_names(&self, node: NodeId) -> Result<Vec<Name>> {
        let mut names = self.base_xattr_names(node)?;
        let edits = &self.changes[node].xattrs;
        names.retain(|name| !edits.contains_key(name));
        names.extend(edits.iter().filter(|edit| edit.1.after.is_some()).map(|edit| edit.0.clone()));
        Ok(names)
    }

    /// Sets or removes one. `flags` are those of `setxattr`.
    pub fn set_xattr(
        &mut self,
        id: NodeId,
        name: &[u8],
        value: Option<&[u8]>,
        flags: i32,
    ) -> Result<()> {
        let is_sticky = self.changes[id].attributes.mode & libc::S_ISVTX != 0;
        if name.starts_with(b"user.") && !(is_sticky && self.changes[id].kind() == Kind::Directory)
        {
            self.check_writable(id)
        } else {
            self.check_owner(id)
        }?;
        // The volume knows which kinds of name it can store.
        if self.volume_of(id).root.xattr(name) == Err(Errno::NOTSUP) {
            return Err(Errno::NOTSUP.into());
        }
        self.claim(id)?;
        let is_acl = [acl::ACCESS, acl::DEFAULT].contains(&name);
        match (self.xattr(id, name)?.is_some(), value) {
            (true, _) if flags & libc::XATTR_CREATE != 0 => return Err(Errno::EXIST.into()),
            (false, None) if is_acl => return Ok(()),
            (false, None) => return Err(Errno::NODATA.into()),
            (false, _) if flags & libc::XATTR_REPLACE != 0 => return Err(Errno::NODATA.into()),
            _ => {}
        }
        let mut value = value.map(<[u8]>::to_vec);
        if let (acl::ACCESS, Some(access)) = (name, &value) {
            let special = self.changes[id].attributes.mode & 0o7000;
            self.set_permissions(id, special | acl::permissions(access));
            value = value.filter(|access| acl::is_extended(access));
        }
        self.put_xattr(id, name, value)?;
        self.changes[id].attributes.ctime = self.now()?;
        self.default_acls.remove(&id);
        Ok(())
    }

    pub fn drop_setgid(&mut self, node: NodeId) {
        self.set_permissions(node, self.changes[node].attributes.mode & !libc::S_ISGID);
    }

    pub(super) fn put_xattr(
        &mut self,
        id: NodeId,
        name: &[u8],
        after: Option<Vec<u8>>,
    ) -> Result<()> {
        let before = match self.changes[id].xattrs.get(name) {
            Some(edit) => edit.before.clone(),
            None => self.xattr(id, name)?,
        };
        let xattrs = &mut self.changes[id].xattrs;
        if before.is_none() && after.is_none() {
            xattrs.remove(name);
        } else {
            xattrs.insert(name.into(), XattrEdit { before, after });
        }
        Ok(())
    }

    /// As [`xattr`](Self::xattr), where a file system without support simply has none.
    pub(super) fn xattr_if_supported(&self, node: NodeId, name: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.xattr(node, name) {
            Err(Stop::Refuse(Errno::NOTSUP)) => Ok(None),
            value => value,
        }
    }

    pub(super) fn default_acl(&mut self, directory: NodeId) -> Result<Option<Arc<[u8]>>> {
        if let Some(known) = self.default_acls.get(&directory) {
            return Ok(known.clone());
        }
        let found = self.xattr_if_supported(directory, acl::DEFAULT)?.map(Arc::from);
        self.default_acls.insert(directory, found.clone());
        Ok(found)
    }

    /// A write or a chown takes a program's capabilities away.
    pub(super) fn drop_capabilities(&mut self, id: NodeId) -> Result<()> {
        let node = &self.changes[id];
        let may_have = node.xattrs.contains_key(CAPABILITIES) || !node.edited.contents;
        if node.kind() == Kind::File
            && may_have
            && self.xattr_if_supported(id, CAPABILITIES)?.is_some()
        {
            self.put_xattr(id, CAPABILITIES, None)?;
        }
        Ok(())
    }
}
