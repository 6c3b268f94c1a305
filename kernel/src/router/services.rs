//! Service names, and the lives of the servers behind them.

use std::collections::BTreeMap;
use std::mem;

use libtx::services::BROKER;
use libtx::services::tm;
use libtx::wire::{self, Report};
use libtx::{Class, Endpoint, Failure, Process, Refusal};

use super::requests::{Call, Queued};
use super::{Action, Offence, Router, shorten};
use crate::load::Load;

/// How often in a row a server may die before it is ready, without saying why.
pub const MAX_FAILED_STARTS: u32 = 5;

pub struct Service<D> {
    /// Only the node's own servers have this. Another's name lasts as long as its connection.
    supervision: Option<Supervision>,
    is_configured: bool,
    /// Why a configured server keeps failing to start. Until it registers, its requests are refused.
    lapse: Option<String>,
    server: Option<Server>,
    /// Why its present process says that it cannot serve.
    complaint: Option<String>,
    pub queue: Vec<Queued<D>>,
    /// Its requests, queued or delivered.
    pub owed: Load,
}

#[derive(Clone, Copy, PartialEq)]
enum Supervision {
    Starting {
        failures: u32,
    },
    /// Its present process has been ready.
    Started,
    /// It has no process until it is next asked for something.
    GivenUp,
    /// The same, and it has never had one.
    Dormant,
}

#[derive(Clone, Copy)]
struct Server {
    endpoint: Endpoint,
    class: Class,
    ready: bool,
}

impl<D> Service<D> {
    pub fn supervised() -> Self {
        Self { supervision: Some(Supervision::Starting { failures: 0 }), ..Self::unsupervised() }
    }

    pub fn dormant() -> Self {
        Self { supervision: Some(Supervision::Dormant), ..Self::unsupervised() }
    }

    pub fn configured() -> Self {
        Self { is_configured: true, ..Self::supervised() }
    }

    fn unsupervised() -> Self {
        let (supervision, is_configured, lapse, server, complaint, queue, owed) =
            Default::default();
        Self { supervision, is_configured, lapse, server, complaint, queue, owed }
    }

    pub fn is_configured(&self) -> bool {
        self.is_configured
    }

    pub fn lapse(&self) -> Option<&str> {
        self.lapse.as_deref()
    }

    pub fn endpoint(&self) -> Option<Endpoint> {
        self.server.map(|server| server.endpoint)
    }

    pub fn ready_endpoint(&self) -> Option<Endpoint> {
        self.server.filter(|server| server.ready).map(|server| server.endpoint)
    }

    pub fn class(&self) -> Option<Class> {
        self.server.map(|server| server.class)
    }

    /// Whether it has requests to answer, or is recovering.
    pub fn is_busy(&self) -> bool {
        self.owed.messages > 0 || self.server.is_some_and(|server| !server.ready)
    }

    fn is_up_with_state(&self) -> bool {
        self.server.is_some_and(|server| server.ready && server.class != Class::NoState)
    }

    fn is_about_to_register(&self) -> bool {
        self.server.is_none()
            && !self.is_configured
            && !matches!(self.supervision, Some(Supervision::GivenUp | Supervision::Dormant))
    }
}

impl<D> Router<D> {
    /// The process of one of the node's own servers has been reaped, or could not be made. Its
    /// connections have already been reported closed.
    pub fn exited(&mut self, name: &str, how: &str) {
        let service = self.service(name);
        let complaint = service.complaint.take();
        let failures = match service.supervision {
            Some(Supervision::Starting { failures }) => failures.saturating_add(1),
            _ => 0,
        };
        if failures == 0 || (complaint.is_none() && failures < MAX_FAILED_STARTS) {
            return self.restart(name, failures);
        }
        let reason = complaint.unwrap_or_else(|| {
            format!("it failed {failures} times ({how}): node.log in TXN_HOME may say why")
        });
        if service.is_configured {
            service.lapse = Some(reason.clone());
            self.restart(name, failures);
        } else {
            service.supervision = Some(Supervision::GivenUp);
        }
        self.fail_queue(name, &Refusal::ServerBroken { service: name.into(), reason });
        self.list_processes_if_whole();
    }

    /// A configured server is being killed, since it has not claimed its name in time.
    pub fn overdue(&mut self, name: &str) {
        let complaint = format!("its program runs, but does not register the name {name:?}");
        self.service(name).complaint = Some(complaint);
    }

    pub(super) fn list_names(&mut self, from: Endpoint, id: u64, service: &str) {
        let is_instance = |name: &&String| {
            name.strip_prefix(service).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
        };
        // A journal has a name, and answers nothing.
        let serving = self.services.iter().filter(|(_, it)| it.class() != Some(Class::NoState));
        let names = Vec::from_iter(serving.map(|(name, _)| name).filter(is_instance));
        let body = wire::encode(&Ok::<_, Failure>(names));
        let fits = body.len() <= wire::MAX_BODY_BYTES;
        self.reply(from, id, if fits { Ok(body) } else { Err(Refusal::TooLarge) }, Vec::new());
    }

    pub(super) fn start_if_absent(&mut self, name: &str) {
        match self.service(name).supervision {
            Some(Supervision::GivenUp) => self.restart(name, 0),
            Some(Supervision::Dormant) => self.start(name, 0),
            _ => {}
        }
    }

