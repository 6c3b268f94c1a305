//! A [`Descriptor`] on the simulated machine of this thread.
//!
//! Every file is the user's own. So, as on a real disk, a mode stops only the calls that the server
//! cannot make [as the owner](crate::disk::account).

use std::any::Any;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::rc::Rc;

use rustix::fs::{Access, SeekFrom, StatVfs, StatVfsMountFlags};

use super::image::{Entry, Inode, Naming, Number, SECTOR_BYTES, Setting, Step, Synced};
use super::{Cost, Machine, with};
use crate::disk::descriptor::{Change, Descriptor, Listed, New, Scope, Value};
use crate::disk::{Account, Attributes, Errno, Identity, Kind, OFlags, Result, Stat};

pub struct File {
    pub inode: Number,
    pub flags: OFlags,
}

impl File {
    fn call<T>(&self, cost: Cost, action: impl FnOnce(&mut Machine) -> Result<T>) -> Result<T> {
        with(|machine| machine.call(cost).and_then(|()| action(machine)))
    }

    fn check_open(&self, for_writing: bool) {
        let writes = self.flags.intersects(OFlags::WRONLY | OFlags::RDWR);
        let reads = !self.flags.intersects(OFlags::WRONLY | OFlags::PATH);
        assert!(if for_writing { writes } else { reads }, "it was opened with {:?}", self.flags);
    }
}

fn inode_of(other: &dyn Descriptor) -> Number {
    (other as &dyn Any).downcast_ref::<File>().expect("all files are simulated").inode
}

impl Descriptor for File {
    fn open(&self, path: &[u8], flags: OFlags) -> Result<Box<dyn Descriptor>> {
        self.call(Cost::Nothing, |machine| {
            let inode = machine.image.find(self.inode, path).ok_or(Errno::NOENT)?;
            match machine.inode(inode).attributes.kind() {
                Kind::Directory => {}
                _ if flags.contains(OFlags::DIRECTORY) => return Err(Errno::NOTDIR),
                Kind::Symlink if !flags.contains(OFlags::PATH) => return Err(Errno::LOOP),
                _ => {}
            }
            Ok(Box::new(Self { inode, flags }) as _)
        })
    }

    fn create(&self, name: &[u8], new: New) -> Result<Box<dyn Descriptor>> {
        self.call(Cost::Space, |machine| {
            let inode = machine.create(self.inode, name, new)?;
            let is_open = matches!(new, New::File | New::Unnamed);
            Ok(Box::new(Self { inode, flags: if is_open { OFlags::RDWR } else { OFlags::PATH } })
                as _)
        })
    }

    fn stat(&self, name: &[u8]) -> Result<Stat> {
        self.call(Cost::Nothing, |machine| {
            machine.check_mode(self.inode, if name.is_empty() { 0 } else { 0o100 })?;
            let number = machine.image.find(self.inode, name).ok_or(Errno::NOENT)?;
            let Inode { disk, birth, attributes, sectors, .. } = machine.inode(number);
            let device = disk + 16 * machine.trace.boots;
            Ok(Stat {
                device,
                mount: device,
                identity: Identity {
                    inode: number as u64,
                    birth: Some(*birth),
                    kind: attributes.kind(),
                },
                attributes: Attributes { blocks: sectors.len() as u64, ..*attributes },
                frozen: false,
            })
        })
    }

    fn list(&self) -> Result<Vec<Listed>> {
        self.call(Cost::Nothing, |machine| {
            let listed = machine.inode(self.inode).entries.iter().map(|(name, &inode)| Listed {
                name: name.clone(),
                inode: inode as u64,
                file_type: machine.inode(inode).attributes.mode & libc::S_IFMT,
            });
            Ok(listed.collect())
        })
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        self.check_open(false);
        self.call(Cost::Nothing, |machine| Ok(machine.inode(self.inode).read(buffer, offset)))
    }

