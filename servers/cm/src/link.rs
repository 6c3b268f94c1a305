//! One connection to a peer. Whatever a peer has not prepared lasts only as long as the link over which
//! it was asked for, so a link's end stands for a crash of either node, and for a partition.

use std::collections::{HashMap, VecDeque};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, bounded, never, select};
use libtx::{Failure, wire};
use parking_lot::Mutex;
use rustix::event::{EventfdFlags, PollFlags, eventfd};
use serde::de::DeserializeOwned;

use crate::identity::Key;
use crate::line::Lines;
use crate::message::{self, Ask, MAX_FRAME_BYTES, Message};
use crate::orphans::Life;
use crate::store::Peer;
use crate::vigil::Bulletin;
use crate::wire::Wire;

const BEAT: Duration = Duration::from_secs(1);
/// Processes of a lost transaction must be gone within 10 seconds.
pub const SILENCE: Duration = Duration::from_secs(7);
/// Lines and requests cannot fill this, so a peer that does is not reading.
const MAX_QUEUED_BYTES: usize = 256 << 20;
const BATCH_BYTES: usize = 256 << 10;
const IDLE: &str = "was idle";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

pub struct Link {
    pub id: LinkId,
    pub peer: Key,
    /// It changes when the peer becomes a member.
    pub name: Mutex<String>,
    /// Both nodes are in one cluster.
    pub is_to_member: bool,
    /// This node made it. Work goes only from the caller to the listener.
    pub is_outgoing: bool,
    /// The peer's.
    pub life: Life,
    /// `None` once it has ended.
    lines: Mutex<Option<Lines>>,
    /// How many of the peer's requests are being worked on.
    pub jobs: AtomicUsize,
    /// Held while its branches are begun or let go, so that none is let go just as it gets a child.
    pub shaping: Mutex<()>,
    last_id: AtomicU64,
    state: Mutex<State>,
    bell: OwnedFd,
}

pub type Answer = Result<Vec<u8>, Failure>;

struct State {
    queue: VecDeque<Vec<u8>>,
    queued_bytes: usize,
    asked: HashMap<u64, Sender<Answer>>,
    used: Instant,
    /// What the peer's clock last said, and when that was heard.
    their_clock: (Duration, Instant),
    has_carried_orders: bool,
    /// Why it has ended, as the end of a sentence about the peer.
    end: Option<String>,
}

