//! `txn make-line SETTINGS ADDRESS first|next LINE...`: what make runs in place of a recipe's line. It hands the
//! line to the recipe's keeper, and ends as that has.

use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;

use libtx::{Error, Failure, Result};
use rustix::net::{
    AddressFamily, SocketAddrUnix, SocketFlags, SocketType, bind, connect, listen, socket_with,
    sockopt,
};
use rustix::process::{PidfdFlags, geteuid, getppid, pidfd_open};

use super::executor::Ending;
use super::keeper::{self, Order};
use crate::run::top::inheritance::Inheritance;
use crate::support::datagrams::{receive, send};
use crate::support::process;

pub const VERB: &str = "make-line";

pub fn run(words: &[OsString]) -> Result<u8> {
    let [settings, address, turn, line @ ..] = words else {
        return Err(Failure::mistake("only make runs this").into());
    };
    let address = SocketAddrUnix::new_abstract_name(address.as_bytes()).map_err(cannot_reach)?;
    if turn == "first" {
        let (settings, listener) = (settings.to_string_lossy().parse()?, new_socket()?);
        bind(&listener, &address).and_then(|()| listen(&listener, 8)).map_err(cannot_reach)?;
        let make = getppid()
            .ok_or(rustix::io::Errno::SRCH)
            .and_then(|pid| pidfd_open(pid, PidfdFlags::empty()));
        let make = make.map_err(Error::io("cannot watch make"))?;
        process::fork(|_| keeper::run(settings, listener, make))?;
    }
    let keeper = new_socket()?;
    connect(&keeper, &address).map_err(cannot_reach)?;
    if !is_own(&keeper) {
        return Err(cannot_reach(rustix::io::Errno::PERM));
    }
    let (inheritance, descriptors) = Inheritance::gather(line.to_vec(), None)?;
    send(&keeper, &Order::Line);
    inheritance.hand_over(&keeper, &descriptors)?;
    match receive(&keeper, &mut [0; 16]) {
        Some(Ending::Exited(code)) => Ok(code),
        Some(Ending::Killed(signal)) => Ok(process::die_of(signal)),
        None => Err(Failure::fault(
            "the process that keeps a recipe's transaction has died: run it again",
        )
        .into()),
    }
}

/// Any user can reach such an address.
pub fn is_own(socket: &OwnedFd) -> bool {
    sockopt::socket_peercred(socket).is_ok_and(|peer| peer.uid == geteuid())
}

fn new_socket() -> Result<OwnedFd> {
    socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)
        .map_err(cannot_reach)
}

fn cannot_reach(errno: rustix::io::Errno) -> Error {
    Error::io("cannot reach the process that keeps a recipe's transaction")(errno)
}
