//! The process that the communication manager starts for a peer's command, with the line to the caller as
//! its standard input. It forks a `txn run`, and carries that one's streams, signals and end.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, OwnedFd};

use libc::{SIGCONT, SIGHUP, SIGINT, SIGQUIT, SIGTSTP};
use libtx::services::cm::{Assignment, MAX_LINE_BYTES};
use libtx::{Error, Failure, Result, Tid};
use nix::poll::{PollFlags, PollTimeout};
use nix::unistd::{dup2_stderr, dup2_stdin, dup2_stdout};
use rustix::process::{self as os, Pid, WaitOptions};

use super::{CHUNK_BYTES, Command, Order, Stream, ToAgent, ToCaller, receive, send, wait_for_any};
use crate::run::attempt::Verdict;
use crate::run::options::CommitOn;
use crate::run::top::inheritance;
use crate::run::{Job, Options, explain, supervise};
use crate::support::{self, exit, process};

pub fn run() -> Result<u8> {
    // Among them is the node's lock, which would keep the next node from starting.
    inheritance::close_all_but_standard().map_err(cannot_run)?;
    os::setsid().map_err(cannot_run)?;
    let line = io::stdin().as_fd().try_clone_to_owned().map_err(cannot_run)?;
    let mut buffer = vec![0; MAX_LINE_BYTES];
    let Some(assignment) = receive(&line, &mut buffer) else { return Ok(0) };
    if matches!(assignment, Assignment::Workshop) {
        return crate::make::workshop::run(line).map(|()| 0);
    }
    let Some(order) = receive(&line, &mut buffer) else { return Ok(0) };
    let end =
        Running::start(assignment, order).and_then(|running| running.follow(&line, &mut buffer));
    end.unwrap_or_else(|error| Some(ToCaller::Failed(error.into())))
        .inspect(|end| send(&line, end));
    Ok(0)
}

struct Running {
    job: Pid,
    /// On which it says why it has failed.
    report: OwnedFd,
    input: Option<File>,
    unwritten: Vec<u8>,
    outputs: [(Stream, Option<File>); 2],
}

impl Running {
    fn start(assignment: Assignment, order: Order) -> Result<Self> {
        let pipe = || io::pipe().map(|(from, to)| (OwnedFd::from(from), OwnedFd::from(to)));
        let [input, output, error] = [pipe(), pipe(), pipe()];
        let (input, output, error) =
            (input.map_err(cannot_run)?, output.map_err(cannot_run)?, error.map_err(cannot_run)?);
        let mut ours = Some([input.1, output.0, error.0]);
        let (job, report) = process::fork(|report| {
            ours.take();
            os::setpgid(None, None).ok();
            let streams =
                dup2_stdin(&input.0).and(dup2_stdout(&output.1)).and(dup2_stderr(&error.1));
            match streams.map_err(cannot_run).and_then(|()| obey(assignment, order)) {
                Ok(verdict) => verdict.carry_out(),
                Err(error) => {
                    send(&report, &Failure::from(explain::explain(error)));
                    exit::RUN_FAILED
                }
            }
        })?;
        // One of the two calls succeeds, and the group exists before either process goes on.
        os::setpgid(Some(job), Some(job)).ok();
        process::hold_signals()?;
        let ours = ours.expect("only the child has closed them");
        ours.iter().try_for_each(|fd| rustix::io::ioctl_fionbio(fd, true)).map_err(cannot_run)?;
        let [input, output, error] = ours.map(|fd| Some(File::from(fd)));
        let outputs = [(Stream::Output, output), (Stream::Error, error)];
        Ok(Self { job, report, input, unwritten: Vec::new(), outputs })
    }

