//! Programs that read one file after another, as `grep -r` and compilers do. While that goes on, the
//! kernel is given a small file's bytes as it opens it, and is spared telling of each `close`.

use super::View;
use crate::changes::NodeId;
use crate::disk::OFlags;

const MAX_BYTES: u64 = 128 * 1024;
/// So many files must have been read in a row.
const START: u32 = 16;
/// Nothing shows whether bytes that were given are read. So every so often a file is left to be.
const PROBE: u32 = 64;

#[derive(Default)]
pub(super) struct Streak {
    length: u32,
    /// The last file that was left to be read, until it is.
    unread: Option<NodeId>,
}

impl View {
    /// For a file that has just been opened: its size, if it is to be read ahead.
    pub fn reads_ahead(&mut self, id: NodeId, flags: OFlags) -> Option<usize> {
        let size = self.changes[id].attributes.size;
        // The pages of a file that is open elsewhere may be locked for a read that waits for us.
        let is_fresh = self.is(id, |live| live.opens == 1 && !live.was_read);
        let is_plain = !flags.intersects(OFlags::WRONLY | OFlags::RDWR | OFlags::DIRECT)
            && !self.follows
            && !self.is_own(id);
        if !is_fresh || !is_plain || !(1..=MAX_BYTES).contains(&size) {
            return None;
        }
        let streak = &mut self.streak;
        if streak.length >= START && !streak.length.is_multiple_of(PROBE) {
            streak.length += 1;
            return self.cold_base(id, 0..size).is_none().then_some(size as usize);
        }
        if streak.unread.replace(id).is_some() {
            streak.length = 0;
        }
        None
    }

    pub(super) fn note_read(&mut self, id: NodeId) {
        self.live(id).was_read = true;
        if self.streak.unread.take_if(|unread| *unread == id).is_some() {
            self.streak.length = self.streak.length % (1 << 20) + 1;
        }
    }

    /// Whether closing a file that is read ahead can go untold. All that it does is drop `fcntl`
    /// locks, and this transaction has not used any.
    pub fn closes_quietly(&self) -> bool {
        !self.has_locked_ranges
    }
}
