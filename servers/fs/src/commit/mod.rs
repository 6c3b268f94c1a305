//! The commit pipeline: from a change set to a plan, and from a plan to the volumes.
//!
//! [`prepare`] does all that can fail, out of sight. [`apply`] then only writes extents, renames,
//! links and removes, and can be run again from wherever a crash left it.

mod apply;
mod areas;
mod build;
mod check;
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

use std::path::PathBuf;

use libtx::text::show_path;

pub use apply::{Attempt, apply, has_begun};
pub use areas::clean_up;
pub use edit::write_over;
pub use plan::Plan;
pub use prepare::{Ballast, Refused, prepare};

/// Lines that say which paths were changed outside, each starting with `prefix`.
fn describe_clashes(prefix: &str, paths: &[PathBuf]) -> String {
    const MAX_SHOWN: usize = 10;
    let line = |path| format!("{prefix}{} was changed outside the transaction\n", show_path(path));
    let mut text: String = paths.iter().take(MAX_SHOWN).map(|path| line(path)).collect();
    if paths.len() > MAX_SHOWN {
        text += &format!("and so were {} more paths\n", paths.len() - MAX_SHOWN);
    }
    text
}
