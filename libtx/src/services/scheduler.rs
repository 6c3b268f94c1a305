//! The interface of the server that places recipes on peers.

use serde::{Deserialize, Serialize};

use crate::{Connection, Result, Tid};

pub const NAME: &str = "scheduler";

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Place { peers: Vec<String> },
    Occupy,
    Load,
}

/// How busy a machine is.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Load {
    pub cores: u32,
    /// For all of its peers.
    pub recipes: u32,
    /// Its load average, in hundredths.
    pub average: u32,
}

/// Waits until one of `peers` has a free core, which `tid` then has until it ends. It fails if none can be
/// reached.
pub fn place(connection: &Connection, tid: Tid, peers: Vec<String>) -> Result<String> {
    connection.call(NAME, Some(tid), &Request::Place { peers })
}

/// Counts `tid` as a recipe that runs on this machine, until it ends.
pub fn occupy(connection: &Connection, tid: Tid) -> Result<()> {
    connection.call(NAME, Some(tid), &Request::Occupy)
}

pub fn load(connection: &Connection, peer: &str) -> Result<Load> {
    connection.call(&format!("{NAME}@{peer}"), None, &Request::Load)
}
