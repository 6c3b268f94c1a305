//! FUSE over io_uring, for kernels that offer it. One system call then sends a reply and asks for the
//! next request, and polling reads only memory.
//!
//! The kernel has a queue for each CPU. A request arrives in a *slot* of its queue, and keeps it until
//! it is answered, so a queue gets another slot when all that it has are waiting. `FORGET`,
//! `INTERRUPT` and notices still go through the device.

use std::collections::{HashMap, VecDeque};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, io};

use io_uring::opcode::UringCmd80;
use io_uring::types::Fd;
use io_uring::{IoUring, cqueue, squeue};
use libtx::spin::Spinner;
use memmap2::{MmapMut, MmapOptions};
use parking_lot::Mutex;
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use zerocopy::{FromBytes, IntoBytes};

use super::abi::{self, InHeader, OutHeader, RingCommand, RingHeaders, opcode};
use super::channel::{Channel, MAX_WRITE_BYTES};
use super::message::Reply;
use crate::disk::{Errno, Result};

/// A slot has its headers and the `iovec`s first, and room to put a request together before the payload.
const VECTORS: usize = 512;
const PAYLOAD: usize = 4096;

/// So many requests may go ahead of one for a lock.
const MAX_OVERTAKEN: u32 = 4096;

/// How other threads reach the ring's.
pub struct Mailbox {
    replies: Mutex<Vec<Vec<u8>>>,
    is_ending: AtomicBool,
    bell: OwnedFd,
}

impl Mailbox {
    pub fn post(&self, reply: &[u8]) {
        self.replies.lock().push(reply.to_vec());
        self.ring_bell();
    }

    pub fn end(&self) {
        self.is_ending.store(true, Ordering::SeqCst);
        self.ring_bell();
    }

    fn ring_bell(&self) {
        rustix::io::write(&self.bell, &1u64.to_ne_bytes()).expect("an eventfd counts this far");
    }
}

/// The kernel writes to its slots until the thread that has served it has exited. So that thread must
/// hand it to another to drop.
pub struct Ring {
    ring: IoUring<squeue::Entry128, cqueue::Entry>,
    pub mailbox: Arc<Mailbox>,
    slots: Vec<Slot>,
    /// For each queue, how many of its slots are not set aside.
    in_service: Vec<usize>,
    arrived: VecDeque<usize>,
    /// Closing a file drops its locks, and nobody waits for that request. It may be in another queue
    /// than a later one for the lock, which must therefore let all queues run dry.
    lock_requests: VecDeque<usize>,
    overtaken: u32,
    /// The slots whose requests other threads will answer.
    awaited: HashMap<u64, usize>,
}

struct Slot {
    queue: usize,
    memory: MmapMut,
}

impl Slot {
    fn headers(&self) -> RingHeaders {
        RingHeaders::read_from_prefix(&self.memory).expect("a slot has room for them").0
    }

    /// The request as the device would give it.
    fn request(&mut self) -> Option<&[u8]> {
        let headers = self.headers();
        let (header, _) = InHeader::read_from_prefix(headers.common.as_bytes()).ok()?;
        let payload = headers.payload_length as usize;
        let fixed = (header.length as usize).checked_sub(size_of::<InHeader>() + payload)?;
        let (fixed, start) = (headers.fixed.as_bytes().get(..fixed)?, PAYLOAD - fixed);
        self.memory[start..PAYLOAD].copy_from_slice(fixed);
        self.memory[start - size_of::<InHeader>()..start].copy_from_slice(header.as_bytes());
        self.memory.get(start - size_of::<InHeader>()..PAYLOAD + payload)
    }

    fn header(&self) -> InHeader {
        InHeader::read_from_prefix(&self.memory).expect("a slot has room for it").0
    }
}

