//! Transactions that follow the shape of a program: each is a child of the default one, and lasts as long
//! as a closure runs.

use std::hash::{BuildHasher, RandomState};
use std::thread;
use std::time::Duration;

use crate::context::{self, Outer, Place};
use crate::services::compensator;
use crate::services::tm::{self, Terms};
use crate::{Compensation, Connection, Error, Failure, Node, Protocol, Result, Tid, Transaction};

const DEFAULT_RETRIES: u32 = 32;
const FIRST_BACK_OFF: Duration = Duration::from_millis(1);
const MAX_BACK_OFF: Duration = Duration::from_millis(250);

/// How a transaction is to begin and end.
///
/// It is a child of the [default transaction](crate::default_transaction), or top-level if there is none.
/// A child's failure spares its parent unless it is [`vital`](Self::vital), and its commit waits for its
/// parent's unless it is [`early`](Self::early).
///
/// ```no_run
/// libtx::Scope::new("rotate the log").run(|transaction| {
///     let files = transaction.files(&["/srv/app"])?;
///     std::fs::rename(files.entry("/srv/app/log")?, files.entry("/srv/app/log.1")?)?;
///     Ok(std::fs::write(files.path("/srv/app/log")?, "")?)
/// })?;
/// # Ok::<(), libtx::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Scope {
    label: String,
    node: Option<Node>,
    retries: Option<u32>,
    is_top: bool,
    is_vital: bool,
    protocol: Protocol,
    compensation: Option<Compensation>,
}

impl Scope {
    /// `label` tells people what it is, in `txn list` and `txn log`.
    pub fn new(label: impl Into<String>) -> Self {
        let (node, retries, is_top, is_vital, protocol, compensation) = Default::default();
        Self { label: label.into(), node, retries, is_top, is_vital, protocol, compensation }
    }

    /// Begins it on `node`, instead of that of the default transaction or of [`Node::from_env`].
    pub fn on(self, node: &Node) -> Self {
        Self { node: Some(node.clone()), ..self }
    }

    /// How often [`run`](Self::run) tries again after a conflict. That is 32 for a top-level transaction,
    /// and 0 for a child, since what is in the way is usually in its parent's way too.
    pub fn retries(self, retries: u32) -> Self {
        Self { retries: Some(retries), ..self }
    }

    /// Makes it independent of the default transaction. It is then neither vital nor early.
    pub fn top(self) -> Self {
        Self { is_top: true, ..self }
    }

    /// Has its parent abort unless it commits.
    pub fn vital(self) -> Self {
        Self { is_vital: true, ..self }
    }

    /// Makes its commit final at once. If its parent or a further ancestor then aborts, `compensation` is
    /// run. It cannot use what those have changed and not committed.
    pub fn early(self, compensation: Compensation) -> Self {
        Self { compensation: Some(compensation), ..self }
    }

    /// As [`Transaction::choose_protocol`].
    pub fn protocol(self, protocol: Protocol) -> Self {
        Self { protocol, ..self }
    }

    /// Runs `work` with a new transaction as the default, and commits that if the result is `Ok`. It aborts
    /// on an error or a panic. After a conflict, `work` is run again in another.
    ///
    /// After [`Error::InDoubt`] it may have committed, and after [`Error::Unfinished`] it has. After any
    /// other error it has aborted.
    pub fn run<T>(&self, mut work: impl FnMut(&Transaction) -> Result<T>) -> Result<T> {
        let (node, outer) = self.surroundings()?;
        let vital = self.vow(&node, outer.as_ref())?;
        let retries = self.retries.unwrap_or(if outer.is_some() { 0 } else { DEFAULT_RETRIES });
        let mut attempt = || {
            let transaction = self.begin_in(&node, outer.clone())?;
            let tid = transaction.tid();
            let result = conclude(transaction, &mut work);
            if result.as_ref().is_err_and(has_aborted) {
                // One that fails or cannot be reached stays in `txn list`.
                compensator::await_after(&node, tid).ok();
            }
            result
        };
        let mut result = attempt();
        for failures in 0..retries {
            if !result.as_ref().is_err_and(Error::is_conflict) {
                break;
            }
            back_off(FIRST_BACK_OFF, MAX_BACK_OFF, failures);
            result = attempt();
        }
        match (vital, &result) {
            (Some(vital), Err(error)) if has_aborted(error) => vital.fail(Some(error.to_failure())),
            (Some(vital), _) => vital.succeed(),
            (None, _) => {}
        }
        result
    }

