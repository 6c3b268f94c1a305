//! The server. It is told first when a transaction ends, so by the time that the file server
//! prepares, every file is closed and every mapping is written back.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Write};
use std::mem;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use libtx::services::{taskmaster, tm};
use libtx::{Class, Connection, Error, Failure, Request, Service, Tid, Timing, pause};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socketpair};
use parking_lot::{Mutex, RwLock};

use crate::members::Members;
use crate::node_id::NodeId;

/// How long a stalled terminal or a full pipe may hold up the end of a transaction.
const REPORT_PATIENCE: Duration = Duration::from_millis(500);
/// Each holds descriptors until its transaction ends.
const MAX_NAMESPACES: usize = 8;

/// Runs the task master until the node stops.
pub fn run(connection: &Connection, home: &Path) -> libtx::Result<()> {
    connection.register(taskmaster::NAME, Class::OnePhase(Timing::AtStart))?;
    let node_id = NodeId::load(&home.join(taskmaster::NAME))?;
    if let Some(node) = node_id.get() {
        // Whatever transaction these belong to aborted when the last task master died.
        if let Some(report) = Members::of_node(node).end()? {
            writeln!(io::stderr(), "taskmaster: {report}").ok();
        }
    }
    let server = Arc::new(Taskmaster {
        connection: connection.clone(),
        node_id: Mutex::new(node_id),
        tasks: Mutex::default(),
        at_work: RwLock::default(),
        disposal: start_disposal().map_err(Error::io("cannot start a thread"))?,
    });
    let served = libtx::serve(connection, server.clone());
    let _alone = server.at_work.write();
    let tasks = mem::take(&mut *server.tasks.lock());
    thread::scope(|scope| {
        for task in tasks.into_values().flatten() {
            scope.spawn(|| task.end(Members::end).unwrap_or_else(|failure| log(&failure)));
        }
    });
    served
}

struct Taskmaster {
    connection: Connection,
    node_id: Mutex<NodeId>,
    tasks: Mutex<HashMap<Tid, Vec<Task>>>,
    /// Read-locked while tasks that have left `tasks` are ended, so that exit waits for that.
    at_work: RwLock<()>,
    disposal: mpsc::SyncSender<(Instant, Vec<OwnedFd>)>,
}

/// One namespace of a transaction, and where to say what was ended in it.
struct Task {
    members: Members,
    report: File,
}

/// A way to end processes.
type Manner = fn(Members) -> libtx::Result<Option<String>>;

impl Service for Taskmaster {
    fn request(&self, mut request: Request) {
        match self.answer(&mut request) {
            Ok(Some(socket)) => request.respond_with(Ok(()), &[socket.as_fd()]),
            response => request.respond(response.map(drop)),
        }
    }

    fn ending(&self, tid: Tid) {
        if let Err(failure) = self.end(tid, Members::end_gently) {
            log(&failure);
            // A process may still be writing, so what the file server holds must not commit.
            if let Err(error) = tm::doom(&self.connection, tid, failure) {
                // Dying aborts every transaction in which this server takes part.
                log(&error.into());
                std::process::exit(1);
            }
        }
    }

    fn abort(&self, tid: Tid) {
        self.end(tid, Members::end).unwrap_or_else(|failure| log(&failure));
    }
}

impl Taskmaster {
    fn answer(&self, request: &mut Request) -> Result<Option<OwnedFd>, Failure> {
        match (request.decode()?, request.tid()) {
            (taskmaster::Request::Ready, _) => {}
            (taskmaster::Request::Relay, _) => return start_helper(taskmaster::RELAY).map(Some),
            (taskmaster::Request::Mounter, _) => {
                return start_helper(taskmaster::MOUNTER).map(Some);
            }
            (_, None) => return Err(Failure::mistake("this request needs a transaction")),
            (taskmaster::Request::Watch, Some(tid)) => {
                let mut descriptors = request.take_descriptors().into_iter();
                let (Some(report), Some(namespace)) = (descriptors.next(), descriptors.next())
                else {
                    return Err(Failure::mistake("the task master was sent too few descriptors"));
                };
                self.node_id.lock().set(tid.node())?;
                let members = Members::of_transaction(tid, namespace, descriptors.next())?;
                let task = Task { members, report: report.into() };
                let mut tasks = self.tasks.lock();
                let tasks = tasks.entry(tid).or_default();
                if tasks.len() == MAX_NAMESPACES {
                    let message = format!("a transaction has at most {MAX_NAMESPACES} namespaces");
                    return Err(Failure::mistake(message));
                }
                tasks.push(task);
            }
            (taskmaster::Request::Vacant, Some(tid)) => {
                let mut remains = request.take_descriptors();
                remains.truncate(taskmaster::MAX_REMAINS);
                // With no room in the queue, they are closed here.
                if !self.take(tid).is_empty() && !remains.is_empty() {
                    self.disposal.try_send((Instant::now(), remains)).ok();
                }
            }
            (taskmaster::Request::Vacate, Some(tid)) => self.end(tid, Members::end_gently)?,
        }
        Ok(None)
    }

    /// Dropping a task unmounts its views, which is too slow to do under the lock.
    fn take(&self, tid: Tid) -> Vec<Task> {
        self.tasks.lock().remove(&tid).unwrap_or_default()
    }

    fn end(&self, tid: Tid, manner: Manner) -> Result<(), Failure> {
        pause::point("taskmaster-ending");
        let _at_work = self.at_work.read();
        self.take(tid).into_iter().map(|task| task.end(manner)).fold(Ok(()), Result::and)
    }
}

impl Task {
    fn end(mut self, manner: Manner) -> Result<(), Failure> {
        let Some(report) = manner(self.members)? else { return Ok(()) };
        // The descriptor's flags are shared with the user's programs, so it has to stay blocking.
        let (written, wait) = mpsc::channel::<()>();
        let writer = thread::Builder::new().spawn(move || {
            self.report.write_all(format!("txn: {report}\n").as_bytes()).ok();
            drop(written);
        });
        if writer.is_ok() {
            wait.recv_timeout(REPORT_PATIENCE).ok();
        }
        Ok(())
    }
}

/// Closes what it is sent, once its sender has had time to close its own copies.
fn start_disposal() -> io::Result<mpsc::SyncSender<(Instant, Vec<OwnedFd>)>> {
    const DELAY: Duration = Duration::from_millis(2);
    let (sender, queue) = mpsc::sync_channel::<(Instant, _)>(8);
    let dispose =
        |(sent, _remains): (Instant, _)| thread::sleep(DELAY.saturating_sub(sent.elapsed()));
    thread::Builder::new().spawn(move || queue.into_iter().for_each(dispose))?;
    Ok(sender)
}

/// It belongs to no transaction, and does not depend on this server.
fn start_helper(name: &str) -> Result<OwnedFd, Failure> {
    let start = || {
        let (ours, theirs) =
            socketpair(AddressFamily::Unix, SockType::SeqPacket, None, SockFlag::SOCK_CLOEXEC)?;
        let mut command = Command::new("/proc/self/exe");
        let mut helper = command.arg0("txn").args(["node", name]).stdin(theirs).spawn()?;
        thread::Builder::new().spawn(move || helper.wait())?;
        io::Result::Ok(ours)
    };
    Ok(start().map_err(Error::io("cannot start a process outside the transaction"))?)
}

fn log(failure: &Failure) {
    writeln!(io::stderr(), "taskmaster: {failure}").ok();
}
