//! A *line* joins a sequenced-packet socket here to one on a peer. Only so many bytes are under way at a
//! time, so one line that is not read holds up no other, and costs little memory. The link's own thread
//! moves them, since each further thread on the way would be one more to wake for every file operation.

use std::collections::{HashMap, VecDeque};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use libtx::services::cm::MAX_LINE_BYTES;
use libtx::{Error, Failure, socket};
use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};
use rustix::net::{recv, send, socketpair};

use crate::message::{LineEvent, Message};

const WINDOW_BYTES: usize = 1 << 20;
/// What a datagram counts for beyond its length.
const OVERHEAD_BYTES: usize = 128;
const MAX_LINES: usize = 256;

#[derive(Default)]
pub struct Lines {
    ends: HashMap<u64, End>,
    buffer: Vec<u8>,
}

struct End {
    socket: Arc<OwnedFd>,
    /// What the socket has had no room for.
    arrived: VecDeque<Vec<u8>>,
    /// How much may still be sent, how much the peer may, and how much of that it is yet to be told of.
    credit: usize,
    their_credit: usize,
    passed: usize,
    is_closed_there: bool,
}

impl Lines {
    /// Returns this node's socket of the line. `first` comes out of it before all that the peer sends.
    pub fn open(&mut self, line: u64, first: Option<&[u8]>) -> Result<OwnedFd, Failure> {
        if self.ends.len() >= MAX_LINES || self.ends.contains_key(&line) {
            let message = format!("{MAX_LINES} commands and volumes are using that peer already");
            return Err(Failure::conflict(message));
        }
        let pair =
            socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None);
        let (ours, theirs) = pair.map_err(Error::io("cannot make a socket"))?;
        let sent = first.map(|first| socket::send(ours.as_fd(), first, &[])).transpose();
        sent.map_err(Error::io("cannot write to a socket"))?;
        let (socket, credit, (arrived, passed, is_closed_there)) =
            (Arc::new(ours), WINDOW_BYTES, Default::default());
        let end = End { socket, arrived, credit, their_credit: credit, passed, is_closed_there };
        self.ends.insert(line, end);
        Ok(theirs)
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// Returns what is to be sent.
    pub fn hear(&mut self, line: u64, event: LineEvent) -> Result<Option<Message>, String> {
        let Some(end) = self.ends.get_mut(&line) else { return Ok(None) };
        match event {
            LineEvent::Data(bytes) => {
                let left = end.their_credit.checked_sub(bytes.len() + OVERHEAD_BYTES);
                let left = left.filter(|_| (1..=MAX_LINE_BYTES).contains(&bytes.len()));
                end.their_credit = left.ok_or("sent more than it had credit for")?;
                end.arrived.push_back(bytes.into_vec());
            }
            LineEvent::Credit(bytes) => {
                end.credit = end.credit.saturating_add(bytes).min(WINDOW_BYTES)
            }
            LineEvent::Close => end.is_closed_there = true,
        }
        Ok(self.pass_in(line))
    }

    /// What each line waits for. Unless the link `has_room`, that is nothing to send.
    pub fn interests(&self, has_room: bool) -> Vec<(u64, Arc<OwnedFd>, PollFlags)> {
        let interest = |(&line, end): (&u64, &End)| {
            let mut flags = PollFlags::empty();
            flags.set(PollFlags::IN, has_room && end.may_send());
            flags.set(PollFlags::OUT, !end.arrived.is_empty());
            (!flags.is_empty()).then(|| (line, end.socket.clone(), flags))
        };
        self.ends.iter().filter_map(interest).collect()
    }

    /// For a line that is ready. Adds to `messages` what is to be sent.
    pub fn serve(&mut self, line: u64, messages: &mut Vec<Message>) {
        messages.extend(self.pass_in(line));
        self.buffer.resize(MAX_LINE_BYTES, 0);
        while let Some(end) = self.ends.get_mut(&line).filter(|end| end.may_send()) {
            let flags = RecvFlags::TRUNC | RecvFlags::DONTWAIT;
            let event = match recv(&*end.socket, &mut self.buffer[..], flags) {
                Err(Errno::AGAIN) => return,
                // The other end left datagrams unread. Those that it sent are still there.
                Err(Errno::CONNRESET | Errno::INTR) => continue,
                Ok((_, length @ 1..=MAX_LINE_BYTES)) => {
                    end.credit -= length + OVERHEAD_BYTES;
                    LineEvent::Data(self.buffer[..length].to_vec().into())
                }
                _ => {
                    self.ends.remove(&line);
                    LineEvent::Close
                }
            };
            messages.push(Message::Line { line, event });
        }
    }

    fn pass_in(&mut self, line: u64) -> Option<Message> {
        let end = self.ends.get_mut(&line)?;
        while let Some(bytes) = end.arrived.front() {
            match send(&*end.socket, bytes, SendFlags::DONTWAIT | SendFlags::NOSIGNAL) {
                Err(Errno::AGAIN | Errno::INTR) => break,
                // If its reader has gone, that is found out after all that it has sent.
                Ok(_) | Err(Errno::PIPE | Errno::CONNRESET) => {}
                // Nothing may follow a datagram that is missing.
                Err(_) => {
                    self.ends.remove(&line);
                    return Some(Message::Line { line, event: LineEvent::Close });
                }
            }
            end.passed += bytes.len() + OVERHEAD_BYTES;
            end.arrived.pop_front();
        }
        if end.is_closed_there && end.arrived.is_empty() {
            self.ends.remove(&line);
            return None;
        }
        (end.passed >= WINDOW_BYTES / 4).then(|| {
            end.their_credit += end.passed;
            Message::Line { line, event: LineEvent::Credit(std::mem::take(&mut end.passed)) }
        })
    }
}

impl End {
    fn may_send(&self) -> bool {
        self.credit >= MAX_LINE_BYTES + OVERHEAD_BYTES && !self.is_closed_there
    }
}
