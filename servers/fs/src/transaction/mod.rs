//! The server's part in one transaction, from its first request to its end.

mod adoption;
mod apart;
mod merge;
mod overlaid;
mod record;
mod undo;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use libtx::services::fs::{Attachment, Base, Change, Fate};
use libtx::services::lm::Durability;
use libtx::text::show_path;
use libtx::{Failure, Tid, Vote, pause};

pub use self::record::Record;
use crate::changes::{ChangeSet, Rest};
use crate::commit::{self, Attempt, Ballast, Plan, Refused, TURN_PATIENCE, Turn, kept};
use crate::fuse::Session;
use crate::history::{self, Intent, Reversal};
use crate::locks::Key;
use crate::overlay::Overlay;
use crate::shelf::Shelf;
use crate::state::Work;
use crate::view::{Closed, View};
use crate::{Shared, format};

const MAX_LOG_TRIES: usize = 10;

pub struct Transaction {
    shared: Arc<Shared>,
    shelf: Arc<Shelf>,
    work: Work,
    stage: Stage,
    /// The view that this one's lies over.
    parent: Option<Arc<Session>>,
    callers: Vec<Arc<Session>>,
    /// Its work has been stored as open, and keeps its locks.
    stays_open: bool,
    /// Its turn among the commits of other nodes.
    turn: Option<Turn>,
}

enum Stage {
    Serving {
        session: Arc<Session>,
        wanted: Attachment,
    },
    Overlaid {
        overlay: Box<Overlay>,
        wanted: Attachment,
    },
    Adopted {
        kept: Tid,
        changes: ChangeSet,
        rest: Option<Rest>,
        undoable: bool,
    },
    Undoing {
        commit: Tid,
        reversal: Reversal,
    },
    Prepared {
        record: Record,
        ballast: Ballast,
        attempt: Attempt,
    },
    /// Nothing more is to be done, but the log still has the record.
    Applied,
    /// Nothing is in the log.
    Idle,
}

impl Transaction {
    pub fn new(tid: Tid, shared: &Arc<Shared>, shelf: &Arc<Shelf>) -> Self {
        Self {
            shared: shared.clone(),
            shelf: shelf.clone(),
            work: Work::new(shared.state.clone(), tid),
            stage: Stage::Idle,
            parent: None,
            callers: Vec::new(),
            stays_open: false,
            turn: None,
        }
    }

    pub fn serve(
        &mut self,
        session: Arc<Session>,
        parent: Option<Arc<Session>>,
        wanted: Attachment,
    ) {
        (self.stage, self.parent) = (Stage::Serving { session, wanted }, parent);
    }

    pub fn recover(&mut self, record: Record) {
        if let Record::Apply { plan, .. } = &record
            && let Some(commit) = plan.history.undoes()
        {
            self.shared.state.history.pin(self.work.tid, commit);
        }
        self.stage =
            Stage::Prepared { record, ballast: Ballast::default(), attempt: Attempt::Again };
    }

    pub fn changes(&mut self) -> Result<Vec<Change>, Failure> {
        Ok(match &mut self.stage {
            Stage::Overlaid { overlay, .. } => overlay.changes()?,
            Stage::Serving { session, .. } => {
                session.enter(|view| view.changes().summary()).unwrap_or_default()
            }
            Stage::Undoing { reversal, .. } => reversal.changes.summary(),
            Stage::Adopted { changes, .. }
            | Stage::Prepared { record: Record::Merge { changes, .. }, .. } => changes.summary(),
            Stage::Prepared { record: Record::Apply { plan, .. }, .. } => plan.summary(),
            Stage::Prepared { .. } | Stage::Applied | Stage::Idle => Vec::new(),
        })
    }

    /// After any vote but `Recoverable`, only [`end`](Self::end) remains.
    pub fn prepare(&mut self) -> Vote {
        pause::point("fs-preparing");
        let prepared = match std::mem::replace(&mut self.stage, Stage::Idle) {
            Stage::Serving { session, wanted } => self.prepare_served(&session, wanted),
            Stage::Overlaid { overlay, wanted } => {
                self.prepare_overlaid(&overlay, wanted).map(|()| overlay.discard())
            }
            Stage::Adopted { kept, changes, rest, undoable } => {
                self.prepare_adopted(kept, changes, rest, undoable)
            }
            Stage::Undoing { commit, reversal } => self.prepare_undo(commit, reversal),
            _ => Ok(()),
        };
        match (prepared, &self.stage) {
            (Err(failure), _) => Vote::Abort(failure),
            (Ok(()), Stage::Prepared { .. }) => Vote::Recoverable,
            (Ok(()), _) => Vote::ReadOnly,
        }
    }

