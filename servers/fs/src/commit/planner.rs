//! Works out the plan for a change set.

use std::cmp::Reverse;
use std::collections::HashMap;

use libtx::Tid;
use libtx::services::fs::HIDDEN_PREFIX;

use super::plan::{DataEdit, Edit, Move, Object, ObjectId, Plan, Role, Root, Source, Spot};
use crate::changes::{ChangeSet, Node, NodeId, Place};
use crate::disk::{Account, Kind, Name};
use crate::state::built_name;

/// How the names begin under which the user's own files wait in an area.
pub const HOLD_PREFIX: &str = "hold-";

/// Where an area is.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Site {
    /// It is the work directory itself.
    Home,
    /// Hidden in this directory, which the commit does not move.
    Inside(NodeId),
}

/// Picks the site for what goes into an existing directory. With a group, it must be one where new
/// files get that group by themselves, since the user cannot give it to them.
pub type ChooseSite<'a> = &'a dyn Fn(NodeId, Option<u32>) -> Site;

/// A file of the volume `record` can be renamed into any other: see [`Intent`](crate::history::Intent).
pub fn plan(changes: &ChangeSet, tid: Tid, record: Option<usize>, choose_site: ChooseSite) -> Plan {
    let (plan, objects, sites, areas, depths, base_names) = Default::default();
    let mut planner = Planner {
        changes,
        tid,
        record,
        choose_site,
        plan,
        objects,
        sites,
        areas,
        depths,
        base_names,
    };
    planner.plan_entries();
    for (node, _) in changes.edited_nodes() {
        planner.object(node);
    }
    for (directory, name) in changes.companions() {
        let spot = planner.spot(&Place::new(directory, name));
        planner.plan.vacant.push(spot);
    }
    planner.finish()
}

struct Planner<'a> {
    changes: &'a ChangeSet,
    tid: Tid,
    record: Option<usize>,
    choose_site: ChooseSite<'a>,
    plan: Plan,
    objects: HashMap<NodeId, ObjectId>,
    /// By volume, device and group.
    sites: HashMap<(usize, u64, Option<u32>), Site>,
    areas: HashMap<Site, ObjectId>,
    depths: HashMap<NodeId, usize>,
    /// By node and volume, once a file is linked in another volume than it was found in.
    base_names: Option<HashMap<(NodeId, usize), Place>>,
}

/// A name that a node of the base loses.
struct Lost<'a> {
    /// The node and the name's volume. A rename cannot leave its mount, so names are paired within
    /// a volume.
    key: (NodeId, usize),
    is_renamed: bool,
    directory: NodeId,
    name: &'a Name,
}

impl Lost<'_> {
    fn place(&self) -> Place {
        Place { directory: self.directory, name: self.name.clone() }
    }
}

/// Takes the last name with `key` that is not yet the source of a rename. `lost` is sorted by key.
fn pair(lost: &mut [Lost], key: (NodeId, usize)) -> Option<Place> {
    let end = lost.partition_point(|name| (name.key, name.is_renamed) <= (key, false));
    let name = lost[..end].last_mut().filter(|name| name.key == key)?;
    name.is_renamed = true;
    Some(name.place())
}

