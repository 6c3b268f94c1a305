//! Walks the upper layers, and says what each name in them stands for.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;

use libtx::Failure;
use libtx::services::fs::Layers;
use libtx::text::show_path;

use super::Overlay;
use super::base::Base;
use super::stage::{Harvest, Source};
use super::upper::{self, Upper};
use crate::changes::{Body, Contents, Directory, Node, NodeId, Place, XattrEdit, join};
use crate::disk::{self, Account, Attributes, Errno, FileId, Handle, Kind, Name, OFlags};
use crate::view;

pub struct Reader<'a> {
    pub base: Base<'a>,
    /// All but its change set, which is the base's until the end.
    pub harvest: Harvest,
    /// Files whose origins can be sought only when all names are known.
    pub copies: Vec<Copied>,
    /// Existing directories that have changed outside, perhaps by a rename.
    pub doubtful: HashSet<NodeId>,
    /// The upper layers' files that have several names.
    linked: HashMap<FileId, Linked>,
    /// The existing directories that the upper layers have, each with its place now.
    placed: HashSet<NodeId>,
    /// New directories that are not, with all below them, just as a volume is to have them.
    unready: HashSet<NodeId>,
    pending: Vec<(NodeId, Name)>,
}

/// A file that was copied up.
pub struct Copied {
    pub volume: usize,
    pub upper: Upper,
    pub sources: Vec<Source>,
    pub names: Vec<Place>,
}

#[derive(Clone, Copy)]
enum Linked {
    New(NodeId),
    Copied(usize),
}

impl<'a> Reader<'a> {
    pub fn new(overlay: &'a Overlay) -> Result<Self, Failure> {
        let ended = overlay.shared.clock.now();
        let ended =
            ended.map_err(|errno| overlay.shared.state.failure("tell the time in", errno))?;
        let (harvest, copies, doubtful, linked, placed, unready, pending) = Default::default();
        let base = Base::new(overlay, ended);
        Ok(Self { base, harvest, copies, doubtful, linked, placed, unready, pending })
    }

    pub fn read(mut self) -> Result<Harvest, Failure> {
        let overlay = self.base.overlay;
        for (index, root) in self.base.changes.volumes.clone().into_iter().enumerate() {
            self.pending.push((root.node, Layers::upper(index).into_bytes().into()));
            while let Some((directory, path)) = self.pending.pop() {
                self.read_directory(directory, &path)?;
            }
            if overlay.is_trusted {
                self.read_index(index).map_err(|errno| self.cannot_read(errno))?;
            }
        }
        self.remove_directories()?;
        self.find_origins()?;
        self.count_names();
        for index in 0..overlay.volumes.len() {
            self.compare_top(index)?;
        }
        self.disown_doubtful();
        self.note_passing_modes();
        self.check_unlocked()?;
        self.base.disown_changed();
        let Self { base: Base { mut changes, .. }, mut harvest, unready, .. } = self;
        harvest.trees.retain(|(top, _)| !unready.contains(top));
        changes.prune();
        harvest.sources.retain(|&id, _| changes.get(id).is_some());
        harvest.changes = changes;
        Ok(harvest)
    }

    pub fn cannot_read(&self, errno: Errno) -> Failure {
        self.base.overlay.shared.state.failure("read the overlay in", errno)
    }

    /// `None` if it has gone, as it may while the command runs.
    fn open(&self, path: &[u8]) -> disk::Result<Option<(Handle, Vec<disk::Listed>)>> {
        let opened = self.base.overlay.open(path, OFlags::PATH);
        match opened.and_then(|open| Ok((open.list_by_inode()?, open))) {
            Err(Errno::NOENT | Errno::NOTDIR) => Ok(None),
            found => found.map(|(listing, open)| Some((open, listing))),
        }
    }

