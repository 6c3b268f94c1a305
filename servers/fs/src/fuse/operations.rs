//! Turns each FUSE request into a call on a view.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use libtx::mounts::REMOTE_PREFIX;

use super::abi::{self, feature, opcode, valid};
use super::channel::Channel;
use super::message::{Reply, Request, node_id};
use super::{passthrough, remote};
use crate::changes::NodeId;
use crate::disk::{Errno, OFlags, Time};
use crate::locks::Mode;
use crate::locks::ranges::{END, Lock};
use crate::view::{
    Caching, Creation, Found, ListingCache, NewTime, Rename, Result, SetAttributes, Stop, View,
};

/// Carries out `request`. An operation that is not here gets `ENOSYS`, after which the kernel
/// does without it: `fsync`, for one, has nothing to do before commit.
pub fn perform(
    view: &mut View,
    mut request: Request,
    channel: &Arc<Channel>,
    reply: &mut Reply,
) -> Result<()> {
    let header = request.header;
    if header.node == abi::ROOT {
        return perform_on_root(view, request, reply);
    }
    // A mount has checked it already, and may have changed it since.
    if channel.session.mount.is_none() {
        remote::check(view, request.clone(), |number| number)?;
    }
    let node = node_id(header.node)?;
    view.read_back(node);
    let caller = request.caller();
    let creation = Creation { uid: header.uid, gid: header.gid, ..Creation::default() };
    match header.opcode {
        opcode::LOOKUP => reply.put_entry(&view.look_up(node, request.take_name()?)?),
        opcode::GETATTR => reply.put_attributes(&view.attributes(node)?),
        opcode::SETATTR => {
            let mut set: abi::SetAttrIn = request.take()?;
            if set.valid == 0 && view.blank_change_drops_bits(node, caller)? {
                set.valid = valid::KILL_SUIDGID;
            }
            reply.put_attributes(&view.set_attributes(node, &wanted(&set), caller)?);
        }
        opcode::READLINK => reply.put(&*view.read_link(node)?),
        opcode::STATFS => put_space(view, node, reply)?,

        opcode::SYMLINK => {
            let (name, target) = (request.take_name()?, request.take_name()?);
            let new = Creation { mode: libc::S_IFLNK | 0o777, target, ..creation };
            reply.put_entry(&view.create(node, name, &new)?);
        }
        opcode::MKNOD => {
            let abi::MknodIn { mode, umask, device_number, .. } = request.take()?;
            let new = Creation { mode, umask, device_number, ..creation };
            reply.put_entry(&view.create(node, request.take_name()?, &new)?);
        }
        opcode::MKDIR => {
            let abi::MkdirIn { mode, umask } = request.take()?;
            let new = Creation { mode: libc::S_IFDIR | mode, umask, ..creation };
            reply.put_entry(&view.create(node, request.take_name()?, &new)?);
        }
        opcode::CREATE | opcode::TMPFILE => {
            create_and_open(view, node, request, creation, channel, reply)?
        }
        opcode::LINK => {
            let source = node_id(request.take()?)?;
            view.read_back(source);
            reply.put_entry(&view.link(source, node, request.take_name()?)?);
        }
        opcode::UNLINK | opcode::RMDIR => {
            view.remove(node, request.take_name()?, header.opcode == opcode::RMDIR)?
        }
        opcode::RENAME | opcode::RENAME2 => rename(view, node, request)?,

        opcode::OPEN => {
            let abi::OpenIn { flags, open_flags } = request.take()?;
            let drops = (open_flags & abi::OPEN_KILL_SUIDGID != 0).then_some(caller);
            let flags = OFlags::from_bits_retain(flags);
            let handle = view.open(node, flags, drops)?;
            if let Some(ticket) = view.join_loan(node, flags) {
                reply.expire_attributes_first(node);
                passthrough::put_file(handle, ticket, flags, reply);
                return Ok(());
            }
            // If this fails, so will the program's own read, should it make one.
            let is_read = view.reads_ahead(node, flags).is_some_and(|size| {
                reply.store_first(node, size, |buffer| view.read(node, 0, buffer)).is_ok()
            });
            let caching = if is_read && view.closes_quietly() {
                Caching::KeepQuietly
            } else {
                view.caching(node)
            };
            put_file(handle, caching, reply);
        }
        opcode::READ => {
            let abi::TransferIn { offset, size, .. } = request.take()?;
            reply.put_with(size as usize, |buffer| view.read(node, offset, buffer))?;
        }
        opcode::WRITE => {
            let abi::TransferIn { offset, size, flags, open_flags, .. } = request.take()?;
            let drops = (flags & abi::WRITE_KILL_SUIDGID != 0).then_some(caller);
            if flags & abi::WRITE_CACHE != 0 {
                view.write_back(node, offset, request.rest)?;
            } else if OFlags::from_bits_retain(open_flags).contains(OFlags::APPEND) {
                view.append(node, offset, request.rest, drops)?;
            } else {
                view.write(node, offset, request.rest, drops)?;
            }
            reply.put(&abi::SizeOut { size, padding: 0 });
        }
        opcode::FALLOCATE => {
            let abi::FallocateIn { offset, length, mode, .. } = request.take()?;
            view.allocate(node, offset..offset + length, mode)?;
        }
        opcode::LSEEK => {
            let abi::LseekIn { offset, whence, .. } = request.take()?;
            reply.put(&view.seek(node, offset, whence == libc::SEEK_DATA)?);
        }
        opcode::FLUSH => {
            // Closing any descriptor of a file drops the process's `fcntl` locks on it.
            let abi::FlushIn { handle, lock_owner: owner, .. } = request.take()?;
            let (range, mode) = (0..END, Mode::Exclusive);
            view.drop_lock(node, &Lock { is_flock: false, owner, handle, pid: 0, range, mode });
        }
        opcode::RELEASE => {
            let abi::ReleaseIn { handle, flags, .. } = request.take()?;
            view.stop_writing(node, OFlags::from_bits_retain(flags));
            view.release(node, handle);
        }
        opcode::GETLK | opcode::SETLK | opcode::SETLKW => lock(view, node, request, reply)?,

        opcode::OPENDIR => {
            let (handle, cache) = view.open_directory(node)?;
            let flags = match cache {
                ListingCache::Bypass => abi::OPEN_KEEP_CACHE,
                ListingCache::Refill => abi::OPEN_CACHE_DIR,
                ListingCache::Keep => abi::OPEN_CACHE_DIR | abi::OPEN_KEEP_CACHE,
            };
            reply.put(&abi::OpenOut { handle, flags, ticket: 0 });
        }
        opcode::READDIR | opcode::READDIRPLUS => read_directory(view, node, request, reply)?,
        opcode::RELEASEDIR => {
            view.release_directory(node, request.take::<abi::ReleaseIn>()?.handle)
        }

        opcode::GETXATTR => {
            let abi::GetXattrIn { size, .. } = request.take()?;
            let value = view.xattr(node, request.take_name()?)?.ok_or(Errno::NODATA)?;
            put_sized(&value, size, reply)?;
        }
        opcode::LISTXATTR => {
            let mut names = view.xattr_names(node)?;
            names.retain(|name| caller.is_root() || !name.starts_with(b"trusted."));
            let list: Vec<u8> =
                names.iter().flat_map(|name| name.iter().chain(&[0])).copied().collect();
            put_sized(&list, request.take::<abi::GetXattrIn>()?.size, reply)?;
        }
        opcode::SETXATTR => {
            let abi::SetXattrIn { flags, .. } = request.take()?;
            let extended = channel.has(feature::SETXATTR_EXT);
            let more = extended.then(|| request.take::<abi::SetXattrExtension>()).transpose()?;
            let name = request.take_name()?;
            view.set_xattr(node, name, Some(request.rest), flags as i32)?;
            if more.is_some_and(|more| more.flags & abi::SETXATTR_ACL_KILL_SGID != 0) {
                view.drop_setgid(node);
            }
        }
        opcode::REMOVEXATTR => {
            let name = request.take_name()?;
            view.set_xattr(node, name, None, 0)?;
            view.note_removal(node, name);
        }
        _ => return Err(Errno::NOSYS.into()),
    }
    Ok(())
}

