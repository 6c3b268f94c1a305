//! A throwaway Debian machine: a root on a scratch disk, entered with `pivot_root` in namespaces of
//! its own. It is the only place where a test may cover `/`.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use tempfile::TempDir;

use crate::harness::cgroup::ControlGroup;
use crate::harness::disk::{Disk, Format};
use crate::harness::{Job, Sandbox, process, wait_until};

const BOOTSTRAP: &str = include_str!("bootstrap.sh");
const BOOT: &str = include_str!("boot.sh");
/// No namespace contains what these allow.
const WITHHELD: &str = "--bounding-set=-sys_module,-sys_time,-sys_rawio,-syslog,-audit_control,\
                        -mac_admin,-wake_alarm";

/// What a root is made of. Its tarball is kept in cargo's directory.
#[derive(Clone, Copy, Hash)]
pub struct Recipe {
    /// Empty for that of the real machine.
    pub suite: &'static str,
    pub included: &'static str,
    /// These lie in `/root/packages`, where commands start, beside txn's own.
    pub downloaded: &'static str,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Init {
    /// A bash that only waits.
    Shell,
    Systemd,
}

pub struct Machine {
    running: Option<Running>,
    disk: Disk,
    tarball: PathBuf,
    package: PathBuf,
    scratch: TempDir,
}

struct Running {
    init: i32,
    unshare: Job,
    group: Option<ControlGroup>,
}

/// One line for each fact about each file.
#[derive(Clone, PartialEq)]
pub struct Listing(BTreeSet<String>);

