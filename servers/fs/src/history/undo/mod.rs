//! Turning a record into the change set that takes its commit back.
//!
//! First [`check`] finds all that the commit left, and makes it the base. Then [`restore`] changes
//! that into what the commit found.

mod check;
mod restore;

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use libtx::services::history::Commit;
use libtx::text::show_path;
use libtx::{Failure, Tid};

use super::Intent;
use super::lineage::Lineage;
use super::record::{self, Inverse, Record, Section, Stamps};
use crate::Shared;
use crate::changes::{ChangeSet, NodeId};
use crate::disk::{self, Handle, Stat, Time};
use crate::state::{State, Work, staged_name};

/// The record of a commit that is being undone.
pub struct Undo {
    pub commit: Tid,
    path: PathBuf,
    directory: Handle,
    inverse: Inverse,
    stamps: Stamps,
}

/// An undo, laid over the volumes as they are now.
#[derive(Default)]
pub struct Reversal {
    pub changes: ChangeSet,
    pub intent: Intent,
    /// What will not be quite as it was.
    pub caveats: Vec<String>,
    /// Which file of the record has the bytes for a node. `None` stands for nothing but holes.
    staged: Vec<(NodeId, Option<Vec<u8>>)>,
}

struct Builder<'a> {
    undo: &'a Undo,
    shared: &'a Shared,
    lineage: Lineage,
    now: Time,
    reversal: Reversal,
    /// By volume.
    roots: Vec<(Handle, Stat)>,
    /// The node for each item that has one so far.
    nodes: HashMap<NodeId, NodeId>,
    /// The paths that are not as the commit left them.
    changed: Vec<PathBuf>,
    /// The items that changed in the record, and so no longer stand for what was removed.
    touched: HashSet<NodeId>,
}

impl Undo {
    pub fn load(state: &State, commit: Tid) -> Result<Self, Failure> {
        let path = state.history.locate(commit).ok_or_else(|| gone(commit))?;
        let damaged = |why| Failure::fault(format!("the record in {} {why}", show_path(&path)));
        let opened = Handle::open_directory(&path).and_then(|at| Ok((Record::open(&at)?, at)));
        let (record, directory) = opened.map_err(record::unreadable).map_err(damaged)?;
        if let Some(why) = record.read::<Commit>(Section::Commit).map_err(damaged)?.obstacle {
            return Err(Failure::mistake(format!("transaction {commit} cannot be undone: {why}")));
        }
        let inverse = record.read(Section::Inverse).map_err(damaged)?;
        let stamps = record.read(Section::Stamps).map_err(damaged)?;
        Ok(Self { commit, path, directory, inverse, stamps })
    }

    /// Keeps the record for `work` alone, until that is cleaned up.
    pub fn reserve(&self, work: &Work) -> Result<(), Failure> {
        let (history, commit) = (&work.state.history, self.commit);
        if !history.pin(work.tid, commit) {
            let message = format!("transaction {commit} is being undone by another command");
            return Err(Failure::conflict(message));
        }
        history.locate(commit).map(drop).ok_or_else(|| gone(commit))
    }

    pub fn volumes(&self) -> Vec<PathBuf> {
        self.inverse.roots.iter().map(|(path, _)| path.into()).collect()
    }

    /// Fails with a conflict if anything that it would restore has changed since the commit.
    pub fn reverse(&self, shared: &Shared, label: &str, now: Time) -> Result<Reversal, Failure> {
        let lineage = shared.state.history.lineage_since(self.commit);
        let (reversal, roots, nodes, changed, touched) = Default::default();
        let mut builder =
            Builder { undo: self, shared, lineage, now, reversal, roots, nodes, changed, touched };
        builder.check()?;
        if !builder.changed.is_empty() {
            builder.changed.sort();
            builder.changed.dedup();
            return Err(refusal(self.commit, &builder.changed));
        }
        builder.restore()?;
        if builder.reversal.changes.is_empty() {
            return Err(Failure::conflict(format!(
                "not undone: transaction {} only set times, which have moved since or are not yours to set",
                self.commit
            )));
        }
        let intent = &mut builder.reversal.intent;
        (intent.label, intent.undoable, intent.undoes) = (label.into(), true, Some(self.commit));
        Ok(builder.reversal)
    }

    /// Gives `work` the staged files of `reversal`, which the record keeps too.
    pub fn share_staged(&self, reversal: &Reversal, work: &mut Work) -> Result<(), Failure> {
        for (node, source) in &reversal.staged {
            let name = staged_name(*node);
            let shared = work.directory().and_then(|target| match source {
                Some(source) => self.directory.link(source, &target, &name),
                None => target.create_file(&name).map(drop),
            });
            shared.map_err(|errno| work.state.failure("write to", errno))?;
        }
        Ok(())
    }

    /// A file of the record, which is to become part of `path`.
    fn part(&self, name: &[u8], path: &Path) -> Result<Stat, Failure> {
        let found = self.directory.stat_at(name);
        found.map_err(|errno| disk::failure("read", &self.path, errno))?.ok_or_else(|| {
            Failure::fault(format!(
                "transaction {} cannot be undone: its copy of {} is missing from {}",
                self.commit,
                show_path(path),
                show_path(&self.path)
            ))
        })
    }
}

fn gone(commit: Tid) -> Failure {
    Failure::conflict(format!(
        "transaction {commit} has been undone or has left history: see `txn log`"
    ))
}

/// What the user is told when `commit` is not undone because `paths` have changed.
pub fn refusal(commit: Tid, paths: &[PathBuf]) -> Failure {
    const MAX_SHOWN: usize = 50;
    let line = |path: &PathBuf| {
        format!("not undone: {} has changed since transaction {commit}\n", show_path(path))
    };
    let mut text: String = paths.iter().take(MAX_SHOWN).map(line).collect();
    if paths.len() > MAX_SHOWN {
        text += &format!("and so have {} more paths\n", paths.len() - MAX_SHOWN);
    }
    Failure::conflict(text + "if later commits did that, undo them first: `txn log` lists them")
}
