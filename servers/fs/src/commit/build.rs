//! Builds a change set's new files and trees in the areas, whole and with all their attributes.

use std::collections::{HashMap, HashSet};

use libtx::Failure;
use libtx::services::fs::Phase;

use super::edit;
use super::plan::{Object, ObjectId, Plan, Role, Root, Source};
use super::planner::edit_for;
use crate::changes::{Body, ChangeSet, Contents, NodeId, join};
use crate::disk::{self, Errno, Handle, Identity, Kind, OFlags, Syncer};
use crate::progress;
use crate::state::staged_name;

/// Also fills in the identities of the plan's new objects. The trees in `built` are only synced.
pub fn build(
    plan: &mut Plan,
    changes: &ChangeSet,
    built: &HashSet<NodeId>,
    work: Option<&Handle>,
    areas: &[(ObjectId, Handle)],
    syncer: &mut Syncer,
) -> Result<(), Failure> {
    let is_new = |(id, object): (ObjectId, &Object)| match object.role {
        Role::New(node) => Some((node, id)),
        _ => None,
    };
    let objects: HashMap<NodeId, ObjectId> = plan.objects().filter_map(is_new).collect();
    let mut identities = Vec::new();
    let new_names = changes.changed_entries().filter_map(|(_, _, entry)| entry.now);
    progress::enter(Phase::Staging, new_names.filter(|&node| changes[node].is_new()).count());
    for (id, area) in areas {
        let is_home = plan.roots.contains(&(Root::Work, *id));
        let (objects, identities, made) = (&objects, &mut identities, HashSet::new());
        let mut builder =
            Builder { changes, work, area, is_home, syncer, objects, identities, made };
        for step in plan.moves.iter().filter(|step| step.hold.directory == *id) {
            if let (Source::Built, Some(node)) = (&step.source, plan[step.object].node()) {
                let parent = plan[step.to.directory].node().expect("it is in a volume");
                let made = match built.contains(&node) {
                    true => builder.accept(&step.hold.name, node).map_err(|errno| (None, errno)),
                    false => builder.tree(&step.hold.name, node),
                };
                made.map_err(|(inner, errno)| {
                    let (parent, name) = inner.unwrap_or((parent, &step.to.name));
                    disk::failure("create", &join(&changes.shown_path(parent), name), errno)
                })?;
            }
        }
        builder.finish().map_err(|errno| disk::failure("write to", &plan.volumes()[0], errno))?;
    }
    for (object, identity) in identities {
        plan[object].identity = Some(identity);
    }
    Ok(())
}

struct Builder<'a> {
    changes: &'a ChangeSet,
    work: Option<&'a Handle>,
    area: &'a Handle,
    /// Whether the area is the work directory, where the staged files already are.
    is_home: bool,
    syncer: &'a mut Syncer,
    objects: &'a HashMap<NodeId, ObjectId>,
    identities: &'a mut Vec<(ObjectId, Identity)>,
    /// The files that are ready in the area under their staged names, to be linked from there.
    made: HashSet<NodeId>,
}

/// With the entry at which it happened, unless that is the top of the tree.
type BuildError<'a> = (Option<(NodeId, &'a [u8])>, Errno);

