//! How servers take part in the end of a transaction.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Failure;

/// What a server wants to be told about the transactions that it has served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Class {
    /// Keeps nothing for a transaction. It is never told, and its death aborts nothing.
    NoState,
    /// Keeps volatile state, has no vote, and is told once.
    OnePhase(Timing),
    /// Votes, and is told the outcome unless it voted read-only or abort.
    TwoPhase,
}

/// When a one-phase server is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Timing {
    /// When commit or abort starts. No other server is asked or told until it has answered.
    AtStart,
    /// With the outcome.
    WithOutcome,
    /// After every other server has finished.
    AfterOthers,
}

/// A two-phase server's answer to prepare.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Vote {
    /// It cannot commit, and has already dropped its part.
    Abort(Failure),
    /// It changed nothing, and needs no outcome.
    ReadOnly,
    /// It needs the outcome, but has nothing that outlives a crash.
    Volatile,
    /// It has appended to the log all that it needs to commit after a crash. It need not force
    /// those records: the commit record follows them in the same log.
    Recoverable,
}

/// How the nodes of a transaction agree on its outcome. On one node, the two are the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Protocol {
    /// The node on which it began decides. If that is lost, those that have voted keep their locks until it
    /// is back.
    #[default]
    TwoPhase,
    /// The cluster's etcd decides, so those that have voted can settle it without that node. All of the nodes
    /// must be members of one cluster.
    NonBlocking,
}

/// How a transaction ended.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Outcome {
    /// Every server has made its part permanent.
    Committed,
    /// It is decided and will not abort, but a server could not yet carry out its part.
    Unfinished(Failure),
    /// Nothing happened. There is no failure if the owner itself asked for this.
    Aborted(Option<Failure>),
}

impl fmt::Display for Class {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::NoState => "no-state",
            Self::OnePhase(_) => "one-phase",
            Self::TwoPhase => "two-phase",
        })
    }
}
