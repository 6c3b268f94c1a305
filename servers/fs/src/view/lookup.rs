//! Reading the tree: names and attributes.
//!
//! What the transaction has not locked follows the base, so it sees other commits. Each version of
//! a file is a node of its own: whoever has the old one open keeps it, with its cached pages.

use std::time::Duration;

use super::base::mark;
use super::lifetimes::{OWN, UNWATCHED, WATCHED};
use super::{Live, Result, Shown, View, acl};
use crate::changes::{Body, Entry, Node, NodeId, Place, Watch};
use crate::disk::{Errno, Kind, Name, Stat};
use crate::locks::Key;

const TICK: Duration = Duration::from_millis(50);
const FRESH_TICKS: u16 = 10;

const MAX_NAME_BYTES: usize = 255;

/// The result of a lookup.
pub struct Found {
    pub node: Option<Shown>,
    /// For how long the name, or its absence, may be cached.
    pub lifetime: Duration,
}

impl Shown {
    fn lasting_if(self, is_watched: bool) -> Self {
        Self {
            lifetime: if is_watched { self.lifetime.max(WATCHED) } else { self.lifetime },
            ..self
        }
    }
}

impl View {
    pub fn look_up_volume(&mut self, index: usize) -> Result<Found> {
        let root = self.changes.volumes[*self.mount_order.get(index).ok_or(Errno::NOENT)?].node;
        self.hand_out(root)
    }

    pub fn look_up(&mut self, directory: NodeId, name: &[u8]) -> Result<Found> {
        self.update_watches(directory, name, Watch::look_again);
        let watched = self.watch_name(directory, name);
        let found = self.resolve(directory, name)?;
        let mut lifetime = OWN;
        if self.follows {
            lifetime = Duration::ZERO;
        } else if !self.is_settled(directory, name) {
            // A write to this name would wait, and must then find what the holder has committed.
            let contended = self.shared.locks.contended(self.tid, || {
                let entry = self.changes[directory].file_id().map(|id| Key::Entry(id, name.into()));
                let file = found.and_then(|node| self.changes[node].file_id()).map(Key::File);
                entry.into_iter().chain(file).collect()
            });
            self.changes.entry_mut(directory, name);
            self.update_watches(
                directory,
                name,
                if contended { Watch::glimpse } else { Watch::see },
            );
            let usual = if watched == Some(found) { WATCHED } else { UNWATCHED };
            lifetime = if contended { Duration::ZERO } else { usual };
        }
        match found {
            Some(node) => {
                self.live(node).cached_at = if lifetime == UNWATCHED { self.tick() } else { 0 };
                let is_file = self.changes[node].kind() != Kind::Directory;
                let is_watched = lifetime == WATCHED && (is_file || self.is_watched(node));
                let shown = self.hand_out(node)?.node.map(|shown| shown.lasting_if(is_watched));
                Ok(Found { node: shown, lifetime })
            }
            None => Ok(Found { node: None, lifetime }),
        }
    }

    /// Whether the kernel was told of this name a moment ago, so that a listing need not repeat it.
    pub fn is_cached(&self, directory: NodeId, name: &[u8]) -> bool {
        let is_fresh = |live: &Live| {
            live.lookups > 0
                && self.tick().wrapping_sub(live.cached_at) < FRESH_TICKS
                && live.cached_at != 0
        };
        let entry = self.changes.entry(directory, name).filter(|entry| entry.watch.seen());
        entry.and_then(|entry| entry.now).is_some_and(|node| self.is(node, is_fresh))
    }

    /// It wraps, and then at worst a name is left for the kernel to look up.
    fn tick(&self) -> u16 {
        (self.began.elapsed().as_millis() / TICK.as_millis()) as u16 | 1
    }

    /// Updates what is known of a name, and of the file that it stands for.
    pub(super) fn update_watches(
        &mut self,
        directory: NodeId,
        name: &[u8],
        update: fn(&mut Watch),
    ) {
        if self.changes.entry(directory, name).is_some() {
            let entry = self.changes.entry_mut(directory, name);
            update(&mut entry.watch);
            entry.now.into_iter().for_each(|node| update(&mut self.live(node).watch));
        }
    }

    /// Gives the kernel a reference to `node`, which it returns with [`forget`](Self::forget).
    pub(super) fn hand_out(&mut self, node: NodeId) -> Result<Found> {
        let shown = self.show(node)?;
        self.live(node).lookups += 1;
        Ok(Found { node: Some(shown), lifetime: OWN })
    }

    pub fn forget(&mut self, id: NodeId, lookups: u64) {
        let live = self.live(id);
        live.lookups = live.lookups.saturating_sub(lookups);
        let unreachable = live.lookups == 0;
        self.end_loan_if_unused(id);
        let Some(node) = self.changes.get(id) else { return };
        if unreachable && node.is_new() && node.attributes.links == 0 {
            if node.contents().is_some_and(|contents| contents.staged) {
                self.drop_staged(id);
            }
            self.changes.discard(id);
            self.live.remove(&id);
            self.default_acls.remove(&id);
            self.listings.forget(id);
        } else if unreachable && self.follows {
            self.drop_forgotten(id);
        }
    }

