//! A machine in memory, with two disks and a log, that does the worst that
//! [`Descriptor`](super::descriptor::Descriptor) allows. Each thread of a test has its own.
//!
//! It keeps a [`Trace`] of its steps. So one run yields the state after a crash at each of them.

mod file;
mod image;
mod trace;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::panic::Location;
use std::path::Path;
use std::sync::Arc;

use libtx::Tid;
use parking_lot::RwLock;

use self::file::File;
pub use self::image::{Image, Number, ROOT};
use self::image::{Step, Synced};
pub use self::trace::{Luck, Trace, draw};
use super::host::{Host, SIMULATED};
use super::{Account, Errno, Handle, OFlags, Result, Time};

/// The directories of a new machine. Only the last is on the second disk.
pub const HOME: &str = "/home";
pub const NEAR: &str = "/near";
pub const FAR: &str = "/far";

/// A place in the source that asks for a sync, by file and line.
pub type Site = (&'static str, u32);

#[derive(Default)]
pub struct Machine {
    pub trace: Trace,
    pub image: Image,
    /// It stands still but for the nanoseconds, which count the steps.
    pub seconds: i64,
    pub fault: Option<Fault>,
    /// The sites that have asked for a sync, and the one whose syncs are not made.
    pub sites: BTreeSet<Site>,
    pub omitted: Option<Site>,
}

#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub errno: Errno,
    /// How many calls that could fail so still succeed.
    pub calls_left: usize,
    /// Whether all later calls fail too.
    pub lasts: bool,
    pub has_struck: bool,
}

impl std::fmt::Display for Fault {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let when = if self.lasts { "from" } else { "at" };
        write!(out, "{} {when} call {}", super::cause(self.errno), self.calls_left)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Cost {
    Nothing,
    Space,
}

thread_local! {
    static MACHINE: RefCell<Machine> = RefCell::default();
    static HOSTS: [&'static Host; 2] = [0, 1000].map(|id| &*Box::leak(Box::new(host(id))));
}

fn host(id: u32) -> Host {
    let open_directory = |path: &Path| {
        let file = Box::new(File { inode: ROOT, flags: OFlags::PATH });
        let root = Handle { file, medium: super::handle::Medium::Local };
        root.open(path.as_os_str().as_bytes(), OFlags::PATH | OFlags::DIRECTORY)
    };
    Host {
        open_directory,
        now: || Ok(Time { seconds: with(|machine| machine.seconds), nanoseconds: 0 }),
        report: |_| {},
        account: Account { uid: id, gid: id, groups: vec![id + 1] },
        reclaim: RwLock::<Option<Arc<_>>>::default(),
    }
}

pub fn with<T>(action: impl FnOnce(&mut Machine) -> T) -> T {
    MACHINE.with_borrow_mut(action)
}

/// Gives this thread a new machine, with empty directories.
pub fn install(as_root: bool) {
    SIMULATED.set(Some(HOSTS.with(|hosts| hosts[usize::from(!as_root)])));
    with(|machine| {
        (machine.trace, machine.image, machine.seconds, machine.fault) = Default::default();
        machine.make(1, libc::S_IFDIR | 0o755, b"");
        for (path, disk) in [(HOME, 1), (NEAR, 1), (FAR, 2)] {
            let directory = machine.make(disk, libc::S_IFDIR | 0o755, b"");
            machine.add_name(directory, (ROOT, path.as_bytes()[1..].into()));
        }
        machine.settle();
    });
}

/// Notes that the caller's caller wants a sync, and says whether it is to go without.
#[track_caller]
pub fn omits_sync() -> bool {
    let site = (Location::caller().file(), Location::caller().line());
    SIMULATED.get().is_some()
        && with(|machine| {
            machine.sites.insert(site);
            machine.omitted == Some(site)
        })
}

impl Machine {
    /// Goes on from `trace`, with no fault.
    pub fn resume(&mut self, trace: Trace) {
        (self.image, self.trace, self.fault) = (trace.image(), trace, None);
    }

    /// Lets all reach the disks, and starts a new trace.
    pub fn settle(&mut self) {
        (self.trace.base, self.trace.steps) = (self.image.clone(), Vec::new());
    }

    fn now(&self) -> Time {
        Time { seconds: self.seconds, nanoseconds: 1_000_000 + self.trace.steps.len() as u32 }
    }

    fn take(&mut self, step: Step) {
        let now = self.now();
        self.image.take(&step, now);
        self.trace.steps.push((step, now).into());
    }

    /// Fails if the fault is due.
    pub fn call(&mut self, cost: Cost) -> Result<()> {
        let can_fail = |fault: &&mut Fault| fault.errno == Errno::IO || cost == Cost::Space;
        let Some(fault) = self.fault.as_mut().filter(can_fail) else { return Ok(()) };
        if fault.calls_left > 0 {
            fault.calls_left -= 1;
        } else if !std::mem::replace(&mut fault.has_struck, true) || fault.lasts {
            return Err(fault.errno);
        }
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.fault.is_some_and(|at| at.errno == Errno::NOSPC && at.lasts && at.has_struck)
    }

    /// Appends `record`, or else releases the transaction.
    pub fn log(&mut self, service: &'static str, tid: Tid, record: Option<&[u8]>) {
        self.take(Step::Log(service, tid, record.map(Into::into)));
    }

    pub fn force_log(&mut self) {
        self.take(Step::Sync(Synced::Log));
    }

    /// What a program outside does, and syncs: it writes to the start of `path`, or removes it.
    pub fn edit_outside(&mut self, path: &str, bytes: Option<&[u8]>) {
        let (parent, name) = path.rsplit_once('/').expect("it is absolute");
        let find = |path: &str| self.image.find(ROOT, path.as_bytes()).expect("it exists");
        let (parent, file) = (find(parent), find(path));
        match bytes {
            Some(bytes) => {
                assert_eq!(self.write(file, bytes, 0), bytes.len());
                let mtime = Time { seconds: self.seconds, nanoseconds: 0 };
                self.take(Step::Set(file, image::Setting::Times(None, Some(mtime))));
            }
            None => self.remove((parent, name.as_bytes().into()), super::Kind::File).unwrap(),
        }
        self.take(Step::Sync(Synced::Inode(if bytes.is_some() { file } else { parent })));
    }
}
