//! What the server asks of the log manager and of the transaction manager.

use libtx::services::lm::{self, Durability};
use libtx::services::tm;
use libtx::{Connection, Failure, Result, Tid};

/// See [`lm`] and [`tm`] for what each call promises.
pub trait Peers: Send + Sync {
    fn append(&self, tid: Tid, record: &[u8], durability: Durability) -> Result<()>;
    fn release(&self, tid: Tid, durability: Durability) -> Result<()>;
    fn records(&self) -> Result<Vec<lm::Record>>;
    fn doom(&self, tid: Tid, failure: Failure) -> Result<()>;
    fn parent(&self, tid: Tid) -> Result<Option<Tid>>;
    fn is_aborting(&self, tid: Tid) -> Result<bool>;
}

impl Peers for Connection {
    fn append(&self, tid: Tid, record: &[u8], durability: Durability) -> Result<()> {
        lm::append(self, tid, record, durability)?.wait()
    }

    fn release(&self, tid: Tid, durability: Durability) -> Result<()> {
        lm::release(self, tid, durability)?.wait()
    }

    fn records(&self) -> Result<Vec<lm::Record>> {
        lm::read(self)
    }

    fn doom(&self, tid: Tid, failure: Failure) -> Result<()> {
        tm::doom(self, tid, failure)
    }

    fn parent(&self, tid: Tid) -> Result<Option<Tid>> {
        tm::parent(self, tid)
    }

    fn is_aborting(&self, tid: Tid) -> Result<bool> {
        let found = tm::list(self)?.into_iter().find(|open| open.tid == tid);
        Ok(found.is_none_or(|open| open.state == tm::State::Aborting))
    }
}
