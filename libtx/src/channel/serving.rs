//! A server's side of its channels. Each has a thread, which runs its requests one at a time.

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::ring::{End, Trouble};
use crate::open_files::{self, Room};
use crate::spin::Spinner;
use crate::{Error, Failure, Request, Sender, Tid};

const MAX_CHANNELS: usize = 1024;
const MAX_CHANNELS_OF_PROCESS: usize = 128;

/// A channel counts until its thread has ended and its last request is answered.
#[derive(Default)]
pub struct Channels(Mutex<HashMap<Tid, Vec<Weak<Served>>>>);

pub struct Served {
    end: End,
    sender: Sender,
    tid: Tid,
    is_revoked: AtomicBool,
    is_damaged: AtomicBool,
    answered: AtomicU32,
}

impl Channels {
    /// Answers the broker's `grant` with a new channel, or with the reason why there can be none.
    pub fn open(&self, grant: Request, tid: Tid) -> Option<Arc<Served>> {
        let made = self.check_room(grant.sender().pid).and_then(|()| {
            End::create().map_err(|error| Error::io("cannot make a channel")(error).into())
        });
        let (end, [file, bell]) = match made {
            Ok(made) => made,
            Err(failure) => {
                grant.fail(failure);
                return None;
            }
        };
        let (sender, (is_revoked, is_damaged, answered)) =
            (grant.sender().clone(), Default::default());
        let served = Arc::new(Served { end, sender, tid, is_revoked, is_damaged, answered });
        self.0.lock().entry(tid).or_default().push(Arc::downgrade(&served));
        grant.respond_with(Ok(()), &[file.as_fd(), bell.as_fd()]);
        Some(served)
    }

    fn check_room(&self, pid: i32) -> Result<(), Failure> {
        let mut open = self.0.lock();
        open.retain(|_, channels| {
            channels.retain(|served| served.strong_count() > 0);
            !channels.is_empty()
        });
        let all = || open.values().flatten().filter_map(Weak::upgrade);
        if open_files::room() != Room::Ample {
            Err(open_files::shortage())
        } else if all().count() >= MAX_CHANNELS
            || all().filter(|served| served.sender.pid == pid).count() >= MAX_CHANNELS_OF_PROCESS
        {
            Err(Failure::fault(format!(
                "a server has at most {MAX_CHANNELS} channels, and {MAX_CHANNELS_OF_PROCESS} to one \
                 process: drop some, or call it without one"
            )))
        } else {
            Ok(())
        }
    }

    /// Passes each request of a channel to `handle`, until it is revoked or its client fails.
    pub fn serve(&self, served: Arc<Served>, handle: impl Fn(Request)) {
        let (mut sequence, mut spinner) = (0u32, Spinner::default());
        let is_revoked = || served.is_revoked.load(Ordering::SeqCst);
        loop {
            match served.end.receive(sequence.wrapping_add(1), &mut spinner, is_revoked) {
                Ok(body) if served.answered.load(Ordering::Acquire) == sequence => {
                    sequence = sequence.wrapping_add(1);
                    let (sender, tid) = (served.sender.clone(), served.tid);
                    handle(Request::on_channel(served.clone(), sequence, sender, tid, body));
                }
                Err(Trouble::Gone) => break,
                Ok(_) | Err(Trouble::Nonsense) => {
                    break served.is_damaged.store(true, Ordering::SeqCst);
                }
            }
        }
    }

    /// Has the channels of `tid`, or all, take no further request.
    pub fn revoke(&self, tid: Option<Tid>) {
        let open = self.0.lock();
        let doomed: Vec<_> =
            tid.map_or_else(|| open.values().collect(), |tid| open.get(&tid).into_iter().collect());
        for served in doomed.into_iter().flatten().filter_map(Weak::upgrade) {
            served.is_revoked.store(true, Ordering::SeqCst);
            served.end.interrupt();
        }
    }
}

impl Served {
    pub fn answer(&self, sequence: u32, body: &[u8]) {
        self.answered.store(sequence, Ordering::Release);
        self.end.send(sequence, body);
    }
}

/// Each request holds a reference until it is answered.
impl Drop for Served {
    fn drop(&mut self) {
        if !*self.is_damaged.get_mut() {
            self.end.close_in_order();
        }
    }
}
