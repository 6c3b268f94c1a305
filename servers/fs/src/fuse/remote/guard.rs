//! What a view takes for granted in a request from the kernel, and must check in one from a peer: that
//! it names only files that it was given, by names that stay in their directories, in calls that suit them.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use libtx::services::fs::HIDDEN_PREFIX;

use super::MAX_TRANSFER_BYTES;
use crate::changes::{NodeId, is_name};
use crate::disk::{Account, Errno, Kind, OFlags, Result};
use crate::fuse::abi::{self, InHeader, opcode, valid};
use crate::fuse::message::{Request, node_id};
use crate::view::{View, Visitor, acl};

const MAX_OFFSET: u64 = i64::MAX as u64;
const MAX_XATTR_NAME_BYTES: usize = 255;
const MAX_XATTR_BYTES: usize = 64 * 1024;
const SETID: u32 = libc::S_ISUID | libc::S_ISGID;

/// The flags of `open` that a view heeds and that have one value on all architectures.
const PORTABLE_FLAGS: OFlags =
    OFlags::ACCMODE.union(OFlags::EXCL).union(OFlags::TRUNC).union(OFlags::APPEND);

/// Puts a request in this machine's terms.
pub fn translate(request: &mut [u8], visitor: Visitor) -> Result<()> {
    let (opcode, body) = edit(request, |header: &mut InHeader| {
        header.pid = 0;
        if visitor.shown_ids.is_some() {
            (header.uid, header.gid) = (Account::get().uid, Account::get().gid);
        }
        require(header.uid != u32::MAX && header.gid != u32::MAX).map(|()| header.opcode)
    })?;
    let keep_portable = |flags: &mut u32| {
        *flags &= PORTABLE_FLAGS.bits();
        Ok(())
    };
    match (opcode, visitor.shown_ids) {
        (opcode::OPEN | opcode::CREATE | opcode::TMPFILE, _) => edit(body, keep_portable).map(drop),
        (opcode::SETATTR, Some(own)) => edit(body, |set| keep_owner(set, own)).map(drop),
        _ => Ok(()),
    }
}

/// Also returns the bytes that follow the structure.
fn edit<T: FromBytes + IntoBytes + Immutable, R>(
    bytes: &mut [u8],
    change: impl FnOnce(&mut T) -> Result<R>,
) -> Result<(R, &mut [u8])> {
    let (own, rest) = bytes.split_at_mut_checked(size_of::<T>()).ok_or(Errno::PROTO)?;
    let mut value = T::read_from_bytes(own).expect("it has that size");
    let result = change(&mut value)?;
    own.copy_from_slice(value.as_bytes());
    Ok((result, rest))
}

/// A visitor's ids mean nothing here. It may name the ones that it is shown, which changes no owner.
fn keep_owner(set: &mut abi::SetAttrIn, (uid, gid): (u32, u32)) -> Result<()> {
    let (has_uid, has_gid) = (set.valid & valid::UID != 0, set.valid & valid::GID != 0);
    if (has_uid && set.uid != uid) || (has_gid && set.gid != gid) {
        return Err(Errno::PERM);
    } else if has_uid || has_gid {
        set.valid = set.valid & !(valid::UID | valid::GID) | valid::KILL_SUIDGID;
    }
    Ok(())
}