/// Carries out a `write` whose data is in `pipe`. `None` if it has to be done in the usual way.
pub fn pour(
    view: &mut View,
    header: &abi::InHeader,
    write: &abi::TransferIn,
    pipe: &OwnedFd,
    reply: &mut Reply,
) -> Option<Result<()>> {
    let node = node_id(header.node).ok().filter(|&node| view.can_pour(node))?;
    let caller = Request { header: *header, rest: &[] }.caller();
    let drops = (write.flags & abi::WRITE_KILL_SUIDGID != 0).then_some(caller);
    reply.put(&abi::SizeOut { size: write.size, padding: 0 });
    Some(view.pour(node, write.offset..write.offset + u64::from(write.size), pipe.as_fd(), drops))
}

/// The root of the mount only holds the volumes, by number, to be bound where they belong.
fn perform_on_root(view: &mut View, mut request: Request, reply: &mut Reply) -> Result<()> {
    match request.header.opcode {
        opcode::LOOKUP => {
            let name = str::from_utf8(request.take_name()?).unwrap_or_default();
            let index = match view.visitor() {
                Some(_) => name.starts_with(REMOTE_PREFIX).then_some(0),
                None => name.parse().ok(),
            };
            reply.put_entry(&view.look_up_volume(index.ok_or(Errno::NOENT)?)?);
        }
        opcode::GETATTR => {
            let (mode, abi::InHeader { uid, gid, .. }) = (libc::S_IFDIR | 0o555, request.header);
            let attr =
                abi::Attr { inode: abi::ROOT, mode, links: 2, uid, gid, ..Default::default() };
            reply.put(&abi::AttrOut { seconds: u32::MAX.into(), attr, ..Default::default() });
        }
        opcode::GETXATTR => return Err(Errno::NODATA.into()),
        _ => return Err(Errno::ACCESS.into()),
    }
    Ok(())
}

