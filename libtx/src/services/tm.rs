//! The transaction manager's interface. Owners use it through [`Transaction`](crate::Transaction).

use std::collections::BTreeMap;
use std::os::fd::BorrowedFd;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::Counters;
use crate::{
    Connection, Error, Failure, Outcome, Pending, Protocol, Refusal, Result, Tid, Vote, bulk,
};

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
    Choose { tid: Tid, protocol: Protocol },
    Bind { tid: Tid, ballot: Ballot },
    Ballots,
    Spread { tid: Tid, node: u64, peer: Option<String> },
    Usage,
    Trace,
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
    /// Where the outcome is decided, if not by the peer.
    pub ballot: Option<Ballot>,
}

impl Superior {
    /// What a non-blocking transaction that is no branch waits for.
    pub fn etcd() -> Self {
        Self { name: "etcd".into(), key: String::new(), ballot: None }
    }

    /// Who can end the doubt.
    pub fn deciders(&self) -> String {
        let or_etcd = if self.ballot.is_some() && !self.is_etcd() { " or etcd" } else { "" };
        format!("{}{or_etcd}", self.name)
    }

    pub fn is_etcd(&self) -> bool {
        self.key.is_empty()
    }
}

/// Names the place in a cluster's etcd at which one non-blocking commit is decided.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ballot {
    pub cluster: u64,
    /// The start of the key of the node on which it began.
    pub coordinator: u64,
    /// That node's later ballots have greater ones.
    pub number: u64,
    pub tid: Tid,
}

/// The top-level transactions that have ended since the manager started, each with all its children.
#[doc(hidden)]
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Usage {
    pub read_only: u64,
    pub updates: u64,
    pub aborted: u64,
    /// How many there were for each of the [bounds](Self::lifetime_bounds), or else for the greatest number.
    pub lifetimes_us: BTreeMap<u64, u64>,
    pub all_lifetimes: Duration,
    /// How many had each number of these.
    pub servers: BTreeMap<u64, u64>,
    pub machines: BTreeMap<u64, u64>,
}

impl Usage {
    /// In microseconds: 100, 200, 500, 1,000 and so on, to more than half a day.
    pub fn lifetime_bounds() -> impl Iterator<Item = u64> {
        (2..11).flat_map(|power| [1, 2, 5].map(|digit| digit * 10_u64.pow(power)))
    }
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
    pub protocol: Protocol,
    /// Once it has been asked to prepare for a peer, or is bound to a ballot.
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

#[doc(hidden)]
pub fn choose(connection: &Connection, tid: Tid, protocol: Protocol) -> Result<()> {
    connection.call(NAME, None, &Request::Choose { tid, protocol })
}

/// Leaves the outcome of a transaction that is collecting its votes to `ballot`. Only the communication manager
/// may.
#[doc(hidden)]
pub fn bind(connection: &Connection, tid: Tid, ballot: Ballot) -> Result<()> {
    connection.call(NAME, None, &Request::Bind { tid, ballot })
}

/// Those that the manager could ask about, now or after a crash, once the log has been forced.
#[doc(hidden)]
pub fn ballots(connection: &Connection) -> Result<Vec<Ballot>> {
    bulk::wait(connection.send(NAME, None, &Request::Ballots, &[])?)
}

/// Says that `tid` has reached another node, without waiting. It is only counted and traced.
#[doc(hidden)]
pub fn note_spread(
    connection: &Connection,
    tid: Tid,
    node: u64,
    peer: Option<String>,
) -> Result<()> {
    connection.send::<()>(NAME, None, &Request::Spread { tid, node, peer }, &[]).map(drop)
}

#[doc(hidden)]
pub fn usage(connection: &Connection) -> Result<Usage> {
    connection.call(NAME, None, &Request::Usage)
}

/// Has [events](crate::trace) sent to `socket` from now on.
#[doc(hidden)]
pub fn trace(connection: &Connection, socket: BorrowedFd) -> Result<()> {
    connection.send(NAME, None, &Request::Trace, &[socket])?.wait()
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

/// Why a transaction aborts when this process of its node has died.
#[doc(hidden)]
pub fn loss_of(process: &str) -> Failure {
    let who = match process {
        super::BROKER => "node stopped or".into(),
        NAME => "transaction manager".into(),
        super::lm::NAME => "log manager".into(),
        server => format!("{server} server"),
    };
    Failure::fault(format!("the {who} died before the commit: run it again"))
}

/// Which of the node's own processes has caused `error` by its death. Nothing has committed then.
#[doc(hidden)]
pub fn casualty(error: &Error) -> Option<&'static str> {
    super::BUILT_IN.into_iter().find(|name| match error {
        Error::Disconnected => *name == super::BROKER,
        Error::Refused(Refusal::ServerDied(dead)) => dead == name,
        Error::Failed(failure) => *failure == loss_of(name),
        _ => false,
    })
}
