//! The message types and typed clients of the node's own services: all that servers share.

use std::collections::BTreeMap;

#[doc(hidden)]
pub mod cm;
#[doc(hidden)]
pub mod compensator;
#[doc(hidden)]
pub mod fs;
#[doc(hidden)]
pub mod history;
pub mod lm;
#[doc(hidden)]
pub mod postgres;
#[doc(hidden)]
pub mod replicas;
#[doc(hidden)]
pub mod scheduler;
#[doc(hidden)]
pub mod taskmaster;
pub mod tm;

#[doc(hidden)]
pub const BROKER: &str = "broker";

const BUILT_IN: [&str; 10] = [
    BROKER,
    lm::NAME,
    tm::NAME,
    fs::NAME,
    taskmaster::NAME,
    cm::NAME,
    compensator::NAME,
    postgres::NAME,
    replicas::NAME,
    scheduler::NAME,
];

/// Whether `name` is that of the broker or of one of these.
#[doc(hidden)]
pub fn is_built_in(name: &str) -> bool {
    BUILT_IN.contains(&name)
}

/// Counts since a process started, by name.
#[doc(hidden)]
pub type Counters = BTreeMap<String, u64>;
