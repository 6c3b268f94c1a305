//! The log manager as a process, used as any server may use it.

use std::fs;
use std::path::Path;

use libtx::services::lm::{self, Durability};
use libtx::{Class, Connection, Error, FailureKind, Node, Tid};

use crate::harness::{Sandbox, process, wait_until};

const TID: Tid = Tid::new(1, 1);

fn as_server(connection: Connection) -> Connection {
    connection.register("store", Class::NoState).unwrap();
    connection
}

fn append(connection: &Connection, data: &[u8], durability: Durability) -> libtx::Result<()> {
    lm::append(connection, TID, data, durability)?.wait()
}

fn records(connection: &Connection) -> Vec<Vec<u8>> {
    lm::read(connection).unwrap().into_iter().map(|record| record.data).collect()
}

#[test]
fn written_records_of_any_length_outlive_the_server_with_and_without_a_ring() {
    for setting in ["0", "1"] {
        let mut sandbox = Sandbox::new();
        sandbox.set("TXN_IO_URING", setting);
        let connection = as_server(sandbox.connect());
        let pid = sandbox.pid_of("lm");
        let written = [0, 100, 3 << 20].map(|length| vec![7; length]);
        written.iter().for_each(|data| append(&connection, data, Durability::Written).unwrap());
        let has_ring = process::open_files(pid).contains(&"anon_inode:[io_uring]".into());
        assert_eq!(lm::counters(&connection).unwrap()["log_uses_io_uring"], u64::from(has_ring));
        assert!(!has_ring || setting == "1");
        assert_eq!(sandbox.log_forces(), 0);
        process::kill(&[pid]);
        wait_until("it is replaced", || lm::counters(&connection).is_ok());
        assert!(records(&connection) == written);
    }
}

#[test]
fn a_client_with_no_service_name_is_refused() {
    let sandbox = Sandbox::new();
    let refused = append(&sandbox.connect(), b"x", Durability::Written);
    assert!(matches!(refused, Err(Error::Failed(failure)) if failure.kind == FailureKind::Mistake));
}

#[test]
fn records_that_arrive_during_one_force_share_the_next() {
    let sandbox = Sandbox::new();
    // A server that is still recovering would read the log, which forces it.
    sandbox.txn(&["start"]).ok();
    let connection = as_server(sandbox.connect());
    let force = || lm::append(&connection, TID, b"x", Durability::Forced).unwrap();
    sandbox.arm("lm-written");
    let mut pending = vec![force()];
    let reached = sandbox.path("pauses/lm-written.reached");
    wait_until("the first is written", || reached.exists());
    pending.extend((0..20).map(|_| force()));
    // The broker answers this only after it has passed those on.
    connection.counters().unwrap();
    fs::remove_file(reached).unwrap();
    pending.into_iter().for_each(|append| append.wait().unwrap());
    assert_eq!((sandbox.log_forces(), records(&connection).len()), (2, 21));
}

#[test]
fn a_full_disk_fails_an_append_and_loses_nothing() {
    let sandbox = Sandbox::with_own_mounts();
    fs::create_dir(sandbox.path("state")).unwrap();
    sandbox.mount("-t tmpfs -o size=2m,mode=700 small state");
    sandbox.txn(&["start"]).ok();
    let broker = &sandbox.json("servers")[0]["pid"];
    let home = format!("/proc/{broker}/root{}", sandbox.path("state").display());
    let node = Node::at(Path::new(&home)).unwrap();
    let connection = as_server(node.connect_if_running().unwrap().unwrap());
    append(&connection, b"before", Durability::Forced).unwrap();
    let refused = append(&connection, &vec![1; 4 << 20], Durability::Forced).unwrap_err();
    assert!(!refused.is_crash() && refused.to_string().contains("No space left"), "{refused}");
    assert_eq!(records(&connection), [b"before"]);
    sandbox.sh(r#"! cat /dev/zero >"$TXN_HOME/filler" 2>/dev/null"#);
    for _ in 0..100 {
        lm::release(&connection, TID, Durability::Forced).unwrap().wait().unwrap();
        append(&connection, &[2; 50_000], Durability::Written).unwrap();
    }
    assert!(records(&connection) == [[2; 50_000]]);
    sandbox.txn(&["stop"]).ok();
}
