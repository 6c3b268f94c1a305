//! The owner's side of a transaction.

use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

use crate::context::{Context, Outer, Place, Pushed};
use crate::scope::Vital;
use crate::services::tm::{self, Terms};
use crate::services::{cm, fs};
use crate::text::hide_passwords;
use crate::{Compensation, Files};
use crate::{
    Connection, Error, Failure, Node, Outcome, Pending, Protocol, Refusal, Result, Tid, Vote,
};

const MAX_LABEL_CHARACTERS: usize = 1024;

/// A transaction that this process began. It aborts if it is dropped or the process dies.
pub struct Transaction {
    pub(crate) context: Arc<Context>,
    /// It is another than that of `context` once the outcome has had to be asked for again.
    connection: Connection,
    tid: Tid,
    label: String,
    ended: bool,
    /// Of an early child.
    pub(crate) compensation: Option<Compensation>,
    pub(crate) vital: Option<Box<Vital>>,
}

impl Transaction {
    /// How long [`commit`](Self::commit) keeps asking for the outcome after a crash.
    #[doc(hidden)]
    pub const PATIENCE: Duration = Duration::from_secs(30);

    /// Begins a transaction. `label` tells people what it is: usually a command line.
    pub fn begin(node: &Node, connection: &Connection, label: &str) -> Result<Self> {
        Self::start(node, connection, None, label, Terms::default())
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
        Self::start(node, connection, Some(parent), label, Terms::default())
    }

    #[doc(hidden)]
    pub fn start(
        node: &Node,
        connection: &Connection,
        parent: Option<Tid>,
        label: &str,
        terms: Terms,
    ) -> Result<Self> {
        let place = parent.map_or(Place::Top, |parent| Place::Under(Outer::Foreign(parent)));
        Self::start_in(node, connection, place, label, terms)
    }

    pub(crate) fn start_in(
        node: &Node,
        connection: &Connection,
        place: Place,
        label: &str,
        terms: Terms,
    ) -> Result<Self> {
        let label: String = hide_passwords(label).chars().take(MAX_LABEL_CHARACTERS).collect();
        let tid = tm::begin(connection, place.parent(), label.clone(), terms)?;
        let context = Context::new(node, connection, tid, place, &label);
        let (connection, compensation, vital) = (connection.clone(), None, None);
        Ok(Self { context, connection, tid, label, ended: false, compensation, vital })
    }

    /// Its id, under which requests are sent.
    pub fn tid(&self) -> Tid {
        self.tid
    }

    /// Makes it this thread's *default transaction* until the result is dropped, which pops it. Calls
    /// through an [interface](macro@crate::interface), atomic objects and new [scopes](crate::Scope) use
    /// the default.
    pub fn push(&self) -> Pushed {
        Pushed::new(self.context.clone())
    }

    /// The files in `volumes`, which are directories, as this transaction has them. The first call in a
    /// family of transactions fixes the volumes of all, and later ones must stay within those.
    pub fn files(&self, volumes: &[impl AsRef<Path>]) -> Result<Files> {
        Files::of(&self.context, &Vec::from_iter(volumes.iter().map(AsRef::as_ref)))
    }

    /// Chooses how the top-level transaction commits, for a child too. A choice of [`Protocol::NonBlocking`]
    /// stands, whatever else is chosen in the family.
    pub fn choose_protocol(&self, protocol: Protocol) -> Result<()> {
        if protocol == Protocol::TwoPhase {
            return Ok(());
        }
        tm::choose(&self.connection, self.tid, protocol)?;
        let Some(parent) = self.context.place.parent() else { return Ok(()) };
        match tm::lineage(&self.connection, parent)?.first() {
            Some(top) if top.stamp.origin != top.tid => {
                cm::pass_up_choice(&self.connection, top.tid)
            }
            _ => Ok(()),
        }
    }

    /// Its label, without passwords, and cut to a length that fits in any message.
    pub fn label(&self) -> &str {
        &self.label
    }

    /// The connection that owns it, and so may send under its id.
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
        let owed = self.compensation.take().map(|it| it.owe(&self)).transpose();
        let outcome = match owed {
            Ok(_) => self.ask_to_commit(meanwhile)?,
            Err(error) => Outcome::Aborted(self.end_by_abort().or(Some(error.into()))),
        };
        if let (Place::Apart(caller), Outcome::Committed) = (&self.context.place, &outcome) {
            // If this is lost, they see it within a second.
            fs::refresh(&self.connection, caller.tid()).ok();
        }
        match (self.vital.take(), &outcome) {
            (Some(vital), Outcome::Aborted(failure)) => vital.fail(failure.clone()),
            (Some(vital), _) => vital.succeed(),
            (None, _) => {}
        }
        Ok(outcome)
    }

    /// As [`commit`](Self::commit), with every other outcome than a finished commit as an error.
    pub fn commit_or_fail(self) -> Result<()> {
        let (tid, context) = (self.tid, self.context.clone());
        match self.commit()? {
            Outcome::Committed => Ok(()),
            Outcome::Unfinished(cause) => Err(Error::Unfinished { tid, cause }),
            Outcome::Aborted(failure) => {
                Err(context.soften(failure.unwrap_or_else(node_died).into()))
            }
        }
    }

    fn ask_to_commit(&mut self, meanwhile: impl FnOnce()) -> Result<Outcome> {
        self.ended = true;
        let asked_at = time_since_boot();
        let asked = tm::commit(&self.connection, self.tid);
        meanwhile();
        let outcome = match asked.and_then(Pending::wait) {
            Ok(outcome) => outcome,
            // Nothing of a child is logged, and what cut it off has aborted its parent too.
            Err(error) if self.context.place.parent().is_some() => {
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
                match self.context.node.connect() {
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
    tm::loss_of(crate::services::BROKER)
}

/// Unlike `Instant`, this counts the time for which the machine was suspended.
fn time_since_boot() -> Duration {
    clock_gettime(ClockId::CLOCK_BOOTTIME).expect("Linux has a boot-time clock").into()
}
