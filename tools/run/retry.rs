//! What happens between an attempt that met a conflict and the next.

use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use libtx::services::fs;
use libtx::{Connection, Error, Result, Tid};
use nix::sys::signal::SigSet;
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::fs::{FileType, SeekFrom, fstat, seek, tell};

const FIRST_BACK_OFF: Duration = Duration::from_millis(20);
const MAX_BACK_OFF: Duration = Duration::from_secs(1);

/// The state in which the first attempt found this process.
pub struct Start {
    signal_mask: SigSet,
    input: Input,
}

enum Input {
    File {
        offset: u64,
    },
    /// With an inotify descriptor that has an event once the pipe has been read.
    Pipe(OwnedFd),
    Other,
}

impl Start {
    pub fn note() -> Result<Self> {
        let signal_mask =
            SigSet::thread_get_mask().map_err(Error::io("cannot read the signal mask"))?;
        let input = match fstat(io::stdin()).map(|status| FileType::from_raw_mode(status.st_mode)) {
            Ok(FileType::RegularFile) => tell(io::stdin()).map(|offset| Input::File { offset }),
            Ok(FileType::Fifo) => watch_input().map(Input::Pipe),
            _ => Ok(Input::Other),
        };
        Ok(Self { signal_mask, input: input.unwrap_or(Input::Other) })
    }

    /// Whether another attempt would miss input that the last one took.
    pub fn input_is_spent(&self) -> bool {
        matches!(&self.input, Input::Pipe(events) if rustix::io::ioctl_fionread(events) != Ok(0))
    }

    /// Goes back to it, and waits for a random time that grows with the number of `failures`.
    /// Nothing is at stake meanwhile, so a signal has its usual effect.
    pub fn back_off(&self, failures: u32) -> Result<()> {
        if let Input::File { offset } = self.input {
            let rewound = seek(io::stdin(), SeekFrom::Start(offset));
            rewound.map_err(Error::io("cannot rewind standard input"))?;
        }
        self.signal_mask.thread_set_mask().map_err(Error::io("cannot unblock signals"))?;
        libtx::back_off(FIRST_BACK_OFF, MAX_BACK_OFF, failures - 1);
        Ok(())
    }
}

/// Drops the work of `tid`, if a refused commit has left it kept.
pub fn drop_kept_work(connection: &Connection, tid: Tid) -> Result<()> {
    if fs::kept(connection)?.iter().any(|kept| kept.tid == tid) {
        fs::discard(connection, tid, false)?;
    }
    Ok(())
}

fn watch_input() -> rustix::io::Result<OwnedFd> {
    let events = inotify::init(CreateFlags::CLOEXEC)?;
    inotify::add_watch(&events, "/proc/self/fd/0", WatchFlags::ACCESS)?;
    Ok(events)
}
