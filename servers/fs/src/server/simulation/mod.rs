//! Runs the server on a [simulated machine](crate::disk::simulated), and crashes it or fails its disk
//! at every step. What is left must be all or nothing of the command that was under way, and all of
//! each that was acknowledged: in the volumes, in kept work and in what undo restores.
//!
//! `TXN_TEST_SEEDS=N` makes the searches N times as wide, and `TXN_TEST_SEED` says where they start.

mod fuzz;
mod guests;
mod node;
mod outcome;
mod scenarios;
mod script;
mod search;
mod syncs;

use std::env;
use std::ops::Range;

use parking_lot::Mutex;

use self::scenarios::Scenario;
use self::search::{Counts, Search, Verdict};
use crate::disk::Errno;

fn setting(name: &str, usual: u64) -> u64 {
    env::var(name).map_or(usual, |text| text.parse().unwrap())
}

fn width() -> u64 {
    setting("TXN_TEST_SEEDS", 1)
}

fn seeds(usual: u64) -> Range<u64> {
    let first = setting("TXN_TEST_SEED", 0);
    first..first + usual * width()
}

/// Runs `check` on each scenario with its seed, and reports all that fail.
fn search(
    scenarios: impl Iterator<Item = (Scenario, u64)> + Send,
    check: impl Fn(&mut Search) -> Verdict + Sync,
) {
    let (scenarios, found) = (Mutex::new(scenarios), Mutex::new((Counts::default(), Vec::new())));
    let next = || scenarios.lock().next();
    let work = || {
        while let Some((scenario, seed)) = next() {
            let checked = Search::new(&scenario, seed).and_then(|mut search| {
                assert!(search.has_effect() || !scenario.is_by_hand, "{} is idle", scenario.name);
                check(&mut search).map(|()| search.counts)
            });
            match checked {
                Ok(counts) => found.lock().0 += counts,
                Err(why) => found.lock().1.push(why),
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    let (counts, failures) = found.into_inner();
    println!("{counts:?}");
    assert!(failures.is_empty(), "{} failures:\n{}", failures.len(), failures.join("\n\n"));
    assert!(counts.crashes + counts.faults + counts.outside_edits > 0);
}

fn by_hand() -> impl Iterator<Item = (Scenario, u64)> {
    scenarios::by_hand().into_iter().map(|scenario| (scenario, seeds(1).start))
}

fn random(usual: u64) -> impl Iterator<Item = (Scenario, u64)> {
    seeds(usual).map(|seed| (scenarios::random(seed), seed))
}

#[test]
#[cfg_attr(debug_assertions, ignore = "needs --profile optimised")]
fn a_crash_at_any_step_of_a_command_or_its_recovery_leaves_all_or_nothing() {
    search(by_hand(), |search| search.crash(width(), 32u64.div_ceil(width())));
}

#[test]
#[cfg_attr(debug_assertions, ignore = "needs --profile optimised")]
fn a_command_after_a_kill_relies_on_nothing_that_was_not_synced() {
    search(by_hand(), |search| search.crash_and_go_on());
}

#[test]
#[cfg_attr(debug_assertions, ignore = "needs --profile optimised")]
fn any_call_may_fail_for_a_bad_disk() {
    search(by_hand(), |search| {
        search.fail(Errno::IO, false).and_then(|()| search.fail(Errno::IO, true))
    });
}

#[test]
#[cfg_attr(debug_assertions, ignore = "needs --profile optimised")]
fn any_call_may_fail_for_a_full_disk() {
    search(by_hand(), |search| {
        search.fail(Errno::NOSPC, false).and_then(|()| search.fail(Errno::NOSPC, true))
    });
}

#[test]
#[cfg_attr(debug_assertions, ignore = "needs --profile optimised")]
fn any_call_of_recovery_may_fail() {
    search(by_hand(), |search| {
        [Errno::IO, Errno::NOSPC]
            .into_iter()
            .try_for_each(|errno| search.fail_recovery(errno, 64u64.div_ceil(width())))
    });
}

#[test]
#[cfg_attr(debug_assertions, ignore = "needs --profile optimised")]
fn an_edit_between_any_crash_and_its_recovery_is_kept() {
    search(by_hand(), |search| search.edit_before_recovery(width() - 1));
}

#[test]
#[cfg_attr(debug_assertions, ignore = "needs --profile optimised")]
fn random_commands_hold_through_crashes() {
    search(random(6), |search| search.crash(1, 64));
}

#[test]
#[cfg_attr(debug_assertions, ignore = "needs --profile optimised")]
fn random_commands_hold_through_faults_and_edits() {
    search(random(2), |search| {
        search.fail(Errno::IO, false)?;
        search.fail(Errno::NOSPC, true)?;
        search.edit_before_recovery(0)
    });
}
