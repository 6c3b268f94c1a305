//! One run of the command in one transaction, from its beginning to its outcome.

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use libtx::mounts::Mount;
use libtx::services::fs::{self, Attachment, Base, Fate};
use libtx::services::{compensator, taskmaster, tm};
use libtx::text::show;
use libtx::{Connection, Error, Failure, FailureKind, Outcome, Pending, Result, Tid, Transaction};
use nix::sys::signal::SigSet;
use txn_taskmaster::members::Members;
use txn_taskmaster::volumes::Plan;

use super::launch::Child;
use super::options::{CommitOn, Isolation};
use super::supervise::{self, End, Supervisor};
use super::terminal::Terminal;
use super::{Job, replicated, review};
use crate::support::output::say;
use crate::support::target::{self, Reference, Target};
use crate::support::{debts, exit, fitness, process, progress};

/// When the broker or the manager dies, an abort does not wait for the task master. This keeps both
/// from reporting the same processes.
const TASKMASTER_GRACE: Duration = Duration::from_millis(200);

/// How this process is to end.
pub enum Verdict {
    Exit(u8),
    Die(i32),
}

impl Verdict {
    /// Returns the exit code.
    pub fn carry_out(self) -> u8 {
        match self {
            Self::Exit(code) => code,
            Self::Die(signal) => process::die_of(signal),
        }
    }
}

/// A transaction whose command is ready to be released.
pub struct Running {
    pub transaction: Transaction,
    pub child: Child,
    members: Members,
}

impl Job {
    /// Sets `begun` as soon as there is a transaction.
    pub fn attempt(&self, mounts: &[Mount], begun: &mut Option<Tid>) -> Result<Verdict> {
        if !self.options.on.is_empty() {
            return self.attempt_on_peers();
        }
        let running = self.start(mounts, begun)?;
        let (tid, terminal) = (running.transaction.tid(), Terminal::save());
        let signal_mask =
            SigSet::thread_get_mask().map_err(Error::io("cannot read the signal mask"))?;
        let mut supervisor = Supervisor::new(running.child.pid(), self.options.relayed)?;
        running.child.release();

        let end = supervisor.wait(&running.transaction)?;
        let (exited, would_commit) = (matches!(end, End::Exited(_)), self.would_commit(&end));
        let verdict = self.finish(running, end);
        if let Some(terminal) = terminal.filter(|_| !exited && verdict.is_err()) {
            terminal.restore();
        }
        let has_committed =
            would_commit && !self.options.dry_run && matches!(verdict, Ok(Verdict::Exit(0)));
        if !has_committed && compensator::mark(self.node.home()).exists() {
            // They go on without this process, so a signal may end the wait.
            signal_mask.thread_set_mask().ok();
            debts::await_after(&self.node, tid);
        }
        verdict
    }

    pub fn start(&self, mounts: &[Mount], begun: &mut Option<Tid>) -> Result<Running> {
        let (connection, options) = (fitness::connect(&self.node)?, &self.options);
        let copies = self
            .replicated
            .iter()
            .map(|volume| volume.open(&self.node))
            .collect::<Result<Vec<_>>>()?;
        let (base, mut plan) = self.plan_with(&copies, &connection, mounts)?;
        for (volume, copy) in self.replicated.iter().zip(&copies) {
            plan.add_copy(copy, &volume.peers(), &volume.point)?;
        }
        self.remotes
            .iter()
            .try_for_each(|(remote, point)| plan.add_remote(remote.clone(), point))?;
        self.lent.iter().try_for_each(|(remote, _)| plan.add_lent(remote.clone()))?;
        supervise::adopt_orphans()?;

        // The child makes its namespaces while the transaction begins.
        let (confinement, directory) =
            (self.confinement.as_ref(), self.branch_directory.as_deref());
        let mut child = Child::fork(&plan, options.view, confinement, directory, &options.command)?;
        let transaction = self.begin(&connection)?;
        *begun = Some(transaction.tid());
        let line = self.lent.as_ref().map(|(_, line)| line.as_fd());
        let enlisted = self.tie(&transaction).and_then(|environment| {
            child.environment = environment;
            child.enlist(&transaction, (&plan, line), options.early_child_of, |mapped_ids| {
                Attachment { mapped_ids, ..self.attachment(&transaction, &plan, base) }
            })
        });
        match enlisted {
            Ok(members) => Ok(Running { transaction, child, members }),
            Err(error) => Err(abort_and_ask(transaction).and_then(as_crash).unwrap_or(error)),
        }
    }

