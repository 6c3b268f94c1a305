//! The mounted file service: a view for programs that know nothing of transactions.
//!
//! Writes gather in the mount's own view, and each file's are committed at `fsync` or when its last
//! writer closes it. Any other change is made in a short transaction of its own, and the mount's
//! view then finds it in the base like anyone else's commit.

use std::sync::{Arc, Weak};

use libtx::services::fs::{self, Attachment, Base};
use libtx::{Connection, Failure, FailureKind, Node, Outcome, Tid, Transaction};
use parking_lot::Mutex;
use zerocopy::IntoBytes;

use super::abi::{self, opcode, valid};
use super::change::{Change, Mtimes};
use super::channel::Channel;
use super::message::{Reply, Request, node_id, node_number};
use super::{Session, operations, remote};
use crate::changes::{ChangeSet, NodeId};
use crate::commit::kept;
use crate::disk::{self, Errno, Handle, OFlags};
use crate::server::Server;
use crate::state::Work;
use crate::view::{Result, Stop};

pub struct Mount {
    pub server: Weak<Server>,
    pub node: Node,
    /// The short transactions are begun on this, since their owner cannot be their server.
    pub owner: Connection,
    /// What each of them attaches.
    pub attachment: Attachment,
    pub root: NodeId,
    /// Held for the whole of a request, commit included.
    pub turn: Mutex<()>,
}

impl Mount {
    pub(super) fn perform(
        &self,
        channel: &Arc<Channel>,
        request: Request,
        reply: &mut Reply,
    ) -> Result<()> {
        let session = &*channel.session;
        let _turn = self.turn.lock();
        if channel.guest.is_some() {
            session.enter(|view| remote::check(view, request.clone(), |it| self.number(it)))??;
        }
        let dropping = abi::SetAttrIn { valid: valid::KILL_SUIDGID, ..Default::default() };
        let header = abi::InHeader { node: self.number(request.header.node), ..request.header };
        let mut request = Request { header, ..request };
        let node = node_id(request.header.node)?;
        let in_own_view = |request: Request, reply: &mut Reply| {
            session.enter(|view| operations::perform(view, request, channel, reply))?
        };
        // What a blank change means depends on who has the file open, which only this view knows.
        if request.header.opcode == opcode::SETATTR && request.clone().take::<u32>()? == 0 {
            if !session.enter(|view| view.blank_change_drops_bits(node, request.caller()))?? {
                reply.put_attributes(&session.enter(|view| view.attributes(node))??);
                return Ok(());
            }
            request.rest = dropping.as_bytes();
        }
        match request.header.opcode {
            opcode::FSYNC => return self.commit_writes(session, node),
            opcode::TMPFILE => return Err(Errno::NOSYS.into()),
            opcode::SETATTR
                if request.clone().take::<abi::SetAttrIn>()?.valid & valid::SIZE != 0 =>
            {
                in_own_view(request, reply)?;
                return self.commit_if_closed(session, node);
            }
            opcode::RELEASE => {
                let abi::ReleaseIn { handle, flags, .. } = request.take()?;
                session.enter(|view| view.stop_writing(node, OFlags::from_bits_retain(flags)))?;
                // The file's advisory locks last until its writes are in.
                let committed = self.commit_if_closed(session, node);
                session.enter(|view| view.release(node, handle))?;
                return committed;
            }
            opcode::SETATTR | opcode::SETXATTR | opcode::REMOVEXATTR => {
                if session
                    .enter(|view| view.find_again(node).map(|()| view.is_nameless(node)))??
                {
                    return in_own_view(request, reply);
                }
            }
            opcode::CREATE | opcode::MKNOD | opcode::MKDIR | opcode::SYMLINK | opcode::LINK => {}
            opcode::UNLINK | opcode::RMDIR | opcode::RENAME | opcode::RENAME2 => {}
            _ => return in_own_view(request, reply),
        }
        let change = Change::parse(|number| self.number(number), node, request.clone())?;
        let unlinked = session.enter(|view| change.loser(view))??;
        let mtimes =
            self.alone(session, |short| self.replay(session, short, &change, request, channel))?;
        session.enter(|view| change.follow(view, unlinked, mtimes, reply))??;
        if change.other.is_some() {
            // A file that is being written may now be in another directory.
            self.keep_only_needed_locks(session);
        }
        Ok(())
    }

