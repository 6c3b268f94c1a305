//! A program's own records in the node's log.
//!
//! A record is a version byte and then, in postcard's encoding, its number, whether it is a checkpoint,
//! and its value. Each is logged under no node's id and the number of the checkpoint before it, so that one
//! release drops all that a later checkpoint outdates.

use std::collections::{BTreeMap, BTreeSet};
use std::marker::PhantomData;
use std::thread;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::services::lm::{self, Durability};
use crate::wire::{self, ToBroker};
use crate::{Class, Connection, Error, Failure, Node, Refusal, Result, Tid};

const VERSION: u8 = 1;
const MAX_TRIES: usize = 20;

/// A checkpoint of type `C` and the entries of type `E` since, which outlive any crash. They belong to no
/// transaction. Values are stored by the shape of their types, with no field names: to change a type, make
/// it a new variant of an enum.
///
/// ```no_run
/// # use libtx::{Journal, Node};
/// let (mut journal, past) = Journal::<u64, u64>::open(&Node::from_env()?, "sieve")?;
/// let sum = past.checkpoint.unwrap_or(0) + past.entries.iter().sum::<u64>();
/// journal.append(&7)?;
/// journal.checkpoint(&(sum + 7))?;
/// # Ok::<(), libtx::Error>(())
/// ```
pub struct Journal<C, E> {
    connection: Connection,
    last_number: u64,
    /// Under which the log may have records. The greatest is for new ones.
    keys: BTreeSet<u64>,
    pub(crate) checkpoint_bytes: usize,
    pub(crate) entry_bytes: usize,
    types: PhantomData<fn(C, E)>,
}

/// What a [`Journal`] held when it was opened.
#[derive(Debug)]
#[non_exhaustive]
pub struct Recovered<C, E> {
    /// The last one.
    pub checkpoint: Option<C>,
    /// Those after it, oldest first.
    pub entries: Vec<E>,
}

impl<C: Serialize + DeserializeOwned, E: Serialize + DeserializeOwned> Journal<C, E> {
    /// Opens the journal `name`, which one process has at a time. It is a service name, and so has up to 64
    /// letters, digits, `-`, `_` and `.`.
    pub fn open(node: &Node, name: &str) -> Result<(Self, Recovered<C, E>)> {
        let connection = node.connect()?;
        connection.register(name, Class::NoState)?;
        connection.post(&ToBroker::Ready)?;
        let records = despite_crashes(|| lm::read(&connection))?;
        Self::recover(&connection, name, &records)
    }

    /// Leaves out those of `records` that belong to transactions.
    pub(crate) fn recover(
        connection: &Connection,
        name: &str,
        records: &[lm::Record],
    ) -> Result<(Self, Recovered<C, E>)> {
        let (mut keys, mut found) = (BTreeSet::from([0]), BTreeMap::new());
        for record in records.iter().filter(|record| record.tid.node() == 0) {
            let (number, is_checkpoint, value): (u64, bool, &[u8]) = unwrap(name, &record.data)?;
            keys.insert(record.tid.number());
            // One that was repeated after a crash of the log manager can be there twice.
            found.insert(number, (is_checkpoint, value));
        }
        let last_number = found.keys().next_back().copied().unwrap_or(0);
        let checkpoint = found.iter().rfind(|(_, (is_checkpoint, _))| *is_checkpoint);
        let entries = found.range(checkpoint.map_or(0, |(number, _)| number + 1)..);
        let entries = Vec::from_iter(entries.map(|(_, (_, value))| *value));
        let checkpoint = checkpoint.map(|(_, (_, value))| *value);
        let journal = Self {
            connection: connection.clone(),
            last_number,
            keys,
            checkpoint_bytes: checkpoint.map_or(0, <[u8]>::len),
            entry_bytes: entries.iter().map(|entry| entry.len()).sum(),
            types: PhantomData,
        };
        let checkpoint = checkpoint.map(|bytes| decode(name, bytes)).transpose()?;
        let entries =
            entries.into_iter().map(|bytes| decode(name, bytes)).collect::<Result<_>>()?;
        Ok((journal, Recovered { checkpoint, entries }))
    }

