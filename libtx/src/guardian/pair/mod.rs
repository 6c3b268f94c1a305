//! A guardian with a standby, after IXI. Two copies run, on two members of a cluster. The *primary* serves, and
//! ships what it prepares and commits to the other before it answers.
//!
//! What it prepares is bound to a ballot, so the standby can learn the outcome without the primary's node.

mod ancestry;
mod duty;
mod outbox;
mod standby;
mod warden;

use std::env;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

pub use self::ancestry::{Ancestry, Mark};
pub use self::outbox::{Outbox, Shipment};
use self::standby::Inbox;
use super::core::Core;
use super::stable::{self, Batch, Identity};
use crate::routing::{Post, Standing};
use crate::services::cm::{self, Attendance, Roles};
use crate::{Error, Failure, Node, Result};

/// What the node's configuration asks of a guardian.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// Until etcd has a record of the guardian. After that, the two are the same.
    Primary,
    Standby,
    /// It is to leave its pair, with what it has.
    Alone,
}

pub struct Pair {
    may_found: bool,
    may_be_overwritten: bool,
    pub outbox: std::sync::Arc<Outbox>,
    /// A commit has failed here, and the manager does not repeat it unasked.
    pub owes_commit: AtomicBool,
    /// It is locked before all else.
    inbox: Mutex<Inbox>,
    /// How it stands, or what is wrong, as of the last round.
    news: Mutex<Result<String, String>>,
    /// Why the last stream from it or to it was refused or broken.
    hitch: Mutex<Option<String>>,
}

impl Role {
    /// A process that the server starts has its environment too, and is not meant.
    pub fn of(name: &str) -> Option<Self> {
        env::var_os(Node::SERVER_VARIABLE).filter(|server| server == name)?;
        match env::var(Node::ROLE_VARIABLE).ok()?.as_str() {
            "primary" => Some(Self::Primary),
            "standby" => Some(Self::Standby),
            "alone" => Some(Self::Alone),
            _ => None,
        }
    }
}

/// Whether to commit what no etcd can decide any more, if the configuration says.
fn operators_outcome() -> Option<bool> {
    env::var_os(Node::RESOLVE_VARIABLE).map(|outcome| outcome == "commit")
}

impl Pair {
    /// One that has been in a pair stays in it unless it is told to leave, or two could serve at once.
    pub fn new(role: Option<Role>, identity: Option<Identity>) -> Option<Self> {
        let is_paired =
            role.map_or(identity.is_some_and(|it| it.lineage.is_some()), |it| it != Role::Alone);
        is_paired.then(|| Self {
            may_found: role == Some(Role::Primary),
            may_be_overwritten: role.is_some() && env::var_os(Node::OVERWRITE_VARIABLE).is_some(),
            outbox: Default::default(),
            owes_commit: AtomicBool::new(false),
            inbox: Mutex::default(),
            news: Mutex::new(Err("this copy has yet to hear from etcd".into())),
            hitch: Mutex::default(),
        })
    }

    /// The identity with which a copy starts.
    pub fn enter(&self, stored: Option<Identity>) -> Identity {
        let own = stored.unwrap_or_else(Identity::fresh);
        let has_spent_overwrite = own.has_spent_overwrite && self.may_be_overwritten;
        Identity { has_left: false, has_spent_overwrite, ..own }
    }

    /// That of one which leads or follows.
    fn identity(&self, copy: u64, lineage: u64, session: i64) -> Identity {
        let (lineage, has_spent_overwrite) = (Some(lineage), self.may_be_overwritten);
        Identity { copy, lineage, session, has_left: false, has_spent_overwrite }
    }
}

impl Core {
    pub(super) fn post(&self) -> Post {
        match &self.pair {
            None => Post::Single,
            Some(pair) if pair.outbox.is_sure() => Post::Primary,
            Some(_) => Post::Standby,
        }
    }

    pub(super) fn standing(&self) -> Option<Standing> {
        let news = self.pair.as_ref()?.news.lock().clone();
        Some(Standing {
            news,
            last_commit: self.stable.lock().ancestry.secured.map(|mark| mark.time),
        })
    }

    /// Returns once no takeover can lose what has this ticket.
    pub(super) fn await_standby(&self, ticket: u64) -> Result<(), Failure> {
        match &self.pair {
            Some(pair) if !pair.outbox.await_safety(ticket) => Err(self.supplanted()),
            _ => Ok(()),
        }
    }

    /// Fails if another copy may have taken over, so that what was read here may be stale.
    pub(super) fn confirm_lead(&self) -> Result<(), Failure> {
        self.pair
            .as_ref()
            .map_or(Ok(()), |pair| self.await_standby(pair.outbox.post(&Batch::default())))
    }

    pub(super) fn supplanted(&self) -> Failure {
        Failure::conflict(format!(
            "this copy of {} is not the primary, or has lost touch with the other and with etcd: try again",
            self.options.name
        ))
    }

    /// It stays the primary in etcd, so that it can be given a standby again.
    pub(super) fn leave_pair(&self) -> Result<()> {
        let own = self.stable.lock().identity.unwrap_or_else(Identity::fresh);
        if !own.has_left {
            // After a crash in between, it must know itself in the roles.
            self.stable.lock().identify(own)?;
            self.depose_other(own.copy)?;
            self.settle(&mut Inbox::default(), 0, operators_outcome())?;
            self.stable.lock().identify(Identity {
                copy: own.copy,
                has_left: true,
                ..Identity::fresh()
            })?;
        }
        Ok(())
    }

    /// Keeps the other copy from ever serving beside this one.
    fn depose_other(&self, copy: u64) -> Result<()> {
        let Attendance { roles, revision, present } = match cm::attend(&self.connection, copy) {
            // The node has left its cluster.
            Err(Error::Failed(failure)) if failure == cm::not_a_member() => return Ok(()),
            attendance => attendance?,
        };
        // A new lineage, since sessions count from etcd's revision, which a restored etcd has set back.
        let lineage = stable::random();
        let alone = Roles { lineage, primary: copy, standby: None, is_alone: true };
        let name = &self.options.name;
        let problem = match present.iter().find(|(other, _)| **other != copy) {
            _ if roles.is_some_and(|it| it.is_alone && it.primary != copy) => format!(
                "another copy has done so: if that is lost for good, delete guardians/{name}/roles \
                 below the cluster's prefix in etcd"
            ),
            Some((_, node)) => format!(
                "the other copy runs on {node}, or did seconds ago: take it out of node.toml there"
            ),
            None if cm::appoint(&self.connection, revision, alone)?.is_some() => return Ok(()),
            None => "the other copy has just changed the roles".into(),
        };
        Err(Failure::mistake(format!("{name} cannot go on alone, since {problem}")).into())
    }

    pub(super) fn note_failed_commit(&self) {
        self.pair.iter().for_each(|pair| pair.owes_commit.store(true, Ordering::SeqCst));
    }
}
