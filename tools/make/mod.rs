//! `txn make`: GNU make, with each recipe in a transaction.
//!
//! make runs with `shim.c` loaded, which has each line of a recipe started as a [`line`] process. The first of those
//! forks the recipe's [`keeper`], which owns its transaction and has an [`executor`] run the lines in that: here,
//! or in a peer's [`workshop`].

pub mod executor;
mod keeper;
pub mod line;
mod site;
pub mod workshop;

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::{self, Path, PathBuf};
use std::process::{Command, Stdio};
use std::str::FromStr;
use std::time::Duration;
use std::{env, iter};

use clap::ValueHint;
use data_encoding::HEXLOWER;
use libtx::services::{cm, fs as files};
use libtx::text::show_path;
use libtx::{Connection, Error, Failure, Node, Result, Tid, durable, mounts, wire};
use rustix::fs::{Access, MemfdFlags, access, memfd_create};
use serde::{Deserialize, Serialize};
use txn_taskmaster::confinement;
use txn_taskmaster::volumes::Plan;

use crate::run::{self, Job, Verdict};
use crate::support::{self, duration, fitness};

const SHIM: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/shim.so"));
const PROGRAM: &str = "make";
const SETTINGS_VARIABLE: &str = "TXN_MAKE";
const PROBE_ANSWER: i32 = 42;

#[derive(clap::Args)]
pub struct Options {
    /// Make the whole build one transaction, of which the recipes are children
    #[arg(long)]
    atomic: bool,
    /// Run recipes on those of these peers, or of the members with these labels, that are idle
    #[arg(long, value_name = "PEER[,PEER...]", value_delimiter = ',')]
    on: Vec<String>,
    /// Cover DIR; may be repeated [default: the working directory, and that of make's -C]
    #[arg(short = 'v', value_name = "DIR", value_hint = ValueHint::DirPath)]
    volumes: Vec<PathBuf>,
    /// How long a recipe waits for a lock: a number with ms, s, m or h
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = duration::parse)]
    lock_wait: Duration,
    /// Go on with a build that has these settings
    #[arg(long, hide = true)]
    settings: Option<Settings>,
    /// What make is given
    #[arg(value_name = "MAKE ARGS", trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

/// What all processes of a build share.
#[derive(Clone, Serialize, Deserialize)]
struct Settings {
    home: OsString,
    volumes: Vec<OsString>,
    peers: Vec<String>,
    lock_wait: Duration,
    /// The top-level transaction of the recipe that this is in, if a make in it may work outside.
    may_leave: Option<Tid>,
}

impl Settings {
    fn to_text(&self) -> String {
        HEXLOWER.encode(&wire::encode(&(wire::VERSION, self)))
    }

    fn node(&self) -> Result<Node> {
        Ok(Node::at(self.home.as_ref())?.started_by(support::program()))
    }

    /// The arguments with which `txn` goes on with the build.
    fn resumption(&self, arguments: Vec<OsString>) -> Vec<OsString> {
        ["make", "--settings", &self.to_text(), "--"]
            .map(Into::into)
            .into_iter()
            .chain(arguments)
            .collect()
    }
}

impl FromStr for Settings {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self, Failure> {
        match HEXLOWER.decode(text.as_bytes()).ok().and_then(|bytes| wire::decode(&bytes).ok()) {
            Some((wire::VERSION, settings)) => Ok(settings),
            _ => Err(Failure::mistake("this build was begun by another txn: run it again")),
        }
    }
}

pub fn run(options: Options) -> Result<u8> {
    if let Some(settings) = options.settings {
        return Err(launch(&settings, options.arguments));
    }
    let (node, mounts) = (support::node()?, mounts::own()?);
    let (connection, volumes) = (fitness::connect(&node)?, volumes(&options)?);
    let plan = match mounts::innermost(&mounts) {
        Some(parent) => Plan::over_parent(parent, &volumes, node.home(), &mounts)?,
        None => Plan::new(&volumes, node.home(), &mounts)?,
    };
    let peers = choose_peers(&connection, &options.on)?;
    if !peers.is_empty() {
        check_lending(&plan, confinement::is_confined(&mounts))?;
    }
    drop(connection);
    let (home, paths) = (node.home().into(), volumes.iter().map(Into::into).collect());
    let settings =
        Settings { home, volumes: paths, peers, lock_wait: options.lock_wait, may_leave: None };
    // If this fails, a make in a recipe is just a part of that.
    offer_stand_in(node.home()).ok();
    if !options.atomic {
        return Err(launch(&settings, options.arguments));
    }
    let label = run::label(&Vec::from_iter(iter::once("txn".into()).chain(env::args_os().skip(1))));
    let command =
        iter::once(support::program().into()).chain(settings.resumption(options.arguments));
    let whole = run::Options {
        volumes,
        lock_wait: options.lock_wait,
        ..run::Options::for_command(command.collect())?
    };
    let mut job = Job::plain(whole, node, &mounts)?;
    job.label = label;
    job.run(mounts).map(Verdict::carry_out).map_err(run::explain::explain)
}

