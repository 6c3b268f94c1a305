//! Nodes that share an etcd, and what outlives a machine.

pub mod etcd;
mod fleet;
mod membership;
mod nonblocking;
mod standby;

use self::etcd::Etcd;
use crate::harness::{Sandbox, wait_until};
use crate::peers::Host;

/// Makes the members `a`, `b` and so on, each with its labels.
fn cluster<const N: usize>(etcd: &Etcd, members: [(Sandbox, &str); N]) -> [Host; N] {
    let mut names = 'a'..;
    let hosts = members.map(|(sandbox, labels)| {
        let (host, name) = (Host::in_sandbox(sandbox), names.next().unwrap().to_string());
        join(&host, etcd, &["--name", &name, "--label", labels]);
        host
    });
    hosts
        .iter()
        .zip('a'..)
        .skip(1)
        .for_each(|(host, name)| host.pair_with(&hosts[0], &name.to_string()));
    hosts
}

fn plain_cluster<const N: usize>(etcd: &Etcd) -> [Host; N] {
    cluster(etcd, [(); N].map(|()| (Sandbox::new(), "all")))
}

fn join(host: &Host, etcd: &Etcd, options: &[&str]) -> String {
    host.listen_with(&[&["--allow-exec", "--etcd", &etcd.urls()], options].concat())
}

fn peers_of(host: &Host) -> Vec<serde_json::Value> {
    serde_json::from_str(&host.txn(&["peer", "list", "--json"]).ok()).unwrap()
}

#[track_caller]
fn await_log(host: &Host, words: &str, times: usize) {
    let log = || std::fs::read_to_string(host.node().diagnostics()).unwrap_or_default();
    wait_until(words, || log().matches(words).count() >= times);
}
