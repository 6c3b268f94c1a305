//! The time that the kernel would stamp on a file now.
//!
//! That clock lags the precise one by up to a tick, except when the kernel chooses otherwise.
//! Stamping a file in memory and reading it back keeps times inside and outside a view in order,
//! which `make` and `find -newer` rely on.

use parking_lot::Mutex;
use rustix::fs::{MemfdFlags, memfd_create};

use super::{Handle, Result, Time};

pub struct Clock {
    file: Handle,
    last: Mutex<Time>,
}

impl Clock {
    pub fn new() -> Result<Self> {
        Ok(Self {
            file: memfd_create("clock", MemfdFlags::CLOEXEC)?.into(),
            last: Mutex::default(),
        })
    }

    /// It differs from the one before, so that a child can tell every version in its parent's view.
    pub fn now(&self) -> Result<Time> {
        let mut last = self.last.lock();
        self.file.touch_open()?;
        let now = self.file.stat()?.attributes.mtime;
        let is_same_tick =
            now.seconds == last.seconds && now <= *last && last.nanoseconds < 999_999_999;
        *last = if is_same_tick { Time { nanoseconds: last.nanoseconds + 1, ..now } } else { now };
        Ok(*last)
    }
}
