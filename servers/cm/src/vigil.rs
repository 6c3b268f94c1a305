//! The I/O around the rules for [orphans](crate::orphans): finding out what has aborted here, renewing
//! leases, keeping the notes across a crash, and stopping what they condemn.

use std::collections::HashMap;
use std::iter;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use libtx::services::lm::{self, Durability};
use libtx::services::tm::{self, State, Summary};
use libtx::{Failure, Result, Tid, despite_crashes, wire};
use parking_lot::Mutex;

use crate::link::Link;
use crate::message::Message;
use crate::orphans::{LEASE, Life, NOTE_LIFE, Note, Notes, Part, RENEWAL_PAUSE, Standing, Tiding};
use crate::superior::Branch;
use crate::{Manager, report};

/// A record is this byte, the time, and tidings. Its TID has this node id, and a number of its own.
const RECORD_VERSION: u8 = 1;
pub const RECORD_NODE: u64 = 0;

/// An orphan's abort waits for its requests, which may be waiting for the very commit that waits for it.
const STOPPING_PATIENCE: Duration = Duration::from_secs(2);

pub type Open = HashMap<Tid, Summary>;

/// What the links share with the rest of the server.
pub struct Bulletin {
    pub crashes: u64,
    pub life: Life,
    started: Instant,
    pub notes: Mutex<Notes>,
}

impl Bulletin {
    pub fn new(life: Life, crashes: u64) -> Self {
        let mut notes = Notes::default();
        notes.note(Note::Restarted(life), Duration::ZERO);
        Self { crashes, life, started: Instant::now(), notes: Mutex::new(notes) }
    }

    /// This node's clock.
    pub fn now(&self) -> Duration {
        self.started.elapsed()
    }
}

#[derive(Default)]
pub struct Vigil {
    /// What each of this node's branches on peers has said that it depends on in turn.
    reliances: Mutex<HashMap<Branch, Vec<Part>>>,
    /// `None` if a round is due at once.
    last_round: Mutex<Option<Instant>>,
    is_on_round: AtomicBool,
    journal: Mutex<Journal>,
}

#[derive(Default)]
struct Journal {
    told: u64,
    /// Each number, with the time at which all that its record says has run out.
    records: Vec<(u64, Duration)>,
}

impl Manager {
    pub(crate) fn recover_notes(&self, lm::Record { tid, data }: lm::Record) -> Result<()> {
        let (written, tidings): (SystemTime, Vec<Tiding>) = match data.split_first() {
            Some((&RECORD_VERSION, fields)) => wire::decode(fields)?,
            _ => {
                return Err(
                    Failure::fault("the log has notes from a newer txn: upgrade txn").into()
                );
            }
        };
        let age = written.elapsed().unwrap_or_default();
        let aged = |tiding| match tiding {
            Tiding::Note(note, left) => Tiding::Note(note, left.saturating_sub(age)),
            retraction => retraction,
        };
        let (tidings, now) = (Vec::from_iter(tidings.into_iter().map(aged)), self.bulletin.now());
        self.bulletin.notes.lock().hear(&tidings, None, now);
        self.vigil.journal.lock().records.push((tid.number(), now + NOTE_LIFE.saturating_sub(age)));
        Ok(())
    }

    /// They need no force: they matter only if the commit that follows them is in the log.
    fn log_notes(&self) -> Result<()> {
        let (mut journal, now) = (self.vigil.journal.lock(), self.bulletin.now());
        let mut told = journal.told;
        let tidings = self.bulletin.notes.lock().tell(&mut told, None, now);
        if !tidings.is_empty() {
            let number = journal.records.iter().map(|record| record.0).max().unwrap_or(0) + 1;
            let record = wire::encode(&(RECORD_VERSION, SystemTime::now(), tidings));
            journal.records.push((number, now + NOTE_LIFE));
            let tid = Tid::new(RECORD_NODE, number);
            despite_crashes(|| {
                lm::append(&self.connection, tid, &record, Durability::Written)?.wait()
            })?;
        }
        journal.told = told;
        while let Some(index) = journal.records.iter().position(|(_, expiry)| *expiry <= now) {
            let tid = Tid::new(RECORD_NODE, journal.records[index].0);
            despite_crashes(|| lm::release(&self.connection, tid, Durability::Written)?.wait())?;
            journal.records.remove(index);
        }
        Ok(())
    }

