//! Listing directories, and letting the kernel cache the listings.
//!
//! An offset is a place in one listing. The kernel has one cache for a directory, may drop it while a
//! program is reading, and then asks for the rest by offset. So only one open directory at a time
//! uses that cache, and the view keeps the listing that is in it.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Result, Stop, View};
use crate::changes::NodeId;
use crate::disk::{Errno, Listed, Time};

/// The listings that are kept have at most this many entries in all.
const MAX_CACHED_ENTRIES: usize = 200_000;

#[derive(Default)]
pub(super) struct Listings {
    /// By handle.
    open: HashMap<u64, Arc<[Listed]>>,
    cached: HashMap<NodeId, Cached>,
    cached_entries: usize,
}

#[derive(Default)]
struct Cached {
    /// The handle that uses the cache.
    reader: Option<u64>,
    listing: Option<Arc<[Listed]>>,
    /// What the directory was like when it was listed. `None` if it is known to have changed.
    stamp: Option<Stamp>,
}

#[derive(Clone, Copy, PartialEq)]
struct Stamp {
    base_ctime: Option<Time>,
    parent: NodeId,
}

/// What the kernel is to do about its cache of a directory that has just been opened.
pub enum ListingCache {
    Bypass,
    Refill,
    Keep,
}

impl Listings {
    pub(super) fn any_open(&self) -> bool {
        !self.open.is_empty()
    }

    pub(super) fn note_change(&mut self, directory: NodeId) {
        self.cached.get_mut(&directory).into_iter().for_each(|cached| cached.stamp = None);
    }

    pub(super) fn forget(&mut self, directory: NodeId) {
        let listing = self.cached.remove(&directory).and_then(|cached| cached.listing);
        self.cached_entries -= listing.map_or(0, |listing| listing.len());
    }
}

impl View {
    /// The entries of `directory`, without `.` and `..`.
    pub(super) fn list(&mut self, directory: NodeId) -> Result<Vec<Listed>> {
        let mut listing = self.base_listing(directory)?;
        self.note_listing(directory, &listing);
        listing.retain(|Listed { name, .. }| !self.is_settled(directory, name));
        for (name, entry) in &self.changes[directory].directory().ok_or(Errno::NOTDIR)?.entries {
            if let Some(node) = entry.now.filter(|_| self.is_settled(directory, name)) {
                listing.push(self.listed(name, node));
            }
        }
        Ok(listing)
    }

    fn listed(&self, name: &[u8], node: NodeId) -> Listed {
        let file_type = self.changes[node].attributes.mode & libc::S_IFMT;
        Listed { name: name.into(), inode: self.inode(node), file_type }
    }

    fn parent_of(&self, directory: NodeId) -> NodeId {
        let place = self.changes[directory].directory().and_then(|found| found.place.as_ref());
        place.map_or(directory, |place| place.directory)
    }

    pub fn open_directory(&mut self, directory: NodeId) -> Result<(u64, ListingCache)> {
        if self.parent.is_none() {
            self.real_directory(directory)?;
        }
        self.check_readable(directory)?;
        let handle = self.shared.new_number();
        // A first listing may well be the last. One that is rewound is not opened again, so it must
        // be of a directory whose changes the kernel is told of.
        let was_opened = std::mem::replace(&mut self.live(directory).was_read, true);
        let is_eligible = was_opened
            && self.listings.cached.get(&directory).is_none_or(|cached| cached.reader.is_none())
            && (self.changes[directory].is_new() || self.watch_directory(directory));
        if !is_eligible {
            return Ok((handle, ListingCache::Bypass));
        }
        let stamp = self.stamp(directory)?;
        let cached = self.listings.cached.get_mut(&directory);
        if let Some(cached) = cached.filter(|cached| cached.stamp == Some(stamp)) {
            cached.reader = Some(handle);
            self.listings.open.extend(cached.listing.clone().map(|listing| (handle, listing)));
            return Ok((handle, ListingCache::Keep));
        }
        self.listings.forget(directory);
        if self.listings.cached_entries >= MAX_CACHED_ENTRIES {
            return Ok((handle, ListingCache::Bypass));
        }
        self.listings.cached.insert(directory, Cached { reader: Some(handle), ..<_>::default() });
        Ok((handle, ListingCache::Refill))
    }

    fn stamp(&mut self, directory: NodeId) -> Result<Stamp> {
        let real = if self.parent.is_none() { self.real_directory(directory)? } else { None };
        let base_ctime = real.map(|real| real.stat()).transpose()?.map(|it| it.attributes.ctime);
        Ok(Stamp { base_ctime, parent: self.parent_of(directory) })
    }

    /// The entries as they were when `handle` was last at the start, so that offsets hold still.
    pub fn listing(&mut self, directory: NodeId, handle: u64, anew: bool) -> Result<Arc<[Listed]>> {
        if let Some(listing) = self.listings.open.get(&handle).filter(|_| !anew) {
            return Ok(listing.clone());
        }
        match self.list_for(directory, handle) {
            // The kernel does not repeat this call.
            Err(Stop::Refuse(Errno::STALE)) => Err(self.bounce(directory)),
            listing => listing,
        }
    }

    fn list_for(&mut self, directory: NodeId, handle: u64) -> Result<Arc<[Listed]>> {
        let is_reader = |cached: &Cached| cached.reader == Some(handle);
        let fills_cache = self.listings.cached.get(&directory).is_some_and(is_reader);
        let mut stamp = fills_cache.then(|| self.stamp(directory)).transpose()?;
        let cached = self.listings.cached.get(&directory).filter(|_| fills_cache);
        if let Some(Cached { listing: Some(listing), stamp: old, .. }) = cached {
            // The kernel may have the start of it, and would add the rest of a new one to that.
            if *old == stamp {
                return Ok(listing.clone());
            }
            stamp = None;
        }
        let entries = self.list(directory)?;
        let dots = [self.listed(b".", directory), self.listed(b"..", self.parent_of(directory))];
        let listing: Arc<[Listed]> = dots.into_iter().chain(entries).collect();
        self.listings.open.insert(handle, listing.clone());
        if fills_cache {
            self.listings.forget(directory);
            self.listings.cached_entries += listing.len();
            let cached = Cached { reader: Some(handle), listing: Some(listing.clone()), stamp };
            self.listings.cached.insert(directory, cached);
        }
        Ok(listing)
    }

    pub fn release_directory(&mut self, directory: NodeId, handle: u64) {
        self.listings.open.remove(&handle);
        let cached = self.listings.cached.get_mut(&directory);
        cached.and_then(|cached| cached.reader.take_if(|reader| *reader == handle));
    }
}
