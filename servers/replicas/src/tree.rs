//! The files of a replica or a copy, in a transaction's view. Paths are relative to its root.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use libtx::text::show_path;
use libtx::{Error, Failure, Files, Result, Transaction};
use rustix::fs::{self as os, AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};
use rustix::io::Errno;
use rustix::process::geteuid;
use serde::{Deserialize, Serialize};

use crate::manifest::Stamp;

/// As in Linux, for a value and for a list of names.
const MAX_XATTR_BYTES: usize = 64 * 1024;

/// All of a file but its bytes.
#[derive(Clone, Serialize, Deserialize)]
pub struct Description {
    pub stamp: Stamp,
    /// Only root sees them as they are, and only root can set them.
    pub owners: Option<(u32, u32)>,
    pub xattrs: Xattrs,
    pub target: Option<OsString>,
    pub device: u64,
}

type Xattrs = BTreeMap<OsString, Vec<u8>>;

pub struct Tree {
    pub directory: PathBuf,
    view: PathBuf,
    is_root: bool,
    /// The true modes of what has been opened up to its owner.
    modes: BTreeMap<PathBuf, u32>,
    /// By inode, the name under which a file that has several was opened up.
    openers: HashMap<u64, PathBuf>,
    _files: Files,
}

impl Tree {
    pub fn new(transaction: &Transaction, directory: &Path) -> Result<Self> {
        let (files, is_root) = (transaction.files(&[directory])?, geteuid().is_root());
        let (view, (modes, openers)) = (files.path(directory)?, Default::default());
        Ok(Self { directory: directory.into(), view, is_root, modes, openers, _files: files })
    }

    pub fn show(&self, path: &Path) -> String {
        show_path(&PathBuf::from_iter(&self.directory.join(path)))
    }

    pub fn cannot<E: Into<io::Error>>(
        &self,
        verb: &str,
        path: &Path,
    ) -> impl FnOnce(E) -> Error + use<E> {
        Error::io(format!("cannot {verb} {}", self.show(path)))
    }

    fn look(&self, path: &Path) -> Result<Option<Metadata>> {
        match fs::symlink_metadata(self.view.join(path)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            found => found.map(Some).map_err(self.cannot("examine", path)),
        }
    }

    /// Gives this user the owner's rights in `bits`, until [`close_up`](Self::close_up).
    fn open_up(&mut self, path: &Path, bits: u32) -> Result<PathBuf> {
        let found = if self.is_root { None } else { self.look(path)? };
        if let Some(found) = found.filter(|it| it.mode() & bits != bits) {
            self.change_mode(path, found.mode() | bits)?;
            self.modes.entry(path.into()).or_insert(found.mode());
            self.openers.extend(shared_inode(&found).map(|inode| (inode, path.into())));
        }
        Ok(self.view.join(path))
    }

    pub fn close_up(&mut self) -> Result<()> {
        let mut modes = std::mem::take(&mut self.modes).into_iter().rev();
        modes.try_for_each(|(path, mode)| self.change_mode(&path, mode))
    }

    fn change_mode(&self, path: &Path, mode: u32) -> Result<()> {
        let changed =
            fs::set_permissions(self.view.join(path), Permissions::from_mode(mode & 0o7777));
        changed.map_err(self.cannot("set the mode of", path))
    }

    fn open_parent(&mut self, path: &Path) -> Result<PathBuf> {
        path.parent().map(|parent| self.open_up(parent, 0o700)).transpose()?;
        Ok(self.view.join(path))
    }

    /// With its inode, if it is no directory and has other names.
    pub fn stamp(&mut self, path: &Path) -> Result<Option<(Stamp, Option<u64>)>> {
        let mut found = self.look(path);
        if found.is_err() {
            let way = Vec::from_iter(path.ancestors().skip(1));
            way.into_iter().rev().try_for_each(|step| self.open_up(step, 0o100).map(drop))?;
            found = self.look(path);
        }
        Ok(found?.map(|found| {
            let inode = shared_inode(&found);
            let opener = inode.and_then(|it| self.openers.get(&it)).map_or(path, |it| it);
            let mode = self.modes.get(opener).copied().unwrap_or(found.mode());
            (Stamp { mode, ..Stamp::of(&found) }, inode)
        }))
    }

    pub fn list(&mut self, path: &Path) -> Result<Vec<PathBuf>> {
        let entries = fs::read_dir(self.open_up(path, 0o500)?);
        let paths = entries.and_then(|all| all.map(|it| Ok(path.join(it?.file_name()))).collect());
        paths.map_err(self.cannot("list", path))
    }

    pub fn open(&mut self, path: &Path) -> Result<File> {
        File::open(self.open_up(path, 0o400)?).map_err(self.cannot("read", path))
    }

    /// For one that has just been [stamped](Self::stamp).
    pub fn describe(&mut self, path: &Path, stamp: Stamp) -> Result<Description> {
        let place = self.open_up(path, 0o400)?;
        let describe = || {
            let found = fs::symlink_metadata(&place)?;
            let target = found.is_symlink().then(|| fs::read_link(&place)).transpose()?;
            let (owners, xattrs) =
                (self.is_root.then(|| (found.uid(), found.gid())), self.xattrs(&place)?);
            io::Result::Ok(Description {
                stamp,
                owners,
                xattrs,
                target: target.map(Into::into),
                device: found.rdev(),
            })
        };
        describe().map_err(self.cannot("examine", path))
    }

