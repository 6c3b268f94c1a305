//! Files of the base that transactions have open. Each goes on reading the version that it opened:
//! a commit hands it what it overwrites, and any other change is noticed.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::disk::{Attributes, FileId, Handle, Result, Stat};
use crate::extents::Extents;

#[derive(Default)]
pub struct Readers(Mutex<HashMap<FileId, Vec<Weak<Reader>>>>);

pub struct Reader {
    registry: Arc<Readers>,
    id: FileId,
    file: Handle,
    state: Mutex<State>,
}

struct State {
    /// The real file as the last commit left it.
    expected: Attributes,
    /// Oldest first.
    displaced: Vec<Arc<Displaced>>,
}

/// The bytes that a commit overwrote or cut off, at their own offsets.
pub struct Displaced {
    pub file: Handle,
    pub ranges: Extents,
}

impl Readers {
    pub fn open(self: &Arc<Self>, file: Handle, stat: &Stat) -> Arc<Reader> {
        let state = Mutex::new(State { expected: stat.attributes, displaced: Vec::new() });
        let reader = Arc::new(Reader { registry: self.clone(), id: stat.id(), file, state });
        self.0.lock().entry(stat.id()).or_default().push(Arc::downgrade(&reader));
        reader
    }

    pub fn has_any(&self, file: FileId) -> bool {
        self.0.lock().contains_key(&file)
    }

    /// Tells the readers of a file that a commit has taken it from `before` to `after`.
    pub fn follow(&self, before: &Stat, after: &Attributes, displaced: Option<Displaced>) {
        let open = self.0.lock().get(&before.id()).cloned().unwrap_or_default();
        let displaced = displaced.map(Arc::new);
        for reader in open.iter().filter_map(Weak::upgrade) {
            let mut state = reader.state.lock();
            if state.expected.same_contents(&before.attributes) {
                state.expected = *after;
                state.displaced.extend(displaced.clone());
            }
        }
    }
}

impl Reader {
    /// Fills `buffer`. `false` if an outside program has changed the file, so that it is worthless.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<bool> {
        let state = self.state.lock();
        self.file.read_at(buffer, offset)?;
        for Displaced { file, ranges } in state.displaced.iter().rev().map(Arc::as_ref) {
            for part in ranges.within(offset..offset + buffer.len() as u64) {
                file.read_at(slice(buffer, offset, &part), part.start)?;
            }
        }
        Ok(self.file.stat()?.attributes.same_contents(&state.expected))
    }

    /// Whether the real file still is the version that was opened.
    fn is_current(&self) -> Result<bool> {
        let state = self.state.lock();
        Ok(state.displaced.is_empty()
            && self.file.stat()?.attributes.same_contents(&state.expected))
    }
}

/// One version of a file's bytes: parts of real files, each at its own offset. The rest is holes.
/// The parts are in order.
#[derive(Clone, Default)]
pub struct Version(Arc<Vec<(Arc<Reader>, Range<u64>)>>);

impl Version {
    pub fn of(reader: Arc<Reader>, size: u64) -> Self {
        Self(vec![(reader, 0..size)].into())
    }

    /// Adds `range` of `other`, which must come after all that it has.
    pub fn add(&mut self, other: &Self, range: Range<u64>) {
        let parts = other.within(range).map(|(reader, part)| (reader.clone(), part));
        Arc::make_mut(&mut self.0).extend(parts);
    }

    fn within(&self, range: Range<u64>) -> impl Iterator<Item = (&Arc<Reader>, Range<u64>)> {
        let clip = move |part: &Range<u64>| part.start.max(range.start)..part.end.min(range.end);
        self.0[self.0.partition_point(|(_, part)| part.end <= range.start)..]
            .iter()
            .take_while(move |(_, part)| part.start < range.end)
            .map(move |(reader, part)| (reader, clip(part)))
            .filter(|(_, part)| !part.is_empty())
    }

    /// Where a part ends that has `count` others between `offset` and itself, if there are so many.
    pub fn end_of_nth(&self, offset: u64, count: usize) -> Option<u64> {
        self.within(offset..u64::MAX).nth(count).map(|(_, part)| part.end)
    }

    /// Whether reading `range` is likely to wait for a disk or a server.
    pub fn is_cold(&self, range: Range<u64>) -> bool {
        self.within(range).last().is_some_and(|(reader, part)| reader.file.is_cold_at(part.end - 1))
    }

    /// Gets `range` into the kernel's cache. What goes wrong shows when it is read in earnest.
    pub fn warm(&self, range: Range<u64>) {
        for (reader, part) in self.within(range) {
            reader.file.read_at(&mut vec![0; (part.end - part.start) as usize], part.start).ok();
        }
    }

    pub fn first_file(&self) -> Option<&Handle> {
        self.0.first().map(|(reader, _)| &reader.file)
    }

    /// Fills `buffer`. `false` if a file has been changed under it, so that it is worthless.
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<bool> {
        for (reader, part) in self.within(offset..offset + buffer.len() as u64) {
            if !reader.read_at(slice(buffer, offset, &part), part.start)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Copies `range` and keeps its holes. `false` if the files no longer are this version.
    pub fn copy_to(&self, target: &Handle, range: Range<u64>) -> Result<bool> {
        self.within(range).try_for_each(|(reader, part)| reader.file.copy_data(target, part))?;
        self.is_current()
    }

    fn is_current(&self) -> Result<bool> {
        let mut asked = HashSet::new();
        let mut readers = self.0.iter().filter(|(reader, _)| asked.insert(Arc::as_ptr(reader)));
        readers.try_fold(true, |all, (reader, _)| Ok(all && reader.is_current()?))
    }

    /// Where the next data is from `offset` on, or else the next hole, in a file of `size` bytes.
    pub fn seek(&self, mut offset: u64, size: u64, data: bool) -> Result<Option<u64>> {
        if !self.is_current()? {
            // The holes of the old version are not known, and `lseek` may call them data.
            return Ok(Some(if data { offset } else { size }));
        }
        for (reader, part) in self.within(offset..size) {
            if data {
                if let Some(found) =
                    reader.file.next_data(part.start)?.filter(|at| part.contains(at))
                {
                    return Ok(Some(found));
                }
            } else if part.contains(&offset) {
                offset = reader.file.next_hole(offset)?.min(part.end);
            }
        }
        Ok((!data).then_some(offset))
    }
}

/// The bytes for `part`, in a buffer that holds a file from `offset` on.
pub fn slice<'a>(buffer: &'a mut [u8], offset: u64, part: &Range<u64>) -> &'a mut [u8] {
    &mut buffer[(part.start - offset) as usize..(part.end - offset) as usize]
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut registry = self.registry.0.lock();
        let Some(open) = registry.get_mut(&self.id) else { return };
        open.retain(|reader| reader.strong_count() > 0);
        if open.is_empty() {
            registry.remove(&self.id);
        }
    }
}
