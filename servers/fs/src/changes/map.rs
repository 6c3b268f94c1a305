//! An ordered map for use by the million. A `BTreeMap` with one entry takes the room of eleven, and
//! most files and directories need a map with few or none.

use std::borrow::Borrow;
use std::collections::{BTreeMap, btree_map};
use std::iter::Chain;
use std::ops::{Bound, Index};
use std::{fmt, iter, mem, slice};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A row is copied whole when it changes, so a longer one first becomes a tree.
const MAX_EDITED_ROW: usize = 64;

#[derive(Clone)]
pub struct Map<K, V>(Form<K, V>);

#[derive(Clone)]
#[expect(clippy::box_collection, reason = "it keeps the map at two words")]
enum Form<K, V> {
    /// Sorted by key.
    Row(Box<[(K, V)]>),
    Tree(Box<BTreeMap<K, V>>),
}

type RowIter<'a, K, V> = iter::Map<slice::Iter<'a, (K, V)>, fn(&(K, V)) -> (&K, &V)>;
pub type Iter<'a, K, V> = Chain<RowIter<'a, K, V>, btree_map::Range<'a, K, V>>;

fn either<'a, K, V>(row: &'a [(K, V)], tree: btree_map::Range<'a, K, V>) -> Iter<'a, K, V> {
    let split: fn(&(K, V)) -> (&K, &V) = |(key, value)| (key, value);
    row.iter().map(split).chain(tree)
}

fn search<K: Borrow<Q>, V, Q: Ord + ?Sized>(row: &[(K, V)], key: &Q) -> Result<usize, usize> {
    row.binary_search_by(|(other, _)| other.borrow().cmp(key))
}

fn edit<T, R>(row: &mut Box<[T]>, change: impl FnOnce(&mut Vec<T>) -> R) -> R {
    let mut items = mem::take(row).into_vec();
    let result = change(&mut items);
    *row = items.into();
    result
}

impl<K: Ord, V> Map<K, V> {
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Row(row) => row.len(),
            Form::Tree(tree) => tree.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        match &self.0 {
            Form::Row(row) => Some(&row[search(row, key).ok()?].1),
            Form::Tree(tree) => tree.get(key),
        }
    }

    /// The map's own copy of `key`.
    pub fn key<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&K>
    where
        K: Borrow<Q>,
    {
        match &self.0 {
            Form::Row(row) => Some(&row[search(row, key).ok()?].0),
            Form::Tree(tree) => Some(tree.get_key_value(key)?.0),
        }
    }

    pub fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        match &mut self.0 {
            Form::Row(row) => Some(&mut row[search(row, key).ok()?].1),
            Form::Tree(tree) => tree.get_mut(key),
        }
    }

    pub fn contains_key<Q: Ord + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.get(key).is_some()
    }

    pub fn insert(&mut self, key: K, value: V) {
        match self.editable() {
            Form::Row(row) => match search(row, &key) {
                Ok(index) => row[index].1 = value,
                Err(index) => edit(row, |items| {
                    items.reserve_exact(1);
                    items.insert(index, (key, value));
                }),
            },
            Form::Tree(tree) => drop(tree.insert(key, value)),
        }
    }

    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        match self.editable() {
            Form::Row(row) => {
                let index = search(row, key).ok()?;
                Some(edit(row, |items| items.remove(index).1))
            }
            Form::Tree(tree) => tree.remove(key),
        }
    }

    fn editable(&mut self) -> &mut Form<K, V> {
        if let Form::Row(row) = &mut self.0
            && row.len() > MAX_EDITED_ROW
        {
            self.0 = Form::Tree(Box::new(mem::take(row).into_iter().collect()));
        }
        &mut self.0
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&K, &mut V) -> bool) {
        match &mut self.0 {
            Form::Row(row) => edit(row, |items| items.retain_mut(|(key, value)| keep(key, value))),
            Form::Tree(tree) => tree.retain(keep),
        }
    }

    /// Gives up the room that makes changes quick.
    pub fn shrink_to_fit(&mut self) {
        if let Form::Tree(tree) = &mut self.0 {
            self.0 = Form::Row(mem::take(&mut **tree).into_iter().collect());
        }
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }

    pub fn iter(&self) -> Iter<'_, K, V> {
        match &self.0 {
            Form::Row(row) => either(row, Default::default()),
            Form::Tree(tree) => either(&[], tree.range::<K, _>(..)),
        }
    }

    /// The entries whose keys are `key` or greater.
    pub fn iter_from(&self, key: &K) -> Iter<'_, K, V> {
        match &self.0 {
            Form::Row(row) => {
                either(&row[row.partition_point(|(other, _)| other < key)..], Default::default())
            }
            Form::Tree(tree) => either(&[], tree.range((Bound::Included(key), Bound::Unbounded))),
        }
    }

    /// The entry with the greatest key that is `key` or less.
    pub fn last_up_to(&self, key: &K) -> Option<(&K, &V)> {
        match &self.0 {
            Form::Row(row) => {
                let last = row[..row.partition_point(|(other, _)| other <= key)].last();
                last.map(|(key, value)| (key, value))
            }
            Form::Tree(tree) => tree.range((Bound::Unbounded, Bound::Included(key))).next_back(),
        }
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (&K, &mut V)> {
        let (row, tree) = match &mut self.0 {
            Form::Row(row) => (row.iter_mut(), Default::default()),
            Form::Tree(tree) => (Default::default(), tree.iter_mut()),
        };
        row.map(|(key, value)| (&*key, value)).chain(tree)
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.iter().map(|(key, _)| key)
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.iter().map(|(_, value)| value)
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.iter_mut().map(|(_, value)| value)
    }
}

