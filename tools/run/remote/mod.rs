//! `txn run --on`: a command on other nodes, in one transaction.
//!
//! The communication managers give this process a line to an [`agent`] on each peer, which runs the
//! command there in a child of the transaction's branch.

pub mod agent;
pub mod inquiry;
mod stand_in;

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::time::Duration;
use std::{env, io, path, thread};

use libtx::services::cm::{self, Coverage};
use libtx::{Connection, Error, Failure, Result, Transaction, socket, wire};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use self::stand_in::Remote;
use super::attempt::Verdict;
use super::options::CommitOn;
use super::supervise::End;
use super::{Job, Options};
use crate::support::datagrams::{receive, send, wait_for_any};
use crate::support::{exit, fitness, process, progress};

const CHUNK_BYTES: usize = 64 * 1024;

/// The first thing that an agent is sent.
#[derive(Serialize, Deserialize)]
enum Order {
    Run(Command),
    Inquiry(inquiry::Inquiry),
}

#[derive(Serialize, Deserialize)]
struct Command {
    command: Vec<OsString>,
    lock_wait: Duration,
    commits_on_exit: bool,
}

#[derive(Serialize, Deserialize)]
enum ToAgent {
    /// Empty at the end. No more is sent until it is taken.
    Input(ByteBuf),
    Signal(i32),
    /// Nobody reads this stream any more.
    Close(Stream),
}

#[derive(Serialize, Deserialize)]
enum ToCaller {
    /// With whether the command may read more.
    Taken(bool),
    Output(Stream, ByteBuf),
    Exited(u8),
    Killed(i32),
    Failed(Failure),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Stream {
    Output,
    Error,
}

impl Job {
    pub fn attempt_on_peers(&self) -> Result<Verdict> {
        let (node, options) = (&self.node, &self.options);
        let transaction = self.begin(&fitness::connect(node)?)?;
        let peers = select(transaction.connection(), &options.on)?;
        let remotes = start(&transaction, options, &peers)?;
        process::hold_signals()?;
        let commits = |end: &End| match *end {
            End::Exited(code) => code == 0 || options.commit_on == CommitOn::Exit,
            End::Killed(_) | End::Aborted(_) => false,
        };
        let tid = transaction.tid();
        match stand_in::follow(remotes, &transaction, commits)? {
            end @ End::Exited(code) if commits(&end) => {
                exit::after_commit(tid, progress::commit_and(transaction, || ())?, code)
                    .map(Verdict::Exit)
            }
            end => match (end, transaction.abort()) {
                (_, Some(failure)) | (End::Aborted(failure), None) => Err(failure.into()),
                (End::Killed(signal), None) => Ok(Verdict::Die(signal)),
                (End::Exited(code), None) => Ok(Verdict::Exit(code)),
            },
        }
    }
}

/// The peers that `words` name, each once. A label stands for all who have it, whether or not they are up.
fn select(connection: &Connection, words: &[String]) -> Result<Vec<String>> {
    let mut peers = Vec::new();
    for (index, word) in words.iter().enumerate() {
        if words[..index].contains(word) {
            return Err(Failure::mistake(format!("--on names {word} twice")).into());
        }
        for (peer, _) in cm::select(connection, word)? {
            peers.extend((!peers.contains(&peer)).then_some(peer));
        }
    }
    Ok(peers)
}

/// No command starts unless every peer has been reached.
fn start<'a>(
    transaction: &Transaction,
    options: &Options,
    peers: &'a [String],
) -> Result<Vec<Remote<'a>>> {
    let directory = options.directory.as_deref().map_or_else(env::current_dir, path::absolute);
    let directory = directory.map_err(Error::io("cannot find the working directory"))?.into();
    let coverage = Coverage { directory, undoable: !options.no_undo };
    let (command, lock_wait) = (options.command.clone(), options.lock_wait);
    let commits_on_exit = options.commit_on == CommitOn::Exit;
    let order = wire::encode(&Order::Run(Command { command, lock_wait, commits_on_exit }));
    if order.len() > 128 * 1024 {
        return Err(Failure::mistake(
            "a command for a peer may have 128 KiB: pipe a script to `sh`",
        )
        .into());
    }
    let reach = |peer: &'a String| {
        let line =
            cm::command(transaction.connection(), transaction.tid(), peer, coverage.clone())?;
        Ok(Remote::new(peer, line))
    };
    let remotes: Vec<Remote> = thread::scope(|scope| {
        let calls =
            peers.iter().map(|peer| thread::Builder::new().spawn_scoped(scope, || reach(peer)));
        let calls: Vec<_> =
            calls.collect::<io::Result<_>>().map_err(Error::io("cannot start a thread"))?;
        calls.into_iter().map(|call| call.join().expect("a panic aborts")).collect::<Result<_>>()
    })?;
    // If a line is broken, the next read says so.
    remotes.iter().for_each(|remote| socket::send(remote.line.as_fd(), &order, &[]).unwrap_or(()));
    Ok(remotes)
}
