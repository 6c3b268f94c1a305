//! Other people's files, in the view of an ordinary user.
//!
//! The kernel checks permissions against the owners that the view shows. But it will not write to
//! or delete a file whose owner or group the user namespace does not map. So a file that the user
//! may change is shown as the user's own, and the real checks on it are made here.

use rustix::fs::Access;
use serde::{Deserialize, Serialize};

use super::{Result, View, acl};
use crate::changes::NodeId;
use crate::disk::{Account, Errno, Kind, OFlags};

const NOBODY: u32 = 65534;

/// What the user may do with a file of another owner.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Rights {
    writable: bool,
    shown_as_own: bool,
}

impl View {
    pub(super) fn is_foreign(&self, node: NodeId) -> bool {
        !Account::get().acts_for(self.changes[node].attributes.uid)
    }

    pub(super) fn find_rights(&self, id: NodeId) -> Rights {
        if !self.is_foreign(id) {
            return Rights::default();
        }
        let Ok(Some(file)) = self.open_real(id, OFlags::PATH) else { return Rights::default() };
        let node = &self.changes[id];
        let writable = match node.kind() {
            Kind::Symlink => false,
            Kind::Directory => file.check_access(Access::WRITE_OK | Access::EXEC_OK).is_ok(),
            Kind::File | Kind::Special => file.check_access(Access::WRITE_OK).is_ok(),
        };
        let removable = node.base_place().is_some_and(|place| {
            self.check_writable(place.directory).is_ok()
                && self.check_may_unlink(place.directory, id).is_ok()
        });
        // The kernel could not read an ACL that names an unmapped id, but skips it for the owner.
        let has_acl = || matches!(file.xattr(acl::ACCESS), Ok(Some(_)));
        Rights { writable, shown_as_own: writable || removable || has_acl() }
    }

    pub(super) fn shown_ids(&self, node: NodeId) -> (u32, u32) {
        let real = &self.changes[node].attributes;
        let is_own =
            |uid| if self.visitor.is_some() { !self.is_foreign(node) } else { real.uid == uid };
        match self.visitor.map_or(self.mapped_ids, |visitor| visitor.shown_ids) {
            None => (real.uid, real.gid),
            Some(own) if is_own(own.0) || self.is(node, |live| live.rights.shown_as_own) => own,
            Some((_, gid)) if Account::get().is_in(real.gid) => (NOBODY, gid),
            Some(_) => (NOBODY, NOBODY),
        }
    }

    pub(super) fn check_owner(&self, node: NodeId) -> Result<()> {
        if self.is_foreign(node) { Err(Errno::PERM.into()) } else { Ok(()) }
    }

    pub(super) fn check_writable(&self, node: NodeId) -> Result<()> {
        if self.is(node, |live| live.frozen) {
            return Err(Errno::PERM.into());
        }
        let allowed = !self.is_foreign(node) || self.is(node, |live| live.rights.writable);
        if allowed { Ok(()) } else { Err(Errno::ACCESS.into()) }
    }

    pub(super) fn check_readable(&self, node: NodeId) -> Result<()> {
        if self.is_foreign(node)
            && let Some(file) = self.open_real(node, OFlags::PATH)?
        {
            file.check_access(Access::READ_OK)?;
        }
        Ok(())
    }

    /// In a sticky directory, only the owner of the file or of the directory may.
    pub(super) fn check_may_unlink(&self, directory: NodeId, node: NodeId) -> Result<()> {
        let sticky = self.changes[directory].attributes.mode & libc::S_ISVTX != 0;
        if sticky && self.is_foreign(directory) { self.check_owner(node) } else { Ok(()) }
    }

    /// The rule of `fs.protected_hardlinks`, which every distribution turns on.
    pub(super) fn check_may_link(&self, id: NodeId) -> Result<()> {
        let node = &self.changes[id];
        let plain = node.kind() == Kind::File && node.attributes.mode & 0o6000 == 0;
        if plain && self.check_writable(id).and_then(|()| self.check_readable(id)).is_ok() {
            return Ok(());
        }
        self.check_owner(id)
    }
}
