//! `txn status`: the paths that a transaction changes.

use std::env;
use std::ffi::OsStr;
use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use libtx::services::fs::{Change, ChangeKind};
use libtx::text::show_path;
use libtx::{Failure, Result};
use serde_json::{Value, json};

use crate::run::inquiry;
use crate::support::output::{self, Format};
use crate::support::{self, json, target};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    target: target::Argument,
    #[command(flatten)]
    format: Format,
    /// Print each change as its kind, its path and its former path, each ending in NUL
    #[arg(short = 'z', conflicts_with = "json")]
    raw: bool,
}

pub fn run(Options { target, format, raw }: Options) -> Result<u8> {
    let connection = support::connect()?;
    let changes = inquiry::changes(&connection, target::find(&connection, target)?.tid())?;
    if format.json {
        output::print_json(changes.iter().map(to_json).collect::<Value>())
    } else if raw && io::stdout().is_terminal() {
        Err(Failure::mistake("-z prints names raw, so send it to a pipe or a file").into())
    } else if raw {
        output::print(changes.iter().flat_map(to_record).collect::<Vec<u8>>())
    } else {
        output::print(summary(&changes))
    }
}

/// A line for each of `changes`, safe to write to a terminal.
pub fn summary(changes: &[Change]) -> String {
    let here = env::current_dir().ok();
    output::table(&changes.iter().map(|change| to_row(change, here.as_deref())).collect::<Vec<_>>())
}

fn to_record(change: &Change) -> Vec<u8> {
    let from = match &change.kind {
        ChangeKind::Renamed { from } => from.as_bytes(),
        _ => b"",
    };
    [kind_name(&change.kind).as_bytes(), change.path.as_bytes(), from, b""].join(&0)
}

fn kind_name(kind: &ChangeKind) -> &'static str {
    match kind {
        ChangeKind::Added => "added",
        ChangeKind::Modified => "modified",
        ChangeKind::Deleted => "deleted",
        ChangeKind::Renamed { .. } => "renamed",
        ChangeKind::Mode => "mode",
        ChangeKind::Attributes => "attributes",
    }
}

fn to_json(change: &Change) -> Value {
    let from = match &change.kind {
        ChangeKind::Renamed { from } => json::name(from),
        _ => Value::Null,
    };
    json!({
        "change": kind_name(&change.kind),
        "path": json::name(&change.path),
        "from": from,
        "directory": change.directory,
    })
}

fn to_row(change: &Change, here: Option<&Path>) -> [String; 2] {
    let show = |path: &OsStr| {
        let shown = show_path(&shortest(path.as_ref(), here));
        if change.directory && !shown.ends_with('/') { shown + "/" } else { shown }
    };
    let paths = match &change.kind {
        ChangeKind::Renamed { from } => format!("{} -> {}", show(from), show(&change.path)),
        _ => show(&change.path),
    };
    [kind_name(&change.kind).into(), paths]
}

/// The way to `path` from `here`, if that is shorter.
fn shortest(path: &Path, here: Option<&Path>) -> PathBuf {
    let relative = here.into_iter().flat_map(Path::ancestors).enumerate().find_map(|(up, base)| {
        let down = path.strip_prefix(base).ok()?;
        Some(std::iter::repeat_n(OsStr::new(".."), up).chain(down).collect::<PathBuf>())
    });
    match relative {
        Some(relative) if relative.as_os_str().is_empty() => ".".into(),
        Some(relative) if relative.as_os_str().len() < path.as_os_str().len() => relative,
        _ => path.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_are_relative_where_that_is_shorter() {
        let from_here = |path| show_path(&shortest(Path::new(path), Some(Path::new("/home/a/b"))));
        let paths = ["/home/a/b/c", "/home/a/b", "/home/a", "/home/a/bb", "/etc/x"];
        assert_eq!(paths.map(from_here), ["c", ".", "..", "../bb", "/etc/x"]);
        assert_eq!(shortest(Path::new("/a"), None), Path::new("/a"));
    }
}
