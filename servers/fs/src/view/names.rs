//! Changing the tree: creating, linking, removing and renaming.

use std::hash::{BuildHasher, RandomState};

use super::{Found, Result, View, acl};
use crate::changes::{Body, Contents, Directory, Node, NodeId, Place, XattrEdit};
use crate::disk::{Attributes, Errno, Kind, Time};

/// What ext4 allows. No common file system allows less.
const MAX_LINKS: u32 = 65_000;

/// A file to be made.
#[derive(Default)]
pub struct Creation<'a> {
    /// With the file type.
    pub mode: u32,
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    pub device_number: u32,
    /// For a symbolic link.
    pub target: &'a [u8],
}

#[derive(Clone, Copy, PartialEq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

impl View {
    pub fn create(&mut self, directory: NodeId, name: &[u8], new: &Creation) -> Result<Found> {
        self.claim_free_name(directory, name)?;
        let now = self.now()?;
        let node = self.add_node(directory, new, now)?;
        self.attach(directory, name, node, now);
        self.hand_out(node)
    }

    /// Makes a file with no name, as for `O_TMPFILE`.
    pub fn create_unnamed(&mut self, directory: NodeId, new: &Creation) -> Result<Found> {
        self.check_writable(directory)?;
        let node = self.add_node(directory, new, self.now()?)?;
        self.hand_out(node)
    }

    pub fn link(&mut self, node: NodeId, directory: NodeId, name: &[u8]) -> Result<Found> {
        // On overlayfs, a file is on another device than its directory.
        let holder = self.changes[node].base_place().map_or(node, |place| place.directory);
        self.check_same_device(holder, directory)?;
        if self.changes[node].attributes.links >= MAX_LINKS {
            return Err(Errno::MLINK.into());
        }
        self.check_may_link(node)?;
        self.claim_free_name(directory, name)?;
        self.claim(node)?;
        self.attach(directory, name, node, self.now()?);
        self.hand_out(node)
    }

    pub fn remove(&mut self, directory: NodeId, name: &[u8], is_directory: bool) -> Result<()> {
        let node = self.claim_name(directory, name)?.ok_or(Errno::NOENT)?;
        self.check_may_unlink(directory, node)?;
        self.check_current(directory, name)?;
        self.claim_to_drop(node, is_directory)?;
        self.detach(directory, name, node, self.now()?);
        Ok(())
    }

    pub fn rename(
        &mut self,
        from: (NodeId, &[u8]),
        to: (NodeId, &[u8]),
        how: Rename,
    ) -> Result<()> {
        self.check_same_device(from.0, to.0)?;
        let source = self.claim_name(from.0, from.1)?.ok_or(Errno::NOENT)?;
        let target = self.claim_name(to.0, to.1)?;
        match (how, target) {
            (Rename::NoReplace, Some(_)) => return Err(Errno::EXIST.into()),
            (Rename::Exchange, None) => return Err(Errno::NOENT.into()),
            _ if target == Some(source) => return Ok(()),
            _ => {}
        }
        self.check_current(from.0, from.1)?;
        self.check_current(to.0, to.1)?;
        self.claim_to_move(source, from.0, to.0)?;
        match target {
            Some(target) if how == Rename::Exchange => self.claim_to_move(target, to.0, from.0)?,
            Some(target) => {
                self.check_may_unlink(to.0, target)?;
                self.claim_to_drop(target, self.changes[source].kind() == Kind::Directory)?;
            }
            None => {}
        }
        let now = self.now()?;
        self.detach(from.0, from.1, source, now);
        if let Some(target) = target {
            self.detach(to.0, to.1, target, now);
            if how == Rename::Exchange {
                self.attach(from.0, from.1, target, now);
            }
        }
        self.attach(to.0, to.1, source, now);
        Ok(())
    }

    fn check_same_device(&self, one: NodeId, other: NodeId) -> Result<()> {
        let same = self.changes[one].device == self.changes[other].device;
        if same { Ok(()) } else { Err(Errno::XDEV.into()) }
    }

    fn claim_free_name(&mut self, directory: NodeId, name: &[u8]) -> Result<()> {
        match self.claim_name(directory, name)? {
            Some(_) => Err(Errno::EXIST.into()),
            None => self.check_current(directory, name),
        }
    }

    /// The kernel has checked the kind of file too, but a wait for a lock may have changed it.
    fn claim_to_drop(&mut self, node: NodeId, is_directory: bool) -> Result<()> {
        if is_directory != (self.changes[node].kind() == Kind::Directory) {
            return Err(if is_directory { Errno::NOTDIR } else { Errno::ISDIR }.into());
        }
        self.claim_to_unlink(node)?;
        if is_directory && self.has_entries(node)? {
            return Err(Errno::NOTEMPTY.into());
        }
        Ok(())
    }

    /// Programs such as `git rm` try to remove a directory after each of its files. It is listed
    /// again only once the witness has gone, and in any order of removal that is seldom.
    fn has_entries(&mut self, directory: NodeId) -> Result<bool> {
        if let Some(Place { name, .. }) =
            self.witness.clone().filter(|at| at.directory == directory)
            && let Ok(Some(_)) = self.resolve(directory, &name)
        {
            return Ok(true);
        }
        let listing = self.list(directory)?;
        let pick = RandomState::new().hash_one(()) as usize % listing.len().max(1);
        self.witness = listing.get(pick).map(|entry| Place::new(directory, &entry.name));
        Ok(self.witness.is_some())
    }

