//! One connection: a socket that never blocks, and a bounded outbox for what it cannot take yet.

use std::cell::Cell;
use std::collections::VecDeque;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::rc::Rc;

use libtx::socket;
use libtx::wire::{self, FromBroker, ToBroker};
use nix::errno::Errno;
use nix::sys::socket::{Shutdown, shutdown};

use crate::load::Load;

/// The router bounds requests, and the manager the causes of events. This is only a last resort.
const MAX_UNSENT_FRAMES: usize = 1 << 20;

/// Counts the descriptors that are on their way through the broker.
#[derive(Clone, Default)]
pub struct Tally(Rc<()>);

impl Tally {
    pub fn count(&self) -> usize {
        Rc::strong_count(&self.0) - 1
    }
}

/// A descriptor on its way through the broker.
pub struct Descriptor {
    fd: OwnedFd,
    _counted: Tally,
}

/// The replies that a process has not read. Each of its links holds a clone.
#[derive(Clone, Default)]
pub struct Account(Rc<Cell<Load>>);

impl Account {
    /// Leaves out the clone on which it is called.
    pub fn links(&self) -> usize {
        Rc::strong_count(&self.0) - 1
    }
}

pub enum Arrival {
    Frame(ToBroker, Vec<Descriptor>),
    Greeting,
    Nothing,
    Closed,
    Garbage(String),
}

pub struct Link {
    socket: OwnedFd,
    pub pid: i32,
    /// Whether the event loop is waiting for room in the socket.
    pub awaiting_room: bool,
    greeted: bool,
    outbox: VecDeque<Unsent>,
    account: Account,
}

struct Unsent {
    frame: FromBroker,
    descriptors: Vec<Descriptor>,
}

impl Unsent {
    /// Only replies count against a peer: it asked for them. Others decide what else it is sent.
    fn charge(&self) -> Load {
        let FromBroker::Reply { result, .. } = &self.frame else { return Load::default() };
        Load::of_message(result.as_ref().map_or(0, |body| body.len()), self.descriptors.len())
    }
}

impl Link {
    pub fn new(socket: OwnedFd, pid: i32, account: Account) -> Self {
        Self { socket, pid, awaiting_room: false, greeted: false, outbox: VecDeque::new(), account }
    }

    pub fn receive(&mut self, buffer: &mut [u8], tally: &Tally) -> Arrival {
        let mut received = socket::receive(self.socket.as_fd(), buffer);
        // A peer that left something unread shows this once, ahead of its last frames.
        if matches!(received, Err(Errno::ECONNRESET)) {
            received = socket::receive(self.socket.as_fd(), buffer);
        }
        let (bytes, fds) = match received {
            Ok((0, _)) => return Arrival::Closed,
            Ok((length, fds)) => (&buffer[..length], fds),
            Err(Errno::EAGAIN) => return Arrival::Nothing,
            Err(errno) => return Arrival::Garbage(errno.desc().into()),
        };
        if !self.greeted {
            return self.greet(bytes);
        }
        let counted = |fd| Descriptor { fd, _counted: tally.clone() };
        match wire::decode(bytes) {
            Ok(frame) => Arrival::Frame(frame, fds.into_iter().map(counted).collect()),
            Err(error) => Arrival::Garbage(error.to_string()),
        }
    }

    /// A peer of another version is greeted too, so that it can tell its user what is wrong.
    fn greet(&mut self, theirs: &[u8]) -> Arrival {
        if socket::send(self.socket.as_fd(), &wire::greeting(), &[]).is_err() {
            return Arrival::Closed;
        }
        self.greeted = wire::check_greeting(theirs).is_ok();
        if self.greeted { Arrival::Greeting } else { Arrival::Garbage("a wrong greeting".into()) }
    }

    pub fn push(&mut self, frame: FromBroker, descriptors: Vec<Descriptor>) {
        let unsent = Unsent { frame, descriptors };
        self.account.0.update(|unread| unread + unsent.charge());
        self.outbox.push_back(unsent);
    }

    /// Sends what the socket has room for. Returns the frames that were dropped because the kernel
    /// will not carry their descriptors, which is no fault of this peer.
    pub fn flush(&mut self) -> Vec<FromBroker> {
        let mut dropped = Vec::new();
        while let Some(unsent) = self.outbox.pop_front() {
            let fds: Vec<_> = unsent.descriptors.iter().map(|held| held.fd.as_fd()).collect();
            let sent = socket::send(self.socket.as_fd(), &wire::encode(&unsent.frame), &fds);
            if sent == Err(Errno::EAGAIN) {
                self.outbox.push_front(unsent);
                break;
            }
            self.account.0.update(|unread| unread - unsent.charge());
            match sent {
                Ok(()) => {}
                Err(Errno::ETOOMANYREFS) => dropped.push(unsent.frame),
                Err(_) => self.hang_up(),
            }
        }
        dropped
    }

    /// Lets the peer send no more. What it has sent can still be received, and then the end.
    pub fn hang_up(&self) {
        // This cannot fail on a connected socket, whatever has become of the peer.
        shutdown(self.socket.as_raw_fd(), Shutdown::Both).ok();
    }

    pub fn has_unsent(&self) -> bool {
        !self.outbox.is_empty()
    }

    pub fn is_overflowing(&self, max_descriptors: usize) -> bool {
        let unread = self.account.0.get();
        let is_over = !unread.within(Load::MAX_UNREAD) || unread.descriptors > max_descriptors;
        self.has_unsent() && (is_over || self.outbox.len() > MAX_UNSENT_FRAMES)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        for unsent in &self.outbox {
            self.account.0.update(|unread| unread - unsent.charge());
        }
    }
}

impl AsFd for Link {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