pub fn forget(view: &mut View, mut request: Request) {
    let mut forget = |node, lookups| match node_id(node) {
        Ok(id) if view.visitor().is_none() || view.may_be_forgotten(id) => view.forget(id, lookups),
        _ => {}
    };
    // This is the count of lookups for one node, and the count of nodes for a batch.
    let Ok(first) = request.take::<u64>() else { return };
    if request.header.opcode == opcode::FORGET {
        return forget(request.header.node, first);
    }
    while let Ok(abi::ForgetOne { node, lookups }) = request.take() {
        forget(node, lookups);
    }
}

fn wanted(set: &abi::SetAttrIn) -> SetAttributes {
    let has = |field| set.valid & field != 0;
    let time = |field, now, seconds, nanoseconds| {
        let time = if has(now) { NewTime::Now } else { NewTime::At(Time { seconds, nanoseconds }) };
        has(field).then_some(time)
    };
    SetAttributes {
        permissions: has(valid::MODE).then_some(set.mode),
        uid: has(valid::UID).then_some(set.uid),
        gid: has(valid::GID).then_some(set.gid),
        size: has(valid::SIZE).then_some(set.size),
        atime: time(valid::ATIME, valid::ATIME_NOW, set.atime, set.atime_nanoseconds),
        mtime: time(valid::MTIME, valid::MTIME_NOW, set.mtime, set.mtime_nanoseconds),
        drops_privileges: has(valid::KILL_SUIDGID),
    }
}

fn create_and_open(
    view: &mut View,
    directory: NodeId,
    mut request: Request,
    creation: Creation,
    channel: &Arc<Channel>,
    reply: &mut Reply,
) -> Result<()> {
    let abi::CreateIn { flags, mode, umask, .. } = request.take()?;
    let flags = OFlags::from_bits_retain(flags);
    let new = Creation { mode: libc::S_IFREG | mode, umask, ..creation };
    let name = request.take_name()?;
    let found = match request.header.opcode {
        opcode::TMPFILE => view.create_unnamed(directory, &new)?,
        _ => match view.create(directory, name, &new) {
            // Someone has committed the file since the kernel looked. It must open that one.
            Err(Stop::Refuse(Errno::EXIST)) if !flags.contains(OFlags::EXCL) => {
                let writes = flags.intersects(OFlags::WRONLY | OFlags::TRUNC | OFlags::APPEND);
                return Err(if writes {
                    view.bounce_write(directory, name)
                } else {
                    Errno::STALE.into()
                });
            }
            found => found?,
        },
    };
    let node = found.node.as_ref().ok_or(Errno::IO)?.node;
    reply.put_entry(&found);
    let handle = view.open(node, flags - OFlags::TRUNC, None)?;
    match channel.lend(view, node, flags) {
        Some(ticket) => passthrough::put_file(handle, ticket, flags, reply),
        None => put_file(handle, Caching::Keep, reply),
    }
    Ok(())
}

pub fn put_file(handle: u64, caching: Caching, reply: &mut Reply) {
    let flags = match caching {
        Caching::Keep => abi::OPEN_KEEP_CACHE,
        Caching::KeepQuietly => abi::OPEN_KEEP_CACHE | abi::OPEN_NO_FLUSH,
        Caching::Refill => 0,
        Caching::Bypass => abi::OPEN_DIRECT_IO,
    };
    reply.put(&abi::OpenOut { handle, flags, ticket: 0 });
}