    /// A security label belongs to its machine.
    fn carries(&self, xattr: &OsStr) -> bool {
        let is_plain = ["user.", "system.posix_acl_"]
            .iter()
            .any(|it| xattr.as_bytes().starts_with(it.as_bytes()));
        is_plain || (self.is_root && is_privileged(xattr))
    }

    /// An ordinary user holds root's files as its own, and can hold nobody else's.
    pub fn check_privileges(&self, path: &Path, wanted: &Description) -> Result<(), Failure> {
        let is_plain = wanted.owners.is_none_or(|it| it == (0, 0))
            && wanted.xattrs.keys().all(|it| self.carries(it));
        (self.is_root || is_plain).then_some(()).ok_or_else(|| {
            Failure::mistake(format!(
                "{} is to have an owner or an attribute that only root can give: run all of the volume's nodes as root",
                self.show(path)
            ))
        })
    }

    fn xattrs(&self, place: &Path) -> io::Result<Xattrs> {
        let mut names = vec![0; MAX_XATTR_BYTES];
        let length = match os::llistxattr(place, &mut names[..]) {
            Err(Errno::NOTSUP) => 0,
            length => length?,
        };
        let read = |name: &OsStr| {
            let mut value = vec![0; MAX_XATTR_BYTES];
            let length = os::lgetxattr(place, name, &mut value[..])?;
            Ok((name.into(), value[..length].into()))
        };
        let names = names[..length].split(|&byte| byte == 0).map(OsStr::from_bytes);
        names.filter(|name| self.carries(name)).map(read).collect()
    }

    pub fn remove(&mut self, path: &Path, is_directory: bool) -> Result<()> {
        let place = self.open_parent(path)?;
        if self.modes.remove(path).is_some() {
            self.openers.retain(|_, opener| opener != path);
        }
        let removed = if is_directory { fs::remove_dir(place) } else { fs::remove_file(place) };
        removed.map_err(self.cannot("remove", path))
    }

    /// A regular file is left empty.
    pub fn make(
        &mut self,
        path: &Path,
        Description { stamp, target, device, .. }: &Description,
    ) -> Result<()> {
        let place = self.open_parent(path)?;
        let made = match (stamp.kind(), target) {
            (FileType::Directory, _) => fs::create_dir(place),
            (FileType::Symlink, Some(target)) => symlink(target, place),
            (FileType::RegularFile, _) => File::create_new(place).map(drop),
            (kind, _) => {
                os::mknodat(CWD, place, kind, Mode::RUSR | Mode::WUSR, *device).map_err(Into::into)
            }
        };
        made.map_err(self.cannot("make", path))
    }

    pub fn link(&mut self, first: &Path, path: &Path) -> Result<()> {
        let place = self.open_parent(path)?;
        fs::hard_link(self.view.join(first), place).map_err(self.cannot("make", path))
    }

    pub fn rewrite(&mut self, path: &Path) -> Result<File> {
        File::create(self.open_up(path, 0o600)?).map_err(self.cannot("write", path))
    }

    /// Gives it the rest of its description. What is in a directory must come first.
    pub fn finish(&mut self, path: &Path, wanted: &Description) -> Result<()> {
        let (place, Stamp { mode, mtime: (seconds, nanos), .. }) =
            (self.open_up(path, 0o400)?, wanted.stamp);
        let found = fs::symlink_metadata(&place).map_err(self.cannot("examine", path))?;
        let owners = wanted.owners.filter(|it| self.is_root && *it != (found.uid(), found.gid()));
        if let Some((user, group)) = owners {
            lchown(&place, Some(user), Some(group))
                .map_err(self.cannot("set the owner of", path))?;
        }
        let (mut xattrs, old) =
            (wanted.xattrs.clone(), self.xattrs(&place).map_err(self.cannot("examine", path))?);
        xattrs.retain(|name, _| self.carries(name));
        if wanted.owners.is_none() {
            xattrs.extend(old.clone().into_iter().filter(|(name, _)| is_privileged(name)));
        }
        if xattrs != old {
            self.open_up(path, 0o600)?;
            set_xattrs(&place, &old, &xattrs)
                .map_err(self.cannot("set the attributes of", path))?;
        }
        let may_differ = self.modes.remove(path).is_some() || owners.is_some() || xattrs != old;
        if (may_differ || found.mode() != mode) && !found.is_symlink() {
            self.change_mode(path, mode)?;
        }
        if (found.mtime(), found.mtime_nsec()) != (seconds, nanos.into()) {
            let last_access = Timespec { tv_sec: 0, tv_nsec: os::UTIME_OMIT };
            let times = Timestamps {
                last_access,
                last_modification: Timespec { tv_sec: seconds, tv_nsec: nanos.into() },
            };
            os::utimensat(CWD, &place, &times, AtFlags::SYMLINK_NOFOLLOW)
                .map_err(self.cannot("set the time of", path))?;
        }
        Ok(())
    }
}

fn shared_inode(found: &Metadata) -> Option<u64> {
    (found.nlink() > 1 && !found.is_dir()).then(|| found.ino())
}

fn set_xattrs(place: &Path, old: &Xattrs, new: &Xattrs) -> Result<(), Errno> {
    old.keys()
        .filter(|name| !new.contains_key(*name))
        .try_for_each(|name| os::lremovexattr(place, name))?;
    // An ACL can take the right to set the others, and sorts before them.
    new.iter()
        .rev()
        .try_for_each(|(name, value)| os::lsetxattr(place, name, value, XattrFlags::empty()))
}

fn is_privileged(xattr: &OsStr) -> bool {
    xattr.as_bytes().starts_with(b"trusted.") || xattr == "security.capability"
}
