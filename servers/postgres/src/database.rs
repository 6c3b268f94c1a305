//! A family's transaction in one database: who takes part in it, and whose turn it is.

use std::collections::{HashMap, HashSet};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use libtx::services::postgres::Settings;
use libtx::{Failure, Tid};
use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::net::{Shutdown, shutdown};

use crate::backend::{self, Backend, Result, Trouble};
use crate::session::{BEGIN_UNIT, MAY_IDLE, Session};
use crate::sql::Isolation;
use crate::wire::Report;

/// For how long a client waits for one that is between the statements of a transaction block, or for a child.
const PATIENCE: Duration = Duration::from_secs(30);
/// After this, a statement that waits for its client counts as idle.
const STALL: Duration = Duration::from_millis(500);
/// For how long a statement gets to heed a cancellation.
const CANCEL_PATIENCE: Duration = Duration::from_secs(5);

pub struct Database {
    pub number: u64,
    /// The top-level transaction.
    pub root: Tid,
    pub settings: Settings,
    pub isolation: Isolation,
    key: Vec<u8>,
    /// The backend's.
    socket: OwnedFd,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    /// Absent while someone has it, and once it is lost.
    session: Option<Session>,
    /// The client that has it, and whether the database is working for that one just now.
    turn: Option<(u32, bool)>,
    /// Since when the database has been waiting for that client, in the middle of a statement.
    stalled: Option<Instant>,
    loss: Option<Failure>,
    /// The transactions in which this server takes part for the database's sake.
    users: HashSet<Tid>,
    clients: HashMap<u32, (Tid, OwnedFd)>,
    last_client: u32,
}

impl Database {
    pub fn begin(number: u64, root: Tid, settings: Settings) -> std::result::Result<Self, Failure> {
        let failed = |trouble: Trouble| trouble.failure("cannot use", &settings);
        let mut backend = Backend::connect(&settings).map_err(failed)?;
        backend.run(&[MAY_IDLE, "BEGIN", BEGIN_UNIT]).map_err(failed)?;
        let query = "SELECT pg_catalog.current_setting('max_prepared_transactions'), \
                     pg_catalog.current_setting('transaction_isolation')";
        let [slots, isolation] = backend.ask(query, &[]).map_err(failed)?;
        if slots == "0" {
            let remedy = "it allows no prepared transactions: run \
                          `ALTER SYSTEM SET max_prepared_transactions = 16` as a superuser, and restart it";
            return Err(failed(std::io::Error::other(remedy).into()));
        }
        let isolation = match &*isolation {
            "serializable" => Isolation::Serializable,
            "repeatable read" => Isolation::RepeatableRead,
            _ => Isolation::ReadCommitted,
        };
        let (key, socket) =
            (backend.key.clone(), backend.wire.socket.try_clone().map_err(|it| failed(it.into()))?);
        let state = Mutex::new(State { session: Some(Session::new(backend)), ..State::default() });
        Ok(Self { number, root, settings, isolation, key, socket, state, changed: Condvar::new() })
    }

    pub fn join(&self, tid: Tid) {
        self.state.lock().users.insert(tid);
    }

    pub fn is_used_by(&self, tid: Tid) -> bool {
        self.state.lock().users.contains(&tid)
    }

    pub fn is_unused(&self) -> bool {
        self.state.lock().users.is_empty()
    }

    /// Gives a client of `tid` its number, unless that transaction has ended.
    pub fn admit(&self, tid: Tid, socket: OwnedFd) -> Option<u32> {
        let state = &mut *self.state.lock();
        state.users.contains(&tid).then_some(())?;
        state.last_client += 1;
        state.clients.insert(state.last_client, (tid, socket));
        Some(state.last_client)
    }

    pub fn dismiss(&self, client: u32) {
        self.state.lock().clients.remove(&client);
        self.changed.notify_all();
    }

    pub fn is_open(&self, client: u32) -> bool {
        self.state.lock().clients.contains_key(&client)
    }

    /// Waits until the session is free, and holds no work of a child that is not in `lineage`.
    pub fn take(&self, client: u32, lineage: &[Tid]) -> Result<Session> {
        let (mut state, mut deadline) = (self.state.lock(), Instant::now() + PATIENCE);
        loop {
            if let Some(loss) = &state.loss {
                return Err(std::io::Error::other(loss.message.clone()).into());
            } else if !lineage.last().is_some_and(|tid| state.users.contains(tid)) {
                return Err(Trouble::Refused(Report::error(
                    "57P01",
                    "the transaction of txn has ended",
                )));
            }
            let is_fit =
                |session: &mut Session| session.levels.iter().all(|child| lineage.contains(child));
            if let Some(session) = state.session.take_if(is_fit) {
                state.turn = Some((client, true));
                return Ok(session);
            } else if state.turn.is_some_and(|(_, is_working)| is_working)
                && state.stalled.is_none_or(|since| since.elapsed() < STALL)
            {
                deadline = Instant::now() + PATIENCE;
            } else if Instant::now() >= deadline {
                let message = "under txn all connections take turns in one session, and another has a \
                               transaction or a COPY open, or a nested txn run has used it and not ended";
                return Err(Trouble::Refused(Report::error("55P03", message)));
            }
            self.changed.wait_for(&mut state, PATIENCE / 30);
        }
    }

