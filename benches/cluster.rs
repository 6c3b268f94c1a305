//! Non-blocking commit beside two-phase commit, with three members of etcd on this machine. It needs the programs
//! `etcd` and `etcdctl`.

#[path = "../tests/e2e/cluster/etcd.rs"]
#[allow(dead_code, reason = "the tests use the rest")]
mod etcd;
mod support;

mod harness {
    pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
        let pause = |_: &u32| std::thread::sleep(std::time::Duration::from_millis(100));
        assert!((0..300).inspect(pause).any(|_| condition()), "gave up waiting until {what}");
    }
}

use std::thread;
use std::time::{Duration, Instant};

use libtx::Protocol::{self, NonBlocking, TwoPhase};
use support::{READ_ONLY, RECOVERABLE, Stand};

const SIZES: [usize; 5] = [2, 3, 5, 8, 12];
const CLIENTS_OF_EACH: usize = 4;
const LAPS: usize = 5;
const LAP: Duration = Duration::from_secs(1);

fn main() {
    let mut stands = vec![Stand::new(&[READ_ONLY, RECOVERABLE])];
    let etcd = etcd::Etcd::new(3);
    let grow = |stands: &mut Vec<Stand>, size| {
        for index in if stands.len() == 1 { 0 } else { stands.len() }..size {
            stands.extend((index > 0).then(|| Stand::new(&[READ_ONLY, RECOVERABLE])));
            let (own, name) = (&stands[index], format!("n{index}"));
            own.run(&[
                "listen",
                "127.0.0.1:0",
                "--allow-exec",
                "--etcd",
                &etcd.urls(),
                "--name",
                &name,
            ]);
            if index > 0 {
                stands[0].run(&["peer", "add", &name, own.run(&["peer", "invite"]).trim()]);
            }
        }
    };
    grow(&mut stands, 3);
    compare_latencies(&stands[0]);
    println!("| Nodes | Two-phase: commits a second | Non-blocking | Ratio |");
    for size in SIZES {
        grow(&mut stands, size);
        let laps = [(); LAPS].map(|()| [TwoPhase, NonBlocking].map(|it| rate(&stands[..size], it)));
        let median = |figure: fn([f64; 2]) -> f64| {
            let mut figures = laps.map(figure);
            figures.sort_by(f64::total_cmp);
            figures[LAPS / 2]
        };
        let figures = [median(|lap| lap[0]), median(|lap| lap[1]), median(|lap| lap[1] / lap[0])];
        println!("| {size} | {:.0} | {:.0} | {:.2} |", figures[0], figures[1], figures[2]);
    }
}

fn compare_latencies(stand: &Stand) {
    let cases: [(&str, &[&str]); 3] = [
        ("one peer", &["recoverable@n1"]),
        ("here and two peers", &[RECOVERABLE, "recoverable@n1", "recoverable@n2"]),
        ("read-only", &[READ_ONLY, "read-only@n1", "read-only@n2"]),
    ];
    for (name, services) in cases {
        let laps = support::compare(
            name,
            &mut [
                ("two-phase", &mut stand.commits(services, TwoPhase)),
                ("non-blocking", &mut stand.commits(services, NonBlocking)),
            ],
        );
        laps.show(&format!("{name}: non-blocking / two-phase"), |lap| lap[1] / lap[0]);
    }
}

/// Every node has clients, whose transactions update that node and the next.
fn rate(stands: &[Stand], protocol: Protocol) -> f64 {
    let start = Instant::now();
    let client = |index: usize| {
        let next = format!("{RECOVERABLE}@n{}", (index + 1) % stands.len());
        let mut commit = stands[index].commits(&[RECOVERABLE, &next], protocol);
        std::iter::from_fn(|| (start.elapsed() < LAP).then(|| commit(1))).count()
    };
    let commits: usize = thread::scope(|scope| {
        let numbers = 0..stands.len() * CLIENTS_OF_EACH;
        let clients =
            Vec::from_iter(numbers.map(|it| scope.spawn(move || client(it % stands.len()))));
        clients.into_iter().map(|client| client.join().unwrap()).sum()
    });
    commits as f64 / start.elapsed().as_secs_f64()
}
