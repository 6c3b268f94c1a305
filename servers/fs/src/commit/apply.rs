//! Carries out a plan, or what a crash has left of it.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use libtx::services::fs::Phase;
use libtx::{Failure, pause};

use super::order::{self, Removal};
use super::plan::{Move, Object, ObjectId, Plan, Role, Source, Spot};
use super::stow::Stower;
use super::survey::{self, Expect, Progress};
use super::tree::{Occupant, Tree};
use super::{Clashes, edit, force, kept, memory};
use crate::changes::NodeId;
use crate::disk::{self, Handle, Kind, Syncer, Time};
use crate::state::{Work, staged_node};
use crate::{Shared, history, progress};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Attempt {
    /// No step has been taken.
    First,
    /// Any may have been.
    Again,
    /// As `Again`, but edits made outside are overwritten.
    Forced,
}

/// Returns once the volumes are on disk. `attempt` becomes `Again` before the first step.
pub fn apply(
    plan: &Plan,
    work: &mut Work,
    shared: &Shared,
    attempt: &mut Attempt,
) -> Result<(), Failure> {
    let plan = &*memory::what_remains(plan);
    let _metered = shared.progress.start(work.tid);
    let state = work.state.clone();
    let directory = work.existing().map_err(|errno| state.failure("open", errno))?;
    let directory = directory.as_deref();
    drop_second_names(plan, work, directory)?;

    // No view may look at a volume that is between two states.
    let gate = shared.gate.change(&plan.reach());
    let forced = *attempt == Attempt::Forced;
    let mut tree = Tree::find(plan, &work.path(), *attempt)?;
    let expect = match attempt {
        Attempt::First => Expect::Nothing,
        Attempt::Again | Attempt::Forced => Expect::Anything { work: directory },
    };
    let clashes = match forced {
        true => Clashes { busy: survey::busy(&mut tree)?, ..Clashes::default() },
        false => survey::clashes(&mut tree, expect)?,
    };
    if !clashes.is_empty() {
        let remedy = match clashes.can_be_forced() {
            true => format!(
                "both versions are kept: put that back and run `txn recover`, \
                 or overwrite it with `txn commit --force {}`",
                work.tid
            ),
            false => "then run `txn recover`".into(),
        };
        return Err(Failure::conflict(clashes.describe("") + &remedy));
    }
    if forced {
        force::make_possible(&mut tree, work.tid)?;
    }
    let first_mtimes = (*attempt == Attempt::First).then(|| directory_mtimes(&tree));
    *attempt = Attempt::Again;
    progress::enter(Phase::Applying, count_steps(plan));
    pause::point("fs-applying");

    let (in_the_way, last) = order::removals(plan);
    let (stower, syncer) = (Stower::new(plan, directory, &in_the_way), Syncer::default());
    let mut steps = Steps { tree, shared, work: directory, forced, stower, syncer };
    steps.widen()?;
    steps.edit_files()?;
    pause::point("fs-edited");
    steps.stower.stow(&mut steps.tree, &in_the_way);
    pause::point("fs-stowed");
    steps.detach(&in_the_way)?;
    pause::point("fs-detached");
    history::take_out_copies(&plan.history, &state, &mut steps.syncer)?;
    order::arrivals(&steps.tree).into_iter().try_for_each(|step| steps.attach(step))?;
    steps.stower.stow(&mut steps.tree, &last);
    steps.remove_all(&last, &HashSet::new())?;
    pause::point("fs-attached");
    steps.open_for_sync()?;
    steps.finish_directories()?;
    history::seal(&plan.history, work, first_mtimes.as_ref(), &mut steps.syncer);
    drop(gate);
    progress::enter(Phase::Syncing, 0);
    pause::point("fs-applied");
    steps.syncer.finish().map_err(steps.tree.cannot("sync", plan.roots[0].1))
}

fn directory_mtimes(tree: &Tree) -> HashMap<NodeId, Time> {
    let directories = tree.plan.objects().filter(|(_, object)| object.kind == Kind::Directory);
    directories
        .filter_map(|(id, object)| Some((object.node()?, tree.sighting(id)?.attributes.mtime)))
        .collect()
}

