//! Requests that wait, for a lock or a disk. Each has a thread of its own, so that the channel goes on.

use std::collections::{HashMap, VecDeque};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};
use std::{fs, thread};

use libtx::Failure;
use libtx::text::show_path;

use super::abi::{InHeader, TransferIn, opcode};
use super::channel::Channel;
use super::message::{Reply, Request, node_id};
use crate::disk::Errno;
use crate::locks::FOR_EVER;
use crate::view::{Obstacle, Result, Stop};

/// How often to look at what gives no notice: a real file's locks, and a process's signals.
pub const POLL: Duration = Duration::from_millis(10);

const MAX_STRAY_INTERRUPTS: usize = 256;

#[derive(Default)]
pub struct Waiting {
    /// Whether a signal has come for each.
    requests: HashMap<u64, bool>,
    /// Most are for requests that have been answered. But one can overtake its request's ring.
    stray_interrupts: VecDeque<u64>,
}

impl Waiting {
    pub fn count(&self) -> usize {
        self.requests.len()
    }

    fn add(&mut self, unique: u64) {
        self.requests.insert(unique, self.stray_interrupts.contains(&unique));
    }

    pub fn interrupt(&mut self, unique: u64) {
        if let Some(interrupted) = self.requests.get_mut(&unique) {
            *interrupted = true;
        } else {
            self.stray_interrupts.push_front(unique);
            self.stray_interrupts.truncate(MAX_STRAY_INTERRUPTS);
        }
    }
}

impl Channel {
    pub fn wait_aside(self: Arc<Self>, header: InHeader, request: Vec<u8>) -> Result<()> {
        self.session.shared.counters.lock_waits.fetch_add(1, Ordering::Relaxed);
        self.waiting.lock().add(header.unique);
        let channel = self.clone();
        let started = thread::Builder::new().name("waiter".into()).spawn(move || {
            let mut reply = Reply::default();
            let outcome = channel.settle(channel.persist(&header, &request, &mut reply));
            channel.waiting.lock().requests.remove(&header.unique);
            channel.send_later(reply.finish(header.unique, outcome));
        });
        started.map(drop).map_err(|error| {
            self.waiting.lock().requests.remove(&header.unique);
            Stop::Doom(Errno::NOLCK, Failure::fault(format!("cannot wait for a lock: {error}")))
        })
    }

    /// Takes over a read whose bytes are not in memory, and says whether it has.
    pub fn read_aside(self: &Arc<Self>, mut request: Request, bytes: &[u8]) -> bool {
        let (Ok(node), Ok(TransferIn { offset, size, .. })) =
            (node_id(request.header.node), request.take())
        else {
            return false;
        };
        let range = offset..offset.saturating_add(size.into());
        let Ok(Some(base)) =
            self.session.enter_for_call(|view| view.cold_base(node, range.clone()))
        else {
            return false;
        };
        let (channel, bytes, unique) = (self.clone(), bytes.to_vec(), request.header.unique);
        let read = move || {
            base.warm(range);
            let mut reply = Reply::default();
            let outcome = channel.settle(channel.attempt(&bytes, &mut reply));
            channel.send_later(reply.finish(unique, outcome));
        };
        thread::Builder::new().name("reader".into()).spawn(read).is_ok()
    }

    /// Tries the request until it no longer has to wait, or may not wait any longer.
    fn persist(
        self: &Arc<Self>,
        header: &InHeader,
        request: &[u8],
        reply: &mut Reply,
    ) -> Result<()> {
        let (session, locks) = (&self.session, &self.session.shared.locks);
        let advisory = header.opcode == opcode::SETLKW;
        let lock_wait = self.guest.as_ref().map_or(session.lock_wait, |guest| guest.lock_wait);
        let mut deadline = None;
        loop {
            let epoch = locks.epoch();
            let (obstacle, path) = match self.attempt(request, reply) {
                Err(Stop::Wait(obstacle, path)) => (obstacle, path),
                outcome => return outcome,
            };
            let interrupted = self.waiting.lock().requests.get(&header.unique) == Some(&true);
            if interrupted && (advisory || is_being_ended(header.pid)) {
                return Err(Errno::INTR.into());
            }
            let now = Instant::now();
            let errno = if advisory || header.opcode == opcode::SETLK {
                Errno::DEADLK
            } else {
                Errno::BUSY
            };
            let refuse = |why: &str| Stop::Doom(errno, refusal(obstacle, &path, why));
            let mut until = now + FOR_EVER;
            if obstacle != Obstacle::Sibling {
                until = *deadline.get_or_insert(now + lock_wait.min(FOR_EVER));
                if now >= until || session.doomed().is_some() {
                    return Err(refuse(&format!(
                        "and was not free within {lock_wait:?}: run it again, or raise --lock-wait"
                    )));
                }
            }
            if interrupted || obstacle == Obstacle::Outsider {
                until = until.min(now + POLL);
            }
            let holder = if let Obstacle::Transaction(tid) = obstacle { Some(tid) } else { None };
            let waited = locks.wait(session.tid, holder, &path, epoch, until);
            waited.map_err(|_| refuse("which is waiting for this one: run it again"))?;
        }
    }
}

fn refusal(obstacle: Obstacle, path: &Path, why: &str) -> Failure {
    let holder = match obstacle {
        Obstacle::Transaction(tid) => format!("transaction {tid}"),
        Obstacle::Outsider | Obstacle::Sibling => "another program".into(),
    };
    Failure::conflict(format!("{} is locked by {holder}, {why}", show_path(path)))
}

/// Whether a signal that asks a program to end is pending for the thread `pid`. No other may cut
/// a wait short: programs do not expect `EINTR` from a regular file. A guest's relay has made sure of
/// that, and its requests have no `pid`.
pub fn is_being_ended(pid: u32) -> bool {
    let Ok(status) = fs::read(format!("/proc/{pid}/status")) else { return true };
    let status = String::from_utf8_lossy(&status);
    let set = |field: &str| {
        let line = status.lines().find_map(|line| line.strip_prefix(field));
        line.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok()).unwrap_or(0)
    };
    let ending = [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGKILL, libc::SIGTERM];
    let pending = (set("SigPnd:") | set("ShdPnd:")) & !set("SigBlk:");
    ending.iter().any(|signal| pending >> (signal - 1) & 1 != 0)
}
