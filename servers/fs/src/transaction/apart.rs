//! A transaction that commits on its own, although it is another's child.

use std::sync::Arc;

use libtx::Failure;
use libtx::text::show_path;

use super::{Stage, Transaction};
use crate::fuse::Session;
use crate::view::{Footprint, View};

impl Transaction {
    /// Those whose changes it must not use.
    pub fn callers(&self) -> &[Arc<Session>] {
        &self.callers
    }

    pub fn keep_apart(&mut self, callers: Vec<Arc<Session>>) {
        if let Stage::Serving { session, .. } = &self.stage {
            // One that has ended uses nothing.
            session.enter(View::note_listings).ok();
        }
        self.callers = callers;
    }

    pub fn check_apart(&self, session: &Session) -> Result<(), Failure> {
        if self.callers.is_empty() {
            return Ok(());
        }
        let mut footprint = Footprint::default();
        for caller in &self.callers {
            // One that has ended has no changes that are not committed.
            caller.enter(|view| view.add_to(&mut footprint)).ok();
        }
        match session.enter(|view| view.first_use_of(&footprint)) {
            Ok(Some(path)) => Err(Failure::mistake(format!(
                "not committed: an early child has used {}, which its parent has changed and not \
                 committed: run it before that change, or as an ordinary child",
                show_path(&path)
            ))),
            _ => Ok(()),
        }
    }
}
