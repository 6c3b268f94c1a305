//! Apply's part of a record, and its way from the work directory into history.

use std::collections::HashMap;
use std::path::Path;
use std::time::SystemTime;

use libtx::services::history::Commit;
use libtx::text::show_path;
use libtx::{Failure, pause};

use super::Ticket;
use super::draft::{TOO_LARGE, obstacle};
use super::lineage::{Aliases, Version};
use super::record::{
    self, Inverse, Item, LEAST_BYTES, RECORD, Record, Removed, Section, Stamp, Stamps,
};
use crate::changes::NodeId;
use crate::disk::{self, Account, Attributes, Errno, Handle, Kind, OFlags, Stat, Syncer, Time};
use crate::format;
use crate::state::{State, Work, displaced_name};

/// Before an undo gives names to the copies in a record, they leave it.
pub fn take_out_copies(ticket: &Ticket, state: &State, syncer: &mut Syncer) -> Result<(), Failure> {
    let Some(path) = ticket.undoes().and_then(|commit| state.history.locate(commit)) else {
        return Ok(());
    };
    let is_copy = |name: &[u8]| name.starts_with(record::COPY_PREFIX.as_bytes());
    let taken = Handle::open_directory(&path).and_then(|directory| {
        record::remove_where(&directory, is_copy)?;
        // Even if there are none: an earlier attempt may have removed them.
        syncer.add(&directory, Kind::Directory)
    });
    taken.map_err(|errno| disk::failure("write to", &path, errno))
}

/// Completes the record of a commit whose steps have all been taken. It never fails the commit.
///
/// `first_mtimes` has the mtime that each directory had just before, or is `None` in a redo.
pub fn seal(
    ticket: &Ticket,
    work: &mut Work,
    first_mtimes: Option<&HashMap<NodeId, Time>>,
    syncer: &mut Syncer,
) {
    let Some(drafted) = ticket.commit.as_deref().cloned() else { return };
    let mut commit = Commit { time: SystemTime::now(), history_bytes: LEAST_BYTES, ..drafted };
    let mut essentials = Essentials::default();
    if commit.obstacle.is_none() || commit.undoes.is_some() {
        match complete(&commit, work, first_mtimes, &mut essentials, syncer) {
            Ok(()) => return,
            Err(obstacle) => commit.obstacle = commit.obstacle.or(Some(obstacle)),
        }
    }
    if let Err(errno) = write_bare(commit, &essentials, work, syncer) {
        let failure = work.state.failure("keep history in", errno);
        disk::report(format!("transaction {}: {failure}", work.tid));
    }
}

/// What the record of an undo keeps even if that cannot be undone: its aliases, and the draft from
/// which a redo works them out again.
#[derive(Default)]
struct Essentials {
    aliases: Aliases,
    draft_bytes: u64,
}

fn complete(
    commit: &Commit,
    work: &mut Work,
    first_mtimes: Option<&HashMap<NodeId, Time>>,
    Essentials { aliases, draft_bytes }: &mut Essentials,
    syncer: &mut Syncer,
) -> Result<(), String> {
    let directory = work.directory().map_err(obstacle)?;
    let drafted = Record::open(&directory).and_then(|record| record.bytes(Section::Inverse));
    let drafted = drafted.map_err(obstacle)?;
    let inverse: Inverse = format::decode(&drafted).map_err(|why| format!("its record {why}"))?;
    let start = 8 + drafted.len() as u64;
    drop(drafted);
    let data_bytes = weigh(&inverse, &directory);
    let mut stamps = stamp(&inverse, first_mtimes).map_err(obstacle)?;
    if commit.undoes.is_some() {
        *draft_bytes = start;
        let alias = |(id, stamp): (_, Stamp)| Some((stamp.version, inverse.items.at(id).restores?));
        aliases.extend(stamps.iter().filter_map(alias));
    }
    if let Some(obstacle) = &commit.obstacle {
        return Err(obstacle.clone());
    }
    stamp_moved(&inverse, &directory, &mut stamps).map_err(obstacle)?;
    drop(inverse);
    let mut seal = record::frame(&stamps);
    drop(stamps);
    seal.extend(record::frame(aliases));
    let history_bytes = LEAST_BYTES + start + seal.len() as u64 + data_bytes?;
    if history_bytes > work.state.history.usage().bounds.max_bytes {
        return Err(TOO_LARGE.into());
    }
    seal.splice(..0, record::frame(&Commit { history_bytes, ..commit.clone() }));
    let written =
        write_after_draft(&directory, start, &seal).and_then(|file| syncer.add(&file, Kind::File));
    written.map_err(obstacle)
}

fn write_after_draft(directory: &Handle, draft_bytes: u64, seal: &[u8]) -> disk::Result<Handle> {
    let file = directory.open(RECORD, OFlags::WRONLY)?;
    file.write_at(seal, draft_bytes)?;
    file.set_size(draft_bytes + seal.len() as u64).map(|()| file)
}

/// The size of the record's data, if it is all there.
fn weigh(inverse: &Inverse, directory: &Handle) -> Result<u64, String> {
    let mut bytes = 0;
    for (id, item) in inverse.items.iter() {
        let look = |name: Vec<u8>| directory.stat_at(&name).map_err(obstacle);
        let removed = match item.removed {
            Some(Removed::Moved) => {
                let alone = look(record::moved_name(id))?.filter(|at| at.attributes.links == 1);
                Some(alone.ok_or("a file that it removed could not be moved into history")?)
            }
            Some(Removed::Copied { .. }) => look(record::copy_name(id))?,
            None => None,
        };
        let displaced = if item.overwritten.is_some() { look(displaced_name(id))? } else { None };
        bytes += removed.iter().chain(&displaced).map(|at| at.attributes.blocks * 512).sum::<u64>();
    }
    Ok(bytes)
}

