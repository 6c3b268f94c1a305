//! Cutting a change set in two: a part to commit now, and a rest that lies over the result.
//!
//! A file goes whole, with all its names. So the rest depends on the part only for directories.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::path::Path;

use libtx::services::fs::{Change, ChangeKind};
use libtx::text::show_path;
use serde::{Deserialize, Serialize};

use super::{ChangeSet, Edited, Entry, Node, NodeId, Origin, Place};
use crate::disk::{Attributes, Kind};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rest {
    pub changes: ChangeSet,
    /// Directories whose origins are known only once the part is applied.
    pub unknown: Vec<NodeId>,
}

impl ChangeSet {
    /// `paths` are as [`summary`](Self::summary) has them. The error says why they cannot go alone.
    pub fn split(&self, paths: &HashSet<OsString>) -> Result<(Self, Rest), String> {
        let mut chosen = self.choose(paths)?;
        self.keep_full_directories(&mut chosen)?;
        self.add_holding_directories(&mut chosen)?;
        let goes = |entry: &Entry| {
            entry.base != entry.now
                && chosen.contains(&entry.now.or(entry.base).expect("they differ"))
        };

        let (mut part, mut rest) = (self.clone(), self.clone());
        let mut unknown = Vec::new();
        for (id, node) in self.nodes() {
            let entries =
                || node.directory().into_iter().flat_map(|directory| directory.entries.values());
            let (some_go, some_stay) = (
                entries().any(goes),
                entries().any(|entry| entry.base != entry.now && !goes(entry)),
            );
            if let (Some(going), Some(staying)) =
                (part[id].directory_mut(), rest[id].directory_mut())
            {
                going.entries.values_mut().filter(|entry| !goes(entry)).for_each(|entry| {
                    entry.was_removed &= entry.base == entry.now;
                    entry.now = entry.base;
                });
                staying
                    .entries
                    .values_mut()
                    .filter(|entry| goes(entry))
                    .for_each(|entry| (entry.base, entry.was_removed) = (entry.now, false));
            }
            if chosen.contains(&id) {
                rest[id].mark_committed(some_stay);
                unknown.push(id);
            } else {
                part[id].mark_unchanged(some_go);
                rest[id].edited.contents &= some_stay || !some_go;
            }
        }
        part.prune();
        rest.prune();
        unknown.retain(|&id| rest.get(id).is_some());
        Ok((part, Rest { changes: rest, unknown }))
    }

    /// The nodes whose changes are at `paths`. Nodes that follow each other at a name go together.
    fn choose(&self, paths: &HashSet<OsString>) -> Result<HashSet<NodeId>, String> {
        let mut groups = Groups::default();
        for (.., entry) in self.changed_entries() {
            entry.base.zip(entry.now).into_iter().for_each(|(one, other)| groups.join(one, other));
        }
        let items = self.changes_by_node();
        // An edit is listed under every name of the file, and any of them selects it.
        let is_edit = |kind: &ChangeKind, id: NodeId| {
            matches!(kind, ChangeKind::Modified | ChangeKind::Mode | ChangeKind::Attributes)
                && !self[id].is_new()
        };
        let edits: HashSet<NodeId> = items
            .iter()
            .filter(|(change, id)| is_edit(&change.kind, *id) && paths.contains(&change.path))
            .map(|(_, id)| *id)
            .collect();
        let (mut taken, mut left) = (HashMap::new(), HashMap::new());
        for (change, id) in &items {
            let from =
                if let ChangeKind::Renamed { from } = &change.kind { Some(from) } else { None };
            for path in from.into_iter().chain([&change.path]) {
                let is_taken =
                    paths.contains(path) || (is_edit(&change.kind, *id) && edits.contains(id));
                let renames = if is_taken { &mut taken } else { &mut left }
                    .entry(groups.find(*id))
                    .or_insert((path, false));
                renames.1 |= from.is_some();
            }
        }
        let mut split: Vec<_> =
            taken.iter().filter_map(|(group, one)| Some((one, left.get(group)?))).collect();
        split.sort();
        if let Some(((taken, is_renamed), (left, is_renamed_too))) = split.first() {
            let (taken, left) = (show_path(Path::new(taken)), show_path(Path::new(left)));
            let what =
                if *is_renamed || *is_renamed_too { "a rename" } else { "the names of one file" };
            return Err(format!(
                "that would split {what}: {taken} is selected and {left} is not; select both or neither"
            ));
        }
        let all = self.nodes().map(|(id, _)| id);
        let mut chosen = all.filter(|&id| taken.contains_key(&groups.find(id))).collect();
        self.add_unlisted(&items, &mut chosen);
        Ok(chosen)
    }