impl Planner<'_> {
    fn plan_entries(&mut self) {
        let changes = self.changes;
        let mut lost =
            Vec::from_iter(changes.changed_entries().filter_map(|(directory, name, entry)| {
                let key = (entry.base?, changes[directory].volume);
                Some(Lost { key, is_renamed: false, directory, name })
            }));
        lost.sort_unstable_by_key(|name| (name.key, name.directory, name.name));
        let mut moves = Vec::new();
        for (directory, name, entry) in changes.changed_entries() {
            let Some(node) = entry.now else { continue };
            let volume = self.record.filter(|&record| record == changes[node].volume);
            let volume = volume.unwrap_or(changes[directory].volume);
            let source = if !changes[node].is_new() {
                match pair(&mut lost, (node, volume)) {
                    Some(from) => Source::Rename(self.spot(&from)),
                    None => {
                        let from = self.base_name(node, volume);
                        Source::Link(self.spot(&from))
                    }
                }
            } else if changes[directory].is_new() {
                continue;
            } else {
                Source::Built
            };
            let to = Place { directory, name: name.clone() };
            moves.push(self.new_move(node, source, &to, moves.len()));
        }
        moves.sort_by_cached_key(|step| self.depth(self.node_of(&step.to)));
        self.plan.moves = moves;

        let removed = lost.into_iter().filter(|name| !name.is_renamed);
        let mut removals: Vec<_> =
            removed.map(|name| (self.spot(&name.place()), self.object(name.key.0))).collect();
        removals.shrink_to_fit();
        removals.sort_by_cached_key(|(spot, _)| {
            (Reverse(changes.base_ancestry(self.node_of(spot)).count()), spot.directory)
        });
        self.plan.removals = removals;
    }

    fn node_of(&self, spot: &Spot) -> NodeId {
        self.plan[spot.directory].node().expect("it is in a volume")
    }

    /// A name that `node` has in the base of `volume`.
    fn base_name(&mut self, node: NodeId, volume: usize) -> Place {
        let changes = self.changes;
        let origin = changes[node].base_place().expect("a file has a name");
        if changes[origin.directory].volume == volume {
            return origin.clone();
        }
        let names = self.base_names.get_or_insert_with(|| {
            let elsewhere = changes.entries().filter_map(|(directory, name, entry)| {
                let (node, volume) = (entry.base?, changes[directory].volume);
                let is_other = changes[changes[node].base_place()?.directory].volume != volume;
                is_other.then(|| ((node, volume), Place::new(directory, name)))
            });
            elsewhere.collect()
        });
        names.get(&(node, volume)).unwrap_or(origin).clone()
    }

    fn new_move(&mut self, node: NodeId, source: Source, to: &Place, number: usize) -> Move {
        let (object, to_spot) = (self.object(node), self.spot(to));
        let attributes = &self.changes[node].attributes;
        let numbered = |prefix: &str| format!("{prefix}{number}").into_bytes();
        let is_directory = attributes.kind() == Kind::Directory;
        let (directory, name) = match &source {
            // To leave its parent a directory must be writable. This one need not be.
            Source::Rename(from) if from.directory == to_spot.directory && is_directory => {
                let prefix = format!("{HIDDEN_PREFIX}{}-{HOLD_PREFIX}", self.tid.to_token());
                (from.directory, numbered(&prefix))
            }
            Source::Rename(_) => (self.area(to.directory, None), numbered(HOLD_PREFIX)),
            Source::Link(_) => (self.area(to.directory, None), numbered("link-")),
            Source::Built => {
                let group = Some(attributes.gid).filter(|&gid| !Account::get().is_in(gid));
                let name = if is_directory { built_name(node) } else { numbered("new-") };
                (self.area(to.directory, group), name)
            }
        };
        Move { object, source, hold: Spot { directory, name: name.into() }, to: to_spot }
    }

    fn area(&mut self, mut near: NodeId, group: Option<u32>) -> ObjectId {
        while self.changes[near].is_new() {
            near = self.place_now(near).expect("a new directory with entries has a name").directory;
        }
        let key = (self.changes[near].volume, self.changes[near].device, group);
        let site = *self.sites.entry(key).or_insert_with(|| (self.choose_site)(near, group));
        if let Some(&area) = self.areas.get(&site) {
            return area;
        }
        let host = if let Site::Inside(host) = site { Some(self.object(host)) } else { None };
        let kind = Kind::Directory;
        let area =
            self.add(Object { role: Role::Area, kind, identity: None, widened: None, edit: None });
        match host {
            None => self.plan.roots.push((Root::Work, area)),
            Some(directory) => {
                let name = format!("{HIDDEN_PREFIX}{}-{}", self.tid.to_token(), area.0);
                self.plan.fixed.push((Spot { directory, name: name.into_bytes().into() }, area));
            }
        }
        self.areas.insert(site, area);
        area
    }

    fn place_now(&self, directory: NodeId) -> Option<&Place> {
        self.changes[directory].directory()?.place.as_ref()
    }

    /// How far below its root a directory ends up.
    fn depth(&mut self, directory: NodeId) -> usize {
        if let Some(&depth) = self.depths.get(&directory) {
            return depth;
        }
        let above = |&node: &NodeId| Some(self.place_now(node)?.directory);
        let depth = std::iter::successors(Some(directory), above).count();
        self.depths.insert(directory, depth);
        depth
    }

    fn spot(&mut self, place: &Place) -> Spot {
        Spot { directory: self.object(place.directory), name: place.name.clone() }
    }

    /// The object for `node`. Its directory gets one first, so parents come before their children.
    fn object(&mut self, node: NodeId) -> ObjectId {
        let mut missing = Vec::new();
        let mut next = Some(node);
        while let Some(node) = next.filter(|node| !self.objects.contains_key(node)) {
            missing.push(node);
            next = self.first_place(node).map(|place| place.directory);
        }
        missing.into_iter().rev().for_each(|node| self.add_node(node));
        self.objects[&node]
    }

    fn first_place(&self, node: NodeId) -> Option<&Place> {
        if self.changes[node].is_new() {
            self.place_now(node)
        } else {
            self.changes[node].base_place()
        }
    }

    fn add_node(&mut self, id: NodeId) {
        let node = &self.changes[id];
        let object = self.add(object_for(id, node));
        self.objects.insert(id, object);
        let Some(place) = self.first_place(id) else {
            if !node.is_new() {
                let path = self.changes.volumes[node.volume].path.clone();
                self.plan.roots.push((Root::Volume(path), object));
            }
            return;
        };
        let stays = match node.is_new() {
            true => self.changes[place.directory].is_new(),
            false => self
                .changes
                .entry(place.directory, &place.name)
                .is_some_and(|at| at.now == Some(id)),
        };
        if stays {
            let spot = Spot { directory: self.objects[&place.directory], name: place.name.clone() };
            self.plan.fixed.push((spot, object));
        }
    }

    fn add(&mut self, object: Object) -> ObjectId {
        self.plan.objects.push(object);
        ObjectId(u32::try_from(self.plan.objects.len() - 1).expect("no memory holds more"))
    }

    fn finish(self) -> Plan {
        let mut plan = self.plan;
        let fixed = plan.fixed.iter().map(|(_, object)| *object);
        let roots = plan.roots.iter().map(|(_, object)| *object);
        for named in fixed.chain(roots).chain(plan.moves.iter().map(|step| step.object)) {
            if let Role::Existing { stays, .. } = &mut plan.objects[named.index()].role {
                *stays = true;
            }
        }
        plan
    }
}

