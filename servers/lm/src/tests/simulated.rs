//! A disk in memory that does the worst that [`Disk`] allows, replayably from a seed.

use std::cell::{RefCell, RefMut};
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::panic::Location;
use std::rc::Rc;

use rustix::io::Errno;

use crate::disk::Disk;

/// Smaller than a frame's header, so that headers tear too.
pub const SECTOR_BYTES: usize = 32;

#[derive(Clone, Default)]
pub struct Random(pub u64);

impl Random {
    pub fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        self.0 ^ self.0 >> 32
    }

    pub fn below(&mut self, limit: usize) -> usize {
        (self.next() >> 16) as usize % limit
    }
}

/// A line that asks for a sync.
pub type Site = (&'static str, u32);

/// Clones are the same disk.
#[derive(Clone, Default)]
pub struct Simulated(Rc<RefCell<State>>);

#[derive(Clone, Default)]
pub struct State {
    pub random: Random,
    /// How many more changes succeed. The next is cut short, and all after it fail.
    pub steps_left: Option<usize>,
    pub dead: bool,
    /// Whether a sync that is cut short leaves its pages clean, as one that fails may.
    pub syncs_fail: bool,
    pub max_files: Option<usize>,
    /// With this, reads count as steps too, and only the step that is cut short fails.
    pub passing_fault: Option<Errno>,
    pub faults: u64,
    pub sites: BTreeSet<Site>,
    /// Its syncs do nothing.
    pub omitted: Option<Site>,
    files: Vec<File>,
    names: BTreeMap<String, usize>,
    stored_names: BTreeMap<String, usize>,
    /// Each takes a name from a file, gives it one, or does both at once.
    unsynced_names: Vec<(usize, Option<String>)>,
}

#[derive(Clone, Default)]
struct File {
    cached: Vec<u8>,
    stored: Vec<u8>,
    /// Each state that a sector has been in since the last sync, by its offset.
    unsynced: Vec<(usize, Vec<u8>)>,
}

impl File {
    fn write(&mut self, offset: usize, bytes: &[u8]) {
        let end = offset + bytes.len();
        self.cached[offset..end].copy_from_slice(bytes);
        for sector in (offset - offset % SECTOR_BYTES..end).step_by(SECTOR_BYTES) {
            self.unsynced.push((sector, self.cached[sector..][..SECTOR_BYTES].to_vec()));
        }
    }

    fn write_back(&mut self, mut lands: impl FnMut(usize) -> bool) {
        for (offset, sector) in self.unsynced.drain(..).filter(|(offset, _)| lands(*offset)) {
            self.stored[offset..][..SECTOR_BYTES].copy_from_slice(&sector);
        }
    }
}

impl Simulated {
    pub fn state(&self) -> RefMut<'_, State> {
        self.0.borrow_mut()
    }

    /// Another disk in the same state.
    pub fn fork(&self) -> Self {
        Self(Rc::new(RefCell::new(self.state().clone())))
    }

    /// Lets the disk work again, with its cache as it was.
    pub fn revive(&self) {
        let mut state = self.state();
        (state.dead, state.steps_left) = (false, None);
    }

    pub fn cut_power(&self) {
        let mut random = Random(self.state().random.next());
        // Long runs of sectors must survive too, or no whole frame ever would.
        let eighths = [0, 4, 7, 7, 8][random.below(5)];
        self.cut_power_keeping(|_| random.below(8) < eighths);
    }

    /// `lands` says, for an unsynced sector's offset, whether it reached the disk.
    pub fn cut_power_keeping(&self, mut lands: impl FnMut(usize) -> bool) {
        let state = &mut *self.state();
        for file in &mut state.files {
            file.write_back(&mut lands);
            file.cached = file.stored.clone();
        }
        for (file, name) in state.unsynced_names.drain(..) {
            if state.random.below(2) == 0 {
                state.stored_names.retain(|_, named| *named != file);
                state.stored_names.extend(name.map(|name| (name, file)));
            }
        }
        state.names = state.stored_names.clone();
    }

    /// Changes a file behind the log's back.
    pub fn tamper(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut state = self.state();
        let file = state.file(name).unwrap();
        change(&mut file.cached);
        file.stored = file.cached.clone();
        file.unsynced.clear();
    }
}

