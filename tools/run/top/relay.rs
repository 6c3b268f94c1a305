//! The process that the task master starts outside all transactions, with the line to a proxy as
//! its standard input.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use libc::{SIGCONT, SIGHUP, SIGINT, SIGQUIT, SIGTSTP, SIGTTIN, SIGTTOU, SIGWINCH};
use libtx::{Error, Result};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use rustix::process::{self as os, Pid, WaitOptions};

use super::inheritance::{self, Inheritance};
use super::{ToProxy, ToRelay, receive, send};
use crate::run::supervise;
use crate::support::{exit, process};

pub fn run() -> Result<u8> {
    // Among them is the node's lock, which would keep the next node from starting.
    inheritance::close_all_but_standard().map_err(cannot_relay)?;
    os::setsid().map_err(cannot_relay)?;
    let line = io::stdin().as_fd().try_clone_to_owned().map_err(cannot_relay)?;
    let (inheritance, descriptors) = Inheritance::take_over(&line)?;
    let is_tethered = matches!(receive(&line)?.0, ToRelay::Start { is_tethered: true });
    let (job, _) = process::fork(|unused| {
        drop(unused);
        os::setpgid(None, None).ok();
        exit::report(&inheritance.execute(descriptors), exit::RUN_FAILED)
    })?;
    // One of the two calls succeeds, and the group exists before either process goes on.
    os::setpgid(Some(job), Some(job)).ok();
    process::hold_signals()?;
    follow(job, line, is_tethered).map(|()| 0)
}

fn follow(job: Pid, line: OwnedFd, is_tethered: bool) -> Result<()> {
    let (signals, leader) = (supervise::all_signals()?, job.as_raw_nonzero().get());
    let options = WaitOptions::NOHANG | WaitOptions::UNTRACED;
    loop {
        while signals.read_signal().map_err(cannot_relay)?.is_some() {}
        while let Some((_, status)) = os::waitpid(Some(job), options).map_err(cannot_relay)? {
            let exited = status.exit_status().map(|code| ToProxy::Exited(code as u8));
            let end = exited.or(status.terminating_signal().map(ToProxy::Killed));
            let stop = status.stopping_signal().map(ToProxy::Stopped);
            // If the proxy has gone, the next read says so.
            end.iter().chain(&stop).for_each(|news| send(&line, news).unwrap_or(()));
            if end.is_some() {
                return Ok(());
            }
        }
        let sources = [line.as_fd(), signals.as_fd()];
        let mut sources = sources.map(|source| PollFd::new(source, PollFlags::POLLIN));
        poll(&mut sources, PollTimeout::NONE).map_err(cannot_relay)?;
        if sources[0].any() == Some(false) {
            continue;
        }
        match receive(&line) {
            // These reach a whole job, as they would from its terminal.
            Ok((
                ToRelay::Signal(
                    signal @ (SIGCONT | SIGHUP | SIGINT | SIGQUIT | SIGTSTP | SIGTTIN | SIGTTOU
                    | SIGWINCH),
                ),
                _,
            )) => {
                process::send(-leader, signal);
            }
            Ok((ToRelay::Signal(signal), _)) => process::send(leader, signal),
            _ => {
                is_tethered.then(|| process::send(-leader, libc::SIGKILL));
                return outlive_proxy(job);
            }
        }
    }
}

/// Nobody is left to continue the job if it stops.
fn outlive_proxy(job: Pid) -> Result<()> {
    loop {
        process::send(-job.as_raw_nonzero().get(), SIGCONT);
        let waited = os::waitpid(Some(job), WaitOptions::UNTRACED).map_err(cannot_relay)?;
        if !waited.is_some_and(|(_, status)| status.stopped()) {
            return Ok(());
        }
    }
}

fn cannot_relay(error: impl Into<io::Error>) -> Error {
    Error::io("cannot relay a command")(error)
}
