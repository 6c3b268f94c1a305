//! The nodes of a change set, and the entries that name them.

use serde::{Deserialize, Serialize};

use super::{Map, NodeId};
use crate::disk::{Attributes, FileId, Identity, Kind, Name, Stat, Time};
use crate::extents::Extents;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Node {
    pub volume: usize,
    #[serde(skip)]
    pub device: u64,
    /// `None` if the transaction created it.
    pub origin: Option<Origin>,
    /// What a new node has for an inode number until it commits.
    pub provisional_inode: u64,
    pub attributes: Attributes,
    pub edited: Edited,
    /// Only those that the transaction set or removed.
    pub xattrs: Map<Name, XattrEdit>,
    pub body: Body,
}

/// A node as the base has it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Origin {
    /// One of its names. `None` for the root of a volume.
    pub place: Option<Place>,
    pub identity: Identity,
    pub attributes: Attributes,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Place {
    pub directory: NodeId,
    pub name: Name,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edited {
    /// The bytes of a file, or the entries of a directory. This moves the mtime.
    pub contents: bool,
    pub mode: bool,
    pub owner: bool,
    pub atime: bool,
    /// The mtime was set on purpose, and the contents have not changed since.
    pub mtime: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct XattrEdit {
    pub before: Option<Vec<u8>>,
    pub after: Option<Vec<u8>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Body {
    File(Contents),
    Directory(Directory),
    /// With its target, if it is new.
    Symlink(Option<Name>),
    Special,
}

/// Where a file's bytes are: in the base, except for `written` and all from `kept_bytes` on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Contents {
    /// The least size that the file has had.
    pub kept_bytes: u64,
    /// Within `kept_bytes`.
    pub written: Extents,
    /// What `fallocate` has allocated.
    pub reserved: Extents,
    /// Whether there is a staged file. It is as long as the file, with bytes at their own offsets.
    pub staged: bool,
    /// Whether the staged file also has a copy of the bytes that are in the base.
    pub copied: bool,
    pub patch: Option<Box<Patch>>,
}

/// Writes through a mapping of a file that an outside program may have mapped too.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Patch {
    /// The bytes that they replace, by offset. The real file must still have those.
    pub expected: Vec<(u64, Box<[u8]>)>,
    /// Nothing else was written, so the rest of the file may change outside.
    pub stands_alone: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Directory {
    /// Where it is now. `None` for a root, and once it is removed.
    pub place: Option<Place>,
    /// The names that have been looked up or changed. The base has the rest.
    pub entries: Map<Name, Entry>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Entry {
    pub base: Option<NodeId>,
    pub now: Option<NodeId>,
    /// The transaction has removed it, perhaps after creating it.
    pub was_removed: bool,
    #[serde(skip)]
    pub watch: Watch,
}

/// What a running transaction knows of a name or a file, to tell when a write would lose an update.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Watch {
    sight: Sight,
    /// The base has changed since the transaction saw it.
    pub outdated: bool,
    /// The transaction has the write lock, and no longer follows the base.
    pub held: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
enum Sight {
    #[default]
    Unseen,
    /// Looked up once, and not cached. That may be part of a call that is about to write.
    Glimpsed,
    Seen,
}

impl Watch {
    pub fn see(&mut self) {
        self.sight = Sight::Seen;
    }

    pub fn glimpse(&mut self) {
        self.sight = if self.seen() { Sight::Seen } else { Sight::Glimpsed };
    }

    /// Another lookup has come, so the program had the result of the last one.
    pub fn look_again(&mut self) {
        if self.sight == Sight::Glimpsed {
            self.see();
        }
    }

    /// A write has come, so the last lookup only led up to it.
    pub fn forgive_glimpse(&mut self) {
        if self.sight == Sight::Glimpsed {
            self.sight = Sight::Unseen;
        }
    }

    pub fn was_looked_up(&self) -> bool {
        self.sight != Sight::Unseen
    }

    pub fn seen(&self) -> bool {
        self.sight == Sight::Seen
    }

    pub fn base_changed(&mut self) {
        self.outdated |= self.seen();
    }
}

impl Contents {
    /// Whether the base is not needed to read the file.
    pub fn is_whole(&self) -> bool {
        self.copied || self.kept_bytes == 0
    }

    pub fn expected(&self) -> &[(u64, Box<[u8]>)] {
        self.patch.as_ref().map_or(&[], |patch| &patch.expected)
    }

    pub fn is_only_patched(&self) -> bool {
        self.patch.as_ref().is_some_and(|patch| patch.stands_alone)
    }

    pub fn set_only_patched(&mut self, stands_alone: bool) {
        self.patch.iter_mut().for_each(|patch| patch.stands_alone = stands_alone);
    }

    pub fn is_sound(&self) -> bool {
        self.written.is_sound() && self.reserved.is_sound()
    }

    /// What a commit overwrites or cuts off, of a file that has `size` bytes.
    pub fn displaced(&self, size: u64) -> Extents {
        let mut ranges = self.written.clone();
        ranges.insert(self.kept_bytes..size);
        ranges
    }
}

impl Place {
    pub fn new(directory: NodeId, name: &[u8]) -> Self {
        Self { directory, name: name.into() }
    }
}

impl Node {
    /// A node for what the base has at `place`.
    pub fn existing(volume: usize, place: Option<Place>, stat: &Stat) -> Self {
        let Stat { device, identity, attributes, .. } = *stat;
        let body = match identity.kind {
            Kind::File => Body::File(Contents { kept_bytes: attributes.size, ..<_>::default() }),
            Kind::Directory => {
                Body::Directory(Directory { place: place.clone(), ..<_>::default() })
            }
            Kind::Symlink => Body::Symlink(None),
            Kind::Special => Body::Special,
        };
        let origin = Some(Origin { place, identity, attributes });
        let (edited, xattrs) = Default::default();
        Self { volume, device, origin, provisional_inode: 0, attributes, edited, xattrs, body }
    }

    pub fn kind(&self) -> Kind {
        self.attributes.kind()
    }

    pub fn is_new(&self) -> bool {
        self.origin.is_none()
    }

    pub fn is_edited(&self) -> bool {
        self.edited.contents || self.has_new_attributes()
    }

    pub fn has_new_attributes(&self) -> bool {
        Edited { contents: false, ..self.edited } != Edited::default() || !self.xattrs.is_empty()
    }

    pub fn contents_changed(&mut self, now: Time) {
        (self.attributes.mtime, self.attributes.ctime) = (now, now);
        (self.edited.contents, self.edited.mtime) = (true, false);
    }

    pub fn base_place(&self) -> Option<&Place> {
        self.origin.as_ref()?.place.as_ref()
    }

    pub fn identity(&self) -> Identity {
        let provisional =
            Identity { inode: self.provisional_inode, birth: None, kind: self.kind() };
        self.origin.as_ref().map_or(provisional, |origin| origin.identity)
    }

    pub fn id(&self) -> FileId {
        FileId { device: self.device, inode: self.identity().inode }
    }

    /// Takes over what a child has done to its node for this file, which it found as `found`.
    pub fn take_attributes_of(&mut self, child: &Self, found: &Attributes) {
        let (ours, theirs, edited) = (&mut self.attributes, &child.attributes, child.edited);
        if ours.kind() == Kind::Directory {
            // The parent and other children may have changed other entries of it meanwhile.
            let links = (ours.links + theirs.links).saturating_sub(found.links).max(1);
            ours.links = if theirs.links == 0 { 0 } else { links };
            if edited.mode || edited.owner {
                (ours.mode, ours.uid, ours.gid) = (theirs.mode, theirs.uid, theirs.gid);
            }
            ours.atime = if edited.atime { theirs.atime } else { ours.atime };
            ours.mtime = if edited.mtime || edited.contents { theirs.mtime } else { ours.mtime };
            ours.ctime = ours.ctime.max(theirs.ctime);
        } else {
            *ours = Attributes { blocks: ours.blocks, ..*theirs };
        }
        self.edited = Edited {
            contents: self.edited.contents || edited.contents,
            mode: self.edited.mode || edited.mode,
            owner: self.edited.owner || edited.owner,
            atime: self.edited.atime || edited.atime,
            mtime: edited.mtime || (self.edited.mtime && !edited.contents),
        };
        for (name, edit) in &child.xattrs {
            let before = self.xattrs.get(name).unwrap_or(edit).before.clone();
            self.xattrs.insert(name.clone(), XattrEdit { before, after: edit.after.clone() });
        }
    }

    /// The id of its file in the base.
    pub fn file_id(&self) -> Option<FileId> {
        self.origin.is_some().then(|| self.id())
    }

    pub fn directory(&self) -> Option<&Directory> {
        match &self.body {
            Body::Directory(directory) => Some(directory),
            _ => None,
        }
    }

    pub fn directory_mut(&mut self) -> Option<&mut Directory> {
        match &mut self.body {
            Body::Directory(directory) => Some(directory),
            _ => None,
        }
    }

    pub fn contents(&self) -> Option<&Contents> {
        match &self.body {
            Body::File(contents) => Some(contents),
            _ => None,
        }
    }

    pub fn contents_mut(&mut self) -> Option<&mut Contents> {
        match &mut self.body {
            Body::File(contents) => Some(contents),
            _ => None,
        }
    }
}
