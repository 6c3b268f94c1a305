//! Makes a PostgreSQL database a two-phase participant.
//!
//! For each database that a family of transactions uses, this server holds one real transaction open, and is a
//! proxy through which unmodified clients work in it. It votes by `PREPARE TRANSACTION`.

mod backend;
mod conversation;
mod database;
mod door;
mod ledger;
mod session;
mod sql;
mod tls;
pub mod url;
mod wire;

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{io, thread};

use libtx::services::postgres::{self, NAME, Request as Ask, Settings};
use libtx::services::{fs, tm};
use libtx::wire::ToBroker;
use libtx::{
    Class, Connection, Error, Failure, Node, Outcome, Request, Result, Service, Tid, Transaction,
    Vote, pause, text,
};
use parking_lot::{Condvar, Mutex};

use crate::backend::Backend;
use crate::database::Database;
use crate::door::Door;
use crate::ledger::{Entry, Ledger};

/// For how long an outcome waits for a database that is away, before it is left to the background.
const PATIENCE: Duration = Duration::from_secs(5);
const RETRY_PAUSES: std::ops::Range<Duration> = Duration::from_millis(100)..Duration::from_secs(10);

struct Server {
    this: Weak<Self>,
    node: Node,
    connection: Connection,
    /// Children are begun on this, since their owner cannot be their server.
    owner: Connection,
    ledger: Ledger,
    doors: Mutex<Vec<Arc<Door>>>,
    last_number: AtomicU64,
    /// The connections that have prepared.
    backends: Mutex<HashMap<Tid, Vec<Backend>>>,
    arrears: Mutex<Arrears>,
    changed: Condvar,
}

#[derive(Default)]
struct Arrears {
    /// Found in the ledger at the start, and not yet told of their outcomes.
    in_doubt: HashSet<Tid>,
    /// Whether each is to commit.
    unsettled: HashMap<Tid, bool>,
}

/// Whether the node has something to settle. Otherwise this server starts only when asked for.
pub fn is_in_use(home: &Path) -> bool {
    Ledger::of(home).transactions().map_or(true, |tids| !tids.is_empty())
}

/// Recovers, and serves until the node stops.
pub fn run(connection: &Connection, home: &Path) -> Result<()> {
    connection.register(NAME, Class::TwoPhase)?;
    let (node, ledger) = (Node::at(home)?.never_started(), Ledger::of(home));
    let in_doubt =
        ledger.transactions().map_err(Error::io("cannot list the prepared transactions"))?;
    let arrears =
        Mutex::new(Arrears { in_doubt: in_doubt.into_iter().collect(), ..Arrears::default() });
    let (owner, connection, (doors, last_number, backends, changed)) =
        (node.connect()?, connection.clone(), Default::default());
    let server = Arc::new_cyclic(|this| Server {
        this: this.clone(),
        node,
        connection,
        owner,
        ledger,
        doors,
        last_number,
        backends,
        arrears,
        changed,
    });
    let own = server.clone();
    spawn(move || own.pursue_arrears()).map_err(Error::io("cannot start a thread"))?;
    libtx::serve(&server.connection, server.clone())
}

fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    thread::Builder::new().spawn(work).map(drop)
}

impl Server {
    fn open(&self, tid: Tid, settings: Settings) -> Result<postgres::Door> {
        let root = tm::lineage(&self.connection, tid)?.swap_remove(0);
        fs::check_final(&self.connection, &root, "its SQL would commit at once")?;
        let join = |doors: &[Arc<Door>], settings: &Settings| {
            let is_it =
                |door: &&Arc<Door>| door.database.root == root.tid && door.answers_to(settings);
            doors
                .iter()
                .find(is_it)
                .inspect(|door| door.database.join(tid))
                .map(|door| door.describe())
        };
        let cannot_listen = || Error::io("cannot listen on 127.0.0.1");
        if let Some(door) = join(&self.doors.lock(), &settings) {
            return door.map_err(cannot_listen());
        }
        let database =
            Database::begin(self.last_number.fetch_add(1, Ordering::Relaxed), root.tid, settings)?;
        let mut doors = self.doors.lock();
        let door = join(&doors, &database.settings).unwrap_or_else(|| {
            database.join(tid);
            let door = Door::open(&self.this.upgrade().expect("it is being called"), database)?;
            doors.push(door.clone());
            door.describe()
        });
        door.map_err(cannot_listen())
    }

