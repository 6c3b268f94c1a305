//! A guardian's records in the log.
//!
//! A transaction that prepares has a record of its own, with its writes. Its commit copies those to the
//! guardian's journal, and then releases the record. None of that is forced: the manager's commit record is
//! released later in the same log, so until this is on disk that is still there.

use std::thread;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::core::{Effects, Part, State};
use super::store::{Action, Write};
use crate::journal::{self, despite_crashes};
use crate::services::lm::{self, Durability};
use crate::services::tm::Stamp;
use crate::{Connection, Failure, Journal, Result, Tid};

/// A checkpoint is due when the entries since the last one take this much, and more than it does.
const MIN_ENTRY_BYTES: usize = 256 * 1024;
/// How far the horizon moves at a time, which is also the longest that a restart waits for it.
const HORIZON_STEP: Duration = Duration::from_secs(1);
const MAX_CLOCK_LEAD: Duration = Duration::from_secs(60);

/// Both a checkpoint and an entry.
#[derive(Serialize, Deserialize)]
struct Batch {
    writes: Vec<Write>,
    horizon: SystemTime,
}

pub struct Stable {
    connection: Connection,
    journal: Journal<Batch, Batch>,
    /// Under timestamp ordering, nothing that began after this has been served. It stands in for the
    /// timestamps of objects, which a crash loses.
    horizon: SystemTime,
    /// What it was at the last crash.
    floor: SystemTime,
}

impl Stable {
    pub fn recover(connection: &Connection, name: &str, state: &mut State) -> Result<Self> {
        let records = despite_crashes(|| lm::read(connection))?;
        let (journal, past) = Journal::<Batch, Batch>::recover(connection, name, &records)?;
        let mut horizon = UNIX_EPOCH;
        for batch in past.checkpoint.into_iter().chain(past.entries) {
            horizon = horizon.max(batch.horizon);
            batch.writes.into_iter().for_each(|write| state.store.install(write));
        }
        for lm::Record { tid, data } in records.iter().filter(|record| record.tid.node() != 0) {
            let (stamp, writes): (Stamp, Vec<Write>) = journal::unwrap(name, data)?;
            let action = Action::from([stamp]);
            writes.into_iter().for_each(|write| state.store.write(&action, write));
            state.parts.insert(*tid, Part { action, unchecked_root: None, is_lost: false });
            let effects =
                Effects { prepared_as: Some(*tid), is_logged: true, ..Effects::default() };
            state.effects.insert(stamp, effects);
        }
        thread::sleep(
            horizon.duration_since(SystemTime::now()).unwrap_or_default().min(HORIZON_STEP),
        );
        Ok(Self { connection: connection.clone(), journal, horizon, floor: horizon })
    }

    /// For a top-level transaction that began at `time`, under timestamp ordering.
    pub fn admit(&mut self, time: SystemTime) -> Result<()> {
        if time <= self.floor {
            return Err(
                Failure::conflict("a server has restarted since this began: try again").into()
            );
        } else if time > SystemTime::now() + MAX_CLOCK_LEAD {
            let message =
                "the caller's clock is over a minute ahead of a server's: set both by NTP";
            return Err(Failure::fault(message).into());
        } else if time > self.horizon {
            let horizon = time + HORIZON_STEP;
            self.journal.append(&Batch { writes: Vec::new(), horizon })?;
            self.horizon = horizon;
        }
        Ok(())
    }

    pub fn write(&mut self, writes: Vec<Write>) -> Result<()> {
        self.journal.write(&Batch { writes, horizon: self.horizon }, Durability::Written)
    }

    /// `snapshot` must have all that has been [written](Self::write), except by transactions whose own
    /// records are still there.
    pub fn checkpoint_if_due(&mut self, snapshot: impl FnOnce() -> Vec<Write>) -> Result<()> {
        if self.journal.entry_bytes < self.journal.checkpoint_bytes.max(MIN_ENTRY_BYTES) {
            return Ok(());
        }
        self.journal.checkpoint(&Batch { writes: snapshot(), horizon: self.horizon })
    }

    pub fn release(&self, tid: Tid) -> Result<()> {
        despite_crashes(|| lm::release(&self.connection, tid, Durability::Written)?.wait())
    }
}

pub fn prepare(connection: &Connection, tid: Tid, stamp: Stamp, writes: &[Write]) -> Result<()> {
    let record = journal::wrap(&(stamp, writes));
    despite_crashes(|| lm::append(connection, tid, &record, Durability::Written)?.wait())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_forms_are_fixed_and_a_newer_one_is_refused() {
        let write = Write { table: "t".into(), key: vec![7].into(), value: Some(vec![8].into()) };
        let stamp = Stamp { time: UNIX_EPOCH + Duration::new(2, 3), origin: Tid::new(4, 5) };
        let prepared = b"\x01\x02\x03\x04\x05\x01\x01t\x01\x07\x01\x01\x08";
        assert_eq!(journal::wrap(&(stamp, &[&write][..])), prepared);
        let batch = Batch { writes: vec![write], horizon: stamp.time };
        assert_eq!(journal::encode(&batch).unwrap(), b"\x01\x01t\x01\x07\x01\x01\x08\x02\x03");
        let newer = journal::unwrap::<Batch>("bank", b"\x02").err().unwrap().to_string();
        assert!(newer.contains("bank have format 2"), "{newer}");
    }
}
