//! Replicated volumes. One server has both parts: it keeps this node's *replicas* for its peers, and this node's
//! *copies* of the volumes that its transactions use. It is a guardian, so versions commit with the files.

mod arrears;
mod copies;
mod damage;
mod holding;
mod line;
mod manifest;
mod poll;
mod quorum;
mod record;
mod session;
mod transfer;
mod tree;
mod update;

use std::collections::HashMap;
use std::ffi::OsString;
use std::hash::{BuildHasher, RandomState};
use std::ops::Deref;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use libtx::services::fs::Remote;
use libtx::services::replicas::{self, NAME, Replicas, ReplicasServer};
use libtx::{Connection, Dispatch, Error, Guardian, Map, Node, Result, Scope, Tid, durable, wire};
use parking_lot::{Condvar, Mutex};
use ring::digest::{SHA256, digest};
use serde::Serialize;

use crate::line::Line;
use crate::poll::ReplicaServer;

/// An older transaction is waited for a tenth of this.
const LOCK_WAIT: Duration = Duration::from_secs(20);

#[derive(Clone)]
struct Server(Arc<Office>);

struct Office {
    node: Node,
    node_id: u64,
    /// With no symbolic links.
    home: PathBuf,
    connection: Connection,
    guardian: Guardian,
    /// By directory.
    standings: Map<OsString, holding::Standing>,
    /// The version that all of these replicas are to reach.
    arrears: Map<Vec<Remote>, u64>,
    is_stirred: Mutex<bool>,
    stirred: Condvar,
    /// By copy.
    turns: Mutex<HashMap<PathBuf, Arc<Mutex<()>>>>,
    questions: Mutex<poll::Questions>,
}

impl Deref for Server {
    type Target = Office;

    fn deref(&self) -> &Office {
        &self.0
    }
}

/// Recovers, and serves until the node stops.
pub fn run(connection: &Connection, home: &Path) -> Result<()> {
    let real_home =
        durable::make_directory(&replicas::copies(home)).and_then(|()| home.canonicalize());
    let real_home = real_home.map_err(Error::io("cannot write to TXN_HOME"))?;
    if replicas::copies(home).is_symlink() {
        return Err(libtx::Failure::mistake(
            "TXN_HOME/copies is a symbolic link: mount a file system there instead",
        )
        .into());
    }
    let node = Node::at(home)?.never_started();
    let guardian = Guardian::options(NAME).on(&node).lock_wait(LOCK_WAIT).open()?;
    guardian.check_format()?;
    let (is_stirred, stirred, turns, questions) = Default::default();
    let server = Server(Arc::new(Office {
        node_id: libtx::despite_crashes(|| guardian.scope(NAME).run(|it| Ok(it.tid().node())))?,
        node,
        home: real_home,
        connection: connection.clone(),
        standings: guardian.map("replicas"),
        arrears: guardian.map("arrears"),
        guardian: guardian.clone(),
        is_stirred,
        stirred,
        turns,
        questions,
    }));
    server.spawn(Server::pay_arrears)?;
    guardian.serve(server)
}

impl Server {
    fn spawn(&self, work: impl FnOnce(&Self) + Send + 'static) -> Result<()> {
        let server = self.clone();
        let started = thread::Builder::new().spawn(move || work(&server));
        started.map(drop).map_err(Error::io("cannot start a thread"))
    }

    /// For a top-level transaction.
    fn scope(&self, label: &str) -> Scope {
        self.guardian.scope(label).top()
    }
}

impl Dispatch for Server {
    fn dispatch(&self, method: &str, arguments: &[u8]) -> Option<Result<Vec<u8>>> {
        (ReplicasServer(self.clone()), ReplicaServer(self.clone())).dispatch(method, arguments)
    }

    fn take_line(&self, terms: &[u8], socket: OwnedFd) -> Result<()> {
        let (admission, mut line) = (wire::decode(terms)?, Line::new(socket)?);
        self.spawn(move |server| {
            if let Err(error) = server.serve_peer(admission, &mut line) {
                line.give_up(error.into());
            }
        })
    }
}

impl Replicas for Server {
    fn open(&self, replicas: Vec<Remote>) -> Result<(OsString, Vec<String>)> {
        let copy = self.copy_of(replicas)?;
        self.bring_up_to_date(&copy).map(|remarks| (copy.path.into(), remarks))
    }

    fn publish(&self, replicas: Vec<Remote>, tid: Tid) -> Result<Vec<String>> {
        self.publish_changes(&self.copy_of(replicas)?, tid)
    }

    fn collect(&self) -> Result<u64> {
        let freed = self.drop_copies()?;
        self.forget_the_gone().map(|()| freed)
    }
}

/// It is stored, and so must never change.
fn digest_of(value: &impl Serialize) -> u64 {
    let digest = digest(&SHA256, &wire::encode(value));
    u64::from_le_bytes(*digest.as_ref().first_chunk().expect("it has 32 bytes"))
}

fn random() -> u64 {
    RandomState::new().hash_one(0)
}
