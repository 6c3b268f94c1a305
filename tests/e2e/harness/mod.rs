//! What the tests share: a sandbox with a node of its own, jobs, snapshots of trees, and the
//! comparison of a script's bare run with its runs in a transaction.

mod case;
pub mod cgroup;
pub mod disk;
pub mod history;
mod job;
pub mod process;
mod sandbox;
pub mod toy;
mod tree;

use std::thread;
use std::time::{Duration, Instant};

pub use case::Case;
pub use job::{Finished, Job};
pub use sandbox::{Pause, SECOND_GROUP, Sandbox, USER};
pub use tree::Tree;

/// Only turns a hang into a failure. No test passes because something was quick.
const PATIENCE: Duration = Duration::from_secs(90);

/// Whether `condition` comes to hold.
pub fn comes_true(mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() > PATIENCE {
            return false;
        }
        thread::sleep((start.elapsed() / 10).clamp(Duration::from_millis(1), PATIENCE / 1000));
    }
    true
}

#[track_caller]
pub fn wait_until(what: &str, condition: impl FnMut() -> bool) {
    assert!(comes_true(condition), "gave up waiting until {what}");
}
