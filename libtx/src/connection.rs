//! A connection to the broker, shared by any number of threads and starting none of its own:
//! whichever thread is waiting reads the socket, and sorts what arrives for the others.

use std::collections::{HashMap, VecDeque};
use std::io::{self, ErrorKind};
use std::marker::PhantomData;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use memmap2::MmapMut;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::{Condvar, Mutex, MutexGuard};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_bytes::ByteBuf;

use crate::services::{Counters, cm};
use crate::wire::{self, Event, FromBroker, ToBroker};
use crate::{
    Class, Error, Failure, Process, Refusal, Request, Result, Sender, Tid, open_files, socket,
};

/// The broker waits for nothing, so one that is silent for this long is stuck.
const GREETING_PATIENCE: Duration = Duration::from_secs(10);

/// `None` if this process had no room for them.
type Descriptors = Option<Vec<OwnedFd>>;
type Reply = (Result<ByteBuf, Refusal>, Descriptors);

/// Clones share one connection, which closes with the last of them.
#[derive(Clone)]
pub struct Connection(Arc<Shared>);

struct Shared {
    socket: OwnedFd,
    inbox: Mutex<Inbox>,
    arrived: Condvar,
}

struct Inbox {
    /// Absent while a thread is reading the socket.
    buffer: Option<MmapMut>,
    closed: bool,
    class: Class,
    last_id: u64,
    /// A slot for each reply that someone still wants.
    replies: HashMap<u64, Option<Reply>>,
    unasked: VecDeque<Unasked>,
    /// Transactions of ours that aborted by themselves.
    aborted: HashMap<Tid, Failure>,
}

enum Unasked {
    Request { id: u64, sender: Sender, tid: Option<Tid>, body: ByteBuf, fds: Descriptors },
    Channel { id: u64, sender: Sender, tid: Tid },
    Event(Event),
}

/// What reaches a server.
#[doc(hidden)]
pub enum Incoming {
    Request(Request),
    Event(Event),
}

pub(crate) enum Arrival {
    Plain(Incoming),
    /// The broker lets the sender have a channel, which is to be the answer.
    Grant(Request, Tid),
}

impl Connection {
    pub(crate) fn greet(socket: OwnedFd) -> Result<Self> {
        // Most of it is never touched, whereas the allocator would clear it.
        let buffer = MmapMut::map_anon(wire::MAX_FRAME_BYTES);
        let mut buffer = buffer.map_err(Error::io("cannot make room for messages"))?;
        socket::send(socket.as_fd(), &wire::greeting(), &[]).map_err(|_| Error::Disconnected)?;
        if !readable_within(socket.as_fd(), GREETING_PATIENCE) {
            let silence = io::Error::new(ErrorKind::TimedOut, "`txn stop` ends it");
            return Err(Error::io("the node does not answer")(silence));
        }
        match socket::receive(socket.as_fd(), &mut buffer) {
            Ok((0, _)) | Err(_) => return Err(Error::Disconnected),
            Ok((length, _)) => wire::check_greeting(&buffer[..length])?,
        }
        let inbox = Mutex::new(Inbox {
            buffer: Some(buffer),
            closed: false,
            class: Class::NoState,
            last_id: 0,
            replies: HashMap::new(),
            unasked: VecDeque::new(),
            aborted: HashMap::new(),
        });
        Ok(Self(Arc::new(Shared { socket, inbox, arrived: Condvar::new() })))
    }

    /// Sends a request and waits for its response. `tid` is `None` for a request that belongs to
    /// no transaction.
    pub fn call<R: DeserializeOwned>(
        &self,
        service: &str,
        tid: Option<Tid>,
        request: &impl Serialize,
    ) -> Result<R> {
        self.send(service, tid, request, &[])?.wait()
    }

    /// Sends a request, with descriptors, and does not wait. `SERVICE@PEER` names a service of a
    /// peer, to which no descriptors can be sent.
    pub fn send<R: DeserializeOwned>(
        &self,
        service: &str,
        tid: Option<Tid>,
        request: &impl Serialize,
        descriptors: &[BorrowedFd],
    ) -> Result<Pending<R>> {
        self.send_encoded(service, tid, wire::encode(request), descriptors)
    }

