//! Planning what a transaction's mount namespace shows: a view over each volume, and over that,
//! everything that was mounted below the volume, so that no mount is hidden.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};

use libtx::mounts::{Mount, OVERLAY_TYPE};
use libtx::services::fs::{self as files, Attachment, Remote, Volume};
use libtx::services::replicas;
use libtx::text::show_path;
use libtx::wire::MAX_DESCRIPTORS;
use libtx::{Connection, Error, Failure, Result, Tid};
use rustix::fs::{Access, AtFlags, CWD, FileType, StatxFlags, access, makedev, statx};
use rustix::io::Errno;
use rustix::mount::MountFlags;
use rustix::process::geteuid;

const SYSTEM_DIRECTORIES: [&str; 3] = ["/dev", "/proc", "/sys"];

/// File systems whose files are interfaces to the kernel, not stored data.
const PSEUDO_FILE_SYSTEMS: &str = "autofs binder binfmt_misc bpf cgroup cgroup2 configfs cpuset \
    debugfs devpts devtmpfs efivarfs functionfs fuse.lxcfs fusectl hugetlbfs mqueue nfsd nsfs \
    pidfs proc pstore resctrl rpc_pipefs securityfs selinuxfs smackfs sysfs tracefs";

/// The mounts to make.
#[derive(Debug)]
pub struct Plan {
    /// Each comes after those that it lies under.
    pub(crate) layers: Vec<Layer>,
    pub(crate) volumes: Vec<Volume>,
    /// One for each device.
    pub(crate) channel_count: usize,
    /// Each has a slot, and a channel after those. One that is `None` is the parent's in that slot.
    pub(crate) remotes: Vec<(usize, Option<Remote>)>,
    pub(crate) home: PathBuf,
    /// Where the only remote volume is shown, if that is [lent](Self::add_lent).
    pub(crate) lent: Option<PathBuf>,
}

#[derive(Debug)]
pub(crate) struct Layer {
    pub path: PathBuf,
    pub content: Content,
}

#[derive(Debug)]
pub(crate) enum Content {
    /// A view of the volume with this index, under the restrictions of the real mount.
    View { volume: usize, flags: MountFlags },
    /// A view of the remote volume with this index.
    Remote { index: usize },
    /// A second view of the volume with this index, which is the copy of a replicated one.
    Copy { volume: usize },
    /// What is there now, with all that is mounted below it.
    Real,
    /// The node's state, which is real too. It is read-only, so that a command which sweeps through
    /// the volume cannot take the log, history and open work with it.
    State { flags: MountFlags },
}

impl Content {
    pub fn is_view(&self) -> bool {
        matches!(self, Self::View { .. } | Self::Remote { .. } | Self::Copy { .. })
    }
}

/// What is found at a path.
#[derive(Clone, Copy)]
struct Site {
    mount_id: u64,
    device: u64,
    inode: u64,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Directory,
    File,
    /// A socket or a device, or a directory that is closed to this user.
    Other,
}

/// Why a path needs a decision. Where there are several reasons, the first of these counts.
#[derive(Clone, Copy, PartialEq)]
enum Reason {
    Untransacted,
    Requested,
    MountPoint,
}

/// What the plan so far shows below a path.
#[derive(Clone, Copy, PartialEq)]
enum Region {
    Outside,
    View {
        mount_id: u64,
    },
    /// Real, and inside a volume: a writable mount below it needs a view.
    Real,
    /// Real, with all that is mounted below it.
    Untransacted,
}

impl Plan {
    /// Plans views of `directories`, given this process's `mounts` and its node's `home`.
    pub fn new(directories: &[PathBuf], home: &Path, mounts: &[Mount]) -> Result<Self> {
        Self::with_copies(directories, &[], home, mounts)
    }

    /// Also of the `copies` of replicated volumes, which nobody may name as a directory.
    pub fn with_copies(
        directories: &[PathBuf],
        copies: &[PathBuf],
        home: &Path,
        mounts: &[Mount],
    ) -> Result<Self> {
        let (directories, home) = resolve(directories, home)?;
        let in_copy = directories.iter().find(|it| replicas::is_in_copy(it, &home));
        in_copy.map_or(Ok(()), |directory| Err(in_state(directory, &home)))?;
        Self::decide(&[&directories, copies].concat(), home, mounts, examine)
    }

