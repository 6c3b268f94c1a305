//! PostgreSQL's messages over a socket, in either direction.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::time::Duration;

use libtx::text::show;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

const BATCH_BYTES: usize = 64 * 1024;
/// As in PostgreSQL.
pub const MAX_MESSAGE_BYTES: usize = 1 << 30;

/// What a first message has in place of a tag.
pub mod opening {
    pub const STARTUP: u32 = 3 << 16;
    pub const CANCEL: u32 = 1234 << 16 | 5678;
    pub const TLS: u32 = 1234 << 16 | 5679;
    pub const GSS: u32 = 1234 << 16 | 5680;
}

pub trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

pub struct Wire {
    stream: Box<dyn Stream>,
    /// What `stream` runs over.
    pub socket: OwnedFd,
    inbox: Vec<u8>,
    taken: usize,
    outbox: Vec<u8>,
    /// For each wait.
    pub patience: Option<Duration>,
    pub max_bytes: usize,
}

impl Wire {
    pub fn new(stream: Box<dyn Stream>, socket: OwnedFd) -> io::Result<Self> {
        rustix::io::ioctl_fionbio(&socket, true)?;
        let (inbox, taken, outbox, patience) = Default::default();
        Ok(Self { stream, socket, inbox, taken, outbox, patience, max_bytes: MAX_MESSAGE_BYTES })
    }

    /// It goes out with the next [`flush`](Self::flush). A first message has no `tag`.
    pub fn put(&mut self, tag: impl Into<Option<u8>>, parts: &[&[u8]]) {
        self.outbox.extend(tag.into());
        self.outbox
            .extend((4 + parts.iter().map(|part| part.len()).sum::<usize>() as u32).to_be_bytes());
        parts.iter().for_each(|part| self.outbox.extend(*part));
    }

    pub fn put_byte(&mut self, byte: u8) {
        self.outbox.push(byte);
    }

    pub fn flush_if_full(&mut self) -> io::Result<()> {
        if self.outbox.len() < BATCH_BYTES { Ok(()) } else { self.flush() }
    }

    /// It reads meanwhile, since the other side may not until it has been.
    pub fn flush(&mut self) -> io::Result<()> {
        let (outbox, mut sent) = (std::mem::take(&mut self.outbox), 0);
        loop {
            let result = match &outbox[sent..] {
                [] => self.stream.flush().map(|()| None),
                rest => self.stream.write(rest).map(Some),
            };
            match result {
                Ok(None) => return Ok(()),
                Ok(Some(length)) => sent += length,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.wait(PollFlags::IN | PollFlags::OUT)?;
                    self.fill()?;
                }
                Err(error) => return Err(error),
            }
        }
    }

    pub fn receive(&mut self) -> io::Result<(u8, Vec<u8>)> {
        let tag = self.take(1)?[0];
        Ok((tag, self.receive_untagged()?))
    }

    pub fn receive_untagged(&mut self) -> io::Result<Vec<u8>> {
        let length = Fields(self.take(4)?).number()? as usize;
        let length =
            length.checked_sub(4).filter(|length| *length <= self.max_bytes).ok_or_else(garbage)?;
        Ok(self.take(length)?.to_vec())
    }

    fn take(&mut self, length: usize) -> io::Result<&[u8]> {
        while self.inbox.len() - self.taken < length {
            if !self.fill()? {
                self.wait(PollFlags::IN)?;
            }
        }
        self.taken += length;
        Ok(&self.inbox[self.taken - length..self.taken])
    }

    /// Says whether anything had arrived.
    fn fill(&mut self) -> io::Result<bool> {
        self.inbox.drain(..std::mem::take(&mut self.taken));
        let mut buffer = [0; BATCH_BYTES / 4];
        match self.stream.read(&mut buffer) {
            Ok(0) => Err(io::Error::new(ErrorKind::UnexpectedEof, "the connection was closed")),
            Ok(length) => {
                self.inbox.extend(&buffer[..length]);
                Ok(true)
            }
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                Ok(false)
            }
            Err(error) => Err(error),
        }
    }

    fn wait(&self, events: PollFlags) -> io::Result<()> {
        let patience = self.patience.and_then(|patience| Timespec::try_from(patience).ok());
        match rustix::io::retry_on_intr(|| {
            poll(&mut [PollFd::new(&self.socket, events)], patience.as_ref())
        })? {
            0 => Err(io::Error::new(ErrorKind::TimedOut, "there is no answer")),
            _ => Ok(()),
        }
    }
}

/// What is left of a message's body.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn bytes(&mut self, length: usize) -> io::Result<&'a [u8]> {
        self.0.split_off(..length).ok_or_else(garbage)
    }

    pub fn number(&mut self) -> io::Result<u32> {
        Ok(u32::from_be_bytes(self.bytes(4)?.try_into().expect("there are four")))
    }

    pub fn text(&mut self) -> io::Result<&'a [u8]> {
        let length = self.0.iter().position(|&byte| byte == 0).ok_or_else(garbage)?;
        Ok(&self.bytes(length + 1)?[..length])
    }
}

pub fn garbage() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "a message is not of PostgreSQL's protocol")
}

/// An error or a notice: its fields, each with a letter for its meaning.
#[derive(Clone, Debug)]
pub struct Report(pub Vec<(u8, Vec<u8>)>);

impl Report {
    pub fn new(severity: &str, code: &str, message: &str) -> Self {
        Self(
            [(b'S', severity), (b'V', severity), (b'C', code), (b'M', message)]
                .map(|(key, it)| (key, it.into()))
                .into(),
        )
    }

    pub fn error(code: &str, message: &str) -> Self {
        Self::new("ERROR", code, message)
    }

    pub fn decode(body: &[u8]) -> Self {
        let fields = body.split(|&byte| byte == 0).filter_map(<[u8]>::split_first);
        Self(fields.map(|(&key, value)| (key, value.into())).collect())
    }

    pub fn encode(&self) -> Vec<u8> {
        self.0
            .iter()
            .flat_map(|(key, value)| [&[*key][..], value, &[0]].concat())
            .chain([0])
            .collect()
    }

    pub fn has_code(&self, code: &str) -> bool {
        self.0.iter().any(|(key, value)| *key == b'C' && value == code.as_bytes())
    }

    /// For people.
    pub fn text(&self) -> String {
        let parts = self.0.iter().filter(|(key, _)| b"MDH".contains(key));
        Vec::from_iter(parts.map(|(_, value)| show(value))).join(": ")
    }
}