impl Link {
    pub fn new(
        id: LinkId,
        peer: &Peer,
        is_outgoing: bool,
        wire: &Wire,
    ) -> Result<Arc<Self>, String> {
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK);
        let bell = bell.map_err(|errno| crate::wire::lost(errno.into()))?;
        let (queue, queued_bytes, asked, end, jobs, shaping, last_id) = Default::default();
        let state = Mutex::new(State {
            queue,
            queued_bytes,
            asked,
            used: Instant::now(),
            their_clock: (wire.pulse.clock, wire.heard),
            has_carried_orders: false,
            end,
        });
        Ok(Arc::new(Self {
            id,
            peer: peer.key,
            name: Mutex::new(peer.name.clone()),
            is_to_member: peer.labels.is_some(),
            is_outgoing,
            life: Life::new(peer.key, wire.pulse.crashes),
            lines: Mutex::new(Some(Lines::default())),
            jobs,
            shaping,
            last_id,
            state,
            bell,
        }))
    }

    /// It does not wait, and is lost if the link ends.
    pub fn send(&self, message: &Message) {
        self.queue(message);
        self.ring_bell();
    }

    fn queue(&self, message: &Message) {
        let (frame, mut state) = (message::frame(message), self.state.lock());
        if state.end.is_some() {
            return;
        }
        state.queued_bytes += frame.len();
        state.queue.push_back(frame);
        state.used = Instant::now();
        state.has_carried_orders |= matches!(message, Message::Order { .. });
        if state.queued_bytes > MAX_QUEUED_BYTES {
            state.end = Some("does not read what it is sent".into());
        }
    }

    /// See [`Lines::open`].
    pub fn open_line(&self, line: u64, first: Option<&[u8]>) -> Result<OwnedFd, Failure> {
        let opened = self.lines.lock().as_mut().map(|lines| lines.open(line, first));
        self.ring_bell();
        opened.unwrap_or_else(|| Err(self.loss()))
    }

    /// It is no earlier than this there.
    pub fn their_clock(&self) -> Duration {
        let (said, heard) = self.state.lock().their_clock;
        said.saturating_add(heard.elapsed())
    }

    pub fn name(&self) -> String {
        self.name.lock().clone()
    }

    pub fn new_id(&self) -> u64 {
        self.last_id.fetch_add(1, Ordering::Relaxed)
    }

    pub fn ask<T: DeserializeOwned>(&self, ask: Ask) -> Result<T, Failure> {
        Ok(wire::decode(&self.ask_for_bytes(ask)?)?)
    }

    pub fn ask_for_bytes(&self, ask: Ask) -> Answer {
        self.ask_until(ask, &never())
    }

    /// Stops waiting once the sender of `interruption` has gone.
    pub fn ask_until(&self, ask: Ask, interruption: &Receiver<()>) -> Answer {
        let (id, (answer, answered)) = (self.new_id(), bounded(1));
        let mut state = self.state.lock();
        if state.end.is_none() {
            state.asked.insert(id, answer);
        } else {
            drop(answer);
        }
        drop(state);
        self.send(&Message::Ask { id, ask });
        select! {
            recv(answered) -> it => it.map_err(|_| self.loss())?.map_err(|no| no.on(&self.name())),
            recv(interruption) -> _ => Err(Failure::fault("the transaction has aborted")),
        }
    }

    /// What a transaction is told that needed this link, which has ended.
    pub fn loss(&self) -> Failure {
        let end = self.state.lock().end.clone().unwrap_or_default();
        // A cluster is there to go on without it, so another try may work.
        let failure = if self.is_to_member { Failure::conflict } else { Failure::fault };
        failure(format!("{} {end}: run it again when `txn peer list` shows it up", self.name()))
    }

    pub fn end(&self, why: &str) {
        self.state.lock().end.get_or_insert_with(|| why.into());
        self.ring_bell();
    }

    /// Says whether it can be used, and if so keeps it from being closed as idle.
    pub fn take_up(&self) -> bool {
        let mut state = self.state.lock();
        state.used = Instant::now();
        state.end.is_none()
    }

    pub fn has_ended(&self) -> bool {
        self.state.lock().end.is_some()
    }

    pub fn was_idle(&self) -> bool {
        self.state.lock().end.as_deref() == Some(IDLE)
    }

    pub fn has_carried_orders(&self) -> bool {
        self.state.lock().has_carried_orders
    }

    /// Ends it if it has no line, and nothing has been sent for `time`.
    pub fn end_if_idle(&self, time: Duration) {
        if self.lines.lock().as_ref().is_some_and(|lines| !lines.is_empty()) {
            return;
        }
        let mut state = self.state.lock();
        let is_idle = state.used.elapsed() >= time && state.asked.is_empty() && state.end.is_none();
        if is_idle {
            state.end = Some(IDLE.into());
            self.ring_bell();
        }
    }

    fn ring_bell(&self) {
        rustix::io::write(&self.bell, &1u64.to_ne_bytes()).expect("an eventfd counts this far");
    }

    /// Carries messages until the link ends. `hear` must not wait.
    pub fn run(
        &self,
        mut wire: Wire,
        bulletin: &Bulletin,
        hear: impl Fn(Message) -> Result<(), String>,
    ) {
        let Err(why) = self.carry(&mut wire, bulletin, hear);
        self.end(&why);
        let mut state = self.state.lock();
        state.asked.clear();
        state.queue.clear();
        drop(state);
        self.lines.lock().take();
    }

    fn with_lines<T>(&self, action: impl FnOnce(&mut Lines) -> T) -> T {
        action(self.lines.lock().as_mut().expect("they last as long as its thread"))
    }

    fn carry(
        &self,
        wire: &mut Wire,
        bulletin: &Bulletin,
        hear: impl Fn(Message) -> Result<(), String>,
    ) -> Result<std::convert::Infallible, String> {
        let (mut beaten, mut told) = (Instant::now(), 0);
        loop {
            while let Some(message) = wire.inbox.take(MAX_FRAME_BYTES)? {
                self.take(message, &hear)?;
            }
            let mut has_room = wire.flush()?;
            while has_room {
                let mut batch = self.next_batch();
                if beaten.elapsed() >= BEAT {
                    batch.extend(message::frame(&Message::Beat(bulletin.now())));
                    beaten = Instant::now();
                } else if batch.is_empty() {
                    break;
                }
                // After the batch is taken, so that they have all that was noted before any of it.
                let tidings = bulletin.notes.lock().tell(&mut told, Some(self.id), bulletin.now());
                if !tidings.is_empty() {
                    wire.put(&message::frame(&Message::Tidings(tidings)))?;
                }
                wire.put(&batch)?;
                has_room = wire.flush()?;
            }
            if let Some(why) = &self.state.lock().end {
                return Err(why.clone());
            }
            self.wait(wire, has_room)?;
            if wire.heard.elapsed() > SILENCE {
                return Err(format!("has been silent for {} seconds", SILENCE.as_secs()));
            }
        }
    }

    fn take(
        &self,
        message: Message,
        hear: impl Fn(Message) -> Result<(), String>,
    ) -> Result<(), String> {
        match message {
            _ if self.has_ended() => {}
            Message::Beat(clock) => self.state.lock().their_clock = (clock, Instant::now()),
            Message::Answer { id, result } => {
                let asker = self.state.lock().asked.remove(&id);
                let asker = asker.ok_or("answered what it was not asked")?;
                asker.send(result.map(|bytes| bytes.into_vec())).ok();
            }
            Message::Line { line, event } => {
                self.with_lines(|lines| lines.hear(line, event))?
                    .inspect(|reply| self.queue(reply));
            }
            other => hear(other)?,
        }
        Ok(())
    }

    /// Until something arrives or is to be sent.
    fn wait(&self, wire: &mut Wire, has_room: bool) -> Result<(), String> {
        let interests = self.with_lines(|lines| lines.interests(has_room));
        let sources = interests.iter().map(|(_, socket, flags)| (socket.as_fd(), *flags));
        let mut ready =
            wire.exchange(sources.chain([(self.bell.as_fd(), PollFlags::IN)]), BEAT / 4)?;
        if ready.pop() == Some(true) {
            // It only has to be reset.
            rustix::io::read(&self.bell, &mut [0; 8]).ok();
        }
        let mut messages = Vec::new();
        for ((line, ..), _) in interests.iter().zip(ready).filter(|(_, is_ready)| *is_ready) {
            self.with_lines(|lines| lines.serve(*line, &mut messages));
        }
        messages.iter().for_each(|message| self.queue(message));
        Ok(())
    }

    fn next_batch(&self) -> Vec<u8> {
        let (mut state, mut batch) = (self.state.lock(), Vec::new());
        while batch.len() < BATCH_BYTES
            && let Some(frame) = state.queue.pop_front()
        {
            batch.extend(frame);
        }
        state.queued_bytes -= batch.len();
        batch
    }
}
