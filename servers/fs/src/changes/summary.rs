//! A change set as people think of it: paths that were added, modified, deleted or renamed.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;

use libtx::services::fs::{Change, ChangeKind};

use super::{ChangeSet, Node, NodeId, Origin, Place, join};
use crate::disk::Kind;

impl ChangeSet {
    pub fn summary(&self) -> Vec<Change> {
        let mut changes: Vec<Change> =
            self.changes_by_node().into_iter().map(|(change, _)| change).collect();
        changes.sort();
        changes
    }

    /// Each change, with the node that it is about.
    pub(super) fn changes_by_node(&self) -> Vec<(Change, NodeId)> {
        let mut changes = Vec::new();
        let mut note = |path: PathBuf, node: NodeId, kind| {
            let directory = self[node].kind() == Kind::Directory;
            changes.push((Change { path: path.into(), kind, directory }, node));
        };
        let old_path = |place: &Place| join(&self.shown_base_path(place.directory), &place.name);

        let mut lost: HashMap<NodeId, Vec<Place>> = HashMap::new();
        for (directory, name, entry) in self.changed_entries() {
            if let Some(node) = entry.base {
                lost.entry(node).or_default().push(Place::new(directory, name));
            }
        }
        let mut added = Vec::new();
        for (directory, name, entry) in self.changed_entries() {
            let Some(node) = entry.now else { continue };
            let path = join(&self.shown_path(directory), name);
            match lost.get_mut(&node).and_then(Vec::pop) {
                Some(from) => {
                    note(path, node, ChangeKind::Renamed { from: old_path(&from).into() })
                }
                None => added.push((Place::new(directory, name), path, node)),
            }
        }
        let mut deleted: HashMap<Place, NodeId> = HashMap::new();
        for (node, places) in lost {
            deleted.extend(places.into_iter().map(|place| (place, node)));
        }
        for (place, path, node) in added {
            // Saving through a temporary file replaces the file, and people call that modified.
            let is_file = |node: NodeId| self[node].kind() != Kind::Directory;
            let replaces = is_file(node) && deleted.get(&place).is_some_and(|&old| is_file(old));
            if let Some(old) = replaces.then(|| deleted.remove(&place)).flatten()
                && self[old].origin.as_ref().is_some_and(|old| has_other_mode(&self[node], old))
            {
                note(path.clone(), node, ChangeKind::Mode);
            }
            note(path, node, if replaces { ChangeKind::Modified } else { ChangeKind::Added });
        }
        for (place, node) in deleted {
            note(old_path(&place), node, ChangeKind::Deleted);
        }

        let edited: HashSet<NodeId> = self.edited_nodes().map(|(id, _)| id).collect();
        let roots = self.volumes.iter().map(|root| (root.node, None));
        let named =
            self.entries().filter_map(|(id, name, entry)| Some((entry.now?, Some((id, name)))));
        for (node, place) in roots.chain(named).filter(|(node, _)| edited.contains(node)) {
            let path = match place {
                Some((directory, name)) => join(&self.shown_path(directory), name),
                None => self.shown_path(node),
            };
            edits_of(&self[node]).for_each(|kind| note(path.clone(), node, kind));
        }
        changes
    }
}

fn has_other_mode(node: &Node, old: &Origin) -> bool {
    node.kind() == old.identity.kind && node.attributes.mode != old.attributes.mode
}

/// What differs from the base. An edit that was put back does not.
fn edits_of(node: &Node) -> impl Iterator<Item = ChangeKind> {
    let origin = node.origin.as_ref().expect("only what is from the base is edited");
    let (old, new, edited) = (&origin.attributes, &node.attributes, node.edited);
    let is_rewritten = node.contents().is_some_and(|contents| {
        (contents.kept_bytes, new.size) != (old.size, old.size)
            || contents.written.iter().next().is_some()
    });
    let sets_mtime = edited.mtime || (edited.contents && node.kind() == Kind::File);
    let has_others = (sets_mtime && new.mtime != old.mtime)
        || (edited.atime && new.atime != old.atime)
        || (new.uid, new.gid) != (old.uid, old.gid)
        || node.xattrs.values().any(|xattr| xattr.before != xattr.after);
    let kinds = [
        (is_rewritten, ChangeKind::Modified),
        (has_other_mode(node, origin), ChangeKind::Mode),
        (has_others && !is_rewritten, ChangeKind::Attributes),
    ];
    kinds.into_iter().filter_map(|(applies, kind)| applies.then_some(kind))
}
