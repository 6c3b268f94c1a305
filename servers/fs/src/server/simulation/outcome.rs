//! All that a user can find out about a machine that has recovered.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Write;

use libtx::services::history::Bounds;
use libtx::{Failure, Tid};

use super::node::{self, Action, Node};
use crate::commit::kept;
use crate::disk::simulated::{self, FAR, HOME, Image, NEAR, Number, ROOT};
use crate::disk::{Attributes, Kind, Name, Time};

#[derive(PartialEq)]
pub struct Outcome {
    volumes: Tree,
    /// The volumes after each piece of kept work has been committed in turn, with whether it was open.
    kept: Vec<(Tid, bool, Result<Tree, String>)>,
    /// The volumes after that, as each commit is undone in turn.
    undone: Vec<(Tid, Result<Tree, String>)>,
    bounds: Bounds,
}

type Tree = BTreeMap<Vec<u8>, File>;

/// A directory's times are those of the rename that came last, so they depend on the crash.
#[derive(Debug, PartialEq)]
pub struct File {
    access: (u32, u32, u32),
    links: u32,
    size: u64,
    mtime: Option<Time>,
    xattrs: BTreeMap<Name, Vec<u8>>,
    /// The checksum of each sector that is not all zeros.
    contents: Vec<(u64, u32)>,
    target: Vec<u8>,
    first_name: String,
}

impl Outcome {
    /// This changes the machine.
    pub fn of(node: &mut Node) -> Result<Self, Failure> {
        let is_untidy = simulated::with(|machine| {
            let work = machine.image.find(ROOT, format!("{HOME}/fs/work").as_bytes());
            work.is_some_and(|work| !machine.image.inodes[work].entries.is_empty())
                || node::has_plans(&machine.image)
        });
        if is_untidy {
            return Err(Failure::fault("a work directory or a plan is left over"));
        }
        simulated::with(|machine| machine.seconds += 1);
        let mut fresh = (1000..).map(|number| Tid::new(1, number));
        let mut after = |node: &mut Node, begin: &dyn Fn(&mut Node, Tid) -> Result<(), Failure>| {
            let done = begin(node, fresh.next().unwrap()).and_then(|()| node.commit());
            done.map(|()| volumes()).map_err(|failure| failure.message)
        };
        let (volumes, bounds) = (volumes(), node.shared().state.history.usage().bounds);
        let mut kept = Vec::new();
        for work in kept::list(&node.shared().state)? {
            let adopted = after(node, &|node, tid| node.perform(&Action::Adopt(None), tid));
            kept.push((work.tid, work.open, adopted));
        }
        let mut undone = Vec::new();
        for commit in node.shared().state.history.log(usize::MAX)? {
            // The record of a commit that asked for none is not synced.
            if commit.label.is_some() {
                undone.push((commit.tid, after(node, &|node, tid| node.undo(commit.tid, tid))));
            }
        }
        Ok(Self { volumes, kept, undone, bounds })
    }

    /// Whether it is `wanted`, except that commits may be missing from history or refuse to be undone.
    pub fn is_but_for_history(&self, wanted: &Self) -> bool {
        let pairs = self.undone.iter().zip(&wanted.undone);
        let mut common = pairs.take_while(|(own, theirs)| own.0 == theirs.0 && own.1.is_ok());
        (&self.volumes, &self.kept, self.bounds) == (&wanted.volumes, &wanted.kept, wanted.bounds)
            && common.all(|(own, theirs)| own == theirs)
    }

    /// Says how it differs from `wanted`.
    pub fn compare(&self, wanted: &Self) -> String {
        let mut text = compare("in the volumes", &Ok(&self.volumes), &Ok(&wanted.volumes));
        let outline = |outcome: &Self| {
            let kept: Vec<_> = outcome.kept.iter().map(|work| (work.0.number(), work.1)).collect();
            let undone: Vec<_> = outcome.undone.iter().map(|commit| commit.0.number()).collect();
            format!("kept {kept:?}, history {undone:?}, {:?}", outcome.bounds)
        };
        if outline(self) != outline(wanted) {
            return format!("{text}  {}, not {}\n", outline(self), outline(wanted));
        }
        let kept = self.kept.iter().zip(&wanted.kept).map(|(a, b)| ("committing", a.0, &a.2, &b.2));
        let undone =
            self.undone.iter().zip(&wanted.undone).map(|(a, b)| ("undoing", a.0, &a.1, &b.1));
        for (verb, tid, own, theirs) in kept.chain(undone) {
            if text.is_empty() {
                text = compare(&format!("after {verb} {tid}"), &own.as_ref(), &theirs.as_ref());
            }
        }
        text
    }
}

fn compare(when: &str, own: &Result<&Tree, &String>, wanted: &Result<&Tree, &String>) -> String {
    let (Ok(own), Ok(wanted)) = (own, wanted) else {
        let (own, wanted) = (own.err(), wanted.err());
        return if own == wanted {
            String::new()
        } else {
            format!("  {when}: {own:?}, not {wanted:?}\n")
        };
    };
    let mut text = String::new();
    let added = own.keys().filter(|path| !wanted.contains_key(*path));
    for path in
        wanted.keys().chain(added).filter(|path| own.get(*path) != wanted.get(*path)).take(3)
    {
        let (name, own, wanted) = (path.escape_ascii(), own.get(path), wanted.get(path));
        writeln!(text, "  {when}, {name} is {own:?}\n    and not {wanted:?}").unwrap();
    }
    text
}

pub fn volumes() -> Tree {
    let (mut tree, mut first_names) = (Tree::new(), HashMap::new());
    simulated::with(|machine| {
        walk(&machine.image, |path, number| {
            let inode = &machine.image.inodes[number];
            let Attributes { mode, uid, gid, links, size, mtime, .. } = inode.attributes;
            let data = inode.sectors.iter().filter(|(_, sector)| ***sector != [0; _]);
            let first_name =
                first_names.entry(number).or_insert_with(|| path.escape_ascii().to_string());
            let file = File {
                access: (mode, uid, gid),
                links,
                size,
                mtime: (Kind::of(mode) != Kind::Directory).then_some(mtime),
                xattrs: inode.xattrs.clone(),
                contents: data
                    .map(|(index, sector)| (*index, crc32c::crc32c(&sector[..])))
                    .collect(),
                target: inode.target.clone(),
                first_name: first_name.clone(),
            };
            tree.insert(path.into(), file);
        });
    });
    tree
}

/// Visits each path in the volumes.
pub fn walk(image: &Image, mut visit: impl FnMut(&[u8], Number)) {
    let root = |path: &str| (path.as_bytes().to_vec(), image.find(ROOT, path.as_bytes()).unwrap());
    let mut pending = Vec::from([NEAR, FAR].map(root));
    while let Some((path, number)) = pending.pop() {
        visit(&path, number);
        let entries = image.inodes[number].entries.iter();
        pending.extend(entries.map(|(name, &inner)| ([&path[..], b"/", name].concat(), inner)));
    }
}
