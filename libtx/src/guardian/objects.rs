//! The built-in atomic types.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_bytes::ByteBuf;

use super::core::Core;
use super::store::Write;
use crate::Result;
use crate::journal::{decode, encode, encode_to_store};

/// A stable map, from [`Guardian::map`](crate::Guardian::map). Each key is an atomic object of its own.
///
/// Operations are part of the default transaction. With none pushed, each is a transaction. Values are
/// copied in and out. A wait that is too long, or a deadlock, is a [conflict](crate::Error::is_conflict).
pub struct Map<K, V> {
    core: Arc<Core>,
    table: String,
    types: PhantomData<fn(K, V)>,
}

/// An entry of a [`Map`] as no transaction sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Peek<V> {
    /// The last value that was committed.
    pub committed: Option<V>,
    /// Whether a transaction that has not ended has written it.
    pub is_changing: bool,
}

impl<K, V> Clone for Map<K, V> {
    fn clone(&self) -> Self {
        Self::new(&self.core, self.table.clone())
    }
}

impl<K, V> Map<K, V> {
    pub(super) fn new(core: &Arc<Core>, table: String) -> Self {
        Self { core: core.clone(), table, types: PhantomData }
    }
}

impl<K: Serialize + DeserializeOwned + Ord, V: Serialize + DeserializeOwned> Map<K, V> {
    /// Reads one entry, or its absence.
    pub fn get(&self, key: &K) -> Result<Option<V>> {
        let key = encode(key)?.into();
        self.decode(self.core.acting(|visit| {
            visit.admit((&self.table, Some(&key)), false, true)?;
            Ok(visit.state.store.value(&self.table, &key).cloned())
        })?)
    }

    /// Reads all entries, and that there are no others.
    pub fn entries(&self) -> Result<BTreeMap<K, V>> {
        let entries = self.core.acting(|visit| {
            visit.admit((&self.table, None), false, true)?;
            let values = visit.state.store.values(&self.table);
            Ok(Vec::from_iter(values.map(|(key, value)| (key.clone(), value.clone()))))
        })?;
        let entry = |(key, value): (ByteBuf, ByteBuf)| {
            Ok((decode(&self.table, &key)?, decode(&self.table, &value)?))
        };
        entries.into_iter().map(entry).collect()
    }

    /// Returns the old value.
    pub fn insert(&self, key: &K, value: &V) -> Result<Option<V>> {
        let value = encode_to_store(value)?.into();
        self.exchange(key, true, |_| Some(value))
    }

    /// Returns the old value.
    pub fn remove(&self, key: &K) -> Result<Option<V>> {
        self.exchange(key, true, |_| None)
    }

    /// Removes and returns an entry if there is one, and no other transaction is in the way. It never waits,
    /// and so is for building types whose order does not matter, such as a queue of work.
    pub fn try_remove(&self, key: &K) -> Result<Option<V>> {
        self.exchange(key, false, |_| None)
    }

    /// Lets `change` read and write an entry. Unlike a `get` and an `insert`, two of these cannot deadlock
    /// on one key. If `change` fails, the entry stays as it was.
    pub fn update<T>(
        &self,
        key: &K,
        change: impl FnOnce(&mut Option<V>) -> Result<T>,
    ) -> Result<T> {
        self.core.in_one_transaction(|| {
            let mut value = self.exchange(key, true, |old| old.cloned())?;
            let result = change(&mut value)?;
            let value = value.as_ref().map(encode_to_store).transpose()?;
            self.exchange(key, true, |_| value.map(Into::into)).map(|_| result)
        })
    }

    /// Looks at one entry outside any transaction, without a lock or a wait.
    pub fn peek(&self, key: &K) -> Result<Peek<V>> {
        let found = self.look(Some(&encode(key)?.into()))?.pop_first();
        Ok(found.map_or(Peek { committed: None, is_changing: false }, |(_, peek)| peek))
    }

    /// The same for all entries that have a value or are changing, at one moment.
    pub fn peek_all(&self) -> Result<BTreeMap<K, Peek<V>>> {
        self.look(None)
    }

    fn look(&self, key: Option<&ByteBuf>) -> Result<BTreeMap<K, Peek<V>>> {
        let found = self.core.state.lock().store.peek(&self.table, key);
        let entry = |(key, value, is_changing): (ByteBuf, _, _)| {
            Ok((decode(&self.table, &key)?, Peek { committed: self.decode(value)?, is_changing }))
        };
        found.into_iter().map(entry).collect()
    }

    /// Returns the old value. Unless it `may_wait`, an entry that has none is left alone.
    fn exchange(
        &self,
        key: &K,
        may_wait: bool,
        new: impl FnOnce(Option<&ByteBuf>) -> Option<ByteBuf>,
    ) -> Result<Option<V>> {
        let key = encode_to_store(key)?.into();
        self.core.acting(|visit| {
            let Some(operation) = visit.admit((&self.table, Some(&key)), true, may_wait)? else {
                return Ok(None);
            };
            let old = visit.state.store.value(&self.table, &key).cloned();
            let decoded = self.decode(old.clone())?;
            if may_wait || old.is_some() {
                let write = Write { table: self.table.clone(), key, value: new(old.as_ref()) };
                visit.write(&operation, write);
            }
            Ok(decoded)
        })
    }

    fn decode(&self, value: Option<ByteBuf>) -> Result<Option<V>> {
        value.map(|value| decode(&self.table, &value)).transpose()
    }
}

/// One stable value, from [`Guardian::cell`](crate::Guardian::cell). It behaves as an entry of a [`Map`].
pub struct Cell<T>(pub(super) Map<(), T>);

impl<T> Clone for Cell<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Serialize + DeserializeOwned + Default> Cell<T> {
    /// Reads it.
    pub fn get(&self) -> Result<T> {
        Ok(self.0.get(&())?.unwrap_or_default())
    }

    /// Writes it.
    pub fn set(&self, value: &T) -> Result<()> {
        self.0.insert(&(), value).map(drop)
    }

    /// As [`Map::update`].
    pub fn update<R>(&self, change: impl FnOnce(&mut T) -> Result<R>) -> Result<R> {
        self.0.update(&(), |value| change(value.get_or_insert_default()))
    }
}
