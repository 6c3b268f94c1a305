//! Kept work: a change set whose commit was refused, on disk with its staged files.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use libtx::services::fs::Kept;
use libtx::text::{show, show_path};
use libtx::{Failure, Tid};

pub use super::rebase::{locks_for, rebase};
use super::{Clashes, areas};
use crate::changes::{ChangeSet, Node, NodeId, Rest};
use crate::disk::{self, Errno, Handle, Kind, OFlags, Syncer};
use crate::format;
use crate::state::{self, State, Work, staged_name, staged_node};

const ABOUT: &[u8] = b"about";
const CHANGES: &[u8] = b"changes";

/// What the user is told when the work of `tid` is kept because of `clashes`.
pub fn refusal(tid: Tid, name: Option<&str>, clashes: &Clashes) -> Failure {
    let work = name.map_or_else(|| tid.to_string(), |name| show(name.as_bytes()).to_string());
    let commit = match clashes.can_be_forced() {
        true => format!("`txn commit --force {work}` overwrites the outside edit with them"),
        false => format!("`txn commit {work}` commits them after that"),
    };
    Failure::conflict(format!(
        "{}your changes are kept: `txn diff {work}` shows them, {commit}, `txn abort {work}` drops \
         them",
        clashes.describe("not committed: ")
    ))
}

const ONLY_A_PART: &str = "this is only one node's part, and the others are not committed with it: \
                           to keep them together, drop it and run the command again";

/// Turns a work directory into kept work, and returns what to tell the user.
pub fn keep(
    work: &mut Work,
    mut changes: ChangeSet,
    label: &str,
    clashes: &Clashes,
    is_part: bool,
) -> Failure {
    changes.prune();
    let warn = |text: String| if is_part { format!("{text}\n{ONLY_A_PART}") } else { text };
    let about =
        Kept { reason: clashes.sentences().next().map(warn), ..about(work.tid, &changes, label) };
    match store(work, &changes, &about) {
        Ok(()) => Failure::conflict(warn(refusal(work.tid, None, clashes).message)),
        Err(failure) => not_kept(clashes, &failure),
    }
}

pub fn not_kept(clashes: &Clashes, failure: &Failure) -> Failure {
    let clashes = clashes.describe("not committed: ");
    Failure::conflict(format!("{clashes}your changes could not be kept: {failure}"))
}

/// Keeps `changes`, whose staged files are in the directory `staged`, for `reason`.
pub fn keep_copy(
    work: &mut Work,
    changes: ChangeSet,
    staged: Option<&Handle>,
    label: &str,
    reason: &str,
) -> Result<(), Failure> {
    staged.map_or(Ok(()), |source| link_staged(work, source, &changes))?;
    store(work, &changes, &Kept { reason: Some(reason.into()), ..about(work.tid, &changes, label) })
}

/// Makes a work directory ready to become open work, which [`shelve`] completes.
pub fn prepare_open(
    work: &mut Work,
    mut changes: ChangeSet,
    label: &str,
    name: Option<String>,
) -> Result<(), Failure> {
    changes.prune();
    write(work, &changes, &Kept { open: true, name, ..about(work.tid, &changes, label) })?;
    work.state.work.sync().map_err(|errno| work.state.failure("write to", errno))
}

fn about(tid: Tid, changes: &ChangeSet, label: &str) -> Kept {
    let volumes = changes.volumes.iter().map(|volume| volume.path.clone()).collect();
    Kept {
        tid,
        label: label.into(),
        since: SystemTime::now(),
        volumes,
        open: false,
        name: None,
        reason: None,
    }
}

