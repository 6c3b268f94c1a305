//! The `fs` service: its requests and its recovery.

mod apart;
mod remote;
#[cfg(test)]
mod simulation;
mod table;
mod views;

use std::collections::HashMap;
use std::ffi::OsString;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use libtx::services::fs::{Adoption, Change, Request as Ask};
use libtx::services::{Counters, lm};
use libtx::{Failure, Request, Service, Tid, Vote, bulk, wire};
use parking_lot::{Condvar, Mutex};
use serde_bytes::ByteBuf;

use self::table::{Row, Standing, in_use};
use crate::changes::ChangeSet;
use crate::commit::{self, kept};
use crate::history::Undo;
use crate::shelf::Shelf;
use crate::state::{self, State, Work};
use crate::transaction::{Record, Transaction};
use crate::{Shared, format, overlay};

pub struct Server {
    this: Weak<Self>,
    shared: Arc<Shared>,
    shelf: Arc<Shelf>,
    table: Mutex<HashMap<Tid, Row>>,
    /// Signalled when a transaction ends or stops recovering.
    recovered: Condvar,
}

impl Server {
    /// Takes up the transactions that the log has as prepared, and clears away all others.
    pub fn recover(shared: Arc<Shared>) -> Result<Arc<Self>, Failure> {
        let shelf = Arc::new(Shelf::open(shared.clone())?);
        let mut table = HashMap::new();
        for lm::Record { tid, data } in shared.peers.records()? {
            let unreadable =
                |why| Failure::fault(format!("the logged commit of transaction {tid} {why}"));
            let record = format::decode_sound(&data, Record::is_sound).map_err(unreadable)?;
            let (volumes, kept, standing) = (record.volumes(), record.kept(), Standing::Recovering);
            let mut transaction = Transaction::new(tid, &shared, &shelf);
            transaction.recover(record);
            let transaction = Arc::new(Mutex::new(transaction));
            table.insert(
                tid,
                Row { transaction, volumes, standing, kept, name: None, is_ending: true },
            );
        }
        let state = &shared.state;
        let found =
            state::transactions_in(&state.work).map_err(|errno| state.failure("list", errno))?;
        if !found.is_empty() {
            // Kept work that was on its way out must not come back with half its files.
            state.work.sync().map_err(|errno| state.failure("sync", errno))?;
        }
        clean_up_after(state, found.into_iter().filter(|tid| !table.contains_key(tid)));
        overlay::scrap::remove(state, None);
        if let Err(failure) = state.history.trim() {
            crate::disk::report(&failure);
        }
        let (table, recovered) = (Mutex::new(table), Condvar::new());
        Ok(Arc::new_cyclic(|this| Self { this: this.clone(), shared, shelf, table, recovered }))
    }

    fn adopt(&self, tid: Tid, kept: Tid, how: Adoption) -> Result<(), Failure> {
        let volumes =
            kept::describe(&self.shared.state, kept)?.volumes.into_iter().map(PathBuf::from);
        let row = Row { kept: Some(kept), ..self.row(tid, volumes.collect(), Standing::Adopting) };
        self.admit(tid, row)?.lock().adopt(kept, how)
    }

    fn undo(&self, tid: Tid, commit: Tid, label: &str) -> Result<Vec<String>, Failure> {
        let undo = Undo::load(&self.shared.state, commit)?;
        self.admit(tid, self.row(tid, undo.volumes(), Standing::Starting))?
            .lock()
            .undo(&undo, label)
    }

    fn discard(&self, tid: Tid, force: bool) -> Result<(), Failure> {
        if let Some(transaction) = self.unfinished(tid) {
            return transaction.lock().give_up(force);
        }
        let table = self.table.lock();
        if let Some((&other, row)) = table.iter().find(|(_, row)| row.kept == Some(tid)) {
            return Err(in_use(tid, other, row));
        }
        kept::open(&self.shared.state, tid)?;
        kept::remove(&self.shared.state, tid)?;
        self.shelf.changed(tid);
        Ok(())
    }

    fn force(&self, tid: Tid) -> Result<(), Failure> {
        let not_held =
            || Failure::mistake(format!("transaction {tid} is not waiting for the file server"));
        self.unfinished(tid).ok_or_else(not_held)?.lock().force();
        Ok(())
    }

    fn changes(&self, tid: Tid) -> Result<Vec<Change>, Failure> {
        self.await_mounts(|window| window.kept == Some(tid));
        match self.get(tid) {
            Some(transaction) => transaction.lock().changes(),
            None => Ok(kept::load(&self.shared.state, tid)?.summary()),
        }
    }