    fn join(&self, tid: Tid, number: u64) -> Result<(), Failure> {
        let doors = self.doors.lock();
        let door = doors.iter().find(|door| door.database.number == number);
        door.map(|door| door.database.join(tid))
            .ok_or_else(|| Failure::fault("the transaction of txn has ended"))
    }

    /// Takes part in the transaction of a program that has connected, and returns its lineage.
    fn enlist(&self, database: &Database, tid: Option<Tid>) -> Result<Vec<Tid>, Failure> {
        let tid = tid.unwrap_or(database.root);
        let lineage = tm::lineage(&self.connection, tid).unwrap_or_default();
        if lineage.first().is_none_or(|root| root.tid != database.root) {
            return Err(Failure::mistake(
                "these settings lead into another transaction than this program's: give it a --postgres of its own",
            ));
        }
        if !database.is_used_by(tid) {
            // No request comes under it, so a child that has had one passes this server on to it.
            let child = Transaction::begin_child(
                &self.node,
                &self.owner,
                tid,
                "a connection to a database",
            )?;
            self.owner.call::<()>(NAME, Some(child.tid()), &Ask::Join(database.number))?;
            if let Outcome::Aborted(Some(failure)) = child.commit()? {
                return Err(failure);
            }
        }
        Ok(lineage.iter().map(|ancestor| ancestor.tid).collect())
    }

    fn doom(&self, tid: Tid, failure: Failure) {
        // If this is lost, the vote says the same.
        tm::doom(&self.connection, tid, failure).ok();
    }

    fn used_by(&self, tid: Tid) -> Vec<Arc<Door>> {
        let doors = self.doors.lock().clone();
        doors.into_iter().filter(|door| door.database.is_used_by(tid)).collect()
    }

    fn close_unused(&self) {
        let doors = self.doors.lock().clone();
        let unused = Vec::from_iter(doors.into_iter().filter(|door| door.database.is_unused()));
        let is_among = |door: &mut Arc<Door>| {
            unused.iter().any(|it| Arc::ptr_eq(it, door)) && door.database.is_unused()
        };
        self.doors.lock().extract_if(.., is_among).for_each(|door| door.close());
    }

    fn prepare_all(&self, tid: Tid, doors: &[Arc<Door>]) -> Result<(), Failure> {
        let doing = "not committed: cannot prepare the transaction in";
        let (mut entries, mut backends) = (Vec::new(), Vec::new());
        for (index, Door { database, .. }) in doors.iter().map(|door| &**door).enumerate() {
            let (mut session, name) =
                (database.surrender()?, format!("txn-{}-{index}", tid.to_token()));
            let entry = Entry::of(name, &database.settings, &mut session);
            entries.push(entry.map_err(|trouble| trouble.failure(doing, &database.settings))?);
            backends.push(session.backend);
        }
        self.ledger.write(tid, &entries)?;
        pause::point("postgres-preparing");
        let mut prepared = Ok(());
        for (entry, backend) in entries.iter().zip(&mut backends) {
            prepared = prepared.and_then(|()| {
                entry.prepare(backend).map_err(|it| it.failure(doing, &entry.settings))
            });
            // If this fails, the connection is lost, which does the same.
            prepared.is_err().then(|| backend.run(&["ROLLBACK"]).ok());
        }
        self.backends.lock().insert(tid, backends);
        pause::point("postgres-prepared");
        prepared
    }

