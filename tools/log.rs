//! `txn log`: the commits that history knows of.

use std::collections::HashMap;
use std::iter;
use std::time::{SystemTime, UNIX_EPOCH};

use jiff::ZonedDateTime;
use libtx::services::history::{self, Commit};
use libtx::{Result, Tid};
use serde_json::{Value, json};

use crate::support::output::{self, Format};
use crate::support::{self, json, size};

pub fn run(format: Format) -> Result<u8> {
    let commits = history::log(&support::connect()?, usize::MAX)?;
    let undos = undos(&commits);
    let undone_by = |commit: &Commit| undos.get(&commit.tid).map(|undo| undo.tid);
    if format.json {
        let objects = commits.iter().map(|commit| to_json(commit, undone_by(commit)));
        return output::print_json(objects.collect::<Value>());
    }
    if commits.is_empty() {
        return Ok(0);
    }
    let heading = ["TX", "TIME", "PATHS", "SIZE", "UNDO", "COMMAND"].map(String::from);
    let rows = commits.iter().map(|commit| to_row(commit, undone_by(commit)));
    output::print_table(iter::once(heading).chain(rows))
}

/// For each commit that was undone, its undo.
pub fn undos(commits: &[Commit]) -> HashMap<Tid, &Commit> {
    commits.iter().filter_map(|commit| Some((commit.undoes?, commit))).collect()
}

fn to_json(commit: &Commit, undone_by: Option<Tid>) -> Value {
    json!({
        "id": commit.tid.number(),
        "name": commit.name,
        "kept": commit.kept.map(Tid::number),
        "time": commit.time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
        "command": commit.label,
        "volumes": commit.volumes.iter().map(|path| json::name(path)).collect::<Value>(),
        "paths": commit.paths,
        "size": commit.bytes,
        "history_size": commit.history_bytes,
        "undoable": commit.obstacle.is_none(),
        "reason": commit.obstacle,
        "undoes": commit.undoes.map(Tid::number),
        "undone_by": undone_by.map(Tid::number),
    })
}

fn to_row(commit: &Commit, undone_by: Option<Tid>) -> [String; 6] {
    let undo = match (undone_by, &commit.obstacle) {
        (Some(undo), _) => format!("by {undo}"),
        (None, Some(_)) => "no".into(),
        (None, None) => "yes".into(),
    };
    let command = commit.label.clone().unwrap_or_else(|| "(not recorded)".into());
    let (paths, size) = (commit.paths.to_string(), size::show(commit.bytes));
    [commit.tid.to_string(), local_time(commit.time), paths, size, undo, command]
}

fn local_time(time: SystemTime) -> String {
    ZonedDateTime::try_from(time).map_or("-".into(), |time| time.strftime("%F %T").to_string())
}
