//! The contents of files. Writes go to a sparse staged file, at their own offsets, so a write
//! costs the same however large the file is. Reads combine that with the base.

use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use libtx::Failure;
use libtx::text::show_path;

use super::claims::conflict;
use super::{Caller, Result, Stop, View};
use crate::changes::{Contents, NodeId, Watch};
use crate::disk::{self, Errno, Handle, OFlags};
use crate::readers::{Version, slice};
use crate::state::staged_name;

/// A file up to this size is copied at its first write. That costs little, and then the
/// transaction's version survives whatever is done to the real file.
const MAX_COPIED_BYTES: u64 = 1 << 20;

pub(super) const WRITEBACK_BYTES: u64 = 4 << 20;

/// A seek looks at this many written ranges at a time, so that it costs no more than its distance.
const SEEK_EXTENTS: usize = 16;

impl View {
    /// `drops` is the caller, here and below, if its changes clear the setuid and setgid bits.
    pub fn open(&mut self, node: NodeId, flags: OFlags, drops: Option<Caller>) -> Result<u64> {
        let (reads, writes) = (!flags.contains(OFlags::WRONLY), is_for_writing(flags));
        let truncates = flags.contains(OFlags::TRUNC);
        if reads {
            self.check_readable(node)?;
        }
        if writes || truncates {
            self.check_writable(node)?;
        }
        // Many programs open for reading and writing just to read. They lock when they write.
        if truncates || !reads || (writes && flags.contains(OFlags::APPEND)) {
            self.claim(node)?;
        }
        if truncates {
            self.truncate(node, 0, drops)?;
        }
        if reads && !self.contents(node)?.is_whole() || !self.is_own(node) {
            self.check_room_for_file()?;
            self.open_base(node)?;
        }
        if reads && writes {
            self.note_if_shared(node)?;
        }
        let live = self.live(node);
        live.watch.see();
        live.opens += 1;
        live.writers += u32::from(writes);
        self.open_files += 1;
        self.open_writers += usize::from(writes);
        Ok(self.shared.new_number())
    }

    pub(super) fn is_own(&self, node: NodeId) -> bool {
        self.changes[node].is_new() || self.is(node, |live| live.watch.held || live.placed)
    }

    fn open_base(&mut self, id: NodeId) -> Result<()> {
        let (current, own) = (self.base_version(id)?, self.is_own(id));
        let live = self.live(id);
        match current {
            Some(version) => {
                live.base.get_or_insert(version);
            }
            // A second try on the same node comes through a descriptor that has it open.
            None if own || (live.base.is_some() && live.bounced) => return Ok(()),
            None => return Err(self.bounce(id)),
        }
        live.bounced = false;
        Ok(())
    }

    /// The version of the base that the file has open, or else the base's own if that is the same.
    fn opened_base_version(&self, id: NodeId) -> Result<Option<Version>> {
        match self.live.get(&id).and_then(|live| live.base.clone()) {
            None => self.base_version(id),
            open => Ok(open),
        }
    }

    /// The file's bytes as they are now, unless some are in a version that the base has lost.
    pub(super) fn version(&mut self, id: NodeId) -> Result<Option<Version>> {
        self.version_within(id, 0..self.changes[id].attributes.size)
    }

    fn version_within(&mut self, id: NodeId, range: Range<u64>) -> Result<Option<Version>> {
        let mut base = Version::default();
        if !self.contents(id)?.is_whole() {
            let Some(opened) = self.opened_base_version(id)? else { return Ok(None) };
            base = opened;
        }
        let mut own = Version::default();
        if let Some(staged) = self.open_staged(id)? {
            let reader = self.shared.readers.open(staged.reopen(OFlags::RDONLY)?, &staged.stat()?);
            own = Version::of(reader, range.end);
        }
        let (contents, mut version, mut next) =
            (self.contents(id)?, Version::default(), range.start);
        if !contents.is_whole() {
            for part in contents.written.gaps(range.start..range.end.min(contents.kept_bytes)) {
                version.add(&own, next..part.start);
                next = part.end;
                version.add(&base, part);
            }
        }
        version.add(&own, next..range.end);
        Ok(Some(version))
    }

