//! Requests that make a view: for a transaction's programs, for a mount, or for a look.

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use libtx::open_files::{self, Room};
use libtx::services::fs::{Attachment, Base, Fate, Layers, Side};
use libtx::text::show_path;
use libtx::{Failure, Node, Tid};
use parking_lot::Mutex;

use crate::MountPoint;
use crate::commit::kept;
use crate::disk::{self, Errno, Handle};
use crate::fuse::{Mount, Session};
use crate::gate::Reach;
use crate::transaction::Transaction;
use crate::view::{Stop, View};
use crate::volume::Volume;

use super::Server;
use super::table::Standing;

impl Server {
    /// With `directory`, it is a mount of that.
    pub(super) fn attach(
        &self,
        tid: Tid,
        wanted: Attachment,
        channels: Vec<OwnedFd>,
        directory: Option<&Path>,
    ) -> Result<(), Failure> {
        let transaction = self.enter(tid, &wanted, !channels.is_empty())?;
        let (mut view, parent) = self.view_over(tid, &wanted)?;
        view.configure(&wanted).map_err(|path| {
            Failure::mistake(format!(
                "{} is not a volume of the transaction around this one",
                show_path(path)
            ))
        })?;
        let mount = directory
            .map(|directory| self.make_mount(&mut view, &wanted, directory))
            .transpose()?;
        let shared = self.shared.clone();
        let session = Session::start(tid, shared, view, wanted.lock_wait, channels, mount)?;
        transaction.lock().serve(session.clone(), parent, wanted);
        self.table.lock().entry(tid).and_modify(|row| row.standing = Standing::Serving(session));
        Ok(())
    }

    pub(super) fn overlay(&self, tid: Tid, wanted: Attachment) -> Result<Layers, Failure> {
        if wanted.base != Base::Volumes || wanted.serializable {
            return Err(Failure::mistake(
                "the overlay view lies only over the volumes themselves, and cannot be serializable",
            ));
        }
        let transaction = self.enter(tid, &wanted, true)?;
        let layers = transaction.lock().overlay(self.open_volumes(&wanted)?, wanted)?;
        self.table.lock().entry(tid).and_modify(|row| row.standing = Standing::Overlaid);
        Ok(layers)
    }

    fn enter(
        &self,
        tid: Tid,
        wanted: &Attachment,
        has_programs: bool,
    ) -> Result<Arc<Mutex<Transaction>>, Failure> {
        let paths = wanted.volumes.iter().map(|volume| PathBuf::from(&volume.path)).collect();
        let mut row = self.row(tid, paths, Standing::Starting);
        match (&wanted.fate, wanted.base) {
            (Fate::StayOpen { .. }, _) if wanted.serializable => {
                return Err(Failure::mistake(
                    "open work cannot be serializable, since its reads are not kept: \
                     leave out --keep, or review it with --ask",
                ));
            }
            (Fate::StayOpen { name }, Base::Volumes) => row.name.clone_from(name),
            (Fate::StayOpen { .. }, _) => {
                return Err(Failure::mistake("only a transaction of its own can stay open"));
            }
            (Fate::Apply, Base::Open(kept)) => row.kept = Some(kept),
            (Fate::Apply, _) => {}
        }
        // A view with no programs may be the very commit that would be waited for.
        if has_programs {
            self.await_mounts(|mount| mount.overlaps(&row.volumes).is_some());
        }
        self.admit(tid, row)
    }

    fn open_volumes(&self, wanted: &Attachment) -> Result<Arc<[Volume]>, Failure> {
        let _steady = self.shared.gate.look(&Reach::at(wanted.volumes.iter().map(|it| &it.path)));
        let open = |volume| match open_files::room() {
            Room::Reserved => Err(open_files::shortage()),
            Room::Scarce | Room::Ample => Volume::open_for_client(volume),
        };
        wanted.volumes.iter().map(open).collect()
    }

    pub(super) fn mount(
        &self,
        tid: Tid,
        wanted: Attachment,
        directory: &Path,
        path: PathBuf,
        channels: Vec<OwnedFd>,
    ) -> Result<(), Failure> {
        self.take_mount_point(tid, Some(directory), path)?;
        self.attach(tid, wanted, channels, Some(directory))
    }

