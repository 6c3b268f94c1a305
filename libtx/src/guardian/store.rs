//! The versions and locks of a guardian's atomic objects, with no I/O, no clock and no waiting.
//!
//! An *action* is a transaction, known by the stamps of itself and its ancestors, so that the branches by
//! which one comes back to a node are one action. Each object has a committed value, and a stack of versions
//! that belong to ever deeper actions. A child's commit passes its versions and locks to its parent.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::Concurrency;
use crate::services::tm::Stamp;

/// Outermost first. Their order is that of nested timestamps.
pub type Action = Arc<[Stamp]>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Write {
    pub table: String,
    pub key: ByteBuf,
    pub value: Option<ByteBuf>,
}

#[derive(Debug, PartialEq)]
pub enum Obstacle {
    /// This action is in the way until it ends.
    Holder(Action),
    /// One with a later timestamp has been there.
    TooLate,
}

pub struct Store {
    concurrency: Concurrency,
    tables: BTreeMap<String, Table>,
    /// What each action has locks on. `None` is a whole table.
    held: HashMap<Stamp, BTreeSet<(String, Option<ByteBuf>)>>,
}

#[derive(Default)]
struct Table {
    objects: BTreeMap<ByteBuf, Object>,
    /// Those who have read all of it, and so all that is not in it.
    readers: Vec<Hold>,
    read: Option<Stamp>,
    /// The latest of all the objects that have been dropped for having no value.
    dropped: Marks,
}

#[derive(Default)]
struct Object {
    committed: Option<ByteBuf>,
    versions: Vec<(Hold, Option<ByteBuf>)>,
    readers: Vec<Hold>,
    marks: Marks,
}

/// The latest top-level actions that have read and written something, and committed.
#[derive(Clone, Copy, Default)]
struct Marks {
    read: Option<Stamp>,
    written: Option<Stamp>,
}

/// A lock that `by` took, and that has since passed to its ancestor at `depth`.
#[derive(Clone)]
struct Hold {
    by: Action,
    depth: usize,
}

impl Hold {
    fn new(by: &Action) -> Self {
        Self { by: by.clone(), depth: by.len() }
    }

    fn owner(&self) -> &[Stamp] {
        &self.by[..self.depth]
    }

    fn is_later_than(&self, action: &Action) -> bool {
        self.by > *action && !self.by.starts_with(action)
    }

    /// It must end before `action` can inherit this: the owner's ancestor that is `action`'s sibling, or theirs.
    fn rival_of(&self, action: &Action) -> Option<Obstacle> {
        let shared = self.owner().iter().zip(action.iter()).take_while(|(a, b)| a == b).count();
        (shared < self.depth).then(|| Obstacle::Holder(self.by[..=shared].into()))
    }

    fn take_over(&mut self, other: Self) {
        self.by = other.by.max(self.by.clone());
    }
}

impl Object {
    fn value(&self) -> Option<&ByteBuf> {
        self.versions.last().map_or(&self.committed, |(_, value)| value).as_ref()
    }

    fn put(&mut self, hold: Hold, value: Option<ByteBuf>) {
        match self.versions.last_mut() {
            Some((top, old)) if top.owner() == hold.owner() => {
                top.take_over(hold);
                *old = value;
            }
            _ => self.versions.push((hold, value)),
        }
    }

    fn take_version(&mut self, action: &Action) -> Option<(Hold, Option<ByteBuf>)> {
        let at = self.versions.iter().rposition(|(hold, _)| hold.owner() == &**action)?;
        Some(self.versions.remove(at))
    }
}

fn add_reader(readers: &mut Vec<Hold>, hold: Hold) {
    match readers.iter_mut().find(|other| other.owner() == hold.owner()) {
        Some(other) => other.take_over(hold),
        None => readers.push(hold),
    }
}

/// How an action ends.
#[derive(Clone, Copy, PartialEq)]
pub enum End {
    Promoted,
    Committed,
    Aborted,
}

impl Table {
    fn object(&mut self, key: &ByteBuf) -> &mut Object {
        let marks = self.dropped;
        self.objects.entry(key.clone()).or_insert_with(|| Object { marks, ..Object::default() })
    }

    fn drop_if_unused(&mut self, key: &ByteBuf) {
        let Object { committed, versions, readers, marks } = &self.objects[key];
        if committed.is_none() && versions.is_empty() && readers.is_empty() {
            let Marks { read, written } = self.dropped;
            self.dropped =
                Marks { read: read.max(marks.read), written: written.max(marks.written) };
            self.objects.remove(key);
        }
    }
}

impl Store {
    pub fn new(concurrency: Concurrency) -> Self {
        Self { concurrency, tables: BTreeMap::new(), held: HashMap::new() }
    }

    /// Sets a committed value, whoever has locks on it.
    pub fn install(&mut self, Write { table, key, value }: Write) {
        let table = self.tables.entry(table).or_default();
        table.object(&key).committed = value;
        table.drop_if_unused(&key);
    }

    /// Gives `action` a version, for which it has been [admitted](Self::admit) or has prepared.
    pub fn write(&mut self, action: &Action, Write { table, key, value }: Write) {
        self.tables.entry(table.clone()).or_default().object(&key).put(Hold::new(action), value);
        self.hold(action, table, Some(key));
    }

