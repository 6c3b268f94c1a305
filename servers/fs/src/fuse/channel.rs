//! One `/dev/fuse` descriptor, and the thread that answers it.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use libtx::Failure;
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{FileType, OFlags, fcntl_setfl, fstat, makedev};

use super::abi::{self, feature, opcode};
use super::message::{Reply, Request};
use super::{Session, operations};
use crate::disk::{Errno, Result};
use crate::view::{self, Stop};

const MAX_WRITE_BYTES: usize = 1 << 20;

/// Waking a sleeping thread costs several round trips, and one request is often followed by the
/// next. So the thread polls for this long before it sleeps.
const SPIN: Duration = Duration::from_micros(60);

/// On a busy machine, polling gives other programs whole time slices while a request waits, whereas
/// a sleeper is woken at once. After so long a turn, the thread does not poll for a multiple of it.
const LOST_TURN: Duration = Duration::from_micros(500);
const RESPITE: u32 = 50;

const FEATURES: u32 = feature::ASYNC_READ
    | feature::POSIX_LOCKS
    | feature::ATOMIC_O_TRUNC
    | feature::BIG_WRITES
    | feature::DONT_MASK
    | feature::FLOCK_LOCKS
    | feature::DO_READDIRPLUS
    | feature::READDIRPLUS_AUTO
    | feature::PARALLEL_DIROPS
    | feature::POSIX_ACL
    | feature::MAX_PAGES
    | feature::CACHE_SYMLINKS
    | feature::HANDLE_KILLPRIV_V2
    | feature::SETXATTR_EXT;

pub struct Channel {
    pub session: Arc<Session>,
    device: OwnedFd,
    features: AtomicU32,
    /// Set from just before a request is read until it is answered.
    is_busy: AtomicBool,
    /// How often the kernel has had no request left.
    lulls: AtomicU64,
    /// The requests that are waiting, and whether a signal has come for each.
    pub waiting: Mutex<HashMap<u64, bool>>,
}

pub fn start(session: Arc<Session>, device: OwnedFd) -> Result<(), Failure> {
    let is_fuse = fstat(&device).is_ok_and(|stat| {
        let is_device = FileType::from_raw_mode(stat.st_mode) == FileType::CharacterDevice;
        is_device && stat.st_rdev == makedev(10, 229)
    });
    if !is_fuse || fcntl_setfl(&device, OFlags::NONBLOCK).is_err() {
        return Err(Failure::mistake("a view needs a descriptor of /dev/fuse"));
    }
    let (features, is_busy, lulls, waiting) = Default::default();
    let channel = Arc::new(Channel { session, device, features, is_busy, lulls, waiting });
    channel.session.channels.lock().push(Arc::downgrade(&channel));
    let started = thread::Builder::new().name("view".into()).spawn(move || channel.run());
    started.map(drop).map_err(|error| Failure::fault(format!("cannot start a thread: {error}")))
}

impl Channel {
    fn run(self: Arc<Self>) {
        let mut buffer = vec![0; MAX_WRITE_BYTES + 4096];
        let (mut reply, mut polls_from) = (Reply::default(), Instant::now());
        loop {
            match self.receive(&mut buffer, &mut polls_from) {
                Ok(length) => self.answer(&buffer[..length], &mut reply),
                Err(Errno::NODEV) => break,
                Err(errno) => break self.broke(errno),
            }
        }
        self.is_busy.store(false, Ordering::SeqCst);
        self.session.channel_ended(&self);
    }

    /// `ENODEV` once the view is unmounted or closed.
    fn receive(&self, buffer: &mut [u8], polls_from: &mut Instant) -> Result<usize> {
        let mut idle_since = None;
        loop {
            self.is_busy.store(true, Ordering::SeqCst);
            match rustix::io::read(&self.device, &mut *buffer) {
                Err(Errno::AGAIN) => {
                    self.lulls.fetch_add(1, Ordering::SeqCst);
                    self.is_busy.store(false, Ordering::SeqCst);
                }
                Err(Errno::INTR | Errno::NOENT) => continue,
                // The unmount came while the kernel was handing a request over.
                Err(Errno::CONNABORTED) => return Err(Errno::NODEV),
                received => return received,
            }
            let now = Instant::now();
            if now >= *polls_from && now - *idle_since.get_or_insert(now) < SPIN {
                thread::yield_now();
                let turn = now.elapsed();
                if turn > LOST_TURN {
                    *polls_from = now + turn * RESPITE;
                }
                continue;
            }
            let mut sources =
                [&self.device, &self.session.closing].map(|fd| PollFd::new(fd, PollFlags::IN));
            match poll(&mut sources, None) {
                Ok(_) if !sources[1].revents().is_empty() => return Err(Errno::NODEV),
                Ok(_) | Err(Errno::INTR) => {}
                Err(errno) => return Err(errno),
            }
        }
    }

