//! The standby's side: taking shipments, and settling what it holds before it takes over.

use std::collections::BTreeMap;
use std::thread;

use super::Pair;
use super::outbox::{Heading, Shipment};
use crate::guardian::core::Core;
use crate::guardian::stable::{Batch, Identity, Stable};
use crate::guardian::store::Store;
use crate::services::cm;
use crate::services::tm::Ballot;
use crate::{Error, Failure, Result, text, wire};

/// So many ask etcd side by side.
const MAX_APPEALS: usize = 32;

#[derive(Default)]
pub struct Inbox {
    /// What etcd last said. A primary of any other has nothing to say here.
    pub lineage: Option<u64>,
    stream: Option<Arrivals>,
}

struct Arrivals {
    heading: Heading,
    next_number: u64,
    has_snapshot: bool,
    bytes: Vec<u8>,
}

impl Core {
    pub(in crate::guardian) fn receive(&self, shipment: Shipment) -> Result<()> {
        let Shipment { heading, number, ends_batch, bytes } = shipment;
        let name = &self.options.name;
        let stale = || Failure::conflict(format!("this copy of {name} does not follow that one"));
        let pair = self.pair.as_ref().ok_or_else(stale)?;
        let mut inbox = pair.inbox.lock();
        if number == 0 {
            let stable = self.stable.lock();
            let own = stable.identity.ok_or_else(stale)?;
            // What it commits outside a pair has no marks, so the snapshot's could not show that to be missing.
            let is_marked = own.lineage.is_some() && stable.ancestry.secured.is_some();
            drop(stable);
            let is_kin = own.lineage == Some(heading.lineage);
            let is_late = |it: &Arrivals| {
                it.heading.lineage == heading.lineage && it.heading.session >= heading.session
            };
            if pair.outbox.is_leading()
                || heading.recipient != own.copy
                || inbox.lineage != Some(heading.lineage)
                || (is_kin && heading.session < own.session)
                || inbox.stream.as_ref().is_some_and(is_late)
            {
                return Err(stale().into());
            } else if !is_kin && !is_marked && !self.is_blank() {
                self.check_overwrite(pair, "objects that did not come from its primary")?;
            }
            inbox.stream =
                Some(Arrivals { heading, next_number: 0, has_snapshot: false, bytes: Vec::new() });
        }
        let is_next = |it: &&mut Arrivals| (it.heading, it.next_number) == (heading, number);
        let stream = inbox.stream.as_mut().filter(is_next).ok_or_else(stale)?;
        stream.bytes.extend(bytes);
        if ends_batch {
            let mut batch: Batch = wire::decode(&std::mem::take(&mut stream.bytes))?;
            batch.ancestry.secure_all();
            match stream.has_snapshot {
                false => self.take_snapshot(pair, heading, batch)?,
                // It only asks whether it is still the primary.
                true if batch == Batch::default() => {}
                true => self.take_batch(&mut self.stable.lock(), batch)?,
            }
            stream.has_snapshot = true;
        }
        stream.next_number += 1;
        Ok(())
    }

    fn check_overwrite(&self, pair: &Pair, possessions: &str) -> Result<(), Failure> {
        let is_spent = self.stable.lock().identity.is_some_and(|own| own.has_spent_overwrite);
        let remedy = match (pair.may_be_overwritten, is_spent) {
            (true, false) => return Ok(()),
            (true, true) => {
                "overwrite = true works once: take it out, restart its node, and do the same to put it back"
            }
            (false, _) => "set overwrite = true for it in node.toml, and restart its node",
        };
        let message = format!(
            "the standby has {possessions}. If it has the right ones, stop the primary, and give the \
             standby role = \"alone\". If they are not wanted, {remedy}"
        );
        *pair.hitch.lock() = Some(message.clone());
        Err(Failure::mistake(message))
    }

    fn is_blank(&self) -> bool {
        let stable = self.stable.lock();
        stable.held.is_empty() && stable.prepared.is_empty() && self.state.lock().store.is_empty()
    }

