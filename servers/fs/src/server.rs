//! The `fs` service: its requests, its table of transactions, and its recovery.

use std::collections::HashMap;
use std::ffi::OsString;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use libtx::services::fs::{Adoption, Attachment, Base, Change, Fate, Request as Ask, Side};
use libtx::services::{Counters, lm};
use libtx::text::{show, show_path};
use libtx::{Connection, Failure, Node, Request, Service, Tid, Vote, bulk, wire};
use parking_lot::{Condvar, Mutex};

use crate::commit::{self, kept};
use crate::disk::{self, Errno, Handle};
use crate::fuse::{Mount, Session};
use crate::history::Undo;
use crate::shelf::Shelf;
use crate::state::{self, Work};
use crate::transaction::{Record, Transaction};
use crate::view::{Stop, View};
use crate::volume::Volume;
use crate::{MountPoint, Shared, format};

pub struct Server {
    this: Weak<Self>,
    connection: Connection,
    shared: Arc<Shared>,
    shelf: Arc<Shelf>,
    table: Mutex<HashMap<Tid, Row>>,
    /// Signalled when a transaction stops recovering.
    recovered: Condvar,
}

/// What others need to know of a transaction without waiting for it.
struct Row {
    transaction: Arc<Mutex<Transaction>>,
    volumes: Vec<PathBuf>,
    standing: Standing,
    /// The kept work that it adds to or commits.
    kept: Option<Tid>,
    /// The name under which it is to stay open.
    name: Option<String>,
}

enum Standing {
    Starting,
    Serving(Arc<Session>),
    Adopting,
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
    pub fn recover(connection: Connection, shared: Arc<Shared>) -> Result<Arc<Self>, Failure> {
        let shelf = Arc::new(Shelf::open(shared.clone(), connection.clone())?);
        let mut table = HashMap::new();
        for lm::Record { tid, data } in lm::read(&connection)? {
            let unreadable =
                |why| Failure::fault(format!("the logged commit of transaction {tid} {why}"));
            let record: Record = format::decode(&data).map_err(unreadable)?;
            let (volumes, kept, standing) = (record.volumes(), record.kept(), Standing::Recovering);
            let mut transaction = Transaction::new(tid, &shared, &shelf, &connection);
            transaction.recover(record);
            let transaction = Arc::new(Mutex::new(transaction));
            table.insert(tid, Row { transaction, volumes, standing, kept, name: None });
        }
        let state = &shared.state;
        let found =
            state::transactions_in(&state.work).map_err(|errno| state.failure("list", errno))?;
        for tid in found.into_iter().filter(|tid| !table.contains_key(tid)) {
            if let Err(failure) = commit::clean_up(&mut Work::new(state.clone(), tid)) {
                eprintln!("fs: after transaction {tid}: {failure}");
            }
        }
        if let Err(failure) = state.history.trim() {
            eprintln!("fs: {failure}");
        }
        let (table, recovered) = (Mutex::new(table), Condvar::new());
        Ok(Arc::new_cyclic(|this| Self {
            this: this.clone(),
            connection,
            shared,
            shelf,
            table,
            recovered,
        }))
    }

    fn row(&self, tid: Tid, volumes: Vec<PathBuf>, standing: Standing) -> Row {
        let transaction = Transaction::new(tid, &self.shared, &self.shelf, &self.connection);
        Row {
            transaction: Arc::new(Mutex::new(transaction)),
            volumes,
            standing,
            kept: None,
            name: None,
        }
    }

