//! Asking the kernel whether anyone has a file open for writing.

use std::os::fd::AsRawFd;

use super::{Errno, Handle, OFlags};

const F_SETSIG: libc::c_int = 10;

impl Handle {
    /// `false` also if it cannot be told, as for a file of another user.
    pub fn has_writers(&self) -> bool {
        let Ok(file) = self.reopen(OFlags::RDONLY) else { return false };
        let Some(fd) = file.file.fd().map(|fd| fd.as_raw_fd()) else { return false };
        // A read lease is refused while there is a writer, and ends when `file` is closed. A writer
        // that comes in between causes a signal, so one is chosen that is ignored.
        // SAFETY: both calls take a number, on a descriptor that is open.
        let refused = unsafe {
            libc::fcntl(fd, F_SETSIG, libc::SIGURG) == 0
                && libc::fcntl(fd, libc::F_SETLEASE, libc::F_RDLCK) != 0
        };
        refused && Errno::from_io_error(&std::io::Error::last_os_error()) == Some(Errno::AGAIN)
    }
}
