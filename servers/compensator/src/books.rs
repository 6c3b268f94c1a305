//! What is owed, and which compensations may run now. It has no I/O and no clock.
//!
//! An early child commits a *debt*. Its parent writes a *waiver*, which commits only with the top-level
//! transaction. So a debt is due when it has no waiver, neither committed nor on its way.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use libtx::services::compensator::{Debt, Standing};
use libtx::text::{hide_passwords, show};
use libtx::{Compensation, Peek, Tid};
use serde::{Deserialize, Serialize};

/// With the early child.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Line {
    Debt(Tid),
    Waiver(Tid),
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Entry {
    Debt(Owed),
    Waiver,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Owed {
    /// Of two in a family, the later has the greater.
    pub since: SystemTime,
    /// That of the child's parent, outermost first.
    pub lineage: Vec<Tid>,
    pub compensation: Compensation,
    pub failure: Option<String>,
}

pub struct Books(pub BTreeMap<Line, Peek<Entry>>);

impl Books {
    /// Newest first.
    pub fn debts(&self) -> Vec<(Tid, &Owed)> {
        let mut debts = Vec::new();
        for (line, peek) in &self.0 {
            if let (Line::Debt(child), Some(Entry::Debt(owed))) = (line, &peek.committed) {
                debts.push((*child, owed));
            }
        }
        debts.sort_by_key(|(child, owed)| std::cmp::Reverse((owed.since, *child)));
        debts
    }

    pub fn is_changing(&self, line: Line) -> bool {
        self.0.get(&line).is_some_and(|peek| peek.is_changing)
    }

    /// The children whose waivers have committed, and whose own commits are over.
    pub fn lapsed(&self) -> Vec<Tid> {
        let waived = self.0.iter().filter_map(|(line, peek)| match line {
            Line::Waiver(child) if !peek.is_changing => Some(*child),
            _ => None,
        });
        waived.filter(|child| !self.is_changing(Line::Debt(*child))).collect()
    }

    /// Whether a child whose parent has aborted is still committing. Its debt would be the newest.
    pub fn awaits_debt(&self) -> bool {
        self.0.iter().any(|(line, peek)| {
            matches!(line, Line::Debt(child) if !self.0.contains_key(&Line::Waiver(*child)))
                && peek.committed.is_none()
        })
    }

    /// Newest first. `delays` has what the last attempt at some has met.
    pub fn due(&self, delays: &HashMap<Tid, String>) -> Vec<(Debt, &Owed)> {
        let (mut due, mut stuck) = (Vec::new(), HashMap::new());
        for (child, owed) in self.debts() {
            if self.0.contains_key(&Line::Waiver(child)) {
                continue;
            }
            let standing = match (stuck.get(&owed.lineage[0]), &owed.failure, delays.get(&child)) {
                (Some(newer), ..) => Standing::Behind(*newer),
                (_, Some(failure), _) => Standing::Failed(failure.clone()),
                (.., Some(delay)) => Standing::Delayed(delay.clone()),
                _ => Standing::Due,
            };
            if standing != Standing::Due {
                stuck.entry(owed.lineage[0]).or_insert(child);
            }
            let command = hide_passwords(&show(owed.compensation.command.as_bytes()));
            let parent = owed.lineage[owed.lineage.len() - 1];
            due.push((Debt { child, parent, command, since: owed.since, standing }, owed));
        }
        due
    }

    /// The newest that is due in each family, unless it has failed, or more of the family is `aborting`.
    pub fn next(&self, aborting: &HashSet<Tid>) -> Vec<(Tid, &Owed)> {
        let (mut next, mut families) = (Vec::new(), HashSet::new());
        for (debt, owed) in self.due(&HashMap::new()) {
            if families.insert(owed.lineage[0])
                && debt.standing == Standing::Due
                && !self.is_changing(Line::Debt(debt.child))
                && !owed.is_under_any(aborting)
            {
                next.push((debt.child, owed));
            }
        }
        if self.awaits_debt() { Vec::new() } else { next }
    }
}

impl Owed {
    pub fn is_under_any(&self, transactions: &HashSet<Tid>) -> bool {
        self.lineage.iter().any(|tid| transactions.contains(tid))
    }
}