    /// `None` for a whiteout.
    fn examine(&self, directory: &Handle, entry: &disk::Listed) -> disk::Result<Option<Upper>> {
        let file = directory.open(&entry.name, OFlags::PATH)?;
        let stat = file.stat()?;
        let read = || Upper::read(&file, stat, self.base.overlay.is_trusted);
        (!upper::is_whiteout(&stat)).then(read).transpose()
    }

    fn read_directory(&mut self, directory: NodeId, path: &Name) -> Result<(), Failure> {
        let opened = self.open(path).map_err(|errno| self.cannot_read(errno))?;
        let Some((open, listing)) = opened else { return Ok(()) };
        let is_new = self.base.changes[directory].is_new();
        for entry in listing {
            view::check_paths(self.base.changes.paths())?;
            let upper = match self.examine(&open, &entry) {
                Err(Errno::NOENT) => continue,
                upper => upper.map_err(|errno| self.cannot_read(errno))?,
            };
            let base = if is_new { None } else { self.base.look_up(directory, &entry.name)? };
            let place = Place { directory, name: entry.name };
            let source = Source { directory: path.clone(), name: place.name.clone() };
            match upper {
                None if is_new => self.spoil(directory),
                None => {
                    self.base.miss(directory, &place.name, Kind::File);
                    self.name(&place, None);
                }
                Some(upper) if upper.stat.identity.kind == Kind::Directory => {
                    self.add_directory(place, base, &upper, source)?
                }
                Some(upper) => self.add_file(place, upper, source)?,
            }
        }
        Ok(())
    }

    /// A file that was written can have lost all its names in the upper layer, and still have others.
    fn read_index(&mut self, volume: usize) -> disk::Result<()> {
        let path: Name = format!("{}/index", Layers::scratch(volume)).into_bytes().into();
        let Some((open, listing)) = self.open(&path)? else { return Ok(()) };
        for entry in listing {
            let upper = match self.examine(&open, &entry) {
                Err(Errno::NOENT) => None,
                upper => upper?,
            };
            let is_file = |it: &Upper| it.stat.identity.kind != Kind::Directory;
            if let Some(upper) = upper.filter(|it| it.is_copied_up() && is_file(it)) {
                let source = Source { directory: path.clone(), name: entry.name };
                self.add_copied(volume, None, upper, source);
            }
        }
        Ok(())
    }

    pub fn name(&mut self, place: &Place, node: Option<NodeId>) {
        let entry = self.base.changes.entry_at(place);
        (entry.now, entry.was_removed) = (node, node.is_none());
    }

    fn add_directory(
        &mut self,
        place: Place,
        base: Option<NodeId>,
        upper: &Upper,
        source: Source,
    ) -> Result<(), Failure> {
        let lower = match &upper.redirect {
            _ if upper.is_opaque => None,
            Some(path) => self.base.follow(place.directory, path)?,
            None => base,
        };
        let is_directory = |id: &NodeId| self.base.changes[*id].directory().is_some();
        let lower = lower.filter(is_directory).filter(|&id| self.placed.insert(id));
        let path: Name = source.path().into();
        let id = match lower {
            Some(id) => {
                self.spoil(place.directory);
                self.compare_directory(id, upper, &path)?;
                id
            }
            None => {
                if upper.is_copied_up() && upper.redirect.is_none() && !upper.is_opaque {
                    self.base.miss(place.directory, &place.name, Kind::Directory);
                }
                let id = self.add_new(place.directory, upper, &source)?;
                if !self.base.changes[place.directory].is_new() {
                    self.harvest.trees.push((id, source));
                }
                id
            }
        };
        self.base.changes[id].directory_mut().expect("it is one").place = Some(place.clone());
        if upper.stat.attributes.mode & 0o700 != 0o700 {
            self.harvest.closed.push(path.clone());
            self.spoil(id);
        }
        self.name(&place, Some(id));
        self.pending.push((id, path));
        Ok(())
    }

