//! Routing and participation, as a state machine: frames and deaths go in, [`Action`]s come out.
//!
//! `D` is a descriptor, which the router only counts and passes on.

#[cfg(test)]
mod fuzz;
mod requests;
mod services;
#[cfg(test)]
mod tests;
mod transactions;

use std::collections::{BTreeMap, HashMap, VecDeque};

use libtx::services::Counters;
use libtx::wire::{self, Event, FromBroker, ToBroker};
use libtx::{Endpoint, Failure, Refusal, Tid};

use self::requests::{Call, Wish};
use self::services::Service;
use self::transactions::Transaction;
use crate::load::Load;

#[derive(Debug)]
pub enum Action<D> {
    Send {
        to: Endpoint,
        frame: FromBroker,
        descriptors: Vec<D>,
    },
    /// Close the connection, which the router has already forgotten.
    Expel {
        endpoint: Endpoint,
        offence: &'static str,
    },
    /// Start one of the node's own servers. No earlier process of that name is left.
    Start(String),
    /// This server of the node's own will serve no more: see to it that its process ends.
    Retire(String),
    /// This configured server has its name, so it is not to be killed for want of that.
    Registered(String),
    Stop,
}

/// How much the node has to do, which decides when it may exit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    /// A client is connected, a transaction is open, or a server holds it up.
    Wanted,
    /// Only the node's own servers are at work.
    Busy,
    Idle,
}

/// What a peer did that the protocol forbids.
type Offence = &'static str;

pub struct Router<D> {
    broker_pid: i32,
    peers: HashMap<Endpoint, Peer>,
    /// How many of `peers` are not processes of the node.
    clients: usize,
    /// Each process's unanswered requests, if it has any.
    asked_by: HashMap<i32, Load>,
    services: BTreeMap<String, Service<D>>,
    transactions: BTreeMap<Tid, Transaction>,
    /// Those who asked for the node's processes while a server was starting.
    awaiting_processes: Vec<Call>,
    actions: VecDeque<Action<D>>,
    last_endpoint: u64,
    last_request: u64,
    refusals: u64,
    restarts: u64,
}

struct Peer {
    pid: i32,
    /// Which of the node's own servers its process is.
    process_of: Option<String>,
    /// The name that it has registered.
    service: Option<String>,
    asked: Load,
    /// The requests that it has to answer, by the id under which it got them.
    owed: BTreeMap<u64, Call>,
    /// For each notice that it has to answer, oldest first, the manager that sent it.
    notices: HashMap<Tid, VecDeque<Endpoint>>,
    notice_count: usize,
    /// It wants the node to stay up.
    holds: bool,
}

impl<D> Router<D> {
    /// The names in `servers` are reserved for the processes that [`Action::Start`] starts.
    pub fn new(broker_pid: i32, servers: &[&str]) -> Self {
        Self {
            broker_pid,
            peers: HashMap::new(),
            clients: 0,
            asked_by: HashMap::new(),
            services: servers.iter().map(|&name| (name.into(), Service::supervised())).collect(),
            transactions: BTreeMap::new(),
            awaiting_processes: Vec::new(),
            actions: servers.iter().map(|&name| Action::Start(name.into())).collect(),
            last_endpoint: 0,
            last_request: 0,
            refusals: 0,
            restarts: 0,
        }
    }

    /// Reserves one more name, whose server is started only when it is first asked for something.
    pub fn add_dormant(&mut self, name: &str) {
        self.services.insert(name.into(), Service::dormant());
    }

    /// Reserves a name for a program of the user's, which is started again however often it fails, and
    /// keeps the node up.
    pub fn add_configured(&mut self, name: &str) {
        self.services.insert(name.into(), Service::configured());
        self.actions.push_back(Action::Start(name.into()));
    }

    pub fn next_action(&mut self) -> Option<Action<D>> {
        self.actions.pop_front()
    }

    /// Admits a connection from `pid`, which is the process of the server `process_of`, if of any.
    pub fn connected(&mut self, pid: i32, process_of: Option<&str>) -> Endpoint {
        self.last_endpoint += 1;
        self.clients += usize::from(process_of.is_none());
        let peer = Peer {
            pid,
            process_of: process_of.map(Into::into),
            service: None,
            asked: Load::default(),
            owed: BTreeMap::new(),
            notices: HashMap::new(),
            notice_count: 0,
            holds: false,
        };
        let endpoint = Endpoint(self.last_endpoint);
        self.peers.insert(endpoint, peer);
        endpoint
    }

    /// The connections that were admitted as those of the server `name`.
    pub fn endpoints_of(&self, name: &str) -> Vec<Endpoint> {
        let own = self.peers.iter().filter(|(_, peer)| peer.process_of.as_deref() == Some(name));
        own.map(|(&endpoint, _)| endpoint).collect()
    }