    /// Begins the transaction, and leaves the rest to the caller. It is not pushed.
    pub fn begin(&self) -> Result<Transaction> {
        let (node, outer) = self.surroundings()?;
        let vital = self.vow(&node, outer.as_ref())?;
        let mut transaction = self.begin_in(&node, outer)?;
        transaction.vital = vital.map(Box::new);
        Ok(transaction)
    }

    fn surroundings(&self) -> Result<(Node, Option<Outer>)> {
        let (node, outer) = context::surroundings(self.node.as_ref())?;
        Ok((node, outer.filter(|_| !self.is_top)))
    }

    fn vow(&self, node: &Node, outer: Option<&Outer>) -> Result<Option<Vital>> {
        let begin = |outer: &Outer| {
            Vital::begin(node, &node.shared_connection()?, outer.tid(), &self.label)
        };
        outer.filter(|_| self.is_vital).map(begin).transpose()
    }

    fn begin_in(&self, node: &Node, outer: Option<Outer>) -> Result<Transaction> {
        let connection = node.shared_connection()?;
        let transaction = match (outer, &self.compensation) {
            (Some(caller), Some(compensation)) => {
                compensation.clone().begin_in(node, &connection, caller, &self.label)
            }
            (outer, _) => {
                let place = outer.map_or(Place::Top, Place::Under);
                Transaction::start_in(node, &connection, place, &self.label, Terms::default())
            }
        }?;
        transaction.choose_protocol(self.protocol).map(|()| transaction)
    }
}

fn has_aborted(error: &Error) -> bool {
    !matches!(error, Error::InDoubt { .. } | Error::Unfinished { .. })
}

/// Runs `work` with `transaction` as the default, and ends that as the result says.
pub(crate) fn conclude<T>(
    transaction: Transaction,
    work: impl FnOnce(&Transaction) -> Result<T>,
) -> Result<T> {
    let pushed = transaction.push();
    let result = work(&transaction);
    drop(pushed);
    let context = transaction.context.clone();
    match result {
        Ok(value) => transaction.commit_or_fail().map(|()| value),
        // A refused write reaches the program as a mere error number, and the reason is the abort's.
        Err(error) => Err(match (context.check_apart(), transaction.abort()) {
            (Err(Error::Failed(refusal)), _) | (_, Some(refusal)) => context.soften(refusal.into()),
            // That was said of another transaction.
            _ if !has_aborted(&error) => error.to_failure().into(),
            _ => error,
        }),
    }
}

/// Sleeps for a random part of a time that doubles with each of `failures`.
#[doc(hidden)]
pub fn back_off(first: Duration, longest: Duration, failures: u32) {
    let fraction = RandomState::new().hash_one(failures) as f64 / u64::MAX as f64;
    thread::sleep(longest_wait(first, longest, failures).mul_f64(fraction));
}

fn longest_wait(first: Duration, longest: Duration, failures: u32) -> Duration {
    first.saturating_mul(2_u32.saturating_pow(failures)).min(longest)
}

/// An empty child whose abort aborts its parent. It stands for all attempts at a vital child, and is
/// there between them too.
#[doc(hidden)]
pub struct Vital(Transaction);

impl Vital {
    pub fn begin(node: &Node, connection: &Connection, parent: Tid, label: &str) -> Result<Self> {
        let terms = Terms { is_vital: true, ..Terms::default() };
        Transaction::start(node, connection, Some(parent), label, terms).map(Self)
    }

    pub fn succeed(self) {
        // It fails only if the parent aborts, whose owner is told.
        self.0.commit().ok();
    }

    pub fn fail(self, failure: Option<Failure>) {
        // If this is lost, so is the parent.
        tm::abort(self.0.connection(), self.0.tid(), failure).ok();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_doubles_up_to_a_bound() {
        let wait = |failures| longest_wait(FIRST_BACK_OFF, MAX_BACK_OFF, failures).as_millis();
        assert_eq!([0, 1, 7, 8, u32::MAX].map(wait), [1, 2, 128, 250, 250]);
    }
}
