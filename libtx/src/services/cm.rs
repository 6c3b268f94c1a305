//! The communication manager's interface: peers, and what a transaction does on them.
//!
//! A service on a peer is called like any other, under the name `SERVICE@PEER`.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::time::{Duration, SystemTime};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::Counters;
use super::fs::{Remote, Visit};
use super::tm::Ballot;
use crate::routing::{Instance, Key};
use crate::{Connection, Error, Failure, Result, Tid, bulk};

pub const NAME: &str = "cm";

/// The process at the far end of a [`command`] or an [`inquiry`] is `txn node agent`.
pub const AGENT: &str = "agent";

pub const MAX_PEER_NAME_BYTES: usize = 63;
const MAX_ADDRESS_BYTES: usize = 260;

/// The longest datagram that a line to a peer carries.
pub const MAX_LINE_BYTES: usize = 132 * 1024;

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Listen(Option<Box<Listening>>),
    Invite { address: Option<String>, lifetime: Duration },
    Add { name: String, ticket: String },
    Remove { name: String },
    Peers,
    Call { peer: String, service: String, body: ByteBuf },
    Command { peer: String, coverage: Coverage },
    Inquiry { peer: String, branch: Tid },
    Visit { remote: Remote, visit: Visit },
    Branches { tid: Tid },
    History,
    Undo { commit: Tid, label: String },
    Collect { everything: bool },
    Resolve { tid: Tid, commit: bool },
    Guesses,
    Counters,
    Find { service: String, key: Option<Key>, among: Option<String> },
    Workshop { peer: String },
    Select { word: String },
    Membership,
    CheckEtcd,
    PassUpChoice { branch: Tid },
    Bind { tid: Tid },
    Arbitrate { ballot: Ballot, commit: bool },
    Attend { copy: u64 },
    Appoint { revision: i64, roles: Roles },
    Replica(Remote),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Listening {
    /// `HOST:PORT`.
    pub address: String,
    pub allows_exec: bool,
    /// Absolute, with no symbolic links.
    pub exports: Vec<OsString>,
    pub cluster: Option<Joining>,
}

/// How a node takes part in a cluster.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Joining {
    pub etcd: EtcdSettings,
    /// What it is called if it founds the cluster.
    pub name: Option<String>,
    pub labels: Vec<String>,
    /// Where the others are to call it.
    pub advertised: Option<String>,
}

/// Secrets stay in their files, whose paths are absolute.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct EtcdSettings {
    /// There is at least one.
    pub urls: Vec<String>,
    pub prefix: String,
    pub authority: Option<OsString>,
    /// With its key.
    pub certificate: Option<(OsString, OsString)>,
    /// With the file of the password.
    pub user: Option<(String, OsString)>,
}

/// What a member says of itself, for as long as it renews its lease.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Presence {
    pub services: Vec<String>,
    pub cores: u32,
    /// Its load average, in hundredths.
    pub load: u32,
}

/// What etcd says of the copies of a guardian, which are known by random numbers.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Roles {
    /// All copies that descend from one first primary share this.
    pub lineage: u64,
    pub primary: u64,
    /// It has all that the primary has acknowledged, and so may take over.
    pub standby: Option<u64>,
    /// The primary has left the pair, and serves without a lease.
    pub is_alone: bool,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Attendance {
    pub roles: Option<Roles>,
    /// That of the roles, or 0.
    pub revision: i64,
    /// The copies whose leases hold, each with its node's name.
    pub present: BTreeMap<u64, String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Peer {
    pub name: String,
    pub key: String,
    /// `None` if it does not listen.
    pub address: Option<String>,
    /// The time of a round trip, or why there is none.
    pub health: Result<Duration, String>,
    /// `None` unless it is a member of this node's cluster.
    pub labels: Option<Vec<String>>,
    pub presence: Option<Presence>,
}

/// The files that a transaction covers on a peer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Coverage {
    pub directory: OsString,
    pub undoable: bool,
}

/// What an agent may do for a peer. This is its first datagram, which is from its own node.
#[derive(Debug, Serialize, Deserialize)]
pub enum Assignment {
    Command {
        parent: Tid,
        volume: OsString,
        directory: OsString,
    },
    Inquiry {
        branch: Tid,
    },
    /// Its standard output is the line for the files of a [`workshop`].
    Workshop,
}

/// A commit that changed something on peers.
#[derive(Debug, Serialize, Deserialize)]
pub struct PastCommit {
    pub tid: Tid,
    pub label: String,
    pub time: SystemTime,
    pub peers: Vec<String>,
    pub undoes: Option<Tid>,
}

