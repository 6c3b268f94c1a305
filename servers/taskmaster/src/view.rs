//! Moving the calling process, which must have one thread, into a transaction's views.
//!
//! The steps are [`Namespace::enter`], [`Namespace::mount`], and, once the file server and the task
//! master have answered, [`Views::show`]. Until then no mount table lists a view.

use std::fs::{self, File};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::{env, io};

use libtx::services::fs::Layers;
use libtx::text::show_path;
use libtx::{Error, Failure, Result, Tid, mounts};
use nix::sched::{CloneFlags, unshare};
use rustix::fs::CWD;
use rustix::io::{Errno, fcntl_dupfd_cloexec};
use rustix::mount::{
    FsMountFlags, FsOpenFlags, MountAttrFlags, MountFlags, MountPropagationFlags, MoveMountFlags,
    OpenTreeFlags, UnmountFlags, fsconfig_create, fsconfig_set_flag, fsconfig_set_string, fsmount,
    fsopen, mount_change, mount_remount, move_mount, open_tree, unmount,
};
use rustix::process::{chroot, fchdir, getegid, geteuid};
use rustix::thread::{CapabilitySet, CapabilitySets, set_capabilities};

use crate::volumes::{Content, Layer, Plan};
use crate::{denial, overlay, scaffold};

/// The private mount namespace that this process has entered.
pub struct Namespace {
    mapped_ids: Option<(u32, u32)>,
}

/// File systems that are not yet visible anywhere.
pub struct Views<'a> {
    plan: &'a Plan,
    pub(crate) roots: Vec<OwnedFd>,
    /// Then each root is that of one volume. Otherwise it is that of a FUSE channel.
    are_overlays: bool,
}

impl Namespace {
    /// Enters a new mount namespace, in a new user namespace if this process may not mount.
    pub fn enter() -> Result<Self> {
        let unshare = |flags| unshare(flags).map_err(|no| Errno::from_raw_os_error(no as i32));
        let mapped_ids = match unshare(CloneFlags::CLONE_NEWNS) {
            Ok(()) => None,
            Err(Errno::PERM) => {
                let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
                unshare(CloneFlags::CLONE_NEWUSER)
                    .map_err(|errno| denial::user_namespace(errno, uid == 0))?;
                map_ids(uid, gid)
                    .map_err(|error| denial::powerless_user_namespace(error, uid == 0))?;
                unshare(CloneFlags::CLONE_NEWNS).map_err(|errno| match errno {
                    Errno::PERM | Errno::ACCESS => denial::powerless_user_namespace(errno, false),
                    _ => denial::mount_namespace(errno),
                })?;
                Some((uid, gid))
            }
            Err(errno) => return Err(denial::mount_namespace(errno)),
        };
        let inward_only = MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC;
        mount_change("/", inward_only).map_err(denial::mount_namespace)?;
        Ok(Self { mapped_ids })
    }

    /// For a process that had already joined a user namespace of txn's, which maps `mapped_ids`.
    pub fn within(self, mapped_ids: Option<(u32, u32)>) -> Self {
        Self { mapped_ids: self.mapped_ids.or(mapped_ids) }
    }

    /// The only user and group that are mapped, if there is a new user namespace.
    pub fn mapped_ids(&self) -> Option<(u32, u32)> {
        self.mapped_ids
    }

    /// A descriptor for the task master.
    pub fn descriptor(&self) -> Result<OwnedFd> {
        let file = File::open("/proc/self/ns/mnt");
        Ok(file.map_err(Error::io("cannot open /proc/self/ns/mnt"))?.into())
    }

