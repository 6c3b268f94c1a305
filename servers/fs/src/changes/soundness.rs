//! What all code that takes a change set relies on. A checksum shows only that a stored one is what
//! was written, and one that breaks these rules would crash the server at every start.

use std::collections::HashSet;
use std::hash::Hash;

use super::{Body, ChangeSet, Node, NodeId, Place};
use crate::disk::Kind;

impl ChangeSet {
    pub fn is_sound(&self) -> bool {
        let is_root = |id| {
            self.get(id).is_some_and(|node| {
                node.directory().is_some() && !node.is_new() && node.base_place().is_none()
            })
        };
        let ids = || self.nodes().map(|(id, _)| id);
        self.volumes.iter().all(|root| is_root(root.node))
            && self.nodes().all(|(_, node)| self.is_sound_node(node))
            && has_no_cycle(ids(), |id| Some(self[id].base_place()?.directory))
            && has_no_cycle(ids(), |id| Some(self[id].directory()?.place.as_ref()?.directory))
    }

    fn is_sound_node(&self, node: &Node) -> bool {
        let is_place = |place: &Place| {
            is_name(&place.name) && self.get(place.directory).and_then(Node::directory).is_some()
        };
        let is_from_base =
            |id: NodeId| self.get(id).is_some_and(|node| node.base_place().is_some());
        let (kind, is_body_sound) = match &node.body {
            Body::File(contents) => (Kind::File, contents.is_sound()),
            Body::Symlink(_) => (Kind::Symlink, true),
            Body::Special => (Kind::Special, true),
            Body::Directory(own) => {
                let are_entries_sound = own.entries.iter().all(|(name, entry)| {
                    let is_known = |id| is_from_base(id) || self.get(id).is_some_and(Node::is_new);
                    is_name(name)
                        && entry.base.is_none_or(|id| is_from_base(id) && !node.is_new())
                        && entry.now.is_none_or(is_known)
                });
                let is_empty = || own.entries.values().all(|entry| entry.now.is_none());
                let is_placed = own.place.as_ref().map_or(!node.is_new() || is_empty(), is_place);
                (Kind::Directory, are_entries_sound && is_placed)
            }
        };
        is_body_sound
            && [node.kind(), node.identity().kind] == [kind; 2]
            && node.volume < self.volumes.len()
            && node.base_place().is_none_or(|at| is_place(at) && !self[at.directory].is_new())
    }
}

/// Whether it names an entry, and so cannot lead out of its directory.
pub fn is_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/')
}

/// Whether following `above` comes to an end, from each of `starts`.
pub fn has_no_cycle<T: Copy + Eq + Hash>(
    mut starts: impl Iterator<Item = T>,
    above: impl Fn(T) -> Option<T>,
) -> bool {
    let mut ending = HashSet::new();
    starts.all(|start| {
        let (mut way, mut next) = (HashSet::new(), above(start));
        while let Some(step) = next.filter(|step| !ending.contains(step)) {
            if !way.insert(step) {
                return false;
            }
            next = above(step);
        }
        ending.extend(way);
        true
    })
}
