//! Moves the files that a commit removes into its history record, which costs what removing does.
//!
//! A name that gets another file is never missing: the two are exchanged, and the old one goes on
//! from the hold. So nothing touches it while it has its name, and recovery can go by its ctime.

use std::collections::{HashMap, HashSet};

use super::order::Removal;
use super::plan::{Move, ObjectId, Plan, Spot};
use super::tree::{Occupant, Tree};
use crate::changes::NodeId;
use crate::disk::{self, Errno, Handle, Kind};
use crate::{history, progress};

/// A file that cannot be moved is removed as usual, and history then finds it missing.
pub struct Stower<'a> {
    work: Option<&'a Handle>,
    moved: HashSet<NodeId>,
    /// Those of the moved files whose names go straight to another file.
    replaced: HashMap<&'a Spot, ObjectId>,
}

impl<'a> Stower<'a> {
    pub fn new(plan: &'a Plan, work: Option<&'a Handle>, in_the_way: &[&'a Removal]) -> Self {
        let moved: HashSet<NodeId> =
            work.iter().flat_map(|_| &plan.history.moved).copied().collect();
        let is_moved = |id: ObjectId| plan[id].node().is_some_and(|node| moved.contains(&node));
        let in_the_way: HashMap<&Spot, ObjectId> =
            in_the_way.iter().filter(|(_, id)| is_moved(*id)).map(|(at, id)| (at, *id)).collect();
        let files = plan.moves.iter().filter(|step| plan[step.object].kind != Kind::Directory);
        let replaced = files.filter_map(|step| Some((&step.to, *in_the_way.get(&step.to)?)));
        Self { work, replaced: replaced.collect(), moved }
    }

    /// Whether `step` must come from its hold, to be [exchanged](Self::replace).
    pub fn takes_part_in(&self, step: &Move) -> bool {
        self.replaced.contains_key(&step.to)
    }

    pub fn stow(&self, tree: &mut Tree, removals: &[&Removal]) {
        for (spot, object) in removals {
            if tree.has(spot, *object) && !self.replaced.contains_key(spot) {
                self.stow_from(tree, spot, *object);
            }
        }
    }

    fn stow_from(&self, tree: &mut Tree, spot: &Spot, object: ObjectId) {
        let node = tree.plan[object].node().filter(|node| self.moved.contains(node));
        let (Some(work), Some(node)) = (self.work, node) else { return };
        progress::step();
        let stowed = tree.open(spot.directory).and_then(|directory| {
            let stowed = history::moved_name(node);
            // It may be there under another of its names.
            if work.stat_at(&stowed)?.is_some() {
                return Ok(false);
            }
            work.with_room(0, || directory.rename(&spot.name, work, &stowed)).map(|()| true)
        });
        match stowed {
            Ok(false) => {}
            Ok(true) => tree.vacated(spot),
            Err(errno) => disk::report(tree.cannot("keep the history of", object)(errno)),
        }
    }

    /// Carries out `step` if it replaces a file that is to be stowed, or what is left of that. If
    /// the step is still held afterwards, a rename must finish it.
    pub fn replace(&self, tree: &mut Tree<'a>, step: &'a Move) -> disk::Result<()> {
        let Some(&old) = self.replaced.get(&step.to) else { return Ok(()) };
        let Spot { directory, name } = &step.hold;
        if tree.has(&step.hold, step.object) && tree.has(&step.to, old) {
            let (area, target) = (tree.open(*directory)?, tree.open(step.to.directory)?);
            // In this order, the last that inotify says of the name is that a file has arrived.
            match target.exchange(&step.to.name, &area, name) {
                Err(Errno::INVAL) => {
                    self.stow_from(tree, &step.to, old);
                    return Ok(());
                }
                exchanged => exchanged?,
            }
            tree.arrived(step.object, &step.to);
        } else if tree.occupant(&step.hold) != Some(Occupant::Stranger)
            || tree.open(*directory)?.stat_at(name)?.map(|at| at.identity)
                != tree.plan[old].identity
        {
            return Ok(());
        }
        self.stow_from(tree, &step.hold, old);
        if tree.occupant(&step.hold).is_some() {
            tree.open(*directory)?.remove(name, Kind::File)?;
            tree.vacated(&step.hold);
        }
        Ok(())
    }
}
