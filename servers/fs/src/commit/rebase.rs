//! Lays a stored change set over the volumes as they are now.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use libtx::Failure;
use libtx::text::show_path;

use crate::changes::{ChangeSet, Entry, Node, NodeId, Origin, Place};
use crate::disk::{self, Errno, Handle, Kind, OFlags, Stat};
use crate::locks::{Key, Mode};
use crate::volume::{self, Volume};

/// Finds out which device each node is on. With `force`, also makes what is there now the base, so
/// that a commit overwrites every outside edit to what the change set changes.
pub fn rebase(changes: &mut ChangeSet, force: bool) -> Result<(), Failure> {
    let mut rebase =
        Rebase { changes, force, pending: Vec::new(), files: BTreeMap::new(), names: None };
    let mut roots = HashMap::new();
    for volume in rebase.changes.volumes.clone() {
        let path = Path::new(&volume.path);
        let (stat, root) = match volume::find(path, rebase.changes[volume.node].identity(), force)?
        {
            Some(found) => found,
            None if force => return Err(Failure::fault(volume::describe_missing(path))),
            None => continue,
        };
        rebase.found(volume.node, &stat)?;
        rebase.descend(&root)?;
        roots.insert(rebase.changes[volume.node].volume, root);
    }
    for (node, names) in std::mem::take(&mut rebase.files) {
        for (place, real) in rebase.file(node, names)? {
            let volume = rebase.changes[place.directory].volume;
            rebase.replace_base(&place, real);
            rebase.descend(&roots[&volume])?;
        }
    }
    Ok(())
}

/// The names of a file, each with what the base has there now.
type Names = Vec<(Place, Option<Stat>)>;

struct Rebase<'a> {
    changes: &'a mut ChangeSet,
    force: bool,
    /// Directories to go through, with their paths if they still exist.
    pending: Vec<(NodeId, Option<Vec<u8>>)>,
    /// A file is judged once all its names have been looked at.
    files: BTreeMap<NodeId, Names>,
    /// How many names each node has, once a file has vanished.
    names: Option<HashMap<NodeId, u32>>,
}

