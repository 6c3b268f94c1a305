//! Why this machine will not give a transaction its namespaces or its mount, and what to do.
//!
//! One error number has many causes, so each diagnosis looks at the process and the machine.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use libtx::{Error, Failure, Result, mounts};
use rustix::fs::{StatVfsMountFlags, statvfs};
use rustix::io::Errno;
use rustix::thread::{CapabilitySet, capability_is_in_bounding_set, no_new_privs};

const DEVICE: &str = "/dev/fuse";

const APPARMOR: &str = "AppArmor restricts user namespaces, and no profile allows them for this \
    program: run `txn generate apparmor | sudo tee /etc/apparmor.d/txn`, then \
    `sudo apparmor_parser -r /etc/apparmor.d/txn` and `txn stop`";
const SECCOMP: &str = "a seccomp filter forbids it: start the container with `--cap-add SYS_ADMIN` \
    or `--security-opt seccomp=unconfined`, or remove the service's RestrictNamespaces= and \
    SystemCallFilter=";
const NO_SYS_ADMIN: &str = "the capability CAP_SYS_ADMIN is withheld, even from root: start the \
    container with `--cap-add SYS_ADMIN`, or add it to the service's CapabilityBoundingSet=";
const SECURITY_MODULE: &str = "AppArmor or SELinux forbids mounting: allow it for txn, or start \
    the container with `--security-opt apparmor=unconfined --security-opt label=disable`";

/// The kernel would not make a user namespace.
pub(crate) fn user_namespace(errno: Errno, is_root: bool) -> Error {
    let remedy = match errno {
        Errno::NOSPC if setting("user/max_user_namespaces") == Some(0) => {
            "they are turned off: as root, run `sysctl user.max_user_namespaces=16384`"
        }
        Errno::NOSPC => {
            "they are used up: as root, raise the sysctl user.max_user_namespaces; or they are \
             nested as deep as Linux allows: each nested transaction takes one of 33 levels"
        }
        // Root needs one only because it was refused a mount namespace.
        Errno::PERM | Errno::ACCESS | Errno::NOSYS | Errno::INVAL if is_root => mounting(),
        Errno::INVAL => "the kernel was built without user namespaces: run txn as root",
        Errno::PERM if setting("kernel/unprivileged_userns_clone") == Some(0) => {
            "they are off for ordinary users: as root, run \
             `sysctl kernel.unprivileged_userns_clone=1`"
        }
        Errno::ACCESS if apparmor_restricts() => APPARMOR,
        Errno::PERM | Errno::NOSYS if is_filtered() && !root_is_no_mount() => SECCOMP,
        Errno::PERM => {
            "Linux allows none in a chroot: run txn as root there, or enter it with pivot_root, \
             as systemd-nspawn does"
        }
        Errno::ACCESS => "AppArmor or SELinux forbids them: allow them for txn, or run it as root",
        _ => return Error::io("cannot make a user namespace")(errno),
    };
    denied("cannot make a user namespace", &errno.into(), remedy)
}

/// A new user namespace does not give the rights that it should.
pub(crate) fn powerless_user_namespace(error: impl Into<io::Error>, is_root: bool) -> Error {
    let error = error.into();
    let remedy = match Errno::from_io_error(&error) {
        Some(Errno::ROFS) => "/proc is read-only: mount it read-write",
        // To map root takes CAP_SETFCAP, so this root lacks that too.
        Some(Errno::PERM) if is_root => NO_SYS_ADMIN,
        _ if apparmor_restricts() => APPARMOR,
        _ if is_filtered() => SECCOMP,
        _ => SECURITY_MODULE,
    };
    denied("cannot use a new user namespace", &error, remedy)
}

pub(crate) fn mount_namespace(errno: Errno) -> Error {
    let remedy = match errno {
        Errno::INVAL => "/ is no mount point: before a chroot to DIR, run `mount --rbind DIR DIR`",
        Errno::NOSPC => {
            "they are turned off or used up: as root, raise the sysctl user.max_mnt_namespaces"
        }
        Errno::ACCESS => SECURITY_MODULE,
        _ => mounting(),
    };
    denied("cannot set up a mount namespace", &errno.into(), remedy)
}

