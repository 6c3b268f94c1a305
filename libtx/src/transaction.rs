//! The owner's side of a transaction.

use std::thread;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

use crate::services::tm;
use crate::{Connection, Error, Failure, Node, Outcome, Pending, Refusal, Result, Tid, Vote};

const MAX_LABEL_CHARACTERS: usize = 1024;

/// A transaction that this process began. It aborts if it is dropped or the process dies.
pub struct Transaction {
    node: Node,
    connection: Connection,
    tid: Tid,
    parent: Option<Tid>,
    label: String,
    ended: bool,
}

impl Transaction {
    /// How long [`commit`](Self::commit) keeps asking for the outcome after a crash.
    pub const PATIENCE: Duration = Duration::from_secs(30);

    /// Begins a transaction. `label` tells people what it is: usually a command line.
    pub fn begin(node: &Node, connection: &Connection, label: &str) -> Result<Self> {
        Self::start(node, connection, None, label)
    }

    /// Begins a child of `parent`, which must be running and may have any owner. The child's commit
    /// passes its work to the parent, and it aborts if the parent ends first. Children nest
    /// [`tm::MAX_DEPTH`] deep.
    pub fn begin_child(
        node: &Node,
        connection: &Connection,
        parent: Tid,
        label: &str,
    ) -> Result<Self> {
        Self::start(node, connection, Some(parent), label)
    }

    fn start(
        node: &Node,
        connection: &Connection,
        parent: Option<Tid>,
        label: &str,
    ) -> Result<Self> {
        let label: String = label.chars().take(MAX_LABEL_CHARACTERS).collect();
        let tid = tm::begin(connection, parent, label.clone())?;
        Ok(Self {
            node: node.clone(),
            connection: connection.clone(),
            tid,
            parent,
            label,
            ended: false,
        })
    }

    pub fn tid(&self) -> Tid {
        self.tid
    }

    /// Its label, cut to a length that fits in any message.
    pub fn label(&self) -> &str {
        &self.label
    }

    pub fn connection(&self) -> &Connection {
        &self.connection
    }

    /// Why the transaction has aborted by itself, if it has. This does not wait: poll the
    /// connection's descriptor for that.
    pub fn aborted(&self) -> Option<Failure> {
        self.connection.abort_reason(self.tid).unwrap_or_else(|_| Some(node_died()))
    }

    /// Commits, and waits until every server has finished. If a part of the node dies meanwhile,
    /// this has it recover, and returns the true outcome. The only error is [`Error::InDoubt`].
    pub fn commit(self) -> Result<Outcome> {
        self.commit_and(|| ())
    }

    /// The same, and runs `meanwhile` once the commit is under way.
    #[doc(hidden)]
    pub fn commit_and(mut self, meanwhile: impl FnOnce()) -> Result<Outcome> {
        self.ended = true;
        let asked_at = time_since_boot();
        let asked = tm::commit(&self.connection, self.tid);
        meanwhile();
        let outcome = match asked.and_then(Pending::wait) {
            Ok(outcome) => outcome,
            // Nothing of a child is logged, and what cut it off has aborted its parent too.
            Err(error) if self.parent.is_some() => {
                let cause = if error.is_crash() { node_died() } else { error.into() };
                return Ok(Outcome::Aborted(self.end_by_abort().or(Some(cause))));
            }
            Err(error) => self.ask_again(error, asked_at)?,
        };
        Ok(match (outcome, self.forget()) {
            (Outcome::Aborted(None), told) => Outcome::Aborted(told.or_else(|| Some(node_died()))),
            (outcome, _) => outcome,
        })
    }

    /// Takes the first phase of commit for a peer. After [`Vote::Recoverable`], and perhaps after an
    /// error, the transaction is in doubt until [`tm::decide`]. After any other vote it has ended.
    #[doc(hidden)]
    pub fn prepare(mut self, superior: tm::Superior) -> Result<Vote> {
        self.ended = true;
        let vote = tm::prepare(&self.connection, self.tid, superior);
        self.forget();
        vote
    }

    /// Aborts, and waits until every server has dropped its part. Returns what had already doomed
    /// or aborted the transaction, if anything had.
    pub fn abort(mut self) -> Option<Failure> {
        self.end_by_abort()
    }

    fn end_by_abort(&mut self) -> Option<Failure> {
        self.ended = true;
        let outcome = tm::abort(&self.connection, self.tid, None);
        let told = self.forget();
        match outcome {
            Ok(Outcome::Aborted(failure)) => failure.or(told),
            // Nobody asked for commit, so a crash can only have aborted it too.
            Err(error) if error.is_crash() => told.or_else(|| Some(node_died())),
            _ => told,
        }
    }

    fn ask_again(&mut self, mut error: Error, asked_at: Duration) -> Result<Outcome> {
        let deadline = time_since_boot() + Self::PATIENCE;
        loop {
            let hopeless = matches!(error, Error::Refused(Refusal::ServerBroken { .. }));
            if hopeless || time_since_boot() > deadline {
                return Err(Error::InDoubt { tid: self.tid, cause: error.to_string() });
            }
            if matches!(error, Error::Disconnected) {
                match self.node.connect() {
                    Ok(connection) => self.connection = connection,
                    Err(cause) => {
                        return Err(Error::InDoubt { tid: self.tid, cause: cause.to_string() });
                    }
                }
            }
            match tm::outcome(&self.connection, self.tid) {
                // The manager may have forgotten a commit by now, and would presume an abort.
                Ok(Outcome::Aborted(None)) if time_since_boot() - asked_at > tm::MEMORY / 2 => {
                    let cause = "this process was suspended for too long".into();
                    return Err(Error::InDoubt { tid: self.tid, cause });
                }
                Ok(outcome) => return Ok(outcome),
                Err(next) => error = next,
            }
            thread::sleep(Duration::from_millis(10));
        }
    }

    fn forget(&self) -> Option<Failure> {
        // If this is lost, the manager forgets by itself later.
        tm::forget(&self.connection, self.tid).ok();
        self.connection.take_abort_reason(self.tid)
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if !self.ended {
            self.end_by_abort();
        }
    }
}

fn node_died() -> Failure {
    Failure::fault("the node stopped or died before the transaction could commit: run it again")
}

/// Unlike `Instant`, this counts the time for which the machine was suspended.
fn time_since_boot() -> Duration {
    clock_gettime(ClockId::CLOCK_BOOTTIME).expect("Linux has a boot-time clock").into()
}
