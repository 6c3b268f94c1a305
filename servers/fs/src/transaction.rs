//! The server's part in one transaction, from its first request to its end.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use libtx::services::fs::Change;
use libtx::services::lm::{self, Durability};
use libtx::text::show_path;
use libtx::{Connection, Failure, Tid, Vote, pause};

use crate::changes::ChangeSet;
use crate::commit::{self, Attempt, Ballast, Plan, Refused, kept};
use crate::fuse::Session;
use crate::state::Work;
use crate::view::Closed;
use crate::{Shared, format};

/// For how long taking over kept work waits for locks.
const ADOPTION_LOCK_WAIT: Duration = Duration::from_secs(10);
const MAX_LOG_TRIES: usize = 10;

pub struct Transaction {
    shared: Arc<Shared>,
    connection: Connection,
    work: Work,
    stage: Stage,
}

enum Stage {
    Serving {
        session: Arc<Session>,
        label: String,
    },
    Adopted {
        kept: Tid,
        changes: ChangeSet,
    },
    Prepared {
        plan: Plan,
        ballast: Ballast,
        attempt: Attempt,
    },
    /// The volumes need nothing more, but the log still has the plan.
    Applied,
    /// Nothing is in the log.
    Idle,
}

impl Transaction {
    pub fn new(tid: Tid, shared: &Arc<Shared>, connection: &Connection) -> Self {
        Self {
            shared: shared.clone(),
            connection: connection.clone(),
            work: Work::new(shared.state.clone(), tid),
            stage: Stage::Idle,
        }
    }

    pub fn serve(&mut self, session: Arc<Session>, label: String) {
        self.stage = Stage::Serving { session, label };
    }

    pub fn recover(&mut self, plan: Plan) {
        self.stage = Stage::Prepared { plan, ballast: Ballast::default(), attempt: Attempt::Again };
    }

    /// Takes over `changes`, which were kept as `kept`.
    pub fn adopt(&mut self, kept: Tid, mut changes: ChangeSet, force: bool) -> Result<(), Failure> {
        let deadline = Instant::now() + ADOPTION_LOCK_WAIT;
        let (tid, locks) = (self.work.tid, &self.shared.locks);
        let stored = changes.clone();
        // What a holder commits changes both the base and the locks that are needed.
        loop {
            let epoch = locks.epoch();
            let steady = self.shared.gate.read();
            kept::rebase(&mut changes, force)?;
            let mut wanted = kept::locks_for(&changes).into_iter();
            let refused = wanted
                .find_map(|(key, mode, node)| Some((locks.try_take(tid, key, mode).err()?, node)));
            drop(steady);
            let Some((holder, node)) = refused else { break };
            if Instant::now() >= deadline || locks.wait(tid, Some(holder), epoch, deadline).is_err()
            {
                let path = show_path(&changes.shown_base_path(node));
                let message = format!(
                    "{path} is locked by transaction {holder}: try again when it has ended"
                );
                return Err(Failure::conflict(message));
            }
            changes = stored.clone();
        }
        kept::share_staged(&mut self.work, kept, &changes)?;
        self.stage = Stage::Adopted { kept, changes };
        Ok(())
    }

    pub fn changes(&self) -> Vec<Change> {
        match &self.stage {
            Stage::Serving { session, .. } => {
                session.with_view(|view| view.changes().summary()).unwrap_or_default()
            }
            Stage::Adopted { changes, .. } => changes.summary(),
            Stage::Prepared { plan, .. } => plan.summary(),
            Stage::Applied | Stage::Idle => Vec::new(),
        }
    }

    /// After any vote but `Recoverable`, only [`end`](Self::end) remains.
    pub fn prepare(&mut self) -> Vote {
        pause::point("fs-preparing");
        let prepared = match std::mem::replace(&mut self.stage, Stage::Idle) {
            Stage::Serving { session, label } => {
                let Closed { changes, work } = session.close(true).expect("it was being served");
                self.work = work;
                match session.doomed() {
                    Some(failure) => Err(failure),
                    None if changes.is_empty() => return Vote::ReadOnly,
                    None => self.log_plan(&changes, None).map_err(|refused| {
                        refused.or(|clashes| kept::keep(&mut self.work, changes, &label, clashes))
                    }),
                }
            }
            Stage::Adopted { kept, changes } => self
                .log_plan(&changes, Some(kept))
                .map_err(|refused| refused.or(|clashes| kept::refusal(kept, clashes))),
            _ => return Vote::ReadOnly,
        };
        prepared.map_or_else(Vote::Abort, |()| Vote::Recoverable)
    }

    fn log_plan(&mut self, changes: &ChangeSet, adopted: Option<Tid>) -> Result<(), Refused> {
        let (mut plan, ballast) = commit::prepare(changes, &mut self.work, &self.shared)?;
        plan.adopted = adopted;
        let record = format::encode(&plan);
        // From here on the record may be in the log, whatever the answer.
        self.stage = Stage::Prepared { plan, ballast, attempt: Attempt::First };
        let appended = lm::append(&self.connection, self.work.tid, &record, Durability::Written);
        appended.and_then(|pending| pending.wait()).map_err(Failure::from)?;
        pause::point("fs-prepared");
        Ok(())
    }

    /// After a failure this may be called again. After success, only [`end`](Self::end) remains.
    pub fn commit(&mut self) -> Result<(), Failure> {
        if let Stage::Prepared { plan, ballast, attempt } = &mut self.stage {
            drop(std::mem::take(ballast));
            let applied = commit::apply(plan, &mut self.work, &self.shared, attempt);
            if *attempt == Attempt::Forced {
                *attempt = Attempt::Again;
            }
            applied?;
            self.stage = Stage::Applied;
            pause::point("fs-synced");
        }
        // Later changes to these files must never meet a redo of this plan, so this is forced.
        self.release_plan(Durability::Forced)?;
        pause::point("fs-released");
        Ok(())
    }

    fn release_plan(&mut self, durability: Durability) -> Result<(), Failure> {
        let release = || lm::release(&self.connection, self.work.tid, durability)?.wait();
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
        match &self.stage {
            Stage::Prepared { plan, attempt, .. } => {
                Some((plan.volumes(), *attempt != Attempt::First))
            }
            _ => None,
        }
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
        let begun = match &self.stage {
            _ if force => false,
            Stage::Prepared { attempt: Attempt::First, .. } => false,
            Stage::Prepared { plan, .. } => commit::has_begun(plan, &self.work)?,
            _ => true,
        };
        if begun {
            return Err(Failure::mistake(format!(
                "part of transaction {tid} may have reached its volumes: `txn commit --force {tid}` \
                 finishes it, and `txn abort --force {tid}` leaves them as they are now"
            )));
        }
        self.stage = Stage::Applied;
        Ok(())
    }

    /// Drops all that is left. Unless it has committed, that aborts it.
    pub fn end(&mut self) {
        let released = match &self.stage {
            Stage::Serving { session, .. } => {
                session.close(false);
                Ok(())
            }
            // Were the plan to come back after a power cut, it would be presumed aborted again.
            Stage::Prepared { .. } => self.release_plan(Durability::Written),
            Stage::Adopted { .. } | Stage::Applied | Stage::Idle => Ok(()),
        };
        self.stage = Stage::Idle;
        for failure in
            [released, commit::clean_up(&mut self.work)].into_iter().filter_map(Result::err)
        {
            eprintln!("fs: after transaction {}: {failure}", self.work.tid);
        }
        self.shared.advisory.release(self.work.tid);
        self.shared.locks.release(self.work.tid);
    }
}
