//! A note of how far the log reaches, kept outside it. Without one, a log that has lost its last
//! block, or all its files, or is an older copy, would look like a log that ends there.
//!
//! It is written after a sync and is never synced itself, so it can say too little but not too much.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use crc32c::crc32c;

use crate::format::VERSION;

pub const FILE_NAME: &str = "log-end";

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Witness {
    /// The [log's id](crate::format::Segment::log).
    pub log: u64,
    /// All before this position has been on disk.
    pub durable: u64,
}

impl Witness {
    /// `None` also if a power cut has torn it.
    pub fn read(home: &Path) -> io::Result<Option<Self>> {
        match fs::read(home.join(FILE_NAME)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            bytes => Ok(Self::decode(&bytes?)),
        }
    }

    fn encode(&self) -> Vec<u8> {
        let numbers = [self.log, self.durable].map(u64::to_le_bytes);
        let fields = [&VERSION.to_le_bytes(), numbers.as_flattened()].concat();
        [&fields[..], &crc32c(&fields).to_le_bytes()].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let number = |at| Some(u64::from_le_bytes(*bytes.get(at..)?.first_chunk()?));
        let witness = Self { log: number(4)?, durable: number(12)? };
        bytes.starts_with(&witness.encode()).then_some(witness)
    }
}

pub struct WitnessFile {
    file: File,
    written: Option<Witness>,
}

impl WitnessFile {
    pub fn open(home: &Path) -> io::Result<Self> {
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(false).mode(0o600);
        Ok(Self { file: options.open(home.join(FILE_NAME))?, written: None })
    }

    pub fn note(&mut self, witness: Witness) -> io::Result<()> {
        if self.written.replace(witness) == Some(witness) {
            return Ok(());
        }
        self.file.write_all_at(&witness.encode(), 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_witness_that_is_torn_or_damaged_says_nothing() {
        let witness = Witness { log: 7, durable: 4096 };
        let bytes = witness.encode();
        assert_eq!(Witness::decode(&bytes), Some(witness));
        for at in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[at] ^= 1;
            assert_eq!([Witness::decode(&flipped), Witness::decode(&bytes[..at])], [None; 2]);
        }
    }
}
