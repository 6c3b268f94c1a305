//! Standing in for the commands on peers: passing input and signals to all, and their output back.

use std::io::{self, IsTerminal};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use libc::{SIGCHLD, SIGCONT, SIGHUP, SIGINT, SIGPIPE, SIGQUIT, SIGSTOP, SIGTERM, SIGTSTP};
use libc::{SIGTTIN, SIGTTOU, SIGURG, SIGWINCH};
use libtx::services::cm::MAX_LINE_BYTES;
use libtx::{Error, Failure, Result, Transaction};
use nix::poll::{PollFlags, PollTimeout};
use rustix::io::Errno;
use rustix::stdio;

use super::{CHUNK_BYTES, Stream, ToAgent, ToCaller, receive, send, wait_for_any};
use crate::run::supervise::{self, End};
use crate::support::process;

/// After a signal that asks for an end, output that nobody reads is given this many milliseconds.
const STUCK_PATIENCE_MS: u16 = 1000;

/// A command that is still running.
pub struct Remote<'a> {
    peer: &'a str,
    pub line: OwnedFd,
    input: Input,
    /// Its line is not read until this is written.
    output: Option<(Stream, Vec<u8>)>,
}

#[derive(PartialEq)]
enum Input {
    Wanted,
    Sent,
    Closed,
}

/// Returns the first end that does not commit, or else the first that is not 0.
pub fn follow(
    mut remotes: Vec<Remote>,
    transaction: &Transaction,
    commits: impl Fn(&End) -> bool,
) -> Result<End> {
    let (signals, mut buffer) = (supervise::all_signals()?, vec![0; MAX_LINE_BYTES]);
    let (mut code, mut ending, mut is_in_background) = (0, None, false);
    while !remotes.is_empty() {
        if let Some(failure) = transaction.aborted() {
            return Ok(End::Aborted(failure));
        }
        let has = |input| remotes.iter().any(|remote| remote.input == input);
        let reads = has(Input::Wanted) && !has(Input::Sent) && !is_in_background;
        let mut others = vec![signals.as_fd(), transaction.connection().as_fd()];
        others.extend(reads.then_some(stdio::stdin()));
        let others = others.into_iter().map(|fd| (fd, PollFlags::POLLIN));
        let stuck = ending.filter(|_| remotes.iter().any(|remote| remote.output.is_some()));
        let patience = stuck.map_or(PollTimeout::NONE, |_| STUCK_PATIENCE_MS.into());
        let mut ready = wait_for_any(remotes.iter().map(Remote::awaits).chain(others), patience)?;
        if let Some(signal) = stuck.filter(|_| !ready.contains(&true)) {
            return Ok(End::Killed(signal));
        }
        if reads && ready.pop() == Some(true) {
            is_in_background = !pass_input(&mut remotes, &mut buffer)?;
        }
        while let Some(info) = signals.read_signal().map_err(Error::io("cannot read a signal"))? {
            let signal = info.ssi_signo as i32;
            ending =
                ending.or(matches!(signal, SIGHUP | SIGINT | SIGQUIT | SIGTERM).then_some(signal));
            is_in_background &= signal != SIGCONT;
            pass_signal(signal, &remotes);
        }
        for index in (0..remotes.len()).rev().filter(|&index| ready[index]) {
            match remotes[index].go_on(&mut buffer) {
                None => {}
                Some(end @ End::Exited(own)) if commits(&end) => {
                    code = if code == 0 { own } else { code };
                    remotes.remove(index);
                }
                Some(end) => return Ok(end),
            }
        }
    }
    Ok(End::Exited(code))
}

/// Returns `false` if this process is in the background of the terminal that is its input.
fn pass_input(remotes: &mut [Remote], buffer: &mut [u8]) -> Result<bool> {
    let length = match rustix::io::read(stdio::stdin(), &mut buffer[..CHUNK_BYTES]) {
        Err(Errno::AGAIN | Errno::INTR) => return Ok(true),
        Err(Errno::IO) if io::stdin().is_terminal() => return Ok(false),
        // That is how `nohup` says that there is none.
        Err(Errno::BADF) => 0,
        length => length.map_err(Error::io("not committed: cannot read standard input"))?,
    };
    for remote in remotes.iter_mut().filter(|remote| remote.input == Input::Wanted) {
        send(&remote.line, &ToAgent::Input(buffer[..length].to_vec().into()));
        remote.input = if length == 0 { Input::Closed } else { Input::Sent };
    }
    Ok(true)
}

fn pass_signal(signal: i32, remotes: &[Remote]) {
    let pass =
        |signal| remotes.iter().for_each(|remote| send(&remote.line, &ToAgent::Signal(signal)));
    match signal {
        SIGCHLD | SIGPIPE | SIGTTIN | SIGTTOU | SIGURG | SIGWINCH => {}
        SIGTSTP => {
            pass(SIGTSTP);
            process::suffer(SIGTSTP);
            // With no shell to continue it, the kernel has not stopped this process at all.
            pass(SIGCONT);
        }
        _ => pass(signal),
    }
}

impl<'a> Remote<'a> {
    pub fn new(peer: &'a str, line: OwnedFd) -> Self {
        Self { peer, line, input: Input::Wanted, output: None }
    }

    fn awaits(&self) -> (BorrowedFd<'_>, PollFlags) {
        match &self.output {
            Some((stream, _)) => (stream.descriptor(), PollFlags::POLLOUT),
            None => (self.line.as_fd(), PollFlags::POLLIN),
        }
    }

    /// For when what it awaits is ready.
    fn go_on(&mut self, buffer: &mut [u8]) -> Option<End> {
        let peer = self.peer;
        if self.output.is_some() {
            let errno = self.write().err()?;
            let doing = format!("not committed: cannot write the output from {peer}");
            return Some(End::Aborted(Error::io(doing)(errno).into()));
        }
        let stops = |signal| matches!(signal, SIGSTOP | SIGTSTP | SIGTTIN | SIGTTOU);
        match receive(&self.line, buffer) {
            Some(ToCaller::Taken(true)) => self.input = Input::Wanted,
            Some(ToCaller::Taken(false)) => self.input = Input::Closed,
            Some(ToCaller::Output(stream, bytes)) => self.output = Some((stream, bytes.into_vec())),
            Some(ToCaller::Exited(code)) => return Some(End::Exited(code)),
            Some(ToCaller::Killed(signal @ 1..=64)) if !stops(signal) => {
                return Some(End::Killed(signal));
            }
            Some(ToCaller::Failed(failure)) => return Some(End::Aborted(failure.on(peer))),
            Some(ToCaller::Killed(_)) | None => {
                let lost = format!(
                    "the command on {peer} was lost, and nothing is committed: run it again"
                );
                return Some(End::Aborted(Failure::fault(lost)));
            }
        }
        None
    }

    /// Writes no more than a pipe that is ready takes without waiting.
    fn write(&mut self) -> Result<(), Errno> {
        let Some((stream, mut bytes)) = self.output.take() else { return Ok(()) };
        match rustix::io::write(stream.descriptor(), &bytes[..bytes.len().min(libc::PIPE_BUF)]) {
            Err(Errno::PIPE) => {
                send(&self.line, &ToAgent::Close(stream));
                return Ok(());
            }
            Err(Errno::AGAIN | Errno::INTR) => {}
            length => drop(bytes.drain(..length?)),
        }
        self.output = (!bytes.is_empty()).then_some((stream, bytes));
        Ok(())
    }
}

impl Stream {
    fn descriptor(self) -> BorrowedFd<'static> {
        if matches!(self, Self::Output) { stdio::stdout() } else { stdio::stderr() }
    }
}
