//! The interface of the server that places recipes on peers.

use std::{fs, thread};

use serde::{Deserialize, Serialize};

use crate::{Connection, Result, Tid};

pub const NAME: &str = "scheduler";

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Place { peers: Vec<String>, is_urgent: bool },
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

impl Load {
    /// Of this machine.
    pub fn here(recipes: u32) -> Self {
        let cores = thread::available_parallelism().map_or(1, |cores| cores.get() as u32);
        let averages = fs::read_to_string("/proc/loadavg").unwrap_or_default();
        let average = averages.split(' ').next().and_then(|it| it.parse::<f64>().ok());
        Self { cores, recipes, average: (average.unwrap_or(0.0) * 100.0) as u32 }
    }
}

/// Waits until one of `peers` has a free core, which `tid` then has until it ends. One that `is_urgent` shares a core
/// rather than wait. It fails if no peer can be reached.
pub fn place(
    connection: &Connection,
    tid: Tid,
    peers: Vec<String>,
    is_urgent: bool,
) -> Result<String> {
    connection.call(NAME, Some(tid), &Request::Place { peers, is_urgent })
}

/// Counts `tid` as a recipe that runs on this machine, until it ends.
pub fn occupy(connection: &Connection, tid: Tid) -> Result<()> {
    connection.call(NAME, Some(tid), &Request::Occupy)
}

pub fn load(connection: &Connection, peer: &str) -> Result<Load> {
    connection.call(&format!("{NAME}@{peer}"), None, &Request::Load)
}
