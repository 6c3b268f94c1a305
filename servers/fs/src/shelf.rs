//! Kept work while it is in use. When it is idle, the server holds only the locks of what is open.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use libtx::{Failure, Tid};
use parking_lot::Mutex;

use crate::changes::Root;
use crate::commit::kept;
use crate::disk::{Errno, FileId};
use crate::fuse::Session;
use crate::gate::Reach;
use crate::state::Work;
use crate::view::View;
use crate::volume::{self, Volume};
use crate::{Shared, disk};

type Roots = Vec<(PathBuf, Option<FileId>)>;

pub struct Shelf {
    shared: Arc<Shared>,
    in_use: Mutex<HashMap<Tid, Weak<Session>>>,
    /// A review asks for one path at a time.
    last_reviewed: Mutex<Option<Arc<Session>>>,
    /// What was at each volume of open work when its locks, which name devices, were taken.
    roots: Mutex<HashMap<Tid, Roots>>,
}

impl Shelf {
    /// Takes the locks of all open work. Work that cannot be read is reported when it is used.
    pub fn open(shared: Arc<Shared>) -> Result<Self, Failure> {
        let (in_use, last_reviewed, roots) = Default::default();
        let shelf = Self { shared, in_use, last_reviewed, roots };
        kept::list(&shelf.shared.state)?.iter().for_each(|work| shelf.changed(work.tid));
        Ok(shelf)
    }

    /// A view of the work, shared with whoever else is using it. Its volumes must be there.
    pub fn session(&self, tid: Tid) -> Result<Arc<Session>, Failure> {
        let session = self.any_session(tid)?;
        let roots = session.enter(|view| {
            let changes = view.changes();
            let describe = |root: &Root| (PathBuf::from(&root.path), changes[root.node].identity());
            changes.volumes.iter().map(describe).collect::<Vec<_>>()
        });
        for (path, identity) in roots.unwrap_or_default() {
            volume::find(&path, identity, false)?.ok_or_else(|| missing(&path))?;
        }
        Ok(session)
    }

    fn any_session(&self, tid: Tid) -> Result<Arc<Session>, Failure> {
        let mut in_use = self.in_use.lock();
        in_use.retain(|_, session| session.strong_count() > 0);
        if let Some(session) = in_use.get(&tid).and_then(Weak::upgrade) {
            return Ok(session);
        }
        let (shared, state) = (self.shared.clone(), &self.shared.state);
        let steady = self.shared.gate.look(&Reach::Everything);
        let mut changes = kept::load(state, tid)?;
        kept::rebase(&mut changes, false)?;
        let open = |path: &Path| match Volume::open(path) {
            Err(Errno::NOENT | Errno::NOTDIR) => Err(missing(path)),
            opened => opened.map_err(|errno| disk::failure("open", path, errno)),
        };
        let volumes = changes
            .volumes
            .iter()
            .map(|root| open(Path::new(&root.path)))
            .collect::<Result<_, _>>()?;
        let work = Work::kept(state.clone(), tid, kept::open(state, tid)?);
        let view = View::resume(work, shared.clone(), volumes, changes);
        drop(steady);
        let session = Session::start(tid, shared, view, Duration::ZERO, Vec::new(), None)?;
        in_use.insert(tid, Arc::downgrade(&session));
        Ok(session)
    }

    pub fn session_for_review(&self, tid: Tid) -> Result<Arc<Session>, Failure> {
        Ok(self.last_reviewed.lock().insert(self.any_session(tid)?).clone())
    }

    /// Closes the view of the work, which no longer matches what is on disk.
    pub fn close(&self, tid: Tid) {
        let session = self.in_use.lock().remove(&tid);
        session.as_ref().and_then(Weak::upgrade).map(|session| session.close());
    }

    /// Takes again the locks of open work in `volumes`, if one of its own has come back or was
    /// mounted afresh.
    pub fn follow_volumes(&self, volumes: &[PathBuf]) {
        let is_near =
            |own: &Path| volumes.iter().any(|at| own.starts_with(at) || at.starts_with(own));
        let mut near = Vec::new();
        for (&tid, roots) in self.roots.lock().iter() {
            near.extend(roots.iter().filter(|(path, _)| is_near(path)).map(|at| (tid, at.clone())));
        }
        for (tid, (path, known)) in near {
            if root_at(&path).is_some_and(|found| Some(found) != known) {
                self.changed(tid);
            }
        }
    }

    /// Follows a change to the work on disk: it holds the locks that it needs if it is open.
    pub fn changed(&self, tid: Tid) {
        self.close(tid);
        let state = &self.shared.state;
        let is_open = kept::describe(state, tid).is_ok_and(|work| work.open);
        let changes = is_open.then(|| kept::load(state, tid).ok()).flatten();
        let note = |root: &Root| (PathBuf::from(&root.path), root_at(Path::new(&root.path)));
        match changes.as_ref().map(|changes| changes.volumes.iter().map(note).collect()) {
            Some(roots) => self.roots.lock().insert(tid, roots),
            None => self.roots.lock().remove(&tid),
        };
        let locks = changes.into_iter().flat_map(|mut changes| {
            // What cannot be found now cannot be written by others either.
            kept::rebase(&mut changes, false).ok();
            kept::locks_for(&changes)
        });
        self.shared.locks.replace(tid, locks.map(|(key, mode, _)| (key, mode)).collect());
    }
}

fn root_at(path: &Path) -> Option<FileId> {
    Some(Volume::open(path).ok()?.stat.id())
}

fn missing(path: &Path) -> Failure {
    Failure::fault(volume::describe_missing(path))
}
