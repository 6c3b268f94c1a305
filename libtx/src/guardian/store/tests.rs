//! Random histories of nested actions, which must equal some serial one.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::UNIX_EPOCH;

use super::*;
use crate::Tid;

const KEYS: u8 = 3;
type Values = BTreeMap<u8, u8>;

#[derive(Clone, Debug)]
enum Step {
    Saw(Option<u8>, Values),
    Wrote(u8, Option<u8>),
    /// A child that has committed.
    Child(Stamp, Vec<Step>),
}

struct Run {
    store: Store,
    random: DefaultHasher,
    clock: u64,
    running: BTreeMap<Action, Vec<Step>>,
    committed: Vec<Step>,
}

fn bytes(number: u8) -> ByteBuf {
    vec![number].into()
}

impl Run {
    fn draw(&mut self, bound: usize) -> usize {
        bound.hash(&mut self.random);
        self.random.finish() as usize % bound
    }

    fn begin(&mut self, parent: &[Stamp]) -> Action {
        self.clock += 1;
        let stamp = Stamp { time: UNIX_EPOCH, origin: Tid::new(1, self.clock) };
        let action = Action::from([parent, &[stamp]].concat());
        self.running.insert(action.clone(), Vec::new());
        action
    }

    fn end(&mut self, action: &Action, commits: bool) {
        let steps = self.running.remove(action).unwrap();
        let (&stamp, parent) = action.split_last().unwrap();
        let (end, above) = match self.running.get_mut(parent) {
            _ if !commits => return self.store.end(action, End::Aborted),
            Some(above) => (End::Promoted, above),
            None => (End::Committed, &mut self.committed),
        };
        above.push(Step::Child(stamp, steps));
        self.store.end(action, end);
    }

    fn access(&mut self, action: &Action) -> Result<(), Obstacle> {
        let (key, kind) = (self.draw(KEYS.into()) as u8, self.draw(6));
        let only = (kind > 0).then_some(key);
        self.store.admit(action, "t", only.map(bytes).as_ref(), kind > 2)?;
        let seen = self.store.values("t").map(|(key, value)| (key[0], value[0]));
        let seen = seen.filter(|(key, _)| only.is_none_or(|only| only == *key)).collect();
        let mut steps = vec![Step::Saw(only, seen)];
        if kind > 2 {
            let value = (kind > 3).then(|| self.draw(250) as u8);
            self.store.write(
                action,
                Write { table: "t".into(), key: bytes(key), value: value.map(bytes) },
            );
            steps.push(Step::Wrote(key, value));
        }
        self.running.get_mut(action).unwrap().extend(steps);
        Ok(())
    }

    fn step(&mut self) {
        let chosen = self.draw(self.running.len().max(3));
        let Some(action) = self.running.keys().nth(chosen).cloned() else {
            return drop(self.begin(&[]));
        };
        let is_leaf = self.running.keys().filter(|other| other.starts_with(&action)).count() == 1;
        match self.draw(8) {
            0 if action.len() < 3 => drop(self.begin(&action)),
            1 | 2 if is_leaf => self.end(&action, true),
            3 if is_leaf && self.draw(3) == 0 => self.end(&action, false),
            _ => {
                let call = self.begin(&action);
                let done = self.access(&call).is_ok();
                self.end(&call, done);
            }
        }
    }
}

/// Siblings go in the order of their commits under locking, and otherwise in that of their stamps.
fn replay(mut steps: Vec<Step>, concurrency: Concurrency, values: &mut Values) -> usize {
    if concurrency == Concurrency::Timestamps {
        steps
            .sort_by_key(|step| if let Step::Child(stamp, _) = step { Some(*stamp) } else { None });
    }
    let replay_one = |step| match step {
        Step::Child(_, steps) => replay(steps, concurrency, values),
        Step::Saw(only, seen) => {
            let mut there = values.clone();
            there.retain(|key, _| only.is_none_or(|only| only == *key));
            assert_eq!(seen, there);
            0
        }
        Step::Wrote(key, value) => {
            values.remove(&key);
            values.extend(value.map(|value| (key, value)));
            1
        }
    };
    steps.into_iter().map(replay_one).sum()
}

#[test]
fn every_history_equals_a_serial_one_and_leaves_no_lock() {
    for concurrency in [Concurrency::Locking, Concurrency::Timestamps] {
        let mut writes = 0;
        for seed in 0..300 {
            let (store, (random, clock, running, committed)) =
                (Store::new(concurrency), Default::default());
            let mut run = Run { store, random, clock, running, committed };
            seed.hash(&mut run.random);
            (0..200).for_each(|_| run.step());
            while let Some(last) = run.running.keys().next_back().cloned() {
                run.end(&last, true);
            }
            let mut values = Values::new();
            writes += replay(run.committed, concurrency, &mut values);
            let stored = run.store.peek("t", None).into_iter();
            assert!(stored.eq(values.into_iter().map(|(key, it)| (
                bytes(key),
                Some(bytes(it)),
                false
            ))));
            assert!(run.store.held.is_empty(), "seed {seed}");
        }
        assert!(writes > 2000, "{concurrency:?} let only {writes} writes through");
    }
}
