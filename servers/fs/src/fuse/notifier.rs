//! Telling the kernel what to forget.
//!
//! Such a write waits, beyond any signal, for the calls that are in progress on those files. If the
//! server died meanwhile, the writer would keep the device open, and so those calls would never fail.
//! So the writer is a thread that shares no descriptors with the server, and has a device of its own.

use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use rustix::fs::{Mode, OFlags};
use rustix::ioctl::{Setter, ioctl, opcode};

use crate::changes::NodeId;
use crate::disk::{Errno, Result};

const CLONE: rustix::ioctl::Opcode = opcode::read::<u32>(229, 0);

/// Beyond these, notices wait behind those that are stuck.
const MAX_WRITERS: usize = 32;

type Batch = (Vec<Vec<u8>>, Sender<Result<()>>);
pub type Receipt = Receiver<Result<()>>;

#[derive(Default)]
pub struct Notifier {
    writers: Vec<Writer>,
    is_closed: bool,
}

struct Writer {
    batches: Sender<Batch>,
    backlog: Arc<AtomicUsize>,
    /// What its last batch was about.
    directory: Option<NodeId>,
}

impl Notifier {
    /// Has `notices` written in order, and not behind others unless those are about the same
    /// `directory`. They are given back where the kernel or a filter allows no writer.
    pub fn post(
        &mut self,
        device: &OwnedFd,
        directory: Option<NodeId>,
        notices: Vec<Vec<u8>>,
    ) -> Result<Receipt, Vec<Vec<u8>>> {
        let (done, receipt) = mpsc::channel();
        if !self.is_closed {
            let Some(writer) = self.writer_for(device, directory) else { return Err(notices) };
            writer.directory = directory;
            writer.backlog.fetch_add(1, Ordering::SeqCst);
            writer.batches.send((notices, done)).expect("a writer lasts as long as its sender");
        }
        Ok(receipt)
    }

    fn writer_for(&mut self, device: &OwnedFd, directory: Option<NodeId>) -> Option<&mut Writer> {
        let is_on_it = |writer: &Writer| writer.is_busy() && writer.directory == directory;
        let found = self.writers.iter().position(is_on_it).filter(|_| directory.is_some());
        if let Some(index) = found.or_else(|| self.writers.iter().position(|it| !it.is_busy())) {
            return self.writers.get_mut(index);
        }
        if self.writers.len() < MAX_WRITERS {
            self.writers.extend(Writer::start(device));
        }
        self.writers.last_mut()
    }

    /// Drops all later notices, and says whether some are still being written.
    pub fn close(&mut self) -> bool {
        self.is_closed = true;
        self.writers.retain(Writer::is_busy);
        !self.writers.is_empty()
    }
}

impl Writer {
    fn start(device: &OwnedFd) -> Option<Self> {
        let (batches, queue) = mpsc::channel::<Batch>();
        let (started, has_started) = mpsc::channel();
        let backlog = Arc::new(AtomicUsize::new(0));
        let (device, left) = (device.as_raw_fd(), backlog.clone());
        let run = move || {
            let Some(own) = go_apart(device) else { return };
            started.send(()).ok();
            for (notices, done) in queue {
                let outcome = notices.iter().try_for_each(|notice| write(&own, notice));
                left.fetch_sub(1, Ordering::SeqCst);
                done.send(outcome).ok();
            }
        };
        thread::Builder::new().name("notifier".into()).spawn(run).ok()?;
        has_started.recv().ok().map(|()| Self { batches, backlog, directory: None })
    }

    fn is_busy(&self) -> bool {
        self.backlog.load(Ordering::SeqCst) > 0
    }
}

/// Writes a reply or a notice.
pub fn write(device: impl AsFd, message: &[u8]) -> Result<()> {
    match rustix::io::write(device, message) {
        // The caller, the file or the whole mount has gone.
        Ok(_) | Err(Errno::NOENT | Errno::NODEV) => Ok(()),
        Err(errno) => Err(errno),
    }
}

/// Leaves this thread with one descriptor, which is another channel to the mount of `device`.
fn go_apart(device: RawFd) -> Option<OwnedFd> {
    let close = |first: RawFd, last: RawFd, flags: u32| {
        // SAFETY: the first call gives the thread a table of its own, or nothing is closed. Whatever
        // owns these descriptors keeps them in the other table, and this thread never uses them.
        unsafe { libc::syscall(libc::SYS_close_range, first, last, flags) == 0 }
    };
    close(device + 1, RawFd::MAX, libc::CLOSE_RANGE_UNSHARE).then_some(())?;
    close(0, device - 1, 0).then_some(())?;
    let own = rustix::fs::open("/dev/fuse", OFlags::RDWR | OFlags::CLOEXEC, Mode::empty()).ok()?;
    // SAFETY: this request reads one 32-bit number.
    unsafe { ioctl(&own, Setter::<CLONE, u32>::new(device as u32)) }.ok()?;
    close(device, device, 0).then_some(own)
}
