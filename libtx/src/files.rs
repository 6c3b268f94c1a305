//! Files under a transaction, for a process that is not in its mount namespace.
//!
//! A process with threads cannot enter a namespace. So the task master has the views mounted elsewhere, and
//! this process reaches them through descriptors.

use std::ffi::OsString;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::{self, Component, Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io, process};

use crate::context::{Context, Outer, Place};
use crate::services::fs::{self as service, Attachment, Base, Fate, Volume};
use crate::services::{replicas, taskmaster};
use crate::text::show_path;
use crate::{Error, Failure, Result};

const LOCK_WAIT: Duration = Duration::from_secs(10);
/// As in Linux.
const MAX_LINKS: usize = 40;

/// A transaction's view of some directories, from [`Transaction::files`](crate::Transaction::files).
///
/// It turns a usual path into one that leads into the view, for any function of [`std::fs`]. Such a path
/// works while this value lives and the transaction runs. Close files and unmap them before the commit.
/// A write that is refused for a lock or a conflict fails with `EBUSY`, and dooms the transaction.
#[derive(Clone)]
pub struct Files(Arc<Views>);

struct Views {
    volumes: Vec<Volume>,
    /// One for each channel.
    roots: Vec<OwnedFd>,
}

impl Files {
    pub(crate) fn of(context: &Context, directories: &[&Path]) -> Result<Self> {
        let absolute = |path| path::absolute(path).map_err(cannot_find(path));
        let directories: Vec<_> =
            directories.iter().copied().map(absolute).collect::<Result<_>>()?;
        let files = context.cover(&directories)?;
        directories.iter().try_for_each(|directory| files.path(directory).map(drop))?;
        Ok(files)
    }

    /// Where the view has what `path` names. Symbolic links are followed as the transaction has them, and
    /// it is an error if they lead out of the volumes. The last name need not exist.
    pub fn path(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        self.resolve(path.as_ref(), true)
    }

    /// The same, without following a link in the last name: for renaming, removing and linking.
    pub fn entry(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        self.resolve(path.as_ref(), false)
    }

    fn resolve(&self, path: &Path, follows_last: bool) -> Result<PathBuf> {
        let names = |path: &Path| Vec::from_iter(path.iter().rev().map(OsString::from));
        let mut left = names(&path::absolute(path).map_err(cannot_find(path))?);
        let (mut reached, mut links) = (PathBuf::new(), 0);
        while let Some(name) = left.pop() {
            match Path::new(&name).components().next() {
                Some(Component::ParentDir) => drop(reached.pop()),
                Some(Component::CurDir) | None => {}
                Some(_) => reached.push(&name),
            }
            if left.is_empty() && !follows_last {
                break;
            }
            // Whatever else is wrong with the name, the caller's own operation meets too.
            if let Ok(target) = fs::read_link(self.in_view(&reached).as_ref().unwrap_or(&reached)) {
                links += 1;
                if links > MAX_LINKS {
                    return Err(cannot_find(path)(io::Error::from_raw_os_error(libc::ELOOP)));
                }
                reached.pop();
                left.extend(names(&target));
            }
        }
        self.in_view(&reached).ok_or_else(|| {
            let volumes = Vec::from_iter(self.paths().iter().map(|path| show_path(path)));
            let (reached, volumes) = (show_path(&reached), volumes.join(", "));
            Failure::mistake(format!(
                "{reached} is outside the transaction's volumes ({volumes}): name it when they are \
                 first asked for"
            ))
            .into()
        })
    }

    fn in_view(&self, path: &Path) -> Option<PathBuf> {
        let Views { volumes, roots } = &*self.0;
        let (index, volume) =
            volumes.iter().enumerate().rfind(|(_, it)| path.starts_with(&it.path))?;
        let (pid, root) = (process::id(), roots[volume.channel].as_raw_fd());
        let mut shown = PathBuf::from(format!("/proc/{pid}/fd/{root}/{index}"));
        shown.extend(path.strip_prefix(&volume.path).ok()?);
        Some(shown)
    }

    fn paths(&self) -> Vec<PathBuf> {
        self.0.volumes.iter().map(|volume| volume.path.clone().into()).collect()
    }
}

impl Context {
    fn cover(&self, directories: &[PathBuf]) -> Result<Files> {
        let mut own = self.files.lock();
        if let Some(files) = &*own {
            return Ok(files.clone());
        }
        let (connection, tid) = (&self.connection, self.tid);
        let (base, directories) = match &self.place {
            Place::Top | Place::Apart(_) => (Base::Volumes, directories.to_vec()),
            Place::Under(Outer::Known(parent)) => {
                (Base::Parent(parent.tid), parent.cover(directories)?.paths())
            }
            Place::Under(Outer::Foreign(parent)) => {
                let volumes = service::volumes(connection, *parent)?;
                (Base::Parent(*parent), volumes.into_iter().map(PathBuf::from).collect())
            }
            Place::Served => (Base::Volumes, Vec::new()),
        };
        if directories.is_empty() {
            return Err(Failure::mistake(
                "there are no volumes: name one, and inside another program's transaction only one that \
                 it covers",
            )
            .into());
        }
        let (mounted, mut roots) = taskmaster::mount(connection, tid, &directories)?;
        let channels = roots.split_off(roots.len() / 2);
        let home = self.node.home().canonicalize().map_err(cannot_find(self.node.home()))?;
        // To refresh a copy is no commit of the user's.
        let has_copy =
            mounted.volumes.iter().any(|it| replicas::is_in_copy(it.path.as_ref(), &home));
        let attachment = Attachment {
            volumes: mounted.volumes.clone(),
            lock_wait: LOCK_WAIT,
            mapped_ids: mounted.mapped_ids,
            label: if has_copy { String::new() } else { self.label.clone() },
            base,
            fate: Fate::Apply,
            serializable: false,
            undoable: !has_copy,
            self_contained: false,
        };
        service::attach(
            connection,
            tid,
            attachment,
            &Vec::from_iter(channels.iter().map(AsFd::as_fd)),
        )?;
        if let Place::Apart(caller) = &self.place {
            service::keep_apart(connection, tid, caller.tid())?;
        }
        Ok(own.insert(Files(Arc::new(Views { volumes: mounted.volumes, roots }))).clone())
    }

    /// Fails for an early child that has used its parent's changes to files.
    pub(crate) fn check_apart(&self) -> Result<()> {
        let applies = matches!(self.place, Place::Apart(_)) && self.files.lock().is_some();
        if applies { service::check_apart(&self.connection, self.tid) } else { Ok(()) }
    }
}

fn cannot_find(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |error| Error::io(format!("cannot find {}", show_path(path)))(error)
}
