//! What a program does in a view, written as text: calls with their arguments, between semicolons.

use crate::changes::NodeId;
use crate::disk::{Account, Errno, Kind, OFlags, Time};
use crate::view::{Caller, Creation, NewTime, Rename, Result, SetAttributes, View};

/// A path is in the first volume, or in the second if it starts with `+`. A call that starts with
/// `?` may be refused, but not for a fault of the disk.
pub fn run(view: &mut View, script: &str) -> Result<()> {
    for call in script.split(';').map(str::trim).filter(|call| !call.is_empty()) {
        let words: Vec<&str> = call.trim_start_matches('?').split(' ').collect();
        // The bytes that a call writes depend on its text, and none is zero.
        let byte = (crc32c::crc32c(call.as_bytes()) % 200) as u8 + 1;
        match (Program { view, byte }).call(&words) {
            Err(crate::view::Stop::Refuse(errno))
                if call.starts_with('?') && ![Errno::IO, Errno::NOSPC].contains(&errno) => {}
            outcome => outcome?,
        }
    }
    Ok(())
}

/// It makes the checks that the kernel would, too.
struct Program<'a> {
    view: &'a mut View,
    byte: u8,
}

fn number(word: &str) -> u64 {
    word.parse().unwrap()
}

fn caller() -> Caller {
    let &Account { uid, gid, .. } = Account::get();
    Caller { uid, gid, pid: 0 }
}

impl Program<'_> {
    fn call(&mut self, words: &[&str]) -> Result<()> {
        let set = SetAttributes::default();
        match *words {
            ["mkdir", path] => self.create(path, libc::S_IFDIR | 0o755, b"").map(drop),
            ["mkfifo", path] => self.create(path, libc::S_IFIFO | 0o644, b"").map(drop),
            ["symlink", path] => self.create(path, libc::S_IFLNK | 0o777, b"target").map(drop),
            ["write", path, offset, length] => {
                let bytes: Vec<u8> =
                    (0..number(length)).map(|at| self.byte + (at % 53) as u8).collect();
                self.edit(path, |view, file| view.write(file, number(offset), &bytes, None))
            }
            ["punch", path, start, end] => self.edit(path, |view, file| {
                let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
                view.allocate(file, number(start)..number(end), mode)
            }),
            ["truncate", path, size] => self.edit(path, |view, file| {
                view.set_attributes(
                    file,
                    &SetAttributes { size: Some(number(size)), ..set },
                    caller(),
                )
                .map(drop)
            }),
            ["chmod", path, mode] => {
                self.check_not(path, Kind::Symlink)?;
                self.set(
                    path,
                    SetAttributes { permissions: u32::from_str_radix(mode, 8).ok(), ..set },
                )
            }
            ["chgrp", path] => {
                self.set(path, SetAttributes { gid: Some(Account::get().gid + 1), ..set })
            }
            ["touch", path, seconds] => {
                let time = Time { seconds: number(seconds) as i64, nanoseconds: 0 };
                self.set(path, SetAttributes { mtime: Some(NewTime::At(time)), ..set })
            }
            ["xattr", path, name, ref value @ ..] => {
                self.check_not(path, Kind::Symlink).and(self.check_not(path, Kind::Special))?;
                let (file, name) = (self.find(path)?, format!("user.{name}"));
                self.check_mode(file, 0o200)?;
                self.view.set_xattr(
                    file,
                    name.as_bytes(),
                    value.first().map(|text| text.as_bytes()),
                    0,
                )
            }
            ["link", from, to] => {
                self.check_not(from, Kind::Directory)?;
                let (file, (directory, name)) = (self.find(from)?, self.place(to)?);
                self.view.link(file, directory, name).map(drop)
            }
            ["remove", path] => {
                let (file, (directory, name)) = (self.find(path)?, self.place(path)?);
                self.view.remove(directory, name, self.kind(file) == Kind::Directory)
            }
            [verb @ ("rename" | "swap"), from, to] => {
                let how = if verb == "swap" { Rename::Exchange } else { Rename::Replace };
                let (source, target) = (self.place(from)?, self.place(to)?);
                for path in [from, to].into_iter().take(if verb == "swap" { 2 } else { 1 }) {
                    let moved = self.find(path)?;
                    let leaves = self.kind(moved) == Kind::Directory && source.0 != target.0;
                    self.check_mode(moved, if leaves { 0o200 } else { 0 })?;
                }
                self.view.rename(source, target, how)
            }
            _ => panic!("{words:?} is not a call"),
        }
    }

    fn kind(&self, node: NodeId) -> Kind {
        self.view.changes()[node].kind()
    }

    fn check_not(&mut self, path: &str, kind: Kind) -> Result<()> {
        let node = self.find(path)?;
        if self.kind(node) == kind { Err(Errno::PERM.into()) } else { Ok(()) }
    }

    fn check_mode(&self, node: NodeId, bits: u32) -> Result<()> {
        let mode = self.view.changes()[node].attributes.mode;
        if Account::get().uid == 0 || mode & bits == bits {
            Ok(())
        } else {
            Err(Errno::ACCESS.into())
        }
    }

    fn find(&mut self, path: &str) -> Result<NodeId> {
        let volume = self.view.look_up_volume(path.starts_with('+').into())?;
        let mut node = volume.node.ok_or(Errno::NOENT)?.node;
        for name in path.trim_start_matches('+').split('/').filter(|name| !["", "."].contains(name))
        {
            self.check_directory(node, 0o100)?;
            node = self.view.look_up(node, name.as_bytes())?.node.ok_or(Errno::NOENT)?.node;
        }
        Ok(node)
    }

    fn check_directory(&self, node: NodeId, bits: u32) -> Result<()> {
        if self.kind(node) == Kind::Directory {
            self.check_mode(node, bits)
        } else {
            Err(Errno::NOTDIR.into())
        }
    }

    /// An entry that is about to change.
    fn place<'p>(&mut self, path: &'p str) -> Result<(NodeId, &'p [u8])> {
        let (parent, name) = path.split_at(path.rfind(['/', '+']).map_or(0, |cut| cut + 1));
        let directory = self.find(parent)?;
        self.check_directory(directory, 0o300)?;
        self.view.look_up(directory, name.as_bytes())?;
        Ok((directory, name.as_bytes()))
    }

    fn create(&mut self, path: &str, mode: u32, target: &[u8]) -> Result<NodeId> {
        let ((directory, name), &Account { uid, gid, .. }) = (self.place(path)?, Account::get());
        let new = Creation { mode, uid, gid, target, ..Creation::default() };
        Ok(self.view.create(directory, name, &new)?.node.ok_or(Errno::NOENT)?.node)
    }

    fn set(&mut self, path: &str, wanted: SetAttributes) -> Result<()> {
        let file = self.find(path)?;
        self.view.set_attributes(file, &wanted, caller()).map(drop)
    }

    /// Creates the file if it is missing.
    fn edit(
        &mut self,
        path: &str,
        edit: impl FnOnce(&mut View, NodeId) -> Result<()>,
    ) -> Result<()> {
        let file = match self.find(path) {
            Err(crate::view::Stop::Refuse(Errno::NOENT)) => {
                self.create(path, libc::S_IFREG | 0o644, b"")?
            }
            found => found?,
        };
        if self.kind(file) != Kind::File {
            return Err(Errno::INVAL.into());
        }
        self.check_mode(file, 0o200)?;
        let handle = self.view.open(file, OFlags::WRONLY, None)?;
        let edited = edit(self.view, file);
        self.view.stop_writing(file, OFlags::WRONLY);
        self.view.release(file, handle);
        edited
    }
}
