//! A scratch file system on a loop device, whose power can be cut. It needs root.
//!
//! A cut loses all that was not synced. It does not tear or reorder writes, as a real disk may.

use std::fs::{self, File, Permissions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{io, thread};

use tempfile::TempDir;

use super::{Job, comes_true, wait_until};

/// `EXT4_IOC_SHUTDOWN`, which is also `XFS_IOC_GOINGDOWN`, and its flag for writing nothing more.
const SHUT_DOWN: libc::Ioctl = libc::_IOR::<u32>(b'X' as u32, 125);
const NO_LOG_FLUSH: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    Ext4,
    /// It needs at least 300 MiB.
    Xfs,
}

pub struct Disk {
    image: PathBuf,
    point: PathBuf,
    /// The loop device, while it is mounted. The kernel frees it once nothing uses the mount.
    device: Option<String>,
    _directory: TempDir,
}

#[track_caller]
fn run(words: &[&str], path: &Path) -> String {
    Job::start(Command::new(words[0]).args(&words[1..]).arg(path)).wait().ok().trim().into()
}

impl Disk {
    /// Makes and mounts it. Its image is sparse, and no block is reserved for root.
    pub fn new(format: Format, mebibytes: u64) -> Self {
        let directory = tempfile::Builder::new().prefix("txn-disk.").tempdir().unwrap();
        let root = directory.path().canonicalize().unwrap();
        fs::set_permissions(&root, Permissions::from_mode(0o755)).unwrap();
        let (image, point) = (root.join("image"), root.join("mounted"));
        File::create(&image).unwrap().set_len(mebibytes << 20).unwrap();
        match format {
            Format::Ext4 => run(&["mkfs.ext4", "-q", "-m0", "-b4096", "-I256"], &image),
            Format::Xfs => run(&["mkfs.xfs", "-q"], &image),
        };
        fs::create_dir(&point).unwrap();
        let mut disk = Self { image, point, device: None, _directory: directory };
        disk.mount();
        disk
    }

    /// Where it is mounted. Any user can reach that.
    pub fn path(&self) -> &Path {
        &self.point
    }

    /// Drops all that was not synced, and fails every later call until [`reboot`](Self::reboot).
    #[track_caller]
    pub fn cut(&self) {
        let root = self.open_root().expect("the scratch disk is mounted at its path");
        // SAFETY: the call reads one `u32`, which outlives it.
        let result = unsafe { libc::ioctl(root.as_raw_fd(), SHUT_DOWN, &NO_LOG_FLUSH) };
        assert_eq!(result, 0, "cannot cut the power: {}", io::Error::last_os_error());
    }

    /// Opens its path, unless that leads to any other file system: a cut would stop that one.
    fn open_root(&self) -> Option<File> {
        let root = File::open(&self.point).ok()?;
        let number = root.metadata().ok()?.dev();
        let (major, minor) = (libc::major(number), libc::minor(number));
        let image = fs::read_to_string(format!("/sys/dev/block/{major}:{minor}/loop/backing_file"));
        (Path::new(image.ok()?.trim_end()) == self.image).then_some(root)
    }

    /// Mounts it afresh, always under another device number. Nothing may be using it any more.
    #[track_caller]
    pub fn reboot(&mut self) {
        let device = self.attach();
        self.unmount();
        self.mount_from(device);
    }

    /// Takes it out of every mount namespace, and leaves an empty directory. Files that are open
    /// stay usable.
    #[track_caller]
    pub fn unmount(&mut self) {
        if self.device.take().is_some() {
            run(&["umount", "--no-mtab", "--lazy"], &self.point);
            // Each mount namespace that was made meanwhile has a copy, which goes with the name.
            fs::remove_dir(&self.point).unwrap();
            fs::create_dir(&self.point).unwrap();
        }
    }

    /// Mounts it after [`unmount`](Self::unmount), once nothing uses the earlier mount.
    #[track_caller]
    pub fn mount(&mut self) {
        self.mount_from(self.attach());
    }

    fn attach(&self) -> String {
        run(&["losetup", "--find", "--show"], &self.image)
    }

    fn devices(&self) -> String {
        run(&["losetup", "--noheadings", "--output", "NAME", "--associated"], &self.image)
    }

    #[track_caller]
    fn mount_from(&mut self, device: String) {
        let is_free = comes_true(|| self.devices() == device);
        let mut mount = Command::new("mount");
        mount.args(["--no-mtab", &device]).arg(&self.point);
        let mounted = is_free.then(|| Job::start(&mut mount).wait());
        // While it is mounted, this only marks the device to be freed with the mount.
        run(&["losetup", "--detach"], Path::new(&device));
        mounted.expect("no process holds the scratch disk's earlier mount").ok();
        self.device = Some(device);
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        if self.device.is_some() {
            Command::new("umount").args(["--no-mtab", "--lazy"]).arg(&self.point).status().ok();
        }
        if !thread::panicking() {
            fs::remove_dir_all(&self.point).unwrap();
            wait_until("no process holds the scratch disk", || self.devices().is_empty());
        }
    }
}

mod as_root {
    use super::*;

    #[test]
    #[ignore = "needs root"]
    fn a_cut_loses_what_was_not_synced_and_keeps_the_rest() {
        for (format, mebibytes) in [(Format::Ext4, 16), (Format::Xfs, 300)] {
            let mut disk = Disk::new(format, mebibytes);
            let (kept, lost) = (disk.path().join("kept"), disk.path().join("lost"));
            fs::write(&kept, "kept").unwrap();
            run(&["sync", "--file-system"], &kept);
            let device = fs::metadata(&kept).unwrap().dev();
            fs::write(&lost, "lost").unwrap();
            disk.cut();
            assert!(fs::write(&kept, "too late").is_err());
            disk.reboot();
            assert_eq!(fs::read(&kept).unwrap(), b"kept");
            assert_ne!(fs::read(&lost).unwrap_or_default(), b"lost");
            assert_ne!(fs::metadata(&kept).unwrap().dev(), device);
        }
    }

    #[test]
    #[ignore = "needs root"]
    fn only_the_scratch_disk_itself_can_be_cut() {
        let [mut disk, other] = [(); 2].map(|()| Disk::new(Format::Ext4, 16));
        assert!(disk.open_root().is_some());
        run(&["mount", "--no-mtab", "--bind", other.path().to_str().unwrap()], disk.path());
        let covered = disk.open_root().is_none();
        run(&["umount", "--no-mtab", "--lazy"], disk.path());
        assert!(covered, "it took another disk for its own");
        disk.unmount();
        assert!(disk.open_root().is_none(), "it took the directory below for the disk");
    }
}
