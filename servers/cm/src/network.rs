//! The links: making them when they are needed, and closing them when they are not.

use std::collections::{BTreeMap, HashMap};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use libtx::Failure;
use libtx::wire::ToBroker;
use parking_lot::{Condvar, Mutex};

use crate::identity::Key;
use crate::link::{Link, LinkId};
use crate::message::{self, GREETING, Hello, Inbox, MAX_FRAME_BYTES, Message, Pulse, Welcome};
use crate::store::Peer;
use crate::superior::Input;
use crate::wire::{self, Wire};
use crate::{Manager, report};

pub const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(5);
const TICK: Duration = Duration::from_millis(200);
const RETRY_PAUSE: Duration = Duration::from_secs(10);
const IDLE: Duration = Duration::from_secs(20);
/// For how long a peer that may be in doubt is called, if no commit needs it.
const VISIT_PATIENCE: Duration = Duration::from_secs(10 * 60);
const VISIT_PAUSES: std::ops::Range<Duration> = TICK..Duration::from_secs(3);
/// A peer needs more than one only for the time that it takes to notice a lost one.
const MAX_LINKS_FROM_PEER: usize = 4;

#[derive(Default)]
pub struct Network {
    links: Mutex<BTreeMap<LinkId, Arc<Link>>>,
    last_link: AtomicU64,
    /// Held while a peer is being called, so that all who need it share one link.
    calls: Mutex<HashMap<Key, Arc<Mutex<()>>>>,
    /// Peers to be called until there is a link. One that cannot call us may have to ask something.
    visits: Mutex<HashMap<Key, Visit>>,
    is_roused: Mutex<bool>,
    roused: Condvar,
}

struct Visit {
    until: Instant,
    /// `None` during a call.
    due: Option<Instant>,
    pause: Duration,
    /// There is reason to think that it matters, so the node stays up for it.
    is_pressing: bool,
}

impl Network {
    pub fn link(&self, id: LinkId) -> Option<Arc<Link>> {
        self.links.lock().get(&id).cloned()
    }

    /// Oldest first.
    pub fn links_to(&self, peer: Key) -> Vec<Arc<Link>> {
        self.links.lock().values().filter(|link| link.peer == peer).cloned().collect()
    }

    pub fn visit(&self, peer: Key, is_pressing: bool) {
        let (now, mut visits) = (Instant::now(), self.visits.lock());
        let first = Visit { until: now, due: Some(now), pause: VISIT_PAUSES.start, is_pressing };
        let visit = visits.entry(peer).or_insert(first);
        (visit.until, visit.is_pressing) = (now + VISIT_PATIENCE, visit.is_pressing || is_pressing);
    }

    /// Has the clock run, which stands still while there is nothing to do.
    pub fn rouse(&self) {
        *self.is_roused.lock() = true;
        self.roused.notify_one();
    }
}

impl Manager {
    pub(crate) fn start_network(self: &Arc<Self>) -> Result<(), Failure> {
        // A member listens, and so calls by itself if it has to ask something.
        for peer in self.store.lock().state().peers.iter().filter(|peer| peer.labels.is_none()) {
            self.network.visit(peer.key, false);
        }
        self.resume_listening();
        self.spawn("clock", Self::keep_time)
    }

