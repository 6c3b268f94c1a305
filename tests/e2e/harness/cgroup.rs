//! A scratch control group, below the one that the test runs in. It needs root.

use std::fs;
use std::path::Path;
use std::process::Command;

use libtx::mounts;
use tempfile::TempDir;

use super::comes_true;

pub struct ControlGroup(TempDir);

impl ControlGroup {
    pub fn new() -> Self {
        let mounts = mounts::own().unwrap();
        let top = mounts.iter().find(|mount| mount.file_system == "cgroup2");
        let groups = fs::read_to_string("/proc/self/cgroup").unwrap();
        let own = groups.lines().find_map(|line| line.strip_prefix("0::/"));
        let (top, own) = top.zip(own).expect("cgroup2 is mounted");
        let mut builder = tempfile::Builder::new();
        Self(builder.prefix("txn-test.").tempdir_in(top.point.join(own)).unwrap())
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// Words that run the command which follows them in this group.
    pub fn prefix(&self) -> [&str; 4] {
        ["sh", "-ec", r#"echo $$ >"$0/cgroup.procs"; exec "$@""#, self.path().to_str().unwrap()]
    }
}

impl Drop for ControlGroup {
    fn drop(&mut self) {
        let mut remove = Command::new("find");
        remove.arg(self.path()).args(["-depth", "-type", "d", "-delete"]);
        let removed = comes_true(|| remove.output().unwrap().status.success());
        assert!(removed || std::thread::panicking(), "processes are left in {:?}", self.path());
    }
}
