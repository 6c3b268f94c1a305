//! Prepare's part of a record: how the volumes are now, and copies of what cannot be moved.
//!
//! Nothing here fails a commit. What goes wrong becomes the reason why it cannot be undone.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::Path;
use std::time::UNIX_EPOCH;

use libtx::services::fs::Phase;
use libtx::services::history::Commit;
use libtx::text::show_path;

use super::record::{
    self, Description, InverseWriter, Item, LEAST_BYTES, Naming, Overwritten, RECORD, Removed,
};
use super::{Intent, Ticket};
use crate::changes::{ChangeSet, Contents, Entry, Node, NodeId};
use crate::disk::{self, Errno, Handle, Kind, OFlags, Stat, Syncer};
use crate::extents::Extents;
use crate::progress;
use crate::state::Work;

const BLOCK_BYTES: u64 = 4096;
/// What apply adds to the record for each item, at most.
const SEAL_BYTES_PER_ITEM: u64 = 256;

pub const NO_ROOM: &str = "there was no room on the disk for its history";
pub const TOO_LARGE: &str = "its history would exceed the size bound";

/// `displaced` has the nodes whose overwritten bytes are in the work directory. That directory is
/// left for the caller to sync.
pub fn draft(
    changes: &ChangeSet,
    intent: &Intent,
    displaced: &HashSet<NodeId>,
    work: &mut Work,
    syncer: &mut Syncer,
) -> Ticket {
    if !intent.undoable && intent.label.is_empty() {
        return Ticket::default();
    }
    let mut drafter = Drafter::new(changes, intent, displaced);
    let mut ticket = Ticket { commit: Some(drafter.describe(work).into()), moved: Vec::new() };
    if !intent.undoable {
        return ticket;
    }
    progress::enter(Phase::Saving, drafter.nodes.len());
    let kept = drafter.survey(work).and_then(|(record, outcome)| {
        outcome?;
        drafter.store(&record, work, syncer)
    });
    match kept {
        Ok(()) => ticket.moved = drafter.moved,
        Err(obstacle) => {
            give_up(&mut ticket, work, obstacle);
            // The commits before an undo need its aliases, even if it cannot be undone itself.
            if intent.undoes.is_some()
                && let Err(why) = drafter
                    .survey(work)
                    .and_then(|(record, _)| syncer.add(&record, Kind::File).map_err(self::obstacle))
            {
                disk::report(format!("transaction {}: {why}", work.tid));
            }
        }
    }
    ticket
}

/// Frees the space that a draft holds, and that which the files to be removed would go on holding.
pub fn abandon(ticket: &mut Ticket, work: &mut Work) {
    if ticket.commit.as_ref().is_some_and(|commit| commit.obstacle.is_none()) {
        give_up(ticket, work, NO_ROOM.into());
    }
}

fn give_up(ticket: &mut Ticket, work: &mut Work, obstacle: String) {
    if let Some(commit) = &mut ticket.commit {
        commit.obstacle = Some(obstacle);
    }
    ticket.moved.clear();
    let is_drafted = |name: &[u8]| name == RECORD || record::is_removed_file(name);
    let remove = |directory: &Handle| record::remove_where(directory, is_drafted);
    if let Err(errno) = work.existing().and_then(|found| found.as_deref().map(remove).transpose()) {
        disk::report(work.state.failure("tidy", errno));
    }
}

pub(super) fn obstacle(errno: Errno) -> String {
    match disk::is_full(errno) {
        true => NO_ROOM.into(),
        false => format!("its history could not be written ({})", disk::cause(errno)),
    }
}

struct Drafter<'a> {
    changes: &'a ChangeSet,
    intent: &'a Intent,
    displaced: &'a HashSet<NodeId>,
    /// Those that become items.
    nodes: BTreeSet<NodeId>,
    /// How many names each node loses.
    lost: HashMap<NodeId, u32>,
    /// The nodes that have a name afterwards.
    named: HashSet<NodeId>,
    roots: HashMap<usize, Handle>,
    moved: Vec<NodeId>,
    to_copy: Vec<NodeId>,
    moved_bytes: u64,
    copied_bytes: u64,
}

