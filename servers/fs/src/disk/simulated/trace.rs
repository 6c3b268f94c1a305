//! The steps that a machine has taken, and what a power cut may leave of them.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;

use super::image::{Image, Number, Setting, Step, Synced};
use crate::disk::Time;

#[derive(Clone, Default)]
pub struct Trace {
    /// All of this is on disk.
    pub base: Image,
    pub steps: Vec<Rc<(Step, Time)>>,
    /// Each gives the disks other device numbers.
    pub boots: u64,
}

/// Which of the steps that were not synced a power cut keeps.
#[derive(Clone, Copy, Debug)]
pub enum Luck {
    Nothing,
    /// Not even a step that a synced one follows only by being about the same file. That is more than
    /// a disk may do, but what has been acknowledged is to rely on syncs alone.
    LessThanNothing,
    /// It has overtaken all the others.
    TheLast,
    Seeded(u64),
}

/// What orders two steps: the later one never reaches the disk without the earlier.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Tie<'a> {
    Entry(Number, &'a [u8]),
    Names(Number),
    /// A directory goes only after all that happened in it.
    Inside(Number),
    /// Out of order, these could tie the tree into a loop.
    DirectoryMoves,
    Size(Number),
    Log,
}

impl Trace {
    pub fn until(&self, steps: usize) -> Self {
        Self { base: self.base.clone(), steps: self.steps[..steps].to_vec(), boots: self.boots }
    }

    /// With every step, as programs see it.
    pub fn image(&self) -> Image {
        let mut image = self.base.clone();
        self.steps.iter().for_each(|step| image.take(&step.0, step.1));
        image
    }

    /// The positions of the steps that outlive a power cut.
    pub fn survivors(&self, luck: Luck) -> Vec<usize> {
        let (mut synced, mut needed, mut kept) = (HashSet::new(), HashSet::new(), Vec::new());
        // The later syncs, nearest last, each with whether it has failed.
        let mut failed = Vec::new();
        let disks = self.disks();
        for (position, step) in self.steps.iter().map(|step| &step.0).enumerate().rev() {
            let covers = |what: &Synced| is_covered(step, *what, &disks);
            let is_synced = match step {
                Step::Sync(what) => {
                    synced.insert(*what);
                    failed.push((*what, false));
                    continue;
                }
                Step::FailedSync(what) => {
                    failed.push((*what, true));
                    continue;
                }
                Step::Make(_) => continue,
                Step::Write(_, _, Some(_)) => {
                    failed.iter().rev().find(|(what, _)| covers(what)).is_some_and(|last| !last.1)
                }
                _ => syncs_for(step, &disks).any(|what| synced.contains(&what)),
            };
            let (follows, leads) = ties(step);
            if is_synced
                || leads.iter().any(|tie| needed.contains(tie))
                || luck.keeps(position, step, self.steps.len())
            {
                let binds =
                    |tie: &Tie| !matches!((tie, luck), (Tie::Names(_), Luck::LessThanNothing));
                needed.extend(follows.into_iter().filter(binds));
                kept.push(position);
            }
        }
        kept.reverse();
        kept
    }

    /// What the next boot finds if only `survivors` reached the disks.
    pub fn reboot(&self, survivors: &[usize]) -> Self {
        let (mut base, mut survivors) = (self.base.clone(), survivors.iter().peekable());
        for (position, step) in self.steps.iter().enumerate() {
            if survivors.next_if_eq(&&position).is_some() || matches!(step.0, Step::Make(_)) {
                base.take(&step.0, step.1);
            }
        }
        base.repair();
        Self { base, steps: Vec::new(), boots: self.boots + 1 }
    }

    /// The disk of each inode.
    fn disks(&self) -> Vec<u64> {
        let made = self.steps.iter().filter_map(|step| match &step.0 {
            Step::Make(inode) => Some(inode),
            _ => None,
        });
        self.base.inodes.iter().chain(made).map(|inode| inode.disk).collect()
    }
}

fn is_covered(step: &Step, sync: Synced, disks: &[u64]) -> bool {
    syncs_for(step, disks).any(|what| what == sync)
}

/// The syncs of which any one makes `step` durable.
fn syncs_for(step: &Step, disks: &[u64]) -> impl Iterator<Item = Synced> {
    let inodes = match step {
        Step::Name(naming) => [&naming.from, &naming.to].map(|at| at.as_ref().map(|at| at.0)),
        Step::Set(inode, _) | Step::Write(inode, ..) => [Some(*inode), None],
        _ => [None, None],
    };
    let own = |inode: Number| [Synced::Inode(inode), Synced::Disk(disks[inode])];
    let log = matches!(step, Step::Log(..)).then_some(Synced::Log);
    inodes.into_iter().flatten().flat_map(own).chain(log)
}

/// The ties by which `step` follows earlier steps, and those by which it leads later ones.
fn ties(step: &Step) -> (Vec<Tie<'_>>, Vec<Tie<'_>>) {
    let both = match step {
        Step::Name(naming) => {
            let entries = || naming.from.iter().chain(&naming.to);
            let mut both: Vec<Tie> = entries().map(|(at, name)| Tie::Entry(*at, name)).collect();
            both.extend(naming.replaced.into_iter().chain([naming.inode]).map(Tie::Names));
            let is_move = matches!((&naming.from, &naming.to), (Some(a), Some(b)) if a.0 != b.0);
            both.extend((is_move && naming.is_directory).then_some(Tie::DirectoryMoves));
            let removed = naming.replaced.or(naming.to.is_none().then_some(naming.inode));
            let follows = both.iter().copied().chain(removed.map(Tie::Inside)).collect();
            both.extend(entries().map(|(at, _)| Tie::Inside(*at)));
            return (follows, both);
        }
        Step::Set(inode, Setting::Size(_)) => vec![Tie::Size(*inode)],
        Step::Log(..) => vec![Tie::Log],
        _ => Vec::new(),
    };
    (both.clone(), both)
}

impl Luck {
    fn keeps(self, position: usize, step: &Step, steps: usize) -> bool {
        let seed = match self {
            Self::Nothing | Self::LessThanNothing => return false,
            Self::TheLast => return position + 1 == steps,
            Self::Seeded(seed) => seed,
        };
        // A seed treats each kind of step differently: it keeps none, a few, half, most or all.
        let eighths = [0, 1, 4, 7, 8][draw((seed, std::mem::discriminant(step))) as usize % 5];
        draw((seed, position, ())) % 8 < eighths
    }
}

/// A number that depends only on `key`, and looks random.
pub fn draw(key: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    key.hash(&mut hasher);
    hasher.finish()
}
