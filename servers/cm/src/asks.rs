//! What peers ask of this node. Each request has a thread of its own.

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use libtx::services::cm::{self, Assignment};
use libtx::services::fs::{self, Visit};
use libtx::services::replicas::{self, Admission};
use libtx::text::show_path;
use libtx::{Error, Failure, Tid, routing, wire};

use crate::Manager;
use crate::branches::lost;
use crate::link::Link;
use crate::message::{Ask, Message, Opening};
use crate::vigil::orphaned;

const MAX_ASKS: usize = 512;

impl Manager {
    /// Runs `job` on a thread of its own, unless the peer has `limit` of them.
    pub(crate) fn work_for(
        self: &Arc<Self>,
        link: &Arc<Link>,
        limit: usize,
        job: impl FnOnce(&Arc<Self>, &Arc<Link>) + Send + 'static,
    ) -> Result<(), Failure> {
        let own = link.clone();
        let started = match link.jobs.fetch_add(1, Ordering::Relaxed) < limit {
            true => self.spawn("job", move |manager| {
                job(manager, &own);
                own.jobs.fetch_sub(1, Ordering::Relaxed);
            }),
            false => Err(Failure::conflict("too many of your requests are under way: try again")),
        };
        started.inspect_err(|_| _ = link.jobs.fetch_sub(1, Ordering::Relaxed))
    }

    pub(crate) fn take_ask(self: &Arc<Self>, link: &Arc<Link>, id: u64, ask: Ask) {
        let answer = move |link: &Link, result: Result<Vec<u8>, Failure>| {
            link.send(&Message::Answer { id, result: result.map(Into::into) })
        };
        let job =
            move |manager: &Arc<Self>, link: &Arc<Link>| answer(link, manager.answer(link, ask));
        self.work_for(link, MAX_ASKS, job).unwrap_or_else(|failure| answer(link, Err(failure)));
    }

    fn answer(self: &Arc<Self>, link: &Arc<Link>, ask: Ask) -> Result<Vec<u8>, Failure> {
        match ask {
            Ask::Ping => Ok(Vec::new()),
            Ask::Refresh => self.refresh().map(|()| Vec::new()),
            Ask::Choose { tid } => self.take_choice(link, tid).map(|()| Vec::new()),
            _ if link.is_outgoing => {
                Err(Failure::mistake("work goes only to a node that was called"))
            }
            Ask::Open { root, lineage, stamps, label, purpose } => {
                let lineage = self.bound_leases(lineage);
                Ok(wire::encode(&self.open(link, root, (lineage, stamps), &label, purpose)?))
            }
            Ask::Call { branch, service, body } => {
                self.call_for(link, branch, &service, body.into_vec())
            }
            Ask::Undo { branch, commit } => {
                self.branches.with(link, branch, |_| ())?;
                self.check_undo(link, commit)?;
                Ok(wire::encode(&self.undo_for(link, branch, commit)?))
            }
            Ask::Find { service, key } => {
                self.check_exec()?;
                Ok(wire::encode(&routing::find_here(&self.owner, &service, key.as_ref())?))
            }
            Ask::Workshop { lines: [orders, files] } => {
                self.check_exec()?;
                let files = link.open_line(files, None)?;
                start_agent(link, orders, &Assignment::Workshop, files.into())
            }
            Ask::Release { branch } => Ok(wire::encode(&self.release_branch(link, branch)?)),
            Ask::Line { line, branch, opening: Opening::Command { directory } } => {
                let volume = self.volume_to_work_in(link, branch)?;
                start_agent(
                    link,
                    line,
                    &Assignment::Command { parent: branch, volume, directory },
                    Stdio::null(),
                )
            }
            Ask::Line { line, branch, opening: Opening::Replica } => {
                let admission =
                    Admission { branch, directory: self.volume_to_work_in(link, branch)? };
                replicas::admit(&self.owner, &admission, link.open_line(line, None)?.as_fd())?;
                Ok(Vec::new())
            }
            Ask::Line { line, branch, opening: Opening::Inquiry } => {
                // One that is being committed has left the table.
                if !self.allows_exec() {
                    self.branches.with(link, branch, |_| ())?;
                }
                start_agent(link, line, &Assignment::Inquiry { branch }, Stdio::null())
            }
            Ask::Line { line, branch, opening: Opening::Visit { directory, visit } } => {
                self.receive(link, line, branch, directory.as_ref(), visit)
            }
        }
    }

    fn volume_to_work_in(&self, link: &Link, branch: Tid) -> Result<OsString, Failure> {
        self.check_exec()?;
        self.branches.with(link, branch, |it| it.volume.clone())?.map(Into::into).ok_or_else(lost)
    }

    fn call_for(
        &self,
        link: &Link,
        branch: Option<Tid>,
        service: &str,
        body: Vec<u8>,
    ) -> Result<Vec<u8>, Failure> {
        self.check_exec()?;
        let Some(id) = branch else { return Ok(self.owner.call_encoded(service, None, body)?) };
        self.branches.with(link, id, |branch| branch.calls += 1)?;
        let response = self.owner.call_encoded(service, branch, body);
        self.before_replying();
        let standing = self.branches.with(link, id, |branch| {
            branch.calls -= 1;
            branch.standing.clone()
        });
        // The response may hold what an orphan must not see.
        if self.is_orphan(&standing?) { Err(orphaned()) } else { Ok(response?) }
    }

    /// Has the file server show `directory` on a new line, and gives its real path.
    fn receive(
        &self,
        link: &Link,
        line: u64,
        id: Tid,
        directory: &Path,
        visit: Visit,
    ) -> Result<Vec<u8>, Failure> {
        let real = self.find_exported(directory)?;
        let (volume, label) = self.branches.with(link, id, |branch| {
            (branch.volume.clone(), branch.transaction.as_ref().map(|it| it.label().to_owned()))
        })?;
        let mount = match volume {
            None if visit.is_mount => {
                let mut mount =
                    self.attachment(&real, None, &label.ok_or_else(lost)?, visit.undoable)?;
                (mount.lock_wait, _) = (visit.lock_wait, mount.volumes.truncate(1));
                Some(mount)
            }
            Some(volume) if volume == real && !visit.is_mount => None,
            volume => {
                let (real, volume) = (show_path(&real), show_path(&volume.ok_or_else(lost)?));
                return Err(Failure::mistake(format!(
                    "cannot show {real}, since the transaction already covers {volume}: name only that"
                )));
            }
        };
        let socket = link.open_line(line, None)?;
        fs::admit(&self.owner, id, (visit, self.allows_exec()), mount, socket.as_fd())?;
        Ok(wire::encode(real.as_os_str()))
    }
}

fn start_agent(
    link: &Link,
    line: u64,
    assignment: &Assignment,
    output: Stdio,
) -> Result<Vec<u8>, Failure> {
    let socket = link.open_line(line, Some(&wire::encode(assignment)))?;
    let mut command = Command::new("/proc/self/exe");
    command.arg0("txn").args(["node", cm::AGENT]).stdin(socket).stdout(output);
    let mut agent = command.spawn().map_err(Error::io("cannot start a process"))?;
    crate::spawn("reaper", move || drop(agent.wait()))?;
    Ok(Vec::new())
}
