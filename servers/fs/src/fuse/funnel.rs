//! Large writes, which go from the kernel's pages to the staged file through a pipe. That spares a copy.

use std::os::fd::{AsFd, OwnedFd};

use rustix::io::retry_on_intr;
use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};

use super::abi::{self, InHeader, TransferIn, opcode};
use super::message::Request;
use crate::disk::{Errno, OFlags, Result};

/// Below this, the extra system calls cost more than the copy.
const MIN_BYTES: u32 = 64 * 1024;

pub const HEAD_BYTES: usize = size_of::<InHeader>() + size_of::<TransferIn>();

pub struct Funnel {
    pub outlet: OwnedFd,
    inlet: OwnedFd,
}

/// The arguments of `request`, if it is a large `write` at an offset.
pub fn large_write(mut request: Request) -> Option<TransferIn> {
    let write: TransferIn =
        request.take().ok().filter(|_| request.header.opcode == opcode::WRITE)?;
    let is_plain = write.flags & abi::WRITE_CACHE == 0
        && !OFlags::from_bits_retain(write.open_flags).contains(OFlags::APPEND);
    (is_plain && write.size >= MIN_BYTES).then_some(write)
}

impl Funnel {
    /// `None` if the user may not have a pipe for a request of `bytes`, which the kernel would fail.
    pub fn new(bytes: usize) -> Option<Self> {
        let (outlet, inlet) = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK).ok()?;
        // Its header has a page of its own, and its data need not start at the start of one.
        fcntl_setpipe_size(&inlet, bytes + 2 * rustix::param::page_size()).ok()?;
        Some(Self { outlet, inlet })
    }

    /// Reads a request as `read` would, but leaves the data of a large write in the pipe.
    pub fn receive(&self, device: impl AsFd, buffer: &mut [u8]) -> Result<usize> {
        let length = splice(device, None, &self.inlet, None, buffer.len(), SpliceFlags::empty())?;
        let head = length.min(HEAD_BYTES);
        self.read(&mut buffer[..head])?;
        if Request::parse(&buffer[..head]).and_then(large_write).is_some() {
            return Ok(head);
        }
        self.read(&mut buffer[head..length]).map(|()| length)
    }

    /// Fills `buffer` with bytes that are in the pipe.
    pub fn read(&self, buffer: &mut [u8]) -> Result<()> {
        match retry_on_intr(|| rustix::io::read(&self.outlet, &mut *buffer)) {
            Ok(length) if length == buffer.len() => Ok(()),
            _ => Err(Errno::PIPE),
        }
    }
}