    /// The kernel has a number of its own for the root.
    fn number(&self, number: u64) -> u64 {
        if number == abi::ROOT { node_number(self.root) } else { number }
    }

    /// Performs `request` in the view of `short`. Returns the mtime of its node before and after.
    fn replay(
        &self,
        session: &Session,
        short: &Session,
        change: &Change,
        mut request: Request,
        channel: &Arc<Channel>,
    ) -> Result<Mtimes> {
        let addresses = session.enter(|view| {
            change.other.map_or(Ok(()), |other| view.find_again(other))?;
            Result::Ok((view.address(change.node), change.other.map(|other| view.address(other))))
        })??;
        short.enter(|view| {
            view.is_one_call = true;
            let node = view.node_at(&addresses.0)?;
            let mut arguments = request.rest.to_vec();
            if let Some(other) = &addresses.1 {
                arguments[..8].copy_from_slice(node_number(view.node_at(other)?).as_bytes());
            }
            request.header.node = node_number(node);
            let (before, mut unused) = (view.changes()[node].attributes.mtime, Reply::default());
            unused.clear();
            operations::perform(
                view,
                Request { rest: &arguments, ..request },
                channel,
                &mut unused,
            )?;
            Ok((before, view.changes()[node].attributes.mtime))
        })?
    }

    /// Runs `work` in a transaction of its own, which may use the mount's locks, and commits that.
    fn alone<T>(&self, session: &Session, work: impl FnOnce(&Session) -> Result<T>) -> Result<T> {
        let transaction = self.begin().map_err(|error| refusal(error.into()))?;
        let tid = transaction.tid();
        fs::attach(&self.owner, tid, self.attachment.clone(), &[])
            .map_err(|error| refusal(error.into()))?;
        let short =
            self.server.upgrade().and_then(|server| server.serving(tid)).ok_or(Errno::NOTCONN)?;
        session.shared.locks.nest(tid, session.tid);
        let result = work(&short)?;
        match transaction.commit().map_err(|error| refusal(error.into()))? {
            Outcome::Committed => Ok(result),
            Outcome::Aborted(None) => Err(Errno::IO.into()),
            Outcome::Aborted(Some(failure)) | Outcome::Unfinished(failure) => Err(refusal(failure)),
        }
    }

    fn begin(&self) -> libtx::Result<Transaction> {
        let label = &self.attachment.label;
        match self.attachment.base {
            Base::Parent(parent) => {
                Transaction::begin_child(&self.node, &self.owner, parent, label)
            }
            Base::Volumes | Base::Open(_) => Transaction::begin(&self.node, &self.owner, label),
        }
    }

    fn commit_if_closed(&self, session: &Session, node: NodeId) -> Result<()> {
        match session.enter(|view| view.is_being_written(node))? {
            true => Ok(()),
            false => self.commit_writes(session, node),
        }
    }

