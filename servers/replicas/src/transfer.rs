//! Sending all that has changed since a version, and taking that in. A file that has changed goes whole.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Component, Path, PathBuf};

use libtx::{Error, Failure, Result};
use rustix::fs::{FileType, SeekFrom, seek};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;

use crate::holding::Holding;
use crate::line::Line;
use crate::manifest::Entry;
use crate::record::Touched;
use crate::tree::Description;

const CHUNK_BYTES: u64 = 128 * 1024;
const BLOCK_BYTES: u64 = 4096;

/// Items come in the manifest's order, and `None` ends them. The first name of a regular file is followed by its
/// data, each with its offset, and `None` ends those too.
#[derive(Serialize, Deserialize)]
struct Item {
    path: OsString,
    entry: Entry,
    description: Description,
    /// All that are in it, for a directory that has lost some.
    names: Option<Vec<OsString>>,
}

impl Holding {
    /// Each recipient comes with the version that it has. An error is this side's.
    pub fn send(&mut self, recipients: &mut [(u64, &mut Line)]) -> Result<()> {
        let oldest = recipients.iter().map(|(since, _)| *since).min().unwrap_or(u64::MAX);
        let mut sent_links = HashSet::new();
        for (path, entry) in self.manifest.under(Path::new(""), |_, entry| entry.version > oldest) {
            let stamp = self.check(&path)?.ok_or_else(|| self.edited(&path))?;
            let description = self.tree.describe(&path, stamp)?;
            let mut item = Item { path: path.clone().into(), entry, description, names: None };
            let mut lines = Vec::new();
            for (since, line) in recipients
                .iter_mut()
                .filter(|(since, line)| entry.version > *since && !line.is_broken)
            {
                let names = || {
                    self.manifest
                        .children(&path)
                        .into_iter()
                        .filter_map(|it| Some(it.file_name()?.into()))
                };
                item.names =
                    (stamp.is_directory() && entry.thinned > *since).then(|| names().collect());
                line.send(&Some(&item));
                lines.push(&mut **line);
            }
            let is_first = entry.links.is_none_or(|links| sent_links.insert(links));
            if is_first && stamp.kind() == FileType::RegularFile {
                let file = self.tree.open(&path)?;
                send_data(&file, stamp.size, &mut lines)
                    .map_err(self.tree.cannot("read", &path))?;
            }
        }
        recipients.iter_mut().for_each(|(_, line)| line.send(&None::<Item>));
        Ok(())
    }

    /// What is `reserved` has been changed by a transaction that is waiting for this. Gives the room that it all takes.
    pub fn receive(&mut self, line: &mut Line, reserved: &Touched) -> Result<u64> {
        let mut bytes = 0;
        let (mut directories, mut first_names) = (Vec::new(), HashMap::<u64, PathBuf>::new());
        while let Some(Item { path, entry, description, names }) = line.receive()? {
            let (path, stamp) = (PathBuf::from(path), description.stamp);
            let is_plain = path.components().all(|step| matches!(step, Component::Normal(_)));
            if !is_plain
                || !self.manifest.has_place_for(&path)
                || (path.parent().is_none() && !stamp.is_directory())
            {
                return Err(Error::Malformed("a path lies outside the volume".into()));
            }
            refuse_if(reserved.covers(&path), &path)?;
            let (found, old) = (self.check(&path)?, self.manifest.get(&path));
            if found.is_none() && old.is_some() {
                return Err(self.edited(&path));
            } else if path.parent().is_some() {
                self.tree.check_privileges(&path, &description)?;
            }
            let is_linked = entry.links.or(old.and_then(|old| old.links)).is_some();
            let stays = found.is_some_and(|it| it.kind() == stamp.kind())
                && (stamp.is_directory() || (stamp.kind() == FileType::RegularFile && !is_linked));
            if !stays {
                self.erase(&path, reserved)?;
            }
            let first = entry.links.map(|links| &*first_names.entry(links).or_insert(path.clone()));
            let first = first.filter(|first| **first != path);
            match first {
                Some(first) => self.tree.link(first, &path)?,
                None if stays => {}
                None => self.tree.make(&path, &description)?,
            }
            self.manifest.put(&path, Entry { stamp, ..entry });
            if let Some(names) = names {
                let kept = HashSet::<_>::from_iter(names.iter().map(|name| path.join(name)));
                let mut gone =
                    self.manifest.children(&path).into_iter().filter(|it| !kept.contains(it));
                gone.try_for_each(|child| self.erase(&child, reserved))?;
            }
            if stamp.is_directory() {
                directories.push((path, description));
            } else if first.is_none() {
                if stamp.kind() == FileType::RegularFile {
                    bytes += self.receive_data(line, &path, stamp.size)?;
                }
                self.tree.finish(&path, &description)?;
            }
        }
        directories.iter().rev().try_for_each(|(path, it)| self.tree.finish(path, it))?;
        self.tree.close_up().map(|()| bytes)
    }

    fn receive_data(&mut self, line: &mut Line, path: &Path, size: u64) -> Result<u64> {
        let (file, mut room) = (self.tree.rewrite(path)?, 0);
        while let Some((offset, bytes)) = line.receive::<Option<(u64, serde_bytes::ByteBuf)>>()? {
            file.write_all_at(&bytes, offset).map_err(self.tree.cannot("write", path))?;
            room += (bytes.len() as u64).next_multiple_of(BLOCK_BYTES);
        }
        file.set_len(size)
            .and_then(|()| file.sync_data())
            .map_err(self.tree.cannot("write", path))?;
        Ok(room)
    }

    fn erase(&mut self, top: &Path, reserved: &Touched) -> Result<()> {
        refuse_if(reserved.meets(top), top)?;
        let mut found = Vec::new();
        for (path, _) in self.manifest.under(top, |_, _| true) {
            let Some(stamp) = self.check(&path)? else { continue };
            let inside = if stamp.is_directory() { self.tree.list(&path)? } else { Vec::new() };
            if let Some(stray) = inside.iter().find(|it| self.manifest.get(it).is_none()) {
                return Err(self.edited(stray));
            }
            found.push((path, stamp.is_directory()));
        }
        self.manifest.remove(top);
        found
            .iter()
            .rev()
            .try_for_each(|(path, is_directory)| self.tree.remove(path, *is_directory))
    }
}

/// Holes are left out.
fn send_data(file: &File, size: u64, lines: &mut [&mut Line]) -> std::io::Result<()> {
    let (mut offset, mut buffer) = (0, Vec::new());
    while offset < size && lines.iter().any(|line| !line.is_broken) {
        offset = match seek(file, SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => break,
            start => start?,
        };
        let end = seek(file, SeekFrom::Hole(offset))?;
        while offset < end {
            buffer.resize(CHUNK_BYTES.min(end - offset) as usize, 0);
            file.read_exact_at(&mut buffer, offset)?;
            lines.iter_mut().for_each(|line| line.send(&Some((offset, Bytes::new(&buffer)))));
            offset += buffer.len() as u64;
        }
    }
    lines.iter_mut().for_each(|line| line.send(&None::<()>));
    Ok(())
}

fn refuse_if(clashes: bool, path: &Path) -> Result<(), Failure> {
    if clashes { Err(overtaken(path)) } else { Ok(()) }
}

pub fn overtaken(path: &Path) -> Failure {
    let path = libtx::text::show_path(path);
    Failure::conflict(format!(
        "another node has changed {path} in the replicated volume: run it again"
    ))
}
