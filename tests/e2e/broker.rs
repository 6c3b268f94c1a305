//! The broker's transport: many requests at once, descriptors, limits, and clients that misbehave.

use std::fs::File;
use std::io::Write;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use libtx::wire::{self, MAX_BODY_BYTES, MAX_DESCRIPTORS, MAX_IN_FLIGHT, Order, ToBroker};
use libtx::{Class, Connection, Error, Pending, Refusal, Tid, bulk, socket};
use nix::sys::signal::Signal;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, connect};

use crate::harness::toy::{Ask, Diary};
use crate::harness::{Sandbox, process, wait_until};

fn with_toy() -> (Sandbox, Connection) {
    let sandbox = Sandbox::new();
    let connection = sandbox.connect();
    Diary::default().voteless(&sandbox, "toy", Class::NoState);
    (sandbox, connection)
}

/// A connection to the sandbox's node on which nothing has been said.
pub fn raw_socket(sandbox: &Sandbox) -> OwnedFd {
    let (kind, flags) = (SockType::SeqPacket, SockFlag::SOCK_CLOEXEC);
    let socket = nix::sys::socket::socket(AddressFamily::Unix, kind, flags, None).unwrap();
    connect(socket.as_raw_fd(), &UnixAddr::new(&sandbox.path("state/socket")).unwrap()).unwrap();
    socket
}

#[track_caller]
fn assert_served(connection: &Connection) {
    let pid: i32 = connection.call("toy", None, &Ask::Who).unwrap();
    assert_eq!(pid, std::process::id().cast_signed());
}

#[test]
fn the_most_and_largest_requests_in_flight_each_get_their_own_response() {
    let (_sandbox, connection) = with_toy();
    let sizes = || (0..MAX_IN_FLIGHT).map(|index| MAX_BODY_BYTES - 8 - index);
    let send = |size| connection.send("toy", None, &Ask::Bytes(size), &[]).unwrap();
    let pending: Vec<Pending<String>> = sizes().map(send).collect();
    for (pending, size) in pending.into_iter().zip(sizes()).rev() {
        assert_eq!(pending.wait().unwrap().len(), size);
    }
}

#[test]
fn descriptors_pass_both_ways_and_the_broker_keeps_none() {
    let (sandbox, connection) = with_toy();
    let pipe = |index| {
        let (reader, mut writer) = std::io::pipe().unwrap();
        write!(writer, "{index},").unwrap();
        reader
    };
    let pipes: Vec<_> = (0..MAX_DESCRIPTORS).map(pipe).collect();
    let descriptors: Vec<_> = pipes.iter().map(AsFd::as_fd).collect();
    let pending = connection.send("toy", None, &Ask::Concatenate, &descriptors).unwrap();
    let wanted: String = (0..MAX_DESCRIPTORS).map(|index| format!("{index},")).collect();
    assert_eq!(bulk::wait::<String>(pending).unwrap(), wanted);
    let broker = sandbox.pid_of("broker");
    let passing = |file: &str| file.starts_with("pipe:") || file.starts_with("/memfd:");
    wait_until("the broker has closed them", || {
        !process::open_files(broker).iter().any(|file| passing(file.to_str().unwrap()))
    });
}

#[test]
fn too_many_requests_are_refused_and_a_dead_servers_are_failed() {
    let sandbox = Sandbox::new();
    let connection = sandbox.connect();
    let toy = Diary::default().voteless(&sandbox, "toy", Class::NoState);
    let send = |_| connection.send("toy", None, &Ask::Keep, &[]).unwrap();
    let pending: Vec<Pending<()>> = (0..MAX_IN_FLIGHT).map(send).collect();
    assert!(matches!(send(0).wait(), Err(Error::Refused(Refusal::Busy))));
    assert_served(&sandbox.connect());
    toy.die();
    for pending in pending {
        assert!(matches!(pending.wait(), Err(Error::Refused(Refusal::ServerDied(_)))));
    }
}

