//! Entering in the manifest what a transaction has changed, or all that a directory has when it founds a volume.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::io::Read;
use std::path::{Path, PathBuf};

use libtx::services::fs::{Change, ChangeKind};
use libtx::{Result, Tid, wire};
use ring::digest::{Context, SHA256};
use rustix::fs::FileType;

use crate::digest_of;
use crate::holding::Holding;
use crate::manifest::{Entry, Stamp};

/// What a transaction has changed in one volume.
#[derive(Default)]
pub struct Touched {
    pub tid: Option<Tid>,
    /// Each says whether that is more than its attributes.
    paths: BTreeMap<PathBuf, bool>,
}

impl Touched {
    pub fn new(tid: Tid, changes: &[Change], volume: &Path) -> Self {
        let mut touched = BTreeMap::new();
        for Change { path, kind, directory } in changes {
            let from = if let ChangeKind::Renamed { from } = kind { Some(from) } else { None };
            for path in
                from.into_iter().chain([path]).flat_map(|it| Path::new(it).strip_prefix(volume))
            {
                *touched.entry(path.into()).or_default() |=
                    !directory || !matches!(kind, ChangeKind::Mode | ChangeKind::Attributes);
            }
        }
        Self { tid: Some(tid), paths: touched }
    }

    pub fn is_empty(&self) -> bool {
        self.paths.is_empty()
    }

    /// Whether the transaction has made, replaced or removed `path`, or a directory around it.
    pub fn covers(&self, path: &Path) -> bool {
        path.ancestors().any(|step| self.paths.get(step) == Some(&true))
    }

    /// The same, or has changed anything at or under it.
    pub fn meets(&self, path: &Path) -> bool {
        self.covers(path)
            || self.paths.range(path.to_owned()..).next().is_some_and(|it| it.0.starts_with(path))
    }
}

struct Recorder<'a> {
    holding: &'a mut Holding,
    version: u64,
    /// Of the files that have changed, and have or had other names.
    inodes: HashSet<u64>,
    old_links: HashSet<u64>,
}

impl Holding {
    pub fn record(&mut self, touched: &Touched, version: u64) -> Result<()> {
        let (inodes, old_links) = Default::default();
        let mut recorder = Recorder { holding: self, version, inodes, old_links };
        let (mut whole, mut parents): (Option<&Path>, BTreeSet<&Path>) = Default::default();
        for (path, &is_whole) in &touched.paths {
            if whole.is_some_and(|it| path.starts_with(it))
                || !recorder.holding.manifest.has_place_for(path)
            {
                continue;
            } else if is_whole {
                whole = Some(path);
                recorder.enter_anew(path)?;
                parents.extend(path.parent());
            } else {
                recorder.enter(path)?;
            }
        }
        parents.into_iter().try_for_each(|parent| recorder.enter(parent).map(drop))?;
        recorder.enter_links()
    }

    /// Takes all that is there as version 1. Gives a digest of that but for times and owners, unless it is nothing.
    pub fn adopt(&mut self) -> Result<Option<Vec<u8>>> {
        let root = Path::new("");
        self.record(&Touched { tid: None, paths: [(root.into(), true)].into() }, 1)?;
        let entries = self.manifest.under(root, |path, _| path != root);
        let (mut digest, mut buffer) = (Context::new(&SHA256), vec![0; 1 << 17]);
        for (path, Entry { links, stamp, .. }) in &entries {
            let it = self.tree.describe(path, *stamp)?;
            digest.update(&wire::encode(&(
                path.as_os_str(),
                links,
                stamp.mode,
                stamp.size,
                it.xattrs,
                it.target,
                it.device,
            )));
            if stamp.kind() == FileType::RegularFile {
                let mut file = self.tree.open(path)?;
                while let length @ 1.. =
                    file.read(&mut buffer).map_err(self.tree.cannot("read", path))?
                {
                    digest.update(&buffer[..length]);
                }
            }
        }
        Ok((!entries.is_empty()).then(|| digest.finish().as_ref().into()))
    }
}

impl Recorder<'_> {
    fn enter(&mut self, path: &Path) -> Result<Option<Stamp>> {
        let Holding { tree, manifest, .. } = &mut *self.holding;
        let Some((stamp, inode)) = tree.stamp(path)? else { return Ok(None) };
        let thinned = manifest.get(path).map_or(self.version, |old| old.thinned);
        manifest.put(path, Entry { version: self.version, thinned, links: None, stamp });
        self.inodes.extend(inode);
        Ok(Some(stamp))
    }

    fn enter_anew(&mut self, top: &Path) -> Result<()> {
        let old = self.holding.manifest.remove(top);
        self.old_links.extend(old.iter().filter_map(|(_, entry)| entry.links));
        let mut left = vec![top.to_owned()];
        while let Some(path) = left.pop() {
            if self.enter(&path)?.is_some_and(|stamp| stamp.is_directory()) {
                left.extend(self.holding.tree.list(&path)?);
            }
        }
        let manifest = &mut self.holding.manifest;
        let parent = top.parent().filter(|_| manifest.get(top).is_none());
        if let Some((parent, entry)) = parent.and_then(|it| Some((it, manifest.get(it)?))) {
            manifest.put(parent, Entry { thinned: self.version, ..entry });
        }
        Ok(())
    }

    /// A file changes under all its names, and only a look at all finds those.
    fn enter_links(&mut self) -> Result<()> {
        if self.inodes.is_empty() && self.old_links.is_empty() {
            return Ok(());
        }
        let (Holding { tree, manifest, .. }, version) = (&mut *self.holding, self.version);
        let mut groups = HashMap::new();
        for (path, old) in manifest.under(Path::new(""), |_, entry| !entry.stamp.is_directory()) {
            let Some((stamp, inode)) = tree.stamp(&path)? else { continue };
            if inode.is_some_and(|it| self.inodes.contains(&it))
                || old.links.is_some_and(|it| self.old_links.contains(&it))
            {
                let links = inode.map(|it| {
                    *groups.entry(it).or_insert_with(|| digest_of(&(version, path.as_os_str())))
                });
                manifest.put(&path, Entry { version, links, stamp, ..old });
                if let Some((parent, entry)) =
                    path.parent().and_then(|it| Some((it, manifest.get(it)?)))
                {
                    manifest.put(parent, Entry { version, ..entry });
                }
            }
        }
        Ok(())
    }
}