    /// Plans views for a child of `parent`, in which this process runs. They cover all of the
    /// parent's volumes, so that the child's abort leaves the parent as it was. Each of
    /// `directories` must lie in one.
    pub fn over_parent(
        parent: Tid,
        directories: &[PathBuf],
        home: &Path,
        mounts: &[Mount],
    ) -> Result<Self> {
        if mounts.iter().any(|it| it.view_of == Some(parent) && it.file_system == OVERLAY_TYPE) {
            return Err(mistake(format!(
                "transaction {parent} has the overlay view, and so can have no child: run it \
                 without --view, or start an independent transaction with `txn run --top`"
            )));
        }
        let (directories, home) = resolve(directories, home)?;
        Self::inherit(parent, &directories, home, mounts, examine)
    }

    /// Also shows `remote` at `point`.
    pub fn add_remote(&mut self, remote: Remote, point: &Path) -> Result<()> {
        let point = resolve_point(&remote.peer, point)?;
        self.add_remote_at(remote, point)
    }

    /// Also shows the volume at `copy`, which is that of `peers`, at `point`.
    pub fn add_copy(&mut self, copy: &Path, peers: &str, point: &Path) -> Result<()> {
        let point = resolve_point(peers, point)?;
        self.check_point(peers, &point).and_then(|()| self.lay_copy(copy, point))
    }

    fn lay_copy(&mut self, copy: &Path, path: PathBuf) -> Result<()> {
        let volume = self.volumes.iter().position(|volume| volume.path == copy);
        let volume = volume.ok_or_else(|| cannot_cover(copy)(ErrorKind::NotFound.into()))?;
        self.layers.push(Layer { path, content: Content::Copy { volume } });
        Ok(())
    }

    /// Shows `remote` at the path that it has on its own machine, which need not exist on this one.
    pub fn add_lent(&mut self, remote: Remote) -> Result<()> {
        let path = Path::new(&remote.directory);
        let resolve =
            |start: &Path| Some(start.canonicalize().ok()?.join(path.strip_prefix(start).ok()?));
        let point = path
            .ancestors()
            .find_map(resolve)
            .ok_or_else(|| mistake("the path is not absolute".into()))?;
        let point = PathBuf::from_iter(&point);
        self.lent = Some(point.clone());
        self.add_remote_at(remote, point)
    }

    fn check_point(&self, peer: &str, point: &Path) -> Result<()> {
        let shown = show_path(point);
        let volumes = self.volumes.iter().map(|volume| Path::new(&volume.path));
        let needed =
            Vec::from_iter(volumes.chain(SYSTEM_DIRECTORIES.map(Path::new)).chain([&*self.home]));
        if needed.iter().any(|path| path.starts_with(point))
            || point.starts_with(&self.home)
            || self
                .remote_points()
                .any(|other| other.starts_with(point) || point.starts_with(other))
        {
            return Err(mistake(format!(
                "cannot show a volume of {peer} at {shown}: choose a directory that holds no other volume, \
                 lies in no remote one, and is apart from TXN_HOME"
            )));
        }
        Ok(())
    }

    fn add_remote_at(&mut self, remote: Remote, point: PathBuf) -> Result<()> {
        self.check_point(&remote.peer, &point)?;
        if self.channel_count + self.remotes.len() + 1 >= MAX_DESCRIPTORS {
            return Err(mistake("there are too many volumes: name fewer, and wider ones".into()));
        }
        let slot = self.remotes.iter().map(|(slot, _)| slot + 1).max().unwrap_or(0);
        self.lay_remote(slot, Some(remote), point);
        Ok(())
    }

    fn lay_remote(&mut self, slot: usize, remote: Option<Remote>, path: PathBuf) {
        self.layers.push(Layer { path, content: Content::Remote { index: self.remotes.len() } });
        self.remotes.push((slot, remote));
    }

    pub(crate) fn remote_points(&self) -> impl Iterator<Item = &Path> {
        let layers = self
            .layers
            .iter()
            .filter(|it| matches!(it.content, Content::Remote { .. } | Content::Copy { .. }));
        layers.map(|layer| &*layer.path)
    }

