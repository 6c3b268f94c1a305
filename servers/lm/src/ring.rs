//! Writes and syncs through io_uring.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::process;

use io_uring::types::{Fd, FsyncFlags};
use io_uring::{IoUring, Probe, opcode, squeue};

pub struct Ring(IoUring);

impl Ring {
    /// `None` where the kernel lacks io_uring or forbids it.
    pub fn new() -> Option<Self> {
        let mut ring = IoUring::new(2).ok()?;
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
            match unsafe { self.complete(&write.offset(offset + done as u64).build()) }? {
                0 => return Err(ErrorKind::WriteZero.into()),
                written => done += written,
            }
        }
        Ok(())
    }

    pub fn sync_data(&mut self, file: &File) -> io::Result<()> {
        let sync = opcode::Fsync::new(Fd(file.as_raw_fd())).flags(FsyncFlags::DATASYNC);
        // SAFETY: `file` is borrowed for the whole call.
        unsafe { self.complete(&sync.build()) }.map(drop)
    }

    /// Runs one operation, and returns only when the kernel has finished with it.
    ///
    /// # Safety
    /// What `operation` refers to must stay valid during the call.
    unsafe fn complete(&mut self, operation: &squeue::Entry) -> io::Result<usize> {
        // SAFETY: the caller's promise lasts until the completion, which is awaited below.
        unsafe { self.0.submission().push(operation) }.expect("the queue is empty between calls");
        loop {
            match self.0.submit_and_wait(1) {
                Err(error) if error.kind() != ErrorKind::Interrupted => {
                    // The kernel may still hold the buffer, so there is no safe way to return.
                    libtx::text::report(
                        "lm",
                        format_args!(
                            "io_uring failed: {error}: set TXN_IO_URING=0 to do without it"
                        ),
                    );
                    process::exit(1);
                }
                _ => {}
            }
            if let Some(result) = self.0.completion().next().map(|entry| entry.result()) {
                return usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result));
            }
        }
    }
}