/// Absolute. None lies in another.
fn volumes(options: &Options) -> Result<Vec<PathBuf>> {
    let mut wanted = options.volumes.clone();
    if wanted.is_empty() {
        let directory = directory_of(&options.arguments);
        // make says what is wrong with one that is missing.
        wanted.extend([".".into()].into_iter().chain(directory.is_dir().then_some(directory)));
    }
    let resolve = |path: &PathBuf| {
        path.canonicalize().map_err(Error::io(format!("cannot cover {}", show_path(path))))
    };
    let mut volumes: Vec<PathBuf> = wanted.iter().map(resolve).collect::<Result<_>>()?;
    volumes.sort();
    volumes.dedup_by(|inner, outer| inner.starts_with(outer));
    Ok(volumes)
}

/// Where make will work, given these arguments.
fn directory_of(arguments: &[OsString]) -> PathBuf {
    let (mut directory, mut words) = (PathBuf::from("."), arguments.iter().map(|it| it.as_bytes()));
    while let Some(word) = words.next() {
        let (is_directory, value) = match word {
            b"--" => break,
            [b'-', b'-', option @ ..] => {
                let mut parts = option.splitn(2, |byte| *byte == b'=');
                match parts.next().filter(|name| name.len() > 1 && b"directory".starts_with(name)) {
                    Some(_) => (true, parts.next()),
                    None => continue,
                }
            }
            [b'-', letters @ ..] => match letters.iter().position(|it| b"CEfIoWjlO".contains(it)) {
                // The values of those are optional, and never the next word if that is an option.
                Some(at) if !b"jlO".contains(&letters[at]) => {
                    (letters[at] == b'C', Some(&letters[at + 1..]).filter(|it| !it.is_empty()))
                }
                _ => continue,
            },
            _ => continue,
        };
        let value = value.or_else(|| words.next());
        directory.extend(value.filter(|_| is_directory).map(std::ffi::OsStr::from_bytes));
    }
    directory
}

/// Of the members that have a label, those whose leases have ended are left out, unless that is all of them.
fn choose_peers(connection: &Connection, words: &[String]) -> Result<Vec<String>> {
    let mut peers = Vec::new();
    for word in words {
        let found = cm::select(connection, word)?;
        let are_all_absent = found.iter().all(|(_, is_absent)| *is_absent);
        for (peer, _) in found.into_iter().filter(|(_, is_absent)| are_all_absent || !is_absent) {
            peers.extend((!peers.contains(&peer)).then_some(peer));
        }
    }
    Ok(peers)
}

fn check_lending(plan: &Plan, is_confined: bool) -> Result<(), Failure> {
    Err(Failure::mistake(match site::lendable(plan) {
        _ if is_confined => "this is confined, and --on would write outside",
        None => "a peer can be lent only one volume, with nothing mounted in it: name that with -v",
        Some(_) => return Ok(()),
    }))
}

/// It holds a link to this program that is called `make`, and comes first in the `PATH` of recipes.
fn stand_in_directory(home: &Path) -> PathBuf {
    home.join("make")
}

fn offer_stand_in(home: &Path) -> io::Result<()> {
    let (directory, program) = (stand_in_directory(home), support::program());
    if fs::read_link(directory.join(PROGRAM)).is_ok_and(|target| target == program) {
        return Ok(());
    }
    durable::make_private(&directory)?;
    let draft = directory.join(format!("draft-{}", std::process::id()));
    symlink(program, &draft).and_then(|()| fs::rename(&draft, directory.join(PROGRAM)))
}