    /// No path selects an edit that is not listed, such as the time of a directory in which a file
    /// came and went. It goes if all does in the nearest subdirectory around it that has changes.
    fn add_unlisted(&self, items: &[(Change, NodeId)], chosen: &mut HashSet<NodeId>) {
        let mut all_go: HashMap<&Path, bool> = HashMap::new();
        for (change, id) in items {
            let from =
                if let ChangeKind::Renamed { from } = &change.kind { Some(from) } else { None };
            let paths = from.into_iter().chain([&change.path]).map(Path::new);
            for above in paths.flat_map(Path::ancestors) {
                *all_go.entry(above).or_insert(true) &= chosen.contains(id);
            }
        }
        let listed: HashSet<NodeId> = items.iter().map(|(_, id)| *id).collect();
        for (id, node) in self.edited_nodes().filter(|(id, _)| !listed.contains(id)) {
            let (path, root) = (self.shown_path(id), Path::new(&self.volumes[node.volume].path));
            let mut around = path.ancestors().take_while(|&above| above != root);
            if around.find_map(|above| all_go.get(above)) == Some(&true) {
                chosen.insert(id);
            }
        }
    }

    /// A directory cannot be removed while it holds something whose removal is not chosen.
    fn keep_full_directories(&self, chosen: &mut HashSet<NodeId>) -> Result<(), String> {
        let is_removed = |node: &Node| {
            node.kind() == Kind::Directory && !node.is_new() && node.attributes.links == 0
        };
        let mut removed: Vec<NodeId> =
            self.nodes().filter(|(_, node)| is_removed(node)).map(|(id, _)| id).collect();
        removed.sort_by_cached_key(|&id| std::cmp::Reverse(self.base_ancestry(id).count()));
        for id in removed {
            let mut held =
                self[id].directory().into_iter().flat_map(|directory| directory.entries.values());
            if held.any(|entry| entry.base.is_some_and(|node| !chosen.contains(&node)))
                && chosen.remove(&id)
            {
                let entry = self[id]
                    .base_place()
                    .and_then(|place| self.entry(place.directory, &place.name));
                if entry.is_some_and(|entry| entry.now.is_some()) {
                    return Err(needs(
                        &self.shown_base_path(id),
                        "is replaced, so all that it held goes with it",
                    ));
                }
            }
        }
        Ok(())
    }

    /// A new name needs the directories above it to be where they end up.
    fn add_holding_directories(&self, chosen: &mut HashSet<NodeId>) -> Result<(), String> {
        let is_chosen = |entry: &Entry| entry.now.is_some_and(|node| chosen.contains(&node));
        let mut pending: Vec<NodeId> = self
            .changed_entries()
            .filter(|(.., entry)| is_chosen(entry))
            .map(|(id, ..)| id)
            .collect();
        let mut checked = HashSet::new();
        while let Some(id) = pending.pop() {
            let Some(place) = self[id].directory().and_then(|directory| directory.place.as_ref())
            else {
                continue;
            };
            if !checked.insert(id) {
                continue;
            }
            let base = self.entry(place.directory, &place.name).and_then(|entry| entry.base);
            if base != Some(id) && chosen.insert(id) && (base.is_some() || !self[id].is_new()) {
                let why = if self[id].is_new() { "replaces something" } else { "is renamed" };
                return Err(needs(
                    &self.shown_path(id),
                    &format!("{why}, and holds what is selected"),
                ));
            }
            pending.push(place.directory);
        }
        Ok(())
    }
}

fn needs(path: &Path, why: &str) -> String {
    format!("the directory {} {why}: select it too, or none of it", show_path(path))
}

impl Node {
    /// Whether a commit could write in this directory only by first changing its mode.
    fn is_closed(&self) -> bool {
        self.attributes.mode & 0o700 != 0o700
    }

    /// Puts it back as the base has it. `entries_change` is for a directory.
    fn mark_unchanged(&mut self, entries_change: bool) {
        let Some(origin) = &self.origin else { return };
        let (place, mtime, was_moded) =
            (origin.place.clone(), self.attributes.mtime, self.edited.mode);
        let mtime =
            if entries_change && !self.edited.mtime { mtime } else { origin.attributes.mtime };
        self.attributes = Attributes { mtime, ..origin.attributes };
        let mode = entries_change && was_moded && self.is_closed();
        self.edited = Edited { contents: entries_change, mode, ..Edited::default() };
        self.xattrs.clear();
        self.directory_mut().into_iter().for_each(|directory| directory.place = place.clone());
    }

    /// Makes what it is now its base.
    fn mark_committed(&mut self, entries_change: bool) {
        let place: Option<Place> = self.directory().and_then(|directory| directory.place.clone());
        let place = place.or_else(|| self.base_place().cloned());
        self.origin =
            Some(Origin { place, identity: self.identity(), attributes: self.attributes });
        let (mode, mtime) =
            (entries_change && self.is_closed(), entries_change && self.edited.mtime);
        self.edited = Edited { contents: entries_change, mode, mtime, ..Edited::default() };
        self.xattrs.clear();
    }
}

/// Disjoint sets of nodes.
#[derive(Default)]
struct Groups(HashMap<NodeId, NodeId>);

impl Groups {
    fn find(&mut self, node: NodeId) -> NodeId {
        let mut root = node;
        while let Some(&next) = self.0.get(&root) {
            root = next;
        }
        let mut step = node;
        while step != root {
            step = self.0.insert(step, root).expect("it leads to the root");
        }
        root
    }

    fn join(&mut self, one: NodeId, other: NodeId) {
        let (one, other) = (self.find(one), self.find(other));
        if one != other {
            self.0.insert(one, other);
        }
    }
}
