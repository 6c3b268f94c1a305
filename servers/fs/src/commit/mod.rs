//! The commit pipeline: from a change set to a plan, and from a plan to the volumes.
//!
//! [`prepare`] does all that can fail, out of sight. [`apply`] then only writes extents, renames,
//! links and removes, and can be run again from wherever a crash left it.

mod apply;
mod areas;
mod build;
mod check;
mod clashes;
mod edit;
mod force;
pub mod kept;
mod memory;
mod order;
mod plan;
mod planner;
mod prepare;
mod rebase;
mod stow;
mod survey;
mod tree;
mod turn;

pub use apply::{Attempt, apply, has_begun};
pub use areas::clean_up;
pub use clashes::Clashes;
pub use edit::write_over;
pub use plan::Plan;
#[cfg(test)]
pub use planner::{Site, plan};
pub use prepare::{Ballast, Refused, prepare};
pub use turn::{PATIENCE as TURN_PATIENCE, Turn};
