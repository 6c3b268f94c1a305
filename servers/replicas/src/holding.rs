//! A directory of this node that holds a volume, as a replica or as a copy, and what the guardian knows of it.

use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, UNIX_EPOCH};
use std::{fs, thread};

use libtx::services::{fs as files, tm};
use libtx::text::show_path;
use libtx::{Error, Failure, Map, Result, Tid, Transaction};
use serde::{Deserialize, Serialize};

use crate::manifest::{Entry, Manifest, Stamp};
use crate::quorum::{Claim, Edition};
use crate::tree::Tree;
use crate::{Server, damage, digest_of};

/// For the files of the last commit, whose lock here can end before they are all in place.
const APPLY_PATIENCE: Duration = Duration::from_secs(30);

/// Its lock is that of the whole directory.
#[derive(Clone, Serialize, Deserialize)]
pub struct Standing {
    seat: u64,
    edition: Edition,
    /// The top-level transaction, on this node, that has left it so.
    writer: Tid,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Access {
    /// With no lock, so it may be out of date.
    Glance,
    Read,
    Write,
}

pub struct Holding {
    pub tree: Tree,
    pub manifest: Manifest,
    pub claim: Claim,
    stored: Map<OsString, Entry>,
}

impl Server {
    pub fn seat_of(&self, directory: &Path) -> Result<u64> {
        let doing = format!("cannot use {}", show_path(directory));
        let found = fs::metadata(directory.join("")).map_err(Error::io(doing))?;
        let birth = found.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        Ok(digest_of(&(self.node_id, found.ino(), birth)))
    }

    /// In the default transaction. `directory` is a real path.
    pub fn claim(&self, directory: &Path, access: Access) -> Result<Claim> {
        let (key, start) = (directory.into(), Instant::now());
        let standing = match access {
            Access::Glance => self.standings.peek(&key)?.committed,
            Access::Read => self.standings.get(&key)?,
            Access::Write => self.standings.update(&key, |standing| Ok(standing.clone()))?,
        };
        if matches!(access, Access::Glance) {
            // A node whose file server hangs is to seem as silent as one that is lost.
            files::counters(&self.connection)?;
        }
        let writer =
            standing.as_ref().map(|it| it.writer).filter(|_| !matches!(access, Access::Glance));
        while let Some(writer) = writer
            && !files::volumes(&self.connection, writer)?.is_empty()
        {
            let is_own = |it: &tm::Summary| it.tid == writer && it.state == tm::State::Running;
            if tm::list(&self.connection)?.iter().any(is_own) {
                return Err(Failure::mistake(
                    "the transaction has this volume twice: name it once",
                )
                .into());
            } else if start.elapsed() > APPLY_PATIENCE {
                let problem =
                    format!("the commit of transaction {writer} is unfinished: run `txn recover`");
                return Err(Failure::conflict(problem).into());
            }
            thread::sleep(Duration::from_millis(1).max(start.elapsed() / 8));
        }
        let seat = self.seat_of(directory)?;
        Ok(Claim { seat, edition: standing.filter(|it| it.seat == seat).map(|it| it.edition) })
    }

    /// For a directory that is to become a replica.
    pub fn check_apart(&self, directory: &Path) -> Result<()> {
        for (other, peek) in self.standings.peek_all()? {
            let other = Path::new(&other);
            let is_replica = |it: Standing| self.seat_of(other).is_ok_and(|seat| seat == it.seat);
            if (other.starts_with(directory) || directory.starts_with(other))
                && peek.committed.is_some_and(is_replica)
            {
                let (directory, other) = (show_path(directory), show_path(other));
                let problem = format!(
                    "{directory} overlaps the replica {other}: name that, or a directory apart from it"
                );
                return Err(Failure::mistake(problem).into());
            }
        }
        Ok(())
    }

    pub fn manifest_of(&self, directory: &Path) -> Map<OsString, Entry> {
        self.guardian.map(&format!("paths {:016x}", digest_of(&directory.as_os_str())))
    }

    /// Of a directory that has been [claimed](Self::claim).
    pub fn read_manifest(&self, directory: &Path, claim: &Claim) -> Result<Manifest> {
        let entries = self.manifest_of(directory).entries()?.into_iter();
        let mut manifest =
            Manifest::new(entries.map(|(path, entry)| (path.into(), entry)).collect());
        if claim.edition.is_none() {
            manifest.remove(Path::new(""));
        }
        Ok(manifest)
    }

