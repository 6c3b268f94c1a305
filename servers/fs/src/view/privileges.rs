//! When a file loses its setuid and setgid bits. The kernel leaves that to the server.

use std::fs;
use std::time::Duration;

use super::{Result, View};
use crate::changes::NodeId;
use crate::disk::{Account, Errno, Kind};

/// The thread that makes a call.
#[derive(Clone, Copy)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    pub pid: u32,
}

impl Caller {
    pub const NOBODY: Self = Self { uid: u32::MAX, gid: u32::MAX, pid: 0 };

    pub fn is_root(&self) -> bool {
        self.uid == 0 && Account::get().uid == 0
    }

    fn is_in(&self, gid: u32) -> bool {
        let account = Account::get();
        if account.uid != 0 {
            // Only the user can call, and perhaps under other ids than the real ones.
            return account.is_in(gid);
        }
        self.is_root() || self.gid == gid || self.has_supplementary_group(gid)
    }

    /// `false` also if the server may not look.
    fn is_in_chown(&self) -> bool {
        #[cfg(target_arch = "x86_64")]
        const CALLS: &[libc::c_long] =
            &[libc::SYS_chown, libc::SYS_lchown, libc::SYS_fchown, libc::SYS_fchownat];
        #[cfg(not(target_arch = "x86_64"))]
        const CALLS: &[libc::c_long] = &[libc::SYS_fchown, libc::SYS_fchownat];
        // The kernel tells only once the thread has gone to sleep for the reply.
        let ask = |_| {
            std::thread::sleep(Duration::from_micros(50));
            fs::read_to_string(format!("/proc/{}/syscall", self.pid)).unwrap_or_default()
        };
        let call = (0..1000).map(ask).find(|call| !call.starts_with("running"));
        let number = call.and_then(|call| call.split(' ').next()?.parse().ok());
        number.is_some_and(|number| CALLS.contains(&number))
    }

    fn has_supplementary_group(&self, gid: u32) -> bool {
        let status = fs::read(format!("/proc/{}/status", self.pid)).unwrap_or_default();
        let status = String::from_utf8_lossy(&status);
        let groups = status.lines().find_map(|line| line.strip_prefix("Groups:"));
        groups.unwrap_or_default().split_whitespace().any(|group| group.parse() == Ok(gid))
    }
}

impl View {
    /// The bits that a chown by `caller` clears, as does a write without the right to keep them.
    fn setid_bits(&self, id: NodeId, caller: Caller) -> u32 {
        let file = &self.changes[id].attributes;
        let bits = file.mode & (libc::S_ISUID | libc::S_ISGID);
        if file.kind() == Kind::Directory {
            return 0;
        }
        // Without the group's execute bit, setgid is no privilege for a member of the group.
        let is_inert = file.mode & (libc::S_ISGID | libc::S_IXGRP) == libc::S_ISGID;
        if is_inert && caller.is_in(file.gid) { bits & !libc::S_ISGID } else { bits }
    }

    pub(super) fn drop_setid_bits(&mut self, id: NodeId, caller: Caller) {
        let permissions = self.changes[id].attributes.permissions();
        self.set_permissions(id, permissions & !self.setid_bits(id, caller));
    }

    /// Whether a request that sets no attribute at all is to clear the bits. The kernel sends one
    /// for `chown(-1, -1)`, and before a write or `fallocate` that takes the bits or capabilities.
    pub fn blank_change_drops_bits(&mut self, id: NodeId, caller: Caller) -> Result<bool> {
        let lost_capabilities = std::mem::take(&mut self.live(id).lost_capabilities);
        if self.setid_bits(id, caller) == 0 {
            return Ok(false);
        } else if self.is_being_written(id) && !caller.is_in_chown() {
            return Ok(!(lost_capabilities && caller.is_root()));
        }
        let owns = caller.is_root() || caller.uid == self.shown_ids(id).0 && !self.is_foreign(id);
        if owns { Ok(true) } else { Err(Errno::PERM.into()) }
    }

    /// Notes that the kernel has had an extended attribute removed.
    pub fn note_removal(&mut self, id: NodeId, name: &[u8]) {
        self.live(id).lost_capabilities = name == super::CAPABILITIES;
    }
}