fn count_steps(plan: &Plan) -> usize {
    let edits = plan.objects.iter().filter(|object| object.data_edit().is_some()).count();
    edits + plan.history.moved.len() + plan.removals.len() + plan.moves.len()
}

/// Whether anything suggests that a step of the plan has been taken.
pub fn has_begun(plan: &Plan, work: &Work) -> Result<bool, Failure> {
    let plan = &*memory::what_remains(plan);
    let tree = Tree::find(plan, &work.path(), Attempt::Again)?;
    let moved = plan.moves.iter().any(|step| {
        let start =
            if let Source::Built = step.source { Progress::Held } else { Progress::AtSource };
        survey::progress(&tree, step) != start
    });
    let removed = plan.removals.iter().any(|(spot, _)| tree.occupant(spot).is_none());
    let edited = plan.objects().any(|(id, object)| match (object.before(), tree.sighting(id)) {
        (Some(before), Some(found)) if object.kind == Kind::Directory => {
            !before.same_access(&found.attributes)
        }
        (Some(before), Some(found)) => {
            object.edit.is_some() && !before.same_version(&found.attributes)
        }
        (Some(_), None) => object.kind == Kind::Directory,
        (None, _) => false,
    });
    Ok(moved || removed || edited)
}

/// Until the decision, a new file is also linked where it was staged, in case the work is kept.
fn drop_second_names(plan: &Plan, work: &Work, directory: Option<&Handle>) -> Result<(), Failure> {
    if let Some(adopted) = plan.adopted {
        kept::remove(&work.state, adopted)?;
    }
    let Some(directory) = directory else { return Ok(()) };
    let edited = plan.objects.iter().filter(|object| object.data_edit().is_some());
    let needed: HashSet<NodeId> = edited.filter_map(|object| object.node()).collect();
    let is_spare = |name: &[u8]| staged_node(name).is_some_and(|node| !needed.contains(&node));
    let removed = directory.list_by_inode().and_then(|names| {
        let mut spare = names.iter().filter(|entry| is_spare(&entry.name));
        spare.try_for_each(|entry| directory.remove(&entry.name, Kind::File))
    });
    removed.map_err(|errno| work.state.failure("tidy", errno))
}

struct Steps<'a> {
    tree: Tree<'a>,
    shared: &'a Shared,
    work: Option<&'a Handle>,
    forced: bool,
    stower: Stower<'a>,
    syncer: Syncer,
}

impl<'a> Steps<'a> {
    fn widen(&mut self) -> Result<(), Failure> {
        for (id, object) in self.tree.plan.objects() {
            if let (Some(permissions), Some(_)) = (object.widened, self.tree.sighting(id)) {
                let widened = self.tree.open(id).and_then(|file| file.set_permissions(permissions));
                widened.map_err(self.tree.cannot("change the mode of", id))?;
            }
        }
        Ok(())
    }

    fn edit_files(&mut self) -> Result<(), Failure> {
        // What others have mapped goes last: it may be their index to the rest, as SQLite's is.
        let is_mapped =
            |object: &Object| object.data_edit().is_some_and(|it| it.contents.patch.is_some());
        let plan = self.tree.plan;
        let objects = || plan.objects();
        let (first, last) =
            (objects().filter(|(_, it)| !is_mapped(it)), objects().filter(|(_, it)| is_mapped(it)));
        for (id, object) in first.chain(last) {
            if object.kind != Kind::Directory && self.tree.sighting(id).is_some() {
                self.edit_file(id).map_err(self.tree.cannot("write", id))?;
            }
        }
        Ok(())
    }

