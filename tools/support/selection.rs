//! Choosing some of a transaction's changes by patterns, as a `.gitignore` file chooses paths.

use std::ffi::OsString;
use std::path::Path;

use ignore::Match;
use ignore::gitignore::{Gitignore, GitignoreBuilder};
use libtx::services::fs::{Change, ChangeKind};
use libtx::text::{show, show_path};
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
        let (only, exclude) = (Patterns::compile(&self.only)?, Patterns::compile(&self.exclude)?);
        let mut chosen = Vec::new();
        let mut unused: Vec<_> = self.exclude.iter().zip(&exclude.0).collect();
        for change in changes {
            let from = match &change.kind {
                ChangeKind::Renamed { from } => Some(from),
                _ => None,
            };
            for path in from.into_iter().chain([&change.path]) {
                let below = Path::new(path).strip_prefix(root).unwrap_or(Path::new(""));
                if !below.as_os_str().is_empty() {
                    unused.retain(|(_, one)| {
                        one.matched_path_or_any_parents(below, change.directory).is_none()
                    });
                }
                let matches = |patterns: &Patterns| patterns.matches(below, change.directory);
                if !matches(&exclude) && (self.only.is_empty() || matches(&only)) {
                    chosen.push(path.clone());
                }
            }
        }
        let reminder = format!("patterns are relative to {}", show_path(root));
        if chosen.is_empty() {
            let why = format!("not committed: the selection matches no change ({reminder})");
            return Err(Failure::mistake(why).into());
        }
        for (pattern, _) in unused {
            say(&format!("--exclude matches no change: {} ({reminder})", show(pattern.as_bytes())));
        }
        chosen.sort();
        chosen.dedup();
        Ok(chosen)
    }
}

/// The patterns of one option, in order.
struct Patterns(Vec<Gitignore>);

impl Patterns {
    fn compile(patterns: &[String]) -> Result<Self, Failure> {
        let compile = |pattern: &String| {
            let mut builder = GitignoreBuilder::new(".");
            builder.allow_unclosed_class(false).add_line(None, &to_line(pattern))?.build()
        };
        let compiled: Result<_, _> = patterns.iter().map(compile).collect();
        compiled.map(Self).map_err(|error| Failure::mistake(format!("not committed: {error}")))
    }

    /// Whether a pattern matches `path` or a directory above it, and no later one takes it back.
    fn matches(&self, path: &Path, is_directory: bool) -> bool {
        let mut taken_back_by = None;
        let levels = path.ancestors().take_while(|level| !level.as_os_str().is_empty());
        for (height, level) in levels.enumerate() {
            let verdicts = self.0.iter().map(|one| one.matched(level, is_directory || height > 0));
            match verdicts.enumerate().rfind(|(_, verdict)| !verdict.is_none()) {
                Some((index, Match::Ignore(_))) if Some(index) > taken_back_by => return true,
                Some((index, Match::Whitelist(_))) => {
                    taken_back_by = taken_back_by.max(Some(index))
                }
                _ => {}
            }
        }
        false
    }
}

fn to_line(pattern: &str) -> String {
    let (negation, pattern) = pattern.split_at(usize::from(pattern.starts_with('!')));
    let mut line = String::from(negation);
    // To git, a leading `./` matches nothing and `#` starts a comment. Nobody means that here.
    let pattern = if pattern.starts_with("./") { &pattern[1..] } else { pattern };
    line.extend(pattern.starts_with('#').then_some('\\'));
    // Braces are plain characters to git, but alternatives to the library.
    let mut rest = pattern;
    while let Some(first) = rest.chars().next() {
        let length = match first {
            '\\' => 1 + rest[1..].chars().next().map_or(0, char::len_utf8),
            '[' => class_length(rest),
            _ => first.len_utf8(),
        };
        line.extend(matches!(first, '{' | '}').then_some('\\'));
        line += &rest[..length];
        rest = &rest[length..];
    }
    line
}

/// Of the bracket expression that `text` starts with. Its first member may be a `]`.
fn class_length(text: &str) -> usize {
    let start = 1 + usize::from(text[1..].starts_with(['!', '^']));
    let mut end = start + usize::from(text[start..].starts_with(']'));
    while let Some(next) = text[end..].chars().next() {
        let named = text[end..].strip_prefix("[:").and_then(|name| name.find(":]"));
        end += named.map_or(next.len_utf8(), |length| length + "[::]".len());
        if next == ']' {
            break;
        }
    }
    end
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
        assert_eq!(chosen(&[], &["*", "!*/", "!*.c"]).unwrap(), "a.c src src/a.c src/doc");
        assert_eq!(chosen(&["src", "!./src/doc"], &[]).unwrap(), "src src/a.c");
    }

    #[test]
    fn only_braces_outside_brackets_are_escaped() {
        assert_eq!(to_line(r"{é}\{[]{][![:digit:]}]}["), r"\{é\}\{[]{][![:digit:]}]\}[");
    }

    #[test]
    fn an_empty_selection_and_a_broken_pattern_are_refused() {
        assert!(chosen(&["v"], &[]).is_err());
        assert!(chosen(&[""], &[]).is_err());
        assert!(chosen(&[], &["*"]).is_err());
        assert!(chosen(&[], &["[a"]).is_err());
    }
}