    /// For the client that has the session.
    pub fn note_work(&self, is_working: bool) {
        self.state.lock().turn.iter_mut().for_each(|turn| turn.1 = is_working);
    }

    /// For the same client, which `exchange` may wait for.
    pub fn awaiting_client<T>(&self, exchange: impl FnOnce() -> T) -> T {
        self.state.lock().stalled = Some(Instant::now());
        let result = exchange();
        self.state.lock().stalled = None;
        result
    }

    /// With an error, the session is lost. Returns what that means for the transaction.
    pub fn give_back(&self, session: Result<Session>) -> Option<Failure> {
        let mut state = self.state.lock();
        state.turn = None;
        match session {
            Ok(session) => state.session = Some(session),
            Err(trouble) => self.lose(&mut state, &trouble),
        }
        self.changed.notify_all();
        state.loss.clone()
    }

    fn lose(&self, state: &mut State, trouble: &Trouble) {
        state.loss.get_or_insert_with(|| {
            trouble.failure("not committed: lost the transaction in", &self.settings)
        });
        // It fails only if the server has hung up already.
        shutdown(&self.socket, Shutdown::Both).ok();
    }

    /// Keeps it from ever committing.
    pub fn spoil(&self, failure: &Failure) {
        self.lose(&mut self.state.lock(), &std::io::Error::other(failure.message.clone()).into());
    }

    /// Stops what `client` is running, if anything.
    pub fn cancel(&self, client: u32) {
        // Under the lock, so that it cannot hit the next client's statement.
        let state = self.state.lock();
        if state.turn == Some((client, true)) {
            // If the server cannot be reached, the statement fails by itself.
            backend::cancel(&self.settings, &self.key).ok();
        }
    }

    /// Lets the clients of `tid` finish what they have sent, or with `cancels` not even that.
    fn send_away(&self, tid: Tid, cancels: bool) -> MutexGuard<'_, State> {
        let (mut state, start) = (self.state.lock(), Instant::now());
        if cancels {
            state.users.remove(&tid);
        }
        loop {
            let own = Vec::from_iter(state.clients.iter().filter(|(_, (user, _))| *user == tid));
            // It fails only if the client has hung up already.
            own.iter().for_each(|(_, (_, socket))| shutdown(socket, Shutdown::Both).unwrap_or(()));
            let own = Vec::from_iter(own.into_iter().map(|(client, _)| *client));
            if own.is_empty() {
                state.users.remove(&tid);
                return state;
            }
            let has_turn =
                state.turn.map(|(client, _)| client).filter(|client| own.contains(client));
            let (patience, problem) = match cancels {
                true => (CANCEL_PATIENCE, "a statement could not be stopped"),
                false => {
                    (PATIENCE, "a statement was still running long after the command had ended")
                }
            };
            if has_turn.is_some() && start.elapsed() > patience && state.loss.is_none() {
                self.lose(&mut state, &std::io::Error::other(problem).into());
                // The server sees that the socket is closed only when the statement ends.
                MutexGuard::unlocked(&mut state, || {
                    backend::cancel(&self.settings, &self.key).ok()
                });
                continue;
            }
            self.changed.notify_all();
            let is_slow = self.changed.wait_for(&mut state, Duration::from_millis(50)).timed_out();
            if let Some(client) = has_turn.filter(|_| cancels && is_slow) {
                MutexGuard::unlocked(&mut state, || self.cancel(client));
            }
        }
    }

    /// For the top-level transaction.
    pub fn surrender(&self) -> std::result::Result<Session, Failure> {
        let mut state = self.send_away(self.root, false);
        let gone = || Failure::fault("a database is still in use: run it again");
        state.loss.clone().map_or_else(|| state.session.take().ok_or_else(gone), Err)
    }

    pub fn promote(&self, child: Tid, parent: Tid) -> std::result::Result<(), Failure> {
        let mut state = self.send_away(child, false);
        let heir = (parent != self.root).then_some(parent);
        self.end_level(&mut state, child, |session| session.promote_level(heir));
        state.loss.clone().map_or(Ok(()), Err)?;
        state.users.insert(parent);
        Ok(())
    }

    pub fn abort(&self, tid: Tid) {
        let mut state = self.send_away(tid, true);
        self.end_level(&mut state, tid, |session| {
            while session.levels.contains(&tid) {
                session.undo_level()?;
            }
            Ok(())
        });
    }

    /// While `child` has a level, no other's client can have the session.
    fn end_level(
        &self,
        state: &mut State,
        child: Tid,
        end: impl FnOnce(&mut Session) -> Result<()>,
    ) {
        let session = state.session.as_mut().filter(|session| session.levels.contains(&child));
        if let Some(Err(trouble)) = session.map(end) {
            self.lose(state, &trouble);
        }
        self.changed.notify_all();
    }
}
