//! Beginning the branches that a peer asks for.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use libtx::services::fs::{self, Attachment, Base, Fate};
use libtx::services::tm::{self, Stamp, Terms};
use libtx::text::show_path;
use libtx::{Error, Failure, Tid, Transaction};

use crate::Manager;
use crate::branches::{Branch, lost};
use crate::link::Link;
use crate::message::Purpose;
use crate::orphans::{MAX_HOPS, Standing};
use crate::vigil::orphaned;

/// Of one peer, so that it leaves room for the others.
const MAX_BRANCHES: usize = 1024;

/// What the branches of one stack have in common.
struct Stack<'a> {
    link: &'a Link,
    root: Tid,
    label: String,
    volume: Option<PathBuf>,
    undoable: bool,
    /// It is not there yet, whatever else the family has.
    is_fresh: bool,
}

impl Manager {
    /// Returns the branch for the last of `lineage`.
    pub(crate) fn open(
        &self,
        link: &Link,
        root: Tid,
        (lineage, stamps): (Vec<Standing>, Vec<Stamp>),
        label: &str,
        purpose: Purpose,
    ) -> Result<Tid, Failure> {
        let is_sound = lineage.len() <= tm::MAX_DEPTH + 1 && lineage.len() == stamps.len();
        let top = lineage.first().filter(|_| is_sound).ok_or_else(lost)?.origin;
        if lineage.iter().any(|standing| standing.hops > MAX_HOPS) {
            return Err(Failure::mistake(format!(
                "a transaction can pass through {MAX_HOPS} nodes in a row: reach this one from nearer its start"
            )));
        } else if lineage.iter().any(|standing| self.is_orphan(standing)) {
            self.counters.orphans_stopped.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
            return Err(orphaned());
        }
        let is_fresh = matches!(purpose, Purpose::Undo | Purpose::Mount | Purpose::Resume(_));
        let (coverage, parked) = match purpose {
            Purpose::Services => self.check_exec().map(|()| (None, None))?,
            Purpose::Undo | Purpose::Mount => (None, None),
            Purpose::Command(coverage) | Purpose::Replica(coverage) => {
                self.check_exec().map(|()| (Some(coverage), None))?
            }
            Purpose::Volume(coverage) => {
                self.find_exported(coverage.directory.as_ref()).map(|_| (Some(coverage), None))?
            }
            Purpose::Resume(_) if lineage.len() > 1 => return Err(lost()),
            Purpose::Resume(token) => {
                self.unseal(link.peer, &token).map(|it| (Some(it.0), Some(it.1)))?
            }
        };
        let undoable = coverage.as_ref().is_some_and(|coverage| coverage.undoable);
        let find = |directory: PathBuf| match self.allows_exec() {
            true => self.volume_for(link, root, top, &directory),
            false => self.volume_for(link, root, top, &self.find_exported(&directory)?),
        };
        let shaping = link.shaping.lock();
        let volume = coverage.map(|it| find(it.directory.into())).transpose()?;
        let stack = Stack {
            link,
            root,
            label: format!("{}: {label}", link.name()),
            volume,
            undoable,
            is_fresh,
        };
        self.branches.renew(link.id, &lineage);
        let mut last = None;
        let opened = lineage.into_iter().zip(stamps).try_for_each(|(standing, stamp)| {
            self.find_or_begin(&stack, last, standing, stamp).map(|id| last = Some(id))
        });
        let known = opened.and_then(|()| {
            let id = last.ok_or_else(lost)?;
            parked.map(|parked| fs::unpark(&self.owner, id, &parked)).transpose()?;
            self.branches.with(link, id, |branch| branch.is_known = true).map(|()| id)
        });
        drop(shaping);
        self.branches.prune(link, last);
        if link.has_ended() {
            self.abort_branches_of(link.id);
        }
        known
    }

