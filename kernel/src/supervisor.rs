//! The processes of the node's own servers.
//!
//! They get no parent-death signal. Each exits when its connection closes, and the task master
//! must first have the chance to end the processes of open transactions.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

/// How long a server that serves no more has to exit by itself.
const GRACE: Duration = Duration::from_secs(5);
/// A server that keeps dying younger than this is started ever more slowly.
const SHORT_LIFE: Duration = Duration::from_secs(2);
const MAX_START_DELAY: Duration = Duration::from_secs(1);

pub struct Supervised {
    pub name: String,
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
}

impl Supervised {
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), state: State::Absent, short_lives: 0 }
    }

    pub fn pid(&self) -> Option<i32> {
        let State::Running(process) = &self.state else { return None };
        Some(process.child.id().cast_signed())
    }

    pub fn schedule_start(&mut self) {
        assert!(self.pid().is_none(), "two {} servers must never run at once", self.name);
        self.state = State::Due(Instant::now() + start_delay(self.short_lives));
    }

    /// Has the process killed unless it exits soon.
    pub fn retire(&mut self) {
        if let State::Running(process) = &mut self.state {
            process.kill_at.get_or_insert_with(|| Instant::now() + GRACE);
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
        self.state = State::Running(Process::spawn(&self.name)?);
        let State::Running(process) = &self.state else { unreachable!("it was just started") };
        Ok(Some(process.pidfd.as_fd()))
    }

    /// Collects the process, which has exited, and says how it ended.
    pub fn reap(&mut self) -> io::Result<String> {
        let State::Running(mut process) = std::mem::replace(&mut self.state, State::Absent) else {
            unreachable!("only a running process can exit");
        };
        let short = process.started.elapsed() < SHORT_LIFE;
        self.short_lives = if short { self.short_lives.saturating_add(1) } else { 0 };
        Ok(process.child.wait()?.to_string())
    }

    /// Waits for a retired process to go.
    pub fn finish(self) -> io::Result<()> {
        let State::Running(mut process) = self.state else { return Ok(()) };
        let left = process.kill_at.map_or(Duration::ZERO, |time| time - Instant::now());
        let timeout = PollTimeout::try_from(left).unwrap_or(PollTimeout::MAX);
        if poll(&mut [PollFd::new(process.pidfd.as_fd(), PollFlags::POLLIN)], timeout) != Ok(1) {
            process.kill(&self.name);
        }
        process.child.wait().map(drop)
    }
}

impl Process {
    fn spawn(name: &str) -> io::Result<Self> {
        let mut child = Command::new("/proc/self/exe").arg0("txn").args(["node", name]).spawn()?;
        match pidfd_open(Pid::from_child(&child), PidfdFlags::empty()) {
            Ok(pidfd) => Ok(Self { child, pidfd, started: Instant::now(), kill_at: None }),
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

fn start_delay(short_lives: u32) -> Duration {
    match short_lives.checked_sub(3) {
        None => Duration::ZERO,
        Some(excess) => (Duration::from_millis(5) * (1 << excess.min(16))).min(MAX_START_DELAY),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_server_that_keeps_dying_waits_and_never_for_long() {
        assert_eq!(start_delay(2), Duration::ZERO);
        assert!(start_delay(3) > Duration::ZERO && start_delay(4) > start_delay(3));
        assert_eq!(start_delay(u32::MAX), MAX_START_DELAY);
    }
}
