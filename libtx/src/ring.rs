//! Writes and syncs through io_uring.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::{env, process};

use io_uring::types::{Fd, FsyncFlags};
use io_uring::{IoUring, Probe, opcode, squeue};

/// How many operations can be under way at once.
const ENTRIES: u32 = 32;

pub struct Ring(IoUring);

impl Ring {
    /// As [`Ring::new`], unless the user has turned io_uring off.
    pub fn if_wanted() -> Option<Self> {
        env::var_os("TXN_IO_URING").is_none_or(|value| value != "0").then(Self::new).flatten()
    }

    /// `None` where the kernel lacks io_uring or forbids it.
    pub fn new() -> Option<Self> {
        let mut ring = IoUring::new(ENTRIES).ok()?;
        let mut probe = Probe::new();
        ring.submitter().register_probe(&mut probe).ok()?;
        // A system call filter may allow a ring to be made, but not entered.
        // SAFETY: this operation refers to nothing.
        unsafe { ring.submission().push(&opcode::Nop::new().build()) }.ok()?;
        ring.submit_and_wait(1).ok()?;
        ring.completion().next()?;
        let needed = [opcode::Write::CODE, opcode::Fsync::CODE];
        needed.into_iter().all(|code| probe.is_supported(code)).then_some(Self(ring))
    }

    pub fn write_all_at(&mut self, file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut done = 0;
        while done < bytes.len() {
            let rest = &bytes[done..];
            let length = u32::try_from(rest.len()).unwrap_or(u32::MAX);
            let write = opcode::Write::new(Fd(file.as_raw_fd()), rest.as_ptr(), length);
            // SAFETY: `file` and `rest` are borrowed for the whole call.
            match unsafe { self.complete(&[write.offset(offset + done as u64).build()]) }? {
                0 => return Err(ErrorKind::WriteZero.into()),
                written => done += written,
            }
        }
        Ok(())
    }

    pub fn sync_data(&mut self, file: &File) -> io::Result<()> {
        let sync = opcode::Fsync::new(Fd(file.as_raw_fd())).flags(FsyncFlags::DATASYNC);
        // SAFETY: `file` is borrowed for the whole call.
        unsafe { self.complete(&[sync.build()]) }.map(drop)
    }

    /// Syncs `files` side by side, so that they share the disk's flushes and the journal's commits.
    pub fn sync_all(&mut self, files: &[BorrowedFd]) -> io::Result<()> {
        let sync = |file: &BorrowedFd| opcode::Fsync::new(Fd(file.as_raw_fd())).build();
        files.chunks(ENTRIES as usize).try_for_each(|files| {
            // SAFETY: `files` are borrowed for the whole call.
            unsafe { self.complete(&files.iter().map(sync).collect::<Vec<_>>()) }.map(drop)
        })
    }

    /// Returns only when the kernel has finished with all of `operations`: with the sum of their
    /// results, or the first failure.
    ///
    /// # Safety
    /// What they refer to must stay valid during the call.
    unsafe fn complete(&mut self, operations: &[squeue::Entry]) -> io::Result<usize> {
        // SAFETY: the caller's promise lasts until the completions, which are awaited below.
        unsafe { self.0.submission().push_multiple(operations) }
            .expect("the queue is empty between calls");
        let mut awaited = operations.len();
        let mut outcome = Ok(0);
        while awaited > 0 {
            if let Err(error) = self.0.submit_and_wait(awaited)
                && error.kind() != ErrorKind::Interrupted
            {
                // The kernel may still hold a buffer, so there is no safe way to return.
                crate::text::report(
                    "txn",
                    format_args!("io_uring failed: {error}: set TXN_IO_URING=0 to do without it"),
                );
                process::exit(1);
            }
            for result in self.0.completion().map(|entry| entry.result()) {
                awaited -= 1;
                outcome = outcome.and_then(|sum| match usize::try_from(result) {
                    Ok(count) => Ok(sum + count),
                    Err(_) => Err(io::Error::from_raw_os_error(-result)),
                });
            }
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;

    use super::*;

    #[test]
    fn io_uring_reports_a_failed_sync_wherever_it_is_in_a_batch() {
        let mut ring = Ring::new().expect("io_uring is forbidden here: pass `--skip io_uring`");
        let file = tempfile::tempfile().unwrap();
        let (pipe, _writer) = io::pipe().unwrap();
        let sound = vec![file.as_fd(); ENTRIES as usize + 8];
        for place in [0, 5, sound.len() - 1] {
            let mut files = sound.clone();
            files[place] = pipe.as_fd();
            assert_eq!(ring.sync_all(&files).unwrap_err().raw_os_error(), Some(libc::EINVAL));
            ring.sync_all(&sound).unwrap();
        }
    }
}
