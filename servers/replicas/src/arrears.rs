//! A node that has left a replica behind, or has seen one that is, sees to it that it catches up.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use libtx::services::fs::Remote;
use libtx::services::replicas::NAME;
use libtx::{Error, FailureKind, Result, text};

use crate::Server;
use crate::copies::Copy;
use crate::holding::Access;
use crate::quorum::Claim;

const ROUND: Duration = Duration::from_secs(1);
/// After a replica that answers could not be brought up to date.
const MAX_PAUSE: Duration = Duration::from_secs(300);

impl Server {
    /// In the default transaction: all replicas are to reach `version`.
    pub fn owe(&self, copy: &Copy, version: u64) -> Result<()> {
        self.arrears
            .update(&copy.replicas, |owed| Ok(owed.replace(version.max(owed.unwrap_or(0)))))?;
        let server = self.clone();
        self.guardian.on_outcome(move |_| {
            *server.is_stirred.lock() = true;
            server.stirred.notify_all();
        })
    }

    pub fn note_laggard(&self, copy: &Copy, version: u64) -> Result<()> {
        match self.arrears.peek(&copy.replicas)? {
            known if known.committed.is_some() || known.is_changing => Ok(()),
            _ => self.scope("note a replica that is behind").run(|_| self.owe(copy, version)),
        }
    }

    /// Runs until the node stops, which it keeps from being idle while anything is owed.
    pub fn pay_arrears(&self) {
        let mut setbacks = HashMap::<Vec<Remote>, (Instant, Duration)>::new();
        loop {
            let Ok(all) = self.arrears.peek_all() else { return };
            setbacks.retain(|replicas, _| all.contains_key(replicas));
            if self.guardian.hold_node(!all.is_empty()).is_err() {
                return;
            }
            for (replicas, owed) in
                all.iter().filter_map(|(key, peek)| Some((key, peek.committed?)))
            {
                let setback = setbacks.get(replicas).copied();
                if setback.is_none_or(|(time, pause)| time.elapsed() >= pause)
                    && let Err(error) = self.pay(replicas, owed)
                {
                    let is_passing = error.is_conflict() || matches!(error, Error::Disconnected);
                    let pause =
                        setback.filter(|_| !is_passing).map_or(ROUND, |it| MAX_PAUSE.min(2 * it.1));
                    (setback.is_none() && !is_passing).then(|| text::report(NAME, &error));
                    setbacks.insert(replicas.clone(), (Instant::now(), pause));
                }
            }
            let mut is_stirred = self.is_stirred.lock();
            self.stirred.wait_while(&mut is_stirred, |is_stirred| all.is_empty() && !*is_stirred);
            *is_stirred = false;
            drop(is_stirred);
            if !all.is_empty() {
                std::thread::sleep(ROUND);
            }
        }
    }

    fn pay(&self, replicas: &Vec<Remote>, owed: u64) -> Result<()> {
        let poll = self.poll(replicas, Access::Glance)?;
        let Ok(Some(newest)) = poll.newest(replicas) else { return Ok(()) };
        let lags =
            |claim: &&Claim| newest.counts(claim) && claim.version() < owed.min(newest.version);
        if poll.claims().iter().any(lags) {
            return self.align(&self.copy_of(replicas.clone())?, false).map(drop);
        }
        // One that is no peer or no member any more is not waited for.
        let has_all =
            poll.claims().iter().filter(|it| newest.counts(it)).count() == newest.members.len();
        if has_all
            || poll
                .0
                .iter()
                .all(|it| it.as_ref().err().is_none_or(|why| why.kind == FailureKind::Mistake))
        {
            let settle = |now: &mut Option<u64>| Ok(now.take_if(|now| *now <= owed));
            self.scope("note that the replicas have caught up")
                .run(|_| self.arrears.update(replicas, settle))?;
        }
        Ok(())
    }
}
