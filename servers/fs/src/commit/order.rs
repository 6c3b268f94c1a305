//! The order in which names change: new ones appear, then files are replaced, and old ones go last.
//!
//! So a link or a program that names another file finds it at every step. A machine whose libraries
//! were being upgraded when the power failed can then boot, and run the recovery.

use std::collections::HashSet;

use super::plan::{Move, ObjectId, Plan, Spot};
use super::tree::Tree;
use crate::disk::Kind;

pub type Removal = (Spot, ObjectId);

/// The removals that free a name for something else, and the others. Each is innermost first.
pub fn removals(plan: &Plan) -> (Vec<&Removal>, Vec<&Removal>) {
    let needed: HashSet<&Spot> = plan.moves.iter().map(|step| &step.to).collect();
    let mut emptied = HashSet::new();
    for (spot, object) in plan.removals.iter().rev() {
        let is_in_the_way = needed.contains(spot) || emptied.contains(&spot.directory);
        if is_in_the_way && plan[*object].kind == Kind::Directory {
            emptied.insert(*object);
        }
    }
    let is_in_the_way =
        |(spot, _): &&Removal| needed.contains(spot) || emptied.contains(&spot.directory);
    plan.removals.iter().partition(is_in_the_way)
}

/// The moves, outermost first, but those that replace a file after the others.
pub fn arrivals<'a>(tree: &Tree<'a>) -> Vec<&'a Move> {
    let replaces = |step: &&Move| {
        tree.plan[step.object].kind != Kind::Directory && tree.occupant(&step.to).is_some()
    };
    let (replacing, mut all): (Vec<_>, Vec<_>) = tree.plan.moves.iter().partition(replaces);
    all.extend(replacing);
    all
}
