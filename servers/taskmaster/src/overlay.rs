//! Mounting overlayfs for one volume.

use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use libtx::services::fs::Layers;
use libtx::text::show_path;
use libtx::{Error, Failure, Result, mounts};
use rustix::fs::{Mode, OFlags, open};
use rustix::io::Errno;
use rustix::mount::{
    FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsconfig_set_flag,
    fsconfig_set_string, fsmount, fsopen,
};

use crate::denial;
use crate::volumes::Plan;

/// With these, a directory can be renamed, hard links stay whole, and a change of attributes copies
/// no bytes. Each needs trusted attributes.
const EXACTNESS: [&str; 3] = ["redirect_dir", "index", "metacopy"];

/// Returns a mount that is not attached anywhere. `is_mapped` says that it is in a user namespace.
pub fn mount(
    plan: &Plan,
    index: usize,
    source: &str,
    layers: &Layers,
    is_mapped: bool,
) -> Result<OwnedFd> {
    let volume = Path::new(&plan.volumes[index].path);
    let doing = format!("cannot mount an overlay on {}", show_path(volume));
    // An option can hold neither a long path nor every character, so each leads through a descriptor.
    let open = |path: &Path| {
        open(path, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())
            .map_err(Error::io(&doing))
    };
    let layer = |name: String| open(&Path::new(&layers.directory).join(name));
    let directories = [
        ("lowerdir", open(volume)?),
        ("upperdir", layer(Layers::upper(index))?),
        ("workdir", layer(Layers::scratch(index))?),
    ];
    create(source, &directories, layers.is_trusted).map_err(|errno| {
        let is_below =
            |mount: &&mounts::Mount| mount.point.starts_with(volume) && mount.point != volume;
        let all = if is_mapped { mounts::own().unwrap_or_default() } else { Vec::new() };
        match all.iter().find(is_below) {
            Some(mount) if errno == Errno::INVAL => Failure::mistake(format!(
                "{doing}: {} is mounted in it, and then only root can: \
                 leave out --view, or name other volumes with -v",
                show_path(&mount.point)
            ))
            .into(),
            _ => denial::overlay_mount(&doing, errno),
        }
    })
}

fn create(
    source: &str,
    directories: &[(&str, OwnedFd)],
    is_trusted: bool,
) -> Result<OwnedFd, Errno> {
    let context = fsopen(mounts::OVERLAY_TYPE, FsOpenFlags::FSOPEN_CLOEXEC)?;
    let set = |key: &str, value: &str| fsconfig_set_string(&context, key, value);
    set("source", source)?;
    for (key, directory) in directories {
        set(key, &format!("/proc/self/fd/{}", directory.as_raw_fd()))?;
    }
    // Nothing counts before commit, which syncs all that it takes.
    fsconfig_set_flag(&context, "volatile")?;
    set("xino", "auto")?;
    set("nfs_export", "off")?;
    if is_trusted {
        EXACTNESS.iter().try_for_each(|key| set(key, "on"))?;
    } else {
        fsconfig_set_flag(&context, "userxattr")?;
        set("index", "off")?;
    }
    fsconfig_create(&context)?;
    fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())
}
