//! Reading the log at start-up, and telling a torn tail from damage.
//!
//! A segment is synced whole before the next one gets its name, so only the last can be torn.
//! There, frames are followed until one is missing. Any later header that says that this position
//! was durable proves damage, and so does a witness that says so. Otherwise all from there on is a torn tail.

use std::collections::{BTreeMap, VecDeque};

use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::format::{ALIGNMENT, BadHeader, FRAME_HEADER_BYTES, Frame, Head, Kind};
use crate::format::{MAX_HEAD_BYTES, SEGMENT_HEADER_BYTES, Segment};
use crate::index::Index;
use crate::witness::Witness;

/// What the log holds. All of it is on disk.
#[derive(Default)]
pub struct Recovered {
    pub segments: VecDeque<Segment>,
    /// The names of segments that were reclaimed, but are still there.
    pub obsolete: Vec<String>,
    pub index: Index,
    pub oldest: u64,
    pub end: u64,
    /// What the next frame must name as the one before it.
    pub previous: u32,
    /// Whether a [`Kind::Synced`] frame stands at the end.
    pub marked: bool,
}

/// `files` gives the length of each segment by its start.
pub fn recover(
    disk: &mut impl Disk,
    mut files: BTreeMap<u64, u64>,
    witness: Option<Witness>,
) -> Result<Recovered> {
    let Some((start, bytes)) = files.pop_last() else {
        let vanished = |_| Err(Error::damaged("*.log", "every such file is missing"));
        return witness.map_or(Ok(Recovered::default()), vanished);
    };
    let last = Contents::read(disk, start, bytes, witness.map(|witness| witness.log))?;
    let tail = last.follow(u64::MAX);
    last.check_nothing_lost_after(tail.end)?;
    if witness.is_some_and(|witness| witness.durable > tail.end) {
        return Err(last.bad_frame(tail.end));
    }
    let oldest = tail.frames.last().map_or(last.segment.oldest, |(frame, _)| frame.oldest);

    let starts: Vec<u64> = files.keys().copied().chain([start]).collect();
    let Some(first) = starts.iter().rposition(|&start| start <= oldest) else {
        return Err(Error::damaged(
            &Segment::file_name(starts[0]),
            "the file before it is missing",
        ));
    };
    let mut replay = Replay { oldest, index: Index::default(), partial: None };
    let mut segments = VecDeque::new();
    for pair in starts[first..].windows(2) {
        let contents = Contents::read(disk, pair[0], files[&pair[0]], Some(last.segment.log))?;
        let run = contents.follow(pair[1]);
        if run.end != pair[1] {
            contents.check_nothing_lost_after(run.end)?;
            return Err(contents.bad_frame(run.end));
        }
        replay.take(&contents, &run)?;
        segments.push_back(contents.segment);
    }
    replay.take(&last, &tail)?;
    segments.push_back(last.segment);

    let marked = last.frame(tail.end).is_some_and(|frame| frame.kind == Kind::Synced);
    if !marked {
        last.make_durable(disk, &tail)?;
    }
    let obsolete = starts[..first].iter().copied().map(Segment::file_name).collect();
    let Run { end, previous, .. } = tail;
    Ok(Recovered { segments, obsolete, index: replay.index, oldest, end, previous, marked })
}

/// One segment, in memory.
struct Contents {
    segment: Segment,
    bytes: Vec<u8>,
}

/// The unbroken run of fragments with which a segment starts. It leaves room for a mark.
struct Run<'a> {
    frames: Vec<(Frame, &'a [u8])>,
    end: u64,
    previous: u32,
}

impl Contents {
    fn read(disk: &mut impl Disk, start: u64, length: u64, log: Option<u64>) -> Result<Self> {
        let file = Segment::file_name(start);
        match Segment::decode(&disk.read(&file, 0, length.min(SEGMENT_HEADER_BYTES))?) {
            Err(BadHeader::Version(version)) => Err(Error::Version { file, version }),
            Err(BadHeader::Damaged) => Err(Error::damaged(&file, "its header is not valid")),
            Ok(segment) if segment.start != start => Err(Error::damaged(&file, "it was renamed")),
            Ok(segment) if log.is_some_and(|log| log != segment.log) => {
                Err(Error::damaged(&file, "it belongs to another log"))
            }
            Ok(Segment { file_bytes, .. }) if u64::from(file_bytes) != length => {
                Err(Error::damaged(&file, format!("it has {length} bytes, not {file_bytes}")))
            }
            Ok(segment) => Ok(Self { segment, bytes: disk.read(&file, 0, length)? }),
        }
    }

