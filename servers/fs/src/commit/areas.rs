//! Areas: directories on a volume's own mount, from which new files can arrive by rename.
//!
//! The work directory serves where it can. Elsewhere a hidden directory is made in the volume. Each
//! is first listed in the work directory, so that it is found and removed after any crash.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use libtx::text::show_path;
use libtx::{Failure, Tid};
use rustix::fs::Access;
use serde::{Deserialize, Serialize};

use super::memory::Boot;
use super::plan::{ObjectId, Plan, Role, Root};
use super::planner::{HOLD_PREFIX, Site};
use crate::changes::{ChangeSet, NodeId, join};
use crate::disk::{self, Account, Errno, Handle, Identity, Kind, Name, OFlags, Stat, Syncer};
use crate::state::{State, Work};
use crate::view::acl;
use crate::{format, history};

pub const LIST: &[u8] = b"hidden";

#[derive(Serialize, Deserialize)]
struct Hidden {
    volume: OsString,
    /// The directory that holds it, within the volume.
    host: Vec<u8>,
    host_identity: Identity,
    name: Name,
    /// If it is in memory, the boot with which it ends.
    lasts_for: Option<Boot>,
}

/// See [`ChooseSite`](super::planner::ChooseSite). If no site will do, making this one says why.
pub fn choose_site(changes: &ChangeSet, home: &Stat, near: NodeId, group: Option<u32>) -> Site {
    let volume = &changes.volumes[changes[near].volume];
    let Ok(root) = Handle::open_directory(Path::new(&volume.path)) else {
        return Site::Inside(volume.node);
    };
    let device = changes[near].device;
    if group.is_none()
        && device == home.device
        && root.stat().is_ok_and(|root| root.mount == home.mount)
    {
        return Site::Home;
    }
    let mut above: Vec<NodeId> = changes.base_ancestry(near).collect();
    above.reverse();
    let stays_put = |&id: &NodeId| {
        changes[id].directory().and_then(|now| now.place.as_ref()) == changes[id].base_place()
    };
    let will_do = |&id: &NodeId| {
        let Some(origin) = changes[id].origin.as_ref().map(|origin| origin.attributes) else {
            return false;
        };
        let directory = root.open(&changes.base_path(id), OFlags::PATH);
        let writable =
            directory.and_then(|open| open.check_access(Access::WRITE_OK | Access::EXEC_OK));
        changes[id].device == device
            && group.is_none_or(|gid| origin.gid == gid && origin.mode & libc::S_ISGID != 0)
            && (writable.is_ok()
                || (Account::get().acts_for(origin.uid) && changes[id].edited.mode))
    };
    // A file that inherited its group may have been moved away from where it did.
    let others = changes.nodes().map(|(id, _)| id).filter(|&id| {
        let is_near =
            changes[id].volume == changes[near].volume && changes[id].kind() == Kind::Directory;
        group.is_some() && is_near && changes.base_ancestry(id).all(|above| stays_put(&above))
    });
    let host = above.into_iter().take_while(stays_put).chain(others).find(will_do);
    Site::Inside(host.unwrap_or(volume.node))
}

/// Makes the plan's areas, and fills in their identities.
pub fn create(
    plan: &mut Plan,
    changes: &ChangeSet,
    work: &mut Work,
    syncer: &mut Syncer,
) -> Result<Vec<(ObjectId, Handle)>, Failure> {
    let state = work.state.clone();
    let in_state = |errno| state.failure("write to", errno);
    let mut areas = Vec::new();
    if let Some(&(_, area)) = plan.roots.iter().find(|(root, _)| *root == Root::Work) {
        areas.push((
            area,
            work.directory().and_then(|work| work.reopen(OFlags::PATH)).map_err(in_state)?,
        ));
    }
    let mut ids = Vec::new();
    let mut list = Vec::new();
    for (spot, area) in plan.fixed.iter().filter(|(_, id)| matches!(plan[*id].role, Role::Area)) {
        let host = &plan[spot.directory];
        let (Some(node), Some(host_identity)) = (host.node(), host.identity) else { continue };
        let volume = changes.volumes[changes[node].volume].path.clone();
        let in_memory = plan.in_memory.iter().find(|(path, _)| *path == volume);
        list.push(Hidden {
            lasts_for: in_memory.map(|(_, boot)| boot.clone()),
            volume,
            host: changes.base_path(node),
            host_identity,
            name: spot.name.clone(),
        });
        ids.push(*area);
    }
    if !list.is_empty() {
        write_list(work, &list).map_err(in_state)?;
    }
    for (area, hidden) in ids.into_iter().zip(&list) {
        let made = hidden
            .create(syncer)
            .map_err(|errno| disk::failure("write to", &hidden.host_path(), errno));
        areas.push((area, made?));
    }
    for (area, directory) in &areas {
        plan[*area].identity = Some(directory.stat().map_err(in_state)?.identity);
    }
    Ok(areas)
}

fn write_list(work: &mut Work, list: &Vec<Hidden>) -> disk::Result<()> {
    const DRAFT: &[u8] = b"hidden-draft";
    let directory = work.directory()?;
    let file = directory.create_file(DRAFT)?;
    file.write_at(&format::encode(list), 0)?;
    file.sync()?;
    directory.rename(DRAFT, &directory, LIST)?;
    directory.sync()?;
    work.state.work.sync()
}

