//! The limits, and work that is large but within them. Each kind has a small size here and its full
//! size in `long`.

mod crowds;
mod limits;
mod sizes;

use std::thread;
use std::time::Duration;

use crate::harness::{Finished, Job};

/// Waits for a job that may take longer than the harness allows.
fn outlast(mut job: Job) -> Finished {
    while job.is_running() {
        thread::sleep(Duration::from_millis(20));
    }
    job.wait()
}
