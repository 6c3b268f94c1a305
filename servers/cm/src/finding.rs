//! Finding the instance of a service that serves a key, among the peers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, bounded, unbounded};
use libtx::routing::{self, Instance, Key};
use libtx::{Failure, FailureKind};

use crate::Manager;
use crate::message::Ask;
use crate::store::Peer;

/// For how long those that etcd names have the search to themselves.
const HEAD_START: Duration = Duration::from_millis(200);
/// For how long a standby is watched for its takeover.
const TAKEOVER_PATIENCE: Duration = Duration::from_secs(15);
const TAKEOVER_POLL: Duration = Duration::from_millis(100);

impl Manager {
    /// Asks many at once, so that one which is down holds up only a search that fails. With `among`, it asks only
    /// the peers that have this name or label.
    pub(crate) fn find(
        self: &Arc<Self>,
        service: &str,
        key: Option<&Key>,
        among: Option<&str>,
    ) -> Result<Instance, Failure> {
        let mut peers = match among {
            Some(word) => self.select(word)?,
            None => self.store.lock().state().peers.clone(),
        };
        peers.retain(|peer| peer.address.is_some());
        let is_it = |name: &String| {
            name.strip_prefix(service).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
        };
        let (likely, others): (Vec<_>, Vec<_>) = peers.into_iter().partition(|peer| {
            self.presence_of(peer.key).is_some_and(|it| it.services.iter().any(is_it))
        });
        let (_searching, is_over) = bounded::<()>(0);
        let (found, findings) = unbounded();
        let (began, mut due, mut later) = (Instant::now(), likely, others);
        let (mut unanswered, mut troubles, mut is_takeover_awaited) = (0, BTreeMap::new(), false);
        // While a standby is watched, so are those that failed: one of them may be the primary, starting again.
        let (mut again, mut polled) = (Vec::new(), began);
        loop {
            if (unanswered == 0 && due.is_empty()) || began.elapsed() >= HEAD_START {
                due.append(&mut later);
            }
            if is_takeover_awaited && polled.elapsed() >= TAKEOVER_POLL {
                due.append(&mut again);
                polled = Instant::now();
            }
            for peer in due.drain(..) {
                let ask = Ask::Find { service: service.into(), key: key.cloned() };
                let (found, is_over) = (found.clone(), is_over.clone());
                self.spawn("find", move |manager| {
                    let finding = manager.find_on(&peer, ask, &is_over);
                    found.send((peer, finding)).ok();
                })?;
                unanswered += 1;
            }
            let is_vain = if is_takeover_awaited {
                began.elapsed() > TAKEOVER_PATIENCE
            } else {
                unanswered == 0
            };
            if is_vain {
                return Err(troubles
                    .into_values()
                    .fold(routing::absence(service, key), add_trouble));
            }
            let Ok((peer, finding)) = findings.recv_timeout(TAKEOVER_POLL) else { continue };
            unanswered -= 1;
            let trouble = match finding {
                Ok(None) => continue,
                Ok(Some(instance)) if !instance.is_standing_by() => return Ok(instance),
                Ok(Some(standby)) => {
                    is_takeover_awaited = true;
                    standby.reluctance()
                }
                Err(failure) => failure,
            };
            troubles.insert(peer.name.clone(), trouble);
            again.push(peer);
        }
    }

    fn find_on(
        self: &Arc<Self>,
        peer: &Peer,
        ask: Ask,
        is_over: &Receiver<()>,
    ) -> Result<Option<Instance>, Failure> {
        let answer = self.reach(peer)?.ask_until(ask, is_over)?;
        Ok(libtx::wire::decode::<Option<Instance>>(&answer)?.map(|it| it.on(&peer.name)))
    }
}

/// A link that was lost under the search may be back for the next, so one conflict makes the whole one.
fn add_trouble(all: Failure, trouble: Failure) -> Failure {
    let is_conflict = [&all, &trouble].iter().any(|it| it.kind == FailureKind::Conflict);
    (if is_conflict { Failure::conflict } else { Failure::fault })(format!("{all}\n{trouble}"))
}
