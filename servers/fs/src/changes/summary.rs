//! A change set as people think of it: paths that were added, modified, deleted or renamed.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;

use libtx::services::fs::{Change, ChangeKind};

use super::{ChangeSet, Node, NodeId, Place, join};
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
            if replaces {
                deleted.remove(&place);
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
            let Some(kind) = edit_of(&self[node]) else { continue };
            match place {
                Some((directory, name)) => {
                    note(join(&self.shown_path(directory), name), node, kind)
                }
                None => note(self.shown_path(node), node, kind),
            }
        }
        changes
    }
}

fn edit_of(node: &Node) -> Option<ChangeKind> {
    if node.edited.contents && node.kind() == Kind::File {
        return Some(ChangeKind::Modified);
    }
    node.has_new_attributes().then_some(ChangeKind::Attributes)
}