    /// As [`call`](Self::call), for one who only passes the request and the response on.
    #[doc(hidden)]
    pub fn call_encoded(&self, service: &str, tid: Option<Tid>, body: Vec<u8>) -> Result<Vec<u8>> {
        let (response, descriptors) =
            self.send_encoded::<()>(service, tid, body, &[])?.wait_encoded()?;
        let stuck =
            || Failure::mistake("the response has descriptors, which cannot leave the machine");
        Ok(descriptors.is_empty().then_some(response).ok_or_else(stuck)?)
    }

    fn send_encoded<R>(
        &self,
        service: &str,
        tid: Option<Tid>,
        body: Vec<u8>,
        descriptors: &[BorrowedFd],
    ) -> Result<Pending<R>> {
        let body = ByteBuf::from(body);
        if let Some((service, peer)) = service.rsplit_once('@') {
            if !descriptors.is_empty() {
                return Err(Failure::mistake("descriptors cannot leave the machine").into());
            }
            let call = cm::Request::Call { peer: peer.into(), service: service.into(), body };
            return self.send_encoded(cm::NAME, tid, wire::encode(&call), &[]);
        }
        check_size(&body, descriptors)?;
        check_name(service)?;
        self.ask(|id| ToBroker::Request { id, service: service.into(), tid, body }, descriptors)
    }

    pub(crate) fn ask_for_channel(&self, service: &str, tid: Tid) -> Result<Pending<()>> {
        check_name(service)?;
        self.ask(|id| ToBroker::Channel { id, service: service.into(), tid }, &[])
    }

    /// Claims a service name. Its requests are held until [`serve`](crate::serve) starts, so a
    /// server can first recover from the log, where this name is also its own.
    pub fn register(&self, service: &str, class: Class) -> Result<()> {
        let frame = |id| ToBroker::Register { id, service: service.into(), class };
        self.ask::<()>(frame, &[])?.wait()?;
        self.0.inbox.lock().class = class;
        Ok(())
    }

    pub(crate) fn keeps_state(&self) -> bool {
        self.0.inbox.lock().class != Class::NoState
    }

    /// The broker, and every server that has registered.
    #[doc(hidden)]
    pub fn processes(&self) -> Result<Vec<Process>> {
        self.ask(|id| ToBroker::Processes { id }, &[])?.wait()
    }

    /// The names on this node that are `service`, or start with it and a dot.
    pub(crate) fn names(&self, service: &str) -> Result<Vec<String>> {
        check_name(service)?;
        self.ask(|id| ToBroker::Names { id, service: service.into() }, &[])?.wait()
    }

    /// Waits until the server of `service` takes requests.
    #[doc(hidden)]
    pub fn await_server(&self, service: &str) -> Result<()> {
        check_name(service)?;
        self.ask(|id| ToBroker::Presence { id, service: service.into() }, &[])?.wait()
    }

    /// To the node, this is the death of the process. Every clone is cut off.
    pub(crate) fn close(&self) {
        // It fails only if the node has hung up already.
        rustix::net::shutdown(self, rustix::net::Shutdown::Both).ok();
    }

    pub(crate) fn is_closed(&self) -> bool {
        let mut socket = [PollFd::new(self.as_fd(), PollFlags::empty())];
        poll(&mut socket, PollTimeout::ZERO) == Ok(1)
    }

    /// The broker's own counters.
    #[doc(hidden)]
    pub fn counters(&self) -> Result<Counters> {
        self.ask(|id| ToBroker::Counters { id }, &[])?.wait()
    }

    /// Has the node end unless someone else is using it, and returns whether it is ending.
    #[doc(hidden)]
    pub fn stop_node_if_idle(&self) -> Result<bool> {
        match self.ask(|id| ToBroker::StopIfIdle { id }, &[]).and_then(Pending::wait) {
            Err(Error::Disconnected) => Ok(true),
            result => result,
        }
    }

    /// Discards what arrives until the node hangs up, or until `deadline`.
    pub(crate) fn await_close(&self, deadline: Instant) {
        let mut inbox = self.0.inbox.lock();
        while !inbox.closed && readable_within(self.as_fd(), deadline - Instant::now()) {
            self.read_one(&mut inbox);
        }
    }

