//! Transaction ids that never repeat. Their numbers are reserved on disk, a block at a time.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crc32c::crc32c;
use libtx::text::show_path;
use libtx::{Error, Failure, Result, Tid, durable};
use rustix::rand::{GetRandomFlags, getrandom};

const FORMAT: &str = "txn numbers ";
const VERSION: u32 = 1;

/// A crash skips the rest of a block, so blocks grow only with use.
const MIN_BLOCK: u64 = 16;
const MAX_BLOCK: u64 = 4096;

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
    pub fn open(directory: &Path) -> Result<Self> {
        let path = directory.join("numbers");
        let shown = show_path(&path);
        let read = || {
            if !path.try_exists()? {
                create(directory, &path)?;
            }
            // Its creator may have died before this sync.
            File::open(directory)?.sync_all()?;
            io::Result::Ok((fs::read(&path)?, OpenOptions::new().write(true).open(&path)?))
        };
        let (bytes, file) = read().map_err(Error::io(format!("cannot use {shown}")))?;
        let (node, next) = decode(&String::from_utf8_lossy(&bytes))
            .map_err(|problem| Failure::fault(format!("{shown} {problem}")))?;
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

fn create(directory: &Path, path: &Path) -> io::Result<()> {
    durable::make_directory(directory)?;
    let mut node = [0; 8];
    if getrandom(&mut node, GetRandomFlags::empty())? != node.len() {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    let draft = path.with_extension("new");
    let mut options = OpenOptions::new();
    let mut file = options.write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    file.write_all(encode(u64::from_le_bytes(node), 1).as_bytes())?;
    file.sync_all()?;
    fs::rename(draft, path)
}

fn encode(node: u64, next: u64) -> String {
    let text = format!("{FORMAT}{VERSION}\nnode {node:016x}\nnext {next:020}\n");
    format!("{text}crc32c {:08x}\n", crc32c(text.as_bytes()))
}

fn decode(text: &str) -> Result<(u64, u64), String> {
    let field = |name| text.lines().find_map(|line| line.strip_prefix(name));
    if let Some(version) = field(FORMAT).and_then(|version| version.parse::<u32>().ok())
        && version != VERSION
    {
        return Err(format!(
            "has format {version} and this txn reads format {VERSION}: use the txn that wrote it"
        ));
    }
    let node = field("node ").and_then(|node| u64::from_str_radix(node, 16).ok());
    let next = field("next ").and_then(|next| next.parse().ok());
    node.zip(next).filter(|&(node, next)| encode(node, next) == text).ok_or_else(|| {
        "is damaged: remove it, and the node takes a new id and counts from 1 again".into()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_continue_after_an_exit_and_never_repeat_after_a_crash() {
        let home = tempfile::tempdir().unwrap();
        let directory = home.path().join("tm");
        let mut numbers = Numbers::open(&directory).unwrap();
        let mut last = numbers.take().unwrap();
        assert_eq!(last.number(), 1);
        numbers.close().unwrap();
        let mut numbers = Numbers::open(&directory).unwrap();
        assert_eq!(numbers.take().unwrap(), Tid::new(last.node(), 2));
        for count in [0, 1, MIN_BLOCK, MIN_BLOCK + 1, 200, 1] {
            for _ in 0..count {
                let tid = numbers.take().unwrap();
                assert!(tid.node() == last.node() && tid.number() > last.number().max(2));
                last = tid;
            }
            numbers = Numbers::open(&directory).unwrap();
        }
        assert!(last.number() < 500, "{last} is not a friendly number");
        let other = Numbers::open(&home.path().join("other")).unwrap();
        assert_ne!(other.node, last.node());
    }

    #[test]
    fn a_damaged_or_newer_file_is_refused() {
        let text = encode(7, 41);
        assert_eq!(decode(&text), Ok((7, 41)));
        assert!(decode(&text.replace("041", "040")).unwrap_err().contains("damaged"));
        assert!(decode("").unwrap_err().contains("damaged"));
        assert!(decode("txn numbers 2\n").unwrap_err().contains("has format 2"));
    }
}
