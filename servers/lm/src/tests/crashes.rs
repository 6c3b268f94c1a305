//! Crashes a random workload at every I/O step, and then the recovery at every step too. The log
//! must always show what it held after some operation, and none before the last acknowledged one.

use std::collections::BTreeSet;
use std::{env, panic};

use libtx::services::lm::Record;
use rustix::io::Errno;

use super::simulated::{Random, Simulated, Site};
use super::{SEGMENT_BYTES, key};
use crate::error::{Error, Result};
use crate::format::Key;
use crate::log::Log;
use crate::witness::Witness;

const SERVICES: [&str; 2] = ["fs", "a-service-with-a-name-that-is-split-between-fragments"];

type Contents = Vec<(Key, Vec<u8>)>;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Crash {
    Kill,
    FailedSync,
    PowerCut,
    /// One call fails. The server goes on if that was a refusal, and otherwise exits.
    Fault(Errno),
}

const CRASHES: [Crash; 3] = [Crash::Kill, Crash::FailedSync, Crash::PowerCut];

/// A disk, and what a log on it is allowed to show.
struct Trial {
    disk: Simulated,
    random: Random,
    /// The contents after each operation since the last that is known to be durable.
    history: Vec<Contents>,
    /// The first of them that may be shown if the power has stayed on.
    written: usize,
    /// As fresh as it can be, which must never raise a false alarm.
    witness: Option<Witness>,
    copies: u64,
    story: String,
}

impl Trial {
    fn new(seed: u64) -> Self {
        let (disk, story) = (Simulated::default(), format!("seed {seed}"));
        disk.state().random = Random(!seed);
        Self {
            disk,
            random: Random(seed),
            history: vec![Vec::new()],
            written: 0,
            witness: None,
            copies: 0,
            story,
        }
    }

    fn fork(&self) -> Self {
        let (random, story) = (self.random.clone(), self.story.clone());
        Self { disk: self.disk.fork(), random, history: self.history.clone(), story, ..*self }
    }

    /// Recovers and does `operations`, crashing after `steps` or else at the end. Returns whether
    /// the work was cut short.
    fn live(&mut self, operations: usize, steps: Option<usize>, crash: Crash) -> bool {
        self.story += &format!(", {crash:?} after {steps:?} steps");
        self.disk.state().steps_left = steps;
        let fault = if let Crash::Fault(errno) = crash { Some(errno) } else { None };
        self.disk.state().syncs_fail = crash == Crash::FailedSync || fault.is_some();
        self.disk.state().passing_fault = fault;
        let faults = self.disk.state().faults;
        let worked = self.work(operations);
        let has_failed = self.disk.state().faults > faults;
        let cut = has_failed || self.disk.state().dead;
        match worked {
            Ok(()) => {}
            Err(Error::Io(_) | Error::NoRoom(_)) if cut => {}
            Err(error) => panic!("{}: {error:?}", self.story),
        }
        if crash == Crash::PowerCut {
            self.disk.cut_power();
            self.written = 0;
        }
        self.disk.revive();
        cut
    }

    fn work(&mut self, operations: usize) -> Result<()> {
        let mut log =
            Log::open(self.disk.clone(), SEGMENT_BYTES, self.random.next(), self.witness)?;
        self.witness = Some(log.witness());
        self.check(&mut log)?;
        for _ in 0..operations {
            self.operate(&mut log)?;
            if self.random.below(3) == 0 {
                log.sync()?;
                self.history.drain(..self.written);
                self.written = 0;
            }
            if self.random.below(2) == 0 {
                log.tidy()?;
            }
            self.witness = Some(log.witness());
        }
        self.copies += log.counters()["log_copies"];
        if operations > 0 { self.check(&mut log) } else { Ok(()) }
    }

    fn operate(&mut self, log: &mut Log<Simulated>) -> Result<()> {
        let mut contents = self.history[self.written].clone();
        let appending = self.random.below(5) < 2;
        let key = match contents.last() {
            // Mostly the newest is released, so that old records linger and must be copied.
            Some((key, _)) if !appending && self.random.below(8) > 0 => key.clone(),
            _ => key(SERVICES[self.random.below(2)], self.random.below(4) as u64),
        };
        if appending {
            let length = [1, 40, 200, 1200][self.random.below(4)];
            // Zeros are what a write that was lost may leave.
            let data = vec![self.random.below(3) as u8; self.random.below(length)];
            contents.push((key.clone(), data.clone()));
            self.history.push(contents);
            match log.append(key, &data) {
                Err(Error::NoRoom(_)) => {
                    self.history.pop();
                    return Ok(());
                }
                appended => appended?,
            }
        } else {
            contents.retain(|(held, _)| *held != key);
            self.history.push(contents);
            log.release(key)?;
        }
        self.written += 1;
        Ok(())
    }

