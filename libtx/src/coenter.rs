//! Concurrent children.

use std::thread;

use parking_lot::Mutex;

use crate::scope::conclude;
use crate::services::tm;
use crate::{Error, Failure, Result, Scope, Tid, Transaction};

/// How many arms of a [`coenter`] must commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Quorum {
    /// Every one.
    All,
    /// The first so many that succeed. `First(1)` is a race.
    First(usize),
}

/// Runs `work` for each of `items`, each on a thread and in a child transaction of its own, which is that
/// thread's default. As soon as the quorum has committed, or no longer can, the other arms are aborted.
///
/// Returns the results of just the quorum, in the order of `items`. Otherwise the error is the first that an
/// arm met, and no arm has any effect. An aborted arm's next call fails, and so does one that waits for a lock
/// or a peer. This returns when all of `work` has. With no default transaction it is one itself, and can fail as
/// [`Scope::run`] does.
///
/// ```no_run
/// # use libtx::{Quorum, Result, coenter};
/// # fn ask(replica: &str) -> Result<u32> { Ok(1) }
/// let answers = coenter(Quorum::First(2), ["a", "b", "c"], |_, replica| ask(replica))?;
/// # Ok::<(), libtx::Error>(())
/// ```
pub fn coenter<I: Send, T: Send>(
    quorum: Quorum,
    items: impl IntoIterator<Item = I>,
    work: impl Fn(&Transaction, I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let items = Vec::from_iter(items);
    let needed = match quorum {
        Quorum::All => items.len(),
        Quorum::First(needed) => needed,
    };
    let too_few =
        || Failure::mistake(format!("{needed} arms must commit, and there are {}", items.len()));
    let spare = items.len().checked_sub(needed).ok_or_else(too_few)?;
    if needed == 0 {
        return Ok(Vec::new());
    }
    conclude(Scope::new("coenter").begin()?, |whole| {
        let arms = items.iter().map(|_| Scope::new("an arm of a coenter").begin());
        let arms: Vec<Transaction> = arms.collect::<Result<_>>()?;
        let running = arms.iter().map(Transaction::tid).collect();
        let tally =
            Mutex::new(Tally { needed, spare, running, won: Vec::new(), errors: Vec::new() });
        thread::scope(|scope| {
            for (index, (arm, item)) in arms.into_iter().zip(items).enumerate() {
                let (work, tally) = (&work, &tally);
                let run = move || {
                    let (tid, mut turn) = (arm.tid(), None);
                    let result = conclude(arm, |arm| {
                        let value = work(arm, item)?;
                        // Arms commit in turn, so that no more do than are wanted.
                        turn.insert(tally.lock()).is_open().then_some(value).ok_or(outrun().into())
                    });
                    let losers = turn.unwrap_or_else(|| tally.lock()).count(tid, index, result);
                    abort_all(whole, losers);
                };
                if let Err(error) = thread::Builder::new().spawn_scoped(scope, run) {
                    let losers = tally.lock().give_up(Error::io("cannot start a thread")(error));
                    abort_all(whole, losers);
                    break;
                }
            }
        });
        tally.into_inner().result()
    })
}

struct Tally<T> {
    needed: usize,
    /// How many may fail.
    spare: usize,
    running: Vec<Tid>,
    won: Vec<(usize, T)>,
    errors: Vec<Error>,
}

impl<T> Tally<T> {
    fn is_open(&self) -> bool {
        self.won.len() < self.needed && self.errors.len() <= self.spare
    }

    /// Returns the arms that are to be aborted.
    fn count(&mut self, tid: Tid, index: usize, result: Result<T>) -> Vec<Tid> {
        self.running.retain(|other| *other != tid);
        match result {
            Ok(value) => self.won.push((index, value)),
            Err(error) => self.errors.push(error),
        }
        if self.is_open() { Vec::new() } else { std::mem::take(&mut self.running) }
    }

    fn give_up(&mut self, error: Error) -> Vec<Tid> {
        self.errors.push(error);
        self.spare = 0;
        std::mem::take(&mut self.running)
    }

    fn result(mut self) -> Result<Vec<T>> {
        if self.won.len() < self.needed {
            return Err(self.errors.swap_remove(0));
        }
        self.won.sort_by_key(|(index, _)| *index);
        Ok(self.won.into_iter().map(|(_, value)| value).collect())
    }
}

/// It does not wait, since one arm's abort can be slow. Each arm waits for its own.
fn abort_all(whole: &Transaction, arms: Vec<Tid>) {
    for tid in arms {
        let abort = tm::Request::Abort { tid, failure: Some(outrun()) };
        // If this is lost, the arm aborts when its work returns.
        whole.connection().send::<()>(tm::NAME, None, &abort, &[]).ok();
    }
}

fn outrun() -> Failure {
    Failure::fault("the other arms of its coenter have settled the matter")
}