    fn prepare_served(&mut self, session: &Session, wanted: Attachment) -> Result<(), Failure> {
        let into = if let Base::Open(into) = wanted.base { Some(into) } else { None };
        let Closed { mut changes, is_one_call, .. } =
            self.close(session, |this, is_serializable| match wanted.base {
                Base::Parent(_) => {
                    Err(Failure::mistake("a view over a parent needs a child transaction"))
                }
                _ if is_serializable || into.is_some() => this.take_turn(into),
                _ => Ok(()),
            })?;
        changes.shrink_to_fit();
        let intent = Intent::new(wanted.label.clone(), wanted.undoable);
        match (wanted.fate, into) {
            (Fate::StayOpen { name }, _) => self.prepare_open(changes, &wanted.label, name),
            _ if changes.is_empty() => Ok(()),
            (Fate::Apply, Some(into)) => self.prepare_merge(into, changes),
            (Fate::Apply, None) => match self.prepare_plan(&changes, &intent) {
                Ok((mut plan, ballast)) => {
                    drop(changes);
                    if is_one_call {
                        plan.leave_directory_times();
                    }
                    self.log(Record::Apply { plan, rest: None }, ballast)
                }
                Err(refused) => Err(refused.or(|clashes| {
                    let is_part = self.shared.peers.is_spread(self.work.tid).unwrap_or(false);
                    kept::keep(&mut self.work, changes, &wanted.label, clashes, is_part)
                })),
            },
        }
    }

    fn prepare_open(
        &mut self,
        changes: ChangeSet,
        label: &str,
        name: Option<String>,
    ) -> Result<(), Failure> {
        let volumes = changes.volumes.iter().map(|root| root.path.clone()).collect();
        kept::prepare_open(&mut self.work, changes, label, name)?;
        self.log(Record::Open { volumes }, Ballast::default())
    }

    /// Ends the view, if the transaction may commit. `first` runs before its reads are checked.
    fn close(
        &mut self,
        session: &Session,
        first: impl FnOnce(&Self, bool) -> Result<(), Failure>,
    ) -> Result<Closed, Failure> {
        session.drain();
        let is_serializable = session.enter(|view| view.is_serializable()) == Ok(true);
        let checked =
            session.doomed().map_or_else(|| first(self, is_serializable), Err).and_then(|()| {
                let stale =
                    is_serializable.then(|| session.enter(View::first_stale_read).ok()?).flatten();
                stale.map_or(Ok(()), |path| Err(changed_since(&path, "was read")))
            });
        let checked = checked.and_then(|()| {
            let outrun =
                |view: &mut View| view.first_outrun().filter(|_| !view.changes().is_empty());
            let outrun = session.enter(outrun).unwrap_or_default();
            outrun.map_or(Ok(()), |path| {
                Err(changed_since(&path, "was opened to be locked and read"))
            })
        });
        let checked = self.check_apart(session).and(checked);
        let checked = checked.and_then(|()| session.enter(View::recall_loans).unwrap_or(Ok(())));
        let closed = session.close().expect("it was being served");
        checked.and(session.doomed().map_or(Ok(closed), Err))
    }

    fn take_turn(&self, among: Option<Tid>) -> Result<(), Failure> {
        let (key, deadline) = (Key::Turn(among), Instant::now() + TURN_PATIENCE);
        self.shared.locks.take(self.work.tid, &key, deadline, Path::new("")).map_err(|holder| {
            Failure::conflict(format!(
                "transaction {holder} has to commit first, and has not: run it again"
            ))
        })
    }

    fn prepare_plan(
        &mut self,
        changes: &ChangeSet,
        intent: &Intent,
    ) -> Result<(Plan, Ballast), Refused> {
        let volumes = changes.volumes.iter().map(|root| PathBuf::from(&root.path));
        let is_aborting = || self.shared.peers.is_aborting(self.work.tid).unwrap_or(true);
        self.turn = Some(Turn::take(&volumes.collect::<Vec<_>>(), is_aborting)?);
        commit::prepare(changes, intent, &mut self.work, &self.shared)
    }

    fn log(&mut self, record: Record, ballast: Ballast) -> Result<(), Failure> {
        let bytes = format::encode(&record);
        // From here on the record may be in the log, whatever the answer.
        self.stage = Stage::Prepared { record, ballast, attempt: Attempt::First };
        let (state, tid) = (&self.shared.state, self.work.tid);
        loop {
            match self.shared.peers.append(tid, &bytes, Durability::Written) {
                // The log refuses a record only for want of space, which a quota hides from prepare.
                Err(libtx::Error::Failed(_)) if state.history.give_way(&state.work, 0) => {}
                appended => break appended?,
            }
        }
        pause::point("fs-prepared");
        Ok(())
    }

    /// After a failure this may be called again. After success, only [`end`](Self::end) remains.
    pub fn commit(&mut self) -> Result<(), Failure> {
        match std::mem::replace(&mut self.stage, Stage::Applied) {
            Stage::Prepared { mut record, ballast, mut attempt } => {
                drop(ballast);
                if let Err(failure) = self.carry_out(&mut record, &mut attempt) {
                    let attempt = if attempt == Attempt::Forced { Attempt::Again } else { attempt };
                    self.stage = Stage::Prepared { record, ballast: Ballast::default(), attempt };
                    return Err(failure);
                }
                pause::point("fs-synced");
            }
            Stage::Applied => {}
            _ => unreachable!("only what has prepared is told to commit"),
        }
        // Later changes to these files must never meet a redo of this record, so this is forced.
        self.release_record(Durability::Forced)?;
        pause::point("fs-released");
        Ok(())
    }

