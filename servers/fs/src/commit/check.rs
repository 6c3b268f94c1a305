//! Finds out before the decision whether the volumes will allow a plan and have room for it.

use std::collections::HashMap;
use std::rc::Rc;

use libtx::Failure;
use rustix::fs::{Access, StatVfsMountFlags};

use super::edit;
use super::plan::{Edit, ObjectId, Role, Source};
use super::tree::Tree;
use crate::disk::{self, Account, Errno, Handle, Kind, OFlags, Stat};
use crate::view::acl;

/// An allowance for the directory block or extent tree that one step may need.
const STEP_BYTES: u64 = 512;
const SLACK_BYTES: u64 = 16 * 1024;

/// Unnamed files that hold the space that apply needs. They are dropped just before it.
#[derive(Default)]
pub struct Ballast(Vec<Handle>);

pub fn check_rights(tree: &mut Tree) -> Result<(), Failure> {
    let plan = tree.plan;
    for &(_, root) in &plan.roots {
        if tree.sighting(root).is_some() {
            let writable = tree.open(root).and_then(|root| root.space()).and_then(|space| {
                if space.f_flag.contains(StatVfsMountFlags::RDONLY) {
                    Err(Errno::ROFS)
                } else {
                    Ok(())
                }
            });
            writable.map_err(tree.cannot("write to", root))?;
        }
    }
    // A directory that changes its parent has its `..` rewritten.
    let leaving = plan.moves.iter().filter(|step| {
        plan[step.object].kind == Kind::Directory
            && matches!(&step.source, Source::Rename(from) if from.directory != step.to.directory)
    });
    let rearranged =
        plan.rearranged().into_iter().map(|id| (id, Access::WRITE_OK | Access::EXEC_OK));
    for (id, access) in rearranged.chain(leaving.map(|step| (step.object, Access::WRITE_OK))) {
        if plan[id].before().is_some() && plan[id].widened.is_none() {
            let allowed = tree.open(id).and_then(|directory| directory.check_access(access));
            allowed.map_err(tree.cannot("write to", id))?;
        }
    }
    for (id, object) in plan.objects() {
        if let (Some(edit), Some(_)) = (&object.edit(), object.before()) {
            check_edit(tree, id, edit).map_err(tree.cannot("change", id))?;
        }
    }
    Ok(())
}

fn check_edit(tree: &mut Tree, id: ObjectId, edit: &Edit) -> disk::Result<()> {
    let found = tree.sighting(id).ok_or(Errno::NOENT)?;
    let may_chown = |(_, gid)| gid == found.attributes.gid || Account::get().is_in(gid);
    if found.frozen || !edit.owner.is_none_or(may_chown) {
        return Err(Errno::PERM);
    }
    if edit.data.is_some() {
        match tree.open(id)?.reopen(OFlags::WRONLY) {
            Err(Errno::ACCESS) if tree.plan[id].widened.is_some() => {}
            opened => drop(opened?),
        }
    }
    if edit.xattrs.values().any(|xattr| xattr.after.is_some())
        && let Some(stand_in) = unnamed_near(tree, id)?
    {
        rehearse_xattrs(&*tree.open(id)?, &stand_in, edit)?;
    }
    Ok(())
}

/// overlayfs copies a file from a lower layer when it is first changed, which can fail, and can give
/// it another inode. Has that done now, and returns what each file has become.
pub fn copy_up(tree: &mut Tree) -> Result<Vec<(ObjectId, Stat)>, Failure> {
    let mut copied = Vec::new();
    if !tree.roots().any(Handle::is_layered) {
        return Ok(copied);
    }
    for (id, object) in tree.plan.objects().filter(|(_, object)| object.kind == Kind::File) {
        let Role::Existing { before, stays: true, .. } = &object.role else { continue };
        let copy = |file: Rc<Handle>| {
            if file.is_layered() && Account::get().acts_for(before.uid) {
                file.set_times(None, Some(before.mtime))?;
            } else if file.is_layered() && object.edit.is_some() {
                file.reopen(OFlags::WRONLY)?;
            }
            file.stat()
        };
        copied.push((id, tree.open(id).and_then(copy).map_err(tree.cannot("change", id))?));
    }
    Ok(copied)
}

