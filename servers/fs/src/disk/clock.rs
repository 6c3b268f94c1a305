//! The time that the kernel would stamp on a file now.
//!
//! That clock lags the precise one by up to a tick, except when the kernel chooses otherwise.
//! Stamping a file in memory and reading it back keeps times inside and outside a view in order,
//! which `make` and `find -newer` rely on.

use rustix::fs::{MemfdFlags, memfd_create};

use super::{Handle, Result, Time};

pub struct Clock(Handle);

impl Clock {
    pub fn new() -> Result<Self> {
        Ok(Self(Handle::from(memfd_create("clock", MemfdFlags::CLOEXEC)?)))
    }

    pub fn now(&self) -> Result<Time> {
        self.0.touch_open()?;
        Ok(self.0.stat()?.attributes.mtime)
    }
}
