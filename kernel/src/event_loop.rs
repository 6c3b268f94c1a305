//! The broker's one thread: waits for sockets, children and deadlines, tells the router what
//! happened, and does what it asks.

use std::collections::HashMap;
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};
use std::{io, process};

use libtx::wire::{self, FromBroker, ToBroker};
use libtx::{Endpoint, open_files};
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;
use rustix::net::{SocketFlags, accept_with};

use crate::link::{Account, Arrival, Descriptor, Link, Tally};
use crate::router::{Action, Activity, Router};
use crate::supervisor::Supervised;
use crate::{Roster, diagnose};

const MAX_CONNECTIONS: usize = 8192;
const MAX_CONNECTIONS_OF_PROCESS: usize = 1024;
/// Kept free for the broker's own use, and for all that one message can bring.
const SPARE_DESCRIPTORS: usize = 320;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// How long the servers must have been silent before an unwanted node exits, so that it does not
/// do so between two steps of their work.
const SETTLE: Duration = Duration::from_millis(50);

/// Event tokens. An endpoint's is its number, and a server's is this plus its index.
const FIRST_SERVER: u64 = 1 << 63;
const LISTENER: u64 = u64::MAX;

struct Broker {
    epoll: Epoll,
    listener: OwnedFd,
    /// When to accept connections again, after running out of something.
    listen_at: Option<Instant>,
    router: Router<Descriptor>,
    links: HashMap<Endpoint, Link>,
    accounts: HashMap<i32, Account>,
    servers: Vec<Supervised>,
    buffer: Vec<u8>,
    passing: Tally,
    /// How many descriptors connections may use, and how many may be passing through. One
    /// client process may have half of the connections, and a quarter of the rest each way.
    descriptor_share: usize,
    turning_away: bool,
    /// Who was last reported, so that a process that keeps coming back cannot fill the disk.
    last_expelled: Option<i32>,
    stopping: bool,
}

pub fn run(
    listener: OwnedFd,
    Roster { servers, dormant, configured }: Roster,
    idle_time: Duration,
) -> io::Result<()> {
    let limit = usize::try_from(getrlimit(Resource::RLIMIT_NOFILE)?.0).unwrap_or(usize::MAX);
    let mut broker = Broker {
        epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
        listener,
        listen_at: Some(Instant::now()),
        router: Router::new(process::id().cast_signed(), servers),
        links: HashMap::new(),
        accounts: HashMap::new(),
        servers: servers.iter().chain(dormant).copied().map(Supervised::new).collect(),
        buffer: vec![0; wire::MAX_FRAME_BYTES],
        passing: Tally::default(),
        descriptor_share: (limit - SPARE_DESCRIPTORS.min(limit / 2)) / 2,
        turning_away: false,
        last_expelled: None,
        stopping: false,
    };
    dormant.iter().for_each(|name| broker.router.add_dormant(name));
    for (name, command) in configured {
        broker.router.add_configured(&name);
        broker.servers.push(Supervised::configured(name, command));
    }
    let served = broker.serve(idle_time);
    // Closing the sockets ends the servers. A client that was still connecting is cut off before
    // the greeting, so it waits for the lock and starts the next node.
    let mut servers = std::mem::take(&mut broker.servers);
    drop(broker);
    servers.iter_mut().for_each(Supervised::retire);
    servers.into_iter().map(Supervised::finish).fold(served, Result::and)
}

impl Broker {
    fn serve(&mut self, idle_time: Duration) -> io::Result<()> {
        let mut events = [EpollEvent::empty(); 64];
        // Whoever started the node must have time to connect, however short `idle_time` is.
        let mut exit_at = Instant::now() + idle_time.max(Duration::from_secs(1));
        self.carry_out()?;
        while !self.stopping {
            self.meet_deadlines()?;
            let activity = self.router.activity();
            let exit = (activity == Activity::Idle).then_some(exit_at);
            let count = match self.epoll.wait(&mut events, self.timeout(exit)) {
                Err(Errno::EINTR) => continue,
                count => count?,
            };
            let now = Instant::now();
            match activity {
                Activity::Wanted => exit_at = now + idle_time,
                Activity::Busy => exit_at = exit_at.max(now + SETTLE),
                Activity::Idle if count == 0 && now >= exit_at => break,
                Activity::Idle => {}
            }
            for event in &events[..count] {
                self.handle(event)?;
                self.carry_out()?;
            }
        }
        Ok(())
    }

