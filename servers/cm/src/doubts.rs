//! Branches that have prepared: asking for their outcomes, carrying those out, and an operator's guesses.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use libtx::services::cm::Guess;
use libtx::services::lm;
use libtx::services::tm::{self, Ballot, State, Superior};
use libtx::{Failure, Outcome, Tid, despite_crashes, pause};
use parking_lot::{Mutex, RwLock};

use crate::link::{Link, LinkId};
use crate::message::{Message, Report};
use crate::{Manager, report};

/// Most outcomes come unasked long before this.
const ASKING_PAUSE: Duration = Duration::from_secs(1);
/// A branch that is bound to a ballot turns to etcd once its superior has said nothing of it for this long.
const PATIENCE: Duration = Duration::from_secs(4);
/// Each has a thread.
const MAX_APPEALS: usize = 64;

pub struct Doubts {
    /// When to look for transactions that are in doubt. `None` if there can be none.
    due: Mutex<Option<Instant>>,
    is_asking: Mutex<bool>,
    /// Outcomes are carried out side by side, and a guess alone.
    deciding: RwLock<()>,
    /// When each bound branch last had word from its superior, and over which link.
    heard: Mutex<HashMap<Tid, (Instant, LinkId)>>,
    /// Those about which etcd is being asked, and those whose verdicts are being carried out.
    appeals: Mutex<HashSet<Tid>>,
    judged: Mutex<HashSet<Tid>>,
}

impl Default for Doubts {
    fn default() -> Self {
        let (is_asking, deciding, heard, appeals, judged) = Default::default();
        Self { due: Mutex::new(Some(Instant::now())), is_asking, deciding, heard, appeals, judged }
    }
}

impl Doubts {
    pub fn suspect(&self) {
        self.due.lock().get_or_insert_with(|| Instant::now() + ASKING_PAUSE);
    }

    pub fn be_patient(&self, branch: Tid, link: LinkId) {
        self.heard.lock().insert(branch, (Instant::now(), link));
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
        let is_fresh = |&mut (time, link): &mut (Instant, _)| {
            time.elapsed() < PATIENCE && self.network.link(link).is_some()
        };
        self.doubts.heard.lock().retain(|_, word| is_fresh(word));
        for (&tid, superior @ Superior { key, ballot, .. }) in &doubts {
            if let Some(ballot) = ballot.filter(|_| !self.is_being_settled(tid)) {
                let guess = state.guesses.iter().find(|guess| guess.tid == tid);
                self.appeal(
                    tid,
                    key,
                    ballot,
                    superior.is_etcd() && guess.is_none_or(|it| it.commit),
                );
            }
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

    fn is_being_settled(&self, tid: Tid) -> bool {
        let Doubts { heard, appeals, judged, .. } = &self.doubts;
        // One that is in doubt and still has its offer is about to send its vote.
        self.is_voting(tid)
            || heard.lock().contains_key(&tid)
            || [appeals, judged].iter().any(|it| it.lock().contains(&tid))
    }

    /// Has etcd end the doubt. After a failure, the next round does so again.
    fn appeal(self: &Arc<Self>, tid: Tid, key: &str, ballot: Ballot, commit: bool) {
        let (key, mut appeals) = (key.to_owned(), self.doubts.appeals.lock());
        let appeal = move |manager: &Arc<Self>| {
            // The rounds of the cluster report what is wrong with etcd.
            let outcome = manager.arbitrate(ballot, commit);
            let Doubts { appeals, judged, .. } = &manager.doubts;
            judged.lock().extend(outcome.is_ok().then_some(tid));
            appeals.lock().remove(&tid);
            if let Ok(commit) = outcome {
                manager.doubts.ask_soon();
                commit.then(|| manager.before_committing());
                manager.learn(&key, tid, commit).ok();
                judged.lock().remove(&tid);
            }
        };
        if appeals.len() < MAX_APPEALS && self.spawn("appeal", appeal).is_ok() {
            appeals.insert(tid);
        }
    }

    /// The manager's own proposal for a transaction that began here, or a standby's for one that it holds.
    pub(crate) fn propose(&self, ballot: Ballot, commit: bool) -> Result<bool, Failure> {
        if !commit {
            return self.arbitrate(ballot, false);
        }
        let is_first = self.doubts.appeals.lock().insert(ballot.tid);
        // The manager may die before it has the answer.
        self.doubts.suspect();
        self.network.rouse();
        let outcome = self.arbitrate(ballot, true);
        is_first.then(|| self.doubts.appeals.lock().remove(&ballot.tid));
        outcome
    }

    /// Keeps the branches of `tid` that have voted from turning to etcd.
    pub(crate) fn ask_for_patience(&self, tid: Tid) {
        for (branch, link) in self.coordinator.waiting_branches(tid) {
            self.network.link(link).inspect(|it| it.send(&Message::Patience { branch: branch.id }));
        }
    }

    pub(crate) fn hear_patience(&self, link: &Link, branch: Tid) {
        if self.doubts.heard.lock().get(&branch).is_some_and(|(_, own)| *own == link.id) {
            self.doubts.be_patient(branch, link.id);
            self.ask_for_patience(branch);
        }
    }

    /// Carries out the outcome of `tid`, whose superior has `key`.
    pub(crate) fn learn(&self, key: &str, tid: Tid, commit: bool) -> Result<(), Failure> {
        pause::point("cm-learned");
        let is_it = |guess: &Guess| guess.tid == tid && guess.superior.key == key;
        let _deciding = self.doubts.deciding.read_recursive();
        let guess = self.store.lock().state().guesses.iter().find(|guess| is_it(guess)).cloned();
        self.decide(tid, key, guess.as_ref().map_or(commit, |guess| guess.commit))?;
        if commit {
            // The superior forgets once it hears this, so no server here may find its part again.
            lm::force(&self.connection)?;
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
        if commit && self.abandon_peers(tid)? {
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
