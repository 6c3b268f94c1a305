//! Letting go of a branch that has only read files, and has been idle. Its node then keeps nothing for the
//! transaction, the link can close, and either may fail without harm.
//!
//! What the branch has seen must still keep the transaction from losing an update. So its node seals that
//! in a *token*, which the superior holds and gives back when it needs the branch again.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use libtx::services::cm::Coverage;
use libtx::services::{fs, tm};
use libtx::{Failure, Tid, wire};
use parking_lot::{Condvar, Mutex};
use ring::hmac;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::identity::Key;
use crate::link::Link;
use crate::message::{Ask, MAX_FRAME_BYTES, Purpose};
use crate::superior::Input;
use crate::vigil::Open;
use crate::{Manager, report};

const IDLE: Duration = Duration::from_secs(10);
const TAG_BYTES: usize = 32;

#[derive(Serialize, Deserialize)]
pub enum Release {
    Refused,
    /// With the token, if it had files.
    Done(Option<ByteBuf>),
}

/// By top-level transaction.
#[derive(Default)]
pub struct Releases {
    families: Mutex<HashMap<Tid, Family>>,
    changed: Condvar,
}

#[derive(Default)]
struct Family {
    /// How many are counting on its branches to stay as they are.
    holds: usize,
    /// Branches are being released or resumed.
    is_changing: bool,
    tokens: Vec<(Key, ByteBuf)>,
}

pub struct Hold<'a>(&'a Releases, Tid);

impl Releases {
    pub fn hold(&self, top: Tid) -> Hold<'_> {
        self.settled(top, |family| family.holds += 1);
        Hold(self, top)
    }

    fn settled<T>(&self, top: Tid, action: impl FnOnce(&mut Family) -> T) -> T {
        let mut families = self.families.lock();
        self.changed
            .wait_while(&mut families, |all| all.get(&top).is_some_and(|it| it.is_changing));
        action(families.entry(top).or_default())
    }

    fn update<T>(&self, top: Tid, change: impl FnOnce(&mut Family) -> T) -> T {
        let mut families = self.families.lock();
        let family = families.entry(top).or_default();
        let result = change(family);
        if family.holds == 0 && !family.is_changing && family.tokens.is_empty() {
            families.remove(&top);
        }
        self.changed.notify_all();
        result
    }
}

impl Hold<'_> {
    /// For a transaction that is ending.
    pub fn drop_tokens(&self) {
        self.0.update(self.1, |family| family.tokens.clear());
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.0.update(self.1, |family| family.holds -= 1);
    }
}

impl Manager {
    /// Asks each peer of `top` whether it is still needed. This does not wait.
    pub(crate) fn release_if_idle(self: &Arc<Self>, top: Tid) {
        let start =
            |it: &mut Family| it.holds == 0 && !std::mem::replace(&mut it.is_changing, true);
        if !self.releases.update(top, start) {
            return;
        }
        let finish =
            move |manager: &Self| manager.releases.update(top, |it| it.is_changing = false);
        let ask = move |manager: &Arc<Self>| {
            if manager.coordinator.running().contains(&top) {
                manager.ask_for_release(top);
            }
            finish(manager);
        };
        self.spawn("release", ask).unwrap_or_else(|_| finish(self));
    }

    fn ask_for_release(self: &Arc<Self>, top: Tid) {
        for (branch, link) in self.coordinator.working_branches(top) {
            let Some(link) = self.network.link(link) else { continue };
            if let Ok(Release::Done(token)) = link.ask(Ask::Release { branch: branch.id }) {
                self.releases
                    .update(top, |it| it.tokens.extend(token.map(|token| (link.peer, token))));
                self.step(Input::Released { tid: top, branch });
                self.counters.branches_released.fetch_add(1, Ordering::Relaxed);
            }
        }
    }

    /// Has again the branches that the held transaction had at the end of `link`.
    pub(crate) fn resume(
        self: &Arc<Self>,
        hold: &Hold,
        link: &Link,
        open: &Open,
    ) -> Result<(), Failure> {
        let top = hold.1;
        let tokens = self.releases.settled(top, |family| {
            let tokens =
                Vec::from_iter(family.tokens.extract_if(.., |(peer, _)| *peer == link.peer));
            family.is_changing = !tokens.is_empty();
            tokens
        });
        if tokens.is_empty() {
            return Ok(());
        }
        let reopen = |(_, token)| self.open_on(link, top, open, Purpose::Resume(token)).map(drop);
        let resumed = tokens.into_iter().try_for_each(reopen);
        if let Err(failure) = &resumed {
            // Without what it has seen there, it could lose an update.
            tm::doom(&self.connection, top, failure.clone()).unwrap_or_else(report);
        }
        self.releases.update(top, |family| family.is_changing = false);
        resumed
    }

    /// The subordinate's side.
    pub(crate) fn release_branch(&self, link: &Link, id: Tid) -> Result<Release, Failure> {
        let idle = || self.branches.coverage_if_idle(link, id, IDLE);
        let shaping = idle().map(|_| link.shaping.lock());
        let Some(coverage) = idle().filter(|_| shaping.is_some()) else {
            return Ok(Release::Refused);
        };
        let all = tm::list(&self.connection)?;
        // A mount has files, and covers nothing.
        let is_harmless = |name: &String| name == fs::NAME && coverage.is_some();
        let is_plain = |open: &tm::Summary| {
            open.tid == id
                && open.state == tm::State::Running
                && open.participants.iter().all(is_harmless)
        };
        if !all.iter().any(is_plain) || all.iter().any(|open| open.parent == Some(id)) {
            return Ok(Release::Refused);
        }
        let token = match coverage {
            None => None,
            Some(coverage) => match fs::park(&self.owner, id, IDLE, MAX_FRAME_BYTES / 2)? {
                None => return Ok(Release::Refused),
                Some(parked) => Some(self.seal(link.peer, &wire::encode(&(coverage, parked)))),
            },
        };
        drop(self.branches.remove(link, id));
        Ok(Release::Done(token))
    }

    fn sealing_key(&self, peer: Key) -> hmac::Key {
        let own = hmac::Key::new(hmac::HMAC_SHA256, &self.store.lock().state().private_key);
        hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&own, &peer.0).as_ref())
    }

    fn seal(&self, peer: Key, contents: &[u8]) -> ByteBuf {
        [hmac::sign(&self.sealing_key(peer), contents).as_ref(), contents].concat().into()
    }

    /// Returns what the branch covered, and what the file server parked.
    pub(crate) fn unseal(&self, peer: Key, token: &[u8]) -> Result<(Coverage, ByteBuf), Failure> {
        let is_ours = |(tag, contents): &(&[u8], &[u8])| {
            hmac::verify(&self.sealing_key(peer), contents, tag).is_ok()
        };
        let sealed = token.split_at_checked(TAG_BYTES).filter(is_ours);
        Ok(wire::decode(
            sealed.ok_or(Failure::mistake("this node did not give out that token"))?.1,
        )?)
    }
}
