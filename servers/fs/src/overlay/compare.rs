//! Works out what was done to an existing file, from how its copy differs.

use std::iter::successors;

use libtx::Failure;
use libtx::services::fs::Layers;
use libtx::text::show_path;

use super::reader::Reader;
use super::stage::Source;
use super::upper::{self, Upper, Xattrs};
use crate::changes::{Contents, NodeId, XattrEdit};
use crate::disk::{self, Account, Attributes, Errno, Handle, Kind, OFlags};
use crate::extents::Extents;
use crate::view::CAPABILITIES;

const BLOCK_BYTES: usize = 4096;

impl Reader<'_> {
    pub fn compare_file(
        &mut self,
        id: NodeId,
        upper: &Upper,
        source: &Source,
    ) -> Result<(), Failure> {
        let (old, new) = (self.base.changes[id].attributes, upper.stat.attributes);
        self.compare_xattrs(id, upper, &source.path())?;
        self.take_attributes(id, &old, &new);
        self.compare_contents(id, &old, upper, source)?;
        // The commit's own write or chown would take them away.
        let node = &mut self.base.changes[id];
        if let Some(granted) = upper.xattrs.get(CAPABILITIES)
            && (node.edited.contents || node.edited.owner)
            && !node.xattrs.contains_key(CAPABILITIES)
        {
            let same = XattrEdit { before: Some(granted.clone()), after: Some(granted.clone()) };
            node.xattrs.insert(CAPABILITIES.into(), same);
        }
        Ok(())
    }

    fn compare_contents(
        &mut self,
        id: NodeId,
        old: &Attributes,
        upper: &Upper,
        source: &Source,
    ) -> Result<(), Failure> {
        let new = upper.stat.attributes;
        // A rival may have made the very same change, and the command's must not pass for none.
        let has_rival = self.base.is_recent(old.ctime);
        self.base.changes[id].edited.mtime = new.mtime != old.mtime || has_rival;
        if new.kind() != Kind::File || upper.is_hollow {
            return Ok(());
        }
        let kept_bytes = old.size.min(new.size);
        let ours = self.base.overlay.open(&source.path(), OFlags::RDONLY);
        let ours = ours.map_err(|errno| self.cannot_read(errno))?;
        let theirs = self.base.open(id, OFlags::RDONLY);
        let written = theirs.and_then(|theirs| differences(&theirs, &ours, kept_bytes));
        let written = written.map_err(self.base.cannot_read(id))?;
        if has_rival || old.size != new.size || written.iter().next().is_some() {
            let node = &mut self.base.changes[id];
            *node.contents_mut().expect("it is a file") =
                Contents { kept_bytes, written, staged: true, copied: true, ..Contents::default() };
            (node.attributes.size, node.edited.contents, node.edited.mtime) =
                (new.size, true, false);
            self.harvest.sources.insert(id, source.clone());
        }
        Ok(())
    }

    /// Others may have changed its entries meanwhile, which moves its times.
    pub fn compare_directory(
        &mut self,
        id: NodeId,
        upper: &Upper,
        path: &[u8],
    ) -> Result<(), Failure> {
        let origin = self.base.changes[id].origin.clone().expect("it is in the volume");
        let (old, new) = (origin.attributes, upper.stat.attributes);
        self.compare_xattrs(id, upper, path)?;
        self.take_attributes(id, &old, &new);
        let (is_recent, was_rearranged) =
            (self.base.is_recent(new.mtime), self.base.is_recent(old.mtime));
        let node = &mut self.base.changes[id];
        node.edited.contents = is_recent && new.mtime != old.mtime;
        node.edited.mtime = !is_recent && !was_rearranged && new.mtime != old.mtime;
        node.edited.atime &= !was_rearranged;
        let sets_access = node.edited.mode || node.edited.owner || !node.xattrs.is_empty();
        if !self.base.is_recent(old.ctime) {
            return Ok(());
        }
        let is_another = match &upper.origin {
            None => true,
            Some(handle) if !handle.is_empty() => self.handle_of(id).as_ref() != Some(handle),
            // It is new, or all that happened to it may have been a rename.
            Some(_) => {
                let above = origin.place.as_ref().expect("it is no root").directory;
                let may_have_moved = self.base.has_changed_entries(above);
                self.doubtful.extend(may_have_moved.then_some(id));
                origin.identity.birth.is_some_and(|birth| self.base.is_recent(birth))
                    || (may_have_moved && !was_rearranged)
            }
        };
        if is_another || sets_access {
            self.base.disown(id);
        }
        Ok(())
    }

    /// In a directory that may have taken another's place, it is safe only to add names.
    pub fn disown_doubtful(&mut self) {
        if self.doubtful.is_empty() {
            return;
        }
        let changes = &self.base.changes;
        let above = |id: &NodeId| Some(changes[*id].base_place()?.directory);
        let touched = changes.nodes().filter(|(_, node)| {
            node.directory().is_none_or(|own| own.place.is_none()) || node.has_new_attributes()
        });
        let holders = touched.flat_map(|(id, _)| successors(above(&id), above));
        for id in holders.filter(|id| self.doubtful.remove(id)).collect::<Vec<_>>() {
            self.base.disown(id);
        }
    }

    /// How the top of a volume began is known, unlike the rest.
    pub fn compare_top(&mut self, index: usize) -> Result<(), Failure> {
        let overlay = self.base.overlay;
        let ((first, real_xattrs), id) =
            (&overlay.tops[index], self.base.changes.volumes[index].node);
        let top = overlay.open(Layers::upper(index).as_bytes(), OFlags::PATH);
        let last = top.and_then(|top| Upper::read(&top, top.stat()?, overlay.is_trusted));
        let last = last.map_err(|errno| self.cannot_read(errno))?;
        let (old, new) = (first.stat.attributes, last.stat.attributes);
        self.take_attributes(id, &old, &new);
        let is_recent = self.base.is_recent(new.mtime);
        let node = &mut self.base.changes[id];
        node.edited.contents |= is_recent && new.mtime != old.mtime;
        node.edited.mtime = !is_recent && (new.mtime != old.mtime || node.edited.contents);
        for (name, mut edit) in edits(&first.xattrs, &last.xattrs) {
            edit.before = real_xattrs.get(&name).cloned();
            node.xattrs.insert(name, edit);
        }
        let volume = &overlay.volumes[index];
        if node.has_new_attributes() && !Account::get().acts_for(volume.stat.attributes.uid) {
            return Err(Failure::fault(format!(
                "not committed: only the owner of {} may change its attributes",
                show_path(&volume.path)
            )));
        }
        if new.mode & 0o700 != 0o700 {
            self.harvest.closed.insert(0, Layers::upper(index).into_bytes().into());
        }
        Ok(())
    }

    fn take_attributes(&mut self, id: NodeId, old: &Attributes, new: &Attributes) {
        // A read moves the atime too, in either layer. That alone is no change.
        let were_read = self.base.is_recent(new.atime) || self.base.is_recent(old.atime);
        let is_touched = new.mtime != old.mtime
            && (new.kind() != Kind::Directory || !self.base.is_recent(new.mtime));
        let is_touched = is_touched || (new.mtime != old.mtime && new.atime == new.mtime);
        let node = &mut self.base.changes[id];
        let (edited, own) = (&mut node.edited, &mut node.attributes);
        edited.mode = new.mode != old.mode;
        edited.owner = (new.uid, new.gid) != (old.uid, old.gid);
        edited.atime = new.atime != old.atime && (!were_read || is_touched);
        if edited.owner {
            (own.uid, own.gid) = (new.uid, new.gid);
        }
        (own.mode, own.atime, own.mtime, own.ctime) = (new.mode, new.atime, new.mtime, new.ctime);
    }

    fn compare_xattrs(&mut self, id: NodeId, upper: &Upper, path: &[u8]) -> Result<(), Failure> {
        let overlay = self.base.overlay;
        let real = self.base.open(id, OFlags::PATH);
        let old = real.and_then(|real| upper::own_xattrs(&real, overlay.is_trusted));
        let old = old.map_err(self.base.cannot_read(id))?;
        for (name, edit) in edits(&old, &upper.xattrs) {
            // overlayfs leaves out what the upper layer cannot store.
            let ask = || overlay.open(path, OFlags::PATH)?.xattr(&name);
            if edit.after.is_some() || ask() != Err(Errno::NOTSUP) {
                self.base.changes[id].xattrs.insert(name, edit);
            }
        }
        Ok(())
    }
}

