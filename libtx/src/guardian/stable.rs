//! A guardian's records in the log.
//!
//! A transaction that prepares has a record of its own, with its writes. Its commit copies those to the
//! guardian's journal, and then releases the record. None of that is forced: the manager's commit record is
//! released later in the same log, so until this is on disk that is still there.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};

use super::core::{Effects, Part, State};
use super::pair::{Ancestry, Mark, Outbox};
use super::store::{Action, Write};
use crate::journal::{self, despite_crashes};
use crate::services::lm::{self, Durability};
use crate::services::tm::{Ballot, Stamp};
use crate::{Connection, Failure, Journal, Result, Tid};

/// A checkpoint is due when the entries since the last one take this much, and more than it does.
const MIN_ENTRY_BYTES: usize = 256 * 1024;
/// How far the horizon moves at a time, which is also the longest that a restart waits for it.
const HORIZON_STEP: Duration = Duration::from_secs(1);
const MAX_CLOCK_LEAD: Duration = Duration::from_secs(60);

/// A checkpoint, an entry, and what is shipped to a standby.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Batch {
    pub writes: Vec<Write>,
    pub horizon: Option<SystemTime>,
    /// For a standby: the writes of each transaction that the primary has prepared, or `None` once it has ended.
    pub held: Vec<(Ballot, Option<Vec<Write>>)>,
    pub identity: Option<Identity>,
    pub ancestry: Ancestry,
}

/// Which copy of a guardian this is.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    pub copy: u64,
    /// That of its objects, once it has led or followed.
    pub lineage: Option<u64>,
    /// Shipments of earlier ones are refused.
    pub session: i64,
    /// It has been told to go on alone, and has seen to it that the other copy does not.
    pub has_left: bool,
    /// It has led or followed since `overwrite` was set, which was meant for the objects that it had then.
    pub has_spent_overwrite: bool,
}

pub struct Stable {
    connection: Connection,
    journal: Journal<Batch, Batch>,
    /// Under timestamp ordering, nothing that began after this has been served. It stands in for the
    /// timestamps of objects, which a crash loses.
    horizon: Option<SystemTime>,
    /// What it was at the last crash.
    floor: Option<SystemTime>,
    pub identity: Option<Identity>,
    pub ancestry: Ancestry,
    /// When this process made its last mark, unless its standby has changed since.
    pub marked: Option<Instant>,
    pub held: BTreeMap<Ballot, Vec<Write>>,
    /// The transactions that have records of their own, and whose writes are not in the journal.
    pub prepared: BTreeMap<Tid, Option<Ballot>>,
    pub outbox: Option<Arc<Outbox>>,
}

impl Batch {
    pub fn extend(&mut self, later: &Self) {
        self.writes.extend_from_slice(&later.writes);
        self.held.extend_from_slice(&later.held);
        self.horizon = self.horizon.max(later.horizon);
        self.ancestry.extend(&later.ancestry);
    }
}

impl Identity {
    pub fn fresh() -> Self {
        Self {
            copy: random(),
            lineage: None,
            session: 0,
            has_left: false,
            has_spent_overwrite: false,
        }
    }
}

pub fn random() -> u64 {
    RandomState::new().hash_one(SystemTime::now())
}

impl Stable {
    pub fn recover(connection: &Connection, name: &str, state: &mut State) -> Result<Self> {
        let records = despite_crashes(|| lm::read(connection))?;
        let (journal, past) = Journal::<Batch, Batch>::recover(connection, name, &records)?;
        let (horizon, floor, identity, ancestry, marked, held, prepared, outbox) =
            Default::default();
        let connection = connection.clone();
        let mut stable = Self {
            connection,
            journal,
            horizon,
            floor,
            identity,
            ancestry,
            marked,
            held,
            prepared,
            outbox,
        };
        for batch in past.checkpoint.into_iter().chain(past.entries) {
            stable.take_in(batch).into_iter().for_each(|write| state.store.install(write));
        }
        for lm::Record { tid, data } in records.iter().filter(|record| record.tid.node() != 0) {
            let (stamp, writes, ballot): (Stamp, Vec<Write>, _) = journal::unwrap(name, data)?;
            let action = Action::from([stamp]);
            writes.into_iter().for_each(|write| state.store.write(&action, write));
            state.parts.insert(*tid, Part { action, unchecked_root: None, is_lost: false });
            let effects =
                Effects { prepared_as: Some(*tid), is_logged: true, ..Effects::default() };
            state.effects.insert(stamp, effects);
            stable.prepared.insert(*tid, ballot);
        }
        stable.pass_horizon();
        Ok(stable)
    }

