//! Transaction ids that never repeat. Their numbers are reserved on disk, a block at a time.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crc32c::crc32c;
use libtx::text::{self, show_path};
use libtx::{Error, Failure, Result, Tid, durable};
use rustix::rand::{GetRandomFlags, getrandom};

const FORMAT: &str = "txn numbers ";
const VERSION: u32 = 1;

/// A crash skips the rest of a block, so blocks grow only with use.
const MIN_BLOCK: u64 = 16;
const MAX_BLOCK: u64 = 4096;

const MAX_NUMBER: u64 = 1 << 62;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stored {
    Valid { node: u64, next: u64 },
    Version(u32),
    Damaged,
}

pub struct Numbers {
    path: PathBuf,
    file: File,
    node: u64,
    next: u64,
    /// The file says at least this, so all below it may be used.
    reserved: u64,
    block: u64,
}

impl Numbers {
    /// If the file is missing or damaged, the node takes a new id, so that no TID repeats. People
    /// see only numbers, so those go on from `last_used`.
    pub fn open(directory: &Path, last_used: impl FnOnce() -> Result<u64>) -> Result<Self> {
        let path = directory.join("numbers");
        let cannot_use = || Error::io(format!("cannot use {}", show_path(&path)));
        let stored = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            bytes => Some(decode(&String::from_utf8_lossy(&bytes.map_err(cannot_use())?))),
        };
        let (node, next) = match stored {
            Some(Stored::Valid { node, next }) => (node, next),
            Some(Stored::Version(version)) => {
                return Err(Failure::fault(format!(
                    "{} has format {version} and this txn reads format {VERSION}: \
                     use the txn that wrote it",
                    show_path(&path)
                ))
                .into());
            }
            Some(Stored::Damaged) | None => {
                if stored.is_some() {
                    text::report(
                        "tm",
                        format_args!("replacing {}: it is damaged", show_path(&path)),
                    );
                }
                let next = last_used()?.min(MAX_NUMBER / 2) + 1;
                (create(directory, &path, next).map_err(cannot_use())?, next)
            }
        };
        // Its creator may have died before this sync.
        File::open(directory).and_then(|names| names.sync_all()).map_err(cannot_use())?;
        let file = OpenOptions::new().write(true).open(&path).map_err(cannot_use())?;
        Ok(Self { path, file, node, next, reserved: next, block: MIN_BLOCK })
    }

    pub fn take(&mut self) -> Result<Tid> {
        if self.next == self.reserved {
            self.store(self.next + self.block)?;
            self.reserved = self.next + self.block;
            self.block = (self.block * 2).min(MAX_BLOCK);
        }
        self.next += 1;
        Ok(Tid::new(self.node, self.next - 1))
    }

    /// Gives back what is left of the block.
    pub fn close(self) -> Result<()> {
        if self.next == self.reserved { Ok(()) } else { self.store(self.next) }
    }

    /// The text has a fixed length within one sector, so it is overwritten whole or not at all,
    /// and needs no free space.
    fn store(&self, next: u64) -> Result<()> {
        let written = self.file.write_all_at(encode(self.node, next).as_bytes(), 0);
        let doing = format!("cannot reserve transaction numbers in {}", show_path(&self.path));
        written.and_then(|()| self.file.sync_data()).map_err(Error::io(doing))
    }
}

/// Returns the new id of the node.
fn create(directory: &Path, path: &Path, next: u64) -> io::Result<u64> {
    durable::make_directory(directory)?;
    let mut node = [0; 8];
    if getrandom(&mut node, GetRandomFlags::empty())? != node.len() {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    let node = u64::from_le_bytes(node);
    let draft = path.with_extension("new");
    let mut options = OpenOptions::new();
    let mut file = options.write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    file.write_all(encode(node, next).as_bytes())?;
    file.sync_all()?;
    fs::rename(draft, path).map(|()| node)
}

fn encode(node: u64, next: u64) -> String {
    let text = format!("{FORMAT}{VERSION}\nnode {node:016x}\nnext {next:020}\n");
    format!("{text}crc32c {:08x}\n", crc32c(text.as_bytes()))
}

fn decode(text: &str) -> Stored {
    let field = |name| text.lines().find_map(|line| line.strip_prefix(name));
    let node = field("node ").and_then(|node| u64::from_str_radix(node, 16).ok());
    let next = field("next ").and_then(|next| next.parse().ok()).filter(|&next| next < MAX_NUMBER);
    let ours =
        node.zip(next).map(|(node, next)| (Stored::Valid { node, next }, encode(node, next)));
    match (ours, field(FORMAT).and_then(|version| version.parse().ok())) {
        (Some((valid, ours)), _) if ours == text => valid,
        // The checksum is that of this version, so it is the number that has changed.
        (Some((_, ours)), _) if ours.lines().last() == text.lines().last() => Stored::Damaged,
        (_, Some(version)) if version > VERSION => Stored::Version(version),
        _ => Stored::Damaged,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_continue_after_an_exit_and_never_repeat_after_a_crash() {
        let home = tempfile::tempdir().unwrap();
        let directory = home.path().join("tm");
        let mut numbers = Numbers::open(&directory, || Ok(0)).unwrap();
        let mut last = numbers.take().unwrap();
        assert_eq!(last.number(), 1);
        numbers.close().unwrap();
        let mut numbers = Numbers::open(&directory, || Ok(0)).unwrap();
        assert_eq!(numbers.take().unwrap(), Tid::new(last.node(), 2));
        for count in [0, 1, MIN_BLOCK, MIN_BLOCK + 1, 200, 1] {
            for _ in 0..count {
                let tid = numbers.take().unwrap();
                assert!(tid.node() == last.node() && tid.number() > last.number().max(2));
                last = tid;
            }
            numbers = Numbers::open(&directory, || Ok(0)).unwrap();
        }
        assert!(last.number() < 500, "{last} is not a friendly number");
        let other = Numbers::open(&home.path().join("other"), || Ok(0)).unwrap();
        assert_ne!(other.node, last.node());
    }

    #[test]
    fn any_damage_is_told_from_a_newer_file() {
        let text = encode(7, 41);
        assert_eq!(decode(&text), Stored::Valid { node: 7, next: 41 });
        for bit in 0..8 * text.len() {
            let mut bytes = text.clone().into_bytes();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(decode(&String::from_utf8_lossy(&bytes)), Stored::Damaged, "bit {bit}");
            assert_eq!(decode(&text[..bit / 8]), Stored::Damaged);
        }
        assert_eq!(decode(&encode(7, u64::MAX)), Stored::Damaged);
        assert_eq!(decode("txn numbers 2\n"), Stored::Version(2));
    }
}