    /// Opens such a directory, with the files that `viewer` has.
    pub fn hold(&self, viewer: &Transaction, directory: &Path, claim: Claim) -> Result<Holding> {
        let (manifest, stored) =
            (self.read_manifest(directory, &claim)?, self.manifest_of(directory));
        Ok(Holding { tree: Tree::new(viewer, directory)?, manifest, claim, stored })
    }

    /// For a directory that is to found a volume. Its disk may merely not be mounted.
    pub fn check_unused(&self, directory: &Path) -> Result<()> {
        let Some(_) = self.standings.get(&directory.into())? else { return Ok(()) };
        Err(Failure::mistake(format!(
            "{} is not the directory that held a replica there: mount that, or to found a new volume, \
             run `txn gc`",
            show_path(directory)
        ))
        .into())
    }

    /// Has `holding` count as `edition` if the default transaction commits, which is in the family of `tid`.
    pub fn save(&self, holding: &mut Holding, edition: Edition, tid: Tid) -> Result<()> {
        for (path, entry) in holding.manifest.take_unsaved() {
            match entry {
                Some(entry) => holding.stored.insert(&path.into(), &entry)?,
                None => holding.stored.remove(&path.into())?,
            };
        }
        let writer = tm::lineage(&self.connection, tid)?.first().map_or(tid, |root| root.tid);
        let standing = Standing { seat: holding.claim.seat, edition, writer };
        self.standings.insert(&holding.tree.directory.clone().into(), &standing).map(drop)
    }

    /// Forgets the directories that have been removed or replaced.
    pub fn forget_the_gone(&self) -> Result<()> {
        for (key, peek) in self.standings.peek_all()? {
            let directory = PathBuf::from(&key);
            let is_gone = |standing: &Standing| match directory.try_exists() {
                Ok(true) => self.seat_of(&directory).is_ok_and(|seat| seat != standing.seat),
                exists => exists.is_ok(),
            };
            let forget = |standing: &mut Option<Standing>| {
                let manifest = self.manifest_of(&directory);
                let paths =
                    standing.take_if(|it| is_gone(it)).map(|_| manifest.entries()).transpose()?;
                paths.iter().flatten().try_for_each(|(path, _)| manifest.remove(path).map(drop))
            };
            if peek.committed.as_ref().is_some_and(is_gone) {
                self.scope("forget a replica").run(|_| self.standings.update(&key, forget))?;
            }
        }
        Ok(())
    }
}

impl Holding {
    /// What is at `path`. It is an error if that is not what the manifest has.
    pub fn check(&mut self, path: &Path) -> Result<Option<Stamp>> {
        match (self.tree.stamp(path)?, self.manifest.get(path)) {
            (None, _) => Ok(None),
            (Some((found, _)), Some(entry)) if entry.stamp.matches(&found) => Ok(Some(found)),
            (Some((found, _)), None) if path.parent().is_none() => Ok(Some(found)),
            _ => Err(self.edited(path)),
        }
    }

    pub fn find_damage(&self) -> Option<Failure> {
        damage::find(&self.tree.directory, &self.manifest).map(|path| self.edited(&path).into())
    }

    pub fn edited(&self, path: &Path) -> Error {
        Failure::mistake(format!(
            "{} was changed outside the replicated volume: if a majority of the replicas is sound, move {} away, and put an empty directory there",
            self.tree.show(path),
            show_path(&self.tree.directory)
        ))
        .into()
    }
}

#[cfg(test)]
mod tests {
    use libtx::wire::encode;

    use super::*;

    #[test]
    fn the_stored_forms_are_fixed() {
        let edition = Edition { volume: 2, version: 3, members: vec![1] };
        assert_eq!(
            encode(&Standing { seat: 1, edition, writer: Tid::new(4, 5) }),
            [1, 2, 3, 1, 1, 4, 5]
        );
        let stamp = Stamp { mode: 4, size: 5, mtime: (3, 7) };
        assert_eq!(
            encode(&Entry { version: 1, thinned: 2, links: Some(3), stamp }),
            [1, 2, 1, 3, 4, 5, 6, 7]
        );
        assert_eq!(
            digest_of(b"abc").to_le_bytes(),
            [0xba, 0x78, 0x16, 0xbf, 0x8f, 0x01, 0xcf, 0xea]
        );
    }
}