    /// What it cannot do within its patience, it goes on trying in the background.
    fn settle(&self, tid: Tid, commits: bool) -> Result<(), Failure> {
        let (backends, start) =
            (self.backends.lock().remove(&tid).unwrap_or_default(), Instant::now());
        let mut settled = self.ledger.settle(tid, commits, backends);
        while settled.is_err() && start.elapsed() < PATIENCE {
            thread::sleep(RETRY_PAUSES.start);
            settled = self.ledger.settle(tid, commits, Vec::new());
        }
        let mut arrears = self.arrears.lock();
        arrears.in_doubt.remove(&tid);
        arrears.unsettled.remove(&tid);
        arrears.unsettled.extend(settled.is_err().then_some((tid, commits)));
        self.changed.notify_all();
        settled
    }

    /// Returns the failures of those that were to abort.
    fn retry_arrears(&self) -> Vec<Failure> {
        let (unsettled, mut failures) = (self.arrears.lock().unsettled.clone(), Vec::new());
        for (tid, commits) in unsettled {
            match self.ledger.settle(tid, commits, Vec::new()) {
                Ok(()) => {
                    self.arrears.lock().unsettled.remove(&tid);
                    // The manager asks again, and is now told that it is done.
                    commits.then(|| tm::settle(&self.connection).ok());
                }
                Err(failure) => failures.extend((!commits).then_some(failure)),
            }
        }
        failures
    }

    /// A prepared transaction keeps its locks in the database, so the node stays up until it is settled.
    fn pursue_arrears(&self) {
        loop {
            self.changed
                .wait_while(&mut self.arrears.lock(), |arrears| arrears.unsettled.is_empty());
            // A lost connection ends the server.
            self.connection.post(&ToBroker::Hold(true)).ok();
            let mut pause = RETRY_PAUSES.start;
            while !self.arrears.lock().unsettled.is_empty() {
                thread::sleep(pause);
                pause = RETRY_PAUSES.end.min(pause * 2);
                self.retry_arrears();
            }
            self.connection.post(&ToBroker::Hold(false)).ok();
        }
    }
}

impl Service for Server {
    fn request(&self, request: Request) {
        let tid = request.tid().ok_or_else(|| Failure::mistake("this request needs a transaction"));
        match request.decode() {
            Ok(Ask::Open(settings)) => {
                request.respond(tid.and_then(|tid| Ok(self.open(tid, *settings)?)))
            }
            Ok(Ask::Join(number)) => request.respond(tid.and_then(|tid| self.join(tid, number))),
            Ok(Ask::Settle) => {
                let is_early = |arrears: &mut Arrears| !arrears.in_doubt.is_empty();
                self.changed.wait_while_for(&mut self.arrears.lock(), is_early, 2 * PATIENCE);
                request.respond(Ok(self.retry_arrears()))
            }
            Err(failure) => request.fail(failure),
        }
    }

    fn in_doubt(&self) -> Vec<Tid> {
        self.arrears.lock().in_doubt.iter().copied().collect()
    }

    fn prepare(&self, tid: Tid) -> Vote {
        let doors = self.used_by(tid);
        if doors.is_empty() {
            return Vote::ReadOnly;
        }
        let prepared = self.prepare_all(tid, &doors);
        self.close_unused();
        prepared.inspect_err(|_| self.abort(tid)).map_or_else(Vote::Abort, |()| Vote::Recoverable)
    }

    fn commit(&self, tid: Tid) -> Result<(), Failure> {
        pause::point("postgres-committing");
        self.settle(tid, true)
    }

    fn abort(&self, tid: Tid) {
        self.used_by(tid).iter().for_each(|door| door.database.abort(tid));
        self.close_unused();
        self.settle(tid, false).unwrap_or_else(|failure| text::report(NAME, failure));
    }

    fn promote(&self, child: Tid, parent: Tid) -> Result<(), Failure> {
        let doors = self.used_by(child);
        let promoted = doors.iter().try_for_each(|door| door.database.promote(child, parent));
        if let Err(failure) = &promoted {
            // Some of the child's work may be the parent's by now.
            (doors.len() > 1).then(|| doors.iter().for_each(|door| door.database.spoil(failure)));
            self.abort(child);
        }
        promoted
    }
}
