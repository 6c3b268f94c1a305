//! Messages on a sequenced-packet socket whose breaking is no error of its own.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use libtx::{Error, Result, socket, wire};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Says for each of `sources` whether it is ready.
pub fn wait_for_any<'a>(
    sources: impl IntoIterator<Item = (BorrowedFd<'a>, PollFlags)>,
    patience: PollTimeout,
) -> Result<Vec<bool>> {
    let mut sources = Vec::from_iter(sources.into_iter().map(|(fd, flags)| PollFd::new(fd, flags)));
    match poll(&mut sources, patience) {
        Ok(_) | Err(Errno::EINTR) => Ok(sources.iter().map(|it| it.any() != Some(false)).collect()),
        Err(errno) => Err(Error::io("cannot wait for the command")(errno)),
    }
}

/// If the line is broken, the next read says so.
pub fn send(line: &OwnedFd, message: &impl Serialize) {
    socket::send(line.as_fd(), &wire::encode(message), &[]).ok();
}

/// `None` if the line is broken.
pub fn receive<T: DeserializeOwned>(line: &OwnedFd, buffer: &mut [u8]) -> Option<T> {
    loop {
        match socket::receive(line.as_fd(), buffer) {
            // The other side left messages unread. Those that it sent are still there.
            Err(Errno::ECONNRESET) => {}
            received => {
                return wire::decode(&buffer[..received.ok().filter(|it| it.0 > 0)?.0]).ok();
            }
        }
    }
}
