//! Runs a scenario once undisturbed, and then holds every way of disturbing it to that run.

use std::collections::HashSet;
use std::ops::{AddAssign, Range};

use libtx::{Failure, Tid};

use super::node::{self, Action, Mode, Node, Operator, Setting};
use super::outcome::{self, Outcome};
use super::scenarios::Scenario;
use crate::disk::simulated::{self, Fault, Luck, Machine, Trace, draw};
use crate::disk::{Errno, Kind};

/// Later than every action.
const RECOVERY_SECONDS: i64 = 1_700_001_000;
const OUTSIDE_TEXT: &[u8] = b"\xff\xfe\xff";

pub type Verdict<T = ()> = Result<T, String>;

#[derive(Clone, Copy, Debug)]
enum Crash {
    Kill,
    PowerCut(Luck),
}

const WORST: Crash = Crash::PowerCut(Luck::LessThanNothing);

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub steps: u64,
    /// Those that left the disks in a state that was not seen before.
    pub crashes: u64,
    pub crashes_of_recovery: u64,
    pub faults: u64,
    pub outside_edits: u64,
}

/// The undisturbed run. *Point* N is before action N.
pub struct Search<'a> {
    scenario: &'a Scenario,
    seed: u64,
    trace: Trace,
    points: Vec<Point>,
    pub counts: Counts,
}

struct Point {
    steps: usize,
    running: Option<Tid>,
    outcome: Outcome,
}

/// The points whose outcome a machine may have.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Allowed {
    points: Range<usize>,
    may_lose_history: bool,
}

fn perform(node: &mut Node, actions: &[Action], index: usize) -> Result<(), Failure> {
    simulated::with(|machine| machine.seconds = 1_700_000_001 + index as i64);
    node.perform(&actions[index], Tid::new(1, index as u64 + 2))
}

fn trace() -> Trace {
    simulated::with(|machine| machine.trace.clone())
}

/// Starts a server on what `trace` has left. Each `round` is later than the one before.
fn recover(trace: Trace, setting: Setting, round: i64) -> Verdict<Node> {
    simulated::with(|machine| {
        machine.resume(trace);
        machine.seconds = RECOVERY_SECONDS + 10 * round;
    });
    Node::start(setting).map_err(|failure| format!("recovery failed: {failure}"))
}

impl Crash {
    fn strike(self, trace: Trace) -> Trace {
        match self {
            Self::Kill => trace,
            Self::PowerCut(luck) => trace.reboot(&trace.survivors(luck)),
        }
    }
}

impl<'a> Search<'a> {
    pub fn new(scenario: &'a Scenario, seed: u64) -> Verdict<Self> {
        let Scenario { setting, actions, .. } = scenario;
        simulated::install(scenario.as_root);
        simulated::with(|machine| machine.seconds = 1_700_000_000);
        if !scenario.files.is_empty() {
            let (mut node, work) = (Node::start(*setting).unwrap(), scenario.files.clone());
            node.perform(&Action::Work(work, Mode::NoUndo), Tid::new(1, 1)).unwrap();
            node.commit().unwrap();
            simulated::with(Machine::settle);
        }
        let mut node = Node::start(*setting).unwrap();
        let mut marks = vec![(trace().steps.len(), None)];
        for index in 0..actions.len() {
            let succeeded = perform(&mut node, actions, index);
            if scenario.is_by_hand && succeeded.is_ok() == scenario.refused.contains(&index) {
                return Err(format!("{}: action {index} gave {succeeded:?}", scenario.name));
            }
            marks.push((trace().steps.len(), node.running));
        }
        let (trace, mut points) = (trace(), Vec::new());
        for (steps, running) in marks {
            let outcome =
                recover(trace.until(steps), *setting, 0).and_then(|mut node| observe(&mut node));
            let outcome = outcome.map_err(|why| format!("{}: {why}", scenario.name))?;
            points.push(Point { steps, running, outcome });
        }
        let counts = Counts { steps: trace.steps.len() as u64, ..Counts::default() };
        Ok(Self { scenario, seed, trace, points, counts })
    }

    /// Whether any action makes a difference.
    pub fn has_effect(&self) -> bool {
        self.points.iter().any(|point| point.outcome != self.points[0].outcome)
    }

