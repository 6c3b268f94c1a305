//! The volumes' side of a change set that is being read from an overlay.
//!
//! What a file was like when the transaction began is not known. If it has changed since, its node
//! gets an origin that no file has. So a commit finds the clash as it would any other, and keeps the
//! work.

use std::collections::HashMap;
use std::rc::Rc;

use libtx::Failure;
use libtx::text::show_path;

use super::Overlay;
use crate::changes::{ChangeSet, Node, NodeId, Place, Root, is_name, join};
use crate::disk::{self, Errno, FileId, Handle, Kind, OFlags, Stat, Time};

pub struct Base<'a> {
    pub overlay: &'a Overlay,
    pub changes: ChangeSet,
    /// When the reading started.
    ended: Time,
    files: HashMap<FileId, NodeId>,
    last_directory: Option<(NodeId, Rc<Handle>)>,
}

impl<'a> Base<'a> {
    pub fn new(overlay: &'a Overlay, ended: Time) -> Self {
        let mut changes = ChangeSet::default();
        for (index, volume) in overlay.volumes.iter().enumerate() {
            let node = changes.add(Node::existing(index, None, &volume.stat));
            changes.volumes.push(Root { path: volume.path.clone().into(), node });
        }
        Self { overlay, changes, ended, files: HashMap::new(), last_directory: None }
    }

    /// Whether a file was stamped with `time` after the transaction began. A stamp from the future
    /// is older than a step back of the clock.
    pub fn is_recent(&self, time: Time) -> bool {
        const SLACK_SECONDS: i64 = 60;
        let began = self.overlay.began;
        // Some file systems keep only seconds.
        let is_after = time >= began || (time.nanoseconds, time.seconds) == (0, began.seconds);
        is_after && time.seconds <= self.ended.seconds + SLACK_SECONDS
    }

    /// The node for what the volume has as `name` in the existing `directory`.
    pub fn look_up(&mut self, directory: NodeId, name: &[u8]) -> Result<Option<NodeId>, Failure> {
        if let Some(entry) = self.changes.entry(directory, name) {
            return Ok(entry.base);
        }
        let found = self.directory(directory).and_then(|open| open.stat_at(name));
        let path = || join(&self.changes.shown_base_path(directory), name);
        let found = found.map_err(|errno| disk::failure("examine", &path(), errno))?;
        let Some(stat) = found else { return Ok(None) };
        let volume = self.changes[directory].volume;
        if stat.mount != self.overlay.volumes[volume].stat.mount {
            let path = show_path(&path());
            return Err(Failure::fault(format!("not committed: something is mounted on {path}")));
        }
        let place = Place::new(directory, name);
        let mut add = || self.changes.add(Node::existing(volume, Some(place.clone()), &stat));
        let has_one_name = stat.attributes.links == 1 && self.overlay.volumes.len() == 1;
        let node = match has_one_name || stat.identity.kind == Kind::Directory {
            true => add(),
            false => *self.files.entry(stat.id()).or_insert_with(add),
        };
        let entry = self.changes.entry_at(&place);
        (entry.base, entry.now) = (Some(node), Some(node));
        Ok(Some(node))
    }

    /// Follows a [redirect](super::upper::Upper::redirect) of something that is now in `directory`.
    pub fn follow(&mut self, directory: NodeId, path: &[u8]) -> Result<Option<NodeId>, Failure> {
        let root = self.changes.volumes[self.changes[directory].volume].node;
        let (mut node, path) = path.strip_prefix(b"/").map_or((directory, path), |it| (root, it));
        for name in path.split(|&byte| byte == b'/') {
            let is_there = self.changes[node].directory().is_some() && !self.changes[node].is_new();
            let next = (is_there && is_name(name)).then(|| self.look_up(node, name));
            let Some(next) = next.transpose()?.flatten() else { return Ok(None) };
            node = next;
        }
        Ok(Some(node))
    }

    pub fn directory(&mut self, id: NodeId) -> disk::Result<Rc<Handle>> {
        if let Some((_, open)) = self.last_directory.as_ref().filter(|(last, _)| *last == id) {
            return Ok(open.clone());
        }
        let open = Rc::new(self.open(id, OFlags::PATH)?);
        Ok(self.last_directory.insert((id, open)).1.clone())
    }

    pub fn open(&self, id: NodeId, flags: OFlags) -> disk::Result<Handle> {
        self.overlay.volumes[self.changes[id].volume].root.open(&self.changes.base_path(id), flags)
    }

    /// Whether anyone may have added to or removed from the existing `directory` since the
    /// beginning. Its mtime would not tell, since programs such as rsync put that back.
    pub fn has_changed_entries(&self, directory: NodeId) -> bool {
        let found = self.open(directory, OFlags::PATH).and_then(|open| open.stat());
        found.map_or(true, |stat| self.is_recent(stat.attributes.ctime))
    }

    /// For `map_err`.
    pub fn cannot_read(&self, id: NodeId) -> impl Fn(Errno) -> Failure {
        move |errno| disk::failure("read", &self.changes.shown_base_path(id), errno)
    }

    /// Notes that the command had something as `name`, if the volume has lost that meanwhile.
    pub fn miss(&mut self, directory: NodeId, name: &[u8], kind: Kind) {
        let is_there = self.changes.entry(directory, name).is_some_and(|at| at.base.is_some());
        if is_there || self.changes[directory].is_new() {
            return;
        }
        let volume = self.changes[directory].volume;
        let mut stat: Stat = self.overlay.volumes[volume].stat;
        stat.attributes.mode = if kind == Kind::Directory { libc::S_IFDIR } else { libc::S_IFREG };
        (stat.identity.kind, stat.attributes.links) = (stat.attributes.kind(), 1);
        let mut node = Node::existing(volume, Some(Place::new(directory, name)), &stat);
        node.attributes.links = u32::from(kind != Kind::Directory);
        node.directory_mut().into_iter().for_each(|own| own.place = None);
        let node = self.changes.add(node);
        self.disown(node);
        self.changes.entry_mut(directory, name).base = Some(node);
    }

    /// Notes that `id` is not what the command saw there.
    pub fn disown(&mut self, id: NodeId) {
        let inode = self.overlay.shared.new_number();
        self.changes[id].origin.iter_mut().for_each(|origin| origin.identity.inode = inode);
    }

    /// The same for each file that has changed, and each directory that has and is removed.
    pub fn disown_changed(&mut self) {
        let is_changed = |node: &Node| {
            node.origin.as_ref().is_some_and(|origin| self.is_recent(origin.attributes.ctime))
                && (node.directory().is_none() || node.attributes.links == 0)
        };
        let changed = self.changes.nodes().filter(|(_, node)| is_changed(node));
        for id in changed.map(|(id, _)| id).collect::<Vec<_>>() {
            if self.changes[id].directory().is_some() {
                self.disown(id);
            } else if let Some(origin) = &mut self.changes[id].origin {
                origin.attributes.ctime = Time::default();
            }
        }
    }
}
