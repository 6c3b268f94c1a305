//! `txn mount`: serves a directory to any program, each change in a transaction of its own.
//!
//! A keeper process stays behind. It owns a transaction that lasts as long as the mount, and
//! unmounts when that ends, whether by `txn abort`, `txn stop` or the death of a server.

use std::fs::{self, File};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use libtx::services::fs::{self as files, Attachment, Base, Fate, Volume};
use libtx::text::show_path;
use libtx::{Connection, Error, Failure, Result, Transaction, mounts, socket, wire};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::SignalFd;
use txn_taskmaster::denial;

use crate::support::target::{self, Reference, Target};
use crate::support::{self, duration, fuse, process, remote_volume};

#[derive(clap::Args)]
pub struct Options {
    /// The directory to serve, or PEER:DIR for one that a peer exports
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Where to show it
    #[arg(value_name = "MOUNTPOINT")]
    mount_point: PathBuf,
    /// Show DIR as this open or running transaction has it, and make changes part of that
    #[arg(long, value_name = "TX")]
    tx: Option<Reference>,
    /// How long to wait for a lock: a number with ms, s, m or h
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration::parse)]
    lock_wait: Duration,
    /// Keep no history from which the changes could be undone
    #[arg(long)]
    no_undo: bool,
}

pub fn run(options: Options) -> Result<u8> {
    process::close_inherited();
    if let Some(tid) = mounts::enclosing_transactions()?.first() {
        let message =
            format!("a mount made inside transaction {tid} would end with it: make it outside");
        return Err(Failure::mistake(message).into());
    }
    let mount_point = fuse::resolve(&options.mount_point)?;
    if let Some(tid) = fuse::served_at(&mount_point)? {
        if fs::read_dir(&mount_point).is_ok() {
            let path = show_path(&mount_point);
            return Err(Failure::mistake(format!(
                "{path} is in use by mount {tid}: run `txn unmount` on it first"
            ))
            .into());
        }
        // Its keeper was killed too.
        fuse::unmount(&mount_point, true)?;
    }
    // The node must not be started by the keeper, whose standard error leads nowhere.
    drop(support::fitness::connect(&support::node()?)?);
    let (_, line) = process::fork(|line| {
        let started = start(&options, &mount_point);
        let report = started.as_ref().map(drop).map_err(|error| Failure::fault(error.to_string()));
        socket::send(line.as_fd(), &wire::encode(&report), &[]).ok();
        drop(line);
        started.map_or(1, |transaction| keep(transaction, &mount_point))
    })?;
    let mut buffer = vec![0; wire::MAX_FRAME_BYTES];
    let (length, _) =
        socket::receive(line.as_fd(), &mut buffer).map_err(Error::io("cannot mount"))?;
    if length == 0 {
        let message = format!("the process that mounts was killed{}", denial::sudden_death());
        return Err(Failure::fault(message).into());
    }
    wire::decode::<Result<(), Failure>>(&buffer[..length])??;
    Ok(0)
}

