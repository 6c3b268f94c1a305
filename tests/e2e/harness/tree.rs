//! Snapshots of everything about a directory tree that a commit promises to get right.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::{self, File, Metadata};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{SeekFrom, lgetxattr, llistxattr, seek};
use rustix::io::Errno;

/// Earlier times were set on purpose, so they must agree between two runs of a script.
pub const RECENT_SECONDS: i64 = 1_600_000_000;
const BLOCK_BYTES: u64 = 4096;

#[derive(Clone, Debug)]
pub struct Tree(BTreeMap<PathBuf, Entry>);

#[derive(Clone, Debug, PartialEq)]
struct Entry {
    mode: String,
    owner: (u32, u32),
    links: u64,
    /// The first of the names that its inode has.
    first_name: PathBuf,
    content: Content,
    attributes: BTreeMap<String, Vec<u8>>,
    modified: Option<(i64, i64)>,
    inode: Option<u64>,
}

#[derive(Clone, Debug, PartialEq)]
enum Content {
    File { bytes: u64, hash: u64, holes_mib: u64 },
    Unreadable { bytes: u64 },
    Symlink(PathBuf),
    Other { device: u64 },
}

impl Tree {
    pub fn of(root: &Path) -> Self {
        let mut entries = BTreeMap::new();
        let mut first_names = HashMap::new();
        let mut pending = BTreeSet::from([PathBuf::new()]);
        while let Some(name) = pending.pop_first() {
            let path = root.join(&name);
            let status = fs::symlink_metadata(&path).unwrap();
            if status.is_dir() {
                let children = fs::read_dir(&path).unwrap();
                pending.extend(children.map(|child| name.join(child.unwrap().file_name())));
            }
            let first_name =
                first_names.entry((status.dev(), status.ino())).or_insert(name.clone());
            let entry = Entry {
                mode: format!("{:o}", status.mode()),
                owner: (status.uid(), status.gid()),
                links: status.nlink(),
                first_name: first_name.clone(),
                content: content(&path, &status),
                attributes: attributes(&path),
                modified: Some((status.mtime(), status.mtime_nsec())),
                inode: Some(status.ino()),
            };
            entries.insert(name, entry);
        }
        Self(entries)
    }

    /// Without the paths at and below `names`.
    pub fn without(mut self, names: &[&str]) -> Self {
        self.0.retain(|path, _| !names.iter().any(|name| path.starts_with(name)));
        self
    }

    /// Without inode numbers, but still with exact times and with which names share a file.
    pub fn without_inodes(mut self) -> Self {
        self.0.values_mut().for_each(|entry| entry.inode = None);
        self
    }

    pub fn without_directory_links(mut self) -> Self {
        let is_directory =
            |entry: &&mut Entry| entry.mode.len() == 5 && entry.mode.starts_with('4');
        self.0.values_mut().filter(is_directory).for_each(|entry| entry.links = 0);
        self
    }

    /// Without inode numbers, holes and hard links.
    pub fn without_layout(mut self) -> Self {
        for entry in self.0.values_mut() {
            if let Content::File { holes_mib, .. } = &mut entry.content {
                *holes_mib = 0;
            }
            (entry.links, entry.first_name) = Default::default();
        }
        self.without_inodes()
    }

    /// How `self` differs from `wanted`, inode numbers and exact times included.
    pub fn changes_since(&self, wanted: &Self) -> Vec<String> {
        let names: BTreeSet<_> = self.0.keys().chain(wanted.0.keys()).collect();
        let pairs = names.into_iter().map(|name| (name, wanted.0.get(name), self.0.get(name)));
        let wrong = pairs.filter(|(_, wanted, found)| wanted != found).take(5);
        wrong
            .map(|(name, want, got)| format!("{name:?}\n  want {want:?}\n  got  {got:?}"))
            .collect()
    }