/// This program, called as `make` by a recipe.
///
/// If the recipe has changed nothing so far, the real one runs outside its transaction. Then a recursive build
/// keeps what it has finished, as any other does. Otherwise its recipes are children of that one.
pub fn stand_in() -> Result<u8> {
    let arguments = Vec::from_iter(env::args_os().skip(1));
    let Ok(settings) = env::var(SETTINGS_VARIABLE) else {
        return Err(cannot_run(real_make()?.args(arguments).exec()));
    };
    let settings: Settings = settings.parse()?;
    if let Some(tid) = settings
        .may_leave
        .filter(|tid| mounts::own().is_ok_and(|it| mounts::innermost(&it) == Some(*tid)))
    {
        let (node, connection) =
            settings.node().and_then(|node| Ok((node.clone(), node.connect()?)))?;
        if files::changes(&connection, tid)?.is_empty() {
            let code = run::top::run(&node, settings.resumption(arguments), None, true)?;
            return files::refresh(&connection, tid).map(|()| code);
        }
    }
    Err(launch(&settings, arguments))
}

/// Becomes make, or returns why it cannot.
fn launch(settings: &Settings, arguments: Vec<OsString>) -> Error {
    let prepare = || {
        let shim = load_shim().map_err(Error::io("cannot load txn's part of make"))?;
        let mut preload = OsString::from(format!("/proc/self/fd/{}", shim.as_raw_fd()));
        preload
            .extend(env::var_os("LD_PRELOAD").into_iter().flat_map(|others| [":".into(), others]));
        let make = |settings: &str| {
            let mut make = real_make()?;
            make.env("LD_PRELOAD", &preload).env("TXN_MAKE_PROGRAM", support::program());
            make.env(SETTINGS_VARIABLE, settings);
            Ok::<_, Error>(make)
        };
        let probed =
            make("probe")?.arg("--version").stdout(Stdio::null()).stderr(Stdio::null()).status();
        if probed.map_err(cannot_run)?.code() != Some(PROBE_ANSWER) {
            let needed = "txn make needs GNU make 4.0 or later, linked dynamically, as the first `make` in PATH";
            return Err(Failure::mistake(needed).into());
        }
        let (mut make, first) =
            (make(&settings.to_text())?, stand_in_directory(settings.home.as_ref()));
        // The job server of make 4.4 is a named pipe, which would be another one in each view.
        let temporary = env::var_os("MAKE_TMPDIR").map_or_else(env::temp_dir, Into::into);
        let temporary = temporary.canonicalize().unwrap_or(temporary);
        if settings.volumes.iter().any(|volume| temporary.starts_with(volume)) {
            make.env("MAKE_TMPDIR", &first);
        }
        let others =
            Vec::from_iter(search_path().into_iter().filter(|directory| *directory != first));
        make.envs(env::join_paths(iter::once(first).chain(others)).map(|path| ("PATH", path)));
        Ok((make, shim))
    };
    prepare()
        .map_or_else(|error| error, |(mut make, _shim)| cannot_run(make.args(arguments).exec()))
}

/// It is inherited, and has a high number, since make takes low ones in MAKEFLAGS for its job server's.
fn load_shim() -> io::Result<OwnedFd> {
    let mut file = File::from(memfd_create("txn-make", MemfdFlags::CLOEXEC)?);
    file.write_all(SHIM)?;
    let descriptor = rustix::io::fcntl_dupfd_cloexec(file, 100)?;
    rustix::io::fcntl_setfd(&descriptor, rustix::io::FdFlags::empty())?;
    Ok(descriptor)
}

fn search_path() -> Vec<PathBuf> {
    env::split_paths(&env::var_os("PATH").unwrap_or("/usr/bin:/bin".into())).collect()
}

fn real_make() -> Result<Command> {
    // That of any node, or of another copy of txn, would come back here.
    let is_stand_in = |path: &Path| {
        path.is_symlink()
            && path
                .parent()
                .is_some_and(|it| it.ends_with(PROGRAM) && it.with_file_name("lock").exists())
    };
    let mut candidates =
        search_path().into_iter().flat_map(|directory| path::absolute(directory.join(PROGRAM)));
    let found = candidates
        .find(|path| path.is_file() && access(path, Access::EXEC_OK).is_ok() && !is_stand_in(path));
    let mut make =
        Command::new(found.ok_or(Failure::mistake("there is no make in PATH: install GNU make"))?);
    make.arg0(PROGRAM);
    Ok(make)
}

fn cannot_run(error: io::Error) -> Error {
    Error::io("cannot run make")(error)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_of_the_directory_is_found() {
        for (arguments, directory) in [
            ("-C a -Cb all", "./a/b"),
            ("-sC a -kCb", "./a/b"),
            ("--directory a --dir=b --di c", "./a/b/c"),
            ("-fC -I -C -j -C a --debug", "./a"),
            ("-- -C a", "."),
        ] {
            let arguments = Vec::from_iter(arguments.split(' ').map(OsString::from));
            assert_eq!(directory_of(&arguments), Path::new(directory), "{arguments:?}");
        }
    }
}
