//! The contents of files: reads, writes and copies that keep holes.

use std::io::IoSliceMut;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::fs::SeekFrom;
use rustix::io::{ReadWriteFlags, preadv2, retry_on_intr};
use rustix::pipe::{SpliceFlags, splice};

use super::descriptor::Change;
use super::handle::Medium;
use super::{Errno, Handle, Result};
use crate::progress;

const CHUNK_BYTES: u64 = 1 << 20;

impl Handle {
    /// Fills `buffer` from `offset`, with zeros for what lies past the end of the file.
    pub fn read_at(&self, mut buffer: &mut [u8], mut offset: u64) -> Result<()> {
        while !buffer.is_empty() {
            let length = self.file.read(buffer, offset)?;
            if length == 0 {
                break;
            }
            buffer = &mut buffer[length..];
            offset += length as u64;
        }
        buffer.fill(0);
        Ok(())
    }

    /// Whether reading the byte at `offset` would wait for a disk or a server. It then starts to.
    pub fn is_cold_at(&self, offset: u64) -> bool {
        let probe =
            |fd| preadv2(fd, &mut [IoSliceMut::new(&mut [0])], offset, ReadWriteFlags::NOWAIT);
        self.medium == Medium::Distant
            || self.file.fd().is_some_and(|fd| probe(fd) == Err(Errno::AGAIN))
    }

    pub fn read_all(&self) -> Result<Vec<u8>> {
        let size = usize::try_from(self.stat()?.attributes.size).map_err(|_| Errno::FBIG)?;
        let mut bytes = vec![0; size];
        self.read_at(&mut bytes, 0)?;
        Ok(bytes)
    }

    pub fn write_at(&self, mut bytes: &[u8], mut offset: u64) -> Result<()> {
        while !bytes.is_empty() {
            let length = self.with_room(0, || self.file.change(Change::Write { bytes, offset }))?;
            if length == 0 {
                return Err(Errno::IO);
            }
            bytes = &bytes[length..];
            offset += length as u64;
        }
        Ok(())
    }

    /// Writes what is in `pipe`, which is as long as `range`.
    pub fn write_from(&self, pipe: BorrowedFd, mut range: Range<u64>) -> Result<()> {
        let file = self.file.fd().ok_or(Errno::INVAL)?;
        while !range.is_empty() {
            let length = (range.end - range.start) as usize;
            let pour = || {
                let mut offset = range.start;
                splice(pipe, None, file, Some(&mut offset), length, SpliceFlags::empty())
            };
            range.start += match self.with_room(0, || retry_on_intr(pour)) {
                Ok(0) => return Err(Errno::IO),
                // The file system does not take it from a pipe.
                Err(Errno::INVAL) => {
                    let mut bytes = vec![0; length];
                    let read = rustix::io::read(pipe, &mut bytes)?;
                    self.write_at(&bytes[..read], range.start).map(|()| read)
                }
                poured => poured,
            }? as u64;
        }
        Ok(())
    }

