//! The transactions that this node has prepared in databases. Only these are ever settled.
//!
//! Each has a private file from before its `PREPARE TRANSACTION` until it is settled. That is not in the log,
//! since it holds a password, which would linger there.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use libtx::services::postgres::{NAME, Settings};
use libtx::text::show_path;
use libtx::{Error, Failure, Tid, pause, stored};
use serde::{Deserialize, Serialize};

use crate::backend::{Backend, Result, Trouble};
use crate::session::Session;

const NO_SUCH_TRANSACTION: &str = "42704";

#[derive(Serialize, Deserialize)]
pub struct Entry {
    pub settings: Settings,
    /// What the database knows it by.
    name: String,
    /// Its id there, which tells afterwards how it has ended.
    xid: String,
    /// The process id and start of the backend that prepares it.
    backend: [String; 2],
}

pub struct Ledger(PathBuf);

impl Ledger {
    pub fn of(home: &Path) -> Self {
        Self(home.join(NAME))
    }

    pub fn transactions(&self) -> io::Result<Vec<Tid>> {
        let entries = match fs::read_dir(&self.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?.collect::<io::Result<Vec<_>>>()?,
        };
        Ok(entries
            .iter()
            .filter_map(|entry| Tid::from_token(entry.file_name().to_str()?))
            .collect())
    }

    pub fn write(&self, tid: Tid, entries: &[Entry]) -> std::result::Result<(), Failure> {
        stored::write(&self.0, &tid.to_token(), &entries)
    }

    /// Commits or rolls back all that `tid` has prepared. `backends` are those that did, if they are still there.
    pub fn settle(
        &self,
        tid: Tid,
        commits: bool,
        backends: Vec<Backend>,
    ) -> std::result::Result<(), Failure> {
        let path = self.0.join(tid.to_token());
        let remedy = format!(
            "to settle it by hand instead, see pg_prepared_xacts, and then remove {}",
            show_path(&path)
        );
        let Some(entries) = stored::read::<Vec<Entry>>(&path, &remedy)? else { return Ok(()) };
        let (mut backends, mut outcome) = (backends.into_iter(), Ok(()));
        for entry in entries {
            let by_own = backends.next().map(|mut backend| entry.finish(&mut backend, commits));
            let settled =
                by_own.filter(Result::is_ok).unwrap_or_else(|| entry.finish_anew(commits));
            let doing = format!(
                "cannot {} {} in",
                if commits { "commit" } else { "roll back" },
                entry.name
            );
            let explain = |trouble: Trouble| {
                Failure::fault(format!("{}\n{remedy}", trouble.failure(&doing, &entry.settings)))
            };
            outcome = outcome.and(settled.map_err(explain));
        }
        outcome?;
        pause::point("postgres-settled");
        // If it comes back after a power cut, there is nothing left for it to settle.
        match fs::remove_file(&path) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(Error::io(format!("cannot remove {}", show_path(&path)))(error).into())
            }
            _ => Ok(()),
        }
    }
}

impl Entry {
    /// Leaves `session` as nobody's.
    pub fn of(name: String, settings: &Settings, session: &mut Session) -> Result<Self> {
        session.queue_reset(true);
        session.backend.sync()?;
        let query = "SELECT pg_catalog.txid_current(), pid, extract(epoch FROM backend_start)
                     FROM pg_catalog.pg_stat_activity WHERE pid = pg_catalog.pg_backend_pid()";
        let [xid, pid, start] = session.backend.ask(query, &[])?;
        Ok(Self { settings: settings.clone(), name, xid, backend: [pid, start] })
    }

    pub fn prepare(&self, backend: &mut Backend) -> Result<()> {
        backend.run(&[&format!("PREPARE TRANSACTION '{}'", self.name)]).map(drop)
    }

    fn finish_anew(&self, commits: bool) -> Result<()> {
        let mut backend = Backend::connect(&self.settings)?;
        if !commits {
            // Its `PREPARE TRANSACTION` could still be on its way.
            let end = "SELECT count(pg_catalog.pg_terminate_backend(pid)) FROM pg_catalog.pg_stat_activity
                       WHERE pid = $1 AND extract(epoch FROM backend_start)::text = $2";
            if backend.ask(end, &[&self.backend[0], &self.backend[1]])? != ["0"] {
                return Err(
                    io::Error::other("the connection that prepared it is still ending").into()
                );
            }
        }
        self.finish(&mut backend, commits)
    }

    fn finish(&self, backend: &mut Backend, commits: bool) -> Result<()> {
        match backend.run(&[&format!(
            "{} PREPARED '{}'",
            if commits { "COMMIT" } else { "ROLLBACK" },
            self.name
        )]) {
            Err(Trouble::Refused(report)) if report.has_code(NO_SUCH_TRANSACTION) => {}
            result => return result.map(drop),
        }
        // With no status, it is too old for the database to know.
        if !commits
            || matches!(
                &*backend.ask::<1>("SELECT pg_catalog.txid_status($1)", &[&self.xid])?[0],
                "committed" | ""
            )
        {
            return Ok(());
        }
        Err(io::Error::other("someone else has rolled it back, so its SQL must be run again")
            .into())
    }
}
