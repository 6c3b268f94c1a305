//! Where a plan's objects are on disk, found by looking, and kept up to date as steps are taken.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::rc::Rc;

use libtx::Failure;

use super::Attempt;
use super::plan::{ObjectId, Paths, Plan, Root, Spot};
use crate::disk::{self, Attributes, Errno, Handle, Identity, Kind, OFlags, Stat};
use crate::volume;

const MAX_CACHED_DIRECTORIES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Occupant {
    Object(ObjectId),
    /// Something that the plan does not expect there.
    Stranger,
}

#[derive(Clone, Copy)]
pub struct Sighting<'a> {
    /// One of its names. `None` for a root.
    pub spot: Option<&'a Spot>,
    identity: Identity,
    /// As it was found, before any step of this attempt. Of new objects, only directories have them.
    pub attributes: Attributes,
    pub device: u64,
    pub frozen: bool,
}

/// A sighting, without what the plan says already.
#[derive(Clone)]
struct Note<'a> {
    spot: Option<&'a Spot>,
    /// Linux has no more bits than these.
    device: u32,
    frozen: bool,
    unforeseen: Option<Box<(Identity, Attributes)>>,
}

pub struct Tree<'a> {
    pub plan: &'a Plan,
    sightings: Vec<Option<Note<'a>>>,
    occupants: HashMap<&'a Spot, Occupant>,
    roots: HashMap<ObjectId, Rc<Handle>>,
    cached: HashMap<ObjectId, Rc<Handle>>,
}

impl<'a> Tree<'a> {
    /// Looks at every spot of `plan`, from the roots down. In a forced attempt, whatever has taken
    /// the place of a missing object counts as that object, if it is of its kind.
    pub fn find(plan: &'a Plan, work: &Path, attempt: Attempt) -> Result<Self, Failure> {
        let mut substitutes = HashSet::new();
        loop {
            let tree = Self::look(plan, work, attempt, &substitutes)?;
            let known = substitutes.len();
            if attempt == Attempt::Forced {
                let moved = plan.moves.iter().filter_map(|step| {
                    let from = step.source_spot()?;
                    Some((if tree.occupant(from).is_some() { from } else { &step.to }, step.object))
                });
                let starts = plan.fixed.iter().map(|(spot, object)| (spot, *object)).chain(moved);
                substitutes.extend(starts.filter(|&(spot, object)| {
                    plan[object].before().is_some()
                        && tree.sighting(object).is_none()
                        && tree.occupant(spot) == Some(Occupant::Stranger)
                }));
            }
            if substitutes.len() == known {
                return Ok(tree);
            }
        }
    }

    fn look(
        plan: &'a Plan,
        work: &Path,
        attempt: Attempt,
        substitutes: &HashSet<(&Spot, ObjectId)>,
    ) -> Result<Self, Failure> {
        let (roots, cached) = Default::default();
        let spots = plan.fixed.len() + plan.moves.len() + plan.removals.len();
        let occupants = HashMap::with_capacity(spots);
        let sightings = vec![None; plan.objects.len()];
        let mut tree = Self { plan, sightings, occupants, roots, cached };
        let mut pending = Vec::new();
        for (root, object) in &plan.roots {
            let Some(identity) = plan[*object].identity else { continue };
            let path = if let Root::Volume(path) = root { Path::new(path) } else { work };
            if let Some((stat, handle)) = volume::find(path, identity, attempt == Attempt::Forced)?
            {
                tree.sight(*object, None, &stat);
                tree.roots.insert(*object, Rc::new(handle));
                pending.push(*object);
            }
        }
        let mut candidates: HashMap<ObjectId, Vec<(&Spot, ObjectId)>> = HashMap::new();
        for (spot, object) in plan.candidates() {
            candidates.entry(spot.directory).or_default().push((spot, object));
        }
        while let Some(directory) = pending.pop() {
            let Some(spots) = candidates.remove(&directory) else { continue };
            let handle = tree.open(directory).map_err(tree.cannot("open", directory))?;
            for (spot, object) in spots {
                let found = match (handle.stat_at(&spot.name), plan[directory].widened) {
                    // An earlier attempt got as far as closing it.
                    (Err(Errno::ACCESS), Some(widened)) if attempt != Attempt::First => {
                        handle.set_permissions(widened).and_then(|()| handle.stat_at(&spot.name))
                    }
                    (found, _) => found,
                };
                let found = found.map_err(tree.cannot_at("examine", spot))?;
                let Some(stat) = found else { continue };
                let wanted = &plan[object];
                if wanted.identity == Some(stat.identity)
                    || (wanted.kind == stat.identity.kind && substitutes.contains(&(spot, object)))
                {
                    tree.sight(object, Some(spot), &stat);
                    pending.extend((wanted.kind == Kind::Directory).then_some(object));
                } else {
                    tree.occupants.entry(spot).or_insert(Occupant::Stranger);
                }
            }
        }
        Ok(tree)
    }