    fn answer(self: &Arc<Self>, bytes: &[u8], reply: &mut Reply) {
        let Some(mut request) = Request::parse(bytes) else { return };
        let header = request.header;
        self.session.shared.counters.view_requests.fetch_add(1, Ordering::Relaxed);
        let outcome = match header.opcode {
            opcode::INIT => self.agree(request, reply),
            opcode::FORGET | opcode::BATCH_FORGET => {
                let _turn = self.session.mount.as_ref().map(|mount| mount.turn.lock());
                return self.session.enter(|view| operations::forget(view, request)).unwrap_or(());
            }
            opcode::INTERRUPT => {
                let Ok(unique) = request.take() else { return };
                self.waiting.lock().entry(unique).and_modify(|interrupted| *interrupted = true);
                return self.session.shared.locks.stir();
            }
            _ => match self.attempt(bytes, reply) {
                Err(Stop::Wait(..)) => match self.clone().wait_aside(header, bytes.to_vec()) {
                    Ok(()) => return,
                    Err(stop) => self.settle(Err(stop)),
                },
                outcome => self.settle(outcome),
            },
        };
        if header.opcode == opcode::RELEASE {
            self.session.released.notify_all();
        }
        self.send(reply.finish(header.unique, outcome));
    }

    /// Waits until the requests that the kernel has now are answered, or have to wait for a lock.
    pub fn catch_up(&self, deadline: Instant) {
        // The next lull to be counted may have come before now.
        let enough = self.lulls.load(Ordering::SeqCst) + 2;
        while (self.has_backlog() || self.is_busy.load(Ordering::SeqCst))
            && self.lulls.load(Ordering::SeqCst) < enough
            && Instant::now() < deadline
        {
            thread::sleep(Duration::from_millis(1));
        }
    }

    /// Whether the kernel has requests that have not been read.
    fn has_backlog(&self) -> bool {
        let mut device = [PollFd::new(&self.device, PollFlags::IN)];
        poll(&mut device, Some(&Timespec::default())).is_ok()
            && device[0].revents() == PollFlags::IN
    }

    pub fn attempt(&self, bytes: &[u8], reply: &mut Reply) -> view::Result<()> {
        let request = Request::parse(bytes).ok_or(Errno::PROTO)?;
        let features = self.features.load(Ordering::Relaxed);
        reply.clear();
        match &self.session.mount {
            Some(mount) => mount.perform(&self.session, request, features, reply),
            None => {
                self.session.enter(|view| operations::perform(view, request, features, reply))?
            }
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

    pub fn send(&self, reply: &[u8]) {
        match rustix::io::write(&self.device, reply) {
            // The caller, the file or the whole mount has gone.
            Ok(_) | Err(Errno::NOENT | Errno::NODEV) => {}
            Err(errno) => self.broke(errno),
        }
    }

    fn broke(&self, errno: Errno) {
        self.session.doom(Failure::fault(format!("the view broke ({errno}): run it again")));
    }

    fn agree(&self, mut request: Request, reply: &mut Reply) -> Result<()> {
        let offer: abi::InitIn = request.take()?;
        self.features.store(offer.features & FEATURES, Ordering::Relaxed);
        reply.clear();
        reply.put(&abi::InitOut {
            major: abi::MAJOR,
            minor: abi::MINOR.min(offer.minor),
            max_readahead: offer.max_readahead,
            features: offer.features & FEATURES,
            max_background: 256,
            congestion_threshold: 192,
            max_write: MAX_WRITE_BYTES as u32,
            time_granularity: 1,
            max_pages: (MAX_WRITE_BYTES / 4096) as u16,
            ..abi::InitOut::default()
        });
        Ok(())
    }
}