/// Removes the hidden directories that `directory`, which is at `path`, lists.
pub fn remove_hidden(state: &State, path: &Path, directory: &Handle) -> Result<(), Failure> {
    let bytes = match directory.open(LIST, OFlags::RDONLY).and_then(|list| list.read_all()) {
        Err(Errno::NOENT) => return Ok(()),
        bytes => bytes.map_err(|errno| state.failure("read", errno))?,
    };
    let list: Vec<Hidden> = format::decode(&bytes)
        .map_err(|why| Failure::fault(format!("{} {why}", show_path(&join(path, LIST)))))?;
    for hidden in list.iter().filter(|hidden| !hidden.lasts_for.as_ref().is_some_and(Boot::is_over))
    {
        let path = join(&hidden.host_path(), &hidden.name);
        hidden.remove().map_err(|errno| disk::failure("remove", &path, errno))?;
    }
    directory.remove(LIST, Kind::File).map_err(|errno| state.failure("tidy", errno))
}

/// Removes a work directory that holds nothing of use. If it lists hidden directories that cannot be
/// removed now, the list stays.
pub fn remove_all_but_list(state: &State, tid: Tid) -> disk::Result<()> {
    let name = tid.to_token();
    let directory = match state.work.open(name.as_bytes(), OFlags::PATH) {
        Err(Errno::NOENT) => return Ok(()),
        opened => opened?,
    };
    if remove_hidden(state, &state.path.join("work").join(&name), &directory).is_ok() {
        return state.work.remove_tree(name.as_bytes());
    }
    state.leftovers.lock().push(tid);
    let mut others = directory.list()?.into_iter().filter(|entry| *entry.name != *LIST);
    others.try_for_each(|entry| directory.remove_tree(&entry.name))
}

/// Removes all that a transaction has on disk, except kept work and history. What cannot be removed
/// now is noted as a [leftover](State::leftovers).
pub fn clean_up(work: &mut Work) -> Result<(), Failure> {
    let cleared = clear(work).inspect_err(|_| work.state.leftovers.lock().push(work.tid));
    work.state.history.unpin(work.tid);
    cleared.and(work.state.history.trim())
}

fn clear(work: &mut Work) -> Result<(), Failure> {
    let state = work.state.clone();
    let in_state = |errno| state.failure("tidy", errno);
    let Some(directory) = work.existing().map_err(in_state)? else { return Ok(()) };
    check_nothing_held(&directory).map_err(|errno| disk::failure("remove", &work.path(), errno))?;
    if let Err(failure) = remove_hidden(&state, &work.path(), &directory) {
        let names = directory.list().map_err(in_state)?.into_iter();
        names
            .filter(|entry| *entry.name != *LIST && !history::is_part(&entry.name))
            .try_for_each(|entry| directory.remove_tree(&entry.name))
            .map_err(in_state)?;
        return Err(failure);
    }
    work.forget();
    if history::publish(work, &directory)? {
        return Ok(());
    }
    state.work.remove_tree(&work.name()).map_err(in_state)
}

/// If the log was lost during a commit, an area can hold the only name of a user's file.
fn check_nothing_held(area: &Handle) -> disk::Result<()> {
    let held = area.list()?.iter().any(|entry| entry.name.starts_with(HOLD_PREFIX.as_bytes()));
    if held { Err(Errno::NOTEMPTY) } else { Ok(()) }
}

impl Hidden {
    fn host_path(&self) -> PathBuf {
        join(Path::new(&self.volume), &self.host)
    }

    fn open_host(&self) -> disk::Result<Handle> {
        let host =
            Handle::open_directory(Path::new(&self.volume))?.open(&self.host, OFlags::PATH)?;
        if host.stat()?.identity == self.host_identity { Ok(host) } else { Err(Errno::NOENT) }
    }

    fn create(&self, syncer: &mut Syncer) -> disk::Result<Handle> {
        let host = self.open_host()?;
        let area = unnoticed(&host, || host.create_directory(&self.name, 0o700))?;
        area.set_xattr(acl::DEFAULT, None)?;
        syncer.add(&host, Kind::Directory)?;
        Ok(area)
    }

    fn remove(&self) -> disk::Result<()> {
        let host = self.open_host()?;
        match host.open(&self.name, OFlags::PATH) {
            Err(Errno::NOENT) => {}
            area => {
                check_nothing_held(&area?)?;
                unnoticed(&host, || host.remove_tree(&self.name))?;
            }
        }
        host.sync()
    }
}

/// Changes an entry of `directory` whatever its mode, and keeps its mtime, if the user owns it.
fn unnoticed<T>(directory: &Handle, change: impl FnOnce() -> disk::Result<T>) -> disk::Result<T> {
    let before = directory.stat()?.attributes;
    if !Account::get().acts_for(before.uid) {
        return change();
    }
    let is_closed = Account::get().uid != 0 && before.mode & 0o300 != 0o300;
    if is_closed {
        directory.set_permissions(before.permissions() | 0o300)?;
    }
    let changed = change();
    if is_closed {
        directory.set_permissions(before.permissions())?;
    }
    directory.set_times(None, Some(before.mtime))?;
    changed
}