    fn take_snapshot(
        &self,
        pair: &Pair,
        Heading { lineage, session, recipient }: Heading,
        batch: Batch,
    ) -> Result<()> {
        let is_covered = batch.ancestry.covers(&self.stable.lock().ancestry);
        if !is_covered && !self.is_blank() {
            self.check_overwrite(pair, "commits that its primary lacks")?;
        }
        pair.hitch.lock().take();
        self.drop_prepared()?;
        let identity = Some(pair.identity(recipient, lineage, session));
        let (mut stable, mut store) = (self.stable.lock(), Store::new(self.options.concurrency));
        stable
            .replace(Batch { identity, ..batch })?
            .into_iter()
            .for_each(|write| store.install(write));
        self.state.lock().store = store;
        Ok(())
    }

    fn take_batch(&self, stable: &mut Stable, batch: Batch) -> Result<()> {
        let writes = stable.force(batch)?;
        let mut state = self.state.lock();
        writes.into_iter().for_each(|write| state.store.install(write));
        drop(state);
        self.checkpoint_if_due(stable);
        Ok(())
    }

    /// For one that was the primary. Its successor had those transactions too, and has settled them.
    pub(super) fn drop_prepared(&self) -> Result<()> {
        let tids = Vec::from_iter(self.stable.lock().prepared.keys().copied());
        for tid in tids {
            self.stable.lock().release(tid)?;
            crate::Service::abort(self, tid);
        }
        Ok(())
    }

    /// Takes no more shipments but those of `session` or a later one, and has etcd end all that it holds. A primary
    /// that gave up on this copy may have let go of the decisions, so only a swap of the roles after this proves
    /// the result right. `guess` is for those whose cluster is gone.
    pub(super) fn settle(
        &self,
        inbox: &mut Inbox,
        session: i64,
        guess: Option<bool>,
    ) -> Result<()> {
        inbox.stream = None;
        let (held, identity) = {
            let stable = self.stable.lock();
            (stable.held.clone(), stable.identity)
        };
        let outcomes = self.appeal(&Vec::from_iter(held.keys().copied()), guess)?;
        let committed = held.iter().filter(|(ballot, _)| outcomes[ballot]);
        let batch = Batch {
            writes: committed.flat_map(|(_, writes)| writes).cloned().collect(),
            held: held.keys().map(|ballot| (*ballot, None)).collect(),
            identity: identity.map(|own| Identity { session: own.session.max(session), ..own }),
            ..Batch::default()
        };
        self.take_batch(&mut self.stable.lock(), batch)
    }

    fn outcome_of(&self, ballot: Ballot, guess: Option<bool>) -> Result<bool> {
        match cm::arbitrate(&self.connection, ballot, false) {
            Err(Error::Failed(failure)) if failure == cm::lost_cluster() => {
                let (name, tid) = (&self.options.name, ballot.tid);
                let commit = guess.ok_or_else(|| {
                    Failure::mistake(format!(
                        "{name} holds a part of its coordinator's transaction {tid}, and the cluster that \
                         decides it is gone: beside role = \"alone\", set resolve = \"commit\" or \"abort\", \
                         as its other parts have ended"
                    ))
                })?;
                let end = if commit { "commits" } else { "aborts" };
                text::report(
                    name,
                    format_args!("this copy {end} transaction {tid}, as node.toml says"),
                );
                Ok(commit)
            }
            outcome => outcome,
        }
    }

    fn appeal(&self, ballots: &[Ballot], guess: Option<bool>) -> Result<BTreeMap<Ballot, bool>> {
        let ask = |ballot| Ok((ballot, self.outcome_of(ballot, guess)?));
        let mut outcomes = BTreeMap::new();
        for some in ballots.chunks(MAX_APPEALS) {
            outcomes.extend(thread::scope(|scope| {
                let start =
                    |&ballot| thread::Builder::new().spawn_scoped(scope, move || ask(ballot));
                let threads = some.iter().map(start).collect::<Result<Vec<_>, _>>();
                let threads = threads.map_err(Error::io("cannot start a thread"))?.into_iter();
                threads
                    .map(|it| it.join().expect("it only makes a call"))
                    .collect::<Result<Vec<_>>>()
            })?);
        }
        Ok(outcomes)
    }
}
