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
    /// Pair with the node that printed TICKET, or admit it to the cluster if it listens with the same etcd
    Add {
        /// What to call it here
        name: String,
        /// What `txn peer invite` printed there
        ticket: String,
    },
    /// List the peers, and whether each answers
    List(Format),
    /// Cut a peer off, and forget its key; a member is removed for all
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
        Verb::Add { name, ticket } => {
            cm::add(&connection, name, ticket)?.inspect(|remark| output::say(remark));
            Ok(0)
        }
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
                "member": peer.labels.is_some(),
                "labels": peer.labels.clone().unwrap_or_default(),
                "services": peer.presence.as_ref().map(|it| &it.services),
                "cores": peer.presence.as_ref().map(|it| it.cores),
                "load": peer.presence.as_ref().map(|it| f64::from(it.load) / 100.0),
            })
        };
        return output::print_json(peers.iter().map(object).collect::<Value>());
    } else if peers.is_empty() {
        return Ok(0);
    }
    let row = |peer: &Peer| {
        let detail = match (&peer.health, &peer.address) {
            (Ok(time), _) => format!("{:.1} ms", time.as_secs_f64() * 1000.0),
            (Err(reason), Some(_)) => reason.lines().take(1).collect(),
            (Err(_), None) => "it does not listen".into(),
        };
        let words =
            |words: Option<&Vec<String>>| words.filter(|it| !it.is_empty()).map(|it| it.join(","));
        let (presence, address) = (peer.presence.as_ref(), peer.address.clone());
        let load = presence.map(|it| format!("{:.2}/{}", f64::from(it.load) / 100.0, it.cores));
        let (labels, services) =
            (words(peer.labels.as_ref()), words(presence.map(|it| &it.services)));
        let cells = [
            Some(peer.name.clone()),
            address,
            Some(state(peer).into()),
            labels,
            load,
            services,
            Some(detail),
        ];
        cells.map(|cell| cell.unwrap_or("-".into())).to_vec()
    };
    let heading = ["NAME", "ADDRESS", "STATE", "LABELS", "LOAD", "SERVICES", "DETAIL"];
    let mut rows =
        Vec::from_iter(iter::once(heading.map(String::from).to_vec()).chain(peers.iter().map(row)));
    if peers.iter().all(|peer| peer.labels.is_none()) {
        rows.iter_mut().for_each(|row| drop(row.drain(3..6)));
    }
    output::print(output::table(&rows))
}