    #[doc(hidden)]
    pub fn post(&self, frame: &ToBroker) -> Result<()> {
        self.post_with(frame, &[])
    }

    /// Waits for the next request or event, for a server that has no channels.
    #[doc(hidden)]
    pub fn receive(&self) -> Result<Incoming> {
        loop {
            match self.receive_any()? {
                Arrival::Plain(incoming) => return Ok(incoming),
                Arrival::Grant(grant, _) => {
                    grant.fail(Failure::mistake("this server has no channels"))
                }
            }
        }
    }

    pub(crate) fn receive_any(&self) -> Result<Arrival> {
        loop {
            let request = |id, sender, tid, body, fds| {
                Request::from_broker((self.clone(), id), sender, tid, body, fds)
            };
            match self.wait_for(|inbox| inbox.unasked.pop_front())? {
                Unasked::Event(event) => return Ok(Arrival::Plain(Incoming::Event(event))),
                Unasked::Channel { id, sender, tid } => {
                    return Ok(Arrival::Grant(request(id, sender, Some(tid), vec![], vec![]), tid));
                }
                Unasked::Request { id, sender, tid, body, fds: Some(fds) } => {
                    let request = request(id, sender, tid, body.into_vec(), fds);
                    return Ok(Arrival::Plain(Incoming::Request(request)));
                }
                Unasked::Request { id, sender, tid, fds: None, .. } => {
                    request(id, sender, tid, vec![], vec![]).fail(open_files::shortage())
                }
            }
        }
    }

    /// Why `tid` aborted, if the node has said so by now.
    pub(crate) fn abort_reason(&self, tid: Tid) -> Result<Option<Failure>> {
        let mut inbox = self.0.inbox.lock();
        while !inbox.closed
            && inbox.buffer.is_some()
            && readable_within(self.as_fd(), Duration::ZERO)
        {
            self.read_one(&mut inbox);
        }
        match inbox.aborted.get(&tid) {
            None if inbox.closed => Err(Error::Disconnected),
            failure => Ok(failure.cloned()),
        }
    }

    pub(crate) fn take_abort_reason(&self, tid: Tid) -> Option<Failure> {
        self.0.inbox.lock().aborted.remove(&tid)
    }

    fn ask<R>(
        &self,
        frame: impl FnOnce(u64) -> ToBroker,
        descriptors: &[BorrowedFd],
    ) -> Result<Pending<R>> {
        let mut inbox = self.0.inbox.lock();
        inbox.last_id += 1;
        let id = inbox.last_id;
        inbox.replies.insert(id, None);
        drop(inbox);
        let pending = Pending { connection: self.clone(), id, response: PhantomData };
        self.post_with(&frame(id), descriptors)?;
        Ok(pending)
    }

    pub(crate) fn post_with(&self, frame: &ToBroker, descriptors: &[BorrowedFd]) -> Result<()> {
        match socket::send(self.as_fd(), &wire::encode(frame), descriptors) {
            Ok(()) => Ok(()),
            Err(Errno::EPIPE | Errno::ECONNRESET | Errno::ENOTCONN) => Err(Error::Disconnected),
            Err(errno) => Err(Error::io("cannot send to the node")(errno)),
        }
    }

    fn wait_for<T>(&self, mut take: impl FnMut(&mut Inbox) -> Option<T>) -> Result<T> {
        let mut inbox = self.0.inbox.lock();
        loop {
            if let Some(found) = take(&mut inbox) {
                return Ok(found);
            } else if inbox.closed {
                return Err(Error::Disconnected);
            }
            self.read_one(&mut inbox);
        }
    }

