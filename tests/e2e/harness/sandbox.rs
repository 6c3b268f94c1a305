//! A scratch directory with a volume and a node of its own, which must leave nothing behind.

use std::cell::RefCell;
use std::ffi::{OsStr, OsString};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{chown, symlink};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::{env, fs, thread};

use libtx::{Connection, Node, mounts};
use nix::sys::signal::{self, Signal};
use nix::unistd::{Pid, geteuid};
use serde_json::Value;
use tempfile::TempDir;

use super::tree::RECENT_SECONDS;
use super::{Finished, Job, Tree, comes_true, process, wait_until};

/// In a script, `hold NAME` waits for the test: see [`Sandbox::held`].
const HOLD: &str =
    r#"hold() { : >"$SCRATCH/$1.held"; while [ -e "$SCRATCH/$1.held" ]; do sleep 0.01; done; }"#;

/// Nothing needs to own these ids.
pub const USER: u32 = 23456;
pub const SECOND_GROUP: u32 = 23457;

/// Scripts start in the volume, and find a directory outside it in `$SCRATCH`.
pub struct Sandbox {
    root: PathBuf,
    variables: Vec<(&'static str, OsString)>,
    /// A shell that keeps a mount namespace alive, and may mount in it.
    mounter: Option<RefCell<Child>>,
    directories: Vec<TempDir>,
    /// Where the names lead that were [moved](Self::move_to).
    elsewhere: Vec<PathBuf>,
    /// The test is root, and the commands run as [`USER`].
    drops_root: bool,
}

/// Something that waits until this file is removed.
pub struct Pause(PathBuf);

impl Sandbox {
    pub fn new() -> Self {
        let directory = tempfile::Builder::new().prefix("txn-test.").tempdir().unwrap();
        let root = directory.path().canonicalize().unwrap();
        for name in ["volume", "scratch", "pauses"] {
            fs::create_dir(root.join(name)).unwrap();
        }
        // The system's own programs come before any version manager's slow stand-ins.
        let mut path = vec![Self::program().parent().unwrap().to_owned(), "/usr/bin".into()];
        path.extend(env::split_paths(&env::var_os("PATH").unwrap()));
        let variables = vec![
            ("PATH", env::join_paths(path).unwrap()),
            ("TXN_HOME", root.join("state").into()),
            ("TXN_TEST_PAUSES", root.join("pauses").into()),
            ("SCRATCH", root.join("scratch").into()),
            ("LC_ALL", "C".into()),
            ("GIT_CONFIG_GLOBAL", "/dev/null".into()),
        ];
        let (directories, elsewhere) = (vec![directory], Vec::new());
        Self { root, variables, mounter: None, directories, elsewhere, drops_root: false }
    }

    /// One whose commands and node share a mount namespace, for [`mount`](Self::mount) to change.
    pub fn with_own_mounts() -> Self {
        let mut sandbox = Self::new();
        sandbox.renew_mounts();
        sandbox
    }

    /// One with its own mounts, in which root runs the commands as [`USER`]. Only they can reach
    /// its node.
    pub fn for_ordinary_user() -> Self {
        let mut sandbox = Self::new();
        sandbox.drops_root = true;
        sandbox.set("PATH", format!("{}:/usr/bin:/bin", sandbox.path("bin").display()));
        sandbox.set("HOME", sandbox.path("scratch"));
        for name in ["", "volume", "scratch", "pauses", "bin", "devices"] {
            sandbox.give_directory(&sandbox.path(name));
        }
        sandbox.renew_mounts();
        sandbox
    }

    /// Makes a directory for the user of the commands.
    fn give_directory(&self, path: &Path) {
        fs::create_dir_all(path).unwrap();
        if self.drops_root {
            chown(path, Some(USER), Some(USER)).unwrap();
        }
    }

    /// Turns `name`, which is empty or missing, into a link to a new directory in `parent`.
    pub fn move_to(&mut self, name: &str, parent: &Path) {
        let place = parent.join(name);
        self.give_directory(&place);
        fs::remove_dir(self.path(name)).ok();
        symlink(&place, self.path(name)).unwrap();
        self.elsewhere.push(place);
    }