    fn timeout(&self, exit: Option<Instant>) -> EpollTimeout {
        let servers = self.servers.iter().filter_map(Supervised::deadline);
        let Some(deadline) = servers.chain(self.listen_at).chain(exit).min() else {
            return EpollTimeout::NONE;
        };
        let milliseconds = (deadline - Instant::now()).as_nanos().div_ceil(1_000_000);
        EpollTimeout::try_from(milliseconds).unwrap_or(EpollTimeout::MAX)
    }

    fn meet_deadlines(&mut self) -> io::Result<()> {
        let now = Instant::now();
        if self.listen_at.take_if(|time| *time <= now).is_some() {
            self.epoll.add(&self.listener, EpollEvent::new(EpollFlags::EPOLLIN, LISTENER))?;
        }
        for (token, server) in (FIRST_SERVER..).zip(&mut self.servers) {
            // Once only: a sibling between fork and exec can keep a closed descriptor in the set.
            let exit = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLONESHOT, token);
            if server.is_overdue(now) {
                self.router.overdue(&server.name);
            }
            match server.act(now) {
                Ok(Some(pidfd)) => self.epoll.add(pidfd, exit)?,
                Ok(None) => {}
                Err(error) => {
                    diagnose(format_args!("cannot start {}: {error}", server.name));
                    self.router.exited(&server.name, &error.to_string());
                }
            }
        }
        self.carry_out()
    }

    fn handle(&mut self, event: &EpollEvent) -> io::Result<()> {
        match event.data() {
            LISTENER => self.accept(),
            token @ FIRST_SERVER.. => self.reap((token - FIRST_SERVER) as usize),
            token => {
                if event.events().contains(EpollFlags::EPOLLOUT) {
                    self.flush(Endpoint(token))?;
                }
                // One frame at a time, so that no peer can starve the others.
                if event.events() != EpollFlags::EPOLLOUT {
                    self.receive(Endpoint(token))?;
                }
                Ok(())
            }
        }
    }

    fn accept(&mut self) -> io::Result<()> {
        let socket = match accept_with(&self.listener, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK)
        {
            Ok(socket) => socket,
            Err(rustix::io::Errno::AGAIN) => return Ok(()),
            Err(errno) => {
                self.note_turning_away(&errno.to_string());
                self.listen_at = Some(Instant::now() + ACCEPT_PAUSE);
                return Ok(self.epoll.delete(&self.listener)?);
            }
        };
        let peer = getsockopt(&socket, sockopt::PeerCredentials)?;
        if peer.uid() != geteuid().as_raw() {
            return Ok(());
        }
        let server = self.servers.iter().find(|server| server.includes(peer.pid()));
        let own = self.accounts.get(&peer.pid()).map_or(0, Account::links);
        let is_full = self.links.len() >= self.descriptor_share.min(MAX_CONNECTIONS)
            || own >= (self.descriptor_share / 2).min(MAX_CONNECTIONS_OF_PROCESS);
        if server.is_none() && is_full {
            self.note_turning_away("there are too many");
            return Ok(());
        }
        let endpoint = self.router.connected(peer.pid(), server.map(|server| &*server.name));
        if let Err(errno) =
            self.epoll.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, endpoint.0))
        {
            self.note_turning_away(errno.desc());
            self.router.disconnected(endpoint);
            return Ok(());
        }
        self.turning_away &= own > 0;
        let account = self.accounts.entry(peer.pid()).or_default().clone();
        self.links.insert(endpoint, Link::new(socket, peer.pid(), account));
        Ok(())
    }

    fn note_turning_away(&mut self, reason: &str) {
        if !std::mem::replace(&mut self.turning_away, true) {
            diagnose(format_args!("new connections have to wait: {reason}"));
        }
    }

    /// Hears a dead server out before the router learns of its death.
    fn reap(&mut self, index: usize) -> io::Result<()> {
        for endpoint in self.router.endpoints_of(&self.servers[index].name) {
            while let Some(link) = self.links.get(&endpoint) {
                link.hang_up();
                self.receive(endpoint)?;
                self.carry_out()?;
            }
        }
        let server = &mut self.servers[index];
        let how = server.reap()?;
        diagnose(format_args!("{} ended ({how})", server.name));
        self.router.exited(&server.name, &how);
        Ok(())
    }

    fn receive(&mut self, from: Endpoint) -> io::Result<()> {
        let Some(link) = self.links.get_mut(&from) else { return Ok(()) };
        match link.receive(&mut self.buffer, &self.passing) {
            Arrival::Frame(frame, descriptors) => self.route(from, frame, descriptors)?,
            Arrival::Greeting | Arrival::Nothing => {}
            Arrival::Closed => self.close(from)?,
            Arrival::Garbage(why) => self.expel(from, &format!("sent garbage ({why})"))?,
        }
        Ok(())
    }

    fn route(
        &mut self,
        from: Endpoint,
        frame: ToBroker,
        descriptors: Vec<Descriptor>,
    ) -> io::Result<()> {
        let no_room = !descriptors.is_empty() && self.passing.count() > self.descriptor_share;
        let pid = self.links[&from].pid;
        let is_greedy = !descriptors.is_empty()
            && self.router.asked_by(pid).descriptors > self.descriptor_share / 4
            && self.servers.iter().all(|server| server.pid() != Some(pid));
        match frame {
            ToBroker::Request { id, .. } if no_room || is_greedy => {
                return self.fail_reply(from, id);
            }
            ToBroker::Response { id, .. } if no_room => self.fail_response(from, id),
            frame => self.router.received(from, frame, descriptors),
        }
        Ok(())
    }

    /// Answers `client`'s request `id` with a failure, because descriptors could not be passed.
    fn fail_reply(&mut self, client: Endpoint, id: u64) -> io::Result<()> {
        self.send(client, FromBroker::Reply { id, result: Ok(out_of_descriptors().into()) }, vec![])
    }

    /// The same in the name of `server`, for the request that it knows as `id`.
    fn fail_response(&mut self, server: Endpoint, id: u64) {
        let response = ToBroker::Response { id, body: out_of_descriptors().into() };
        self.router.received(server, response, Vec::new());
    }

    fn carry_out(&mut self) -> io::Result<()> {
        while let Some(action) = self.router.next_action() {
            match action {
                Action::Send { to, frame, descriptors } => self.send(to, frame, descriptors)?,
                Action::Expel { endpoint, offence } => self.expel(endpoint, offence)?,
                Action::Start(name) => self.server(&name).schedule_start(),
                Action::Retire(name) => self.server(&name).retire(),
                Action::Registered(name) => self.server(&name).note_registration(),
                Action::Stop => self.stopping = true,
            }
        }
        Ok(())
    }

    fn server(&mut self, name: &str) -> &mut Supervised {
        let found = self.servers.iter_mut().find(|server| server.name == name);
        found.expect("the router was given the same names")
    }

    fn send(
        &mut self,
        to: Endpoint,
        frame: FromBroker,
        descriptors: Vec<Descriptor>,
    ) -> io::Result<()> {
        let Some(link) = self.links.get_mut(&to) else { return Ok(()) };
        link.push(frame, descriptors);
        if !link.awaiting_room {
            self.flush(to)?;
        }
        if self.links.get(&to).is_some_and(|link| link.is_overflowing(self.descriptor_share / 4)) {
            self.expel(to, "does not read what it is sent")?;
        }
        Ok(())
    }

    fn flush(&mut self, endpoint: Endpoint) -> io::Result<()> {
        let Some(link) = self.links.get_mut(&endpoint) else { return Ok(()) };
        let dropped = link.flush();
        if link.awaiting_room != link.has_unsent() {
            link.awaiting_room = link.has_unsent();
            let mut interest = EpollFlags::EPOLLIN;
            interest.set(EpollFlags::EPOLLOUT, link.awaiting_room);
            self.epoll.modify(link.as_fd(), &mut EpollEvent::new(interest, endpoint.0))?;
        }
        for frame in dropped {
            match frame {
                FromBroker::Request { id, .. } => self.fail_response(endpoint, id),
                FromBroker::Reply { id, .. } => self.fail_reply(endpoint, id)?,
                FromBroker::Event(_) | FromBroker::Channel { .. } => {
                    unreachable!("it has no descriptors")
                }
            }
        }
        Ok(())
    }

    fn expel(&mut self, endpoint: Endpoint, offence: &str) -> io::Result<()> {
        if let Some(link) = self.links.get(&endpoint)
            && self.last_expelled.replace(link.pid) != Some(link.pid)
        {
            diagnose(format_args!("disconnected process {}, which {offence}", link.pid));
        }
        self.close(endpoint)
    }

    fn close(&mut self, endpoint: Endpoint) -> io::Result<()> {
        self.router.disconnected(endpoint);
        let Some(link) = self.links.remove(&endpoint) else { return Ok(()) };
        if self.accounts[&link.pid].links() == 1 {
            self.accounts.remove(&link.pid);
        }
        Ok(self.epoll.delete(&link)?)
    }
}

fn out_of_descriptors() -> Vec<u8> {
    wire::encode(&Err::<(), _>(open_files::shortage()))
}