    /// Reads a frame, or waits while another thread does.
    fn read_one(&self, inbox: &mut MutexGuard<Inbox>) {
        let Some(mut buffer) = inbox.buffer.take() else {
            return self.0.arrived.wait(inbox);
        };
        let frame = MutexGuard::unlocked(inbox, || {
            let (length, fds) = socket::receive_what_fits(self.as_fd(), &mut buffer).ok()?;
            Some((wire::decode(&buffer[..length]).ok()?, fds))
        });
        inbox.buffer = Some(buffer);
        match frame {
            None => inbox.closed = true,
            Some((FromBroker::Reply { id, result }, fds)) => {
                if let Some(slot) = inbox.replies.get_mut(&id) {
                    *slot = Some((result, fds));
                }
            }
            Some((FromBroker::Request { id, sender, tid, body }, fds)) => {
                inbox.unasked.push_back(Unasked::Request { id, sender, tid, body, fds });
            }
            Some((FromBroker::Channel { id, sender, tid }, _)) => {
                inbox.unasked.push_back(Unasked::Channel { id, sender, tid });
            }
            Some((FromBroker::Event(Event::Aborted { tid, failure }), _)) => {
                inbox.aborted.entry(tid).or_insert(failure);
            }
            Some((FromBroker::Event(event), _)) => inbox.unasked.push_back(Unasked::Event(event)),
        }
        self.0.arrived.notify_all();
    }
}

/// For `poll`: readable when the node has something to say.
impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.socket.as_fd()
    }
}

pub(crate) fn readable_within(socket: BorrowedFd, time: Duration) -> bool {
    let deadline = Instant::now() + time;
    loop {
        let timeout = PollTimeout::try_from(deadline - Instant::now()).unwrap_or(PollTimeout::MAX);
        match poll(&mut [PollFd::new(socket, PollFlags::POLLIN)], timeout) {
            Err(Errno::EINTR) => {}
            result => return result == Ok(1),
        }
    }
}

fn check_name(service: &str) -> Result<(), Refusal> {
    let fits = service.len() <= wire::MAX_NAME_BYTES;
    if fits { Ok(()) } else { Err(Refusal::NoSuchService(service.into())) }
}

pub(crate) fn check_size(body: &[u8], descriptors: &[BorrowedFd]) -> Result<(), Refusal> {
    let fits = body.len() <= wire::MAX_BODY_BYTES && descriptors.len() <= wire::MAX_DESCRIPTORS;
    if fits { Ok(()) } else { Err(Refusal::TooLarge) }
}

/// A request in flight. Dropping it discards the response.
pub struct Pending<R> {
    connection: Connection,
    id: u64,
    response: PhantomData<fn() -> R>,
}

impl<R: DeserializeOwned> Pending<R> {
    /// Waits for the response.
    pub fn wait(self) -> Result<R> {
        Ok(self.wait_with_descriptors()?.0)
    }

    /// The same, with its descriptors.
    pub fn wait_with_descriptors(self) -> Result<(R, Vec<OwnedFd>)> {
        let (body, descriptors) = self.wait_encoded()?;
        Ok((wire::decode::<Result<R, Failure>>(&body)??, descriptors))
    }

    /// Whether a wait would no longer block.
    pub(crate) fn arrives_within(&self, time: Duration) -> bool {
        let (connection, deadline) = (&self.connection, Instant::now() + time);
        let mut inbox = connection.0.inbox.lock();
        while !inbox.closed && inbox.replies.get(&self.id).is_some_and(Option::is_none) {
            let Some(left) = deadline.checked_duration_since(Instant::now()) else { return false };
            // Whoever has the buffer is the one that reads.
            let Some(buffer) = inbox.buffer.take() else {
                connection.0.arrived.wait_for(&mut inbox, left);
                continue;
            };
            let is_readable =
                MutexGuard::unlocked(&mut inbox, || readable_within(connection.as_fd(), left));
            inbox.buffer = Some(buffer);
            match is_readable {
                true => connection.read_one(&mut inbox),
                false => _ = connection.0.arrived.notify_all(),
            }
        }
        true
    }

    fn wait_encoded(self) -> Result<(Vec<u8>, Vec<OwnedFd>)> {
        let (body, descriptors) =
            self.connection.wait_for(|inbox| inbox.replies.get_mut(&self.id)?.take())?;
        let doing = "cannot take the node's answer";
        let descriptors = descriptors.ok_or_else(|| Error::io(doing)(Errno::EMFILE))?;
        Ok((body?.into_vec(), descriptors))
    }
}

impl<R> Drop for Pending<R> {
    fn drop(&mut self) {
        self.connection.0.inbox.lock().replies.remove(&self.id);
    }
}