/// Replaces the change set of kept work at one stroke. `touched` are the nodes whose staged files
/// are not yet on disk.
pub fn update(
    state: &State,
    tid: Tid,
    changes: &ChangeSet,
    touched: &[NodeId],
) -> Result<(), Failure> {
    const DRAFT: &[u8] = b"changes-draft";
    let directory = open(state, tid)?;
    let is_staged = |id| changes.get(id).and_then(Node::contents).is_some_and(|file| file.staged);
    let update = || {
        let mut syncer = Syncer::default();
        for &id in touched.iter().filter(|&&id| is_staged(id)) {
            syncer.add(&directory.open(&staged_name(id), OFlags::PATH)?, Kind::File)?;
        }
        let draft = directory.create_file(DRAFT)?;
        draft.write_at(&format::encode(changes), 0)?;
        syncer.add(&draft, Kind::File)?;
        syncer.add(&directory, Kind::Directory)?;
        syncer.finish()?;
        directory.rename(DRAFT, &directory, CHANGES)?;
        let mut spare = directory.list()?;
        spare.retain(|entry| staged_node(&entry.name).is_some_and(|id| !is_staged(id)));
        directory.sync()?;
        spare.iter().try_for_each(|entry| directory.remove(&entry.name, Kind::File))?;
        if spare.is_empty() { Ok(()) } else { directory.sync() }
    };
    update().map_err(|errno| state.failure("write to", errno))
}

/// Fills in what `rest` could not know before its part was applied.
pub fn complete(rest: &mut Rest) -> Result<(), Failure> {
    for &id in &rest.unknown {
        let (volume, path) =
            (&rest.changes.volumes[rest.changes[id].volume].path, rest.changes.base_path(id));
        let found = Handle::open_directory(Path::new(volume)).and_then(|root| root.stat_at(&path));
        let found = found
            .map_err(|errno| disk::failure("examine", &rest.changes.shown_base_path(id), errno))?;
        // If it is missing, the next commit will say so.
        if let (Some(stat), Some(origin)) = (found, &mut rest.changes[id].origin) {
            (origin.identity, origin.attributes) = (stat.identity, stat.attributes);
        }
    }
    Ok(())
}

pub fn describe(state: &State, tid: Tid) -> Result<Kept, Failure> {
    read(state, tid, ABOUT, |_| true)
}

fn store(work: &mut Work, changes: &ChangeSet, about: &Kept) -> Result<(), Failure> {
    write(work, changes, about)?;
    shelve(work)
}

/// Moves a work directory that has been written as kept work to its place, unless it is there.
pub fn shelve(work: &mut Work) -> Result<(), Failure> {
    let state = work.state.clone();
    let moved = match state.work.rename(&work.name(), &state.kept, &work.name()) {
        Err(Errno::NOENT) if open(&state, work.tid).is_ok() => Ok(()),
        moved => moved,
    };
    moved.map_err(|errno| state.failure("write to", errno))?;
    work.forget();
    state.kept.sync().map_err(|errno| state.failure("write to", errno))
}

fn write(work: &mut Work, changes: &ChangeSet, about: &Kept) -> Result<(), Failure> {
    let state = work.state.clone();
    let in_state = |errno| state.failure("write to", errno);
    let directory = work.directory().map_err(in_state)?;
    if let Err(failure) = areas::remove_hidden(&state, &work.path(), &directory) {
        crate::disk::report(&failure);
    }
    let write = || {
        let mut syncer = Syncer::default();
        for entry in directory.list_by_inode()? {
            let node = staged_node(&entry.name).and_then(|node| changes.get(node));
            if node.and_then(|node| node.contents()).is_some_and(|contents| contents.staged) {
                syncer.add(&directory.open(&entry.name, OFlags::PATH)?, Kind::File)?;
            } else if *entry.name != *areas::LIST {
                directory.remove_tree(&entry.name)?;
            }
        }
        for (name, bytes) in [(CHANGES, format::encode(changes)), (ABOUT, format::encode(about))] {
            let file = directory.create_file(name)?;
            file.write_at(&bytes, 0)?;
            syncer.add(&file, Kind::File)?;
        }
        syncer.add(&directory, Kind::Directory)?;
        syncer.finish()
    };
    write().map_err(in_state)
}

/// Work that cannot be read is listed too, with that as its reason.
pub fn list(state: &State) -> Result<Vec<Kept>, Failure> {
    let mut tids =
        state::transactions_in(&state.kept).map_err(|errno| state.failure("list", errno))?;
    tids.sort_unstable();
    let unreadable = |tid, failure: Failure| {
        let (label, volumes) = Default::default();
        Kept {
            tid,
            label,
            since: SystemTime::UNIX_EPOCH,
            volumes,
            open: false,
            name: None,
            reason: Some(failure.message),
        }
    };
    let about = |tid| describe(state, tid).unwrap_or_else(|failure| unreadable(tid, failure));
    Ok(tids.into_iter().map(about).collect())
}

