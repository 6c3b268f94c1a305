//! Early children: what undoes one, and how that comes to be owed.

use std::ffi::OsString;
use std::path::{self, PathBuf};
use std::{env, fs as files};

use serde::{Deserialize, Serialize};

use crate::context::{Outer, Place};
use crate::scope::conclude;
use crate::services::compensator::{self, Compensator};
use crate::services::fs;
use crate::services::tm::{self, Terms};
use crate::{Connection, Error, Node, Result, Tid, Transaction};

/// What makes up for an [early](crate::Scope::early) child whose parent aborts: a command for `sh -c`, which
/// the node runs as `txn run` would. It commits exactly once, even if this process or the machine has died.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Compensation {
    #[doc(hidden)]
    pub command: OsString,
    #[doc(hidden)]
    pub directory: OsString,
    #[doc(hidden)]
    pub volumes: Vec<OsString>,
    #[doc(hidden)]
    pub environment: Vec<(OsString, OsString)>,
    #[doc(hidden)]
    pub umask: u32,
}

impl Compensation {
    /// It is to have the working directory, environment and umask that this process has now. That
    /// directory is its volume, unless others are named.
    pub fn new(command: impl Into<OsString>) -> Result<Self> {
        let directory =
            env::current_dir().map_err(Error::io("cannot find the working directory"))?;
        // The system call cannot read it without setting it, for all threads.
        let status =
            files::read("/proc/self/status").map_err(Error::io("cannot read the umask"))?;
        let status = String::from_utf8_lossy(&status);
        let umask = status.lines().find_map(|line| line.strip_prefix("Umask:"));
        let umask =
            umask.and_then(|digits| u32::from_str_radix(digits.trim(), 8).ok()).unwrap_or(0o077);
        let (command, environment) = (command.into(), env::vars_os().collect());
        Ok(Self { command, directory: directory.into(), volumes: Vec::new(), environment, umask })
    }

    /// Has it start in `directory` instead.
    pub fn directory(self, directory: impl Into<PathBuf>) -> Result<Self> {
        let directory =
            path::absolute(directory.into()).map_err(Error::io("cannot find the directory"))?;
        Ok(Self { directory: directory.into(), ..self })
    }

    /// Adds a volume, as `txn run -v` takes it.
    #[must_use]
    pub fn volume(mut self, volume: impl Into<PathBuf>) -> Self {
        self.volumes.push(volume.into().into());
        self
    }

    /// Begins the early child of `caller` that this makes up for.
    #[doc(hidden)]
    pub fn begin(
        self,
        node: &Node,
        connection: &Connection,
        caller: Tid,
        label: &str,
    ) -> Result<Transaction> {
        self.begin_in(node, connection, Outer::Foreign(caller), label)
    }

    pub(crate) fn begin_in(
        self,
        node: &Node,
        connection: &Connection,
        caller: Outer,
        label: &str,
    ) -> Result<Transaction> {
        let root = tm::lineage(connection, caller.tid())?.swap_remove(0);
        fs::check_final(connection, &root, "its abort would not run a compensation")?;
        let mut child =
            Transaction::start_in(node, connection, Place::Apart(caller), label, Terms::default())?;
        child.compensation = Some(self);
        Ok(child)
    }

    /// The child's commit makes the debt, and the parent's pays it. So it is left over just if the first
    /// commits and the second does not.
    pub(crate) fn owe(self, child: &Transaction) -> Result<()> {
        let Place::Apart(caller) = &child.context.place else { unreachable!("it was begun so") };
        let (node, connection, compensator) =
            (&child.context.node, child.connection(), compensator::client());
        let lineage = tm::lineage(connection, caller.tid())?.iter().map(|it| it.tid).collect();
        let pushed = child.push();
        compensator.owe(child.tid(), lineage, self)?;
        drop(pushed);
        let waiver = Transaction::begin_child(node, connection, caller.tid(), child.label())?;
        conclude(waiver, |_| compensator.waive(child.tid()))
    }
}
