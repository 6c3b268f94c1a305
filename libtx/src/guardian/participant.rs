//! A guardian's side of calls and of the commit protocol.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use parking_lot::MutexGuard;
use serde_bytes::ByteBuf;

use super::core::{Core, Effects, Part};
use super::stable;
use super::store::{Action, End, Write};
use crate::interface::{Message, Reply};
use crate::routing::Post;
use crate::services::cm;
use crate::{Failure, Request, Result, Service, Tid, Vote, pause, text};

/// For how long a commit that was recovered waits to learn which copy this is.
const ROLE_PATIENCE: Duration = Duration::from_secs(2);

impl Core {
    fn handle(&self, tid: Tid, method: &str, arguments: &[u8]) -> Result<ByteBuf> {
        let (handlers, name) = (self.await_handlers()?, &self.options.name);
        self.join(tid)?;
        let shown = || text::show(method.as_bytes());
        match catch_unwind(AssertUnwindSafe(|| handlers.dispatch(method, arguments))) {
            Ok(Some(result)) => result.map(Into::into),
            Ok(None) => Err(Failure::mistake(format!("{name} has no method {}", shown())).into()),
            Err(_) => Err(Failure::fault(format!("{name} panicked in {}", shown())).into()),
        }
    }

    fn log(&self, tid: Tid, action: &Action, writes: &[Write], mutexes: Vec<String>) -> Result<()> {
        let ballot = self.pair.as_ref().map(|_| cm::bind(&self.connection, tid)).transpose()?;
        for table in mutexes {
            let mutex = self.mutexes.lock()[&table].clone();
            mutex.store(self.options.lock_wait, &mut |value| {
                let write =
                    Write { table: table.clone(), key: ByteBuf::new(), value: Some(value.into()) };
                let mut stable = self.stable.lock();
                stable.write(vec![write.clone()], None)?;
                self.state.lock().store.install(write);
                Ok(())
            })?;
        }
        stable::prepare(&self.connection, tid, (action[0], writes, ballot))?;
        let ticket = self.stable.lock().hold(tid, ballot, writes);
        Ok(self.await_standby(ticket)?)
    }

    /// The hooks run before the locks are freed, so that volatile state changes in the same order.
    fn end(&self, action: &Action, end: End) {
        let stamp = action[action.len() - 1];
        let hooks =
            self.state.lock().effects.get_mut(&stamp).map(|it| std::mem::take(&mut it.hooks));
        let hooks = hooks.into_iter().flatten();
        match end {
            End::Aborted => hooks.rev().for_each(|hook| hook(false)),
            _ => hooks.for_each(|hook| hook(true)),
        }
        let mut state = self.state.lock();
        state.store.end(action, end);
        state.effects.remove(&stamp);
        self.stirred.notify_all();
    }

    fn abort_if_lost(&self, tid: Tid) -> Result<(), Failure> {
        if !self.state.lock().parts.get(&tid).is_some_and(|part| part.is_lost) {
            return Ok(());
        }
        self.abort(tid);
        Err(Failure::fault(format!(
            "part of the work of {} has aborted: run it again",
            self.options.name
        )))
    }
}

impl Service for Core {
    fn request(&self, mut request: Request) {
        let tid = request.tid().ok_or_else(|| Failure::mistake("this request needs a transaction"));
        match request.decode() {
            Ok(Message::Keys) => request.respond(Ok((&self.options.keys, self.post()))),
            Ok(Message::Standing) => request.respond(Ok(self.standing())),
            Ok(Message::Ship(shipment)) => {
                request.respond(self.receive(shipment).map_err(Into::into))
            }
            Ok(Message::Line(terms)) => {
                let take = |line| self.await_handlers()?.take_line(&terms, line);
                let taken = request.take_descriptors().into_iter().try_for_each(take);
                request.respond(taken.map_err(Into::into))
            }
            Ok(_) if self.post() == Post::Standby => request.fail(self.supplanted()),
            Ok(Message::Join) => request.respond(tid.and_then(|tid| Ok(self.join(tid)?))),
            Ok(Message::Call { key, .. }) if !self.options.keys.admit(key.as_ref()) => {
                request.respond(Ok(Reply::OtherKey))
            }
            Ok(Message::Call { method, arguments, .. }) => {
                let _pushed = request.push(&self.node, &self.connection);
                let result = tid.and_then(|tid| Ok(self.handle(tid, &method, &arguments)?));
                pause::point("guardian-handled");
                request.respond(Ok(Reply::Returned(result)));
            }
            Err(failure) => request.fail(failure),
        }
    }

    fn in_doubt(&self) -> Vec<Tid> {
        self.state.lock().parts.keys().copied().collect()
    }

