//! Tells a plan's own work from edits made outside: the clashes that must stop it.

use std::collections::HashSet;
use std::path::PathBuf;

use libtx::{Failure, wire};

use super::plan::{Move, Object, ObjectId, Paths, Role, Root, Source, Spot};
use super::tree::{Occupant, Tree};
use super::{Clashes, edit};
use crate::changes::join;
use crate::disk::{self, Attributes, Handle, Kind, OFlags};
use crate::view::{CAPABILITIES, acl};

/// How much of the plan may have been carried out.
#[derive(Clone, Copy)]
pub enum Expect<'a> {
    Nothing,
    /// Any of it. The work directory has the bytes to compare with.
    Anything {
        work: Option<&'a Handle>,
    },
}

/// How far a move has got.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Progress {
    AtSource,
    Held,
    Done,
    /// It is at none of its spots.
    Lost,
}

pub fn progress(tree: &Tree, step: &Move) -> Progress {
    let has = |spot| tree.has(spot, step.object);
    match &step.source {
        _ if has(&step.hold) => Progress::Held,
        Source::Rename(from) if has(from) => Progress::AtSource,
        _ if has(&step.to) => Progress::Done,
        Source::Link(_) if tree.sighting(step.object).is_some() => Progress::AtSource,
        _ => Progress::Lost,
    }
}

/// The paths at which the volumes are not as the plan, or a part of it, would have left them.
pub fn clashes(tree: &mut Tree, expect: Expect) -> Result<Clashes, Failure> {
    let plan = tree.plan;
    let untouched = matches!(expect, Expect::Nothing);
    let made = |object: ObjectId| plan[object].identity.is_some();
    // What is new is missed only before apply. Later it may have arrived and been removed.
    let required = |object: ObjectId| {
        made(object) && (untouched || !matches!(plan[object].role, Role::New(_)))
    };
    // Of a missing tree, only the top is reported.
    let missing = |tree: &Tree, spot: &Spot, object| {
        !tree.has(spot, object) && tree.sighting(spot.directory).is_some()
    };
    let mut objects: Vec<ObjectId> = Vec::new();
    let mut spots: Vec<&Spot> = Vec::new();

    let mut clashes = Clashes::default();
    for (root, id) in plan.roots.iter().filter(|(_, id)| made(*id) && tree.sighting(*id).is_none())
    {
        match root {
            Root::Volume(path) => clashes.missing.push(path.into()),
            Root::Work => objects.push(*id),
        }
    }
    let removals = plan.removals.iter().filter(|_| untouched);
    for (spot, object) in plan.fixed.iter().chain(removals) {
        spots.extend((required(*object) && missing(tree, spot, *object)).then_some(spot));
    }
    for step in &plan.moves {
        let progress = progress(tree, step);
        let start = step.source_spot().unwrap_or(&step.hold);
        if required(step.object)
            && missing(tree, start, step.object)
            && (untouched || progress == Progress::Lost)
        {
            spots.push(step.source_spot().unwrap_or(&step.to));
        }
        // It is gone, but not because it arrived: what it replaces is still there.
        let unplaced = matches!(tree.occupant(&step.to), Some(Occupant::Object(_)));
        spots.extend(
            (made(step.object) && progress == Progress::Lost && unplaced && !untouched)
                .then_some(&step.to),
        );
        let pending = matches!(progress, Progress::AtSource | Progress::Held);
        let taken = match tree.occupant(&step.to) {
            Some(Occupant::Stranger) => pending || untouched,
            Some(Occupant::Object(object)) => untouched && object == step.object,
            None => {
                let is_homeless = tree.sighting(step.to.directory).is_none();
                pending && !untouched && is_homeless && clashes.missing.is_empty()
            }
        };
        spots.extend(taken.then_some(&step.to));
    }

    clashes.busy = busy(tree)?;

    let removed: HashSet<ObjectId> = plan.removals.iter().map(|(_, object)| *object).collect();
    let mut strangers = Vec::new();
    for (id, object) in plan.objects() {
        let Some(found) = tree.sighting(id).map(|found| found.attributes) else { continue };
        let Some(before) = object.before() else {
            let is_closed_again = object.kind == Kind::Directory && object.widened.is_some();
            objects.extend((is_closed_again && !has_planned_mode(object, &found)).then_some(id));
            continue;
        };
        let is_removed = removed.contains(&id);
        let intact = match untouched {
            true => is_unchanged(object, before, &found, is_removed),
            false => is_on_its_way(object, before, &found, is_removed),
        };
        let cannot_read = tree.cannot("read", id);
        if !(intact && is_edit_safe(tree, id, &found, expect).map_err(&cannot_read)?) {
            objects.push(id);
        }
        if is_removed && object.kind == Kind::Directory {
            // Others may have added and removed entries, which moves the mtime too.
            let is_marked = untouched
                && (found.mtime == before.mtime && found.ctime != before.ctime)
                && xattr_digest(tree, id).map_err(&cannot_read)?.is_some();
            objects.extend(is_marked.then_some(id));
            for entry in
                tree.open(id).and_then(|directory| directory.list()).map_err(cannot_read)?
            {
                let spot = Spot { directory: id, name: entry.name };
                if !matches!(tree.occupant(&spot), Some(Occupant::Object(_))) {
                    strangers.push(spot);
                }
            }
        }
    }

    for &(id, digest) in plan.xattr_digests.iter().filter(|_| !untouched) {
        if tree.sighting(id).is_some()
            && xattr_digest(tree, id).map_err(tree.cannot("read", id))? != digest
        {
            objects.push(id);
        }
    }

    if objects.is_empty() && spots.is_empty() && strangers.is_empty() {
        return Ok(clashes);
    }
    let paths = Paths::new(plan);
    let spots =
        spots.into_iter().chain(&strangers).map(|at| join(&paths.object(at.directory), &at.name));
    clashes.changed = objects.iter().map(|&id| paths.object(id)).chain(spots).collect();
    clashes.changed.sort();
    clashes.changed.dedup();
    Ok(clashes)
}

