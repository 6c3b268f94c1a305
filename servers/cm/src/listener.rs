//! Taking calls. Until a caller has shown that it is a peer, it has a thread for a few seconds, and only
//! so many have one: a new caller displaces one from the address that has the most.

use std::collections::VecDeque;
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use libtx::services::cm::Listening;
use libtx::text::show;
use libtx::{Error, Failure};
use parking_lot::Mutex;

use crate::identity::Key;
use crate::message::{self, GREETING, Hello, Inbox, MAX_HELLO_BYTES, Welcome};
use crate::network::HANDSHAKE_PATIENCE;
use crate::wire::Wire;
use crate::{Manager, report, rights};

const MAX_STRANGERS: usize = 32;
const ACCEPT_PAUSE: Duration = Duration::from_millis(20);

pub struct Listener {
    socket: Arc<TcpListener>,
    is_closed: Arc<AtomicBool>,
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.is_closed.store(true, Ordering::SeqCst);
        // This frees the address, and wakes the thread that waits in `accept`.
        rustix::net::shutdown(&*self.socket, rustix::net::Shutdown::Both).ok();
    }
}

/// Oldest first.
#[derive(Default)]
struct Strangers(Mutex<VecDeque<(IpAddr, Arc<TcpStream>)>>);

impl Strangers {
    fn admit(&self, from: IpAddr, socket: Arc<TcpStream>) {
        loop {
            let mut all = self.0.lock();
            if all.len() < MAX_STRANGERS {
                return all.push_back((from, socket));
            }
            let crowd = |address: &IpAddr| all.iter().filter(|(other, _)| other == address).count();
            if let Some((_, oldest)) = all.iter().rev().max_by_key(|(address, _)| crowd(address)) {
                oldest.shutdown(Shutdown::Both).ok();
            }
            drop(all);
            thread::sleep(Duration::from_millis(1));
        }
    }

    fn dismiss(&self, socket: &Arc<TcpStream>) {
        self.0.lock().retain(|(_, other)| !Arc::ptr_eq(other, socket));
    }
}

impl Manager {
    /// Returns what the user should be told. After a failure that does not say otherwise, the node listens as it did.
    pub(crate) fn listen(
        self: &Arc<Self>,
        wanted: Option<Listening>,
    ) -> Result<Vec<String>, Failure> {
        let (asked, mut remarks) = (wanted.as_ref().map(|it| it.address.clone()), Vec::new());
        wanted.iter().try_for_each(|wanted| self.check_exports(wanted))?;
        let mut current = self.listener.lock();
        let old = self.store.lock().state().listening.clone();
        // The new address may overlap the old. If this fails, the clock binds the old one again.
        *current = None;
        self.network.rouse();
        let bound = wanted.map(|wanted| self.bind(wanted)).transpose()?;
        let (listener, listening) = bound.unzip();
        let (cluster, before) =
            (self.find_cluster(listening.as_ref(), &mut remarks)?, self.pulse().cluster);
        self.store
            .lock()
            .change(|state| (state.listening, state.cluster) = (listening.clone(), cluster))?;
        *current = listener;
        drop(current);
        self.network.rouse();
        if old.is_some_and(|old| !rights::are_kept(&old, listening.as_ref())) {
            self.abort_all_branches();
        }
        self.follow_setting(before)?;
        let bound = listening.map(|it| it.address).filter(|bound| Some(bound) != asked.as_ref());
        remarks.extend(bound.map(|bound| format!("listening on {bound}")));
        Ok(remarks)
    }

    /// Says whether the node should listen, and cannot. Its address may not be up yet.
    pub(crate) fn resume_listening(self: &Arc<Self>) -> bool {
        static HAS_COMPLAINED: AtomicBool = AtomicBool::new(false);
        // Whoever holds it may be waiting for etcd, and the clock must not.
        let Some(mut current) = self.listener.try_lock() else { return true };
        let wanted = self.store.lock().state().listening.clone().filter(|_| current.is_none());
        let bound = wanted.map(|wanted| self.bind(wanted).map(|(bound, _)| *current = Some(bound)));
        let failure = bound.and_then(Result::err);
        if !HAS_COMPLAINED.swap(failure.is_some(), Ordering::Relaxed) {
            failure.iter().for_each(report);
        }
        failure.is_some()
    }

    /// Also gives the setting with the port that was bound, which differs if that was 0.
    fn bind(self: &Arc<Self>, wanted: Listening) -> Result<(Listener, Listening), Failure> {
        let cannot = || {
            let address = show(wanted.address.as_bytes());
            Error::io(format!(
                "cannot listen on {address}, which must be a free HOST:PORT of this machine"
            ))
        };
        let socket = Arc::new(TcpListener::bind(&wanted.address).map_err(cannot())?);
        let port = socket.local_addr().map_err(cannot())?.port();
        let host = wanted.address.rsplit_once(':').map_or("", |(host, _)| host);
        let address = format!("{host}:{port}");
        let listener = Listener { socket: socket.clone(), is_closed: Arc::default() };
        let is_closed = listener.is_closed.clone();
        self.spawn("listener", move |manager| manager.accept(&socket, &is_closed))?;
        Ok((listener, Listening { address, ..wanted }))
    }

    fn accept(self: &Arc<Self>, listener: &TcpListener, is_closed: &AtomicBool) {
        let strangers = Arc::new(Strangers::default());
        while !is_closed.load(Ordering::SeqCst) {
            let accepted = listener.accept().and_then(|(it, from)| Ok((it.try_clone()?, it, from)));
            let Ok((handle, socket, from)) = accepted else {
                thread::sleep(ACCEPT_PAUSE);
                continue;
            };
            let handle = Arc::new(handle);
            strangers.admit(from.ip(), handle.clone());
            let (all, own) = (strangers.clone(), handle.clone());
            let started = self.spawn("stranger", move |manager| {
                let greeted = manager.greet(socket, from);
                all.dismiss(&own);
                if greeted.and_then(|(wire, key)| manager.adopt(wire, key, false)).is_err() {
                    manager.counters.strangers_refused.fetch_add(1, Ordering::Relaxed);
                }
            });
            started.unwrap_or_else(|_| strangers.dismiss(&handle));
        }
    }

    fn greet(&self, socket: TcpStream, from: SocketAddr) -> Result<(Wire, Key), String> {
        let deadline = Instant::now() + HANDSHAKE_PATIENCE;
        let mut wire = Wire::new(socket, self.identity.as_listener())?;
        wire.put(GREETING.as_flattened())?;
        let greeted = wire.receive(deadline, Inbox::take_greeting);
        // A node of another version is to learn this one's.
        wire.flush()?;
        greeted?;
        let hello: Hello = wire.receive(deadline, |inbox| inbox.take(MAX_HELLO_BYTES))?;
        let key = wire.peer_key().ok_or("has no key")?;
        if hello.secret.is_none() && self.store.lock().state().peer(key).is_none() {
            self.refresh_if_quick();
        }
        let welcome: Welcome = self.admit(key, &hello, from.ip()).map(|()| self.pulse());
        wire.pulse = hello.pulse;
        wire.put(&message::frame(&welcome))?;
        wire.flush()?;
        welcome.map(|_| (wire, key)).map_err(|failure| failure.message)
    }
}