    /// Makes the file systems that `plan` needs, and returns the channels to attach to the file
    /// server. Close them before touching a view: while a copy is open, the death of the server
    /// makes every access hang instead of fail.
    pub fn mount<'a>(&self, plan: &'a Plan, tid: Tid) -> Result<(Views<'a>, Vec<OwnedFd>)> {
        let source = mounts::view_source(tid);
        let mounted = (0..plan.channel_count + plan.remotes.len()).map(|_| self.mount_one(&source));
        let (roots, channels) = mounted.collect::<Result<_>>()?;
        Ok((Views { plan, roots, are_overlays: false }, channels))
    }

    /// Makes an overlayfs for each volume instead, on the `layers` that the file server has made.
    pub fn mount_overlays<'a>(
        &self,
        plan: &'a Plan,
        tid: Tid,
        layers: &Layers,
    ) -> Result<Views<'a>> {
        let source = mounts::view_source(tid);
        let mount = |index| overlay::mount(plan, index, &source, layers, self.mapped_ids.is_some());
        let roots = (0..plan.volumes.len()).map(mount).collect::<Result<_>>()?;
        Ok(Views { plan, roots, are_overlays: true })
    }

    /// Finds out whether FUSE can be mounted here, and leaves nothing mounted.
    pub fn try_mount(&self) -> Result<()> {
        self.mount_one("txn").map(drop)
    }

    /// Gives up the capabilities that came with a new user namespace, so that the program to be
    /// run is sought and opened with the user's own rights.
    pub fn drop_capabilities(self) -> Result<()> {
        if self.mapped_ids.is_none_or(|(uid, _)| uid == 0) {
            return Ok(());
        }
        let none = CapabilitySet::empty();
        let sets = CapabilitySets { effective: none, permitted: none, inheritable: none };
        set_capabilities(None, sets).map_err(Error::io("cannot drop capabilities"))
    }

    /// Returns the root of a new FUSE file system, and its channel.
    fn mount_one(&self, source: &str) -> Result<(OwnedFd, OwnedFd)> {
        // The kernel takes only a descriptor that was opened in the mounter's user namespace.
        let channel = OwnedFd::from(denial::open_fuse_device()?);
        let root = self.create(source, &channel).map_err(denial::fuse_mount)?;
        Ok((root, channel))
    }

    fn create(&self, source: &str, channel: &OwnedFd) -> Result<OwnedFd, Errno> {
        let context = fsopen(mounts::VIEW_TYPE, FsOpenFlags::FSOPEN_CLOEXEC)?;
        let set = |key: &str, value: &str| fsconfig_set_string(&context, key, value);
        set("source", source)?;
        set("subtype", mounts::VIEW_TYPE.trim_start_matches("fuse."))?;
        set("fd", &channel.as_raw_fd().to_string())?;
        set("rootmode", "40000")?;
        set("user_id", &geteuid().as_raw().to_string())?;
        set("group_id", &getegid().as_raw().to_string())?;
        fsconfig_set_flag(&context, "default_permissions")?;
        if self.mapped_ids.is_none() {
            fsconfig_set_flag(&context, "allow_other")?;
        }
        fsconfig_create(&context)?;
        fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())
    }
}

