//! Lays a stored change set over the volumes as they are now.

use std::path::{Path, PathBuf};

use libtx::Failure;
use libtx::text::show_path;

use crate::changes::{ChangeSet, Entry, Node, NodeId, Place};
use crate::disk::{self, Errno, Handle, Kind, OFlags, Stat};
use crate::locks::{Key, Mode};
use crate::volume::Volume;

/// Finds out which device each node is on. With `force`, also makes what is there now the base, so
/// that a commit overwrites every outside edit to what the change set changes.
pub fn rebase(changes: &mut ChangeSet, force: bool) -> Result<(), Failure> {
    for volume in changes.volumes.clone() {
        let path = Path::new(&volume.path);
        let opened = Handle::open_directory(path).and_then(|root| Ok((root.stat()?, root)));
        let (stat, root) = match opened {
            Err(Errno::NOENT) if !force => continue,
            opened => opened.map_err(|errno| disk::failure("open", path, errno))?,
        };
        let mut rebase = Rebase { changes, force, pending: Vec::new() };
        rebase.found(volume.node, &stat)?;
        while let Some((directory, path)) = rebase.pending.pop() {
            let shown = rebase.changes.shown_base_path(directory);
            let cannot_read = |errno| disk::failure("read", &shown, errno);
            let open =
                path.map(|path| root.open(&path, OFlags::PATH)).transpose().map_err(cannot_read)?;
            for (name, stat) in rebase.look(directory, open.as_ref()).map_err(cannot_read)? {
                rebase.entry(Place { directory, name }, stat)?;
            }
        }
    }
    Ok(())
}

struct Rebase<'a> {
    changes: &'a mut ChangeSet,
    force: bool,
    /// Directories to go through, with their paths if they still exist.
    pending: Vec<(NodeId, Option<Vec<u8>>)>,
}

impl Rebase<'_> {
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
        let Entry { base, now, .. } = *self.changes.entry_mut(place.directory, &place.name);
        let is_origin = base.is_some_and(|node| self.changes[node].base_place() == Some(&place));
        match (base, real) {
            (Some(node), Some(stat))
                if is_origin && self.changes[node].kind() == stat.identity.kind =>
            {
                return self.found(node, &stat);
            }
            // Another name of a file, which its first name speaks for.
            (Some(node), real) if !is_origin => {
                let identity = self.changes[node].origin.as_ref().map(|origin| origin.identity);
                if identity.is_some() && identity == real.map(|stat| stat.identity) {
                    return Ok(());
                }
                if base == now && self.force {
                    let directory = self.changes[place.directory].directory_mut();
                    directory.expect("it has entries").entries.remove(&place.name);
                    return Ok(());
                }
            }
            _ => {}
        }
        if !self.force {
            return Ok(());
        }
        if let Some(node) = base.filter(|_| is_origin) {
            self.vanished(node)?;
        }
        let stranger = real.map(|stat| self.add_removed(&place, &stat));
        self.changes.entry_mut(place.directory, &place.name).base = stranger;
        Ok(())
    }

    fn found(&mut self, id: NodeId, stat: &Stat) -> Result<(), Failure> {
        let path = self.changes.base_path(id);
        self.set_device(id, stat.device);
        if stat.identity.kind == Kind::Directory {
            self.pending.push((id, Some(path)));
        }
        let node = &mut self.changes[id];
        let Some(origin) = node.origin.as_mut().filter(|_| self.force) else { return Ok(()) };
        let same =
            origin.identity == stat.identity && origin.attributes.same_contents(&stat.attributes);
        let links =
            (node.attributes.links + stat.attributes.links).saturating_sub(origin.attributes.links);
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
            _ => {}
        }
        self.rebase_xattrs(id)
    }

    fn rebase_xattrs(&mut self, id: NodeId) -> Result<(), Failure> {
        let path = self.changes.shown_base_path(id);
        let root = PathBuf::from(&self.changes.volumes[self.changes[id].volume].path);
        let relative = self.changes.base_path(id);
        for (name, edit) in &mut self.changes[id].xattrs {
            let file =
                Handle::open_directory(&root).and_then(|root| root.open(&relative, OFlags::PATH));
            let value = file.and_then(|file| file.xattr(name));
            edit.before = value.map_err(|errno| disk::failure("read", &path, errno))?;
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
