//! The bytes of the log. All numbers are little-endian.
//!
//! The log is one sequence of *frames*, each at a *position* that only grows. A segment file holds
//! a header and a run of frames. An *entry*, which is a record or a release, fills one or more
//! consecutive frames.

use crc32c::{crc32c, crc32c_append};
use libtx::Tid;

pub const VERSION: u32 = 1;
const MAGIC: [u8; 8] = *b"txn log\n";

pub const SEGMENT_HEADER_BYTES: u64 = 48;
pub const FRAME_HEADER_BYTES: u64 = 48;
pub const ALIGNMENT: u64 = 8;
pub const MAX_HEAD_BYTES: usize = Head::FIXED_BYTES + u8::MAX as usize;

/// The space that a frame takes.
pub fn frame_bytes(payload_bytes: u64) -> u64 {
    FRAME_HEADER_BYTES + payload_bytes.next_multiple_of(ALIGNMENT)
}

/// A segment's header. It is on disk before the file gets its name, so it is never torn.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Segment {
    pub file_bytes: u32,
    /// Random, and the same in all segments of one log.
    pub log: u64,
    /// The position of its first frame.
    pub start: u64,
    /// Where replay starts, until a frame says otherwise.
    pub oldest: u64,
    /// Part of each frame's checksum, so that neither what an earlier use of the file left nor
    /// the data of a record can pass for a frame.
    pub salt: u32,
}

pub enum BadHeader {
    Damaged,
    Version(u32),
}

impl Segment {
    pub fn file_name(start: u64) -> String {
        format!("{start:016x}.log")
    }

    pub fn start_from_name(name: &str) -> Option<u64> {
        let start = u64::from_str_radix(name.strip_suffix(".log")?, 16).ok()?;
        (Self::file_name(start) == name).then_some(start)
    }

    pub fn name(&self) -> String {
        Self::file_name(self.start)
    }

    /// Where in the file `position` is.
    pub fn offset(&self, position: u64) -> u64 {
        SEGMENT_HEADER_BYTES + (position - self.start)
    }

