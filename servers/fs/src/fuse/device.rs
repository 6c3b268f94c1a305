//! The thread that reads a channel's requests from `/dev/fuse`.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use libtx::Failure;
use libtx::spin::Spinner;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::abi::{feature, opcode};
use super::channel::{Channel, MAX_WRITE_BYTES};
use super::funnel::{self, Funnel};
use super::handshake::{self, Offer};
use super::message::{Reply, Request};
use super::ring::Ring;
use super::{operations, passthrough};
use crate::disk::{Errno, Result};

/// A funnel is kept until so many other requests have come in a row. A small one often stands between
/// two writes.
const FUNNEL_PATIENCE: u32 = 4;

struct Reader {
    channel: Arc<Channel>,
    buffer: Vec<u8>,
    reply: Reply,
    spinner: Spinner,
    funnel: Option<Funnel>,
    since_large_write: u32,
    ring_thread: Option<JoinHandle<Ring>>,
}

pub fn serve(channel: Arc<Channel>) {
    let mut reader = Reader {
        channel: channel.clone(),
        buffer: vec![0; MAX_WRITE_BYTES + 4096],
        reply: Reply::default(),
        spinner: Spinner::default(),
        funnel: None,
        since_large_write: 0,
        ring_thread: None,
    };
    loop {
        match reader.receive().and_then(|length| reader.take(length)) {
            Ok(()) => {}
            Err(Errno::NODEV) => break,
            Err(errno) => break channel.broke(errno),
        }
    }
    // A notice may be waiting for a call that has not been read, and would keep the mount alive.
    while channel.notifier.lock().close() {
        match channel.try_receive(&mut reader.buffer, None) {
            Some(Ok(length)) => {
                let answer = channel.answer(&reader.buffer[..length], &mut reader.reply);
                answer.into_iter().for_each(|answer| channel.send(answer));
            }
            _ => thread::sleep(Duration::from_millis(1)),
        }
    }
    channel.mailbox.get().into_iter().for_each(|mailbox| mailbox.end());
    drop(reader.ring_thread.map(JoinHandle::join));
    channel.is_busy.store(false, Ordering::SeqCst);
    channel.session.channel_ended(&channel, true);
}

impl Reader {
    /// `ENODEV` once the view is unmounted or closed.
    fn receive(&mut self) -> Result<usize> {
        let Self { channel, buffer, funnel, spinner, ring_thread, .. } = self;
        loop {
            let mut attempt = || channel.try_receive(buffer, funnel.as_ref());
            // Beside a ring, little comes this way.
            let received = if ring_thread.is_some() { attempt() } else { spinner.spin(attempt) };
            if let Some(received) = received {
                return received;
            }
            let mut sources = [&channel.device, &channel.session.closing]
                .map(|fd| PollFd::new(fd, PollFlags::IN));
            match poll(&mut sources, None) {
                Ok(_) if !sources[1].revents().is_empty() => return Err(Errno::NODEV),
                Ok(_) | Err(Errno::INTR) => {}
                Err(errno) => return Err(errno),
            }
        }
    }

    fn take(&mut self, mut length: usize) -> Result<()> {
        let request = Request::parse(&self.buffer[..length]).ok_or(Errno::PROTO)?;
        let (header, channel) = (request.header, &self.channel);
        if header.opcode == opcode::INIT {
            return self.agree(&Offer::parse(request)?, header.unique);
        }
        let large_write = funnel::large_write(request);
        if let (Some(write), Some(funnel)) = (&large_write, &self.funnel) {
            let data = &mut self.buffer[length..length + write.size as usize];
            length += data.len();
            self.reply.clear();
            let poured = channel.session.enter_for_call(|view| {
                operations::pour(view, &header, write, &funnel.outlet, &mut self.reply)
            });
            match poured.unwrap_or_else(|errno| Some(Err(errno.into()))) {
                None => funnel.read(data)?,
                Some(outcome) => {
                    // After a failure, some of the data may still be in it.
                    self.funnel.take_if(|_| outcome.is_err());
                    self.since_large_write = 0;
                    channel.count_request();
                    channel.send(self.reply.finish(header.unique, channel.settle(outcome)));
                    return Ok(());
                }
            }
        }
        if let Some(answer) = channel.answer(&self.buffer[..length], &mut self.reply) {
            channel.send(answer);
        }
        self.since_large_write = self.since_large_write.saturating_add(1);
        if self.since_large_write > FUNNEL_PATIENCE {
            self.funnel = None;
        }
        if large_write.is_some() && self.funnel.is_none() && channel.can_pour(header.node) {
            (self.funnel, self.since_large_write) = (Funnel::new(MAX_WRITE_BYTES), 0);
        }
        Ok(())
    }

    fn agree(&mut self, offer: &Offer, unique: u64) -> Result<()> {
        let channel = self.channel.clone();
        // A mount has to know when all closed files have been told of, which only the device shows.
        let may_ring =
            offer.features & feature::OVER_IO_URING != 0 && channel.session.mount.is_none();
        let ring = may_ring.then(Ring::new).flatten();
        let may_lend = passthrough::is_possible(offer, &channel.session);
        let features = offer.features & handshake::WANTED
            | if may_lend { feature::PASSTHROUGH } else { 0 }
            | if ring.is_some() { feature::OVER_IO_URING } else { 0 };
        channel.features.store(features, Ordering::Relaxed);
        offer.accept(features, MAX_WRITE_BYTES, &mut self.reply);
        channel.count_request();
        channel.send(self.reply.finish(unique, Ok(())));
        let Some(mut ring) = ring else { return Ok(()) };
        channel.mailbox.get_or_init(|| ring.mailbox.clone());
        let run = move || {
            if let Err(errno) = ring.serve(&channel) {
                channel.session.doom(Failure::fault(format!(
                    "FUSE over io_uring failed ({errno}): set TXN_IO_URING=0, run `txn stop`, \
                     and try again"
                )));
                channel.session.stop_channels();
            }
            ring
        };
        let started = thread::Builder::new().name("view-ring".into()).spawn(run);
        self.ring_thread = Some(started.map_err(|_| Errno::AGAIN)?);
        Ok(())
    }
}

impl Channel {
    fn try_receive(&self, buffer: &mut [u8], funnel: Option<&Funnel>) -> Option<Result<usize>> {
        self.is_busy.store(true, Ordering::SeqCst);
        loop {
            let received = match funnel {
                Some(funnel) => funnel.receive(&self.device, buffer),
                None => rustix::io::read(&self.device, &mut *buffer),
            };
            match received {
                Err(Errno::AGAIN) => break,
                Err(Errno::INTR | Errno::NOENT) => {}
                // The unmount came while the kernel was handing a request over.
                Err(Errno::CONNABORTED) => return Some(Err(Errno::NODEV)),
                received => return Some(received),
            }
        }
        self.lulls.fetch_add(1, Ordering::SeqCst);
        self.is_busy.store(false, Ordering::SeqCst);
        None
    }

    fn can_pour(&self, node: u64) -> bool {
        let Ok(node) = super::message::node_id(node) else { return false };
        self.session.enter_for_call(|view| view.can_pour(node)) == Ok(true)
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
}
