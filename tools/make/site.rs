//! One attempt at a recipe: its transaction, and the executor that runs its lines.
//!
//! The transaction and its view are always on this node. A peer is only lent the view, so its death loses nothing
//! but time.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use libtx::services::cm::{self, MAX_LINE_BYTES};
use libtx::services::fs::{self, Attachment, Base, Visit};
use libtx::services::{scheduler, tm};
use libtx::{Error, Failure, Result, Tid, Transaction, mounts, wire};
use nix::poll::{PollFlags, PollTimeout};
use nix::unistd::dup2_stdin;
use rustix::net::{AddressFamily, SocketFlags, SocketType, socketpair};
use rustix::process::{WaitOptions, waitpid};
use txn_taskmaster::volumes::Plan;

use super::Settings;
use super::executor::{self, Ending, News, Task};
use crate::run::supervise::End;
use crate::run::top::inheritance::Inheritance;
use crate::run::{self, Job, Running, Verdict, retry, review};
use crate::support::datagrams::{receive, send, wait_for_any};
use crate::support::output::say;
use crate::support::{debts, exit, fitness};

/// A line of a recipe.
pub struct Step {
    pub inheritance: Inheritance,
    pub descriptors: Vec<OwnedFd>,
    pub stays_here: bool,
}

pub enum Setback {
    Failed(Error),
    /// The peer, and what became of it.
    Lost(String, Failure),
    /// make, or the process that stands for the line, has gone.
    Abandoned,
}

impl<E: Into<Error>> From<E> for Setback {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

pub struct Site {
    job: Job,
    node: libtx::Node,
    is_top_level: bool,
    /// To the executor.
    line: OwnedFd,
    peer: Option<String>,
    /// `None` once it has ended.
    place: Option<Place>,
}

enum Place {
    Here(Running),
    There { transaction: Transaction, volume: PathBuf },
}

/// The one directory that `plan` covers.
pub fn lendable(plan: &Plan) -> Option<PathBuf> {
    match (plan.volumes(), plan.remotes()) {
        ([volume], []) => Some(volume.path.clone().into()),
        _ => None,
    }
}

impl Step {
    /// The same with no input and no output, for when it has to be run again.
    pub fn silenced(&self) -> Result<Self> {
        let copy = |(number, descriptor): (&i32, &OwnedFd)| match number {
            0..=2 => File::options().read(true).write(true).open("/dev/null").map(Into::into),
            _ => descriptor.try_clone(),
        };
        let descriptors =
            self.inheritance.descriptor_numbers.iter().zip(&self.descriptors).map(copy);
        let descriptors =
            descriptors.collect::<io::Result<_>>().map_err(Error::io("cannot keep a line"))?;
        Ok(Self { inheritance: self.inheritance.clone(), descriptors, stays_here: self.stays_here })
    }

    pub fn set(&mut self, name: &str, value: String) {
        self.inheritance.environment.retain(|(other, _)| other != name);
        self.inheritance.environment.push((name.into(), value.into()));
    }

    fn can_travel(&self, volume: &Path) -> bool {
        !self.stays_here
            && Path::new(&self.inheritance.directory).starts_with(volume)
            && wire::encode(&self.inheritance).len() < wire::MAX_BODY_BYTES
    }

    fn write(&self, number: i32, bytes: &[u8]) -> Result<()> {
        let Some(at) = self.inheritance.descriptor_numbers.iter().position(|own| *own == number)
        else {
            return Ok(());
        };
        match self.descriptors[at].try_clone().and_then(|copy| File::from(copy).write_all(bytes)) {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => {
                Err(Error::io("cannot write a recipe's output")(error))
            }
            _ => Ok(()),
        }
    }
}

impl Site {
    /// On a peer, if all of `steps` can go there and one can be reached. If it `holds_up_make`, it must not wait for a core:
    /// those that have one need make to go on.
    pub(super) fn open(
        settings: &Settings,
        label: &str,
        steps: &[&Step],
        holds_up_make: bool,
    ) -> Result<Self, Setback> {
        let (node, mounts) = (settings.node()?, mounts::own()?);
        let (mut volumes, is_top_level) = (
            Vec::from_iter(settings.volumes.iter().map(PathBuf::from)),
            mounts::innermost(&mounts).is_none(),
        );
        let directory = Path::new(&steps[0].inheritance.directory);
        if is_top_level && !volumes.iter().any(|volume| directory.starts_with(volume)) {
            volumes.push(directory.into());
        }
        let options = run::Options {
            volumes,
            lock_wait: settings.lock_wait,
            ..run::Options::for_command(executor::command())?
        };
        let mut job = Job::plain(options, node.clone(), &mounts)?;
        job.label = label.into();
        let there = if settings.peers.is_empty() {
            None
        } else {
            open_there(&job, settings, steps, holds_up_make)?
        };
        let (peer, there) = there.unzip();
        let (line, place) = there.map_or_else(|| open_here(&job, &mounts), Ok)?;
        Ok(Self { job, node, is_top_level, line, peer, place: Some(place) })
    }