/// Runs on the real machine, for as long as it takes.
#[track_caller]
fn host(script: &str, arguments: &[&Path]) -> String {
    let mut bash = Command::new("bash");
    let output =
        bash.args(["-eo", "pipefail", "-c", script, "-"]).args(arguments).output().unwrap();
    assert!(output.status.success(), "{script}\n{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into()
}

impl Machine {
    /// It is switched off. txn's package, from `TXN_TEST_PACKAGE` or else made from the programs
    /// under test, is not installed yet.
    pub fn new(recipe: Recipe) -> Self {
        let scratch = tempfile::Builder::new().prefix("txn-machine.").tempdir().unwrap();
        let mut hasher = DefaultHasher::new();
        (recipe, BOOTSTRAP).hash(&mut hasher);
        let cache = Path::new(env!("CARGO_TARGET_TMPDIR"));
        fs::create_dir_all(cache).unwrap();
        let tarball = cache.join(format!("debian-{:016x}.tar", hasher.finish()));
        let [suite, included, downloaded] =
            [recipe.suite, recipe.included, recipe.downloaded].map(Path::new);
        host(BOOTSTRAP, &[&tarball, suite, included, downloaded]);
        let package = env::var_os("TXN_TEST_PACKAGE").map(PathBuf::from).unwrap_or_else(|| {
            let build = Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/deb"));
            let arguments = [build, &Sandbox::program().with_file_name(""), scratch.path()];
            host(r#"DPKG_DEB_COMPRESSOR_TYPE=none "$@""#, &arguments).trim_end().into()
        });
        let disk = Disk::new(Format::Ext4, 2048);
        let machine = Self { running: None, disk, tarball, package, scratch };
        machine.fill();
        machine
    }

    fn fill(&self) {
        let fill = r#"cd "$1"; tar -x --numeric-owner --xattrs -f "$2"; mkdir -p root/.local/state
                      cp "$3" root/packages/txn.deb; sync -f ."#;
        host(fill, &[self.disk.path(), &self.tarball, &self.package]);
    }

    /// Switches it off, and makes [`restore`](Self::restore) come back to what its disk holds now.
    pub fn save(&mut self) {
        self.halt();
        self.tarball = self.scratch.path().join("saved.tar");
        let save = r#"tar -c -C "$1" --numeric-owner --xattrs -H posix -f "$2" ."#;
        host(save, &[self.disk.path(), &self.tarball]);
    }

    /// Switches it off, and gives it a new disk.
    pub fn restore(&mut self) {
        self.halt();
        self.disk = Disk::new(Format::Ext4, 2048);
        self.fill();
    }

    pub fn boot(&mut self, init: Init) {
        assert!(self.running.is_none());
        let group = (init == Init::Systemd).then(ControlGroup::new);
        let pid_file = self.scratch.path().join("pid");
        fs::write(&pid_file, "").unwrap();
        let mut command = contained(group.as_ref());
        command.args(["unshare", "--mount", "--pid", "--uts", "--ipc", "--net", "--cgroup"]);
        command.args(["--kill-child", "sh", "-c", BOOT, "-"]).arg(self.disk.path()).arg(&pid_file);
        command.args(match init {
            Init::Shell => &["/bin/bash", "-c", "sleep infinity & wait"][..],
            Init::Systemd => &["/sbin/init"],
        });
        let mut unshare = Job::start(&mut command);
        let pid = || fs::read_to_string(&pid_file).ok()?.strip_suffix('\n')?.parse::<i32>().ok();
        wait_until("it has entered its root", || {
            unshare.assert_running("it had booted");
            pid().is_some_and(|pid| Path::new(&format!("/proc/{pid}/root/dev/throwaway")).exists())
        });
        self.running = Some(Running { init: pid().unwrap(), unshare, group });
        if init == Init::Systemd {
            self.sh("until [ -S /run/systemd/private ]; do sleep 0.1; done
                     systemctl is-system-running --wait || :");
        }
    }

    /// Ends all its processes at once, and loses no write.
    pub fn halt(&mut self) {
        if let Some(Running { init, unshare, group }) = self.running.take() {
            process::kill(&[init]);
            drop(unshare.wait());
            drop(group);
        }
    }

    /// Loses every write that was not synced, and all that was in memory.
    pub fn cut_power(&mut self) {
        self.disk.cut();
        self.halt();
        self.disk.reboot();
    }

    /// Has the disk keep what has been written so far, as it may at any time.
    pub fn write_back(&self) {
        host(r#"sync -f "$1""#, &[self.disk.path()]);
    }

    /// Starts a script as its root.
    pub fn start(&self, script: &str) -> Job {
        let running = self.running.as_ref().expect("it is running");
        let mut command = contained(running.group.as_ref());
        command.args(["nsenter", "--mount", "--pid", "--uts", "--ipc", "--net", "--cgroup"]);
        command.args(["--target", &running.init.to_string(), "/usr/bin/env", "-i", "HOME=/root"]);
        command.args(["PATH=/usr/sbin:/usr/bin", "DEBIAN_FRONTEND=noninteractive"]);
        command.args(["TXN_TEST_PAUSES=/dev/pauses", "bash", "-ec"]);
        let guard = "[ -e /dev/throwaway ] || exit 99; cd /root/packages";
        Job::start(command.arg(format!("{guard}\n{script}")))
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.start(script).wait().ok()
    }

    /// Starts a script, and waits until a process of a node has stopped at the pause point.
    #[track_caller]
    pub fn start_until(&self, point: &str, script: &str) -> Job {
        self.sh(&format!("chmod 777 /dev/pauses; : >/dev/pauses/{point}"));
        let init = self.running.as_ref().expect("it is running").init;
        let reached = PathBuf::from(format!("/proc/{init}/root/dev/pauses/{point}.reached"));
        let mut job = self.start(script);
        wait_until(point, || {
            job.assert_running(point);
            reached.exists()
        });
        job
    }

    /// All that is on its disk, but for root's `TXN_HOME`.
    pub fn listing(&self) -> Listing {
        let list = r#"cd "$1"; all() { find . -path ./root/.local/state -prune -o "$@"; }
            all -printf '%p: %y %m %U:%G %n %l\n%p: time %T@\n%p: inode %i\n'
            all -type f -print0 | xargs -0 cksum | sed -E 's/^([0-9]+ [0-9]+) (.*)/\2: data \1/'"#;
        Listing(host(list, &[self.disk.path()]).lines().map(String::from).collect())
    }
}

fn contained(group: Option<&ControlGroup>) -> Command {
    let mut command = Command::new("setpriv");
    command.arg(WITHHELD).args(group.iter().flat_map(|group| group.prefix()));
    command
}

impl Drop for Machine {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = fs::read(self.disk.path().join("root/.local/state/txn/node.log"));
            println!("node.log:\n{}", String::from_utf8_lossy(&log.unwrap_or_default()));
        }
        self.halt();
    }
}

impl Listing {
    #[track_caller]
    pub fn assert_same(&self, wanted: &Self, when: &str) {
        let line = |sign, line| format!("{sign} {line}\n");
        let missing = wanted.0.difference(&self.0).take(20).map(|fact| line('-', fact));
        let extra = self.0.difference(&wanted.0).take(20).map(|fact| line('+', fact));
        let differences: String = missing.chain(extra).collect();
        assert!(differences.is_empty(), "{when}, the tree is not as it should be:\n{differences}");
    }

    /// Without what differs between two runs of dpkg: inode numbers, the times after `start`, and the
    /// bytes of logs and of caches that hold such things.
    pub fn repeatable(mut self, start_seconds: f64) -> Self {
        let varies = ["./var/log/", "./var/cache/ldconfig/", "./var/cache/man/"];
        self.0.retain(|fact| {
            let time = fact.rsplit_once(": time ").and_then(|(_, time)| time.parse::<f64>().ok());
            !(fact.contains(": inode ")
                || time.is_some_and(|time| time >= start_seconds)
                || (fact.contains(": data ") && varies.iter().any(|path| fact.starts_with(path))))
        });
        self
    }
}