/// What an operator decided for a transaction that was in doubt.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Guess {
    pub tid: Tid,
    pub label: String,
    pub began: SystemTime,
    pub superior: super::tm::Superior,
    pub commit: bool,
    /// The peer has since said the opposite.
    pub is_wrong: bool,
}

impl Guess {
    /// For one that is wrong.
    pub fn misjudgement(&self) -> String {
        let (tid, peer) = (self.tid, &self.superior.name);
        let (guess, truth, word) = match self.commit {
            true => ("committed", "aborted", "abort"),
            false => ("aborted", "committed", "commit"),
        };
        format!(
            "`txn resolve` {guess} transaction {tid} here, but {peer} has {truth} it: \
             mend the files by hand, and then run `txn resolve {tid} {word}`"
        )
    }
}

/// Listens from now on, or with `None` stops. Returns what the user should be told.
pub fn listen(connection: &Connection, listening: Option<Listening>) -> Result<Vec<String>> {
    connection.call(NAME, None, &Request::Listen(listening.map(Box::new)))
}

/// A ticket that names `address`, or else the one on which the node listens.
pub fn invite(
    connection: &Connection,
    address: Option<String>,
    lifetime: Duration,
) -> Result<String> {
    connection.call(NAME, None, &Request::Invite { address, lifetime })
}

/// Returns what the user should be told.
pub fn add(connection: &Connection, name: String, ticket: String) -> Result<Option<String>> {
    connection.call(NAME, None, &Request::Add { name, ticket })
}

pub fn remove(connection: &Connection, name: String) -> Result<()> {
    connection.call(NAME, None, &Request::Remove { name })
}

pub fn peers(connection: &Connection) -> Result<Vec<Peer>> {
    bulk::wait(connection.send(NAME, None, &Request::Peers, &[])?)
}

/// Spreads `tid` to `peer`. Returns a *line*, which is a sequenced-packet socket, to an agent there.
pub fn command(
    connection: &Connection,
    tid: Tid,
    peer: &str,
    coverage: Coverage,
) -> Result<OwnedFd> {
    line(connection, Some(tid), &Request::Command { peer: peer.into(), coverage })
        .map(|(line, ())| line)
}

/// Spreads `tid` to `remote`. Returns a line to the server of [replicas](super::replicas) there.
pub fn replica(connection: &Connection, tid: Tid, remote: &Remote) -> Result<OwnedFd> {
    line(connection, Some(tid), &Request::Replica(remote.clone())).map(|(line, ())| line)
}

/// A line to an agent that tells what `branch` has changed.
pub fn inquiry(connection: &Connection, peer: &str, branch: Tid) -> Result<OwnedFd> {
    line(connection, None, &Request::Inquiry { peer: peer.into(), branch }).map(|(line, ())| line)
}

/// An instance of `service` that serves `key`, on any peer or on one that has the name or label `among`.
pub(crate) fn find(
    connection: &Connection,
    service: &str,
    key: Option<&Key>,
    among: Option<&str>,
) -> Result<Instance> {
    let (service, key, among) = (service.into(), key.cloned(), among.map(Into::into));
    connection.call(NAME, None, &Request::Find { service, key, among })
}

/// The peer that is called `word`, or else the members that have this label, idlest first. Each comes with
/// whether its lease has ended.
pub fn select(connection: &Connection, word: &str) -> Result<Vec<(String, bool)>> {
    bulk::wait(connection.send(NAME, None, &Request::Select { word: word.into() }, &[])?)
}

/// What the node is called in its cluster, once that has admitted it.
pub fn membership(connection: &Connection) -> Result<Option<String>> {
    connection.call(NAME, None, &Request::Membership)
}

/// Asks the node's etcd something now. `false` if it has none.
pub fn check_etcd(connection: &Connection) -> Result<bool> {
    connection.call(NAME, None, &Request::CheckEtcd)
}

/// Makes non-blocking all the transactions that a top-level `branch` is under.
pub(crate) fn pass_up_choice(connection: &Connection, branch: Tid) -> Result<()> {
    connection.call(NAME, None, &Request::PassUpChoice { branch })
}

/// For a server that is preparing `tid`: has the outcome decided where anyone in the cluster can ask for it.
pub(crate) fn bind(connection: &Connection, tid: Tid) -> Result<Ballot> {
    connection.call(NAME, None, &Request::Bind { tid })
}

pub fn not_a_member() -> Failure {
    Failure::mistake(
        "this node is no member of a cluster: run `txn listen ADDRESS --etcd URL` here, and then \
         `txn peer add` on a member",
    )
}

