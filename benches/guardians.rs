//! Locking beside nested timestamp ordering, under contention.
//!
//! Eight clients work on one guardian. A *transfer* updates two counters. A *report* reads four, and then thinks for
//! 5 ms before it commits. Conflicts are retried, and the counters must add up afterwards.

mod support;

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use libtx::{Concurrency, Guardian, Map, Result, Scope};
use support::Stand;

const CLIENTS: usize = 8;
const LAPS: usize = 5;
const LAP: Duration = Duration::from_secs(1);
const THOUGHT: Duration = Duration::from_millis(5);

#[libtx::interface]
trait Counters {
    fn get(&self, key: u64) -> Result<i64>;
    fn add(&self, key: u64, amount: i64) -> Result<()>;
}

struct Server(Map<u64, i64>);

impl Counters for Server {
    fn get(&self, key: u64) -> Result<i64> {
        Ok(self.0.get(&key)?.unwrap_or(0))
    }

    fn add(&self, key: u64, amount: i64) -> Result<()> {
        self.0.update(&key, |value| {
            *value.get_or_insert(0) += amount;
            Ok(())
        })
    }
}

fn main() {
    let stand = Stand::new(&[]);
    let guardians = [("locking", Concurrency::Locking), ("timestamps", Concurrency::Timestamps)]
        .map(|(name, concurrency)| {
            let guardian =
                Guardian::options(name).on(&stand.node).concurrency(concurrency).open().unwrap();
            let own = guardian.clone();
            thread::spawn(move || own.serve(CountersServer(Server(own.map("counters")))));
            (name, guardian)
        });
    println!(
        "| Counters | Reports | Locking: commits a second | Retries for each | Timestamps: commits a second | Retries for each | Ratio |"
    );
    for (keys, percent) in [(10_000, 0), (16, 0), (4, 0), (10_000, 50), (16, 50), (4, 50)] {
        let laps = Vec::from_iter(
            (0..LAPS)
                .map(|_| guardians.each_ref().map(|(name, _)| lap(&stand, name, keys, percent))),
        );
        let median = |figure: &dyn Fn(&[Lap; 2]) -> f64| {
            let mut figures = Vec::from_iter(laps.iter().map(figure));
            figures.sort_by(f64::total_cmp);
            figures[LAPS / 2]
        };
        let cells = [0, 1].map(|index| {
            format!("{:.0} | {:.2}", median(&|lap| lap[index].0), median(&|lap| lap[index].1))
        });
        println!(
            "| {keys} | {percent}% | {} | {:.2} |",
            cells.join(" | "),
            median(&|lap| lap[1].0 / lap[0].0)
        );
    }
    for (_, guardian) in guardians {
        assert_eq!(
            guardian.map::<u64, i64>("counters").entries().unwrap().values().sum::<i64>(),
            0
        );
    }
}

/// The commits a second, and the retries for each.
type Lap = (f64, f64);

fn lap(stand: &Stand, service: &str, keys: u64, percent: u64) -> Lap {
    let (counters, scope) =
        (CountersClient::new(service), Scope::new("work").on(&stand.node).retries(u32::MAX));
    let (start, commits, tries) = (Instant::now(), AtomicU64::new(0), AtomicU64::new(0));
    let client = || {
        while start.elapsed() < LAP {
            let random = RandomState::new();
            let key = |index: u8| random.hash_one(index) % keys;
            let work = |_: &_| {
                tries.fetch_add(1, Relaxed);
                if random.hash_one("kind") % 100 >= percent {
                    return counters.add(key(0), -1).and_then(|()| counters.add(key(1), 1));
                }
                (0..4)
                    .try_for_each(|index| counters.get(key(index)).map(drop))
                    .map(|()| thread::sleep(THOUGHT))
            };
            scope.run(work).unwrap();
            commits.fetch_add(1, Relaxed);
        }
    };
    thread::scope(|threads| (0..CLIENTS).for_each(|_| drop(threads.spawn(client))));
    let (commits, tries) = (commits.into_inner() as f64, tries.into_inner() as f64);
    (commits / start.elapsed().as_secs_f64(), tries / commits - 1.0)
}
