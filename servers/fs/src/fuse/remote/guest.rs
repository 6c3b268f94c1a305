//! A channel whose requests come over a line from a peer's relay.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use libtx::Failure;
use libtx::services::cm::MAX_LINE_BYTES;
use libtx::services::fs::{Visit, broken_line};
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{RecvFlags, Shutdown, shutdown};

use super::{Down, Up, guard, receive, send};
use crate::changes::NodeId;
use crate::disk::{Account, Errno, Result};
use crate::fuse::Session;
use crate::fuse::abi::{feature, opcode};
use crate::fuse::channel::Channel;
use crate::fuse::message::{Reply, Request};
use crate::view::{Stop, View, Visitor};

/// For how long a relay may read nothing. Other transactions' commits can be waiting for that.
const SEND_PATIENCE: Duration = Duration::from_secs(10);
/// For an answer on which the transaction's correctness depends.
pub const ANSWER_PATIENCE: Duration = Duration::from_secs(120);
const LOOKING_PATIENCE: Duration = Duration::from_secs(2);
/// Each has a thread.
const MAX_WAITING: usize = 1024;
/// So many fit a datagram, whatever their names.
const NOTICES_AT_ONCE: usize = 256;

pub struct Guest {
    pub lock_wait: Duration,
    visitor: Visitor,
    /// Held for the whole of a request.
    turn: Mutex<Turn>,
    last_number: AtomicU64,
    /// `None` once the line has ended.
    awaited: Mutex<Option<HashMap<u64, mpsc::Sender<()>>>>,
}

struct Turn {
    /// When a program last asked for something.
    used: Instant,
    is_parked: bool,
}

impl Session {
    /// A view has one guest at most, since each kernel takes its own changes for the only ones.
    pub fn admit(
        self: &Arc<Self>,
        line: OwnedFd,
        visit: &Visit,
        is_trusted: bool,
    ) -> Result<(), Failure> {
        let channel = self.seat(line, visit, is_trusted)?;
        let bounded = set_socket_timeout(&channel.device, Timeout::Send, Some(SEND_PATIENCE));
        bounded.map_err(|errno| Failure::mistake(format!("a guest needs a socket ({errno})")))?;
        let started = thread::Builder::new().name("guest".into()).spawn(move || channel.host());
        started.map(drop).map_err(|error| Failure::fault(format!("cannot start a thread: {error}")))
    }

    /// Makes the channel, and leaves its line unread.
    pub(crate) fn seat(
        self: &Arc<Self>,
        line: OwnedFd,
        visit: &Visit,
        is_trusted: bool,
    ) -> Result<Arc<Channel>, Failure> {
        let shown_ids = visit.ids.or((Account::get().uid != 0).then_some((0, 0)));
        let visitor = Visitor { shown_ids, is_trusted };
        let is_first = self.enter(|view| view.receive(visitor));
        if !is_first.map_err(|_| Failure::fault("the transaction has ended"))? {
            return Err(Failure::mistake(
                "the transaction shows this directory already: name it only once",
            ));
        }
        let guest = Guest {
            lock_wait: visit.lock_wait,
            visitor,
            turn: Mutex::new(Turn { used: Instant::now(), is_parked: false }),
            last_number: AtomicU64::new(0),
            awaited: Mutex::new(Some(HashMap::new())),
        };
        let channel = Channel::open(self.clone(), line, Some(guest));
        channel.features.store(feature::SETXATTR_EXT, Ordering::Relaxed);
        Ok(channel)
    }

    fn guest_channel(&self) -> Option<Arc<Channel>> {
        self.channels().into_iter().find(|channel| channel.guest.is_some())
    }

    /// Waits for the writes that a guest's programs take to be done. After this there are no more such.
    pub fn catch_up_with_guest(&self) {
        let barrier = |number| Down::Barrier { number, for_good: true };
        if self.guest_channel().is_some_and(|channel| !channel.ask(barrier, ANSWER_PATIENCE)) {
            self.give_up_on_guest();
        }
    }

    /// The same for a mere look, which changes nothing and does not wait long.
    pub fn hear_from_guest(&self) {
        let barrier = |number| Down::Barrier { number, for_good: false };
        self.guest_channel().inspect(|channel| _ = channel.ask(barrier, LOOKING_PATIENCE));
    }

    pub(in crate::fuse) fn give_up_on_guest(&self) {
        self.doom(Failure::fault("a peer's file server does not answer: run it again"));
    }

    pub(in crate::fuse) fn tell_guest_of(&self, doom: &Failure) {
        self.guest_channel().inspect(|channel| channel.tell(&Down::Doomed(doom.clone())));
    }

    /// All that the view knows, if it has only been read, and not at all for `idle`. It then takes no
    /// more requests.
    pub fn park(&self, idle: Duration, max_bytes: usize) -> Option<Vec<u8>> {
        let pack = || self.enter(|view| view.park()).ok()?.filter(|it| it.len() <= max_bytes);
        let Some(channel) = self.guest_channel() else { return pack() };
        let is_idle =
            |turn: &Turn| turn.used.elapsed() >= idle && channel.waiting.lock().count() == 0;
        is_idle(&channel.guest().turn.lock()).then(pack)??;
        // Nobody could tell that kernel of a change until it calls again.
        let cached = self.enter(View::give_up_caches).ok()?;
        channel
            .notify_guest(cached.iter().map(crate::fuse::message::notice), None, idle)
            .then_some(())?;
        let mut turn = channel.guest().turn.lock();
        let parked = is_idle(&turn).then(pack)??;
        turn.is_parked = true;
        channel.tell(&Down::Parked);
        Some(parked)
    }
}

