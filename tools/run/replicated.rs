//! Replicated volumes: the command works on this node's copy, and its changes go to the replicas before the commit.

use std::ffi::OsString;
use std::fs::File;
use std::path::{Path, PathBuf};

use libtx::mounts::Mount;
use libtx::services::fs::{self, Remote};
use libtx::services::replicas::{self, Replicas};
use libtx::services::taskmaster;
use libtx::text::show_path;
use libtx::{Connection, Error, Failure, Node, Result, Scope, Transaction, durable};

use super::options::{Isolation, Options};
use crate::support::output::say;

pub struct Replicated {
    pub replicas: Vec<Remote>,
    pub point: PathBuf,
}

impl Replicated {
    pub fn peers(&self) -> String {
        replicas::peers_of(&self.replicas)
    }

    /// Brings the copy up to date, and gives its path.
    pub fn open(&self, node: &Node) -> Result<PathBuf> {
        let scope = Scope::new(format!("open the volume on {}", self.peers())).on(node).top();
        let (copy, remarks) =
            scope.retries(0).run(|_| replicas::client().open(self.replicas.clone()))?;
        remarks.iter().for_each(|remark| say(remark));
        Ok(copy.into())
    }
}

/// Refuses what cannot go with them. While the result is open, the copies stay.
pub fn reserve(options: &Options, count: usize, is_child: bool, node: &Node) -> Result<File> {
    let problem = match options {
        _ if is_child => {
            "can be named only by a top-level transaction, whose children then share it: add --top"
        }
        Options { early: true, .. } => "cannot be changed by an early child: leave out --early",
        Options { keep: Some(_), .. } => {
            "cannot be in open work: leave out --keep, and review with --ask"
        }
        // What it has read is checked against the copy, which is current only if it has changed that one.
        Options { isolation: Isolation::Serializable, .. } if count > 1 => {
            "cannot share a serializable transaction with another: leave out --isolation"
        }
        _ => {
            let copies = replicas::copies(node.home());
            let guard =
                durable::make_private(node.home()).and_then(|()| durable::make_directory(&copies));
            let guard = guard
                .and_then(|()| File::open(&copies))
                .and_then(|it| it.lock_shared().map(|()| it));
            return guard.map_err(Error::io(format!("cannot use {}", show_path(&copies))));
        }
    };
    Err(Failure::mistake(format!("a replicated volume {problem}")).into())
}

/// Returns what is to be said once the transaction has committed.
pub fn publish(volumes: &[Replicated], transaction: &Transaction) -> Result<Vec<String>> {
    let (tid, _pushed, mut remarks) = (transaction.tid(), transaction.push(), Vec::new());
    if !volumes.is_empty() {
        taskmaster::vacate(transaction.connection(), tid)?;
    }
    for volume in volumes {
        remarks.extend(replicas::client().publish(volume.replicas.clone(), tid)?);
    }
    Ok(remarks)
}

/// The mounts that show a copy.
pub fn views<'a>(mounts: &'a [Mount], node: &Node) -> Vec<&'a Mount> {
    let home = node.home().canonicalize().unwrap_or_default();
    let views = || mounts.iter().filter(|mount| mount.view_of.is_some());
    let shows_copy = |mount: &&Mount| {
        views().any(|it| {
            (it.view_of, &it.root) == (mount.view_of, &mount.root)
                && replicas::is_in_copy(&it.point, &home)
        })
    };
    views().filter(shows_copy).collect()
}

/// How people are shown a path in a copy: with the peers before what follows the volume's root.
pub fn name_in_copy(path: &Path, home: &Path) -> Option<OsString> {
    let mut steps = path.strip_prefix(replicas::copies(home)).ok()?.iter();
    let (peers, _digest) = steps.next()?.to_str()?.rsplit_once('-')?;
    Some(OsString::from_iter([peers.as_ref(), ":".as_ref(), steps.as_path().as_os_str()]))
}

/// Kept work would be committed to the copy alone. `only` are the paths that are chosen of it.
pub fn check_kept(
    node: &Node,
    connection: &Connection,
    kept: &fs::Kept,
    only: Option<&[OsString]>,
) -> Result<()> {
    let home = node.home().canonicalize().unwrap_or_default();
    let is_in_copy = |path: &OsString| replicas::is_in_copy(Path::new(path), &home);
    let is_chosen = |change: &fs::Change| only.is_none_or(|only| only.contains(&change.path));
    if kept.volumes.iter().any(is_in_copy)
        && fs::changes(connection, kept.tid)?.iter().any(|it| is_in_copy(&it.path) && is_chosen(it))
    {
        let tid = kept.tid;
        return Err(Failure::mistake(format!(
            "transaction {tid} changes a replicated volume, which only its own run can commit: \
             `txn diff {tid}` shows the changes, and `txn abort {tid}` drops them"
        ))
        .into());
    }
    Ok(())
}