    fn transaction(&self) -> &Transaction {
        match self.place.as_ref().expect("it has not ended") {
            Place::Here(Running { transaction, .. }) | Place::There { transaction, .. } => {
                transaction
            }
        }
    }

    pub fn top_level(&self) -> Option<Tid> {
        self.is_top_level.then(|| self.transaction().tid())
    }

    pub fn is_waited_for(&self) -> Result<bool> {
        let transaction = self.transaction();
        Ok(fs::waits(transaction.connection())?.iter().any(|it| it.holder == transaction.tid()))
    }

    /// Whether an abort might lose anything.
    pub fn has_work(&self) -> Result<bool> {
        let (connection, tid) = (self.transaction().connection(), self.transaction().tid());
        let has_other = |it: &tm::Summary| it.tid == tid && !review::unseen_work(it).is_empty();
        Ok(!fs::changes(connection, tid)?.is_empty() || tm::list(connection)?.iter().any(has_other))
    }

    pub fn can_run(&self, step: &Step) -> bool {
        !matches!(&self.place, Some(Place::There { volume, .. }) if !step.can_travel(volume))
    }

    /// It is abandoned as soon as one of `watched` is readable.
    pub fn run(&mut self, step: &Step, watched: [&OwnedFd; 2]) -> Result<Ending, Setback> {
        if self.peer.is_some() {
            send(&self.line, &Task::Piped(step.inheritance.clone().into()));
        } else {
            send(&self.line, &Task::Attached);
            step.inheritance
                .hand_over(&self.line, &step.descriptors)
                .map_err(|_| self.loss(None))?;
        }
        let mut buffer = vec![0; MAX_LINE_BYTES];
        loop {
            self.transaction().aborted().map_or(Ok(()), Err)?;
            let sources = [
                watched[0].as_fd(),
                watched[1].as_fd(),
                self.line.as_fd(),
                self.transaction().connection().as_fd(),
            ];
            match wait_for_any(
                sources.map(|source| (source, PollFlags::POLLIN)),
                PollTimeout::NONE,
            )?[..]
            {
                [true, ..] | [_, true, ..] => return Err(Setback::Abandoned),
                [_, _, true, _] => {}
                _ => continue,
            }
            match receive(&self.line, &mut buffer) {
                Some(News::Output(number, bytes)) => step.write(number, &bytes)?,
                Some(News::Ended(ending)) => return self.check().map(|()| ending),
                Some(News::Closed(result)) => return Err(self.loss(result.err())),
                Some(News::Opened(_)) | None => return Err(self.loss(None)),
            }
        }
    }

    /// A line may have failed, or have gone wrong unnoticed, only because a write was refused.
    fn check(&self) -> Result<(), Setback> {
        let transaction = self.transaction();
        let own =
            tm::list(transaction.connection())?.into_iter().find(|it| it.tid == transaction.tid());
        match own.map(|own| own.state) {
            Some(tm::State::Doomed(failure)) => Err(failure.into()),
            _ => Ok(transaction.aborted().map_or(Ok(()), Err)?),
        }
    }

    fn loss(&self, said: Option<Failure>) -> Setback {
        match (self.transaction().aborted(), &self.peer, &self.place) {
            (Some(failure), ..) => failure.into(),
            (_, Some(peer), _) => lost(peer, said),
            (.., Some(Place::Here(running))) => {
                let killed = || {
                    Failure::fault("the process that runs a recipe's lines has died: run it again")
                };
                running.child.last_words().1.unwrap_or_else(killed).into()
            }
            _ => unreachable!("it runs here or on a peer"),
        }
    }

    pub fn commit(&mut self) -> Result<(), Setback> {
        let tid = self.transaction().tid();
        send(&self.line, &Task::Finish);
        if self.peer.is_some() {
            match receive(&self.line, &mut vec![0; MAX_LINE_BYTES]) {
                Some(News::Closed(Ok(()))) => {}
                Some(News::Closed(Err(failure))) => {
                    return Err(self.check().err().unwrap_or(self.loss(Some(failure))));
                }
                _ => return Err(self.loss(None)),
            }
        }
        let code = match self.place.take().expect("it has not ended") {
            Place::Here(running) => {
                waitpid(Some(running.child.pid()), WaitOptions::empty())
                    .map_err(Error::io("cannot wait for a process"))?;
                self.job.finish(running, End::Exited(0)).map(Verdict::carry_out)
            }
            Place::There { transaction, .. } => {
                transaction.commit().and_then(|it| exit::after_commit(tid, it, 0))
            }
        };
        if code.as_ref().is_err_and(Error::is_conflict) {
            // The recipe will make it again.
            retry::drop_kept_work(&self.node.connect()?, tid)?;
        }
        match code.inspect_err(|_| debts::await_after(&self.node, tid))? {
            0 => Ok(()),
            _ => Err(Failure::fault("the build cannot go on before that").into()),
        }
    }