    /// The first step of closing a file that was opened with `flags`.
    pub fn stop_writing(&mut self, node: NodeId, flags: OFlags) {
        if is_for_writing(flags) && self.live(node).writers > 0 {
            self.live(node).writers -= 1;
            self.open_writers -= 1;
        }
    }

    pub fn release(&mut self, node: NodeId, handle: u64) {
        self.drop_locks_of_handle(node, handle);
        self.open_files = self.open_files.saturating_sub(1);
        let follows = self.follows;
        let live = self.live(node);
        live.opens = live.opens.saturating_sub(1);
        if live.opens == 0 && follows {
            live.watch = Watch::default();
        }
        if live.opens == 0 {
            (live.base, live.staged) = (None, None);
            self.shared_files.remove(&node);
            self.end_loan_if_unused(node);
        }
    }

    /// Fills the start of `buffer`, and returns how much of it.
    pub fn read(&mut self, node: NodeId, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let size = self.changes[node].attributes.size;
        let length = size.saturating_sub(offset).min(buffer.len() as u64);
        let buffer = &mut buffer[..length as usize];
        match self.open_staged(node)? {
            Some(staged) => staged.read_at(buffer, offset)?,
            None => buffer.fill(0),
        }
        let contents = self.contents(node)?;
        if !contents.is_whole() {
            for part in contents.written.gaps(offset..contents.kept_bytes.min(offset + length)) {
                let base = self.live.get(&node).and_then(|live| live.base.as_ref());
                let read = base.map(|base| base.read_at(slice(buffer, offset, &part), part.start));
                if read.transpose()? != Some(true) {
                    return Err(self.changed_while_open(node));
                }
            }
        }
        self.note_served(node, offset, buffer);
        self.note_read(node);
        Ok(buffer.len())
    }

    /// What a read of `range` would have to wait for, if anything.
    pub fn cold_base(&self, node: NodeId, range: Range<u64>) -> Option<Version> {
        let base = self.live.get(&node)?.base.as_ref()?;
        (!self.changes.get(node)?.contents()?.is_whole() && base.is_cold(range))
            .then(|| base.clone())
    }

    fn changed_while_open(&self, node: NodeId) -> Stop {
        let path = show_path(&self.changes.shown_base_path(node));
        let message = format!("{path} was changed outside while it was being read: run it again");
        Stop::Doom(Errno::IO, Failure::conflict(message))
    }

    pub fn write(
        &mut self,
        node: NodeId,
        offset: u64,
        bytes: &[u8],
        drops: Option<Caller>,
    ) -> Result<()> {
        let range = offset..offset + bytes.len() as u64;
        self.stage(node, range, drops, |staged| staged.write_at(bytes, offset))?;
        self.note_served(node, offset, bytes);
        Ok(())
    }

    /// Whether a write needs no lock that it might wait for, and no look at its bytes.
    pub fn can_pour(&self, node: NodeId) -> bool {
        self.changes.get(node).is_some()
            && self.is_own(node)
            && !self.follows
            && !self.is_lent(node)
            && !self.shared_files.contains_key(&node)
    }

    /// Writes what is in `pipe`, [if that can be done](Self::can_pour).
    pub fn pour(
        &mut self,
        node: NodeId,
        range: Range<u64>,
        pipe: BorrowedFd,
        drops: Option<Caller>,
    ) -> Result<()> {
        self.stage(node, range.clone(), drops, |staged| staged.write_from(pipe, range))
    }

    fn stage(
        &mut self,
        node: NodeId,
        range: Range<u64>,
        drops: Option<Caller>,
        write: impl FnOnce(&Handle) -> disk::Result<()>,
    ) -> Result<()> {
        // Such a file goes into its volume as it is, so the disk may as well start on it.
        let is_final = self.changes[node].is_new()
            && self.changes[node].device == self.shared.state.home.device;
        let filled = range.start / WRITEBACK_BYTES * WRITEBACK_BYTES
            ..range.end / WRITEBACK_BYTES * WRITEBACK_BYTES;
        let is_appended = range.start >= self.changes[node].attributes.size;
        self.edit(node, range.end, drops, |staged| {
            write(staged)?;
            if is_final && is_appended && !filled.is_empty() {
                staged.start_writeback(filled)
            } else {
                Ok(())
            }
        })?;
        self.note_written(node, range)
    }

