//! Runs the machine through every interleaving with few faults, and through random ones with many.

use std::collections::HashSet;
use std::env;
use std::hash::{DefaultHasher, Hash, Hasher};

use libtx::{Failure, Outcome, Timing, Vote};

use super::world::{Move, Server, World};

/// Each cast of servers, with the forces that it needs and whether it commits if nothing fails.
fn casts() -> Vec<(Vec<Server>, u8, bool)> {
    use Timing::{AfterOthers, AtStart, WithOutcome};
    use Vote::{ReadOnly, Recoverable, Volatile};
    let (voting, told) = (Server::voting, Server::told);
    vec![
        (vec![], 0, true),
        (vec![told(AtStart), voting(ReadOnly)], 0, true),
        (vec![voting(Volatile), told(WithOutcome)], 0, true),
        (vec![told(AtStart), voting(Recoverable)], 1, true),
        (vec![voting(Recoverable), voting(Recoverable)], 1, true),
        (vec![voting(Recoverable), voting(Volatile)], 1, true),
        (vec![voting(Recoverable), told(AfterOthers)], 1, true),
        (vec![voting(ReadOnly).calling(1), voting(Recoverable)], 1, true),
        (vec![voting(Recoverable).calling(1), told(AtStart)], 1, true),
        (vec![voting(Recoverable), voting(Vote::Abort(Failure::conflict("no")))], 0, false),
    ]
}

pub fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// The moves so far, which a failure prints.
struct Trace(Vec<Move>);

impl Drop for Trace {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("after {:?}", self.0);
        }
    }
}

fn explore(world: World, seen: &mut HashSet<u64>, trace: &mut Trace, end: &mut impl FnMut(&World)) {
    if !seen.insert(hash(&world)) {
        return;
    }
    let moves = world.moves();
    for &step in moves.iter().chain(&world.faults()) {
        let mut next = world.clone();
        trace.0.push(step);
        next.make(step);
        explore(next, seen, trace, end);
        trace.0.pop();
    }
    if moves.is_empty() {
        end(&world);
        world.check_end();
    }
}

fn setting(name: &str, usual: u64) -> u64 {
    env::var(name).map_or(usual, |number| number.parse().unwrap())
}

#[test]
fn without_faults_every_interleaving_has_the_same_outcome_and_forces() {
    for (servers, forces, commits) in casts() {
        let mut ends = 0;
        let mut check = |world: &World| {
            assert_eq!(world.forces, forces);
            assert_eq!(world.learned == Some(Outcome::Committed), commits);
            ends += 1;
        };
        explore(World::new(&servers, 0), &mut HashSet::new(), &mut Trace(Vec::new()), &mut check);
        assert!(ends > 0);
    }
}

#[test]
fn every_interleaving_with_a_fault_anywhere_is_atomic() {
    let (mut seen, mut outcomes) = (HashSet::new(), HashSet::new());
    for (servers, ..) in casts() {
        let world = World::new(&servers, setting("TXN_TEST_FAULTS", 1) as u8);
        explore(world, &mut seen, &mut Trace(Vec::new()), &mut |world| {
            outcomes.extend(world.learned.as_ref().map(std::mem::discriminant));
        });
    }
    println!("{} states", seen.len());
    assert_eq!(outcomes.len(), 3, "the search missed a kind of outcome");
}

#[test]
fn random_interleavings_with_many_faults_are_atomic() {
    let mut casts: Vec<_> = casts().into_iter().map(|(servers, ..)| servers).collect();
    let votes = [Vote::Recoverable, Vote::Recoverable, Vote::Volatile, Vote::ReadOnly];
    let timings = [Timing::AtStart, Timing::WithOutcome, Timing::AfterOthers];
    casts.push(votes.map(Server::voting).into_iter().chain(timings.map(Server::told)).collect());
    for seed in 0..1000 * setting("TXN_TEST_SEEDS", 1) {
        for servers in &casts {
            let (mut world, mut trace) = (World::new(servers, 6), Trace(Vec::new()));
            loop {
                let random = hash((seed, trace.0.len())) as usize;
                let faults = if random.is_multiple_of(12) { world.faults() } else { Vec::new() };
                let moves = if faults.is_empty() { world.moves() } else { faults };
                let Some(choice) = (random >> 32).checked_rem(moves.len()) else { break };
                trace.0.push(moves[choice]);
                world.make(moves[choice]);
            }
            world.check_end();
        }
    }
}
