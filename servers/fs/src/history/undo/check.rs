//! Finds all that a commit left in the volumes, and notes what has changed since.

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;
use std::path::Path;

use libtx::Failure;
use rustix::fs::Access;

use super::Builder;
use crate::changes::{ChangeSet, Node, NodeId, Place, Root, join};
use crate::disk::{self, Account, Errno, Handle, Kind, OFlags, Stat};
use crate::history::lineage::Version;
use crate::history::record::{self, Description, Item, Removed};
use crate::history::search::{self, below};

impl Builder<'_> {
    pub(super) fn check(&mut self) -> Result<(), Failure> {
        for (path, item) in &self.undo.inverse.roots {
            let opened = Handle::open_directory(Path::new(path));
            let (stat, root) = match opened.and_then(|root| Ok((root.stat()?, root))) {
                Err(Errno::NOENT | Errno::NOTDIR) => {
                    self.changed.push(path.into());
                    continue;
                }
                opened => opened.map_err(|errno| disk::failure("open", Path::new(path), errno))?,
            };
            if !self.is_same(*item, &stat) {
                self.changed.push(path.into());
                continue;
            }
            let changes = &mut self.reversal.changes;
            let node = changes.add(Node::existing(self.roots.len(), None, &stat));
            changes.volumes.push(Root { path: path.clone(), node });
            self.roots.push((root, stat));
            self.nodes.insert(*item, node);
            let mut pending = vec![(*item, Vec::new())];
            while let Some((item, relative)) = pending.pop() {
                let checked = self.check_directory(item, &relative, &mut pending);
                let shown = || join(Path::new(path), &relative);
                checked.map_err(|errno| disk::failure("read", &shown(), errno))?;
            }
        }
        if self.changed.is_empty() { self.find_lingering() } else { Ok(()) }
    }

    fn is_same(&self, item: NodeId, stat: &Stat) -> bool {
        let found = Version::new(stat.identity, &stat.attributes);
        let stamp = self.undo.stamps.get(item);
        stamp.is_some_and(|stamp| self.lineage.stands_for(found, stamp.version))
    }

    fn check_directory(
        &mut self,
        id: NodeId,
        path: &[u8],
        pending: &mut Vec<(NodeId, Vec<u8>)>,
    ) -> disk::Result<()> {
        let items = &self.undo.inverse.items;
        let (item, node) = (&items.at(id), self.nodes[&id]);
        let shown = self.reversal.changes.shown_base_path(node);
        let (root, top) = &self.roots[self.reversal.changes[node].volume];
        let (directory, mount) = (root.open(path, OFlags::PATH)?, top.mount);
        if !has_same_attributes(&directory, item)? {
            self.changed.push(shown.clone());
        }
        if item.before.is_none() {
            let own: HashSet<_> = item.names.iter().map(|naming| &naming.name).collect();
            let strangers = directory.list()?.into_iter().filter(|at| !own.contains(&at.name));
            self.changed.extend(strangers.map(|stranger| join(&shown, &stranger.name)));
        }
        let own_id = self.reversal.changes[node].id();
        for naming in &item.names {
            if self.shared.is_mount_point(own_id, &naming.name) {
                self.changed.push(join(&shown, &naming.name));
                continue;
            }
            match (naming.after, directory.stat_at(&naming.name)?) {
                // The commit checks a companion, again and again until it is applied.
                (None, _) if naming.before.is_none() => {
                    self.reversal.changes.entry_mut(node, &naming.name).was_removed = true;
                }
                (None, None) => {}
                (Some(child), Some(stat)) if stat.mount == mount && self.is_same(child, &stat) => {
                    self.take_up(child, Place::new(node, &naming.name), &stat);
                    if stat.identity.kind == Kind::Directory {
                        pending.push((child, below(path, &naming.name)));
                    }
                }
                _ => self.changed.push(join(&shown, &naming.name)),
            }
        }
        Ok(())
    }

    /// Makes what is at `place` the base for `item`.
    fn take_up(&mut self, item: NodeId, place: Place, stat: &Stat) {
        let known = self.nodes.get(&item).copied();
        self.nodes.insert(item, enter(&mut self.reversal.changes, place, stat, known));
    }

    /// A removed name is restored as a link to its file, if that is still in the volume unchanged.
    fn find_lingering(&mut self) -> Result<(), Failure> {
        let lingering = self.undo.inverse.items.iter().filter_map(|(id, item)| {
            let lingers = matches!(item.removed, Some(Removed::Copied { lingers: true, .. }));
            Some((item.before.filter(|_| lingers)?.0, id))
        });
        let mut sought: HashMap<u64, Vec<_>> = HashMap::new();
        lingering.for_each(|file| sought.entry(file.0.inode).or_default().push(file));
        let inodes: HashSet<u64> = sought.keys().copied().chain(self.lineage.inodes()).collect();
        for volume in 0..self.roots.len() {
            if sought.is_empty() {
                break;
            }
            let mut found = Vec::new();
            let visit = |path: &[u8], stat: &Stat| {
                let version = Version::new(stat.identity, &stat.attributes);
                for earlier in self.lineage.ancestry(version) {
                    let Some(files) = sought.get_mut(&earlier.inode) else { continue };
                    let matches = files.extract_if(.., |(identity, _)| earlier.is_of(*identity));
                    found.extend(matches.map(|(_, id)| (id, path.to_vec(), *stat)));
                    if files.is_empty() {
                        sought.remove(&earlier.inode);
                    }
                }
                if sought.is_empty() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            };
            let top = self.reversal.changes.volumes[volume].path.clone();
            search::find_inodes(&self.roots[volume].0, &inodes, self.shared, visit)
                .map_err(|errno| disk::failure("search", Path::new(&top), errno))?;
            for (id, path, stat) in found {
                let taken = self.take_up_lingering(id, volume, &path, &stat);
                taken.map_err(|errno| disk::failure("read", &join(top.as_ref(), &path), errno))?;
            }
        }
        Ok(())
    }

    fn take_up_lingering(
        &mut self,
        id: NodeId,
        volume: usize,
        path: &[u8],
        stat: &Stat,
    ) -> disk::Result<()> {
        let (item, root) = (&self.undo.inverse.items.at(id), &self.roots[volume].0);
        let changes = &mut self.reversal.changes;
        let file = root.open(path, OFlags::PATH)?;
        // With no name to find it by, apply could not stamp it.
        let is_unchanged = item.after.same_contents(&stat.attributes)
            && item.after.same_access(&stat.attributes)
            && match (&item.overwritten, stat.identity.kind) {
                (None, Kind::File) if stat.attributes.size > 0 => {
                    let copy = self.undo.directory.open(&record::copy_name(id), OFlags::RDONLY)?;
                    have_same_bytes(&file.reopen(OFlags::RDONLY)?, &copy)?
                }
                _ => true,
            };
        let is_edited = item.edited != Default::default() || !item.xattrs.is_empty();
        if !is_unchanged || !may_link(&file, stat) {
            // A copy will do for the name, but would leave the commit's edit in the file.
            let top = Path::new(&changes.volumes[volume].path);
            self.changed.extend(is_edited.then(|| join(top, path)));
            return Ok(());
        }
        let mut directory = changes.volumes[volume].node;
        let mut names: Vec<&[u8]> = path.split(|&byte| byte == b'/').collect();
        let name = names.pop().expect("a split gives at least one part");
        for name in names {
            directory = match changes.entry(directory, name).and_then(|entry| entry.base) {
                Some(known) => known,
                None => {
                    let path = below(&changes.base_path(directory), name);
                    let stat =
                        root.stat_at(&path)?.filter(|at| at.identity.kind == Kind::Directory);
                    enter(changes, Place::new(directory, name), &stat.ok_or(Errno::NOENT)?, None)
                }
            };
        }
        match changes.entry(directory, name).and_then(|entry| entry.base) {
            Some(known) => drop(self.nodes.insert(id, known)),
            None => self.take_up(id, Place::new(directory, name), stat),
        }
        Ok(())
    }
}

