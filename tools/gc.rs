//! `txn gc`: frees history and the copies of replicated volumes, or sets the bounds of history.

use std::time::Duration;

use libtx::services::history::{self, Collection};
use libtx::services::replicas::Replicas;
use libtx::services::{cm, replicas};
use libtx::{Result, Scope};

use crate::support::{self, duration, output, size};

#[derive(clap::Args)]
pub struct Options {
    /// From now on keep history for this long, such as 720h, and free only what is older [at first: 168h]
    #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
    set_max_age: Option<Duration>,
    /// From now on keep this much history, such as 500M, and free only the excess [at first: 2G]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    set_max_size: Option<u64>,
}

pub fn run(options: Options) -> Result<u8> {
    let collection = match (options.set_max_age, options.set_max_size) {
        (None, None) => Collection::All,
        (max_age, max_bytes) => Collection::Beyond { max_age, max_bytes },
    };
    let (node, connection) = (support::node()?, support::connect()?);
    let (before, now) = history::collect(&connection, collection)?;
    if support::has_peers(&connection)? {
        cm::collect(&connection, matches!(collection, Collection::All))?;
    }
    let has_copies =
        matches!(collection, Collection::All) && replicas::copies(node.home()).exists();
    let collect = || Scope::new("txn gc").on(&node).top().run(|_| replicas::client().collect());
    let copies = has_copies.then(collect).transpose()?.unwrap_or(0);
    output::print(format!(
        "freed {}; history holds {}, and is bounded by {} and {}\n",
        size::show(before.bytes.saturating_sub(now.bytes) + copies),
        size::show(now.bytes),
        size::show(now.bounds.max_bytes),
        duration::show_roughly(now.bounds.max_age),
    ))
}