    /// Notes what has aborted here. This comes before each message that could carry an effect of that,
    /// since the servers that free its locks may hear of an abort before this one does.
    pub(crate) fn take_stock(&self) -> Result<Open> {
        let (running, branches) = (self.coordinator.running(), self.branches.ids());
        let open: Open = tm::list(&self.connection)?.into_iter().map(|it| (it.tid, it)).collect();
        let is_dead = |tid: &Tid| open.get(tid).is_none_or(|it| it.state == State::Aborting);
        branches.into_iter().filter(is_dead).for_each(|id| self.note_if_lost(id));
        for tid in running.into_iter().filter(is_dead) {
            self.coordinator.if_running(tid, || {
                self.bulletin.notes.lock().note_abort(tid, self.bulletin.now())
            });
        }
        Ok(open)
    }

    /// For a transaction that is aborting. A branch that does so unbidden makes orphans of its relatives.
    pub(crate) fn note_if_lost(&self, tid: Tid) {
        if self.branches.is_relied_on(tid) {
            self.note_loss(tid);
        }
    }

    pub(crate) fn note_loss(&self, branch: Tid) {
        self.bulletin.notes.lock().note(Note::Aborted(branch), self.bulletin.now());
    }

    /// Takes stock, and tells each superior what its branches now depend on, if that has changed.
    pub(crate) fn before_replying(&self) {
        // If the manager is out of reach, nothing can commit.
        self.take_stock().ok();
        self.share_reliances();
    }

    pub(crate) fn share_reliances(&self) {
        for id in self.branches.ids() {
            self.branches.rely(
                id,
                || self.parts_below(id),
                |link, parts| {
                    self.network
                        .link(link)
                        .inspect(|it| it.send(&Message::Reliance { branch: id, parts }));
                },
            );
        }
    }

    pub(crate) fn hear_reliance(&self, link: &Link, id: Tid, parts: Vec<Part>) {
        let branch = Branch { peer: link.peer, id };
        if self.coordinator.uses(link.id) {
            if let Some(tid) = self.coordinator.owner_of(branch) {
                parts.iter().for_each(|part| self.note_spread(tid, part.life, None));
            }
            self.vigil.reliances.lock().insert(branch, parts);
        }
    }

    /// The branches of `tid`, and all that they depend on in turn.
    fn parts_below(&self, tid: Tid) -> Vec<Part> {
        let mut parts = Vec::new();
        for (branch, link) in self.coordinator.working_branches(tid) {
            parts.extend(
                self.network.link(link).map(|link| Part { tid: branch.id, life: link.life }),
            );
            parts.extend(self.vigil.reliances.lock().get(&branch).into_iter().flatten());
        }
        parts
    }

    /// That of `tid` and each of its ancestors, outermost first.
    pub(crate) fn standings(&self, tid: Tid, open: &Open, link: &Link) -> Vec<Standing> {
        let mut lineage = Vec::from_iter(iter::successors(Some(tid), |tid| open.get(tid)?.parent));
        lineage.reverse();
        let now = self.bulletin.now();
        let (mut left, mut hops) = (LEASE, 1);
        let standing = |origin| {
            let mut parts = self.parts_below(origin);
            parts.push(Part { tid: origin, life: self.bulletin.life });
            if let Some(given) = self.branches.standing_of(origin) {
                (left, hops) =
                    (left.min(given.until.saturating_sub(now)), given.hops.saturating_add(1));
                parts.extend(given.parts);
            }
            parts.sort_unstable();
            parts.dedup();
            Standing { origin, parts, until: link.their_clock().saturating_add(left), hops }
        };
        lineage.into_iter().map(standing).collect()
    }

