//! The records that history holds, and the bounds on them.
//!
//! A record's directory is named for all that the bounds need, so they are listed once, when the
//! server starts, and none is opened. A commit syncs nothing here: a record that a power cut takes out
//! of history is published again from the work directories, and one that it brings back goes again.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use libtx::services::history::{Bounds, Collection, Commit, Usage};
use libtx::text::show_path;
use libtx::{Failure, Tid};
use parking_lot::Mutex;

use super::lineage::Lineage;
use super::record::{self, LEAST_BYTES, RECORD, Record, Section};
use crate::disk::{self, Errno, Handle, OFlags, Stat};
use crate::format;

const DEFAULT_BOUNDS: Bounds =
    Bounds { max_age: Duration::from_secs(7 * 24 * 3600), max_bytes: 2 << 30 };
const MAX_COMMITS: usize = 10_000;
const BOUNDS: &[u8] = b"bounds";

pub struct History {
    path: PathBuf,
    directory: Handle,
    pub(super) stat: Stat,
    /// Nothing that allocates space is called with this held: it might come back for some.
    index: Mutex<Index>,
    /// Held while the bounds are being changed.
    setting: Mutex<()>,
}

struct Index {
    /// By their places in the order of commits.
    entries: BTreeMap<u64, Entry>,
    bytes: u64,
    bounds: Bounds,
    /// The commit that each running undo takes back. Its record stays.
    pins: HashMap<Tid, Tid>,
}

#[derive(Clone, Copy)]
struct Entry {
    place: u64,
    seconds: u64,
    bytes: u64,
    tid: Tid,
    /// An undo has used up its data.
    spent: bool,
}

impl Entry {
    fn name(&self) -> Vec<u8> {
        let Self { place, seconds, bytes, tid, spent } = self;
        let state = if *spent { "undone" } else { "done" };
        format!("{place}.{seconds}.{bytes}.{}.{state}", tid.to_token()).into_bytes()
    }

    fn parse(name: &[u8]) -> Option<Self> {
        let mut parts = str::from_utf8(name).ok()?.split('.');
        let mut number = || parts.next()?.parse().ok();
        let (place, seconds, bytes) = (number()?, number()?, number()?);
        let tid = Tid::from_token(parts.next()?)?;
        let entry = Self { place, seconds, bytes, tid, spent: parts.next()? == "undone" };
        (entry.name() == name).then_some(entry)
    }

    fn time(&self) -> SystemTime {
        UNIX_EPOCH.checked_add(Duration::from_secs(self.seconds)).unwrap_or(UNIX_EPOCH)
    }
}

impl Index {
    fn insert(&mut self, entry: Entry) {
        self.bytes += entry.bytes;
        self.bytes -= self.entries.insert(entry.place, entry).map_or(0, |old| old.bytes);
    }

    fn find(&self, tid: Tid) -> Option<Entry> {
        self.entries.values().rev().find(|entry| entry.tid == tid).copied()
    }

    fn oldest(&self) -> Option<Entry> {
        self.entries.values().find(|entry| !self.is_pinned(entry.tid)).copied()
    }

    fn is_pinned(&self, commit: Tid) -> bool {
        self.pins.values().any(|pinned| *pinned == commit)
    }

    fn usage(&self) -> Usage {
        Usage { commits: self.entries.len() as u64, bytes: self.bytes, bounds: self.bounds }
    }
}

impl History {
    pub fn open(path: PathBuf, directory: Handle) -> Result<Self, Failure> {
        let cannot_read = |errno| disk::failure("read", &path, errno);
        let bounds = match directory.open(BOUNDS, OFlags::RDONLY).and_then(|file| file.read_all()) {
            Err(Errno::NOENT) => DEFAULT_BOUNDS,
            bytes => format::decode(&bytes.map_err(cannot_read)?).map_err(|why| {
                let path = show_path(&path);
                Failure::fault(format!("{path}/bounds {why}\nremove it, and the defaults apply"))
            })?,
        };
        let mut index = Index { entries: BTreeMap::new(), bytes: 0, bounds, pins: HashMap::new() };
        let names = directory.list().map_err(cannot_read)?;
        names.iter().filter_map(|found| Entry::parse(&found.name)).for_each(|at| index.insert(at));
        let stat = directory.stat().map_err(cannot_read)?;
        Ok(Self { path, directory, stat, index: Mutex::new(index), setting: Mutex::new(()) })
    }