    /// Commits the writes to one file. If that fails, they are kept.
    fn commit_writes(&self, session: &Session, node: NodeId) -> Result<()> {
        if !session.enter(|view| view.is_pending(node))? {
            return Ok(());
        }
        let (changes, staged) = session.enter(|view| view.extract(&[node]))??;
        if changes[node].attributes.links == 0
            && session.enter(|view| view.is_being_written(node))?
        {
            return Ok(());
        }
        let mut short_tid = None;
        let committed = match changes.is_empty() {
            true => Ok(()),
            false => self.alone(session, |short| {
                short_tid = Some(short.tid);
                short.enter(|view| view.take_on(&changes, staged.as_deref()))?
            }),
        };
        match &committed {
            Ok(()) if changes[node].attributes.links > 0 => {
                session.enter(|view| view.settle(node))??
            }
            Ok(()) => session.enter(|view| view.retire(node))?,
            Err(stop) => {
                self.rescue(session, short_tid, changes, staged.as_deref(), &describe(stop));
                session.enter(|view| view.retire(node))?;
            }
        }
        self.keep_only_needed_locks(session);
        // Nothing is left to wait with.
        committed.map_err(|stop| if let Stop::Wait(..) = stop { Errno::BUSY.into() } else { stop })
    }

    /// Makes `changes` kept work, unless the transaction `tried` has them already.
    fn rescue(
        &self,
        session: &Session,
        tried: Option<Tid>,
        changes: ChangeSet,
        staged: Option<&Handle>,
        why: &str,
    ) {
        let state = &session.shared.state;
        let is_held = |tid| {
            kept::open(state, tid).is_ok()
                || self.server.upgrade().is_some_and(|server| server.has(tid))
        };
        // What a running transaction has not taken cannot be laid over the volumes.
        if matches!(self.attachment.base, Base::Parent(_)) || tried.is_some_and(is_held) {
            return;
        }
        let tid =
            tried.or_else(|| self.begin().ok().map(|unused| unused.tid())).unwrap_or(session.tid);
        let kept = kept::keep_copy(
            &mut Work::new(state.clone(), tid),
            changes,
            staged,
            &self.attachment.label,
            why,
        );
        kept.unwrap_or_else(|failure| {
            crate::disk::report(format_args!("writes through a mount are lost: {failure}"))
        });
    }

    fn keep_only_needed_locks(&self, session: &Session) {
        let needed = session.enter(|view| {
            let pending = Some(view.pending()).filter(|files| !files.is_empty())?;
            Some(kept::locks_for(&view.changes().with_only(&pending)))
        });
        let needed = needed.into_iter().flatten().flatten().map(|(key, mode, _)| (key, mode));
        session.shared.locks.replace(session.tid, needed.collect());
        if let Base::Parent(above) | Base::Open(above) = self.attachment.base {
            session.shared.locks.nest(session.tid, above);
        }
    }

    /// After an unmount, which may have dropped the kernel's word that files were closed.
    pub(super) fn commit_all(&self, session: &Session) {
        let _turn = self.turn.lock();
        for node in session.enter(|view| view.pending()).unwrap_or_default() {
            if let Err(stop) = self.commit_writes(session, node) {
                crate::disk::report(describe(&stop));
            }
        }
    }

    /// When the mount is ended under its programs: what they have not closed is kept.
    pub(super) fn keep_all(&self, session: &Session) {
        let _turn = self.turn.lock();
        if let Ok(Ok((changes, staged))) = session.enter(|view| view.extract(&view.pending()))
            && !changes.is_empty()
        {
            self.rescue(
                session,
                None,
                changes,
                staged.as_deref(),
                "the mount ended while this was being written",
            );
        }
    }
}

fn refusal(failure: Failure) -> Stop {
    let says = |errno: &Errno| failure.message.contains(&disk::cause(*errno));
    let errno = [Errno::NOSPC, Errno::DQUOT, Errno::ROFS, Errno::ACCESS].into_iter().find(says);
    let otherwise = if failure.kind == FailureKind::Conflict { Errno::BUSY } else { Errno::IO };
    Stop::Doom(errno.unwrap_or(otherwise), failure)
}

pub(super) fn describe(stop: &Stop) -> String {
    match stop {
        Stop::Doom(_, failure) => failure.message.clone(),
        Stop::Refuse(errno) => disk::cause(*errno),
        Stop::Wait(..) => "another transaction has a lock on it".into(),
    }
}
