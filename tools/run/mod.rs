//! `txn run`: a command under a default transaction.
//!
//! This process forks the command itself, so that it inherits all that it would have from the
//! caller. It stays outside the transaction, owns it, and stands in for the command towards the
//! caller: it stops when the command stops, and ends as the command ended.

mod attempt;
pub mod explain;
mod launch;
mod options;
mod remote;
pub mod replicated;
pub mod retry;
pub mod review;
pub mod supervise;
mod terminal;
mod ties;
pub mod top;

use std::env;
use std::ffi::OsString;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use libtx::mounts::Mount;
use libtx::services::fs::{self, Remote};
use libtx::services::postgres;
use libtx::text::show_path;
use libtx::{Error, Failure, FailureKind, Node, Result, Tid, Vital, mounts};
use txn_taskmaster::confinement::{self, Confinement};

pub use self::attempt::{Running, Verdict, abort_and_ask, as_crash, label};
pub use self::launch::Environment;
pub use self::options::Options;
use self::options::{Isolation, View};
pub use self::remote::{agent, inquiry};
use self::replicated::Replicated;
use self::review::Questioner;
pub use self::top::relay;
use crate::support::{self, exit, remote_volume};

/// What all attempts share.
pub struct Job {
    options: Options,
    /// What people are shown of it.
    pub label: String,
    node: Node,
    parent: Option<Tid>,
    /// The volumes on peers, each with where it is shown. Those in `options` are the others.
    remotes: Vec<(Remote, PathBuf)>,
    /// In the order in which all transactions lock them.
    replicated: Vec<Replicated>,
    _copies: Option<File>,
    /// If the parent is a peer's branch, in whose views no process is: where the command starts.
    branch_directory: Option<PathBuf>,
    /// A peer's directory, and a line to that peer's view of it, which is then the only volume.
    lent: Option<(Remote, OwnedFd)>,
    environment: Environment,
    database: Option<postgres::Settings>,
    confinement: Option<Confinement>,
    questioner: Option<Questioner>,
}

pub fn run(options: Options) -> Result<u8> {
    let (node, mounts) = (support::node()?, mounts::own()?);
    let Some(parent) = mounts::innermost(&mounts).filter(|_| options.vital) else {
        return transact(options, node, mounts).map_err(explain::explain);
    };
    let vital = Vital::begin(&node, &node.connect()?, parent, &label(&options.command))?;
    // The parent's abort ends this process, so all is said before that.
    let code = transact(options, node, mounts);
    let code =
        code.unwrap_or_else(|error| exit::report(&explain::explain(error), exit::RUN_FAILED));
    let message = format!("it exited with {code}");
    match code {
        0 => vital.succeed(),
        exit::CONFLICT => vital.fail(Some(Failure::conflict(message))),
        _ => vital.fail(Some(Failure::fault(message))),
    }
    Ok(code)
}

fn transact(options: Options, node: Node, mounts: Vec<Mount>) -> Result<u8> {
    let questioner = options.ask.then(|| Questioner::open(options.relayed_terminal)).transpose()?;
    let parent = mounts::innermost(&mounts);
    check_view(&options)?;
    if let Some(parent) = parent {
        check_nesting(&options, parent, &mounts, &node)?;
        if options.top || options.early {
            return top::run_again(&node, questioner.as_ref(), options.early.then_some(parent));
        }
    }
    Job::new(options, node, parent, questioner)?.run(mounts).map(Verdict::carry_out)
}

fn check_view(options: &Options) -> Result<(), Failure> {
    let problem = match options.view {
        View::Overlay if options.isolation == Isolation::Serializable => {
            "be serializable, since it does not know what is read"
        }
        View::Overlay if options.within.is_some() => "lie over open work, as --in needs",
        _ => return Ok(()),
    };
    Err(Failure::mistake(format!("the overlay view cannot {problem}: leave out --view")))
}

fn check_nesting(
    options: &Options,
    parent: Tid,
    mounts: &[Mount],
    node: &Node,
) -> Result<(), Failure> {
    let mut on_peers = replicated::views(mounts, node);
    on_peers.extend(mounts.iter().filter(|it| it.view_of.is_some() && it.remote_slot().is_some()));
    let problem = if options.relayed {
        "the node itself runs inside it: run `txn stop`, and start the node outside"
    } else if options.top && confinement::is_confined(mounts) {
        "it is confined, and --top would write outside it"
    } else if options.early && confinement::is_confined(mounts) {
        "it is confined, and --early would write outside it"
    } else if options.early && !on_peers.is_empty() {
        "an early child cannot share its volumes on peers: run it in a transaction that has none"
    } else if !options.on.is_empty() && confinement::is_confined(mounts) {
        "it is confined, and --on would write outside it"
    } else if confinement::is_confined(mounts)
        && options.volumes.iter().any(|it| remote_volume::parse_all(it).is_some())
    {
        "it is confined, and a peer's volume would be outside it"
    } else if options.top && covers_remote_volume(options, &on_peers) {
        "--top would find this machine's own directory where that shows a peer's: \
         run it from elsewhere, with -v PEER:DIR=LOCALDIR"
    } else if !options.top && options.keep.is_some() {
        "a child cannot outlive it: add --top to --keep for an independent transaction"
    } else if !options.top && options.within.is_some() {
        "a child cannot join another: add --top to --in to leave this one behind"
    } else if !options.top && options.view == View::Overlay {
        "a child cannot have the overlay view: leave out --view, or add --top"
    } else {
        return Ok(());
    };
    Err(Failure::mistake(format!("this is inside transaction {parent}, and {problem}")))
}

