//! `txn diff`: a transaction's changes as a patch in git's format.

mod binary;
mod hunks;
mod omissions;
mod pairs;
mod patch;
mod printer;

use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use libtx::services::fs::{self, Inspected, Side};
use libtx::{Connection, Error, Result, Tid};

use self::omissions::Omissions;
use self::printer::Printer;
use crate::run::inquiry;
use crate::support::{self, output, pager, target};

pub fn run(target: target::Argument) -> Result<u8> {
    let connection = support::connect()?;
    show(&connection, target::find(&connection, target)?.tid(), io::stdout()).map(|()| 0)
}

/// Writes the patch of `tid` to `stream`, coloured and paged if that is a terminal. Then says on
/// stderr what the patch leaves out.
pub fn show(connection: &Connection, tid: Tid, stream: impl AsFd) -> Result<()> {
    show_at(connection, tid, "", stream)
}

/// For a peer's branch, `place` comes before each path, which is then absolute.
pub fn show_at(connection: &Connection, tid: Tid, place: &str, stream: impl AsFd) -> Result<()> {
    let elsewhere = inquiry::patches(connection, tid, place)?;
    let (changes, volumes) = match inquiry::has_no_files(connection, tid)? {
        true => Default::default(),
        false => (fs::changes(connection, tid)?, fs::volumes(connection, tid)?),
    };
    let root = support::root_of(if place.is_empty() { &volumes } else { &[] });
    let trees = Trees { connection, tid, root };
    let mut omissions = Omissions::default();
    let pairs = pairs::find(&trees, &changes, &mut omissions)?;

    let mut stream = File::from(stream.as_fd().try_clone_to_owned().map_err(cannot_write)?);
    let for_terminal = stream.is_terminal();
    let mut write = |stream: &mut dyn Write| {
        let mut printer = Printer::new(stream, for_terminal, place);
        for pair in &pairs {
            patch::write(&trees, pair, &mut printer, &mut omissions)?;
        }
        printer.copy(&elsewhere).and_then(|()| printer.flush()).map_err(cannot_write)
    };
    let written = if for_terminal && !(pairs.is_empty() && elsewhere.is_empty()) {
        pager::page(stream, write)
    } else {
        write(&mut stream)
    };
    match written {
        // A reader may stop when it likes.
        Err(Error::Io { source, .. }) if source.kind() == ErrorKind::BrokenPipe => {}
        written => written?,
    }
    output::say(&omissions.to_string());
    Ok(())
}

/// The volumes before and after a transaction, by paths relative to their root.
struct Trees<'a> {
    connection: &'a Connection,
    tid: Tid,
    root: PathBuf,
}

impl Trees<'_> {
    fn inspect(&self, path: &Path, side: Side) -> Result<Option<Inspected>> {
        let absolute: PathBuf = self.root.components().chain(path.components()).collect();
        fs::inspect(self.connection, self.tid, absolute.as_os_str(), side)
    }
}

fn cannot_write(error: io::Error) -> Error {
    Error::io("cannot write the patch")(error)
}
