//! The table of transactions, and who may enter it.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use libtx::text::{show, show_path};
use libtx::{Failure, Tid};
use parking_lot::{Mutex, MutexGuard};

use crate::MountPoint;
use crate::commit::kept;
use crate::fuse::Session;
use crate::transaction::Transaction;

use super::Server;

const MOUNT_PATIENCE: Duration = Duration::from_secs(10);
/// A peer that can be reached gives an outcome well within this.
const DOUBT_PATIENCE: Duration = Duration::from_secs(4);

/// What others need to know of a transaction without waiting for it.
pub(super) struct Row {
    pub transaction: Arc<Mutex<Transaction>>,
    pub volumes: Vec<PathBuf>,
    pub standing: Standing,
    /// The kept work that it adds to or commits.
    pub kept: Option<Tid>,
    /// The name under which it is to stay open.
    pub name: Option<String>,
    /// It has been asked to prepare.
    pub is_ending: bool,
}

pub(super) enum Standing {
    Starting,
    Serving(Arc<Session>),
    /// Its command runs on an overlay.
    Overlaid,
    Adopting,
    /// It was found in the log, and nothing has been tried yet.
    Recovering,
    /// Its commit failed. Until that is mended, its volumes may be half changed.
    Unfinished,
}

impl Row {
    pub fn overlaps(&self, volumes: &[PathBuf]) -> Option<&PathBuf> {
        let touches = |own: &&PathBuf| {
            volumes.iter().any(|other| own.starts_with(other) || other.starts_with(own))
        };
        self.volumes.iter().find(touches)
    }
}

impl Server {
    pub(super) fn row(&self, tid: Tid, volumes: Vec<PathBuf>, standing: Standing) -> Row {
        let transaction = Transaction::new(tid, &self.shared, &self.shelf);
        Row {
            transaction: Arc::new(Mutex::new(transaction)),
            volumes,
            standing,
            kept: None,
            name: None,
            is_ending: false,
        }
    }

    /// Enters a new transaction, once no earlier commit is left half done in its volumes.
    pub(super) fn admit(&self, tid: Tid, new: Row) -> Result<Arc<Mutex<Transaction>>, Failure> {
        self.shelf.follow_volumes(&new.volumes);
        let mut table = self.table.lock();
        let is_recovering = |row: &Row| matches!(row.standing, Standing::Recovering);
        if new.name.is_some() {
            // Any of them may have that name, except a peer's.
            self.wait_for_rows(&mut table, |_, row| is_recovering(row), DOUBT_PATIENCE / 4);
        }
        let is_awaited = |_, row: &Row| {
            let is_related = row.overlaps(&new.volumes).is_some()
                || (row.kept.is_some() && row.kept == new.kept);
            is_recovering(row) && is_related
        };
        if let Some((other, peer)) = self.wait_for_rows(&mut table, is_awaited, DOUBT_PATIENCE) {
            return Err(Failure::conflict(format!(
                "transaction {other} holds these files, and waits for {peer} to say how it ends: \
                 try again when that node is back, or see `txn resolve --help`"
            )));
        }
        for (&other, row) in table.iter() {
            let adopts =
                [&row.standing, &new.standing].iter().any(|one| matches!(one, Standing::Adopting));
            match (
                &row.standing,
                row.overlaps(&new.volumes),
                row.kept.filter(|_| row.kept == new.kept),
            ) {
                _ if other == tid => {
                    return Err(Failure::mistake("the transaction already has its files"));
                }
                (Standing::Unfinished, Some(volume), _) => return Err(held_back(other, volume)),
                (_, _, Some(kept)) if adopts => return Err(in_use(kept, other, row)),
                _ => {}
            }
        }
        for MountPoint { path, .. } in self.shared.mount_points.read().values() {
            if new.volumes.iter().any(|volume| volume.starts_with(path)) {
                return Err(Failure::mistake(format!(
                    "cannot cover {}: `txn mount` serves it; unmount it, or name the directory that it shows",
                    show_path(path)
                )));
            }
        }
        if let Some(name) = &new.name {
            let stored =
                kept::list(&self.shared.state)?.into_iter().map(|work| (work.tid, work.name));
            let mut names = stored.chain(table.iter().map(|(tid, row)| (*tid, row.name.clone())));
            if let Some((other, _)) = names.find(|(_, taken)| *taken == new.name) {
                let name = show(name.as_bytes());
                let message = format!(
                    "transaction {other} has the name {name}: commit or abort it, or choose another"
                );
                return Err(Failure::mistake(message));
            }
        }
        let transaction = new.transaction.clone();
        table.insert(tid, new);
        Ok(transaction)
    }

    pub fn has(&self, tid: Tid) -> bool {
        self.table.lock().contains_key(&tid)
    }

    pub fn serving(&self, tid: Tid) -> Option<Arc<Session>> {
        match &self.table.lock().get(&tid)?.standing {
            Standing::Serving(session) => Some(session.clone()),
            _ => None,
        }
    }

    pub(super) fn is_overlaid(&self, tid: Tid) -> bool {
        self.table.lock().get(&tid).is_some_and(|row| matches!(row.standing, Standing::Overlaid))
    }

