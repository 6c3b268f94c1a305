//! The communication manager: carries a transaction to other nodes, and ends it there.
//!
//! Where a transaction spreads, it has a *branch*: a transaction of that node's own, which that node's
//! manager owns. This node is then the branch's `superior`, a two-phase server like any other, and that
//! one its `subordinate`. A branch can spread in turn, so commit runs down a tree.

mod asks;
mod branches;
mod cluster;
mod coordinator;
mod doubts;
mod finding;
mod history;
mod identity;
mod line;
mod link;
mod listener;
mod message;
mod network;
mod opening;
mod orphans;
mod pairing;
mod release;
mod rights;
mod service;
mod store;
mod subordinate;
mod superior;
mod vigil;
mod wire;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::thread;

use libtx::services::{cm, fs};
use libtx::{Class, Connection, Error, Failure, Node, Result};
use parking_lot::Mutex;

use crate::identity::{Identity, Key};
use crate::store::Store;

/// For the model of many nodes.
pub mod protocol {
    pub use crate::cluster::{decisions, exchange};
    pub use crate::identity::Key;
    pub use crate::link::LinkId;
    pub use crate::message::{Offer, Order, Report};
    pub use crate::superior::{Action, Answer, Branch, Input, Step, Superior};
}

/// The volumes that it takes to cover a directory, for a node with this home.
pub type VolumesUnder = fn(&Path, &Path) -> Result<Vec<fs::Volume>>;

struct Manager {
    node: Node,
    connection: Connection,
    /// Branches are begun on this, since their owner cannot be their server.
    owner: Connection,
    volumes_under: VolumesUnder,
    identity: Identity,
    store: Mutex<Store>,
    network: network::Network,
    listener: Mutex<Option<listener::Listener>>,
    coordinator: coordinator::Coordinator,
    branches: branches::Branches,
    bulletin: vigil::Bulletin,
    vigil: vigil::Vigil,
    releases: release::Releases,
    doubts: doubts::Doubts,
    history: history::History,
    cluster: cluster::Cluster,
    counters: Counters,
}

#[derive(Default)]
struct Counters {
    commit_messages_sent: AtomicU64,
    commit_messages_received: AtomicU64,
    strangers_refused: AtomicU64,
    orphans_stopped: AtomicU64,
    branches_released: AtomicU64,
}

/// Whether the node has ever listened or had a peer. Otherwise this server starts only when asked for.
pub fn is_in_use(home: &Path) -> bool {
    store::exists(home)
}

/// Recovers, and serves until the node stops.
pub fn run(connection: &Connection, home: &Path, volumes_under: VolumesUnder) -> Result<()> {
    connection.register(cm::NAME, Class::TwoPhase)?;
    let (node, mut store) = (Node::from_env()?, Store::open(home)?);
    let (identity, crashes) = (Identity::new(&store.state().private_key)?, store.count_start());
    let bulletin = vigil::Bulletin::new(orphans::Life::new(identity.key, crashes), crashes);
    let manager = Arc::new(Manager {
        owner: node.connect_if_running()?.ok_or(Error::Disconnected)?,
        node,
        connection: connection.clone(),
        volumes_under,
        identity,
        store: Mutex::new(store),
        network: network::Network::default(),
        listener: Mutex::default(),
        coordinator: coordinator::Coordinator::default(),
        branches: branches::Branches::default(),
        bulletin,
        vigil: vigil::Vigil::default(),
        releases: release::Releases::default(),
        doubts: doubts::Doubts::default(),
        history: history::History::default(),
        cluster: cluster::Cluster::default(),
        counters: Counters::default(),
    });
    // Before any peer can ask, since what is not known is presumed to have aborted.
    manager.recover_commits()?;
    manager.start_network()?;
    manager.start_cluster()?;
    libtx::serve(connection, Arc::new(service::Server { manager, interruptions: Mutex::default() }))
}

impl Manager {
    fn name_of(&self, peer: Key) -> String {
        self.store
            .lock()
            .state()
            .peer(peer)
            .map_or("a removed peer".into(), |peer| peer.name.clone())
    }

    fn spawn(
        self: &Arc<Self>,
        name: &str,
        work: impl FnOnce(&Arc<Self>) + Send + 'static,
    ) -> Result<(), Failure> {
        let manager = self.clone();
        spawn(name, move || work(&manager))
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), Failure> {
    let started = thread::Builder::new().name(name.into()).spawn(work);
    Ok(started.map(drop).map_err(Error::io("cannot start a thread"))?)
}

fn report(trouble: impl std::fmt::Display) {
    libtx::text::report(cm::NAME, trouble);
}
