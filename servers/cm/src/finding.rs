//! Finding the instance of a service that serves a key, among the peers.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded, unbounded};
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

type Finding = Result<Option<Instance>, Failure>;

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
        let start = |peers: Vec<Peer>, found: &Sender<Finding>| {
            peers.into_iter().try_for_each(|peer| {
                let (service, key) = (service.to_owned(), key.cloned());
                let (found, is_over) = (found.clone(), is_over.clone());
                self.spawn("find", move |manager| {
                    found.send(manager.find_on(&peer, service, key, &is_over)).ok();
                })
            })
        };
        let (mut unanswered, mut absence) = (likely.len(), routing::absence(service, key));
        start(likely, &found)?;
        let (mut later, deadline) = (Some((others, found)), Instant::now() + HEAD_START);
        loop {
            if let Some((others, found)) =
                later.take_if(|_| unanswered == 0 || Instant::now() >= deadline)
            {
                start(others, &found)?;
            }
            let finding = match later {
                Some(_) => findings.recv_deadline(deadline),
                None => findings.recv().map_err(Into::into),
            };
            match finding {
                Ok(Ok(Some(instance))) => return Ok(instance),
                Ok(Ok(None)) => {}
                // A link that was lost under the search may be back for the next.
                Ok(Err(failure)) if failure.kind == FailureKind::Conflict => {
                    absence = Failure::conflict(format!("{absence}\n{failure}"))
                }
                Ok(Err(failure)) => absence.message += &format!("\n{failure}"),
                Err(RecvTimeoutError::Timeout) => continue,
                Err(RecvTimeoutError::Disconnected) => return Err(absence),
            }
            unanswered = unanswered.saturating_sub(1);
        }
    }

    fn find_on(
        self: &Arc<Self>,
        peer: &Peer,
        service: String,
        key: Option<Key>,
        is_over: &Receiver<()>,
    ) -> Finding {
        let deadline = Instant::now() + TAKEOVER_PATIENCE;
        loop {
            let ask = Ask::Find { service: service.clone(), key: key.clone() };
            let answer = self.reach(peer)?.ask_until(ask, is_over)?;
            match libtx::wire::decode::<Option<Instance>>(&answer)?.map(|it| it.on(&peer.name)) {
                Some(instance) if instance.is_standing_by() && Instant::now() >= deadline => {
                    return Err(instance.reluctance());
                }
                Some(instance) if instance.is_standing_by() => thread::sleep(TAKEOVER_POLL),
                found => return Ok(found),
            }
        }
    }
}