/// Notes that the base has a file at `place`, which may be `known` by another name.
pub(super) fn enter(
    changes: &mut ChangeSet,
    place: Place,
    stat: &Stat,
    known: Option<NodeId>,
) -> NodeId {
    let volume = changes[place.directory].volume;
    let node =
        known.unwrap_or_else(|| changes.add(Node::existing(volume, Some(place.clone()), stat)));
    let entry = changes.entry_at(&place);
    (entry.base, entry.now) = (Some(node), Some(node));
    node
}

/// Of a directory that was there before, only what the commit set counts.
fn has_same_attributes(directory: &Handle, item: &Item) -> disk::Result<bool> {
    let (found, is_new) = (directory.stat()?.attributes, item.before.is_none());
    if (is_new || item.edited.mode || item.edited.owner) && !item.after.same_access(&found) {
        return Ok(false);
    }
    for (name, edit) in &item.xattrs {
        if directory.xattr(name)? != edit.after {
            return Ok(false);
        }
    }
    // A security module labels every new file by itself.
    let is_expected =
        |name: &disk::Name| item.xattrs.contains_key(name) || name.starts_with(b"security.");
    Ok(!is_new || Description::of(directory, Kind::Directory)?.xattrs.keys().all(is_expected))
}

fn have_same_bytes(one: &Handle, other: &Handle) -> disk::Result<bool> {
    let (size, mut same) = (one.stat()?.attributes.size, true);
    for file in [one, other] {
        file.each_data(0..size, |data| {
            for (offset, length) in Handle::chunks(data) {
                let (mut ours, mut theirs) = (vec![0; length], vec![0; length]);
                one.read_at(&mut ours, offset)?;
                other.read_at(&mut theirs, offset)?;
                same &= ours == theirs;
            }
            Ok(())
        })?;
    }
    Ok(same)
}

/// The rule of `fs.protected_hardlinks`, which every distribution turns on.
pub(super) fn may_link(file: &Handle, stat: &Stat) -> bool {
    Account::get().acts_for(stat.attributes.uid)
        || (stat.identity.kind == Kind::File
            && stat.attributes.mode & 0o6000 == 0
            && file.check_access(Access::READ_OK | Access::WRITE_OK).is_ok())
}