impl Views<'_> {
    /// Lays the views over the volumes, and enters the working directory again. Returns a
    /// descriptor of each file system, which lasts while that is open.
    pub fn show(self) -> Result<Vec<OwnedFd>> {
        let directory = self.directory_to_enter()?;
        let trees = self.take_trees()?;
        if let Some(point) = &self.plan.lent {
            let doing = format!("cannot make a place for {}", show_path(point));
            scaffold::make_way(point, &self.plan.home).map_err(Error::io(doing))?;
        }
        for (layer, tree) in self.plan.layers.iter().zip(trees) {
            lay(layer, &tree).map_err(cannot_mount(layer))?;
        }
        if let Some(directory) = directory {
            let doing = format!("cannot enter {} in the transaction", show_path(&directory));
            env::set_current_dir(&directory).map_err(Error::io(doing))?;
        }
        Ok(self.roots)
    }

    /// The working directory, if a layer is about to hide it.
    fn directory_to_enter(&self) -> Result<Option<PathBuf>> {
        let lost = || Error::io("cannot find the working directory");
        match env::current_dir() {
            Ok(directory) => Ok(self.plan.covers(&directory).then_some(directory)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                if !self.plan.covers(&fs::read_link("/proc/self/cwd").map_err(lost())?) {
                    return Ok(None);
                }
                // From there, `..` would lead to the real files.
                let message = "the working directory was in a volume and has been deleted: \
                               change to one that exists";
                Err(Failure::mistake(message).into())
            }
            Err(error) => Err(lost()(error)),
        }
    }

    /// A loose copy of what each layer shows, all taken before any layer hides something.
    fn take_trees(&self) -> Result<Vec<OwnedFd>> {
        let copy = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
        let take = |layer: &Layer| match layer.content {
            Content::Real | Content::State { .. } => {
                let whole = OpenTreeFlags::AT_RECURSIVE | OpenTreeFlags::AT_NO_AUTOMOUNT;
                open_tree(CWD, &layer.path, copy | whole)
            }
            Content::View { volume, .. } if self.are_overlays => {
                fcntl_dupfd_cloexec(&self.roots[volume], 0)
            }
            Content::View { volume, .. } | Content::Copy { volume } => {
                let root = &self.roots[self.plan.volumes[volume].channel];
                open_tree(root, volume.to_string(), copy)
            }
            Content::Remote { index } => {
                let root = &self.roots[self.plan.channel_count + index];
                open_tree(root, mounts::remote_name(self.plan.remotes[index].0), copy)
            }
        };
        if let Ok(trees) = self.plan.layers.iter().map(take).collect() {
            return Ok(trees);
        }
        let mut trees: Vec<Option<OwnedFd>> = Vec::new();
        for layer in &self.plan.layers {
            let real = (!layer.content.is_view()).then(|| take(layer));
            trees.push(real.transpose().map_err(cannot_mount(layer))?);
        }
        // Before Linux 6.15 only an attached mount can be copied. The state directory is a place
        // for them that always exists and that holds no volume.
        let doing = "cannot mount the transaction's views";
        let copied = if self.are_overlays { &[] } else { &self.roots[..] };
        for root in copied {
            attach(root, &self.plan.home).map_err(Error::io(doing))?;
        }
        let finish = |(layer, tree): (&Layer, Option<OwnedFd>)| {
            tree.map_or_else(|| take(layer), Ok).map_err(cannot_mount(layer))
        };
        let trees = self.plan.layers.iter().zip(trees).map(finish).collect();
        for _ in copied {
            unmount(&self.plan.home, UnmountFlags::DETACH).map_err(Error::io(doing))?;
        }
        trees
    }
}

fn lay(layer: &Layer, tree: &OwnedFd) -> Result<(), Errno> {
    attach_and_enter(tree, &layer.path)?;
    match layer.content {
        Content::View { flags, .. } | Content::State { flags } if !flags.is_empty() => {
            mount_remount(&layer.path, flags | MountFlags::BIND, "")
        }
        // A peer's files get no privileges on this machine.
        Content::Remote { .. } | Content::Copy { .. } => mount_remount(
            &layer.path,
            MountFlags::NOSUID | MountFlags::NODEV | MountFlags::BIND,
            "",
        ),
        _ => Ok(()),
    }
}

pub(crate) fn attach(tree: &OwnedFd, path: &Path) -> Result<(), Errno> {
    move_mount(tree, "", CWD, path, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH)
}

/// Paths start at the process's root, and never cross a mount that lies on that. So one there becomes the root.
pub(crate) fn attach_and_enter(tree: &OwnedFd, path: &Path) -> Result<(), Errno> {
    attach(tree, path)?;
    if path == Path::new("/") { fchdir(tree).and_then(|()| chroot(".")) } else { Ok(()) }
}

fn cannot_mount(layer: &Layer) -> impl FnOnce(Errno) -> Error {
    |errno| Error::io(format!("cannot mount {} in the transaction", show_path(&layer.path)))(errno)
}

fn map_ids(uid: u32, gid: u32) -> io::Result<()> {
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("{uid} {uid} 1"))?;
    fs::write("/proc/self/gid_map", format!("{gid} {gid} 1"))
}
