//! `txn stats`: the counters of the broker and the servers, each since that process started.

use libtx::Result;
use libtx::services::{cm, fs, lm, tm};
use serde_json::Value;

use crate::support;
use crate::support::output::{self, Format};

pub fn run(format: Format) -> Result<u8> {
    let connection = support::connect()?;
    let mut counters = lm::counters(&connection)?;
    counters.extend(tm::counters(&connection)?);
    counters.extend(fs::counters(&connection)?);
    if support::has_peers(&connection)? {
        counters.extend(cm::counters(&connection)?);
    }
    counters.extend(connection.counters()?);
    match format.json {
        true => output::print_json(counters.into_iter().collect::<Value>()),
        false => output::print_table(counters.into_iter().map(|(name, n)| [name, n.to_string()])),
    }
}