    fn claim_to_move(&mut self, node: NodeId, from: NodeId, to: NodeId) -> Result<()> {
        self.check_may_unlink(from, node)?;
        let above = |&id: &NodeId| Some(self.changes[id].directory()?.place.as_ref()?.directory);
        if std::iter::successors(Some(to), above).any(|above| above == node) {
            return Err(Errno::INVAL.into());
        }
        if self.changes[node].kind() == Kind::Directory && !self.changes[node].is_new() {
            // overlayfs refuses to rename the directories of its lower layers, and does not say
            // which they are. Refused now, the program copies; refused at commit, it would be stuck.
            if self.volume_of(node).root.is_layered() {
                return Err(Errno::XDEV.into());
            }
            if from != to {
                self.check_writable(node)?;
            }
        }
        self.claim_to_unlink(node)
    }

    fn add_node(&mut self, directory: NodeId, new: &Creation, now: Time) -> Result<NodeId> {
        let kind = Kind::of(new.mode);
        let default_acl = if kind == Kind::Symlink { None } else { self.default_acl(directory)? };
        let parent = &self.changes[directory];
        let mut node = Node {
            volume: parent.volume,
            device: parent.device,
            origin: None,
            provisional_inode: self.shared.new_number(),
            attributes: Attributes {
                mode: new.mode & !new.umask,
                uid: new.uid,
                gid: new.gid,
                links: 0,
                size: if kind == Kind::Directory { 4096 } else { new.target.len() as u64 },
                blocks: if kind == Kind::Directory { 8 } else { 0 },
                device_number: new.device_number,
                atime: now,
                mtime: now,
                ctime: now,
            },
            edited: Default::default(),
            xattrs: Default::default(),
            body: match kind {
                Kind::File => Body::File(Contents::default()),
                Kind::Directory => Body::Directory(Directory::default()),
                Kind::Symlink => Body::Symlink(Some(new.target.into())),
                Kind::Special => Body::Special,
            },
        };
        if let Some(default) = default_acl {
            let (access, permissions) = acl::inherit(&default, new.mode);
            node.attributes.mode = new.mode & !0o777 | permissions;
            let default = (kind == Kind::Directory).then(|| default.to_vec());
            for (name, after) in [(acl::ACCESS, access), (acl::DEFAULT, default)] {
                if after.is_some() {
                    node.xattrs.insert(name.into(), XattrEdit { before: None, after });
                }
            }
        }
        if parent.attributes.mode & libc::S_ISGID != 0 {
            node.attributes.gid = parent.attributes.gid;
            if kind == Kind::Directory {
                node.attributes.mode |= libc::S_ISGID;
            }
        }
        Ok(self.changes.add(node))
    }

    fn attach(&mut self, directory: NodeId, name: &[u8], id: NodeId, now: Time) {
        self.set_entry(directory, name, Some(id), now);
        let counts = self.counts_subdirectories(directory);
        let place = self.changes.place(directory, name);
        let node = &mut self.changes[id];
        node.attributes.ctime = now;
        let base_links = node.origin.as_ref().map(|origin| origin.attributes.links);
        let Body::Directory(moved) = &mut node.body else {
            node.attributes.links += 1;
            return;
        };
        moved.place = Some(place);
        self.changes[id].attributes.links = match base_links {
            Some(1) => 1,
            None if !counts => 1,
            _ => self.count_links(id, base_links.unwrap_or(2)),
        };
        self.changes[directory].attributes.links += u32::from(counts);
    }

    /// The link count of a directory that had `base_links`: that, and the subdirectories it gained.
    fn count_links(&self, directory: NodeId, base_links: u32) -> u32 {
        let one_if_directory = |node: Option<NodeId>| {
            i32::from(node.is_some_and(|node| self.changes[node].kind() == Kind::Directory))
        };
        let entries = self.changes[directory].directory().into_iter().flat_map(|own| &own.entries);
        let gain =
            entries.map(|(_, entry)| one_if_directory(entry.now) - one_if_directory(entry.base));
        base_links.saturating_add_signed(gain.sum()).max(2)
    }

    fn detach(&mut self, directory: NodeId, name: &[u8], id: NodeId, now: Time) {
        self.set_entry(directory, name, None, now);
        let node = &mut self.changes[id];
        node.attributes.ctime = now;
        let Body::Directory(moved) = &mut node.body else {
            node.attributes.links = node.attributes.links.saturating_sub(1);
            return;
        };
        moved.place = None;
        node.attributes.links = 0;
        let parent = &mut self.changes[directory].attributes;
        parent.links -= u32::from(parent.links > 2);
    }

    /// On some file systems every directory has one link.
    fn counts_subdirectories(&self, directory: NodeId) -> bool {
        self.changes[directory].attributes.links > 1
    }

    fn set_entry(&mut self, id: NodeId, name: &[u8], node: Option<NodeId>, now: Time) {
        self.put_entry(id, name, node);
        self.changes[id].contents_changed(now);
    }

    pub(super) fn put_entry(&mut self, id: NodeId, name: &[u8], node: Option<NodeId>) {
        self.listings.note_change(id);
        let entry = self.changes.entry_mut(id, name);
        (entry.now, entry.was_removed) = (node, node.is_none());
        (entry.watch.held, entry.watch.outdated) = (true, false);
        if self.changes[id].is_new() && node.is_none() {
            self.changes.remove_entry(id, name);
        }
    }
}