    pub fn attributes(&mut self, node: NodeId) -> Result<Shown> {
        let is_watched = self.watch_directory(node);
        self.follow_base(node)?;
        Ok(self.show(node)?.lasting_if(is_watched))
    }

    pub(super) fn follow_base(&mut self, node: NodeId) -> Result<()> {
        if self.follows_access(node)
            && let Some(stat) = self.base_stat(node)?
        {
            self.refresh(node, &stat);
        }
        Ok(())
    }

    pub(super) fn show(&mut self, id: NodeId) -> Result<Shown> {
        let is_steady = self.show_loan(id);
        let mut attributes = self.changes[id].attributes;
        attributes.blocks = self.blocks(id)?;
        (attributes.uid, attributes.gid) = self.shown_ids(id);
        let node = &self.changes[id];
        let own = node.is_new() || (node.is_edited() && !self.follows_access(id));
        let lifetime = if own { OWN } else { UNWATCHED };
        let lifetime = if self.follows || !is_steady { Duration::ZERO } else { lifetime };
        Ok(Shown { node: id, inode: self.inode(id), attributes, lifetime })
    }

    pub(super) fn inode(&self, node: NodeId) -> u64 {
        self.distinct_inode(node, self.changes[node].id().inode)
    }

    /// A view is one device, but a volume can span several that reuse numbers, as on btrfs.
    pub(super) fn distinct_inode(&self, near: NodeId, inode: u64) -> u64 {
        inode ^ ((self.changes[near].device ^ self.volume_of(near).stat.device) << 49)
    }

    pub fn read_link(&mut self, node: NodeId) -> Result<Name> {
        self.live(node).watch.see();
        self.link_target(node)
    }

    pub(super) fn link_target(&mut self, node: NodeId) -> Result<Name> {
        match &self.changes[node].body {
            Body::Symlink(Some(target)) => Ok(target.clone()),
            _ => Ok(self.base_link(node)?.ok_or(Errno::STALE)?),
        }
    }

    /// Whether the entry is the transaction's own, whatever happens in the base.
    pub(super) fn is_settled(&self, directory: NodeId, name: &[u8]) -> bool {
        let pinned = |node| !self.follows && self.is(node, |live| live.is_pinned());
        let settled = |entry: &Entry| entry.watch.held || entry.now.is_some_and(pinned);
        self.changes[directory].is_new() || self.changes.entry(directory, name).is_some_and(settled)
    }

    /// What `name` stands for now.
    pub(super) fn resolve(&mut self, directory: NodeId, name: &[u8]) -> Result<Option<NodeId>> {
        if name.len() > MAX_NAME_BYTES {
            return Err(Errno::NAMETOOLONG.into());
        }
        let before = self.changes.entry(directory, name).map(|entry| entry.now);
        if before.is_none() {
            self.check_room_for_path()?;
        }
        if self.is_settled(directory, name) {
            return Ok(before.flatten());
        }
        let stat = self.base_lookup(directory, name)?;
        // It holds the node's key. No export holds it, but a mount in one could.
        if self.visitor.is_some() && stat.is_some_and(|stat| stat.id() == self.shared.state.home) {
            return Err(Errno::ACCESS.into());
        }
        let place = self.changes.place(directory, name);
        let found = stat.map(|stat| self.node_for(place.clone(), &stat));
        if before == Some(found) || (self.follows && before.is_none() && found.is_none()) {
            return Ok(found);
        }
        found.into_iter().for_each(|node| self.live(node).entries += 1);
        if self.follows {
            let entry = self.changes.entry_at(&place);
            (entry.base, entry.now) = (found, found);
            return Ok(found);
        }
        // All that is in a directory which was not there before has changed too.
        let inherited = found.is_some() && self.is(directory, |live| live.watch.outdated);
        let was_read = before.flatten().is_some_and(|old| self.is(old, |live| live.watch.seen()));
        let was_bounced = before.flatten().is_some_and(|old| self.is(old, |live| live.bounced));
        found.into_iter().for_each(|node| self.live(node).bounced |= was_bounced);
        let entry = self.changes.entry_at(&place);
        (entry.base, entry.now) = (found, found);
        entry.watch.base_changed();
        entry.watch.outdated |= inherited || was_read;
        if let (true, Some(node)) = (entry.watch.outdated, found) {
            self.live(node).watch.outdated = true;
            before.flatten().into_iter().for_each(|old| self.carry_sightings(old, node));
        }
        Ok(found)
    }

