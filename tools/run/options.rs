//! The command line of `txn run`.

use std::ffi::OsString;
use std::os::fd::RawFd;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, FromArgMatches, ValueHint};
use libtx::{Failure, Tid};

use crate::support::duration;
use crate::support::target::{Name, Reference};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("ending").args(["keep", "ask", "dry_run"]))]
pub struct Options {
    /// Cover DIR, or with PEER:DIR=LOCALDIR a peer's directory, shown at LOCALDIR, or with PEER,PEER...:DIR=LOCALDIR one that they replicate; may be repeated [default: the working directory]
    #[arg(short = 'v', value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub volumes: Vec<PathBuf>,
    /// Change to DIR before anything else
    #[arg(short = 'C', value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub directory: Option<PathBuf>,
    /// Run the command on these peers, or on all members with these labels, side by side, with the working directory or -C DIR as its volume
    #[arg(long, value_name = "PEER[,PEER...]", value_delimiter = ',',
          conflicts_with_all = ["volumes", "within", "keep", "ask", "dry_run", "isolation", "view", "confine"])]
    pub on: Vec<String>,
    /// How the nodes agree on the outcome
    #[arg(long, value_name = "NAME", default_value = "two-phase")]
    pub protocol: Protocol,
    /// How long to wait for a lock: a number with ms, s, m or h
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration::parse)]
    pub lock_wait: Duration,
    /// When to commit
    #[arg(long, value_name = "WHEN", default_value = "success")]
    pub commit_on: CommitOn,
    /// Inside a transaction, start an independent one instead of a child
    #[arg(long)]
    pub top: bool,
    /// Inside a transaction, have the parent abort unless this child commits
    #[arg(long, conflicts_with_all = ["top", "commit_on", "dry_run"])]
    pub vital: bool,
    /// Inside a transaction, commit at once instead of with the parent
    #[arg(long, requires = "compensate", conflicts_with_all = ["top", "on", "within", "keep", "view"])]
    pub early: bool,
    /// With --early, run `sh -c CMD` in a transaction if the parent then aborts
    #[arg(long, value_name = "CMD", requires = "early", allow_hyphen_values = true)]
    pub compensate: Option<OsString>,
    /// Make the command's SQL in this PostgreSQL database part of the transaction
    #[arg(long, value_name = "URL", conflicts_with_all = ["on", "within", "keep", "no_network"])]
    pub postgres: Option<OsString>,
    /// Add to the open transaction TX, given by name or number
    #[arg(long = "in", value_name = "TX", conflicts_with_all = ["volumes", "keep"])]
    pub within: Option<Reference>,
    /// Leave the transaction open, however the command ends
    #[arg(long, value_name = "NAME", require_equals = true, conflicts_with = "commit_on")]
    pub keep: Option<Option<Name>>,
    /// Show the changes, and ask on the terminal whether to commit them
    #[arg(long)]
    pub ask: bool,
    /// Show the changes, and abort
    #[arg(long)]
    pub dry_run: bool,
    /// Which changes by others refuse the commit
    #[arg(long, value_name = "LEVEL", default_value = "default")]
    pub isolation: Isolation,
    /// What the command's file operations go through
    #[arg(long, value_name = "KIND", default_value = "served")]
    pub view: View,
    /// After a conflict, drop the attempt and run the command again, up to N times
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub retry: u32,
    /// Keep no history, so that the commit cannot be undone
    #[arg(long)]
    pub no_undo: bool,
    /// Make everything outside the volumes read-only, except devices and a private /tmp
    #[arg(long)]
    pub confine: bool,
    /// With --confine, leave DIR writable, outside the transaction; may be repeated
    #[arg(long, value_name = "DIR", requires = "confine", value_hint = ValueHint::DirPath)]
    pub writable: Vec<PathBuf>,
    /// With --confine, allow only a private loopback network
    #[arg(long, requires = "confine")]
    pub no_network: bool,
    /// The parent process passes on the signals of the caller's terminal
    #[arg(long, hide = true)]
    pub relayed: bool,
    /// The descriptor that stands for /dev/tty
    #[arg(long, hide = true, requires = "relayed")]
    pub relayed_terminal: Option<RawFd>,
    /// The transaction of which this is an early child
    #[arg(long, hide = true, requires_all = ["relayed", "early"], value_parser = parse_token)]
    pub early_child_of: Option<Tid>,
    /// The early child whose debt this discharges
    #[arg(long, hide = true, value_parser = parse_token)]
    pub compensating: Option<Tid>,
    /// The command and its arguments
    #[arg(value_name = "CMD", required = true, trailing_var_arg = true, value_hint = ValueHint::CommandWithArguments)]
    pub command: Vec<OsString>,
}

impl Options {
    /// What `txn run -- COMMAND` has.
    pub fn for_command(command: Vec<OsString>) -> Result<Self, Failure> {
        let words = ["run".into(), "--".into()].into_iter().chain(command);
        let matches = Self::augment_args(clap::Command::new("run")).try_get_matches_from(words);
        let options = matches.and_then(|mut matches| Self::from_arg_matches_mut(&mut matches));
        options.map_err(|error| Failure::mistake(error.to_string()))
    }
}

fn parse_token(token: &str) -> Result<Tid, &'static str> {
    Tid::from_token(token).ok_or("it names no transaction")
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum CommitOn {
    /// The command exits with status 0
    Success,
    /// The command exits with any status, but not by a signal
    Exit,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Isolation {
    /// Changes to what this transaction also changes
    Default,
    /// Also changes to anything that it read, listed or found missing
    Serializable,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum View {
    /// The file server, through FUSE: it keeps every promise
    Served,
    /// The kernel's overlayfs: faster on many small files, and less exact
    Overlay,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Protocol {
    /// This node decides. If it is lost, the others keep their locks until it is back
    TwoPhase,
    /// The cluster's etcd decides, so the others can settle it without this node
    #[value(alias = "non-blocking")]
    Nonblocking,
}
