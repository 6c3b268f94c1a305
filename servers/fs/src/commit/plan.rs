//! A plan: all that is needed to carry out a commit, as the log stores it.
//!
//! It holds no paths below the volumes. A step names a spot, which is a name in an object, and an
//! object is known by its identity. So the plan stays true however many of its steps are done.

use std::collections::HashMap;
use std::ffi::OsString;
use std::ops::{Index, IndexMut};
use std::path::PathBuf;

use libtx::services::fs::{Change, ChangeKind};
use libtx::{Tid, wire};
use serde::{Deserialize, Serialize};

use super::memory::Boot;
use crate::changes::{Contents, Map, NodeId, XattrEdit, has_no_cycle, is_name, join};
use crate::disk::{Attributes, Identity, Kind, Name, Time};
use crate::gate::Reach;
use crate::history::Ticket;
use crate::view::acl;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectId(pub u32);

impl ObjectId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Plan {
    pub objects: Vec<Object>,
    pub roots: Vec<(Root, ObjectId)>,
    /// The volumes that a reboot takes.
    pub in_memory: Vec<(OsString, Boot)>,
    /// Objects that stay where they are.
    pub fixed: Vec<(Spot, ObjectId)>,
    /// Outermost destination first.
    pub moves: Vec<Move>,
    /// Innermost first.
    pub removals: Vec<(Spot, ObjectId)>,
    /// Names that must be free: see [`companions`](crate::changes::ChangeSet::companions).
    pub vacant: Vec<Spot>,
    /// For each object whose ctime a step moves before it is removed. Recovery cannot go by that to
    /// tell whether its extended attributes were edited outside.
    pub xattr_digests: Vec<(ObjectId, Option<u32>)>,
    /// Kept work that this commit takes the place of.
    pub adopted: Option<Tid>,
    pub history: Ticket,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Root {
    Volume(OsString),
    /// The transaction's work directory.
    Work,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Object {
    pub role: Role,
    pub kind: Kind,
    /// `None` until prepare has made it.
    pub identity: Option<Identity>,
    /// Permissions that let the owner carry out the plan, where the object's own would not.
    pub widened: Option<u32>,
    pub edit: Option<PackedEdit>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Role {
    /// It is in a volume. `stays` says that the plan leaves it one of the names that it mentions.
    Existing {
        node: NodeId,
        before: Attributes,
        stays: bool,
    },
    New(NodeId),
    /// A directory on a volume's mount, for what is on its way in or between two names.
    Area,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Spot {
    pub directory: ObjectId,
    pub name: Name,
}

/// Gives an object a name that it did not have.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Move {
    pub object: ObjectId,
    pub source: Source,
    /// Where it waits until `to` is free.
    pub hold: Spot,
    pub to: Spot,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Source {
    /// Prepare builds it at its hold.
    Built,
    Rename(Spot),
    Link(Spot),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Edit {
    pub data: Option<DataEdit>,
    pub owner: Option<(u32, u32)>,
    pub permissions: Option<u32>,
    pub xattrs: Map<Name, XattrEdit>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// The mtime only says when the entries of a directory changed. It gives way to other writers'.
    pub mtime_yields: bool,
}

/// An edit as it is stored, which takes a quarter of the memory.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "Edit", into = "Edit")]
pub struct PackedEdit(Box<[u8]>);

impl From<Edit> for PackedEdit {
    fn from(edit: Edit) -> Self {
        Self(wire::encode(&edit)[..].into())
    }
}

impl From<PackedEdit> for Edit {
    fn from(packed: PackedEdit) -> Self {
        wire::decode(&packed.0).expect("it was encoded here")
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DataEdit {
    pub contents: Contents,
    pub size: u64,
    /// Whether prepare saved the bytes that this displaces.
    pub saved: bool,
}

impl Object {
    pub fn before(&self) -> Option<&Attributes> {
        match &self.role {
            Role::Existing { before, .. } => Some(before),
            Role::New(_) | Role::Area => None,
        }
    }

    pub fn node(&self) -> Option<NodeId> {
        match self.role {
            Role::Existing { node, .. } | Role::New(node) => Some(node),
            Role::Area => None,
        }
    }

    pub fn edit(&self) -> Option<Edit> {
        self.edit.clone().map(Edit::from)
    }

    pub fn data_edit(&self) -> Option<DataEdit> {
        self.edit()?.data
    }

    pub fn amend_edit(&mut self, amend: impl FnOnce(&mut Edit)) {
        if let Some(mut edit) = self.edit() {
            amend(&mut edit);
            self.edit = Some(edit.into());
        }
    }
}

impl Edit {
    /// Setting an ACL sets the mode too.
    pub fn sets_mode(&self) -> bool {
        self.permissions.is_some() || self.xattrs.contains_key(acl::ACCESS)
    }
}

impl Move {
    pub fn source_spot(&self) -> Option<&Spot> {
        match &self.source {
            Source::Built => None,
            Source::Rename(spot) | Source::Link(spot) => Some(spot),
        }
    }
}

impl Plan {
    pub fn objects(&self) -> impl Iterator<Item = (ObjectId, &Object)> {
        self.objects.iter().enumerate().map(|(index, object)| (ObjectId(index as u32), object))
    }

    pub fn volumes(&self) -> Vec<PathBuf> {
        let path = |(root, _): &(Root, _)| match root {
            Root::Volume(path) => Some(path.into()),
            Root::Work => None,
        };
        self.roots.iter().filter_map(path).collect()
    }

    /// A file with several names may have one in any volume.
    pub fn reach(&self) -> Reach {
        let is_linked = |object: &Object| {
            object.kind != Kind::Directory && object.before().is_some_and(|it| it.links > 1)
        };
        if self.objects.iter().any(is_linked) {
            Reach::Everything
        } else {
            Reach::at(self.volumes())
        }
    }

    /// Each spot with each object that may be there, at some time from prepare to the end.
    pub fn candidates(&self) -> impl Iterator<Item = (&Spot, ObjectId)> {
        let moves = self.moves.iter().flat_map(|step| {
            step.source_spot()
                .into_iter()
                .chain([&step.hold, &step.to])
                .map(|spot| (spot, step.object))
        });
        self.fixed.iter().chain(&self.removals).map(|(spot, object)| (spot, *object)).chain(moves)
    }

    /// Whether a plan that was stored names only its own objects, each below a root.
    pub fn is_sound(&self) -> bool {
        let is_object = |id: ObjectId| id.index() < self.objects.len();
        let is_spot = |spot: &Spot| is_object(spot.directory) && is_name(&spot.name);
        let mut edits = self.objects.iter().filter_map(Object::data_edit);
        let spots = Paths::new(self).spots;
        !self.roots.is_empty()
            && self.roots.iter().all(|(_, root)| is_object(*root))
            && self.candidates().all(|(spot, object)| is_spot(spot) && is_object(object))
            && self.vacant.iter().all(is_spot)
            && self.xattr_digests.iter().all(|(id, _)| is_object(*id))
            && edits.all(|data| data.contents.is_sound())
            && has_no_cycle(spots.keys().copied(), |id| Some(spots.get(&id)?.directory))
    }

    /// Lets the steps themselves stamp the directories, so that each has one mtime and ctime, as
    /// after a single call.
    pub fn leave_directory_times(&mut self) {
        for object in &mut self.objects {
            object.amend_edit(|edit| edit.mtime = edit.mtime.filter(|_| !edit.mtime_yields));
        }
    }

    /// The directories whose entries change.
    pub fn rearranged(&self) -> Vec<ObjectId> {
        let moves = self.moves.iter().flat_map(|step| {
            let from = if let Source::Rename(from) = &step.source { Some(from) } else { None };
            from.into_iter().chain([&step.hold, &step.to])
        });
        let spots = moves.chain(self.removals.iter().map(|(spot, _)| spot));
        let mut directories: Vec<ObjectId> = spots.map(|spot| spot.directory).collect();
        directories.sort_unstable();
        directories.dedup();
        directories
    }

    /// What the plan changes. Of a new tree, only the top is listed.
    pub fn summary(&self) -> Vec<Change> {
        let paths = Paths::new(self);
        let change = |path: PathBuf, object: ObjectId, kind| Change {
            path: path.into(),
            kind,
            directory: self[object].kind == Kind::Directory,
        };
        let moves = self.moves.iter().map(|step| {
            let kind = match &step.source {
                Source::Rename(from) => ChangeKind::Renamed { from: paths.spot(from).into() },
                Source::Built | Source::Link(_) => ChangeKind::Added,
            };
            change(paths.spot(&step.to), step.object, kind)
        });
        let removals =
            self.removals.iter().map(|(at, id)| change(paths.spot(at), *id, ChangeKind::Deleted));
        let edits = self.objects().filter_map(|(id, object)| {
            let edit = object.edit().filter(|_| object.before().is_some())?;
            let kind = match edit.data {
                Some(_) => ChangeKind::Modified,
                None if edit.mtime_yields && edit.permissions.is_none() => return None,
                None => ChangeKind::Attributes,
            };
            Some(change(paths.object(id), id, kind))
        });
        let mut changes: Vec<Change> = moves.chain(removals).chain(edits).collect();
        changes.sort();
        changes
    }
}

/// Paths for people: where existing objects start, and where new ones end.
pub struct Paths<'a> {
    plan: &'a Plan,
    spots: HashMap<ObjectId, &'a Spot>,
}

impl<'a> Paths<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        let moves =
            plan.moves.iter().map(|step| (step.object, step.source_spot().unwrap_or(&step.to)));
        let others = plan.removals.iter().chain(&plan.fixed).map(|(spot, object)| (*object, spot));
        Self { plan, spots: others.chain(moves).collect() }
    }

    pub fn spot(&self, spot: &Spot) -> PathBuf {
        join(&self.object(spot.directory), &spot.name)
    }

    pub fn object(&self, mut object: ObjectId) -> PathBuf {
        let mut names = Vec::new();
        while let Some(spot) = self.spots.get(&object) {
            names.push(&spot.name);
            object = spot.directory;
        }
        let root = match self.plan.roots.iter().find(|(_, root)| *root == object) {
            Some((Root::Volume(path), _)) => PathBuf::from(path),
            _ => PathBuf::from("the transaction's work directory in TXN_HOME"),
        };
        names.iter().rev().fold(root, |path, name| join(&path, name))
    }
}

impl Index<ObjectId> for Plan {
    type Output = Object;

    fn index(&self, id: ObjectId) -> &Object {
        &self.objects[id.index()]
    }
}

impl IndexMut<ObjectId> for Plan {
    fn index_mut(&mut self, id: ObjectId) -> &mut Object {
        &mut self.objects[id.index()]
    }
}
