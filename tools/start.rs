//! `txn start`: starts the node, and waits until every server answers.

use libtx::services::{cm, fs, lm, taskmaster, tm};
use libtx::{Connection, Error, Failure, Refusal, Result};

use crate::configuration::{self, Server};
use crate::support;

pub fn run() -> Result<u8> {
    let node = support::node()?;
    let configured = configuration::read(node.home())?;
    let connection = node.connect()?;
    wait_for_servers(&connection)?;
    wait_for_configured(&connection, &configured).map(|()| 0)
}

pub fn wait_for_configured(connection: &Connection, servers: &[Server]) -> Result<()> {
    servers.iter().try_for_each(|Server { name, .. }| match connection.await_server(name) {
        Err(Error::Refused(Refusal::NoSuchService(_))) => Err(Failure::mistake(format!(
            "the node was started before its configuration had the server {name}: run `txn stop` first"
        ))
        .into()),
        result => result,
    })
}

/// The log comes first: if it is broken, that is why the others are.
pub fn wait_for_servers(connection: &Connection) -> Result<()> {
    lm::counters(connection)?;
    tm::counters(connection)?;
    fs::counters(connection)?;
    if support::has_peers(connection)? {
        cm::counters(connection)?;
    }
    taskmaster::ready(connection)
}
