//! For how long the kernel may cache what others can change, and what it must forget when they do.
//!
//! That is a second, unless the real file is watched. A watch costs more than it saves on what is used
//! once, so it is set only when the kernel asks for something again. It is always set before the file
//! is examined, so that no change falls between the two.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::{Stale, View};
use crate::changes::{NodeId, Place};
use crate::disk::{Kind, Lookout, News, WatchId};

/// For what only this transaction can change.
pub(super) const OWN: Duration = Duration::from_secs(24 * 60 * 60);
/// It bounds the little that a watch does not tell: atimes, new mounts, and writes through
/// a mapping or Linux AIO.
pub(super) const WATCHED: Duration = Duration::from_secs(60);
pub const UNWATCHED: Duration = Duration::from_secs(1);

pub(super) struct Watches {
    lookout: Arc<Lookout>,
    directories: HashMap<NodeId, WatchId>,
    interests: HashMap<WatchId, Interest>,
}

/// What the kernel may have cached on the strength of one watch.
#[derive(Default)]
struct Interest {
    /// Their attributes, listings and names. Overlapping volumes have a node each.
    directories: Vec<NodeId>,
    /// They stand for one version of a file.
    names: Vec<Place>,
}

impl View {
    /// Whether it lies directly over the volumes, and has programs that may cache them.
    pub fn can_watch(&self) -> bool {
        self.parent.is_none() && !self.follows
    }

    /// From now on, all that `lookout` hears must be passed to [`hear`](Self::hear).
    pub fn start_watching(&mut self, lookout: Arc<Lookout>) {
        let (directories, interests) = Default::default();
        self.watches = Some(Watches { lookout, directories, interests });
    }

    pub fn stop_watching(&mut self) -> Vec<Stale> {
        let stale = self.hear(News::Lost);
        self.watches = None;
        stale
    }

    pub(super) fn is_watched(&self, directory: NodeId) -> bool {
        self.watches.as_ref().is_some_and(|watches| watches.directories.contains_key(&directory))
    }

    /// Says whether `id` is a directory that is now watched.
    pub(super) fn watch_directory(&mut self, id: NodeId) -> bool {
        if self.watches.is_some() && !self.is_watched(id) {
            self.add_directory(id);
        }
        self.is_watched(id)
    }

    fn add_directory(&mut self, id: NodeId) -> Option<()> {
        self.changes[id].directory()?;
        let real = self.real_directory_if_there(id).ok()??;
        let watches = self.watches.as_mut()?;
        let watch = watches.lookout.watch_directory(&real)?;
        watches.directories.insert(id, watch);
        watches.interests.entry(watch).or_default().directories.push(id);
        Some(())
    }

    /// For a name that is about to be looked up. If that gives the node that it gave before, which
    /// this returns, then any later change will be heard of.
    pub(super) fn watch_name(&mut self, directory: NodeId, name: &[u8]) -> Option<Option<NodeId>> {
        self.watches.as_ref()?;
        let before = self.changes.entry(directory, name).filter(|entry| entry.watch.seen())?.now;
        if self.is_settled(directory, name) {
            return None;
        }
        self.watch_directory(directory).then_some(())?;
        match before {
            Some(node) if self.changes[node].kind() == Kind::Directory => {
                self.watch_directory(node);
            }
            Some(_) => {
                let real = self.real_directory_if_there(directory).ok()??;
                let (place, watches) =
                    (self.changes.place(directory, name), self.watches.as_mut()?);
                let watch = watches.lookout.watch_file(&real, name)?;
                let names = &mut watches.interests.entry(watch).or_default().names;
                if !names.contains(&place) {
                    names.push(place);
                }
            }
            None => {}
        }
        Some(before)
    }

    /// What the kernel must forget because of `news`.
    pub fn hear(&mut self, news: News) -> Vec<Stale> {
        let Some(watches) = &mut self.watches else { return Vec::new() };
        let mut stale = Vec::new();
        match news {
            News::Entry(watch, name) => {
                for &id in watches.interests.get(&watch).iter().flat_map(|it| &it.directories) {
                    self.listings.note_change(id);
                    stale.push(Stale::Node(id));
                    let is_known =
                        self.changes.get(id).is_some() && self.changes.entry(id, &name).is_some();
                    stale.extend(is_known.then(|| Stale::Expired(id, name.clone())));
                }
            }
            News::File(watch) => match watches.interests.get(&watch) {
                Some(interest) if interest.names.is_empty() => {
                    stale.extend(interest.directories.iter().copied().map(Stale::Node));
                }
                // The next write would tell nothing new.
                Some(_) => self.end_watch(watch, &mut stale),
                None => {}
            },
            News::Ended(watch) => self.end_watch(watch, &mut stale),
            News::Lost => {
                let all = Vec::from_iter(watches.interests.keys().copied());
                all.into_iter().for_each(|watch| self.end_watch(watch, &mut stale));
            }
        }
        stale
    }

    fn end_watch(&mut self, watch: WatchId, stale: &mut Vec<Stale>) {
        let Some(watches) = &mut self.watches else { return };
        let Some(Interest { directories, names }) = watches.interests.remove(&watch) else {
            return;
        };
        watches.lookout.unwatch(watch);
        stale.extend(names.into_iter().map(|at| Stale::Expired(at.directory, at.name)));
        for id in directories {
            watches.directories.remove(&id);
            self.listings.note_change(id);
            stale.push(Stale::Node(id));
            let directory = self.changes.get(id).and_then(|node| node.directory());
            let entries = directory.into_iter().flat_map(|own| &own.entries);
            stale.extend(entries.map(|(name, _)| Stale::Expired(id, name.clone())));
        }
    }
}
