//! A model check of the machine: every interleaving with few faults, and random ones with many.

mod faults;
mod promises;
mod server;
mod world;

use std::collections::{HashMap, HashSet};
use std::env;
use std::hash::{DefaultHasher, Hash, Hasher};

use libtx::Timing::{AfterOthers, AtStart, WithOutcome};
use libtx::Vote::{self, ReadOnly, Recoverable, Volatile};
use libtx::{Failure, Outcome};

use self::server::Server;
use self::world::{Family, Move, World};

const BOTH: Family = &[(None, &[0, 1])];
const FIRST: Family = &[(None, &[0])];

/// The servers and the family of the node's commonest transaction.
fn usual() -> (Vec<Server>, Family<'static>) {
    (vec![Server::told(AtStart), Server::voting(Recoverable)], BOTH)
}

/// Each cast for a single transaction, with its forces and whether it commits, if nothing fails.
fn casts() -> Vec<(Vec<Server>, Family<'static>, u8, bool)> {
    let (voting, told) = (Server::voting, Server::told);
    vec![
        (vec![], &[(None, &[])], 0, true),
        (vec![told(AtStart), voting(ReadOnly)], BOTH, 0, true),
        (vec![voting(Volatile), told(WithOutcome)], BOTH, 0, true),
        (usual().0, BOTH, 1, true),
        (vec![voting(Recoverable), voting(Recoverable)], BOTH, 1, true),
        (vec![voting(Recoverable), voting(Volatile)], BOTH, 1, true),
        (vec![voting(Recoverable), told(AfterOthers)], BOTH, 1, true),
        (vec![voting(ReadOnly).calling(1), voting(Recoverable)], FIRST, 1, true),
        (vec![voting(Recoverable).calling(1), told(AtStart)], FIRST, 1, true),
        (vec![voting(Recoverable), voting(Vote::Abort(Failure::conflict("no")))], BOTH, 0, false),
    ]
}

/// A child, two siblings, and a grandchild.
fn families() -> [(Vec<Server>, Family<'static>); 3] {
    let (file, last) = (Server::voting(Recoverable), Server::told(AfterOthers));
    let two = vec![file, last];
    [
        ([&two[..], &[Server::told(AtStart)]].concat(), &[(None, &[0, 2]), (Some(0), &[0, 1, 2])]),
        (two.clone(), &[(None, &[]), (Some(0), &[0, 1]), (Some(0), &[0])]),
        (two, &[(None, &[0]), (Some(0), &[]), (Some(1), &[0, 1])]),
    ]
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn setting(name: &str, usual: u64) -> u64 {
    env::var(name).map_or(usual, |number| number.parse().unwrap())
}

/// The moves so far, which a failure prints.
#[derive(Default)]
struct Trace(Vec<Move>);

impl Drop for Trace {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("after {:?}", self.0);
        }
    }
}

/// Visits every state once. No state leads back to itself, and each last one is checked, so every
/// run ends, and ends well.
#[derive(Default)]
struct Search {
    /// Each state's hash, and whether it is on the present path.
    seen: HashMap<u64, bool>,
    trace: Trace,
    /// The forces and the owners' outcomes with which runs have ended.
    ends: HashSet<(u8, Vec<Option<Outcome>>)>,
}

impl Search {
    fn of(servers: &[Server], family: Family, faults: u64) -> Self {
        let mut search = Self::default();
        search.explore(World::new(servers, family, faults as u8));
        search
    }

    fn explore(&mut self, world: World) {
        let key = hash(&world);
        if let Some(on_path) = self.seen.get(&key) {
            return assert!(!on_path, "it can go round for ever");
        }
        self.seen.insert(key, true);
        let moves = world.moves();
        for &step in moves.iter().chain(&world.faults()) {
            let mut next = world.clone();
            self.trace.0.push(step);
            next.make(step);
            self.explore(next);
            self.trace.0.pop();
        }
        self.seen.insert(key, false);
        if moves.is_empty() {
            let outcomes = world.family.iter().map(|member| member.learned.clone());
            self.ends.insert((world.forces, outcomes.collect()));
            world.check_end();
        }
    }
}

#[test]
fn without_faults_every_interleaving_has_the_same_outcome_and_forces() {
    for (servers, family, forces, commits) in casts() {
        let ends = Vec::from_iter(Search::of(&servers, family, 0).ends);
        let [(forced, outcomes)] = &ends[..] else { panic!("it ends as {ends:?}") };
        assert_eq!((*forced, outcomes[0] == Some(Outcome::Committed)), (forces, commits));
    }
}

#[test]
fn one_transaction_keeps_its_promises_with_a_fault_anywhere() {
    let (faults, mut states, mut kinds) = (setting("TXN_TEST_FAULTS", 1), 0, HashSet::new());
    for (servers, family, ..) in casts() {
        let search = Search::of(&servers, family, faults);
        states += search.seen.len();
        kinds.extend(search.ends.iter().flat_map(|(_, all)| &all[0]).map(std::mem::discriminant));
    }
    println!("one transaction, {faults} faults: {states} states");
    assert_eq!(kinds.len(), 3, "the search missed a kind of outcome");
}

#[test]
fn the_usual_transaction_keeps_its_promises_with_one_fault_more() {
    let (faults, (servers, family)) = (setting("TXN_TEST_FAULTS", 1) + 1, usual());
    let search = Search::of(&servers, family, faults);
    println!("the usual transaction, {faults} faults: {} states", search.seen.len());
    assert!(search.ends.contains(&(1, vec![Some(Outcome::Committed)])));
}

#[test]
fn a_family_keeps_its_promises_with_a_fault_anywhere() {
    let (faults, mut states) = (setting("TXN_TEST_FAULTS", 1), 0);
    for (servers, family) in families() {
        let search = Search::of(&servers, family, faults);
        states += search.seen.len();
        let mix = |(_, outcomes): &(u8, Vec<Option<Outcome>>)| {
            Vec::from_iter(outcomes.iter().map(|outcome| *outcome == Some(Outcome::Committed)))
        };
        let mixes: HashSet<_> = search.ends.iter().map(mix).collect();
        assert_eq!(mixes.len(), 1 << family.len(), "the search missed a mix of outcomes");
    }
    println!("families, {faults} faults: {states} states");
}

#[test]
fn random_interleavings_with_many_faults_keep_the_promises() {
    let votes = [Recoverable, Recoverable, Volatile, ReadOnly].map(Server::voting);
    let everyone = [&votes[..], &[AtStart, WithOutcome, AfterOthers].map(Server::told)].concat();
    let all: &[usize] = &[0, 1, 2, 3, 4, 5, 6];
    let large: [Family; 2] = [&[(None, all)], &[(None, &[0, 4]), (Some(0), all), (Some(0), all)]];
    let casts = casts().into_iter().map(|(servers, family, ..)| (servers, family));
    let casts: Vec<_> =
        casts.chain(families()).chain(large.map(|family| (everyone.clone(), family))).collect();
    for seed in 0..500 * setting("TXN_TEST_SEEDS", 1) {
        for (servers, family) in &casts {
            let (mut world, mut trace) = (World::new(servers, family, 6), Trace::default());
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