/// Unlike an etcd that does not answer, this will not pass.
pub fn lost_cluster() -> Failure {
    Failure::fault(
        "etcd has lost the cluster that decides this, and a backup may lack the decision: see `txn resolve`",
    )
}

/// Proposes an outcome to etcd, and says whether the transaction has committed. Only the transaction manager may
/// propose a commit.
pub fn arbitrate(connection: &Connection, ballot: Ballot, commit: bool) -> Result<bool> {
    connection.call(NAME, None, &Request::Arbitrate { ballot, commit })
}

/// Renews the lease of a copy of the calling guardian.
pub(crate) fn attend(connection: &Connection, copy: u64) -> Result<Attendance> {
    connection.call(NAME, None, &Request::Attend { copy })
}

/// Sets its roles if they are still at `revision`, and gives the new one. It may have set them even if it does not.
pub(crate) fn appoint(connection: &Connection, revision: i64, roles: Roles) -> Result<Option<i64>> {
    connection.call(NAME, None, &Request::Appoint { revision, roles })
}

/// Has `peer` start an agent that works on this node's files. Returns a line for its orders, and one to
/// [admit](super::fs::admit). No transaction spreads: the agent lasts as long as the first line.
pub fn workshop(connection: &Connection, peer: &str) -> Result<[OwnedFd; 2]> {
    let asked = connection.send::<()>(NAME, None, &Request::Workshop { peer: peer.into() }, &[])?;
    let lines = asked.wait_with_descriptors()?.1.try_into();
    lines.map_err(|_| Error::Malformed("a line is missing".into()))
}

/// Spreads `tid` to `remote`. Returns a line to the file server there, and the directory's real path.
pub fn visit(
    connection: &Connection,
    tid: Tid,
    remote: &Remote,
    visit: &Visit,
) -> Result<(OwnedFd, OsString)> {
    line(connection, Some(tid), &Request::Visit { remote: remote.clone(), visit: visit.clone() })
}

fn line<T: DeserializeOwned>(
    connection: &Connection,
    tid: Option<Tid>,
    request: &Request,
) -> Result<(OwnedFd, T)> {
    let (answer, mut sockets) =
        connection.send(NAME, tid, request, &[])?.wait_with_descriptors()?;
    Ok((sockets.pop().ok_or_else(|| Error::Malformed("the line is missing".into()))?, answer))
}

/// Whether it has the form `HOST:PORT`.
pub fn is_address(address: &str) -> bool {
    let has_parts = |(host, port): (&str, &str)| !host.is_empty() && port.parse::<u16>().is_ok();
    address.len() <= MAX_ADDRESS_BYTES
        && address.bytes().all(|byte| byte.is_ascii_graphic())
        && address.rsplit_once(':').is_some_and(has_parts)
}

/// Whether a peer may be called so.
pub fn is_peer_name(name: &str) -> bool {
    name.len() <= MAX_PEER_NAME_BYTES
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

/// Ends a transaction that is in doubt, or acknowledges the true outcome of one that was misjudged.
pub fn resolve(connection: &Connection, tid: Tid, commit: bool) -> Result<()> {
    connection.call(NAME, None, &Request::Resolve { tid, commit })
}

pub fn guesses(connection: &Connection) -> Result<Vec<Guess>> {
    bulk::wait(connection.send(NAME, None, &Request::Guesses, &[])?)
}

/// Each peer to which `tid` has spread, with the transaction that stands for it there.
pub fn branches(connection: &Connection, tid: Tid) -> Result<Vec<(String, Tid)>> {
    bulk::wait(connection.send(NAME, None, &Request::Branches { tid }, &[])?)
}

pub fn history(connection: &Connection) -> Result<Vec<PastCommit>> {
    bulk::wait(connection.send(NAME, None, &Request::History, &[])?)
}

/// As [`history::undo`](super::history::undo), here and on every peer that `commit` changed.
pub fn undo(connection: &Connection, tid: Tid, commit: Tid, label: &str) -> Result<Vec<String>> {
    let request = Request::Undo { commit, label: label.into() };
    bulk::wait(connection.send(NAME, Some(tid), &request, &[])?)
}

/// Forgets the commits that are beyond the bound on age, or `everything`.
pub fn collect(connection: &Connection, everything: bool) -> Result<()> {
    connection.call(NAME, None, &Request::Collect { everything })
}

pub fn counters(connection: &Connection) -> Result<Counters> {
    connection.call(NAME, None, &Request::Counters)
}