fn rename(view: &mut View, from: NodeId, mut request: Request) -> Result<()> {
    let abi::Rename2In { directory, flags, .. } = match request.header.opcode {
        opcode::RENAME => abi::Rename2In { directory: request.take()?, ..Default::default() },
        _ => request.take()?,
    };
    let how = match flags {
        0 => Rename::Replace,
        libc::RENAME_NOREPLACE => Rename::NoReplace,
        libc::RENAME_EXCHANGE => Rename::Exchange,
        _ => return Err(Errno::INVAL.into()),
    };
    view.rename((from, request.take_name()?), (node_id(directory)?, request.take_name()?), how)
}

fn lock(view: &mut View, node: NodeId, mut request: Request, reply: &mut Reply) -> Result<()> {
    let abi::LockIn { handle, owner, lock: asked, flags, .. } = request.take()?;
    let is_flock = flags & abi::LK_FLOCK != 0;
    let range = if is_flock { 0..END } else { asked.first..asked.last.min(END - 1) + 1 };
    let mode = if asked.kind == libc::F_RDLCK { Mode::Shared } else { Mode::Exclusive };
    let lock = Lock { is_flock, owner, handle, pid: asked.pid, range, mode };
    match request.header.opcode {
        opcode::GETLK => reply.put(&match view.lock_in_the_way(node, &lock)? {
            None => abi::FileLock { kind: libc::F_UNLCK, ..asked },
            Some(Lock { range, mode, pid, .. }) => {
                let kind = if mode == Mode::Shared { libc::F_RDLCK } else { libc::F_WRLCK };
                abi::FileLock { first: range.start, last: range.end - 1, kind, pid }
            }
        }),
        _ if asked.kind == libc::F_UNLCK => view.drop_lock(node, &lock),
        opcode => view.take_lock(node, lock, opcode == opcode::SETLKW)?,
    }
    Ok(())
}

fn read_directory(
    view: &mut View,
    node: NodeId,
    mut request: Request,
    reply: &mut Reply,
) -> Result<()> {
    let abi::TransferIn { handle, offset, size, .. } = request.take()?;
    let with_entries = request.header.opcode == opcode::READDIRPLUS;
    let fixed_bytes =
        size_of::<abi::Dirent>() + usize::from(with_entries) * size_of::<abi::EntryOut>();
    let listing = view.listing(node, handle, offset == 0)?;
    let rest = listing.get(offset as usize..).unwrap_or_default();
    for (listed, next_offset) in rest.iter().zip(offset.saturating_add(1)..) {
        let padded = listed.name.len().next_multiple_of(8);
        if reply.body_bytes() + fixed_bytes + padded > size as usize {
            break;
        }
        let (mut inode, mut file_type) = (listed.inode, listed.file_type);
        if with_entries {
            let is_dots = matches!(&*listed.name, b"." | b"..");
            match (!is_dots && !view.is_cached(node, &listed.name))
                .then(|| view.look_up(node, &listed.name))
            {
                Some(Ok(Found { node: None, .. })) => continue,
                Some(Ok(ref found @ Found { node: Some(ref shown), .. })) => {
                    (inode, file_type) = (shown.inode, shown.attributes.mode & libc::S_IFMT);
                    reply.put_entry(found);
                }
                // The name is listed all the same, and a lookup of its own reports any error.
                None | Some(Err(_)) => reply.put(&abi::EntryOut::default()),
            }
        }
        let name_length = listed.name.len() as u32;
        reply.put(&abi::Dirent { inode, next_offset, name_length, kind: file_type >> 12 });
        reply.put(&*listed.name);
        reply.put(&[0u8; 8][..padded - listed.name.len()]);
    }
    Ok(())
}

/// A `limit` of 0 asks for the size.
fn put_sized(value: &[u8], limit: u32, reply: &mut Reply) -> Result<()> {
    match limit {
        0 => reply.put(&abi::SizeOut { size: value.len() as u32, padding: 0 }),
        _ if value.len() > limit as usize => return Err(Errno::RANGE.into()),
        _ => reply.put(value),
    }
    Ok(())
}

fn put_space(view: &View, node: NodeId, reply: &mut Reply) -> Result<()> {
    let space = view.volume_of(node).root.space()?;
    reply.put(&abi::StatfsOut {
        blocks: space.f_blocks,
        free_blocks: space.f_bfree,
        available_blocks: space.f_bavail,
        files: space.f_files,
        free_files: space.f_ffree,
        block_size: space.f_bsize as u32,
        name_length: space.f_namemax as u32,
        fragment_size: space.f_frsize as u32,
        unused: [0; 7],
    });
    Ok(())
}
