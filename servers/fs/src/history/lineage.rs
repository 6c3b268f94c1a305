//! Telling whether a file is still as a commit left it.
//!
//! Any change moves a file's ctime, and nothing can move it back. So an undo says which earlier
//! version each file that it restores stands for, and a file is unchanged if such aliases lead from
//! it to the version that is wanted.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use crate::disk::{Attributes, Identity, Kind, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Version {
    pub inode: u64,
    birth: Option<Time>,
    /// `None` for a directory, whose other entries may change freely.
    state: Option<State>,
}

/// More than the ctime, which is of no use on overlayfs and coarse on older kernels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct State {
    access: (u32, u32, u32),
    size: u64,
    mtime: Time,
    ctime: Time,
}

/// Each version that an undo made, with the one that it stands for.
pub type Aliases = Vec<(Version, Version)>;

#[derive(Default)]
pub struct Lineage(HashMap<Version, Version>);

impl Version {
    pub fn new(identity: Identity, attributes: &Attributes) -> Self {
        let Attributes { mode, uid, gid, size, mtime, ctime, .. } = *attributes;
        let state = State { access: (mode, uid, gid), size, mtime, ctime };
        let state = (identity.kind != Kind::Directory).then_some(state);
        Self { inode: identity.inode, birth: identity.birth, state }
    }

    pub fn is_of(&self, file: Identity) -> bool {
        (self.inode, self.birth) == (file.inode, file.birth)
    }
}

impl Lineage {
    pub fn add(&mut self, aliases: Aliases) {
        self.0.extend(aliases);
    }

    /// `version` and all that it stands for. Without ctimes, the aliases can form a loop.
    pub fn ancestry(&self, version: Version) -> impl Iterator<Item = Version> {
        let earlier = |version: &Version| self.0.get(version).copied();
        std::iter::successors(Some(version), earlier).take(self.0.len() + 1)
    }

    pub fn stands_for(&self, found: Version, wanted: Version) -> bool {
        self.ancestry(found).any(|version| version == wanted)
    }

    /// The inode numbers that undos have given to files.
    pub fn inodes(&self) -> impl Iterator<Item = u64> {
        self.0.keys().map(|version| version.inode)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn version(inode: u64, seconds: i64) -> Version {
        let ctime = Time { seconds, nanoseconds: 0 };
        let identity = Identity { inode, birth: None, kind: Kind::File };
        Version::new(identity, &Attributes { ctime, ..Attributes::default() })
    }

    #[test]
    fn aliases_lead_backwards_only_and_a_loop_ends() {
        let (first, second, third) = (version(1, 1), version(1, 2), version(2, 3));
        let mut lineage = Lineage::default();
        lineage.add(vec![(third, second), (second, first)]);
        assert!(lineage.stands_for(third, first) && lineage.stands_for(first, first));
        assert!(!lineage.stands_for(first, third) && !lineage.stands_for(version(2, 4), first));
        lineage.add(vec![(first, third)]);
        assert!(!lineage.stands_for(third, version(9, 9)));
    }
}