    fn keep_time(self: &Arc<Self>) {
        let (mut is_held, mut retried) = (false, Instant::now());
        loop {
            let links = Vec::from_iter(self.network.links.lock().values().cloned());
            for link in links.iter().filter(|link| link.is_outgoing) {
                if !self.coordinator.uses(link.id) {
                    link.end_if_idle(IDLE);
                }
            }
            self.report_dead_branches();
            if !links.is_empty() {
                self.keep_vigil();
            }
            if retried.elapsed() >= RETRY_PAUSE {
                self.step(Input::Retry);
                retried = Instant::now();
            }
            let has_doubts = self.pursue_doubts();
            self.coordinator
                .unreached()
                .into_iter()
                .for_each(|peer| self.network.visit(peer, true));
            self.pay_visits();
            let is_deaf = self.resume_listening();
            let visits = self.network.visits.lock();
            let is_pressed = visits.values().any(|visit| visit.is_pressing);
            let is_busy = !links.is_empty() || !visits.is_empty() || has_doubts || is_deaf;
            drop(visits);
            let holds = is_pressed || self.store.lock().state().listening.is_some();
            if std::mem::replace(&mut is_held, holds) != holds {
                // A lost connection ends the server.
                self.connection.post(&ToBroker::Hold(holds)).ok();
            }
            let mut is_roused = self.network.is_roused.lock();
            if is_busy && !*is_roused {
                self.network.roused.wait_for(&mut is_roused, TICK);
            } else {
                self.network.roused.wait_while(&mut is_roused, |is_roused| !*is_roused);
            }
            *is_roused = false;
        }
    }

    fn pay_visits(self: &Arc<Self>) {
        let (now, peers) = (Instant::now(), self.store.lock().state().peers.clone());
        self.network.visits.lock().retain(|&key, visit| {
            let peer = peers.iter().find(|peer| peer.key == key && peer.address.is_some());
            let Some(peer) = peer.filter(|_| now < visit.until).cloned() else { return false };
            if visit.due.take_if(|due| *due <= now).is_some() {
                visit.pause = (visit.pause * 2).min(VISIT_PAUSES.end);
                if self.spawn("visit", move |manager| manager.pay_visit(&peer)).is_err() {
                    visit.due = Some(now + visit.pause);
                }
            }
            true
        });
    }

    fn pay_visit(self: &Arc<Self>, peer: &Peer) {
        let link = self.reach(peer);
        let mut visits = self.network.visits.lock();
        if link.is_ok_and(|link| !link.has_ended()) {
            visits.remove(&peer.key);
        } else if let Some(visit) = visits.get_mut(&peer.key) {
            visit.due = Some(Instant::now() + visit.pause);
        }
    }

    /// A link over which `peer` can be asked for work.
    pub(crate) fn reach(self: &Arc<Self>, peer: &Peer) -> Result<Arc<Link>, Failure> {
        let turn = self.network.calls.lock().entry(peer.key).or_default().clone();
        let _turn = turn
            .try_lock_for(2 * HANDSHAKE_PATIENCE)
            .ok_or_else(|| unreachable(peer, "does not answer"))?;
        let mut links = self.network.links_to(peer.key).into_iter();
        match links.find(|link| link.is_outgoing && link.take_up()) {
            Some(link) => Ok(link),
            None => {
                let wire = self.call(peer, None)?;
                self.adopt(wire, peer.key, true).map_err(|why| unreachable(peer, &why))
            }
        }
    }

    pub(crate) fn pulse(&self) -> Pulse {
        let cluster = self.store.lock().state().cluster;
        Pulse { crashes: self.bulletin.crashes, clock: self.bulletin.now(), cluster }
    }

    /// Connects, and is welcomed.
    pub(crate) fn call(&self, peer: &Peer, secret: Option<[u8; 32]>) -> Result<Wire, Failure> {
        let Some(address) = &peer.address else {
            let name = &peer.name;
            return Err(Failure::mistake(format!(
                "{name} is not known to listen: run `txn listen` there, and then `txn peer list`"
            )));
        };
        let host_name = crate::pairing::host_name();
        let listens_on = self.store.lock().state().listening.clone().map(|it| it.address);
        let greet = || {
            let mut wire = Wire::new(connect(address)?, self.identity.as_caller_of(peer.key))?;
            let deadline = Instant::now() + HANDSHAKE_PATIENCE;
            wire.put(GREETING.as_flattened())?;
            wire.put(&message::frame(&Hello {
                host_name,
                listens_on,
                secret,
                pulse: self.pulse(),
            }))?;
            wire.receive(deadline, Inbox::take_greeting)?;
            let welcome: Welcome = wire.receive(deadline, |inbox| inbox.take(MAX_FRAME_BYTES))?;
            Ok::<_, String>(welcome.map(|pulse| {
                wire.pulse = pulse;
                wire
            }))
        };
        greet().map_err(|why| unreachable(peer, &why))?.map_err(|no| no.on(&peer.name))
    }

