//! Making a server's directory so that it outlives a power cut.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::Path;

/// Makes the private directory `path` if it is missing. While it is empty, this also syncs the
/// names that lead to it: the state directory and its parents may be just as new.
pub fn make_directory(path: &Path) -> io::Result<()> {
    make_private(path)?;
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

/// Makes `path` and its parents where they are missing, with mode 700 whatever the umask.
pub fn make_private(path: &Path) -> io::Result<()> {
    let is_missing = |path: &&Path| !path.as_os_str().is_empty() && !path.is_dir();
    for directory in path.ancestors().take_while(is_missing).collect::<Vec<_>>().into_iter().rev() {
        match DirBuilder::new().mode(0o700).create(directory) {
            Ok(()) => grant_owner(directory, 0o700)?,
            Err(_) if directory.is_dir() => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Gives `path` those of the permissions `bits` that a umask has taken.
pub(crate) fn grant_owner(path: &Path, bits: u32) -> io::Result<()> {
    match fs::metadata(path)?.mode() {
        mode if mode & bits == bits => Ok(()),
        mode => fs::set_permissions(path, Permissions::from_mode(mode | bits)),
    }
}
