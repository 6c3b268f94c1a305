//! Messages of any length between the servers of two nodes.

use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use libtx::services::cm::MAX_LINE_BYTES;
use libtx::{Error, Failure, Result, socket, wire};
use rustix::io::Errno;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{RecvFlags, recv};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// A lost node is noticed far sooner. This is for a server that hangs, and must allow for reading a whole volume.
const PATIENCE: Duration = Duration::from_secs(3600);
const PIECE_BYTES: usize = MAX_LINE_BYTES - 1;

/// Each datagram ends in a byte that says whether it is its message's last.
pub struct Line {
    socket: OwnedFd,
    buffer: Vec<u8>,
    /// Whether the other side has gone, or has given up.
    pub is_broken: bool,
}

impl Line {
    pub fn new(socket: OwnedFd) -> Result<Self> {
        let limit = |way| set_socket_timeout(&socket, way, Some(PATIENCE));
        limit(Timeout::Recv)
            .and(limit(Timeout::Send))
            .map_err(Error::io("cannot set up a socket"))?;
        Ok(Self { socket, buffer: vec![0; MAX_LINE_BYTES], is_broken: false })
    }

    /// If the line is broken, the next read says so.
    pub fn send(&mut self, message: &impl Serialize) {
        self.post(&Ok(message));
    }

    /// Has the other side's next read fail.
    pub fn give_up(mut self, failure: Failure) {
        self.post(&Err::<(), _>(failure));
    }

    fn post(&mut self, message: &Result<impl Serialize, Failure>) {
        let bytes = wire::encode(message);
        let mut pieces = bytes.chunks(PIECE_BYTES).peekable();
        while let Some(piece) = pieces.next().filter(|_| !self.is_broken) {
            let datagram = [piece, &[pieces.peek().is_none().into()]].concat();
            self.is_broken = socket::send(self.socket.as_fd(), &datagram, &[]).is_err();
        }
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut bytes = Vec::new();
        let message = loop {
            match recv(&self.socket, &mut self.buffer[..], RecvFlags::empty()) {
                // The other side left messages unread. Those that it sent are still there.
                Err(Errno::CONNRESET | Errno::INTR) => {}
                Ok((length @ 1.., _)) => {
                    bytes.extend(&self.buffer[..length]);
                    if bytes.pop() != Some(0) {
                        break wire::decode(&bytes).unwrap_or_else(|error| Err(error.into()));
                    }
                }
                _ => break Err(Failure::conflict("the connection was lost")),
            }
        };
        self.is_broken |= message.is_err();
        Ok(message?)
    }
}
