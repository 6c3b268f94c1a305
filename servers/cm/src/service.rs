//! The requests of this node's own programs.

use std::collections::HashMap;
use std::ffi::OsString;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use crossbeam_channel::{Receiver, Sender, bounded, never};
use libtx::services::cm::{Coverage, Request as Wish};
use libtx::services::fs::{Remote, Visit};
use libtx::services::{Counters, tm};
use libtx::{Failure, Request, Service, Tid, Vote, bulk};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_bytes::ByteBuf;

use crate::Manager;
use crate::link::Link;
use crate::message::{Ask, Opening, Purpose};
use crate::store::Peer;

pub struct Server {
    pub manager: Arc<Manager>,
    pub interruptions: Mutex<HashMap<Tid, Interruption>>,
}

/// To drop the sender ends the waits of a transaction's calls.
type Interruption = (Option<Sender<()>>, Receiver<()>);

fn interruption() -> Interruption {
    let (sender, receiver) = bounded(0);
    (Some(sender), receiver)
}

impl Server {
    fn reach(&self, name: &str) -> Result<Arc<Link>, Failure> {
        match &self.manager.select(name)?[..] {
            [peer] => self.manager.reach(peer),
            several => Err(Failure::mistake(format!(
                "{name} is the label of {} members, and this needs one: see `txn peer list`",
                several.len()
            ))),
        }
    }

    fn call(
        &self,
        tid: Option<Tid>,
        peer: &str,
        service: String,
        body: ByteBuf,
    ) -> Result<Vec<u8>, Failure> {
        let link = self.reach(peer)?;
        let branch =
            tid.map(|tid| self.manager.spread(tid, &link, Purpose::Services)).transpose()?;
        let interrupted =
            |tid| self.interruptions.lock().entry(tid).or_insert_with(interruption).1.clone();
        link.ask_until(Ask::Call { branch, service, body }, &tid.map_or_else(never, interrupted))
    }

    fn select(&self, word: &str) -> Result<Vec<(String, bool)>, Failure> {
        let is_absent =
            |peer: &Peer| peer.labels.is_some() && self.manager.presence_of(peer.key).is_none();
        Ok(self
            .manager
            .select(word)?
            .iter()
            .map(|peer| (peer.name.clone(), is_absent(peer)))
            .collect())
    }

    fn workshop(&self, peer: &str) -> Result<[OwnedFd; 2], Failure> {
        let link = self.reach(peer)?;
        let lines = [link.new_id(), link.new_id()];
        let sockets = [link.open_line(lines[0], None)?, link.open_line(lines[1], None)?];
        link.ask(Ask::Workshop { lines }).map(|()| sockets)
    }

    fn command(&self, tid: Tid, peer: &str, coverage: Coverage) -> Result<(OwnedFd, ()), Failure> {
        let (link, directory) = (self.reach(peer)?, coverage.directory.clone());
        line(
            &link,
            self.manager.spread(tid, &link, Purpose::Command(coverage))?,
            Opening::Command { directory },
        )
    }

    fn replica(
        &self,
        tid: Tid,
        Remote { peer, directory }: Remote,
    ) -> Result<(OwnedFd, ()), Failure> {
        let (link, purpose) =
            (self.reach(&peer)?, Purpose::Replica(Coverage { directory, undoable: false }));
        line(&link, self.manager.spread(tid, &link, purpose)?, Opening::Replica)
    }

    fn visit(
        &self,
        tid: Tid,
        Remote { peer, directory }: Remote,
        visit: Visit,
    ) -> Result<(OwnedFd, OsString), Failure> {
        let (link, coverage) = (
            self.reach(&peer)?,
            Coverage { directory: directory.clone(), undoable: visit.undoable },
        );
        let purpose = if visit.is_mount { Purpose::Mount } else { Purpose::Volume(coverage) };
        line(&link, self.manager.spread(tid, &link, purpose)?, Opening::Visit { directory, visit })
    }

    fn counters(&self) -> Counters {
        let counters = &self.manager.counters;
        let named = [
            ("commit_messages_sent", &counters.commit_messages_sent),
            ("commit_messages_received", &counters.commit_messages_received),
            ("strangers_refused", &counters.strangers_refused),
            ("orphans_stopped", &counters.orphans_stopped),
            ("branches_released", &counters.branches_released),
        ];
        let notes = self.manager.bulletin.notes.lock().count(self.manager.bulletin.now());
        let counted = named.map(|(name, count)| (name, count.load(Ordering::Relaxed)));
        counted
            .into_iter()
            .chain([("orphan_notes", notes as u64)])
            .map(|(name, count)| (name.into(), count))
            .collect()
    }
}

fn line<T: DeserializeOwned>(
    link: &Link,
    branch: Tid,
    opening: Opening,
) -> Result<(OwnedFd, T), Failure> {
    let line = link.new_id();
    Ok((link.open_line(line, None)?, link.ask(Ask::Line { line, branch, opening })?))
}

fn hand_over<T: Serialize>(request: Request, line: Result<(OwnedFd, T), Failure>) {
    match line {
        Ok((socket, answer)) => request.respond_with(Ok(answer), &[socket.as_fd()]),
        Err(failure) => request.fail(failure),
    }
}