    fn restart(&mut self, name: &str, failures: u32) {
        self.restarts += 1;
        self.start(name, failures);
    }

    fn start(&mut self, name: &str, failures: u32) {
        self.service(name).supervision = Some(Supervision::Starting { failures });
        self.actions.push_back(Action::Start(name.into()));
    }

    pub(super) fn service(&mut self, name: &str) -> &mut Service<D> {
        self.services.get_mut(name).expect("the name is reserved or registered")
    }

    pub(super) fn register(&mut self, from: Endpoint, id: u64, name: String, class: Class) {
        let peer = &self.peers[&from];
        let available = match self.services.get(&name) {
            Some(service) => service.server.is_none() && peer.process_of.as_ref() == Some(&name),
            None => wire::is_service_name(&name),
        };
        if !available || peer.service.is_some() {
            return self.refuse(from, id, Refusal::NameUnavailable(shorten(&name)));
        }
        let service = self.services.entry(name.clone()).or_insert_with(Service::unsupervised);
        (service.server, service.lapse) =
            (Some(Server { endpoint: from, class, ready: false }), None);
        if service.is_configured {
            self.actions.push_back(Action::Registered(name.clone()));
        }
        self.reply(from, id, Ok(wire::encode(&Ok::<(), Failure>(()))), Vec::new());
        if name == tm::NAME {
            let up = self.services.iter().filter(|(_, service)| service.is_up_with_state());
            for service in up.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
                self.report(Report::ServerUp { service });
            }
        }
        self.peer(from).service = Some(name);
        self.list_processes_if_whole();
    }

    pub(super) fn ready(&mut self, from: Endpoint) -> Result<(), Offence> {
        let name = self.peer(from).service.clone().ok_or("said it was ready with no name")?;
        let service = self.service(&name);
        let server = service.server.as_mut().expect("a registered peer is its name's server");
        if mem::replace(&mut server.ready, true) {
            return Ok(());
        }
        service.supervision = service.supervision.and(Some(Supervision::Started));
        let queue = mem::take(&mut service.queue);
        if service.is_up_with_state() {
            self.report(Report::ServerUp { service: name.clone() });
        }
        queue.into_iter().for_each(|request| self.deliver(&name, from, request));
        Ok(())
    }

    /// Notes why a server is about to exit. One of the node's own need not have registered.
    pub(super) fn broken(&mut self, from: Endpoint, reason: String) -> Result<(), Offence> {
        let peer = self.peer(from);
        let name = peer.service.as_ref().or(peer.process_of.as_ref());
        let name = name.cloned().ok_or("said it was broken with no name")?;
        let service = self.service(&name);
        // A failure's message is cut to fit in a frame.
        service.complaint = Some(Failure::fault(reason).message);
        if service.supervision.is_some() {
            self.actions.push_back(Action::Retire(name));
        }
        Ok(())
    }

    pub(super) fn server_gone(&mut self, name: &str, owed: BTreeMap<u64, Call>) {
        let service = self.service(name);
        let was_up_with_state = service.is_up_with_state();
        service.server = None;
        // The manager hears first, so that it knows before any client can ask it to commit.
        if was_up_with_state {
            self.report(Report::ServerDown { service: name.into() });
        }
        if name == tm::NAME {
            self.manager_gone();
        }
        let died = Refusal::ServerDied(name.into());
        owed.into_values().for_each(|call| self.fail(name, call, died.clone()));
        let service = self.service(name);
        if service.supervision.is_some() {
            return self.actions.push_back(Action::Retire(name.into()));
        }
        let broken = |reason| Refusal::ServerBroken { service: name.into(), reason };
        let refusal = service.complaint.take().map_or(died, broken);
        self.fail_queue(name, &refusal);
        self.services.remove(name);
    }

    fn fail_queue(&mut self, name: &str, refusal: &Refusal) {
        for request in mem::take(&mut self.service(name).queue) {
            self.fail(name, request.call, refusal.clone());
        }
    }

    pub(super) fn ask_for_processes(&mut self, from: Endpoint, id: u64) {
        let call = self.call(from, id, Load::of_message(0, 0));
        if !self.has_room(call, Load::default()) {
            return self.refuse(from, id, Refusal::Busy);
        }
        self.charge(call);
        self.awaiting_processes.push(call);
        self.list_processes_if_whole();
    }

    fn list_processes_if_whole(&mut self) {
        if self.awaiting_processes.is_empty()
            || self.services.values().any(Service::is_about_to_register)
        {
            return;
        }
        let mut processes =
            vec![Process { name: BROKER.into(), pid: self.broker_pid, class: None }];
        processes.extend(self.services.iter().filter_map(|(name, service)| {
            let pid = self.peers[&service.endpoint()?].pid;
            Some(Process { name: name.clone(), pid, class: service.class() })
        }));
        let body = wire::encode(&Ok::<_, Failure>(processes));
        let result =
            if body.len() <= wire::MAX_BODY_BYTES { Ok(body) } else { Err(Refusal::TooLarge) };
        for call in mem::take(&mut self.awaiting_processes) {
            self.finish(call, result.clone(), Vec::new());
        }
    }
}
