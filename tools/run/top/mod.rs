//! `txn run --top` inside a transaction.
//!
//! A process cannot leave a user namespace, so the task master starts a *relay* outside, which runs
//! `txn run` with what this process inherited. This process stays behind as a proxy: it passes on
//! signals, and stops and ends as that run does. The run does not depend on it, unless it is an early child.

pub mod inheritance;
pub mod relay;

use std::env;
use std::ffi::OsString;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use libtx::services::taskmaster;
use libtx::{Connection, Error, Failure, Node, Result, Tid, socket, wire};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use self::inheritance::Inheritance;
use super::review::Questioner;
use super::supervise;
use crate::support::output::say;
use crate::support::{exit, process};

/// After the [`Inheritance`].
#[derive(Serialize, Deserialize)]
enum ToRelay {
    /// With whether the job is to be killed if the proxy goes.
    Start {
        is_tethered: bool,
    },
    Signal(i32),
}

#[derive(Serialize, Deserialize)]
enum ToProxy {
    Stopped(i32),
    Exited(u8),
    Killed(i32),
}

/// Runs this very command line outside all transactions, perhaps as an early child of `caller`.
pub(super) fn run_again(
    node: &Node,
    questioner: Option<&Questioner>,
    caller: Option<Tid>,
) -> Result<u8> {
    let terminal = questioner.map(|questioner| questioner.device().as_fd());
    let mut arguments: Vec<OsString> = env::args_os().skip(1).collect();
    let relayed = terminal.map(|device| format!("--relayed-terminal={}", device.as_raw_fd()));
    let early = caller.map(|caller| format!("--early-child-of={}", caller.to_token()));
    arguments.splice(
        1..1,
        ["--relayed".into()].into_iter().chain(relayed).chain(early).map(OsString::from),
    );
    run(node, arguments, terminal, caller.is_some())
}

/// Runs `txn` with `arguments` outside all transactions. If it `is_tethered`, it lasts only as long as this
/// process.
pub fn run(
    node: &Node,
    arguments: Vec<OsString>,
    terminal: Option<BorrowedFd>,
    is_tethered: bool,
) -> Result<u8> {
    let (inheritance, descriptors) = Inheritance::gather(arguments, terminal)?;
    let connection = node.connect()?;
    let line = taskmaster::relay(&connection)?;
    inheritance.hand_over(&line, &descriptors)?;
    process::hold_signals()?;
    send(&line, &ToRelay::Start { is_tethered })
        .map_err(Error::io("cannot hand the command over"))?;
    stand_in(&line, &connection).or_else(|error| {
        say(&format!(
            "{error}\nthe independent transaction may yet commit: see `txn list` and `txn log`"
        ));
        Ok(exit::UNFINISHED)
    })
}

fn stand_in(line: &OwnedFd, connection: &Connection) -> Result<u8> {
    let signals = supervise::all_signals()?;
    // If the relay has gone, the next read says so.
    let forward = |signal| send(line, &ToRelay::Signal(signal)).unwrap_or(());
    loop {
        let sources = [line.as_fd(), signals.as_fd()];
        let mut sources = sources.map(|source| PollFd::new(source, PollFlags::POLLIN));
        poll(&mut sources, PollTimeout::NONE).map_err(Error::io("cannot wait for the command"))?;
        while let Some(info) = signals.read_signal().map_err(Error::io("cannot read a signal"))? {
            match info.ssi_signo as i32 {
                libc::SIGTERM if is_taskmaster(connection, info.ssi_pid) => {
                    return Ok(process::die_of(libc::SIGTERM));
                }
                signal => forward(signal),
            }
        }
        if sources[0].any() == Some(false) {
            continue;
        }
        match receive(line)?.0 {
            ToProxy::Stopped(signal) => {
                process::suffer(signal);
                // With no shell to continue it, the kernel has not stopped this process at all.
                forward(libc::SIGCONT);
            }
            ToProxy::Exited(code) => return Ok(code),
            ToProxy::Killed(signal) => return Ok(process::die_of(signal)),
        }
    }
}

/// Its signal says that the caller's transaction is ending, which the command is to outlive.
fn is_taskmaster(connection: &Connection, pid: u32) -> bool {
    let processes = connection.processes().unwrap_or_default();
    processes.iter().any(|it| it.name == taskmaster::NAME && it.pid.cast_unsigned() == pid)
}

fn send(line: &OwnedFd, message: &impl Serialize) -> nix::Result<()> {
    socket::send(line.as_fd(), &wire::encode(message), &[])
}

fn receive<T: DeserializeOwned>(line: &OwnedFd) -> Result<(T, Vec<OwnedFd>)> {
    let mut buffer = [0; 16];
    loop {
        return match socket::receive(line.as_fd(), &mut buffer) {
            // The other side left messages unread. Those that it sent are still there.
            Err(Errno::ECONNRESET) => continue,
            Ok((0, _)) => Err(Failure::fault("the process that relays the command died").into()),
            Ok((length, descriptors)) => Ok((wire::decode(&buffer[..length])?, descriptors)),
            Err(errno) => Err(Error::io("cannot relay the command")(errno)),
        };
    }
}
