//! The message types and typed clients of the node's own services: all that servers share.

use std::collections::BTreeMap;

pub mod cm;
pub mod fs;
pub mod history;
pub mod lm;
pub mod taskmaster;
pub mod tm;

/// Counts since a process started, by name.
pub type Counters = BTreeMap<String, u64>;
