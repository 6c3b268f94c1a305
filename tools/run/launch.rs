//! Starting the command: both sides of the exchange between `txn` and the child that it forks.
//!
//! 1. The child enters its namespaces, and is sent the transaction's id.
//! 2. It mounts, and answers with a [`Mounted`] and its descriptors.
//! 3. Once the servers have those, it is released, shows the views and executes the command.
//!
//! A child that fails sends a [`Failure`] and exits. One whose parent hangs up just exits.

use std::ffi::{CString, OsString};
use std::os::fd::AsFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::{env, io, iter};

use libtx::services::fs::{self, Attachment};
use libtx::services::taskmaster;
use libtx::{Error, Failure, Result, Tid, Transaction, text};
use nix::errno::Errno;
use nix::unistd::{execvp, execvpe};
use rustix::fs::{Access, access};
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use serde::{Deserialize, Serialize};
use txn_taskmaster::confinement::{self, Confinement};
use txn_taskmaster::members::Members;
use txn_taskmaster::view::Namespace;
use txn_taskmaster::volumes::Plan;

use crate::support::line::Line;
use crate::support::{exit, process};

/// Comes with the mount namespace, and then the FUSE channels.
#[derive(Serialize, Deserialize)]
struct Mounted {
    mapped_ids: Option<(u32, u32)>,
}

pub struct Child {
    pid: Pid,
    line: Line,
}

impl Child {
    /// Where the environment has a variable in `updates`, the command gets the value given there.
    pub fn fork(
        plan: &Plan,
        confinement: Option<&Confinement>,
        command: &[OsString],
        updates: &[(&str, PathBuf)],
    ) -> Result<Self> {
        let (pid, socket) = process::fork(|socket| {
            let line = Line(socket);
            let (code, failure) = match enter(&line, plan, confinement) {
                Ok(()) if confinement.is_some() && lost_temporary_directory() => {
                    let private = ("TMPDIR", confinement::TEMPORARY_DIRECTORY.into());
                    execute(command, &[updates, &[private]].concat())
                }
                Ok(()) => execute(command, updates),
                Err(error) => (exit::RUN_FAILED, error.into()),
            };
            line.post::<()>(Err(failure));
            code
        })?;
        Ok(Self { pid, line: Line(socket) })
    }

    pub fn pid(&self) -> Pid {
        self.pid
    }

    /// Has the file server serve the child's views, and the task master watch it. `attachment`
    /// is given the ids that the child's user namespace maps.
    pub fn enlist(
        &self,
        transaction: &Transaction,
        attachment: impl FnOnce(Option<(u32, u32)>) -> Attachment,
    ) -> Result<Members> {
        let (connection, tid) = (transaction.connection(), transaction.tid());
        self.line.post(Ok(tid));
        let pidfd = pidfd_open(self.pid, PidfdFlags::empty());
        let pidfd = pidfd.map_err(Error::io("cannot open a pidfd for the command"))?;
        let (Mounted { mapped_ids }, mut channels) = self.line.receive()?;
        if channels.is_empty() {
            return Err(Error::Malformed("the mount namespace is missing".into()));
        }
        let namespace = channels.remove(0);
        let (command, stderr) = (Some(pidfd.as_fd()), io::stderr());
        let watched =
            taskmaster::watch(connection, tid, namespace.as_fd(), command, stderr.as_fd())?;
        let lent: Vec<_> = channels.iter().map(AsFd::as_fd).collect();
        let attached = fs::attach(connection, tid, attachment(mapped_ids), &lent);
        drop(channels);
        // An abort would now have the task master report a command that never ran.
        if let Err(error) = watched.wait().and(attached) {
            taskmaster::vacant(connection, tid).ok();
            return Err(error);
        }
        Members::of_transaction(tid, namespace, Some(pidfd))
    }

    /// Lets the command start.
    pub fn release(&self) {
        self.line.post(Ok(()));
    }

    /// What kept the command from starting. This does not wait.
    pub fn obstacle(&self) -> Option<Failure> {
        if rustix::io::ioctl_fionread(&self.line.0) == Ok(0) {
            return None;
        }
        self.line.receive::<()>().err().map(Failure::from)
    }
}

/// The child's steps into the transaction.
fn enter(line: &Line, plan: &Plan, confinement: Option<&Confinement>) -> Result<()> {
    let namespace =
        Namespace::enter().and_then(|namespace| Ok((namespace.descriptor()?, namespace)));
    // Exiting with a message unread would reset the socket, and lose the failure.
    let (tid, _) = line.receive::<Tid>()?;
    let (descriptor, namespace) = namespace?;
    let (views, channels) = namespace.mount(plan, tid)?;
    let mounted = Mounted { mapped_ids: namespace.mapped_ids() };
    line.send(Ok(mounted), &iter::once(descriptor).chain(channels).collect::<Vec<_>>())?;
    line.receive::<()>()?;
    if let Some(confinement) = confinement {
        confinement.impose(plan)?;
    }
    views.show()?;
    namespace.drop_capabilities()
}

fn lost_temporary_directory() -> bool {
    env::var_os("TMPDIR").is_some_and(|directory| access(directory, Access::WRITE_OK).is_err())
}

/// Returns only if the command cannot be executed, with a shell's exit code for that.
fn execute(command: &[OsString], updates: &[(&str, PathBuf)]) -> (u8, Failure) {
    let c_string = |text: OsString| CString::new(text.into_vec()).expect("it came from a C string");
    let arguments: Vec<CString> = command.iter().cloned().map(c_string).collect();
    let Err(errno) = if updates.is_empty() {
        execvp(&arguments[0], &arguments)
    } else {
        let assignment = |(mut name, value): (OsString, OsString)| {
            let update = updates.iter().find(|(updated, _)| name == *updated);
            name.extend(["=".into(), update.map_or(value, |(_, path)| path.into())]);
            c_string(name)
        };
        execvpe(&arguments[0], &arguments, &env::vars_os().map(assignment).collect::<Vec<_>>())
    };
    let name = command[0].as_bytes();
    let (code, cause) = match errno {
        Errno::ENOENT if !name.contains(&b'/') => (exit::NOT_FOUND, "command not found"),
        Errno::ENOENT if Path::new(&command[0]).exists() => {
            (exit::NOT_FOUND, "the interpreter that it names does not exist")
        }
        Errno::ENOENT => (exit::NOT_FOUND, errno.desc()),
        _ => (exit::CANNOT_EXECUTE, errno.desc()),
    };
    (code, Failure::mistake(format!("cannot run {}: {cause}", text::show(name))))
}
