//! Finds the file of a volume from which each file was copied up.
//!
//! For root, overlayfs notes its handle. For others it notes only that there was one. A file that is
//! just like one that has lost its name then counts as renamed, and any other as the one whose name
//! it has. After a wrong guess each name still gets the right contents, but in another inode.

use std::collections::{HashMap, HashSet};

use libtx::Failure;
use libtx::text::show_path;

use super::compare::differences;
use super::reader::{Copied, Reader};
use crate::changes::{NodeId, Place, join};
use crate::disk::{Kind, OFlags, Time};

/// So many files with one size and time are compared with each copy.
const MAX_TWINS: usize = 8;

/// The files that may have been copied up, by what tells them apart. Each is made when it is needed.
#[derive(Default)]
struct Suspects {
    by_handle: Option<HashMap<(u64, Vec<u8>), NodeId>>,
    by_version: Option<HashMap<(u64, Time), Vec<NodeId>>>,
    taken: HashSet<NodeId>,
}

impl Reader<'_> {
    pub fn find_origins(&mut self) -> Result<(), Failure> {
        let (copies, mut suspects) = (std::mem::take(&mut self.copies), Suspects::default());
        let mut origins = Vec::new();
        for copy in &copies {
            let origin = self.trace(copy, &mut suspects)?;
            if let Some(id) = origin.filter(|&id| !suspects.taken.insert(id)) {
                let path = show_path(&self.base.changes.shown_base_path(id));
                return Err(Failure::mistake(format!(
                    "not committed: {path} was changed through two volumes or two of its names, \
                     which the overlay view keeps apart: leave out --view"
                )));
            }
            origins.push(origin);
        }
        for (copy, origin) in copies.into_iter().zip(origins) {
            let moved = match origin {
                None => self.follow_redirect(&copy)?,
                Some(_) => None,
            };
            let may_guess = |&id: &NodeId| {
                let attributes = &self.base.changes[id].attributes;
                let is_unknown = copy.upper.origin.as_ref().is_none_or(Vec::is_empty);
                (is_unknown && attributes.links == 1 && !copy.upper.is_hollow)
                    || self.base.is_recent(attributes.ctime)
            };
            let origin = origin.or_else(|| {
                let candidates = moved.into_iter().chain(self.namesakes(&copy));
                candidates.filter(may_guess).find(|&id| suspects.taken.insert(id))
            });
            self.add_copy(copy, origin)?;
        }
        Ok(())
    }

    /// The files of the same kind that had its names.
    fn namesakes<'b>(&'b self, copy: &'b Copied) -> impl Iterator<Item = NodeId> + 'b {
        let changes = &self.base.changes;
        let file_type = |mode: u32| mode & libc::S_IFMT;
        let bases = copy.names.iter().filter_map(|at| changes.entry(at.directory, &at.name)?.base);
        bases.filter(move |&id| {
            file_type(changes[id].attributes.mode) == file_type(copy.upper.stat.attributes.mode)
        })
    }

    /// The existing files whose names the upper layers hide.
    fn displaced(&self) -> impl Iterator<Item = NodeId> {
        let changes = &self.base.changes;
        let displaced = changes.changed_entries().filter_map(|(.., entry)| entry.base);
        displaced.filter(|&id| changes[id].directory().is_none())
    }

    pub fn handle_of(&self, id: NodeId) -> Option<Vec<u8>> {
        self.base.open(id, OFlags::PATH).and_then(|file| file.file_handle()).ok()
    }

    /// The file that is now where the copy was renamed from.
    fn follow_redirect(&mut self, copy: &Copied) -> Result<Option<NodeId>, Failure> {
        let (Some(path), Some(place)) = (&copy.upper.redirect, copy.names.first()) else {
            return Ok(None);
        };
        let found = self.base.follow(place.directory, path)?;
        Ok(found.filter(|&id| self.base.changes[id].kind() == Kind::File))
    }

    fn trace(&mut self, copy: &Copied, suspects: &mut Suspects) -> Result<Option<NodeId>, Failure> {
        if let Some(handle) = copy.upper.origin.as_ref().filter(|handle| !handle.is_empty()) {
            let namesake =
                self.namesakes(copy).find(|&id| self.handle_of(id).as_ref() == Some(handle));
            return Ok(namesake.or_else(|| {
                let key =
                    |id: NodeId| Some(((self.base.changes[id].device, self.handle_of(id)?), id));
                let all = suspects
                    .by_handle
                    .get_or_insert_with(|| self.displaced().filter_map(key).collect());
                let device = self.base.changes[self.base.changes.volumes[copy.volume].node].device;
                all.get(&(device, handle.clone())).copied()
            }));
        }
        if copy.upper.redirect.is_some() {
            return self.follow_redirect(copy);
        }
        let found = &copy.upper.stat.attributes;
        let is_free = |id: &NodeId| !suspects.taken.contains(id);
        let is_alike = |id: &NodeId| {
            let attributes = &self.base.changes[*id].attributes;
            attributes.same_contents(found) && attributes.links == 1
        };
        let namesake =
            self.namesakes(copy).filter(is_free).find(|id| copy.upper.is_hollow || is_alike(id));
        if namesake.is_some() || copy.upper.is_hollow || found.kind() != Kind::File {
            return Ok(namesake);
        }
        let all = suspects.by_version.get_or_insert_with(|| {
            let mut all: HashMap<_, Vec<NodeId>> = HashMap::new();
            for id in self.displaced().filter(|&id| self.base.changes[id].kind() == Kind::File) {
                let attributes = &self.base.changes[id].attributes;
                all.entry((attributes.size, attributes.mtime)).or_default().push(id);
            }
            all
        });
        let Some(twins) = all.get_mut(&(found.size, found.mtime)) else { return Ok(None) };
        while twins.pop_if(|id| !is_free(id)).is_some() {}
        let ours = self.base.overlay.open(&copy.sources[0].path(), OFlags::RDONLY);
        let ours = ours.map_err(|errno| self.cannot_read(errno))?;
        let has_same_bytes = |id: &NodeId| {
            let theirs = self.base.open(*id, OFlags::RDONLY);
            let differing = theirs.and_then(|theirs| differences(&theirs, &ours, found.size));
            differing.is_ok_and(|ranges| ranges.iter().next().is_none())
        };
        let twins = twins.iter().rev().copied().take(MAX_TWINS).filter(is_free);
        Ok(twins.filter(is_alike).find(has_same_bytes))
    }

    fn add_copy(&mut self, copy: Copied, origin: Option<NodeId>) -> Result<(), Failure> {
        let Copied { upper, mut sources, names, .. } = copy;
        let id = match (origin, names.first()) {
            (Some(id), _) => {
                self.compare_file(id, &upper, &sources[0])?;
                id
            }
            (None, None) => return Ok(()),
            (None, Some(first)) if upper.is_hollow => {
                return Err(Failure::conflict(format!(
                    "not committed: the file that the command left as {} was moved or removed \
                     outside, and the overlay has no copy of its bytes: run it again",
                    show_path(&join(&self.base.changes.shown_path(first.directory), &first.name))
                )));
            }
            (None, Some(first)) => {
                // It may have been edited and renamed. Or one of its names went outside.
                for Place { directory, name } in &names {
                    let is_in_volume = !self.base.changes[*directory].is_new();
                    if is_in_volume && self.base.has_changed_entries(*directory) {
                        self.base.miss(*directory, name, Kind::File);
                    }
                }
                let id = self.add_new(first.directory, &upper, &sources[0])?;
                self.harvest.spare_names.extend(sources.drain(1..));
                id
            }
        };
        names.iter().for_each(|place| self.name(place, Some(id)));
        Ok(())
    }
}
