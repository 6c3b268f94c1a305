//! Servers after Argus: stable atomic objects behind an interface, with no recovery code of the author's.

mod core;
mod mutex;
mod objects;
mod pair;
mod participant;
mod stable;
mod store;

use std::ops::RangeBounds;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use self::core::Core;
pub use self::mutex::{Mutex, Seized};
pub use self::objects::{Cell, Map, Peek};
pub(crate) use self::pair::Shipment;
use crate::routing::{Keys, Route};
use crate::wire::ToBroker;
use crate::{Class, Dispatch, Error, Node, Result, Scope, Transaction, text};

/// How a guardian keeps concurrent transactions serializable.
///
/// The two order transactions differently. Work that spans guardians is serializable as a whole if all of
/// them use the same one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Concurrency {
    /// Read and write locks, held to the end. A deadlock is a conflict for the one that closes it.
    #[default]
    Locking,
    /// Nested timestamp ordering, after IXI: transactions take effect in the order in which they began, and
    /// so do siblings. A writer does not wait for readers, and nothing deadlocks, but one that comes too late
    /// has a conflict.
    Timestamps,
}

/// How a [`Guardian`] is to be opened.
#[derive(Clone, Debug)]
#[must_use]
pub struct GuardianOptions {
    name: String,
    node: Option<Node>,
    keys: Keys,
    concurrency: Concurrency,
    lock_wait: Duration,
}

impl GuardianOptions {
    /// Has it serve on `node`, instead of [`Node::from_env`].
    pub fn on(self, node: &Node) -> Self {
        Self { node: Some(node.clone()), ..self }
    }

    /// Declares that it serves the calls whose `#[route]` argument is in `range`. It may be repeated. With
    /// none, it serves all. No two instances of a service should serve one key.
    pub fn keys<K: Route>(mut self, range: impl RangeBounds<K>) -> Self {
        self.keys.add(range);
        self
    }

    /// The default is [`Concurrency::Locking`].
    pub fn concurrency(self, concurrency: Concurrency) -> Self {
        Self { concurrency, ..self }
    }

    /// Bounds each wait for another transaction, after which it is a conflict. The default is 10 seconds.
    /// Under locking, one waits for an older one only a tenth of that, which ends a deadlock across guardians.
    pub fn lock_wait(self, lock_wait: Duration) -> Self {
        Self { lock_wait, ..self }
    }

    /// Claims the name, and recovers the stable objects. Calls wait until [`Guardian::serve`].
    ///
    /// If the node's configuration gives it a `role`, this returns only once it is the primary. Until then it is a
    /// standby.
    pub fn open(self) -> Result<Guardian> {
        let node = self.node.clone().map_or_else(Node::from_env, Ok)?;
        let connection = node.connect()?;
        connection.register(&self.name, Class::TwoPhase)?;
        let core =
            Core::recover(self, node.never_started(), connection.clone()).inspect_err(|error| {
                // If the node has gone, nobody is waiting to be told.
                connection.post(&ToBroker::Broken { reason: error.to_string() }).ok();
            })?;
        let guardian = Guardian(Arc::new(core));
        let core = guardian.0.clone();
        spawn(move || core.stop(crate::serve(&connection, core.clone())))?;
        let core = guardian.0.clone();
        core.pair.is_some().then(|| spawn(move || core.keep_watch())).transpose()?;
        match guardian.0.await_lead(Duration::MAX) {
            true => Ok(guardian),
            false => Err(guardian.0.take_error().unwrap_or(Error::Disconnected)),
        }
    }
}

/// A server whose calls and state take part in its callers' transactions.
///
/// [`open`](Self::open) it, name its stable objects, rebuild whatever volatile state it has from those, and
/// [`serve`](Self::serve). Each handler runs on a thread of its own, and its default transaction is a child of
/// its caller's. If it fails or panics, that child aborts. Clones are the same guardian.
///
/// Stable objects are kept in memory, and in the node's log under the guardian's name. Their values are stored
/// as a [`Journal`](crate::Journal)'s are.
#[derive(Clone)]
pub struct Guardian(Arc<Core>);