/// Whether it would start in a remote volume of the transaction around it, or cover one.
fn covers_remote_volume(options: &Options, remote: &[&Mount]) -> bool {
    let start =
        options.directory.as_deref().filter(|_| options.on.is_empty()).unwrap_or(Path::new("."));
    let paths = options.volumes.iter().map(|volume| start.join(volume)).chain([start.into()]);
    let is_remote = |path: PathBuf| remote.iter().any(|mount| path.starts_with(&mount.point));
    options.on.is_empty() && paths.flat_map(|path| path.canonicalize()).any(is_remote)
}

impl Job {
    /// As `txn run` with `options` would be here, if they have no `--top`.
    pub fn plain(options: Options, node: Node, mounts: &[Mount]) -> Result<Self> {
        Self::new(options, node, mounts::innermost(mounts), None)
    }

    /// One that works on the view of a peer's `remote` that is at the end of `line`.
    pub fn on_lent(command: Vec<OsString>, remote: Remote, line: OwnedFd) -> Result<Self> {
        let mut job = Self::new(Options::for_command(command)?, support::node()?, None, None)?;
        (job.options.volumes, job.lent) = (Vec::new(), Some((remote, line)));
        Ok(job)
    }

    fn new(
        mut options: Options,
        node: Node,
        parent: Option<Tid>,
        questioner: Option<Questioner>,
    ) -> Result<Self> {
        let here = || env::current_dir().map_err(Error::io("cannot find the working directory"));
        let mut environment = Environment::default();
        if let Some(directory) = options.directory.as_ref().filter(|_| options.on.is_empty()) {
            let doing = format!("cannot change to {}", show_path(directory));
            env::set_current_dir(directory).map_err(Error::io(doing))?;
            // A program that trusted the old PWD would write outside the volume.
            environment.update("PWD", here()?);
        }
        // From another directory, it would name another node.
        if env::var_os("TXN_HOME")
            .is_some_and(|home| !home.is_empty() && Path::new(&home).is_relative())
        {
            environment.update("TXN_HOME", node.home());
        }
        if options.volumes.is_empty() && options.within.is_none() && options.on.is_empty() {
            options.volumes.push(here()?);
        }
        if let Some(caller) = options.early_child_of {
            options
                .volumes
                .extend(fs::volumes(&node.connect()?, caller)?.into_iter().map(Into::into));
        }
        let database = options.postgres.as_deref().map(ties::read_url).transpose()?;
        // An undo would take back the files, and leave the SQL.
        options.no_undo |= database.is_some();
        let on_peers = remote_volume::take_from(&mut options.volumes)?;
        if !on_peers.is_empty() && options.view == View::Overlay {
            return Err(Failure::mistake(
                "the overlay view cannot show a peer's volume: leave out --view",
            )
            .into());
        }
        let (mut remotes, mut replicated) = (Vec::new(), Vec::new());
        for (mut replicas, point) in on_peers {
            replicas.sort();
            match <[Remote; 1]>::try_from(replicas) {
                Ok([remote]) => remotes.push((remote, point)),
                Err(replicas) => replicated.push(Replicated { replicas, point }),
            }
        }
        replicated.sort_by(|one, other| one.replicas.cmp(&other.replicas));
        let reserve = |_| replicated::reserve(&options, replicated.len(), parent.is_some(), &node);
        let copies = replicated.first().map(reserve).transpose()?;
        // An undo would take the copy and the replicas back, and leave their versions.
        options.no_undo |= copies.is_some();
        let confine = || {
            let mut needed = vec![node.home().into(), options.command[0].clone().into()];
            needed.extend(env::current_exe().into_iter().chain(options.volumes.iter().cloned()));
            needed.extend(env::var_os("PATH").iter().flat_map(env::split_paths));
            Confinement::new(&options.writable, &needed, !options.no_network)
        };
        let confinement = options.confine.then(confine).transpose()?;
        let (branch_directory, lent) = (None, None);
        Ok(Self {
            label: label(&options.command),
            options,
            node,
            parent,
            remotes,
            replicated,
            _copies: copies,
            branch_directory,
            lent,
            environment,
            database,
            confinement,
            questioner,
        })
    }

    pub fn run(&self, mut mounts: Vec<Mount>) -> Result<Verdict> {
        if self.options.retry > 0 {
            let start = retry::Start::note()?;
            for failures in 1..=self.options.retry {
                let mut begun = None;
                let conflict = match self.attempt(&mounts, &mut begun) {
                    Err(Error::Failed(failure)) if failure.kind == FailureKind::Conflict => failure,
                    result => return result,
                };
                if start.input_is_spent() {
                    return Err(Failure::conflict(format!(
                        "{conflict}\nnot run again, because the command has read from a pipe on \
                         standard input: redirect that from a file"
                    ))
                    .into());
                }
                if let Some(tid) = begun {
                    retry::drop_kept_work(&self.node.connect()?, tid)?;
                }
                start.back_off(failures)?;
                mounts = mounts::own()?;
            }
        }
        self.attempt(&mounts, &mut None)
    }
}
