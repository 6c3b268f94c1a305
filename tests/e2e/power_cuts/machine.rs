//! A node and two volumes on scratch disks that lose their power together.

use std::fs::File;
use std::path::Path;

use crate::harness::disk::{Disk, Format};
use crate::harness::{Job, Sandbox, Tree, process};

#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub format: Format,
    /// Whether the state directory and the second volume have a disk of their own.
    pub state_apart: bool,
    pub ordinary_user: bool,
}

/// What a disk happened to write just before the cut, of all that nobody had synced.
#[derive(Clone, Copy, Debug)]
pub enum Writeback {
    Nothing,
    /// Names and attributes, but not the data.
    Journal,
    Everything,
}

pub struct Machine {
    pub sandbox: Sandbox,
    disks: Vec<Disk>,
    has_own_mounts: bool,
}

pub type Trees = [Tree; 2];

impl Machine {
    pub fn new(Layout { format, state_apart, ordinary_user }: Layout) -> Self {
        let count = if state_apart { 2 } else { 1 };
        let disks: Vec<_> = (0..count).map(|_| Disk::new(format, 512)).collect();
        let mut sandbox = if ordinary_user { Sandbox::for_ordinary_user() } else { Sandbox::new() };
        sandbox.move_to("volume", disks[0].path());
        sandbox.move_to("state", disks[count - 1].path());
        sandbox.move_to("second", disks[count - 1].path());
        // Scripts reach it as `../second`, whichever disk it is on.
        if state_apart {
            let link = disks[0].path().join("second");
            std::os::unix::fs::symlink(sandbox.path("second"), link).unwrap();
        }
        Self { sandbox, disks, has_own_mounts: ordinary_user }
    }

    pub fn trees(&self) -> Trees {
        ["volume", "second"].map(|name| self.sandbox.tree_at(name))
    }

    pub fn sync(&self) {
        self.disks.iter().for_each(|disk| write_back(disk.path(), Writeback::Everything));
    }

    /// Ends `job` and the node, whose processes are `node`, and cuts the power before they have
    /// exited. Returns once the disks are back, with whether the job had reported success.
    pub fn cut(&mut self, job: Option<Job>, node: &[i32], writeback: [Writeback; 2]) -> bool {
        let mut job = job;
        let running = job.as_mut().and_then(|job| job.is_running().then(|| job.pid()));
        process::strike(&node.iter().copied().chain(running).collect::<Vec<_>>());
        self.disks.iter().zip(writeback).for_each(|(disk, how)| write_back(disk.path(), how));
        self.disks.iter().for_each(Disk::cut);
        self.sandbox.kill_everything();
        let ended = job.map(Job::wait);
        self.disks.iter_mut().for_each(Disk::reboot);
        if self.has_own_mounts {
            self.sandbox.renew_mounts();
        }
        ended.is_some_and(|ended| ended.status.success())
    }
}

fn write_back(disk: &Path, how: Writeback) {
    match how {
        Writeback::Nothing => {}
        Writeback::Journal => {
            let file = File::create(disk.join("bystander")).unwrap();
            file.set_len(1).and_then(|()| file.sync_all()).unwrap();
        }
        Writeback::Everything => rustix::fs::syncfs(File::open(disk).unwrap()).unwrap(),
    }
}
