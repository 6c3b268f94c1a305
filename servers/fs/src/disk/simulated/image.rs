//! What the simulated disks and the log hold, and the steps that change that.

use std::collections::BTreeMap;
use std::rc::Rc;

use libtx::Tid;

use crate::disk::{Attributes, Kind, Name, Time};

pub const SECTOR_BYTES: u64 = 512;
pub const ROOT: Number = 0;

pub type Number = usize;
pub type Sector = Rc<[u8; SECTOR_BYTES as usize]>;
/// A name in a directory.
pub type Entry = (Number, Name);

#[derive(Clone, Default)]
pub struct Image {
    pub inodes: Vec<Rc<Inode>>,
    /// The records that are not released, each with its service.
    pub log: Vec<(&'static str, Tid, Rc<[u8]>)>,
}

#[derive(Clone, Default)]
pub struct Inode {
    pub disk: u64,
    pub birth: Time,
    pub attributes: Attributes,
    pub xattrs: BTreeMap<Name, Vec<u8>>,
    pub entries: BTreeMap<Name, Number>,
    pub sectors: BTreeMap<u64, Sector>,
    pub target: Vec<u8>,
}

/// The least that a power cut keeps or loses.
pub enum Step {
    /// Takes the next number. With no name it is out of reach, so this need never be lost.
    Make(Rc<Inode>),
    Name(Naming),
    Set(Number, Setting),
    /// `None` makes a hole.
    Write(Number, u64, Option<Sector>),
    /// With no record, a release.
    Log(&'static str, Tid, Option<Rc<[u8]>>),
    Sync(Synced),
    /// It may have written any of the sectors, and no later sync will write the others.
    FailedSync(Synced),
}

/// A link, a rename or a removal.
pub struct Naming {
    pub inode: Number,
    pub is_directory: bool,
    pub from: Option<Entry>,
    pub to: Option<Entry>,
    pub replaced: Option<Number>,
    /// What is replaced takes the name `from`.
    pub swaps: bool,
}

pub enum Setting {
    Size(u64),
    Permissions(u32),
    Owner(u32, u32),
    Times(Option<Time>, Option<Time>),
    Xattr(Name, Option<Vec<u8>>),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Synced {
    Inode(Number),
    Disk(u64),
    Log,
}

impl Image {
    pub fn take(&mut self, step: &Step, now: Time) {
        match step {
            Step::Make(inode) => self.inodes.push(inode.clone()),
            Step::Name(naming) => self.name(naming, now),
            Step::Set(inode, setting) => self.touch(*inode, now).set(setting),
            Step::Write(inode, index, sector) => {
                let sectors = &mut Rc::make_mut(&mut self.inodes[*inode]).sectors;
                sectors.remove(index);
                sectors.extend(sector.clone().map(|sector| (*index, sector)));
            }
            Step::Log(service, tid, Some(record)) => self.log.push((service, *tid, record.clone())),
            Step::Log(service, tid, None) => {
                self.log.retain(|held| (held.0, held.1) != (*service, *tid))
            }
            Step::Sync(_) | Step::FailedSync(_) => {}
        }
    }

    fn touch(&mut self, inode: Number, now: Time) -> &mut Inode {
        let inode = Rc::make_mut(&mut self.inodes[inode]);
        inode.attributes.ctime = now;
        inode
    }

    fn name(&mut self, naming: &Naming, now: Time) {
        if let Some(from) = &naming.from {
            self.put(from, naming.replaced.filter(|_| naming.swaps), now);
        }
        if let Some(to) = &naming.to {
            self.put(to, Some(naming.inode), now);
        }
    }

    fn put(&mut self, (directory, name): &Entry, new: Option<Number>, now: Time) {
        let parent = self.touch(*directory, now);
        parent.attributes.mtime = now;
        let old = match new {
            Some(new) => parent.entries.insert(name.clone(), new),
            None => parent.entries.remove(name),
        };
        for (inode, gain) in [(old, -1), (new, 1)] {
            let Some(inode) = inode else { continue };
            let is_directory = self.touch(inode, now).attributes.kind() == Kind::Directory;
            let counter = self.touch(if is_directory { *directory } else { inode }, now);
            counter.attributes.links = counter.attributes.links.checked_add_signed(gain).unwrap();
        }
    }

    /// What a file system sees to after a power cut: a name counts for nothing if its directory is
    /// out of reach, and nor does a sector past the end of its file.
    pub fn repair(&mut self) {
        let (mut is_reached, mut pending) = (vec![false; self.inodes.len()], vec![ROOT]);
        while let Some(inode) = pending.pop() {
            is_reached[inode] = true;
            pending.extend(self.inodes[inode].entries.values());
        }
        for directory in (0..self.inodes.len()).filter(|&inode| !is_reached[inode]) {
            for inode in
                std::mem::take(&mut Rc::make_mut(&mut self.inodes[directory]).entries).into_values()
            {
                let attributes = &mut Rc::make_mut(&mut self.inodes[inode]).attributes;
                attributes.links -= u32::from(attributes.kind() != Kind::Directory);
            }
        }
        for inode in self.inodes.iter_mut().filter(|inode| !inode.sectors.is_empty()) {
            let size = inode.attributes.size;
            Rc::make_mut(inode).cut(size);
        }
    }

    pub fn find(&self, mut inode: Number, path: &[u8]) -> Option<Number> {
        for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
            inode = *self.inodes[inode].entries.get(name)?;
        }
        Some(inode)
    }
}

impl Inode {
    fn set(&mut self, setting: &Setting) {
        let attributes = &mut self.attributes;
        match setting {
            Setting::Size(size) => {
                attributes.size = *size;
                self.cut(*size);
            }
            Setting::Permissions(bits) => attributes.mode = attributes.mode & libc::S_IFMT | bits,
            Setting::Owner(uid, gid) => (attributes.uid, attributes.gid) = (*uid, *gid),
            Setting::Times(atime, mtime) => {
                attributes.atime = atime.unwrap_or(attributes.atime);
                attributes.mtime = mtime.unwrap_or(attributes.mtime);
            }
            Setting::Xattr(name, value) => {
                self.xattrs.remove(name);
                self.xattrs.extend(value.clone().map(|value| (name.clone(), value)));
            }
        }
    }

    fn cut(&mut self, size: u64) {
        self.sectors.split_off(&size.div_ceil(SECTOR_BYTES));
        if let Some(last) = self.sectors.get_mut(&(size / SECTOR_BYTES)) {
            Rc::make_mut(last)[(size % SECTOR_BYTES) as usize..].fill(0);
        }
    }

    pub fn read(&self, buffer: &mut [u8], offset: u64) -> usize {
        let end = self.attributes.size.min(offset + buffer.len() as u64).max(offset);
        buffer.fill(0);
        for (index, sector) in self.sectors.range(offset / SECTOR_BYTES..end.div_ceil(SECTOR_BYTES))
        {
            let start = index * SECTOR_BYTES;
            let (from, to) = (start.max(offset), end.min(start + SECTOR_BYTES));
            buffer[(from - offset) as usize..(to - offset) as usize]
                .copy_from_slice(&sector[(from - start) as usize..(to - start) as usize]);
        }
        (end - offset) as usize
    }
}
