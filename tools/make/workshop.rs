//! A peer's side of a recipe: an executor in a transaction whose only volume is the view that the caller lends.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};

use libtx::services::cm::MAX_LINE_BYTES;
use libtx::services::fs::Remote;
use libtx::{Error, Failure, Result, mounts};
use nix::unistd::{dup2_stdout, getegid, geteuid};

use super::executor::{self, News};
use crate::run::{Job, Verdict, explain};
use crate::support::datagrams::{receive, send};
use crate::support::process;

/// `keeper` is also standard input, and standard output leads to the files.
pub fn run(keeper: OwnedFd) -> Result<()> {
    let doing = "cannot take a peer's files";
    let files = io::stdout().as_fd().try_clone_to_owned().map_err(Error::io(doing))?;
    dup2_stdout(File::create("/dev/null").map_err(Error::io(doing))?).map_err(Error::io(doing))?;
    let Some(directory) = receive::<OsString>(&keeper, &mut vec![0; MAX_LINE_BYTES]) else {
        return Ok(());
    };
    send(
        &keeper,
        &News::Opened((!geteuid().is_root()).then(|| (geteuid().as_raw(), getegid().as_raw()))),
    );
    process::restore_signals_and_umask();
    let work = || {
        let mut job = Job::on_lent(
            executor::command(),
            Remote { peer: "the caller".into(), directory },
            files,
        )?;
        job.label = "a recipe of a peer's".into();
        match job.run(mounts::own()?)? {
            Verdict::Exit(0) => Ok(()),
            _ => Err(Failure::fault("the process that runs a recipe's lines has died").into()),
        }
    };
    send(&keeper, &News::Closed(work().map_err(|error| explain::explain(error).into())));
    Ok(())
}
