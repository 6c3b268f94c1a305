//! What the transaction manager and the log manager tell `txn trace`.
//!
//! A listener gives a server one end of a socket pair. Events reach it through a bounded queue and a thread, so a
//! slow listener loses events and holds nobody up. With no listener, no event is even made.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::mpsc::{self, SyncSender, TrySendError};
use std::thread;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::{Class, Error, Failure, Request, Tid, Vote, socket, wire};

const MAX_LISTENERS: usize = 8;
const MAX_QUEUED_EVENTS: usize = 16_384;

#[derive(Debug, Serialize, Deserialize)]
pub struct Event {
    pub time: SystemTime,
    pub tid: Tid,
    pub step: Step,
    /// How many were dropped just before this one.
    pub missed: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Step {
    /// `origin` is the peer's transaction, if this is a branch of one.
    Began {
        parent: Option<Tid>,
        origin: Option<Tid>,
        label: String,
        pid: i32,
    },
    Joined {
        service: String,
        class: Class,
    },
    /// To a node, which has a name here if it was called from here.
    Spread {
        node: u64,
        peer: Option<String>,
    },
    Committing,
    Voted {
        service: String,
        vote: Vote,
    },
    /// `service` has waited for the disk since `asked`.
    Forced {
        service: String,
        asked: SystemTime,
    },
    /// The outcome is left to etcd.
    Bound,
    Committed,
    Promoted,
    Aborted(Option<Failure>),
    Ended,
}

/// A server's listeners, each with how many events it has just missed.
#[derive(Default)]
pub struct Tracer(Vec<(SyncSender<Event>, u64)>);

impl Tracer {
    /// Answers a request that has come with a listener's socket.
    pub fn admit(&mut self, mut request: Request) {
        let admitted = match request.take_descriptors().pop() {
            None => Err(Failure::mistake("the socket for the trace is missing")),
            Some(_) if self.0.len() >= MAX_LISTENERS => {
                Err(Failure::conflict(format!("{MAX_LISTENERS} traces are running: end one")))
            }
            Some(socket) => self.start(socket),
        };
        request.respond(admitted);
    }

    fn start(&mut self, socket: OwnedFd) -> Result<(), Failure> {
        let (queue, events) = mpsc::sync_channel::<Event>(MAX_QUEUED_EVENTS);
        let pass_on = move || {
            let send = |event| socket::send(socket.as_fd(), &wire::encode(&event), &[]);
            // It fails when the listener has gone.
            events.into_iter().try_for_each(send).ok()
        };
        let started = thread::Builder::new().name("trace".into()).spawn(pass_on);
        started.map_err(Error::io("cannot start a thread"))?;
        self.0.push((queue, 0));
        Ok(())
    }

    pub fn is_on(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn tell(&mut self, tid: Tid, step: impl FnOnce() -> Step) {
        if !self.is_on() {
            return;
        }
        let (time, step) = (now(), step());
        self.0.retain_mut(|(queue, missed)| {
            match queue.try_send(Event { time, tid, step: step.clone(), missed: *missed }) {
                Ok(()) => *missed = 0,
                Err(TrySendError::Full(_)) => *missed += 1,
                Err(TrySendError::Disconnected(_)) => return false,
            }
            true
        });
    }
}

/// A clock set before 1970 gives a time that cannot be encoded.
pub fn now() -> SystemTime {
    SystemTime::now().max(SystemTime::UNIX_EPOCH)
}