    fn from(&self, position: u64) -> &[u8] {
        self.bytes.get(self.segment.offset(position) as usize..).unwrap_or_default()
    }

    fn frame(&self, position: u64) -> Option<Frame> {
        Frame::decode(self.from(position), self.segment.salt, position)
    }

    fn follow(&self, limit: u64) -> Run<'_> {
        let Segment { start, salt, .. } = self.segment;
        let mut run = Run { frames: Vec::new(), end: start, previous: salt };
        while run.end < limit
            && let Some(frame @ Frame { kind: Kind::Fragment { .. }, .. }) = self.frame(run.end)
            && frame.previous == run.previous
            && self.from(frame.end()).len() as u64 >= FRAME_HEADER_BYTES
            && let Some(payload) = frame.payload(self.from(run.end + FRAME_HEADER_BYTES))
        {
            run.frames.push((frame, payload));
            (run.end, run.previous) = (frame.end(), frame.checksum(salt));
        }
        run
    }

    fn check_nothing_lost_after(&self, end: u64) -> Result<()> {
        let positions = (end..end + self.from(end).len() as u64).step_by(ALIGNMENT as usize);
        for frame in positions.filter_map(|position| self.frame(position)) {
            if frame.durable > end {
                return Err(self.bad_frame(end));
            } else if frame.kind == Kind::Continued {
                return Err(Error::damaged(&Segment::file_name(end), "it is missing"));
            }
        }
        Ok(())
    }

    fn bad_frame(&self, position: u64) -> Error {
        Error::bad_frame(&self.segment.name(), self.segment.offset(position))
    }

    /// After a failed sync the kernel may show pages that it will never write, so the part not
    /// known to be durable is written again. The header of a torn frame is wiped with it, or a
    /// later write could supply just the bytes that the frame lacks.
    fn make_durable(&self, disk: &mut impl Disk, tail: &Run) -> Result<()> {
        let durable = tail.frames.last().map_or(0, |(frame, _)| frame.durable);
        let from = durable.clamp(self.segment.start, tail.end);
        let kept = &self.from(from)[..(tail.end - from) as usize];
        let bytes = [kept, &[0; FRAME_HEADER_BYTES as usize]].concat();
        disk.write(&self.segment.name(), self.segment.offset(from), &bytes)?;
        Ok(disk.sync(&self.segment.name())?)
    }
}

/// Joins fragments into entries, and builds the index from them.
struct Replay {
    oldest: u64,
    index: Index,
    partial: Option<Partial>,
}

struct Partial {
    position: u64,
    bytes: u64,
    head: Vec<u8>,
}

impl Replay {
    fn take(&mut self, contents: &Contents, run: &Run) -> Result<()> {
        for (frame, payload) in run.frames.iter().filter(|(frame, _)| frame.position >= self.oldest)
        {
            let Kind::Fragment { first, last } = frame.kind else { continue };
            // An entry that a crash cut short is followed by the first fragment of another.
            let mut entry = match self.partial.take() {
                _ if first => Partial { position: frame.position, bytes: 0, head: Vec::new() },
                partial => partial.ok_or_else(|| contents.bad_frame(frame.position))?,
            };
            entry.bytes += payload.len() as u64;
            entry.head.extend(payload.iter().take(MAX_HEAD_BYTES - entry.head.len()));
            if last {
                let head = Head::decode(&entry.head);
                let head = head.ok_or_else(|| contents.bad_frame(frame.position))?;
                self.index.apply(head, entry.position, entry.bytes);
            } else {
                self.partial = Some(entry);
            }
        }
        Ok(())
    }
}