    fn edit_file(&mut self, id: ObjectId) -> disk::Result<()> {
        let object = &self.tree.plan[id];
        let (Some(edit), &Role::Existing { node, before, stays }) = (&object.edit(), &object.role)
        else {
            return Ok(());
        };
        let file = self.tree.open(id)?;
        let found = file.stat()?;
        let mut displaced = None;
        let mut readers_can_follow = true;
        if let Some(data) = &edit.data {
            let staged = edit::open_staged(self.work, node, data)?;
            displaced = edit::open_displaced(self.work, node, data, before.size)?;
            readers_can_follow = found.attributes.same_contents(&before)
                && (data.saved || data.contents.displaced(before.size).iter().next().is_none());
            edit::write_data(&file, staged.as_ref(), data, self.forced)?;
            progress::step();
        }
        // Once its name is removed, recovery could not find it to do this again.
        let mut at_once = Syncer::default();
        let is_orphan = !stays && object.kind == Kind::File;
        if is_orphan { &mut at_once } else { &mut self.syncer }.add(&file, object.kind)?;
        if let (Kind::Symlink | Kind::Special, Some(spot)) =
            (object.kind, self.tree.sighting(id).and_then(|found| found.spot))
        {
            self.syncer.add(&*self.tree.open(spot.directory)?, Kind::Directory)?;
        }
        edit::set_attributes(&file, edit, true)?;
        if readers_can_follow {
            self.shared.readers.follow(&found, &file.stat()?.attributes, displaced);
        }
        at_once.finish()
    }