    fn carry_out(&mut self, record: &mut Record, attempt: &mut Attempt) -> Result<(), Failure> {
        let kept = record.kept();
        let (plan, rest) = match record {
            Record::Merge { into, changes } => {
                *attempt = Attempt::Again;
                return self.merge(*into, changes);
            }
            Record::Open { .. } => {
                self.stays_open = true;
                return kept::shelve(&mut self.work);
            }
            Record::Apply { plan, rest } => (plan, rest),
        };
        let state = self.shared.state.clone();
        let mut apply = || {
            let _turn =
                self.turn.take().map_or_else(|| Turn::take(&plan.volumes(), || false), Ok)?;
            // This comes first so that no file arrives in a volume with a second name in kept work.
            rest.iter()
                .try_for_each(|(kept, rest)| kept::update(&state, *kept, &rest.changes, &[]))?;
            commit::apply(plan, &mut self.work, &self.shared, attempt)?;
            let Some((kept, rest)) = rest.as_mut().filter(|(_, rest)| !rest.unknown.is_empty())
            else {
                return Ok(());
            };
            kept::complete(rest)?;
            kept::update(&state, *kept, &rest.changes, &[])
        };
        let applied = apply();
        kept.into_iter().for_each(|kept| self.shelf.changed(kept));
        self.shared.locks.end_turn(self.work.tid);
        applied
    }

    fn release_record(&mut self, durability: Durability) -> Result<(), Failure> {
        let release = || self.shared.peers.release(self.work.tid, durability);
        let mut released = release();
        for _ in 1..MAX_LOG_TRIES {
            if released.as_ref().is_err_and(libtx::Error::is_crash) {
                released = release();
            }
        }
        released?;
        self.stage = Stage::Idle;
        Ok(())
    }

    /// The volumes that a commit has still to change, and whether it may have started on them.
    pub fn unfinished(&self) -> Option<(Vec<PathBuf>, bool)> {
        let Stage::Prepared { record, attempt, .. } = &self.stage else { return None };
        Some((
            record.volumes(),
            *attempt != Attempt::First && matches!(record, Record::Apply { .. }),
        ))
    }

    /// Lets the next attempt at commit overwrite outside edits.
    pub fn force(&mut self) {
        if let Stage::Prepared { attempt, .. } = &mut self.stage {
            *attempt = Attempt::Forced;
        }
    }

    /// Has the next attempt at commit leave the volumes alone, if none has touched them or if
    /// `force` accepts that they stay half changed.
    pub fn give_up(&mut self, force: bool) -> Result<(), Failure> {
        let tid = self.work.tid;
        if !force && self.has_begun()? {
            return Err(Failure::mistake(format!(
                "part of transaction {tid} may have reached its volumes: `txn commit --force {tid}` \
                 finishes it, and `txn abort --force {tid}` leaves them as they are now"
            )));
        }
        history::disown(&mut self.work)?;
        self.stage = Stage::Applied;
        Ok(())
    }

    pub fn terms(&self) -> Option<&Attachment> {
        match &self.stage {
            Stage::Serving { wanted, .. } | Stage::Overlaid { wanted, .. } => Some(wanted),
            _ => None,
        }
    }

    /// For one that has prepared: whether part of it may have been carried out.
    pub fn has_begun(&self) -> Result<bool, Failure> {
        match &self.stage {
            Stage::Prepared { attempt: Attempt::First, .. } => Ok(false),
            Stage::Prepared { record: Record::Apply { plan, .. }, .. } => {
                commit::has_begun(plan, &self.work)
            }
            _ => Ok(true),
        }
    }

    /// Drops all that is left. Unless it has committed, that aborts it.
    pub fn end(&mut self) {
        let released = match &self.stage {
            Stage::Serving { session, .. } => {
                // After a conflict the reads are out of date, and a retry makes them again.
                let closed = session.close().filter(|_| session.doomed().is_none());
                closed.into_iter().for_each(|closed| self.bequeath_reads(&closed));
                Ok(())
            }
            // Were the record to come back after a power cut, it would be presumed aborted again.
            Stage::Prepared { .. } => self.release_record(Durability::Written),
            Stage::Overlaid { .. } | Stage::Adopted { .. } | Stage::Undoing { .. } => Ok(()),
            Stage::Applied | Stage::Idle => Ok(()),
        };
        (self.stage, self.parent) = (Stage::Idle, None);
        let tid = self.work.tid;
        for failure in
            [released, commit::clean_up(&mut self.work)].into_iter().filter_map(Result::err)
        {
            crate::disk::report(format_args!("after transaction {tid}: {failure}"));
        }
        self.turn = None;
        self.shared.advisory.release(tid);
        if self.stays_open { self.shelf.changed(tid) } else { self.shared.locks.release(tid) }
    }
}

fn changed_since(path: &Path, event: &str) -> Failure {
    Failure::conflict(format!(
        "not committed: {} has changed since it {event}: run it again",
        show_path(path)
    ))
}
