//! Serves a view to the kernel over FUSE.
//!
//! This speaks the protocol itself. The libraries for it either own the read loop and ignore
//! `INTERRUPT`, so that a process waiting for a lock cannot be killed, or lack `O_TMPFILE`.

mod abi;
mod channel;
mod message;
mod operations;
mod waiting;

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use libtx::services::tm;
use libtx::{Connection, Failure, Tid};
use parking_lot::{Condvar, Mutex};
use rustix::event::{EventfdFlags, eventfd};

use crate::Shared;
use crate::disk::Errno;
use crate::view::{Closed, View};

/// For how long [`Session::close`] waits for files that are open for writing to be closed.
const DRAIN_PATIENCE: Duration = Duration::from_secs(2);

/// A view that is being served.
pub struct Session {
    tid: Tid,
    shared: Arc<Shared>,
    connection: Connection,
    lock_wait: Duration,
    /// `None` once it is closed.
    view: Mutex<Option<View>>,
    open_channels: AtomicUsize,
    /// Signalled when a file is closed or a channel ends.
    released: Condvar,
    doom: Mutex<Option<Failure>>,
    /// Becomes readable when the channels are to stop.
    closing: OwnedFd,
}

impl Session {
    pub fn start(
        tid: Tid,
        shared: Arc<Shared>,
        connection: Connection,
        view: View,
        lock_wait: Duration,
        devices: Vec<OwnedFd>,
    ) -> Result<Arc<Self>, Failure> {
        let failed = |errno| Failure::fault(format!("cannot serve a view: {errno}"));
        let session = Arc::new(Self {
            tid,
            shared,
            connection,
            lock_wait,
            view: Mutex::new(Some(view)),
            open_channels: AtomicUsize::new(0),
            released: Condvar::new(),
            doom: Mutex::new(None),
            closing: eventfd(0, EventfdFlags::CLOEXEC).map_err(failed)?,
        });
        for device in devices {
            if let Err(failure) = channel::start(session.clone(), device) {
                session.close(false);
                return Err(failure);
            }
        }
        Ok(session)
    }

    pub fn with_view<T>(&self, action: impl FnOnce(&View) -> T) -> Option<T> {
        self.view.lock().as_ref().map(action)
    }

    /// Stops serving, which makes every later call on the mounts fail. The kernel writes a dead
    /// process's mapped pages back just before it closes the file; `drain` waits for that.
    pub fn close(&self, drain: bool) -> Option<Closed> {
        let mut view = self.view.lock();
        let writing = |view: &mut Option<View>| {
            let mounted = self.open_channels.load(Ordering::SeqCst) > 0;
            drain && mounted && view.as_ref().is_some_and(View::has_writers)
        };
        self.released.wait_while_for(&mut view, writing, DRAIN_PATIENCE);
        let closed = view.take().map(View::close);
        drop(view);
        rustix::io::write(&self.closing, &1u64.to_ne_bytes()).expect("an eventfd counts this far");
        self.shared.locks.stir();
        closed
    }

    fn channel_ended(&self) {
        let _view = self.view.lock();
        self.open_channels.fetch_sub(1, Ordering::SeqCst);
        self.released.notify_all();
    }

    /// Makes sure that the transaction aborts, for the first reason that it was given.
    pub fn doom(&self, failure: Failure) {
        let mut doom = self.doom.lock();
        if doom.is_none() {
            // If the manager does not hear of it, the vote says the same.
            tm::doom(&self.connection, self.tid, failure.clone()).ok();
            *doom = Some(failure);
        }
    }

    pub fn doomed(&self) -> Option<Failure> {
        self.doom.lock().clone()
    }

    /// Runs `action` on the view, but not while any commit is being applied.
    fn enter<T>(&self, action: impl FnOnce(&mut View) -> T) -> Result<T, Errno> {
        let mut view = self.view.lock();
        let _steady = self.shared.gate.read();
        view.as_mut().map(action).ok_or(Errno::NOTCONN)
    }
}
