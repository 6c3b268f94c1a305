//! The `txn` command. Each verb has a file of its own, and `support` holds what they share.

mod abort;
mod begin;
mod commit;
mod completions;
mod configuration;
mod diff;
mod doctor;
mod gc;
mod generate;
mod list;
mod listen;
mod log;
mod make;
mod manual;
mod mount;
mod node;
mod peer;
mod recover;
mod resolve;
mod run;
mod servers;
#[path = "../shell/helper/mod.rs"]
mod shell_helper;
mod start;
mod stats;
mod status;
mod stop;
mod support;
mod trace;
mod undo;
mod unmount;

use std::env;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{Args, FromArgMatches, Parser};
use libtx::{Failure, mounts};
use txn_taskmaster::confinement;

use crate::support::output::{self, Format};
use crate::support::{exit, target};

/// Run any command all or nothing: its changes to files happen completely, or not at all
#[derive(Parser)]
#[command(name = "txn", version)]
enum Verb {
    /// Run a command, and commit its changes only if it succeeds
    Run(run::Options),
    /// Run GNU make, with each target's recipe in a transaction
    Make(make::Options),
    /// Open a named transaction, for `txn run --in` to add to
    Begin(begin::Options),
    /// List transactions that are running, open, kept or unfinished
    List(Format),
    /// List the paths that a transaction changes
    Status(status::Options),
    /// Print a transaction's changes as a patch that `git apply` accepts
    Diff(target::Argument),
    /// Commit open or kept work, or part of it, or finish an unfinished commit
    Commit(commit::Options),
    /// Abort a running transaction, or drop open or kept work
    Abort(abort::Options),
    /// Serve a directory to any program: a file's writes commit together, at fsync or last close
    Mount(mount::Options),
    /// End a mount
    Unmount {
        /// Where it is
        #[arg(value_name = "MOUNTPOINT", value_hint = clap::ValueHint::DirPath)]
        mount_point: PathBuf,
    },
    /// List past commits, newest first
    Log(Format),
    /// Take a commit back, as a new transaction
    Undo(undo::Options),
    /// Free all undo history, or set its bounds
    Gc(gc::Options),
    /// Let peers call this node from now on, and perhaps join a cluster
    Listen(listen::Options),
    /// Pair this node with others, and see how they are
    #[command(subcommand)]
    Peer(peer::Verb),
    /// As a last resort, end a transaction that is in doubt without the peer that it waits for
    Resolve(resolve::Options),
    /// Start the node, which other verbs do when they need it
    Start,
    /// Abort running transactions and stop the node
    Stop,
    /// List the node's processes
    Servers(Format),
    /// Show the node's counters, and how its transactions are used
    Stats(stats::Options),
    /// Print a line of JSON for each transaction as it ends, or write a timeline
    Trace(trace::Options),
    /// Finish the commits that a crash interrupted
    Recover(recover::Options),
    /// Check that transactions can work here, and say how to mend what cannot
    Doctor(Format),
    /// Print a completion script for a shell
    Completions { shell: completions::Shell },
    /// Write the man pages into a directory, such as ~/.local/share/man/man1
    Manual {
        /// Where to write them; it is created if need be
        #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
        directory: PathBuf,
    },
    /// Print a systemd unit or the AppArmor profile for this program, where no package has them
    Generate { file: generate::File },
    /// List transactions for a completion script
    #[command(hide = true)]
    Candidates,
    /// Be one process of the node
    #[command(hide = true)]
    Node { name: String },
    /// Own the transactions of a shell
    #[command(hide = true)]
    ShellHelper(shell_helper::Options),
}

