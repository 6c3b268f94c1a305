//! Serves a view to the kernel over FUSE.
//!
//! This speaks the protocol itself. The libraries for it either own the read loop and ignore
//! `INTERRUPT`, so that a process waiting for a lock cannot be killed, or lack `O_TMPFILE`.

mod abi;
mod change;
mod channel;
mod device;
mod funnel;
mod handshake;
mod message;
mod mount;
mod notifier;
mod operations;
mod passthrough;
mod remote;
mod ring;
mod waiting;
mod watching;

use std::os::fd::OwnedFd;
use std::sync::{Arc, Once, Weak};
use std::time::{Duration, Instant};

use libtx::services::fs::Remote;
use libtx::services::tm;
use libtx::{Failure, Tid};
use parking_lot::{Condvar, Mutex};
use rustix::event::{EventfdFlags, eventfd};

use self::channel::Channel;
#[cfg(test)]
pub use self::message::Reply;
pub use self::mount::Mount;
use self::remote::Relay;
use crate::Shared;
use crate::disk::Errno;
use crate::gate::Reach;
use crate::view::{Closed, SharedView, Stale, View};

/// For how long [`Session::drain`] waits for files that are open for writing to be closed.
const DRAIN_PATIENCE: Duration = Duration::from_secs(2);

/// A view that is being served.
pub struct Session {
    tid: Tid,
    began: Instant,
    watching: Once,
    shared: Arc<Shared>,
    lock_wait: Duration,
    view: SharedView,
    reach: Reach,
    channels: Mutex<Vec<Weak<Channel>>>,
    /// For its volumes on peers.
    relays: Mutex<Vec<Arc<Relay>>>,
    /// Signalled when a file is closed or a channel ends.
    released: Condvar,
    doom: Mutex<Option<Failure>>,
    /// Becomes readable when the channels are to stop.
    closing: OwnedFd,
    /// If it serves `txn mount`, and not a transaction.
    mount: Option<Mount>,
}

impl Session {
    pub fn start(
        tid: Tid,
        shared: Arc<Shared>,
        view: View,
        lock_wait: Duration,
        devices: Vec<OwnedFd>,
        mount: Option<Mount>,
    ) -> Result<Arc<Self>, Failure> {
        let failed = |errno| Failure::fault(format!("cannot serve a view: {errno}"));
        let session = Arc::new(Self {
            tid,
            began: Instant::now(),
            watching: Once::new(),
            shared,
            lock_wait,
            mount,
            reach: Reach::of(view.volumes()),
            view: Arc::new(Mutex::new(Some(view))),
            channels: Mutex::default(),
            relays: Mutex::default(),
            released: Condvar::new(),
            doom: Mutex::new(None),
            closing: eventfd(0, EventfdFlags::CLOEXEC).map_err(failed)?,
        });
        for device in devices {
            if let Err(failure) = channel::start(session.clone(), device) {
                session.close();
                return Err(failure);
            }
        }
        Ok(session)
    }

    pub fn view(&self) -> &SharedView {
        &self.view
    }

    pub fn reach(&self) -> &Reach {
        &self.reach
    }

    /// Waits until no file is open for writing. The kernel writes a dead process's mapped pages back
    /// just before it closes the file.
    pub fn drain(&self) {
        let writing = |view: &mut Option<View>| {
            !self.channels().is_empty() && view.as_ref().is_some_and(View::has_writers)
        };
        let waited = self.released.wait_while_for(&mut self.view.lock(), writing, DRAIN_PATIENCE);
        if waited.timed_out() {
            self.catch_up_with_guest();
        }
        let relays = self.relays.lock().clone();
        relays.iter().for_each(|relay| relay.drain(DRAIN_PATIENCE));
    }

    /// The volume on a peer that it has in `slot`.
    pub fn remote(&self, slot: usize) -> Option<Remote> {
        self.relays.lock().iter().find(|relay| relay.slot == slot).map(|relay| relay.remote.clone())
    }

    /// If this is a mount, waits for the commits of the files that have been closed. `close` returns
    /// as soon as the kernel has queued its word of that.
    pub fn await_closed_files(&self, patience: Duration) {
        if self.mount.is_some() {
            let deadline = Instant::now() + patience;
            self.channels().iter().for_each(|channel| channel.catch_up(deadline));
        }
    }

    fn channels(&self) -> Vec<Arc<Channel>> {
        self.channels.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// Stops serving, which makes every later call on the mounts fail.
    pub fn close(&self) -> Option<Closed> {
        if let Some(mount) = &self.mount {
            self.await_closed_files(DRAIN_PATIENCE);
            mount.keep_all(self);
        }
        let closed = self.view.lock().take().map(View::close);
        self.stop_channels();
        std::mem::take(&mut *self.relays.lock()).iter().for_each(|relay| relay.close());
        self.shared.locks.stir();
        closed
    }

    fn stop_channels(&self) {
        rustix::io::write(&self.closing, &1u64.to_ne_bytes()).expect("an eventfd counts this far");
    }

    /// Unless it `is_unmounted`, programs may have been in the middle of their writes.
    fn channel_ended(&self, channel: &Arc<Channel>, is_unmounted: bool) {
        if let Some(mount) = &self.mount {
            if is_unmounted {
                mount.commit_all(self);
            }
            // If this is lost, so is the node, and the mount's owner hears of that.
            tm::abort(&mount.owner, self.tid, Some(Failure::fault("it was unmounted"))).ok();
        }
        let _view = self.view.lock();
        self.channels.lock().retain(|other| other.as_ptr() != Arc::as_ptr(channel));
        self.released.notify_all();
    }

    /// Has the kernel forget what has changed behind its back. That waits for the calls that are in
    /// progress on those files, so no lock on a view may be held.
    pub fn invalidate(&self, stale: &[Stale]) {
        for channel in self.channels().iter().filter(|_| !stale.is_empty()) {
            channel.invalidate(stale, None, Duration::MAX);
        }
    }

    /// Makes sure that the transaction aborts, for the first reason that it was given.
    pub fn doom(&self, failure: Failure) {
        if self.mount.is_some() {
            // The program has only an error number.
            return crate::disk::report(format_args!("in mount {}: {failure}", self.tid));
        }
        let mut doom = self.doom.lock();
        if doom.is_none() {
            // If the manager does not hear of it, the vote says the same.
            self.shared.peers.doom(self.tid, failure.clone()).ok();
            self.tell_guest_of(&failure);
            *doom = Some(failure);
        }
    }

    pub fn doomed(&self) -> Option<Failure> {
        self.doom.lock().clone()
    }

    /// Runs `action` on the view, but not while a commit is being applied to what it shows.
    pub fn enter<T>(&self, action: impl FnOnce(&mut View) -> T) -> Result<T, Errno> {
        self.enter_for_call(|view| {
            view.read_back_all();
            action(view)
        })
    }

    /// The same for one that [reads back](View::read_back) the files that it needs.
    fn enter_for_call<T>(&self, action: impl FnOnce(&mut View) -> T) -> Result<T, Errno> {
        let _steady = self.shared.gate.look(&self.reach);
        let mut view = self.view.lock();
        view.as_mut().map(action).ok_or(Errno::NOTCONN)
    }
}
