//! What a guardian's threads share, and how they wait for each other's transactions.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Condvar, Mutex, MutexGuard};
use serde_bytes::ByteBuf;

use super::mutex::Stored;
use super::pair::{Pair, Role};
use super::stable::Stable;
use super::store::{Action, End, Obstacle, Store, Write};
use super::{Concurrency, GuardianOptions};
use crate::interface::Message;
use crate::scope::conclude;
use crate::services::fs;
use crate::services::tm::{self, Ancestor, Stamp};
use crate::{Connection, Dispatch, Error, Failure, Node, Result, Scope, Tid, context, text};

pub struct Core {
    pub options: GuardianOptions,
    pub node: Node,
    pub connection: Connection,
    pub pair: Option<Pair>,
    /// It is locked before `state`, and after any of `mutexes`.
    pub stable: Mutex<Stable>,
    pub state: Mutex<State>,
    /// Signalled when an action ends or is interrupted.
    pub stirred: Condvar,
    pub mutexes: Mutex<HashMap<String, Arc<dyn Stored>>>,
    handlers: OnceLock<Box<dyn Dispatch>>,
    /// Once it has stopped: the error, until that is taken.
    end: Mutex<Option<Option<Error>>>,
    /// Signalled when it gets its handlers, begins to lead, or stops.
    changed: Condvar,
}

pub struct State {
    pub store: Store,
    pub parts: HashMap<Tid, Part>,
    pub effects: HashMap<Stamp, Effects>,
    pub interrupted: HashSet<Tid>,
    /// Who waits for whom.
    waits: Vec<(Action, Action)>,
}

/// One of the transactions that stand for an action here. Usually there is just one.
#[derive(Clone)]
pub struct Part {
    pub action: Action,
    /// The top-level transaction, unless that is known not to be open work.
    pub unchecked_root: Option<Ancestor>,
    /// Another of them has aborted, and the action with it.
    pub is_lost: bool,
}

/// What an action has done beside the store.
#[derive(Default)]
pub struct Effects {
    pub hooks: Vec<Box<dyn FnOnce(bool) + Send>>,
    pub mutexes: BTreeSet<String>,
    /// The transaction that has voted for it.
    pub prepared_as: Option<Tid>,
    pub is_logged: bool,
}

impl Core {
    pub fn recover(options: GuardianOptions, node: Node, connection: Connection) -> Result<Self> {
        let (parts, effects, interrupted, waits) = Default::default();
        let mut state =
            State { store: Store::new(options.concurrency), parts, effects, interrupted, waits };
        let mut stable = Stable::recover(&connection, &options.name, &mut state)?;
        let role = Role::of(&options.name);
        let pair = Pair::new(role, stable.identity);
        if let Some(pair) = &pair {
            stable.outbox = Some(pair.outbox.clone());
            let identity =
                Some(pair.enter(stable.identity)).filter(|it| Some(*it) != stable.identity);
            identity.map(|it| stable.identify(it)).transpose()?;
        }
        let (stirred, mutexes, handlers, end, changed) = Default::default();
        let (stable, state) = (Mutex::new(stable), Mutex::new(state));
        let core = Self {
            options,
            node,
            connection,
            pair,
            stable,
            state,
            stirred,
            mutexes,
            handlers,
            end,
            changed,
        };
        (role == Some(Role::Alone)).then(|| core.leave_pair()).transpose()?;
        Ok(core)
    }

    pub fn announce(&self) {
        let _end = self.end.lock();
        self.changed.notify_all();
    }

    /// Says whether it may serve: whether it is no standby, or has taken over in time.
    pub fn await_lead(&self, patience: Duration) -> bool {
        let Some(Pair { outbox, .. }) = &self.pair else { return true };
        let is_early = |end: &mut Option<_>| end.is_none() && !outbox.is_leading();
        self.changed.wait_while_for(&mut self.end.lock(), is_early, patience);
        outbox.is_leading()
    }

    pub fn checkpoint_if_due(&self, stable: &mut Stable) {
        let checkpoint = stable.checkpoint_if_due(|| self.state.lock().store.snapshot());
        checkpoint.unwrap_or_else(|error| text::report(&self.options.name, error));
    }

    pub fn install(&self, handlers: Box<dyn Dispatch>) -> Result<()> {
        let _end = self.end.lock();
        self.changed.notify_all();
        Ok(self
            .handlers
            .set(handlers)
            .map_err(|_| Failure::mistake("a guardian serves only once"))?)
    }

    pub fn await_handlers(&self) -> Result<&dyn Dispatch> {
        if self.handlers.get().is_none() {
            let is_early = |end: &mut Option<_>| end.is_none() && self.handlers.get().is_none();
            self.changed.wait_while_for(&mut self.end.lock(), is_early, self.options.lock_wait);
        }
        let early =
            || Failure::conflict(format!("{} is still recovering: try again", self.options.name));
        Ok(&**self.handlers.get().ok_or_else(early)?)
    }

    pub fn stop(&self, served: Result<()>) {
        self.end.lock().get_or_insert(served.err());
        self.changed.notify_all();
        // Its successor has the objects now.
        self.state.lock().parts.clear();
        self.stirred.notify_all();
    }

    /// Says whether it has stopped.
    pub fn await_stop(&self, patience: Option<Duration>) -> bool {
        let mut end = self.end.lock();
        self.changed.wait_while_for(
            &mut end,
            |end| end.is_none(),
            patience.unwrap_or(Duration::MAX),
        );
        end.is_some()
    }

    pub fn take_error(&self) -> Option<Error> {
        self.end.lock().as_mut()?.take()
    }