    /// The action that is under way after so many steps, or else the point that has been reached.
    fn actions_at(&self, steps: usize) -> Range<usize> {
        let last = self.points.iter().rposition(|point| point.steps <= steps).unwrap_or(0);
        let is_under_way = steps > self.points[last].steps;
        last..last + usize::from(is_under_way)
    }

    /// What a machine may come to that was at work on `actions`. If they commit, the commit record
    /// says whether it is all or nothing.
    fn allowed(&self, actions: Range<usize>, left: &Trace) -> Allowed {
        let (whole, left) = (self.trace.image(), left.image());
        let decides = |&index: &usize| {
            matches!(self.scenario.actions[index], Action::Commit | Action::Decide)
                && self.points[index].running.is_some_and(|tid| node::is_decided(&whole, tid))
        };
        let points = match actions.clone().find(decides) {
            Some(index) if node::is_decided(&left, self.points[index].running.unwrap()) => {
                index + 1..actions.end + 1
            }
            Some(index) => actions.start..index + 1,
            None => actions.start..actions.end + 1,
        };
        let collects = |action: &Action| matches!(action, Action::Collect(_));
        Allowed { points, may_lose_history: self.scenario.actions[actions].iter().any(collects) }
    }

    fn judge(&self, node: &mut Node, allowed: &Allowed) -> Verdict {
        let (found, points) = (observe(node)?, &self.points[allowed.points.clone()]);
        let fits = |wanted: &Outcome| {
            found == *wanted || (allowed.may_lose_history && found.is_but_for_history(wanted))
        };
        if points.iter().any(|point| fits(&point.outcome)) {
            return Ok(());
        }
        let differences = points.iter().zip(allowed.points.clone()).map(|(point, index)| {
            format!("\nit is not as at point {index}:\n{}", found.compare(&point.outcome))
        });
        Err(differences.collect())
    }

    /// A kill, the two extreme power cuts, and `cuts` others.
    fn crashes(&self, key: impl std::hash::Hash + Copy, cuts: u64) -> impl Iterator<Item = Crash> {
        let seeded = (0..cuts).map(move |cut| Luck::Seeded(draw((self.seed, key, cut))));
        let lucks = [Luck::Nothing, Luck::TheLast].into_iter().chain(seeded);
        lucks.map(Crash::PowerCut).chain([Crash::Kill])
    }

    /// The crashes after any of `steps` of `trace` that can be told apart. Nothing is under way
    /// after the steps at which it `rests`.
    fn wrecks(
        &self,
        trace: &Trace,
        steps: Range<usize>,
        rests: &[usize],
        cuts: u64,
    ) -> Vec<(usize, Crash)> {
        let (mut seen, mut wrecks) = (HashSet::new(), Vec::new());
        for steps in steps {
            let (part, rest) = (trace.until(steps), rests.contains(&steps).then_some(steps));
            for crash in self.crashes((steps, trace.steps.len()), cuts).chain(rest.map(|_| WORST)) {
                let is_new = match crash {
                    Crash::Kill => true,
                    // More is asked of the same state once the work has been acknowledged.
                    Crash::PowerCut(luck) => seen.insert(draw((part.survivors(luck), rest))),
                };
                wrecks.extend(is_new.then_some((steps, crash)));
            }
        }
        wrecks
    }

    fn explain(&self, what: String) -> impl FnOnce(String) -> String {
        let (name, seed) = (self.scenario.name.clone(), self.seed);
        move |why| format!("{name}, seed {seed}, {what}: {why}")
    }

    fn each_wreck(
        &mut self,
        cuts: u64,
        mut check: impl FnMut(&mut Self, Trace, Allowed, u64) -> Verdict,
    ) -> Verdict {
        let rests: Vec<usize> = self.points.iter().map(|point| point.steps).collect();
        for (steps, crash) in self.wrecks(&self.trace, 0..self.trace.steps.len() + 1, &rests, cuts)
        {
            let (actions, left) = (self.actions_at(steps), crash.strike(self.trace.until(steps)));
            if matches!(self.scenario.actions[actions.clone()], [Action::Outside(..)]) {
                continue;
            }
            let (what, allowed) = (
                format!("{crash:?} at step {steps}, in {actions:?}"),
                self.allowed(actions, &left),
            );
            let lot = draw((self.seed, &what));
            check(self, left, allowed, lot).map_err(self.explain(what))?;
        }
        Ok(())
    }