    fn seek(&self, to: SeekFrom) -> Result<u64> {
        self.call(Cost::Nothing, |machine| {
            let Inode { sectors, attributes: Attributes { size, .. }, .. } =
                machine.inode(self.inode);
            let (offset, found) = match to {
                SeekFrom::Data(at) => (at, sectors.range(at / SECTOR_BYTES..).next().map(|s| *s.0)),
                SeekFrom::Hole(at) => {
                    (at, (at / SECTOR_BYTES..).find(|at| !sectors.contains_key(at)))
                }
                _ => unreachable!("every read and write has its offset"),
            };
            let index = found.filter(|_| offset < *size).ok_or(Errno::NXIO)?;
            Ok((index * SECTOR_BYTES).clamp(offset, *size))
        })
    }

    fn fetch(&self, value: Value) -> Result<Vec<u8>> {
        self.call(Cost::Nothing, |machine| {
            let Inode { target, xattrs, .. } = machine.inode(self.inode);
            match value {
                Value::LinkTarget => Ok(target.clone()),
                Value::Xattr(name) => xattrs.get(name).cloned().ok_or(Errno::NODATA),
                Value::FileHandle => Err(Errno::NOTSUP),
                Value::XattrNames => {
                    Ok(xattrs.keys().flat_map(|name| [name, &[0][..]].concat()).collect())
                }
            }
        })
    }

    fn space(&self) -> Result<StatVfs> {
        self.call(Cost::Nothing, |machine| {
            let (all, free) = (1 << 20, if machine.is_full() { 0 } else { 1 << 20 });
            Ok(StatVfs {
                f_bsize: 4096,
                f_frsize: 4096,
                f_blocks: all,
                f_bfree: free,
                f_bavail: free,
                f_files: all,
                f_ffree: all,
                f_favail: all,
                f_fsid: 0,
                f_flag: StatVfsMountFlags::empty(),
                f_namemax: 255,
            })
        })
    }

    fn check_access(&self, access: Access) -> Result<()> {
        self.call(Cost::Nothing, |machine| machine.check_mode(self.inode, access.bits() << 6))
    }

    fn change(&self, change: Change) -> Result<usize> {
        let cost = match change {
            Change::Resize(_) | Change::Permissions(_) | Change::Owner { .. } => Cost::Nothing,
            Change::Times { .. } | Change::Touch | Change::Remove { .. } => Cost::Nothing,
            _ => Cost::Space,
        };
        self.call(cost, |machine| {
            let now = Some(machine.now());
            let setting = match change {
                Change::Write { bytes, offset } => {
                    self.check_open(true);
                    return Ok(machine.write(self.inode, bytes, offset));
                }
                Change::Copy { source, range } => {
                    self.check_open(true);
                    let mut bytes = vec![0; (range.end - range.start) as usize];
                    let length = machine.inode(inode_of(source)).read(&mut bytes, range.start);
                    return Ok(machine.write(self.inode, &bytes[..length], range.start));
                }
                Change::Resize(size) => {
                    self.check_open(true);
                    machine.take(Step::Set(self.inode, Setting::Size(size)));
                    Setting::Times(None, now)
                }
                Change::Punch(range) => {
                    self.check_open(true);
                    machine.punch(self.inode, range);
                    Setting::Times(None, now)
                }
                Change::Reserve(_) => Setting::Times(None, now),
                Change::Permissions(bits) => Setting::Permissions(bits),
                Change::Owner { uid, gid } => Setting::Owner(uid, gid),
                Change::Times { atime, mtime } => Setting::Times(atime, mtime),
                Change::Touch => Setting::Times(now, now),
                Change::Xattr { name, value: None }
                    if !machine.inode(self.inode).xattrs.contains_key(name) =>
                {
                    return Err(Errno::NODATA);
                }
                Change::Xattr { name, value } => Setting::Xattr(name.into(), value.map(Vec::from)),
                Change::Link { name, to } => {
                    return machine
                        .link(self.inode, name, (inode_of(to.0), to.1.into()))
                        .map(|()| 0);
                }
                Change::Rename { name, to, replaces } => {
                    let to = (inode_of(to.0), to.1.into());
                    return machine.rename((self.inode, name.into()), to, replaces).map(|()| 0);
                }
                Change::Exchange { name, with } => {
                    let with = (inode_of(with.0), with.1.into());
                    return machine.exchange((self.inode, name.into()), with).map(|()| 0);
                }
                Change::Remove { name, kind } => {
                    return machine.remove((self.inode, name.into()), kind).map(|()| 0);
                }
            };
            machine.take(Step::Set(self.inode, setting));
            Ok(0)
        })
    }

