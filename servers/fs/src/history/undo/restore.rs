//! Changes what a commit left into what it found.

use std::collections::HashMap;
use std::path::Path;

use libtx::Failure;
use libtx::text::show_path;

use super::check::{enter, may_link};
use super::{Builder, refusal};
use crate::changes::{Body, Contents, Node, NodeId, Place, Root, XattrEdit, join};
use crate::disk::{self, Account, Attributes, Errno, Kind, OFlags, Stat};
use crate::history::lineage::Version;
use crate::history::record::{self, Description, Item, Removed};
use crate::state::displaced_name;
use crate::view::CAPABILITIES;

impl Builder<'_> {
    pub(super) fn restore(&mut self) -> Result<(), Failure> {
        let items = &self.undo.inverse.items;
        let mut pending: Vec<NodeId> = self.nodes.keys().copied().collect();
        pending.sort_unstable();
        for &id in &pending {
            self.restore_in_place(id)?;
        }
        let changed_names =
            |id: NodeId| items.at(id).names.into_iter().filter(|at| at.before != at.after);
        for &id in &pending {
            changed_names(id).for_each(|naming| self.detach(self.nodes[&id], &naming.name));
        }
        let mut gained = Vec::new();
        while let Some(id) = pending.pop() {
            for naming in changed_names(id) {
                let Some(child) = naming.before else { continue };
                let place = Place { directory: self.nodes[&id], name: naming.name };
                if !self.nodes.contains_key(&child) {
                    let node = self.bring_back(child, &place)?;
                    self.nodes.insert(child, node);
                    pending.push(child);
                }
                self.attach(&place, self.nodes[&child]);
                gained.push((self.nodes[&child], place));
            }
        }
        self.check_links(&gained)?;
        let restored = self.nodes.iter().filter(|(id, _)| !self.touched.contains(id)).filter_map(
            |(id, &node)| {
                let (identity, attributes) = items.at(*id).before?;
                let is_same = self.reversal.changes[node].origin.as_ref().map(|at| at.identity);
                let needs_alias = identity.kind != Kind::Directory || is_same != Some(identity);
                needs_alias.then(|| (node, Version::new(identity, &attributes)))
            },
        );
        self.reversal.intent.restores = restored.collect();
        Ok(())
    }

    fn restore_in_place(&mut self, id: NodeId) -> Result<(), Failure> {
        let (item, node_id) = (&self.undo.inverse.items.at(id), self.nodes[&id]);
        let changes = &self.reversal.changes;
        let (found, path) = (changes[node_id].attributes, changes.shown_base_path(node_id));
        let is_own = Account::get().acts_for(found.uid);
        let Some((_, before)) = item.before else {
            // With this, the commit may open the directory up in order to empty it.
            self.reversal.changes[node_id].edited.mode = is_own && found.kind() == Kind::Directory;
            return Ok(());
        };
        let mut restored = self.reversal.changes[node_id].clone();
        let node = &mut restored;
        (node.edited.mode, node.edited.owner) = (item.edited.mode, item.edited.owner);
        if item.edited.mode || item.edited.owner || found.kind() != Kind::Directory {
            self.restore_access(&mut node.attributes, &before, &found, &path);
        }
        node.edited.atime = item.edited.atime && is_own;
        node.attributes.atime = before.atime;
        for (name, edit) in &item.xattrs {
            if self.may_set(name, edit.before.is_some(), &path) {
                let (before, after) = (edit.after.clone(), edit.before.clone());
                node.xattrs.insert(name.clone(), XattrEdit { before, after });
            }
        }
        if let Some(overwritten) = &item.overwritten {
            let source = overwritten.has_displaced.then(|| displaced_name(id));
            source.iter().try_for_each(|name| self.undo.part(name, &path).map(drop))?;
            let (kept_bytes, written) = (overwritten.kept_bytes, overwritten.ranges.clone());
            let staged = source.is_some() || written.total() > 0;
            node.body = Body::File(Contents { kept_bytes, written, staged, ..Contents::default() });
            self.reversal.staged.extend(staged.then_some((node_id, source)));
            (node.attributes.size, node.edited.contents) = (before.size, true);
        }
        if item.edited.contents && found.kind() == Kind::Directory {
            node.contents_changed(self.now);
        }
        let stamp = self.undo.stamps.get(id);
        // The time of a later change to another entry of a directory must not be taken back.
        let is_disturbed = stamp.is_some_and(|stamp| stamp.mtime != found.mtime);
        if (item.edited.mtime || node.edited.contents)
            && !(is_disturbed && found.kind() == Kind::Directory)
        {
            if is_own {
                let just_before = stamp.and_then(|stamp| stamp.mtime_before);
                (node.attributes.mtime, node.edited.mtime) =
                    (just_before.unwrap_or(before.mtime), true);
            } else {
                self.caveat(&path, "keeps a new modification time, as it is not yours");
            }
        }
        self.reversal.changes[node_id] = restored;
        Ok(())
    }

    /// Gives `attributes` the mode and owner of `before`, as far as the user may. Without any right
    /// a file can have the owner and group of `given`.
    fn restore_access(
        &mut self,
        attributes: &mut Attributes,
        before: &Attributes,
        given: &Attributes,
        path: &Path,
    ) {
        let account = Account::get();
        (attributes.mode, attributes.uid, attributes.gid) = (before.mode, before.uid, before.gid);
        if !account.acts_for(before.uid) && before.uid != given.uid {
            attributes.uid = given.uid;
            self.caveat(path, &format!("is yours now: it belonged to user {}", before.uid));
        }
        if !account.is_in(before.gid) && before.gid != given.gid {
            attributes.gid = given.gid;
            self.caveat(path, &format!("has another group now: it had group {}", before.gid));
        }
        if !attributes.same_access(before) && before.kind() != Kind::Directory {
            attributes.mode &= !(libc::S_ISUID | libc::S_ISGID);
        }
    }

    fn may_set(&mut self, xattr: &[u8], has_value: bool, path: &Path) -> bool {
        let refused = has_value && xattr == CAPABILITIES && Account::get().uid != 0;
        if refused {
            self.caveat(path, "has lost its capabilities, which only root can set");
        }
        !refused
    }

    fn caveat(&mut self, path: &Path, text: &str) {
        self.reversal.caveats.push(format!("{} {text}", show_path(path)));
    }

    fn detach(&mut self, directory: NodeId, name: &[u8]) {
        let changes = &mut self.reversal.changes;
        let Some(id) = changes.entry_mut(directory, name).now.take() else { return };
        let node = &mut changes[id];
        node.attributes.links = match node.directory_mut() {
            Some(directory) => {
                directory.place = None;
                0
            }
            None => node.attributes.links.saturating_sub(1),
        };
    }

    fn attach(&mut self, place: &Place, id: NodeId) {
        let changes = &mut self.reversal.changes;
        changes.entry_at(place).now = Some(id);
        changes[id].attributes.links += 1;
        changes[id].directory_mut().into_iter().for_each(|own| own.place = Some(place.clone()));
    }

    /// Makes a node, with no name yet, for an item that the commit removed from `place`.
    fn bring_back(&mut self, id: NodeId, place: &Place) -> Result<NodeId, Failure> {
        let (undo, changes) = (self.undo, &self.reversal.changes);
        let item = &undo.inverse.items.at(id);
        let path = join(&changes.shown_path(place.directory), &place.name);
        let (Some((_, before)), Some(removed)) = (&item.before, &item.removed) else {
            return Err(refusal(undo.commit, &[path]));
        };
        let name = match removed {
            Removed::Moved => record::moved_name(id),
            Removed::Copied { description, lingers } => {
                if *lingers {
                    self.caveat(&path, "is a copy now: it was a hard link to a file that has changed or is not in the volume");
                }
                return self.make_again(item, description, record::copy_name(id), place, &path);
            }
        };
        let stat = undo.part(&name, &path)?;
        if !stat.attributes.same_contents(before) {
            return Err(refusal(undo.commit, &[path]));
        }
        let parent = &changes[place.directory];
        let is_near =
            (stat.mount, stat.device) == (self.roots[parent.volume].1.mount, parent.device);
        let stamped = undo.stamps.get(id).map(|stamp| stamp.version);
        if stamped.is_some_and(|was| {
            was.is_of(stat.identity) && was != Version::new(stat.identity, &stat.attributes)
        }) {
            self.touched.insert(id);
            self.caveat(&path, "may differ: it was touched in history, as through a descriptor that was still open");
        }
        if is_near {
            return self.move_back(&name, &stat, before);
        }
        // The state directory or the volume has moved to another mount.
        let file = undo.directory.open(&name, OFlags::PATH);
        let description = file.and_then(|file| Description::of(&file, before.kind()));
        let description = description.map_err(|errno| disk::failure("read", &undo.path, errno))?;
        self.make_again(item, &description, name, place, &path)
    }

    /// The record takes part as one more volume, so the inode leaves it by the very rename that
    /// gives it its name.
    fn move_back(
        &mut self,
        name: &[u8],
        stat: &Stat,
        before: &Attributes,
    ) -> Result<NodeId, Failure> {
        let (undo, reversal) = (self.undo, &mut self.reversal);
        let changes = &mut reversal.changes;
        let volume = *reversal.intent.record_volume.get_or_insert(changes.volumes.len());
        if volume == changes.volumes.len() {
            let cannot_read = |errno| disk::failure("read", &undo.path, errno);
            let root = undo.directory.reopen(OFlags::PATH).map_err(cannot_read)?;
            let stat = root.stat().map_err(cannot_read)?;
            let node = changes.add(Node::existing(volume, None, &stat));
            changes.volumes.push(Root { path: undo.path.clone().into(), node });
            self.roots.push((root, stat));
        }
        let record = changes.volumes[volume].node;
        let id = enter(changes, Place::new(record, name), stat, None);
        // The commit may have widened its mode before it removed it.
        changes[id].edited.mode = stat.attributes.mode != before.mode;
        changes[id].attributes.mode = before.mode;
        self.detach(record, name);
        Ok(id)
    }

    /// `source` is the file of the record that has its bytes.
    fn make_again(
        &mut self,
        item: &Item,
        description: &Description,
        source: Vec<u8>,
        place: &Place,
        path: &Path,
    ) -> Result<NodeId, Failure> {
        let (identity, before) = item.before.expect("what was removed was there");
        let staged = identity.kind == Kind::File && before.size > 0;
        if staged {
            self.undo.part(&source, path)?;
        }
        let (parent, account) = (&self.reversal.changes[place.directory], Account::get());
        let inherits = parent.attributes.mode & libc::S_ISGID != 0;
        let gid = if inherits { parent.attributes.gid } else { account.gid };
        let attributes = Attributes { links: 0, uid: account.uid, gid, ..before };
        let like = Stat { device: parent.device, mount: 0, identity, attributes, frozen: false };
        let mut node = Node::existing(parent.volume, None, &like);
        node.origin = None;
        self.restore_access(&mut node.attributes, &before, &attributes, path);
        match &mut node.body {
            Body::File(contents) => *contents = Contents { staged, ..Contents::default() },
            Body::Symlink(target) => target.clone_from(&description.target),
            Body::Directory(_) | Body::Special => {}
        }
        for (name, value) in &description.xattrs {
            if self.may_set(name, true, path) {
                let after = Some(value.clone());
                node.xattrs.insert(name.clone(), XattrEdit { before: None, after });
            }
        }
        let id = self.reversal.changes.add(node);
        self.reversal.staged.extend(staged.then_some((id, Some(source))));
        Ok(id)
    }

    /// A view refuses a link that apply could not make. For an undo, this does.
    fn check_links(&self, gained: &[(NodeId, Place)]) -> Result<(), Failure> {
        let changes = &self.reversal.changes;
        let mount_of = |id: NodeId| self.roots[changes[id].volume].1.mount;
        let mut lost: HashMap<(NodeId, u64), u32> = HashMap::new();
        for (directory, _, entry) in changes.changed_entries() {
            entry
                .base
                .iter()
                .for_each(|&id| *lost.entry((id, mount_of(directory))).or_default() += 1);
        }
        for (id, place) in gained.iter().filter(|(id, _)| !changes[*id].is_new()) {
            let mount = mount_of(place.directory);
            if let Some(renames @ 1..) = lost.get_mut(&(*id, mount)) {
                *renames -= 1;
                continue;
            }
            let root = &self.roots[changes[*id].volume].0;
            let allowed =
                root.open(&changes.base_path(*id), OFlags::PATH).and_then(|file| {
                    match (may_link(&file, &file.stat()?), mount_of(*id) == mount) {
                        (false, _) => Err(Errno::PERM),
                        (_, false) => Err(Errno::XDEV),
                        _ => Ok(()),
                    }
                });
            let path = || join(&changes.shown_path(place.directory), &place.name);
            allowed.map_err(|errno| disk::failure("make the hard link", &path(), errno))?;
        }
        Ok(())
    }
}
