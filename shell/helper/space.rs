//! The mount namespaces between which the shell moves. Short-lived children make them, since the
//! helper has to stay where it is.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{io, iter};

use libtx::services::fs::{self, Attachment, Volume};
use libtx::services::taskmaster;
use libtx::{Error, Node, Result, Tid, Transaction, mounts, starter};
use nix::sched::{CloneFlags, setns};
use rustix::fs::{Mode, OFlags, ResolveFlags, openat2};
use rustix::process::{WaitOptions, chroot, fchdir, getegid, geteuid, waitpid};
use txn_taskmaster::view::Namespace;
use txn_taskmaster::volumes::{self, Plan};

use crate::support::line::Line;
use crate::support::process;

/// A mount namespace, and the root directory to have in it.
pub struct Space {
    pub namespace: OwnedFd,
    pub root: OwnedFd,
}

/// Where the shell is between transactions.
pub struct Home {
    pub space: Space,
    /// A shell that may not mount gets one. It cannot return to the mount namespace that it began
    /// in, so `space` is then a copy of that, which goes on receiving its mounts.
    pub user: Option<UserNamespace>,
    mapped_ids: Option<(u32, u32)>,
}

pub struct UserNamespace {
    pub descriptor: OwnedFd,
    /// Where commands in it ask for a node, unless an outer shell's helper sees to that.
    pub starter: Option<OwnedFd>,
}

/// What a transaction is to cover.
pub struct Coverage<'a> {
    pub parent: Option<Tid>,
    pub directories: &'a [PathBuf],
    /// Where relative paths start.
    pub working_directory: OwnedFd,
    pub lock_wait: Duration,
}

impl Space {
    fn own() -> Result<Self> {
        let namespace = File::open("/proc/self/ns/mnt").map_err(cannot_open)?.into();
        let root = rustix::fs::open("/", OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        Ok(Self { namespace, root: root.map_err(cannot_open)? })
    }

    fn take_from(descriptors: &mut impl Iterator<Item = OwnedFd>) -> Result<Self> {
        Ok(Self { namespace: take(descriptors)?, root: take(descriptors)? })
    }

    pub fn open(&self, path: &Path, flags: OFlags) -> io::Result<OwnedFd> {
        let flags = flags | OFlags::CLOEXEC;
        Ok(openat2(&self.root, path, flags, Mode::empty(), ResolveFlags::IN_ROOT)?)
    }

    /// Fails unless the user may enter it.
    pub fn open_directory(&self, path: &Path) -> io::Result<OwnedFd> {
        self.open(&path.join("."), OFlags::PATH | OFlags::DIRECTORY)
    }
}

impl Home {
    /// `mapped` says that this process is in the shell's user namespace, and may mount there.
    pub fn make(node: &Node, mapped: bool) -> Result<Self> {
        let own_ids = mapped.then(|| (geteuid().as_raw(), getegid().as_raw()));
        let make = |line: &Line| {
            let ids = Namespace::enter()?.mapped_ids();
            let Space { namespace, root } = Space::own()?;
            let user = File::open("/proc/self/ns/user").map_err(cannot_open)?.into();
            let mut descriptors = vec![namespace, root, user];
            if ids.is_some() {
                descriptors.extend(starter::offer(node.home())?);
            }
            line.send(Ok(ids), &descriptors)
        };
        with_child(make, |line| {
            let (Some(ids), descriptors) = line.receive()? else {
                return Ok(Self { space: Space::own()?, user: None, mapped_ids: own_ids });
            };
            let mut descriptors = descriptors.into_iter();
            let (space, descriptor) =
                (Space::take_from(&mut descriptors)?, take(&mut descriptors)?);
            let user = UserNamespace { descriptor, starter: descriptors.next() };
            Ok(Self { space, user: Some(user), mapped_ids: Some(ids) })
        })
    }