    /// `directory` is what is to be shown at `path`, if that is on this node.
    pub(super) fn take_mount_point(
        &self,
        tid: Tid,
        directory: Option<&Path>,
        path: PathBuf,
    ) -> Result<(), Failure> {
        let is_hidden = |volume: &Path| volume.starts_with(&path);
        let in_use =
            self.table.lock().values().flat_map(|row| &row.volumes).any(|volume| is_hidden(volume));
        if in_use
            || is_hidden(&self.shared.state.path)
            || directory
                .is_some_and(|directory| is_hidden(directory) || path.starts_with(directory))
        {
            return Err(Failure::mistake(format!(
                "cannot mount on {}: choose a place outside what is mounted, and one that holds \
                 neither that, nor TXN_HOME, nor a running transaction's volume",
                show_path(&path)
            )));
        }
        let parent =
            Handle::open_directory(path.parent().unwrap_or(&path)).and_then(|parent| parent.stat());
        let parent = parent.map_err(|errno| disk::failure("examine", &path, errno))?.id();
        self.shared.mount_points.write().insert(tid, MountPoint { path, parent });
        Ok(())
    }

    fn make_mount(
        &self,
        view: &mut View,
        wanted: &Attachment,
        directory: &Path,
    ) -> Result<Mount, Failure> {
        let steady = self.shared.gate.look(&Reach::of(view.volumes()));
        let root = view.follow_from(directory).map_err(|stop| {
            disk::failure(
                "mount",
                directory,
                if let Stop::Refuse(errno) = stop { errno } else { Errno::STALE },
            )
        })?;
        drop(steady);
        let node = Node::from_env()?;
        let owner = node.connect_if_running()?.ok_or(libtx::Error::Disconnected)?;
        Ok(Mount {
            server: self.this.clone(),
            node,
            owner,
            attachment: wanted.clone(),
            root,
            turn: Mutex::new(()),
        })
    }

    /// A new view for `tid`, and the session that it lies over.
    fn view_over(
        &self,
        tid: Tid,
        wanted: &Attachment,
    ) -> Result<(View, Option<Arc<Session>>), Failure> {
        let (above, session) = match wanted.base {
            Base::Volumes => {
                let volumes = self.open_volumes(wanted)?;
                return Ok((View::over_volumes(tid, self.shared.clone(), volumes), None));
            }
            Base::Parent(parent) if self.shared.peers.parent(tid)? != Some(parent) => {
                return Err(Failure::mistake(format!("transaction {tid} is no child of {parent}")));
            }
            Base::Parent(parent) if self.is_overlaid(parent) => {
                return Err(Failure::mistake(format!(
                    "transaction {parent} has the overlay view, over which nothing can lie: \
                     run that one without --view, or start an independent one with `txn run --top`"
                )));
            }
            Base::Parent(parent) => (parent, self.serving(parent).ok_or_else(|| ended(parent))?),
            Base::Open(kept) if kept::describe(&self.shared.state, kept)?.open => {
                (kept, self.shelf.session(kept)?)
            }
            Base::Open(kept) => {
                let message =
                    format!("transaction {kept} is not open: it can only be committed or aborted");
                return Err(Failure::mistake(message));
            }
        };
        self.shared.locks.nest(tid, above);
        session.catch_up_with_guest();
        let _steady = self.shared.gate.look(session.reach());
        let view = View::over_parent(tid, session.view(), matches!(wanted.base, Base::Parent(_)));
        Ok((view.map_err(|_| ended(above))?, Some(session)))
    }

    pub(super) fn inspect(
        &self,
        tid: Tid,
        path: &Path,
        side: Side,
    ) -> Result<Option<(u32, Handle)>, Failure> {
        let overlaid = self.get(tid).filter(|_| self.is_overlaid(tid));
        let inspected = match overlaid {
            Some(transaction) => {
                transaction.lock().inspect(path, side)?.ok_or_else(|| ended(tid))?
            }
            None => {
                let session =
                    self.serving(tid).map_or_else(|| self.shelf.session_for_review(tid), Ok)?;
                if side == Side::After {
                    session.hear_from_guest();
                    session.enter(|view| view.inspect(path)).map_err(|_| ended(tid))?
                } else {
                    let _steady = self.shared.gate.look(session.reach());
                    View::beside(session.view()).and_then(|mut view| view.inspect(path))
                }
            }
        };
        inspected.map_err(|stop| match stop {
            Stop::Refuse(errno) if errno != Errno::STALE => disk::failure("read", path, errno),
            _ => Failure::conflict(format!(
                "{} was changed outside, and the transaction has no full copy of its own version",
                show_path(path)
            )),
        })
    }
}

pub(super) fn ended(tid: Tid) -> Failure {
    Failure::fault(format!("transaction {tid} has ended"))
}