impl<'a> Drafter<'a> {
    fn new(changes: &'a ChangeSet, intent: &'a Intent, displaced: &'a HashSet<NodeId>) -> Self {
        let (nodes, lost, named, roots, moved, to_copy) = Default::default();
        let mut drafter = Self {
            changes,
            intent,
            displaced,
            nodes,
            lost,
            named,
            roots,
            moved,
            to_copy,
            moved_bytes: 0,
            copied_bytes: 0,
        };
        for (directory, _, entry) in changes.changed_entries() {
            if !drafter.is_in_record(directory) {
                [Some(directory), entry.base, entry.now]
                    .into_iter()
                    .flatten()
                    .for_each(|id| drafter.include(id));
                entry.base.into_iter().for_each(|id| *drafter.lost.entry(id).or_default() += 1);
                drafter.named.extend(entry.now);
            }
        }
        changes.edited_nodes().for_each(|(id, _)| drafter.include(id));
        // Each file that an undo restores needs a name to be stamped by, or it gets no alias.
        for (directory, _, entry) in changes.entries().filter(|_| intent.undoes.is_some()) {
            if let Some(id) = entry.now.filter(|id| drafter.lost.contains_key(id)) {
                drafter.named.insert(id);
                drafter.include(directory);
            }
        }
        let stays = |&id: &NodeId| {
            let is_kept = |entry: &Entry| entry.now == Some(id);
            let place = changes[id].base_place();
            place.is_none_or(|at| changes.entry(at.directory, &at.name).is_some_and(is_kept))
        };
        drafter.named.extend(drafter.nodes.iter().copied().filter(stays));
        drafter
    }

    /// To an undo's own record, what the undo takes out of history is new.
    fn is_in_record(&self, id: NodeId) -> bool {
        Some(self.changes[id].volume) == self.intent.record_volume
    }

    fn include(&mut self, id: NodeId) {
        let depth = if self.is_in_record(id) { 1 } else { usize::MAX };
        self.changes.base_ancestry(id).take(depth).all(|above| self.nodes.insert(above));
    }

    fn names(&self, id: NodeId) -> Vec<Naming> {
        let entries = self.changes[id].directory().into_iter().flat_map(|own| &own.entries);
        let namings = entries.filter(|(name, entry)| {
            let leads_on = |node: NodeId| {
                let place = self.changes[node].base_place();
                self.nodes.contains(&node)
                    && (self.intent.undoes.is_some()
                        || place.is_some_and(|at| at.directory == id && at.name == **name))
            };
            // A view's other names for a file may be stale, and prepare does not check them.
            entry.base != entry.now
                || entry.base.is_some_and(leads_on)
                || self.changes.is_companion(id, name, entry)
        });
        let naming = |(name, entry): (&disk::Name, &Entry)| Naming {
            name: name.clone(),
            before: entry.base,
            after: entry.now,
        };
        namings.map(naming).collect()
    }

    fn describe(&self, work: &Work) -> Commit {
        let (changes, intent) = (self.changes, self.intent);
        let entries = changes.changed_entries().filter(|(id, ..)| !self.is_in_record(*id));
        let is_listed = |node: &Node| node.kind() != Kind::Directory || node.edited.mode;
        let edited = changes.edited_nodes().filter(|(_, node)| is_listed(node));
        let bytes = self.nodes.iter().map(|&id| {
            let node = &changes[id];
            let (size, Some(contents)) = (node.attributes.size, node.contents()) else { return 0 };
            let old_size = node.origin.as_ref().map_or(0, |origin| origin.attributes.size);
            match self.named.contains(&id) {
                false => old_size,
                true if self.is_in_record(id) => size,
                true => contents.displaced(size.max(old_size)).total(),
            }
        });
        let roots = changes.volumes.iter().filter(|root| self.nodes.contains(&root.node));
        Commit {
            tid: work.tid,
            kept: intent.kept,
            name: intent.name.clone(),
            label: intent.undoable.then(|| intent.label.clone()),
            time: UNIX_EPOCH,
            volumes: roots.filter(|_| intent.undoable).map(|root| root.path.clone()).collect(),
            paths: (entries.count() + edited.count()) as u64,
            bytes: bytes.fold(0, u64::saturating_add),
            history_bytes: 0,
            undoes: intent.undoes,
            obstacle: (!intent.undoable).then(|| "it was committed with --no-undo, or with a database or replicas, which imply that".into()),
        }
    }

