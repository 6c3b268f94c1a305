//! New files whose staged file is lent to the kernel, which then writes it without asking.
//!
//! Nothing needs locking, since nobody else knows of the file. Its size and mtime are read back
//! whenever they are needed. A write that fails goes unseen, so a file is lent only while there is
//! plenty of room, and if the disk all but fills before it is closed, the transaction cannot commit.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use libtx::Failure;

use super::data::WRITEBACK_BYTES;
use super::{CAPABILITIES, Caller, View};
use crate::changes::{Contents, NodeId};
use crate::disk::{self, Errno, Handle, OFlags, Time};
use crate::state::staged_name;

const MAX_FILES: usize = 64;

const AMPLE_BYTES: u64 = 2 << 30;
/// Below this, history gives way, since a write will not wait for it to.
const SCARCE_BYTES: u64 = 512 << 20;
/// File systems refuse writes somewhat before they report no free blocks.
const FULL_BYTES: u64 = 64 << 20;

#[derive(Default)]
pub(super) struct Loans {
    files: HashMap<NodeId, Loan>,
    /// Whether someone calls [`View::tend_loans`].
    is_tended: bool,
    failure: Option<Failure>,
}

/// What the kernel knows a lent file by, until this is dropped.
pub trait Ticket: Send {
    fn number(&self) -> u32;
}

struct Loan {
    ticket: Box<dyn Ticket>,
    staged: Arc<Handle>,
    /// The staged file's, when it was last looked at.
    mtime: Option<Time>,
    written_back: u64,
    /// A mapping of it would outlive the open file, so the loan lasts until the kernel forgets it.
    may_be_mapped: bool,
    /// The kernel does not even know of those writes.
    may_be_stored_to: bool,
    /// A child has set attributes that the kernel has not seen, and would not have a write clear.
    is_changed_unseen: bool,
}

impl View {
    pub fn may_lend(&self) -> bool {
        self.is_self_contained && self.shared.state.work.tells_room_exactly()
    }

    /// For a file that has just been created and opened with `flags`. `lend` gives the ticket.
    pub fn lend(
        &mut self,
        id: NodeId,
        flags: OFlags,
        lend: impl FnOnce(&Handle) -> Option<Box<dyn Ticket>>,
    ) -> Option<u32> {
        // An append could meet a child's, and the others ask for what staging has no need of.
        let unfit = OFlags::APPEND | OFlags::DIRECT | OFlags::SYNC;
        let is_fit = flags.contains(OFlags::WRONLY)
            && !flags.intersects(unfit)
            && self.loans.files.len() < MAX_FILES
            && self.changes[id].device == self.shared.state.home.device
            && self.shared.state.work.free_bytes().is_ok_and(|free| free >= AMPLE_BYTES);
        // If this fails, so will the first write.
        let staged = is_fit.then(|| self.create_staged(id).ok())??;
        self.changes[id].edited.contents = true;
        // An inode that has no room for a birth time has none for nanoseconds, to show each write.
        let stat = staged.stat().ok().filter(|stat| stat.identity.birth.is_some())?;
        let ticket = staged.may_linger().then(|| lend(&staged))??;
        let number = ticket.number();
        self.loans.files.insert(
            id,
            Loan {
                ticket,
                staged,
                mtime: Some(stat.attributes.mtime),
                written_back: 0,
                may_be_mapped: false,
                may_be_stored_to: false,
                is_changed_unseen: false,
            },
        );
        Some(number)
    }

    /// While a file is lent, the kernel lets it be opened only with its ticket.
    pub fn join_loan(&mut self, id: NodeId, flags: OFlags) -> Option<u32> {
        let loan = self.loans.files.get_mut(&id)?;
        loan.may_be_mapped |= !flags.contains(OFlags::WRONLY);
        loan.may_be_stored_to |= flags.contains(OFlags::RDWR);
        Some(loan.ticket.number())
    }

    /// For a file that has just been closed or forgotten.
    pub(super) fn end_loan_if_unused(&mut self, id: NodeId) {
        let Some(may_be_mapped) = self.loans.files.get(&id).map(|loan| loan.may_be_mapped) else {
            return;
        };
        if self.is(id, |live| live.opens == 0 && (live.lookups == 0 || !may_be_mapped)) {
            self.read_back(id);
            self.loans.files.remove(&id);
            // The kernel may have been asked to read ahead, into pages that no write has reached.
            let live = self.live(id);
            live.resized |= live.was_read;
        }
    }

    /// For attributes that the kernel is about to get: whether it may cache them.
    pub(super) fn show_loan(&mut self, id: NodeId) -> bool {
        self.read_back(id);
        self.loans.files.get_mut(&id).is_none_or(|loan| {
            loan.is_changed_unseen = false;
            !loan.may_be_stored_to
        })
    }

    pub(super) fn note_changed_unseen(&mut self, id: NodeId) {
        self.loans.files.get_mut(&id).into_iter().for_each(|loan| loan.is_changed_unseen = true);
    }

    pub(super) fn is_lent(&self, id: NodeId) -> bool {
        self.loans.files.contains_key(&id)
    }

