//! The process that mounts views for a program which stays outside them. Its standard input is a socket to
//! that program.

use std::ffi::OsString;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use libtx::services::replicas;
use libtx::services::taskmaster::Mounted;
use libtx::{Error, Failure, Result, Tid, mounts, socket, wire};

use crate::view::Namespace;
use crate::volumes::Plan;

pub fn run(home: &Path) -> Result<()> {
    let (client, doing) = (io::stdin(), "cannot talk to the program that wants views");
    let mut order = vec![0; socket::next_length(client.as_fd()).map_err(Error::io(doing))?];
    socket::receive(client.as_fd(), &mut order).map_err(Error::io(doing))?;
    let (tid, directories): (Tid, Vec<OsString>) = wire::decode(&order)?;
    let (answer, descriptors) = match mount(tid, directories, home) {
        Ok((mounted, descriptors)) => (Ok(mounted), descriptors),
        Err(error) => (Err(Failure::from(error)), Vec::new()),
    };
    let descriptors = Vec::from_iter(descriptors.iter().map(AsFd::as_fd));
    socket::send(client.as_fd(), &wire::encode(&answer), &descriptors).map_err(Error::io(doing))
}

fn mount(tid: Tid, directories: Vec<OsString>, home: &Path) -> Result<(Mounted, Vec<OwnedFd>)> {
    let real_home = home.canonicalize().map_err(Error::io("cannot resolve TXN_HOME"))?;
    let (copies, directories): (Vec<_>, Vec<_>) = directories
        .into_iter()
        .map(PathBuf::from)
        .partition(|it| replicas::is_in_copy(it, &real_home));
    let plan = Plan::with_copies(&directories, &copies, home, &mounts::own()?)?;
    if 2 * plan.channel_count > wire::MAX_DESCRIPTORS {
        let message = "the volumes span too many file systems: name smaller directories";
        return Err(Failure::mistake(message).into());
    }
    let namespace = Namespace::enter()?;
    let (views, channels) = namespace.mount(&plan, tid)?;
    let mounted = Mounted { volumes: plan.volumes.clone(), mapped_ids: namespace.mapped_ids() };
    Ok((mounted, views.roots.into_iter().chain(channels).collect()))
}