pub fn open_fuse_device() -> Result<File> {
    let error = match File::options().read(true).write(true).open(DEVICE) {
        Ok(device) => return Ok(device),
        Err(error) => error,
    };
    let is_nodev = || statvfs(DEVICE).is_ok_and(|at| at.f_flag.contains(StatVfsMountFlags::NODEV));
    let is_closed = || fs::metadata(DEVICE).is_ok_and(|device| device.mode() & 0o6 != 0o6);
    let remedy = match Errno::from_io_error(&error) {
        Some(Errno::NOENT | Errno::NODEV | Errno::NXIO) => {
            "the device is missing: as root, run `modprobe fuse`, or start the container with \
             `--device /dev/fuse`"
        }
        Some(Errno::ACCESS) if is_nodev() => {
            "it is on a mount with the option nodev: as root, mount that again with `dev`"
        }
        Some(Errno::ACCESS) if is_closed() => {
            "its mode shuts you out: as root, run `chmod 666 /dev/fuse`, as most systems have it"
        }
        Some(Errno::ACCESS) => "AppArmor or SELinux forbids it: allow the device for txn",
        Some(Errno::PERM) => {
            "the control group's device policy forbids it: start the container with \
             `--device /dev/fuse`, or give the service `DeviceAllow=/dev/fuse`"
        }
        _ => return Err(Error::io("cannot open /dev/fuse")(error)),
    };
    Err(denied("cannot open /dev/fuse", &error, remedy))
}

pub fn fuse_mount(errno: Errno) -> Error {
    let remedy = match errno {
        Errno::NODEV => "the kernel lacks FUSE: as root, run `modprobe fuse`",
        Errno::NOSYS if is_filtered() => SECCOMP,
        Errno::NOSYS => "the kernel is too old: txn needs Linux 5.11 or later",
        Errno::PERM => mounting(),
        Errno::ACCESS => SECURITY_MODULE,
        Errno::INVAL => {
            "/dev/fuse is not the FUSE device: as root, make it again with \
             `mknod -m 666 /dev/fuse c 10 229`"
        }
        _ => return Error::io("cannot mount a FUSE file system")(errno),
    };
    denied("cannot mount a FUSE file system", &errno.into(), remedy)
}

pub(crate) fn overlay_mount(doing: &str, errno: Errno) -> Error {
    let remedy = match errno {
        Errno::NODEV => "the kernel lacks overlayfs: as root, run `modprobe overlay`",
        Errno::NOSYS if is_filtered() => SECCOMP,
        Errno::PERM => mounting(),
        Errno::ACCESS => SECURITY_MODULE,
        _ => {
            "overlayfs needs TXN_HOME on a local file system with extended attributes, and `dmesg` \
             may say more: move TXN_HOME, or leave out --view"
        }
    };
    denied(doing, &errno.into(), remedy)
}

/// Why `fusermount3`, which needs to be setuid root, was not allowed to mount.
pub fn setuid_helper() -> &'static str {
    if is_withheld(CapabilitySet::SYS_ADMIN) || is_filtered() {
        mounting()
    } else if no_new_privs() == Ok(true) {
        "fusermount3 is setuid, and no_new_privs disarms that: remove the service's \
         NoNewPrivileges=, or the container's `--security-opt no-new-privileges`"
    } else {
        "fusermount3 must be setuid root, outside any user namespace, and allowed by AppArmor or \
         SELinux to mount there: see to that, or run `txn mount` as root"
    }
}

/// What to add when a process that makes the namespaces has died without a word.
pub fn sudden_death() -> String {
    if is_filtered() { format!("\nit may be that {SECCOMP}") } else { String::new() }
}

/// Why a call that needs `CAP_SYS_ADMIN` gave `EPERM`.
fn mounting() -> &'static str {
    if is_withheld(CapabilitySet::SYS_ADMIN) {
        NO_SYS_ADMIN
    } else if is_filtered() {
        SECCOMP
    } else {
        SECURITY_MODULE
    }
}

fn is_withheld(capability: CapabilitySet) -> bool {
    capability_is_in_bounding_set(capability) == Ok(false)
}

fn is_filtered() -> bool {
    let status = fs::read("/proc/self/status").unwrap_or_default();
    status.split(|&byte| byte == b'\n').any(|line| line == b"Seccomp:\t2")
}

fn root_is_no_mount() -> bool {
    mounts::own().is_ok_and(|mounts| mounts.iter().all(|mount| mount.point != Path::new("/")))
}

fn apparmor_restricts() -> bool {
    setting("kernel/apparmor_restrict_unprivileged_userns") == Some(1)
}

fn setting(name: &str) -> Option<u64> {
    fs::read_to_string(format!("/proc/sys/{name}")).ok()?.trim().parse().ok()
}

fn denied(doing: &str, error: &io::Error, remedy: &str) -> Error {
    Failure::fault(format!("{doing}: {error}\n{remedy}")).into()
}
