//! The processes of the node's servers.
//!
//! Its own get no parent-death signal. Each exits when its connection closes, and the task master
//! must first have the chance to end the processes of open transactions. A configured one is a process
//! group, so that it may be started by a script.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use rustix::fs::Mode;
use rustix::process::{self as os, Pid, PidfdFlags, Signal, pidfd_open};

/// How long a server that serves no more has to exit by itself.
const GRACE: Duration = Duration::from_secs(5);
/// A server that keeps dying younger than this is started ever more slowly.
const SHORT_LIFE: Duration = Duration::from_secs(2);
const MAX_START_DELAY: Duration = Duration::from_secs(1);
const MAX_CONFIGURED_START_DELAY: Duration = Duration::from_secs(10);
/// How long a configured server has to claim its name.
const REGISTRATION_PATIENCE: Duration = Duration::from_secs(20);

pub struct Supervised {
    pub name: String,
    command: Command,
    is_configured: bool,
    state: State,
    short_lives: u32,
}

enum State {
    Absent,
    Due(Instant),
    Running(Process),
}

struct Process {
    child: Child,
    /// Readable once every thread has exited.
    pidfd: OwnedFd,
    started: Instant,
    kill_at: Option<Instant>,
    /// `kill_at` is for want of that.
    owes_registration: bool,
}

impl Supervised {
    pub fn new(name: &str) -> Self {
        let mut command = Command::new("/proc/self/exe");
        command.arg0("txn").args(["node", name]);
        Self {
            name: name.into(),
            command,
            is_configured: false,
            state: State::Absent,
            short_lives: 0,
        }
    }

    pub fn configured(name: String, mut command: Command) -> Self {
        // SAFETY: `leave_node` makes only system calls that are safe between fork and exec.
        unsafe { command.process_group(0).pre_exec(leave_node) };
        Self { name, command, is_configured: true, state: State::Absent, short_lives: 0 }
    }

    /// Whether `pid` is a process of this server.
    pub fn includes(&self, pid: i32) -> bool {
        let group = || Some(os::getpgid(Some(Pid::from_raw(pid)?)).ok()?.as_raw_nonzero().get());
        self.pid().is_some_and(|own| own == pid || (self.is_configured && group() == Some(own)))
    }

    pub fn note_registration(&mut self) {
        if let State::Running(process) = &mut self.state
            && std::mem::take(&mut process.owes_registration)
        {
            process.kill_at = None;
        }
    }

    /// Whether [`act`](Self::act) is about to kill it for not having registered.
    pub fn is_overdue(&self, now: Instant) -> bool {
        matches!(&self.state, State::Running(process) if process.owes_registration)
            && self.deadline().is_some_and(|deadline| deadline <= now)
    }

    pub fn pid(&self) -> Option<i32> {
        let State::Running(process) = &self.state else { return None };
        Some(process.child.id().cast_signed())
    }

    pub fn schedule_start(&mut self) {
        assert!(self.pid().is_none(), "two {} servers must never run at once", self.name);
        let longest = if self.is_configured { MAX_CONFIGURED_START_DELAY } else { MAX_START_DELAY };
        self.state = State::Due(Instant::now() + start_delay(self.short_lives).min(longest));
    }

    /// Has the process killed unless it exits soon.
    pub fn retire(&mut self) {
        self.note_registration();
        self.signal_group(Signal::TERM);
        if let State::Running(process) = &mut self.state {
            process.kill_at.get_or_insert_with(|| Instant::now() + GRACE);
        }
    }

    /// Its leader has not been reaped, so the group's id cannot be another's.
    fn signal_group(&self, signal: Signal) {
        if let Some(leader) = self.pid().and_then(Pid::from_raw).filter(|_| self.is_configured) {
            // It fails only if nobody is left to signal.
            os::kill_process_group(leader, signal).ok();
        }
    }

    /// When [`act`](Self::act) should next be called.
    pub fn deadline(&self) -> Option<Instant> {
        match &self.state {
            State::Absent => None,
            State::Due(time) => Some(*time),
            State::Running(process) => process.kill_at,
        }
    }

