//! The time that the kernel would stamp on a file now. Using that keeps times inside and outside a
//! view in order, which `make` and `find -newer` rely on.

use parking_lot::Mutex;

use super::host::Host;
use super::{Result, Time};

pub struct Clock {
    last: Mutex<Time>,
}

impl Clock {
    pub fn new() -> Result<Self> {
        Ok(Self { last: Mutex::new((Host::get().now)()?) })
    }

    /// A time later than every stamp so far, and no later than any to come. Before Linux 6.13 that
    /// takes until the next tick.
    pub fn next_tick(&self) -> Result<Time> {
        let first = (Host::get().now)()?;
        loop {
            match (Host::get().now)()? {
                now if now == first => std::thread::sleep(std::time::Duration::from_micros(100)),
                now => return Ok(now),
            }
        }
    }

    /// It differs from the one before, so that a child can tell every version in its parent's view.
    pub fn now(&self) -> Result<Time> {
        let mut last = self.last.lock();
        let now = (Host::get().now)()?;
        let is_same_tick =
            now.seconds == last.seconds && now <= *last && last.nanoseconds < 999_999_999;
        *last = if is_same_tick { Time { nanoseconds: last.nanoseconds + 1, ..now } } else { now };
        Ok(*last)
    }
}