/// `number` gives the view's number for one of the kernel's. Passes everything unless the view has a
/// visitor. The view must stay as it is until the request is carried out.
pub fn check(view: &View, mut request: Request, number: impl Fn(u64) -> u64) -> Result<()> {
    let Some(visitor) = view.visitor() else { return Ok(()) };
    let guard = Guard { view, is_trusted: visitor.is_trusted };
    let (node, opcode) = (guard.given(number(request.header.node))?, request.header.opcode);
    match opcode {
        opcode::LOOKUP | opcode::UNLINK | opcode::RMDIR => guard.entry(node, &mut request),
        opcode::GETATTR | opcode::STATFS | opcode::LISTXATTR => Ok(()),
        opcode::SETATTR => guard.attributes(node, &request.take()?),
        opcode::READLINK => guard.is(node, Kind::Symlink),
        opcode::SYMLINK => {
            guard.entry(node, &mut request)?;
            require((1..libc::PATH_MAX as usize).contains(&request.take_name()?.len()))
        }
        opcode::MKNOD => {
            let abi::MknodIn { mode, umask, .. } = request.take()?;
            guard.entry(node, &mut request).and(guard.creation(mode, umask))
        }
        opcode::MKDIR => {
            let abi::MkdirIn { mode, umask } = request.take()?;
            require(mode & !(libc::S_IFDIR | 0o7777) == 0 && umask <= 0o777)?;
            guard.entry(node, &mut request)
        }
        opcode::CREATE | opcode::TMPFILE => {
            let abi::CreateIn { mode, umask, .. } = request.take()?;
            require(Kind::of(mode | libc::S_IFREG) == Kind::File)?;
            guard.creation(mode | libc::S_IFREG, umask)?;
            match opcode {
                opcode::CREATE => guard.entry(node, &mut request),
                _ => guard.is(node, Kind::Directory),
            }
        }
        opcode::LINK => {
            let source = &view.changes()[guard.given(number(request.take()?))?];
            require(source.kind() != Kind::Directory)?;
            if source.attributes.links == 0 && !source.is_new() {
                return Err(Errno::NOENT);
            }
            guard.entry(node, &mut request)
        }
        opcode::RENAME | opcode::RENAME2 => {
            let to = guard.given(number(request.take()?))?;
            if opcode == opcode::RENAME2 {
                request.take::<u64>()?;
            }
            guard.entry(node, &mut request).and_then(|()| guard.entry(to, &mut request))
        }
        opcode::OPEN => match OFlags::from_bits_retain(request.take()?) {
            flags if flags.intersects(OFlags::ACCMODE | OFlags::TRUNC) => guard.writable(node),
            _ => guard.is(node, Kind::File),
        },
        opcode::READ | opcode::WRITE | opcode::READDIR | opcode::READDIRPLUS => {
            let abi::TransferIn { offset, size, .. } = request.take()?;
            // The kernel reads ahead past the greatest size.
            require(size as usize <= MAX_TRANSFER_BYTES && offset <= MAX_OFFSET)?;
            match opcode {
                opcode::READ => guard.is(node, Kind::File),
                opcode::WRITE if size == 0 || request.rest.len() != size as usize => {
                    Err(Errno::INVAL)
                }
                opcode::WRITE => fits(offset, size.into()).and(guard.writable(node)),
                _ => guard.is(node, Kind::Directory),
            }
        }
        opcode::FALLOCATE => {
            let abi::FallocateIn { offset, length, mode, .. } = request.take()?;
            require(length > 0 && mode != libc::FALLOC_FL_PUNCH_HOLE)?;
            fits(offset, length).and(guard.writable(node))
        }
        opcode::GETLK | opcode::SETLK | opcode::SETLKW => {
            let abi::LockIn { lock, .. } = request.take()?;
            require(lock.first <= lock.last && lock.last <= MAX_OFFSET)?;
            guard.is(node, Kind::File)
        }
        opcode::LSEEK | opcode::FLUSH | opcode::FSYNC | opcode::RELEASE => {
            guard.is(node, Kind::File)
        }
        opcode::OPENDIR | opcode::RELEASEDIR => guard.is(node, Kind::Directory),
        opcode::GETXATTR => {
            request.take::<abi::GetXattrIn>()?;
            let is_hidden = request.take_name()?.starts_with(b"trusted.") && !visitor.is_trusted;
            if is_hidden { Err(Errno::NODATA) } else { Ok(()) }
        }
        opcode::SETXATTR => {
            request.take::<abi::SetXattrIn>()?;
            request.take::<abi::SetXattrExtension>()?;
            guard.xattr(node, request.take_name()?, Some(request.rest))
        }
        opcode::REMOVEXATTR => guard.xattr(node, request.take_name()?, None),
        _ => Err(Errno::NOSYS),
    }
}

struct Guard<'a> {
    view: &'a View,
    is_trusted: bool,
}

