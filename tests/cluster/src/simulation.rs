//! One seeded order of events with a clock, for large trees of branches.
//!
//! `TXN_TEST_SEEDS=N` makes N times as many runs with faults, and `TXN_TEST_SEED` says where they start.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use libtx::Outcome;

use crate::world::{Move, Part, Protocol, World};

/// In microseconds. A node does one thing at a time, and sending a message is one.
const WORK: Range<u64> = 10..30;
const NETWORK: Range<u64> = 200..300;
const SYNC: Range<u64> = 300..700;
/// There and back, with a round between its members, and a sync on each.
const ETCD: Range<u64> = 1100..1900;
const NOTICE: Range<u64> = 0..20_000;
const TICK: u64 = 1_000_000;
const MAX_TICKS: u64 = 30;

struct Run {
    world: World,
    random: DefaultHasher,
    now: u64,
    due: BinaryHeap<Reverse<(u64, Move)>>,
    /// Those in `due` of which there is one at a time.
    planned: HashSet<Move>,
    /// When each node is next free.
    busy_until: BTreeMap<usize, u64>,
    messages: u64,
    syncs: u64,
    proposals: u64,
    /// When the owner had the outcome.
    latency: Option<u64>,
}

impl Run {
    /// Every node writes, and has `width` branches as long as there are nodes.
    fn new(nodes: usize, width: usize, seed: u64, protocol: Protocol) -> Self {
        let part = |node: usize| Part {
            node,
            parent: node.checked_sub(1).map(|it| it / width),
            writes: true,
        };
        let (world, mut random) =
            (World::new((0..nodes).map(part).collect(), protocol), DefaultHasher::new());
        seed.hash(&mut random);
        let (now, due, planned, busy_until, messages, syncs, proposals, latency) =
            Default::default();
        Self { world, random, now, due, planned, busy_until, messages, syncs, proposals, latency }
    }

    fn draw(&mut self, range: Range<u64>) -> u64 {
        range.hash(&mut self.random);
        range.start + self.random.finish() % (range.end - range.start)
    }

    /// When `node` has done one more thing.
    fn occupy(&mut self, node: usize) -> u64 {
        let time = self.draw(WORK);
        let until = self.busy_until.entry(node).or_default();
        *until = self.now.max(*until) + time;
        *until
    }

    fn plan(&mut self, step: Move) {
        if self.world.is_possible(step) && self.planned.insert(step) {
            let time = match step {
                Move::Work(node) => self.occupy(node),
                Move::Sync(_) => self.now + self.draw(SYNC),
                Move::Judge(_) => self.now + self.draw(ETCD),
                _ => self.now + self.draw(NOTICE),
            };
            self.due.push(Reverse((time, step)));
        }
    }

    fn plan_all(&mut self) {
        let moves = self.world.moves().filter(|step| !matches!(step, Move::Deliver(..)));
        Vec::from_iter(moves).into_iter().for_each(|step| self.plan(step));
    }

    fn make(&mut self, step: Move) {
        let sent = self.world.make(step);
        let node = match step {
            Move::Work(node) | Move::Sync(node) | Move::Judge(node) => node,
            Move::Deliver(link, end) | Move::Notice(link, end) => {
                self.world.links[link].ends[usize::from(end)]
            }
            _ => return self.plan_all(),
        };
        for delivery in sent {
            let time = self.occupy(node) + self.draw(NETWORK);
            self.due.push(Reverse((time, delivery)));
            self.messages += 1;
        }
        self.syncs += u64::from(matches!(step, Move::Sync(_)));
        self.proposals += u64::from(matches!(step, Move::Judge(_)));
        self.latency = self.latency.or(self.world.outcome().map(|_| self.now));
        [Move::Work(node), Move::Sync(node), Move::Judge(node)]
            .into_iter()
            .for_each(|next| self.plan(next));
    }

    /// Says whether the transaction has committed.
    fn finish(&mut self) -> bool {
        self.plan_all();
        for _ in 0..MAX_TICKS {
            while let Some(Reverse((time, step))) = self.due.pop() {
                self.now = time;
                self.planned.remove(&step);
                self.world.is_possible(step).then(|| self.make(step));
            }
            if self.world.is_over() {
                return self.world.check();
            }
            self.due.push(Reverse((self.now + TICK, Move::Tick)));
        }
        panic!("it never ends");
    }
}

#[test]
fn messages_and_forces_grow_in_step_with_the_nodes() {
    println!(
        "nodes, messages, forces; ms with one level, with ten to a node, and with that and etcd"
    );
    for nodes in [2, 5, 10, 100, 1000] {
        let shapes =
            [(nodes, Protocol::TwoPhase), (10, Protocol::TwoPhase), (10, Protocol::NonBlocking)];
        let runs = shapes.map(|(width, protocol)| {
            let mut run = Run::new(nodes, width, 0, protocol);
            assert!(run.finish() && run.world.outcome() == Some(&Outcome::Committed));
            let (branches, proposals) =
                (nodes as u64 - 1, u64::from(protocol == Protocol::NonBlocking));
            assert_eq!(
                (run.messages, run.syncs, run.proposals),
                (4 * branches, 2 * branches + 1, proposals)
            );
            run
        });
        let times = runs.each_ref().map(|run| run.latency.unwrap() as f64 / 1000.0);
        println!("{nodes:6} {:6} {:6} {times:6.1?}", runs[0].messages, runs[0].syncs);
    }
}

/// Makes runs of a thousand nodes, each with fifty of the faults that `faults_at` gives for a node.
fn agree(protocol: Protocol, faults_at: impl Fn(u64, usize) -> Vec<Move>) {
    let setting = |name, usual| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    let (first, count) = (setting("TXN_TEST_SEED", 0), 12 * setting("TXN_TEST_SEEDS", 1));
    let mut commits = 0;
    for seed in first..first + count {
        println!("seed {seed}");
        let mut run = Run::new(1000, 10, seed, protocol);
        // A fault before a node has voted aborts it all, so each run has its own earliest.
        let start = run.draw(0..12_000);
        for _ in 0..50 {
            let (node, time) = (run.draw(0..1000) as usize, run.draw(start..start + 10_000));
            // The nodes near the top are few, and matter most.
            let faults = faults_at(seed, node >> run.draw(0..10));
            let fault = faults[run.draw(0..faults.len() as u64) as usize];
            run.due.push(Reverse((time, fault)));
        }
        commits += u64::from(run.finish());
    }
    println!("{commits} of {count} committed, and the others aborted");
    assert!((1..count).contains(&commits), "the faults did not bring both outcomes");
}

fn common_faults(node: usize) -> Vec<Move> {
    let cut = Move::Cut(node.min(998));
    vec![
        Move::Crash(node, false),
        Move::Crash(node, true),
        cut,
        Move::Veto(node),
        Move::Overdue(node),
    ]
}

#[test]
fn a_thousand_nodes_agree_whatever_fails() {
    agree(Protocol::TwoPhase, |_, node| common_faults(node));
}

#[test]
fn a_thousand_nodes_agree_and_end_without_their_coordinator() {
    agree(Protocol::NonBlocking, |seed, node| {
        let own = if seed % 3 == 0 { Move::Sweep } else { Move::Vanish };
        [common_faults(node), vec![Move::Appeal(node), Move::JudgeUnheard(node), own]].concat()
    });
}