    fn moved_directories(&self, tid: Tid) -> Vec<OsString> {
        let find = |changes: &ChangeSet| {
            let moved = changes.nodes().filter(|(_, node)| {
                let place = node.directory().and_then(|own| own.place.as_ref());
                let is_given = node.directory().is_some() && node.edited.owner;
                let is_moved = place.is_some() && place != node.base_place();
                !node.is_new() && node.attributes.links > 0 && (is_moved || is_given)
            });
            moved.map(|(id, _)| changes.shown_path(id).into()).collect()
        };
        self.serving(tid)
            .and_then(|session| session.enter(|view| find(view.changes())).ok())
            .unwrap_or_default()
    }

    fn volumes(&self, tid: Tid) -> Result<Vec<OsString>, Failure> {
        if let Some(row) = self.table.lock().get(&tid) {
            return Ok(row.volumes.iter().map(OsString::from).collect());
        }
        let kept = kept::list(&self.shared.state)?.into_iter().find(|kept| kept.tid == tid);
        Ok(kept.map(|kept| kept.volumes).unwrap_or_default())
    }

    fn joined(&self) -> Vec<(Tid, Tid)> {
        let table = self.table.lock();
        let rows = table.iter().filter(|(_, row)| !matches!(row.standing, Standing::Adopting));
        rows.filter_map(|(&tid, row)| Some((tid, row.kept?))).collect()
    }

    fn counters(&self) -> Counters {
        let counters = &self.shared.counters;
        let named =
            [("view_requests", &counters.view_requests), ("lock_waits", &counters.lock_waits)];
        let counted = named.map(|(name, count)| (name, count.load(Ordering::Relaxed)));
        let usage = self.shared.state.history.usage();
        let history = [
            ("history_commits", usage.commits),
            ("history_bytes", usage.bytes),
            ("history_max_bytes", usage.bounds.max_bytes),
            ("history_max_seconds", usage.bounds.max_age.as_secs()),
        ];
        let watches = [("view_watches", crate::disk::Lookout::watches_in_use() as u64)];
        let all = counted.into_iter().chain(watches).chain(history);
        all.map(|(name, count)| (name.into(), count)).collect()
    }
}

fn only(descriptors: Vec<OwnedFd>) -> Result<OwnedFd, Failure> {
    descriptors
        .into_iter()
        .next()
        .ok_or_else(|| Failure::mistake("this request needs a descriptor"))
}

fn clean_up_after(state: &Arc<State>, ended: impl IntoIterator<Item = Tid>) {
    for tid in ended {
        if let Err(failure) = commit::clean_up(&mut Work::new(state.clone(), tid)) {
            crate::disk::report(format_args!("after transaction {tid}: {failure}"));
        }
    }
}

