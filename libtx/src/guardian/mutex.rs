//! Argus's mutex: stable state that is not atomic, from which atomic types are built.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_bytes::ByteBuf;

use super::core::Core;
use crate::journal::{decode, encode_to_store};
use crate::{Failure, Result, context};

/// A pause looks again after this, for what no transaction's end has changed.
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// Stable state that one thread has at a time, from [`Guardian::mutex`](crate::Guardian::mutex).
///
/// No transaction holds a lock on it, and an abort does not undo a change to it. So it holds what may
/// outlive an abort, such as a counter, or the keys of atomic objects in a [`Map`](crate::Map). That allows
/// types with more concurrency than locks give, such as a queue that many transactions fill at once.
pub struct Mutex<T> {
    core: Arc<Core>,
    table: String,
    value: Arc<parking_lot::Mutex<T>>,
}

/// Possession of a [`Mutex`], until this is dropped. Drop it before the transaction commits.
pub struct Seized<'a, T> {
    mutex: &'a Mutex<T>,
    value: MutexGuard<'a, T>,
    since: Instant,
}

pub(super) trait Stored: Send + Sync {
    /// Gives `write` the value while nobody else has it.
    fn store(&self, patience: Duration, write: &mut dyn FnMut(Vec<u8>) -> Result<()>)
    -> Result<()>;
}

impl<T: Serialize + DeserializeOwned + Send> Stored for parking_lot::Mutex<T> {
    fn store(
        &self,
        patience: Duration,
        write: &mut dyn FnMut(Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let busy =
            || Failure::conflict("a mutex that the transaction changed stays seized: try again");
        write(encode_to_store(&*self.try_lock_for(patience).ok_or_else(busy)?)?)
    }
}

impl<T> Clone for Mutex<T> {
    fn clone(&self) -> Self {
        Self { core: self.core.clone(), table: self.table.clone(), value: self.value.clone() }
    }
}

impl<T: Serialize + DeserializeOwned + Default + Send + 'static> Mutex<T> {
    pub(super) fn new(core: &Arc<Core>, table: String) -> Result<Self> {
        let mut mutexes = core.mutexes.lock();
        if mutexes.contains_key(&table) {
            return Err(Failure::mistake(format!(
                "{table} has been asked for already: clone that"
            ))
            .into());
        }
        let stored = core.state.lock().store.value(&table, &ByteBuf::new()).cloned();
        let value: T = stored.map(|bytes| decode(&table, &bytes)).transpose()?.unwrap_or_default();
        let value = Arc::new(parking_lot::Mutex::new(value));
        mutexes.insert(table.clone(), value.clone());
        Ok(Self { core: core.clone(), table, value })
    }

    /// Waits until no other thread has it.
    pub fn seize(&self) -> Seized<'_, T> {
        Seized { mutex: self, value: self.value.lock(), since: Instant::now() }
    }
}

impl<T> Seized<'_, T> {
    /// Has the value, as it then is, on disk before the default transaction commits.
    pub fn changed(&self) -> Result<()> {
        let Mutex { core, table, .. } = self.mutex;
        context::pushed().ok_or_else(needs_transaction)?;
        core.acting(|visit| visit.with_effects(|effects| _ = effects.mutexes.insert(table.clone())))
    }

    /// Lets others have it until some transaction has ended, and seizes it again. It fails if the default
    /// transaction has aborted, and is a conflict once the guardian's `lock_wait` has passed since `seize`.
    pub fn pause(&mut self) -> Result<()> {
        let Mutex { core, table, .. } = self.mutex;
        context::pushed().ok_or_else(needs_transaction)?;
        if self.since.elapsed() > core.options.lock_wait {
            return Err(Failure::conflict(format!(
                "{table} has been waited on for too long: try again"
            ))
            .into());
        }
        MutexGuard::unlocked(&mut self.value, || {
            core.acting(|visit| {
                core.stirred.wait_for(&mut visit.state, LONGEST_PAUSE);
                visit.action().map(drop)
            })
        })
    }
}

fn needs_transaction() -> Failure {
    Failure::mistake("a mutex needs a default transaction for this: use it in a handler or a scope")
}

impl<T> Deref for Seized<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Seized<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}