    /// Lets `action` read an object or, without `key`, a table. With `to_write`, it must then write.
    pub fn admit(
        &mut self,
        action: &Action,
        name: &str,
        key: Option<&ByteBuf>,
        to_write: bool,
    ) -> Result<(), Obstacle> {
        let table = self.tables.entry(name.into()).or_default();
        let objects = match key {
            Some(key) => Vec::from_iter(table.objects.get(key)),
            None => table.objects.values().collect(),
        };
        let versions = objects.iter().flat_map(|object| &object.versions).map(|(hold, _)| hold);
        let readers = objects.iter().flat_map(|object| &object.readers).chain(&table.readers);
        let readers = readers.filter(|_| to_write);
        let is_ordered = self.concurrency == Concurrency::Timestamps;
        if is_ordered {
            let dropped = (key.is_none() || objects.is_empty()).then_some(table.dropped);
            let marks = objects.iter().map(|object| object.marks).chain(dropped);
            let latest = |marks: Marks| match to_write {
                true => marks.written.max(marks.read).max(table.read),
                false => marks.written,
            };
            let mut holds = versions.clone().chain(readers.clone());
            if marks.map(latest).any(|mark| mark > Some(action[0]))
                || holds.any(|hold| hold.is_later_than(action))
            {
                return Err(Obstacle::TooLate);
            }
        }
        // An earlier reader comes first whenever it ends. A descendant is neither earlier nor later.
        let readers = readers.filter(|hold| !is_ordered || hold.by.starts_with(action));
        if let Some(obstacle) = versions.chain(readers).find_map(|hold| hold.rival_of(action)) {
            return Err(obstacle);
        }
        if !to_write {
            let readers = match key {
                Some(key) => &mut table.object(key).readers,
                None => &mut table.readers,
            };
            add_reader(readers, Hold::new(action));
            self.hold(action, name.into(), key.cloned());
        }
        Ok(())
    }

    fn hold(&mut self, action: &[Stamp], table: String, key: Option<ByteBuf>) {
        self.held.entry(action[action.len() - 1]).or_default().insert((table, key));
    }

    /// For one that has been admitted.
    pub fn value(&self, table: &str, key: &ByteBuf) -> Option<&ByteBuf> {
        self.tables.get(table)?.objects.get(key)?.value()
    }

    /// The same for a whole table.
    pub fn values(&self, table: &str) -> impl Iterator<Item = (&ByteBuf, &ByteBuf)> {
        let objects = self.tables.get(table).into_iter().flat_map(|table| &table.objects);
        objects.filter_map(|(key, object)| Some((key, object.value()?)))
    }

    /// The committed value of each object, or of one, and whether an action has a version of it.
    pub fn peek(
        &self,
        table: &str,
        key: Option<&ByteBuf>,
    ) -> Vec<(ByteBuf, Option<ByteBuf>, bool)> {
        let Some(Table { objects, .. }) = self.tables.get(table) else { return Vec::new() };
        let found = key.map_or(objects.range::<ByteBuf, _>(..), |key| {
            objects.range(key.clone()..=key.clone())
        });
        let found = found.filter(|(_, it)| it.committed.is_some() || !it.versions.is_empty());
        found
            .map(|(key, it)| (key.clone(), it.committed.clone(), !it.versions.is_empty()))
            .collect()
    }

    pub fn is_empty(&self) -> bool {
        self.tables.values().all(|table| table.objects.is_empty())
    }

    /// All committed values.
    pub fn snapshot(&self) -> Vec<Write> {
        let objects = self
            .tables
            .iter()
            .flat_map(|(name, table)| table.objects.iter().map(move |it| (name, it)));
        let write = |(table, (key, object)): (&String, (&ByteBuf, &Object))| {
            Some(Write {
                table: table.clone(),
                key: key.clone(),
                value: Some(object.committed.clone()?),
            })
        };
        objects.filter_map(write).collect()
    }

    /// What the commit of the top-level `action` would change.
    pub fn writes_of(&self, action: &Action) -> Vec<Write> {
        let write = |(table, key): &(String, Option<ByteBuf>)| {
            let object = &self.tables[table].objects[key.as_ref()?];
            let (_, value) = object.versions.iter().rfind(|(hold, _)| hold.owner() == &**action)?;
            Some(Write { table: table.clone(), key: key.clone()?, value: value.clone() })
        };
        self.held.get(&action[0]).into_iter().flatten().filter_map(write).collect()
    }

    pub fn end(&mut self, action: &Action, end: End) {
        let pass_on = |readers: &mut Vec<Hold>, mark: &mut Option<Stamp>| {
            let Some(at) = readers.iter().position(|hold| hold.owner() == &**action) else {
                return;
            };
            let hold = readers.swap_remove(at);
            match end {
                End::Promoted => add_reader(readers, Hold { depth: hold.depth - 1, ..hold }),
                End::Committed => *mark = Some(action[0]).max(*mark),
                End::Aborted => {}
            }
        };
        for (name, key) in self.held.remove(&action[action.len() - 1]).unwrap_or_default() {
            let table = self.tables.get_mut(&name).expect("tables are never dropped");
            if let Some(key) = &key {
                let object = table.object(key);
                pass_on(&mut object.readers, &mut object.marks.read);
                match (object.take_version(action), end) {
                    (Some((hold, value)), End::Promoted) => {
                        object.put(Hold { depth: hold.depth - 1, ..hold }, value)
                    }
                    (Some((_, value)), End::Committed) => {
                        (object.committed, object.marks.written) = (value, Some(action[0]));
                    }
                    _ => {}
                }
                table.drop_if_unused(key);
            } else {
                pass_on(&mut table.readers, &mut table.read);
            }
            if end == End::Promoted {
                self.hold(&action[..action.len() - 1], name, key);
            }
        }
    }
}

#[cfg(test)]
mod tests;
