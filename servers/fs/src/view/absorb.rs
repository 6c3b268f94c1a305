//! Making a child's changes part of its parent's view.
//!
//! The child is checked only against what the parent has changed itself. The rest it brings along
//! as it found it, so that an outside edit is met at the final commit, which keeps the work.

use std::collections::HashMap;
use std::path::PathBuf;

use super::base::mark;
use super::claims::conflict;
use super::reads::is_as_read;
use super::{Closed, View};
use crate::changes::{
    Body, ChangeSet, Contents, Directory, Entry, Node, NodeId, Place, XattrEdit, join,
};
use crate::commit::{kept, write_over};
use crate::disk::{self, Errno, Handle, Kind, Name, OFlags, Stat};
use crate::readers::Displaced;
use crate::state::staged_name;

/// The parent's node for each of the child's.
pub struct Matching(HashMap<NodeId, NodeId>);

/// What the kernel may have cached of a view, and must forget.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Stale {
    Entry(NodeId, Name),
    /// A name that it need only ask for again. Programs that are below it do not notice.
    Expired(NodeId, Name),
    Node(NodeId),
    /// A file that is open for writing has grown to end with this byte, at this offset.
    End(NodeId, u64, u8),
}

impl View {
    /// Finds the parent's nodes for a [pruned](ChangeSet::prune) child. The error is a path that
    /// the parent has changed since the child saw it.
    pub fn match_child(&mut self, child: &ChangeSet) -> Result<Matching, PathBuf> {
        let roots = child.volumes.iter().zip(&self.changes.volumes);
        let mut matching = Matching(roots.map(|(theirs, ours)| (theirs.node, ours.node)).collect());
        for (id, _) in child.nodes().filter(|(_, node)| !node.is_new()) {
            let unmatched: Vec<_> =
                child.base_ancestry(id).take_while(|id| !matching.0.contains_key(id)).collect();
            for id in unmatched.into_iter().rev() {
                let own = self
                    .match_node(&child[id], &matching)
                    .ok_or_else(|| child.shown_base_path(id))?;
                matching.0.insert(id, own);
            }
        }
        for (id, node) in child.nodes().filter(|(_, node)| !node.is_new()) {
            if self.has_outrun(matching.0[&id], node) {
                return Err(child.shown_base_path(id));
            }
        }
        for (directory, name, entry) in
            child.changed_entries().filter(|(id, ..)| !child[*id].is_new())
        {
            if !self.assume(&Place::new(matching.0[&directory], name), matching.get(entry.base)) {
                return Err(join(&child.shown_base_path(directory), name));
            }
        }
        Ok(matching)
    }

    fn match_node(&mut self, node: &Node, matching: &Matching) -> Option<NodeId> {
        let origin = node.origin.as_ref()?;
        let place =
            origin.place.as_ref().map(|at| Place::new(matching.0[&at.directory], &at.name))?;
        // A change set from the log has no devices.
        let device =
            if node.device == 0 { self.changes[place.directory].device } else { node.device };
        let stat = Stat { device, attributes: origin.attributes, ..self.stat_of(node) };
        let known = self.known.get(&(stat.id(), mark(node).1)).copied();
        let own = match known.map(|own| (own, self.changes.get(own))) {
            Some((_, None)) => return None,
            Some((own, Some(found))) if found.identity() == origin.identity && self.is_own(own) => {
                own
            }
            _ => self.node_for(place.clone(), &stat),
        };
        self.assume(&place, Some(own)).then_some(own)
    }

    /// Has `place` stand for `node`, unless the parent has made it stand for something else.
    fn assume(&mut self, place: &Place, node: Option<NodeId>) -> bool {
        if self.is_settled(place.directory, &place.name) {
            return self.changes.entry(place.directory, &place.name).and_then(|entry| entry.now)
                == node;
        }
        let entry = self.changes.entry_mut(place.directory, &place.name);
        (entry.base, entry.now) = (node, node);
        true
    }

    /// Whether the parent has changed `own` in a way that the child's `node` would undo.
    fn has_outrun(&self, own: NodeId, node: &Node) -> bool {
        let (ours, Some(origin)) = (&self.changes[own], &node.origin) else { return false };
        let (Some(entries), Some(theirs)) =
            (ours.directory().map(|own| &own.entries), node.directory())
        else {
            return !ours.attributes.same_version(&origin.attributes);
        };
        let sets_access = node.edited.mode || node.edited.owner;
        let is_added = |(name, entry): (&Name, &Entry)| {
            entry.now.is_some() && self.is_settled(own, name) && !theirs.entries.contains_key(name)
        };
        let xattr_differs = |(name, edit): (&Name, &XattrEdit)| {
            ours.xattrs.get(name).is_some_and(|own| own.after != edit.before)
        };
        (sets_access && ours.is_edited() && !ours.attributes.same_access(&origin.attributes))
            || (node.attributes.links == 0 && entries.iter().any(is_added))
            || node.xattrs.iter().any(xattr_differs)
    }

