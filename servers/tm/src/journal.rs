//! The manager's use of the log. A request is sent at once and its answer awaited later, so that
//! many commit records can share one force.

use std::thread;
use std::time::Duration;

use libtx::services::lm::{self, Durability, Record};
use libtx::services::tm::loss_of;
use libtx::{Connection, Error, Failure, Pending, Refusal, Result, Tid};

const RETRY_DELAY: Duration = Duration::from_millis(2);

/// A request to the log manager that is on its way.
pub struct Sent {
    pub tid: Tid,
    /// The commit record to force, or `None` to release it.
    record: Option<Vec<u8>>,
    pending: Pending<()>,
}

impl Sent {
    pub fn new(connection: &Connection, tid: Tid, record: Option<Vec<u8>>) -> Result<Self> {
        let pending = match &record {
            Some(record) => lm::append(connection, tid, record, Durability::Forced)?,
            // If this is lost, the commit is repeated, which harms nothing.
            None => lm::release(connection, tid, Durability::Written)?,
        };
        Ok(Self { tid, record, pending })
    }

    pub fn is_force(&self) -> bool {
        self.record.is_some()
    }

    /// Waits for the answer. After the inner failure the request has had no effect and never will;
    /// after the outer error, nobody knows.
    pub fn wait(self, connection: &Connection) -> Result<Result<(), Failure>> {
        let Self { tid, record, mut pending } = self;
        loop {
            match pending.wait() {
                Ok(()) => return Ok(Ok(())),
                Err(Error::Refused(Refusal::ServerDied(_))) if record.is_some() => {
                    let logged = read(connection)?.iter().any(|record| record.tid == tid);
                    return Ok(if logged { Ok(()) } else { Err(loss_of(lm::NAME)) });
                }
                Err(error) if is_passing(&error) => thread::sleep(RETRY_DELAY),
                Err(error @ (Error::Failed(_) | Error::Refused(_))) => {
                    return Ok(Err(error.into()));
                }
                Err(error) => return Err(error),
            }
            pending = Self::new(connection, tid, record.clone())?.pending;
        }
    }
}

/// The commit records, however often the log manager dies meanwhile.
pub fn read(connection: &Connection) -> Result<Vec<Record>> {
    loop {
        match lm::read(connection) {
            Err(error) if is_passing(&error) => thread::sleep(RETRY_DELAY),
            result => return result,
        }
    }
}

fn is_passing(error: &Error) -> bool {
    matches!(error, Error::Refused(Refusal::Busy | Refusal::ServerDied(_)))
}