/// The paths that show another program to be in the middle of a change to one of the plan's files.
/// No commit may be forced over that: the result would be neither side's.
pub fn busy(tree: &mut Tree) -> Result<Vec<PathBuf>, Failure> {
    let (plan, mut busy) = (tree.plan, Vec::new());
    for spot in &plan.vacant {
        if tree.sighting(spot.directory).is_some() {
            let found = tree.open(spot.directory).and_then(|at| at.stat_at(&spot.name));
            let found = found.map_err(tree.cannot_at("examine", spot))?;
            busy.extend(found.map(|_| Paths::new(plan).spot(spot)));
        }
    }
    Ok(busy)
}

/// See [`Plan::xattr_digests`](super::Plan::xattr_digests).
pub fn xattr_digests(tree: &mut Tree) -> Result<Vec<(ObjectId, Option<u32>)>, Failure> {
    let plan = tree.plan;
    let is_touched_first = |(_, id): &&(Spot, ObjectId)| {
        let object = &plan[*id];
        let Role::Existing { before, stays: false, .. } = &object.role else { return false };
        let is_plain = object.kind != Kind::Directory && before.links == 1;
        object.edit.is_none() && (!is_plain || object.widened.is_some())
    };
    let mut digest = |id| Ok((id, xattr_digest(tree, id).map_err(tree.cannot("read", id))?));
    plan.removals.iter().filter(is_touched_first).map(|(_, id)| digest(*id)).collect()
}

/// `None` if it has no extended attributes. The permissions in an ACL follow the mode.
fn xattr_digest(tree: &mut Tree, id: ObjectId) -> disk::Result<Option<u32>> {
    let file = tree.open(id)?;
    let mut names = match file.xattr_names() {
        Err(disk::Errno::NOTSUP) => Vec::new(),
        names => names?,
    };
    names.sort();
    let mut digest = None;
    for name in names {
        let value = match file.xattr(&name) {
            Err(disk::Errno::ACCESS) => None,
            value => value?,
        };
        let value = value.map(|value| match *name == *acl::ACCESS {
            true => acl::with_permissions(&value, 0),
            false => value,
        });
        digest = Some(crc32c::crc32c_append(digest.unwrap_or(0), &wire::encode(&(name, value))));
    }
    Ok(digest)
}

