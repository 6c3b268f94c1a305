//! All that the log asks of a disk, and the real directory that provides it.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use libtx::ring::Ring;

/// A flat directory of files. Until it is synced, a write may be lost, torn between sectors or
/// overtaken by a later one, and a change of name may be lost. A torn write harms no byte that it
/// did not change.
pub trait Disk {
    /// Each file's name and length.
    fn list(&mut self) -> io::Result<Vec<(String, u64)>>;
    /// Makes a new file of zeros, and syncs its contents.
    fn allocate(&mut self, name: &str, bytes: u64) -> io::Result<()>;
    fn read(&mut self, name: &str, offset: u64, bytes: u64) -> io::Result<Vec<u8>>;
    fn write(&mut self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn sync(&mut self, name: &str) -> io::Result<()>;
    fn rename(&mut self, from: &str, to: &str) -> io::Result<()>;
    /// The file need not exist.
    fn remove(&mut self, name: &str) -> io::Result<()>;
    fn sync_names(&mut self) -> io::Result<()>;
}

pub struct Directory {
    path: PathBuf,
    ring: Option<Ring>,
    /// The file last written. It stays open so that its sync reports any failed write-back.
    open: Option<(String, File)>,
}

impl Directory {
    /// Opens `path`, making it if need be. Without a ring it uses plain system calls.
    pub fn open(path: &Path, ring: Option<Ring>) -> io::Result<Self> {
        libtx::durable::make_directory(path)?;
        Ok(Self { path: path.into(), ring, open: None })
    }

    fn writable(&mut self, name: &str) -> io::Result<(&File, Option<&mut Ring>)> {
        let open = match self.open.take() {
            Some(open) if open.0 == name => open,
            _ => (name.into(), OpenOptions::new().write(true).open(self.path.join(name))?),
        };
        Ok((&self.open.insert(open).1, self.ring.as_mut()))
    }

    fn close(&mut self, name: &str) {
        self.open.take_if(|(open, _)| open == name);
    }
}

impl Disk for Directory {
    fn list(&mut self) -> io::Result<Vec<(String, u64)>> {
        let describe = |entry: io::Result<fs::DirEntry>| {
            let entry = entry?;
            Ok((entry.file_name().to_string_lossy().into_owned(), entry.metadata()?.len()))
        };
        fs::read_dir(&self.path)?.map(describe).collect()
    }

    fn allocate(&mut self, name: &str, bytes: u64) -> io::Result<()> {
        let mut options = OpenOptions::new();
        let mut file =
            options.write(true).create_new(true).mode(0o600).open(self.path.join(name))?;
        // Unlike fallocate, real zeros leave later syncs no metadata to write. They go a page at
        // a time, or the kernel caches them in large folios, which it then writes back whole.
        const PAGE: [u8; 4096] = [0; 4096];
        for offset in (0..bytes).step_by(PAGE.len()) {
            file.write_all(&PAGE[..PAGE.len().min((bytes - offset) as usize)])?;
        }
        file.sync_all()
    }

    fn read(&mut self, name: &str, offset: u64, bytes: u64) -> io::Result<Vec<u8>> {
        let mut buffer = vec![0; bytes as usize];
        File::open(self.path.join(name))?.read_exact_at(&mut buffer, offset)?;
        Ok(buffer)
    }

    fn write(&mut self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        match self.writable(name)? {
            (file, Some(ring)) => ring.write_all_at(file, bytes, offset),
            (file, None) => file.write_all_at(bytes, offset),
        }
    }

    fn sync(&mut self, name: &str) -> io::Result<()> {
        match self.writable(name)? {
            (file, Some(ring)) => ring.sync_data(file),
            (file, None) => file.sync_data(),
        }
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.close(from);
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.close(name);
        match fs::remove_file(self.path.join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }

    fn sync_names(&mut self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()
    }
}
