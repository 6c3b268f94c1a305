//! Changing one file in place. Each function here may be run again after it was cut short.

use super::plan::{DataEdit, Edit};
use crate::changes::{Contents, NodeId};
use crate::disk::{Account, Errno, Handle, OFlags, Result};
use crate::readers::Displaced;
use crate::state::{displaced_name, staged_name};
use crate::view::acl;

const BLOCK_BYTES: u64 = 4096;

pub fn open_staged(work: Option<&Handle>, node: NodeId, edit: &DataEdit) -> Result<Option<Handle>> {
    edit.contents.staged.then(|| open_in(work, &staged_name(node))).transpose()
}

/// The bytes that the edit displaces from a file of `old_size`, if prepare saved any.
pub fn open_displaced(
    work: Option<&Handle>,
    node: NodeId,
    edit: &DataEdit,
    old_size: u64,
) -> Result<Option<Displaced>> {
    let file = edit.saved.then(|| open_in(work, &displaced_name(node))).transpose()?;
    Ok(file.map(|file| Displaced { file, ranges: edit.contents.displaced(old_size) }))
}

fn open_in(work: Option<&Handle>, name: &[u8]) -> Result<Handle> {
    work.ok_or(Errno::NOENT)?.open(name, OFlags::RDONLY)
}

/// With `all`, nothing of what the file holds is relied on, if the staged file makes that possible.
pub fn write_data(
    file: &Handle,
    staged: Option<&Handle>,
    edit: &DataEdit,
    all: bool,
) -> Result<()> {
    let (contents, file) = (&edit.contents, file.reopen(OFlags::WRONLY)?);
    let kept_bytes = if all && contents.is_whole() { 0 } else { contents.kept_bytes };
    if file.stat()?.attributes.size > kept_bytes {
        file.set_size(kept_bytes)?;
    }
    if let Some(staged) = staged {
        staged.copy_data(&file, kept_bytes..edit.size)?;
        // Backwards, since a program that has it mapped takes its header for word of the rest.
        for mut range in Vec::from_iter(contents.written.within(0..kept_bytes)).into_iter().rev() {
            // A hole frees the last block only if it is punched to the end of that.
            if range.end == kept_bytes {
                range.end = kept_bytes.next_multiple_of(BLOCK_BYTES);
            }
            staged.copy_over(&file, range)?;
        }
    }
    if file.stat()?.attributes.size != edit.size {
        file.set_size(edit.size)?;
    }
    contents.reserved.iter().try_for_each(|range| file.reserve(range).map(drop))
}

/// Makes `file` what `contents` and `size` say, given the file in which they were staged.
pub fn write_over(
    file: &Handle,
    staged: Option<&Handle>,
    contents: &Contents,
    size: u64,
) -> Result<()> {
    write_data(file, staged, &DataEdit { contents: contents.clone(), size, saved: false }, false)
}

/// Whether `file` could be the result of an unfinished [`write_data`]: every byte that it would
/// overwrite is the old one, the new one, or the zero that a power cut leaves.
pub fn is_partly_written(
    file: &Handle,
    work: Option<&Handle>,
    node: NodeId,
    edit: &DataEdit,
    old_size: u64,
) -> Result<bool> {
    let size = file.stat()?.attributes.size;
    if !(edit.contents.kept_bytes..=old_size.max(edit.size)).contains(&size) {
        return Ok(false);
    }
    let file = match file.reopen(OFlags::RDONLY) {
        Err(Errno::ACCESS) => return Ok(false),
        file => file?,
    };
    let staged = open_staged(work, node, edit)?;
    let displaced = open_displaced(work, node, edit, old_size)?.map(|displaced| displaced.file);
    let read = |file: Option<&Handle>, (offset, length)| {
        let mut bytes = vec![0; length];
        file.map_or(Ok(()), |file| file.read_at(&mut bytes, offset)).map(|()| bytes)
    };
    let mut explained = true;
    let kept_bytes = edit.contents.kept_bytes;
    // The file is cut first, so at any other size than the old one, no old byte is left after the cut.
    let tail = (kept_bytes..size, displaced.as_ref().filter(|_| size == old_size));
    for (range, displaced) in
        edit.contents.written.iter().map(|range| (range, displaced.as_ref())).chain([tail])
    {
        file.each_data(range, |data| {
            for chunk in Handle::chunks(data) {
                let (new, old) = (read(staged.as_ref(), chunk)?, read(displaced, chunk)?);
                let found = read(Some(&file), chunk)?;
                let mut bytes = found.iter().zip(new).zip(old);
                explained &= bytes.all(|((found, new), old)| [new, old, 0].contains(found));
            }
            Ok(())
        })?;
    }
    Ok(explained)
}

/// The order matters: a chown clears capabilities and mode bits, and an ACL rewrites the mode.
pub fn set_attributes(file: &Handle, edit: &Edit, with_mtime: bool) -> Result<()> {
    let mut found = file.stat()?.attributes;
    let owns = Account::get().acts_for(found.uid);
    let new_owner = edit.owner.filter(|&owner| owner != (found.uid, found.gid));
    if let Some((uid, gid)) = new_owner {
        file.set_owner(uid, gid)?;
    }
    // There is room for the result, but perhaps not for all that it replaces as well.
    let length = |value: &Option<Vec<u8>>| value.as_ref().map_or(-1, |value| value.len() as i64);
    let mut xattrs: Vec<_> = edit.xattrs.iter().collect();
    xattrs.sort_by_key(|(name, xattr)| {
        let grows = length(&xattr.after) > length(&xattr.before);
        (grows, ***name == *acl::ACCESS)
    });
    for (name, xattr) in xattrs {
        if file.xattr(name)? != xattr.after {
            file.set_xattr(name, xattr.after.as_deref())?;
        }
    }
    if new_owner.is_some() || !edit.xattrs.is_empty() {
        found = file.stat()?.attributes;
    }
    if let Some(permissions) =
        edit.permissions.filter(|&wanted| owns && wanted != found.permissions())
    {
        file.set_permissions(permissions)?;
    }
    let mtime = edit.mtime.filter(|_| with_mtime);
    match owns {
        true if edit.atime.is_some() || mtime.is_some() => file.set_times(edit.atime, mtime),
        // Anyone else can only have set both times to now.
        false if edit.atime.is_some() => file.touch(),
        _ => Ok(()),
    }
}