    pub fn usage(&self) -> Usage {
        self.index.lock().usage()
    }

    /// Takes in the sealed record `name` of `parent`.
    pub(super) fn add(&self, parent: &Handle, name: &[u8], commit: &Commit) -> disk::Result<()> {
        let seconds = commit.time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let (tid, bytes) = (commit.tid, commit.history_bytes);
        self.directory.with_room(0, || {
            let mut index = self.index.lock();
            let place = index.entries.last_key_value().map_or(0, |(last, _)| last + 1);
            let entry = Entry { place, seconds, bytes, tid, spent: false };
            parent.rename(name, &self.directory, &entry.name()).map(|()| index.insert(entry))
        })
    }

    /// Drops the data of a commit that has been undone. The record of that undo has what matters now.
    pub(super) fn retire(&self, commit: Tid) -> disk::Result<()> {
        let mut index = self.index.lock();
        if let Some(entry) = index.find(commit).filter(|entry| !entry.spent) {
            let directory = self.directory.open(&entry.name(), OFlags::PATH)?;
            record::remove_where(&directory, |name| name != RECORD)?;
            let size = directory.stat_at(RECORD)?.map_or(0, |stat| stat.attributes.size);
            let spent = Entry { bytes: LEAST_BYTES + size, spent: true, ..entry };
            self.directory.rename(&entry.name(), &self.directory, &spent.name())?;
            index.insert(spent);
        }
        drop(index);
        // Once the undo is published, nothing would do this again.
        self.directory.sync()
    }

    /// Drops the oldest records for as long as that is `wanted`.
    fn drop_while(&self, mut wanted: impl FnMut(&Index, &Entry) -> bool) -> Result<(), Failure> {
        let mut index = self.index.lock();
        while let Some(entry) = index.oldest().filter(|oldest| wanted(&index, oldest)) {
            // One that cannot be removed is not tried again until the next start.
            index.entries.remove(&entry.place);
            index.bytes -= entry.bytes;
            let removed = match self.directory.open(&entry.name(), OFlags::PATH) {
                Err(Errno::NOENT) => Ok(()),
                opened => opened
                    .and_then(|directory| directory.remove_tree(RECORD))
                    .and_then(|()| self.directory.remove_tree(&entry.name())),
            };
            removed.map_err(|errno| disk::failure("remove", &self.path_of(&entry), errno))?;
        }
        Ok(())
    }

    /// Enforces the bounds.
    pub fn trim(&self) -> Result<(), Failure> {
        self.drop_while(|index, oldest| {
            index.bytes > index.bounds.max_bytes
                || index.entries.len() > MAX_COMMITS
                || oldest.time().elapsed().is_ok_and(|age| age > index.bounds.max_age)
        })
    }

    /// Whether there would be room for `bytes` if all history gave way.
    pub fn could_fit(&self, bytes: u64) -> bool {
        let free = self.directory.free_bytes().unwrap_or(u64::MAX);
        free.saturating_add(self.usage().bytes) >= bytes
    }

    /// Drops the oldest record, if that helps to find `bytes` on the file system of `full`.
    pub fn give_way(&self, full: &Handle, bytes: u64) -> bool {
        // The files of an overlayfs are not on the device of its directories.
        let is_near = |stat: Stat| stat.device == self.stat.device || stat.mount == self.stat.mount;
        let mut dropped = false;
        if full.stat().is_ok_and(is_near)
            && self.could_fit(bytes)
            && let Err(failure) = self.drop_while(|_, _| !std::mem::replace(&mut dropped, true))
        {
            disk::report(failure);
        }
        dropped
    }

