//! Passes the kernel's requests for a remote volume to the peer that has it, and the replies back.
//!
//! One thread reads the device, and one each line. The second never waits to send, so a full line
//! always drains.

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use libtx::services::cm::MAX_LINE_BYTES;
use libtx::services::fs::{Remote, Visit};
use libtx::text::show_path;
use libtx::{Error, Failure};
use parking_lot::{Condvar, Mutex};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::net::{RecvFlags, Shutdown, shutdown};
use zerocopy::FromBytes;

use super::shortcuts::{Shortcuts, Way};
use super::{Down, MAX_TRANSFER_BYTES, Up, receive, send};
use crate::disk::{Errno, OFlags, Result};
use crate::fuse::abi::{self, InHeader, OutHeader, feature, opcode};
use crate::fuse::handshake::{self, Offer};
use crate::fuse::message::{Reply, Request};
use crate::fuse::notifier::{self, Notifier};
use crate::fuse::waiting::{POLL, is_being_ended};
use crate::fuse::{Session, channel};

pub struct Relay {
    pub remote: Remote,
    pub slot: usize,
    visit: Visit,
    session: Weak<Session>,
    device: OwnedFd,
    /// Has the thread that reads the device look at the state.
    bell: OwnedFd,
    /// Held from the choice of a shortcut until the peer has been sent its part.
    sending: Mutex<()>,
    state: Mutex<State>,
    /// Signalled when a file is closed or the relay ends.
    released: Condvar,
    notifier: Mutex<Notifier>,
}

#[derive(Default)]
struct State {
    line: Line,
    features: Option<u64>,
    /// By number, and so in order.
    unanswered: BTreeMap<u64, Asked>,
    shortcuts: Shortcuts,
    /// How many files are open for writing.
    writers: usize,
    is_closing: bool,
    has_ended: bool,
}

#[derive(Clone, Default)]
enum Line {
    Open(Arc<OwnedFd>),
    Parked,
    #[default]
    Lost,
}

struct Asked {
    header: InHeader,
    /// Empty for a write, which a view that is parked cannot have been sent.
    bytes: Vec<u8>,
    /// The kernel's word of a signal, until that is one that may cut the call short.
    interrupt: Option<Vec<u8>>,
}

impl Session {
    /// Shows `remote` on `device` until the view is closed. Without a `line`, this asks for one.
    pub fn relay(
        self: &Arc<Self>,
        (device, line): (OwnedFd, Option<OwnedFd>),
        (slot, remote): (usize, Remote),
        visit: Visit,
    ) -> Result<(), Failure> {
        channel::check_device(&device)?;
        if cfg!(target_endian = "big") {
            return Err(Failure::mistake("a remote volume needs a little-endian machine"));
        }
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK);
        let bell = bell.map_err(Error::io("cannot serve a remote volume"))?;
        let (line, directory) = match line {
            Some(line) => (line, remote.directory.clone()),
            None => self.shared.peers.visit(self.tid, &remote, &visit)?,
        };
        let (sending, mut state, released, notifier) = <(_, Mutex<State>, _, _)>::default();
        // A mount has no transaction that a late failure could doom.
        state.get_mut().shortcuts.are_closed = visit.is_mount;
        let (remote, session) = (Remote { directory, ..remote }, Arc::downgrade(self));
        let relay = Relay {
            remote,
            slot,
            visit,
            session,
            device,
            bell,
            sending,
            state,
            released,
            notifier,
        };
        let relay = Arc::new(relay);
        relay.listen_to(line)?;
        self.relays.lock().push(relay.clone());
        relay.spawn(Relay::serve).inspect_err(|_| relay.hang_up(false))
    }
}

impl Relay {
    /// As [`Session::drain`].
    pub fn drain(&self, patience: Duration) {
        let is_writing = |state: &mut State| state.writers > 0 && !state.has_ended;
        self.released.wait_while_for(&mut self.state.lock(), is_writing, patience);
    }

    pub fn close(&self) {
        self.state.lock().is_closing = true;
        self.ring_bell();
    }

