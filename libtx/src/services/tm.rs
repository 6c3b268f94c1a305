//! The transaction manager's interface. Owners use it through [`Transaction`](crate::Transaction).

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::Counters;
use crate::{Connection, Failure, Outcome, Pending, Result, Tid, Vote, bulk};

#[doc(hidden)]
pub const NAME: &str = "tm";

/// For how long a finished commit is remembered, across crashes, if its owner was cut off before
/// it learned the outcome.
#[doc(hidden)]
pub const MEMORY: Duration = Duration::from_secs(24 * 60 * 60);

/// How many levels of children a top-level transaction can have. An ordinary user's `txn run` takes
/// a user namespace for each level, and Linux nests 33 of those.
pub const MAX_DEPTH: usize = 32;

/// How many transactions one request may ask the outcomes of.
#[doc(hidden)]
pub const MAX_RESOLVED: usize = 64;

#[doc(hidden)]
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Begin { label: String, parent: Option<Tid>, terms: Terms },
    Commit { tid: Tid },
    Abort { tid: Tid, failure: Option<Failure> },
    Doom { failure: Failure },
    Outcome { tid: Tid },
    Forget { tid: Tid },
    Resolve { tids: Vec<Tid> },
    Settle,
    List,
    Counters,
    Prepare { tid: Tid, superior: Superior },
    Decide { tid: Tid, key: String, commit: bool },
    Lineage { tid: Tid },
}

/// What is unusual about a new transaction.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Terms {
    /// It is a child whose abort aborts its parent.
    pub is_vital: bool,
    /// That of the peer's transaction, if it is a branch of one.
    pub stamp: Option<Stamp>,
}

/// When and as what a transaction began. Its branches on other nodes have the same.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Stamp {
    pub time: SystemTime,
    pub origin: Tid,
}

/// The peer that decides the outcome of a transaction which is a branch of one of its own.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Superior {
    pub name: String,
    /// Its public key, in hexadecimal.
    pub key: String,
}

/// A transaction that has not finished.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub tid: Tid,
    pub parent: Option<Tid>,
    pub state: State,
    pub label: String,
    pub began: SystemTime,
    pub stamp: Stamp,
    pub owner_pid: Option<i32>,
    pub participants: Vec<String>,
    /// Those of them that have voted [`Vote::Recoverable`].
    pub writers: Vec<String>,
    /// Once it has been asked to prepare for a peer.
    pub superior: Option<Superior>,
}

#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    Running,
    /// Still running, but it can only abort.
    Doomed(Failure),
    Committing,
    Aborting,
    /// Decided, but a server could not carry out its part.
    Unfinished(Failure),
    /// It has prepared, and only its [`Superior`] can say how it ends.
    InDoubt,
}

/// A transaction, as its descendants see it.
#[doc(hidden)]
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ancestor {
    pub tid: Tid,
    pub stamp: Stamp,
    pub uses_files: bool,
}

pub(crate) fn begin(
    connection: &Connection,
    parent: Option<Tid>,
    label: String,
    terms: Terms,
) -> Result<Tid> {
    connection.call(NAME, None, &Request::Begin { label, parent, terms })
}

/// `tid` and all that it is nested in, outermost first. It fails for one that is not known.
#[doc(hidden)]
pub fn lineage(connection: &Connection, tid: Tid) -> Result<Vec<Ancestor>> {
    connection.call(NAME, None, &Request::Lineage { tid })
}

/// Only the owner may commit. A transaction that the manager does not know is presumed aborted.
pub(crate) fn commit(connection: &Connection, tid: Tid) -> Result<Pending<Outcome>> {
    connection.send(NAME, None, &Request::Commit { tid }, &[])
}

pub(crate) fn prepare(connection: &Connection, tid: Tid, superior: Superior) -> Result<Vote> {
    connection.call(NAME, None, &Request::Prepare { tid, superior })
}

/// Passes on the word of the superior who has `key`, and waits for the outcome. Only the communication
/// manager may. A transaction that is not known, or is another's, counts as aborted.
#[doc(hidden)]
pub fn decide(connection: &Connection, tid: Tid, key: &str, commit: bool) -> Result<Outcome> {
    connection.call(NAME, None, &Request::Decide { tid, key: key.into(), commit })
}

/// Aborts any transaction that is not decided, and waits for its outcome, which is a commit if it
/// was. The owner is told `failure`, unless the transaction had already failed.
pub fn abort(connection: &Connection, tid: Tid, failure: Option<Failure>) -> Result<Outcome> {
    connection.call(NAME, None, &Request::Abort { tid, failure })
}

/// Lets the transaction run on, but makes it abort with `failure` however it ends. Only a
/// participant may doom.
pub fn doom(connection: &Connection, tid: Tid, failure: Failure) -> Result<()> {
    connection.call(NAME, Some(tid), &Request::Doom { failure })
}

/// The transaction of which `tid` is a child. A server must not take its client's word for that.
pub fn parent(connection: &Connection, tid: Tid) -> Result<Option<Tid>> {
    Ok(lineage(connection, tid)?.into_iter().nth_back(1).map(|parent| parent.tid))
}

/// Waits for the outcome, for an owner whose commit was cut off.
pub(crate) fn outcome(connection: &Connection, tid: Tid) -> Result<Outcome> {
    connection.call(NAME, None, &Request::Outcome { tid })
}

/// Says that the owner has learned the outcome, without waiting.
pub(crate) fn forget(connection: &Connection, tid: Tid) -> Result<()> {
    connection.send::<()>(NAME, None, &Request::Forget { tid }, &[]).map(drop)
}

/// Has the manager send this server a commit or abort notice for each of `tids`.
pub(crate) fn resolve(connection: &Connection, tids: &[Tid]) -> Result<()> {
    connection.call(NAME, None, &Request::Resolve { tids: tids.to_vec() })
}

/// Tries again to finish every decided commit, and waits for those and for all that are ending.
/// Returns the ones that stay unfinished.
#[doc(hidden)]
pub fn settle(connection: &Connection) -> Result<Vec<(Tid, Failure)>> {
    bulk::wait(connection.send(NAME, None, &Request::Settle, &[])?)
}

#[doc(hidden)]
pub fn list(connection: &Connection) -> Result<Vec<Summary>> {
    bulk::wait(connection.send(NAME, None, &Request::List, &[])?)
}

#[doc(hidden)]
pub fn counters(connection: &Connection) -> Result<Counters> {
    connection.call(NAME, None, &Request::Counters)
}
