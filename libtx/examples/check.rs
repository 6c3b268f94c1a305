//! Check-out and check-in, after QuickSilver's `check`. A set of files moves whole or not at all.
//!
//!     check out REPOSITORY USER FILE...   copies them here, and locks them for USER
//!     check in REPOSITORY USER FILE...    makes them the new versions, and removes them here
//!
//! The repository has FILE, its earlier versions as FILE,1 and so on, and FILE,lock while it is checked out.

use std::io::{ErrorKind, Write};
use std::path::Path;
use std::{env, fs};

use libtx::{Failure, Files, Result, Scope};

fn main() -> Result<()> {
    let arguments = Vec::from_iter(env::args().skip(1));
    let usage = || Failure::mistake("usage: check out|in REPOSITORY USER FILE...").into();
    let [verb, repository, user, names @ ..] = &arguments[..] else { return Err(usage()) };
    let check = match &**verb {
        "out" => check_out,
        "in" => check_in,
        _ => return Err(usage()),
    };
    Scope::new(format!("check {verb} by {user}")).run(|transaction| {
        let files = transaction.files(&[repository, "."])?;
        names.iter().try_for_each(|name| check(&files, &format!("{repository}/{name}"), name, user))
    })
}

fn check_out(files: &Files, kept: &str, name: &str, user: &str) -> Result<()> {
    let lock = files.entry(format!("{kept},lock"))?;
    match fs::File::create_new(&lock) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            return Err(
                Failure::mistake(format!("{} has {name}", fs::read_to_string(lock)?)).into()
            );
        }
        lock => lock?.write_all(user.as_bytes())?,
    }
    // A copy that is here already may hold work.
    fs::File::create_new(files.entry(name)?)?;
    Ok(fs::copy(files.path(kept)?, files.path(name)?).map(drop)?)
}

fn check_in(files: &Files, kept: &str, name: &str, user: &str) -> Result<()> {
    let lock = files.entry(format!("{kept},lock"))?;
    if fs::read_to_string(&lock).ok().as_deref() != Some(user) {
        return Err(Failure::mistake(format!("{user} has not checked out {name}")).into());
    }
    let mut versions = (1..).map(|number| files.entry(format!("{kept},{number}")));
    let free = versions.find(|version| !version.as_deref().is_ok_and(Path::exists));
    fs::rename(files.entry(kept)?, free.expect("there is always another number")?)?;
    fs::copy(files.path(name)?, files.path(kept)?)?;
    fs::remove_file(files.entry(name)?)?;
    Ok(fs::remove_file(lock)?)
}