    /// Has the kernel start to write `range` to the disk. That makes nothing durable, but a later sync
    /// finds less to do, and reports any failure.
    pub fn start_writeback(&self, range: Range<u64>) -> Result<()> {
        let Some(fd) = self.file.fd().map(|fd| fd.as_raw_fd()) else { return Ok(()) };
        let (start, length) = (range.start as _, (range.end - range.start) as _);
        // SAFETY: the call takes only numbers, and a descriptor that is open.
        match unsafe { libc::sync_file_range(fd, start, length, libc::SYNC_FILE_RANGE_WRITE) } {
            0 => Ok(()),
            _ => {
                match Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO) {
                    Errno::NOSYS | Errno::PERM | Errno::INVAL => Ok(()),
                    errno => Err(errno),
                }
            }
        }
    }

    pub fn set_size(&self, size: u64) -> Result<()> {
        self.change(Change::Resize(size))
    }

    /// Allocates blocks for `range` without changing the size. `false` if the file system cannot.
    pub fn reserve(&self, range: Range<u64>) -> Result<bool> {
        let length = range.end - range.start;
        let missing = length.saturating_sub(self.stat()?.attributes.blocks * 512);
        match self.with_room(missing, || self.change(Change::Reserve(range.clone()))) {
            Err(Errno::NOTSUP) => Ok(false),
            reserved => reserved.map(|()| true),
        }
    }

    /// Makes `range` read as zeros, as a hole where the file system can.
    pub fn punch(&self, range: Range<u64>) -> Result<()> {
        match self.with_room(0, || self.change(Change::Punch(range.clone()))) {
            Err(Errno::NOTSUP) => {}
            punched => return punched,
        }
        let end = range.end.min(self.stat()?.attributes.size);
        Self::chunks(range.start..end)
            .try_for_each(|(offset, length)| self.write_at(&vec![0; length], offset))
    }

    /// Where the first data at or after `offset` is.
    pub fn next_data(&self, offset: u64) -> Result<Option<u64>> {
        match self.file.seek(SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => Ok(None),
            found => found.map(Some),
        }
    }

    /// Where the first hole at or after `offset` is. All past the end is one.
    pub fn next_hole(&self, offset: u64) -> Result<u64> {
        match self.file.seek(SeekFrom::Hole(offset)) {
            Err(Errno::NXIO) => Ok(offset),
            found => found,
        }
    }

    /// Visits the parts of `range` that are not holes, in order.
    pub fn each_data(
        &self,
        mut range: Range<u64>,
        mut visit: impl FnMut(Range<u64>) -> Result<()>,
    ) -> Result<()> {
        while !range.is_empty() {
            let Some(start) = self.next_data(range.start)?.filter(|&start| start < range.end)
            else {
                break;
            };
            range.start = self.next_hole(start)?.clamp(start + 1, range.end);
            visit(start..range.start)?;
        }
        Ok(())
    }

    /// Copies the data in `range` to the same place in `target`, and skips the holes.
    pub fn copy_data(&self, target: &Self, range: Range<u64>) -> Result<()> {
        self.each_data(range, |data| self.copy(target, data))
    }

    /// Makes `range` of `target` the same as here, holes too.
    pub fn copy_over(&self, target: &Self, range: Range<u64>) -> Result<()> {
        let mut done = range.start;
        let punch = |hole: Range<u64>| if hole.is_empty() { Ok(()) } else { target.punch(hole) };
        self.each_data(range.clone(), |data| {
            punch(done..data.start)?;
            done = data.end;
            self.copy(target, data)
        })?;
        punch(done..range.end)
    }

    fn copy(&self, target: &Self, range: Range<u64>) -> Result<()> {
        let mut from = range.start;
        while from < range.end {
            let (source, end) = (&*self.file, range.end.min(from + 64 * CHUNK_BYTES));
            let copy = || target.file.change(Change::Copy { source, range: from..end });
            match target.with_room(0, copy) {
                Ok(0) | Err(Errno::XDEV | Errno::NOTSUP | Errno::NOSYS | Errno::INVAL) => break,
                Ok(bytes) => {
                    from += bytes as u64;
                    progress::copied(bytes as u64);
                }
                Err(errno) => return Err(errno),
            }
        }
        let mut buffer = Vec::new();
        Self::chunks(from..range.end).try_for_each(|(offset, length)| {
            buffer.resize(length, 0);
            self.read_at(&mut buffer, offset)?;
            target.write_at(&buffer, offset).map(|()| progress::copied(length as u64))
        })
    }

    /// Cuts `range` into offsets and lengths that are small enough to hold in memory.
    pub fn chunks(range: Range<u64>) -> impl Iterator<Item = (u64, usize)> {
        let end = range.end;
        let length = move |offset: u64| (end - offset).min(CHUNK_BYTES) as usize;
        range.step_by(CHUNK_BYTES as usize).map(move |offset| (offset, length(offset)))
    }
}