impl Rebase<'_> {
    fn descend(&mut self, root: &Handle) -> Result<(), Failure> {
        while let Some((directory, path)) = self.pending.pop() {
            let shown = self.changes.shown_base_path(directory);
            let cannot_read = |errno| disk::failure("read", &shown, errno);
            let open =
                path.map(|path| root.open(&path, OFlags::PATH)).transpose().map_err(cannot_read)?;
            for (name, stat) in self.look(directory, open.as_ref()).map_err(cannot_read)? {
                self.entry(Place { directory, name }, stat)?;
            }
        }
        Ok(())
    }

    /// What the base has for each name that matters: all of them, in a directory that is removed.
    fn look(
        &self,
        id: NodeId,
        open: Option<&Handle>,
    ) -> disk::Result<Vec<(disk::Name, Option<Stat>)>> {
        let node = &self.changes[id];
        let mut names: Vec<_> =
            node.directory().iter().flat_map(|own| own.entries.keys().cloned()).collect();
        let Some(open) = open else {
            return Ok(names.into_iter().map(|name| (name, None)).collect());
        };
        if self.force && node.attributes.links == 0 {
            let is_unknown = |name: &disk::Name| self.changes.entry(id, name).is_none();
            names.extend(open.list()?.into_iter().map(|entry| entry.name).filter(is_unknown));
        }
        let mount = open.stat()?.mount;
        let look_at = |name: disk::Name| match open.stat_at(&name)? {
            Some(stat) if stat.mount != mount => Err(Errno::BUSY),
            stat => Ok((name, stat)),
        };
        names.into_iter().map(look_at).collect()
    }

    fn entry(&mut self, place: Place, real: Option<Stat>) -> Result<(), Failure> {
        let Entry { base, now, was_removed, .. } =
            *self.changes.entry_mut(place.directory, &place.name);
        let is_left_standing = self.changes[place.directory].attributes.links > 0;
        match (base, real) {
            (Some(node), _) if self.changes[node].kind() != Kind::Directory => {
                let names = self.files.entry(node).or_insert_with(|| Vec::with_capacity(1));
                names.push((place, real));
            }
            (Some(node), Some(stat)) if stat.identity.kind == Kind::Directory => {
                self.found(node, &stat)?
            }
            _ if !self.force => {}
            // Not even force removes a companion.
            (None, _) if was_removed && now.is_none() && is_left_standing => {}
            _ => {
                base.map_or(Ok(()), |node| self.vanished(node))?;
                self.replace_base(&place, real);
            }
        }
        Ok(())
    }

    /// Finds the file `id` under one of `names`, or else what has replaced it. Returns the names at
    /// which the commit must first clear something else away.
    fn file(&mut self, id: NodeId, mut names: Names) -> Result<Names, Failure> {
        let Some(origin) = self.changes[id].origin.clone() else { return Ok(Vec::new()) };
        names.sort_by_key(|(place, real)| {
            let is_same = real.is_some_and(|stat| stat.identity == origin.identity);
            (!is_same, Some(place) != origin.place.as_ref())
        });
        let is_alike = |stat: &Stat| stat.identity.kind == origin.identity.kind;
        let keeper =
            names.iter().find_map(|(place, real)| Some((place.clone(), real.filter(is_alike)?)));
        match &keeper {
            Some((place, stat)) => {
                if self.force {
                    self.changes[id].volume = self.changes[place.directory].volume;
                    self.changes[id].origin = Some(Origin { place: Some(place.clone()), ..origin });
                }
                self.found(id, stat)?;
            }
            None if self.force => self.vanished(id)?,
            None => {}
        }
        let kept = keeper.map(|(_, stat)| stat.identity);
        names.retain(|(_, real)| {
            self.force && (kept.is_none() || real.map(|stat| stat.identity) != kept)
        });
        // A name that the transaction left alone stays as it is now, if the file has another.
        names.retain(|(place, _)| {
            let directory = self.changes[place.directory].directory_mut().expect("it has entries");
            let left_alone = kept.is_some() && directory.entries[&place.name].now == Some(id);
            !left_alone || directory.entries.remove(&place.name).is_none()
        });
        Ok(names)
    }

    fn replace_base(&mut self, place: &Place, real: Option<Stat>) {
        let stranger = real.map(|stat| self.add_removed(place, &stat));
        self.changes.entry_mut(place.directory, &place.name).base = stranger;
    }

    fn found(&mut self, id: NodeId, stat: &Stat) -> Result<(), Failure> {
        let path = self.changes.base_path(id);
        self.set_device(id, stat.device);
        if stat.identity.kind == Kind::Directory {
            self.pending.push((id, Some(path)));
            // The commit of a part of this work may have moved it.
            let origin = self.changes[id].origin.iter_mut();
            origin.for_each(|origin| origin.attributes.ctime = stat.attributes.ctime);
        }
        let was_mapped = self.let_go_of_mapping(id)?;
        let node = &mut self.changes[id];
        let Some(origin) = node.origin.as_mut().filter(|_| self.force) else { return Ok(()) };
        let same = origin.identity == stat.identity
            && origin.attributes.same_version(&stat.attributes)
            && !was_mapped;
        let links =
            (node.attributes.links + stat.attributes.links).saturating_sub(origin.attributes.links);
        let (old_size, size, real_size) =
            (origin.attributes.size, node.attributes.size, stat.attributes.size);
        (origin.identity, origin.attributes) = (stat.identity, stat.attributes);
        let (rewritten, named) = (node.edited.contents, node.attributes.links > 0);
        if stat.identity.kind != Kind::Directory {
            node.attributes.links = if named { links.max(1) } else { 0 };
        }
        match node.contents_mut().filter(|_| rewritten && named && !same) {
            Some(contents) if contents.is_whole() => {
                contents.kept_bytes = 0;
                contents.written.truncate(0);
            }
            Some(contents) if contents.kept_bytes > stat.attributes.size => {
                return Err(self.incomplete(id));
            }
            // The transaction cut nothing off, so what was appended outside beyond its end stays.
            Some(contents) if contents.kept_bytes == old_size && real_size > size => {
                contents.written.insert(old_size..size);
                contents.kept_bytes = real_size;
                node.attributes.size = real_size;
            }
            _ => {}
        }
        self.rebase_xattrs(id)
    }

    /// Stored work has lost the locks under which it wrote to a shared mapping. Returns whether it did.
    fn let_go_of_mapping(&mut self, id: NodeId) -> Result<bool, Failure> {
        let Some(contents) = self.changes[id].contents_mut() else { return Ok(false) };
        contents.set_only_patched(false);
        if !self.force || contents.patch.take().is_none() {
            return Ok(false);
        }
        let path = self.changes.shown_base_path(id);
        if self.open(id).map_err(|errno| disk::failure("read", &path, errno))?.has_writers() {
            let path = show_path(&path);
            let message = format!("{path} may be mapped by an outside program: close that first");
            return Err(Failure::conflict(message));
        }
        Ok(true)
    }

    fn open(&self, id: NodeId) -> disk::Result<Handle> {
        let root = Path::new(&self.changes.volumes[self.changes[id].volume].path);
        Handle::open_directory(root)?.open(&self.changes.base_path(id), OFlags::PATH)
    }

    fn rebase_xattrs(&mut self, id: NodeId) -> Result<(), Failure> {
        if self.changes[id].xattrs.is_empty() {
            return Ok(());
        }
        let path = self.changes.shown_base_path(id);
        let cannot_read = |errno| disk::failure("read", &path, errno);
        let file = self.open(id).map_err(cannot_read)?;
        for (name, edit) in self.changes[id].xattrs.iter_mut() {
            edit.before = file.xattr(name).map_err(cannot_read)?;
        }
        Ok(())
    }

    /// New nodes are on the device of the directory that they were made in.
    fn set_device(&mut self, id: NodeId, device: u64) {
        let mut pending = vec![id];
        while let Some(id) = pending.pop() {
            self.changes[id].device = device;
            let entries =
                self.changes[id].directory().into_iter().flat_map(|own| own.entries.values());
            pending.extend(
                entries.filter_map(|entry| entry.now).filter(|&node| self.changes[node].is_new()),
            );
        }
    }

    /// Makes a node new, if it is still wanted and the change set has all of it.
    fn vanished(&mut self, id: NodeId) -> Result<(), Failure> {
        let node = &self.changes[id];
        if node.kind() == Kind::Directory {
            self.pending.push((id, None));
        } else if node.attributes.links == 0 {
            return Ok(());
        } else if !node
            .contents()
            .is_some_and(|contents| node.edited.contents && contents.is_whole())
        {
            return Err(self.incomplete(id));
        }
        if self.changes[id].kind() != Kind::Directory {
            let names = self.names.get_or_insert_with(|| {
                let mut names = HashMap::new();
                for node in self.changes.entries().filter_map(|(_, _, entry)| entry.now) {
                    *names.entry(node).or_default() += 1;
                }
                names
            });
            self.changes[id].attributes.links = names.get(&id).copied().unwrap_or(0);
        }
        self.changes[id].origin = None;
        Ok(())
    }

    fn add_removed(&mut self, place: &Place, stat: &Stat) -> NodeId {
        let mut node =
            Node::existing(self.changes[place.directory].volume, Some(place.clone()), stat);
        node.attributes.links = 0;
        node.directory_mut().into_iter().for_each(|directory| directory.place = None);
        let id = self.changes.add(node);
        if stat.identity.kind == Kind::Directory {
            self.pending.push((id, Some(self.changes.base_path(id))));
        }
        id
    }

    fn incomplete(&self, id: NodeId) -> Failure {
        Failure::mistake(format!(
            "{} was removed or cut short outside, and the transaction has no full copy of it: \
             put it back and try again, or drop the work with `txn abort`",
            show_path(&self.changes.shown_base_path(id))
        ))
    }
}

/// The locks that a transaction would hold if it had made `changes`, with a path for each.
pub fn locks_for(changes: &ChangeSet) -> Vec<(Key, Mode, NodeId)> {
    let mut locks = Vec::new();
    for root in &changes.volumes {
        let above = Volume::open(Path::new(&root.path)).map(|volume| volume.ancestors());
        locks.extend(
            above.into_iter().flatten().map(|id| (Key::Place(id), Mode::Shared, root.node)),
        );
    }
    for (node, id) in changes.nodes().filter_map(|(node, own)| Some((node, own.file_id()?))) {
        let own = &changes[node];
        let Some(directory) = own.directory() else {
            locks.push((Key::File(id), Mode::Exclusive, node));
            continue;
        };
        let moved = directory.place.as_ref() != own.base_place();
        locks.push((Key::Place(id), if moved { Mode::Exclusive } else { Mode::Shared }, node));
        if own.has_new_attributes() {
            locks.push((Key::File(id), Mode::Exclusive, node));
        }
        for (name, entry) in directory.entries.iter().filter(|(_, entry)| entry.base != entry.now) {
            locks.push((Key::Entry(id, name.clone()), Mode::Exclusive, entry.base.unwrap_or(node)));
        }
    }
    locks
}
