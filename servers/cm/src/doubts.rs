//! Branches that have prepared: asking for their outcomes, carrying those out, and an operator's guesses.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use libtx::services::cm::Guess;
use libtx::services::lm::{self, Durability};
use libtx::services::tm::{self, State, Superior};
use libtx::{Failure, Outcome, Tid, despite_crashes, pause};
use parking_lot::{Mutex, RwLock};

use crate::identity::Key;
use crate::message::Report;
use crate::{Manager, report};

/// Most outcomes come unasked long before this.
const ASKING_PAUSE: Duration = Duration::from_secs(1);

pub struct Doubts {
    /// When to look for transactions that are in doubt. `None` if there can be none.
    due: Mutex<Option<Instant>>,
    is_asking: Mutex<bool>,
    /// Outcomes are carried out side by side, and a guess alone.
    deciding: RwLock<()>,
}

impl Default for Doubts {
    fn default() -> Self {
        let (is_asking, deciding) = Default::default();
        Self { due: Mutex::new(Some(Instant::now())), is_asking, deciding }
    }
}

impl Doubts {
    pub fn suspect(&self) {
        self.due.lock().get_or_insert_with(|| Instant::now() + ASKING_PAUSE);
    }

    pub fn ask_soon(&self) {
        self.due.lock().iter_mut().for_each(|due| *due = Instant::now());
    }
}

impl Manager {
    /// Says whether it has to be called again.
    pub(crate) fn pursue_doubts(self: &Arc<Self>) -> bool {
        let mut is_asking = self.doubts.is_asking.lock();
        let mut due = self.doubts.due.lock();
        if !*is_asking && due.is_some_and(|due| due <= Instant::now()) {
            // The manager may be busy recovering, and the clock must not wait for it.
            *is_asking = self.spawn("doubts", Self::ask_about_doubts).is_ok();
            due.take_if(|_| *is_asking);
        }
        *is_asking || due.is_some()
    }

    fn ask_about_doubts(self: &Arc<Self>) {
        let listed = tm::list(&self.connection);
        let mut doubts = BTreeMap::new();
        let mut has_any = listed.is_err();
        for open in listed.into_iter().flatten() {
            // One that is being committed is in doubt again if the manager dies.
            has_any |= open.superior.is_some();
            doubts.extend(
                open.superior.filter(|_| open.state == State::InDoubt).map(|it| (open.tid, it)),
            );
        }
        let state = self.store.lock().state().clone();
        for guess in &state.guesses {
            // A crash can undo a guess, which the manager does not log.
            if doubts.contains_key(&guess.tid) {
                self.decide(guess.tid, &guess.superior.key, guess.commit).unwrap_or_else(report);
            }
            doubts.extend((!guess.is_wrong).then(|| (guess.tid, guess.superior.clone())));
        }
        for (&tid, Superior { key, .. }) in &doubts {
            let Some(peer) = state.peers.iter().find(|peer| peer.key.to_string() == *key) else {
                continue;
            };
            match self.network.links_to(peer.key).last() {
                Some(link) => self.report_to(link, tid, Report::InDoubt),
                None => self.network.visit(peer.key, true),
            }
        }
        if has_any || !doubts.is_empty() {
            self.doubts.suspect();
        }
        *self.doubts.is_asking.lock() = false;
    }

    /// Carries out the outcome that `peer` gives for its branch `tid`.
    pub(crate) fn learn(&self, peer: Key, tid: Tid, commit: bool) -> Result<(), Failure> {
        pause::point("cm-learned");
        let key = peer.to_string();
        let is_it = |guess: &Guess| guess.tid == tid && guess.superior.key == key;
        let _deciding = self.doubts.deciding.read_recursive();
        let guess = self.store.lock().state().guesses.iter().find(|guess| is_it(guess)).cloned();
        self.decide(tid, &key, guess.as_ref().map_or(commit, |guess| guess.commit))?;
        if commit {
            // The superior forgets once it hears this, so no server here may find its part again.
            despite_crashes(|| {
                lm::release(&self.connection, Tid::new(0, 0), Durability::Forced)?.wait()
            })?;
        }
        if guess.is_none() {
            return Ok(());
        }
        let wrong = self.store.lock().update(|state| {
            state.guesses.retain(|guess| !is_it(guess) || guess.commit != commit);
            let wrong = state.guesses.iter_mut().find(|guess| is_it(guess));
            Ok(wrong.map(|guess| (std::mem::replace(&mut guess.is_wrong, true), guess.clone())))
        })?;
        let Some((was_known, guess)) = wrong else { return Ok(()) };
        let failure = Failure::fault(guess.misjudgement());
        if !was_known {
            report(&failure);
        }
        Err(failure)
    }

    fn decide(&self, tid: Tid, key: &str, commit: bool) -> Result<(), Failure> {
        match despite_crashes(|| tm::decide(&self.connection, tid, key, commit))? {
            Outcome::Unfinished(failure) => Err(failure),
            Outcome::Committed | Outcome::Aborted(_) => Ok(()),
        }
    }

    pub(crate) fn resolve(self: &Arc<Self>, tid: Tid, commit: bool) -> Result<(), Failure> {
        if commit && self.abandon_peers(tid) {
            let unfinished = tm::settle(&self.connection)?.into_iter().find(|(own, _)| *own == tid);
            return unfinished.map_or(Ok(()), |(_, failure)| Err(failure));
        }
        let _deciding = self.doubts.deciding.write();
        let is_acknowledged =
            |guess: &Guess| guess.tid == tid && guess.is_wrong && guess.commit != commit;
        let mut store = self.store.lock();
        if store.state().guesses.iter().any(is_acknowledged) {
            return store.change(|state| state.guesses.retain(|guess| !is_acknowledged(guess)));
        } else if let Some(guess) = store.state().guesses.iter().find(|guess| guess.tid == tid) {
            let resolved = format!("transaction {tid} has been resolved already");
            return Err(Failure::mistake(if guess.is_wrong {
                guess.misjudgement()
            } else {
                resolved
            }));
        }
        drop(store);
        let mut doubts =
            tm::list(&self.connection)?.into_iter().filter(|it| it.state == State::InDoubt);
        let guess = doubts.find(|open| open.tid == tid).and_then(|open| {
            let (label, began, superior) = (open.label, open.began, open.superior?);
            Some(Guess { tid, label, began, superior, commit, is_wrong: false })
        });
        let guess = guess.ok_or(Failure::mistake(format!("transaction {tid} is not in doubt")))?;
        self.store.lock().change(|state| state.guesses.push(guess.clone()))?;
        self.doubts.suspect();
        self.network.rouse();
        self.decide(tid, &guess.superior.key, commit)
    }
}