    /// For a transaction under which a request has come.
    pub fn join(&self, tid: Tid) -> Result<()> {
        if self.state.lock().parts.contains_key(&tid) {
            return Ok(());
        }
        let lineage = tm::lineage(&self.connection, tid)?;
        let action: Action = lineage.iter().map(|ancestor| ancestor.stamp).collect();
        if self.options.concurrency == Concurrency::Timestamps {
            self.stable.lock().admit(action[0].time)?;
        }
        let unchecked_root = lineage.into_iter().next().filter(|root| root.uses_files);
        self.state.lock().parts.entry(tid).or_insert(Part {
            action,
            unchecked_root,
            is_lost: false,
        });
        Ok(())
    }

    /// Runs `work` in the default transaction or, if none is pushed, in one of its own.
    pub fn in_one_transaction<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        match context::pushed() {
            Some(_) => work(),
            None => conclude(Scope::new(&self.options.name).on(&self.node).begin()?, |_| work()),
        }
    }

    /// The same, as a participant.
    pub fn acting<T>(&self, work: impl FnOnce(&mut Visit) -> Result<T>) -> Result<T> {
        self.in_one_transaction(|| {
            let context = context::pushed().expect("there is one by now");
            let tid = context.tid;
            if !self.state.lock().parts.contains_key(&tid) {
                context.connection.call::<()>(&self.options.name, Some(tid), &Message::Join)?;
            }
            work(&mut Visit { core: self, tid, state: self.state.lock() })
        })
    }
}

/// One operation of a transaction on the objects.
pub struct Visit<'a> {
    core: &'a Core,
    tid: Tid,
    pub state: MutexGuard<'a, State>,
}

impl Visit<'_> {
    /// Fails once the transaction is ending.
    pub fn action(&self) -> Result<Action> {
        let (state, tid) = (&self.state, self.tid);
        let is_prepared = |part: &Part| {
            state.effects.get(&part.action[0]).is_some_and(|effects| effects.prepared_as.is_some())
        };
        match state.parts.get(&tid) {
            Some(part)
                if !part.is_lost && !is_prepared(part) && !state.interrupted.contains(&tid) =>
            {
                Ok(part.action.clone())
            }
            _ => Err(Failure::fault(format!("transaction {tid} has ended, or is ending")).into()),
        }
    }

    pub fn with_effects(&mut self, change: impl FnOnce(&mut Effects)) -> Result<()> {
        self.check_final()?;
        let action = self.action()?;
        change(self.state.effects.entry(action[action.len() - 1]).or_default());
        Ok(())
    }

    fn check_final(&mut self) -> Result<()> {
        let (core, tid) = (self.core, self.tid);
        if let Some(root) = self.state.parts.get(&tid).and_then(|part| part.unchecked_root.clone())
        {
            let what = format!("a change to {} would commit at once", core.options.name);
            MutexGuard::unlocked(&mut self.state, || {
                fs::check_final(&core.connection, &root, &what)
            })?;
            self.state.parts.entry(tid).and_modify(|part| part.unchecked_root = None);
        }
        Ok(())
    }

    /// As [`Store::admit`]. `None` if it would have to wait, and `may_wait` is false.
    ///
    /// Each operation is a child that begins now, which gives it a place among the action's other children. With
    /// `to_write`, that child must then [`write`](Self::write) or be dropped.
    pub fn admit(
        &mut self,
        (table, key): (&str, Option<&ByteBuf>),
        to_write: bool,
        may_wait: bool,
    ) -> Result<Option<Action>> {
        if to_write {
            self.check_final()?;
        }
        let (start, GuardianOptions { name, concurrency, lock_wait, .. }) =
            (Instant::now(), &self.core.options);
        let problem = loop {
            let action = self.action()?;
            let now = Stamp { time: SystemTime::now(), origin: Tid::new(0, 0) };
            let operation = Action::from_iter(action.iter().copied().chain([now]));
            let holder = match self.state.store.admit(&operation, table, key, to_write) {
                Ok(()) => {
                    self.state.store.end(&operation, End::Promoted);
                    return Ok(Some(operation));
                }
                Err(_) if !may_wait => return Ok(None),
                Err(Obstacle::TooLate) => {
                    break "a transaction that began later has used it".into();
                }
                Err(Obstacle::Holder(holder)) => holder,
            };
            let other = holder[holder.len() - 1].origin;
            if self.state.waits_for(&holder, &action) {
                break format!("to wait for transaction {other} would deadlock");
            }
            // Each cycle across guardians has one such wait.
            let gives_way = *concurrency == Concurrency::Locking && holder < action;
            let patience = if gives_way { *lock_wait / 10 } else { *lock_wait };
            let Some(left) = patience.checked_sub(start.elapsed()) else {
                break format!("transaction {other} still has it");
            };
            let wait = (action, holder);
            self.state.waits.push(wait.clone());
            self.core.stirred.wait_for(&mut self.state, left);
            let at = self.state.waits.iter().position(|other| *other == wait);
            self.state.waits.swap_remove(at.expect("only its thread takes it out"));
        };
        Err(Failure::conflict(format!("cannot use {table} of {name}, since {problem}: try again"))
            .into())
    }

    pub fn write(&mut self, operation: &Action, write: Write) {
        self.state.store.write(operation, write);
        self.state.store.end(operation, End::Promoted);
    }
}

impl State {
    /// Whether `first` cannot end before `last` has. An action waits for its descendants.
    fn waits_for(&self, first: &Action, last: &Action) -> bool {
        let (mut reached, mut next) = (vec![first], 0);
        while let Some(&from) = reached.get(next) {
            if last.starts_with(from) {
                return true;
            }
            for (waiter, holder) in &self.waits {
                if waiter.starts_with(from) && !reached.contains(&holder) {
                    reached.push(holder);
                }
            }
            next += 1;
        }
        false
    }
}
