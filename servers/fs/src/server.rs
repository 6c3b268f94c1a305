//! The `fs` service: its requests, its table of transactions, and its recovery.

use std::collections::HashMap;
use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use libtx::services::fs::{Attachment, Change, Request as Ask};
use libtx::services::{Counters, lm};
use libtx::text::show_path;
use libtx::{Connection, Failure, Request, Service, Tid, Vote, bulk};
use parking_lot::{Condvar, Mutex};

use crate::commit::{self, Plan, kept};
use crate::fuse::Session;
use crate::state::{self, Work};
use crate::transaction::Transaction;
use crate::view::View;
use crate::volume::Volume;
use crate::{Shared, format};

pub struct Server {
    connection: Connection,
    shared: Arc<Shared>,
    table: Mutex<HashMap<Tid, Row>>,
    /// Signalled when a transaction stops recovering.
    recovered: Condvar,
}

/// What others need to know of a transaction without waiting for it.
struct Row {
    transaction: Arc<Mutex<Transaction>>,
    volumes: Vec<PathBuf>,
    standing: Standing,
}

enum Standing {
    Starting,
    Serving(Arc<Session>),
    Adopting(Tid),
    /// It was found in the log, and nothing has been tried yet.
    Recovering,
    /// Its commit failed. Until that is mended, its volumes may be half changed.
    Unfinished,
}

impl Row {
    fn overlaps(&self, volumes: &[PathBuf]) -> Option<&PathBuf> {
        let touches = |own: &&PathBuf| {
            volumes.iter().any(|other| own.starts_with(other) || other.starts_with(own))
        };
        self.volumes.iter().find(touches)
    }
}

impl Server {
    /// Takes up the transactions that the log has as prepared, and clears away all others.
    pub fn recover(connection: Connection, shared: Arc<Shared>) -> Result<Self, Failure> {
        let mut table = HashMap::new();
        for lm::Record { tid, data } in lm::read(&connection)? {
            let unreadable =
                |why| Failure::fault(format!("the logged commit of transaction {tid} {why}"));
            let plan: Plan = format::decode(&data).map_err(unreadable)?;
            let (volumes, standing) = (plan.volumes(), Standing::Recovering);
            let mut transaction = Transaction::new(tid, &shared, &connection);
            transaction.recover(plan);
            table.insert(
                tid,
                Row { transaction: Arc::new(Mutex::new(transaction)), volumes, standing },
            );
        }
        let state = &shared.state;
        let found =
            state::transactions_in(&state.work).map_err(|errno| state.failure("list", errno))?;
        for tid in found.into_iter().filter(|tid| !table.contains_key(tid)) {
            if let Err(failure) = commit::clean_up(&mut Work::new(state.clone(), tid)) {
                eprintln!("fs: after transaction {tid}: {failure}");
            }
        }
        Ok(Self { connection, shared, table: Mutex::new(table), recovered: Condvar::new() })
    }

    /// Enters a new transaction, once no earlier commit is left half done in its volumes.
    fn admit(
        &self,
        tid: Tid,
        volumes: Vec<PathBuf>,
        standing: Standing,
    ) -> Result<Arc<Mutex<Transaction>>, Failure> {
        let mut table = self.table.lock();
        let is_awaited = |row: &Row| {
            matches!(row.standing, Standing::Recovering) && row.overlaps(&volumes).is_some()
        };
        self.recovered.wait_while(&mut table, |table| table.values().any(is_awaited));
        for (other, row) in table.iter() {
            match (&row.standing, &standing, row.overlaps(&volumes)) {
                _ if *other == tid => {
                    return Err(Failure::mistake("the transaction already has its files"));
                }
                (Standing::Unfinished, _, Some(volume)) => return Err(held_back(*other, volume)),
                (Standing::Adopting(one), Standing::Adopting(kept), _) if one == kept => {
                    return Err(being_committed(*kept));
                }
                _ => {}
            }
        }
        let transaction =
            Arc::new(Mutex::new(Transaction::new(tid, &self.shared, &self.connection)));
        table.insert(tid, Row { transaction: transaction.clone(), volumes, standing });
        Ok(transaction)
    }

    fn attach(&self, tid: Tid, wanted: Attachment, channels: Vec<OwnedFd>) -> Result<(), Failure> {
        let paths = wanted.volumes.iter().map(|volume| PathBuf::from(&volume.path)).collect();
        let transaction = self.admit(tid, paths, Standing::Starting)?;
        let steady = self.shared.gate.read();
        let volumes =
            wanted.volumes.iter().map(Volume::open_for_client).collect::<Result<_, _>>()?;
        let view = View::new(tid, self.shared.clone(), volumes, wanted.mapped_ids);
        drop(steady);
        let (shared, connection) = (self.shared.clone(), self.connection.clone());
        let session = Session::start(tid, shared, connection, view, wanted.lock_wait, channels)?;
        transaction.lock().serve(session.clone(), wanted.label);
        self.table.lock().entry(tid).and_modify(|row| row.standing = Standing::Serving(session));
        Ok(())
    }

    fn adopt(&self, tid: Tid, kept: Tid, force: bool) -> Result<(), Failure> {
        let changes = kept::load(&self.shared.state, kept)?;
        let volumes = changes.volumes.iter().map(|volume| PathBuf::from(&volume.path)).collect();
        let transaction = self.admit(tid, volumes, Standing::Adopting(kept))?;
        // It may have been committed or dropped while it was being read.
        kept::open(&self.shared.state, kept)?;
        transaction.lock().adopt(kept, changes, force)
    }

