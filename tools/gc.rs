//! `txn gc`: frees history, or sets its bounds.

use std::time::Duration;

use libtx::Result;
use libtx::services::cm;
use libtx::services::history::{self, Collection};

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
    let connection = support::connect()?;
    let (before, now) = history::collect(&connection, collection)?;
    if support::has_peers(&connection)? {
        cm::collect(&connection, matches!(collection, Collection::All))?;
    }
    output::print(format!(
        "freed {}; history holds {}, and is bounded by {} and {}\n",
        size::show(before.bytes.saturating_sub(now.bytes)),
        size::show(now.bytes),
        size::show(now.bounds.max_bytes),
        duration::show_roughly(now.bounds.max_age),
    ))
}
