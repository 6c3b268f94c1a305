//! A view whose programs are on another node. There a [relay] stands between the kernel and a line, and
//! here the line is a channel of the view, whose far end is a [guest].
//!
//! Requests and replies are the kernel's own, which have one form on all little-endian machines.

mod guard;
mod guest;
mod relay;
mod shortcuts;

use std::os::fd::{AsFd, OwnedFd};

use libtx::{Failure, socket, wire};
use rustix::net::RecvFlags;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

pub use self::guard::check;
pub use self::guest::{ANSWER_PATIENCE, Guest};
pub use self::relay::Relay;
use crate::changes::NodeId;
use crate::disk::{Errno, Result};

/// The most that one request reads or writes. With its headers, it fits a datagram of a line.
const MAX_TRANSFER_BYTES: usize = 128 * 1024;

/// From the relay.
#[derive(Serialize, Deserialize)]
enum Up {
    /// What was agreed with the kernel. It comes first.
    Features(u64),
    Request(ByteBuf),
    /// A request that the relay has answered already. If it fails, the transaction is doomed.
    Behind(ByteBuf),
    /// Answers the [`Down::Notices`] or [`Down::Barrier`] of this number.
    Done(u64),
    /// Nothing is missing from what came before.
    End {
        is_unmounted: bool,
    },
}

/// To the relay.
#[derive(Serialize, Deserialize)]
enum Down {
    /// A reply, or a notice that goes ahead of one.
    Message(ByteBuf),
    Notices {
        number: u64,
        directory: Option<NodeId>,
        notices: Vec<ByteBuf>,
    },
    /// Asks for all that the relay has answered itself. With `for_good`, it answers no more.
    Barrier {
        number: u64,
        for_good: bool,
    },
    Doomed(Failure),
    /// The view has been parked. What is unanswered has not been done, and is for the next line.
    Parked,
}

fn send(line: &OwnedFd, message: &impl Serialize) -> Result<()> {
    socket::send(line.as_fd(), &wire::encode(message), &[])
        .map_err(|errno| Errno::from_raw_os_error(errno as i32))
}

/// `EPIPE` at the end of the line.
fn receive<T: DeserializeOwned>(line: &OwnedFd, buffer: &mut [u8], flags: RecvFlags) -> Result<T> {
    loop {
        match rustix::net::recv(line, &mut *buffer, flags) {
            // The other end left datagrams unread. Those that it sent are still there.
            Err(Errno::CONNRESET | Errno::INTR) => {}
            Ok((0, _)) => return Err(Errno::PIPE),
            received => return wire::decode(&buffer[..received?.0]).map_err(|_| Errno::PROTO),
        }
    }
}
