//! Requests for volumes that are on another node than their programs: from those programs' side, and from
//! the volume's.

use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::path::PathBuf;

use libtx::services::fs::{Attachment, Base, Remote, Visit};
use libtx::text::show_path;
use libtx::{Failure, Tid};

use super::Server;
use super::views::ended;
use crate::disk::Account;
use crate::volume;

impl Server {
    /// Without `remote`, it is the one that the parent has in `slot`.
    pub(super) fn relay(
        &self,
        tid: Tid,
        slot: usize,
        remote: Option<Remote>,
        mount_point: Option<OsString>,
        (device, line): (OwnedFd, Option<OwnedFd>),
    ) -> Result<(), Failure> {
        let terms = self.get(tid).and_then(|transaction| transaction.lock().terms().cloned());
        let (session, terms) = self.serving(tid).zip(terms).ok_or_else(|| ended(tid))?;
        let inherited = || match terms.base {
            Base::Parent(parent) => self.serving(parent)?.remote(slot),
            _ => None,
        };
        let remote = remote.or_else(inherited).ok_or(Failure::mistake(
            "the transaction around this one has no such volume on a peer",
        ))?;
        let (&Account { uid, gid, .. }, is_mount) = (Account::get(), mount_point.is_some());
        mount_point.map(|path| self.take_mount_point(tid, None, path.into())).transpose()?;
        let ids = terms.mapped_ids.or((uid != 0).then_some((uid, gid)));
        let visit = Visit { ids, lock_wait: terms.lock_wait, undoable: terms.undoable, is_mount };
        session.relay((device, line), (slot, remote), visit)
    }

    /// Serves the first volume of `tid` on `line`. For a `mount`, that is attached first.
    pub(super) fn receive(
        &self,
        tid: Tid,
        visit: &Visit,
        is_trusted: bool,
        mount: Option<Attachment>,
        line: OwnedFd,
    ) -> Result<(), Failure> {
        if let Some(wanted) = mount {
            let directory = wanted.volumes.first().map(|volume| PathBuf::from(&volume.path));
            self.attach(tid, wanted, Vec::new(), Some(&directory.unwrap_or_default()))?;
        }
        let session = self.serving(tid).ok_or_else(|| ended(tid))?;
        // Its path is what was found to be exported.
        let is_direct = session.enter(|view| {
            view.volumes()
                .first()
                .is_some_and(|it| volume::is_direct(&it.path, &it.stat) == Ok(true))
        });
        if is_direct != Ok(true) {
            return Err(Failure::conflict("the directory has been moved: run it again"));
        }
        session.admit(line, visit, is_trusted)
    }

    pub(super) fn unpark(&self, tid: Tid, parked: &[u8]) -> Result<(), Failure> {
        let resumed = self.serving(tid).ok_or_else(|| ended(tid))?.enter(|view| {
            let path = view.volumes().first().map(|volume| show_path(&volume.path));
            view.unpark(parked).ok_or_else(|| path.unwrap_or_default())
        });
        resumed.map_err(|_| ended(tid))?.map_err(|path| {
            Failure::conflict(format!(
                "{path} was replaced after this transaction read it: run it again"
            ))
        })
    }
}