    fn sight(&mut self, object: ObjectId, spot: Option<&'a Spot>, stat: &Stat) {
        let Stat { identity, attributes, device, frozen, .. } = *stat;
        let is_new_file = identity.kind != Kind::Directory && self.plan[object].before().is_none();
        let found = (identity, if is_new_file { Attributes::default() } else { attributes });
        let unforeseen = (self.foreseen(object) != Some(found)).then(|| Box::new(found));
        self.sightings[object.index()].get_or_insert(Note {
            spot,
            device: device as u32,
            frozen,
            unforeseen,
        });
        self.occupants.extend(spot.map(|spot| (spot, Occupant::Object(object))));
    }

    fn foreseen(&self, object: ObjectId) -> Option<(Identity, Attributes)> {
        let object = &self.plan[object];
        Some((object.identity?, object.before().copied().unwrap_or_default()))
    }

    pub fn sighting(&self, object: ObjectId) -> Option<Sighting<'a>> {
        let &Note { spot, device, frozen, ref unforeseen } =
            self.sightings[object.index()].as_ref()?;
        let (identity, attributes) = unforeseen.as_deref().copied().or(self.foreseen(object))?;
        Some(Sighting { spot, identity, attributes, device: device.into(), frozen })
    }

    pub fn occupant(&self, spot: &Spot) -> Option<Occupant> {
        self.occupants.get(spot).copied()
    }

    pub fn has(&self, spot: &Spot, object: ObjectId) -> bool {
        self.occupant(spot) == Some(Occupant::Object(object))
    }

    /// `object` and the directories that hold it now.
    pub fn ancestry(&self, object: ObjectId) -> impl Iterator<Item = ObjectId> {
        std::iter::successors(Some(object), |&object| {
            Some(self.sightings[object.index()].as_ref()?.spot?.directory)
        })
    }

    pub fn roots(&self) -> impl Iterator<Item = &Handle> {
        self.roots.values().map(Rc::as_ref)
    }

    /// An `O_PATH` handle on exactly that object.
    pub fn open(&mut self, object: ObjectId) -> disk::Result<Rc<Handle>> {
        let mut names: Vec<&[u8]> = Vec::new();
        let mut above = object;
        let start = loop {
            if let Some(handle) = self.roots.get(&above).or(self.cached.get(&above)) {
                break handle;
            }
            let spot = self.sighting(above).and_then(|found| found.spot).ok_or(Errno::NOENT)?;
            names.push(&spot.name);
            above = spot.directory;
        };
        if names.is_empty() {
            return Ok(start.clone());
        }
        names.reverse();
        let handle = Rc::new(start.open(&names.join(&b'/'), OFlags::PATH)?);
        if self.sighting(object).map(|found| found.identity) != Some(handle.stat()?.identity) {
            return Err(Errno::STALE);
        }
        if self.plan[object].kind == Kind::Directory {
            if self.cached.len() == MAX_CACHED_DIRECTORIES {
                self.cached.clear();
            }
            self.cached.insert(object, handle.clone());
        }
        Ok(handle)
    }

    /// Notes that a file which was missing has been made again at `spot`.
    pub fn remade(&mut self, object: ObjectId, spot: &'a Spot, stat: &Stat) {
        self.sight(object, Some(spot), stat);
    }

    /// Notes that `object` now has the name `spot`.
    pub fn arrived(&mut self, object: ObjectId, spot: &'a Spot) {
        if let Some(Occupant::Object(old)) = self.occupants.insert(spot, Occupant::Object(object)) {
            self.lose_name(old, spot);
        }
        self.sightings[object.index()].iter_mut().for_each(|found| found.spot = Some(spot));
    }

    /// Notes that nothing is at `spot` any more.
    pub fn vacated(&mut self, spot: &Spot) {
        if let Some(Occupant::Object(old)) = self.occupants.remove(spot) {
            self.lose_name(old, spot);
        }
    }

    fn lose_name(&mut self, object: ObjectId, spot: &Spot) {
        self.sightings[object.index()].take_if(|found| found.spot == Some(spot));
    }

    /// For `map_err`.
    pub fn cannot(&self, verb: &'a str, object: ObjectId) -> impl Fn(Errno) -> Failure + use<'a> {
        let plan = self.plan;
        move |errno| disk::failure(verb, &Paths::new(plan).object(object), errno)
    }

    pub fn cannot_at(&self, verb: &'a str, spot: &'a Spot) -> impl Fn(Errno) -> Failure + use<'a> {
        let plan = self.plan;
        move |errno| disk::failure(verb, &Paths::new(plan).spot(spot), errno)
    }
}