    pub fn collect(&self, collection: Collection) -> Result<(Usage, Usage), Failure> {
        let _alone = self.setting.lock();
        let before = self.usage();
        match collection {
            Collection::All => self.drop_while(|_, _| true)?,
            Collection::Beyond { max_age, max_bytes } => {
                let bounds = Bounds {
                    max_age: max_age.unwrap_or(before.bounds.max_age),
                    max_bytes: max_bytes.unwrap_or(before.bounds.max_bytes),
                };
                let stored = self.store_bounds(bounds);
                stored.map_err(|errno| disk::failure("write to", &self.path, errno))?;
                self.index.lock().bounds = bounds;
                self.trim()?;
            }
        }
        // What the user has asked to be rid of must not come back.
        self.directory.sync().map_err(|errno| disk::failure("sync", &self.path, errno))?;
        Ok((before, self.usage()))
    }

    fn store_bounds(&self, bounds: Bounds) -> disk::Result<()> {
        const DRAFT: &[u8] = b"bounds-draft";
        let file = self.directory.create_file(DRAFT)?;
        file.write_at(&format::encode(&bounds), 0)?;
        file.sync()?;
        self.directory.rename(DRAFT, &self.directory, BOUNDS)
    }

    /// Newest first. A record that cannot be read is listed too, with that as its obstacle.
    pub fn log(&self, limit: usize) -> Result<Vec<Commit>, Failure> {
        self.trim()?;
        let index = self.index.lock();
        let describe = |entry: &Entry| {
            let read = self.record(entry).and_then(|record| record.read(Section::Commit));
            let mut commit = read.unwrap_or_else(|why| Commit {
                tid: entry.tid,
                kept: None,
                name: None,
                label: None,
                time: entry.time(),
                volumes: Vec::new(),
                paths: 0,
                bytes: 0,
                history_bytes: 0,
                undoes: None,
                obstacle: Some(format!("its record {why}")),
            });
            commit.history_bytes = entry.bytes;
            commit.obstacle = commit.obstacle.or(entry.spent.then(|| "it has been undone".into()));
            commit
        };
        Ok(index.entries.values().rev().take(limit).map(describe).collect())
    }

    fn record(&self, entry: &Entry) -> Result<Record, String> {
        let directory = self.directory.open(&entry.name(), OFlags::PATH);
        directory.and_then(|directory| Record::open(&directory)).map_err(record::unreadable)
    }

    fn path_of(&self, entry: &Entry) -> PathBuf {
        self.path.join(OsStr::from_bytes(&entry.name()))
    }

    /// Keeps the record of `commit` for `undo` alone, until that [lets go](Self::unpin).
    pub fn pin(&self, undo: Tid, commit: Tid) -> bool {
        let mut index = self.index.lock();
        !index.is_pinned(commit) && index.pins.insert(undo, commit).is_none()
    }

    pub fn unpin(&self, undo: Tid) {
        self.index.lock().pins.remove(&undo);
    }

    /// Where the record of `commit` is, if it still has its data.
    pub fn locate(&self, commit: Tid) -> Option<PathBuf> {
        let entry = self.index.lock().find(commit).filter(|entry| !entry.spent)?;
        Some(self.path_of(&entry))
    }

    /// The aliases of the undos after `commit`. Without one, files only seem to have changed.
    pub(super) fn lineage_since(&self, commit: Tid) -> Lineage {
        let index = self.index.lock();
        let later = index.entries.values().rev().take_while(|entry| entry.tid != commit);
        let mut lineage = Lineage::default();
        for entry in later {
            match self.record(entry).and_then(|record| record.read(Section::Aliases)) {
                Ok(aliases) => lineage.add(aliases),
                Err(why) => disk::report(format!("{} {why}", show_path(&self.path_of(entry)))),
            }
        }
        lineage
    }
}