    /// Crashes at every step. The recovery from one crash in `one_in` is crashed at every step too,
    /// and that from each other one at its end.
    pub fn crash(&mut self, cuts: u64, one_in: u64) -> Verdict {
        let setting = self.scenario.setting;
        self.each_wreck(cuts, |search, left, allowed, lot| {
            search.counts.crashes += 1;
            let (start, is_killed) = (left.steps.len(), !left.steps.is_empty());
            let mut node = recover(left, setting, 0)?;
            let recovery = trace();
            search.judge(&mut node, &allowed)?;
            let end = recovery.steps.len();
            let seconds = match lot % one_in {
                0 => search.wrecks(&recovery, start + 1..end + 1, &[end], 1),
                _ if is_killed => vec![(end, WORST)],
                _ => vec![(end, Crash::PowerCut(Luck::Seeded(lot)))],
            };
            for (steps, crash) in seconds {
                search.counts.crashes_of_recovery += 1;
                let left = crash.strike(recovery.until(steps));
                // The first step of recovery makes the log durable.
                let allowed = search.widen(&allowed, &left);
                let judged = recover(left, setting, 1)
                    .and_then(|mut node| search.judge(&mut node, &allowed));
                judged.map_err(|why| {
                    format!("then {crash:?} at step {} of recovery: {why}", steps - start)
                })?;
            }
            Ok(())
        })
    }

    /// A commit record that a killed node had not forced may be lost yet.
    fn widen(&self, allowed: &Allowed, left: &Trace) -> Allowed {
        let (before, left) = (allowed.points.start.saturating_sub(1), left.image());
        let whole = self.trace.image();
        let is_lost = |tid| node::is_decided(&whole, tid) && !node::is_decided(&left, tid);
        let was_deciding = matches!(self.scenario.actions[before], Action::Commit | Action::Decide);
        match was_deciding && self.points[before].running.is_some_and(is_lost) {
            true => Allowed { points: before..before + 1, ..*allowed },
            false => allowed.clone(),
        }
    }

    /// After a crash, the commands that follow are run, and the power is cut once they have returned.
    pub fn crash_and_go_on(&mut self) -> Verdict {
        let Scenario { setting, actions, .. } = self.scenario;
        for steps in 0..self.trace.steps.len() {
            let Range { start, end: next } = self.actions_at(steps);
            // What these have not acknowledged may be seen, and lost yet.
            if matches!(actions[start..next], [Action::Outside(..) | Action::Collect(_)]) {
                continue;
            }
            let left = self.trace.until(steps);
            let is_through = recover(left.clone(), *setting, 0)
                .and_then(|mut node| observe(&mut node))?
                == self.points[next].outcome;
            let Some(end) = self.commands().map(|command| command.end).find(|&end| end > next)
            else {
                break;
            };
            if !is_through || self.points[next].running.is_some() {
                continue;
            }
            self.counts.crashes += 1;
            let judged = recover(left, *setting, 0).and_then(|mut node| {
                (next..end).for_each(|index| drop(perform(&mut node, actions, index)));
                let mut node = recover(WORST.strike(trace()), *setting, 1)?;
                self.judge(&mut node, &Allowed { points: end..end + 1, may_lose_history: false })
            });
            judged.map_err(
                self.explain(format!("a kill at step {steps}, {:?} and a power cut", next..end)),
            )?;
        }
        Ok(())
    }

    /// The actions from each point at which nothing is running to the next.
    fn commands(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        let idle = (0..self.points.len()).filter(|&index| self.points[index].running.is_none());
        let idle: Vec<usize> = idle.collect();
        (1..idle.len()).map(move |index| idle[index - 1]..idle[index])
    }

