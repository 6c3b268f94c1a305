//! History: a record of each commit, from which it can be undone.
//!
//! A record grows in the transaction's work directory: prepare [drafts](draft) it, and apply
//! [seals](seal) it. Once the log has let go of the plan, that directory is [published](publish)
//! by a rename. An [undo](Undo) turns a record into a change set, which commits like any other.

mod draft;
mod lineage;
mod packed;
mod record;
mod seal;
mod search;
mod store;
mod undo;

use std::collections::HashSet;

use libtx::Tid;
use libtx::services::fs::Kept;
use libtx::services::history::Commit;
use serde::{Deserialize, Serialize};

pub use draft::{abandon, draft};
#[cfg(test)]
pub use record::{Inverse, Record, Section, Stamps};
pub use record::{is_part, moved_name};
pub use seal::{disown, publish, seal, take_out_copies};
pub use store::History;
pub use undo::{Reversal, Undo, refusal};

use crate::changes::{Map, NodeId};
use lineage::Version;

/// What a commit and its history need to know of a transaction, apart from its changes.
#[derive(Clone, Default)]
pub struct Intent {
    pub label: String,
    pub undoable: bool,
    /// The kept work that it commits.
    pub kept: Option<Tid>,
    pub name: Option<String>,
    pub undoes: Option<Tid>,
    /// For an undo, the index of the volume that is really the record, from which files move back.
    pub record_volume: Option<usize>,
    /// The new trees that are in the work directory already, whole and with all their attributes.
    pub built: HashSet<NodeId>,
    /// For an undo, what each node is being turned back into.
    restores: Map<NodeId, Version>,
}

impl Intent {
    pub fn new(label: String, undoable: bool) -> Self {
        Self { label, undoable, ..Self::default() }
    }

    pub fn for_kept(work: Kept, undoable: bool) -> Self {
        Self { kept: Some(work.tid), name: work.name, ..Self::new(work.label, undoable) }
    }
}

/// History's part of a plan.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Ticket {
    /// All but its time and the size of its record is final. `None` until it is drafted, or if it is left out.
    commit: Option<Box<Commit>>,
    /// The files that apply moves into the record instead of removing them.
    pub moved: Vec<NodeId>,
}

impl Ticket {
    pub fn undoes(&self) -> Option<Tid> {
        self.commit.as_ref()?.undoes
    }
}