    /// Takes what moves from its old name, and frees the names that are needed unless a rename will.
    fn detach(&mut self, in_the_way: &[&'a Removal]) -> Result<(), Failure> {
        let plan = self.tree.plan;
        let at_source = |tree: &Tree, step| survey::progress(tree, step) == Progress::AtSource;
        for step in &plan.moves {
            if let (Source::Link(from), true) = (&step.source, at_source(&self.tree, step)) {
                self.link(step, from).map_err(self.tree.cannot_at("create", &step.to))?;
            }
        }
        let is_file = |object: ObjectId| plan[object].kind != Kind::Directory;
        let removed_files: HashSet<&Spot> = plan
            .removals
            .iter()
            .filter(|(_, object)| is_file(*object))
            .map(|(spot, _)| spot)
            .collect();
        let replaces = |step: &Move| is_file(step.object) && removed_files.contains(&step.to);
        let mut replaced = HashSet::new();
        for step in order::arrivals(&self.tree) {
            if let (Source::Rename(from), true) = (&step.source, at_source(&self.tree, step)) {
                let direct = self.can_go_directly(step, replaces(step));
                let to = if direct { &step.to } else { &step.hold };
                self.rename(step.object, from, to).map_err(self.tree.cannot_at("rename", from))?;
            }
            if replaces(step) && survey::progress(&self.tree, step) == Progress::Held {
                replaced.insert(&step.to);
            }
        }
        self.remove_all(in_the_way, &replaced)
    }

    fn remove_all(
        &mut self,
        removals: &[&'a Removal],
        replaced: &HashSet<&Spot>,
    ) -> Result<(), Failure> {
        let plan = self.tree.plan;
        for (spot, object) in removals {
            progress::step();
            if self.tree.has(spot, *object) && !replaced.contains(spot) {
                self.remove(spot, plan[*object].kind)
                    .map_err(self.tree.cannot_at("remove", spot))?;
            }
        }
        Ok(())
    }

    /// A rename in one step never leaves the user's file out of sight.
    fn can_go_directly(&self, step: &Move, replaces: bool) -> bool {
        let is_free = match self.tree.occupant(&step.to) {
            None => true,
            Some(Occupant::Object(object)) => {
                replaces && object != step.object && !self.stower.takes_part_in(step)
            }
            Some(Occupant::Stranger) => false,
        };
        let rules_out =
            |above| above == step.object || matches!(self.tree.plan[above].role, Role::Area);
        is_free && !self.tree.ancestry(step.to.directory).any(rules_out)
    }

    fn attach(&mut self, step: &'a Move) -> Result<(), Failure> {
        progress::step();
        let replaced = self.stower.replace(&mut self.tree, step);
        replaced.map_err(self.tree.cannot_at("replace", &step.to))?;
        if survey::progress(&self.tree, step) != Progress::Held {
            return Ok(());
        }
        let mut attach = || match self.tree.occupant(&step.to) {
            // A rename between two names of one file does nothing.
            Some(Occupant::Object(object)) if object == step.object => {
                self.tree.arrived(object, &step.to);
                self.remove(&step.hold, Kind::File)
            }
            Some(Occupant::Stranger) => {
                self.remove(&step.to, Kind::Directory)?;
                self.rename(step.object, &step.hold, &step.to)
            }
            _ => self.rename(step.object, &step.hold, &step.to),
        };
        attach().map_err(self.tree.cannot_at("create", &step.to))
    }

    fn link(&mut self, step: &'a Move, from: &'a Spot) -> disk::Result<()> {
        let elsewhere = self.tree.sighting(step.object).and_then(|found| found.spot);
        let from = elsewhere.filter(|_| !self.tree.has(from, step.object)).unwrap_or(from);
        if self.forced && self.tree.occupant(&step.hold) == Some(Occupant::Stranger) {
            // It is a link to the file that has since been replaced.
            self.remove(&step.hold, Kind::File)?;
        }
        let target = self.tree.open(step.hold.directory)?;
        self.tree.open(from.directory)?.link(&from.name, &target, &step.hold.name)?;
        self.tree.arrived(step.object, &step.hold);
        Ok(())
    }

    fn rename(&mut self, object: ObjectId, from: &Spot, to: &'a Spot) -> disk::Result<()> {
        let (source, target) = (self.tree.open(from.directory)?, self.tree.open(to.directory)?);
        target.with_room(0, || match self.tree.occupant(to) {
            Some(_) => source.rename(&from.name, &target, &to.name),
            None => source.rename_to_free(&from.name, &target, &to.name),
        })?;
        self.tree.arrived(object, to);
        self.tree.vacated(from);
        Ok(())
    }

    /// Only when forced does this remove what a directory holds.
    fn remove(&mut self, spot: &Spot, kind: Kind) -> disk::Result<()> {
        let directory = self.tree.open(spot.directory)?;
        match self.forced {
            true => directory.remove_tree(&spot.name)?,
            false => directory.remove(&spot.name, kind)?,
        }
        self.tree.vacated(spot);
        Ok(())
    }

    fn finish_directories(&mut self) -> Result<(), Failure> {
        let mut edited: Vec<_> =
            self.tree.plan.objects().filter(|(_, object)| object.edit.is_some()).collect();
        // A new mode can close a directory, so those inside it go first.
        edited.sort_by_cached_key(|&(id, _)| Reverse(self.tree.ancestry(id).count()));
        for (id, object) in edited {
            let (Some(edit), Some(found)) = (&object.edit(), self.tree.sighting(id)) else {
                continue;
            };
            if object.kind == Kind::Directory {
                let undisturbed =
                    object.before().is_some_and(|before| before.mtime == found.attributes.mtime);
                let with_mtime = undisturbed || !edit.mtime_yields;
                let set = self
                    .tree
                    .open(id)
                    .and_then(|file| edit::set_attributes(&file, edit, with_mtime));
                set.map_err(self.tree.cannot("set the attributes of", id))?;
            }
        }
        Ok(())
    }

    /// Steps that an earlier attempt took are synced too: it may not have got this far.
    fn open_for_sync(&mut self) -> Result<(), Failure> {
        let plan = self.tree.plan;
        let edited = plan
            .objects()
            .filter(|(_, object)| object.kind == Kind::Directory && object.edit.is_some());
        let mut directories = plan.rearranged();
        directories.extend(edited.map(|(id, _)| id));
        directories.sort_unstable();
        directories.dedup();
        for id in directories {
            if self.tree.sighting(id).is_some_and(|found| !self.syncer.covers(found.device)) {
                let added =
                    self.tree.open(id).and_then(|open| self.syncer.add(&open, Kind::Directory));
                added.map_err(self.tree.cannot("sync", id))?;
            }
        }
        Ok(())
    }
}