/// An item that is not as the commit meant it to be gets no stamp, and so counts as changed.
fn stamp(inverse: &Inverse, first_mtimes: Option<&HashMap<NodeId, Time>>) -> disk::Result<Stamps> {
    let mut stamps = Stamps::default();
    let mut note = |id: NodeId, stat: &Stat| {
        let found = &stat.attributes;
        if is_as_meant(&inverse.items.at(id), found, first_mtimes.is_none()) {
            let mtime_before = first_mtimes.and_then(|mtimes| mtimes.get(&id).copied());
            let version = Version::new(stat.identity, found);
            stamps.insert(id, &Stamp { version, mtime: found.mtime, mtime_before });
        }
    };
    for (path, id) in &inverse.roots {
        let root = Handle::open_directory(Path::new(path))?;
        note(*id, &root.stat()?);
        let mut pending = vec![(*id, Vec::new())];
        while let Some((id, path)) = pending.pop() {
            let directory = root.open(&path, OFlags::PATH)?;
            for naming in inverse.items.at(id).names {
                let Some(child) = naming.after else { continue };
                let Some(stat) = directory.stat_at(&naming.name)? else { continue };
                note(child, &stat);
                if stat.identity.kind == Kind::Directory {
                    pending.push((child, super::search::below(&path, &naming.name)));
                }
            }
        }
    }
    Ok(stamps)
}

/// Anyone may edit what has arrived already: while the other steps are taken, and for much longer
/// before a redo.
fn is_as_meant(item: &Item, found: &Attributes, is_redo: bool) -> bool {
    let (meant, kind) = (&item.after, found.kind());
    if meant.kind() != kind || kind == Kind::Directory {
        return meant.kind() == kind;
    }
    let is_own = Account::get().acts_for(found.uid);
    let is_written = item.before.is_none() || item.edited.contents;
    let has_contents = (kind != Kind::File || meant.size == found.size)
        && (!is_own || meant.mtime.may_be_stored_as(found.mtime));
    match is_redo {
        true => has_contents && (!is_own || meant.same_access(found)),
        false => has_contents || !is_written,
    }
}

/// Whoever still has a removed file open can change it in the record.
fn stamp_moved(inverse: &Inverse, directory: &Handle, stamps: &mut Stamps) -> disk::Result<()> {
    for (id, item) in inverse.items.iter() {
        if matches!(item.removed, Some(Removed::Moved))
            && let Some(stat) = directory.stat_at(&record::moved_name(id))?
        {
            let version = Version::new(stat.identity, &stat.attributes);
            stamps.insert(id, &Stamp { version, mtime: stat.attributes.mtime, mtime_before: None });
        }
    }
    Ok(())
}

/// Writes a record that only says that there was a commit.
fn write_bare(
    mut commit: Commit,
    Essentials { aliases, draft_bytes }: &Essentials,
    work: &mut Work,
    syncer: &mut Syncer,
) -> disk::Result<()> {
    let directory = work.directory()?;
    record::remove_where(&directory, record::is_removed_file)?;
    commit.history_bytes += draft_bytes;
    let seal = [record::frame(&commit), record::frame(&Stamps::default()), record::frame(aliases)]
        .concat();
    let file = if *draft_bytes > 0 {
        write_after_draft(&directory, *draft_bytes, &seal)?
    } else {
        let file = directory.create_file(RECORD)?;
        file.write_at(&[record::frame(&Inverse::default()), seal].concat(), 0)?;
        file
    };
    // Who asks for no history pays for none.
    if commit.label.is_some() {
        syncer.add(&file, Kind::File)?;
        syncer.add(&directory, Kind::Directory)?;
    }
    Ok(())
}

/// Sees to it that a commit which is given up leaves no record, however far it got.
pub fn disown(work: &mut Work) -> Result<(), Failure> {
    let remove = |directory: &Handle| directory.remove_tree(RECORD).and_then(|()| directory.sync());
    let removed = work.existing().and_then(|found| found.as_deref().map_or(Ok(()), remove));
    removed.map_err(|errno| work.state.failure("tidy", errno))
}

/// Moves a work directory into history if it has a sealed record, and says whether it had. The log
/// must no longer have its plan.
pub fn publish(work: &Work, directory: &Handle) -> Result<bool, Failure> {
    let history = &work.state.history;
    let in_state = |errno| work.state.failure("keep history in", errno);
    let sealed = match Record::open(directory).and_then(|record| record.bytes(Section::Commit)) {
        Err(Errno::NOENT) => return Ok(false),
        sealed => sealed.map_err(in_state)?,
    };
    let commit: Commit = match format::decode(&sealed) {
        Ok(commit) => commit,
        Err(why) if format::is_newer(&sealed) => {
            return Err(Failure::fault(format!("{} {why}", show_path(&work.path()))));
        }
        Err(_) => return Ok(false),
    };
    let is_wanted =
        |name: &[u8]| name == RECORD || (commit.obstacle.is_none() && record::is_part(name));
    record::remove_where(directory, |name| !is_wanted(name)).map_err(in_state)?;
    commit.undoes.map_or(Ok(()), |undone| history.retire(undone)).map_err(in_state)?;
    pause::point("fs-publishing");
    history.add(&work.state.work, &work.name(), &commit).map_err(in_state)?;
    Ok(true)
}