    fn sync(&self, scope: Scope) -> Result<()> {
        assert!(!self.flags.contains(OFlags::PATH), "the kernel would refuse this sync");
        with(|machine| {
            let what = match scope {
                Scope::File => Synced::Inode(self.inode),
                Scope::FileSystem => Synced::Disk(machine.inode(self.inode).disk),
                Scope::Everything => unreachable!("the user's own files can all be opened"),
            };
            let synced = machine.call(Cost::Space);
            machine.take(if synced.is_ok() { Step::Sync(what) } else { Step::FailedSync(what) });
            synced
        })
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

impl Machine {
    fn inode(&self, number: Number) -> &Inode {
        &self.image.inodes[number]
    }

    fn check_mode(&self, inode: Number, bits: u32) -> Result<()> {
        let allowed = Account::get().uid == 0 || self.inode(inode).attributes.mode & bits == bits;
        if allowed { Ok(()) } else { Err(Errno::ACCESS) }
    }

    fn at(&self, (directory, name): &Entry) -> Option<Number> {
        self.inode(*directory).entries.get(name).copied()
    }

    fn name(&mut self, inode: Number, from: Option<Entry>, to: Option<Entry>) {
        let is_directory = self.inode(inode).attributes.kind() == Kind::Directory;
        let replaced = to.as_ref().and_then(|to| self.at(to));
        self.take(Step::Name(Naming { inode, is_directory, from, to, replaced, swaps: false }));
    }

    pub(super) fn make(&mut self, disk: u64, mode: u32, target: &[u8]) -> Number {
        let (now, Account { uid, gid, .. }) = (self.now(), Account::get());
        let links = if Kind::of(mode) == Kind::Directory { 2 } else { 0 };
        let (atime, mtime, ctime, size) = (now, now, now, target.len() as u64);
        let (uid, gid, blocks, device_number) = (*uid, *gid, 0, 0);
        let attributes =
            Attributes { mode, uid, gid, links, size, blocks, device_number, atime, mtime, ctime };
        let inode =
            Inode { disk, birth: now, attributes, target: target.into(), ..Inode::default() };
        self.take(Step::Make(Rc::new(inode)));
        self.image.inodes.len() - 1
    }

    pub(super) fn add_name(&mut self, inode: Number, at: Entry) {
        self.name(inode, None, Some(at));
    }

    fn create(&mut self, directory: Number, name: &[u8], new: New) -> Result<Number> {
        let entry = (directory, name.into());
        if let Some(old) = self.at(&entry) {
            if !matches!(new, New::File) {
                return Err(Errno::EXIST);
            }
            self.take(Step::Set(old, Setting::Size(0)));
            return Ok(old);
        }
        self.check_mode(directory, if matches!(new, New::Directory { .. }) { 0 } else { 0o300 })?;
        let (mode, target): (u32, &[u8]) = match new {
            New::File | New::Unnamed => (libc::S_IFREG | 0o600, b""),
            New::Directory { permissions } => (libc::S_IFDIR | permissions, b""),
            New::Symlink { target } => (libc::S_IFLNK | 0o777, target),
            New::Special { like } => (like.mode & libc::S_IFMT | 0o400, b""),
        };
        let inode = self.make(self.inode(directory).disk, mode, target);
        if !matches!(new, New::Unnamed) {
            self.add_name(inode, entry);
        }
        Ok(inode)
    }

    fn check_target(&self, source: Number, to: &Entry) -> Result<()> {
        if self.inode(source).disk != self.inode(to.0).disk {
            return Err(Errno::XDEV);
        }
        self.check_mode(to.0, 0o300)
    }

    fn link(&mut self, directory: Number, name: &[u8], to: Entry) -> Result<()> {
        self.check_mode(directory, 0o100)?;
        let inode = self.image.find(directory, name).ok_or(Errno::NOENT)?;
        self.check_target(inode, &to)?;
        if self.at(&to).is_some() {
            return Err(Errno::EXIST);
        }
        self.add_name(inode, to);
        Ok(())
    }

    fn rename(&mut self, from: Entry, to: Entry, replaces: bool) -> Result<()> {
        let inode = self.at(&from).ok_or(Errno::NOENT)?;
        let kind = self.inode(inode).attributes.kind();
        self.check_mode(from.0, 0o300)?;
        self.check_target(inode, &to)?;
        self.check_mode(inode, if kind == Kind::Directory && from.0 != to.0 { 0o200 } else { 0 })?;
        match self.at(&to) {
            Some(_) if !replaces => return Err(Errno::EXIST),
            Some(old) if old == inode => return Ok(()),
            Some(old) => self.check_removable(old, kind)?,
            None => {}
        }
        self.name(inode, Some(from), Some(to));
        Ok(())
    }

    fn exchange(&mut self, from: Entry, to: Entry) -> Result<()> {
        let (inode, replaced) = (self.at(&from).ok_or(Errno::NOENT)?, self.at(&to));
        self.check_removable(inode, Kind::File)?;
        self.check_removable(replaced.ok_or(Errno::NOENT)?, Kind::File)?;
        self.check_mode(from.0, 0o300)?;
        self.check_target(inode, &to)?;
        let (from, to) = (Some(from), Some(to));
        self.take(Step::Name(Naming {
            inode,
            is_directory: false,
            from,
            to,
            replaced,
            swaps: true,
        }));
        Ok(())
    }

    pub(super) fn remove(&mut self, entry: Entry, kind: Kind) -> Result<()> {
        let inode = self.at(&entry).ok_or(Errno::NOENT)?;
        self.check_removable(inode, kind)?;
        self.name(inode, Some(entry), None);
        Ok(())
    }

    fn check_removable(&self, inode: Number, as_kind: Kind) -> Result<()> {
        let Inode { attributes, entries, .. } = self.inode(inode);
        match (attributes.kind() == Kind::Directory, as_kind == Kind::Directory) {
            (true, false) => Err(Errno::ISDIR),
            (false, true) => Err(Errno::NOTDIR),
            _ if entries.is_empty() => Ok(()),
            _ => Err(Errno::NOTEMPTY),
        }
    }

    /// A long write is cut short, so that a fault can come in the middle of it.
    pub(super) fn write(&mut self, inode: Number, bytes: &[u8], offset: u64) -> usize {
        let bytes = &bytes[..bytes.len().min(4 * SECTOR_BYTES as usize)];
        let end = offset + bytes.len() as u64;
        self.take(Step::Set(inode, Setting::Times(None, Some(self.now()))));
        if end > self.inode(inode).attributes.size {
            self.take(Step::Set(inode, Setting::Size(end)));
        }
        for index in offset / SECTOR_BYTES..end.div_ceil(SECTOR_BYTES) {
            self.fill(inode, index, offset..end, |part, at| {
                part.copy_from_slice(&bytes[(at - offset) as usize..][..part.len()]);
            });
        }
        bytes.len()
    }

    fn punch(&mut self, inode: Number, range: Range<u64>) {
        let sectors = range.start / SECTOR_BYTES..range.end.div_ceil(SECTOR_BYTES);
        let used: Vec<u64> = self.inode(inode).sectors.range(sectors).map(|at| *at.0).collect();
        for index in used {
            if range.start <= index * SECTOR_BYTES && (index + 1) * SECTOR_BYTES <= range.end {
                self.take(Step::Write(inode, index, None));
            } else {
                self.fill(inode, index, range.clone(), |part, _| part.fill(0));
            }
        }
    }

    /// Has `fill` write the part of a sector that is in `range`, given the offset of that part.
    fn fill(
        &mut self,
        inode: Number,
        index: u64,
        range: Range<u64>,
        fill: impl Fn(&mut [u8], u64),
    ) {
        let old = self.inode(inode).sectors.get(&index);
        let (mut sector, start) = (old.map_or([0; _], |old| **old), index * SECTOR_BYTES);
        let (from, to) = (range.start.max(start), range.end.min(start + SECTOR_BYTES));
        fill(&mut sector[(from - start) as usize..(to - start) as usize], from);
        self.take(Step::Write(inode, index, Some(Rc::new(sector))));
    }
}
