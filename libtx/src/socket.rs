//! Datagrams that carry descriptors, over a Unix sequenced-packet socket.

use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};

use nix::errno::Errno;
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, recv, recvmsg,
};

/// The most descriptors that Linux passes in one message. With room for all of them, none can
/// arrive unseen and leak.
const KERNEL_MAX_DESCRIPTORS: usize = 253;

pub fn send(socket: BorrowedFd, bytes: &[u8], descriptors: &[BorrowedFd]) -> nix::Result<()> {
    let raw: Vec<RawFd> = descriptors.iter().map(AsRawFd::as_raw_fd).collect();
    let rights = [ControlMessage::ScmRights(&raw)];
    let control = if raw.is_empty() { &[][..] } else { &rights };
    let parts = [IoSlice::new(bytes)];
    loop {
        match sendmsg::<()>(socket.as_raw_fd(), &parts, control, MsgFlags::MSG_NOSIGNAL, None) {
            Err(Errno::EINTR) => {}
            result => return result.map(drop),
        }
    }
}

/// Waits for a datagram, and returns its length without taking it.
pub fn next_length(socket: BorrowedFd) -> nix::Result<usize> {
    let peek = || recv(socket, &mut [0u8; 0], RecvFlags::PEEK | RecvFlags::TRUNC);
    retry_on_intr(peek)
        .map(|(_, length)| length)
        .map_err(|errno| Errno::from_raw(errno.raw_os_error()))
}

/// Receives one datagram into `buffer`, and returns its length: 0 once the peer has gone. One that
/// does not fit gives `EMSGSIZE`, and one whose descriptors do not fit gives `EMFILE`.
pub fn receive(socket: BorrowedFd, buffer: &mut [u8]) -> nix::Result<(usize, Vec<OwnedFd>)> {
    let (length, descriptors) = receive_what_fits(socket, buffer)?;
    Ok((length, descriptors.ok_or(Errno::EMFILE)?))
}

/// As [`receive`], but the bytes arrive even if this process has no room for the descriptors.
pub(crate) fn receive_what_fits(
    socket: BorrowedFd,
    buffer: &mut [u8],
) -> nix::Result<(usize, Option<Vec<OwnedFd>>)> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(KERNEL_MAX_DESCRIPTORS))];
    let (mut control, mut parts) =
        (RecvAncillaryBuffer::new(&mut space), [IoSliceMut::new(buffer)]);
    let message =
        retry_on_intr(|| recvmsg(socket, &mut parts, &mut control, RecvFlags::CMSG_CLOEXEC))
            .map_err(|errno| Errno::from_raw(errno.raw_os_error()))?;
    let mut descriptors = Vec::new();
    for item in control.drain() {
        if let RecvAncillaryMessage::ScmRights(received) = item {
            descriptors.extend(received);
        }
    }
    if message.flags.contains(ReturnFlags::TRUNC) {
        return Err(Errno::EMSGSIZE);
    }
    Ok((message.bytes, (!message.flags.contains(ReturnFlags::CTRUNC)).then_some(descriptors)))
}
