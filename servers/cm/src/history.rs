//! Where past commits had their branches, so that an undo can go the same way. Each node's file server
//! keeps what it changed itself.

use std::collections::{HashMap, HashSet};
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};
use std::{fs, io};

use libtx::services::cm::{self, PastCommit};
use libtx::services::{fs as files, history, tm};
use libtx::text::show_path;
use libtx::{Error, Failure, Tid, stored};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::link::Link;
use crate::message::{Ask, Purpose};
use crate::superior::Branch;
use crate::{Manager, report};

const TRIMMING_PAUSE: Duration = Duration::from_secs(10 * 60);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub branches: Vec<Branch>,
    pub undoes: Option<Tid>,
    /// Whether any branch has files that an undo could take back.
    pub has_files: bool,
}

/// The file of a commit.
#[derive(Serialize, Deserialize)]
struct Entry {
    record: Record,
    label: String,
    time: SystemTime,
    has_local_files: bool,
}

#[derive(Default)]
pub struct History {
    /// The running transactions that are undos, and of what.
    undos: Mutex<HashMap<Tid, Tid>>,
    /// The running transactions that use files on peers.
    with_files: Mutex<HashSet<Tid>>,
    trimmed: Mutex<Option<Instant>>,
}

impl History {
    pub fn note_files(&self, tid: Tid) {
        self.with_files.lock().insert(tid);
    }

    /// For a transaction that is ending. The branches are left to the caller.
    pub fn take(&self, tid: Tid) -> Record {
        let (undoes, has_files) =
            (self.undos.lock().remove(&tid), self.with_files.lock().remove(&tid));
        Record { branches: Vec::new(), undoes, has_files }
    }
}

impl Manager {
    fn history_directory(&self) -> PathBuf {
        self.node.home().join(cm::NAME).join("commits")
    }

    /// For a transaction that has been told to commit. It may be repeated. Only files can be undone, so one that has
    /// only called services leaves nothing.
    pub(crate) fn remember(&self, tid: Tid, record: Record) -> Result<(), Failure> {
        let Some(open) = tm::list(&self.connection)?.into_iter().find(|open| open.tid == tid)
        else {
            return Ok(());
        };
        let has_local_files = open.writers.iter().any(|name| name == files::NAME);
        if !(has_local_files || record.has_files)
            || self.entry(tid).is_ok_and(|entry| entry.is_some())
        {
            return Ok(());
        }
        let entry = Entry { record, label: open.label, time: SystemTime::now(), has_local_files };
        stored::write(&self.history_directory(), &tid.to_token(), &entry)?;
        let mut trimmed = self.history.trimmed.lock();
        if trimmed.is_none_or(|time| time.elapsed() > TRIMMING_PAUSE) {
            *trimmed = Some(Instant::now());
            drop(trimmed);
            self.trim_history(false).unwrap_or_else(report);
        }
        Ok(())
    }

    fn entry(&self, tid: Tid) -> Result<Option<Entry>, Failure> {
        let remedy = "`txn gc` removes it, and all other history";
        stored::read(&self.history_directory().join(tid.to_token()), remedy)
    }

    /// With the times at which they were written.
    fn past_tids(&self) -> Result<Vec<(Tid, SystemTime)>, Failure> {
        let directory = self.history_directory();
        let list = || {
            let mut found = Vec::new();
            for entry in fs::read_dir(&directory)? {
                let entry = entry?;
                let tid = entry.file_name().to_str().and_then(Tid::from_token);
                found.extend(tid.zip(entry.metadata().and_then(|it| it.modified()).ok()));
            }
            io::Result::Ok(found)
        };
        match list() {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            found => {
                Ok(found.map_err(Error::io(format!("cannot list {}", show_path(&directory))))?)
            }
        }
    }

    /// Drops what is older than the file server keeps, or `everything`.
    pub(crate) fn trim_history(&self, everything: bool) -> Result<(), Failure> {
        let counters = files::counters(&self.connection)?;
        let max_age =
            Duration::from_secs(counters.get("history_max_seconds").copied().unwrap_or(u64::MAX));
        for (tid, time) in self.past_tids()? {
            let path = self.history_directory().join(tid.to_token());
            if everything || time.elapsed().is_ok_and(|age| age > max_age) {
                match fs::remove_file(&path) {
                    Err(error) if error.kind() == ErrorKind::NotFound => {}
                    removed => {
                        removed.map_err(Error::io(format!("cannot remove {}", show_path(&path))))?
                    }
                }
            }
        }
        Ok(())
    }

    pub(crate) fn past_commits(&self) -> Result<Vec<PastCommit>, Failure> {
        self.trim_history(false)?;
        let mut commits = Vec::new();
        for (tid, _) in self.past_tids()? {
            let Some(Entry { record, label, time, .. }) = self.entry(tid)? else { continue };
            let mut peers = Vec::from_iter(record.branches.iter().map(|it| self.name_of(it.peer)));
            peers.dedup();
            commits.push(PastCommit { tid, label, time, peers, undoes: record.undoes });
        }
        Ok(commits)
    }

    /// Makes it the work of `tid` to take back `commit`, here and wherever it spread. Returns a line for
    /// each thing that will not be quite as it was.
    pub(crate) fn undo(
        self: &Arc<Self>,
        tid: Tid,
        commit: Tid,
        label: &str,
    ) -> Result<Vec<String>, Failure> {
        let entry = self.entry(commit)?;
        let mut caveats = match entry.as_ref().is_none_or(|entry| entry.has_local_files) {
            true => history::undo(&self.connection, tid, commit, label)?,
            false => Vec::new(),
        };
        for Branch { peer, id } in entry.into_iter().flat_map(|entry| entry.record.branches) {
            let removed = || {
                Failure::mistake(format!(
                    "transaction {commit} reached a peer that has been removed"
                ))
            };
            let peer = self.store.lock().state().peer(peer).cloned().ok_or_else(removed)?;
            let link = self.reach(&peer)?;
            self.history.undos.lock().insert(tid, commit);
            let branch = self.spread(tid, &link, Purpose::Undo)?;
            let theirs: Vec<String> = link.ask(Ask::Undo { branch, commit: id })?;
            caveats.extend(theirs.iter().map(|caveat| format!("on {}: {caveat}", peer.name)));
        }
        Ok(caveats)
    }

    /// The same for a peer, in its `branch`.
    pub(crate) fn undo_for(
        &self,
        link: &Link,
        branch: Tid,
        commit: Tid,
    ) -> Result<Vec<String>, Failure> {
        /// They must fit in a frame.
        const MAX_CAVEATS: usize = 10;
        let mut caveats =
            cm::undo(&self.owner, branch, commit, &format!("{}: txn undo {commit}", link.name()))?;
        let more = caveats.drain(MAX_CAVEATS.min(caveats.len())..).count();
        caveats.extend((more > 0).then(|| format!("and {more} more such differences")));
        Ok(caveats)
    }
}
