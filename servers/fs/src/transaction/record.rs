//! What the log holds for a prepared transaction.

use std::ffi::OsString;
use std::path::PathBuf;

use libtx::Tid;
use serde::{Deserialize, Serialize};

use crate::changes::{ChangeSet, Rest};
use crate::commit::Plan;

#[derive(Serialize, Deserialize)]
#[expect(clippy::large_enum_variant, reason = "a transaction has only one")]
pub enum Record {
    /// `rest` is what stays of the kept work from which the plan takes a part.
    Apply {
        plan: Plan,
        rest: Option<(Tid, Rest)>,
    },
    Merge {
        into: Tid,
        changes: ChangeSet,
    },
    /// The work directory becomes open work.
    Open {
        volumes: Vec<OsString>,
    },
}

impl Record {
    pub fn is_sound(&self) -> bool {
        let is_whole = |Rest { changes, unknown }: &Rest| {
            changes.is_sound() && unknown.iter().all(|&id| changes.get(id).is_some())
        };
        match self {
            Self::Apply { plan, rest } => {
                plan.is_sound() && rest.iter().all(|(_, rest)| is_whole(rest))
            }
            Self::Merge { changes, .. } => changes.is_sound(),
            Self::Open { .. } => true,
        }
    }

    pub fn volumes(&self) -> Vec<PathBuf> {
        match self {
            Self::Apply { plan, .. } => plan.volumes(),
            Self::Open { volumes } => volumes.iter().map(PathBuf::from).collect(),
            Self::Merge { changes, .. } => {
                changes.volumes.iter().map(|root| root.path.clone().into()).collect()
            }
        }
    }

    /// The kept work that it changes.
    pub fn kept(&self) -> Option<Tid> {
        match self {
            Self::Apply { plan, rest } => plan.adopted.or(rest.as_ref().map(|(kept, _)| *kept)),
            Self::Merge { into, .. } => Some(*into),
            Self::Open { .. } => None,
        }
    }
}