impl Guardian {
    /// Opens the guardian `name` with the default options. A name has up to 64 letters, digits, `-`, `_` and
    /// `.`. `SERVICE.INSTANCE` makes it one of several that serve `SERVICE`.
    pub fn open(name: &str) -> Result<Self> {
        Self::options(name).open()
    }

    /// For opening it with others.
    pub fn options(name: &str) -> GuardianOptions {
        let (node, keys, concurrency) = Default::default();
        GuardianOptions {
            name: name.into(),
            node,
            keys,
            concurrency,
            lock_wait: Duration::from_secs(10),
        }
    }

    /// The stable cell `name`, which has `T`'s default value until it is set.
    pub fn cell<T: Serialize + DeserializeOwned + Default>(&self, name: &str) -> Cell<T> {
        Cell(Map::new(&self.0, format!("the cell {name:?}")))
    }

    /// The stable map `name`, which starts empty.
    pub fn map<K, V>(&self, name: &str) -> Map<K, V>
    where
        K: Serialize + DeserializeOwned + Ord,
        V: Serialize + DeserializeOwned,
    {
        Map::new(&self.0, format!("the map {name:?}"))
    }

    /// The stable mutex `name`, which starts with `T`'s default value. Each name can be asked for once.
    pub fn mutex<T>(&self, name: &str) -> Result<Mutex<T>>
    where
        T: Serialize + DeserializeOwned + Default + Send + 'static,
    {
        Mutex::new(&self.0, format!("the mutex {name:?}"))
    }

    /// Runs `action` once the default transaction's outcome is final, for volatile state. It is given
    /// whether that is a commit. Actions run in order after a commit, and in reverse after an abort, while
    /// the transaction's locks are still held. A crash of the guardian loses them.
    pub fn on_outcome(&self, action: impl FnOnce(bool) + Send + 'static) -> Result<()> {
        self.0.acting(|visit| visit.with_effects(|effects| effects.hooks.push(Box::new(action))))
    }

    /// A scope on the guardian's node, in which its own threads can use its objects.
    pub fn scope(&self, label: &str) -> Scope {
        Scope::new(label).on(&self.0.node)
    }

    /// Runs `work` now and after each `pause`, until the guardian stops, each time in a top-level
    /// transaction. An error goes to standard error, which for a configured server is the node's log.
    pub fn background(
        &self,
        pause: Duration,
        mut work: impl FnMut(&Transaction) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let (core, name) = (self.0.clone(), self.0.options.name.clone());
        let scope = self.scope(&format!("background work of {name}")).top();
        spawn(move || {
            loop {
                match scope.run(&mut work) {
                    Ok(()) | Err(Error::Disconnected) => {}
                    Err(error) => text::report(&name, error),
                }
                if core.await_stop(Some(pause)) {
                    return;
                }
            }
        })
    }

    /// Serves calls until the node stops, or until [`stop`](Self::stop). It fails once a standby has taken over,
    /// and the program should then exit: its node starts it again.
    pub fn serve(&self, handlers: impl Dispatch) -> Result<()> {
        self.0.install(Box::new(handlers))?;
        self.0.await_stop(None);
        self.0.take_error().map_or(Ok(()), Err)
    }

    /// Ends it as a crash would. What has prepared is finished when it is next opened.
    pub fn stop(&self) {
        self.0.connection.close();
    }

    /// For a server of the node's own, whose objects have format 1. One that changes that says so in this map.
    #[doc(hidden)]
    pub fn check_format(&self) -> Result<()> {
        match self.map::<(), u32>("format").peek(&())?.committed {
            None | Some(1) => Ok(()),
            Some(format) => Err(crate::Failure::fault(format!(
                "what {} has stored has format {format}, and this txn reads 1: upgrade txn",
                self.0.options.name
            ))
            .into()),
        }
    }

    /// Whether the node is to stay up for its sake.
    #[doc(hidden)]
    pub fn hold_node(&self, holds: bool) -> Result<()> {
        self.0.connection.post(&ToBroker::Hold(holds))
    }
}

fn spawn(work: impl FnOnce() + Send + 'static) -> Result<()> {
    thread::Builder::new().spawn(work).map(drop).map_err(Error::io("cannot start a thread"))
}
