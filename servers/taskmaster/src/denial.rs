//! Why this machine will not give a transaction its namespaces or its mount, and what to do.

use std::{fs, io};

use libtx::{Error, Failure};
use rustix::io::Errno;

/// A user namespace could not be made, or gives no rights.
pub fn user_namespace(error: impl Into<io::Error>) -> Error {
    let error = error.into();
    let remedy = user_namespace_remedy(Errno::from_io_error(&error), setting);
    denied("cannot set up a user namespace", &error, remedy)
}

pub fn mount_namespace(errno: Errno) -> Error {
    let remedy = match errno {
        Errno::INVAL => "/ is no mount point: before a chroot to DIR, run `mount --rbind DIR DIR`",
        Errno::NOSPC => "as root, raise the sysctl user.max_mnt_namespaces",
        _ => MOUNTING_FORBIDDEN,
    };
    denied("cannot set up a mount namespace", &errno.into(), remedy)
}

pub fn fuse_device(error: io::Error) -> Error {
    let remedy = match Errno::from_io_error(&error) {
        Some(Errno::NOENT | Errno::NODEV | Errno::NXIO) => {
            "as root, run `modprobe fuse`; start a container with `--device /dev/fuse`"
        }
        Some(Errno::ACCESS) => "as root, run `chmod 666 /dev/fuse`, as most systems have it",
        Some(Errno::PERM) => "a device policy forbids it: allow it, as with `--device /dev/fuse`",
        _ => return Error::io("cannot open /dev/fuse")(error),
    };
    denied("cannot open /dev/fuse", &error, remedy)
}

pub fn fuse_mount(errno: Errno) -> Error {
    let remedy = match errno {
        Errno::NODEV => "the kernel lacks FUSE: as root, run `modprobe fuse`",
        Errno::NOSYS => "txn needs Linux 5.11 or later, with no seccomp filter on fsopen(2)",
        Errno::PERM | Errno::ACCESS => MOUNTING_FORBIDDEN,
        Errno::INVAL => "check that /dev/fuse is the character device 10:229",
        _ => return Error::io("cannot mount a FUSE file system")(errno),
    };
    denied("cannot mount a FUSE file system", &errno.into(), remedy)
}

const MOUNTING_FORBIDDEN: &str = "a security policy (AppArmor, SELinux or seccomp) forbids \
    mounting: allow it for txn, or start the container with `--security-opt apparmor=unconfined \
    --security-opt seccomp=unconfined`";

fn user_namespace_remedy(
    errno: Option<Errno>,
    setting: impl Fn(&str) -> Option<u64>,
) -> &'static str {
    if errno == Some(Errno::NOSPC) {
        "user namespaces are off or used up: as root, raise the sysctl user.max_user_namespaces; \
         or they are nested as deep as Linux allows: each nested transaction takes one of 33 levels"
    } else if errno == Some(Errno::INVAL) {
        "the kernel was built without user namespaces: run txn as root"
    } else if setting("kernel/unprivileged_userns_clone") == Some(0) {
        "they are off for ordinary users: as root, run `sysctl kernel.unprivileged_userns_clone=1`"
    } else if setting("kernel/apparmor_restrict_unprivileged_userns") == Some(1) {
        "AppArmor restricts them: as root, give the txn program a profile with the rule `userns,`, \
         or run `sysctl kernel.apparmor_restrict_unprivileged_userns=0`"
    } else {
        "a chroot, a container or a security policy forbids them: run txn outside it or as root, \
         or start the container with `--cap-add SYS_ADMIN --device /dev/fuse`"
    }
}

fn setting(name: &str) -> Option<u64> {
    fs::read_to_string(format!("/proc/sys/{name}")).ok()?.trim().parse().ok()
}

fn denied(doing: &str, error: &io::Error, remedy: &str) -> Error {
    Failure::fault(format!("{doing}: {error}\n{remedy}")).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_remedy_names_the_setting_that_is_in_the_way() {
        let remedy = |errno, set: &str, value| {
            user_namespace_remedy(Some(errno), |name| name.ends_with(set).then_some(value))
        };
        assert!(remedy(Errno::NOSPC, "clone", 1).contains("max_user_namespaces"));
        assert!(remedy(Errno::PERM, "clone", 0).contains("unprivileged_userns_clone=1"));
        assert!(remedy(Errno::ACCESS, "_userns", 1).contains("AppArmor"));
        assert!(remedy(Errno::PERM, "_userns", 0).contains("container"));
    }
}