    /// Takes over the child's changes. After a failure, this view is unfit for use. The staged files
    /// are such that doing it again on the change set as it was before gives the right result.
    pub fn absorb(
        &mut self,
        child: &ChangeSet,
        Matching(mut matching): Matching,
        staged: Option<&Handle>,
    ) -> disk::Result<Vec<Stale>> {
        for (id, node) in child.nodes().filter(|(_, node)| node.is_new()) {
            let body = if node.directory().is_some() {
                Body::Directory(Directory::default())
            } else {
                node.body.clone()
            };
            let own =
                self.changes.add(Node { body, xattrs: node.xattrs.clone(), origin: None, ..*node });
            matching.insert(id, own);
        }
        let matching = Matching(matching);
        let mut stale = Vec::new();
        // Every root is in a pruned change set, also one below which nothing is changed or locked.
        let is_untouched = |node: &Node| {
            node.directory().is_some_and(|own| own.entries.is_empty() && own.place.is_none())
                && node.base_place().is_none()
                && !node.is_edited()
        };
        for (id, node) in child.nodes().filter(|(_, node)| !is_untouched(node)) {
            let own = matching.0[&id];
            // The parent, or one above it, may still have a file open that the child has removed.
            let is_reachable = node.attributes.links > 0
                || self.is(own, |live| live.lookups > 0)
                || (self.parent.is_some() && !self.changes[own].is_new());
            if let Some(contents) = node.contents().filter(|_| node.edited.contents && is_reachable)
            {
                self.absorb_contents(
                    own,
                    contents,
                    node.attributes.size,
                    staged.map(|staged| (staged, id)),
                )?;
            }
            if let (Some(ours), Some(theirs)) =
                (self.changes[own].directory_mut(), node.directory())
            {
                ours.place =
                    theirs.place.as_ref().map(|at| Place::new(matching.0[&at.directory], &at.name));
            }
            if let Some(origin) = &node.origin {
                let old_size = self.changes[own].attributes.size;
                self.changes[own].take_attributes_of(node, &origin.attributes);
                self.pin(own);
                if node.has_new_attributes() {
                    self.note_changed_unseen(own);
                }
                stale.extend(self.note_resized(own, old_size));
                stale.push(Stale::Node(own));
                let place = origin.place.as_ref().filter(|_| node.kind() != Kind::Directory);
                stale.extend(
                    place.map(|at| Stale::Entry(matching.0[&at.directory], at.name.clone())),
                );
            }
        }
        for (directory, name, theirs) in child.changed_entries() {
            let directory = matching.0[&directory];
            self.put_entry(directory, name, matching.get(theirs.now));
            stale.push(Stale::Entry(directory, name.clone()));
        }
        for (directory, name) in child.companions() {
            let place = Place::new(matching.0[&directory], name);
            if self.assume(&place, None) {
                self.put_entry(place.directory, name, None);
                stale.push(Stale::Entry(place.directory, place.name));
            }
        }
        stale.retain(
            |(Stale::Entry(node, _)
             | Stale::Expired(node, _)
             | Stale::Node(node)
             | Stale::End(node, ..))| { self.is(*node, |live| live.lookups > 0) },
        );
        Ok(stale)
    }

    /// The kernel appends at the size that it last knew, even when told that this is stale. It can
    /// be given a greater one. For a lesser one, [`append`](Self::append) makes up.
    fn note_resized(&mut self, id: NodeId, old_size: u64) -> Option<Stale> {
        let size = self.changes[id].attributes.size;
        if size == old_size || !self.is_being_written(id) {
            return None;
        }
        self.live(id).resized = true;
        let mut last = [0];
        let has_grown = size > old_size && self.read(id, size - 1, &mut last).is_ok();
        has_grown.then(|| Stale::End(id, size - 1, last[0]))
    }

    /// Makes `changes`, from another view of the same base, this one's own.
    pub fn take_on(&mut self, changes: &ChangeSet, staged: Option<&Handle>) -> super::Result<()> {
        for (key, mode, node) in kept::locks_for(changes) {
            self.lock(key, mode, || changes.shown_base_path(node))?;
        }
        let matching = self.match_child(changes).map_err(|path| conflict(&path))?;
        self.absorb(changes, matching, staged)?;
        Ok(())
    }

    /// Makes an existing node the transaction's own. It has the locks for that already.
    pub(super) fn pin(&mut self, id: NodeId) {
        let node = &self.changes[id];
        let (is_directory, has_new_attributes) =
            (node.kind() == Kind::Directory, node.has_new_attributes());
        let live = self.live(id);
        live.placed |= is_directory;
        live.watch.held |= !is_directory || has_new_attributes;
        live.watch.outdated &= is_directory;
        self.default_acls.remove(&id);
    }

