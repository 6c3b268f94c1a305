//! [Lending](crate::view::View::lend) staged files to the kernel, which only root may do.

use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use rustix::ioctl::{Setter, ioctl, opcode};

use super::abi::{self, feature};
use super::channel::Channel;
use super::message::Reply;
use super::{Session, handshake};
use crate::changes::NodeId;
use crate::disk::{Account, Errno, Handle, OFlags};
use crate::view::{Ticket, View};

const BACKING_OPEN: rustix::ioctl::Opcode = opcode::write::<[u32; 4]>(229, 1);
const BACKING_CLOSE: rustix::ioctl::Opcode = opcode::write::<u32>(229, 2);

/// Linux 6.14. Before it, a write need not move an mtime that has just been read.
const LEAST_MINOR: u32 = 42;

/// No disk takes the room that is kept for lent files in this time.
const TENDING_PAUSE: Duration = Duration::from_millis(20);

pub fn is_possible(offer: &handshake::Offer, session: &Session) -> bool {
    offer.features & feature::PASSTHROUGH != 0
        && offer.minor() >= LEAST_MINOR
        && Account::get().uid == 0
        && session.enter(|view| view.may_lend()) == Ok(true)
}

/// The reply to an open with `flags` of a file that is lent.
pub fn put_file(handle: u64, ticket: u32, flags: OFlags, reply: &mut Reply) {
    // There an append takes its turn with a child's. A reader would get the kernel's stale pages.
    let through_server =
        if flags.contains(OFlags::WRONLY | OFlags::APPEND) { abi::OPEN_DIRECT_IO } else { 0 };
    reply.put(&abi::OpenOut { handle, flags: abi::OPEN_PASSTHROUGH | through_server, ticket });
}

impl Channel {
    pub(super) fn lend(
        self: &Arc<Self>,
        view: &mut View,
        node: NodeId,
        flags: OFlags,
    ) -> Option<u32> {
        self.has(feature::PASSTHROUGH).then_some(())?;
        let ticket = view.lend(node, flags, |staged| self.open_backing(staged))?;
        if view.takes_on_tending() {
            let session = self.session.clone();
            let started =
                thread::Builder::new().name("tender".into()).spawn(move || tend(&session));
            started.is_err().then(|| view.fail_loans(Errno::AGAIN));
        }
        Some(ticket)
    }

    fn open_backing(self: &Arc<Self>, file: &Handle) -> Option<Box<dyn Ticket>> {
        let map = [file.as_fd().as_raw_fd() as u32, 0, 0, 0];
        // SAFETY: this request reads those 16 bytes.
        let ticket = unsafe { libc::ioctl(self.device.as_raw_fd(), BACKING_OPEN as _, &map) };
        if ticket < 0 {
            // As in a container. It would be the same the next time.
            self.features.fetch_and(!feature::PASSTHROUGH, Ordering::Relaxed);
        }
        Some(Box::new(Backing { number: ticket.try_into().ok()?, channel: Arc::downgrade(self) }))
    }
}

struct Backing {
    number: u32,
    channel: Weak<Channel>,
}

impl Ticket for Backing {
    fn number(&self) -> u32 {
        self.number
    }
}

impl Drop for Backing {
    fn drop(&mut self) {
        if let Some(channel) = self.channel.upgrade() {
            // If it fails, the file is held until the mount goes.
            // SAFETY: this request reads one 32-bit number.
            unsafe { ioctl(&channel.device, Setter::<BACKING_CLOSE, u32>::new(self.number)) }.ok();
        }
    }
}

fn tend(session: &Session) {
    loop {
        thread::sleep(TENDING_PAUSE);
        let Ok(Some(grown)) = session.enter_for_call(View::tend_loans) else { return };
        for (file, range) in grown {
            if let Err(errno) = file.start_writeback(range) {
                session.enter(|view| view.fail_loans(errno)).ok();
            }
        }
    }
}