    /// A write to the end of the file, which the kernel takes to be at `offset`.
    pub fn append(
        &mut self,
        node: NodeId,
        offset: u64,
        bytes: &[u8],
        drops: Option<Caller>,
    ) -> Result<()> {
        let size = self.changes[node].attributes.size;
        self.write(node, if self.is_resized(node) { size } else { offset }, bytes, drops)
    }

    /// Whether the kernel may have put appended bytes in the wrong pages.
    pub(super) fn is_resized(&self, node: NodeId) -> bool {
        self.is(node, |live| live.resized)
    }

    /// `mode` holds the flags of `fallocate`.
    pub fn allocate(&mut self, node: NodeId, range: Range<u64>, mode: i32) -> Result<()> {
        let keeps_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        let (zeroes, reserves) = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => (false, true),
            libc::FALLOC_FL_PUNCH_HOLE => (true, false),
            libc::FALLOC_FL_ZERO_RANGE => (true, true),
            _ => return Err(Errno::NOTSUP.into()),
        };
        let size = self.changes[node].attributes.size.max(if keeps_size { 0 } else { range.end });
        self.edit(node, size, None, |staged| {
            if zeroes {
                staged.punch(range.clone())?;
            }
            if reserves {
                staged.reserve(range.clone())?;
            }
            if keeps_size { Ok(()) } else { staged.set_size(size) }
        })?;
        if reserves {
            self.contents_mut(node)?.reserved.insert(range.clone());
        }
        self.forget_served(node, range.start);
        if zeroes { self.note_written(node, range) } else { Ok(()) }
    }

    pub(super) fn truncate(
        &mut self,
        node: NodeId,
        size: u64,
        drops: Option<Caller>,
    ) -> Result<()> {
        self.claim(node)?;
        let contents = self.contents_mut(node)?;
        contents.kept_bytes = contents.kept_bytes.min(size);
        contents.written.truncate(size);
        contents.reserved.truncate(size);
        if contents.staged || size > 0 {
            self.edit(node, size, drops, |staged| staged.set_size(size))?;
        } else {
            self.note_edit(node, drops)?;
        }
        self.changes[node].attributes.size = size;
        self.forget_served(node, size);
        Ok(())
    }

    /// Runs `change` on the staged file, which leaves it at least `least_size` long.
    fn edit(
        &mut self,
        node: NodeId,
        least_size: u64,
        drops: Option<Caller>,
        change: impl FnOnce(&Handle) -> disk::Result<()>,
    ) -> Result<()> {
        self.claim(node)?;
        let staged = match self.open_staged(node)? {
            Some(staged) => staged,
            None => self.create_staged(node)?,
        };
        let size = self.changes[node].attributes.size;
        match change(&staged) {
            Ok(()) => self.changes[node].attributes.size = size.max(least_size),
            Err(Errno::FBIG) if staged.set_size(size).is_ok() => return Err(Errno::FBIG.into()),
            Err(errno) => return Err(self.staging_failed(errno)),
        }
        self.note_own_change(node);
        self.note_edit(node, drops)
    }

    fn note_edit(&mut self, node: NodeId, drops: Option<Caller>) -> Result<()> {
        if let Some(caller) = drops {
            self.drop_setid_bits(node, caller);
        }
        self.drop_capabilities(node)?;
        let now = self.now()?;
        self.changes[node].contents_changed(now);
        self.contents_mut(node)?.set_only_patched(false);
        Ok(())
    }

    fn note_written(&mut self, node: NodeId, range: Range<u64>) -> Result<()> {
        let contents = self.contents_mut(node)?;
        contents.written.insert(range.start..range.end.min(contents.kept_bytes));
        Ok(())
    }

    /// The volume may have had room for the write, so the program cannot be left to carry on.
    fn staging_failed(&self, errno: Errno) -> Stop {
        Stop::Doom(errno, self.work.state.failure("stage a write in", errno))
    }

    fn open_staged(&mut self, node: NodeId) -> Result<Option<Arc<Handle>>> {
        if !self.contents(node)?.staged {
            return Ok(None);
        }
        if let Some(staged) = &self.live(node).staged {
            return Ok(Some(staged.clone()));
        }
        let opened =
            self.work.directory().and_then(|work| work.open(&staged_name(node), OFlags::RDWR));
        let staged = opened.map_err(|errno| self.staging_failed(errno))?;
        Ok(Some(self.keep_while_open(node, staged)))
    }

    pub(super) fn create_staged(&mut self, id: NodeId) -> Result<Arc<Handle>> {
        let created = self.work.directory().and_then(|work| work.create_file(&staged_name(id)));
        let staged = created.map_err(|errno| self.staging_failed(errno))?;
        let copied = self.copy_base(id, &staged)?;
        let size = self.changes[id].attributes.size;
        if size > 0 {
            staged.set_size(size).map_err(|errno| self.staging_failed(errno))?;
        }
        let contents = self.contents_mut(id)?;
        (contents.staged, contents.copied) = (true, copied);
        Ok(self.keep_while_open(id, staged))
    }

    fn copy_base(&self, id: NodeId, staged: &Handle) -> Result<bool> {
        let kept_bytes = self.contents(id)?.kept_bytes;
        let small = (1..=MAX_COPIED_BYTES).contains(&kept_bytes);
        if !small || self.is_nameless(id) {
            return Ok(false);
        }
        let base = match self.opened_base_version(id) {
            Err(Stop::Refuse(Errno::ACCESS)) => return Ok(false),
            base => base?,
        };
        let copied = base.map(|base| base.copy_to(staged, 0..kept_bytes)).transpose();
        match copied.map_err(|errno| self.staging_failed(errno))? {
            Some(true) => Ok(true),
            _ => Err(conflict(&self.changes.shown_base_path(id))),
        }
    }

    fn keep_while_open(&mut self, node: NodeId, staged: Handle) -> Arc<Handle> {
        let (staged, live) = (Arc::new(staged), self.live(node));
        live.staged = Some(staged.clone()).filter(|_| live.opens > 0 && staged.may_linger());
        staged
    }

    /// Programs that copy files look for holes only if this is less than the size needs.
    pub(super) fn blocks(&mut self, id: NodeId) -> Result<u64> {
        let node = &self.changes[id];
        let Some(contents) = node.contents().filter(|_| node.edited.contents) else {
            return Ok(node.attributes.blocks);
        };
        let kept = if contents.is_whole() { 0 } else { contents.kept_bytes.div_ceil(512) };
        let in_base = node.attributes.blocks.min(kept);
        match self.open_staged(id)? {
            Some(staged) => Ok(in_base + staged.stat()?.attributes.blocks),
            None => Ok(in_base),
        }
    }

    /// Where the next data is, or else the next hole.
    pub fn seek(&mut self, node: NodeId, mut offset: u64, data: bool) -> Result<u64> {
        let size = self.changes[node].attributes.size;
        if offset >= size {
            return Err(Errno::NXIO.into());
        }
        while offset < size {
            let last = self.contents(node)?.written.within(offset..size).nth(SEEK_EXTENTS);
            let base = self.live.get(&node).and_then(|live| live.base.as_ref());
            let last_of_base = base.and_then(|base| base.end_of_nth(offset, SEEK_EXTENTS));
            let end = last.map_or(size, |range| range.end).min(last_of_base.unwrap_or(size));
            let version = self.version_within(node, offset..end)?;
            match version.ok_or_else(|| self.changed_while_open(node))?.seek(offset, end, data)? {
                Some(found) if found < end => return Ok(found),
                _ => offset = end,
            }
        }
        if data { Err(Errno::NXIO.into()) } else { Ok(size) }
    }

    pub(super) fn contents(&self, node: NodeId) -> Result<&Contents> {
        Ok(self.changes[node].contents().ok_or(Errno::INVAL)?)
    }

    pub(super) fn contents_mut(&mut self, node: NodeId) -> Result<&mut Contents> {
        Ok(self.changes[node].contents_mut().ok_or(Errno::INVAL)?)
    }
}

fn is_for_writing(flags: OFlags) -> bool {
    flags.intersects(OFlags::WRONLY | OFlags::RDWR)
}