/// A file system limits the room for a file's extended attributes, and only trying tells.
fn rehearse_xattrs(file: &Handle, stand_in: &Handle, edit: &Edit) -> disk::Result<()> {
    let mut values = Vec::new();
    for name in file.xattr_names()?.into_iter().filter(|name| !edit.xattrs.contains_key(name)) {
        values.push((file.xattr(&name).unwrap_or_default(), name));
    }
    values.extend(edit.xattrs.iter().map(|(name, xattr)| (xattr.after.clone(), name.clone())));
    for (value, name) in values.iter().filter(|(value, _)| value.is_some()) {
        // Only a directory can have a default ACL. An ordinary value takes as much room.
        let is_default = **name == *acl::DEFAULT;
        match stand_in.set_xattr(if is_default { b"user.d" } else { name }, value.as_deref()) {
            Err(Errno::NOTSUP) if is_default => {}
            // These can be the stand-in's own trouble.
            Err(Errno::PERM | Errno::ACCESS) => {}
            set => set?,
        }
    }
    Ok(())
}

/// An unnamed file on the file system of `id`, if one can be had.
fn unnamed_near(tree: &mut Tree, id: ObjectId) -> disk::Result<Option<Handle>> {
    let device = tree.sighting(id).map(|found| found.device);
    let is_near = |&above: &ObjectId| tree.sighting(above).map(|found| found.device) == device;
    for above in tree.ancestry(id).take_while(is_near).collect::<Vec<_>>() {
        if tree.plan[above].kind == Kind::Directory {
            match tree.open(above)?.create_unnamed_file() {
                Err(Errno::ACCESS | Errno::PERM | Errno::NOTSUP) => {}
                created => return created.map(Some),
            }
        }
    }
    Ok(None)
}

#[derive(Clone, Copy)]
struct Need {
    /// The first object that needs room.
    near: ObjectId,
    bytes: u64,
    largest_file: u64,
    /// On tmpfs, each counts as a file.
    links: u64,
}

pub fn reserve_space(tree: &mut Tree, work: Option<&Handle>) -> Result<Ballast, Failure> {
    let plan = tree.plan;
    let mut needs: HashMap<u64, Need> = HashMap::new();
    let mut add = |near: ObjectId, bytes, size, links| {
        let Some(found) = tree.sighting(near) else { return };
        let need = needs.entry(found.device).or_insert(Need {
            near,
            bytes: SLACK_BYTES,
            largest_file: 0,
            links: 0,
        });
        (need.bytes, need.largest_file) = (need.bytes + bytes, need.largest_file.max(size));
        need.links += links;
    };
    for (id, object) in plan.objects() {
        let (Some(data), Role::Existing { node, .. }) = (&object.data_edit(), &object.role) else {
            continue;
        };
        let staged = edit::open_staged(work, *node, data).and_then(|staged| {
            let Some(staged) = staged else { return Ok(0) };
            let mut ranges = data.contents.reserved.clone();
            for range in data.contents.displaced(data.size).iter() {
                staged.each_data(range, |data| {
                    ranges.insert(data);
                    Ok(())
                })?;
            }
            Ok(ranges.iter().map(|range| (range.end - range.start).next_multiple_of(4096)).sum())
        });
        match staged.map_err(tree.cannot("read the staged writes to", id))? {
            0 if data.size == data.contents.kept_bytes => {}
            bytes => add(id, bytes, data.size, 0),
        }
    }
    for step in &plan.moves {
        add(step.to.directory, STEP_BYTES, 0, matches!(step.source, Source::Link(_)).into());
    }

    let mut ballast = Ballast::default();
    for need in needs.into_values() {
        ballast.0.extend(reserve(tree, need).map_err(tree.cannot("make room for", need.near))?);
    }
    Ok(ballast)
}

fn reserve(tree: &mut Tree, need: Need) -> disk::Result<Option<Handle>> {
    tree.open(need.near)?.make_room(0, need.links)?;
    if let Some(file) = unnamed_near(tree, need.near)?
        && file.reserve(0..need.bytes)?
    {
        file.set_size(need.largest_file.max(need.bytes))?;
        return Ok(Some(file));
    }
    tree.open(need.near)?.make_room(need.bytes, 0).map(|()| None)
}
