//! Where a change set keeps its nodes: side by side in one allocation, so that the memory of a large
//! one goes back to the system as soon as it is dropped.

use std::fmt;
use std::num::NonZeroUsize;

use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Node, NodeId};

#[derive(Clone, Debug, Default)]
pub struct Nodes {
    /// By id, one more than the index of its slot. Ids are never reused, but slots are.
    places: Vec<Option<NonZeroUsize>>,
    slots: Vec<Option<Node>>,
    free_slots: Vec<usize>,
}

impl Nodes {
    pub fn next_id(&self) -> NodeId {
        NodeId(self.places.len() as u64)
    }

    /// `id` must not be less than [`next_id`](Self::next_id).
    pub fn put(&mut self, id: NodeId, node: Node) {
        assert!(id >= self.next_id());
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.slots[slot] = Some(node);
        self.places.resize(id.0 as usize, None);
        self.places.push(NonZeroUsize::new(slot + 1));
    }

    pub fn remove(&mut self, id: NodeId) {
        if let Some(slot) = self.slot(id) {
            (self.places[id.0 as usize], self.slots[slot]) = (None, None);
            self.free_slots.push(slot);
        }
    }

    fn slot(&self, id: NodeId) -> Option<usize> {
        Some((*self.places.get(id.0 as usize)?)?.get() - 1)
    }

    pub fn get(&self, id: NodeId) -> Option<&Node> {
        self.slots[self.slot(id)?].as_ref()
    }

    pub fn get_mut(&mut self, id: NodeId) -> Option<&mut Node> {
        let slot = self.slot(id)?;
        self.slots[slot].as_mut()
    }

    /// Every id that has been given out.
    pub fn ids(&self) -> impl ExactSizeIterator<Item = NodeId> + use<> {
        (0..self.places.len()).map(|index| NodeId(index as u64))
    }
}

/// They are stored by id, with a gap for each that was removed.
impl Serialize for Nodes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.ids().map(|id| self.get(id)))
    }
}

impl<'de> Deserialize<'de> for Nodes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Self::default())
    }
}

impl<'de> Visitor<'de> for Nodes {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("nodes")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut stored: A) -> Result<Self, A::Error> {
        while let Some(node) = stored.next_element::<Option<Node>>()? {
            match node {
                Some(node) => self.put(self.next_id(), node),
                None => self.places.push(None),
            }
        }
        Ok(self)
    }
}
