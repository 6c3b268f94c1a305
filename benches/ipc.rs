//! A round trip between two processes: over a socket of their own, through the broker, and through a
//! channel.

mod support;

use std::env;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::Command;

use libtx::Transaction;
use support::{READ_ONLY, Stand};

fn main() {
    if env::var_os("TXN_BENCH_ECHO").is_some() {
        return echo();
    }
    let stand = Stand::new(&[READ_ONLY]);
    let (mut socket, theirs) = UnixStream::pair().unwrap();
    let own = env::current_exe().unwrap();
    let mut peer =
        Command::new(own).env("TXN_BENCH_ECHO", "").stdin(OwnedFd::from(theirs)).spawn().unwrap();
    let connection = stand.connect();
    let transaction = Transaction::begin(&stand.node, &connection, "ipc").unwrap();
    let mut channel = connection.channel(READ_ONLY, transaction.tid()).unwrap();

    let mut direct = |count: u64| {
        for number in 0..count {
            let mut answer = [0; 8];
            socket.write_all(&number.to_ne_bytes()).unwrap();
            socket.read_exact(&mut answer).unwrap();
            assert_eq!(u64::from_ne_bytes(answer), number);
        }
    };
    let brokered = |tid| {
        let connection = connection.clone();
        move |count: u64| {
            (0..count)
                .for_each(|n| assert_eq!(connection.call::<u64>(READ_ONLY, tid, &n).unwrap(), n))
        }
    };
    let mut shared =
        |count: u64| (0..count).for_each(|n| assert_eq!(channel.call::<u64>(&n).unwrap(), n));
    let laps = support::compare(
        "ipc",
        &mut [
            ("direct Unix socket", &mut direct),
            ("broker, no transaction", &mut brokered(None)),
            ("broker, in a transaction", &mut brokered(Some(transaction.tid()))),
            ("channel", &mut shared),
        ],
    );
    laps.show("channel / direct Unix socket", |lap| lap[3] / lap[0]);
    laps.show("broker, in a transaction / in none", |lap| lap[2] / lap[1]);
    drop(socket);
    peer.wait().unwrap();
}

fn echo() {
    let mut socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned().unwrap());
    let mut number = [0; 8];
    while socket.read_exact(&mut number).is_ok() {
        socket.write_all(&number).unwrap();
    }
}