    fn absorb_contents(
        &mut self,
        own: NodeId,
        theirs: &Contents,
        size: u64,
        source: Option<(&Handle, NodeId)>,
    ) -> disk::Result<()> {
        let source =
            source.filter(|_| theirs.staged).map(|(directory, id)| (directory, staged_name(id)));
        if theirs.staged && source.is_none() {
            return Err(Errno::NOENT);
        }
        let (directory, name) = (self.work.directory()?, staged_name(own));
        // The kernel would go on writing to a lent file that had been replaced.
        let is_lent = self.is_lent(own);
        let was_edited = self.changes[own].edited.contents;
        let ours = self.changes[own].contents_mut().ok_or(Errno::INVAL)?;
        let replaces = (theirs.is_whole() && !is_lent) || !ours.staged;
        // Where the parent has written, the child found the parent's bytes and not the real ones.
        let inherited = theirs.expected().iter().flat_map(|(start, bytes)| {
            let end = ours.kept_bytes.min(start + bytes.len() as u64);
            ours.written.gaps(*start..end.max(*start)).map(move |gap| {
                (gap.start, bytes[(gap.start - start) as usize..(gap.end - start) as usize].into())
            })
        });
        let inherited = Vec::from_iter(inherited);
        let stands_alone = theirs.is_only_patched() && (ours.is_only_patched() || !was_edited);
        if !inherited.is_empty() {
            ours.patch.get_or_insert_default().expected.extend(inherited);
        }
        ours.set_only_patched(stands_alone);
        ours.kept_bytes = ours.kept_bytes.min(theirs.kept_bytes);
        theirs.written.iter().for_each(|range| ours.written.insert(range));
        ours.written.truncate(ours.kept_bytes);
        ours.reserved.truncate(theirs.kept_bytes);
        theirs.reserved.iter().for_each(|range| ours.reserved.insert(range));
        if replaces {
            (ours.staged, ours.copied) = (theirs.staged, theirs.copied);
            self.live(own).staged = None;
            directory.remove_tree(&name)?;
            return source.map_or(Ok(()), |(from, theirs)| from.link(&theirs, &directory, &name));
        }
        let file = directory.open(&name, OFlags::RDONLY)?;
        let before = file.stat()?;
        let mut displaced = None;
        if self.shared.readers.has_any(before.id()) {
            let (copy, ranges) =
                (directory.create_unnamed_file()?, theirs.displaced(before.attributes.size));
            ranges.iter().try_for_each(|range| file.copy_data(&copy, range))?;
            displaced = Some(Displaced { file: copy, ranges });
        }
        let staged = source.map(|(from, theirs)| from.open(&theirs, OFlags::RDONLY)).transpose()?;
        match is_lent {
            true => self.write_over_lent(own, staged.as_ref(), theirs, size)?,
            false => write_over(&file, staged.as_ref(), theirs, size)?,
        }
        self.shared.readers.follow(&before, &file.stat()?.attributes, displaced);
        Ok(())
    }

    /// Drops the new files that a child has removed, unless a program still has them.
    pub fn drop_unreachable(&mut self, stale: impl IntoIterator<Item = NodeId>) {
        stale.into_iter().for_each(|node| self.forget(node, 0));
    }

    /// What a child has seen, its parent has seen: the child may have told it.
    pub fn inherit_sightings(&mut self, child: &Closed) {
        let own = |id: NodeId| self.known.get(&mark(&child.changes[id])).copied();
        let mut seen = Vec::new();
        for (directory, name, entry) in
            child.changes.entries().filter(|(.., entry)| entry.watch.was_looked_up())
        {
            let Some(ours) = own(directory).filter(|&id| self.changes.get(id).is_some()) else {
                continue;
            };
            let now = self.changes.entry(ours, name).and_then(|entry| entry.now);
            let origin = entry.base.and_then(|id| child.changes[id].origin.as_ref());
            let is_same = is_as_read(origin, now.map(|id| self.stat_of(&self.changes[id])));
            seen.push((ours, name, entry.watch.outdated || !is_same));
        }
        let listed =
            child.listed.iter().filter_map(|&directory| own(directory)).collect::<Vec<_>>();
        for (directory, name, is_outdated) in seen {
            if !self.is_settled(directory, name) {
                self.changes.entry_mut(directory, name);
                self.update_watches(directory, name, |watch| watch.see());
                if is_outdated {
                    self.update_watches(directory, name, |watch| watch.outdated = true);
                }
            }
        }
        listed.into_iter().for_each(|directory| self.note_listed(directory));
    }
}

impl Matching {
    fn get(&self, node: Option<NodeId>) -> Option<NodeId> {
        node.map(|node| self.0[&node])
    }

    pub fn nodes(&self) -> Vec<NodeId> {
        self.0.values().copied().collect()
    }
}
