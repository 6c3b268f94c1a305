//! `txn trace`: tells of each of the node's transactions as it ends.

mod chrome;
mod story;

use std::collections::HashSet;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;

use libtx::services::{lm, tm};
use libtx::trace::{self, Event};
use libtx::{Connection, Error, Result, despite_crashes, wire};
use nix::poll::{PollFlags, PollTimeout};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::SignalFd;
use rustix::io::Errno;
use rustix::net::{AddressFamily, RecvFlags, SocketFlags, SocketType, recv, socketpair};

use self::chrome::Timeline;
use self::story::{LINGERING, Stories, Story};
use crate::support::datagrams::wait_for_any;
use crate::support::output::{self, say};
use crate::support::{self, json};

/// From one server, before those that have ended are told of.
const MAX_EVENTS_IN_A_ROW: usize = 20_000;

#[derive(clap::Args)]
pub struct Options {
    /// Write a timeline for Perfetto or chrome://tracing to FILE, instead of JSON lines
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    chrome: Option<PathBuf>,
}

type Subscribe = fn(&Connection, BorrowedFd) -> Result<()>;

struct Listener {
    connection: Connection,
    sources: Vec<(Subscribe, OwnedFd)>,
    stories: Stories,
    buffer: Vec<u8>,
}

pub fn run(options: Options) -> Result<u8> {
    let mut timeline = options.chrome.as_deref().map(Timeline::create).transpose()?;
    let mut listener = Listener::start(support::connect()?)?;
    let ends = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    let signals = ends.thread_block().and_then(|()| SignalFd::new(&ends));
    let signals = signals.map_err(Error::io("cannot wait for signals"))?;
    say("tracing until interrupted");
    let mut tell = |stories: Vec<Story>| match &mut timeline {
        Some(timeline) => timeline.add(&stories),
        None => {
            output::print(String::from_iter(stories.iter().map(|it| json::render(&it.to_json()))))
                .map(drop)
        }
    };
    loop {
        let goes_on = listener.wait(signals.as_fd(), options.chrome.is_none())?;
        let heard_until = trace::now();
        let has_stopped = match listener.hear() {
            Err(Error::Disconnected) => true,
            heard => heard.map(|()| false)?,
        };
        if has_stopped || !goes_on {
            has_stopped.then(|| say("the node has stopped"));
            listener.stories.cut_short(trace::now(), |_| has_stopped);
            tell(listener.stories.take_ended(trace::now()))?;
            break;
        }
        tell(listener.stories.take_ended(heard_until - LINGERING))?;
    }
    timeline.map_or(Ok(()), Timeline::close).map(|()| 0)
}

impl Listener {
    fn start(connection: Connection) -> Result<Self> {
        let subscribe = |ask: Subscribe| Ok((ask, subscribe(&connection, ask)?));
        let sources = [lm::trace, tm::trace].map(subscribe).into_iter().collect::<Result<_>>()?;
        let (stories, buffer) = (Stories::default(), vec![0; wire::MAX_FRAME_BYTES]);
        let mut listener = Self { connection, sources, stories, buffer };
        listener.take_stock().map(|()| listener)
    }

    /// Finds out what has begun or ended unseen.
    fn take_stock(&mut self) -> Result<()> {
        let open = despite_crashes(|| tm::list(&self.connection))?;
        let known = HashSet::<_>::from_iter(open.iter().map(|open| open.tid));
        self.stories.cut_short(trace::now(), |tid| !known.contains(&tid));
        open.into_iter().for_each(|open| self.stories.take_up(open));
        Ok(())
    }

    /// Says whether it is to go on: no signal has come, and whoever reads the lines is still there.
    fn wait(&self, signals: BorrowedFd, prints: bool) -> Result<bool> {
        let (stdout, sockets) =
            (io::stdout(), self.sources.iter().map(|(_, socket)| socket.as_fd()));
        let readable = [signals].into_iter().chain(sockets).map(|fd| (fd, PollFlags::POLLIN));
        let sources = readable.chain(prints.then(|| (stdout.as_fd(), PollFlags::empty())));
        let patience =
            PollTimeout::try_from(LINGERING / 2).ok().filter(|_| self.stories.is_waiting());
        let ready = wait_for_any(sources, patience.unwrap_or(PollTimeout::NONE))?;
        Ok(!ready[0] && ready.get(1 + self.sources.len()) != Some(&true))
    }

    fn hear(&mut self) -> Result<()> {
        let (mut missed, mut has_gap) = (0, false);
        for (ask, socket) in &mut self.sources {
            for _ in 0..MAX_EVENTS_IN_A_ROW {
                match recv(&*socket, &mut self.buffer[..], RecvFlags::DONTWAIT) {
                    Ok((length @ 1.., _)) => {
                        let event: Event = wire::decode(&self.buffer[..length])?;
                        missed += event.missed;
                        self.stories.hear(event);
                    }
                    Err(Errno::AGAIN | Errno::INTR) => break,
                    _ => (*socket, has_gap) = (subscribe(&self.connection, *ask)?, true),
                }
            }
        }
        if missed > 0 {
            say(&format!(
                "{missed} events were missed, since they came faster than they were read"
            ));
        }
        if has_gap || missed > 0 { self.take_stock() } else { Ok(()) }
    }
}

fn subscribe(connection: &Connection, ask: Subscribe) -> Result<OwnedFd> {
    let pair = socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None);
    let (ours, theirs) = pair.map_err(Error::io("cannot make a socket"))?;
    despite_crashes(|| ask(connection, theirs.as_fd())).map(|()| ours)
}
