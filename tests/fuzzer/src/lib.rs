//! A fuzz target is a unit test that calls [`run`], so it reaches private code and cannot rot.
//! Usually that tries a fixed series of mutations. Under `tests/fuzz`, libFuzzer takes over.

#[cfg(any(fuzzing, clippy))]
mod libfuzzer;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;
use std::{panic, process, thread};

/// Returns whether the input got past the decoder, and was used. It panics on a finding.
pub type Target = fn(&[u8]) -> bool;

const MUTANTS: usize = 2000;
/// Only turns an endless loop into a failure.
const PATIENCE: Duration = Duration::from_secs(30);

/// Each of `seeds` must be a valid input.
pub fn run(name: &'static str, seeds: &[Vec<u8>], target: Target) {
    assert!(seeds.iter().all(|seed| target(seed)), "{name} refuses a seed");
    let tried = watch(name);
    #[cfg(any(fuzzing, clippy))]
    if cfg!(fuzzing) {
        libfuzzer::run(name, seeds, target, tried.clone());
    }
    let (mut random, mut used) = (Random::default(), 0);
    for seed in seeds.iter().cycle().take(MUTANTS) {
        let mut input = seed.clone();
        (0..=random.below(3)).for_each(|_| random.mutate(&mut input));
        let was_used = panic::catch_unwind(|| target(&input));
        used +=
            usize::from(was_used.unwrap_or_else(|_| panic!("on b\"{}\"", input.escape_ascii())));
        tried.fetch_add(1, Ordering::Relaxed);
    }
    assert!(used > MUTANTS / 50, "only {used} inputs got past the decoder of {name}");
}

/// Aborts the process if the count stands still while anyone else holds it.
fn watch(name: &'static str) -> Arc<AtomicU64> {
    let tried = Arc::new(AtomicU64::new(0));
    let watched = Arc::downgrade(&tried);
    thread::spawn(move || {
        let mut last = None;
        while let Some(count) = watched.upgrade().map(|tried| tried.load(Ordering::Relaxed)) {
            if last.replace(count) == Some(count) {
                writeln!(io::stderr(), "{name} hangs on input {count}").ok();
                process::abort();
            }
            thread::sleep(PATIENCE);
        }
    });
    tried
}

#[derive(Default)]
struct Random(DefaultHasher);

impl Random {
    fn below(&mut self, limit: usize) -> usize {
        limit.hash(&mut self.0);
        self.0.finish() as usize % limit
    }

    fn mutate(&mut self, input: &mut Vec<u8>) {
        if input.is_empty() {
            return input.push(0);
        }
        let at = self.below(input.len());
        let end = input.len().min(at + 1 + self.below(8));
        match self.below(8) {
            0 => input[at] ^= 1 << self.below(8),
            1 => input[at..end].fill(0xff),
            2 => drop(input.drain(at..end)),
            // The largest numbers that postcard has, of 32 and 64 bits.
            3 => drop(input.splice(at..=at, *b"\xff\xff\xff\xff\x0f")),
            4 => drop(input.splice(at..=at, *b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01")),
            _ => input[at] = self.below(8) as u8,
        }
    }
}