    fn ring_bell(&self) {
        rustix::io::write(&self.bell, &1u64.to_ne_bytes()).expect("an eventfd counts this far");
    }

    fn spawn(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Self>) + Send + 'static,
    ) -> Result<(), Failure> {
        let own = self.clone();
        let started = thread::Builder::new().name("relay".into()).spawn(move || work(&own));
        Ok(started.map(drop).map_err(Error::io("cannot start a thread"))?)
    }

    fn serve(self: &Arc<Self>) {
        let (mut buffer, mut reply) = (vec![0; MAX_TRANSFER_BYTES + 4096], Reply::default());
        let end = loop {
            match self.next_request(&mut buffer) {
                Ok(length) => self.take(&buffer[..length], &mut reply),
                Err(errno) => break errno,
            }
        };
        self.hang_up(matches!(end, Errno::NODEV | Errno::CONNABORTED));
        // A notice may be waiting for a call that has not been answered, and would keep the mount alive.
        loop {
            self.fail_unanswered(false);
            if !self.notifier.lock().close() {
                return;
            }
            match rustix::io::read(&self.device, &mut buffer) {
                Ok(length) => self.take(&buffer[..length], &mut reply),
                Err(_) => thread::sleep(Duration::from_millis(1)),
            }
        }
    }

    fn hang_up(&self, is_unmounted: bool) {
        let mut state = self.state.lock();
        state.has_ended = true;
        let line = std::mem::take(&mut state.line);
        drop(state);
        self.released.notify_all();
        if let Line::Open(line) = line {
            // If this is lost, the peer does not commit.
            send(&line, &Up::End { is_unmounted }).ok();
            shutdown(&*line, Shutdown::Write).ok();
        }
    }

    fn next_request(self: &Arc<Self>, buffer: &mut [u8]) -> Result<usize> {
        loop {
            let has_signals = self.tend()?;
            match rustix::io::read(&self.device, &mut *buffer) {
                Err(Errno::AGAIN) => {}
                Err(Errno::INTR | Errno::NOENT) => continue,
                received => return received,
            }
            let mut sources = [&self.device, &self.bell].map(|fd| PollFd::new(fd, PollFlags::IN));
            let patience = Timespec::try_from(POLL).ok().filter(|_| has_signals);
            if poll(&mut sources, patience.as_ref()).is_ok() && !sources[1].revents().is_empty() {
                // It only has to be reset.
                rustix::io::read(&self.bell, &mut [0; 8]).ok();
            }
        }
    }

    /// Does what the state of the line calls for, and says whether a call has a signal pending.
    fn tend(self: &Arc<Self>) -> Result<bool> {
        let mut state = self.state.lock();
        let line = match state.line.clone() {
            _ if state.is_closing => return Err(Errno::SHUTDOWN),
            _ if state.unanswered.is_empty() => return Ok(false),
            Line::Open(line) => line,
            other => {
                drop(state);
                if matches!(other, Line::Parked) {
                    self.resume()
                } else {
                    self.fail_unanswered(true)
                }
                return Ok(true);
            }
        };
        let ends = |asked: &&mut Asked| {
            let InHeader { opcode, pid, .. } = asked.header;
            asked.interrupt.is_some() && (opcode == opcode::SETLKW || is_being_ended(pid))
        };
        let due = state.unanswered.values_mut().filter(ends).filter_map(|it| it.interrupt.take());
        let due = Vec::from_iter(due);
        let has_signals = state.unanswered.values().any(|asked| asked.interrupt.is_some());
        drop(state);
        due.into_iter().for_each(|interrupt| _ = pass(&line, &Up::Request(interrupt.into())));
        Ok(has_signals)
    }

    fn resume(self: &Arc<Self>) {
        let Some(session) = self.session.upgrade() else { return self.close() };
        let line = session.shared.peers.visit(session.tid, &self.remote, &self.visit);
        match line.and_then(|(line, _)| Ok(self.listen_to(line)?)) {
            Ok(line) => {
                let state = self.state.lock();
                let again =
                    state.unanswered.values().map(|it| Up::Request(it.bytes.clone().into()));
                let again =
                    Vec::from_iter(state.features.map(Up::Features).into_iter().chain(again));
                drop(state);
                again.iter().for_each(|message| _ = pass(&line, message));
            }
            Err(error) => {
                // The broker refuses once the transaction is ending, and then no program is left to mislead.
                if !matches!(error, Error::Refused(_)) {
                    session.doom(error.into());
                }
                self.state.lock().line = Line::Lost;
                self.fail_unanswered(false);
            }
        }
    }

    /// A program that is told of a failure that was none of its own cannot be left to carry on.
    fn fail_unanswered(&self, dooms: bool) {
        let unanswered = std::mem::take(&mut self.state.lock().unanswered);
        let is_noticed =
            |it: &Asked| !matches!(it.header.opcode, opcode::RELEASE | opcode::RELEASEDIR);
        if dooms && unanswered.values().any(is_noticed) {
            let (peer, directory) =
                (&self.remote.peer, show_path(Path::new(&self.remote.directory)));
            self.doom(Failure::fault(format!(
                "{peer}:{directory} was lost: run it again when `txn peer list` shows {peer} up"
            )));
        }
        for unique in unanswered.into_keys() {
            self.write(Reply::default().finish(unique, Err(Errno::NOTCONN)));
        }
    }

    fn doom(&self, failure: Failure) {
        match self.session.upgrade() {
            Some(session) if !self.visit.is_mount => session.doom(failure),
            _ => {}
        }
    }

    fn write(&self, message: &[u8]) {
        if let Err(errno) = notifier::write(&self.device, message) {
            self.doom(Failure::fault(format!("a remote volume broke ({errno}): run it again")));
        }
    }

    fn take(&self, bytes: &[u8], reply: &mut Reply) {
        let Some(mut request) = Request::parse(bytes) else { return };
        let (header, _sending, mut state) =
            (request.header, self.sending.lock(), self.state.lock());
        let line = if let Line::Open(line) = &state.line { Some(line.clone()) } else { None };
        let pass = |message: Up| line.as_ref().is_some_and(|line| pass(line, &message));
        let way = match header.opcode {
            opcode::INIT => {
                state.features = agree(request, reply);
                let features = state.features;
                drop(state);
                features.map(|features| pass(Up::Features(features)));
                let outcome = features.map(drop).ok_or(Errno::PROTO);
                return self.write(reply.finish(header.unique, outcome));
            }
            opcode::INTERRUPT => {
                let asked =
                    request.take().ok().and_then(|unique| state.unanswered.get_mut(&unique));
                return asked.into_iter().for_each(|asked| asked.interrupt = Some(bytes.into()));
            }
            opcode::FORGET | opcode::BATCH_FORGET => {
                drop(state);
                pass(Up::Request(bytes.to_vec().into()));
                return;
            }
            _ => state.shortcuts.choose(request.clone(), reply).unwrap_or(Way::There),
        };
        if way == Way::There {
            let copy = if header.opcode == opcode::WRITE { Vec::new() } else { bytes.into() };
            state.unanswered.insert(header.unique, Asked { header, bytes: copy, interrupt: None });
        }
        drop(state);
        match way {
            Way::There => _ = pass(Up::Request(bytes.to_vec().into())),
            Way::Here(outcome) => self.write(reply.finish(header.unique, outcome)),
            Way::Behind
                if pass(Up::Behind(bytes.to_vec().into())) || header.opcode != opcode::WRITE =>
            {
                self.write(reply.finish(header.unique, Ok(())))
            }
            Way::Behind => {
                let lost = Asked { header, bytes: Vec::new(), interrupt: None };
                self.state.lock().unanswered.insert(header.unique, lost);
            }
        }
        if header.opcode == opcode::RELEASE
            && request.take().is_ok_and(|release: abi::ReleaseIn| is_for_writing(release.flags))
        {
            let mut state = self.state.lock();
            state.writers = state.writers.saturating_sub(1);
            self.released.notify_all();
        }
    }

    fn listen_to(self: &Arc<Self>, line: OwnedFd) -> Result<Arc<OwnedFd>, Failure> {
        let line = Arc::new(line);
        self.state.lock().line = Line::Open(line.clone());
        let own = line.clone();
        self.spawn(move |relay| {
            let next = relay.listen(&own);
            shutdown(&*own, Shutdown::Both).ok();
            let mut state = relay.state.lock();
            if relay.visit.is_mount && !state.has_ended {
                let Remote { peer, directory } = &relay.remote;
                let directory = show_path(Path::new(directory));
                crate::disk::report(format_args!(
                    "the mount of {peer}:{directory} was ended there, or lost"
                ));
            }
            state.line = if state.has_ended { Line::Lost } else { next };
            relay.ring_bell();
        })?;
        Ok(line)
    }

    /// Returns what the line has become.
    fn listen(self: &Arc<Self>, line: &Arc<OwnedFd>) -> Line {
        let mut buffer = vec![0; MAX_LINE_BYTES];
        loop {
            let own = line.clone();
            let started = match receive(line, &mut buffer, RecvFlags::empty()) {
                Ok(Down::Message(message)) => {
                    self.pass_back(&message);
                    continue;
                }
                Ok(Down::Doomed(failure)) => {
                    self.doom(failure.on(&self.remote.peer));
                    continue;
                }
                Ok(Down::Notices { number, directory, notices }) => {
                    let notices = notices.into_iter().map(|notice| notice.into_vec()).collect();
                    let posted = self.notifier.lock().post(&self.device, directory, notices);
                    self.spawn(move |relay| {
                        match posted {
                            Ok(receipt) => drop(receipt.recv()),
                            Err(notices) => notices.iter().for_each(|notice| relay.write(notice)),
                        }
                        pass(&own, &Up::Done(number));
                    })
                }
                Ok(Down::Barrier { number, for_good }) => self.spawn(move |relay| {
                    let _sending = relay.sending.lock();
                    relay.state.lock().shortcuts.are_closed |= for_good;
                    pass(&own, &Up::Done(number));
                }),
                Ok(Down::Parked) => return Line::Parked,
                Err(_) => return Line::Lost,
            };
            if let Err(failure) = started {
                self.doom(failure);
                return Line::Lost;
            }
        }
    }

    fn pass_back(&self, message: &[u8]) {
        let Ok((OutHeader { error, unique, .. }, body)) = OutHeader::read_from_prefix(message)
        else {
            return;
        };
        let mut state = self.state.lock();
        match state.unanswered.remove(&unique) {
            Some(Asked { header, bytes, .. }) if error == 0 => {
                state.shortcuts.learn(&header, body);
                let opens =
                    matches!(header.opcode, opcode::OPEN | opcode::CREATE | opcode::TMPFILE);
                let flags = Request::parse(&bytes).and_then(|mut request| request.take().ok());
                state.writers += usize::from(opens && flags.is_some_and(is_for_writing));
            }
            None if unique != 0 => return,
            _ => {}
        }
        drop(state);
        if notifier::write(&self.device, message).is_err() && unique != 0 {
            self.write(Reply::default().finish(unique, Err(Errno::IO)));
            self.doom(Failure::fault(format!(
                "{} sent a reply that is not valid",
                self.remote.peer
            )));
        }
    }
}

/// Says whether it went. If not, the thread that reads the line soon says what has become of that.
fn pass(line: &OwnedFd, message: &Up) -> bool {
    send(line, message).inspect_err(|_| _ = shutdown(line, Shutdown::Write)).is_ok()
}

/// `None` for a kernel before Linux 5.13.
fn agree(request: Request, reply: &mut Reply) -> Option<u64> {
    let offer = Offer::parse(request).ok().filter(|it| it.features & feature::SETXATTR_EXT != 0)?;
    offer.accept(offer.features & handshake::WANTED, MAX_TRANSFER_BYTES, reply);
    Some(offer.features & handshake::WANTED)
}

fn is_for_writing(flags: u32) -> bool {
    OFlags::from_bits_retain(flags).intersects(OFlags::ACCMODE)
}
