//! The interface of the server that runs [compensations](crate::Compensation).

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::scope::conclude;
use crate::{Compensation, Node, Result, Scope, Tid};

pub const NAME: &str = "compensator";

/// Each debt is known by its early child.
#[crate::interface]
pub trait Compensator {
    /// `lineage` is that of the child's parent.
    fn owe(&self, child: Tid, lineage: Vec<Tid>, compensation: Compensation) -> Result<()>;
    /// The debt lapses if the caller commits.
    fn waive(&self, child: Tid) -> Result<()>;
    /// Takes a debt that is due off the books, if the caller commits.
    fn discharge(&self, child: Tid) -> Result<()>;
    /// Has a compensation that failed, or all such, run again.
    fn retry(&self, child: Option<Tid>) -> Result<()>;
    /// Those that are due.
    fn list(&self) -> Result<Vec<Debt>>;
    /// Waits while those of the transaction `under`, or of all, can go on, and lists those that cannot.
    fn settle(&self, under: Option<Tid>) -> Result<Vec<Debt>>;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Debt {
    pub child: Tid,
    pub parent: Tid,
    /// For people to read.
    pub command: String,
    pub since: SystemTime,
    pub standing: Standing,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Standing {
    /// It runs, or is about to.
    Due,
    /// It has met this, and is run again later.
    Delayed(String),
    Failed(String),
    /// This newer one is delayed or has failed.
    Behind(Tid),
}

pub fn client() -> CompensatorClient {
    CompensatorClient::new(NAME)
}

/// It exists once the node has had an early child. Until then the server starts only when asked for.
pub fn mark(home: &Path) -> PathBuf {
    home.join(NAME)
}

/// Runs `ask` outside any transaction, unless the node has never had a compensation.
pub fn ask<T: Default>(
    node: &Node,
    ask: impl FnOnce(&CompensatorClient) -> Result<T>,
) -> Result<T> {
    if !mark(node.home()).exists() {
        return Ok(T::default());
    }
    conclude(Scope::new("compensations").on(node).top().begin()?, |_| ask(&client()))
}

/// Waits for the compensations that the abort of `tid` has made due, and returns those that are left. If
/// the node has stopped, they run when it next starts.
pub fn await_after(node: &Node, tid: Tid) -> Result<Vec<Debt>> {
    ask(&node.clone().never_started(), |compensator| compensator.settle(Some(tid)))
}
