//! A value for each node, held as it is stored, which takes a third of the memory.

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;

use libtx::wire;
use serde::de::{DeserializeOwned, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::changes::NodeId;

pub struct Packed<T> {
    /// Each value, after its length.
    bytes: Vec<u8>,
    starts: BTreeMap<NodeId, usize>,
    value: PhantomData<T>,
}

impl<T: Serialize + DeserializeOwned> Packed<T> {
    pub fn insert(&mut self, id: NodeId, value: &T) {
        let encoded = wire::encode(value);
        self.starts.insert(id, self.bytes.len());
        self.bytes.extend(encoded.len().to_ne_bytes().into_iter().chain(encoded));
    }

    pub fn get(&self, id: NodeId) -> Option<T> {
        self.starts.get(&id).map(|&start| self.unpack(start))
    }

    /// The value of a node that is known to have one.
    pub fn at(&self, id: NodeId) -> T {
        self.unpack(self.starts[&id])
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (NodeId, T)> {
        self.starts.iter().map(|(&id, &start)| (id, self.unpack(start)))
    }

    fn unpack(&self, start: usize) -> T {
        let (length, rest) = self.bytes[start..].split_first_chunk().expect("it has a length");
        wire::decode(&rest[..usize::from_ne_bytes(*length)]).expect("it was encoded here")
    }
}

impl<T> Default for Packed<T> {
    fn default() -> Self {
        Self { bytes: Vec::new(), starts: BTreeMap::new(), value: PhantomData }
    }
}

impl<T: Serialize + DeserializeOwned> Serialize for Packed<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}

impl<'de, T: Serialize + DeserializeOwned> Deserialize<'de> for Packed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Self::default())
    }
}

impl<'de, T: Serialize + DeserializeOwned> Visitor<'de> for Packed<T> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("nodes, each with a value")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut stored: A) -> Result<Self, A::Error> {
        while let Some((id, value)) = stored.next_element()? {
            self.insert(id, &value);
        }
        Ok(self)
    }
}