impl Service for Server {
    fn request(&self, request: Request) {
        let (manager, tid) = (&self.manager, request.tid());
        let needed = tid.ok_or_else(|| Failure::mistake("this request needs a transaction"));
        let unentitled = || Failure::mistake("this request is not for this process to make");
        let server = request.sender().service.clone().ok_or_else(unentitled);
        match request.decode() {
            Ok(Wish::Listen(wanted)) => request.respond(manager.listen(wanted.map(|it| *it))),
            Ok(Wish::Invite { address, lifetime }) => {
                request.respond(manager.invite(address, lifetime))
            }
            Ok(Wish::Add { name, ticket }) => request.respond(manager.add_peer(name, &ticket)),
            Ok(Wish::Remove { name }) => request.respond(manager.remove_peer(&name)),
            Ok(Wish::Peers) => bulk::respond(request, Ok(manager.survey_peers())),
            Ok(Wish::Call { peer, service, body }) => match self.call(tid, &peer, service, body) {
                Ok(response) => request.respond_encoded(response),
                Err(failure) => request.fail(failure),
            },
            Ok(Wish::Command { peer, coverage }) => {
                hand_over(request, needed.and_then(|tid| self.command(tid, &peer, coverage)))
            }
            Ok(Wish::Inquiry { peer, branch }) => hand_over(
                request,
                self.reach(&peer).and_then(|link| line::<()>(&link, branch, Opening::Inquiry)),
            ),
            Ok(Wish::Visit { remote, visit }) => {
                hand_over(request, needed.and_then(|tid| self.visit(tid, remote, visit)))
            }
            Ok(Wish::Replica(remote)) => {
                hand_over(request, needed.and_then(|tid| self.replica(tid, remote)))
            }
            Ok(Wish::Resolve { tid, commit }) => request.respond(manager.resolve(tid, commit)),
            Ok(Wish::Guesses) => {
                let guesses = manager.store.lock().state().guesses.clone();
                bulk::respond(request, Ok(guesses))
            }
            Ok(Wish::Branches { tid }) => {
                let branches = manager.coordinator.branches(tid).into_iter();
                bulk::respond(
                    request,
                    Ok(Vec::from_iter(branches.map(|it| (manager.name_of(it.peer), it.id)))),
                )
            }
            Ok(Wish::History) => bulk::respond(request, manager.past_commits()),
            Ok(Wish::Undo { commit, label }) => {
                bulk::respond(request, needed.and_then(|tid| manager.undo(tid, commit, &label)))
            }
            Ok(Wish::Collect { everything }) => request.respond(manager.trim_history(everything)),
            Ok(Wish::Find { service, key, among }) => {
                request.respond(manager.find(&service, key.as_ref(), among.as_deref()))
            }
            Ok(Wish::Select { word }) => bulk::respond(request, self.select(&word)),
            Ok(Wish::Membership) => request
                .respond(Ok(manager.membership().map(|_| manager.name_of(manager.identity.key)))),
            Ok(Wish::CheckEtcd) => request.respond(manager.check_etcd()),
            Ok(Wish::PassUpChoice { branch }) => request.respond(manager.pass_up_choice(branch)),
            Ok(Wish::Bind { tid }) => {
                request.respond(server.and_then(|_| manager.bind_to_ballot(tid)))
            }
            Ok(Wish::Arbitrate { ballot, commit }) => {
                let entitled =
                    server.ok().filter(|name| !commit || name == tm::NAME).ok_or_else(unentitled);
                request.respond(entitled.and_then(|_| manager.propose(ballot, commit)))
            }
            Ok(Wish::Attend { copy }) => {
                let pid = request.sender().pid;
                request.respond(server.and_then(|name| manager.attend(&name, pid, copy)))
            }
            Ok(Wish::Appoint { revision, roles }) => {
                request.respond(server.and_then(|name| manager.appoint(&name, revision, roles)))
            }
            Ok(Wish::Workshop { peer }) => match self.workshop(&peer) {
                Ok(lines) => request.respond_with(Ok(()), &lines.each_ref().map(AsFd::as_fd)),
                Err(failure) => request.fail(failure),
            },
            Ok(Wish::Counters) => request.respond(Ok(self.counters())),
            Err(failure) => request.fail(failure),
        }
    }

    fn in_doubt(&self) -> Vec<Tid> {
        self.manager.coordinator.transactions()
    }

    fn prepare(&self, tid: Tid) -> Vote {
        self.interruptions.lock().remove(&tid);
        self.manager.prepare(tid)
    }

    fn commit(&self, tid: Tid) -> Result<(), Failure> {
        self.manager.commit(tid)
    }

    fn abort(&self, tid: Tid) {
        self.interruptions.lock().remove(&tid);
        self.manager.abort(tid);
    }

    fn interrupt(&self, tid: Tid) {
        self.interruptions.lock().entry(tid).or_insert_with(interruption).0.take();
    }

    fn promote(&self, child: Tid, parent: Tid) -> Result<(), Failure> {
        self.interruptions.lock().remove(&child);
        self.manager.promote(child, parent)
    }
}
