//! A node keeps the groups, hard limits and nice value of the process that started it, and works on
//! files with those. This finds a node that can do less than the caller, and replaces it.

use std::os::fd::AsFd;
use std::thread;
use std::time::Duration;

use libtx::{Connection, Error, Failure, Node, Result, mounts};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::{getegid, getgroups};
use rustix::process::{Pid, getpriority_process};

use super::process;

/// A client that has just finished can make a node look busy for a moment.
const ATTEMPTS: u32 = 20;
const PAUSE: Duration = Duration::from_millis(10);

enum Shortfall {
    /// It would fail work that the caller may do. This completes "the node was started with".
    Harmful(String),
    /// It is slower, or can do less at once.
    Tolerable,
}

/// Connects to a node that is fit to work for this process.
pub fn connect(node: &Node) -> Result<Connection> {
    let mut attempts = 0;
    loop {
        attempts += 1;
        let connection = node.connect()?;
        let Some(shortfall) = shortfall(&connection)? else { return Ok(connection) };
        // Inside a transaction ids look different, and no node can be started.
        if !mounts::enclosing_transactions()?.is_empty() {
            return Ok(connection);
        }
        if attempts < ATTEMPTS && connection.stop_node_if_idle()? {
            continue;
        }
        match shortfall {
            Shortfall::Tolerable => return Ok(connection),
            Shortfall::Harmful(what) if attempts >= ATTEMPTS => {
                return Err(Failure::fault(format!(
                    "the node was started with {what}, and is in use: \
                     run `txn stop` when `txn list` shows nothing running, then try again"
                ))
                .into());
            }
            Shortfall::Harmful(_) => drop(connection),
        }
        thread::sleep(PAUSE);
    }
}

fn shortfall(connection: &Connection) -> Result<Option<Shortfall>> {
    let doing = "cannot examine the node";
    let harmful = |what| Ok(Some(Shortfall::Harmful(what)));
    // This is the broker or, in its first moments, the process whose settings it inherited.
    let peer = getsockopt(connection, sockopt::PeerCredentials).map_err(Error::io(doing))?;
    if peer.uid() != 0 {
        if peer.gid() != getegid().as_raw() {
            return harmful(format!("group {} instead of your {}", peer.gid(), getegid()));
        }
        let theirs = process::peer_groups(connection.as_fd()).map_err(Error::io(doing))?;
        let mut ours = getgroups().map_err(Error::io(doing))?.into_iter().map(|gid| gid.as_raw());
        if let Some(gid) = ours.find(|gid| *gid != peer.gid() && !theirs.contains(gid)) {
            return harmful(format!("groups that lack your group {gid}"));
        }
    }
    // A process in another pid namespace has no id here.
    let Some(pid) = Pid::from_raw(peer.pid()) else { return Ok(None) };
    let lower = |resource| {
        let limits =
            process::hard_limit(Some(pid), resource).zip(process::hard_limit(None, resource));
        limits.is_some_and(|(theirs, ours)| theirs < ours)
    };
    for (resource, name) in [
        (libc::RLIMIT_FSIZE, "file size (`ulimit -f`)"),
        (libc::RLIMIT_CPU, "processor time (`ulimit -t`)"),
        (libc::RLIMIT_AS, "memory (`ulimit -v`)"),
        (libc::RLIMIT_DATA, "data size (`ulimit -d`)"),
    ] {
        if lower(resource as _) {
            return harmful(format!("a lower limit on {name} than yours"));
        }
    }
    // These differ between ordinary sessions, which must be able to share a node.
    let nice = getpriority_process(Some(pid)).ok().zip(getpriority_process(None).ok());
    let tolerable = nice.is_some_and(|(theirs, ours)| theirs > ours)
        || lower(libc::RLIMIT_NOFILE as _)
        || lower(libc::RLIMIT_NPROC as _);
    Ok(tolerable.then_some(Shortfall::Tolerable))
}
