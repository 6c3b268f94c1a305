//! What a peer may do here. With `--allow-exec` it has the account. Otherwise it has the exported
//! directories, and its own transactions and commits in those.

use std::path::{Path, PathBuf};

use libtx::services::cm::Listening;
use libtx::services::history;
use libtx::text::show_path;
use libtx::{Failure, Tid};

use crate::Manager;
use crate::link::Link;

impl Manager {
    pub(crate) fn allows_exec(&self) -> bool {
        self.store.lock().state().listening.as_ref().is_some_and(|it| it.allows_exec)
    }

    pub(crate) fn check_exec(&self) -> Result<(), Failure> {
        self.allows_exec().then_some(()).ok_or(Failure::mistake(
            "peers may run nothing here: `txn listen ADDRESS --allow-exec` gives them the account",
        ))
    }

    /// The real path of `directory`. The refusal does not tell what there is outside the exports.
    pub(crate) fn find_exported(&self, directory: &Path) -> Result<PathBuf, Failure> {
        let real = directory.join("").canonicalize().ok().filter(|_| directory.is_absolute());
        real.filter(|real| self.is_exported(real)).ok_or_else(|| {
            Failure::mistake(format!(
                "{} is not an exported directory, or a directory in one: see `txn listen --help`",
                show_path(directory)
            ))
        })
    }

    fn is_exported(&self, real: &Path) -> bool {
        let listening = self.store.lock().state().listening.clone();
        listening.is_some_and(|it| it.exports.iter().any(|export| real.starts_with(export)))
            && !self.touches_home(real)
    }

    fn touches_home(&self, real: &Path) -> bool {
        let home = self.node.home().canonicalize();
        home.map_or(true, |home| home.starts_with(real) || real.starts_with(home))
    }

    pub(crate) fn check_exports(&self, wanted: &Listening) -> Result<(), Failure> {
        match wanted.exports.iter().map(Path::new).find(|export| self.touches_home(export)) {
            None => Ok(()),
            Some(export) => Err(Failure::mistake(format!(
                "cannot export {}, since peers would get at this node's key and log in {}: \
                 export directories that are apart from that",
                show_path(export),
                show_path(self.node.home())
            ))),
        }
    }

    pub(crate) fn check_undo(&self, link: &Link, commit: Tid) -> Result<(), Failure> {
        let is_its_own = |past: history::Commit| {
            past.tid == commit
                && past.label.is_some_and(|label| label.starts_with(&format!("{}: ", link.name())))
                && past.volumes.iter().all(|volume| self.is_exported(volume.as_ref()))
        };
        if self.allows_exec()
            || history::log(&self.connection, usize::MAX)?.into_iter().any(is_its_own)
        {
            return Ok(());
        }
        Err(Failure::mistake(format!(
            "history has no commit {commit} that this peer made in what is exported now"
        )))
    }
}

/// Whether `new` allows all that `old` did.
pub fn are_kept(old: &Listening, new: Option<&Listening>) -> bool {
    let is_exported =
        |path| new.is_some_and(|new| new.exports.iter().any(|it| Path::starts_with(path, it)));
    (!old.allows_exec || new.is_some_and(|new| new.allows_exec))
        && old.exports.iter().map(Path::new).all(is_exported)
}
