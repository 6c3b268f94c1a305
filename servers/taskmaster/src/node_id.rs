//! The task master's only stored state: the id of its node, by which its successor knows the
//! node's views. It is never synced, since no process outlives a power cut.

use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use libtx::text::show_path;
use libtx::{Error, Failure, Result};

const VERSION: u32 = 1;
const FILE_NAME: &str = "node";

pub struct NodeId {
    directory: PathBuf,
    id: Option<u64>,
}

impl NodeId {
    pub fn load(directory: &Path) -> Result<Self> {
        let path = directory.join(FILE_NAME);
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            bytes => bytes.map_err(Error::io(format!("cannot read {}", show_path(&path))))?,
        };
        let text = String::from_utf8_lossy(&bytes);
        let mut words = text.split_whitespace();
        let id = match words.next().and_then(|word| word.parse::<u32>().ok()) {
            Some(VERSION) => words.next().and_then(|word| u64::from_str_radix(word, 16).ok()),
            Some(version) if version > VERSION => {
                let path = show_path(&path);
                let message = format!("{path} has the newer format {version}: upgrade txn");
                return Err(Failure::fault(message).into());
            }
            // It is missing, or a power cut tore it.
            _ => None,
        };
        Ok(Self { directory: directory.into(), id })
    }

    pub fn get(&self) -> Option<u64> {
        self.id
    }

    pub fn set(&mut self, id: u64) -> Result<()> {
        if self.id != Some(id) {
            let path = self.directory.join(FILE_NAME);
            let created = DirBuilder::new().recursive(true).mode(0o700).create(&self.directory);
            let written = created.and_then(|()| fs::write(&path, format!("{VERSION} {id:x}\n")));
            written.map_err(Error::io(format!("cannot write {}", show_path(&path))))?;
            self.id = Some(id);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_id_is_remembered_and_a_newer_format_refused() {
        let home = tempfile::tempdir().unwrap();
        let directory = home.path().join("taskmaster");
        let load = || NodeId::load(&directory);
        assert_eq!(load().unwrap().get(), None);
        load().unwrap().set(0xabc).unwrap();
        assert_eq!(load().unwrap().get(), Some(0xabc));
        fs::write(directory.join(FILE_NAME), [0; 19]).unwrap();
        assert_eq!(load().unwrap().get(), None);
        fs::write(directory.join(FILE_NAME), "2 abc\n").unwrap();
        assert!(load().err().unwrap().to_string().contains("newer format 2"));
    }
}
