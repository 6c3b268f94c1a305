//! What was done outside that stops a commit, and how the user is told.

use std::path::PathBuf;

use libtx::text::show_path;

use crate::volume;

const MAX_SHOWN: usize = 10;

#[derive(Default)]
pub struct Clashes {
    /// Volumes that are not at their paths.
    pub missing: Vec<PathBuf>,
    /// Outside programs' [companions](crate::changes::ChangeSet::companions).
    pub busy: Vec<PathBuf>,
    pub changed: Vec<PathBuf>,
}

impl Clashes {
    pub fn is_empty(&self) -> bool {
        self.can_be_forced() && self.changed.is_empty()
    }

    pub fn can_be_forced(&self) -> bool {
        self.missing.is_empty() && self.busy.is_empty()
    }

    pub fn sentences(&self) -> impl Iterator<Item = String> {
        let missing = self.missing.iter().map(|path| volume::describe_missing(path));
        let busy = self.busy.iter().map(|path| {
            format!(
                "{} shows that an outside program is at work on the file beside it: \
                 close that program, have it recover if it died, or else move the file away",
                show_path(path)
            )
        });
        let changed = self
            .changed
            .iter()
            .map(|path| format!("{} was changed outside the transaction", show_path(path)));
        missing.chain(busy).chain(changed)
    }

    /// A line for each, which starts with `prefix`.
    pub fn describe(&self, prefix: &str) -> String {
        let mut text: String =
            self.sentences().take(MAX_SHOWN).map(|line| format!("{prefix}{line}\n")).collect();
        let count = self.missing.len() + self.busy.len() + self.changed.len();
        if count > MAX_SHOWN {
            text += &format!("and so were {} more paths\n", count - MAX_SHOWN);
        }
        text
    }
}