    fn add_file(&mut self, place: Place, upper: Upper, source: Source) -> Result<(), Failure> {
        let (file, is_linked) = (upper.stat.id(), upper.stat.attributes.links > 1);
        if is_linked || upper.has_marks {
            self.spoil(place.directory);
        }
        if upper.is_copied_up() {
            self.add_copied(self.base.changes[place.directory].volume, Some(place), upper, source);
            return Ok(());
        }
        let id = match self.linked.get(&file) {
            Some(&Linked::New(id)) => {
                self.harvest.spare_names.push(source);
                id
            }
            _ => self.add_new(place.directory, &upper, &source)?,
        };
        self.linked.extend(is_linked.then_some((file, Linked::New(id))));
        self.name(&place, Some(id));
        Ok(())
    }

    fn add_copied(&mut self, volume: usize, place: Option<Place>, upper: Upper, source: Source) {
        let index = match self.linked.get(&upper.stat.id()) {
            Some(&Linked::Copied(index)) => index,
            _ => {
                self.linked.insert(upper.stat.id(), Linked::Copied(self.copies.len()));
                self.copies.push(Copied { volume, upper, sources: Vec::new(), names: Vec::new() });
                self.copies.len() - 1
            }
        };
        place.iter().for_each(|place| self.name(place, None));
        self.copies[index].sources.push(source);
        self.copies[index].names.extend(place);
    }

    /// A node with no name yet, for what the command made in `directory`.
    pub fn add_new(
        &mut self,
        directory: NodeId,
        upper: &Upper,
        source: &Source,
    ) -> Result<NodeId, Failure> {
        let (overlay, found) = (self.base.overlay, upper.stat.attributes);
        let body = match found.kind() {
            Kind::File => Body::File(Contents { staged: true, ..Contents::default() }),
            Kind::Directory => Body::Directory(Directory::default()),
            Kind::Special => Body::Special,
            Kind::Symlink => {
                let link = overlay.open(&source.path(), OFlags::PATH);
                let target = link.and_then(|link| link.read_link());
                Body::Symlink(Some(target.map_err(|errno| self.cannot_read(errno))?))
            }
        };
        let (parent, is_file) = (&self.base.changes[directory], found.kind() == Kind::File);
        let links = if found.kind() == Kind::Directory { found.links } else { 0 };
        let mut node = Node {
            volume: parent.volume,
            device: parent.device,
            origin: None,
            provisional_inode: overlay.shared.new_number(),
            attributes: Attributes { links, ..found },
            edited: Default::default(),
            xattrs: Default::default(),
            body,
        };
        node.edited.contents = is_file;
        for (name, value) in &upper.xattrs {
            node.xattrs
                .insert(name.clone(), XattrEdit { before: None, after: Some(value.clone()) });
        }
        let id = self.base.changes.add(node);
        self.harvest.sources.extend(is_file.then(|| (id, source.clone())));
        self.harvest.marked.extend(upper.has_marks.then(|| (id, source.clone())));
        Ok(id)
    }

    /// Notes that `directory` holds something that cannot go into a volume as it is.
    fn spoil(&mut self, mut directory: NodeId) {
        while self.base.changes[directory].is_new() && self.unready.insert(directory) {
            let place = self.base.changes[directory].directory().and_then(|it| it.place.as_ref());
            directory = place.expect("a new directory is found by its name").directory;
        }
    }

