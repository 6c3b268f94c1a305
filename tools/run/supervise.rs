//! Waiting for the command, while passing signals down to it and its stops up to the caller.

use std::os::fd::AsFd;

use libc::{SIGCHLD, SIGCONT, SIGHUP, SIGINT, SIGQUIT, SIGTSTP, SIGTTIN, SIGTTOU, SIGWINCH};
use libtx::{Error, Failure, Result, Transaction};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl;
use nix::sys::signal::SigSet;
use nix::sys::signalfd::{SfdFlags, SignalFd, siginfo};
use rustix::process::{self as os, Pid, WaitOptions};

use crate::support::process;

/// Why the wait is over.
pub enum End {
    Exited(u8),
    Killed(i32),
    /// The transaction aborted under the command.
    Aborted(Failure),
}

pub struct Supervisor {
    command: Pid,
    signals: SignalFd,
    stopped: bool,
}

/// Makes this process the parent of whatever the command leaves behind. It then has no children
/// only if all of the command's descendants have exited.
pub fn adopt_orphans() -> Result<()> {
    prctl::set_child_subreaper(true).map_err(Error::io("cannot become a subreaper"))
}

/// Reaps the children that have exited, and returns whether none is left.
pub fn reap_all() -> bool {
    loop {
        match os::wait(WaitOptions::NOHANG) {
            Ok(Some(_)) => {}
            result => return result.err() == Some(rustix::io::Errno::CHILD),
        }
    }
}

impl Supervisor {
    /// Holds all signals for good: once the command has ended, none can cut the commit short.
    pub fn new(command: Pid) -> Result<Self> {
        process::hold_signals()?;
        let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
        let signals = SignalFd::with_flags(&SigSet::all(), flags).map_err(cannot_wait)?;
        Ok(Self { command, signals, stopped: false })
    }

    pub fn wait(&mut self, transaction: &Transaction) -> Result<End> {
        loop {
            // The signal is read first, so that it is judged by the command's state after it.
            let signal = self.signals.read_signal().map_err(cannot_wait)?;
            if let Some(end) = self.follow_command()? {
                return Ok(end);
            }
            if let Some(signal) = signal {
                self.forward(&signal);
            } else if let Some(failure) = transaction.aborted() {
                return Ok(End::Aborted(failure));
            } else {
                let sources = [self.signals.as_fd(), transaction.connection().as_fd()];
                let mut sources = sources.map(|source| PollFd::new(source, PollFlags::POLLIN));
                match poll(&mut sources, PollTimeout::NONE) {
                    Ok(_) | Err(Errno::EINTR) => {}
                    Err(errno) => return Err(cannot_wait(errno)),
                }
            }
        }
    }

    fn follow_command(&mut self) -> Result<Option<End>> {
        let options = WaitOptions::NOHANG | WaitOptions::UNTRACED | WaitOptions::CONTINUED;
        while let Some((pid, status)) = os::wait(options).map_err(cannot_wait)? {
            if pid != self.command {
                continue;
            }
            if let Some(code) = status.exit_status() {
                return Ok(Some(End::Exited(code as u8)));
            }
            if let Some(signal) = status.terminating_signal() {
                return Ok(Some(End::Killed(signal)));
            }
            self.stopped = status.stopped();
            if let Some(signal) = status.stopping_signal() {
                process::suffer(signal);
            }
        }
        Ok(None)
    }

    /// Passes on a signal, unless the command has had it already.
    fn forward(&self, info: &siginfo) {
        let (signal, sender) = (info.ssi_signo as i32, Pid::from_raw(info.ssi_pid as i32));
        let from_kernel = info.ssi_code == libc::SI_KERNEL;
        let to_whole_job = match signal {
            SIGCHLD => return,
            SIGCONT if !self.stopped => return,
            // The terminal sends these to a process group, but a hang-up to a session's leader.
            SIGINT | SIGQUIT | SIGTSTP | SIGTTIN | SIGTTOU | SIGWINCH => from_kernel,
            SIGHUP => from_kernel && os::getsid(None) != Ok(os::getpid()),
            _ => false,
        };
        let command = self.command.as_raw_nonzero().get();
        let leads_own_group = os::getpgid(Some(self.command)) == Ok(self.command);
        if leads_own_group && (to_whole_job || signal == SIGCONT) {
            // Run bare as a job, it would have stayed in the group to which this was sent.
            process::send(-command, signal);
        } else if !to_whole_job && sender != Some(self.command) {
            // What comes from the command itself was meant for its group, as with `kill 0`.
            process::send(command, signal);
        }
    }
}

fn cannot_wait(error: impl Into<std::io::Error>) -> Error {
    Error::io("cannot wait for the command")(error)
}
