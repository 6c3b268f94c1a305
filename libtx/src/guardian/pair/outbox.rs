//! The primary's shipments: a snapshot, and then all that it logs, in order.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::duty::Stream;
use crate::guardian::stable::Batch;
use crate::interface::Message;
use crate::{Connection, Result, wire};

const PIECE_BYTES: usize = 120 * 1024;
/// A standby that takes longer for one piece is given up.
const STALL: Duration = Duration::from_secs(5);
/// By then a primary that can reach etcd has given it up.
const PATIENCE: Duration = Duration::from_secs(7);

/// One piece of a [`Batch`]. The first batch of a stream is a snapshot.
#[derive(Serialize, Deserialize)]
pub struct Shipment {
    pub heading: Heading,
    pub number: u64,
    pub ends_batch: bool,
    pub bytes: ByteBuf,
}

/// Names a stream.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Heading {
    pub lineage: u64,
    /// The revision of the primary's swap of the roles, so a later stream has a greater one.
    pub session: i64,
    pub recipient: u64,
}

#[derive(Default)]
pub struct Outbox {
    state: Mutex<State>,
    changed: Condvar,
}

/// Each batch that is posted has the next number as its ticket.
#[derive(Default)]
struct State {
    mode: Mode,
    posted: u64,
    /// Up to this one, none can be lost by a takeover.
    safe: u64,
    flow: Option<Flow>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Mode {
    #[default]
    Following,
    /// etcd names no standby, so nobody can take over.
    Alone,
    /// It may name one.
    Paired,
}

struct Flow {
    heading: Heading,
    /// All that has been posted since the last was taken.
    waiting: Option<Batch>,
    delivered: Option<u64>,
    sending_since: Option<Instant>,
    has_failed: bool,
}

impl Flow {
    fn is_broken(&self) -> bool {
        self.has_failed || self.sending_since.is_some_and(|time| time.elapsed() > STALL)
    }
}

impl Outbox {
    pub fn is_leading(&self) -> bool {
        self.state.lock().mode != Mode::Following
    }

    /// Whether it leads, and has no reason to think that another may have taken over.
    pub fn is_sure(&self) -> bool {
        let State { mode, flow, .. } = &*self.state.lock();
        *mode == Mode::Alone
            || (*mode == Mode::Paired && !flow.as_ref().is_none_or(Flow::is_broken))
    }

    pub fn stream(&self) -> Stream {
        match &self.state.lock().flow {
            None => Stream::None,
            Some(flow) if flow.is_broken() => Stream::Broken,
            Some(Flow { heading, delivered: None, .. }) => Stream::Starting(heading.recipient),
            Some(Flow { heading, .. }) => Stream::Flowing(heading.recipient),
        }
    }

    /// Ends any stream, and perhaps begins one, whose snapshot has all that has been posted.
    pub fn restart(&self, mode: Mode, stream: Option<(Heading, Batch)>) {
        let mut state = self.state.lock();
        state.safe = if mode == Mode::Alone { state.posted } else { state.safe };
        state.mode = mode;
        state.flow = stream.map(|(heading, snapshot)| Flow {
            heading,
            waiting: Some(snapshot),
            delivered: None,
            sending_since: None,
            has_failed: false,
        });
        self.changed.notify_all();
    }

    pub fn post(&self, batch: &Batch) -> u64 {
        let state = &mut *self.state.lock();
        state.posted += 1;
        state.safe = if state.mode == Mode::Alone { state.posted } else { state.safe };
        if let Some(flow) = state.flow.as_mut().filter(|flow| !flow.has_failed) {
            flow.waiting.get_or_insert_default().extend(batch);
            self.changed.notify_all();
        }
        state.posted
    }

    /// Says whether `ticket` has become safe in time.
    pub fn await_safety(&self, ticket: u64) -> bool {
        let mut state = self.state.lock();
        let is_open = |state: &mut State| state.safe < ticket && state.mode != Mode::Following;
        self.changed.wait_while_for(&mut state, is_open, PATIENCE);
        state.safe >= ticket
    }

    /// Has all wait for the stream from now on. Says whether that has soon delivered all from before.
    pub fn insist(&self, patience: Duration) -> bool {
        let mut state = self.state.lock();
        state.mode = Mode::Paired;
        let ticket = Some(state.posted);
        let is_behind =
            |state: &mut State| state.flow.as_ref().is_none_or(|it| it.delivered < ticket);
        self.changed.wait_while_for(&mut state, is_behind, patience);
        !is_behind(&mut state)
    }

    /// Carries the stream with this heading until it ends. The error is why it has broken.
    pub fn ship(&self, connection: &Connection, address: &str, heading: Heading) -> Result<()> {
        let mut number = 0;
        while let Some((batch, ticket)) = self.take(heading) {
            let bytes = wire::encode(&batch);
            let mut pieces = bytes.chunks(PIECE_BYTES).peekable();
            while let Some(piece) = pieces.next() {
                if !self.update(heading, |flow| flow.sending_since = Some(Instant::now())) {
                    return Ok(());
                }
                let (ends_batch, bytes) = (pieces.peek().is_none(), piece.to_vec().into());
                let message = Message::Ship(Shipment { heading, number, ends_batch, bytes });
                let sent = connection.call::<()>(address, None, &message);
                sent.inspect_err(|_| _ = self.update(heading, |flow| flow.has_failed = true))?;
                number += 1;
            }
            let state = &mut *self.state.lock();
            if let Some(flow) = state.flow.as_mut().filter(|flow| flow.heading == heading) {
                (flow.delivered, flow.sending_since) = (Some(ticket), None);
                state.safe = state.safe.max(ticket);
                self.changed.notify_all();
            }
        }
        Ok(())
    }

    fn take(&self, heading: Heading) -> Option<(Batch, u64)> {
        let mut state = self.state.lock();
        loop {
            match state.flow.as_mut().filter(|flow| flow.heading == heading)?.waiting.take() {
                Some(batch) => return Some((batch, state.posted)),
                None => self.changed.wait(&mut state),
            }
        }
    }

    fn update(&self, heading: Heading, change: impl FnOnce(&mut Flow)) -> bool {
        self.state.lock().flow.as_mut().filter(|flow| flow.heading == heading).map(change).is_some()
    }
}
