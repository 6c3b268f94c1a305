//! Requests for transactions that commit while their callers go on.

use std::sync::Arc;

use libtx::{Failure, Tid};

use super::Server;
use super::views::ended;
use crate::fuse::Session;

impl Server {
    pub(super) fn keep_apart(&self, tid: Tid, caller: Tid) -> Result<(), Failure> {
        if self.is_overlaid(caller) {
            return Err(Failure::mistake(format!(
                "transaction {caller} has the overlay view, and so can have no child: \
                 run it without --view"
            )));
        }
        let callers = self.sessions_around(caller)?;
        self.shared.locks.note_caller(tid, caller);
        self.get(tid).ok_or_else(|| ended(tid))?.lock().keep_apart(callers);
        Ok(())
    }

    pub(super) fn check_apart(&self, tid: Tid) -> Result<(), Failure> {
        let (transaction, session) =
            self.get(tid).zip(self.serving(tid)).ok_or_else(|| ended(tid))?;
        transaction.lock().check_apart(&session)
    }

    pub(super) fn refresh(&self, tid: Tid) -> Result<(), Failure> {
        for session in self.sessions_around(tid)? {
            session.expire(session.enter(|view| view.cached_of_base()).unwrap_or_default());
        }
        Ok(())
    }

    /// Those of `tid`, of its ancestors, and of their callers.
    fn sessions_around(&self, tid: Tid) -> Result<Vec<Arc<Session>>, Failure> {
        let (mut sessions, mut next) = (Vec::new(), Some(tid));
        while let Some(tid) = next {
            sessions.extend(self.serving(tid));
            self.get(tid).inspect(|it| sessions.extend_from_slice(it.lock().callers()));
            next = self.shared.peers.parent(tid)?;
        }
        Ok(sessions)
    }
}
