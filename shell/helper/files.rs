//! Files that the shell opened inside a transaction and still holds, as after `exec >log`. Their
//! view ends with the transaction, so after a commit they are opened again on what it left.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::{AsFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use libtx::text::show_path;
use libtx::{Tid, mounts};
use rustix::fs::OFlags;

use super::shell::Shell;
use super::space::Space;
use crate::support::output::say;

const KEPT_FLAGS: OFlags = OFlags::ACCMODE.union(OFlags::APPEND).union(OFlags::NONBLOCK);

/// Descriptors that agree in all this are taken for copies, which share a position.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Opening {
    path: PathBuf,
    flags: u32,
    position: u64,
}

#[derive(Default)]
pub struct OpenFiles(BTreeMap<Opening, Vec<RawFd>>);

impl OpenFiles {
    /// The shell must still be inside `tid`.
    pub fn find(shell: &Shell, tid: Tid) -> io::Result<Self> {
        let mut views = mounts::parse(&fs::read(shell.proc("mountinfo"))?);
        views.retain(|mount| mount.view_of == Some(tid));
        let mut found = Self::default();
        for entry in fs::read_dir(shell.proc("fdinfo"))? {
            let entry = entry?;
            let Ok(number) = entry.file_name().to_string_lossy().parse() else { continue };
            let info = fs::read_to_string(entry.path())?;
            let field = |name, radix| {
                let text = info.lines().find_map(|line| line.strip_prefix(name))?;
                u64::from_str_radix(text.trim(), radix).ok()
            };
            let link = format!("fd/{number}");
            // A named pipe does not need the view, and a file with no name ends with it.
            let lasts = |file: fs::Metadata| file.nlink() > 0 && (file.is_file() || file.is_dir());
            if views.iter().any(|view| Some(view.id) == field("mnt_id:", 10))
                && fs::metadata(shell.proc(&link)).is_ok_and(lasts)
                && let Some((flags, position)) = field("flags:", 8).zip(field("pos:", 10))
            {
                let flags = flags as u32 & KEPT_FLAGS.bits();
                let opening = Opening { path: shell.follow(&link)?, flags, position };
                found.0.entry(opening).or_default().push(number);
            }
        }
        Ok(found)
    }

    pub fn reopen(self, shell: &Shell, space: &Space) {
        for (Opening { path, flags, position }, numbers) in self.0 {
            let reopen = || {
                let mut file = File::from(space.open(&path, OFlags::from_bits_retain(flags))?);
                file.seek(SeekFrom::Start(position))?;
                numbers.iter().try_for_each(|&number| shell.replace(number, file.as_fd()))
            };
            if let Err(error) = reopen() {
                let path = show_path(&path);
                say(&format!(
                    "descriptor {} is lost: cannot open {path} again: {error}",
                    numbers[0]
                ));
            }
        }
    }
}