    pub fn remotes(&self) -> &[(usize, Option<Remote>)] {
        &self.remotes
    }

    pub fn volumes(&self) -> &[Volume] {
        &self.volumes
    }

    /// Whether `path` leads somewhere else once the plan is carried out.
    pub(crate) fn covers(&self, path: &Path) -> bool {
        self.layers.iter().any(|layer| path.starts_with(&layer.path))
    }

    pub(crate) fn shows_view_at(&self, path: &Path) -> bool {
        let top = self.layers.iter().rfind(|layer| path.starts_with(&layer.path));
        top.is_some_and(|layer| layer.content.is_view())
    }

    fn inherit(
        parent: Tid,
        directories: &[PathBuf],
        home: PathBuf,
        mounts: &[Mount],
        examine: impl Fn(&Path) -> io::Result<Site>,
    ) -> Result<Self> {
        // A volume is a directory in the root of its channel. Any other mount of a view is one that
        // the parent's command made.
        let is_volume =
            |mount: &&Mount| mount.view_of == Some(parent) && mount.root.iter().count() == 2;
        let (mut volumes, mut copies): (Vec<&Mount>, Vec<(&Path, &Mount)>) = Default::default();
        for mount in mounts.iter().filter(is_volume) {
            let visible = match examine(&mount.point) {
                Err(error) if is_unreachable(&error) => false,
                site => site.map_err(cannot_cover(&mount.point))?.mount_id == mount.id,
            };
            match volumes.iter().find(|volume| volume.root == mount.root) {
                None if visible => volumes.push(mount),
                Some(first) if visible && replicas::is_in_copy(&first.point, &home) => {
                    copies.push((&first.point, mount))
                }
                _ => {}
            }
        }
        let is_covered = |id| volumes.iter().any(|volume| volume.id == id);
        for directory in directories {
            let id = examine(directory).map_err(cannot_cover(directory))?.mount_id;
            if !is_covered(id) && copies.iter().all(|(_, mount)| mount.id != id) {
                return Err(mistake(format!(
                    "cannot cover {}: it is outside the volumes of transaction {parent}, in which \
                     this one would be nested: name one of those with -v, or start an independent \
                     transaction with `txn run --top`",
                    show_path(directory)
                )));
            }
        }
        // What the parent does not cover is passed through, as a read-only mount is.
        let pass_through = |mount: &Mount| Mount {
            read_only: mount.read_only || !is_covered(mount.id) || mount.remote_slot().is_some(),
            ..mount.clone()
        };
        let mounts: Vec<Mount> = mounts.iter().map(pass_through).collect();
        let local = volumes.iter().filter(|volume| volume.remote_slot().is_none());
        let points: Vec<PathBuf> = local.map(|volume| volume.point.clone()).collect();
        let mut plan = Self::decide(&points, home, &mounts, examine)?;
        for (slot, volume) in volumes.iter().filter_map(|it| Some((it.remote_slot()?, it))) {
            plan.lay_remote(slot, None, volume.point.clone());
        }
        copies
            .into_iter()
            .try_for_each(|(copy, mount)| plan.lay_copy(copy, mount.point.clone()))?;
        Ok(plan)
    }

