//! The helper: a process that owns one shell's transactions, and aborts them if that shell dies.
//!
//! It starts at the first `begin` and never moves. So it is in none of the transactions, which end
//! their processes, and a shell's first helper is outside its user namespace, where no node may
//! start. It has a session of its own, away from the terminal's signals, and is no child of the shell.

mod files;
mod session;
mod shell;
mod space;

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::{env, str};

use libtx::{Error, Failure, Node, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr, sockopt};
use nix::unistd::{dup2_stderr, dup2_stdin, dup2_stdout, setsid};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use self::session::Session;
use self::shell::Shell;
use crate::support::{self, exit, output, process};

const BUILTIN: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/builtin.so"));

#[derive(clap::Args)]
pub struct Options {
    /// A person types at the shell
    #[arg(long)]
    interactive: bool,
    /// The shell is in its user namespace already, and so is this process
    #[arg(long)]
    mapped: bool,
    /// The shell's process id
    shell: i32,
}

/// Starts the helper, and prints where the shell finds the builtin and the helper's socket. The
/// builtin is a file in memory, so no file system has to allow programs.
pub fn run(options: Options) -> Result<u8> {
    process::close_inherited();
    let node = support::node()?;
    let pid = Pid::from_raw(options.shell.max(0)).ok_or(Failure::mistake("that is no process"))?;
    let life = pidfd_open(pid, PidfdFlags::empty()).map_err(cannot_start)?;
    let mut builtin = File::from(memfd_create("txsh", MemfdFlags::CLOEXEC).map_err(cannot_start)?);
    builtin.write_all(BUILTIN).map_err(cannot_start)?;
    let (listener, address) = listen().map_err(cannot_start)?;
    let (helper, _) = process::fork(|_| {
        let served = serve(node, pid, &life, listener, &options);
        served.map_or_else(|error| exit::report(&error, exit::FAILED), |()| 0)
    })?;
    let helper = helper.as_raw_nonzero();
    output::print(format!("/proc/{helper}/fd/{} {address}\n", builtin.as_raw_fd()))
}

/// The kernel chooses the socket's name, which is in no directory.
fn listen() -> nix::Result<(OwnedFd, String)> {
    let flags = SockFlag::SOCK_CLOEXEC;
    let listener = socket::socket(AddressFamily::Unix, SockType::SeqPacket, flags, None)?;
    socket::bind(listener.as_raw_fd(), &UnixAddr::new_unnamed())?;
    socket::listen(&listener, Backlog::MAXCONN)?;
    let address: UnixAddr = socket::getsockname(listener.as_raw_fd())?;
    let name = address.as_abstract().and_then(|name| str::from_utf8(name).ok());
    Ok((listener, name.ok_or(Errno::EINVAL)?.into()))
}

fn serve(node: Node, pid: Pid, life: &OwnedFd, listener: OwnedFd, options: &Options) -> Result<()> {
    let Options { interactive, mapped, .. } = *options;
    let null = File::options().read(true).write(true).open("/dev/null").map_err(cannot_start)?;
    setsid().map_err(cannot_start)?;
    env::set_current_dir("/").map_err(cannot_start)?;
    dup2_stdin(&null).and(dup2_stdout(&null)).and(dup2_stderr(&null)).map_err(cannot_start)?;
    process::survive_broken_pipes();
    let Some(socket) = accept(listener, pid, life)? else { return Ok(()) };

    let mut session = Session::new(node, Shell::new(pid, socket, interactive), mapped)?;
    // After `exec` the process lives on inside its transactions, with nobody left to ask for commit.
    let mut replaced = false;
    loop {
        let requests = (!replaced).then(|| session.shell().as_fd());
        let [died, asked, node_wanted] = wait([Some(life.as_fd()), requests, session.starter()])?;
        if died {
            return Ok(());
        } else if node_wanted {
            session.start_node();
        } else if asked {
            let Some((words, stderr)) = session.shell().request() else {
                replaced = true;
                session.note_replacement();
                continue;
            };
            dup2_stderr(stderr.as_ref().map_or(null.as_fd(), AsFd::as_fd)).ok();
            drop(stderr);
            let goes_on = session.answer(&words);
            // Whoever reads a pipe must see its end when the shell closes it.
            if !(interactive && io::stderr().is_terminal()) {
                dup2_stderr(&null).ok();
            }
            if !goes_on {
                return Ok(());
            }
        }
    }
}

/// Waits for the shell's own connection, unless the shell dies first.
fn accept(listener: OwnedFd, shell: Pid, life: &OwnedFd) -> Result<Option<OwnedFd>> {
    while let [false, _] = wait([Some(life.as_fd()), Some(listener.as_fd())])? {
        let socket = socket::accept4(&listener, SockFlag::SOCK_CLOEXEC).map_err(cannot_start)?;
        let peer = socket::getsockopt(&socket, sockopt::PeerCredentials).map_err(cannot_start)?;
        if Pid::from_raw(peer.pid()) == Some(shell) {
            return Ok(Some(socket));
        }
    }
    Ok(None)
}

/// Waits until one of `sources` is readable, and says which are.
fn wait<const N: usize>(sources: [Option<BorrowedFd>; N]) -> Result<[bool; N]> {
    let watch = |source: &_| PollFd::new(*source, PollFlags::POLLIN);
    let mut watched: Vec<_> = sources.iter().flatten().map(watch).collect();
    loop {
        match poll(&mut watched, PollTimeout::NONE) {
            Ok(_) => break,
            Err(Errno::EINTR) => {}
            Err(errno) => return Err(Error::io("cannot wait for the shell")(errno)),
        }
    }
    let mut ready = watched.iter().map(|source| source.any() != Some(false));
    Ok(sources.map(|source| source.is_some() && ready.next() == Some(true)))
}

fn cannot_start(error: impl Into<io::Error>) -> Error {
    Error::io("cannot start the shell's helper")(error)
}
