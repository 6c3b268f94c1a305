//! `txn begin`: opens a named transaction, which holds no process or mount until a command joins it.

use std::env;
use std::path::PathBuf;
use std::time::Duration;

use libtx::services::fs::{self, Attachment, Base, Fate};
use libtx::{Error, Failure, Result, Transaction, mounts};
use txn_taskmaster::volumes::Plan;

use crate::support::target::Name;
use crate::support::{self, exit, fitness, process};

#[derive(clap::Args)]
pub struct Options {
    /// What to call it: letters, digits, `-`, `_` and `.`, but not only digits
    name: Name,
    /// Cover DIR; may be repeated [default: the working directory]
    #[arg(short = 'v', value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    volumes: Vec<PathBuf>,
}

pub fn run(Options { name, mut volumes }: Options) -> Result<u8> {
    let (node, mounts) = (support::node()?, mounts::own()?);
    if let Some(tid) = mounts.iter().rev().find_map(|mount| mount.view_of) {
        return Err(Failure::mistake(format!(
            "inside transaction {tid}, and a named transaction cannot nest: \
             begin it from outside, or start a child with `txn run`"
        ))
        .into());
    }
    if volumes.iter().any(|volume| support::remote_volume::parse_all(volume).is_some()) {
        let message =
            "open work stays on one machine: cover a peer's directory with `txn run --ask`";
        return Err(Failure::mistake(message).into());
    } else if volumes.is_empty() {
        volumes.push(env::current_dir().map_err(Error::io("cannot find the working directory"))?);
    }
    let connection = fitness::connect(&node)?;
    let plan = Plan::new(&volumes, node.home(), &mounts)?;

    let name = String::from(name);
    let label = format!("txn begin {name}");
    let transaction = Transaction::begin(&node, &connection, &label)?;
    let tid = transaction.tid();
    let attachment = Attachment {
        volumes: plan.volumes().to_vec(),
        lock_wait: Duration::ZERO,
        mapped_ids: None,
        label,
        base: Base::Volumes,
        fate: Fate::StayOpen { name: Some(name) },
        serializable: false,
        self_contained: false,
        undoable: true,
    };
    fs::attach(&connection, tid, attachment, &[])?;
    process::hold_signals()?;
    exit::after_commit(tid, transaction.commit()?, 0)
}
