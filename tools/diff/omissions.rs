//! What a patch cannot express, and must therefore be said beside it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use libtx::text::show_path;

const MAX_PATHS_SHOWN: usize = 10;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Omission {
    EmptyDirectory,
    SpecialFile,
    Attributes,
    Reserved,
    TooLarge,
}

#[derive(Default)]
pub struct Omissions(BTreeMap<Omission, BTreeSet<PathBuf>>);

impl Omissions {
    pub fn note(&mut self, omission: Omission, path: &Path) {
        let path = if path.as_os_str().is_empty() { Path::new(".") } else { path };
        self.0.entry(omission).or_default().insert(path.into());
    }
}

impl fmt::Display for Omissions {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (omission, paths) in &self.0 {
            let what = match omission {
                Omission::EmptyDirectory => "empty directories",
                Omission::SpecialFile => "special files",
                Omission::Attributes => "permissions, owners, times or extended attributes",
                Omission::Reserved => "paths that git keeps for itself",
                Omission::TooLarge => "files over 1 GiB",
            };
            let shown: Vec<_> =
                paths.iter().take(MAX_PATHS_SHOWN).map(|path| show_path(path)).collect();
            write!(formatter, "the patch leaves out {what}: {}", shown.join(", "))?;
            match paths.len() - shown.len() {
                0 => writeln!(formatter)?,
                more => writeln!(formatter, " and {more} more")?,
            }
        }
        Ok(())
    }
}

/// Whether `git apply` would refuse a whole patch for naming `path`. It guards `.git` under every
/// spelling that Windows would take for it, on Linux too.
pub fn is_reserved(path: &Path, is_link: bool) -> bool {
    let path = path.as_os_str().as_bytes().to_ascii_lowercase();
    path.split(|byte| b"/\\".contains(byte)).any(|name| {
        let mut name = name.split(|&byte| byte == b':').next().unwrap_or_default();
        while let [rest @ .., b' ' | b'.'] = name {
            name = rest;
        }
        matches!(name, b".git" | b"git~1") || (is_link && name == b".gitmodules")
    })
}
