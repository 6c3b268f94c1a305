//! One mount's connection to the kernel, and how a request is answered whichever way it came.

use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use libtx::Failure;
use parking_lot::Mutex;
use rustix::fs::{FileType, OFlags, fcntl_setfl, fstat, makedev};

use super::abi::{feature, opcode};
use super::message::{self, Reply, Request};
use super::notifier::{self, Notifier};
use super::remote::{ANSWER_PATIENCE, Guest};
use super::ring::Mailbox;
use super::waiting::Waiting;
use super::{Session, device, operations};
use crate::changes::NodeId;
use crate::disk::{Errno, Result};
use crate::view::{self, Stale, Stop};

/// With its header, it fits the largest pipe that an ordinary user may have.
pub const MAX_WRITE_BYTES: usize = 512 * 1024;

pub struct Channel {
    pub session: Arc<Session>,
    /// With a `guest`, the line to it.
    pub(super) device: OwnedFd,
    pub(super) guest: Option<Guest>,
    pub(super) features: AtomicU64,
    /// Set from just before a request is read until it is answered.
    pub(super) is_busy: AtomicBool,
    /// How often the kernel has had no request left.
    pub(super) lulls: AtomicU64,
    pub(super) waiting: Mutex<Waiting>,
    /// If requests come over io_uring.
    pub(super) mailbox: OnceLock<Arc<Mailbox>>,
    pub(super) notifier: Mutex<Notifier>,
}

pub fn start(session: Arc<Session>, device: OwnedFd) -> Result<(), Failure> {
    check_device(&device)?;
    let channel = Channel::open(session, device, None);
    let started = thread::Builder::new().name("view".into()).spawn(move || device::serve(channel));
    started.map(drop).map_err(|error| Failure::fault(format!("cannot start a thread: {error}")))
}

/// Also makes it non-blocking.
pub fn check_device(device: &OwnedFd) -> Result<(), Failure> {
    let is_fuse = fstat(device).is_ok_and(|stat| {
        let is_device = FileType::from_raw_mode(stat.st_mode) == FileType::CharacterDevice;
        is_device && stat.st_rdev == makedev(10, 229)
    });
    if !is_fuse || fcntl_setfl(device, OFlags::NONBLOCK).is_err() {
        return Err(Failure::mistake("a view needs a descriptor of /dev/fuse"));
    }
    Ok(())
}

impl Channel {
    pub(super) fn open(session: Arc<Session>, device: OwnedFd, guest: Option<Guest>) -> Arc<Self> {
        let (features, is_busy, lulls, waiting, mailbox, notifier) = Default::default();
        let channel =
            Self { session, device, guest, features, is_busy, lulls, waiting, mailbox, notifier };
        let channel = Arc::new(channel);
        channel.session.channels.lock().push(Arc::downgrade(&channel));
        channel
    }

    /// `None` if the request takes no answer, or another thread will [give it](Self::send_later).
    pub fn answer<'a>(self: &Arc<Self>, bytes: &[u8], reply: &'a mut Reply) -> Option<&'a [u8]> {
        let mut request = Request::parse(bytes)?;
        let header = request.header;
        self.count_request();
        self.session.watch_if_due();
        let outcome = match header.opcode {
            opcode::FORGET | opcode::BATCH_FORGET => {
                let _turn = self.session.mount.as_ref().map(|mount| mount.turn.lock());
                self.session.enter_for_call(|view| operations::forget(view, request)).ok();
                return None;
            }
            opcode::INTERRUPT => {
                self.waiting.lock().interrupt(request.take().ok()?);
                self.session.shared.locks.stir();
                return None;
            }
            opcode::READ if self.guest.is_none() && self.read_aside(request.clone(), bytes) => {
                return None;
            }
            _ => match self.attempt(bytes, reply) {
                Err(Stop::Wait(..)) => {
                    self.settle(Err(self.clone().wait_aside(header, bytes.to_vec()).err()?))
                }
                outcome => self.settle(outcome),
            },
        };
        if header.opcode == opcode::RELEASE {
            self.session.released.notify_all();
        }
        Some(reply.finish(header.unique, outcome))
    }

    pub(super) fn has(&self, feature: u64) -> bool {
        self.features.load(Ordering::Relaxed) & feature != 0
    }

    pub(super) fn count_request(&self) {
        self.session.shared.counters.view_requests.fetch_add(1, Ordering::Relaxed);
    }

    pub fn attempt(self: &Arc<Self>, bytes: &[u8], reply: &mut Reply) -> view::Result<()> {
        let request = Request::parse(bytes).ok_or(Errno::PROTO)?;
        reply.clear();
        match &self.session.mount {
            Some(mount) => mount.perform(self, request, reply),
            None => self.session.enter_for_call(|view| {
                let outcome = operations::perform(view, request, self, reply);
                // Under the lock, so that no word that these bytes are stale can overtake them.
                reply.take_notice().into_iter().for_each(|notice| self.send(notice));
                outcome
            })?,
        }
    }

    /// What the program is told. By then the transaction is doomed, if it is to be.
    pub fn settle(&self, outcome: view::Result<()>) -> Result<()> {
        outcome.map_err(|stop| match stop {
            // The program would not have failed bare, so it cannot be left to carry on.
            Stop::Refuse(Errno::MFILE | Errno::NFILE) => {
                self.session.doom(libtx::open_files::shortage());
                Errno::NFILE
            }
            Stop::Refuse(errno) => errno,
            Stop::Doom(errno, failure) => {
                self.session.doom(failure);
                errno
            }
            Stop::Wait(..) => unreachable!("a request waits until it has an outcome"),
        })
    }

    /// Writes to the device.
    pub fn send(&self, message: &[u8]) {
        if self.guest.is_some() {
            return self.send_to_guest(message);
        }
        notifier::write(&self.device, message).unwrap_or_else(|errno| self.broke(errno));
    }

    /// Answers a request from another thread than the one that took it.
    pub fn send_later(&self, reply: &[u8]) {
        match self.mailbox.get() {
            Some(mailbox) => mailbox.post(reply),
            None => self.send(reply),
        }
    }

    /// Whether a name can be made to expire at any moment, with no harm if the server dies just then.
    /// A request that came over io_uring fails only when the last device is closed.
    pub fn can_notify_apart(&self) -> bool {
        self.has(feature::HAS_EXPIRE_ONLY)
            && !self.has(feature::OVER_IO_URING)
            && (self.guest.is_some()
                || self.notifier.lock().post(&self.device, None, Vec::new()).is_ok())
    }

    /// Returns when the kernel has taken the notices, or after `patience`. They are about `directory`
    /// alone, if that is given.
    pub fn invalidate(&self, stale: &[Stale], directory: Option<NodeId>, patience: Duration) {
        let notices = stale.iter().map(message::notice);
        if self.guest.is_some() {
            let are_taken = self.notify_guest(notices, directory, patience.min(ANSWER_PATIENCE));
            if !are_taken && patience > ANSWER_PATIENCE {
                self.session.give_up_on_guest();
            }
            return;
        }
        let posted = self.notifier.lock().post(&self.device, directory, notices.collect());
        match posted.map(|receipt| receipt.recv_timeout(patience)) {
            Ok(Ok(Err(errno))) => self.broke(errno),
            Ok(_) => {}
            Err(notices) => notices.iter().for_each(|notice| self.send(notice)),
        }
    }

    pub(super) fn broke(&self, errno: Errno) {
        self.session.doom(Failure::fault(format!("the view broke ({errno}): run it again")));
    }
}
