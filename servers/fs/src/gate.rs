//! Keeps whoever looks at a volume from seeing it between two steps of a commit. Commits and views
//! that can share no file do not wait for each other.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use crate::volume::Volume;

/// The files that someone may look at or change.
#[derive(Clone)]
pub enum Reach {
    Everything,
    Trees(Arc<[Tree]>),
}

pub struct Tree {
    path: PathBuf,
    device: u64,
    mount: u64,
}

impl Reach {
    pub fn of(volumes: &[Volume]) -> Self {
        let tree = |Volume { path, stat, .. }: &Volume| Tree {
            path: path.clone(),
            device: stat.device,
            mount: stat.mount,
        };
        Self::Trees(volumes.iter().map(tree).collect())
    }

    pub fn at(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Self {
        let volumes = paths.into_iter().map(|path| Volume::open(path.as_ref()));
        volumes.collect::<Result<Vec<_>, _>>().map_or(Self::Everything, |open| Self::of(&open))
    }

    fn meets(&self, other: &Self) -> bool {
        let (Self::Trees(ours), Self::Trees(theirs)) = (self, other) else { return true };
        // Two mounts of one file system can show the same directory at any two paths.
        let meet = |one: &Tree, other: &Tree| {
            one.path.starts_with(&other.path)
                || other.path.starts_with(&one.path)
                || (one.device == other.device && one.mount != other.mount)
        };
        ours.iter().any(|one| theirs.iter().any(|other| meet(one, other)))
    }
}

/// Whoever asks first goes first.
#[derive(Default)]
pub struct Gate {
    queue: Mutex<Queue>,
    moved: Condvar,
}

#[derive(Default)]
struct Queue {
    visits: Vec<Visit>,
    last_number: u64,
}

struct Visit {
    number: u64,
    reach: Reach,
    changes: bool,
}

pub struct Pass<'a> {
    gate: &'a Gate,
    number: u64,
}

impl Gate {
    /// A thread may hold only one pass.
    pub fn look(&self, reach: &Reach) -> Pass<'_> {
        self.enter(reach, false)
    }

    pub fn change(&self, reach: &Reach) -> Pass<'_> {
        self.enter(reach, true)
    }

    fn enter(&self, reach: &Reach, changes: bool) -> Pass<'_> {
        let mut queue = self.queue.lock();
        queue.last_number += 1;
        let number = queue.last_number;
        queue.visits.push(Visit { number, reach: reach.clone(), changes });
        self.moved.wait_while(&mut queue, |queue| {
            let mut earlier = queue.visits.iter().take_while(|visit| visit.number < number);
            earlier.any(|visit| (changes || visit.changes) && visit.reach.meets(reach))
        });
        Pass { gate: self, number }
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        self.gate.queue.lock().visits.retain(|visit| visit.number != self.number);
        self.gate.moved.notify_all();
    }
}
