//! Takes the files of the upper layers to where a commit looks for them. Nothing is copied.

use std::collections::{HashMap, HashSet};

use super::Overlay;
use super::upper;
use crate::changes::{ChangeSet, NodeId};
use crate::disk::{Handle, Kind, Name, OFlags, Result};
use crate::state::{built_name, staged_name};

/// Where something is in the layers.
#[derive(Clone)]
pub struct Source {
    pub directory: Name,
    pub name: Name,
}

/// For each node with staged bytes, the file that has them.
pub type Sources = HashMap<NodeId, Source>;

/// What was read from an overlay.
#[derive(Default)]
pub struct Harvest {
    pub changes: ChangeSet,
    pub(super) sources: Sources,
    /// New directories that hold nothing but new files, each with one name.
    pub(super) trees: Vec<(NodeId, Source)>,
    /// What is new and has attributes of overlayfs.
    pub(super) marked: Vec<(NodeId, Source)>,
    /// The other names of new files.
    pub(super) spare_names: Vec<Source>,
    /// The directories whose modes shut their owner out, outermost first.
    pub(super) closed: Vec<Name>,
}

impl Source {
    pub fn path(&self) -> Vec<u8> {
        [&*self.directory, b"/", &*self.name].concat()
    }
}

impl Harvest {
    pub(super) fn into_parts(self) -> (ChangeSet, Sources) {
        (self.changes, self.sources)
    }

    /// Stages for a commit. Returns the new trees that are [built](built_name) already, whose files
    /// are left in them.
    pub fn stage(&mut self, overlay: &Overlay, work: &Handle) -> Result<HashSet<NodeId>> {
        let home = work.stat()?;
        self.trees.retain(|(top, _)| {
            let top = &self.changes[*top];
            (overlay.volumes[top.volume].stat.mount, top.device) == (home.mount, home.device)
        });
        self.clean(overlay)?;
        let mut inside = Sources::new();
        for (top, source) in &self.trees {
            let parent = overlay.open(&source.directory, OFlags::PATH)?;
            parent.rename(&source.name, work, &built_name(*top))?;
            for id in self.changes.new_tree(*top) {
                inside.extend(self.sources.remove_entry(&id));
            }
        }
        move_files(overlay, work, std::mem::replace(&mut self.sources, inside))?;
        Ok(self.trees.iter().map(|(top, _)| *top).collect())
    }

    /// After [`stage`](Self::stage), for work that is to be kept: stages the trees' files as well.
    pub fn take_trees_apart(&mut self, overlay: &Overlay, work: &Handle) -> Result<()> {
        for (top, source) in self.trees.drain(..) {
            let parent = overlay.open(&source.directory, OFlags::PATH)?;
            work.rename(&built_name(top), &parent, &source.name)?;
        }
        move_files(overlay, work, std::mem::take(&mut self.sources))
    }

    /// Stages for open work. Later commands change only its nodes, so the files must be blank.
    pub fn stage_blank(&mut self, overlay: &Overlay, work: &Handle) -> Result<()> {
        self.clean(overlay)?;
        for source in self.sources.values() {
            let file = overlay.open(&source.path(), OFlags::PATH)?;
            file.set_permissions(0o600)?;
            let names = upper::stored_xattrs(&file)?.into_keys();
            let is_label = |name: &Name| {
                name.starts_with(b"security.") && **name != *crate::view::CAPABILITIES
            };
            names
                .filter(|name| !is_label(name))
                .try_for_each(|name| file.set_xattr(&name, None))?;
        }
        move_files(overlay, work, std::mem::take(&mut self.sources))
    }

    /// Removes all that a new file must not take with it.
    fn clean(&self, overlay: &Overlay) -> Result<()> {
        let open = |path: &[u8]| overlay.open(path, OFlags::PATH);
        self.closed.iter().try_for_each(|path| open(path)?.set_permissions(0o700))?;
        for source in &self.spare_names {
            open(&source.directory)?.remove(&source.name, Kind::File)?;
        }
        let prefix = upper::mark_prefix(overlay.is_trusted);
        for (id, source) in &self.marked {
            let file = open(&source.path())?;
            for name in file.xattr_names()?.iter().filter(|name| name.starts_with(prefix)) {
                file.set_xattr(name, None)?;
            }
            let escaped = self.changes.get(*id).into_iter().flat_map(|node| &node.xattrs);
            for (name, edit) in escaped.filter(|(name, _)| name.starts_with(prefix)) {
                file.set_xattr(name, edit.after.as_deref())?;
            }
        }
        Ok(())
    }
}

fn move_files(overlay: &Overlay, work: &Handle, sources: Sources) -> Result<()> {
    let mut sources = Vec::from_iter(sources);
    sources.sort_unstable_by_key(|(id, _)| *id);
    for run in sources.chunk_by(|(_, one), (_, next)| one.directory == next.directory) {
        let directory = overlay.open(&run[0].1.directory, OFlags::PATH)?;
        for (id, source) in run {
            work.with_room(0, || directory.rename(&source.name, work, &staged_name(*id)))?;
        }
    }
    Ok(())
}
