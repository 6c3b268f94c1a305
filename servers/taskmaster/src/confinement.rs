//! Making all that lies outside a transaction's volumes read-only, so that a stray write fails.

use std::collections::BTreeSet;
use std::os::fd::AsRawFd;
use std::path::{self, Path, PathBuf};
use std::{env, fs, io, mem};

use libtx::mounts::Mount;
use libtx::services::taskmaster;
use libtx::text::show_path;
use libtx::{Error, Failure, Result};
use nix::errno::Errno;
use nix::libc;
use nix::sched::{CloneFlags, unshare};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};
use rustix::mount::{MountFlags, mount};

use crate::scaffold::{self, copy_tree};
use crate::view::attach;
use crate::volumes::Plan;

/// Where programs keep scratch data. Each is replaced by an empty file system in memory.
const PRIVATE_DIRECTORIES: [&str; 2] = [TEMPORARY_DIRECTORY, "/dev/shm"];
pub const TEMPORARY_DIRECTORY: &str = "/tmp";

/// The source of a mount that says that a namespace is confined, to all namespaces made from it.
const MARK: &str = "txn-confined";

pub struct Confinement {
    writable: Vec<PathBuf>,
    /// What a private directory must not hide.
    needed: Vec<PathBuf>,
    network: bool,
}

/// Whether the process that has `mounts` runs under a confinement.
pub fn is_confined(mounts: &[Mount]) -> bool {
    mounts.iter().any(|mount| mount.source == MARK)
}

impl Confinement {
    /// The directories in `writable` stay as they are. What is `needed` stays visible, even below a
    /// private directory.
    pub fn new(writable: &[PathBuf], needed: &[PathBuf], network: bool) -> Result<Self> {
        let resolve = |path: &PathBuf| {
            let doing = format!("cannot leave {} writable", show_path(path));
            let resolved = fs::canonicalize(path).map_err(Error::io(&doing))?;
            if resolved == Path::new("/") {
                return Err(Failure::mistake(format!("{doing}: nothing would be confined")).into());
            }
            Ok(resolved)
        };
        let spellings = |path| [path::absolute(path), fs::canonicalize(path)];
        Ok(Self {
            writable: writable.iter().map(resolve).collect::<Result<_>>()?,
            needed: needed.iter().chain(writable).flat_map(spellings).flatten().collect(),
            network,
        })
    }

    /// Confines the private mount namespace that this process has entered. This comes just before
    /// the views of `plan` are shown, which are then all that is writable on disk.
    pub fn impose(&self, plan: &Plan) -> Result<()> {
        let directory = env::current_dir().ok();
        // A nested transaction writes its id maps there.
        let spared = self.writable.iter().map(PathBuf::as_path).chain([Path::new("/proc")]);
        let spared = spared.map(|path| Ok((path, copy_tree(path).map_err(cannot(path))?)));
        let spared = spared.collect::<Result<Vec<_>>>()?;
        make_all_read_only()?;
        for (path, tree) in spared {
            attach(&tree, path).map_err(cannot(path))?;
        }
        let volumes = plan.volumes.iter().map(|volume| Path::new(&volume.path));
        let volumes = volumes.chain(plan.remote_points());
        let needed = self.needed.iter().chain([&plan.home]).chain(&directory);
        let needed: Vec<&Path> = needed.map(PathBuf::as_path).chain(volumes).collect();
        for private in PRIVATE_DIRECTORIES.iter().flat_map(fs::canonicalize) {
            let spared = self.writable.iter().any(|path| private.starts_with(path));
            if !spared && !plan.shows_view_at(&private) && private != plan.home {
                replace(&private, &needed).map_err(cannot(&private))?;
            }
        }
        // Nothing in a transaction reads the task master's state.
        let place = plan.home.join(taskmaster::NAME);
        mount(MARK, &place, "tmpfs", MountFlags::RDONLY, None).map_err(cannot(&place))?;

        // The working directory may now lie under a mount.
        let replaced = PRIVATE_DIRECTORIES.iter().flat_map(fs::canonicalize);
        let remounted: Vec<PathBuf> = replaced.chain(self.writable.iter().cloned()).collect();
        if let Some(directory) = directory
            && remounted.iter().any(|path| directory.starts_with(path))
        {
            env::set_current_dir(&directory).map_err(cannot(&directory))?;
        }
        if !self.network {
            leave_network().map_err(Error::io("cannot set up a network namespace"))?;
        }
        Ok(())
    }
}

/// Lays an empty file system over `directory`, keeping those entries that lead to what is `needed`.
fn replace(directory: &Path, needed: &[&Path]) -> io::Result<()> {
    let names = needed.iter().filter_map(|path| path.strip_prefix(directory).ok()?.iter().next());
    let entries: BTreeSet<PathBuf> =
        names.filter(|name| *name != "..").map(|name| directory.join(name)).collect();
    scaffold::rebuild(entries, directory)
}

/// Also keeps out later mounts, which would arrive writable.
fn make_all_read_only() -> Result<()> {
    let attributes = libc::mount_attr {
        attr_set: libc::MOUNT_ATTR_RDONLY,
        attr_clr: 0,
        propagation: libc::MS_PRIVATE as _,
        userns_fd: 0,
    };
    let (root, flags, size) = (c"/".as_ptr(), libc::AT_RECURSIVE, size_of_val(&attributes));
    // SAFETY: the kernel only reads the path and the structure, whose size it is given.
    let result = unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            libc::AT_FDCWD,
            root,
            flags,
            &raw const attributes,
            size,
        )
    };
    match Errno::result(result) {
        Err(Errno::ENOSYS) => Err(Failure::fault("confinement needs Linux 5.12 or later").into()),
        result => result.map(drop).map_err(cannot(Path::new("/"))),
    }
}

/// Enters a network namespace that has only a loopback interface of its own.
fn leave_network() -> nix::Result<()> {
    unshare(CloneFlags::CLONE_NEWNET)?;
    let socket = socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
    // SAFETY: all zeroes is a valid `ifreq`, and the kernel only reads it.
    unsafe {
        let mut request: libc::ifreq = mem::zeroed();
        request.ifr_name[..2].copy_from_slice(&b"lo".map(|byte| byte as libc::c_char));
        request.ifr_ifru.ifru_flags = libc::IFF_UP as libc::c_short;
        Errno::result(libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS as _, &raw const request))
            .map(drop)
    }
}

fn cannot<E: Into<io::Error>>(path: &Path) -> impl FnOnce(E) -> Error {
    Error::io(format!("cannot confine the command at {}", show_path(path)))
}