    /// Writes the record, and returns it with the first obstacle. It goes on after that, so that
    /// every item is there.
    fn survey(&mut self, work: &mut Work) -> Result<(Handle, Result<(), String>), String> {
        let (mut outcome, mut roots) = (Ok(()), Vec::new());
        for (index, root) in self.changes.volumes.iter().enumerate() {
            if self.nodes.contains(&root.node) {
                let opened = Handle::open_directory(Path::new(&root.path));
                self.roots.insert(index, opened.map_err(|errno| self.unread(root.node, errno))?);
                roots.push((root.path.clone(), root.node));
            }
        }
        let record =
            work.directory().and_then(|at| InverseWriter::new(&at, &roots, self.nodes.len()));
        let mut record = record.map_err(obstacle)?;
        for (id, node) in self.changes.nodes() {
            if !self.nodes.contains(&id) {
                continue;
            }
            let mut item = Item {
                before: None,
                after: node.attributes,
                edited: node.edited,
                xattrs: node.xattrs.clone(),
                names: self.names(id),
                overwritten: None,
                removed: None,
                restores: self.intent.restores.get(&id).copied(),
            };
            if !node.is_new() && !self.is_in_record(id) {
                outcome = outcome.and(self.look_at(id, &mut item, &work.state.history.stat));
            }
            record.add(id, &item).map_err(obstacle)?;
            progress::step();
        }
        let seal_bytes =
            self.intent.label.len() as u64 + SEAL_BYTES_PER_ITEM * (1 + self.nodes.len() as u64);
        Ok((record.finish(seal_bytes).map_err(obstacle)?, outcome))
    }

    fn open(&self, id: NodeId, flags: OFlags) -> disk::Result<Handle> {
        self.roots[&self.changes[id].volume].open(&self.changes.base_path(id), flags)
    }

    fn unread(&self, id: NodeId, errno: Errno) -> String {
        let path = show_path(&self.changes.shown_base_path(id));
        format!("{path} could not be read ({})", disk::cause(errno))
    }

    fn look_at(&mut self, id: NodeId, item: &mut Item, home: &Stat) -> Result<(), String> {
        let node = &self.changes[id];
        let opened = self.open(id, OFlags::PATH).and_then(|file| Ok((file.stat()?, file)));
        let (stat, file) = opened.map_err(|errno| self.unread(id, errno))?;
        item.before = Some((stat.identity, stat.attributes));
        let is_rewritten = node.edited.contents && node.attributes.links > 0;
        if let Some(contents) = node.contents().filter(|_| is_rewritten) {
            let (size, has_displaced) = (stat.attributes.size, self.displaced.contains(&id));
            let displaced_bytes = contents.displaced(size).total();
            if displaced_bytes > 0 && !has_displaced {
                let unread = file.reopen(OFlags::RDONLY).err();
                return Err(unread.map_or(NO_ROOM.into(), |errno| self.unread(id, errno)));
            }
            self.moved_bytes += displaced_bytes.min(stat.attributes.blocks * 512);
            let overwritten = overwritten(&file, contents, has_displaced);
            item.overwritten = Some(overwritten.map_err(|errno| self.unread(id, errno))?);
        }
        if !self.named.contains(&id) {
            let removed = self.removed(id, &file, &stat, home);
            item.removed = Some(removed.map_err(|errno| self.unread(id, errno))?);
        }
        Ok(())
    }

