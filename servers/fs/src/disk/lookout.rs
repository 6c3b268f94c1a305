//! Hearing of changes to real files, through inotify.

use std::fs;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use super::magic::{BCACHEFS, BTRFS, EXT4, F2FS, TMPFS, XFS, ZFS};
use super::{Errno, Handle, Kind, Name, Result};

/// Those that nothing changes behind the kernel's back.
const OBSERVABLE: [u32; 7] = [EXT4, XFS, BTRFS, TMPFS, F2FS, ZFS, BCACHEFS];

static INSTANCES: LazyLock<Ration> = LazyLock::new(|| Ration::of("max_user_instances"));
static WATCHES: LazyLock<Ration> = LazyLock::new(|| Ration::of("max_user_watches"));

/// What is left of the node's quarter of a limit. The rest is for the user's other programs.
struct Ration {
    left: AtomicUsize,
    whole: usize,
}

impl Ration {
    fn of(limit: &str) -> Self {
        let text = fs::read_to_string(format!("/proc/sys/fs/inotify/{limit}")).unwrap_or_default();
        let whole = text.trim().parse().unwrap_or(0) / 4;
        Self { left: whole.into(), whole }
    }

    fn take(&self) -> Option<()> {
        let less = |left: usize| left.checked_sub(1);
        self.left.fetch_update(Ordering::Relaxed, Ordering::Relaxed, less).ok().map(drop)
    }

    fn give_back(&self, count: usize) {
        self.left.fetch_add(count, Ordering::Relaxed);
    }
}

/// Stands for one watched file, under all its names.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct WatchId(i32);

pub enum News {
    /// A name in a directory has come, gone, or stands for something else.
    Entry(WatchId, Name),
    /// The file's bytes, attributes or number of names have changed.
    File(WatchId),
    /// Nothing more will be heard of it.
    Ended(WatchId),
    /// There was too much, so anything may have changed.
    Lost,
}

pub struct Lookout {
    instance: OwnedFd,
    watches: AtomicUsize,
    /// The kernel numbers new watches upwards.
    newest: AtomicUsize,
}

impl Lookout {
    /// Of all lookouts.
    pub fn watches_in_use() -> usize {
        WATCHES.whole - WATCHES.left.load(Ordering::Relaxed)
    }

    pub fn new() -> Option<Self> {
        INSTANCES.take()?;
        let instance = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK);
        let instance = instance.inspect_err(|_| INSTANCES.give_back(1)).ok()?;
        Some(Self { instance, watches: 0.into(), newest: 0.into() })
    }

    /// Watches `directory` itself, unless some changes to it or to what it holds would go unheard.
    pub fn watch_directory(&self, directory: &Handle) -> Option<WatchId> {
        directory.is_on(&OBSERVABLE).then(|| self.watch(directory, b".", Kind::Directory))?
    }

    /// Watches a file in a watched directory.
    pub fn watch_file(&self, directory: &Handle, name: &[u8]) -> Option<WatchId> {
        self.watch(directory, name, Kind::File)
    }

    fn watch(&self, directory: &Handle, name: &[u8], kind: Kind) -> Option<WatchId> {
        let events = match kind {
            Kind::Directory => WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE,
            // Of writes through a mapping, only the end is heard.
            _ => WatchFlags::CLOSE_WRITE | WatchFlags::MOVE_SELF,
        };
        // Setting the mtime alone counts as a write, for a directory too.
        let flags = events
            | WatchFlags::ATTRIB
            | WatchFlags::MODIFY
            | WatchFlags::DONT_FOLLOW
            | WatchFlags::MASK_ADD;
        let alias = format!("/proc/self/fd/{}/", directory.file.fd()?.as_raw_fd());
        WATCHES.take()?;
        let added = inotify::add_watch(&self.instance, [alias.as_bytes(), name].concat(), flags);
        let is_new = |id: i32| self.newest.fetch_max(id as usize, Ordering::Relaxed) < id as usize;
        if added.is_ok_and(is_new) {
            self.watches.fetch_add(1, Ordering::Relaxed);
        } else {
            WATCHES.give_back(1);
        }
        added.ok().map(WatchId)
    }

    /// [`News::Ended`] follows, unless it has come already.
    pub fn unwatch(&self, watch: WatchId) {
        inotify::remove_watch(&self.instance, watch.0).ok();
    }

    /// Some of what has happened since the last call. It does not wait.
    pub fn news(&self) -> Result<Vec<News>> {
        let mut buffer = [MaybeUninit::uninit(); 64 * 1024];
        let mut reader = inotify::Reader::new(&self.instance, &mut buffer);
        let mut news = Vec::new();
        loop {
            let event = match reader.next() {
                Err(Errno::AGAIN | Errno::INTR) => return Ok(news),
                event => event?,
            };
            let (watch, is) = (WatchId(event.wd()), |flag| event.events().contains(flag));
            match event.file_name() {
                _ if is(ReadFlags::QUEUE_OVERFLOW) => news.push(News::Lost),
                _ if is(ReadFlags::IGNORED) => {
                    self.watches.fetch_sub(1, Ordering::Relaxed);
                    WATCHES.give_back(1);
                    news.push(News::Ended(watch));
                }
                // That is for the file's own watch to tell.
                Some(_) if is(ReadFlags::ATTRIB) || is(ReadFlags::MODIFY) => {}
                Some(name) => news.push(News::Entry(watch, name.to_bytes().into())),
                None => news.push(News::File(watch)),
            }
            if reader.is_buffer_empty() {
                return Ok(news);
            }
        }
    }
}

/// It is readable when there is news.
impl AsFd for Lookout {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.instance.as_fd()
    }
}

impl Drop for Lookout {
    fn drop(&mut self) {
        WATCHES.give_back(*self.watches.get_mut());
        INSTANCES.give_back(1);
    }
}