    /// Whether a log could have written it. A checksum does not vouch for that.
    fn is_possible(&self) -> bool {
        let bytes = u64::from(self.file_bytes);
        bytes > SEGMENT_HEADER_BYTES + 2 * FRAME_HEADER_BYTES
            && bytes.is_multiple_of(ALIGNMENT)
            && (self.oldest..1 << 62).contains(&self.start)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.extend(VERSION.to_le_bytes());
        bytes.extend(self.file_bytes.to_le_bytes());
        bytes.extend(self.log.to_le_bytes());
        bytes.extend(self.start.to_le_bytes());
        bytes.extend(self.oldest.to_le_bytes());
        bytes.extend(self.salt.to_le_bytes());
        bytes.extend(crc32c(&bytes).to_le_bytes());
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, BadHeader> {
        let mut fields = Fields(bytes.strip_prefix(&MAGIC).ok_or(BadHeader::Damaged)?);
        let version = fields.u32().ok_or(BadHeader::Damaged)?;
        let mut read = || {
            let (file_bytes, log, start) = (fields.u32()?, fields.u64()?, fields.u64()?);
            let segment =
                Self { file_bytes, log, start, oldest: fields.u64()?, salt: fields.u32()? };
            segment.encode().ends_with(&fields.take::<4>()?).then_some(segment)
        };
        match (read(), version) {
            (Some(segment), VERSION) if segment.is_possible() => Ok(segment),
            // If the checksum is that of this version, then it is the number that has changed.
            (Some(_), _) | (None, VERSION | 0) => Err(BadHeader::Damaged),
            (None, other) => Err(BadHeader::Version(other)),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// A part of an entry.
    Fragment { first: bool, last: bool },
    /// Stands just past the end of the log, to say that all of it is on disk. The next fragment
    /// overwrites it.
    Synced,
    /// Stands just past the end of a segment, to say that there is a later one.
    Continued,
}

/// A frame's header. It can be checked without its payload and without its neighbours.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Frame {
    pub position: u64,
    /// All before this position was known to be on disk when the frame was written.
    pub durable: u64,
    /// Where replay starts if this is the last frame.
    pub oldest: u64,
    /// Random for each start of the server, so that no frame equals one that recovery dropped.
    pub session: u32,
    /// The checksum of the frame before, or the salt. A frame that outlived a torn predecessor
    /// thus never follows the one that takes that predecessor's place.
    pub previous: u32,
    pub kind: Kind,
    pub payload_bytes: u32,
    pub payload_checksum: u32,
}

impl Frame {
    fn fields(&self) -> Vec<u8> {
        let kind = match self.kind {
            Kind::Fragment { first, last } => u32::from(first) | u32::from(last) << 1,
            Kind::Synced => 4,
            Kind::Continued => 5,
        };
        let wide = [self.position, self.durable, self.oldest].map(u64::to_le_bytes);
        let narrow = [self.session, self.previous, kind, self.payload_bytes, self.payload_checksum];
        [wide.as_flattened(), narrow.map(u32::to_le_bytes).as_flattened()].concat()
    }

    pub fn checksum(&self, salt: u32) -> u32 {
        crc32c_append(salt, &self.fields())
    }

    pub fn encode(&self, salt: u32, payload: &[u8]) -> Vec<u8> {
        let mut bytes = [&self.fields(), &self.checksum(salt).to_le_bytes()[..], payload].concat();
        bytes.resize(frame_bytes(payload.len() as u64) as usize, 0);
        bytes
    }

    /// The header that `bytes` start with, if it is whole and belongs at `position`.
    pub fn decode(bytes: &[u8], salt: u32, position: u64) -> Option<Self> {
        let mut fields = Fields(bytes.strip_prefix(&position.to_le_bytes())?);
        let frame = Self {
            position,
            durable: fields.u64()?,
            oldest: fields.u64()?,
            session: fields.u32()?,
            previous: fields.u32()?,
            kind: match fields.u32()? {
                bits @ 0..4 => Kind::Fragment { first: bits & 1 != 0, last: bits & 2 != 0 },
                4 => Kind::Synced,
                5 => Kind::Continued,
                _ => return None,
            },
            payload_bytes: fields.u32()?,
            payload_checksum: fields.u32()?,
        };
        let is_possible = frame.durable.max(frame.oldest) <= position;
        (fields.u32()? == frame.checksum(salt) && is_possible).then_some(frame)
    }

    /// The payload, if it is whole in the `bytes` that follow the header.
    pub fn payload<'a>(&self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let payload = bytes.get(..self.payload_bytes as usize)?;
        (crc32c(payload) == self.payload_checksum).then_some(payload)
    }

    pub fn end(&self) -> u64 {
        self.position + frame_bytes(self.payload_bytes.into())
    }
}

/// One service's records for one transaction, which are released together.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub service: String,
    pub tid: Tid,
}

/// The start of an entry. A record's data follows it.
#[derive(Clone, Debug, PartialEq)]
pub struct Head {
    pub key: Key,
    /// For a record, the position at which it was first appended: its identity and its place in
    /// order, which a copy keeps. `None` for a release.
    pub origin: Option<u64>,
}

impl Head {
    const FIXED_BYTES: usize = 25;
    const RELEASE: u64 = u64::MAX;

    pub fn bytes(key: &Key) -> u64 {
        (Self::FIXED_BYTES + key.service.len()) as u64
    }

    pub fn encode(&self) -> Vec<u8> {
        let Key { service, tid } = &self.key;
        let numbers = [self.origin.unwrap_or(Self::RELEASE), tid.node(), tid.number()];
        let length = u8::try_from(service.len()).expect("the broker bounds service names");
        [numbers.map(u64::to_le_bytes).as_flattened(), &[length], service.as_bytes()].concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields(bytes);
        let origin = Some(fields.u64()?).filter(|&origin| origin != Self::RELEASE);
        let tid = Tid::new(fields.u64()?, fields.u64()?);
        let [length] = fields.take()?;
        let service = str::from_utf8(fields.0.get(..length.into())?).ok()?.into();
        Some(Self { key: Key { service, tid }, origin })
    }
}

struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (field, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*field)
    }

    fn u32(&mut self) -> Option<u32> {
        self.take().map(u32::from_le_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.take().map(u64::from_le_bytes)
    }
}