    /// No peer's word can make a lease outlast the notes.
    pub(crate) fn bound_leases(&self, mut standings: Vec<Standing>) -> Vec<Standing> {
        let latest = self.bulletin.now() + LEASE;
        standings.iter_mut().for_each(|standing| standing.until = standing.until.min(latest));
        standings
    }

    pub(crate) fn is_orphan(&self, standing: &Standing) -> bool {
        standing.until <= self.bulletin.now() || self.bulletin.notes.lock().condemn(&standing.parts)
    }

    /// This comes before anything commits here, whose work an orphan could then see.
    pub(crate) fn before_committing(self: &Arc<Self>) {
        self.stop_orphans();
        // On a full disk, a commit that is decided must still go on.
        self.log_notes().unwrap_or_else(report);
    }

    fn stop_orphans(self: &Arc<Self>) {
        let mut orphans = self.branches.condemn(|standing| self.is_orphan(standing));
        let is_uprooted = |tid: &Tid| {
            let parts = self.parts_below(*tid);
            self.bulletin.notes.lock().condemn(&parts)
        };
        orphans.extend(self.coordinator.running().into_iter().filter(is_uprooted));
        let (alive, all_ended) = crossbeam_channel::bounded::<()>(0);
        for tid in orphans {
            let alive = alive.clone();
            let stop = move |manager: &Arc<Self>| {
                manager.counters.orphans_stopped.fetch_add(1, Ordering::Relaxed);
                // If the manager is out of reach, it has aborted anyway.
                tm::abort(&manager.connection, tid, Some(orphaned())).ok();
                drop(alive);
            };
            self.spawn("orphan", stop).unwrap_or_else(report);
        }
        drop(alive);
        all_ended.recv_timeout(STOPPING_PATIENCE).ok();
    }

    pub(crate) fn hear_tidings(&self, link: &Link, tidings: &[Tiding]) {
        if self.bulletin.notes.lock().hear(tidings, Some(link.id), self.bulletin.now()) {
            self.vigil.last_round.lock().take();
        }
    }

    /// For the clock, which must not wait for the manager.
    pub(crate) fn keep_vigil(self: &Arc<Self>) {
        let mut last_round = self.vigil.last_round.lock();
        if last_round.is_some_and(|time| time.elapsed() < RENEWAL_PAUSE)
            || self.vigil.is_on_round.swap(true, Ordering::SeqCst)
        {
            return;
        }
        *last_round = Some(Instant::now());
        let round = |manager: &Arc<Self>| {
            manager.make_round();
            manager.vigil.is_on_round.store(false, Ordering::SeqCst);
        };
        if self.spawn("vigil", round).is_err() {
            self.vigil.is_on_round.store(false, Ordering::SeqCst);
        }
    }

    fn make_round(self: &Arc<Self>) {
        let known = self.coordinator.all_branches();
        self.vigil.reliances.lock().retain(|branch, _| known.contains(branch));
        if known.is_empty() && self.branches.ids().is_empty() {
            return;
        }
        let Ok(open) = self.take_stock() else { return };
        self.share_reliances();
        let is_healthy = |tid: &Tid| open.get(tid).is_some_and(|it| it.state != State::Aborting);
        for tid in self.coordinator.transactions().into_iter().filter(is_healthy) {
            let mut links =
                Vec::from_iter(self.coordinator.working_branches(tid).into_iter().map(|it| it.1));
            links.dedup();
            for link in links.into_iter().filter_map(|id| self.network.link(id)) {
                link.send(&Message::Renewal(self.standings(tid, &open, &link)));
            }
            if open[&tid].state == State::Committing {
                self.ask_for_patience(tid);
            }
            if open[&tid].parent.is_none() {
                self.release_if_idle(tid);
            }
        }
        self.stop_orphans();
    }
}

pub fn orphaned() -> Failure {
    Failure::fault("a part of the transaction on another node was lost: run it again")
}
