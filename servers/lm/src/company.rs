//! Group commit: for how long a force waits for others to share its sync.
//!
//! A transaction that has just logged something is likely to want a force soon. For each of those, a
//! force waits at most as long as a sync takes. One that is alone does not wait.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use libtx::Tid;

const MAX_WAIT: Duration = Duration::from_millis(10);
/// A transaction that has logged nothing for so long is busy with something else.
const RECENT: Duration = Duration::from_millis(20);
const MAX_TRACKED: usize = 256;

#[derive(Default)]
pub struct Company {
    /// The transactions with recent records, and whether each waits for the next sync.
    active: HashMap<Tid, (Instant, bool)>,
    first_waiting: Option<Instant>,
    /// A moving average.
    sync_time: Duration,
}

impl Company {
    pub fn appended(&mut self, tid: Tid, now: Instant) {
        if self.active.len() >= MAX_TRACKED {
            self.forget_idle(now);
        }
        if self.active.len() < MAX_TRACKED {
            self.active.entry(tid).or_insert((now, false)).0 = now;
        }
    }

    pub fn released(&mut self, tid: Tid) {
        self.active.remove(&tid);
    }

    pub fn waits(&mut self, tid: Tid, now: Instant) {
        self.first_waiting.get_or_insert(now);
        self.active.entry(tid).and_modify(|(_, waits)| *waits = true);
    }

    pub fn synced(&mut self, took: Duration) {
        self.sync_time = (self.sync_time * 7 + took.min(MAX_WAIT)) / 8;
        self.first_waiting = None;
        self.active.values_mut().for_each(|(_, waits)| *waits = false);
    }

    /// For how much longer to take requests before the next sync.
    pub fn patience(&mut self, now: Instant) -> Duration {
        let Some(first) = self.first_waiting else { return Duration::ZERO };
        self.forget_idle(now);
        if self.active.values().all(|(_, waits)| *waits) {
            return Duration::ZERO;
        }
        let others = self.active.len().saturating_sub(1).max(1) as u32;
        (self.sync_time * others).min(MAX_WAIT).saturating_sub(now - first)
    }

    fn forget_idle(&mut self, now: Instant) {
        self.active.retain(|_, (last, waits)| *waits || now - *last < RECENT);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SYNC: Duration = Duration::from_millis(1);

    #[test]
    fn a_force_waits_only_for_recent_others_and_one_sync_for_each() {
        let (tid, now) = (|number| Tid::new(0, number), Instant::now());
        let mut company = Company { sync_time: SYNC, ..Company::default() };
        company.appended(tid(1), now);
        company.waits(tid(1), now);
        assert_eq!(company.patience(now), Duration::ZERO);

        (2..5).for_each(|number| company.appended(tid(number), now));
        assert_eq!(company.patience(now + SYNC), 2 * SYNC);
        company.waits(tid(2), now);
        company.released(tid(3));
        assert_eq!(company.patience(now), 2 * SYNC);
        company.waits(tid(4), now);
        assert_eq!(company.patience(now), Duration::ZERO);

        company.synced(SYNC);
        let later = now + RECENT;
        company.appended(tid(5), later);
        company.waits(tid(5), later);
        assert_eq!(company.patience(later), Duration::ZERO);
    }
}
