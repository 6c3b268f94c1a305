//! Changing replicas: a transaction's commit, catching up, founding, and a change of members.
//!
//! Each replica is locked and written in a child transaction of its own, so the loss of one spares the parent.

use std::collections::BTreeMap;

use libtx::services::fs;
use libtx::services::replicas::peers_of;
use libtx::{Failure, Result, Tid, Transaction, pause};

use crate::Server;
use crate::copies::Copy;
use crate::holding::{Access, Holding};
use crate::poll::Poll;
use crate::quorum::Edition;
use crate::record::Touched;
use crate::session::{Session, Task, said_by};

/// For each replica, its session or why it has none.
struct Round(Vec<Result<Session, Failure>>);

#[derive(Default)]
struct Stored {
    count: usize,
    /// Why the rest that were wanted or lost have not.
    failures: Vec<Failure>,
    /// In those that have.
    damage: Vec<Failure>,
}

impl Round {
    fn poll(&self) -> Poll {
        Poll(
            self.0
                .iter()
                .map(|it| it.as_ref().map(|it| it.claim.clone()).map_err(Clone::clone))
                .collect(),
        )
    }

    fn sessions(&mut self) -> impl Iterator<Item = &mut Session> {
        self.0.iter_mut().flatten()
    }

    /// Gives those that are `wanted` all that they lack of `edition`, and frees the others at once.
    fn store(
        self,
        holding: &mut Holding,
        edition: &Edition,
        wanted: impl Fn(&Session) -> bool,
    ) -> Result<Stored> {
        let (mut sessions, mut stored) = (Vec::new(), Stored::default());
        for replica in self.0 {
            match replica {
                Ok(session) => sessions.extend(wanted(&session).then_some(session)),
                Err(failure) => stored.failures.push(failure),
            }
        }
        sessions.iter_mut().for_each(|it| it.line.send(&Task::Store(edition.clone())));
        pause::point("replicas-storing");
        holding.send(&mut Vec::from_iter(
            sessions.iter_mut().map(|it| (it.claim.version(), &mut it.line)),
        ))?;
        for session in sessions {
            match session.commit() {
                Ok(damage) => {
                    stored.count += 1;
                    stored.damage.extend(damage);
                }
                Err(error) => stored.failures.push(error.into()),
            }
        }
        Ok(stored)
    }
}

impl Server {
    /// Takes the locks of those that answer, in the default transaction.
    fn lock(&self, copy: &Copy) -> Result<Round> {
        let poll = self.poll(&copy.replicas, Access::Glance)?;
        let mut order = Vec::from_iter(copy.replicas.iter().zip(poll.0).enumerate());
        // All nodes agree on this order, whatever they call the peers.
        order.sort_by_key(|(_, (_, answer))| answer.as_ref().ok().map(|claim| claim.seat));
        let open = |(index, (replica, answer)): (usize, (_, Result<_, Failure>))| {
            (index, answer.and_then(|_| Ok(Session::open(replica, Access::Write)?)))
        };
        Ok(Round(BTreeMap::from_iter(order.into_iter().map(open)).into_values().collect()))
    }

    /// Gives the copy the newest edition, and returns that.
    fn level(&self, copy: &Copy, round: &mut Round, reserved: &Touched) -> Result<Edition> {
        let replaced = || Failure::conflict("the replicas have been replaced: run it again");
        loop {
            let newest = round.poll().newest(&copy.replicas)?.ok_or_else(replaced)?;
            let is_source = |it: &&mut Result<Session, _>| {
                it.as_ref().is_ok_and(|it| it.claim.version() == newest.version)
            };
            let slot = round.0.iter_mut().find(is_source).expect("one has the newest");
            let Ok(source) = slot else { unreachable!() };
            match self.refresh(copy, source, reserved) {
                Err(error) if source.line.is_broken => *slot = Err(error.into()),
                refreshed => return refreshed.map(|()| newest),
            }
        }
    }

    /// The copy, locked by the default transaction, as `viewer` has it.
    fn hold_copy(&self, copy: &Copy, viewer: &Transaction, newest: &Edition) -> Result<Holding> {
        let claim = self.claim(&copy.path, Access::Write)?;
        if claim.edition.as_ref() != Some(newest) {
            let problem = "the replicas have gone back to an older version: run `txn gc` to drop this node's copy";
            return Err(Failure::fault(problem).into());
        }
        let holding = self.hold(viewer, &copy.path, claim)?;
        copy.check(&holding.manifest).map(|()| holding)
    }