impl Channel {
    fn guest(&self) -> &Guest {
        self.guest.as_ref().expect("it was seated")
    }

    fn host(self: Arc<Self>) {
        let (mut buffer, mut reply) = (vec![0; MAX_LINE_BYTES], Reply::default());
        let end = loop {
            match self.next_from_guest(&mut buffer) {
                Ok(Up::Features(features)) => {
                    let features = features & feature::HAS_EXPIRE_ONLY | feature::SETXATTR_EXT;
                    self.features.store(features, Ordering::Relaxed);
                }
                Ok(Up::Request(mut request)) => self.serve_guest(&mut request, &mut reply),
                Ok(Up::Behind(mut request)) => self.serve_behind(&mut request, &mut reply),
                Ok(Up::Done(number)) => {
                    let mut awaited = self.guest().awaited.lock();
                    awaited.as_mut().and_then(|all| all.remove(&number)?.send(()).ok());
                }
                Ok(Up::End { is_unmounted }) => break Ok(is_unmounted),
                Err(errno) => break Err(errno),
            }
        };
        if end.is_err_and(|errno| errno != Errno::NODEV) && !self.guest().turn.lock().is_parked {
            self.session.doom(broken_line());
        }
        self.guest().awaited.lock().take();
        self.is_busy.store(false, Ordering::SeqCst);
        self.session.channel_ended(&self, end == Ok(true));
        shutdown(&self.device, Shutdown::Both).ok();
    }

    /// `ENODEV` once the view is closed.
    fn next_from_guest(&self, buffer: &mut [u8]) -> Result<Up> {
        loop {
            let mut sources =
                [&self.device, &self.session.closing].map(|fd| PollFd::new(fd, PollFlags::IN));
            match poll(&mut sources, None) {
                Ok(_) if !sources[1].revents().is_empty() => return Err(Errno::NODEV),
                Ok(_) | Err(Errno::INTR) => self.is_busy.store(true, Ordering::SeqCst),
                Err(errno) => return Err(errno),
            }
            match receive(&self.device, buffer, RecvFlags::DONTWAIT) {
                Err(Errno::AGAIN) => {}
                received => return received,
            }
        }
    }

    fn serve_guest(self: &Arc<Self>, bytes: &mut [u8], reply: &mut Reply) {
        let mut turn = self.guest().turn.lock();
        let Some(header) = Request::parse(bytes).map(|it| it.header).filter(|_| !turn.is_parked)
        else {
            return;
        };
        if !matches!(header.opcode, opcode::FORGET | opcode::BATCH_FORGET) {
            turn.used = Instant::now();
        }
        if self.waiting.lock().count() >= MAX_WAITING {
            return self.broke(Errno::NOLCK);
        }
        let answer = match guard::translate(bytes, self.guest().visitor) {
            Ok(()) => self.answer(bytes, reply),
            Err(errno) => Some(reply.finish(header.unique, Err(errno))),
        };
        answer.into_iter().for_each(|answer| self.send(answer));
        self.is_busy.store(false, Ordering::SeqCst);
    }

    fn serve_behind(self: &Arc<Self>, bytes: &mut [u8], reply: &mut Reply) {
        self.count_request();
        let failure = match self.attempt_for_guest(bytes, reply) {
            // After the view has ended, only the closing of files can still come.
            Ok(()) | Err(Stop::Refuse(Errno::NOTCONN)) => None,
            Err(Stop::Doom(_, failure)) => Some(failure),
            Err(stop) => Some(Failure::fault(format!(
                "a write failed after its program had gone on: {}",
                crate::fuse::mount::describe(&stop)
            ))),
        };
        failure.into_iter().for_each(|failure| self.session.doom(failure));
        self.session.released.notify_all();
        self.is_busy.store(false, Ordering::SeqCst);
    }

    pub(crate) fn attempt_for_guest(
        self: &Arc<Self>,
        bytes: &mut [u8],
        reply: &mut Reply,
    ) -> crate::view::Result<()> {
        guard::translate(bytes, self.guest().visitor)?;
        self.attempt(bytes, reply)
    }

    pub(in crate::fuse) fn send_to_guest(&self, message: &[u8]) {
        self.tell(&Down::Message(message.to_vec().into()));
    }

    /// A failure ends the line, and the thread that reads it does the rest.
    fn tell(&self, message: &Down) {
        if send(&self.device, message).is_err() {
            shutdown(&self.device, Shutdown::Both).ok();
        }
    }

    /// Says whether the relay has answered, or its line has ended, within `patience`.
    fn ask(&self, question: impl FnOnce(u64) -> Down, patience: Duration) -> bool {
        let (guest, (done, is_done)) = (self.guest(), mpsc::channel());
        let number = guest.last_number.fetch_add(1, Ordering::Relaxed);
        guest.awaited.lock().as_mut().map(|all| all.insert(number, done));
        self.tell(&question(number));
        let is_late = is_done.recv_timeout(patience) == Err(RecvTimeoutError::Timeout);
        guest.awaited.lock().as_mut().map(|all| all.remove(&number));
        !is_late
    }

    /// Says whether its kernel has taken them all within `patience`.
    pub(in crate::fuse) fn notify_guest(
        &self,
        notices: impl Iterator<Item = Vec<u8>>,
        directory: Option<NodeId>,
        patience: Duration,
    ) -> bool {
        let (mut notices, mut are_taken) = (notices.map(Into::into).peekable(), true);
        while notices.peek().is_some() {
            let notices = notices.by_ref().take(NOTICES_AT_ONCE).collect();
            let patience = if are_taken { patience } else { Duration::ZERO };
            are_taken &= self.ask(|number| Down::Notices { number, directory, notices }, patience);
        }
        are_taken
    }
}
