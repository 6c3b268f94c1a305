//! Who may call a node, and what for.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use super::{Host, counter};
use crate::harness::{Sandbox, process, wait_until};

fn peers(sandbox: &Sandbox) -> Vec<Value> {
    serde_json::from_str(&sandbox.txn(&["peer", "list", "--json"]).ok()).unwrap()
}

fn address_of(caller: &Sandbox) -> String {
    peers(caller)[0]["address"].as_str().unwrap().into()
}

#[test]
fn nothing_listens_until_it_is_told_to_and_then_it_does_after_a_restart_and_while_idle() {
    let mut sandbox = Sandbox::new();
    sandbox.set("TXN_IDLE_MS", "1");
    assert_eq!(sandbox.run(&[], "txn servers | grep -c -e ^cm -e ^tm").ok(), "1\n");
    sandbox.txn(&["peer", "invite"]).fails(1, &["txn listen"]);
    sandbox.txn(&["listen", "nowhere"]).fails(1, &["nowhere", "HOST:PORT"]);

    let (host, caller) = (Host::in_sandbox(sandbox), Sandbox::new());
    host.pair_with(&caller, "far");
    let address = address_of(&caller);
    caller.txn(&["listen", &address]).fails(1, &[&address, "in use"]);
    host.txn(&["stop"]).ok();
    assert_eq!(peers(&caller)[0]["state"], "down");
    caller.run(&host.on("far"), "true").fails(125, &["far", &address, "refused"]);
    host.txn(&["start"]).ok();
    std::thread::sleep(std::time::Duration::from_millis(1500));
    caller.run(&host.on("far"), "touch file").ok();

    host.txn(&["listen", "--off"]).ok();
    assert!(TcpStream::connect(&address).is_err());
    wait_until("it exits when idle", || host.node().pids().is_empty());
}

#[test]
fn a_ticket_works_once_for_a_time_and_only_with_the_node_that_made_it() {
    let (host, first, second) = (Host::new(), Sandbox::new(), Sandbox::new());
    let ticket = host.ticket();
    assert!(!ticket.contains(char::is_whitespace));
    first.txn(&["peer", "add", "no/name", &ticket]).fails(1, &["name"]);
    first.txn(&["peer", "add", "far", &ticket[..60]]).fails(1, &["not a whole ticket"]);
    host.txn(&["peer", "add", "me", &ticket]).fails(1, &["own"]);
    first.txn(&["peer", "add", "far", &ticket]).ok();
    second.txn(&["peer", "add", "far", &ticket]).fails(1, &["used or has expired"]);
    let brief = host.txn(&["peer", "invite", "--expires", "0ms"]).ok();
    second.txn(&["peer", "add", "far", &brief]).fails(1, &["used or has expired"]);
    assert_eq!((peers(&host).len(), peers(&second).len()), (1, 0));

    let other = Host::new();
    first.txn(&["peer", "add", "far", &other.ticket()]).fails(1, &["another peer is called far"]);
    let misled = other.txn(&["peer", "invite", "--address", &address_of(&first)]).ok();
    second.txn(&["peer", "add", "far", &misled]).fails(1, &["another key"]);
    assert_eq!(host.sh(r#"stat -c %a "$TXN_HOME/cm/state""#), "600\n");
}

#[test]
fn pairing_goes_both_ways_and_only_allow_exec_lets_a_peer_run_anything() {
    let (near, far) = (Host::new(), Host::new());
    far.pair_with(&near, "far");
    let name = peers(&far)[0]["name"].as_str().unwrap().to_owned();
    far.run(&near.on(&name), "touch back").ok();
    assert_eq!(near.sh("ls"), "back\n");

    let mut job = near.start_run(&far.on("far"), "touch file; hold running");
    let _running = far.held(&mut job, "running");
    far.txn(&["listen", &address_of(&near)]).ok();
    job.wait().fails(125, &["far"]);
    near.run(&far.on("far"), "touch file").fails(125, &["on far", "--allow-exec"]);
    let refusal = near.connect().call::<()>("tm@far", None, &()).unwrap_err();
    assert!(refusal.to_string().contains("--allow-exec"), "{refusal}");
    assert_eq!((far.sh("ls"), &peers(&near)[0]["state"]), (String::new(), &"up".into()));
}

#[test]
fn removing_a_peer_ends_what_it_runs_and_keeps_it_out() {
    let caller = Sandbox::new();
    let host = Host::of(&caller, "far");
    let mut job = caller.start_run(&host.on("far"), "touch file; hold running");
    let _running = host.held(&mut job, "running");
    host.txn(&["peer", "remove", peers(&host)[0]["name"].as_str().unwrap()]).ok();
    job.wait().fails(125, &["far"]);
    host.assert_settles();
    caller.run(&host.on("far"), "touch file").fails(125, &["not a peer"]);
    assert_eq!(host.sh("ls"), "");
    caller.txn(&["peer", "remove", "far"]).ok();
    caller.run(&host.on("far"), "true").fails(125, &["no peer is called far"]);
}

#[test]
fn strangers_get_nothing_and_crowd_nobody_out() {
    let caller = Sandbox::new();
    let host = Host::of(&caller, "far");
    let (address, server) = (address_of(&caller), host.pid_of("cm"));
    for garbage in [&b"GET / HTTP/1.1\r\n\r\n"[..], &[0x16, 3, 1, 0xff, 0xff], &[0; 100_000]] {
        let mut stranger = TcpStream::connect(&address).unwrap();
        let mut answer = Vec::new();
        stranger.write_all(garbage).and_then(|()| stranger.read_to_end(&mut answer)).ok();
        assert!(answer.len() < 16, "{answer:?}");
    }
    let silent = Vec::from_iter((0..400).map(|_| TcpStream::connect(&address).unwrap()));
    caller.txn(&["stop"]).ok();
    caller.run(&host.on("far"), "touch file").ok();
    assert!(
        process::open_files(server).len() < 120
            && process::number(server, "status", "Threads") < 60
    );
    wait_until("all are cut off", || counter(&host, "strangers_refused") == 403);
    drop(silent);
}

#[test]
fn a_damaged_or_newer_key_file_is_refused_and_left_alone_and_local_work_goes_on() {
    let host = Host::new();
    let file = host.path("state/cm/state");
    let sound = std::fs::read(&file).unwrap();
    for (index, words) in [(0, ["format", "upgrade"]), (20, ["damaged", "backup"])] {
        host.txn(&["stop"]).ok();
        let mut changed = sound.clone();
        changed[index] ^= 2;
        std::fs::write(&file, &changed).unwrap();
        host.txn(&["peer", "list"]).fails(1, &words);
        host.run(&[], "touch file").ok();
        assert_eq!(std::fs::read(&file).unwrap(), changed);
    }
}
