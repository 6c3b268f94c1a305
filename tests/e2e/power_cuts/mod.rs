//! Real power cuts, on ext4 and XFS, during commits and during their recovery. The volumes end as
//! before the interrupted command or as after it, and never lose what was acknowledged.
//!
//! `TXN_TEST_SEED` chooses the work and where each cut is aimed. `TXN_TEST_CUTS` is the number of
//! commands that the long test interrupts.

mod machine;
mod shapes;

use std::collections::{BTreeMap, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use self::machine::{Layout, Machine, Trees, Writeback};
use self::shapes::{SETUP, Shape, State, Step};
use crate::harness::disk::Format;
use crate::harness::{Job, wait_until};

const BEFORE_APPLY: &[&str] =
    &["tm-sealed", "fs-preparing", "fs-staged", "fs-prepared", "tm-voted", "tm-decided"];
const IN_APPLY: &[&str] = &[
    "fs-applying",
    "fs-edited",
    "fs-stowed",
    "fs-detached",
    "fs-attached",
    "fs-applied",
    "fs-synced",
    "fs-released",
    "fs-publishing",
    "tm-finished",
];

struct Dice(u64);

impl Dice {
    fn below(&mut self, limit: usize) -> usize {
        let mut hasher = DefaultHasher::new();
        self.0.hash(&mut hasher);
        self.0 = hasher.finish();
        (self.0 % limit as u64) as usize
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    fn up_to(&mut self, longest: Duration) -> Duration {
        longest * self.below(1000) as u32 / 1000
    }
}

#[derive(Clone, Copy, Debug)]
enum Aim {
    At(&'static str),
    /// So long after it was let go from the point.
    Past(&'static str, Duration),
    /// So long after its start.
    Sometime(Duration),
    Acknowledged,
}

/// How many cuts fell where.
type Tally = BTreeMap<&'static str, usize>;

struct Trial<'a> {
    machine: Machine,
    dice: Dice,
    tally: &'a mut Tally,
    /// For each shape, the trees that a bare run has before and after each script.
    models: HashMap<&'static str, Vec<Trees>>,
    /// How long a whole command took lately.
    pace: Duration,
}

impl Trial<'_> {
    fn count(&mut self, what: &'static str) {
        *self.tally.entry(what).or_default() += 1;
    }

    fn reset(&self) {
        self.machine.sandbox.sh(
            r#"for volume in . ../second; do chmod -R u+rwX $volume/; find $volume/ -mindepth 1 -delete
               cp -a "$SCRATCH/start/." $volume; done"#,
        );
        self.machine.sync();
    }

    fn model(&self, shape: &Shape) -> Vec<Trees> {
        self.reset();
        let mut trees = vec![self.machine.trees()];
        for script in &shape.scripts {
            self.machine.sandbox.sh(script);
            trees.push(self.machine.trees());
        }
        trees
    }

    fn differences(&self, shape: &Shape, applied: usize) -> Vec<String> {
        let (found, wanted) = (self.machine.trees(), &self.models[shape.name][applied]);
        found
            .iter()
            .zip(wanted)
            .flat_map(|(found, wanted)| found.differences_from(wanted))
            .collect()
    }

    #[track_caller]
    fn assert_applied(&self, shape: &Shape, applied: usize, when: &str) {
        let differences = self.differences(shape, applied);
        assert!(differences.is_empty(), "{when}:\n{}", differences.join("\n"));
    }

    fn choose_aim(&mut self, points: &[&'static str]) -> Aim {
        let point = self.dice.pick(points);
        match self.dice.below(10) {
            0..3 => Aim::At(point),
            3..6 => Aim::Past(point, self.dice.up_to(Duration::from_millis(4))),
            6..9 => Aim::Sometime(self.dice.up_to(self.pace * 2)),
            _ => Aim::Acknowledged,
        }
    }

    /// Runs `command` until `aim`, or to its end if it never gets there. Returns it with the node's
    /// processes.
    fn run_until(&self, command: &str, aim: Aim) -> (Job, Vec<i32>) {
        let sandbox = &self.machine.sandbox;
        let node = sandbox.node().pids();
        if let Aim::At(point) | Aim::Past(point, _) = aim {
            sandbox.arm(point);
        }
        let mut job = sandbox.start_sh(command);
        let still_or_now = || if node.is_empty() { sandbox.node().pids() } else { node.clone() };
        let node = match aim {
            Aim::At(point) | Aim::Past(point, _) => {
                let reached = sandbox.path(&format!("pauses/{point}.reached"));
                wait_until(point, || reached.exists() || !job.is_running());
                let node = still_or_now();
                if let Aim::Past(_, delay) = aim {
                    fs::remove_file(reached).ok();
                    thread::sleep(delay);
                }
                node
            }
            Aim::Sometime(delay) => {
                thread::sleep(delay);
                still_or_now()
            }
            Aim::Acknowledged => {
                wait_until("it ends", || !job.is_running());
                still_or_now()
            }
        };
        (job, node)
    }

    /// Returns whether `command` had succeeded by then.
    fn cut_during(&mut self, command: &str, aim: Aim) -> bool {
        use Writeback::{Everything, Journal, Nothing};
        let writeback = [(); 2].map(|()| self.dice.pick(&[Nothing, Nothing, Journal, Everything]));
        println!("  cut {aim:?}, with {writeback:?} written back");
        let (mut job, node) = self.run_until(command, aim);
        let has_ended = !job.is_running();
        let succeeded = self.machine.cut(Some(job), &node, writeback);
        assert!(succeeded || !has_ended, "it failed before the cut: {command}");
        self.disarm();
        succeeded
    }

    fn disarm(&self) {
        for entry in fs::read_dir(self.machine.sandbox.path("pauses")).unwrap() {
            fs::remove_file(entry.unwrap().path()).unwrap();
        }
    }

    /// Interrupts one step of `shape`, and perhaps its recovery.
    fn interrupt(&mut self, shape: &Shape) {
        if !self.models.contains_key(shape.name) {
            self.models.insert(shape.name, self.model(shape));
        }
        self.reset();
        let target = 1 + self.dice.below(shape.steps.len() - 1);
        println!("{}, step {target}", shape.name);
        for step in &shape.steps[..target] {
            let start = Instant::now();
            self.machine.sandbox.sh(&step.command);
            self.pace = start.elapsed();
        }
        let mark = self.machine.sandbox.path("scratch/committing");
        fs::remove_file(&mark).unwrap();
        let (before, Step { command, leaves: after }) =
            (shape.steps[target - 1].leaves, &shape.steps[target]);

        let aim = self.choose_aim(&[BEFORE_APPLY, IN_APPLY].concat());
        let acknowledged = self.cut_during(command, aim);
        let is_whole = |state: State| self.differences(shape, state.applied).is_empty();
        let (as_before, as_after) = (is_whole(before), is_whole(*after));
        if acknowledged {
            self.assert_applied(shape, after.applied, "an acknowledged commit is not on disk");
        }
        self.recover();
        let state = self.settle(shape, [before, *after]);
        assert!(state == *after || !acknowledged, "an acknowledged commit was lost");
        self.count(match (acknowledged, mark.exists(), state == *after) {
            (true, _, _) => "after the commit was acknowledged",
            (false, false, false) => "before the commit",
            (false, false, true) => panic!("a command that had not ended was committed"),
            (false, true, false) => "inside the commit, which was dropped",
            (false, true, true) => "inside the commit, which was finished",
        });
        if !as_before && !as_after {
            self.count("(of all those, the volumes were in between until recovery)");
        }
    }

    /// Recovers, through more cuts as the dice say. The last may come just after it has finished.
    fn recover(&mut self) {
        while self.dice.below(3) == 0 {
            let aim = self.choose_aim(IN_APPLY);
            let finished = self.cut_during("exec txn recover", aim);
            self.count(if finished { "(more, after recovery)" } else { "(more, during recovery)" });
        }
        self.machine.sandbox.txn(&["recover"]).ok();
    }

    /// Finds out which of `states` the machine is in, and commits the open work.
    fn settle(&self, shape: &Shape, states: [State; 2]) -> State {
        let sandbox = &self.machine.sandbox;
        let listed = sandbox.transactions();
        assert!(listed.iter().all(|work| work["name"] == "work"), "{listed:?}");
        assert_eq!(sandbox.sh(r#"ls "$TXN_HOME/fs/work""#), "");
        let matching = |states: &[State], applied: fn(&State) -> Option<usize>| {
            let differences = |state: &State| Some(self.differences(shape, applied(state)?));
            let is_found = |state: &&State| differences(state).is_some_and(|all| all.is_empty());
            let found: Vec<State> = states.iter().filter(is_found).copied().collect();
            let report = || states.iter().filter_map(differences).map(|all| all.join("\n"));
            assert!(
                !found.is_empty(),
                "in none of {states:?}, with {listed:?}:\n{}",
                report().collect::<Vec<_>>().join("\n\nnor\n\n")
            );
            found
        };
        let alike: Vec<_> =
            states.into_iter().filter(|state| state.open.is_none() == listed.is_empty()).collect();
        let found = matching(&alike, |state| Some(state.applied));
        if !listed.is_empty() {
            sandbox.txn(&["commit", "work"]).ok();
            return matching(&found, |state| state.open)[0];
        }
        // History must be as whole as the volumes.
        if found[0] == states[1] {
            sandbox.txn(&["undo"]).ok();
            self.assert_applied(shape, states[0].applied, "after an undo of the recovered commit");
        }
        found[0]
    }
}

fn setting(name: &str) -> Option<u64> {
    env::var(name).ok().map(|text| text.parse().expect("the setting is a number"))
}

/// Interrupts `count` commands on one machine, taking the shapes in turn from `first` on.
fn try_out(layout: Layout, first: usize, count: usize, tally: &mut Tally) {
    let seed = setting("TXN_TEST_SEED").unwrap_or(1);
    println!("{layout:?}, TXN_TEST_SEED={seed}, from {first}");
    let machine = Machine::new(layout);
    machine.sandbox.sh(&format!(
        r#"mkdir "$SCRATCH/start"; cd "$SCRATCH/start"; {SETUP}
           find . -exec touch -h -d @1000000000 {{}} +"#
    ));
    let dice = Dice(seed << 32 | first as u64);
    let mut trial = Trial { machine, dice, tally, models: HashMap::new(), pace: Duration::ZERO };
    let shapes = shapes::all();
    shapes.iter().cycle().skip(first).take(count).for_each(|shape| trial.interrupt(shape));
}

fn layout(number: usize) -> Layout {
    let format = if number & 1 == 0 { Format::Ext4 } else { Format::Xfs };
    Layout { format, state_apart: number & 2 != 0, ordinary_user: number & 4 != 0 }
}

mod as_root {
    use super::*;

    macro_rules! layouts {
        ($($name:ident: $layout:expr, from $first:expr;)*) => {$(
            #[test]
            #[ignore = "needs root"]
            fn $name() {
                try_out(layout($layout), $first, 2, &mut Tally::new());
            }
        )*};
    }

    layouts! {
        on_ext4: 0, from 0;
        on_xfs_for_an_ordinary_user: 5, from 2;
        on_xfs_with_the_state_apart: 3, from 4;
        on_ext4_with_the_state_apart_for_an_ordinary_user: 6, from 6;
    }

    mod long {
        use super::*;

        #[test]
        #[ignore = "long"]
        fn five_hundred_cuts() {
            let total = setting("TXN_TEST_CUTS").unwrap_or(500) as usize;
            let mut tally = Tally::new();
            for number in 0..8 {
                let [first, end] = [number, number + 1].map(|number| total * number / 8);
                try_out(layout(number), first, end - first, &mut tally);
            }
            tally.iter().for_each(|(what, count)| println!("{count:5} {what}"));
        }
    }
}