    /// Makes a link of a connection to a peer.
    pub(crate) fn adopt(
        self: &Arc<Self>,
        wire: Wire,
        peer: Key,
        is_outgoing: bool,
    ) -> Result<Arc<Link>, String> {
        // Under this lock, so that a peer that is being removed either has this link closed or gets none.
        let store = self.store.lock();
        let known = store.state().peer(peer).ok_or("was removed as a peer")?;
        let id = LinkId(self.network.last_link.fetch_add(1, Ordering::Relaxed));
        let link = Link::new(id, known, is_outgoing, &wire)?;
        let mut older = self.network.links_to(peer);
        older.retain(|link| !link.is_outgoing);
        older.iter().rev().skip(MAX_LINKS_FROM_PEER).for_each(|link| link.end("called too often"));
        self.network.links.lock().insert(id, link.clone());
        drop(store);
        self.step(Input::Up { link: id, peer });
        let served = link.clone();
        let started = self.spawn("link", move |manager| {
            served.run(wire, &manager.bulletin, |message| manager.hear(&served, message));
            manager.lose(&served);
        });
        if let Err(failure) = started {
            link.end(&failure.message);
            self.lose(&link);
            return Err(format!("cannot be served ({failure})"));
        }
        self.doubts.ask_soon();
        self.network.rouse();
        Ok(link)
    }

    fn hear(self: &Arc<Self>, link: &Arc<Link>, message: Message) -> Result<(), String> {
        if matches!(message, Message::Order { .. } | Message::Report { .. }) {
            self.counters.commit_messages_received.fetch_add(1, Ordering::Relaxed);
        }
        match message {
            Message::Ask { id, ask } => self.take_ask(link, id, ask),
            Message::Order { branch, order } => return self.take_order(link, branch, order),
            Message::Report { branch, report } => {
                let report = report.said_by(&link.name());
                self.step(Input::Heard { link: link.id, branch, report })
            }
            Message::Tidings(tidings) => self.hear_tidings(link, &tidings),
            Message::Renewal(standings) => {
                self.branches.renew(link.id, &self.bound_leases(standings))
            }
            Message::Reliance { branch, parts } => self.hear_reliance(link, branch, parts),
            Message::Patience { branch } => self.hear_patience(link, branch),
            Message::Beat(_) | Message::Answer { .. } | Message::Line { .. } => {}
        }
        Ok(())
    }

    fn lose(self: &Arc<Self>, link: &Link) {
        self.network.links.lock().remove(&link.id);
        let was_used = self.coordinator.uses(link.id) || self.branches.any_of(link.id);
        if was_used {
            report(link.loss());
        }
        if link.is_outgoing && !link.was_idle() {
            self.network.visit(link.peer, link.has_carried_orders());
        }
        self.step(Input::Down { link: link.id, failure: link.loss() });
        self.abort_branches_of(link.id);
        self.doubts.ask_soon();
        self.network.rouse();
    }
}

fn connect(address: &str) -> Result<TcpStream, String> {
    let mut outcome = Err("has no address".into());
    for address in address.to_socket_addrs().map_err(wire::lost)? {
        outcome = outcome.or_else(|_| {
            TcpStream::connect_timeout(&address, HANDSHAKE_PATIENCE).map_err(wire::lost)
        });
    }
    outcome
}

fn unreachable(peer: &Peer, why: &str) -> Failure {
    let address = libtx::text::show(peer.address.as_deref().unwrap_or_default().as_bytes());
    let remedy =
        if why.contains(": ") { "" } else { ": check the network, and that its node runs" };
    Failure::fault(format!("{} at {address} {why}{remedy}", peer.name))
}
