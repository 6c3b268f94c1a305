//! What it takes to finish a commit over outside edits, and what not even that can mend.

use std::collections::HashSet;

use libtx::text::show_path;
use libtx::{Failure, Tid};

use super::plan::{ObjectId, Paths, Role, Spot};
use super::survey::{self, Progress};
use super::tree::{Occupant, Tree};
use crate::disk::{self, Kind, Syncer};

/// Makes again the missing files of which the commit has a full copy. If anything else that it needs
/// is missing, it changes nothing: carrying on would remove files whose successors are lost.
pub fn make_possible<'a>(tree: &mut Tree<'a>, tid: Tid) -> Result<(), Failure> {
    let plan = tree.plan;
    let is_whole = |id: ObjectId| plan[id].data_edit().is_some_and(|data| data.contents.is_whole());
    let is_missing = |id: ObjectId| tree.sighting(id).is_none();
    let can_remake =
        |spot: &Spot, id| is_whole(id) && is_missing(id) && !is_missing(spot.directory);
    let remade: Vec<&(Spot, ObjectId)> =
        plan.fixed.iter().filter(|(spot, id)| can_remake(spot, *id)).collect();

    let is_remade: HashSet<ObjectId> = remade.iter().map(|(_, id)| *id).collect();
    let needed = plan.objects().filter(|&(id, object)| match object.role {
        Role::Existing { stays, .. } => stays && !is_remade.contains(&id),
        Role::Area => true,
        Role::New(_) => false,
    });
    let missing = needed.map(|(id, _)| id).find(|&id| is_missing(id));
    let too_short = plan.objects().find_map(|(id, object)| {
        let size = tree.sighting(id)?.attributes.size;
        (!is_whole(id) && size < object.data_edit()?.contents.kept_bytes).then_some(id)
    });
    let stranded = plan.moves.iter().find_map(|step| match survey::progress(tree, step) {
        Progress::AtSource | Progress::Held => Some(step.to.directory).filter(|&id| is_missing(id)),
        Progress::Lost if matches!(tree.occupant(&step.to), Some(Occupant::Object(_))) => {
            Some(step.object)
        }
        Progress::Lost | Progress::Done => None,
    });
    if let Some(id) = missing.or(too_short).or(stranded) {
        return Err(Failure::fault(format!(
            "the commit needs {}, which was removed or cut short outside: put it back, \
             or leave the volumes as they are now with `txn abort --force {tid}`",
            show_path(&Paths::new(plan).object(id))
        )));
    }
    for (spot, id) in remade {
        remake(tree, spot, *id).map_err(tree.cannot_at("create", spot))?;
    }
    // An earlier attempt may have made any of these.
    let mut syncer = Syncer::default();
    for (spot, _) in plan.fixed.iter().filter(|(_, id)| is_whole(*id)) {
        let added = tree.open(spot.directory).and_then(|open| syncer.add(&open, Kind::Directory));
        added.map_err(tree.cannot("sync", spot.directory))?;
    }
    syncer.finish().map_err(tree.cannot("sync", plan.roots[0].1))
}

fn remake<'a>(tree: &mut Tree<'a>, spot: &'a Spot, id: ObjectId) -> disk::Result<()> {
    let directory = tree.open(spot.directory)?;
    directory.remove_tree(&spot.name)?;
    let stat = directory.create_file(&spot.name)?.stat()?;
    tree.remade(id, spot, &stat);
    Ok(())
}