    /// Takes note of what has been written to `id`, if it is lent.
    pub fn read_back(&mut self, id: NodeId) {
        let Some(loan) = self.loans.files.get_mut(&id) else { return };
        let Some(node) = self.changes.get(id) else { return };
        let checked = loan.staged.stat().and_then(|stat| {
            let found = stat.attributes;
            let is_touched = loan.mtime.replace(found.mtime).is_some_and(|old| old != found.mtime);
            let is_written = is_touched || found.size != node.attributes.size;
            Ok(is_written.then_some((found, loan.staged.free_bytes()?)))
        });
        match checked {
            Ok(None) => {}
            Ok(Some((found, free))) => {
                let is_changed_unseen = std::mem::take(&mut loan.is_changed_unseen);
                let node = &mut self.changes[id];
                let ctime = node.attributes.ctime.max(found.mtime);
                node.contents_changed(found.mtime);
                (node.attributes.size, node.attributes.ctime) = (found.size, ctime);
                if is_changed_unseen {
                    // Who has written is not known, so it is taken to be one who may not keep them.
                    node.xattrs.remove(CAPABILITIES);
                    self.drop_setid_bits(id, Caller::NOBODY);
                }
                (free < FULL_BYTES).then(|| self.fail_loans(Errno::NOSPC));
            }
            Err(errno) => self.fail_loans(errno),
        }
    }

    pub fn read_back_all(&mut self) {
        Vec::from_iter(self.loans.files.keys().copied())
            .into_iter()
            .for_each(|id| self.read_back(id));
    }

    /// The server has changed the staged file itself, which is no news.
    pub(super) fn note_own_change(&mut self, id: NodeId) {
        if let Some(loan) = self.loans.files.get_mut(&id) {
            loan.mtime = loan.staged.stat().ok().map(|stat| stat.attributes.mtime);
        }
    }

    /// Takes over a child's changes. The kernel may be adding to the file even now, so it is cut only
    /// where the child has cut it.
    pub(super) fn write_over_lent(
        &mut self,
        id: NodeId,
        source: Option<&Handle>,
        theirs: &Contents,
        size: u64,
    ) -> disk::Result<()> {
        let staged = &self.loans.files[&id].staged;
        if theirs.kept_bytes < self.changes[id].attributes.size {
            staged.set_size(theirs.kept_bytes)?;
        }
        if let Some(source) = source {
            theirs.displaced(size).iter().try_for_each(|range| source.copy_over(staged, range))?;
        }
        if staged.stat()?.attributes.size < size {
            staged.set_size(size)?;
        }
        theirs.reserved.iter().try_for_each(|range| staged.reserve(range).map(drop))?;
        self.note_own_change(id);
        Ok(())
    }

    pub fn fail_loans(&mut self, errno: Errno) {
        let state = &self.shared.state;
        self.loans.failure.get_or_insert_with(|| state.failure("stage a write in", errno));
    }

    /// Whether the caller is the one who must now call [`tend_loans`](Self::tend_loans) every so often.
    pub fn takes_on_tending(&mut self) -> bool {
        !std::mem::replace(&mut self.loans.is_tended, true)
    }

    /// Keeps room for the files that are lent, and returns what the disk may as well start on. After
    /// `None`, there is no need to call it again.
    pub fn tend_loans(&mut self) -> Option<Vec<(Arc<Handle>, Range<u64>)>> {
        self.loans.is_tended = !self.loans.files.is_empty();
        self.loans.is_tended.then_some(())?;
        self.read_back_all();
        // Whether there is enough shows in time.
        self.shared.state.work.make_room(SCARCE_BYTES, 0).ok();
        let grown = self.loans.files.iter_mut().filter_map(|(&id, loan)| {
            let end = self.changes.get(id)?.attributes.size / WRITEBACK_BYTES * WRITEBACK_BYTES;
            let range = std::mem::replace(&mut loan.written_back, end)..end;
            (!range.is_empty()).then(|| (loan.staged.clone(), range))
        });
        Some(grown.collect())
    }

    /// For a view that is to commit. The kernel cannot be made to give a file back, and a descriptor
    /// may have been passed to a program that lives on, so those that may still be written are copied.
    pub fn recall_loans(&mut self) -> Result<(), Failure> {
        self.read_back_all();
        for id in Vec::from_iter(std::mem::take(&mut self.loans.files).into_keys()) {
            self.live(id).staged = None;
            if self.changes.get(id).is_some_and(|node| node.attributes.links > 0) {
                self.restage(id).unwrap_or_else(|errno| self.fail_loans(errno));
            }
        }
        self.loans.failure.clone().map_or(Ok(()), Err)
    }

    fn restage(&mut self, id: NodeId) -> disk::Result<()> {
        let (directory, name) = (self.work.directory()?, staged_name(id));
        let old = directory.open(&name, OFlags::RDONLY)?;
        if !old.has_writers() {
            return Ok(());
        }
        directory.remove_tree(&name)?;
        let (new, node) = (directory.create_file(&name)?, &self.changes[id]);
        old.copy_data(&new, 0..node.attributes.size)?;
        new.set_size(node.attributes.size)?;
        let mut reserved = node.contents().into_iter().flat_map(|own| own.reserved.iter());
        reserved.try_for_each(|range| new.reserve(range).map(drop))
    }
}
