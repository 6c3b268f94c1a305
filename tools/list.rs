//! `txn list`: the transactions that are running, kept or unfinished.

use std::iter;
use std::time::{SystemTime, UNIX_EPOCH};

use libtx::Result;
use libtx::services::tm::State;
use serde_json::{Value, json};

use crate::support::output::{self, Format};
use crate::support::target::{self, Target};
use crate::support::{self, duration};

struct Entry {
    id: u64,
    state: &'static str,
    command: String,
    since: SystemTime,
    pid: Option<i32>,
    reason: Option<String>,
}

pub fn run(format: Format) -> Result<u8> {
    let entries: Vec<Entry> = target::all(&support::connect()?)?.into_iter().map(entry).collect();
    if format.json {
        return output::print_json(entries.iter().map(Entry::to_json).collect::<Value>());
    }
    if entries.is_empty() {
        return Ok(0);
    }
    let heading = ["TX", "STATE", "AGE", "PID", "COMMAND"].map(String::from);
    output::print_table(iter::once(heading).chain(entries.into_iter().map(Entry::into_row)))
}

fn entry(target: Target) -> Entry {
    let id = target.tid().number();
    match target {
        Target::Kept(kept) => {
            let reason = kept.reason;
            Entry { id, state: "kept", command: kept.label, since: kept.since, pid: None, reason }
        }
        Target::Open(open) => {
            let (state, reason) = match open.state {
                State::Running => ("running", None),
                State::Doomed(failure) => ("doomed", Some(failure.message)),
                State::Committing => ("committing", None),
                State::Aborting => ("aborting", None),
                State::Unfinished(failure) => ("unfinished", Some(failure.message)),
            };
            Entry { id, state, command: open.label, since: open.began, pid: open.owner_pid, reason }
        }
    }
}

impl Entry {
    fn to_json(&self) -> Value {
        json!({
            "id": self.id,
            "state": self.state,
            "command": self.command,
            "since": self.since.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
            "pid": self.pid,
            "reason": self.reason,
        })
    }

    fn into_row(self) -> [String; 5] {
        let age = duration::show_roughly(self.since.elapsed().unwrap_or_default());
        let pid = self.pid.map_or("-".into(), |pid| pid.to_string());
        [self.id.to_string(), self.state.into(), age, pid, self.command]
    }
}
