//! `txn list`: the transactions that are running, open, kept or unfinished.

use std::collections::HashMap;
use std::iter;
use std::time::{SystemTime, UNIX_EPOCH};

use libtx::services::cm::Guess;
use libtx::services::compensator::{Debt, Standing};
use libtx::services::fs::{self, Wait};
use libtx::services::tm::State;
use libtx::text::show_path;
use libtx::{Result, Tid};
use serde_json::{Value, json};

use crate::support::output::{self, Format};
use crate::support::target::{self, Target};
use crate::support::{self, debts, duration, json};

struct Entry {
    tid: Tid,
    name: Option<String>,
    state: &'static str,
    command: String,
    since: SystemTime,
    pid: Option<i32>,
    parent: Option<Tid>,
    reason: Option<String>,
    waits: Vec<Wait>,
    /// The peer that has the last word on it.
    peer: Option<String>,
}

pub fn run(format: Format) -> Result<u8> {
    let node = support::node()?;
    let connection = node.connect()?;
    let mut entries: Vec<Entry> = target::all(&connection)?.into_iter().map(Entry::of).collect();
    let wrong = support::guesses(&connection)?.into_iter().filter(|guess| guess.is_wrong);
    entries.extend(wrong.map(Entry::misjudged));
    entries.extend(debts::list(&node)?.into_iter().map(Entry::owed));
    let waits = fs::waits(&connection)?;
    let joined: HashMap<Tid, Tid> = fs::joined(&connection)?.into_iter().collect();
    for entry in &mut entries {
        entry.parent = entry.parent.or(joined.get(&entry.tid).copied());
        entry.waits.extend(waits.iter().filter(|wait| wait.waiter == entry.tid).cloned());
    }
    if format.json {
        return output::print_json(entries.iter().map(Entry::to_json).collect::<Value>());
    }
    if entries.is_empty() {
        return Ok(0);
    }
    let heading = ["TX", "NAME", "STATE", "AGE", "PID", "PARENT", "WAITS FOR", "COMMAND"];
    let rows: Vec<_> = entries.into_iter().map(Entry::into_row).collect();
    let is_used = |&column: &usize| rows.iter().any(|row| row[column].is_some());
    let columns: Vec<usize> = (0..heading.len()).filter(is_used).collect();
    let rows = iter::once(heading.map(|title| Some(title.into()))).chain(rows);
    let rows = rows.map(|mut row| {
        columns.iter().map(|&column| row[column].take().unwrap_or("-".into())).collect::<Vec<_>>()
    });
    output::print(output::table(&rows.collect::<Vec<_>>()))
}

impl Entry {
    fn of(target: Target) -> Self {
        match target {
            Target::Kept(kept) => Self {
                tid: kept.tid,
                name: kept.name,
                state: if kept.open { "open" } else { "kept" },
                command: kept.label,
                since: kept.since,
                pid: None,
                parent: None,
                reason: kept.reason,
                peer: None,
                waits: Vec::new(),
            },
            Target::Open(open) => {
                let (state, reason) = match open.state {
                    State::Running => ("running", None),
                    State::Doomed(failure) => ("doomed", Some(failure.message)),
                    State::Committing => ("committing", None),
                    State::InDoubt => ("in-doubt", None),
                    State::Aborting => ("aborting", None),
                    State::Unfinished(failure) => ("unfinished", Some(failure.message)),
                };
                Self {
                    tid: open.tid,
                    name: None,
                    state,
                    command: open.label,
                    since: open.began,
                    pid: open.owner_pid,
                    parent: open.parent,
                    reason,
                    peer: open.superior.map(|superior| superior.name),
                    waits: Vec::new(),
                }
            }
        }
    }

    fn misjudged(guess: Guess) -> Self {
        Self {
            tid: guess.tid,
            name: None,
            state: "misjudged",
            reason: Some(guess.misjudgement()),
            command: guess.label,
            since: guess.began,
            pid: None,
            parent: None,
            waits: Vec::new(),
            peer: Some(guess.superior.name),
        }
    }

    fn owed(debt: Debt) -> Self {
        let has_failed = matches!(debt.standing, Standing::Failed(_));
        Self {
            tid: debt.child,
            name: None,
            state: if has_failed { "uncompensated" } else { "compensating" },
            reason: debts::reason(&debt),
            command: debt.command,
            since: debt.since,
            pid: None,
            parent: Some(debt.parent),
            waits: Vec::new(),
            peer: None,
        }
    }

    fn to_json(&self) -> Value {
        let wait =
            |wait: &Wait| json!({"id": wait.holder.number(), "path": json::name(&wait.path)});
        json!({
            "id": self.tid.number(),
            "name": self.name,
            "state": self.state,
            "command": self.command,
            "since": self.since.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
            "pid": self.pid,
            "parent": self.parent.map(Tid::number),
            "reason": self.reason,
            "peer": self.peer,
            "waits_for": self.waits.iter().map(wait).collect::<Value>(),
        })
    }

    fn into_row(self) -> [Option<String>; 8] {
        let wait = |wait: &Wait| format!("{} ({})", wait.holder, show_path(wait.path.as_ref()));
        let waits = self
            .waits
            .iter()
            .map(wait)
            .chain(self.peer.filter(|_| self.state == "in-doubt"))
            .collect::<Vec<_>>()
            .join(", ");
        [
            Some(self.tid.to_string()),
            self.name,
            Some(self.state.into()),
            Some(duration::show_roughly(self.since.elapsed().unwrap_or_default())),
            self.pid.map(|pid| pid.to_string()),
            self.parent.map(|parent| parent.to_string()),
            Some(waits).filter(|waits| !waits.is_empty()),
            Some(self.command),
        ]
    }
}
