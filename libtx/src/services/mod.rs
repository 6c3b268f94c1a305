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
pub mod scheduler;
#[doc(hidden)]
pub mod taskmaster;
pub mod tm;

/// Counts since a process started, by name.
#[doc(hidden)]
pub type Counters = BTreeMap<String, u64>;