fn edits(old: &Xattrs, new: &Xattrs) -> Vec<(disk::Name, XattrEdit)> {
    let names = old.keys().chain(new.keys().filter(|name| !old.contains_key(*name)));
    let edit = |name| XattrEdit { before: old.get(name).cloned(), after: new.get(name).cloned() };
    names.map(|name| (name.clone(), edit(name))).filter(|(_, it)| it.before != it.after).collect()
}

/// The blocks of the first `size` bytes that differ, or have become holes. A hole that has become
/// zeros does not count, since copying up fills small ones.
pub fn differences(old: &Handle, new: &Handle, size: u64) -> disk::Result<Extents> {
    let (mut ranges, mut data) = (Extents::default(), Extents::default());
    let (mut theirs, mut ours) = (Vec::new(), Vec::new());
    new.each_data(0..size, |part| {
        data.insert(part.clone());
        for (start, length) in Handle::chunks(part) {
            for (file, buffer) in [(old, &mut theirs), (new, &mut ours)] {
                buffer.resize(length, 0);
                file.read_at(buffer, start)?;
            }
            let blocks = theirs.chunks(BLOCK_BYTES).zip(ours.chunks(BLOCK_BYTES));
            for (at, (theirs, ours)) in (start..).step_by(BLOCK_BYTES).zip(blocks) {
                if theirs != ours {
                    ranges.insert(at..at + ours.len() as u64);
                }
            }
        }
        Ok(())
    })?;
    old.each_data(0..size, |part| {
        data.gaps(part).for_each(|hole| ranges.insert(hole));
        Ok(())
    })?;
    Ok(ranges)
}