    /// Examines only what lies in a volume, since any other mount may be one that hangs.
    fn decide(
        directories: &[PathBuf],
        home: PathBuf,
        mounts: &[Mount],
        examine: impl Fn(&Path) -> io::Result<Site>,
    ) -> Result<Self> {
        let mut reasons = BTreeMap::new();
        reasons.extend(mounts.iter().map(|mount| (&*mount.point, Reason::MountPoint)));
        for directory in directories {
            check_request(directory, &home)?;
            reasons.insert(directory, Reason::Requested);
        }
        let untransacted = SYSTEM_DIRECTORIES.map(Path::new).into_iter().chain([&*home]);
        reasons.extend(untransacted.map(|path| (path, Reason::Untransacted)));

        let mounts: HashMap<u64, &Mount> = mounts.iter().map(|mount| (mount.id, mount)).collect();
        let (layers, volumes, remotes) = Default::default();
        let mut plan =
            Self { layers, volumes, channel_count: 0, remotes, home: home.clone(), lent: None };
        let mut enclosing: Vec<(&Path, Region)> = Vec::new();
        for (path, reason) in reasons {
            enclosing.retain(|(above, _)| path.starts_with(above));
            let around = enclosing.last().map_or(Region::Outside, |(_, region)| *region);
            if reason != Reason::Requested
                && matches!(around, Region::Outside | Region::Untransacted)
            {
                continue;
            }
            let site = match examine(path) {
                // It is out of reach, or under a later mount, outside the transaction too.
                Err(error) if reason != Reason::Requested && is_unreachable(&error) => continue,
                site => site.map_err(cannot_cover(path))?,
            };
            let mount = mounts.get(&site.mount_id).copied();
            let Some(region) = choose(path, reason, around, site, mount)? else { continue };
            match (region, mount) {
                (Region::View { .. }, Some(mount)) => plan.add_view(path, site, mount),
                (_, Some(mount)) if path == home => {
                    let content =
                        Content::State { flags: restrictions(mount) | MountFlags::RDONLY };
                    plan.layers.push(Layer { path: path.into(), content });
                }
                _ if matches!(around, Region::View { .. }) => {
                    plan.layers.push(Layer { path: path.into(), content: Content::Real });
                }
                _ => {}
            }
            enclosing.push((path, region));
        }
        if plan.channel_count > MAX_DESCRIPTORS {
            return Err(mistake(format!(
                "the volumes span {} file systems, and the limit is {MAX_DESCRIPTORS}: \
                 name smaller directories with -v",
                plan.channel_count
            )));
        }
        Ok(plan)
    }

    fn add_view(&mut self, path: &Path, site: Site, mount: &Mount) {
        let sibling = self.volumes.iter().find(|volume| volume.device == site.device);
        let channel = sibling.map_or(self.channel_count, |volume| volume.channel);
        self.channel_count = self.channel_count.max(channel + 1);
        let content = Content::View { volume: self.volumes.len(), flags: restrictions(mount) };
        self.layers.push(Layer { path: path.into(), content });
        let Site { device, inode, .. } = site;
        self.volumes.push(Volume { path: path.into(), device, inode, channel });
    }
}

/// Has the file server serve `channels`, which were mounted for a plan that has `remotes`. A `line` leads to
/// the one that is lent.
pub fn attach(
    connection: &Connection,
    tid: Tid,
    attachment: Attachment,
    remotes: &[(usize, Option<Remote>)],
    (channels, line): (&[OwnedFd], Option<BorrowedFd>),
) -> Result<()> {
    let (local, remote) = channels.split_at(channels.len().saturating_sub(remotes.len()));
    files::attach(connection, tid, attachment, &Vec::from_iter(local.iter().map(AsFd::as_fd)))?;
    let mut relays = remotes.iter().zip(remote);
    relays.try_for_each(|(it, channel)| {
        files::relay(connection, tid, it.clone(), None, (channel.as_fd(), line))
    })
}

fn resolve(directories: &[PathBuf], home: &Path) -> Result<(Vec<PathBuf>, PathBuf)> {
    let resolve = |path: &PathBuf| fs::canonicalize(path).map_err(cannot_cover(path));
    let directories = directories.iter().map(resolve).collect::<Result<_>>()?;
    Ok((directories, fs::canonicalize(home).map_err(Error::io("cannot resolve TXN_HOME"))?))
}

fn resolve_point(peer: &str, point: &Path) -> Result<PathBuf> {
    let shown = show_path(point);
    let doing = format!("cannot show a volume of {peer} at {shown}, which must be a directory");
    fs::canonicalize(point.join("")).map_err(Error::io(doing))
}

fn check_request(directory: &Path, home: &Path) -> Result<()> {
    if directory.starts_with(home) && !replicas::is_in_copy(directory, home) {
        return Err(in_state(directory, home));
    }
    match SYSTEM_DIRECTORIES.iter().any(|system| directory == Path::new(system)) {
        true => Err(not_storage(directory)),
        false => Ok(()),
    }
}

