//! Kept work while it is in use. When it is idle, the server holds only the locks of what is open.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use libtx::{Failure, Tid};
use parking_lot::Mutex;

use crate::commit::kept;
use crate::fuse::Session;
use crate::state::Work;
use crate::view::View;
use crate::volume::Volume;
use crate::{Shared, disk};

pub struct Shelf {
    shared: Arc<Shared>,
    in_use: Mutex<HashMap<Tid, Weak<Session>>>,
    /// A review asks for one path at a time.
    last_reviewed: Mutex<Option<Arc<Session>>>,
}

impl Shelf {
    /// Takes the locks of all open work. Work that cannot be read is reported when it is used.
    pub fn open(shared: Arc<Shared>) -> Result<Self, Failure> {
        let shelf = Self { shared, in_use: Mutex::default(), last_reviewed: Mutex::default() };
        kept::list(&shelf.shared.state)?.iter().for_each(|work| shelf.changed(work.tid));
        Ok(shelf)
    }

    /// A view of the work, shared with whoever else is using it.
    pub fn session(&self, tid: Tid) -> Result<Arc<Session>, Failure> {
        let mut in_use = self.in_use.lock();
        in_use.retain(|_, session| session.strong_count() > 0);
        if let Some(session) = in_use.get(&tid).and_then(Weak::upgrade) {
            return Ok(session);
        }
        let (shared, state) = (self.shared.clone(), &self.shared.state);
        let steady = self.shared.gate.read();
        let mut changes = kept::load(state, tid)?;
        kept::rebase(&mut changes, false)?;
        let open =
            |path: &Path| Volume::open(path).map_err(|errno| disk::failure("open", path, errno));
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
        Ok(self.last_reviewed.lock().insert(self.session(tid)?).clone())
    }

    /// Closes the view of the work, which no longer matches what is on disk.
    pub fn close(&self, tid: Tid) {
        let session = self.in_use.lock().remove(&tid);
        session.as_ref().and_then(Weak::upgrade).map(|session| session.close());
    }

    /// Follows a change to the work on disk: it holds the locks that it needs if it is open.
    pub fn changed(&self, tid: Tid) {
        self.close(tid);
        let state = &self.shared.state;
        let is_open = kept::describe(state, tid).is_ok_and(|work| work.open);
        let changes = is_open.then(|| kept::load(state, tid).ok()).flatten();
        let locks = changes.into_iter().flat_map(|mut changes| {
            // What cannot be found now cannot be written by others either.
            kept::rebase(&mut changes, false).ok();
            kept::locks_for(&changes)
        });
        self.shared.locks.replace(tid, locks.map(|(key, mode, _)| (key, mode)).collect());
    }
}
