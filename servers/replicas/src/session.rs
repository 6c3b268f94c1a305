//! Both ends of a line to a replica. It lasts as long as one child transaction, which has the replica's lock.

use std::path::Path;

use libtx::services::cm;
use libtx::services::fs::{self, Remote};
use libtx::services::replicas::Admission;
use libtx::text::show_path;
use libtx::{Error, Failure, Result, Scope, Transaction, pause};
use serde::{Deserialize, Serialize};

use crate::holding::Access;
use crate::line::Line;
use crate::quorum::{Claim, Edition};
use crate::record::Touched;
use crate::{Server, damage};

/// These follow an [`Access`], which gives a [`Claim`].
#[derive(Serialize, Deserialize)]
pub enum Task {
    /// Gives the digest of what it has.
    Adopt,
    /// Gives a transfer of what is newer than this version.
    Fetch(u64),
    /// A transfer follows. It answers when its part is done, and that is the end.
    Store(Edition),
}

/// To drop it leaves the replica as it was.
pub struct Session {
    pub peer: String,
    pub claim: Claim,
    pub line: Line,
    transaction: Transaction,
}

impl Session {
    /// Begins one in the default transaction.
    pub fn open(replica: &Remote, access: Access) -> Result<Self> {
        let (peer, transaction) = (replica.peer.clone(), Scope::new("a replica").begin()?);
        let mut line =
            Line::new(cm::replica(transaction.connection(), transaction.tid(), replica)?)?;
        line.send(&access);
        let claim = line.receive().map_err(|error| said_by(&peer, error))?;
        Ok(Self { peer, claim, line, transaction })
    }

    /// For one that has been sent all that it is to store. Gives any damage that it has found in its other files.
    pub fn commit(mut self) -> Result<Option<Failure>> {
        let damage: Option<Failure> =
            self.line.receive().map_err(|error| said_by(&self.peer, error))?;
        self.transaction.commit_or_fail().map(|()| damage.map(|it| it.on(&self.peer)))
    }
}

pub fn said_by(peer: &str, error: Error) -> Error {
    Failure::from(error).on(peer).into()
}

impl Server {
    pub fn serve_peer(
        &self,
        Admission { branch, directory }: Admission,
        line: &mut Line,
    ) -> Result<()> {
        let (directory, connection) = (Path::new(&directory), &self.connection);
        if fs::volumes(connection, branch)?.len() > 1
            || self.home.starts_with(directory)
            || directory.starts_with(&self.home)
        {
            return Err(Failure::mistake(format!(
                "{} cannot be a replica: choose a directory that holds no mount, and is apart from TXN_HOME",
                show_path(directory)
            ))
            .into());
        }
        let transaction = Transaction::begin_child(&self.node, connection, branch, "a replica")?;
        let pushed = transaction.push();
        // A refused write comes as a mere error number, and the reason is the abort's.
        let done = self.do_tasks(&transaction, directory, line);
        drop(pushed);
        match done {
            Ok(damage) => transaction.commit_or_fail().map(|()| line.send(&damage)),
            Err(error) => Err(transaction.abort().map_or(error, Into::into)),
        }
    }

    fn do_tasks(
        &self,
        transaction: &Transaction,
        directory: &Path,
        line: &mut Line,
    ) -> Result<Option<Failure>> {
        let claim = self.claim(directory, line.receive()?)?;
        claim.edition.is_none().then(|| self.check_apart(directory)).transpose()?;
        line.send(&claim);
        let (mut task, root) = (line.receive()?, Path::new(""));
        let mut holding = self.hold(transaction, directory, claim)?;
        loop {
            match task {
                Task::Adopt => {
                    self.check_unused(directory)?;
                    line.send(&holding.adopt()?)
                }
                Task::Fetch(since) => {
                    pause::point("replicas-serving");
                    holding.send(&mut [(since, line)])?
                }
                Task::Store(_)
                    if holding.manifest.get(root).is_none()
                        && !holding.tree.list(root)?.is_empty() =>
                {
                    let directory = show_path(directory);
                    let problem = format!(
                        "{directory} has files, and is no replica that this node knows of: empty it, and it is filled"
                    );
                    return Err(Failure::mistake(problem).into());
                }
                Task::Store(edition) => {
                    let damage = holding.find_damage();
                    let bytes = holding.receive(line, &Touched::default())?;
                    damage::check_room(directory, &self.home, bytes)?;
                    return self.save(&mut holding, edition, transaction.tid()).map(|()| damage);
                }
            }
            task = line.receive()?;
        }
    }
}
