//! Gets a change set ready to commit, with no effect on the volumes that an abort cannot undo.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use libtx::text::show_path;
use libtx::{Failure, pause};

pub use super::check::Ballast;
use super::plan::{ObjectId, Plan, Role, Root};
use super::survey::{self, Expect};
use super::tree::Tree;
use super::{Attempt, areas, build, check, edit, planner};
use crate::Shared;
use crate::changes::{ChangeSet, join};
use crate::disk::{self, Errno, Handle, Kind, OFlags, Syncer};
use crate::state::{Work, displaced_name};

pub enum Refused {
    /// These paths were changed outside. The staged files are intact, so the work can be kept.
    Clashes(Vec<PathBuf>),
    Failed(Failure),
}

impl Refused {
    /// The failure, or else what `word` makes of the clashes.
    pub fn or(self, word: impl FnOnce(&[PathBuf]) -> Failure) -> Failure {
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
    work: &mut Work,
    shared: &Shared,
) -> Result<(Plan, Ballast), Refused> {
    let state = work.state.clone();
    let in_state = |errno| state.failure("write to", errno);
    let home = state.work.stat().map_err(in_state)?;
    check_no_aliases(changes)?;
    let site = |near, group| areas::choose_site(changes, &home, near, group);
    let mut plan = planner::plan(changes, work.tid, &site);
    let mut syncer = Syncer::default();

    let mut tree = validate(&plan, &work.path(), shared)?;
    let copied = check::copy_up(&mut tree)?;
    if !copied.is_empty() {
        copied.into_iter().for_each(|(id, stat)| plan[id].identity = Some(stat.identity));
        tree = validate(&plan, &work.path(), shared)?;
    }
    check::check_rights(&mut tree)?;
    let saved = save_displaced(&mut tree, work, &mut syncer)?;
    for id in saved {
        plan[id].edit.iter_mut().flat_map(|edit| &mut edit.data).for_each(|data| data.saved = true);
    }
    let areas = areas::create(&mut plan, changes, work, &mut syncer)?;
    let directory = work.existing().map_err(in_state)?;
    build::build(&mut plan, changes, directory.as_deref(), &areas, &mut syncer)?;
    pause::point("fs-staged");

    if let Some(directory) = &directory {
        if !plan.roots.iter().any(|(root, _)| *root == Root::Work) {
            syncer.add(directory, Kind::Directory).map_err(in_state)?;
        }
        syncer.add(&state.work, Kind::Directory).map_err(in_state)?;
    }
    syncer.finish().map_err(|errno| state.failure("sync the changes staged by", errno))?;

    // All that may have taken a while.
    let mut tree = validate(&plan, &work.path(), shared)?;
    let ballast = check::reserve_space(&mut tree, directory.as_deref())?;
    Ok((plan, ballast))
}

fn validate<'a>(plan: &'a Plan, work: &Path, shared: &Shared) -> Result<Tree<'a>, Refused> {
    let _steady = shared.gate.read();
    let mut tree = Tree::find(plan, work, Attempt::First)?;
    let clashes = survey::clashes(&mut tree, Expect::Nothing)?;
    if clashes.is_empty() { Ok(tree) } else { Err(Refused::Clashes(clashes)) }
}

/// Through a bind mount, two volumes can show one directory. Each has its own idea of it.
fn check_no_aliases(changes: &ChangeSet) -> Result<(), Failure> {
    let mut changed = HashSet::new();
    for (directory, name, _) in changes.changed_entries().filter(|_| changes.volumes.len() > 1) {
        if changes[directory].file_id().is_some_and(|id| !changed.insert((id, name))) {
            let path = show_path(&join(&changes.shown_path(directory), name));
            let message = format!("{path} was changed through two mounts: use only one of them");
            return Err(Failure::mistake(message));
        }
    }
    Ok(())
}

/// Copies the bytes that in-place edits overwrite, and returns the objects that had any. Their
/// staged files are to be synced too.
fn save_displaced(
    tree: &mut Tree,
    work: &mut Work,
    syncer: &mut Syncer,
) -> Result<Vec<ObjectId>, Failure> {
    let mut saved = Vec::new();
    for (id, object) in tree.plan.objects() {
        let (Some(data), Role::Existing { node, before, .. }) = (object.data_edit(), &object.role)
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
            let copy = directory.create_file(&displaced_name(*node))?;
            ranges.iter().try_for_each(|range| file.copy_data(&copy, range))?;
            syncer.add(&copy, Kind::File).map(|()| true)
        };
        if save()
            .map_err(|errno| work.state.failure("save what the commit overwrites in", errno))?
        {
            saved.push(id);
        }
    }
    Ok(saved)
}