    /// Returns when `entry` is on disk. After a [crash](Error::is_crash) it may or may not be.
    pub fn append(&mut self, entry: &E) -> Result<()> {
        self.write(entry, Durability::Forced)
    }

    pub(crate) fn write(&mut self, entry: &E, durability: Durability) -> Result<()> {
        let key = self.keys.last().copied().unwrap_or(0);
        self.entry_bytes += self.log(key, false, &encode_to_store(entry)?, durability)?;
        Ok(())
    }

    /// Replaces all that the journal holds with `state`, and returns when that is on disk.
    pub fn checkpoint(&mut self, state: &C) -> Result<()> {
        let (key, state) = (self.last_number + 1, encode_to_store(state)?);
        self.keys.insert(key);
        self.checkpoint_bytes = self.log(key, true, &state, Durability::Forced)?;
        self.entry_bytes = 0;
        self.release_before(key, Durability::Written)
    }

    /// Empties the journal for good, which frees its room in the log.
    pub fn remove(mut self) -> Result<()> {
        self.release_before(u64::MAX, Durability::Forced)
    }

    fn release_before(&mut self, end: u64, durability: Durability) -> Result<()> {
        while let Some(&key) = self.keys.first().filter(|key| **key < end) {
            despite_crashes(|| {
                lm::release(&self.connection, Tid::new(0, key), durability)?.wait()
            })?;
            self.keys.remove(&key);
        }
        Ok(())
    }

    fn log(
        &mut self,
        key: u64,
        is_checkpoint: bool,
        value: &[u8],
        how: Durability,
    ) -> Result<usize> {
        self.last_number += 1;
        let record = wrap(&(self.last_number, is_checkpoint, serde_bytes::Bytes::new(value)));
        despite_crashes(|| lm::append(&self.connection, Tid::new(0, key), &record, how)?.wait())?;
        Ok(record.len())
    }
}

/// A record of this library's, with its version.
pub(crate) fn wrap(fields: &impl Serialize) -> Vec<u8> {
    wire::encode(&(VERSION, fields))
}

pub(crate) fn unwrap<'a, T: serde::Deserialize<'a>>(name: &str, record: &'a [u8]) -> Result<T> {
    let problem = match record {
        [VERSION, fields @ ..] => match postcard::take_from_bytes(fields) {
            Ok((value, [])) => return Ok(value),
            _ => "are not valid: use a name that no other program has used".into(),
        },
        [version, ..] => {
            format!("have format {version}, and this libtx reads {VERSION}: upgrade it")
        }
        [] => "are empty: use a name that no other program has used".into(),
    };
    Err(Failure::fault(format!("the log's records for {name} {problem}")).into())
}

/// For a user's value, which can be of a type that has no such form.
pub(crate) fn encode(value: &(impl Serialize + ?Sized)) -> Result<Vec<u8>> {
    let refuse = |error| Failure::mistake(format!("a value cannot be encoded: {error}")).into();
    postcard::to_stdvec(value).map_err(refuse)
}

/// The same for one that is refused now if it could never be read back.
pub(crate) fn encode_to_store<T: Serialize + DeserializeOwned>(value: &T) -> Result<Vec<u8>> {
    let bytes = encode(value)?;
    if wire::decode::<T>(&bytes).is_err() {
        return Err(Failure::mistake(format!(
            "a {} could not be read back, since values are stored without field names: \
             do without serde's skip_serializing_if, untagged, tag and flatten",
            std::any::type_name::<T>()
        ))
        .into());
    }
    Ok(bytes)
}

pub(crate) fn decode<T: DeserializeOwned>(name: &str, bytes: &[u8]) -> Result<T> {
    wire::decode(bytes).map_err(|_| {
        let wanted = std::any::type_name::<T>();
        Failure::mistake(format!(
            "{name} holds a value that is no {wanted}: use the type that stored it"
        ))
        .into()
    })
}

/// For a request that may be repeated, to a server that is restarted if it dies.
#[doc(hidden)]
pub fn despite_crashes<T>(request: impl Fn() -> Result<T>) -> Result<T> {
    for _ in 0..MAX_TRIES {
        match request() {
            Err(Error::Refused(Refusal::ServerDied(_))) => thread::sleep(Duration::from_millis(10)),
            result => return result,
        }
    }
    request()
}
