//! Asking the peers to which a transaction has spread what it has changed there. An agent answers, and
//! asks its own node's peers in turn. A path on a peer is given as `PEER:PATH`.

use std::io::{self, Write};

use libtx::services::cm::{self, MAX_LINE_BYTES};
use libtx::services::fs::{self, Change, ChangeKind};
use libtx::services::tm;
use libtx::{Connection, Error, Failure, Result, Tid, wire};
use serde::{Deserialize, Serialize};

use super::{Order, Stream, ToCaller, receive, send};
use crate::diff;
use crate::run::replicated;
use crate::support::{self, output};

#[derive(Serialize, Deserialize)]
pub struct Inquiry {
    /// What comes before its paths: the names of the peers on the way to it.
    place: String,
    wants_patch: bool,
}

/// Here and on all peers.
pub fn changes(connection: &Connection, tid: Tid) -> Result<Vec<Change>> {
    changes_at(connection, tid, "")
}

fn changes_at(connection: &Connection, tid: Tid, place: &str) -> Result<Vec<Change>> {
    let mut changes = match fs::changes(connection, tid) {
        Err(Error::Failed(_)) if has_no_files(connection, tid)? => Vec::new(),
        changes => changes?,
    };
    let home = support::node()?.home().canonicalize().unwrap_or_default();
    for change in &mut changes {
        let from =
            if let ChangeKind::Renamed { from } = &mut change.kind { Some(from) } else { None };
        for path in from.into_iter().chain([&mut change.path]) {
            let shown = replicated::name_in_copy(path.as_ref(), &home);
            *path = [place.as_ref(), &**shown.as_ref().unwrap_or(path)].join(Default::default());
        }
    }
    for answer in ask_peers(connection, tid, place, false)? {
        changes.extend(wire::decode::<Vec<Change>>(&answer)?);
    }
    Ok(changes)
}

/// Whether it runs, and covers nothing on this node.
pub fn has_no_files(connection: &Connection, tid: Tid) -> Result<bool> {
    let open = tm::list(connection)?.into_iter().find(|open| open.tid == tid);
    Ok(open.is_some_and(|open| open.participants.iter().all(|name| name != fs::NAME)))
}

/// The patches of all peers, one after another.
pub fn patches(connection: &Connection, tid: Tid, place: &str) -> Result<Vec<u8>> {
    Ok(ask_peers(connection, tid, place, true)?.concat())
}

fn ask_peers(
    connection: &Connection,
    tid: Tid,
    place: &str,
    wants_patch: bool,
) -> Result<Vec<Vec<u8>>> {
    let branches =
        if support::has_peers(connection)? { cm::branches(connection, tid)? } else { Vec::new() };
    let ask = |(peer, branch): (String, Tid)| {
        let line = cm::inquiry(connection, &peer, branch)?;
        send(&line, &Order::Inquiry(Inquiry { place: format!("{place}{peer}:"), wants_patch }));
        let (mut buffer, mut answer, mut remarks) =
            (vec![0; MAX_LINE_BYTES], Vec::new(), Vec::new());
        loop {
            match receive(&line, &mut buffer) {
                Some(ToCaller::Output(Stream::Output, bytes)) => answer.extend(bytes),
                Some(ToCaller::Output(Stream::Error, bytes)) => remarks.extend(bytes),
                Some(ToCaller::Exited(0)) => break,
                Some(ToCaller::Failed(failure)) => return Err(failure.on(&peer).into()),
                _ => {
                    return Err(
                        Failure::fault(format!("{peer} was lost: see `txn peer list`")).into()
                    );
                }
            }
        }
        for remark in String::from_utf8_lossy(&remarks).lines() {
            output::say(&format!("on {peer}: {}", remark.trim_start_matches("txn: ")));
        }
        Ok(answer)
    };
    branches.into_iter().map(ask).collect()
}

impl Inquiry {
    /// Writes the answer to standard output.
    pub(super) fn answer(self, branch: Tid) -> Result<()> {
        let connection = support::connect()?;
        // To its caller, a command that is still running is the transaction itself, not a child.
        let all = tm::list(&connection)?;
        let owner = all.iter().find(|open| open.tid == branch).map(|open| open.owner_pid);
        let commands =
            all.iter().filter(|it| it.parent == Some(branch) && Some(it.owner_pid) != owner);
        let mut changes = Vec::new();
        for tid in [branch].into_iter().chain(commands.map(|open| open.tid)) {
            match self.wants_patch {
                true => diff::show_at(&connection, tid, &self.place, io::stdout())?,
                false => changes.extend(changes_at(&connection, tid, &self.place)?),
            }
        }
        let (answer, mut stdout) =
            (if self.wants_patch { Vec::new() } else { wire::encode(&changes) }, io::stdout());
        stdout.write_all(&answer).and_then(|()| stdout.flush()).map_err(Error::io("cannot answer"))
    }
}