/// Others may change the entries of a directory, and any attribute that the plan leaves alone.
fn is_unchanged(
    object: &Object,
    before: &Attributes,
    found: &Attributes,
    is_removed: bool,
) -> bool {
    if object.data_edit().is_some_and(|data| data.contents.is_only_patched()) {
        return before.same_access(found) && before.size == found.size;
    }
    if object.kind != Kind::Directory {
        return before.same_version(found);
    }
    let sets_access = object.edit().is_some_and(|edit| edit.sets_mode());
    !(sets_access || object.widened.is_some() || is_removed) || before.same_access(found)
}

/// Whether it has a mode that the plan finds or gives it. The kernel may clear the setuid and setgid
/// bits as it sees fit, but never sets one.
fn has_planned_mode(object: &Object, found: &Attributes) -> bool {
    let wanted = object.edit().and_then(|edit| edit.permissions);
    let modes = [object.before().map(Attributes::permissions), object.widened, wanted];
    modes.iter().flatten().any(|mode| (mode ^ found.mode) & (0o1777 | found.mode & 0o6000) == 0)
}

/// Whether each attribute that is at stake has a value that the plan gives it at some time.
fn is_on_its_way(
    object: &Object,
    before: &Attributes,
    found: &Attributes,
    is_removed: bool,
) -> bool {
    let edit = object.edit().unwrap_or_default();
    let is_file = object.kind != Kind::Directory;
    // No step touches a file before it takes its only name.
    let is_only_removed = matches!(object.role, Role::Existing { stays: false, .. })
        && (object.widened, before.links, found.links) == (None, 1, 1);
    if is_file && is_only_removed {
        return before.same_version(found);
    }
    let access = has_planned_mode(object, found)
        && [Some((before.uid, before.gid)), edit.owner].contains(&Some((found.uid, found.gid)));
    // Who does not own a file can only set its time to now.
    let any_time = edit.mtime.is_some() && !disk::Account::get().acts_for(found.uid);
    let contents = found.size == before.size
        && (any_time || [Some(before.mtime), edit.mtime].contains(&Some(found.mtime)));
    let access_counts = edit.sets_mode() || is_removed;
    let contents_count = is_file && edit.data.is_none() && (is_removed || edit.mtime.is_some());
    (access || !access_counts) && (contents || !contents_count)
}

/// Whether the bytes and extended attributes that the edit overwrites are the old or the new ones.
fn is_edit_safe(
    tree: &mut Tree,
    id: ObjectId,
    found: &Attributes,
    expect: Expect,
) -> disk::Result<bool> {
    let object = &tree.plan[id];
    let Some(edit) = object.edit() else { return Ok(true) };
    for (name, xattr) in &edit.xattrs {
        let value = tree.open(id)?.xattr(name)?;
        let ours = match expect {
            Expect::Nothing => false,
            // A new mode changes some entries of an ACL. A new owner or contents drop capabilities.
            _ if **name == *acl::ACCESS && edit.permissions.is_some() => {
                let rest = |acl: &Option<Vec<u8>>| Some(acl::with_permissions(acl.as_ref()?, 0));
                [rest(&xattr.before), rest(&xattr.after)].contains(&rest(&value))
            }
            _ if **name == *CAPABILITIES && edit.permissions.is_some() && value.is_none() => true,
            _ => value == xattr.after,
        };
        if !ours && value != xattr.before {
            return Ok(false);
        }
    }
    let mut is_rewritten = false;
    if let Some(data) = edit.data.as_ref().filter(|data| !data.contents.expected().is_empty()) {
        let file = tree.open(id)?.reopen(OFlags::RDONLY)?;
        for (offset, expected) in data.contents.expected() {
            let mut bytes = vec![0; expected.len()];
            file.read_at(&mut bytes, *offset)?;
            is_rewritten |= *bytes != **expected;
        }
    }
    match (expect, &edit.data, &object.role) {
        (Expect::Nothing, ..) => Ok(!is_rewritten),
        // A program can put back the size and mtime. With the old bytes at hand, that hides nothing.
        (Expect::Anything { work }, Some(data), Role::Existing { node, before, .. })
            if is_rewritten
                || !found.same_contents(before)
                || (data.saved && found.ctime != before.ctime) =>
        {
            edit::is_partly_written(&*tree.open(id)?, work, *node, data, before.size)
        }
        _ => Ok(true),
    }
}
