//! The thread that renews a copy's lease, and carries out its [`duty`].

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::Pair;
use super::duty::{Duty, Situation, describe, duty};
use super::outbox::{Heading, Mode};
use crate::guardian::core::Core;
use crate::guardian::stable::{self, Identity};
use crate::services::cm::{self, Attendance, Roles};
use crate::services::tm;
use crate::{Error, Failure, Result, text};

const ROUND: Duration = Duration::from_millis(400);
/// Between two tries to bring another copy abreast, each of which takes a snapshot.
const RECRUITING_PAUSES: std::ops::Range<Duration> = ROUND..Duration::from_secs(15);
/// Each may be waiting for a process that is stopped.
const MAX_SHIPPERS: usize = 4;

struct Warden<'a> {
    core: &'a Arc<Core>,
    pair: &'a Pair,
    copy: u64,
    shippers: Vec<JoinHandle<()>>,
    /// When to try next, and the pause after that.
    recruiting: (Instant, Duration),
    last_recruit: u64,
}

impl Core {
    /// Runs until the guardian stops.
    pub(in crate::guardian) fn keep_watch(self: &Arc<Self>) {
        let (Some(pair), Some(Identity { copy, .. })) = (&self.pair, self.stable.lock().identity)
        else {
            return;
        };
        let recruiting = (Instant::now(), RECRUITING_PAUSES.start);
        let mut warden =
            Warden { core: self, pair, copy, shippers: Vec::new(), recruiting, last_recruit: 0 };
        let mut has_complained = false;
        loop {
            let done = warden.make_round();
            let is_urgent = matches!(done, Ok(Duty::Found | Duty::TakeOver));
            let error = done.err().filter(|error| !matches!(error, Error::Disconnected));
            error.iter().for_each(|error| *pair.news.lock() = Err(error.to_string()));
            if !std::mem::replace(&mut has_complained, error.is_some()) {
                error.into_iter().for_each(|error| text::report(&self.options.name, error));
            }
            if self.await_stop(Some(if is_urgent { Duration::ZERO } else { ROUND })) {
                return pair.outbox.restart(Mode::Following, None);
            }
        }
    }
}