pub fn load(state: &State, tid: Tid) -> Result<ChangeSet, Failure> {
    read(state, tid, CHANGES, ChangeSet::is_sound)
}

fn read<T: serde::de::DeserializeOwned>(
    state: &State,
    tid: Tid,
    name: &[u8],
    is_sound: fn(&T) -> bool,
) -> Result<T, Failure> {
    let bytes = match open(state, tid)?.open(name, OFlags::RDONLY).and_then(|file| file.read_all())
    {
        Err(Errno::NOENT) => Vec::new(),
        bytes => bytes.map_err(|errno| disk::failure("read", &path(state, tid), errno))?,
    };
    format::decode_sound(&bytes, is_sound).map_err(|why| match format::is_newer(&bytes) {
        true => Failure::fault(format!("the work in {} {why}", show_path(&path(state, tid)))),
        false => damaged(state, tid),
    })
}

fn path(state: &State, tid: Tid) -> PathBuf {
    state.path.join("kept").join(tid.to_token())
}

fn damaged(state: &State, tid: Tid) -> Failure {
    Failure::fault(format!(
        "the work in {} is damaged: save what you need of its data-* files, \
         then `txn abort {tid}` drops it",
        show_path(&path(state, tid))
    ))
}

pub fn open(state: &State, tid: Tid) -> Result<Handle, Failure> {
    state.kept.open(tid.to_token().as_bytes(), OFlags::PATH).map_err(|errno| match errno {
        Errno::NOENT => {
            Failure::mistake(format!("transaction {tid} has no work here: see `txn list`"))
        }
        errno => state.failure("read", errno),
    })
}

/// Gives `work` the staged files of the kept work `tid`, which keeps them too.
pub fn share_staged(work: &mut Work, tid: Tid, changes: &ChangeSet) -> Result<(), Failure> {
    link_staged(work, &open(&work.state, tid)?, changes)
}

/// As [`load`], and its staged files are all there.
pub fn load_whole(state: &State, tid: Tid) -> Result<ChangeSet, Failure> {
    let (changes, source) = (load(state, tid)?, open(state, tid)?);
    for (id, node) in
        changes.nodes().filter(|(_, node)| node.contents().is_some_and(|it| it.staged))
    {
        let found =
            source.stat_at(&staged_name(id)).map_err(|errno| state.failure("read", errno))?;
        // What is written to a file that has lost its last name is not stored.
        let needed = if node.attributes.links > 0 { node.attributes.size } else { 0 };
        if found.is_none_or(|staged| staged.attributes.size < needed) {
            return Err(damaged(state, tid));
        }
    }
    Ok(changes)
}

fn link_staged(work: &mut Work, source: &Handle, changes: &ChangeSet) -> Result<(), Failure> {
    let staged =
        changes.nodes().filter(|(_, node)| node.contents().is_some_and(|file| file.staged));
    let linked = work.directory().and_then(|target| {
        staged
            .map(|(id, _)| staged_name(id))
            .try_for_each(|name| source.link(&name, &target, &name))
    });
    linked.map_err(|errno| work.state.failure("write to", errno))
}

/// Removes the hidden directories of work that was kept while their volumes were missing.
pub fn tidy(state: &State) -> Result<(), Failure> {
    let tids = state::transactions_in(&state.kept).map_err(|errno| state.failure("list", errno))?;
    for (tid, directory) in tids.into_iter().filter_map(|tid| Some((tid, open(state, tid).ok()?))) {
        areas::remove_hidden(state, &path(state, tid), &directory).unwrap_or_else(disk::report);
    }
    Ok(())
}

/// Drops kept work at one stroke, if it is there.
pub fn remove(state: &State, tid: Tid) -> Result<(), Failure> {
    let name = tid.to_token().into_bytes();
    let remove = || {
        match state.kept.rename(&name, &state.work, &name) {
            Err(Errno::NOENT) => {}
            renamed => renamed?,
        }
        state.kept.sync()?;
        areas::remove_all_but_list(state, tid)?;
        // Its staged files may be about to arrive in a volume, where they must have no other name.
        state.work.sync()
    };
    remove().map_err(|errno| state.failure("remove kept work from", errno))
}