fn start(options: &Options, mount_point: &Path) -> Result<Transaction> {
    process::hold_signals()?;
    let node = support::node()?;
    let connection = node.connect()?;
    if remote_volume::parse_all(&options.directory).is_some_and(|all| all.len() > 1) {
        let problem = "a replicated volume cannot be mounted: use it with `txn run -v`";
        return Err(Failure::mistake(problem).into());
    }
    let remote = remote_volume::parse(&options.directory);
    let (base, directory, volumes) = match (&remote, &options.tx) {
        (None, _) => choose_base(&connection, options)?,
        (Some(_), None) => (Base::Volumes, options.directory.clone(), Vec::new()),
        (Some(_), Some(_)) => {
            return Err(
                Failure::mistake("a window shows only this node's files: leave out --tx").into()
            );
        }
    };
    let label = format!("txn mount {} {}", show_path(&directory), show_path(mount_point));
    let transaction = match base {
        Base::Parent(parent) => Transaction::begin_child(&node, &connection, parent, &label)?,
        Base::Volumes | Base::Open(_) => Transaction::begin(&node, &connection, &label)?,
    };
    let attachment = Attachment {
        volumes,
        lock_wait: options.lock_wait,
        mapped_ids: None,
        label: transaction.label().into(),
        base,
        fate: Fate::Apply,
        serializable: false,
        self_contained: false,
        undoable: !options.no_undo,
    };
    let channel: OwnedFd = fuse::mount(mount_point, transaction.tid())?;
    let (tid, device) = (transaction.tid(), channel.as_fd());
    let served = match remote {
        None => files::mount(&connection, tid, attachment, &directory, mount_point, device),
        remote => files::attach(&connection, tid, attachment, &[]).and_then(|()| {
            files::relay(&connection, tid, (0, remote), Some(mount_point), (device, None))
        }),
    };
    // While a copy is open here, the death of the server would make programs hang.
    drop(channel);
    if let Err(error) = served.and_then(|()| leave_the_caller()) {
        fuse::unmount(mount_point, true)?;
        return Err(error);
    }
    Ok(transaction)
}

fn choose_base(connection: &Connection, options: &Options) -> Result<(Base, PathBuf, Vec<Volume>)> {
    let cannot_mount = || Error::io(format!("cannot mount {}", show_path(&options.directory)));
    let volume =
        |path: PathBuf, (device, inode)| Volume { path: path.into(), device, inode, channel: 0 };
    let Some(reference) = options.tx.clone() else {
        let directory = fs::canonicalize(&options.directory).map_err(cannot_mount())?;
        let found = fs::metadata(&directory).map_err(cannot_mount())?;
        return Ok((
            Base::Volumes,
            directory.clone(),
            vec![volume(directory, (found.dev(), found.ino()))],
        ));
    };
    let target = target::find(connection, reference)?;
    let tid = target.tid();
    // It may exist only inside the transaction.
    let directory =
        fs::canonicalize(&options.directory).or_else(|_| std::path::absolute(&options.directory));
    let directory = directory.map_err(cannot_mount())?;
    let paths: Vec<PathBuf> =
        files::volumes(connection, tid)?.into_iter().map(PathBuf::from).collect();
    if !paths.iter().any(|path| directory.starts_with(path)) {
        let message = format!("{} is not in a volume of transaction {tid}", show_path(&directory));
        return Err(Failure::mistake(message).into());
    }
    let base = if let Target::Kept(_) = target { Base::Open(tid) } else { Base::Parent(tid) };
    Ok((base, directory, paths.into_iter().map(|path| volume(path, (0, 0))).collect()))
}

/// Lets go of the caller's session, directory and pipes.
fn leave_the_caller() -> Result<()> {
    let leave = || {
        let null = File::options().read(true).write(true).open("/dev/null")?;
        rustix::process::setsid()?;
        std::env::set_current_dir("/")?;
        nix::unistd::dup2_stdin(&null)?;
        nix::unistd::dup2_stdout(&null)?;
        Ok::<_, std::io::Error>(nix::unistd::dup2_stderr(&null)?)
    };
    leave().map_err(Error::io("cannot leave the terminal"))
}

/// Waits for the end of the mount, or for a signal that asks for it.
fn keep(transaction: Transaction, mount_point: &Path) -> u8 {
    let ending = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]);
    let signals = SignalFd::new(&ending);
    while let (Ok(signals), None) = (&signals, transaction.aborted()) {
        let mut sources = [signals.as_fd(), transaction.connection().as_fd()]
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        if poll(&mut sources, PollTimeout::NONE).is_ok() && sources[0].any() == Some(true) {
            break;
        }
    }
    let is_ours =
        fuse::served_at(mount_point).is_ok_and(|served| served == Some(transaction.tid()));
    let unmounted = if is_ours { fuse::unmount(mount_point, true) } else { Ok(()) };
    transaction.abort();
    unmounted.is_err().into()
}