    /// The same, but for what differs between two runs of one script.
    pub fn differences_from(&self, wanted: &Self) -> Vec<String> {
        self.repeatable().changes_since(&wanted.repeatable())
    }

    #[track_caller]
    pub fn assert_untouched_since(&self, before: &Self) {
        let changes = self.changes_since(before);
        assert!(changes.is_empty(), "the tree was touched:\n{}", changes.join("\n"));
    }

    #[track_caller]
    pub fn assert_like(&self, bare: &Self) {
        let differences = self.differences_from(bare);
        assert!(differences.is_empty(), "not as after a bare run:\n{}", differences.join("\n"));
    }

    fn repeatable(&self) -> Self {
        let mut tree = self.clone();
        for entry in tree.0.values_mut() {
            entry.inode = None;
            entry.modified.take_if(|(seconds, _)| *seconds >= RECENT_SECONDS);
        }
        tree
    }
}

fn content(path: &Path, status: &Metadata) -> Content {
    if status.is_symlink() {
        return Content::Symlink(fs::read_link(path).unwrap());
    } else if !status.is_file() {
        return Content::Other { device: status.rdev() };
    }
    let file = match File::open(path) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            return Content::Unreadable { bytes: status.len() };
        }
        file => file.unwrap(),
    };
    // Blocks of zeros are left out, so that the hash does not depend on where the holes are.
    let (mut hasher, mut offset, mut data_bytes) = (DefaultHasher::new(), 0, 0);
    loop {
        offset = match seek(&file, SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => break,
            found => found.unwrap() / BLOCK_BYTES * BLOCK_BYTES,
        };
        let mut block = [0; BLOCK_BYTES as usize];
        data_bytes += file.read_at(&mut block, offset).unwrap() as u64;
        if block != [0; BLOCK_BYTES as usize] {
            (offset, block).hash(&mut hasher);
        }
        offset += BLOCK_BYTES;
    }
    let holes_mib = (status.len() - data_bytes + (1 << 19)) >> 20;
    Content::File { bytes: status.len(), hash: hasher.finish(), holes_mib }
}

fn attributes(path: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut names = vec![0; 1 << 16];
    let length = llistxattr(path, &mut names[..]).unwrap();
    let names = names[..length].split(|&byte| byte == 0).filter(|name| !name.is_empty());
    let read = |name: &[u8]| {
        let mut value = vec![0; 1 << 16];
        let length = lgetxattr(path, name, &mut value[..]).unwrap();
        (name.escape_ascii().to_string(), value[..length].to_vec())
    };
    names.map(read).collect()
}

/// The comparison is what most tests rest on, so it is shown to notice each kind of difference.
#[test]
fn a_snapshot_notices_each_kind_of_change() {
    let sandbox = super::Sandbox::new();
    let setup = "echo a >a; cp a b; ln a a2; ln b b2; ln -s a link; truncate -s 8M holes";
    sandbox.reset(setup);
    let original = sandbox.tree();
    let prelude = "keep() { touch -h -d @1000000000 . *; }";
    for change in [
        "echo A >a; keep",
        "chmod +x a",
        "touch a",
        "touch -d @1000000000.000000001 a",
        "ln -f b a2; ln -f a b2; keep",
        "ln -sf b link; keep",
        "setfattr -n user.k -v v a",
        "head -c 8M /dev/zero >holes; keep",
        "rm link; keep",
    ] {
        sandbox.reset(setup);
        sandbox.sh(&format!("{prelude}; keep"));
        sandbox.tree().assert_like(&original);
        sandbox.sh(&format!("{prelude}; {change}"));
        assert!(!sandbox.tree().differences_from(&original).is_empty(), "missed: {change}");
    }
    let before = sandbox.tree();
    sandbox.sh(&format!("{prelude}; cp -a holes copy; mv copy holes; keep"));
    assert!(!sandbox.tree().changes_since(&before).is_empty(), "missed a new inode");
}
