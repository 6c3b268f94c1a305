//! A TLS connection that never waits longer than it is told to.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustls::{CertificateError, Connection};

use crate::identity::Key;
use crate::message::{Inbox, Pulse};

/// How much is read before others get a turn, in reads of 4 KiB.
const MAX_READS: usize = 64;

/// Every error completes a sentence about the peer.
pub struct Wire {
    socket: TcpStream,
    tls: Connection,
    pub inbox: Inbox,
    /// When something last came that only the peer can have sent.
    pub heard: Instant,
    /// What the peer said in its greeting.
    pub pulse: Pulse,
    is_closed: bool,
}

impl Wire {
    pub fn new(socket: TcpStream, tls: Result<Connection, rustls::Error>) -> Result<Self, String> {
        socket.set_nonblocking(true).and_then(|()| socket.set_nodelay(true)).map_err(lost)?;
        let mut tls = tls.map_err(refused)?;
        tls.set_buffer_limit(None);
        let (inbox, pulse, is_closed) = Default::default();
        Ok(Self { socket, tls, inbox, heard: Instant::now(), pulse, is_closed })
    }

    pub fn peer_key(&self) -> Option<Key> {
        Key::of_peer(&self.tls)
    }

    /// Sends what the socket takes of all that has been put, and says whether that was all.
    pub fn flush(&mut self) -> Result<bool, String> {
        while self.tls.wants_write() {
            match self.tls.write_tls(&mut self.socket) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(lost(error)),
                _ => {}
            }
        }
        Ok(true)
    }

    pub fn put(&mut self, bytes: &[u8]) -> Result<(), String> {
        self.tls.writer().write_all(bytes).map_err(lost)
    }

    /// Sends, and receives what comes before one of `others` is ready or `patience` has passed. Says for
    /// each of those whether it is.
    pub fn exchange<'a>(
        &mut self,
        others: impl IntoIterator<Item = (BorrowedFd<'a>, PollFlags)>,
        patience: Duration,
    ) -> Result<Vec<bool>, String> {
        if self.is_closed {
            return Err("closed the connection".into());
        }
        let interest = if self.flush()? { PollFlags::IN } else { PollFlags::IN | PollFlags::OUT };
        let mut sources = Vec::from_iter(
            others.into_iter().map(|(fd, flags)| PollFd::from_borrowed_fd(fd, flags)),
        );
        sources.push(PollFd::new(&self.socket, interest));
        poll(&mut sources, Timespec::try_from(patience).ok().as_ref()).ok();
        let mut ready = Vec::from_iter(sources.iter().map(|source| !source.revents().is_empty()));
        let reads = if ready.pop() == Some(true) { MAX_READS } else { 0 };
        for _ in 0..reads {
            if !self.read()? {
                break;
            }
        }
        Ok(ready)
    }

    /// Says whether there may be more.
    fn read(&mut self) -> Result<bool, String> {
        let read = match self.tls.read_tls(&mut self.socket) {
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                return Ok(false);
            }
            read => read.map_err(lost)?,
        };
        self.is_closed = read == 0;
        let state = self.tls.process_new_packets().map_err(refused)?;
        let (start, length) = (self.inbox.0.len(), state.plaintext_bytes_to_read());
        self.inbox.0.resize(start + length, 0);
        self.heard = if length > 0 { Instant::now() } else { self.heard };
        self.tls.reader().read_exact(&mut self.inbox.0[start..]).map_err(lost)?;
        Ok(read >= 1024)
    }

    /// Waits until `take` has what it wants.
    pub fn receive<T>(
        &mut self,
        deadline: Instant,
        take: impl Fn(&mut Inbox) -> Result<Option<T>, String>,
    ) -> Result<T, String> {
        loop {
            if let Some(taken) = take(&mut self.inbox)? {
                return Ok(taken);
            } else if Instant::now() >= deadline {
                return Err("does not answer".into());
            }
            self.exchange([], deadline - Instant::now())?;
        }
    }
}

pub fn lost(error: io::Error) -> String {
    format!(
        "cannot be reached ({})",
        error.to_string().split(" (os error").next().unwrap_or_default()
    )
}

fn refused(error: rustls::Error) -> String {
    match error {
        rustls::Error::InvalidCertificate(CertificateError::ApplicationVerificationFailure) => {
            "has another key than the one that was paired: if its state was lost, remove the peer \
             and pair it again"
                .into()
        }
        other => format!("is not a txn node, or the connection was tampered with ({other})"),
    }
}