fn object_for(id: NodeId, node: &Node) -> Object {
    let kind = node.kind();
    let (role, first) = match &node.origin {
        Some(origin) => (
            Role::Existing { node: id, before: origin.attributes, stays: false },
            &origin.attributes,
        ),
        None => (Role::New(id), &node.attributes),
    };
    // The program got past a mode only by changing it. The commit, and a redo, must do the same.
    let needed = if kind == Kind::Directory { 0o700 } else { 0o600 };
    let is_finished_late = kind == Kind::Directory || !node.is_new();
    let account = Account::get();
    let widens = (is_finished_late && (node.is_new() || node.edited.mode))
        && (account.uid != 0
            && first.uid == account.uid
            && first.mode & node.attributes.mode & needed != needed);
    let is_edited = (node.is_new() || node.is_edited()) && node.attributes.links > 0;
    let edit = || match edit_for(node) {
        // Prepare has set the rest, and a redo must not set it again over an outside edit.
        Edit { permissions, atime, mtime, .. } if node.is_new() => {
            Edit { permissions: permissions.filter(|_| widens), atime, mtime, ..Edit::default() }
        }
        edit => edit,
    };
    Object {
        role,
        kind,
        identity: node.origin.as_ref().map(|origin| origin.identity),
        widened: widens.then(|| first.permissions() | needed),
        edit: (is_edited && is_finished_late).then(|| edit().into()),
    }
}

/// What must be set on a node. A new one needs everything.
pub fn edit_for(node: &Node) -> Edit {
    let (all, edited, attributes) = (node.is_new(), node.edited, &node.attributes);
    let data = node.contents().filter(|_| edited.contents && !all);
    // A write or a chown may clear bits that the program then set again.
    let sets_mode = all || edited.mode || edited.owner || data.is_some();
    Edit {
        data: data.map(|contents| DataEdit {
            contents: contents.clone(),
            size: attributes.size,
            saved: false,
        }),
        owner: (all || edited.owner).then_some((attributes.uid, attributes.gid)),
        permissions: (sets_mode && node.kind() != Kind::Symlink).then(|| attributes.permissions()),
        xattrs: node.xattrs.clone(),
        atime: (all || edited.atime).then_some(attributes.atime),
        mtime: (all || edited.mtime || edited.contents).then_some(attributes.mtime),
        mtime_yields: node.kind() == Kind::Directory && !all && !edited.mtime,
    }
}
