//! The I/O around the [`Superior`]: the local manager's steps, the log, and the links.

use std::collections::{BTreeSet, HashMap};
use std::iter;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use libtx::services::fs::{Attachment, Base, Fate};
use libtx::services::lm::{self, Durability};
use libtx::services::{fs, tm};
use libtx::{Failure, Protocol, Result, Tid, Vote, despite_crashes, pause, wire};
use parking_lot::{Condvar, Mutex};

use crate::history::Record;
use crate::identity::Key;
use crate::link::{Link, LinkId};
use crate::message::{Ask, Message, Purpose};
use crate::orphans::Life;
use crate::superior::{Action, Answer, Branch, Input, Step, Superior};
use crate::vigil::{self, Open};
use crate::{Manager, report};

/// A record is this byte, and then a [`Record`] in postcard's encoding.
const RECORD_VERSION: u8 = 1;

/// How long a commit waits for a peer that is out of touch before it counts as unfinished.
const COMMIT_PATIENCE: Duration = Duration::from_secs(10);
/// An abort needs no answer, but its user would like to find the processes gone.
const ABORT_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Coordinator {
    state: Mutex<State>,
    answered: Condvar,
}

#[derive(Default)]
struct State {
    machine: Superior,
    answers: HashMap<Tid, Answer>,
    /// The records that may be in the log.
    logged: HashMap<Tid, Record>,
}

impl Coordinator {
    pub fn uses(&self, link: LinkId) -> bool {
        self.state.lock().machine.uses(link)
    }

    pub fn unreached(&self) -> BTreeSet<Key> {
        self.state.lock().machine.unreached()
    }

    pub fn branches(&self, tid: Tid) -> Vec<Branch> {
        self.state.lock().machine.branches(tid).copied().collect()
    }

    pub fn owner_of(&self, branch: Branch) -> Option<Tid> {
        let machine = &self.state.lock().machine;
        machine.transactions().find(|&tid| machine.branches(tid).any(|own| *own == branch))
    }

    pub fn all_branches(&self) -> BTreeSet<Branch> {
        let machine = &self.state.lock().machine;
        machine.transactions().flat_map(|tid| machine.branches(tid)).copied().collect()
    }

    pub fn working_branches(&self, tid: Tid) -> Vec<(Branch, LinkId)> {
        self.state.lock().machine.working_branches(tid).collect()
    }

    pub fn waiting_branches(&self, tid: Tid) -> Vec<(Branch, LinkId)> {
        self.state.lock().machine.waiting_branches(tid).collect()
    }

    pub fn running(&self) -> Vec<Tid> {
        self.state.lock().machine.running().collect()
    }

    /// Runs `action` if `tid` has not been told of its end, and before it is.
    pub fn if_running(&self, tid: Tid, action: impl FnOnce()) {
        let state = self.state.lock();
        state.machine.running().any(|running| running == tid).then(action);
    }

    pub fn transactions(&self) -> Vec<Tid> {
        self.state.lock().machine.transactions().collect()
    }
}

impl Manager {
    pub(crate) fn recover_commits(self: &Arc<Self>) -> Result<()> {
        for record in despite_crashes(|| lm::read(&self.connection))? {
            if record.tid.node() == vigil::RECORD_NODE {
                self.recover_notes(record)?;
                continue;
            }
            let lm::Record { tid, data } = record;
            let record = match data.split_first() {
                Some((&RECORD_VERSION, fields)) => wire::decode::<Record>(fields).ok(),
                _ => None,
            };
            let record = record.ok_or(Failure::fault(format!(
                "the peers of transaction {tid} are logged in a format that this txn does not read: \
                 run `txn recover` with the txn that wrote it"
            )))?;
            self.step(Input::Recovered { tid, branches: record.branches.clone() });
            self.coordinator.state.lock().logged.insert(tid, record);
        }
        Ok(())
    }

    /// The actions are carried out under the machine's lock, so that they keep their order.
    pub(crate) fn step(self: &Arc<Self>, input: Input) {
        let mut state = self.coordinator.state.lock();
        for action in state.machine.step(input) {
            // Without a thread the vote still aborts it, and `txn recover` still settles it.
            match action {
                Action::Send { link, branch, order } => {
                    self.counters.commit_messages_sent.fetch_add(1, Ordering::Relaxed);
                    self.network
                        .link(link)
                        .inspect(|it| it.send(&Message::Order { branch, order }));
                }
                Action::Answer { tid, answer } => {
                    state.answers.insert(tid, answer);
                    self.coordinator.answered.notify_all();
                }
                Action::Abort { tid, failure } => self
                    .spawn("abort", move |it| drop(tm::abort(&it.connection, tid, Some(failure))))
                    .unwrap_or_else(report),
                Action::Settle => self
                    .spawn("settle", |it| drop(tm::settle(&it.connection)))
                    .unwrap_or_else(report),
            }
        }
    }