    pub fn attachment(&self, transaction: &Transaction, plan: &Plan, base: Base) -> Attachment {
        Attachment {
            volumes: plan.volumes().to_vec(),
            lock_wait: self.options.lock_wait,
            mapped_ids: None,
            label: transaction.label().into(),
            base,
            fate: match &self.options.keep {
                Some(name) => Fate::StayOpen { name: name.clone().map(String::from) },
                None => Fate::Apply,
            },
            serializable: self.options.isolation == Isolation::Serializable,
            undoable: !self.options.no_undo,
            self_contained: true,
        }
    }

    /// Ends the transaction of a command that has come to `end`.
    pub fn finish(
        &self,
        Running { transaction, child, members }: Running,
        end: End,
    ) -> Result<Verdict> {
        let connection = transaction.connection().clone();
        let (roots, obstacle) = child.last_words();
        // Whoever lets go of the namespace last waits while the kernel takes it apart. If that is this
        // process, the servers can get on with the commit.
        let (members, remains) = match supervise::reap_all() {
            true => {
                (None, Some((taskmaster::vacant(&connection, transaction.tid(), roots), members)))
            }
            false => (Some(members), None),
        };
        // If this is lost, so is the node, and the outcome will say so.
        let let_go =
            move || drop(remains.map(|(told, members)| (told.and_then(Pending::wait), members)));
        let grace = if matches!(end, End::Aborted(_)) { TASKMASTER_GRACE } else { Duration::ZERO };
        // An early child may have failed just because it does not see what its parent has done.
        let refusal = self
            .options
            .early_child_of
            .and_then(|_| fs::check_apart(&connection, transaction.tid()).err());
        let verdict = match obstacle {
            _ if matches!(&refusal, Some(Error::Failed(it)) if it.kind == FailureKind::Mistake) => {
                transaction.abort();
                Err(refusal.expect("it has just been matched"))
            }
            None => self.conclude(transaction, end, let_go),
            obstacle => abort(transaction, end, obstacle),
        };
        if let Some(members) = members {
            end_survivors(members, grace);
        }
        verdict
    }

    pub fn plan(&self, connection: &Connection, mounts: &[Mount]) -> Result<(Base, Plan)> {
        self.plan_with(&[], connection, mounts)
    }

    fn plan_with(
        &self,
        copies: &[PathBuf],
        connection: &Connection,
        mounts: &[Mount],
    ) -> Result<(Base, Plan)> {
        let (volumes, home) = (&self.options.volumes, self.node.home());
        if let Some(parent) = self.parent {
            let plan = match self.branch_directory.is_some() {
                true => Plan::new(volumes, home, mounts)?,
                false => Plan::over_parent(parent, volumes, home, mounts)?,
            };
            return Ok((Base::Parent(parent), plan));
        }
        let Some(reference) = &self.options.within else {
            return Ok((Base::Volumes, Plan::with_copies(volumes, copies, home, mounts)?));
        };
        let problem = match target::find(connection, reference.clone())? {
            Target::Kept(kept) if kept.open => {
                let volumes: Vec<_> = kept.volumes.iter().map(Into::into).collect();
                return Ok((Base::Open(kept.tid), Plan::new(&volumes, home, mounts)?));
            }
            Target::Kept(_) => "its commit was refused, so it can only be committed or aborted",
            Target::Open(_) => "only one that `txn begin` or `txn run --keep` has left open can",
        };
        Err(Failure::mistake(format!("transaction {reference} cannot take a command: {problem}"))
            .into())
    }

    fn would_commit(&self, end: &End) -> bool {
        match *end {
            End::Aborted(_) => false,
            _ if self.options.keep.is_some() => true,
            End::Exited(code) => code == 0 || self.options.commit_on == CommitOn::Exit,
            End::Killed(_) => false,
        }
    }

    fn reviews(&self, end: &End) -> bool {
        (self.options.dry_run && matches!(end, End::Exited(_)))
            || (self.options.ask && self.would_commit(end))
    }

