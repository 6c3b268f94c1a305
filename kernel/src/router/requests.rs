//! The way of a request: checked, queued until its server is ready, delivered, and answered once.

use libtx::wire::{self, FromBroker};
use libtx::{Endpoint, Failure, Refusal, Sender, Tid};

use super::{Offence, Router, shorten};
use crate::load::Load;

/// Where a reply must go, and what its sender is charged until then.
#[derive(Clone, Copy)]
pub struct Call {
    pub from: Endpoint,
    pid: i32,
    pub id: u64,
    pub load: Load,
}

/// A request that its server has not been sent yet.
pub struct Queued<D> {
    pub call: Call,
    pub wish: Wish,
    sender: Sender,
    descriptors: Vec<D>,
}

/// What a request asks of its server.
pub enum Wish {
    Answer(Option<Tid>, Vec<u8>),
    Channel(Tid),
    /// Only that it be ready.
    Presence,
}

impl Wish {
    pub fn tid(&self) -> Option<Tid> {
        match *self {
            Self::Answer(tid, _) => tid,
            Self::Channel(tid) => Some(tid),
            Self::Presence => None,
        }
    }
}

impl<D> Router<D> {
    pub(super) fn request(
        &mut self,
        from: Endpoint,
        id: u64,
        name: &str,
        wish: Wish,
        descriptors: Vec<D>,
    ) {
        let bytes = if let Wish::Answer(_, body) = &wish { body.len() } else { 0 };
        let call = self.call(from, id, Load::of_message(bytes, descriptors.len()));
        if let Err(refusal) = self.check(call, name, wish.tid()) {
            return self.refuse(from, id, refusal);
        }
        self.charge(call);
        let peer = self.peer(from);
        let sender = Sender::new(from, peer.pid, peer.service.clone());
        let request = Queued { call, wish, sender, descriptors };
        let service = self.service(name);
        service.owed += call.load;
        match service.ready_endpoint() {
            Some(server) => self.deliver(name, server, request),
            None => {
                service.queue.push(request);
                self.start_if_absent(name);
            }
        }
    }

    fn check(&self, call: Call, name: &str, tid: Option<Tid>) -> Result<(), Refusal> {
        if !fits_in_a_message(call.load) {
            return Err(Refusal::TooLarge);
        }
        let service =
            self.services.get(name).ok_or_else(|| Refusal::NoSuchService(shorten(name)))?;
        if let Some(reason) = service.lapse() {
            return Err(Refusal::ServerBroken { service: name.into(), reason: reason.into() });
        }
        if let Some(tid) = tid {
            self.check_participant(tid, call.from)?;
        }
        if self.has_room(call, service.owed) { Ok(()) } else { Err(Refusal::Busy) }
    }

    pub(super) fn call(&self, from: Endpoint, id: u64, load: Load) -> Call {
        Call { from, pid: self.peers[&from].pid, id, load }
    }

    /// Whether `call` may go to a service that has `owed` to answer. Greedy clients are refused
    /// first, and the node's own servers never for what clients have asked.
    pub(super) fn has_room(&self, call: Call, owed: Load) -> bool {
        let (peer, asked) = (&self.peers[&call.from], self.asked_by(call.pid) + call.load);
        let limit = if asked.within(Load::MODEST) { Load::MAX_OWED } else { Load::CROWDED };
        let is_fair = asked.within(Load::MAX_ASKED_BY_PROCESS) && (owed + call.load).within(limit);
        (peer.asked + call.load).within(Load::MAX_ASKED) && (is_fair || peer.process_of.is_some())
    }

    pub fn asked_by(&self, pid: i32) -> Load {
        self.asked_by.get(&pid).copied().unwrap_or_default()
    }

    pub(super) fn charge(&mut self, call: Call) {
        self.peer(call.from).asked += call.load;
        *self.asked_by.entry(call.pid).or_default() += call.load;
    }

    pub(super) fn discharge(&mut self, call: Call) {
        self.peers.entry(call.from).and_modify(|peer| peer.asked -= call.load);
        self.asked_by.entry(call.pid).and_modify(|asked| *asked -= call.load);
        if self.asked_by(call.pid).messages == 0 {
            self.asked_by.remove(&call.pid);
        }
    }

    pub(super) fn deliver(&mut self, name: &str, server: Endpoint, request: Queued<D>) {
        let Queued { call, wish, sender, descriptors } = request;
        let id = self.last_request + 1;
        let (joined, frame) = match wish {
            Wish::Answer(tid, body) => (
                tid.map_or(Ok(()), |tid| self.join(tid, call.from, name, server)),
                FromBroker::Request { id, sender, tid, body: body.into() },
            ),
            Wish::Channel(tid) => (
                self.grant_channel(tid, call.from, name, server),
                FromBroker::Channel { id, sender, tid },
            ),
            Wish::Presence => {
                self.service(name).owed -= call.load;
                return self.finish(call, Ok(wire::encode(&Ok::<(), Failure>(()))), Vec::new());
            }
        };
        if let Err(refusal) = joined {
            return self.fail(name, call, refusal);
        }
        self.last_request = id;
        self.peer(server).owed.insert(id, call);
        self.send(server, frame, descriptors);
    }

    pub(super) fn response(
        &mut self,
        from: Endpoint,
        id: u64,
        body: Vec<u8>,
        descriptors: Vec<D>,
    ) -> Result<(), Offence> {
        if !fits_in_a_message(Load::of_message(body.len(), descriptors.len())) {
            return Err("sent a response that is too large");
        }
        let peer = self.peer(from);
        let (Some(call), Some(name)) = (peer.owed.remove(&id), peer.service.clone()) else {
            return Err("answered a request that it was not sent");
        };
        self.service(&name).owed -= call.load;
        self.finish(call, Ok(body), descriptors);
        Ok(())
    }

    /// Ends a request for the service `name` without a response.
    pub(super) fn fail(&mut self, name: &str, call: Call, refusal: Refusal) {
        self.service(name).owed -= call.load;
        self.finish(call, Err(refusal), Vec::new());
    }

    pub(super) fn finish(
        &mut self,
        call: Call,
        result: Result<Vec<u8>, Refusal>,
        descriptors: Vec<D>,
    ) {
        self.discharge(call);
        if self.peers.contains_key(&call.from) {
            self.reply(call.from, call.id, result, descriptors);
        }
    }
}

fn fits_in_a_message(load: Load) -> bool {
    load.bytes <= wire::MAX_BODY_BYTES && load.descriptors <= wire::MAX_DESCRIPTORS
}
