//! `txn log`: the commits that history knows of.

use std::collections::{HashMap, HashSet};
use std::iter;
use std::time::UNIX_EPOCH;

use libtx::services::cm;
use libtx::services::history::{self, Commit};
use libtx::{Connection, Result, Tid};
use serde_json::{Value, json};

use crate::support::output::{self, Format};
use crate::support::{self, json, size};

pub fn run(format: Format) -> Result<u8> {
    let (commits, peers) = all(&support::connect()?, usize::MAX)?;
    let peers = |commit: &Commit| peers.get(&commit.tid).map_or(&[][..], Vec::as_slice);
    let undos = undos(&commits);
    let undone_by = |commit: &Commit| undos.get(&commit.tid).map(|undo| undo.tid);
    if format.json {
        let objects =
            commits.iter().map(|commit| to_json(commit, undone_by(commit), peers(commit)));
        return output::print_json(objects.collect::<Value>());
    }
    if commits.is_empty() {
        return Ok(0);
    }
    let heading = ["TX", "TIME", "PATHS", "SIZE", "UNDO", "COMMAND"].map(String::from);
    let rows = commits.iter().map(|commit| to_row(commit, undone_by(commit), peers(commit)));
    output::print_table(iter::once(heading).chain(rows))
}

/// By commit, the peers on which it changed something.
pub type Peers = HashMap<Tid, Vec<String>>;

/// The newest `limit` commits, newest first, with those that changed nothing on this node.
pub fn all(connection: &Connection, limit: usize) -> Result<(Vec<Commit>, Peers)> {
    let mut commits = history::log(connection, limit)?;
    let spread =
        if support::has_peers(connection)? { cm::history(connection)? } else { Vec::new() };
    let (local, mut peers) =
        (HashSet::<Tid>::from_iter(commits.iter().map(|it| it.tid)), Peers::new());
    let mut remote = Vec::new();
    for cm::PastCommit { tid, label, time, peers: names, undoes } in spread {
        peers.insert(tid, names);
        let (kept, name, volumes, paths, bytes, history_bytes, obstacle) = Default::default();
        let label = Some(label);
        let commit = Commit {
            tid,
            kept,
            name,
            label,
            time,
            volumes,
            paths,
            bytes,
            history_bytes,
            undoes,
            obstacle,
        };
        remote.extend((!local.contains(&tid)).then_some(commit));
    }
    // The file server's order stands, whatever the clock has done.
    remote.sort_by_key(|commit| commit.time);
    for commit in remote {
        let place = commits.iter().position(|other| other.time <= commit.time);
        commits.insert(place.unwrap_or(commits.len()), commit);
    }
    commits.truncate(limit);
    Ok((commits, peers))
}

/// For each commit that was undone, its undo.
pub fn undos(commits: &[Commit]) -> HashMap<Tid, &Commit> {
    commits.iter().filter_map(|commit| Some((commit.undoes?, commit))).collect()
}

fn to_json(commit: &Commit, undone_by: Option<Tid>, peers: &[String]) -> Value {
    json!({
        "id": commit.tid.number(),
        "name": commit.name,
        "kept": commit.kept.map(Tid::number),
        "time": commit.time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
        "command": commit.label,
        "volumes": commit.volumes.iter().map(|path| json::name(path)).collect::<Value>(),
        "peers": peers,
        "paths": commit.paths,
        "size": commit.bytes,
        "history_size": commit.history_bytes,
        "undoable": commit.obstacle.is_none(),
        "reason": commit.obstacle,
        "undoes": commit.undoes.map(Tid::number),
        "undone_by": undone_by.map(Tid::number),
    })
}

fn to_row(commit: &Commit, undone_by: Option<Tid>, peers: &[String]) -> [String; 6] {
    let undo = match (undone_by, &commit.obstacle) {
        (Some(undo), _) => format!("by {undo}"),
        (None, Some(_)) => "no".into(),
        (None, None) => "yes".into(),
    };
    let command = commit.label.clone().unwrap_or_else(|| "(not recorded)".into());
    let command =
        if peers.is_empty() { command } else { format!("[{}] {command}", peers.join(", ")) };
    let (paths, size) = (commit.paths.to_string(), size::show(commit.bytes));
    [commit.tid.to_string(), output::local_time(commit.time), paths, size, undo, command]
}
