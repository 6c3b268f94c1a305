//! Gets a change set ready to commit, with no effect on the volumes that an abort cannot undo.

use std::collections::HashSet;
use std::path::Path;

use libtx::services::fs::Phase;
use libtx::text::show_path;
use libtx::{Failure, pause};

pub use super::check::Ballast;
use super::plan::{ObjectId, Plan, Role, Root};
use super::survey::{self, Expect};
use super::tree::Tree;
use super::{Attempt, Clashes, areas, build, check, edit, memory, planner};
use crate::changes::{ChangeSet, join};
use crate::disk::{self, Errno, Handle, Kind, OFlags, Syncer};
use crate::history::{self, Intent};
use crate::state::{Work, displaced_name};
use crate::{Shared, progress};

/// What the log may have to grow by, for the plan and the commit record. It cannot ask history to
/// give way, so that is done for it.
const LOG_BYTES: u64 = 1 << 20;
const LOG_BYTES_PER_OBJECT: u64 = 512;
const LOG_FILES: u64 = 2;

pub enum Refused {
    /// The staged files are intact, so the work can be kept.
    Clashes(Clashes),
    Failed(Failure),
}

impl Refused {
    /// The failure, or else what `word` makes of the clashes.
    pub fn or(self, word: impl FnOnce(&Clashes) -> Failure) -> Failure {
        match self {
            Self::Clashes(clashes) => word(&clashes),
            Self::Failed(failure) => failure,
        }
    }
}

impl From<Failure> for Refused {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

/// When this succeeds, all that the plan refers to is on disk.
pub fn prepare(
    changes: &ChangeSet,
    intent: &Intent,
    work: &mut Work,
    shared: &Shared,
) -> Result<(Plan, Ballast), Refused> {
    let _metered = shared.progress.start(work.tid);
    let state = work.state.clone();
    let in_state = |errno| state.failure("write to", errno);
    let home = state.work.stat().map_err(in_state)?;
    check_no_aliases(changes)?;
    let site = |near, group| areas::choose_site(changes, &home, near, group);
    let mut plan = planner::plan(changes, work.tid, intent.record_volume, &site);
    plan.in_memory = memory::volumes(&plan);
    let mut syncer = Syncer::default();

    let mut tree = validate(&plan, &work.path(), shared)?;
    let copied = check::copy_up(&mut tree)?;
    if !copied.is_empty() {
        drop(tree);
        copied.into_iter().for_each(|(id, stat)| plan[id].identity = Some(stat.identity));
        tree = validate(&plan, &work.path(), shared)?;
    }
    check::check_rights(&mut tree)?;
    let saved = save_displaced(&mut tree, work, &mut syncer)?;
    let xattr_digests = survey::xattr_digests(&mut tree)?;
    drop(tree);
    plan.xattr_digests = xattr_digests;
    note_saved(&mut plan, &saved, true);
    let areas = areas::create(&mut plan, changes, work, &mut syncer)?;
    let directory = work.existing().map_err(in_state)?;
    build::build(&mut plan, changes, &intent.built, directory.as_deref(), &areas, &mut syncer)?;
    let displaced = saved.iter().filter_map(|&id| plan[id].node()).collect();
    plan.history = history::draft(changes, intent, &displaced, work, &mut syncer);
    pause::point("fs-staged");

    progress::enter(Phase::Syncing, 0);
    let directory = work.existing().map_err(in_state)?;
    if let Some(directory) = &directory {
        if !plan.roots.iter().any(|(root, _)| *root == Root::Work) {
            syncer.add(directory, Kind::Directory).map_err(in_state)?;
        }
        syncer.add(&state.work, Kind::Directory).map_err(in_state)?;
    }
    syncer.finish().map_err(|errno| state.failure("sync the changes staged by", errno))?;

    // All that may have taken a while.
    progress::enter(Phase::Checking, 0);
    let path = work.path();
    let reserve = |plan: &Plan| {
        let ballast =
            check::reserve_space(&mut validate(plan, &path, shared)?, directory.as_deref())?;
        let log_bytes = LOG_BYTES + LOG_BYTES_PER_OBJECT * plan.objects.len() as u64;
        Ok((ballast, state.work.make_room(log_bytes, LOG_FILES).is_ok()))
    };
    match reserve(&plan) {
        Ok((ballast, true)) => return Ok((plan, ballast)),
        Err(clashes @ Refused::Clashes(_)) => return Err(clashes),
        Ok((_, false)) | Err(Refused::Failed(_)) => {}
    }
    // Older history has given way. The commit's own is next, and last the bytes that it overwrites.
    history::abandon(&mut plan.history, work);
    if let Ok((ballast, true)) = reserve(&plan) {
        return Ok((plan, ballast));
    }
    for &node in &displaced {
        let removed = work.directory().and_then(|at| at.remove(&displaced_name(node), Kind::File));
        removed.map_err(in_state)?;
    }
    note_saved(&mut plan, &saved, false);
    // The log may have room in the files that it has.
    let (ballast, _) = reserve(&plan)?;
    Ok((plan, ballast))
}

fn note_saved(plan: &mut Plan, objects: &[ObjectId], saved: bool) {
    for &id in objects {
        plan[id].amend_edit(|edit| edit.data.iter_mut().for_each(|data| data.saved = saved));
    }
}

fn validate<'a>(plan: &'a Plan, work: &Path, shared: &Shared) -> Result<Tree<'a>, Refused> {
    let _steady = shared.gate.look(&plan.reach());
    let mut tree = Tree::find(plan, work, Attempt::First)?;
    let clashes = survey::clashes(&mut tree, Expect::Nothing)?;
    if clashes.is_empty() { Ok(tree) } else { Err(Refused::Clashes(clashes)) }
}

