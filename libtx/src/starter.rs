//! Starting a node from the user namespace of a shell.
//!
//! A node that ran there would see other users' ids as `nobody`, and serve every other terminal
//! with that. So the shell's helper, which stayed outside, starts it. Its socket lies in a small
//! mount, which marks the namespace for as long as any process is left in it.

use std::ffi::OsString;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::mount::{MsFlags, mount};
use nix::sys::socket::{SockFlag, accept4, connect};

use crate::connection::readable_within;
use crate::{Error, Failure, Node, Result, durable, mounts, node, socket, wire};

const SOURCE: &str = "txsh";
const MAX_MESSAGE_BYTES: usize = 17 * 1024;
/// How long a client that has connected may take to ask.
const PATIENCE: Duration = Duration::from_secs(5);

/// Marks this mount namespace and returns the socket to serve, unless it is marked already or lies
/// in a transaction, where no node starts anyway.
pub fn offer(home: &Path) -> Result<Option<OwnedFd>> {
    if find()?.is_some() || !mounts::enclosing_transactions()?.is_empty() {
        return Ok(None);
    }
    let point = home.join("starter");
    let make = || {
        durable::make_private(&point)?;
        mount(Some(SOURCE), &point, Some("tmpfs"), MsFlags::empty(), Some("size=4k,mode=700"))?;
        let listener = node::listen(&point, &File::open(&point)?)?;
        // A transaction takes a writable mount for a volume.
        let read_only = MsFlags::MS_REMOUNT | MsFlags::MS_BIND | MsFlags::MS_RDONLY;
        mount(None::<&str>, &point, None::<&str>, read_only, None::<&str>)?;
        Ok::<_, std::io::Error>(Some(listener))
    };
    make().map_err(Error::io("cannot mount in the state directory"))
}

/// Starts the node that a client of `listener` asks for, with the program that starts `own`.
pub fn serve_one(listener: BorrowedFd, own: &Node) {
    let Ok(client) = accept4(listener, SockFlag::SOCK_CLOEXEC) else { return };
    if readable_within(client.as_fd(), PATIENCE)
        && let Some(home) = receive::<OsString>(&client)
    {
        let started = own.with_home(home.into()).connect().map(drop).map_err(Failure::from);
        // A client that has gone needs no answer.
        socket::send(client.as_fd(), &wire::encode(&started), &[]).ok();
    }
}

/// Where the socket is, if this process is in a shell's user namespace.
pub(crate) fn find() -> Result<Option<PathBuf>> {
    let is_mark = |mount: &mounts::Mount| mount.file_system == "tmpfs" && mount.source == SOURCE;
    Ok(mounts::own()?.into_iter().find(is_mark).map(|mount| mount.point))
}

pub(crate) fn ask(point: &Path, home: &Path) -> Result<()> {
    let exchange = || {
        let directory = File::open(point).ok()?;
        let (helper, address) = node::new_socket(&directory).ok()?;
        connect(helper.as_raw_fd(), &address).ok()?;
        socket::send(helper.as_fd(), &wire::encode(&home.as_os_str()), &[]).ok()?;
        receive::<Result<(), Failure>>(&helper)
    };
    let gone = "a node cannot start in the user namespace of a shell that has gone: \
                run `txn start` in a new terminal";
    Ok(exchange().unwrap_or_else(|| Err(Failure::mistake(gone)))?)
}

fn receive<T: serde::de::DeserializeOwned>(peer: &OwnedFd) -> Option<T> {
    let mut buffer = vec![0; MAX_MESSAGE_BYTES];
    let (length, _) = socket::receive(peer.as_fd(), &mut buffer).ok()?;
    wire::decode(&buffer[..length]).ok()
}