impl State {
    fn file(&mut self, name: &str) -> io::Result<&mut File> {
        Ok(&mut self.files[*self.names.get(name).ok_or(ErrorKind::NotFound)?])
    }

    /// Runs `change`, and tells it whether it is the one that is cut short.
    fn step(&mut self, change: impl FnOnce(&mut Self, bool) -> io::Result<()>) -> io::Result<()> {
        if !self.dead {
            self.dead = self.steps_left == Some(0);
            self.steps_left = self.steps_left.map(|steps| steps.saturating_sub(1));
            change(self, self.dead)?;
        }
        match self.passing_fault {
            _ if !self.dead => Ok(()),
            None => Err(io::Error::other("the disk is gone")),
            Some(errno) => {
                (self.dead, self.steps_left, self.faults) = (false, None, self.faults + 1);
                Err(errno.into())
            }
        }
    }

    fn reading_step(&mut self) -> io::Result<()> {
        if self.passing_fault.is_some() { self.step(|_, _| Ok(())) } else { Ok(()) }
    }

    #[track_caller]
    fn omits_sync(&mut self) -> bool {
        let site = (Location::caller().file(), Location::caller().line());
        self.sites.insert(site);
        self.omitted == Some(site)
    }

    fn name(&mut self, file: usize, name: Option<&str>) {
        self.names.retain(|_, named| *named != file);
        if let Some(name) = name {
            assert_eq!(self.names.insert(name.into(), file), None, "{name} was replaced");
        }
        self.unsynced_names.push((file, name.map(Into::into)));
    }
}

impl Disk for Simulated {
    fn list(&mut self) -> io::Result<Vec<(String, u64)>> {
        let mut state = self.state();
        state.reading_step()?;
        let length = |file: usize| state.files[file].cached.len() as u64;
        Ok(state.names.iter().map(|(name, &file)| (name.clone(), length(file))).collect())
    }

    fn allocate(&mut self, name: &str, bytes: u64) -> io::Result<()> {
        self.state().step(|state, cut| {
            let full = state.max_files.is_some_and(|max| state.names.len() >= max);
            let zeros = vec![0; bytes as usize / if cut || full { 2 } else { 1 }];
            state.files.push(File { cached: zeros.clone(), stored: zeros, unsynced: Vec::new() });
            state.name(state.files.len() - 1, Some(name));
            if full { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
        })
    }

    fn read(&mut self, name: &str, offset: u64, bytes: u64) -> io::Result<Vec<u8>> {
        let mut state = self.state();
        state.reading_step()?;
        let found = state.file(name)?.cached.get(offset as usize..(offset + bytes) as usize);
        Ok(found.ok_or(ErrorKind::UnexpectedEof)?.to_vec())
    }

    fn write(&mut self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.state().step(|state, cut| {
            let length = if cut { state.random.below(bytes.len() + 1) } else { bytes.len() };
            state.file(name).map(|file| file.write(offset as usize, &bytes[..length]))
        })
    }

    #[track_caller]
    fn sync(&mut self, name: &str) -> io::Result<()> {
        if self.state().omits_sync() {
            return Ok(());
        }
        self.state().step(|state, cut| {
            let mut random = Random(state.random.next());
            if !cut || state.syncs_fail {
                state.file(name)?.write_back(|_| !cut || random.below(2) == 0);
            }
            Ok(())
        })
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.state().step(|state, cut| {
            if !cut || state.random.below(2) == 0 {
                state.name(state.names[from], Some(to));
            }
            Ok(())
        })
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.state().step(|state, cut| {
            if let Some(&file) = state.names.get(name).filter(|_| !cut) {
                state.name(file, None);
            }
            Ok(())
        })
    }

    #[track_caller]
    fn sync_names(&mut self) -> io::Result<()> {
        if self.state().omits_sync() {
            return Ok(());
        }
        self.state().step(|state, cut| {
            if !cut {
                state.stored_names = state.names.clone();
                state.unsynced_names.clear();
            }
            Ok(())
        })
    }
}