#[test]
fn a_client_that_never_reads_is_disconnected_and_its_server_is_not() {
    let (sandbox, connection) = with_toy();
    let deaf = sandbox.connect();
    wait_until("it is disconnected", || {
        (0..256).any(|_| deaf.send::<String>("toy", None, &Ask::Bytes(1000), &[]).is_err())
    });
    assert_served(&connection);
}

#[test]
fn a_client_that_sends_garbage_harms_only_itself() {
    let (sandbox, connection) = with_toy();
    let before = sandbox.servers();
    let order = wire::encode(&ToBroker::Order(Order::Close { tid: Tid::new(1, 1) }));
    for garbage in [vec![0xff; 9], vec![3], vec![0; wire::MAX_FRAME_BYTES + 1], order] {
        let client = sandbox.connect();
        socket::send(client.as_fd(), &garbage, &[]).unwrap();
        assert!(matches!(client.counters(), Err(Error::Disconnected)));
        assert_served(&connection);
    }
    assert_eq!(sandbox.servers(), before);
}

#[test]
fn a_client_of_another_version_is_told_ours_and_disconnected() {
    let (sandbox, _connection) = with_toy();
    let client = raw_socket(&sandbox);
    socket::send(client.as_fd(), b"txn\0\xff\0\0\0", &[]).unwrap();
    let mut buffer = [0; 64];
    let (length, _) = socket::receive(client.as_fd(), &mut buffer).unwrap();
    assert_eq!(buffer[..length], wire::greeting());
    assert_eq!(socket::receive(client.as_fd(), &mut buffer).unwrap().0, 0);
}

#[test]
fn the_names_of_the_nodes_own_servers_cannot_be_taken() {
    let (sandbox, connection) = with_toy();
    process::kill(&[sandbox.pid_of("lm")]);
    for name in ["lm", "tm", "fs", "taskmaster", "broker", "toy"] {
        let result = connection.register(name, Class::NoState);
        assert!(matches!(result, Err(Error::Refused(Refusal::NameUnavailable(_)))), "{name}");
    }
}

#[test]
fn a_node_that_is_short_of_descriptors_turns_work_away_and_lives() {
    let sandbox = Sandbox::new();
    sandbox.sh("ulimit -n 400; txn servers");
    let connection = sandbox.connect();
    let before = sandbox.servers();

    let crowd: Vec<_> = (0..150).map(|_| raw_socket(&sandbox)).collect();
    assert_eq!(socket::receive(crowd[149].as_fd(), &mut [0; 64]).unwrap().0, 0);
    drop(crowd);
    wait_until("there is room again", || sandbox.node().connect_if_running().unwrap().is_some());

    // Requests for a server that is not ready wait in the broker, with their descriptors.
    let unready = sandbox.connect();
    unready.register("unready", Class::NoState).unwrap();
    let file = File::open("/dev/null").unwrap();
    let send = |_| connection.send("unready", None, &(), &[file.as_fd(); MAX_DESCRIPTORS]).unwrap();
    let mut pending: Vec<Pending<()>> = (0..10).map(send).collect();
    let error = pending.pop().unwrap().wait().unwrap_err();
    assert!(error.to_string().contains("too many open files"), "{error}");
    drop(unready);
    wait_until("the same servers are left", || sandbox.servers() == before);
}

#[test]
fn a_stalled_server_holds_up_only_its_own_requests() {
    let (sandbox, connection) = with_toy();
    let lm = sandbox.pid_of("lm");
    process::signal(lm, Signal::SIGSTOP);
    let request = "x".repeat(100_000);
    let send = |_| connection.send("lm", None, &request, &[]).unwrap();
    let pending: Vec<Pending<()>> = (0..100).map(send).collect();
    assert_served(&connection);
    process::signal(lm, Signal::SIGCONT);
    for pending in pending {
        assert!(matches!(pending.wait(), Err(Error::Failed(_))), "lm itself rejects the nonsense");
    }
    assert_eq!(sandbox.pid_of("lm"), lm);
}
