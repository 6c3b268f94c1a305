//! Moves the files that a commit removes into its history record, which costs what removing does.

use std::collections::HashSet;

use super::order::Removal;
use super::plan::Spot;
use super::tree::Tree;
use crate::changes::NodeId;
use crate::disk::{self, Errno, Handle};
use crate::{history, progress};

/// A file that cannot be moved is left to be removed, and history then finds it missing.
pub fn stow(tree: &mut Tree, work: &Handle, removals: &[&Removal]) {
    let plan = tree.plan;
    let moved: HashSet<NodeId> = plan.history.moved.iter().copied().collect();
    let replaced: HashSet<&Spot> = plan.moves.iter().map(|step| &step.to).collect();
    for (spot, object) in removals {
        let Some(node) = plan[*object].node().filter(|node| moved.contains(node)) else { continue };
        if !tree.has(spot, *object) {
            continue;
        }
        progress::step();
        let stowed = tree.open(spot.directory).and_then(|directory| {
            stow_one(&directory, &spot.name, work, node, replaced.contains(spot))
        });
        match stowed {
            Ok(false) => {}
            Ok(true) => tree.vacated(spot),
            Err(errno) => disk::report(tree.cannot_at("keep the history of", spot)(errno)),
        }
    }
}

/// Returns whether `name` is free now.
fn stow_one(
    directory: &Handle,
    name: &[u8],
    work: &Handle,
    node: NodeId,
    is_replaced: bool,
) -> disk::Result<bool> {
    let stowed = history::moved_name(node);
    if work.stat_at(&stowed)?.is_some() {
        return Ok(false);
    }
    // A name that is replaced should never be missing, but another user's file may not be linked.
    if is_replaced {
        match directory.link(name, work, &stowed) {
            Err(Errno::PERM | Errno::MLINK | Errno::NOTSUP) => {}
            linked => return linked.map(|()| false),
        }
    }
    work.with_room(0, || directory.rename(name, work, &stowed)).map(|()| true)
}