    /// When a directory is replaced, the names that were seen in it have changed, present or not.
    fn carry_sightings(&mut self, old: NodeId, new: NodeId) {
        let (Some(old), Kind::Directory) =
            (self.changes[old].directory(), self.changes[new].kind())
        else {
            return;
        };
        let seen =
            old.entries.iter().filter(|(_, entry)| entry.now.is_some() && entry.watch.seen());
        for name in seen.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            self.changes.entry_mut(new, &name).watch.outdated = true;
        }
    }

    pub(super) fn node_for(&mut self, place: Place, stat: &Stat) -> NodeId {
        let volume = self.changes[place.directory].volume;
        let is_directory = stat.identity.kind == Kind::Directory;
        let known = self.known.get(&(stat.id(), is_directory.then_some(volume))).copied();
        let origin =
            |node: NodeId| self.changes[node].origin.as_ref().expect("it is from the base");
        let mut watch = Watch::default();
        let is_same = |&node: &NodeId| {
            self.changes
                .get(node)
                .is_some_and(|own| !own.is_new() && own.identity() == stat.identity)
        };
        if let Some(node) = known.filter(is_same) {
            let pinned = self.is(node, |live| live.is_pinned());
            if self.follows
                && !is_directory
                && (pinned || origin(node).attributes.same_contents(&stat.attributes))
            {
                // Its count of links tells whether it has left its other name.
                self.follow_attributes(node, stat);
                self.relocate(node, place);
                return node;
            }
            if pinned && (!is_directory || origin(node).place.as_ref() == Some(&place)) {
                self.refresh(node, stat);
                return node;
            }
            let reusable = match is_directory {
                true => self.changes.base_ancestry(place.directory).all(|above| above != node),
                false => origin(node).attributes.same_version(&stat.attributes),
            };
            if reusable && !pinned {
                self.relocate(node, place);
                self.refresh(node, stat);
                return node;
            }
            watch = self.live(node).watch;
            watch.base_changed();
            watch.held = false;
        }
        let node = self.changes.add(Node::existing(volume, Some(place), stat));
        self.live(node).watch = if self.follows { Watch::default() } else { watch };
        self.learn(node, stat);
        node
    }

    /// Notes that the base has `id` at `place`, which may be another of its names.
    fn relocate(&mut self, id: NodeId, place: Place) {
        let volume = self.changes[place.directory].volume;
        let node = &self.changes[id];
        let has_one_name = node.kind() == Kind::Directory || node.attributes.links == 1;
        let left =
            node.base_place().filter(|&old| has_one_name && *old != place && node.volume == volume);
        if let Some(Place { directory, name }) = left.cloned() {
            let entry = self.changes.entry_mut(directory, &name);
            if entry.now == Some(id) {
                (entry.base, entry.now) = (None, None);
                entry.watch.base_changed();
            }
        }
        let node = &mut self.changes[id];
        node.volume = volume;
        if let Some(directory) = node.directory_mut() {
            directory.place = Some(place.clone());
        }
        node.origin.as_mut().expect("it is from the base").place = Some(place);
    }

    pub(super) fn learn(&mut self, node: NodeId, stat: &Stat) {
        self.known.insert(mark(&self.changes[node]), node);
        let inherited = self.parent.as_ref().and_then(|parent| {
            let traits = |live: &mut Live| (live.rights, live.frozen, live.anchored);
            self.in_parent(parent, node, |parent, below| Ok(traits(parent.live(below)))).ok()?
        });
        let (rights, frozen, anchored) = inherited.unwrap_or_else(|| {
            // What is mounted there is shown over the view, unless it came after the start.
            let is_elsewhere = stat.mount != self.volume_of(node).stat.mount;
            let is_home = stat.id() == self.shared.state.home;
            (self.find_rights(node), stat.frozen || is_elsewhere, is_elsewhere || is_home)
        });
        let live = self.live(node);
        (live.rights, live.frozen) = (rights, frozen);
        if anchored {
            for above in self.changes.base_ancestry(node).collect::<Vec<_>>() {
                self.live(above).anchored = true;
            }
        }
    }

    /// A directory stays one node while others change it, and takes their mode and owner until this
    /// transaction sets its own.
    fn follows_access(&self, id: NodeId) -> bool {
        let node = &self.changes[id];
        let removed = node.attributes.links == 0;
        let is_set = node.edited.mode || node.edited.owner || node.xattrs.contains_key(acl::ACCESS);
        node.kind() == Kind::Directory && !node.is_new() && !is_set && !removed
    }

    fn refresh(&mut self, id: NodeId, stat: &Stat) {
        if !self.follows_access(id) {
            return;
        }
        let node = &mut self.changes[id];
        let is_edited = node.is_edited();
        let Some(origin) = node.origin.as_mut().filter(|origin| origin.identity == stat.identity)
        else {
            return;
        };
        let found = stat.attributes;
        if is_edited && !origin.attributes.same_access(&found) {
            for own in [&mut origin.attributes, &mut node.attributes] {
                (own.mode, own.uid, own.gid) = (found.mode, found.uid, found.gid);
            }
        } else if !is_edited && !origin.attributes.same_version(&found) {
            (origin.attributes, node.attributes) = (found, found);
        } else {
            return;
        }
        self.default_acls.remove(&id);
        self.learn(id, stat);
    }
}