impl Ring {
    /// `None` where io_uring is forbidden or turned off.
    pub fn new() -> Option<Self> {
        libtx::ring::Ring::if_wanted()?;
        let queues = possible_cpus(&fs::read_to_string("/sys/devices/system/cpu/possible").ok()?)?;
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).ok()?;
        Some(Self {
            ring: IoUring::builder().setup_coop_taskrun().build(32).ok()?,
            mailbox: Arc::new(Mailbox { replies: Mutex::default(), is_ending: false.into(), bell }),
            slots: Vec::new(),
            in_service: vec![0; queues],
            arrived: VecDeque::new(),
            lock_requests: VecDeque::new(),
            overtaken: 0,
            awaited: HashMap::new(),
        })
    }

    /// Answers requests until the mount or the mailbox is ended.
    pub fn serve(&mut self, channel: &Arc<Channel>) -> Result<()> {
        match self.serve_until_ended(channel) {
            Err(Errno::NOTCONN | Errno::CONNABORTED) => Ok(()),
            outcome => outcome,
        }
    }

    fn serve_until_ended(&mut self, channel: &Arc<Channel>) -> Result<()> {
        let device = channel.device.as_fd();
        (0..self.in_service.len()).try_for_each(|queue| self.add_slot(device, queue))?;
        let (mut reply, mut spinner) = (Reply::default(), Spinner::default());
        loop {
            let Some(index) = spinner.spin(|| self.next(device).transpose()).transpose()? else {
                self.sleep()?;
                continue;
            };
            let (header, slot) = (self.slots[index].header(), &mut self.slots[index]);
            match channel.answer(slot.request().ok_or(Errno::PROTO)?, &mut reply) {
                Some(answer) => self.commit(device, index, answer)?,
                // The rare one that comes this way has a caller who waits, like any other.
                None if header.opcode == opcode::FORGET => {
                    reply.clear();
                    self.commit(device, index, reply.finish(header.unique, Ok(())))?;
                }
                None => {
                    self.awaited.insert(header.unique, index);
                    self.set_aside(device, index)?;
                }
            }
        }
    }

    fn sleep(&self) -> Result<()> {
        // SAFETY: the ring owns it, and outlives this call.
        let ring = unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) };
        let sources = [ring, self.mailbox.bell.as_fd()];
        match poll(&mut sources.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)), None) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(errno) => return Err(errno),
        }
        match rustix::io::read(&self.mailbox.bell, &mut [0; 8]) {
            Ok(_) | Err(Errno::AGAIN) => Ok(()),
            Err(errno) => Err(errno),
        }
    }

    /// The slot of the request whose turn it is, if there is one.
    fn next(&mut self, device: BorrowedFd) -> Result<Option<usize>> {
        if self.mailbox.is_ending.load(Ordering::SeqCst) {
            return Err(Errno::NOTCONN);
        }
        let replies = std::mem::take(&mut *self.mailbox.replies.lock());
        for reply in replies {
            let (header, _) = OutHeader::read_from_prefix(&reply).map_err(|_| Errno::PROTO)?;
            let index = self.awaited.remove(&header.unique).ok_or(Errno::PROTO)?;
            self.in_service[self.slots[index].queue] += 1;
            self.commit(device, index, &reply)?;
        }
        while self.collect(device)? {}
        let is_due = self.arrived.is_empty() || self.overtaken >= MAX_OVERTAKEN;
        if is_due && let Some(index) = self.lock_requests.pop_front() {
            self.in_service[self.slots[index].queue] += 1;
            return Ok(Some(index));
        }
        self.overtaken = if self.lock_requests.is_empty() { 0 } else { self.overtaken + 1 };
        Ok(self.arrived.pop_front())
    }

    /// Takes one completion, and says whether there was one.
    fn collect(&mut self, device: BorrowedFd) -> Result<bool> {
        if self.ring.submission().cq_overflow() {
            self.submit()?;
        }
        let Some(done) = self.ring.completion().next() else { return Ok(false) };
        if done.result() < 0 {
            return Err(Errno::from_raw_os_error(-done.result()));
        }
        let index = done.user_data() as usize;
        if matches!(self.slots[index].header().opcode, opcode::GETLK | opcode::SETLK) {
            self.lock_requests.push_back(index);
            self.set_aside(device, index)?;
            // On the way back from this, the kernel delivers what it has queued for a free slot.
            self.submit()?;
        } else {
            self.arrived.push_back(index);
        }
        Ok(true)
    }

    fn set_aside(&mut self, device: BorrowedFd, index: usize) -> Result<()> {
        let queue = self.slots[index].queue;
        self.in_service[queue] -= 1;
        if self.in_service[queue] == 0 { self.add_slot(device, queue) } else { Ok(()) }
    }

    fn add_slot(&mut self, device: BorrowedFd, queue: usize) -> Result<()> {
        let payload = MAX_WRITE_BYTES;
        let mapped = MmapOptions::new().len(PAYLOAD + payload).no_reserve_swap().map_anon();
        let mut memory = mapped.map_err(errno)?;
        let start = memory.as_mut_ptr().expose_provenance();
        let vectors = [start, size_of::<RingHeaders>(), start + PAYLOAD, payload];
        memory[VECTORS..][..size_of_val(&vectors)].copy_from_slice(vectors.as_bytes());
        self.slots.push(Slot { queue, memory });
        self.in_service[queue] += 1;
        self.hand_over(device, self.slots.len() - 1, abi::RING_REGISTER)
    }

    fn commit(&mut self, device: BorrowedFd, index: usize, reply: &[u8]) -> Result<()> {
        let (slot, (header, body)) =
            (&mut self.slots[index], reply.split_at(size_of::<OutHeader>()));
        let headers = RingHeaders { payload_length: body.len() as u32, ..slot.headers() };
        slot.memory[..size_of::<RingHeaders>()].copy_from_slice(headers.as_bytes());
        slot.memory[..header.len()].copy_from_slice(header);
        slot.memory[PAYLOAD..][..body.len()].copy_from_slice(body);
        self.hand_over(device, index, abi::RING_COMMIT_AND_FETCH)
    }

    /// The slot is the kernel's until its completion.
    fn hand_over(&mut self, device: BorrowedFd, index: usize, operation: u32) -> Result<()> {
        let slot = &self.slots[index];
        let (commit_id, queue) = (slot.headers().commit_id, slot.queue as u16);
        let mut command = [0; 80];
        let wanted = RingCommand { commit_id, queue, ..RingCommand::default() };
        command[..size_of::<RingCommand>()].copy_from_slice(wanted.as_bytes());
        let vectors = (slot.memory.as_ptr().addr() + VECTORS) as u64;
        let entry = UringCmd80::new(Fd(device.as_raw_fd()), operation).cmd(command);
        let entry = entry.addr(Some(vectors)).len(2).build().user_data(index as u64);
        // SAFETY: a slot is never unmapped while this thread lives, and is not touched again until
        // the kernel has completed this.
        unsafe { self.ring.submission().push(&entry) }.expect("each is submitted at once");
        self.submit()
    }

    fn submit(&self) -> Result<()> {
        rustix::io::retry_on_intr(|| self.ring.submit().map_err(errno)).map(drop)
    }
}

fn errno(error: io::Error) -> Errno {
    Errno::from_io_error(&error).unwrap_or(Errno::IO)
}

/// Counts a list such as `0-3,8`.
fn possible_cpus(list: &str) -> Option<usize> {
    let count = |range: &str| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        (last.parse::<usize>().ok()? + 1).checked_sub(first.parse().ok()?)
    };
    list.trim().split(',').map(count).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpus_are_counted_across_gaps() {
        let counts = ["0\n", "0-255\n", "0-3,8,10-11\n", "", "3-1"].map(possible_cpus);
        assert_eq!(counts, [Some(1), Some(256), Some(7), None, None]);
    }
}