    /// Makes a copy of `outer` that shows the views of `transaction`. The task master writes to
    /// `report` which processes it has ended there.
    pub fn make_views(
        &self,
        outer: &Space,
        node: &Node,
        transaction: &Transaction,
        coverage: &Coverage,
        report: BorrowedFd,
    ) -> Result<Space> {
        let (connection, tid) = (transaction.connection(), transaction.tid());
        let mapped_ids = self.mapped_ids;
        let mount = |line: &Line| {
            let joined = self.join(outer, &coverage.working_directory);
            joined.map_err(Error::io("cannot enter the shell's namespaces"))?;
            let plan = plan(coverage.parent, coverage.directories, node)?;
            let namespace = Namespace::enter()?.within(mapped_ids);
            let (views, channels) = namespace.mount(&plan, tid)?;
            let descriptors = iter::once(namespace.descriptor()?).chain(channels);
            line.send(Ok((plan.volumes(), plan.remotes())), &descriptors.collect::<Vec<_>>())?;
            line.receive::<()>()?;
            views.show()?;
            let Space { namespace, root } = Space::own()?;
            line.send(Ok(()), &[namespace, root])
        };
        with_child(mount, |line| {
            let ((volumes, remotes), descriptors) = line.receive::<(Vec<Volume>, Vec<_>)>()?;
            let mut descriptors = descriptors.into_iter();
            let namespace = take(&mut descriptors)?;
            let channels: Vec<OwnedFd> = descriptors.collect();
            let watched = taskmaster::watch(connection, tid, namespace.as_fd(), None, report)?;
            let attachment = Attachment {
                volumes,
                lock_wait: coverage.lock_wait,
                mapped_ids,
                label: transaction.label().into(),
                base: coverage.parent.map_or(fs::Base::Volumes, fs::Base::Parent),
                fate: fs::Fate::Apply,
                serializable: false,
                self_contained: false,
                undoable: true,
            };
            let attached =
                volumes::attach(connection, tid, attachment, &remotes, (&channels, None));
            drop(channels);
            watched.wait().and(attached)?;
            line.post(Ok(()));
            Space::take_from(&mut line.receive::<()>()?.1.into_iter())
        })
    }

    fn join(&self, space: &Space, working_directory: &OwnedFd) -> io::Result<()> {
        if let Some(user) = &self.user {
            setns(&user.descriptor, CloneFlags::CLONE_NEWUSER)?;
        }
        setns(&space.namespace, CloneFlags::CLONE_NEWNS)?;
        fchdir(&space.root)?;
        chroot(".")?;
        Ok(fchdir(working_directory)?)
    }
}

/// Plans in this process's own namespace.
pub fn plan(parent: Option<Tid>, directories: &[PathBuf], node: &Node) -> Result<Plan> {
    if directories.iter().any(|it| it.to_string_lossy().contains(":/") && !it.exists()) {
        let problem = "`begin` cannot cover a volume on peers: start the shell under `txn run -v`";
        return Err(libtx::Failure::mistake(problem).into());
    }
    match parent {
        Some(parent) => Plan::over_parent(parent, directories, node.home(), &mounts::own()?),
        None => Plan::new(directories, node.home(), &mounts::own()?),
    }
}

/// Runs `child` in a new process and `parent` here, and waits for both.
fn with_child<T>(
    child: impl FnOnce(&Line) -> Result<()>,
    parent: impl FnOnce(Line) -> Result<T>,
) -> Result<T> {
    let (pid, socket) = process::fork(|socket| {
        let line = Line(socket);
        child(&line).unwrap_or_else(|error| line.post::<()>(Err(error.into())));
        0
    })?;
    let result = parent(Line(socket));
    waitpid(Some(pid), WaitOptions::empty()).ok();
    result
}

fn take(descriptors: &mut impl Iterator<Item = OwnedFd>) -> Result<OwnedFd> {
    descriptors.next().ok_or_else(|| Error::Malformed("a descriptor is missing".into()))
}

fn cannot_open(error: impl Into<io::Error>) -> Error {
    Error::io("cannot open a namespace")(error)
}