    /// For a batch that is in the journal. Gives its writes, which are for the store.
    fn take_in(
        &mut self,
        Batch { writes, horizon, held, identity, ancestry }: Batch,
    ) -> Vec<Write> {
        self.ancestry.extend(&ancestry);
        (self.horizon, self.identity) = (self.horizon.max(horizon), identity.or(self.identity));
        for (ballot, writes) in held {
            match writes {
                Some(writes) => self.held.insert(ballot, writes),
                None => self.held.remove(&ballot),
            };
        }
        writes
    }

    /// For one that is about to serve, and knows no timestamps of its objects.
    pub fn pass_horizon(&mut self) {
        let lead = self.horizon.and_then(|time| time.duration_since(SystemTime::now()).ok());
        thread::sleep(lead.unwrap_or_default().min(HORIZON_STEP));
        self.floor = self.horizon;
    }

    /// For a top-level transaction that began at `time`, under timestamp ordering.
    pub fn admit(&mut self, time: SystemTime) -> Result<()> {
        if Some(time) <= self.floor {
            return Err(
                Failure::conflict("a server has restarted since this began: try again").into()
            );
        } else if time > SystemTime::now() + MAX_CLOCK_LEAD {
            let message =
                "the caller's clock is over a minute ahead of a server's: set both by NTP";
            return Err(Failure::fault(message).into());
        } else if Some(time) > self.horizon {
            let horizon = Some(time + HORIZON_STEP);
            self.force(Batch { horizon, ..Batch::default() })?;
            // The transaction's vote waits for a later shipment.
            self.ship(|| Batch { horizon, ..Batch::default() });
        }
        Ok(())
    }

    /// For one that begins to lead, which a process does once. Its mark has the time of the last commit.
    pub fn begin_reign(&mut self, identity: Identity) -> Result<()> {
        let time = self.ancestry.marks.last().map_or(SystemTime::UNIX_EPOCH, |last| last.time);
        let mut ancestry = Ancestry::of(Mark { reign: random(), time });
        // It has been alone since its last mark, so this one must stand for what it committed then.
        if self.ancestry.secured.is_some() && self.identity.is_none_or(|it| it.lineage.is_none()) {
            ancestry.secure_all();
        }
        self.force(Batch { identity: Some(identity), ancestry, ..Batch::default() }).map(drop)
    }

    /// For a primary that is about to commit. Gives the mark that the commit comes after.
    pub fn mark(&mut self) -> Result<Option<Mark>> {
        let age = self.marked.map_or(Duration::MAX, |time| time.elapsed());
        if let Some(mark) = self.ancestry.next(age, SystemTime::now()) {
            let batch = || Batch { ancestry: Ancestry::of(mark), ..Batch::default() };
            self.force(batch())?;
            self.ship(batch);
            self.marked = Some(Instant::now());
        }
        Ok(self.ancestry.marks.last().copied())
    }

    /// For a mark that no takeover can lose. Commits may get here out of order.
    pub fn secure(&mut self, mark: Option<Mark>) -> Result<()> {
        if mark.is_some_and(|mark| !self.ancestry.has_secured(mark)) {
            let ancestry = Ancestry { marks: Vec::new(), secured: mark };
            let batch = Batch { ancestry, ..Batch::default() };
            self.journal.write(&batch, Durability::Written)?;
            self.take_in(batch);
        }
        Ok(())
    }

    /// Gives a ticket, if there can be a standby.
    fn ship(&self, batch: impl FnOnce() -> Batch) -> u64 {
        self.outbox.as_ref().map_or(0, |outbox| outbox.post(&batch()))
    }

    /// For a transaction that has its [record](prepare). Gives a ticket.
    pub fn hold(&mut self, tid: Tid, ballot: Option<Ballot>, writes: &[Write]) -> u64 {
        self.prepared.insert(tid, ballot);
        let held = || Vec::from_iter(ballot.map(|ballot| (ballot, Some(writes.into()))));
        self.ship(|| Batch { held: held(), ..Batch::default() })
    }

    /// Logs the writes of a mutex, or of `committing`. Gives a ticket.
    pub fn write(&mut self, writes: Vec<Write>, committing: Option<Tid>) -> Result<u64> {
        let batch = Batch { writes, ..Batch::default() };
        self.journal.write(&batch, Durability::Written)?;
        let held = committing.map(|tid| self.let_go(tid)).unwrap_or_default();
        Ok(self.ship(|| Batch { held, ..batch }))
    }

