//! Waiting for the command, while passing signals down to it and its stops up to the caller.

use std::fs;
use std::os::fd::{AsFd, OwnedFd};

use libc::{SIGCHLD, SIGCONT, SIGHUP, SIGINT, SIGQUIT, SIGTSTP, SIGTTIN, SIGTTOU, SIGWINCH};
use libtx::{Error, Failure, Result, Transaction};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl;
use nix::sys::signal::SigSet;
use nix::sys::signalfd::{SfdFlags, SignalFd, siginfo};
use rustix::process::{self as os, Pid, WaitOptions};

use crate::support::process;

/// How often a stopped command is looked at.
const WATCH_INTERVAL_MS: u8 = 100;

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
    /// The process that signals the job in place of a terminal.
    relay: Option<Pid>,
    /// The last process that ran [`wake_with`].
    waker: Option<Pid>,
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

/// Reads the signals that this process holds, without waiting.
pub fn all_signals() -> Result<SignalFd> {
    let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
    SignalFd::with_flags(&SigSet::all(), flags).map_err(cannot_wait)
}

impl Supervisor {
    /// Holds all signals for good: once the command has ended, none can cut the commit short.
    pub fn new(command: Pid, relayed: bool) -> Result<Self> {
        process::hold_signals()?;
        let relay = os::getppid().filter(|_| relayed);
        Ok(Self { command, signals: all_signals()?, stopped: false, relay, waker: None })
    }

    pub fn wait(&mut self, transaction: &Transaction) -> Result<End> {
        loop {
            // The signal is read first, so that it is judged by the command's state after it.
            let signal = self.signals.read_signal().map_err(cannot_wait)?;
            let from_waker = |info: &siginfo| {
                self.waker.is_some() && Pid::from_raw(info.ssi_pid as i32) == self.waker
            };
            if signal.as_ref().is_some_and(from_waker) {
                continue;
            }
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
                self.stop_with_command(signal);
            }
        }
        Ok(None)
    }

    /// Stops until this process is continued, or the command is continued or ended.
    fn stop_with_command(&mut self, signal: i32) {
        let (command, own) = (self.command, os::getpid());
        let waker = process::fork(|line| wake_with(command, own, line));
        process::suffer(signal);
        // If there was no room for one, only a SIGCONT for this process has got it here.
        if let Ok((pid, _line)) = waker {
            self.waker = Some(pid);
            process::send(pid.as_raw_nonzero().get(), libc::SIGKILL);
            os::waitpid(Some(pid), WaitOptions::empty()).ok();
        }
    }

    /// Passes on a signal, unless the command has had it already.
    fn forward(&self, info: &siginfo) {
        let (signal, sender) = (info.ssi_signo as i32, Pid::from_raw(info.ssi_pid as i32));
        let from_terminal =
            info.ssi_code == libc::SI_KERNEL || (sender.is_some() && sender == self.relay);
        let to_whole_job = match signal {
            SIGCHLD => return,
            SIGCONT if !self.stopped => return,
            // The terminal sends these to a process group, but a hang-up to a session's leader.
            SIGINT | SIGQUIT | SIGTSTP | SIGTTIN | SIGTTOU | SIGWINCH => from_terminal,
            SIGHUP => from_terminal && os::getsid(None) != Ok(os::getpid()),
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

/// Continues `sleeper` whenever `command` is not stopped, until `line` closes. A stopped process
/// hears nothing of its child, and only a parent is told, so this has to look.
fn wake_with(command: Pid, sleeper: Pid, line: OwnedFd) -> u8 {
    // A SIGSTOP for the whole job must not reach it.
    os::setpgid(None, None).ok();
    let path = format!("/proc/{}/stat", command.as_raw_nonzero());
    while poll(&mut [PollFd::new(line.as_fd(), PollFlags::POLLIN)], WATCH_INTERVAL_MS) == Ok(0) {
        let Ok(stat) = fs::read(&path) else { continue };
        let after_name = stat.rsplit(|&byte| byte == b')').next().unwrap_or_default();
        if !matches!(after_name, [b' ', b'T' | b't', ..]) {
            process::send(sleeper.as_raw_nonzero().get(), SIGCONT);
        }
    }
    0
}

fn cannot_wait(error: impl Into<std::io::Error>) -> Error {
    Error::io("cannot wait for the command")(error)
}
