//! The thread that passes news of the real files on to the kernel, for a view that runs long enough.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::Session;
use crate::disk::{Errno, Lookout, Result};
use crate::view::{Stale, UNWATCHED, View};

const PATIENCE: Duration = Duration::from_millis(20);

impl Session {
    /// Nothing has expired before then, so a short transaction is spared all this.
    pub(super) fn watch_if_due(self: &Arc<Self>) {
        if !self.watching.is_completed() && self.began.elapsed() >= UNWATCHED {
            self.watching.call_once(|| self.start_watching());
        }
    }

    /// Does nothing if the view cannot be watched. It then keeps its short lifetimes.
    fn start_watching(self: &Arc<Self>) {
        if self.enter(|view| view.can_watch()) != Ok(true) {
            return;
        }
        let session = self.clone();
        let run = move || {
            let is_safe = session.channels().iter().all(|channel| channel.can_notify_apart());
            let Some(lookout) = is_safe.then(Lookout::new).flatten().map(Arc::new) else { return };
            if session.enter(|view| view.start_watching(lookout.clone())).is_ok()
                && session.pass_on(&lookout).is_err()
            {
                session.expire(session.enter(View::stop_watching).unwrap_or_default());
            }
        };
        thread::Builder::new().name("lookout".into()).spawn(run).ok();
    }

    /// Until the view is closed. An answer that was under way can reach the kernel after the word that
    /// it is stale, so that is said again a second later.
    fn pass_on(&self, lookout: &Lookout) -> Result<()> {
        let mut repeats = VecDeque::<(Instant, HashSet<Stale>)>::new();
        loop {
            let patience = repeats.front().map(|(due, _)| *due - Instant::now());
            let patience = patience.and_then(|patience| Timespec::try_from(patience).ok());
            let mut sources = [lookout.as_fd(), self.closing.as_fd()]
                .map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
            match poll(&mut sources, patience.as_ref()) {
                Ok(_) if !sources[1].revents().is_empty() => return Ok(()),
                Ok(_) | Err(Errno::INTR) => {}
                Err(errno) => return Err(errno),
            }
            let news = lookout.news()?;
            let mut stale = self.enter(|view| {
                HashSet::<Stale>::from_iter(news.into_iter().flat_map(|news| view.hear(news)))
            })?;
            let now = Instant::now();
            repeats.extend((!stale.is_empty()).then(|| (now + UNWATCHED, stale.clone())));
            while repeats.front().is_some_and(|(due, _)| *due <= now) {
                stale.extend(repeats.pop_front().into_iter().flat_map(|(_, again)| again));
            }
            self.expire(stale);
        }
    }

    /// A call that waits for a lock holds up the notices for names in its directory, and only those.
    pub fn expire(&self, stale: impl IntoIterator<Item = Stale>) {
        let mut by_directory = BTreeMap::<_, Vec<_>>::new();
        for stale in stale {
            let directory = if let Stale::Expired(id, _) = stale { Some(id) } else { None };
            by_directory.entry(directory).or_default().push(stale);
        }
        for (directory, stale) in by_directory {
            self.channels()
                .iter()
                .for_each(|channel| channel.invalidate(&stale, directory, PATIENCE));
        }
    }
}