    /// Ends the transaction of a command that did start.
    fn conclude(
        &self,
        transaction: Transaction,
        end: End,
        meanwhile: impl FnOnce(),
    ) -> Result<Verdict> {
        if self.reviews(&end) {
            // What is shown must be all that there is.
            if let Err(error) = taskmaster::vacate(transaction.connection(), transaction.tid()) {
                return Err(transaction.abort().map_or(error, Into::into));
            }
        }
        if self.reviews(&end)
            && review::show_summary(&transaction)?
            && let Some(questioner) = &self.questioner
            && let Some(refusal) = questioner.ask(&transaction)?
        {
            return abort(transaction, refusal, None);
        }
        if self.options.dry_run || !self.would_commit(&end) {
            return abort(transaction, end, None);
        }
        let remarks = match replicated::publish(&self.replicated, &transaction) {
            Ok(remarks) => remarks,
            Err(error) => return Err(transaction.abort().map_or(error, Into::into)),
        };
        let tid = transaction.tid();
        // If this fails, so does the commit.
        let moved = self
            .parent
            .filter(|_| self.branch_directory.is_none())
            .and_then(|_| fs::moved_directories(transaction.connection(), tid).ok());
        let outcome = progress::commit_and(transaction, meanwhile)?;
        remarks.iter().filter(|_| outcome == Outcome::Committed).for_each(|remark| say(remark));
        // A directory that is in use keeps its old name in the kernel until the new one is looked
        // up. Until then `getcwd` is wrong in it, and to rename it fails with `ESTALE`. Its
        // old owner, too, counts until then for setting an ACL.
        for path in moved.into_iter().flatten() {
            std::fs::symlink_metadata(path).ok();
        }
        if let (Some(name), Outcome::Committed) = (&self.options.keep, &outcome) {
            let it = name.clone().map_or(Reference::Number(tid.number()), Reference::Name);
            say(&format!(
                "transaction {it} is open: `txn diff {it}` shows its changes, \
                 and `txn run --in {it}` adds to them\n\
                 `txn commit {it}` applies them, and `txn abort {it}` drops them"
            ));
        }
        match (end, outcome) {
            (End::Killed(signal), Outcome::Committed) => Ok(Verdict::Die(signal)),
            (End::Exited(code), outcome) => {
                exit::after_commit(tid, outcome, code).map(Verdict::Exit)
            }
            (End::Killed(libc::SIGINT), Outcome::Aborted(Some(failure))) => {
                Ok(interrupted(&failure))
            }
            (_, outcome) => exit::after_commit(tid, outcome, exit::RUN_FAILED).map(Verdict::Exit),
        }
    }
}

/// `cause`, if it is the death of a part of the node. That explains whatever else went wrong in its transaction.
pub fn as_crash(cause: impl Into<Error>) -> Option<Error> {
    Some(cause.into()).filter(|error| tm::casualty(error).is_some())
}

/// Returns what had already doomed it, if anything had.
pub fn abort_and_ask(transaction: Transaction) -> Option<Failure> {
    // The command may have failed because the file server is dying. Once a request to that has
    // come back, answered or not, the manager has heard of any such death and will report it.
    if transaction.aborted().is_none() {
        fs::counters(transaction.connection()).ok();
    }
    transaction.abort()
}

/// `obstacle` is what kept the command from starting, if anything did.
fn abort(transaction: Transaction, end: End, obstacle: Option<Failure>) -> Result<Verdict> {
    match (end, abort_and_ask(transaction)) {
        (End::Killed(libc::SIGINT), Some(failure)) => Ok(interrupted(&failure)),
        (End::Aborted(failure), _) | (_, Some(failure)) => Err(failure.into()),
        (End::Killed(signal), None) => Ok(Verdict::Die(signal)),
        (End::Exited(code), None) => {
            obstacle.iter().for_each(|obstacle| say(&obstacle.message));
            Ok(Verdict::Exit(code))
        }
    }
}

/// A shell leaves a loop on Ctrl-C only if its child died of that.
fn interrupted(failure: &Failure) -> Verdict {
    say(&failure.message);
    Verdict::Die(libc::SIGINT)
}

/// Ends the transaction's processes if the task master has not done so within `grace`.
fn end_survivors(members: Members, grace: Duration) {
    let deadline = Instant::now() + grace;
    while !supervise::reap_all() {
        if Instant::now() >= deadline {
            match members.end() {
                Ok(report) => report.iter().for_each(|report| say(report)),
                Err(error) => say(&error.to_string()),
            }
            supervise::reap_all();
            return;
        }
        thread::sleep(Duration::from_millis(2));
    }
}

/// The command line, for people to read.
pub fn label(command: &[OsString]) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "%+,-./:=@_".contains(c);
    let quote = |word: &OsString| match show(word.as_bytes()) {
        word if !word.is_empty() && word.chars().all(is_plain) => word,
        word if word.contains(['\\', '\'']) => format!("$'{}'", word.replace('\'', "\\'")),
        word => format!("'{word}'"),
    };
    command.iter().map(quote).collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_quotes_as_bash_would_read_it() {
        let command = ["./é.sh", "-c", "", "a $b", "it's\n"].map(OsString::from);
        assert_eq!(label(&command), r"./é.sh -c '' 'a $b' $'it\'s\n'");
    }
}