    /// Gives `tid` a branch on the peer at the end of `link`.
    pub(crate) fn spread(
        self: &Arc<Self>,
        tid: Tid,
        link: &Link,
        mut purpose: Purpose,
    ) -> Result<Tid, Failure> {
        let open = self.take_stock()?;
        let mut top = tid;
        for tid in iter::successors(Some(tid), |tid| open.get(tid)?.parent) {
            top = tid;
            let Some(terms) = fs::terms(&self.connection, tid)? else { continue };
            check_terms(&terms, &purpose)?;
            if let Purpose::Command(coverage) | Purpose::Volume(coverage) = &mut purpose
                && open.get(&tid).is_none_or(|it| it.parent.is_none())
            {
                coverage.undoable = terms.undoable;
            }
        }
        if open.get(&top).is_some_and(|it| it.protocol == Protocol::NonBlocking) {
            self.check_fellow(link)?;
        }
        (!matches!(purpose, Purpose::Services | Purpose::Replica(_)))
            .then(|| self.history.note_files(tid));
        let hold = self.releases.hold(top);
        self.resume(&hold, link, &open)?;
        self.open_on(link, tid, &open, purpose)
    }

    pub(crate) fn open_on(
        self: &Arc<Self>,
        link: &Link,
        tid: Tid,
        open: &Open,
        purpose: Purpose,
    ) -> Result<Tid, Failure> {
        let lineage = self.standings(tid, open, link);
        let top = lineage[0].origin;
        let label = open.get(&top).map(|top| top.label.clone()).unwrap_or_default();
        let root = self.branches.root_of(top).unwrap_or(top);
        let stamps = lineage.iter().map(|it| open.get(&it.origin).map(|it| it.stamp));
        let stamps = stamps.collect::<Option<_>>().ok_or_else(crate::branches::lost)?;
        let branch = link.ask(Ask::Open { root, lineage, stamps, label, purpose })?;
        self.step(Input::Spread { tid, link: link.id, branch });
        self.note_spread(tid, link.life, Some(&link.name()));
        self.share_reliances();
        Ok(branch)
    }

    /// For the usage figures and for traces.
    pub(crate) fn note_spread(&self, tid: Tid, life: Life, peer: Option<&str>) {
        if life.node() != self.bulletin.life.node() {
            // If the manager is out of reach, the transaction aborts.
            tm::note_spread(&self.connection, tid, life.node(), peer.map(Into::into)).ok();
        }
    }

    fn tell(self: &Arc<Self>, tid: Tid, step: Step) -> Answer {
        let hold = self.releases.hold(tid);
        hold.drop_tokens();
        if step != Step::Abort {
            // If the manager is out of reach, this transaction aborts or is decided already.
            let open = self.take_stock().unwrap_or_default();
            let offer =
                open.get(&tid).filter(|_| step == Step::Prepare).and_then(|it| self.offer_for(it));
            offer.into_iter().for_each(|offer| self.step(Input::Offer { tid, offer }));
        }
        self.step(Input::Told { tid, step });
        drop(hold);
        self.network.rouse();
        let patience = if step == Step::Abort { ABORT_PATIENCE } else { COMMIT_PATIENCE };
        loop {
            let mut state = self.coordinator.state.lock();
            let is_awaited = |state: &mut State| !state.answers.contains_key(&tid);
            self.coordinator.answered.wait_while_for(&mut state, is_awaited, patience);
            if let Some(answer) = state.answers.remove(&tid) {
                return answer;
            }
            drop(state);
            self.step(Input::Overdue { tid });
        }
    }

    pub(crate) fn prepare(self: &Arc<Self>, tid: Tid) -> Vote {
        let record = self.history.take(tid);
        let branches = match self.tell(tid, Step::Prepare) {
            Answer::Prepared(branches) => branches,
            Answer::Bound(branches) => match self.bind_to_ballot(tid) {
                Ok(_) => branches,
                Err(failure) => {
                    self.abort(tid);
                    return Vote::Abort(failure);
                }
            },
            Answer::Failed(failure) => {
                self.note_refusal();
                return Vote::Abort(self.fail(tid, failure));
            }
            _ => Vec::new(),
        };
        self.before_committing();
        if branches.is_empty() {
            return Vote::ReadOnly;
        }
        pause::point("cm-voted");
        let record = Record { branches, ..record };
        self.coordinator.state.lock().logged.insert(tid, record.clone());
        let record = wire::encode(&(RECORD_VERSION, record));
        match lm::append(&self.connection, tid, &record, Durability::Written)
            .and_then(|it| it.wait())
        {
            Ok(()) => Vote::Recoverable,
            Err(error) => {
                self.abort(tid);
                Vote::Abort(error.into())
            }
        }
    }