    pub fn publish_changes(&self, copy: &Copy, tid: Tid) -> Result<Vec<String>> {
        let touched = Touched::new(tid, &fs::changes(&self.connection, tid)?, &copy.path);
        if touched.is_empty() {
            return Ok(Vec::new());
        }
        let _turn = self.await_turn(copy)?;
        let mut round = self.lock(copy)?;
        let newest = self.level(copy, &mut round, &touched)?;
        // It only reads, and is aborted.
        let viewer = Transaction::begin_child(&self.node, &self.connection, tid, "publish")?;
        let mut holding = self.hold_copy(copy, &viewer, &newest)?;
        let edition = Edition { version: newest.version + 1, ..newest };
        holding.record(&touched, edition.version)?;
        let outsiders = round.sessions().filter(|it| !edition.counts(&it.claim)).count();
        let Stored { count: stored, failures, damage } =
            round.store(&mut holding, &edition, |it| edition.counts(&it.claim))?;
        let (peers, needed) = (peers_of(&copy.replicas), edition.majority());
        if stored < needed {
            let problem = format!(
                "not committed: the volume on {peers} needs {needed} of its replicas, and has {stored}"
            );
            return Err(gather(problem, &failures).into());
        }
        let remark = |failure| {
            format!(
                "a replica of the volume on {peers} is left behind until it can catch up: {failure}"
            )
        };
        if !failures.is_empty() {
            self.owe(copy, edition.version)?;
        }
        let unnamed = (copy.replicas.len() - outsiders < edition.members.len()).then(|| {
            format!("the volume has more replicas than those on {peers}, which stay behind until they are named")
        });
        self.save(&mut holding, edition, tid)?;
        Ok(failures
            .iter()
            .map(remark)
            .chain(damage.iter().map(Failure::to_string))
            .chain(unnamed)
            .collect())
    }

    /// In a transaction of its own, has members catch up. For a user, it also founds the volume or changes its members.
    pub fn align(&self, copy: &Copy, is_for_user: bool) -> Result<Vec<String>> {
        let (peers, _turn) = (peers_of(&copy.replicas), self.await_turn(copy)?);
        self.scope(&format!("align the replicas on {peers}")).retries(0).run(|transaction| {
            let mut round = self.lock(copy)?;
            let poll = round.poll();
            let members = Vec::from_iter(poll.claims().iter().map(|claim| claim.seat));
            let is_new = poll.newest(&copy.replicas)?.is_none() && is_for_user;
            if is_new {
                self.version_of(copy, None)?;
                adopt(
                    &mut round,
                    Edition { volume: crate::random(), version: 1, members: members.clone() },
                )?;
            }
            let newest = match is_new {
                true => self.level_from_founder(copy, &mut round)?,
                false => self.level(copy, &mut round, &Touched::default())?,
            };
            let regroups = is_for_user && !is_new && round.poll().regroups(&newest);
            let mut holding = self.hold_copy(copy, transaction, &newest)?;
            let edition = if regroups {
                Edition { version: newest.version + 1, members, ..newest }
            } else {
                newest
            };
            let needs_all = is_new || regroups;
            let lags =
                |it: &Session| edition.counts(&it.claim) && it.claim.version() < edition.version;
            let Stored { count: stored, failures, .. } =
                round.store(&mut holding, &edition, |it| needs_all || lags(it))?;
            if !failures.is_empty() && (needs_all || stored == 0) {
                return Err(
                    gather(format!("cannot fill the replicas on {peers}"), &failures).into()
                );
            }
            holding.tree.close_up()?;
            self.save(&mut holding, edition, transaction.tid())?;
            Ok(Vec::from_iter(
                regroups.then(|| format!("the replicas of the volume are now those on {peers}")),
            ))
        })
    }

    fn level_from_founder(&self, copy: &Copy, round: &mut Round) -> Result<Edition> {
        let (edition, founder) = round
            .sessions()
            .find_map(|it| Some((it.claim.edition.clone()?, it)))
            .expect("one was chosen");
        self.refresh(copy, founder, &Touched::default()).map(|()| edition)
    }
}

/// Has those that have files count as `first`, or one of them if none has.
fn adopt(round: &mut Round, first: Edition) -> Result<()> {
    round.sessions().for_each(|session| session.line.send(&Task::Adopt));
    let mut founder: Option<(String, Vec<u8>)> = None;
    for Session { peer, claim, line, .. } in round.sessions() {
        let Some(digest) =
            line.receive::<Option<Vec<u8>>>().map_err(|error| said_by(peer, error))?
        else {
            continue;
        };
        let (other, wanted) = founder.get_or_insert_with(|| (peer.clone(), digest.clone()));
        if digest != *wanted {
            let problem = format!(
                "the directories on {other} and {peer} differ: empty all but one, which is then copied"
            );
            return Err(Failure::mistake(problem).into());
        }
        claim.edition = Some(first.clone());
    }
    round
        .sessions()
        .take(founder.is_none().into())
        .for_each(|it| it.claim.edition = Some(first.clone()));
    Ok(())
}

/// It is a conflict if any of `causes` is.
fn gather(problem: String, causes: &[Failure]) -> Failure {
    let message = causes.iter().fold(problem, |text, cause| format!("{text}\n{cause}"));
    match causes.iter().any(|cause| cause.kind == libtx::FailureKind::Conflict) {
        true => Failure::conflict(message),
        false => Failure::fault(message),
    }
}