    fn prepare(&self, tid: Tid) -> Vote {
        if let Err(failure) = self.abort_if_lost(tid) {
            return Vote::Abort(failure);
        }
        let mut state = self.state.lock();
        let Some(Part { action, .. }) = state.parts.remove(&tid) else {
            drop(state);
            // One that has stopped has forgotten all its parts.
            let has_stopped = self.await_stop(Some(Duration::ZERO));
            return if has_stopped { Vote::Abort(self.supplanted()) } else { Vote::ReadOnly };
        };
        let writes = state.store.writes_of(&action);
        let effects = state.effects.entry(action[0]).or_default();
        if effects.prepared_as.is_some() {
            return Vote::ReadOnly;
        }
        let mutexes = Vec::from_iter(std::mem::take(&mut effects.mutexes));
        (effects.prepared_as, effects.is_logged) =
            (Some(tid), !writes.is_empty() || !mutexes.is_empty());
        let (is_logged, has_hooks) = (effects.is_logged, !effects.hooks.is_empty());
        if !is_logged && !has_hooks {
            drop(state);
            self.end(&action, End::Committed);
            return self.confirm_lead().map_or_else(Vote::Abort, |()| Vote::ReadOnly);
        }
        state
            .parts
            .insert(tid, Part { action: action.clone(), unchecked_root: None, is_lost: false });
        drop(state);
        let secured = match is_logged {
            true => self.log(tid, &action, &writes, mutexes).map_err(Into::into),
            false => self.confirm_lead(),
        };
        if let Err(failure) = secured {
            self.abort(tid);
            return Vote::Abort(failure);
        } else if !is_logged {
            return Vote::Volatile;
        }
        pause::point("guardian-prepared");
        Vote::Recoverable
    }

    fn commit(&self, tid: Tid) -> Result<(), Failure> {
        let is_here = self.state.lock().parts.contains_key(&tid);
        let may_write = is_here && self.await_lead(ROLE_PATIENCE);
        let state = self.state.lock();
        let Some(action) = state.parts.get(&tid).map(|part| part.action.clone()) else {
            return Ok(());
        };
        if !may_write {
            self.note_failed_commit();
            return Err(self.supplanted());
        }
        let (writes, is_logged) =
            (state.store.writes_of(&action), state.effects[&action[0]].is_logged);
        drop(state);
        if is_logged {
            pause::point("guardian-committing");
            let mut stable = self.stable.lock();
            let mark = self.pair.as_ref().map(|_| stable.mark()).transpose()?.flatten();
            let ticket = stable.write(writes.clone(), Some(tid))?;
            pause::point("guardian-journaled");
            // Even if the release fails, it may have happened, and the next checkpoint must then have these.
            let mut state = self.state.lock();
            writes.into_iter().for_each(|write| state.store.install(write));
            drop(state);
            if self.pair.is_some() {
                // Once this is done, the decision may be deleted, and the standby could no longer ask for it.
                MutexGuard::unlocked(&mut stable, || self.await_standby(ticket))
                    .inspect_err(|_| self.note_failed_commit())?;
                stable.secure(mark)?;
            }
            // Were the record to outlast the locks, its writes could be made again over later ones.
            stable.release(tid)?;
            self.checkpoint_if_due(&mut stable);
        }
        self.state.lock().parts.remove(&tid);
        self.end(&action, End::Committed);
        Ok(())
    }

    fn abort(&self, tid: Tid) {
        let mut state = self.state.lock();
        state.interrupted.remove(&tid);
        let Some(Part { action, .. }) = state.parts.remove(&tid) else { return };
        let effects = state.effects.get(&action[action.len() - 1]);
        let (voter, is_logged) = effects.map_or((None, false), |it| (it.prepared_as, it.is_logged));
        // Another branch has voted for the action. The whole aborts, and that one will be told.
        if voter.is_some_and(|voter| voter != tid) {
            return;
        }
        let mut lost = Vec::new();
        for part in state.parts.values_mut().filter(|part| part.action.starts_with(&action)) {
            part.is_lost = true;
            lost.push(part.action.clone());
        }
        drop(state);
        if is_logged {
            // If the record stays, it is presumed aborted again.
            self.stable.lock().release(tid).ok();
        }
        lost.sort_by_key(|action| std::cmp::Reverse(action.len()));
        lost.iter().chain([&action]).for_each(|action| self.end(action, End::Aborted));
    }

    fn interrupt(&self, tid: Tid) {
        self.state.lock().interrupted.insert(tid);
        self.stirred.notify_all();
    }

    fn promote(&self, child: Tid, parent: Tid) -> Result<(), Failure> {
        self.abort_if_lost(child)?;
        let mut state = self.state.lock();
        let Some(part) = state.parts.remove(&child) else { return Ok(()) };
        let (stamp, above) = part.action.split_last().expect("it has a stamp");
        state.store.end(&part.action, End::Promoted);
        if let Some(Effects { hooks, mutexes, .. }) = state.effects.remove(stamp) {
            let heir = state.effects.entry(above[above.len() - 1]).or_default();
            heir.hooks.extend(hooks);
            heir.mutexes.extend(mutexes);
        }
        state.parts.entry(parent).or_insert(Part { action: above.into(), ..part });
        self.stirred.notify_all();
        Ok(())
    }
}
