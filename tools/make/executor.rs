//! `txn node recipe`: the command of a recipe's transaction. It runs the lines that the keeper sends to its standard
//! input, and exits as soon as that has gone.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use libtx::services::cm::MAX_LINE_BYTES;
use libtx::text::show;
use libtx::{Error, Failure, Result};
use nix::errno::Errno;
use nix::poll::{PollFlags, PollTimeout};
use rustix::process::{Pid, PidfdFlags, WaitOptions, pidfd_open, waitpid};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::run::top::inheritance::Inheritance;
use crate::support::datagrams::{receive, send, wait_for_any};
use crate::support::{self, exit, output, process};

pub const NAME: &str = "recipe";
const CHUNK_BYTES: usize = 64 * 1024;

#[derive(Serialize, Deserialize)]
pub enum Task {
    /// An [`Inheritance`] follows, with its descriptors.
    Attached,
    /// From another machine. It has no input, and its output is sent back.
    Piped(Box<Inheritance>),
    Finish,
}

#[derive(Serialize, Deserialize)]
pub enum News {
    /// From a workshop, first: the user and group of its programs, unless that is root.
    Opened(Option<(u32, u32)>),
    /// With the number of a descriptor.
    Output(i32, ByteBuf),
    Ended(Ending),
    /// From a workshop, last: all its programs have gone.
    Closed(Result<(), Failure>),
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Ending {
    Exited(u8),
    Killed(i32),
}

impl Ending {
    pub fn is_success(self) -> bool {
        self == Self::Exited(0)
    }
}

pub fn command() -> Vec<OsString> {
    vec![support::program().into(), "node".into(), NAME.into()]
}

pub fn run() -> Result<u8> {
    let keeper = io::stdin().as_fd().try_clone_to_owned().map_err(cannot_run)?;
    let mut buffer = vec![0; MAX_LINE_BYTES];
    loop {
        let ((line, descriptors), outputs) = match receive(&keeper, &mut buffer) {
            Some(Task::Attached) => (Inheritance::take_over(&keeper)?, Vec::new()),
            Some(Task::Piped(mut line)) => {
                let (output, error) =
                    (io::pipe().map_err(cannot_run)?, io::pipe().map_err(cannot_run)?);
                let nothing = File::open("/dev/null").map_err(cannot_run)?;
                line.descriptor_numbers = vec![0, 1, 2];
                (
                    (*line, vec![nothing.into(), output.1.into(), error.1.into()]),
                    vec![(1, output.0), (2, error.0)],
                )
            }
            Some(Task::Finish) => return Ok(0),
            None => return Ok(exit::FAILED),
        };
        let (pid, _) = process::fork(|unused| {
            drop(unused);
            execute(&line, descriptors)
        })?;
        let Some(ending) = follow(pid, outputs, &keeper, &mut buffer).map_err(cannot_run)? else {
            return Ok(exit::FAILED);
        };
        // A line that has lost its files has not failed by itself, and the keeper is to learn what has.
        if !ending.is_success()
            && rustix::fs::statfs(&*line.directory)
                .is_err_and(|it| it == rustix::io::Errno::NOTCONN)
        {
            return Ok(exit::FAILED);
        }
        send(&keeper, &News::Ended(ending));
    }
}

/// Returns only if it cannot, as make itself would.
fn execute(line: &Inheritance, descriptors: Vec<OwnedFd>) -> u8 {
    let (Ok(()), [program, arguments @ ..]) = (
        line.take_on(descriptors, "in the recipe's transaction")
            .map_err(|error| output::say(&error.to_string())),
        &line.arguments[..],
    ) else {
        return exit::RUN_FAILED;
    };
    let error =
        Command::new(program).args(arguments).env_clear().envs(line.environment.clone()).exec();
    let cause = Errno::from_raw(error.raw_os_error().unwrap_or(libc::EINVAL)).desc();
    output::print_to_stderr(&format!("make: {}: {cause}\n", show(program.as_bytes())));
    exit::NOT_FOUND
}

/// `None` if the keeper has gone.
fn follow(
    pid: Pid,
    mut outputs: Vec<(i32, io::PipeReader)>,
    keeper: &OwnedFd,
    buffer: &mut [u8],
) -> io::Result<Option<Ending>> {
    let exited = pidfd_open(pid, PidfdFlags::empty())?;
    loop {
        let sources = [keeper.as_fd(), exited.as_fd()]
            .into_iter()
            .chain(outputs.iter().map(|(_, pipe)| pipe.as_fd()));
        let ready = wait_for_any(sources.map(|it| (it, PollFlags::POLLIN)), PollTimeout::NONE)
            .map_err(io::Error::other)?;
        if ready[0] {
            return Ok(None);
        } else if let Some(at) = ready[2..].iter().position(|is_ready| *is_ready) {
            // So that neither starves the other.
            let (number, mut pipe) = outputs.remove(at);
            if let length @ 1.. = pipe.read(&mut buffer[..CHUNK_BYTES])? {
                send(keeper, &News::Output(number, buffer[..length].to_vec().into()));
                outputs.push((number, pipe));
            }
        } else if ready[1] {
            let status = waitpid(Some(pid), WaitOptions::empty())?.expect("it has waited").1;
            let exited = status.exit_status().map(|code| Ending::Exited(code as u8));
            return Ok(exited.or(status.terminating_signal().map(Ending::Killed)));
        }
    }
}

fn cannot_run(error: impl Into<io::Error>) -> Error {
    Error::io("cannot run a recipe's line")(error)
}
