//! Files that an outside program may be writing through a shared mapping, as SQLite's programs do
//! with the index of a write-ahead log.
//!
//! Such a write moves no time once its page is dirty, and the transaction's own mapping is written
//! back by whole pages. So for these files a commit writes only the bytes that differ from what the
//! transaction found, and only if the real file still has those.

use super::{Result, Stop, View};
use crate::changes::NodeId;
use crate::disk::{Account, Errno, OFlags};
use crate::extents::Extents;

/// SQLite's index has this size when its log has half a GiB.
const MAX_BYTES: u64 = 1 << 20;

impl View {
    /// Programs that share a mapping lock the file first, so this is called at an `fcntl` lock.
    pub(super) fn note_if_shared(&mut self, id: NodeId) -> Result<()> {
        let Some(origin) = &self.changes[id].origin else { return Ok(()) };
        let (size, uid) = (origin.attributes.size, origin.attributes.uid);
        // A mount's own commits would outdate the note.
        if self.follows || size > MAX_BYTES || self.shared_files.contains_key(&id) {
            return Ok(());
        }
        let read = || {
            let Some(real) = self.open_real(id, OFlags::PATH)? else { return Ok(None) };
            // Only its owner can ask whether a file has writers.
            let is_shared = !Account::get().acts_for(uid) || real.has_writers();
            let Some(base) = self.base_version(id)?.filter(|_| is_shared) else { return Ok(None) };
            let mut bytes = vec![0; size as usize];
            Ok(base.read_at(&mut bytes, 0)?.then_some(bytes))
        };
        let found = match read() {
            Err(Stop::Refuse(Errno::ACCESS)) => None,
            found => found?,
        };
        self.shared_files.insert(id, found);
        Ok(())
    }

    /// For when no more is written.
    pub fn narrow_shared_writes(&mut self) -> Result<()> {
        for (id, found) in std::mem::take(&mut self.shared_files) {
            let contents = self.changes.get(id).and_then(|node| node.contents());
            let (Some(old), Some(written)) = (found, contents.map(|own| own.written.clone()))
            else {
                continue;
            };
            let mut changed = Extents::default();
            for range in written.within(0..old.len() as u64) {
                let mut new = vec![0; (range.end - range.start) as usize];
                self.read(id, range.start, &mut new)?;
                let differing = range.zip(new).filter(|&(at, byte)| old[at as usize] != byte);
                differing.for_each(|(at, _)| changed.insert(at..at + 1));
            }
            let runs = changed
                .iter()
                .map(|run| (run.start, old[run.start as usize..run.end as usize].into()));
            let contents = self.changes[id].contents_mut().expect("it has been written");
            contents.expected = runs.collect();
            contents.written = changed;
        }
        Ok(())
    }
}
