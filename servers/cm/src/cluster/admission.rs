//! Changes to the roster: founding a cluster, joining and leaving it, and admitting and expelling others.

use std::net::{ToSocketAddrs, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use libtx::Failure;
use libtx::services::cm::{Joining, Listening, is_peer_name};
use libtx::services::tm::{self, State};

use super::etcd::Etcd;
use super::exchange::{Check, Exchange, Operation};
use super::roster::{FOUNDING, Founding, Member, Roster, VERSION, member_key};
use super::to_json;
use crate::identity::{self, Key};
use crate::message::Ask;
use crate::pairing::{host_name, with_host};
use crate::store::Peer;
use crate::{Manager, report};

/// Those who are not told by then find out in their next round.
const TELLING_PATIENCE: Duration = Duration::from_secs(1);
const MAX_TOLD: usize = 64;

impl Manager {
    /// For a node that is about to listen as `wanted`. Gives the id of the cluster, which this may have founded.
    pub(crate) fn find_cluster(
        &self,
        wanted: Option<&Listening>,
        remarks: &mut Vec<String>,
    ) -> Result<Option<u64>, Failure> {
        let joining = wanted.and_then(|it| Some((&it.address, it.cluster.as_ref()?)));
        let (own, name) = (self.membership(), self.name_of(self.identity.key));
        let found = joining.map(|(address, joining)| self.find_or_found(address, joining, remarks));
        let found = found.transpose()?;
        self.check_no_doubts(found)?;
        if own.is_some() && own != found {
            remarks.push(format!(
                "this node has left its cluster, whose members list it until it is back, or one of \
                 them runs `txn peer remove {name}`"
            ));
        }
        Ok(found)
    }

    fn find_or_found(
        &self,
        address: &str,
        joining: &Joining,
        remarks: &mut Vec<String>,
    ) -> Result<u64, Failure> {
        let etcd = Etcd::new(joining.etcd.clone())?;
        let is_same = self.joining().is_some_and(|old| old.etcd == joining.etcd);
        let mut roster = match (Roster::read(&etcd), self.pulse().cluster) {
            // What peers may do here can be changed without etcd.
            (Err(_), Some(known)) if is_same => return Ok(known),
            (roster, _) => roster?,
        };
        self.check_no_doubts(roster.id)?;
        if roster.id.is_none() {
            // The key must outlive a crash, since only its owner can admit others.
            self.store.lock().keep()?;
            let host = Some(host_name()).filter(|name| is_peer_name(name));
            let name = joining.name.clone().or(host).unwrap_or("founder".into());
            let founding =
                Founding { version: VERSION, id: Key(identity::random_bytes()?).short() };
            let mut exchange = Exchange::create(FOUNDING.into(), to_json(&founding));
            let member = newcomer(self.identity.key, own_address(address, joining));
            exchange.then.push(Operation::Put(member_key(&name), member));
            if etcd.exchange(&exchange)?.has_held {
                remarks.push(format!("this node has founded a cluster, as {name}"));
            }
            roster = Roster::read(&etcd)?;
        }
        let own = roster.name_of(self.identity.key);
        let is_taken = |label: &&String| roster.members.contains_key(*label) && own != Some(label);
        if let Some(label) = joining.labels.iter().find(is_taken) {
            return Err(Failure::mistake(format!(
                "{label} is a member's name: choose another label"
            )));
        }
        remarks.extend(match own {
            None => Some(
                "this node is no member yet: on one that is, run `txn peer add NAME TICKET` with what \
                 `txn peer invite` prints here".into()
            ),
            Some(own) => joining.name.as_ref().filter(|wish| *wish != own).map(|_| {
                format!("this node is still called {own}: --name is only for a founder")
            }),
        });
        roster.id.ok_or_else(|| Failure::fault("the cluster was deleted meanwhile: try again"))
    }

    /// Refuses a move to `cluster` that would cut a transaction off from those with whom it has to end.
    fn check_no_doubts(&self, cluster: Option<u64>) -> Result<(), Failure> {
        let state = self.store.lock().state().clone();
        let would_lose = |key: Key| state.cluster != cluster && state.is_member(key);
        let awaited = |open: &tm::Summary| match (&open.state, &open.superior) {
            (State::InDoubt, Some(tm::Superior { ballot: Some(ballot), .. })) => {
                (Some(ballot.cluster) != cluster).then(|| "the etcd".to_owned())
            }
            (State::InDoubt, Some(superior)) => Key::parse(&superior.key)
                .is_some_and(would_lose)
                .then(|| format!("{}, a member", superior.name)),
            _ => None,
        };
        match tm::list(&self.connection)?.iter().find_map(|open| Some((open.tid, awaited(open)?))) {
            None => Ok(()),
            Some((tid, awaited)) => Err(Failure::mistake(format!(
                "transaction {tid} waits for {awaited} of this node's cluster: stay in that until it has \
                 answered, or if it is lost for good, see `txn resolve`"
            ))),
        }
    }

    /// For a node whose setting has just changed, from one in the cluster `before`.
    pub(crate) fn follow_setting(self: &Arc<Self>, before: Option<u64>) -> Result<(), Failure> {
        let mut view = self.cluster.view.lock();
        if self.store.lock().state().cluster != before {
            *view = Default::default();
            self.cluster.leases.lock().clear();
            self.take_in(&Roster::default())?;
        }
        drop(view);
        drop(self.cluster.etcd.lock());
        self.cluster.joined.notify_all();
        if self.joining().is_some() {
            let untold =
                "this node listens as it was told to, and its cluster has yet to learn that";
            self.refresh().map_err(|failure| failure.after(untold))?;
            self.tell_members();
        }
        Ok(())
    }

    /// Makes a member of a node that listens with the same etcd, and knows this one.
    pub(crate) fn admit_member(self: &Arc<Self>, peer: &Peer) -> Result<(), Failure> {
        let (etcd, name) = (self.etcd()?, &peer.name);
        let mut roster = Roster::read(&etcd)?;
        if roster.name_of(peer.key).is_none() {
            let member = newcomer(peer.key, peer.address.clone().unwrap_or_default());
            let own = roster.name_of(self.identity.key).ok_or_else(super::not_a_member)?;
            let mut exchange = Exchange::create(member_key(name), member);
            exchange.when.push(Check::Unchanged(member_key(own), roster.members[own].1));
            etcd.exchange(&exchange)?;
            roster = Roster::read(&etcd)?;
        }
        match roster.name_of(peer.key) {
            Some(known) if known == name => {}
            Some(known) => {
                return Err(Failure::mistake(format!("that node is a member already, as {known}")));
            }
            None => {
                return Err(Failure::mistake(format!(
                    "another member is called {name}: choose another name"
                )));
            }
        }
        self.refresh()?;
        let told = self.reach(peer).and_then(|link| link.ask::<()>(Ask::Refresh));
        told.map_err(|failure| {
            failure.after(format_args!("{name} is admitted, but has yet to learn it"))
        })?;
        self.refresh()?;
        self.tell_members();
        Ok(())
    }

    /// Its decisions stay in etcd, since others may yet ask for them.
    pub(crate) fn expel_member(self: &Arc<Self>, key: Key) -> Result<(), Failure> {
        let etcd = self.etcd()?;
        let roster = Roster::read(&etcd)?;
        if key == self.identity.key {
            return Err(Failure::mistake("that is this node: remove it on another member"));
        }
        let deletion = roster.name_of(key).map(|name| Operation::Delete(member_key(name)));
        etcd.exchange(&Exchange::always(deletion))?;
        self.refresh()?;
        self.tell_members();
        Ok(())
    }

    /// Has the others read the roster now.
    fn tell_members(self: &Arc<Self>) {
        let mut others = self.store.lock().state().peers.clone();
        others.retain(|peer| peer.key != self.identity.key && self.presence_of(peer.key).is_some());
        let (alive, all_ended) = crossbeam_channel::bounded::<()>(0);
        for peer in others.into_iter().take(MAX_TOLD) {
            let alive = alive.clone();
            let tell = move |manager: &Arc<Self>| {
                manager.reach(&peer).and_then(|link| link.ask::<()>(Ask::Refresh)).ok();
                drop(alive);
            };
            self.spawn("tell", tell).unwrap_or_else(report);
        }
        drop(alive);
        all_ended.recv_timeout(TELLING_PATIENCE).ok();
    }
}

fn newcomer(key: Key, address: String) -> String {
    to_json(&Member { key: key.to_string(), address, bound: None, labels: Vec::new() })
}

/// Where the others are to call a node that listens on `bound`.
pub fn own_address(bound: &str, joining: &Joining) -> String {
    // To connect this kind of socket sends nothing, and picks the address from which etcd is reached.
    let towards = |url: &String| {
        let target = url.split_once("://")?.1.to_socket_addrs().ok()?.next()?;
        let socket = UdpSocket::bind(if target.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).ok()?;
        socket.connect(target).ok()?;
        socket.local_addr().ok().filter(|own| !own.ip().is_loopback())
    };
    let guess = |port| match joining.etcd.urls.iter().find_map(towards) {
        Some(own) => std::net::SocketAddr::new(own.ip(), port).to_string(),
        None => format!("{}:{port}", host_name()),
    };
    joining.advertised.clone().unwrap_or_else(|| with_host(bound, guess))
}