impl<K, V> Default for Map<K, V> {
    fn default() -> Self {
        Self(Form::Row(Box::default()))
    }
}

impl<'a, K: Ord, V> IntoIterator for &'a Map<K, V> {
    type Item = (&'a K, &'a V);
    type IntoIter = Iter<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

/// Of entries with the same key, any one stays.
impl<K: Ord, V> FromIterator<(K, V)> for Map<K, V> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        let mut row = Vec::from_iter(entries);
        row.sort_unstable_by(|(one, _), (other, _)| one.cmp(other));
        row.dedup_by(|(one, _), (other, _)| one == other);
        Self(Form::Row(row.into()))
    }
}

impl<K: Ord + Borrow<Q>, V, Q: Ord + ?Sized> Index<&Q> for Map<K, V> {
    type Output = V;

    fn index(&self, key: &Q) -> &V {
        self.get(key).expect("the key is in the map")
    }
}

impl<K: Ord, V: PartialEq> PartialEq for Map<K, V> {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other)
    }
}

impl<K: Ord, V: Eq> Eq for Map<K, V> {}

impl<K: Ord + fmt::Debug, V: fmt::Debug> fmt::Debug for Map<K, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_map().entries(self).finish()
    }
}

impl<K: Serialize, V: Serialize> Serialize for Map<K, V> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0 {
            Form::Row(row) => serializer.collect_seq(row),
            Form::Tree(tree) => serializer.collect_seq(&**tree),
        }
    }
}

impl<'de, K: Ord + Deserialize<'de>, V: Deserialize<'de>> Deserialize<'de> for Map<K, V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::<(K, V)>::deserialize(deserializer).map(Self::from_iter)
    }
}

#[cfg(test)]
mod tests {
    use libtx::wire;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn agrees_with_a_tree(steps in prop::collection::vec((0..10u8, 0..160u8), 0..400)) {
            let (mut map, mut tree) = (Map::default(), BTreeMap::new());
            for (value, (step, key)) in steps.into_iter().enumerate() {
                match step {
                    0 | 1 => prop_assert_eq!(map.remove(&key), tree.remove(&key)),
                    2 if key % 2 == 0 => map.shrink_to_fit(),
                    2 => map = wire::decode(&wire::encode(&map)).unwrap(),
                    3 => {
                        map.retain(|other, _| *other != key);
                        tree.remove(&key);
                        map.values_mut().chain(tree.values_mut()).for_each(|value| *value += 1);
                    }
                    _ => {
                        map.insert(key, value);
                        tree.insert(key, value);
                    }
                }
                let probe = key ^ step;
                prop_assert!(map.iter().eq(&tree) && map.len() == tree.len());
                prop_assert!(map.iter_from(&probe).eq(tree.range(probe..)));
                prop_assert_eq!(map.last_up_to(&probe), tree.range(..=probe).next_back());
                prop_assert_eq!(map.get_mut(&probe), tree.get_mut(&probe));
                prop_assert_eq!(map.get(&probe), tree.get(&probe));
            }
        }
    }
}