    pub fn disconnected(&mut self, endpoint: Endpoint) {
        let Some(peer) = self.peers.remove(&endpoint) else { return };
        self.clients -= usize::from(peer.process_of.is_none());
        let abandoned = self.awaiting_processes.extract_if(.., |call| call.from == endpoint);
        abandoned.collect::<Vec<_>>().into_iter().for_each(|call| self.discharge(call));
        if let Some(service) = peer.service {
            self.server_gone(&service, peer.owed);
        }
        self.owner_gone(endpoint);
    }

    pub fn received(&mut self, from: Endpoint, frame: ToBroker, descriptors: Vec<D>) {
        if !self.peers.contains_key(&from) {
            return;
        }
        if let Err(offence) = self.dispatch(from, frame, descriptors) {
            self.expel(from, offence);
        }
    }

    fn expel(&mut self, endpoint: Endpoint, offence: Offence) {
        self.actions.push_back(Action::Expel { endpoint, offence });
        self.disconnected(endpoint);
    }

    pub fn activity(&self) -> Activity {
        if self.clients > 0 || !self.transactions.is_empty() || self.is_held() {
            Activity::Wanted
        } else if self.is_busy() {
            Activity::Busy
        } else {
            Activity::Idle
        }
    }

    fn is_held(&self) -> bool {
        self.peers.values().any(|peer| peer.holds)
            || self.services.values().any(Service::is_configured)
    }

    fn is_busy(&self) -> bool {
        self.services.values().any(Service::is_busy)
            || self.peers.values().any(|peer| !peer.notices.is_empty())
    }

    fn dispatch(
        &mut self,
        from: Endpoint,
        frame: ToBroker,
        descriptors: Vec<D>,
    ) -> Result<(), Offence> {
        match frame {
            ToBroker::Register { id, service, class } => self.register(from, id, service, class),
            ToBroker::Ready => self.ready(from)?,
            ToBroker::Broken { reason } => self.broken(from, reason)?,
            ToBroker::Request { id, service, tid, body } => {
                self.request(from, id, &service, Wish::Answer(tid, body.into_vec()), descriptors);
            }
            ToBroker::Channel { id, service, tid } => {
                self.request(from, id, &service, Wish::Channel(tid), Vec::new())
            }
            ToBroker::Response { id, body } => {
                self.response(from, id, body.into_vec(), descriptors)?;
            }
            ToBroker::Answer { tid, answer } => self.answer(from, tid, answer)?,
            ToBroker::Order(order) => self.order(from, order)?,
            ToBroker::Processes { id } => self.ask_for_processes(from, id),
            ToBroker::Counters { id } => {
                let body = wire::encode(&Ok::<_, Failure>(self.counters()));
                self.reply(from, id, Ok(body), Vec::new());
            }
            ToBroker::Names { id, service } => self.list_names(from, id, &service),
            ToBroker::Presence { id, service } => {
                self.request(from, id, &service, Wish::Presence, Vec::new())
            }
            ToBroker::Hold(holds) => self.peer(from).holds = holds,
            ToBroker::Stop => self.actions.push_back(Action::Stop),
            ToBroker::StopIfIdle { id } => {
                let idle = self.clients == 1
                    && self.transactions.is_empty()
                    && !self.is_busy()
                    && !self.is_held();
                self.reply(from, id, Ok(wire::encode(&Ok::<_, Failure>(idle))), Vec::new());
                self.actions.extend(idle.then_some(Action::Stop));
            }
        }
        Ok(())
    }

    fn counters(&self) -> Counters {
        let counters = [
            ("connections", self.last_endpoint),
            ("requests", self.last_request),
            ("requests_refused", self.refusals),
            ("server_restarts", self.restarts),
        ];
        counters.into_iter().map(|(name, count)| (name.into(), count)).collect()
    }

    fn peer(&mut self, endpoint: Endpoint) -> &mut Peer {
        self.peers.get_mut(&endpoint).expect("senders and registered servers are connected")
    }

    fn reply(
        &mut self,
        to: Endpoint,
        id: u64,
        result: Result<Vec<u8>, Refusal>,
        descriptors: Vec<D>,
    ) {
        self.refusals += u64::from(result.is_err());
        self.send(to, FromBroker::Reply { id, result: result.map(Into::into) }, descriptors);
    }

    fn refuse(&mut self, to: Endpoint, id: u64, refusal: Refusal) {
        self.reply(to, id, Err(refusal), Vec::new());
    }

    fn tell(&mut self, to: Endpoint, event: Event) {
        self.send(to, FromBroker::Event(event), Vec::new());
    }

    fn send(&mut self, to: Endpoint, frame: FromBroker, descriptors: Vec<D>) {
        if self.peers.contains_key(&to) {
            self.actions.push_back(Action::Send { to, frame, descriptors });
        }
    }
}

/// A name that a peer chose, cut so that a refusal which repeats it fits in a frame.
fn shorten(name: &str) -> String {
    name.chars().take(wire::MAX_NAME_BYTES).collect()
}