    /// Fails each call of each command in turn, once or from then on.
    pub fn fail(&mut self, errno: Errno, lasts: bool) -> Verdict {
        // Whoever gives a commit up accepts that it stays half applied.
        let is_atomic = self.scenario.setting.operator != Operator::GivesUp;
        for command in self.commands().filter(|_| is_atomic) {
            for calls_left in 0.. {
                let fault = Fault { errno, calls_left, lasts, has_struck: false };
                let what = format!("{fault} in {command:?}");
                if !self.fail_one(command.clone(), fault).map_err(self.explain(what))? {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Returns whether the command got as far as the fault.
    fn fail_one(&mut self, command: Range<usize>, fault: Fault) -> Verdict<bool> {
        let Scenario { setting, actions, .. } = self.scenario;
        let mut node = recover(self.trace.until(self.points[command.start].steps), *setting, -100)?;
        simulated::with(|machine| machine.fault = Some(fault));
        let outcome = command.clone().try_for_each(|index| perform(&mut node, actions, index));
        if !mend() {
            return Ok(false);
        }
        self.counts.faults += 1;
        let struck = trace();
        let mut allowed =
            Allowed { may_lose_history: true, ..self.allowed(command.clone(), &struck) };
        let is_kept = |failure: &Failure| failure.message.contains("your changes are kept");
        if outcome.as_ref().err().is_none_or(is_kept) {
            allowed.points = command.end..command.end + 1;
        }
        let said = |why| format!("{outcome:?}: {why}");
        node.recover().map_err(|failure| said(format!("it stays unfinished: {failure}")))?;
        let cut = Crash::PowerCut(Luck::Seeded(draw((self.seed, fault.calls_left))));
        for left in [cut.strike(struck), WORST.strike(trace())] {
            self.judge(&mut recover(left, *setting, 0).map_err(said)?, &allowed).map_err(said)?;
        }
        Ok(true)
    }

    /// Fails each call in turn of the recovery from one crash in `one_in`.
    pub fn fail_recovery(&mut self, errno: Errno, one_in: u64) -> Verdict {
        let setting = self.scenario.setting;
        self.each_wreck(0, |search, left, allowed, lot| {
            let allowed = Allowed { may_lose_history: true, ..allowed };
            for calls_left in (0..).take_while(|_| lot % one_in == 0) {
                let fault = Fault { errno, calls_left, lasts: false, has_struck: false };
                simulated::with(|machine| {
                    machine.resume(left.clone());
                    (machine.seconds, machine.fault) = (RECOVERY_SECONDS, Some(fault));
                });
                drop(Node::start(Setting { operator: Operator::Absent, ..setting }));
                if !mend() {
                    break;
                }
                search.counts.faults += 1;
                drop(recover(trace(), setting, 1)?);
                let left = WORST.strike(trace());
                let allowed = search.widen(&allowed, &left);
                let judged = recover(left, setting, 2)
                    .and_then(|mut node| search.judge(&mut node, &allowed));
                judged.map_err(|why| format!("then {fault} in recovery: {why}"))?;
            }
            Ok(())
        })
    }

    /// Between each crash and its recovery, writes to each file in turn. Whether or not recovery can
    /// finish, those bytes must still be in a file that has a name.
    pub fn edit_before_recovery(&mut self, cuts: u64) -> Verdict {
        let setting = Setting { operator: Operator::Absent, ..self.scenario.setting };
        self.each_wreck(cuts, |search, left, _, _| {
            let (image, mut files) = (left.image(), Vec::new());
            outcome::walk(&image, |path, inode| {
                let path = String::from_utf8_lossy(path).into_owned();
                let is_file = image.inodes[inode].attributes.kind() == Kind::File;
                files.extend((is_file && !path.contains(".txn-work-")).then_some((path, inode)));
            });
            for (path, inode) in files.into_iter().filter(|_| node::has_plans(&image)) {
                search.counts.outside_edits += 1;
                simulated::with(|machine| {
                    machine.resume(left.clone());
                    machine.seconds = RECOVERY_SECONDS;
                    machine.edit_outside(&path, Some(OUTSIDE_TEXT));
                });
                let finished = recover(trace(), setting, 1).is_ok();
                let is_kept = simulated::with(|machine| {
                    let (mut found, mut is_named) = ([0; OUTSIDE_TEXT.len()], false);
                    outcome::walk(&machine.image, |_, other| is_named |= other == inode);
                    machine.image.inodes[inode].read(&mut found, 0);
                    found == OUTSIDE_TEXT && is_named
                });
                if !is_kept {
                    return Err(format!(
                        "the edit to {path} is lost; recovery finished: {finished}"
                    ));
                }
            }
            Ok(())
        })
    }
}

fn observe(node: &mut Node) -> Verdict<Outcome> {
    Outcome::of(node).map_err(|failure| failure.message)
}

/// Ends the fault, and returns whether it had struck.
fn mend() -> bool {
    simulated::with(|machine| machine.fault.take()).is_some_and(|fault| fault.has_struck)
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.steps += other.steps;
        self.crashes += other.crashes;
        self.crashes_of_recovery += other.crashes_of_recovery;
        self.faults += other.faults;
        self.outside_edits += other.outside_edits;
    }
}
