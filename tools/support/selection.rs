//! Choosing some of a transaction's changes by patterns, as a `.gitignore` file chooses paths.

use std::ffi::OsString;
use std::path::Path;

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use libtx::services::fs::{Change, ChangeKind};
use libtx::text::show_path;
use libtx::{Failure, Result};

use super::output::say;

#[derive(clap::Args)]
pub struct Selection {
    /// Commit only the paths that match, and leave the rest open; gitignore syntax; may be repeated
    #[arg(long, value_name = "PATTERN")]
    only: Vec<String>,
    /// Leave the paths that match open; gitignore syntax; may be repeated
    #[arg(long, value_name = "PATTERN")]
    exclude: Vec<String>,
}

impl Selection {
    pub fn is_whole(&self) -> bool {
        self.only.is_empty() && self.exclude.is_empty()
    }

    /// The chosen paths among `changes`, of which there is at least one. Each end of a rename is
    /// judged by itself.
    pub fn choose(&self, changes: &[Change], root: &Path) -> Result<Vec<OsString>> {
        let (only, exclude) = (compile(&self.only)?, compile(&self.exclude)?);
        let (mut chosen, mut any_excluded) = (Vec::new(), false);
        for change in changes {
            let from = match &change.kind {
                ChangeKind::Renamed { from } => Some(from),
                _ => None,
            };
            for path in from.into_iter().chain([&change.path]) {
                let below = Path::new(path).strip_prefix(root).ok();
                let below = below.filter(|below| !below.as_os_str().is_empty());
                let matches = |patterns: &Gitignore| {
                    below.is_some_and(|below| {
                        patterns.matched_path_or_any_parents(below, change.directory).is_ignore()
                    })
                };
                if matches(&exclude) {
                    any_excluded = true;
                } else if self.only.is_empty() || matches(&only) {
                    chosen.push(path.clone());
                }
            }
        }
        let reminder = format!("patterns are relative to {}", show_path(root));
        if chosen.is_empty() {
            let why = format!("not committed: the selection matches no change ({reminder})");
            return Err(Failure::mistake(why).into());
        }
        if !self.exclude.is_empty() && !any_excluded {
            say(&format!("--exclude matches no change ({reminder})"));
        }
        chosen.sort();
        chosen.dedup();
        Ok(chosen)
    }
}

fn compile(patterns: &[String]) -> Result<Gitignore, Failure> {
    let invalid = |error: ignore::Error| Failure::mistake(format!("not committed: {error}"));
    let mut builder = GitignoreBuilder::new(".");
    builder.allow_unclosed_class(false);
    for pattern in patterns {
        // To git, a leading `./` matches nothing and `#` starts a comment. Nobody means that here.
        let line = match pattern.as_bytes() {
            [b'.', b'/', ..] => pattern[1..].to_owned(),
            [b'#', ..] => format!("\\{pattern}"),
            _ => pattern.clone(),
        };
        builder.add_line(None, &line).map_err(invalid)?;
    }
    builder.build().map_err(invalid)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(only: &[&str], exclude: &[&str]) -> Result<String> {
        let change = |path: &str| Change {
            path: format!("/v/{}", path.trim_end_matches('/')).into(),
            kind: ChangeKind::Added,
            directory: path.ends_with('/'),
        };
        let changes = ["#a#", "a.c", "doc", "src/", "src/a.c", "src/doc/", "src/doc/b"].map(change);
        let [only, exclude] =
            [only, exclude].map(|all| all.iter().map(|&one| one.into()).collect());
        let paths = Selection { only, exclude }.choose(&changes, Path::new("/v"))?;
        Ok(paths.join(" ".as_ref()).to_str().unwrap().replace("/v/", ""))
    }

    #[test]
    fn patterns_mean_what_they_do_to_git() {
        assert_eq!(chosen(&["*.c"], &[]).unwrap(), "a.c src/a.c");
        assert_eq!(chosen(&["/a.c", "./doc", "#a#"], &[]).unwrap(), "#a# a.c doc");
        assert_eq!(chosen(&["doc/"], &[]).unwrap(), "src/doc src/doc/b");
        assert_eq!(chosen(&["src"], &["**/b"]).unwrap(), "src src/a.c src/doc");
        assert_eq!(chosen(&["*.c", "!src/*"], &[]).unwrap(), "a.c");
        assert_eq!(chosen(&[], &["src"]).unwrap(), "#a# a.c doc");
    }

    #[test]
    fn an_empty_selection_and_a_broken_pattern_are_refused() {
        assert!(chosen(&["v"], &[]).is_err());
        assert!(chosen(&[""], &[]).is_err());
        assert!(chosen(&[], &["*"]).is_err());
        assert!(chosen(&[], &["[a"]).is_err());
    }
}
