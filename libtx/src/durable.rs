//! Making a server's directory so that it outlives a power cut.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;

/// Makes the private directory `path` if it is missing. While it is empty, this also syncs the
/// names that lead to it: the state directory and its parents may be just as new.
pub fn make_directory(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    if fs::read_dir(path)?.next().is_some() {
        return Ok(());
    }
    let device = fs::metadata(path)?.dev();
    for parent in fs::canonicalize(path)?.ancestors().skip(1) {
        match File::open(parent) {
            Ok(parent) if parent.metadata()?.dev() == device => parent.sync_all()?,
            Err(error) if error.kind() != ErrorKind::PermissionDenied => return Err(error),
            // A mount point, or a directory that we cannot read, is not one that we made.
            _ => break,
        }
    }
    Ok(())
}
