//! `txn status`: the paths that a transaction changes.

use std::env;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use libtx::Result;
use libtx::services::fs::{self, Change, ChangeKind};
use libtx::text::show_path;
use serde_json::{Value, json};

use crate::support::output::{self, Format};
use crate::support::{self, json, target};

pub fn run(target: target::Argument, format: Format) -> Result<u8> {
    let connection = support::connect()?;
    let changes = fs::changes(&connection, target::find(&connection, target)?.tid())?;
    if format.json {
        return output::print_json(changes.iter().map(to_json).collect::<Value>());
    }
    let here = env::current_dir().ok();
    output::print_table(changes.iter().map(|change| to_row(change, here.as_deref())))
}

fn kind_name(kind: &ChangeKind) -> &'static str {
    match kind {
        ChangeKind::Added => "added",
        ChangeKind::Modified => "modified",
        ChangeKind::Deleted => "deleted",
        ChangeKind::Renamed { .. } => "renamed",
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
