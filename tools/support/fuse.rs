//! Mounting and unmounting the file service: by system call if that is allowed, and otherwise
//! through `fusermount3`.

use std::fs;
use std::io::ErrorKind;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use libtx::mounts::Mount;
use libtx::text::{show, show_path};
use libtx::{Error, Failure, Result, Tid, mounts, socket};
use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socketpair};
use rustix::process::{getegid, geteuid};
use txn_taskmaster::denial;

use super::process;

/// The absolute path of a mount point, found without entering it: its server may be dead.
pub fn resolve(mount_point: &Path) -> Result<PathBuf> {
    let cannot_find = || Error::io(format!("cannot find {}", show_path(mount_point)));
    let absolute = std::path::absolute(mount_point).map_err(cannot_find())?;
    if let (Some(parent), Some(name)) = (absolute.parent(), absolute.file_name()) {
        let path = fs::canonicalize(parent).map_err(cannot_find())?.join(name);
        if served_at(&path)?.is_some() {
            return Ok(path);
        }
    }
    fs::canonicalize(absolute).map_err(cannot_find())
}

/// The transaction that serves the topmost mount at `mount_point`.
pub fn served_at(mount_point: &Path) -> Result<Option<Tid>> {
    Ok(mounts::own()?.iter().rfind(|mount| mount.point == mount_point).and_then(Mount::served_by))
}

/// Returns the channel.
pub fn mount(mount_point: &Path, tid: Tid) -> Result<OwnedFd> {
    let source = mounts::service_source(tid);
    // fusermount3 too opens it with the user's own rights.
    let device = denial::open_fuse_device()?;
    let (fd, uid, gid) = (device.as_raw_fd(), geteuid().as_raw(), getegid().as_raw());
    let others = if uid == 0 { ",allow_other" } else { "" };
    let options =
        format!("fd={fd},rootmode=40000,user_id={uid},group_id={gid},default_permissions{others}");
    let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV;
    let kind = Some(mounts::VIEW_TYPE);
    match nix::mount::mount(Some(&*source), mount_point, kind, flags, Some(&*options)) {
        Ok(()) => return Ok(device.into()),
        Err(Errno::EPERM) if uid != 0 => {}
        Err(errno @ (Errno::EPERM | Errno::ENODEV | Errno::EINVAL | Errno::ENOSYS)) => {
            return Err(denial::fuse_mount(rustix::io::Errno::from_raw_os_error(errno as i32)));
        }
        Err(errno) => return Err(failure("mount on", mount_point, errno.desc())),
    }
    let pair = socketpair(AddressFamily::Unix, SockType::Stream, None, SockFlag::SOCK_CLOEXEC);
    let (ours, theirs) = pair.map_err(Error::io("cannot mount"))?;
    let mut command = Command::new("fusermount3");
    command.arg("-o").arg(format!("fsname={source},subtype=txn,default_permissions"));
    // It sends the channel back over the descriptor that this variable names.
    command.env("_FUSE_COMMFD", "0").stdin(theirs);
    run_helper(command, "mount on", mount_point)?;
    let (_, mut channel) =
        socket::receive(ours.as_fd(), &mut [0]).map_err(Error::io("cannot mount"))?;
    channel
        .pop()
        .ok_or_else(|| Failure::fault("cannot mount: fusermount3 sent no descriptor").into())
}

/// With `lazily`, also while programs are using it.
pub fn unmount(mount_point: &Path, lazily: bool) -> Result<()> {
    let flags = if lazily { MntFlags::MNT_DETACH } else { MntFlags::empty() };
    match nix::mount::umount2(mount_point, flags | MntFlags::UMOUNT_NOFOLLOW) {
        Ok(()) => Ok(()),
        Err(Errno::EPERM) => {
            let mut command = Command::new("fusermount3");
            command.arg(if lazily { "-uz" } else { "-u" }).stdin(Stdio::null());
            run_helper(command, "unmount", mount_point)
        }
        Err(errno) => Err(failure("unmount", mount_point, errno.desc())),
    }
}

fn run_helper(mut command: Command, verb: &str, mount_point: &Path) -> Result<()> {
    command
        .arg("--")
        .arg(mount_point)
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .env("LC_ALL", "C");
    match process::spawn(&mut command).and_then(|helper| helper.wait_with_output()) {
        Ok(output) if output.status.success() => Ok(()),
        Ok(output) => Err(failure(verb, mount_point, &show(output.stderr.trim_ascii()))),
        Err(error) if error.kind() == ErrorKind::NotFound => Err(failure(
            verb,
            mount_point,
            "an ordinary user needs fusermount3: install the package fuse3",
        )),
        Err(error) => Err(failure(verb, mount_point, &error.to_string())),
    }
}

fn failure(verb: &str, mount_point: &Path, cause: &str) -> Error {
    let remedy = if cause.contains(Errno::EBUSY.desc()) {
        "leave it and close its files, or end it under its programs with `txn abort`"
    } else if cause.contains("determine username") {
        "it serves only users who have a name: add this one to /etc/passwd"
    } else if cause.contains(Errno::EPERM.desc()) || cause.contains("failed: Permission denied") {
        denial::setuid_helper()
    } else {
        ""
    };
    let message = format!("cannot {verb} {}: {cause}\n{remedy}", show_path(mount_point));
    Failure::fault(message.trim_end()).into()
}
