//! What keeps a copy from being overwritten by one that lacks some of its commits, with no I/O and no clock.
//!
//! The roles in etcd already prevent that, until etcd or a node is restored from a backup. So the objects carry
//! their own account: a primary makes a *mark* as it begins to lead and then before commits, and ships it with them.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

/// A mark costs a force, so the commits within this time share one.
const STEP: Duration = Duration::from_secs(1);
/// A copy that has been away for more needs leave to be overwritten.
const MAX_REIGNS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    /// Random, for one process as the primary.
    pub reign: u64,
    /// It only rises within a reign.
    pub time: SystemTime,
}

/// In a batch, it has what is to be added.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ancestry {
    /// The last of each reign from which the objects descend, oldest first.
    pub marks: Vec<Mark>,
    /// The last that no rightful primary can lack.
    pub secured: Option<Mark>,
}

impl Ancestry {
    pub fn of(mark: Mark) -> Self {
        Self { marks: vec![mark], secured: None }
    }

    pub fn extend(&mut self, later: &Self) {
        for &mark in &later.marks {
            self.marks.pop_if(|last| last.reign == mark.reign);
            self.marks.push(mark);
        }
        self.marks.drain(..self.marks.len().saturating_sub(MAX_REIGNS));
        self.secured = later.secured.or(self.secured);
    }

    /// The one to make before a commit, if the last is `age` old. The clock may have been set back.
    pub fn next(&self, age: Duration, now: SystemTime) -> Option<Mark> {
        let last = self.marks.last().filter(|_| age >= STEP)?;
        Some(Mark { time: now.max(last.time + STEP), ..*last })
    }

    /// For what a standby is shipped, all of which its primary has on disk.
    pub fn secure_all(&mut self) {
        self.secured = self.marks.last().copied();
    }

    /// For a mark of the present reign.
    pub fn has_secured(&self, mark: Mark) -> bool {
        self.secured.is_some_and(|own| own.reign == mark.reign && own.time >= mark.time)
    }

    pub fn covers(&self, other: &Self) -> bool {
        let has =
            |it: Mark| self.marks.iter().any(|own| own.reign == it.reign && own.time >= it.time);
        other.secured.is_none_or(has)
    }
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use super::*;

    /// Each mark is a reign and a second. The first `secured` of them are.
    fn after(marks: &[(u64, u64)], secured: usize) -> Ancestry {
        let mut ancestry = Ancestry::default();
        for (index, &(reign, second)) in marks.iter().enumerate() {
            ancestry.extend(&Ancestry::of(Mark {
                reign,
                time: UNIX_EPOCH + Duration::from_secs(second),
            }));
            (index < secured).then(|| ancestry.secure_all());
        }
        ancestry
    }

    #[test]
    fn a_successor_covers_what_was_secured_and_a_backup_or_a_rival_does_not() {
        let successor = after(&[(1, 1), (1, 2), (2, 1)], 3);
        assert!(successor.covers(&after(&[(1, 1), (1, 2), (1, 3), (3, 4)], 2)));
        assert!(!successor.covers(&after(&[(1, 1), (1, 2), (1, 3)], 3)));
        assert!(!successor.covers(&after(&[(1, 1), (3, 1)], 2)));
        assert!(successor.covers(&Ancestry::default()));
    }

    #[test]
    fn a_secured_mark_stands_for_the_earlier_ones_of_its_reign() {
        let is_secured = |mark| after(&[(1, 5)], 1).has_secured(after(&[mark], 0).marks[0]);
        assert_eq!([(1, 4), (1, 5), (1, 6), (2, 5)].map(is_secured), [true, true, false, false]);
    }

    #[test]
    fn marks_rise_whatever_the_clock_does_and_old_reigns_are_dropped() {
        let ancestry = after(&[(1, 9)], 0);
        assert_eq!(ancestry.next(STEP / 2, SystemTime::now()), None);
        assert!(ancestry.next(STEP, UNIX_EPOCH).unwrap().time > ancestry.marks[0].time);
        let long = after(&Vec::from_iter((0..2000).map(|reign| (reign, 0))), 0);
        assert_eq!((long.marks.len(), long.marks[MAX_REIGNS - 1].reign), (MAX_REIGNS, 1999));
    }
}