    fn discard(&self, tid: Tid, force: bool) -> Result<(), Failure> {
        if let Some(transaction) = self.unfinished(tid) {
            return transaction.lock().give_up(force);
        }
        let table = self.table.lock();
        if table.values().any(|row| matches!(row.standing, Standing::Adopting(kept) if kept == tid))
        {
            return Err(being_committed(tid));
        }
        kept::open(&self.shared.state, tid)?;
        kept::remove(&self.shared.state, tid)
    }

    fn force(&self, tid: Tid) -> Result<(), Failure> {
        let not_held =
            || Failure::mistake(format!("transaction {tid} is not waiting for the file server"));
        self.unfinished(tid).ok_or_else(not_held)?.lock().force();
        Ok(())
    }

    fn changes(&self, tid: Tid) -> Result<Vec<Change>, Failure> {
        match self.get(tid) {
            Some(transaction) => Ok(transaction.lock().changes()),
            None => Ok(kept::load(&self.shared.state, tid)?.summary()),
        }
    }

    fn volumes(&self, tid: Tid) -> Result<Vec<OsString>, Failure> {
        if let Some(row) = self.table.lock().get(&tid) {
            return Ok(row.volumes.iter().map(OsString::from).collect());
        }
        let kept = kept::list(&self.shared.state)?.into_iter().find(|kept| kept.tid == tid);
        Ok(kept.map(|kept| kept.volumes).unwrap_or_default())
    }

    fn wait_until_recovered(&self) {
        let is_recovering = |row: &Row| matches!(row.standing, Standing::Recovering);
        self.recovered
            .wait_while(&mut self.table.lock(), |table| table.values().any(is_recovering));
    }

    fn counters(&self) -> Counters {
        let counters = &self.shared.counters;
        let named =
            [("view_requests", &counters.view_requests), ("lock_waits", &counters.lock_waits)];
        named
            .into_iter()
            .map(|(name, count)| (name.into(), count.load(Ordering::Relaxed)))
            .collect()
    }

    fn get(&self, tid: Tid) -> Option<Arc<Mutex<Transaction>>> {
        Some(self.table.lock().get(&tid)?.transaction.clone())
    }

    fn unfinished(&self, tid: Tid) -> Option<Arc<Mutex<Transaction>>> {
        self.wait_until_recovered();
        let table = self.table.lock();
        let row = table.get(&tid).filter(|row| matches!(row.standing, Standing::Unfinished))?;
        Some(row.transaction.clone())
    }

    fn end(&self, tid: Tid) {
        if let Some(transaction) = self.get(tid) {
            transaction.lock().end();
        }
        self.table.lock().remove(&tid);
        self.recovered.notify_all();
    }

    /// Keeps other transactions from volumes that `tid` has still to change.
    fn hold_back(&self, tid: Tid, volumes: Vec<PathBuf>, half_changed: bool) {
        let mut table = self.table.lock();
        let exposed = table.iter().filter(|(other, _)| **other != tid && half_changed);
        let exposed: Vec<_> = exposed
            .filter_map(|(_, row)| match &row.standing {
                Standing::Serving(session) => {
                    Some((session.clone(), held_back(tid, row.overlaps(&volumes)?)))
                }
                _ => None,
            })
            .collect();
        table
            .entry(tid)
            .and_modify(|row| (row.volumes, row.standing) = (volumes, Standing::Unfinished));
        drop(table);
        self.recovered.notify_all();
        exposed.into_iter().for_each(|(session, failure)| session.doom(failure));
    }
}

fn held_back(tid: Tid, volume: &Path) -> Failure {
    let volume = show_path(volume);
    Failure::fault(format!(
        "the commit of transaction {tid} to {volume} is unfinished: run `txn recover`"
    ))
}

fn being_committed(kept: Tid) -> Failure {
    Failure::conflict(format!("transaction {kept} is being committed by another command"))
}

impl Service for Server {
    fn request(&self, mut request: Request) {
        let tid = request.tid().ok_or_else(|| Failure::mistake("this request needs a transaction"));
        match request.decode() {
            Ok(Ask::Attach(wanted)) => {
                let channels = request.take_descriptors();
                request.respond(tid.and_then(|tid| self.attach(tid, wanted, channels)));
            }
            Ok(Ask::Adopt { kept, force, .. }) => {
                request.respond(tid.and_then(|tid| self.adopt(tid, kept, force)))
            }
            Ok(Ask::Force { tid }) => request.respond(self.force(tid)),
            Ok(Ask::Discard { tid, force }) => request.respond(self.discard(tid, force)),
            Ok(Ask::Changes { tid }) => bulk::respond(request, self.changes(tid)),
            Ok(Ask::Volumes { tid }) => bulk::respond(request, self.volumes(tid)),
            Ok(Ask::Kept) => bulk::respond(request, kept::list(&self.shared.state)),
            Ok(Ask::Recovered) => {
                self.wait_until_recovered();
                request.respond(Ok(()));
            }
            Ok(Ask::Inspect { .. } | Ask::Waits) => request.fail(Failure::fault("not served yet")),
            Ok(Ask::Counters) => request.respond(Ok(self.counters())),
            Err(failure) => request.fail(failure),
        }
    }

    fn in_doubt(&self) -> Vec<Tid> {
        self.table.lock().keys().copied().collect()
    }

    fn prepare(&self, tid: Tid) -> Vote {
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

    fn abort(&self, tid: Tid) {
        self.end(tid);
    }
}
