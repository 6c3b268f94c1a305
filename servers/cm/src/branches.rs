//! The table of the branches that peers have on this node, from their beginning to their vote.
//!
//! A peer's nested transaction has a nested branch, under one for each of its ancestors. All of these
//! cover the same directory, so a family has one such stack for each directory that it uses here.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use libtx::services::cm::Coverage;
use libtx::{Failure, Tid, Transaction};
use parking_lot::Mutex;

use crate::identity::Key;
use crate::link::{Link, LinkId};
use crate::orphans::{Part, Standing};

#[derive(Default)]
pub struct Branches {
    pub table: Mutex<HashMap<Tid, Branch>>,
}

pub struct Branch {
    pub link: LinkId,
    pub peer: Key,
    /// That of the peer's transaction.
    pub standing: Standing,
    pub root: Tid,
    pub parent: Option<Tid>,
    pub volume: Option<PathBuf>,
    pub undoable: bool,
    /// The superior knows of it. Otherwise it is there only for its children.
    pub is_known: bool,
    /// It is aborting because of a loss that is known already.
    pub is_condemned: bool,
    /// What the superior was last told that it depends on.
    pub reliance: Vec<Part>,
    pub used: Instant,
    /// How many of the peer's calls are running under it.
    pub calls: usize,
    /// `None` while it is being promoted.
    pub transaction: Option<Transaction>,
}

impl Branches {
    pub fn ids(&self) -> Vec<Tid> {
        self.table.lock().keys().copied().collect()
    }

    pub fn any_of(&self, link: LinkId) -> bool {
        self.table.lock().values().any(|branch| branch.link == link)
    }

    pub fn root_of(&self, id: Tid) -> Option<Tid> {
        self.table.lock().get(&id).map(|branch| branch.root)
    }

    /// The link to its superior, and the transaction there.
    pub fn superior_of(&self, id: Tid) -> Option<(LinkId, Tid)> {
        self.table.lock().get(&id).map(|branch| (branch.link, branch.standing.origin))
    }

    pub fn standing_of(&self, id: Tid) -> Option<Standing> {
        self.table.lock().get(&id).map(|branch| branch.standing.clone())
    }

    pub fn is_relied_on(&self, id: Tid) -> bool {
        self.table.lock().get(&id).is_some_and(Branch::is_relied_on)
    }

    /// Counts as a use.
    pub fn with<T>(
        &self,
        link: &Link,
        id: Tid,
        action: impl FnOnce(&mut Branch) -> T,
    ) -> Result<T, Failure> {
        let mut table = self.table.lock();
        let branch = table.get_mut(&id).filter(|branch| branch.link == link.id).ok_or_else(lost)?;
        branch.used = Instant::now();
        Ok(action(branch))
    }

    pub fn remove(&self, link: &Link, id: Tid) -> Option<Branch> {
        let mut table = self.table.lock();
        table.get(&id).filter(|branch| branch.link == link.id)?;
        table.remove(&id)
    }

    pub fn renew(&self, link: LinkId, standings: &[Standing]) {
        for branch in self.table.lock().values_mut().filter(|branch| branch.link == link) {
            let own = standings.iter().find(|it| it.origin == branch.standing.origin);
            own.into_iter().for_each(|own| branch.standing.clone_from(own));
        }
    }

    /// Marks the orphans, and returns them.
    pub fn condemn(&self, is_orphan: impl Fn(&Standing) -> bool) -> Vec<Tid> {
        let mut table = self.table.lock();
        table
            .values_mut()
            .for_each(|it| it.is_condemned = it.is_condemned || is_orphan(&it.standing));
        table.iter().filter(|(_, branch)| branch.is_condemned).map(|(&id, _)| id).collect()
    }

    /// Runs `tell` if what `id` depends on has changed. Of two such calls, the later has the later news.
    pub fn rely(
        &self,
        id: Tid,
        parts: impl FnOnce() -> Vec<Part>,
        tell: impl FnOnce(LinkId, Vec<Part>),
    ) {
        let mut table = self.table.lock();
        let Some(branch) = table.get_mut(&id).filter(|branch| branch.is_known) else { return };
        let parts = parts();
        if parts != branch.reliance {
            branch.reliance.clone_from(&parts);
            tell(branch.link, parts);
        }
    }

    /// What a top-level branch covers, if the peer has asked nothing for it for `idle`. Its lines do not count.
    pub fn coverage_if_idle(
        &self,
        link: &Link,
        id: Tid,
        idle: Duration,
    ) -> Option<Option<Coverage>> {
        let table = self.table.lock();
        let branch = table.get(&id).filter(|it| it.link == link.id && it.parent.is_none())?;
        let coverage =
            |path: PathBuf| Coverage { directory: path.into(), undoable: branch.undoable };
        (branch.calls == 0 && branch.used.elapsed() >= idle)
            .then(|| branch.volume.clone().map(coverage))
    }

    /// Lets go of `id` and its ancestors, as far as they hold nothing.
    pub fn prune(&self, link: &Link, mut id: Option<Tid>) {
        let _shaping = link.shaping.lock();
        while let Some(own) = id {
            let mut table = self.table.lock();
            let has_children = table.values().any(|branch| branch.parent == Some(own));
            if has_children || table.get(&own).is_none_or(|branch| branch.is_known) {
                return;
            }
            let branch = table.remove(&own);
            drop(table);
            id = branch.and_then(|branch| branch.parent);
        }
    }
}

impl Branch {
    pub fn is_relied_on(&self) -> bool {
        self.is_known && !self.is_condemned && self.transaction.is_some()
    }
}

pub fn lost() -> Failure {
    Failure::fault("its part of the transaction has aborted: run it again")
}
