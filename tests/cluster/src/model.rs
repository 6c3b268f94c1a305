//! Every order of events and of a few faults, for small trees of branches.
//!
//! `TXN_TEST_FAULTS=N` allows N faults in a run.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};

use crate::world::{Move, Part, Protocol, World};

/// So many pauses in a row must be enough to end it.
const MAX_TICKS: u8 = 6;

#[derive(Default)]
struct Search {
    seen: HashSet<u64>,
    ends: HashSet<bool>,
    trail: Vec<Move>,
}

impl Drop for Search {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("after {:?}", self.trail);
        }
    }
}

impl Search {
    fn explore(&mut self, world: &World, faults: u8, ticks: u8) {
        let mut hasher = DefaultHasher::new();
        (world, faults, ticks).hash(&mut hasher);
        if !self.seen.insert(hasher.finish()) {
            return;
        }
        let mut moves = Vec::from_iter(world.moves().map(|step| (step, faults, ticks)));
        if world.is_over() {
            self.ends.insert(world.check());
        } else if moves.is_empty() {
            assert!(ticks < MAX_TICKS, "it never ends: {world:#?}");
            moves.push((Move::Tick, faults, ticks + 1));
        }
        moves.extend(world.faults().filter_map(|fault| Some((fault, faults.checked_sub(1)?, 0))));
        for (step, faults, ticks) in moves {
            let mut next = world.clone();
            self.trail.push(step);
            next.make(step);
            // What a node does between two syncs or messages is one step here. The transaction manager's
            // own model has the orders and crashes within that.
            for work in (0..next.nodes.len()).map(Move::Work) {
                while next.is_possible(work) {
                    next.make(work);
                }
            }
            self.explore(&next, faults, ticks);
            self.trail.pop();
        }
    }
}

/// Each part is its node, its superior's index, and whether it writes.
fn check(name: &str, branches: &[(usize, usize, bool)], top_writes: bool, protocol: Protocol) {
    let faults = std::env::var("TXN_TEST_FAULTS").map_or(2, |faults| faults.parse().unwrap());
    let top = Part { node: 0, parent: None, writes: top_writes };
    let branches =
        branches.iter().map(|&(node, parent, writes)| Part { node, parent: Some(parent), writes });
    let world = World::new([top].into_iter().chain(branches).collect(), protocol);
    let (mut faultless, mut search) = (Search::default(), Search::default());
    faultless.explore(&world, 0, 0);
    assert_eq!(faultless.ends, HashSet::from([true]));
    search.explore(&world, faults, 0);
    assert_eq!(search.ends.len(), 2, "the search missed an outcome");
    println!("{name}, {protocol:?}, {faults} faults: {} states", search.seen.len());
}

#[test]
fn two_branches_side_by_side() {
    check("a fork", &[(1, 0, true), (2, 0, true)], false, Protocol::TwoPhase);
}

#[test]
fn a_branch_of_a_branch() {
    check("a chain", &[(1, 0, true), (2, 1, true)], true, Protocol::TwoPhase);
}

#[test]
fn a_writer_behind_a_reader_and_beside_one() {
    check("readers", &[(1, 0, false), (2, 1, true), (2, 0, false)], false, Protocol::TwoPhase);
}

#[test]
fn a_branch_that_comes_back_to_where_it_began() {
    check("a cycle", &[(1, 0, true), (0, 1, true)], true, Protocol::TwoPhase);
}

#[test]
fn two_branches_settle_it_without_their_coordinator() {
    check("a fork", &[(1, 0, true), (2, 0, true)], false, Protocol::NonBlocking);
}

#[test]
fn a_chain_settles_it_without_its_coordinator() {
    check("a chain", &[(1, 0, true), (2, 1, true)], true, Protocol::NonBlocking);
}

#[test]
fn a_guardian_with_a_standby_binds_those_above_it_and_not_those_beside_it() {
    check("a fork", &[(1, 0, true), (2, 0, true)], true, Protocol::BoundBy(1));
    check("a chain", &[(1, 0, false), (2, 1, true)], true, Protocol::BoundBy(2));
}
