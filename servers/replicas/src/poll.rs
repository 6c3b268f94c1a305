//! Asking all replicas side by side how they stand, so that one which is lost holds nobody up for long.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use libtx::services::fs::Remote;
use libtx::services::replicas::{NAME, peers_of};
use libtx::text::show_path;
use libtx::{Error, Failure, FailureKind, Result};

use crate::holding::Access;
use crate::quorum::{Claim, Edition, Finding, judge};
use crate::{LOCK_WAIT, Server, digest_of};

/// For how long the rest are waited for once a majority has answered, and those that were not heard last time.
const GRACE: Duration = Duration::from_secs(1);
const SHORT_GRACE: Duration = Duration::from_millis(20);
/// To one peer. Each has a thread.
const MAX_QUESTIONS: usize = 128;

#[libtx::interface]
pub trait Replica {
    /// With a number that is the same for all nodes that have this very directory.
    fn stand(&self, directory: OsString, access: Access) -> Result<(Claim, u64)>;
}

impl Replica for Server {
    fn stand(&self, directory: OsString, access: Access) -> Result<(Claim, u64)> {
        let doing = || Error::io(format!("cannot use {}", show_path(directory.as_ref())));
        let real = Path::new(&directory).canonicalize().map_err(|error| match error.kind() {
            // Nobody is to wait for it to catch up.
            ErrorKind::NotFound => Failure::mistake(doing()(error).to_string()).into(),
            _ => doing()(error),
        })?;
        let found = real.metadata().map_err(doing())?;
        let machine = fs::read("/proc/sys/kernel/random/boot_id").map_err(doing())?;
        Ok((self.claim(&real, access)?, digest_of(&(machine, found.dev(), found.ino()))))
    }
}

/// By peer: how many questions are open, and whether one was given up.
#[derive(Default)]
pub struct Questions(HashMap<String, (usize, bool)>);

/// The answers of a volume's replicas, in their order.
pub struct Poll(pub Vec<Result<Claim, Failure>>);

impl Poll {
    pub fn claims(&self) -> Vec<&Claim> {
        self.0.iter().flatten().collect()
    }

    pub fn is_complete(&self) -> bool {
        self.0.iter().all(Result::is_ok)
    }

    /// Whether those that are named are to become the members. One that has been replaced is not taken back as it is,
    /// or a script that still named it would put its successor out.
    pub fn regroups(&self, newest: &Edition) -> bool {
        let claims = self.claims();
        self.is_complete()
            && claims.iter().any(|it| it.edition.is_none())
            && claims.iter().all(|it| it.edition.is_none() || newest.counts(it))
    }

    /// `None` if the volume is yet to be founded.
    pub fn newest(&self, replicas: &[Remote]) -> Result<Option<Edition>, Failure> {
        let (votes, needed) = match judge(&self.claims(), self.0.len()) {
            Finding::Newest(edition) => return Ok(Some(edition)),
            Finding::Unfounded => return Ok(None),
            Finding::Short { votes, needed } => (votes, needed),
            Finding::Mixed => {
                return Err(Failure::mistake(format!(
                    "the directories on {} belong to different replicated volumes: name those of one",
                    peers_of(replicas)
                )));
            }
        };
        let peers = peers_of(replicas);
        let mut failure = Failure::fault(
            match self.claims().iter().all(|it| it.edition.is_none()) {
                true => format!(
                    "the volume on {peers} needs a majority of its replicas, and all of them if it is new"
                ),
                false => {
                    format!("the volume on {peers} needs {needed} of its replicas, and has {votes}")
                }
            },
        );
        for (Remote { peer, .. }, answer) in replicas.iter().zip(&self.0) {
            match answer {
                Err(why) if why.kind == FailureKind::Conflict => {
                    failure = Failure::conflict(format!("{failure}\n{why}"))
                }
                Err(why) => failure.message += &format!("\n{why}"),
                Ok(Claim { edition: None, .. }) => {
                    failure.message += &format!("\non {peer}: it has not been filled")
                }
                Ok(claim) => {
                    failure.message += &format!("\non {peer}: it has version {}", claim.version())
                }
            }
        }
        Err(failure)
    }
}

impl Server {
    /// Each question is a transaction of its own, so no lock is held while another is waited for.
    pub fn poll(&self, replicas: &[Remote], access: Access) -> Result<Poll> {
        let (answer, answers) = mpsc::channel();
        let mut awaited = Vec::new();
        for (index, Remote { peer, directory }) in replicas.iter().cloned().enumerate() {
            let (answer, mut questions) = (answer.clone(), self.questions.lock());
            let (open, was_given_up) = questions.0.entry(peer.clone()).or_default();
            if *open < MAX_QUESTIONS {
                self.spawn(move |server| {
                    let client = ReplicaClient::new(&format!("{NAME}@{peer}"));
                    let said = server
                        .scope("poll a replica")
                        .retries(0)
                        .run(|_| client.stand(directory.clone(), access));
                    server
                        .questions
                        .lock()
                        .0
                        .entry(peer.clone())
                        .and_modify(|it| *it = (it.0 - 1, it.1 && said.is_err()));
                    let name_peer = |failure: Failure| {
                        let mut words = failure.message.split([' ', ':']);
                        if words.any(|word| word == peer) { failure } else { failure.on(&peer) }
                    };
                    answer.send((index, said.map_err(|error| name_peer(error.into())))).ok();
                })?;
                *open += 1;
                awaited.push((index, if *was_given_up { SHORT_GRACE } else { GRACE }));
            }
        }
        let silent = |it: &Remote| Err(Failure::conflict(format!("{} does not answer", it.peer)));
        let (mut poll, mut places) = (Poll(replicas.iter().map(silent).collect()), HashMap::new());
        let (start, mut settled) = (Instant::now(), None);
        while let Some(grace) = awaited.iter().map(|(_, grace)| *grace).max() {
            let deadline = settled.map_or(start + 2 * LOCK_WAIT, |time| time + grace);
            let Ok((index, said)) =
                answers.recv_timeout(deadline.saturating_duration_since(Instant::now()))
            else {
                break;
            };
            awaited.retain(|(other, _)| *other != index);
            if let Some(twin) =
                said.as_ref().ok().and_then(|(_, place)| places.insert(*place, index))
            {
                let (one, other) = (&replicas[twin].peer, &replicas[index].peer);
                let problem =
                    format!("{one} and {other} share one directory: give each replica its own");
                return Err(Failure::mistake(problem).into());
            }
            poll.0[index] = said.map(|(claim, _)| claim);
            if matches!(judge(&poll.claims(), replicas.len()), Finding::Newest(_)) {
                settled.get_or_insert_with(Instant::now);
            }
        }
        for (index, _) in awaited {
            self.questions
                .lock()
                .0
                .entry(replicas[index].peer.clone())
                .and_modify(|it| it.1 = true);
        }
        Ok(poll)
    }
}
