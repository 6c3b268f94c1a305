//! What the server asks of the other servers.

use std::collections::HashMap;
use std::ffi::OsString;
use std::os::fd::OwnedFd;

use libtx::services::fs::{Remote, Visit};
use libtx::services::lm::{self, Durability};
use libtx::services::{cm, tm};
use libtx::{Connection, Failure, Result, Tid};

/// See [`lm`], [`tm`] and [`cm`] for what each call promises.
pub trait Peers: Send + Sync {
    fn append(&self, tid: Tid, record: &[u8], durability: Durability) -> Result<()>;
    fn release(&self, tid: Tid, durability: Durability) -> Result<()>;
    fn records(&self) -> Result<Vec<lm::Record>>;
    fn doom(&self, tid: Tid, failure: Failure) -> Result<()>;
    fn parent(&self, tid: Tid) -> Result<Option<Tid>>;
    fn is_aborting(&self, tid: Tid) -> Result<bool>;
    /// Whether it has a part on another node.
    fn is_spread(&self, tid: Tid) -> Result<bool>;
    /// With the names of the peers that they wait for.
    fn in_doubt(&self) -> Result<HashMap<Tid, String>>;
    fn visit(&self, tid: Tid, remote: &Remote, visit: &Visit) -> Result<(OwnedFd, OsString)>;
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

    fn is_spread(&self, tid: Tid) -> Result<bool> {
        let found = tm::list(self)?.into_iter().find(|open| open.tid == tid);
        Ok(found.is_some_and(|it| {
            it.superior.is_some() || it.participants.iter().any(|name| name == cm::NAME)
        }))
    }

    fn visit(&self, tid: Tid, remote: &Remote, visit: &Visit) -> Result<(OwnedFd, OsString)> {
        cm::visit(self, tid, remote, visit)
    }

    fn in_doubt(&self) -> Result<HashMap<Tid, String>> {
        let doubts = tm::list(self)?.into_iter().filter(|open| open.state == tm::State::InDoubt);
        Ok(doubts.filter_map(|open| Some((open.tid, open.superior?.name))).collect())
    }
}
