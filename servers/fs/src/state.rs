//! The server's directory in `TXN_HOME`: `work/TID` for each transaction that has staged
//! something, `kept/TID` for work whose commit was refused, and `history`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use libtx::{Failure, Tid};
use parking_lot::Mutex;

use crate::changes::NodeId;
use crate::disk::{self, Errno, FileId, Handle, OFlags};
use crate::history::History;
use crate::view::acl;

pub struct State {
    pub path: PathBuf,
    pub home: FileId,
    pub work: Handle,
    pub kept: Handle,
    pub history: History,
    /// Ended transactions whose work directories wait for `txn recover`, or the next start.
    pub leftovers: Mutex<Vec<Tid>>,
}

impl State {
    pub fn open(home: &Path) -> Result<Self, Failure> {
        let path = home.join("fs");
        let open = || {
            // The manager has made `home` itself durable before it hands out any TID.
            let own = private_directory(home, "fs")?;
            let home = Handle::open_directory(home)?;
            let work = private_directory(&path, "work")?;
            // Staged files must not inherit a group or an ACL from where they happen to be.
            work.set_permissions(0o700)?;
            work.set_xattr(acl::DEFAULT, None)?;
            let (kept, history) =
                (private_directory(&path, "kept")?, private_directory(&path, "history")?);
            // Whoever made them may have died before this.
            own.sync()?;
            home.sync()?;
            Ok((home.stat()?.id(), work, kept, history))
        };
        let (home, work, kept, history) =
            open().map_err(|errno| disk::failure("set up", &path, errno))?;
        let history = History::open(path.join("history"), history)?;
        Ok(Self { path, home, work, kept, history, leftovers: Mutex::default() })
    }

    pub fn failure(&self, verb: &str, errno: Errno) -> Failure {
        disk::failure(verb, &self.path, errno)
    }
}

pub fn private_directory(parent: &Path, name: &str) -> disk::Result<Handle> {
    match Handle::open_directory(&parent.join(name)) {
        Err(Errno::NOENT) => {
            match Handle::open_directory(parent)?.create_directory(name.as_bytes(), 0o700) {
                // Another thread has just made it.
                Err(Errno::EXIST) => Handle::open_directory(&parent.join(name)),
                created => created,
            }
        }
        opened => opened,
    }
}

/// The transactions that have a directory in `parent`.
pub fn transactions_in(parent: &Handle) -> disk::Result<Vec<Tid>> {
    let tid = |name: &[u8]| Tid::from_token(str::from_utf8(name).ok()?);
    Ok(parent.list()?.iter().filter_map(|entry| tid(&entry.name)).collect())
}

/// One transaction's work directory, which is created when it is first needed.
pub struct Work {
    pub state: Arc<State>,
    pub tid: Tid,
    directory: Option<Arc<Handle>>,
}

impl Work {
    pub fn new(state: Arc<State>, tid: Tid) -> Self {
        Self { state, tid, directory: None }
    }

    /// The directory of kept work, to be used in the same way.
    pub fn kept(state: Arc<State>, tid: Tid, directory: Handle) -> Self {
        Self { state, tid, directory: Some(Arc::new(directory)) }
    }

    pub fn name(&self) -> Vec<u8> {
        self.tid.to_token().into_bytes()
    }

    pub fn path(&self) -> PathBuf {
        self.state.path.join("work").join(self.tid.to_token())
    }

    pub fn directory(&mut self) -> disk::Result<Arc<Handle>> {
        if let Some(directory) = self.existing()? {
            return Ok(directory);
        }
        let created = self.state.work.create_directory(&self.name(), 0o700)?;
        Ok(self.directory.insert(Arc::new(created)).clone())
    }

    pub fn existing(&mut self) -> disk::Result<Option<Arc<Handle>>> {
        if self.directory.is_none() {
            self.directory = match self.state.work.open(&self.name(), OFlags::PATH) {
                Err(Errno::NOENT) => None,
                opened => Some(Arc::new(opened?)),
            };
        }
        Ok(self.directory.clone())
    }

    /// Says that the directory has been moved or removed.
    pub fn forget(&mut self) {
        self.directory = None;
    }
}

/// The name of the file that holds a node's staged bytes.
pub fn staged_name(node: NodeId) -> Vec<u8> {
    format!("data-{}", node.0).into_bytes()
}

/// The name under which a new directory waits, with all that it holds, for its own.
pub fn built_name(node: NodeId) -> Vec<u8> {
    format!("tree-{}", node.0).into_bytes()
}

/// The inverse of [`staged_name`].
pub fn staged_node(name: &[u8]) -> Option<NodeId> {
    str::from_utf8(name.strip_prefix(b"data-")?).ok()?.parse().ok().map(NodeId)
}

/// The name of the file that holds the bytes that a commit displaces from a node.
pub fn displaced_name(node: NodeId) -> Vec<u8> {
    format!("displaced-{}", node.0).into_bytes()
}