    fn find_or_begin(
        &self,
        stack: &Stack,
        parent: Option<Tid>,
        standing: Standing,
        stamp: Stamp,
    ) -> Result<Tid, Failure> {
        let is_it = |branch: &Branch| {
            (branch.link, branch.standing.origin, branch.parent)
                == (stack.link.id, standing.origin, parent)
                && branch.volume == stack.volume
                && !stack.is_fresh
        };
        let found = self.branches.table.lock().iter().find(|(_, it)| is_it(it)).map(|it| *it.0);
        if let Some(id) = found {
            return self.branches.with(stack.link, id, |_| id);
        }
        let table = self.branches.table.lock();
        if table.values().filter(|it| it.peer == stack.link.peer).count() >= MAX_BRANCHES {
            return Err(Failure::conflict(format!(
                "you have {MAX_BRANCHES} transactions running here: try again"
            )));
        }
        drop(table);
        let terms = Terms { stamp: Some(stamp), ..Terms::default() };
        let transaction = Transaction::start(&self.node, &self.owner, parent, &stack.label, terms)?;
        let id = transaction.tid();
        if let Some(volume) = &stack.volume {
            let attachment =
                self.attachment(volume, parent, transaction.label(), stack.undoable)?;
            fs::attach(&self.owner, id, attachment, &[])?;
        }
        let branch = Branch {
            link: stack.link.id,
            peer: stack.link.peer,
            standing,
            root: stack.root,
            parent,
            volume: stack.volume.clone(),
            undoable: stack.undoable,
            is_known: false,
            is_condemned: false,
            reliance: Vec::new(),
            used: Instant::now(),
            calls: 0,
            transaction: Some(transaction),
        };
        self.branches.table.lock().insert(id, branch);
        Ok(id)
    }

    /// The first of its volumes is `volume`, which is a real path.
    pub(crate) fn attachment(
        &self,
        volume: &Path,
        parent: Option<Tid>,
        label: &str,
        undoable: bool,
    ) -> Result<Attachment, Failure> {
        let volumes = (self.volumes_under)(volume, self.node.home())?;
        if volumes.first().is_none_or(|first| first.path != volume) {
            return Err(Failure::conflict("the directory has been moved: run it again"));
        }
        Ok(Attachment {
            volumes,
            lock_wait: Duration::ZERO,
            mapped_ids: None,
            label: label.into(),
            base: parent.map_or(Base::Volumes, Base::Parent),
            fate: Fate::Apply,
            serializable: false,
            undoable,
            self_contained: false,
        })
    }

    /// The directory that the family's branches for `directory` cover. Within one that they already do,
    /// the rest of the path is for the transaction's view to resolve.
    fn volume_for(
        &self,
        link: &Link,
        root: Tid,
        top: Tid,
        directory: &Path,
    ) -> Result<PathBuf, Failure> {
        let (mut own, mut others) = (Vec::new(), Vec::new());
        for branch in
            self.branches.table.lock().values().filter(|it| it.root == root && it.parent.is_none())
        {
            match (branch.standing.origin == top, branch.link == link.id) {
                (true, true) => own.extend(branch.volume.clone()),
                // It came over a link that is lost, and is about to abort.
                (true, false) => {}
                (false, _) => others.extend(branch.volume.clone()),
            }
        }
        let way = Vec::from_iter(directory.ancestors().filter_map(|path| path.canonicalize().ok()));
        let covering = |step: &PathBuf| own.iter().find(|volume| step.starts_with(volume));
        if let Some(volume) = way.iter().rev().find_map(covering) {
            return Ok(volume.clone());
        }
        let doing = format!("cannot cover {}", show_path(directory));
        let directory = directory.canonicalize().map_err(Error::io(doing))?;
        let began_here =
            fs::terms(&self.connection, root)?.into_iter().flat_map(|terms| terms.volumes);
        others.extend(began_here.map(|volume| volume.path.into()));
        let overlaps =
            |volume: &&PathBuf| volume.starts_with(&directory) || directory.starts_with(volume);
        let (volume, remedy) = match (own.iter().find(overlaps), others.iter().find(overlaps)) {
            (None, None) => return Ok(directory),
            (Some(volume), _) => (volume, "in it: run a command in the wider directory first"),
            (_, Some(volume)) => (volume, "from another node: do all its work there from one"),
        };
        let (directory, volume) = (show_path(&directory), show_path(volume));
        Err(Failure::mistake(format!(
            "cannot cover {directory}, since the transaction already covers {volume} {remedy}"
        )))
    }
}
