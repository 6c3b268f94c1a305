//! What a transaction of `txn run` is tied to beside its files: a parent, a debt, a database or a core.

use std::env;
use std::ffi::{OsStr, OsString};

use libtx::services::compensator::{self, Compensator};
use libtx::services::postgres::{self, Settings};
use libtx::services::scheduler;
use libtx::{Compensation, Connection, Failure, Result, Transaction};
use nix::unistd::{User, geteuid};

use super::options::Protocol;
use super::{Environment, Job};

pub fn read_url(url: &OsStr) -> Result<Settings, Failure> {
    let url = url
        .to_str()
        .ok_or(Failure::mistake("the URL for --postgres is not UTF-8: write other bytes as %NN"))?;
    let account =
        User::from_uid(geteuid()).ok().flatten().map(|user| user.name).unwrap_or_default();
    txn_postgres::url::parse(url, &account, |name| env::var_os(name))
}

impl Job {
    pub fn begin(&self, connection: &Connection) -> Result<Transaction> {
        let Self { node, options, label, .. } = self;
        let transaction =
            match (self.parent, options.early_child_of.zip(options.compensate.as_ref())) {
                (Some(parent), _) => Transaction::begin_child(node, connection, parent, label),
                (None, Some((caller, command))) => {
                    self.compensation(command)?.begin(node, connection, caller, label)
                }
                (None, None) => Transaction::begin(node, connection, label),
            }?;
        if options.protocol == Protocol::Nonblocking {
            transaction.choose_protocol(libtx::Protocol::NonBlocking)?;
        }
        Ok(transaction)
    }

    fn compensation(&self, command: &OsStr) -> Result<Compensation> {
        let remotes = self.remotes.iter().map(|(remote, point)| {
            let parts: [&OsStr; 5] = [
                remote.peer.as_ref(),
                ":".as_ref(),
                &remote.directory,
                "=".as_ref(),
                point.as_ref(),
            ];
            OsString::from_iter(parts).into()
        });
        // With `./` before it, no name is taken for a peer's.
        let local =
            self.options.volumes.iter().map(|volume| std::path::Path::new(".").join(volume));
        Ok(local.chain(remotes).fold(Compensation::new(command)?, Compensation::volume))
    }

    /// Returns what the command's environment then needs.
    pub(super) fn tie(&self, transaction: &Transaction) -> Result<Environment> {
        let (connection, tid, mut environment) =
            (transaction.connection(), transaction.tid(), self.environment.clone());
        if let Some(child) = self.options.compensating {
            let _pushed = transaction.push();
            compensator::client().discharge(child)?;
        }
        if self.lent.is_some() {
            scheduler::occupy(connection, tid)?;
        }
        if let Some(settings) = &self.database {
            let door = postgres::open(connection, tid, settings.clone())?;
            txn_postgres::url::environment(settings, &door, |name| env::var_os(name))
                .into_iter()
                .for_each(|(name, value)| environment.set(&name, value));
        }
        Ok(environment)
    }
}