impl<'a> Builder<'a> {
    /// Builds `top` and all that is new below it. Only one directory is open at a time.
    fn tree(&mut self, name: &[u8], top: NodeId) -> Result<(), BuildError<'a>> {
        let changes = self.changes;
        let at_top = |errno| (None, errno);
        let Some(mut open) = self.one(self.area, name, top).map_err(at_top)? else { return Ok(()) };
        let entries =
            |node: NodeId| changes[node].directory().expect("it was opened").entries.iter();
        let mut path = name.to_vec();
        let mut stack = vec![(top, entries(top), 0)];
        while let Some((directory, remaining, parent_length)) = stack.last_mut() {
            let (directory, parent_length) = (*directory, *parent_length);
            if let Some((name, entry)) = remaining.next() {
                let Some(node) = entry.now.filter(|&node| changes[node].is_new()) else { continue };
                let made = self
                    .one(&open, name, node)
                    .map_err(|errno| (Some((directory, &**name)), errno));
                if let Some(inner) = made? {
                    stack.push((node, entries(node), path.len()));
                    path.push(b'/');
                    path.extend_from_slice(name);
                    open = inner;
                }
                continue;
            }
            let here = |errno| (Some((directory, &[][..])), errno);
            self.set_up(&open, directory).map_err(here)?;
            stack.pop();
            path.truncate(parent_length);
            open = self.area.open(&path, OFlags::PATH).map_err(here)?;
        }
        Ok(())
    }

    /// Takes a tree that is there already.
    fn accept(&mut self, name: &[u8], top: NodeId) -> disk::Result<()> {
        let stat = self.area.open(name, OFlags::PATH)?.stat()?;
        self.identities.push((self.objects[&top], stat.identity));
        let mut pending = vec![(top, name.to_vec())];
        while let Some((id, path)) = pending.pop().filter(|_| !self.syncer.covers(stat.device)) {
            self.sync(&self.area.open(&path, OFlags::PATH)?, id)?;
            for (name, entry) in self.changes[id].directory().iter().flat_map(|own| &own.entries) {
                pending.extend(entry.now.map(|inner| (inner, [&path, &b"/"[..], name].concat())));
            }
        }
        Ok(())
    }

    fn sync(&mut self, file: &Handle, id: NodeId) -> disk::Result<()> {
        self.syncer.add(file, self.changes[id].kind())
    }

    /// Makes `name` in `parent`. A directory is returned, to be filled and then set up.
    fn one(&mut self, parent: &Handle, name: &[u8], id: NodeId) -> disk::Result<Option<Handle>> {
        let node = &self.changes[id];
        progress::step();
        if node.kind() == Kind::Directory {
            // A chmod would clear a setgid bit that is inherited for a group that the user is not in.
            return parent.create_directory(name, node.attributes.mode & 0o1777 | 0o700).map(Some);
        }
        let is_in_area = self.is_home && node.contents().is_some_and(|contents| contents.staged);
        if !is_in_area && node.attributes.links == 1 {
            let file = self.create(parent, name, id)?;
            return self.set_up(&file, id).map(|()| None);
        }
        let staged = staged_name(id);
        if self.made.insert(id) {
            let file = match is_in_area {
                true => self.area.open(&staged, OFlags::PATH)?,
                false => self.create(self.area, &staged, id)?,
            };
            self.set_up(&file, id)?;
        }
        self.area.link(&staged, parent, name).map(|()| None)
    }

    fn create(&self, parent: &Handle, name: &[u8], id: NodeId) -> disk::Result<Handle> {
        let node = &self.changes[id];
        match &node.body {
            Body::File(contents) => {
                let file = parent.create_file(name)?;
                self.fill(&file, id, contents).map(|()| file)
            }
            Body::Symlink(target) => {
                parent.create_symlink(name, target.as_ref().ok_or(Errno::INVAL)?)
            }
            Body::Special | Body::Directory(_) => parent.create_special(name, &node.attributes),
        }
    }

    fn fill(&self, file: &Handle, id: NodeId, contents: &Contents) -> disk::Result<()> {
        if contents.staged {
            let size = self.changes[id].attributes.size;
            let staged = self.work.ok_or(Errno::NOENT)?.open(&staged_name(id), OFlags::RDONLY)?;
            staged.copy_data(file, 0..size)?;
            file.set_size(size)?;
        }
        contents.reserved.iter().try_for_each(|range| file.reserve(range).map(drop))
    }

    fn set_up(&mut self, file: &Handle, id: NodeId) -> disk::Result<()> {
        self.sync(file, id)?;
        edit::set_attributes(file, &edit_for(&self.changes[id]), true)?;
        if let Some(&object) = self.objects.get(&id) {
            self.identities.push((object, file.stat()?.identity));
        }
        Ok(())
    }

    /// The work directory keeps its staged names until the decision.
    fn finish(self) -> disk::Result<()> {
        for &node in self.made.iter().filter(|_| !self.is_home) {
            self.area.remove(&staged_name(node), Kind::File)?;
        }
        self.syncer.add(self.area, Kind::Directory)
    }
}