/// Through a bind mount, two volumes can show one directory. Each has its own idea of it.
fn check_no_aliases(changes: &ChangeSet) -> Result<(), Failure> {
    if changes.volumes.len() == 1 {
        return Ok(());
    }
    let refuse = |path: &Path| {
        let path = show_path(path);
        Err(Failure::mistake(format!(
            "{path} was changed through two mounts: use only one of them"
        )))
    };
    let mut changed = HashSet::new();
    // Each directory that leads to a change, with the volume in which it does.
    let mut used = HashSet::new();
    for (directory, name, _) in changes.changed_entries() {
        if changes[directory].file_id().is_some_and(|id| !changed.insert((id, name))) {
            return refuse(&join(&changes.shown_path(directory), name));
        }
        let volume = changes[directory].volume;
        for id in changes.base_ancestry(directory).filter_map(|above| changes[above].file_id()) {
            if !used.insert((id, volume)) {
                break;
            }
        }
    }
    for (node, own) in changes.nodes() {
        let (Some(directory), Some(id)) = (own.directory(), own.file_id()) else { continue };
        let mut others = (0..changes.volumes.len()).filter(|&volume| volume != own.volume);
        if directory.place.as_ref() != own.base_place()
            && others.any(|volume| used.contains(&(id, volume)))
        {
            return refuse(&changes.shown_base_path(node));
        }
    }
    Ok(())
}

/// Copies the bytes that in-place edits overwrite, where there is room, and returns the objects
/// that had any. Their staged files are to be synced too.
fn save_displaced(
    tree: &mut Tree,
    work: &mut Work,
    syncer: &mut Syncer,
) -> Result<Vec<ObjectId>, Failure> {
    let mut saved = Vec::new();
    let edits = tree.plan.objects.iter().filter(|object| object.data_edit().is_some());
    progress::enter(Phase::Saving, edits.count());
    for (id, object) in tree.plan.objects() {
        let (Some(data), Role::Existing { node, before, .. }) = (&object.data_edit(), &object.role)
        else {
            continue;
        };
        let mut save = || -> disk::Result<bool> {
            let directory = work.directory()?;
            if let Some(staged) = edit::open_staged(Some(&directory), *node, data)? {
                syncer.add(&staged, Kind::File)?;
            }
            let ranges = data.contents.displaced(before.size);
            if ranges.iter().next().is_none() {
                return Ok(false);
            }
            let file: Handle = match tree.open(id)?.reopen(OFlags::RDONLY) {
                // Then no transaction of ours is reading it either.
                Err(Errno::ACCESS) => return Ok(false),
                file => file?,
            };
            if !work.state.history.could_fit(ranges.total().min(before.blocks * 512)) {
                return Ok(false);
            }
            let name = displaced_name(*node);
            let copied = directory.create_file(&name).and_then(|copy| {
                ranges.iter().try_for_each(|range| file.copy_data(&copy, range)).map(|()| copy)
            });
            match copied {
                Err(errno) if disk::is_full(errno) => directory.remove_tree(&name).map(|()| false),
                copied => syncer.add(&copied?, Kind::File).map(|()| true),
            }
        };
        if save()
            .map_err(|errno| work.state.failure("save what the commit overwrites in", errno))?
        {
            saved.push(id);
        }
        progress::step();
    }
    Ok(saved)
}