impl Guard<'_> {
    fn given(&self, number: u64) -> Result<NodeId> {
        node_id(number).ok().filter(|&node| self.view.is_given(node)).ok_or(Errno::STALE)
    }

    fn kind(&self, node: NodeId) -> Kind {
        self.view.changes()[node].kind()
    }

    fn is(&self, node: NodeId, kind: Kind) -> Result<()> {
        require(self.kind(node) == kind)
    }

    /// Takes a name.
    fn entry(&self, directory: NodeId, request: &mut Request) -> Result<()> {
        let name = request.take_name()?;
        if name.starts_with(HIDDEN_PREFIX.as_bytes()) {
            return Err(Errno::ACCESS);
        }
        self.is(directory, Kind::Directory).and(require(is_name(name)))
    }

    /// A device, or a program with privileges, would reach beyond the directory that holds it.
    fn privileged(&self, is_privileged: bool) -> Result<()> {
        if is_privileged && !self.is_trusted { Err(Errno::PERM) } else { Ok(()) }
    }

    fn creation(&self, mode: u32, umask: u32) -> Result<()> {
        require(mode & !(libc::S_IFMT | 0o7777) == 0 && umask <= 0o777)?;
        match mode & libc::S_IFMT {
            libc::S_IFREG | libc::S_IFIFO | libc::S_IFSOCK => self.privileged(mode & SETID != 0),
            libc::S_IFBLK | libc::S_IFCHR if Account::get().uid == 0 => self.privileged(true),
            _ => Err(Errno::PERM),
        }
    }

    fn writable(&self, node: NodeId) -> Result<()> {
        self.is(node, Kind::File)?;
        self.privileged(self.view.changes()[node].attributes.mode & SETID != 0)
    }

    fn attributes(&self, node: NodeId, set: &abi::SetAttrIn) -> Result<()> {
        let has = |field| set.valid & field != 0;
        require(set.atime_nanoseconds.max(set.mtime_nanoseconds) < 1_000_000_000)?;
        require(
            !(has(valid::UID) && set.uid == u32::MAX || has(valid::GID) && set.gid == u32::MAX),
        )?;
        if has(valid::SIZE) {
            fits(set.size, 0).and(self.writable(node))?;
        }
        let mode = if has(valid::MODE) { set.mode } else { 0 };
        match self.kind(node) {
            Kind::Symlink if has(valid::MODE) => Err(Errno::NOTSUP),
            Kind::Directory => Ok(()),
            // Opening a device to others is as good as making one.
            Kind::Special if has(valid::MODE | valid::UID | valid::GID) => {
                self.privileged(mode & SETID != 0 || self.is_device(node))
            }
            _ => self.privileged(mode & SETID != 0),
        }
    }

    fn is_device(&self, node: NodeId) -> bool {
        let mode = self.view.changes()[node].attributes.mode;
        matches!(mode & libc::S_IFMT, libc::S_IFBLK | libc::S_IFCHR)
    }

    fn xattr(&self, node: NodeId, name: &[u8], value: Option<&[u8]>) -> Result<()> {
        require(name.len() <= MAX_XATTR_NAME_BYTES && !name.ends_with(b"."))?;
        require(value.is_none_or(|value| value.len() <= MAX_XATTR_BYTES))?;
        let kind = self.kind(node);
        if [acl::ACCESS, acl::DEFAULT].contains(&name) {
            require(kind != Kind::Symlink && value.is_none_or(acl::is_valid))?;
            require(name == acl::ACCESS || kind == Kind::Directory || value.is_none())?;
            let mode = self.view.changes()[node].attributes.mode;
            self.privileged(self.is_device(node) || (kind == Kind::File && mode & SETID != 0))
        } else if name.starts_with(b"user.") && matches!(kind, Kind::File | Kind::Directory) {
            Ok(())
        } else if Account::get().uid == 0 && !name.starts_with(b"user.") {
            self.privileged(true)
        } else {
            Err(Errno::PERM)
        }
    }
}

fn require(holds: bool) -> Result<()> {
    if holds { Ok(()) } else { Err(Errno::INVAL) }
}

fn fits(offset: u64, length: u64) -> Result<()> {
    if offset.saturating_add(length) <= MAX_OFFSET { Ok(()) } else { Err(Errno::FBIG) }
}