    /// However it crashed, a log that has records needs no new file to release them.
    fn release_all_on_a_full_disk(&self) {
        let disk = self.disk.fork();
        disk.state().max_files = Some(0);
        if super::segments(&disk).is_empty() {
            return;
        }
        let mut log = Log::open(disk, SEGMENT_BYTES, 1, self.witness).unwrap();
        for (key, _) in self.history.iter().flatten() {
            log.release(key.clone()).unwrap_or_else(|error| panic!("{}: {error:?}", self.story));
        }
    }

    /// What is shown is durable, so it becomes the only thing that may be shown later.
    fn check(&mut self, log: &mut Log<Simulated>) -> Result<()> {
        let shown = [log.read(SERVICES[0])?, log.read(SERVICES[1])?];
        let records = |contents: &Contents, service| -> Vec<Record> {
            let own = contents.iter().filter(|(key, _)| key.service == service);
            own.map(|(key, data)| Record { tid: key.tid, data: data.clone() }).collect()
        };
        let matches = |contents: &&Contents| SERVICES.map(|name| records(contents, name)) == shown;
        let Some(found) = self.history[self.written..].iter().find(matches) else {
            panic!("{}: the log shows {shown:?}", self.story);
        };
        (self.history, self.written) = (vec![found.clone()], 0);
        Ok(())
    }
}

/// `TXN_TEST_SEEDS` multiplies the length of the search.
fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..usual * env::var("TXN_TEST_SEEDS").map_or(1, |factor| factor.parse().unwrap())
}

#[test]
fn a_crash_at_any_step_of_work_or_recovery_loses_nothing_acknowledged() {
    let mut copies = 0;
    for seed in seeds(2) {
        for crash in CRASHES {
            for steps in 0.. {
                let mut crashed = Trial::new(seed);
                if !crashed.live(30, Some(steps), crash) {
                    copies += crashed.copies;
                    break;
                }
                for second in CRASHES {
                    for steps in 0.. {
                        let mut trial = crashed.fork();
                        let cut = trial.live(0, Some(steps), second);
                        trial.live(0, None, Crash::PowerCut);
                        trial.live(1, None, Crash::Kill);
                        if !cut {
                            break;
                        }
                    }
                }
            }
        }
    }
    assert!(copies > 0, "the workload never made the log copy a record");
}

#[test]
fn any_call_may_fail_for_a_bad_or_full_disk() {
    let mut faults = 0;
    for (seed, errno) in seeds(10).flat_map(|seed| [(seed, Errno::IO), (seed, Errno::NOSPC)]) {
        let mut used = Trial::new(seed);
        used.live(20, Some(30), Crash::PowerCut);
        for start in [Trial::new(seed), used] {
            for steps in 0.. {
                let mut trial = start.fork();
                if !trial.live(30, Some(steps), Crash::Fault(errno)) {
                    break;
                }
                faults += 1;
                trial.live(1, None, Crash::PowerCut);
                trial.live(1, None, Crash::Kill);
            }
        }
    }
    println!("{faults} faults");
    assert!(faults > 1000);
}

/// Returns the lines that synced.
fn crash_again_and_again(seed: u64, omitted: Option<Site>) -> BTreeSet<Site> {
    let mut trial = Trial::new(seed);
    trial.disk.state().omitted = omitted;
    for _ in 0..40 {
        let (steps, crash) = (trial.random.below(30), CRASHES[trial.random.below(3)]);
        trial.live(30, Some(steps), crash);
        trial.release_all_on_a_full_disk();
    }
    trial.live(1, None, Crash::Kill);
    trial.disk.state().sites.clone()
}

#[test]
fn a_log_that_crashes_again_and_again_loses_nothing_acknowledged() {
    seeds(100).for_each(|seed| drop(crash_again_and_again(seed, None)));
}

#[test]
fn without_any_one_sync_that_search_fails() {
    let sites: BTreeSet<Site> =
        (0..20).flat_map(|seed| crash_again_and_again(seed, None)).collect();
    let source = [include_str!("../log.rs"), include_str!("../recovery.rs")].concat();
    // The one in `Log::sync` counts as its caller's. This file's own call stands for the server's.
    assert_eq!(
        sites.len(),
        source.matches(".sync(").count() + source.matches(".sync_names(").count()
    );
    let is_needless = |&site: &Site| {
        (0..100).all(|seed| panic::catch_unwind(|| crash_again_and_again(seed, Some(site))).is_ok())
    };
    assert_eq!(sites.into_iter().filter(is_needless).collect::<Vec<_>>(), []);
}
