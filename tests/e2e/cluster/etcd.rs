//! A real etcd, on a loopback address of its own.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, Output};

use tempfile::TempDir;

use crate::harness::wait_until;

pub struct Etcd {
    directory: TempDir,
    members: Vec<Member>,
    /// What `etcdctl` needs to be let in.
    pub credentials: Vec<String>,
}

struct Member {
    url: String,
    arguments: Vec<String>,
    process: Option<Child>,
}

impl Etcd {
    pub fn new(size: usize) -> Self {
        Self::start_with(size, "http", &[], Vec::new())
    }

    /// It asks clients for a certificate. `directory` has `ca.pem`, and a `.pem` and a `.key` for `server` and for
    /// `client`.
    pub fn secured(directory: &Path) -> Self {
        let flag = |name, file| format!("--{name}={}", directory.join(file).display());
        let own = [
            flag("cert-file", "server.pem"),
            flag("key-file", "server.key"),
            flag("trusted-ca-file", "ca.pem"),
            "--client-cert-auth".into(),
        ];
        let credentials =
            [flag("cacert", "ca.pem"), flag("cert", "client.pem"), flag("key", "client.key")];
        Self::start_with(1, "https", &own, credentials.into())
    }

    fn start_with(size: usize, scheme: &str, extra: &[String], credentials: Vec<String>) -> Self {
        // No other program takes a port of this address while it is free.
        let [a, b, ..] = RandomState::new().hash_one(0).to_le_bytes();
        let host =
            if scheme == "https" { SECURED_HOST.into() } else { format!("127.{}.{b}.1", a | 1) };
        let ports = Vec::from_iter((0..2 * size).map(|_| TcpListener::bind((&*host, 0)).unwrap()));
        let addresses = Vec::from_iter(ports.into_iter().map(|it| it.local_addr().unwrap()));
        let all =
            Vec::from_iter((0..size).map(|it| format!("e{it}=http://{}", addresses[size + it])));
        let member = |index: usize| {
            let (url, peer) = (format!("{scheme}://{}", addresses[index]), addresses[size + index]);
            let words = format!(
                "--name e{index} --listen-client-urls {url} --advertise-client-urls {url} \
                 --listen-peer-urls http://{peer} --initial-advertise-peer-urls http://{peer} \
                 --initial-cluster {} --bcrypt-cost 4",
                all.join(",")
            );
            let arguments =
                words.split(' ').map(String::from).chain(extra.iter().cloned()).collect();
            Member { url, arguments, process: None }
        };
        let (directory, members) = (tempfile::tempdir().unwrap(), (0..size).map(member).collect());
        let mut etcd = Self { directory, members, credentials };
        (0..size).for_each(|index| etcd.start(index));
        etcd.await_quorum();
        etcd
    }

    pub fn start(&mut self, index: usize) {
        let log = File::create(self.directory.path().join(format!("{index}.log"))).unwrap();
        let mut command = Command::new("etcd");
        command.args(&self.members[index].arguments).current_dir(&self.directory).stderr(log);
        // Debian builds it for more architectures than its makers vouch for.
        command.env("ETCD_UNSUPPORTED_ARCH", std::env::consts::ARCH.replace("aarch64", "arm64"));
        self.members[index].process = Some(command.spawn().expect("etcd is installed"));
    }

    pub fn kill(&mut self, index: usize) {
        if let Some(mut process) = self.members[index].process.take() {
            process.kill().and_then(|()| process.wait()).unwrap();
        }
    }

    pub fn await_quorum(&self) {
        wait_until("etcd answers", || self.control(&["get", "probe"]).status.success());
    }

    pub fn urls(&self) -> String {
        Vec::from_iter(self.members.iter().map(|member| &*member.url)).join(",")
    }

    fn control(&self, words: &[&str]) -> Output {
        let mut command = Command::new("etcdctl");
        command.args(["--command-timeout=1s", "--endpoints", &self.urls()]).args(&self.credentials);
        command.args(words).env("ETCDCTL_API", "3").output().expect("etcdctl is installed")
    }

    /// `words` must be safe to repeat.
    #[track_caller]
    pub fn ask(&self, words: &[&str]) -> String {
        let mut output = self.control(words);
        wait_until(&format!("etcd has done {words:?}"), || {
            output.status.success() || {
                output = self.control(words);
                false
            }
        });
        String::from_utf8(output.stdout).unwrap()
    }

    /// The values of the decisions that it holds.
    pub fn decisions(&self) -> Vec<String> {
        let text = self.ask(&["get", "--prefix", "/txn/ballots/"]);
        text.lines().filter(|line| ["commit", "abort"].contains(line)).map(String::from).collect()
    }
}

/// A certificate has to name it.
pub const SECURED_HOST: &str = "127.0.77.1";

impl Drop for Etcd {
    fn drop(&mut self) {
        (0..self.members.len()).for_each(|index| self.kill(index));
    }
}
