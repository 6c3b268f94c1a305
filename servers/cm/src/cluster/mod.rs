//! A cluster: nodes that find each other in one etcd, and leave their disputes to it.
//!
//! `docs/communication.md` lists its keys there. Those of the roster and of guardians have JSON values.

mod admission;
mod ballots;
pub mod decisions;
mod etcd;
pub mod exchange;
mod roles;
mod roster;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use libtx::Failure;
use libtx::services::cm::{Joining, Presence, not_a_member};
use parking_lot::{Condvar, Mutex};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::admission::own_address;
use self::etcd::Etcd;
use crate::identity::Key;
use crate::{Manager, report};

const ROUND: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Cluster {
    etcd: Mutex<Option<Arc<Etcd>>>,
    /// Signalled when the node is told to join one.
    joined: Condvar,
    /// Held while the roster is read and taken in, so that an older never replaces a newer.
    view: Mutex<roster::View>,
    /// As last read.
    present: Mutex<HashMap<Key, Presence>>,
    ballots: Mutex<ballots::Ballots>,
    /// By guardian.
    leases: Mutex<HashMap<String, (i64, String)>>,
    leaders: Mutex<HashMap<String, roles::Leader>>,
}

impl Manager {
    fn joining(&self) -> Option<Joining> {
        self.store.lock().state().listening.as_ref()?.cluster.clone()
    }

    fn etcd(&self) -> Result<Arc<Etcd>, Failure> {
        let mut etcd = self.cluster.etcd.lock();
        let settings = self.joining().ok_or_else(not_a_member)?.etcd;
        match &*etcd {
            Some(etcd) if etcd.settings == settings => Ok(etcd.clone()),
            _ => Ok(etcd.insert(Arc::new(Etcd::new(settings)?)).clone()),
        }
    }

    /// The id of the cluster that has admitted this node.
    pub(crate) fn membership(&self) -> Option<u64> {
        let store = self.store.lock();
        store.state().cluster.filter(|_| store.state().is_member(self.identity.key))
    }

    pub(crate) fn presence_of(&self, member: Key) -> Option<Presence> {
        self.cluster.present.lock().get(&member).cloned()
    }

    pub(crate) fn start_cluster(self: &Arc<Self>) -> Result<(), Failure> {
        self.spawn("roster", |manager| manager.repeat(|| manager.make_cluster_round()))?;
        self.spawn("sweeper", |manager| {
            manager.repeat(|| manager.end_deposed().and(manager.sweep_ballots()))
        })
    }

    /// Runs `round` each second while the node has an etcd. A failure is reported once, and not while it lasts.
    fn repeat(&self, round: impl Fn() -> Result<(), Failure>) {
        let mut has_complained = false;
        loop {
            let mut etcd = self.cluster.etcd.lock();
            while self.joining().is_none() {
                *etcd = None;
                self.cluster.joined.wait(&mut etcd);
            }
            drop(etcd);
            let (start, failure) = (Instant::now(), round().err());
            if !std::mem::replace(&mut has_complained, failure.is_some()) {
                failure.into_iter().for_each(report);
            }
            std::thread::sleep(ROUND.saturating_sub(start.elapsed()));
        }
    }
}

fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("it is plain data")
}

fn from_json<T: DeserializeOwned>(name: &str, value: &str) -> Result<T, Failure> {
    serde_json::from_str(value).map_err(|error| {
        Failure::fault(format!(
            "etcd holds something that is not txn's at {} ({error}): remove that, or use another --etcd-prefix",
            libtx::text::show(name.as_bytes())
        ))
    })
}