    pub(crate) fn commit(self: &Arc<Self>, tid: Tid) -> Result<(), Failure> {
        let answer = self.tell(tid, Step::Commit);
        // Without this, an undo would take back only this node's part.
        let record = self.coordinator.state.lock().logged.get(&tid).cloned();
        record.map(|record| self.remember(tid, record)).transpose()?;
        match answer {
            Answer::Failed(failure) => Err(failure),
            Answer::Unreached(peers) => {
                if peers.iter().any(|&peer| self.store.lock().state().peer(peer).is_none()) {
                    return Err(Failure::fault(format!(
                        "a peer was removed before it had committed: pair it again, or give it up with \
                         `txn resolve {tid} commit`, after which it may abort its part"
                    )));
                }
                let names = BTreeSet::from_iter(peers.into_iter().map(|peer| self.name_of(peer)));
                let names = Vec::from_iter(names);
                Err(Failure::fault(format!(
                    "there is no word from {}: it commits there as soon as that can be reached",
                    names.join(", ")
                )))
            }
            _ => {
                pause::point("cm-committed");
                self.release(tid)
            }
        }
    }

    /// Stops waiting for the removed peers of a commit, and says whether it had any.
    pub(crate) fn abandon_peers(self: &Arc<Self>, tid: Tid) -> Result<bool, Failure> {
        let mut removed =
            Vec::from_iter(self.coordinator.state.lock().machine.unreached_branches(tid));
        removed.retain(|it| self.store.lock().state().peer(it.peer).is_none());
        if !removed.is_empty() {
            let ballot = self.take_stock()?.remove(&tid).and_then(|open| open.superior?.ballot);
            ballot.map(|ballot| self.keep_for_good(ballot)).transpose()?;
        }
        removed.iter().for_each(|&branch| self.step(Input::Abandon { tid, branch }));
        Ok(!removed.is_empty())
    }

    pub(crate) fn abort(self: &Arc<Self>, tid: Tid) {
        self.history.take(tid);
        self.note_if_lost(tid);
        self.bulletin.notes.lock().note_abort(tid, self.bulletin.now());
        if self.tell(tid, Step::Abort) == Answer::Done {
            self.bulletin.notes.lock().retract(tid, self.bulletin.now());
        }
        // If the record stays, it is presumed aborted again.
        self.release(tid).unwrap_or_else(report);
    }

    pub(crate) fn promote(self: &Arc<Self>, child: Tid, parent: Tid) -> Result<(), Failure> {
        let has_files = self.history.take(child).has_files;
        match self.tell(child, Step::Promote { parent }) {
            Answer::Failed(failure) => Err(self.fail(child, failure)),
            _ => {
                has_files.then(|| self.history.note_files(parent));
                self.share_reliances();
                Ok(())
            }
        }
    }

    /// For a transaction that this server refuses. It waits for no branch to acknowledge that.
    fn fail(&self, tid: Tid, failure: Failure) -> Failure {
        self.bulletin.notes.lock().note_abort(tid, self.bulletin.now());
        failure
    }

    fn release(&self, tid: Tid) -> Result<(), Failure> {
        if self.coordinator.state.lock().logged.contains_key(&tid) {
            despite_crashes(|| lm::release(&self.connection, tid, Durability::Written)?.wait())?;
            self.coordinator.state.lock().logged.remove(&tid);
        }
        Ok(())
    }
}

/// Refuses to spread a transaction whose promises would not hold on the peer.
fn check_terms(terms: &Attachment, purpose: &Purpose) -> Result<(), Failure> {
    let problem = if terms.fate != Fate::Apply || matches!(terms.base, Base::Open(_)) {
        "open work stays on one machine, and what is done on a peer would commit at once: \
         leave out --keep or --in, and review it with --ask or --dry-run"
    } else if terms.serializable && !matches!(purpose, Purpose::Replica(_)) {
        "a serializable transaction stays on one machine: leave out --isolation"
    } else {
        return Ok(());
    };
    Err(Failure::mistake(problem))
}
