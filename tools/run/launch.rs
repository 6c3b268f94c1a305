//! Starting the command: both sides of the exchange between `txn` and the child that it forks.
//!
//! 1. The child enters its namespaces, and is sent the transaction's id.
//! 2. It mounts, and answers with a [`Mounted`] and its descriptors.
//! 3. Once the servers have those, it is released, shows the views, sends their roots and
//!    executes the command.
//!
//! Overlays are mounted in step 3, since the release says where their layers are.
//!
//! A child that fails sends a [`Failure`] and exits. One whose parent hangs up just exits.

use std::ffi::{CString, OsString};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::{env, io, iter};

use libtx::services::fs::{self, Attachment, Layers};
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
use txn_taskmaster::volumes::{self, Plan};

use super::options::View;
use crate::support::line::Line;
use crate::support::{exit, process};

/// Comes with the mount namespace, and then the FUSE channels.
#[derive(Serialize, Deserialize)]
struct Mounted {
    mapped_ids: Option<(u32, u32)>,
}

/// The variables in which the command's environment differs from this process's. `None` is unset.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Environment(Vec<(String, Option<OsString>)>);

impl Environment {
    pub fn set(&mut self, name: &str, value: Option<OsString>) {
        self.0.retain(|(other, _)| other != name);
        self.0.push((name.into(), value));
    }

    /// For a variable whose value would be wrong, if it is set.
    pub fn update(&mut self, name: &str, value: impl Into<OsString>) {
        if env::var_os(name).is_some() {
            self.set(name, Some(value.into()));
        }
    }

    /// Each keeps its place.
    fn all(mut self) -> Vec<(OsString, OsString)> {
        let change = |(name, value): (OsString, OsString)| match self
            .0
            .iter()
            .position(|(changed, _)| name == **changed)
        {
            Some(at) => Some((name, self.0.remove(at).1?)),
            None => Some((name, value)),
        };
        let kept = Vec::from_iter(env::vars_os().filter_map(change));
        kept.into_iter()
            .chain(self.0.into_iter().filter_map(|(name, value)| Some((name.into(), value?))))
            .collect()
    }
}

pub struct Child {
    pid: Pid,
    line: Line,
    view: View,
    layers: Option<Layers>,
    pub environment: Environment,
}

impl Child {
    /// `directory` is entered inside the views.
    pub fn fork(
        plan: &Plan,
        view: View,
        confinement: Option<&Confinement>,
        directory: Option<&Path>,
        command: &[OsString],
    ) -> Result<Self> {
        let (pid, socket) = process::fork(|socket| {
            let line = Line(socket);
            let entered = enter(&line, plan, view, confinement);
            let entered = entered
                .and_then(|it| directory.map_or(Ok(()), |to| change_to(to, plan)).map(|()| it));
            let (code, failure) = match entered {
                Ok(mut environment) => {
                    if confinement.is_some() && lost_temporary_directory() {
                        environment.update("TMPDIR", confinement::TEMPORARY_DIRECTORY);
                    }
                    execute(command, environment)
                }
                Err(error) => (exit::RUN_FAILED, error.into()),
            };
            line.post::<()>(Err(failure));
            code
        })?;
        Ok(Self {
            pid,
            line: Line(socket),
            view,
            layers: None,
            environment: Environment::default(),
        })
    }

    pub fn pid(&self) -> Pid {
        self.pid
    }

    /// Has the file server serve the child's views, and the task master watch it. `attachment`
    /// is given the ids that the child's user namespace maps. `line` leads to a volume that is lent, and
    /// `caller` is the parent of an early child.
    pub fn enlist(
        &mut self,
        transaction: &Transaction,
        (plan, line): (&Plan, Option<BorrowedFd>),
        caller: Option<Tid>,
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
        let attachment = attachment(mapped_ids);
        let attached = match self.view {
            View::Served => {
                volumes::attach(connection, tid, attachment, plan.remotes(), (&channels, line))
            }
            View::Overlay => {
                fs::overlay(connection, tid, attachment).map(|made| self.layers = Some(made))
            }
        };
        drop(channels);
        let attached =
            attached.and_then(|()| caller.map_or(Ok(()), |it| fs::keep_apart(connection, tid, it)));
        // An abort would now have the task master report a command that never ran.
        if let Err(error) = watched.wait().and(attached) {
            taskmaster::vacant(connection, tid, Vec::new()).ok();
            return Err(error);
        }
        Members::of_transaction(tid, namespace, Some(pidfd))
    }