    /// An upper layer says only that the top of a tree has gone.
    fn remove_directories(&mut self) -> Result<(), Failure> {
        let changes = &self.base.changes;
        let displaced = changes.changed_entries().filter_map(|(.., entry)| entry.base);
        let mut displaced: Vec<NodeId> = displaced.collect();
        let mut moved = 0;
        while let Some(id) = displaced.pop() {
            let node = &self.base.changes[id];
            if node.directory().is_none() || node.attributes.links == 0 {
                continue;
            }
            self.check_movable(self.base.changes.shown_base_path(id))?;
            if self.placed.contains(&id) {
                moved += 1;
                continue;
            }
            let listing = self.base.directory(id).and_then(|open| open.list_by_inode());
            for entry in listing.map_err(self.base.cannot_read(id))? {
                view::check_paths(self.base.changes.paths())?;
                if let Some(inner) = self.base.look_up(id, &entry.name)? {
                    self.name(&Place { directory: id, name: entry.name }, None);
                    displaced.push(inner);
                }
            }
            let node = &mut self.base.changes[id];
            node.attributes.links = 0;
            node.directory_mut().expect("it is one").place = None;
        }
        // Only a rename outside can leave a directory under its old name as well as its new one.
        let changes = &self.base.changes;
        let has_moved = |id: &&NodeId| {
            changes[**id].directory().and_then(|own| own.place.as_ref())
                != changes[**id].base_place()
        };
        if self.placed.iter().filter(has_moved).count() != moved
            || (moved > 0 && !changes.is_sound())
        {
            return Err(Failure::conflict(
                "not committed: directories were renamed both in the transaction and outside: \
                 run it again",
            ));
        }
        Ok(())
    }

    fn check_movable(&self, path: PathBuf) -> Result<(), Failure> {
        let overlay = self.base.overlay;
        let volumes = overlay.volumes.iter().map(|volume| &volume.path);
        match volumes.chain([&overlay.shared.state.path]).any(|held| held.starts_with(&path)) {
            false => Ok(()),
            true => Err(Failure::mistake(format!(
                "not committed: {} holds a volume, a mount or TXN_HOME, and so cannot be renamed \
                 or removed",
                show_path(&path)
            ))),
        }
    }

    fn count_names(&mut self) {
        let changes = &mut self.base.changes;
        let changed = changes.changed_entries().map(|(id, _, entry)| (id, entry.base, entry.now));
        let changed: Vec<_> = changed.collect();
        for &(directory, _, now) in &changed {
            changes[directory].edited.contents = true;
            let file = now.filter(|&id| changes[id].directory().is_none());
            file.into_iter().for_each(|id| changes[id].attributes.links += 1);
        }
        for id in changed.into_iter().filter_map(|(_, base, _)| base) {
            if changes[id].directory().is_none() {
                changes[id].attributes.links = changes[id].attributes.links.saturating_sub(1);
            }
        }
    }

    /// The command got past a mode only by changing it for a while, and so must the commit.
    fn note_passing_modes(&mut self) {
        let (changes, user) = (&mut self.base.changes, Account::get().uid);
        let was_passed = |node: &Node| {
            let is_written = node.edited.contents || !node.xattrs.is_empty();
            let needed = match node.directory() {
                Some(_) if is_written => 0o700,
                Some(own) if own.entries.is_empty() => 0,
                Some(_) => 0o100,
                None if is_written => 0o600,
                None => 0,
            };
            !node.is_new() && node.attributes.uid == user && node.attributes.mode & needed != needed
        };
        let passed = changes.nodes().filter(|(_, node)| user != 0 && was_passed(node));
        for id in passed.map(|(id, _)| id).collect::<Vec<_>>() {
            changes[id].edited.mode = true;
        }
    }

    /// A lock that the command took was not on the real file. So a program that holds one there, as
    /// SQLite's do, has had no chance to keep the command out.
    fn check_unlocked(&self) -> Result<(), Failure> {
        let changes = &self.base.changes;
        let lost = changes.changed_entries().filter(|(id, ..)| changes[*id].attributes.links > 0);
        let lost = lost.filter_map(|(.., entry)| entry.base);
        let written = changes.edited_nodes().filter(|(_, node)| node.edited.contents);
        for id in
            lost.chain(written.map(|(id, _)| id)).filter(|&id| changes[id].kind() == Kind::File)
        {
            if self.base.open(id, OFlags::RDONLY).is_ok_and(|file| file.is_locked()) {
                let Place { directory, name } = changes[id].base_place().expect("it has a name");
                return Err(Failure::conflict(format!(
                    "not committed: another program has a lock on {}, which the overlay view \
                     cannot share: close that program, or leave out --view",
                    show_path(&join(&changes.shown_base_path(*directory), name))
                )));
            }
        }
        Ok(())
    }
}