    /// What tells a standby that `tid` has ended. No later snapshot has it as prepared.
    fn let_go(&mut self, tid: Tid) -> Vec<(Ballot, Option<Vec<Write>>)> {
        Vec::from_iter(self.prepared.remove(&tid).flatten().map(|ballot| (ballot, None)))
    }

    /// Gives the writes, once the batch is on disk.
    pub fn force(&mut self, batch: Batch) -> Result<Vec<Write>> {
        self.journal.append(&batch)?;
        Ok(self.take_in(batch))
    }

    pub fn identify(&mut self, identity: Identity) -> Result<()> {
        self.force(Batch { identity: Some(identity), ..Batch::default() }).map(drop)
    }

    /// The same for a batch that replaces all else.
    pub fn replace(&mut self, batch: Batch) -> Result<Vec<Write>> {
        self.journal.checkpoint(&batch)?;
        (self.held, self.ancestry) = Default::default();
        Ok(self.take_in(batch))
    }

    /// `snapshot` must have all that has been [written](Self::write), except by transactions whose own
    /// records are still there.
    pub fn checkpoint_if_due(&mut self, snapshot: impl FnOnce() -> Vec<Write>) -> Result<()> {
        if self.journal.entry_bytes < self.journal.checkpoint_bytes.max(MIN_ENTRY_BYTES) {
            return Ok(());
        }
        let held =
            self.held.iter().map(|(ballot, writes)| (*ballot, Some(writes.clone()))).collect();
        let (horizon, identity, ancestry) = (self.horizon, self.identity, self.ancestry.clone());
        self.journal.checkpoint(&Batch { writes: snapshot(), horizon, held, identity, ancestry })
    }

    pub fn snapshot_for_standby(&self, state: &State) -> Batch {
        let held = self.prepared.iter().filter_map(|(tid, ballot)| {
            Some(((*ballot)?, Some(state.store.writes_of(&state.parts.get(tid)?.action))))
        });
        let (writes, horizon) = (state.store.snapshot(), self.horizon);
        Batch {
            writes,
            horizon,
            held: held.collect(),
            identity: None,
            ancestry: self.ancestry.clone(),
        }
    }

    /// For a transaction that has aborted, or whose writes are in the journal and safe with the standby.
    pub fn release(&mut self, tid: Tid) -> Result<()> {
        despite_crashes(|| lm::release(&self.connection, tid, Durability::Written)?.wait())?;
        let held = self.let_go(tid);
        (!held.is_empty()).then(|| self.ship(|| Batch { held, ..Batch::default() }));
        Ok(())
    }
}

pub fn prepare(
    connection: &Connection,
    tid: Tid,
    fields: (Stamp, &[Write], Option<Ballot>),
) -> Result<()> {
    let record = journal::wrap(&fields);
    despite_crashes(|| lm::append(connection, tid, &record, Durability::Written)?.wait())
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use super::*;

    #[test]
    fn the_stored_forms_are_fixed_and_a_newer_one_is_refused() {
        let write = Write { table: "t".into(), key: vec![7].into(), value: Some(vec![8].into()) };
        let stamp = Stamp { time: UNIX_EPOCH + Duration::new(2, 3), origin: Tid::new(4, 5) };
        let prepared = b"\x01\x02\x03\x04\x05\x01\x01t\x01\x07\x01\x01\x08\x01\x06\x07\x08\x04\x05";
        let ballot = Ballot { cluster: 6, coordinator: 7, number: 8, tid: stamp.origin };
        assert_eq!(journal::wrap(&(stamp, &[&write][..], Some(ballot))), prepared);
        let identity = Some(Identity {
            copy: 1,
            lineage: Some(2),
            session: 3,
            has_left: false,
            has_spent_overwrite: true,
        });
        let batch = Batch {
            writes: vec![write],
            horizon: Some(stamp.time),
            held: vec![(ballot, None)],
            identity,
            ancestry: Ancestry::of(Mark { reign: 9, time: stamp.time }),
        };
        let stored = b"\x01\x01t\x01\x07\x01\x01\x08\x01\x02\x03\x01\x06\x07\x08\x04\x05\x00\x01\x01\x01\x02\x06\x00\x01\x01\x09\x02\x03\x00";
        assert_eq!(journal::encode(&batch).unwrap(), stored);
        let newer = journal::unwrap::<Batch>("bank", b"\x02").err().unwrap().to_string();
        assert!(newer.contains("bank have format 2"), "{newer}");
    }
}
