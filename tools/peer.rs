//! `txn peer`: pairing this node with others.

use std::iter;
use std::time::Duration;

use libtx::Result;
use libtx::services::cm::{self, Peer};
use serde_json::{Value, json};

use crate::support::output::{self, Format};
use crate::support::{self, duration};

#[derive(clap::Subcommand)]
pub enum Verb {
    /// Print a ticket with which one other node can pair with this one
    Invite {
        /// HOST:PORT at which the other node reaches this one [default: where it listens]
        #[arg(long, value_name = "ADDRESS")]
        address: Option<String>,
        /// How long the ticket works: a number with ms, s, m or h
        #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = duration::parse)]
        expires: Duration,
    },
    /// Pair with the node that printed TICKET
    Add {
        /// What to call it here
        name: String,
        /// What `txn peer invite` printed there
        ticket: String,
    },
    /// List the peers, and whether each answers
    List(Format),
    /// Cut a peer off, and forget its key
    Remove {
        /// As `txn peer list` shows it
        name: String,
    },
}

pub fn run(verb: Verb) -> Result<u8> {
    let connection = support::connect()?;
    match verb {
        Verb::Invite { address, expires } => {
            output::print(cm::invite(&connection, address, expires)? + "\n")
        }
        Verb::Add { name, ticket } => cm::add(&connection, name, ticket).map(|()| 0),
        Verb::Remove { name } => cm::remove(&connection, name).map(|()| 0),
        Verb::List(format) => list(&cm::peers(&connection)?, format),
    }
}

fn list(peers: &[Peer], format: Format) -> Result<u8> {
    let state = |peer: &Peer| match (&peer.health, &peer.address) {
        (Ok(_), _) => "up",
        (Err(_), Some(_)) => "down",
        (Err(_), None) => "unknown",
    };
    if format.json {
        let object = |peer: &Peer| {
            json!({
                "name": peer.name,
                "address": peer.address,
                "key": peer.key,
                "state": state(peer),
                "round_trip_us": peer.health.as_ref().ok().map(|time| time.as_micros() as u64),
                "reason": peer.health.as_ref().err(),
            })
        };
        return output::print_json(peers.iter().map(object).collect::<Value>());
    } else if peers.is_empty() {
        return Ok(0);
    }
    let row = |peer: &Peer| {
        let detail = match (&peer.health, &peer.address) {
            (Ok(time), _) => format!("{:.1} ms", time.as_secs_f64() * 1000.0),
            (Err(reason), Some(_)) => reason.clone(),
            (Err(_), None) => "it does not listen".into(),
        };
        [peer.name.clone(), peer.address.clone().unwrap_or("-".into()), state(peer).into(), detail]
    };
    let heading = ["NAME", "ADDRESS", "STATE", "DETAIL"].map(String::from);
    output::print_table(iter::once(heading).chain(peers.iter().map(row)))
}
