//! Polling briefly before sleeping. Waking a sleeping thread costs several round trips, and one
//! message is often followed by the next.

use std::thread;
use std::time::{Duration, Instant};

const SPIN: Duration = Duration::from_micros(60);

/// On a busy machine, polling gives other programs whole time slices while a message waits, whereas
/// a sleeper is woken at once. After so long a turn, there is no polling for a multiple of it.
const LOST_TURN: Duration = Duration::from_micros(500);
const RESPITE: u32 = 50;

#[derive(Default)]
pub struct Spinner {
    rests_until: Option<Instant>,
}

impl Spinner {
    /// Repeats `attempt` for a moment, and at least once. `None` means that it is time to sleep.
    pub fn spin<T>(&mut self, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
        let mut idle_since = None;
        loop {
            if let Some(found) = attempt() {
                return Some(found);
            }
            let now = Instant::now();
            let rests = self.rests_until.is_some_and(|until| now < until);
            if rests || now - *idle_since.get_or_insert(now) >= SPIN {
                return None;
            }
            thread::yield_now();
            let turn = now.elapsed();
            if turn > LOST_TURN {
                self.rests_until = Some(now + turn * RESPITE);
            }
        }
    }
}
