//! Files that an outside program may be writing through a shared mapping, as SQLite's programs do
//! with the index of a write-ahead log.
//!
//! Such a write moves no time once its page is dirty, and the transaction's own mapping is written
//! back by whole pages. So the view remembers what it has served of these files, stages only the
//! bytes that differ, and commits them only if the real file still has what they replace.

use std::ops::Range;

use super::{Result, Stop, View};
use crate::changes::NodeId;
use crate::disk::{Account, Errno, OFlags};
use crate::extents::Extents;

/// SQLite's index has this size when its log has half a GiB.
const MAX_BYTES: u64 = 1 << 20;
/// Of a write with more runs of changed bytes, the rest are staged as one.
const MAX_RUNS: usize = 256;

/// What the kernel's pages of a file held when they were last clean.
#[derive(Default)]
pub(super) struct Served {
    bytes: Vec<u8>,
    known: Extents,
}

/// What the kernel is to do about its cache of a file that has just been opened.
pub enum Caching {
    /// A node is one version of a file, so its cached pages are usually good.
    Keep,
    /// And it need not tell of each `close`.
    KeepQuietly,
    Refill,
    /// Then it also refuses a shared mapping.
    Bypass,
}

impl View {
    /// For a file that is being opened for reading and writing, as a shared mapping needs.
    pub(super) fn note_if_shared(&mut self, id: NodeId) -> Result<()> {
        let Some(found) = self.changes[id].origin.as_ref().map(|origin| origin.attributes) else {
            return Ok(());
        };
        // A mount's own lock on the file would count as a writer.
        let is_locked = self.follows && self.locking_handles.values().any(|&node| node == id);
        if found.size > MAX_BYTES || is_locked || self.shared_files.contains_key(&id) {
            return Ok(());
        }
        let is_shared = match self.open_real(id, OFlags::PATH) {
            Ok(None) | Err(Stop::Refuse(Errno::ACCESS)) => false,
            // Only its owner can ask whether a file has writers.
            Ok(Some(_)) if !Account::get().acts_for(found.uid) => !self.follows,
            Ok(Some(real)) => real.has_writers(),
            Err(stop) => return Err(stop),
        };
        self.shared_files.extend(is_shared.then(|| (id, Served::default())));
        Ok(())
    }

    pub fn caching(&self, id: NodeId) -> Caching {
        match self.shared_files.get(&id) {
            // A mount lets go of its locks before a mapping is written back, so none could be safe.
            Some(_) if self.follows => Caching::Bypass,
            Some(served) if served.bytes.is_empty() => Caching::Refill,
            _ if self.is_resized(id) => Caching::Refill,
            _ => Caching::Keep,
        }
    }

    /// The kernel now has `bytes` at `offset`.
    pub(super) fn note_served(&mut self, id: NodeId, offset: u64, bytes: &[u8]) {
        let end = offset + bytes.len() as u64;
        if let Some(served) = self.shared_files.get_mut(&id).filter(|_| end <= MAX_BYTES) {
            served.bytes.resize(served.bytes.len().max(end as usize), 0);
            served.bytes[offset as usize..end as usize].copy_from_slice(bytes);
            served.known.insert(offset..end);
        }
    }

    /// The kernel has dropped or zeroed what it had from `offset` on.
    pub(super) fn forget_served(&mut self, id: NodeId, offset: u64) {
        self.shared_files.get_mut(&id).into_iter().for_each(|served| served.known.truncate(offset));
    }

    /// Takes the pages of a shared mapping.
    pub fn write_back(&mut self, id: NodeId, offset: u64, bytes: &[u8]) -> Result<()> {
        let whole = offset..offset + bytes.len() as u64;
        let is_known = |served: &&Served| served.known.gaps(whole.clone()).next().is_none();
        let Some(served) = self.shared_files.get(&id).filter(is_known) else {
            return self.write(id, offset, bytes, None);
        };
        let old = served.bytes[offset as usize..whole.end as usize].to_vec();
        let part = |run: &Range<u64>| (run.start - offset) as usize..(run.end - offset) as usize;
        for run in differences(&old, bytes, offset) {
            let (node, own) = (&self.changes[id], self.contents(id)?);
            let stands_alone = own.is_only_patched() || !node.edited.contents;
            let from_base = own.written.gaps(run.start..run.end.min(own.kept_bytes).max(run.start));
            let expected = Vec::from_iter(from_base.map(|gap| (gap.start, old[part(&gap)].into())));
            self.write(id, run.start, &bytes[part(&run)], None)?;
            let patch = self.contents_mut(id)?.patch.get_or_insert_default();
            patch.expected.extend(expected);
            patch.stands_alone = stands_alone;
        }
        Ok(())
    }
}

/// Where `old` and `new`, which start at `offset`, differ.
fn differences(old: &[u8], new: &[u8], offset: u64) -> Vec<Range<u64>> {
    let mut runs: Vec<Range<u64>> = Vec::new();
    for (at, _) in (offset..).zip(old.iter().zip(new)).filter(|(_, (old, new))| old != new) {
        match runs.last_mut().filter(|run| run.end == at) {
            Some(run) => run.end += 1,
            None => runs.push(at..at + 1),
        }
    }
    if runs.len() > MAX_RUNS {
        runs[MAX_RUNS - 1].end = runs[runs.len() - 1].end;
        runs.truncate(MAX_RUNS);
    }
    runs
}