    /// Gives later commands a new mount namespace, with what the test itself has mounted now.
    pub fn renew_mounts(&mut self) {
        if let Some(shell) = self.mounter.take() {
            shell.into_inner().wait().unwrap();
        }
        let mut unshare = Command::new("unshare");
        if !geteuid().is_root() {
            unshare.args(["--map-current-user", "--keep-caps"]);
        }
        unshare.args(["--mount", "sh"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        self.mounter = Some(unshare.current_dir("/").spawn().unwrap().into());
        // The user may be unable to open `/dev/fuse`, or to reach the programs where they are.
        let admit_user = format!(
            "mount -n --bind '{}' bin; mount -n -t tmpfs devices devices; cp -a /dev/fuse devices
             chmod 666 devices/fuse; mount -n --bind devices/fuse /dev/fuse",
            Self::program().parent().unwrap().display()
        );
        self.as_mounter(if self.drops_root { &admit_user } else { "true" });
    }

    /// Runs `mount` with `arguments`, in which paths are relative to the sandbox's root.
    pub fn mount(&self, arguments: &str) {
        self.as_mounter(&format!("mount -n {arguments}"));
    }

    /// Runs a script in the sandbox's root, with the right to mount and as the test's own user.
    #[track_caller]
    pub fn as_mounter(&self, command: &str) {
        let mut shell = self.mounter.as_ref().expect("it has its own mounts").borrow_mut();
        let (input, root) = (shell.stdin.as_mut().unwrap(), self.root.display());
        writeln!(input, "(set -e; cd '{root}'; {command}) >&2; echo $?").unwrap();
        let mut status = String::new();
        BufReader::new(shell.stdout.as_mut().unwrap()).read_line(&mut status).unwrap();
        assert_eq!(status, "0\n", "in a mount namespace: {command}");
    }

    pub fn program() -> PathBuf {
        env::var_os("TXN_TEST_PROGRAM").map_or(env!("CARGO_BIN_EXE_txn").into(), PathBuf::from)
    }

    /// Something that `tests/run` has put beside the program.
    pub fn staged(name: &str) -> String {
        let path = Self::program().with_file_name(name);
        assert!(path.exists(), "{} is missing: run the tests with tests/run", path.display());
        path.display().to_string()
    }

    /// Has the node keep each of `servers` running from its next start. Each is a name and a command.
    pub fn configure(&self, servers: &[(&str, &[&str])]) {
        let entry = |(name, command): &(&str, &[&str])| {
            format!("[[server]]\nname = {name:?}\ncommand = {command:?}\n")
        };
        libtx::durable::make_private(&self.path("state")).unwrap();
        fs::write(self.path("state/node.toml"), String::from_iter(servers.iter().map(entry)))
            .unwrap();
    }

    /// Puts a Python program in `$SCRATCH`, beside the module `network`, and starts it.
    pub fn start_networked(&self, program: &str, arguments: &[&str]) -> Job {
        fs::write(self.path("scratch/network.py"), include_str!("network.py")).unwrap();
        let path = self.path("scratch/program.py").display().to_string();
        fs::write(&path, program).unwrap();
        self.start(&[&["python3", &path], arguments].concat())
    }

    /// Sets a variable for all later commands, and so for a node that they start.
    pub fn set(&mut self, name: &'static str, value: impl AsRef<OsStr>) {
        self.variables.push((name, value.as_ref().into()));
    }

    /// Makes a directory on another file system than the volume's, which scripts find in `$OTHER`.
    pub fn add_other_file_system(&mut self) -> String {
        let directory =
            tempfile::Builder::new().prefix("txn-test.").tempdir_in("/dev/shm").unwrap();
        let path = directory.path().canonicalize().unwrap().to_str().unwrap().to_owned();
        self.directories.push(directory);
        self.set("OTHER", &path);
        self.sh(r#"[ "$(stat -c %d .)" != "$(stat -c %d "$OTHER")" ]"#);
        path
    }

    /// `name` is relative to the sandbox's root, which holds `volume`, `scratch` and `state`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    pub fn start(&self, words: &[&str]) -> Job {
        let mut command = Command::new(if self.mounter.is_some() { "nsenter" } else { "env" });
        if let Some(mounter) = &self.mounter {
            if !geteuid().is_root() {
                command.args(["--user", "--preserve-credentials"]);
            }
            command.args(["--mount", "--target", &mounter.borrow().id().to_string()]);
            if self.drops_root {
                let [user, group] = [USER, SECOND_GROUP].map(|id| id.to_string());
                command.args(["setpriv", "--reuid", &user, "--regid", &user, "--groups", &group]);
            }
            command.arg("env");
        }
        command.arg("-C").arg(self.path("volume")).args(words).env("PWD", self.path("volume"));
        Job::start(command.envs(self.variables.iter().cloned()))
    }

    /// Runs a script outside any transaction, and returns its output.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.start_sh(script).wait().ok()
    }

    pub fn start_sh(&self, script: &str) -> Job {
        self.start(&["bash", "-ec", &format!("{HOLD}\n{script}")])
    }

    #[track_caller]
    pub fn txn(&self, arguments: &[&str]) -> Finished {
        self.start(&[&["txn"], arguments].concat()).wait()
    }

    /// Runs a script under `txn run`.
    #[track_caller]
    pub fn run(&self, options: &[&str], script: &str) -> Finished {
        self.start_run(options, script).wait()
    }

    pub fn start_run(&self, options: &[&str], script: &str) -> Job {
        let script = format!("{HOLD}\n{script}");
        self.start(&[&["txn", "run"], options, &["--", "bash", "-ec", &script]].concat())
    }

    /// Starts a script under `txsh`, without `-e`.
    pub fn start_txsh(&self, script: &str) -> Job {
        self.start(&["txsh", "-c", &format!("{HOLD}\n{script}")])
    }

    /// Waits until `job` has reached `hold NAME`.
    #[track_caller]
    pub fn held(&self, job: &mut Job, name: &str) -> Pause {
        Pause::await_file(self.path(&format!("scratch/{name}.held")), job)
    }

    /// Makes the next process of the node that reaches the pause point `name` wait there.
    pub fn arm(&self, name: &str) {
        fs::write(self.path("pauses").join(name), "").unwrap();
    }

    /// Waits until a process has reached the armed point, which must be before `job` ends.
    #[track_caller]
    pub fn paused(&self, job: &mut Job, name: &str) -> Pause {
        Pause::await_file(self.path(&format!("pauses/{name}.reached")), job)
    }

    /// Empties the volume and fills it by `setup`. All that is new gets an old time, so that a
    /// comparison shows whose time a later script moves.
    #[track_caller]
    pub fn reset(&self, setup: &str) {
        self.sh("chmod -R u+rwX .; find . -mindepth 1 -delete");
        self.sh(setup);
        self.sh(&format!("find . -newermt @{RECENT_SECONDS} -exec touch -h -d @1000000000 {{}} +"));
    }

    pub fn tree(&self) -> Tree {
        self.tree_at("volume")
    }

    pub fn tree_at(&self, name: &str) -> Tree {
        let pid = self.mounter.as_ref().map_or(std::process::id(), |shell| shell.borrow().id());
        Tree::of(Path::new(&format!("/proc/{pid}/root{}", self.path(name).display())))
    }

    #[track_caller]
    pub fn json(&self, verb: &str) -> Value {
        serde_json::from_str(&self.txn(&[verb, "--json"]).ok()).unwrap()
    }

    #[track_caller]
    pub fn transactions(&self) -> Vec<Value> {
        self.json("list").as_array().unwrap().clone()
    }

    /// The number of the one transaction that is listed.
    #[track_caller]
    pub fn only_transaction(&self) -> String {
        let transactions = self.transactions();
        assert_eq!(transactions.len(), 1, "{transactions:?}");
        transactions[0]["id"].as_u64().unwrap().to_string()
    }

    #[track_caller]
    pub fn log_forces(&self) -> u64 {
        self.json("stats")["log_forces"].as_u64().unwrap()
    }

    pub fn node(&self) -> Node {
        Node::at(&self.path("state")).unwrap().started_by(Self::program())
    }

    /// Connects through libtx, to a node that has this sandbox's variables.
    pub fn connect(&self) -> Connection {
        self.txn(&["servers"]).ok();
        self.node().connect_if_running().unwrap().expect("the node has started")
    }

    /// The pid of each process of the running node.
    pub fn servers(&self) -> Vec<(String, i32)> {
        let connection = self.node().connect_if_running().unwrap().expect("the node is running");
        let processes = connection.processes().unwrap().into_iter();
        processes.map(|process| (process.name, process.pid)).collect()
    }

    pub fn pid_of(&self, name: &str) -> i32 {
        self.servers().into_iter().find(|(server, _)| server == name).expect("it is running").1
    }

    /// The processes that belong to this sandbox.
    pub fn processes(&self) -> Vec<i32> {
        let places = self.elsewhere.iter().chain([&self.root]);
        process::using(&places.map(PathBuf::as_path).collect::<Vec<_>>())
    }

    /// Kills the node and all other processes, those that start meanwhile too.
    pub fn kill_everything(&self) {
        wait_until("all its processes are dead", || {
            let pids = [self.node().pids(), self.processes()].concat();
            process::kill(&pids);
            pids.is_empty()
        });
    }

    /// Waits until only the node is left, holding no transaction, view or namespace.
    #[track_caller]
    pub fn assert_settles(&self) {
        wait_until("no transaction is listed", || self.transactions().is_empty());
        let mut left = Vec::new();
        let settled = comes_true(|| {
            let node: Vec<i32> = self.servers().into_iter().map(|(_, pid)| pid).collect();
            let strays: Vec<_> =
                self.processes().into_iter().filter(|pid| !node.contains(pid)).collect();
            left = process::describe(&strays);
            let files = node.into_iter().flat_map(process::open_files);
            let files = files.map(|file| file.to_string_lossy().into_owned());
            left.extend(files.filter(|file| file.ends_with("/fuse") || file.starts_with("mnt:")));
            left.is_empty()
        });
        assert!(settled, "left behind: {left:#?}");
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        for name in ["scratch", "pauses"] {
            fs::remove_dir_all(self.path(name)).ok();
        }
        let stopped = if self.drops_root {
            process::strike(&self.node().pids());
            Ok(())
        } else {
            self.node().stop()
        };
        let clean = thread::panicking() || comes_true(|| self.processes().is_empty());
        let strays = self.processes();
        let left = process::describe(&strays);
        for pid in strays {
            signal::kill(Pid::from_raw(pid), Signal::SIGKILL).ok();
        }
        if let Some(mut shell) = self.mounter.take().map(RefCell::into_inner) {
            shell.wait().ok();
        }
        for directory in &self.directories {
            Command::new("chmod").args(["-Rf", "u+rwX"]).arg(directory.path()).status().ok();
        }
        let diagnostics = fs::read(self.node().diagnostics()).unwrap_or_default();
        let diagnostics = String::from_utf8_lossy(&diagnostics);
        if thread::panicking() {
            return println!("node.log:\n{diagnostics}");
        }
        stopped.unwrap();
        assert!(clean, "processes were left behind: {left:#?}");
        assert!(!diagnostics.contains("panicked"), "a server met a bug:\n{diagnostics}");
        let mounted = mounts::own().unwrap().into_iter().find(|m| m.point.starts_with(&self.root));
        assert_eq!(mounted, None, "a mount was left behind");
    }
}

impl Pause {
    #[track_caller]
    fn await_file(file: PathBuf, job: &mut Job) -> Self {
        let name = file.file_name().unwrap().display().to_string();
        wait_until(&name, || {
            let ended = !job.is_running();
            let reached = file.exists();
            if ended && !reached {
                job.assert_running(&name);
            }
            reached
        });
        Self(file)
    }

    pub fn release(self) {
        fs::remove_file(self.0).unwrap();
    }
}