    /// Starts or kills the process, if that is due. For a new one, returns a descriptor that is
    /// readable when it can be [reaped](Self::reap). An error means that there is no process.
    pub fn act(&mut self, now: Instant) -> io::Result<Option<BorrowedFd<'_>>> {
        if self.deadline().is_none_or(|deadline| deadline > now) {
            return Ok(None);
        }
        if let State::Running(process) = &mut self.state {
            process.kill(&self.name);
            return Ok(None);
        }
        self.state = State::Absent;
        let spawned = Process::spawn(&mut self.command, self.is_configured);
        self.short_lives = self.short_lives.saturating_add(spawned.is_err().into());
        self.state = State::Running(spawned?);
        let State::Running(process) = &self.state else { unreachable!("it was just started") };
        Ok(Some(process.pidfd.as_fd()))
    }

    /// Collects the process, which has exited, and says how it ended.
    pub fn reap(&mut self) -> io::Result<String> {
        self.signal_group(Signal::KILL);
        let State::Running(mut process) = std::mem::replace(&mut self.state, State::Absent) else {
            unreachable!("only a running process can exit");
        };
        let short = process.started.elapsed() < SHORT_LIFE;
        self.short_lives = if short { self.short_lives.saturating_add(1) } else { 0 };
        Ok(process.child.wait()?.to_string())
    }

    /// Waits for a retired process to go.
    pub fn finish(mut self) -> io::Result<()> {
        let State::Running(process) = &mut self.state else { return Ok(()) };
        let left = process.kill_at.map_or(Duration::ZERO, |time| time - Instant::now());
        let timeout = PollTimeout::try_from(left).unwrap_or(PollTimeout::MAX);
        if poll(&mut [PollFd::new(process.pidfd.as_fd(), PollFlags::POLLIN)], timeout) != Ok(1) {
            process.kill(&self.name);
        }
        self.reap().map(drop)
    }
}

impl Process {
    fn spawn(command: &mut Command, owes_registration: bool) -> io::Result<Self> {
        let (mut child, started) = (command.spawn()?, Instant::now());
        let kill_at = owes_registration.then(|| started + REGISTRATION_PATIENCE);
        match pidfd_open(Pid::from_child(&child), PidfdFlags::empty()) {
            Ok(pidfd) => Ok(Self { child, pidfd, started, kill_at, owes_registration }),
            Err(errno) => {
                child.kill()?;
                child.wait()?;
                Err(errno.into())
            }
        }
    }

    fn kill(&mut self, name: &str) {
        self.kill_at = None;
        match self.child.kill() {
            Ok(()) => crate::diagnose(format_args!("killed {name}, which did not exit")),
            Err(error) => crate::diagnose(format_args!("cannot kill {name}: {error}")),
        }
    }
}

/// Makes a child of the broker fit to be a program of the user's. The broker has one thread.
fn leave_node() -> io::Result<()> {
    os::set_parent_process_death_signal(Some(Signal::KILL))?;
    os::umask(Mode::from_raw_mode(0o022));
    // SAFETY: no handler is installed, and nothing here uses the descriptor. It is the node's lock, with
    // which a process that the program leaves behind would keep the next node from starting.
    unsafe {
        libc::signal(libc::SIGXFSZ, libc::SIG_DFL);
        libc::fcntl(libtx::Node::LISTENER_FD + 1, libc::F_SETFD, libc::FD_CLOEXEC);
    }
    Ok(())
}

fn start_delay(short_lives: u32) -> Duration {
    match short_lives.checked_sub(3) {
        None => Duration::ZERO,
        Some(excess) => Duration::from_millis(5) * (1 << excess.min(16)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_server_that_keeps_dying_waits() {
        assert_eq!(start_delay(2), Duration::ZERO);
        assert!(start_delay(3) > Duration::ZERO && start_delay(4) > start_delay(3));
        assert!(start_delay(u32::MAX) > MAX_CONFIGURED_START_DELAY);
    }
}