    /// Lets the mounts that `matter` commit what has been saved through them.
    pub(super) fn await_mounts(&self, matter: impl Fn(&Row) -> bool) {
        let session = |row: &Row| match &row.standing {
            Standing::Serving(session) if matter(row) => Some(session.clone()),
            _ => None,
        };
        let sessions: Vec<_> = self.table.lock().values().filter_map(session).collect();
        sessions.iter().for_each(|session| session.await_closed_files(MOUNT_PATIENCE));
    }

    pub(super) fn wait_until_recovered(&self) {
        let is_recovering = |_, row: &Row| matches!(row.standing, Standing::Recovering);
        self.wait_for_rows(&mut self.table.lock(), is_recovering, DOUBT_PATIENCE / 4);
    }

    /// Waits until no row `is_awaited`. After `patience` it is enough that all of those are in doubt,
    /// and it returns one of them with the peer that it waits for.
    fn wait_for_rows(
        &self,
        table: &mut MutexGuard<HashMap<Tid, Row>>,
        is_awaited: impl Fn(Tid, &Row) -> bool,
        patience: Duration,
    ) -> Option<(Tid, String)> {
        let awaited = |table: &HashMap<Tid, Row>| {
            Vec::from_iter(table.iter().filter(|(tid, row)| is_awaited(**tid, row)).map(|it| *it.0))
        };
        while self
            .recovered
            .wait_while_for(table, |it| !awaited(it).is_empty(), patience)
            .timed_out()
        {
            let doubts = MutexGuard::unlocked(table, || self.shared.peers.in_doubt());
            let (mut doubts, awaited) = (doubts.unwrap_or_default(), awaited(table));
            if awaited.iter().all(|tid| doubts.contains_key(tid)) {
                return doubts.remove_entry(awaited.first()?);
            }
        }
        None
    }

    /// Waits for the transactions that are ending now. The manager does not know of one whose
    /// prepare outlived its predecessor, and that may still have a hidden directory in a volume.
    pub(super) fn wait_until_settled(&self) {
        let is_unsettled =
            |row: &Row| row.is_ending && !matches!(row.standing, Standing::Unfinished);
        let mut table = self.table.lock();
        let awaited: Vec<Tid> =
            table.iter().filter(|(_, row)| is_unsettled(row)).map(|(tid, _)| *tid).collect();
        let is_awaited = |tid, row: &Row| awaited.contains(&tid) && is_unsettled(row);
        self.wait_for_rows(&mut table, is_awaited, DOUBT_PATIENCE / 4);
    }

    pub(super) fn get(&self, tid: Tid) -> Option<Arc<Mutex<Transaction>>> {
        Some(self.table.lock().get(&tid)?.transaction.clone())
    }

    pub(super) fn unfinished(&self, tid: Tid) -> Option<Arc<Mutex<Transaction>>> {
        self.wait_until_recovered();
        let table = self.table.lock();
        let row = table.get(&tid).filter(|row| matches!(row.standing, Standing::Unfinished))?;
        Some(row.transaction.clone())
    }

    pub(super) fn end(&self, tid: Tid) {
        if let Some(transaction) = self.get(tid) {
            transaction.lock().end();
        }
        self.table.lock().remove(&tid);
        self.shared.mount_points.write().remove(&tid);
        self.recovered.notify_all();
    }

    /// Keeps other transactions from volumes that `tid` has still to change.
    pub(super) fn hold_back(&self, tid: Tid, volumes: Vec<PathBuf>, half_changed: bool) {
        let mut table = self.table.lock();
        let exposed = table.iter().filter(|(other, _)| **other != tid && half_changed);
        let exposed: Vec<_> = exposed
            .filter_map(|(&other, row)| {
                let failure = held_back(tid, row.overlaps(&volumes)?);
                match &row.standing {
                    Standing::Serving(session) => Some((other, Some(session.clone()), failure)),
                    Standing::Overlaid => Some((other, None, failure)),
                    _ => None,
                }
            })
            .collect();
        table
            .entry(tid)
            .and_modify(|row| (row.volumes, row.standing) = (volumes, Standing::Unfinished));
        drop(table);
        self.recovered.notify_all();
        for (other, session, failure) in exposed {
            match session {
                Some(session) => session.doom(failure),
                // If the manager is out of reach, the transaction has aborted anyway.
                None => self.shared.peers.doom(other, failure).unwrap_or(()),
            }
        }
    }
}

fn held_back(tid: Tid, volume: &Path) -> Failure {
    let volume = show_path(volume);
    Failure::fault(format!(
        "the commit of transaction {tid} to {volume} is unfinished: run `txn recover`"
    ))
}

pub(super) fn in_use(kept: Tid, user: Tid, row: &Row) -> Failure {
    Failure::conflict(match row.standing {
        Standing::Adopting => format!("transaction {kept} is being committed by another command"),
        _ => format!(
            "transaction {user} is still at work in transaction {kept}: wait for it, or run `txn abort {user}`"
        ),
    })
}