/// What to show at `path`, or `None` if the region around it already does.
fn choose(
    path: &Path,
    reason: Reason,
    around: Region,
    site: Site,
    mount: Option<&Mount>,
) -> Result<Option<Region>> {
    let shown = show_path(path);
    let view = Region::View { mount_id: site.mount_id };
    let is_pseudo =
        |mount: &Mount| PSEUDO_FILE_SYSTEMS.split(' ').any(|name| name == mount.file_system);
    Ok(Some(match (reason, mount) {
        (Reason::Untransacted, _) => Region::Untransacted,
        (Reason::Requested, _) if site.kind != Kind::Directory => {
            return Err(mistake(format!(
                "cannot cover {shown}: it is not a directory that you may enter"
            )));
        }
        (Reason::Requested, _) if around == view => return Ok(None),
        (Reason::Requested, None) => {
            return Err(mistake(format!(
                "cannot cover {shown}: its mount is not in the mount table; \
                 for a chroot, first run `mount --rbind DIR DIR` on the new root"
            )));
        }
        (Reason::Requested, Some(mount)) if is_pseudo(mount) => return Err(not_storage(path)),
        (Reason::Requested, _) => view,
        // The mount that the table lists here lies under a later one.
        (Reason::MountPoint, None) => return Ok(None),
        (Reason::MountPoint, Some(mount)) if mount.point != path => return Ok(None),
        (Reason::MountPoint, Some(mount)) => match site.kind {
            _ if mount.read_only || is_pseudo(mount) => Region::Real,
            Kind::Other => Region::Real,
            Kind::Directory => view,
            Kind::File => {
                return Err(mistake(format!(
                    "cannot cover {shown}: it is a single file mounted inside a volume; \
                     unmount it, make it read-only, or use -v to name volumes that leave it out"
                )));
            }
        },
    }))
}

fn restrictions(mount: &Mount) -> MountFlags {
    let flag = |option| match option {
        "nosuid" => MountFlags::NOSUID,
        "nodev" => MountFlags::NODEV,
        "noexec" => MountFlags::NOEXEC,
        "nosymfollow" => MountFlags::NOSYMFOLLOW,
        _ => MountFlags::empty(),
    };
    let read_only = mount.read_only.then_some(MountFlags::RDONLY);
    mount.options.split(',').map(flag).chain(read_only).collect()
}

fn examine(path: &Path) -> io::Result<Site> {
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
    let wanted = StatxFlags::TYPE | StatxFlags::INO | StatxFlags::UID | StatxFlags::MNT_ID;
    let (status, open_to_us) = match statx(CWD, path, flags, wanted) {
        // Another user's FUSE mount answers only a call that asks for nothing.
        Err(Errno::ACCESS) => (statx(CWD, path, flags, StatxFlags::empty())?, false),
        status => (status?, true),
    };
    let may_enter =
        || status.stx_uid == geteuid().as_raw() || access(path, Access::EXEC_OK).is_ok();
    let kind = match FileType::from_raw_mode(status.stx_mode.into()) {
        FileType::Directory if open_to_us && may_enter() => Kind::Directory,
        FileType::RegularFile if open_to_us => Kind::File,
        _ => Kind::Other,
    };
    let device = makedev(status.stx_dev_major, status.stx_dev_minor);
    Ok(Site { mount_id: status.stx_mnt_id, device, inode: status.stx_ino, kind })
}

fn is_unreachable(error: &io::Error) -> bool {
    use ErrorKind::{NotADirectory, NotFound, PermissionDenied};
    matches!(error.kind(), NotFound | NotADirectory | PermissionDenied)
}

fn cannot_cover(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |error| Error::io(format!("cannot cover {}", show_path(path)))(error)
}

fn in_state(directory: &Path, home: &Path) -> Error {
    mistake(format!(
        "cannot cover {}: it is in the state directory {}; \
         choose another directory, or set TXN_HOME to one elsewhere",
        show_path(directory),
        show_path(home)
    ))
}

fn not_storage(path: &Path) -> Error {
    mistake(format!(
        "cannot cover {}: its files belong to the kernel and cannot be rolled back; \
         use -v to name an ordinary directory",
        show_path(path)
    ))
}

fn mistake(message: String) -> Error {
    Failure::mistake(message).into()
}

#[cfg(test)]
mod tests;