fn main() -> ExitCode {
    if let Some(result) = run_for_make() {
        return result.unwrap_or_else(|error| exit::report(&error, exit::RUN_FAILED)).into();
    }
    let verb = env::args_os().nth(1).unwrap_or_default();
    let is_run = verb == "run";
    let (misused, failed) = match is_run || verb == "make" {
        true => (exit::RUN_FAILED, exit::RUN_FAILED),
        false => (exit::MISUSED, exit::FAILED),
    };
    let result = match parse_quickly(is_run).map_or_else(Verb::try_parse, Ok) {
        Ok(verb) => verb.carry_out(),
        Err(help) if !help.use_stderr() => output::print(help.to_string()),
        Err(error) => {
            explain_usage(&error);
            Ok(misused)
        }
    };
    ExitCode::from(result.unwrap_or_else(|error| exit::report(&error, failed)))
}

/// `None` unless make has started this process.
fn run_for_make() -> Option<libtx::Result<u8>> {
    match &Vec::from_iter(env::args_os())[..] {
        [name, ..] if Path::new(name).ends_with("make") => Some(make::stand_in()),
        [_, verb, words @ ..] if verb == make::line::VERB => Some(make::line::run(words)),
        _ => None,
    }
}

/// Describing all verbs would take a twentieth of a short transaction's time, and leave its pages
/// resident in each server.
fn parse_quickly(is_run: bool) -> Option<Verb> {
    if !is_run {
        let [_, verb, name] = Vec::from_iter(env::args_os()).try_into().ok()?;
        return (verb == "node").then_some(Verb::Node { name: name.into_string().ok()? });
    }
    let command = run::Options::augment_args(clap::Command::new("run"));
    let mut matches = command.try_get_matches_from(env::args_os().skip(1)).ok()?;
    run::Options::from_arg_matches_mut(&mut matches).ok().map(Verb::Run)
}

impl Verb {
    /// Returns the exit code.
    fn carry_out(self) -> libtx::Result<u8> {
        let reaches_out = matches!(
            self,
            Self::Commit(_)
                | Self::Abort(_)
                | Self::Undo(_)
                | Self::Gc(_)
                | Self::Listen(_)
                | Self::Peer(_)
                | Self::Resolve(_)
                | Self::Recover(recover::Options { abandon_log: true })
        );
        if reaches_out && confinement::is_confined(&mounts::own()?) {
            let message = "this would change things outside a confined transaction: run it outside";
            return Err(Failure::mistake(message).into());
        }
        match self {
            Self::Run(options) => run::run(options),
            Self::Make(options) => make::run(options),
            Self::Begin(options) => begin::run(options),
            Self::List(format) => list::run(format),
            Self::Status(options) => status::run(options),
            Self::Diff(target) => diff::run(target),
            Self::Commit(options) => commit::run(options),
            Self::Abort(options) => abort::run(options),
            Self::Mount(options) => mount::run(options),
            Self::Unmount { mount_point } => unmount::run(&mount_point),
            Self::Log(format) => log::run(format),
            Self::Undo(options) => undo::run(options),
            Self::Gc(options) => gc::run(options),
            Self::Listen(options) => listen::run(options),
            Self::Peer(verb) => peer::run(verb),
            Self::Resolve(options) => resolve::run(options),
            Self::Start => start::run(),
            Self::Stop => stop::run(),
            Self::Servers(format) => servers::run(format),
            Self::Stats(options) => stats::run(options),
            Self::Trace(options) => trace::run(options),
            Self::Recover(options) => recover::run(options),
            Self::Doctor(format) => doctor::run(format),
            Self::Completions { shell } => completions::run(shell),
            Self::Manual { directory } => manual::run(&directory),
            Self::Generate { file } => generate::run(file),
            Self::Candidates => completions::print_candidates(),
            Self::Node { name } => node::run(&name),
            Self::ShellHelper(options) => shell_helper::run(options),
        }
    }
}

fn explain_usage(error: &clap::Error) {
    let text = error.to_string();
    match error.kind() {
        ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => output::print_to_stderr(&text),
        _ => output::say(text.strip_prefix("error: ").unwrap_or(&text)),
    }
}
