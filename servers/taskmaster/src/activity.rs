//! Telling processes that are at work from those that only wait.

use std::collections::BTreeMap;
use std::fs;
use std::time::{Duration, Instant};

use crate::procfs;

/// Where a thread sleeps while a FUSE server works for it.
const FUSE_WAIT: &[u8] = b"request_wait_answer";

/// How often each thread has left a processor.
type Switches = BTreeMap<i32, u64>;

/// Repeated looks at a set of processes.
#[derive(Default)]
pub struct Activity {
    /// What every look since this time has found.
    unchanged: Option<(Switches, Instant)>,
}

impl Activity {
    /// Looks at `pids`, and returns for how long none of them has run, come or gone.
    pub fn idle_for(&mut self, pids: impl IntoIterator<Item = i32>) -> Duration {
        match (switches_at_rest(pids), &self.unchanged) {
            (Some(now), Some((before, since))) if now == *before => return since.elapsed(),
            (now, _) => self.unchanged = now.map(|now| (now, Instant::now())),
        }
        Duration::ZERO
    }
}

/// `None` if a thread is running, is waiting for a disk or a view, or has just exited.
fn switches_at_rest(pids: impl IntoIterator<Item = i32>) -> Option<Switches> {
    let mut switches = Switches::new();
    for pid in pids {
        for thread in procfs::numbered(&format!("/proc/{pid}/task")).ok()? {
            let read = |file| fs::read(format!("/proc/{pid}/task/{thread}/{file}"));
            let status = read("status").ok()?;
            let status = String::from_utf8_lossy(&status);
            let field = |name| status.lines().find_map(|line| line.strip_prefix(name));
            if field("State:\t")?.starts_with(['R', 'D'])
                || read("wchan").is_ok_and(|place| place.starts_with(FUSE_WAIT))
            {
                return None;
            }
            let count = |name| field(name)?.trim().parse::<u64>().ok();
            let total = count("voluntary_ctxt_switches:")? + count("nonvoluntary_ctxt_switches:")?;
            switches.insert(thread, total);
        }
    }
    Some(switches)
}
