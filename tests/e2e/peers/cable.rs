//! A connection between two nodes on which all traffic can be held up, so that neither hears of an end.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use super::Host;
use crate::harness::Sandbox;

/// After this a node gives up on a silent link, less the second that can pass between two beats.
const SILENCE: Duration = Duration::from_secs(5);

pub struct Cable(Arc<OnceLock<Instant>>);

impl Cable {
    /// Pairs `caller` with `host`, which it knows as `name`.
    pub fn between(caller: &Sandbox, host: &Host, name: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, target) = (listener.local_addr().unwrap().to_string(), host.address.clone());
        let held = Arc::new(OnceLock::new());
        let weak = Arc::downgrade(&held);
        thread::spawn(move || {
            for near in listener.incoming().map_while(Result::ok) {
                let Some((held, far)) = weak.upgrade().zip(TcpStream::connect(&target).ok()) else {
                    return;
                };
                let ways = [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)];
                for (from, to) in ways {
                    let held = held.clone();
                    thread::spawn(move || pass(from, to, &held));
                }
            }
        });
        let ticket = host.txn(&["peer", "invite", "--address", &address]).ok();
        caller.txn(&["peer", "add", name, ticket.trim()]).ok();
        Self(held)
    }

    pub fn hold_up(&self) {
        self.0.set(Instant::now()).unwrap();
    }

    /// On a slow machine the nodes may have found out by themselves.
    pub fn may_have_timed_out(&self) -> bool {
        self.0.get().is_some_and(|since| since.elapsed() > SILENCE)
    }
}

fn pass(mut from: TcpStream, mut to: TcpStream, held: &OnceLock<Instant>) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        if held.get().is_none() && to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    if held.get().is_none() {
        to.shutdown(std::net::Shutdown::Both).ok();
    }
}
