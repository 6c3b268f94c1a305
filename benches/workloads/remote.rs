//! Volumes on a peer: a node that exports the workloads' directories, and callers that reach it over
//! loopback, with and without a delay.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use crate::{Bench, Contenders, LAPS};

pub const CONTENDERS: Contenders = ["bare", "loopback", "2ms", "4ms"];
/// The round trips that the callers have.
const DELAYS_MS: [u64; 3] = [0, 2, 4];
pub const PEER: &str = "far";

pub fn pair(bench: &Bench) {
    let at = |node, script: &str| bench.output(node, bench.root.path(), script);
    let said = at(PEER, &format!(r#""$TXN" listen 127.0.0.1:0 --export {LAPS} 2>&1"#));
    let target = said.trim().rsplit(' ').next().unwrap();
    for (caller, delay) in CONTENDERS[1..].iter().zip(DELAYS_MS.map(Duration::from_millis)) {
        let address =
            if delay.is_zero() { target.into() } else { delayed(target.into(), delay / 2) };
        let ticket = at(PEER, &format!(r#""$TXN" peer invite --address {address}"#));
        at(caller, &format!(r#""$TXN" peer add {PEER} {ticket}"#));
    }
}

/// An address that leads to `target`, with `delay` each way.
fn delayed(target: String, delay: Duration) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        for near in listener.incoming().map(Result::unwrap) {
            let far = TcpStream::connect(&target).unwrap();
            pass(near.try_clone().unwrap(), far.try_clone().unwrap(), delay);
            pass(far, near, delay);
        }
    });
    address
}

fn pass(mut from: TcpStream, mut to: TcpStream, delay: Duration) {
    to.set_nodelay(true).unwrap();
    let (sent, under_way) = mpsc::channel();
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 18];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            sent.send((Instant::now() + delay, buffer[..length].to_vec())).ok();
        }
    });
    thread::spawn(move || {
        for (due, bytes) in under_way {
            thread::sleep(due - Instant::now());
            to.write_all(&bytes).ok();
        }
        to.shutdown(Shutdown::Both).ok();
    });
}