    /// Aborts after `setback`, and returns that, or what lies behind it.
    pub fn fail(mut self, setback: Setback) -> Setback {
        let setback = match (setback, self.peer.take()) {
            (Setback::Failed(Error::Failed(it)), Some(peer)) if it == fs::broken_line() => {
                lost(&peer, None)
            }
            (setback, _) => setback,
        };
        setback.after(self.abort())
    }

    /// Returns the crash that had doomed it, if one had.
    pub fn abort(mut self) -> Option<Error> {
        let tid = self.place.is_some().then(|| self.transaction().tid())?;
        // An executor that is idle then goes by itself, and need not be reported as killed.
        rustix::net::shutdown(&self.line, rustix::net::Shutdown::Both).ok();
        let doom = match self.place.take()? {
            Place::Here(running) => {
                waitpid(Some(running.child.pid()), WaitOptions::empty()).ok();
                self.job.finish(running, End::Exited(exit::FAILED)).err()
            }
            Place::There { transaction, .. } => run::abort_and_ask(transaction).map(Into::into),
        };
        debts::await_after(&self.node, tid);
        doom.and_then(run::as_crash)
    }
}

impl Setback {
    /// A `crash` makes requests fail, and peers seem lost.
    fn after(self, crash: Option<Error>) -> Self {
        match (self, crash) {
            (Self::Failed(_) | Self::Lost(..), Some(crash)) => Self::Failed(crash),
            (setback, _) => setback,
        }
    }
}

fn lost(peer: &str, said: Option<Failure>) -> Setback {
    Setback::Lost(
        peer.into(),
        said.map_or(Failure::fault(format!("{peer} was lost")), |failure| failure.on(peer)),
    )
}

/// The line to an executor, and where that runs.
type Opened = (OwnedFd, Place);

fn open_here(job: &Job, mounts: &[mounts::Mount]) -> Result<Opened> {
    let doing = "cannot start a recipe";
    let pair = socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None);
    let ((ours, theirs), nothing) =
        (pair.map_err(Error::io(doing))?, File::open("/dev/null").map_err(Error::io(doing))?);
    dup2_stdin(theirs).map_err(Error::io(doing))?;
    let running = job.start(mounts, &mut None);
    dup2_stdin(nothing).map_err(Error::io(doing))?;
    running.inspect(|running| running.child.release()).map(|running| (ours, Place::Here(running)))
}

fn open_there(
    job: &Job,
    settings: &Settings,
    steps: &[&Step],
    is_urgent: bool,
) -> Result<Option<(String, Opened)>, Setback> {
    let connection = fitness::connect(&settings.node()?)?;
    let (base, plan) = job.plan(&connection, &mounts::own()?)?;
    let Some(volume) =
        lendable(&plan).filter(|volume| steps.iter().all(|step| step.can_travel(volume)))
    else {
        return Ok(None);
    };
    let transaction = job.begin(&connection)?;
    match lend(job, settings, &transaction, (&plan, base), &volume, is_urgent) {
        Ok(lent) => {
            Ok(lent.map(|(line, peer)| (peer, (line, Place::There { transaction, volume }))))
        }
        Err(setback) => Err(setback.after(run::abort_and_ask(transaction).and_then(run::as_crash))),
    }
}

/// Has a peer open `volume`, and returns the line to its executor, and its name.
fn lend(
    job: &Job,
    settings: &Settings,
    transaction: &Transaction,
    (plan, base): (&Plan, Base),
    volume: &Path,
    is_urgent: bool,
) -> Result<Option<(OwnedFd, String)>, Setback> {
    let (connection, tid) = (transaction.connection(), transaction.tid());
    let peer = match scheduler::place(connection, tid, settings.peers.clone(), is_urgent) {
        Err(Error::Failed(why)) if transaction.aborted().is_none() => {
            say(&format!("{why}\nrunning this here, since no peer takes it: {}", job.label));
            return Ok(None);
        }
        placed => placed?,
    };
    let [line, files] = cm::workshop(connection, &peer)
        .map_err(|error| Setback::Lost(peer.clone(), error.into()))?;
    send(&line, &volume.as_os_str());
    let Some(News::Opened(ids)) = receive(&line, &mut [0; 32]) else {
        return Err(lost(&peer, None));
    };
    let attachment =
        Attachment { self_contained: false, ..job.attachment(transaction, plan, base) };
    let visit = Visit {
        ids,
        lock_wait: attachment.lock_wait,
        undoable: attachment.undoable,
        is_mount: false,
    };
    fs::attach(connection, tid, attachment, &[])?;
    fs::admit(connection, tid, (visit, false), None, files.as_fd())?;
    Ok(Some((line, peer)))
}