    /// Lets the command start.
    pub fn release(&self) {
        self.line.post(Ok((&self.layers, &self.environment)));
    }

    /// The roots of the views, and what kept the command from starting. This does not wait.
    pub fn last_words(&self) -> (Vec<OwnedFd>, Option<Failure>) {
        let mut roots = Vec::new();
        while rustix::io::ioctl_fionread(&self.line.0) != Ok(0) {
            match self.line.receive::<()>() {
                Ok(((), sent)) => roots = sent,
                Err(error) => return (roots, Some(error.into())),
            }
        }
        (roots, None)
    }
}

/// The child's steps into the transaction.
fn enter(
    line: &Line,
    plan: &Plan,
    view: View,
    confinement: Option<&Confinement>,
) -> Result<Environment> {
    let namespace =
        Namespace::enter().and_then(|namespace| Ok((namespace.descriptor()?, namespace)));
    // Exiting with a message unread would reset the socket, and lose the failure.
    let (tid, _) = line.receive::<Tid>()?;
    let (descriptor, namespace) = namespace?;
    let (served, channels) = match view {
        View::Served => {
            let (views, channels) = namespace.mount(plan, tid).map_err(suggest_overlay)?;
            (Some(views), channels)
        }
        View::Overlay => (None, Vec::new()),
    };
    let mounted = Mounted { mapped_ids: namespace.mapped_ids() };
    line.send(Ok(mounted), &iter::once(descriptor).chain(channels).collect::<Vec<_>>())?;
    let (layers, environment): (Option<Layers>, _) = line.receive()?.0;
    let views = match (served, layers) {
        (Some(views), _) => views,
        (None, Some(layers)) => namespace.mount_overlays(plan, tid, &layers)?,
        (None, None) => return Err(Error::Malformed("the overlay's layers are missing".into())),
    };
    if let Some(confinement) = confinement {
        confinement.impose(plan)?;
    }
    let mut roots = views.show()?;
    roots.truncate(taskmaster::MAX_REMAINS);
    line.send(Ok(()), &roots)?;
    namespace.drop_capabilities().map(|()| environment)
}

fn change_to(directory: &Path, plan: &Plan) -> Result<()> {
    let shown = text::show_path(directory);
    let here = env::set_current_dir(directory).and_then(|()| env::current_dir());
    let here = here.map_err(Error::io(format!("cannot change to {shown}")))?;
    if plan.volumes().iter().any(|volume| here.starts_with(&volume.path)) {
        return Ok(());
    }
    let here = text::show_path(&here);
    Err(Failure::mistake(format!(
        "{shown} leads out of what the transaction covers: name {here} instead"
    ))
    .into())
}

fn suggest_overlay(error: Error) -> Error {
    let other = "or try `txn run --view overlay`, which needs no FUSE but is less exact";
    Failure::fault(format!("{error}\n{other}")).into()
}

fn lost_temporary_directory() -> bool {
    env::var_os("TMPDIR").is_some_and(|directory| access(directory, Access::WRITE_OK).is_err())
}

/// Returns only if the command cannot be executed, with a shell's exit code for that.
fn execute(command: &[OsString], environment: Environment) -> (u8, Failure) {
    let c_string = |text: OsString| CString::new(text.into_vec()).expect("it came from a C string");
    let arguments: Vec<CString> = command.iter().cloned().map(c_string).collect();
    let Err(errno) = if environment.0.is_empty() {
        execvp(&arguments[0], &arguments)
    } else {
        let assignment = |(mut name, value): (OsString, OsString)| {
            name.extend(["=".into(), value]);
            c_string(name)
        };
        execvpe(
            &arguments[0],
            &arguments,
            &environment.all().into_iter().map(assignment).collect::<Vec<_>>(),
        )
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