impl Warden<'_> {
    fn make_round(&mut self) -> Result<Duty> {
        let (core, pair, copy) = (self.core, self.pair, self.copy);
        let attendance = cm::attend(&core.connection, copy)?;
        self.shippers.retain(|shipper| !shipper.is_finished());
        // What was prepared before it had a role cannot be settled by another.
        let can_ship = core.stable.lock().prepared.values().all(Option::is_some)
            && self.shippers.len() < MAX_SHIPPERS
            && Instant::now() >= self.recruiting.0;
        let (is_leading, stream) = (pair.outbox.is_leading(), pair.outbox.stream());
        let is_new = core.stable.lock().identity.is_some_and(|own| own.lineage.is_none());
        let (may_found, last_recruit) = (pair.may_found && is_new, self.last_recruit);
        let own = Situation { copy, may_found, is_leading, stream, can_ship, last_recruit };
        let duty = duty(own, &attendance);
        if matches!(duty, Duty::Nothing | Duty::StandBy | Duty::Recruit(_)) {
            self.publish(describe(own, &attendance, pair.hitch.lock().clone()));
        }
        let lineage = attendance.roles.map(|roles| roles.lineage);
        match duty {
            Duty::Nothing => {
                if pair.outbox.is_sure() && pair.owes_commit.swap(false, Ordering::SeqCst) {
                    self.finish_commits();
                }
            }
            Duty::Found => _ = self.swap(&attendance, None)?,
            Duty::StandBy => {
                pair.inbox.lock().lineage = lineage;
                let stable = core.stable.lock();
                let has_leftovers = !stable.prepared.is_empty()
                    && stable.identity.and_then(|it| it.lineage) == lineage;
                drop(stable);
                if has_leftovers {
                    core.drop_prepared()?;
                    self.finish_commits();
                }
            }
            Duty::TakeOver => {
                let mut inbox = pair.inbox.lock();
                core.settle(&mut inbox, attendance.revision + 1, None)?;
                if self.swap(&attendance, None)?.is_some() {
                    self.say("takes over, since the primary's lease has ended");
                }
            }
            Duty::Abdicate => self.abdicate(attendance.roles.is_some()),
            Duty::Lead(standby) => self.lead(&attendance, standby, standby)?,
            Duty::Recruit(other) => {
                let pause = self.recruiting.1;
                self.last_recruit = other;
                self.recruiting = (Instant::now() + pause, (2 * pause).min(RECRUITING_PAUSES.end));
                self.lead(&attendance, None, Some(other))?;
            }
            Duty::Enrol(other) => {
                if pair.outbox.insist(ROUND) && self.swap(&attendance, Some(other))?.is_some() {
                    self.recruiting.1 = RECRUITING_PAUSES.start;
                    pair.hitch.lock().take();
                }
            }
        }
        Ok(duty)
    }

    fn say(&self, news: &str) {
        text::report(&self.core.options.name, format_args!("this copy {news}"));
    }

    /// For `txn doctor`, and for the log if it has changed.
    fn publish(&self, news: Result<String, String>) {
        let whole = |news| format!("this copy {news}");
        let news = news.map(whole).map_err(whole);
        if std::mem::replace(&mut *self.pair.news.lock(), news.clone()) != news {
            text::report(&self.core.options.name, news.unwrap_or_else(|trouble| trouble));
        }
    }

    /// Makes this copy the primary, unless the roles have changed. Gives the lineage and the new revision.
    fn swap(&self, attendance: &Attendance, standby: Option<u64>) -> Result<Option<(u64, i64)>> {
        let lineage = attendance.roles.map_or_else(stable::random, |roles| roles.lineage);
        let roles = Roles { lineage, primary: self.copy, standby, is_alone: false };
        Ok(cm::appoint(&self.core.connection, attendance.revision, roles)?.map(|it| (lineage, it)))
    }

    fn lead(
        &mut self,
        attendance: &Attendance,
        standby: Option<u64>,
        recipient: Option<u64>,
    ) -> Result<()> {
        let (core, outbox) = (self.core, &self.pair.outbox);
        let Some((lineage, session)) = self.swap(attendance, standby)? else { return Ok(()) };
        let (_inbox, mut stable, is_first) =
            (self.pair.inbox.lock(), core.stable.lock(), !outbox.is_leading());
        if is_first {
            stable.begin_reign(self.pair.identity(self.copy, lineage, session))?;
            stable.pass_horizon();
        }
        stable.marked = None;
        let heading = recipient.map(|recipient| Heading { lineage, session, recipient });
        let stream =
            heading.map(|heading| (heading, stable.snapshot_for_standby(&core.state.lock())));
        outbox.restart(if standby.is_some() { Mode::Paired } else { Mode::Alone }, stream);
        drop(stable);
        is_first.then(|| core.announce());
        self.finish_commits();
        let Some(heading) = heading else { return Ok(()) };
        let address = format!("{}@{}", core.options.name, attendance.present[&heading.recipient]);
        let (core, own) = (core.clone(), outbox.clone());
        let ship = move || {
            let shipped = own.ship(&core.connection, &address, heading);
            if let (Err(error), Some(pair)) = (shipped, &core.pair) {
                *pair.hitch.lock() = Some(format!("{address}: {error}"));
            }
        };
        // Without it the stream could never break, so nothing could go on.
        let shipper =
            thread::Builder::new().spawn(ship).inspect_err(|_| self.core.connection.close());
        self.shippers.push(shipper.map_err(Error::io("cannot start a thread"))?);
        Ok(())
    }

    /// Has the manager repeat the commits that came while this copy could not answer for them.
    fn finish_commits(&self) {
        let connection = self.core.connection.clone();
        // If this is lost, `txn recover` does the same.
        thread::Builder::new().spawn(move || tm::settle(&connection).ok()).ok();
    }

    fn abdicate(&self, has_successor: bool) {
        let core = self.core;
        self.pair.outbox.restart(Mode::Following, None);
        let tids = Vec::from_iter(core.state.lock().parts.keys().copied());
        // They abort anyway, and this only tells their owners to try again.
        tids.into_iter().for_each(|tid| _ = tm::doom(&core.connection, tid, core.supplanted()));
        let name = &core.options.name;
        let why = match has_successor {
            true => format!("another copy of {name} has taken over"),
            false => format!("etcd has lost the roles of {name}"),
        };
        // The broker may end the process before its author's code has printed the error.
        self.say(&format!("steps down, since {why}"));
        core.stop(Err(Failure::fault(format!("{why}, so this one starts anew")).into()));
        core.connection.close();
    }
}