    /// Enters a new transaction, once no earlier commit is left half done in its volumes.
    fn admit(&self, tid: Tid, new: Row) -> Result<Arc<Mutex<Transaction>>, Failure> {
        let mut table = self.table.lock();
        let is_awaited = |row: &Row| {
            let is_related = row.overlaps(&new.volumes).is_some()
                || (row.kept.is_some() && row.kept == new.kept);
            matches!(row.standing, Standing::Recovering) && is_related
        };
        self.recovered.wait_while(&mut table, |table| table.values().any(is_awaited));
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

    /// With `directory`, it is a mount of that.
    fn attach(
        &self,
        tid: Tid,
        wanted: Attachment,
        channels: Vec<OwnedFd>,
        directory: Option<&Path>,
    ) -> Result<(), Failure> {
        let paths = wanted.volumes.iter().map(|volume| PathBuf::from(&volume.path)).collect();
        let mut row = self.row(tid, paths, Standing::Starting);
        match (&wanted.fate, wanted.base) {
            (Fate::StayOpen { name }, Base::Volumes) => row.name.clone_from(name),
            (Fate::StayOpen { .. }, _) => {
                return Err(Failure::mistake("only a transaction of its own can stay open"));
            }
            (Fate::Apply, Base::Open(kept)) => row.kept = Some(kept),
            (Fate::Apply, _) => {}
        }
        let transaction = self.admit(tid, row)?;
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
        let (shared, connection) = (self.shared.clone(), self.connection.clone());
        let session =
            Session::start(tid, shared, connection, view, wanted.lock_wait, channels, mount)?;
        transaction.lock().serve(session.clone(), parent, wanted);
        self.table.lock().entry(tid).and_modify(|row| row.standing = Standing::Serving(session));
        Ok(())
    }

    fn mount(
        &self,
        tid: Tid,
        wanted: Attachment,
        directory: &Path,
        path: PathBuf,
        channels: Vec<OwnedFd>,
    ) -> Result<(), Failure> {
        let is_hidden = |volume: &Path| volume.starts_with(&path);
        let in_use =
            self.table.lock().values().flat_map(|row| &row.volumes).any(|volume| is_hidden(volume));
        if in_use
            || is_hidden(directory)
            || is_hidden(&self.shared.state.path)
            || path.starts_with(directory)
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
        self.attach(tid, wanted, channels, Some(directory))
    }

    fn make_mount(
        &self,
        view: &mut View,
        wanted: &Attachment,
        directory: &Path,
    ) -> Result<Mount, Failure> {
        let steady = self.shared.gate.read();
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
                let _steady = self.shared.gate.read();
                let volumes =
                    wanted.volumes.iter().map(Volume::open_for_client).collect::<Result<_, _>>()?;
                return Ok((View::over_volumes(tid, self.shared.clone(), volumes), None));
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
        let _steady = self.shared.gate.read();
        let view = View::over_parent(tid, session.view(), matches!(wanted.base, Base::Parent(_)));
        Ok((view.map_err(|_| ended(above))?, Some(session)))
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

    fn inspect(&self, tid: Tid, path: &Path, side: Side) -> Result<Option<(u32, Handle)>, Failure> {
        let session = self.serving(tid).map_or_else(|| self.shelf.session_for_review(tid), Ok)?;
        let inspected = match side {
            Side::After => session.enter(|view| view.inspect(path)).map_err(|_| ended(tid))?,
            Side::Before => {
                let _steady = self.shared.gate.read();
                View::beside(session.view()).and_then(|mut view| view.inspect(path))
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

    pub fn has(&self, tid: Tid) -> bool {
        self.table.lock().contains_key(&tid)
    }

    pub fn serving(&self, tid: Tid) -> Option<Arc<Session>> {
        match &self.table.lock().get(&tid)?.standing {
            Standing::Serving(session) => Some(session.clone()),
            _ => None,
        }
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

    fn joined(&self) -> Vec<(Tid, Tid)> {
        let table = self.table.lock();
        let rows = table.iter().filter(|(_, row)| !matches!(row.standing, Standing::Adopting));
        rows.filter_map(|(&tid, row)| Some((tid, row.kept?))).collect()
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
        let counted = named.map(|(name, count)| (name, count.load(Ordering::Relaxed)));
        let usage = self.shared.state.history.usage();
        let history = [
            ("history_commits", usage.commits),
            ("history_bytes", usage.bytes),
            ("history_max_bytes", usage.bounds.max_bytes),
            ("history_max_seconds", usage.bounds.max_age.as_secs()),
        ];
        counted.into_iter().chain(history).map(|(name, count)| (name.into(), count)).collect()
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
        self.shared.mount_points.write().remove(&tid);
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

fn in_use(kept: Tid, user: Tid, row: &Row) -> Failure {
    Failure::conflict(match row.standing {
        Standing::Adopting => format!("transaction {kept} is being committed by another command"),
        _ => format!(
            "transaction {user} is still at work in transaction {kept}: wait for it, or run `txn abort {user}`"
        ),
    })
}

fn ended(tid: Tid) -> Failure {
    Failure::fault(format!("transaction {tid} has ended"))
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
            Ok(Ask::Mount { attachment, directory, mount_point }) => {
                let (directory, channels) = (Path::new(&directory), request.take_descriptors());
                request.respond(tid.and_then(|tid| {
                    self.mount(tid, attachment, directory, mount_point.into(), channels)
                }));
            }
            Ok(Ask::Adopt { kept, force, undoable, partly }) => {
                let paths =
                    partly.then(|| wire::decode(&bulk::unpack(request.take_descriptors())?));
                let how = paths.transpose().map(|only| Adoption { force, undoable, only });
                request.respond(tid.and_then(|tid| self.adopt(tid, kept, how?)));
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