impl Service for Server {
    fn request(&self, mut request: Request) {
        let tid = request.tid().ok_or_else(|| Failure::mistake("this request needs a transaction"));
        let history = &self.shared.state.history;
        match request.decode() {
            Ok(Ask::Attach(wanted)) => {
                let channels = request.take_descriptors();
                request.respond(tid.and_then(|tid| self.attach(tid, wanted, channels, None)));
            }
            Ok(Ask::Overlay(wanted)) => {
                request.respond(tid.and_then(|tid| self.overlay(tid, wanted)))
            }
            Ok(Ask::Mount { attachment, directory, mount_point }) => {
                let (directory, channels) = (Path::new(&directory), request.take_descriptors());
                request.respond(tid.and_then(|tid| {
                    self.mount(tid, attachment, directory, mount_point.into(), channels)
                }));
            }
            Ok(Ask::Relay { slot, remote, mount_point }) => {
                let mut descriptors = request.take_descriptors();
                let line = (descriptors.len() > 1).then(|| descriptors.remove(1));
                let device = only(descriptors);
                request.respond(
                    tid.and_then(|tid| self.relay(tid, slot, remote, mount_point, (device?, line))),
                );
            }
            Ok(Ask::Admit { visit, is_trusted, mount }) => {
                let line = only(request.take_descriptors());
                request.respond(
                    tid.and_then(|tid| self.receive(tid, &visit, is_trusted, mount, line?)),
                );
            }
            Ok(Ask::Park { idle, max_bytes }) => {
                let parked = tid.map(|tid| self.serving(tid)?.park(idle, max_bytes));
                bulk::respond(request, parked.map(|parked| parked.map(ByteBuf::from)));
            }
            Ok(Ask::Unpark) => {
                let parked = bulk::unpack(request.take_descriptors());
                request.respond(tid.and_then(|tid| self.unpark(tid, &parked?)));
            }
            Ok(Ask::Adopt { kept, force, undoable, partly }) => {
                let paths =
                    partly.then(|| wire::decode(&bulk::unpack(request.take_descriptors())?));
                let how = paths.transpose().map(|only| Adoption { force, undoable, only });
                request.respond(tid.and_then(|tid| self.adopt(tid, kept, how?)));
            }
            Ok(Ask::Terms { tid }) => {
                bulk::respond(request, Ok(self.get(tid).and_then(|it| it.lock().terms().cloned())))
            }
            Ok(Ask::HasBegun { tid }) => {
                let ending = self.get(tid).filter(|_| self.serving(tid).is_none());
                request.respond(ending.map_or(Ok(false), |it| it.lock().has_begun()))
            }
            Ok(Ask::Force { tid }) => request.respond(self.force(tid)),
            Ok(Ask::Discard { tid, force }) => request.respond(self.discard(tid, force)),
            Ok(Ask::Changes { tid }) => bulk::respond(request, self.changes(tid)),
            Ok(Ask::Volumes { tid }) => bulk::respond(request, self.volumes(tid)),
            Ok(Ask::MovedDirectories { tid }) => {
                bulk::respond(request, Ok(self.moved_directories(tid)))
            }
            Ok(Ask::Kept) => bulk::respond(request, kept::list(&self.shared.state)),
            Ok(Ask::Recovered) => {
                self.wait_until_recovered();
                request.respond(Ok(()));
            }
            Ok(Ask::Settled) => {
                self.wait_until_settled();
                let state = &self.shared.state;
                let leftovers = std::mem::take(&mut *state.leftovers.lock());
                clean_up_after(state, leftovers);
                request.respond(kept::tidy(state));
            }
            Ok(Ask::Inspect { tid, path, side }) => match self.inspect(tid, Path::new(&path), side)
            {
                Ok(Some((mode, file))) => request.respond_with(Ok(Some(mode)), &[file.as_fd()]),
                nothing => request.respond(nothing.map(|_| None::<u32>)),
            },
            Ok(Ask::Waits) => bulk::respond(request, Ok(self.shared.locks.waits())),
            Ok(Ask::Joined) => bulk::respond(request, Ok(self.joined())),
            Ok(Ask::History { limit }) => bulk::respond(request, history.log(limit)),
            Ok(Ask::Undo { commit, label }) => {
                bulk::respond(request, tid.and_then(|tid| self.undo(tid, commit, &label)))
            }
            Ok(Ask::Collect(collection)) => request.respond(history.collect(collection)),
            Ok(Ask::Progress { tid }) => request.respond(Ok(self.shared.progress.read(tid))),
            Ok(Ask::KeepApart { caller }) => {
                request.respond(tid.and_then(|tid| self.keep_apart(tid, caller)))
            }
            Ok(Ask::CheckApart) => request.respond(tid.and_then(|tid| self.check_apart(tid))),
            Ok(Ask::Refresh { tid }) => request.respond(self.refresh(tid)),
            Ok(Ask::Counters) => request.respond(Ok(self.counters())),
            Err(failure) => request.fail(failure),
        }
    }

    fn in_doubt(&self) -> Vec<Tid> {
        self.table.lock().keys().copied().collect()
    }

    fn prepare(&self, tid: Tid) -> Vote {
        self.table.lock().entry(tid).and_modify(|row| row.is_ending = true);
        let vote = self.get(tid).map_or(Vote::ReadOnly, |transaction| transaction.lock().prepare());
        if vote != Vote::Recoverable {
            self.end(tid);
        }
        vote
    }

    fn commit(&self, tid: Tid) -> Result<(), Failure> {
        let Some(transaction) = self.get(tid) else { return Ok(()) };
        let mut transaction = transaction.lock();
        let (committed, unfinished) = (transaction.commit(), transaction.unfinished());
        drop(transaction);
        match &committed {
            Ok(()) => self.end(tid),
            Err(_) => {
                let (volumes, half_changed) = unfinished.unwrap_or_default();
                self.hold_back(tid, volumes, half_changed);
            }
        }
        committed
    }

    fn promote(&self, child: Tid, parent: Tid) -> Result<(), Failure> {
        let promoted =
            self.get(child).map_or(Ok(()), |transaction| transaction.lock().promote(parent));
        self.end(child);
        promoted
    }

    fn abort(&self, tid: Tid) {
        self.end(tid);
    }
}