    /// An inode moves into history only if nobody can change it there: it has no other name, and no
    /// writer.
    fn removed(
        &mut self,
        id: NodeId,
        file: &Handle,
        stat: &Stat,
        home: &Stat,
    ) -> disk::Result<Removed> {
        let (kind, bytes) = (stat.identity.kind, stat.attributes.blocks * 512);
        let lost = self.lost.get(&id).copied().unwrap_or(0);
        let lingers = kind != Kind::Directory && stat.attributes.links > lost;
        let is_near = (stat.mount, stat.device) == (home.mount, home.device) && !file.is_layered();
        if is_near
            && !(lingers || kind == Kind::Directory || (kind == Kind::File && file.has_writers()))
        {
            self.moved.push(id);
            self.moved_bytes += bytes;
            return Ok(Removed::Moved);
        }
        if kind == Kind::File && stat.attributes.size > 0 {
            self.to_copy.push(id);
            self.copied_bytes += bytes;
        }
        Ok(Removed::Copied { description: Description::of(file, kind)?, lingers })
    }

    fn store(&self, record: &Handle, work: &mut Work, syncer: &mut Syncer) -> Result<(), String> {
        let history = &work.state.history;
        if LEAST_BYTES + self.moved_bytes + self.copied_bytes > history.usage().bounds.max_bytes {
            return Err(TOO_LARGE.into());
        } else if !history.could_fit(self.copied_bytes) {
            return Err(NO_ROOM.into());
        }
        let directory = work.directory().map_err(obstacle)?;
        progress::enter(Phase::Saving, self.to_copy.len());
        for &id in &self.to_copy {
            let file = self.open(id, OFlags::RDONLY).map_err(|errno| self.unread(id, errno))?;
            let copy = directory.create_file(&record::copy_name(id)).and_then(|copy| {
                let size = file.stat()?.attributes.size;
                file.copy_data(&copy, 0..size)?;
                copy.set_size(size)
            });
            copy.map_err(obstacle)?;
            progress::step();
        }
        syncer.add(record, Kind::File).map_err(obstacle)?;
        // Not before now: a copy that is held open to be synced could not be given up for space.
        for &id in &self.to_copy {
            if !syncer.covers(work.state.history.stat.device) {
                let copy = directory.open(&record::copy_name(id), OFlags::PATH);
                copy.and_then(|copy| syncer.add(&copy, Kind::File)).map_err(obstacle)?;
            }
        }
        Ok(())
    }
}

/// A write fills whole blocks, so the holes around it must be punched again as whole blocks.
fn overwritten(file: &Handle, edit: &Contents, has_displaced: bool) -> disk::Result<Overwritten> {
    let (mut kept_bytes, mut ranges) = (edit.kept_bytes, edit.written.clone());
    let file = match file.reopen(OFlags::RDONLY) {
        Err(Errno::ACCESS) => return Ok(Overwritten { kept_bytes, ranges, has_displaced }),
        file => file?,
    };
    let block_of = |offset: u64| offset / BLOCK_BYTES * BLOCK_BYTES;
    if file.next_data(block_of(kept_bytes))?.is_none_or(|data| data >= kept_bytes) {
        kept_bytes = block_of(kept_bytes);
    }
    for range in edit.written.iter().chain(edit.reserved.iter()) {
        let blocks = block_of(range.start)..range.end.next_multiple_of(BLOCK_BYTES).min(kept_bytes);
        let mut data = Extents::default();
        file.each_data(blocks.clone(), |part| {
            data.insert(part);
            Ok(())
        })?;
        data.gaps(blocks).for_each(|hole| ranges.insert(hole));
    }
    ranges.truncate(kept_bytes);
    Ok(Overwritten { kept_bytes, ranges, has_displaced })
}
