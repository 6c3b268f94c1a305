//! The log: appending, syncing, reading and reclaiming, over any [`Disk`].
//!
//! Space is taken before an entry is written, as whole *spare* files, and always includes room to
//! release every record. So a full disk refuses an append cleanly, and never refuses a release.

use std::collections::{BTreeMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;

use crc32c::crc32c;
use libtx::services::Counters;
use libtx::services::lm::Record;

use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::format::{FRAME_HEADER_BYTES, SEGMENT_HEADER_BYTES, frame_bytes};
use crate::format::{Frame, Head, Key, Kind, Segment};
use crate::index::Index;
use crate::recovery::{Recovered, recover};
use crate::witness::Witness;

const SPARE_SUFFIX: &str = ".spare";

/// What a segment cannot give to entries: a header for the mark at its end, and one for the entry
/// that it splits.
const SLACK_BYTES: u64 = 2 * FRAME_HEADER_BYTES;

/// The bytes of a record, which need not all be in memory.
pub trait Data {
    fn length(&self) -> usize;
    fn read(&self, buffer: &mut [u8], offset: usize) -> io::Result<()>;
}

impl<T: AsRef<[u8]> + ?Sized> Data for &T {
    fn length(&self) -> usize {
        self.as_ref().len()
    }

    fn read(&self, buffer: &mut [u8], offset: usize) -> io::Result<()> {
        buffer.copy_from_slice(&self.as_ref()[offset..][..buffer.len()]);
        Ok(())
    }
}

pub struct Log<D> {
    disk: D,
    id: u64,
    segment_bytes: u32,
    /// Oldest first, and never empty once the log is open.
    segments: VecDeque<Segment>,
    spares: Vec<String>,
    index: Index,
    /// Where replay would start, if all that is written were on disk.
    oldest: u64,
    durable: u64,
    end: u64,
    previous: u32,
    /// Whether a [`Kind::Synced`] frame stands at the end.
    marked: bool,
    session: u32,
    random: u64,
    syncs: u64,
    copies: u64,
}

impl<D: Disk> Log<D> {
    /// Recovers the log on `disk`, or starts one. `seed` must be fresh each time.
    pub fn open(
        mut disk: D,
        segment_bytes: u32,
        seed: u64,
        witness: Option<Witness>,
    ) -> Result<Self> {
        let (mut files, mut unused) = (BTreeMap::new(), Vec::new());
        let lengths: BTreeMap<String, u64> = disk.list()?.into_iter().collect();
        for (name, &bytes) in &lengths {
            if let Some(start) = Segment::start_from_name(name) {
                files.insert(start, bytes);
            } else if name.ends_with(SPARE_SUFFIX) {
                unused.push(name.clone());
            }
        }
        let Recovered { segments, obsolete, index, oldest, end, previous, marked } =
            recover(&mut disk, files, witness)?;
        disk.sync_names()?;
        let mut log = Self {
            disk,
            id: segments.back().map_or(seed, |segment| segment.log),
            segment_bytes,
            segments,
            spares: Vec::new(),
            index,
            oldest,
            durable: end,
            end,
            previous,
            marked,
            session: seed as u32,
            random: seed,
            syncs: 0,
            copies: 0,
        };
        for name in unused.into_iter().chain(obsolete) {
            log.recycle(&name, lengths[&name])?;
        }
        if log.segments.is_empty() {
            if log.spares.is_empty() {
                log.add_spare()?;
            }
            log.start_segment()?;
        }
        log.tidy()?;
        Ok(log)
    }

    pub fn append(&mut self, key: Key, data: impl Data) -> Result<()> {
        let release = if self.index.holds(&key) { 0 } else { frame_bytes(Head::bytes(&key)) };
        self.make_room(frame_bytes(Head::bytes(&key) + data.length() as u64) + release)?;
        self.write_entry(Head { key, origin: Some(self.end) }, data)
    }

    pub fn release(&mut self, key: Key) -> Result<()> {
        if !self.index.holds(&key) {
            return Ok(());
        }
        self.make_room(0)?;
        self.write_entry(Head { key, origin: None }, b"")
    }

    /// Makes all that is written durable. Returns whether that took a sync.
    #[cfg_attr(test, track_caller)]
    pub fn sync(&mut self) -> Result<bool> {
        if self.durable == self.end {
            return Ok(false);
        }
        self.disk.sync(&self.current().name())?;
        self.durable = self.end;
        self.syncs += 1;
        Ok(true)
    }

    /// A service's records, oldest first. They are made durable before they are shown.
    pub fn read(&mut self, service: &str) -> Result<Vec<Record>> {
        self.sync()?;
        let positions = self.index.positions(service).into_iter();
        let record = |(head, data): (Head, _)| Record { tid: head.key.tid, data };
        positions.map(|position| self.read_entry(position).map(record)).collect()
    }

    /// Does the work for which nobody waits: reclaims space, and marks the log as synced, so that
    /// damage to its last records cannot pass for a torn tail.
    pub fn tidy(&mut self) -> Result<()> {
        self.copy_forward()?;
        self.retire_segments()?;
        self.drop_surplus_spares()?;
        if !self.marked && self.durable == self.end {
            self.mark(self.current(), Kind::Synced)?;
            self.marked = true;
        }
        Ok(())
    }

    pub fn witness(&self) -> Witness {
        Witness { log: self.id, durable: self.durable }
    }

    pub fn counters(&self) -> Counters {
        let files = (self.segments.len() + self.spares.len()) as u64;
        let counters = [
            ("log_syncs", self.syncs),
            ("log_copies", self.copies),
            ("log_records", self.index.records()),
            ("log_bytes", files * u64::from(self.segment_bytes)),
        ];
        counters.map(|(name, count)| (name.into(), count)).into()
    }

    fn current(&self) -> Segment {
        *self.segments.back().expect("an open log has a segment")
    }

    /// The bytes between the end of the log and the end of its file.
    fn free_bytes(&self) -> u64 {
        u64::from(self.current().file_bytes) - self.current().offset(self.end)
    }

    fn spare_capacity(&self) -> u64 {
        u64::from(self.segment_bytes) - SEGMENT_HEADER_BYTES - SLACK_BYTES
    }

    /// How many spares it takes to write frames of `bytes`, and then to release everything.
    fn spares_needed(&self, bytes: u64) -> usize {
        let free = self.free_bytes().saturating_sub(SLACK_BYTES);
        let lacking = (bytes + self.index.release_bytes()).saturating_sub(free);
        lacking.div_ceil(self.spare_capacity()) as usize
    }

    fn make_room(&mut self, bytes: u64) -> Result<()> {
        let needed = self.spares_needed(bytes);
        if self.spares.len() >= needed {
            return Ok(());
        }
        self.retire_segments()?;
        while self.spares.len() < needed {
            self.add_spare()?;
        }
        Ok(self.disk.sync_names()?)
    }

    fn add_spare(&mut self) -> Result<()> {
        let name = self.spare_name();
        if let Err(error) = self.disk.allocate(&name, self.segment_bytes.into()) {
            self.disk.remove(&name)?;
            return Err(Error::NoRoom(error));
        }
        self.spares.push(name);
        Ok(())
    }

    /// Keeps one spare even if none is needed, so that a log in steady use allocates nothing.
    fn drop_surplus_spares(&mut self) -> Result<()> {
        let kept = self.spares_needed(0).max(1).min(self.spares.len());
        for name in self.spares.split_off(kept) {
            self.disk.remove(&name)?;
        }
        Ok(())
    }

    /// Makes a spare of a file that holds nothing of use.
    fn recycle(&mut self, name: &str, bytes: u64) -> Result<()> {
        if bytes != u64::from(self.segment_bytes) {
            self.disk.remove(name)?;
        } else if name.ends_with(SPARE_SUFFIX) {
            self.spares.push(name.into());
        } else {
            let spare = self.spare_name();
            self.disk.rename(name, &spare)?;
            self.spares.push(spare);
        }
        Ok(())
    }

    fn spare_name(&mut self) -> String {
        format!("{:016x}{SPARE_SUFFIX}", self.next_random())
    }

    fn next_random(&mut self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.random.hash(&mut hasher);
        self.random = hasher.finish();
        self.random
    }

    fn start_segment(&mut self) -> Result<()> {
        self.sync()?;
        let spare = self.spares.pop().expect("room is made before an entry is written");
        let (file_bytes, salt) = (self.segment_bytes, self.next_random() as u32);
        let segment =
            Segment { file_bytes, log: self.id, start: self.end, oldest: self.oldest, salt };
        self.disk.write(&spare, 0, &segment.encode())?;
        self.disk.sync(&spare)?;
        self.disk.rename(&spare, &segment.name())?;
        self.disk.sync_names()?;
        if let Some(&full) = self.segments.back() {
            self.mark(full, Kind::Continued)?;
        }
        self.segments.push_back(segment);
        self.previous = salt;
        Ok(())
    }

    /// Drops the segments that lie wholly before the oldest record, once the frame that says so
    /// is durable.
    fn retire_segments(&mut self) -> Result<()> {
        while self.segments.get(1).is_some_and(|next| next.start <= self.oldest) {
            self.sync()?;
            let segment = self.segments.pop_front().expect("there are two");
            self.recycle(&segment.name(), segment.file_bytes.into())?;
        }
        Ok(())
    }

    /// Moves old records to the end while most of what they hold back is released. The bytes
    /// copied so stay in proportion to the bytes reclaimed.
    fn copy_forward(&mut self) -> Result<()> {
        let tolerated = 2 * self.index.record_bytes() + self.spare_capacity() / 2;
        let end = self.end;
        while let Some((position, bytes)) = self.index.oldest()
            && position < end
            && self.end - position > tolerated
        {
            match self.make_room(frame_bytes(bytes)) {
                Err(Error::NoRoom(_)) => break,
                result => result?,
            }
            let (head, data) = self.read_entry(position)?;
            self.write_entry(head, &data)?;
            self.copies += 1;
        }
        Ok(())
    }

    fn write_entry(&mut self, head: Head, data: impl Data) -> Result<()> {
        let (position, encoded) = (self.end, head.encode());
        let (mut done, total) = (0, encoded.len() + data.length());
        self.index.apply(head, position, total as u64);
        while done < total {
            if self.free_bytes() <= SLACK_BYTES {
                self.start_segment()?;
            }
            let end = total.min(done + (self.free_bytes() - SLACK_BYTES) as usize);
            let (first, last) = (done == 0, end == total);
            if last {
                // Only now does the entry count, and with it what it releases or replaces.
                self.oldest = self.index.oldest().map_or(position, |(oldest, _)| oldest);
            }
            // The data can be large, so it is joined to its head a fragment at a time.
            let cut = encoded.len();
            let mut payload = encoded[done.min(cut)..end.min(cut)].to_vec();
            let head_bytes = payload.len();
            payload.resize(end - done, 0);
            data.read(&mut payload[head_bytes..], done.max(cut) - cut)?;
            let segment = self.current();
            let frame = self.write_frame(segment, Kind::Fragment { first, last }, &payload)?;
            (self.end, self.previous) = (frame.end(), frame.checksum(segment.salt));
            self.marked = false;
            done = end;
        }
        Ok(())
    }

    fn mark(&mut self, segment: Segment, kind: Kind) -> Result<()> {
        self.write_frame(segment, kind, &[]).map(drop)
    }

    fn write_frame(&mut self, segment: Segment, kind: Kind, payload: &[u8]) -> Result<Frame> {
        let frame = Frame {
            position: self.end,
            durable: self.durable,
            oldest: self.oldest,
            session: self.session,
            previous: self.previous,
            kind,
            payload_bytes: payload.len() as u32,
            payload_checksum: crc32c(payload),
        };
        let bytes = frame.encode(segment.salt, payload);
        self.disk.write(&segment.name(), segment.offset(self.end), &bytes)?;
        Ok(frame)
    }

    fn read_entry(&mut self, mut position: u64) -> Result<(Head, Vec<u8>)> {
        let mut entry = Vec::new();
        loop {
            let after = self.segments.partition_point(|segment| segment.start <= position);
            let segment = self.segments[after - 1];
            let (name, offset) = (segment.name(), segment.offset(position));
            let damaged = || Error::bad_frame(&name, offset);
            let header = self.disk.read(&name, offset, FRAME_HEADER_BYTES)?;
            let frame = Frame::decode(&header, segment.salt, position).ok_or_else(damaged)?;
            let bytes = frame.payload_bytes.into();
            let payload = self.disk.read(&name, offset + FRAME_HEADER_BYTES, bytes)?;
            entry.extend(frame.payload(&payload).ok_or_else(damaged)?);
            match frame.kind {
                Kind::Fragment { last: false, .. } => position = frame.end(),
                Kind::Fragment { last: true, .. } => {
                    let head = Head::decode(&entry).ok_or_else(damaged)?;
                    entry.drain(..Head::bytes(&head.key) as usize);
                    return Ok((head, entry));
                }
                Kind::Synced | Kind::Continued => return Err(damaged()),
            }
        }
    }
}