    /// `None` if the caller has gone. Its transaction then aborts, which ends the command.
    fn follow(mut self, line: &OwnedFd, buffer: &mut [u8]) -> Result<Option<ToCaller>> {
        let signals = supervise::all_signals()?;
        loop {
            while signals.read_signal().map_err(cannot_run)?.is_some() {}
            let status = os::waitpid(Some(self.job), WaitOptions::NOHANG).map_err(cannot_run)?;
            if let Some((_, status)) = status {
                while self.pass_output(line, buffer) {}
                rustix::io::ioctl_fionbio(&self.report, true).map_err(cannot_run)?;
                let exited = status.exit_status().map(|code| ToCaller::Exited(code as u8));
                let failed = receive(&self.report, buffer).map(ToCaller::Failed);
                return Ok(failed.or(exited).or(status.terminating_signal().map(ToCaller::Killed)));
            }
            let outputs =
                self.outputs.iter().filter_map(|(_, file)| file.as_ref().map(AsFd::as_fd));
            let readable = [line.as_fd(), signals.as_fd()].into_iter().chain(outputs);
            let writable = self.input.iter().filter(|_| !self.unwritten.is_empty());
            let sources = readable.map(|fd| (fd, PollFlags::POLLIN));
            let ready = wait_for_any(
                sources.chain(writable.map(|it| (it.as_fd(), PollFlags::POLLOUT))),
                PollTimeout::NONE,
            )?;
            if ready[0] {
                let Some(message) = receive(line, buffer) else {
                    self.signal(SIGCONT);
                    return Ok(None);
                };
                self.heed(message);
            }
            self.pass_input(line);
            self.pass_output(line, buffer);
        }
    }

    fn heed(&mut self, message: ToAgent) {
        match message {
            ToAgent::Input(bytes) if bytes.is_empty() => self.input = None,
            ToAgent::Input(bytes) => self.unwritten = bytes.into_vec(),
            ToAgent::Signal(signal) => self.signal(signal),
            ToAgent::Close(stream) => self.outputs[stream as usize].1 = None,
        }
    }

    fn signal(&self, signal: i32) {
        // These reach a whole job, as they would from its terminal.
        let is_for_all = matches!(signal, SIGCONT | SIGHUP | SIGINT | SIGQUIT | SIGTSTP);
        process::send(self.job.as_raw_nonzero().get() * if is_for_all { -1 } else { 1 }, signal);
    }

    fn pass_input(&mut self, line: &OwnedFd) {
        let Some(input) = self.input.as_mut().filter(|_| !self.unwritten.is_empty()) else {
            return;
        };
        match input.write(&self.unwritten) {
            Ok(length) => drop(self.unwritten.drain(..length)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(_) => (self.input, self.unwritten) = (None, Vec::new()),
        }
        if self.unwritten.is_empty() {
            send(line, &ToCaller::Taken(self.input.is_some()));
        }
    }

    /// Says whether there was any.
    fn pass_output(&mut self, line: &OwnedFd, buffer: &mut [u8]) -> bool {
        let mut has_passed = false;
        for (stream, file) in &mut self.outputs {
            match file.as_mut().map(|file| file.read(&mut buffer[..CHUNK_BYTES])) {
                Some(Ok(length @ 1..)) => {
                    send(line, &ToCaller::Output(*stream, buffer[..length].to_vec().into()));
                    has_passed = true;
                }
                Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => {}
                _ => *file = None,
            }
        }
        has_passed
    }
}

fn obey(assignment: Assignment, order: Order) -> Result<Verdict> {
    process::restore_signals_and_umask();
    match (order, assignment) {
        (Order::Run(command), Assignment::Command { parent, volume, directory }) => {
            transact(parent, volume, directory, command)
        }
        (Order::Inquiry(inquiry), Assignment::Inquiry { branch }) => {
            inquiry.answer(branch).map(|()| Verdict::Exit(0))
        }
        _ => Err(Failure::mistake("this line was opened for something else").into()),
    }
}

fn transact(parent: Tid, volume: OsString, directory: OsString, order: Command) -> Result<Verdict> {
    let options = Options {
        volumes: vec![volume.clone().into()],
        directory: Some(volume.into()),
        lock_wait: order.lock_wait,
        commit_on: if order.commits_on_exit { CommitOn::Exit } else { CommitOn::Success },
        relayed: true,
        ..Options::for_command(order.command)?
    };
    let mut job = Job::new(options, support::node()?, Some(parent), None)?;
    job.environment.update("PWD", &directory);
    job.branch_directory = Some(directory.into());
    job.run(libtx::mounts::own()?)
}

fn cannot_run(error: impl Into<io::Error>) -> Error {
    Error::io("cannot run a peer's command")(error)
}
