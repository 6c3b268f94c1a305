//! The server side: runs a [`Service`]'s requests on a pool of threads, and its part in commit
//! and recovery in the right order.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use crate::channel::serving::Channels;
use crate::connection::Arrival;
use crate::open_files::{self, Room};
use crate::pool::{Pool, Worker};
use crate::services::tm;
use crate::wire::{Answer, Event, Notice, ToBroker};
use crate::{Connection, Error, Failure, Incoming, Request, Result, Tid, Vote};

/// A server. Requests run side by side. The other methods run one at a time for a transaction,
/// and only once every [`request`](Service::request) call under it has returned.
pub trait Service: Send + Sync + 'static {
    /// Carries out a request, and answers it.
    fn request(&self, request: Request);

    /// The transactions that this server prepared before it last died, and has not finished.
    /// Each will get [`commit`](Service::commit) or [`abort`](Service::abort).
    fn in_doubt(&self) -> Vec<Tid> {
        Vec::new()
    }

    /// For a [`Timing::AtStart`](crate::Timing::AtStart) server: commit is starting. It hears no
    /// more of this transaction.
    fn ending(&self, _tid: Tid) {}

    /// For a two-phase server.
    fn prepare(&self, _tid: Tid) -> Vote {
        Vote::ReadOnly
    }

    /// Makes the transaction's work permanent. After a failure it is called again later.
    fn commit(&self, _tid: Tid) -> Result<(), Failure> {
        Ok(())
    }

    /// Drops the transaction's work.
    fn abort(&self, _tid: Tid) {}

    /// The transaction aborts while requests under it are running, so any that waits for something may
    /// as well give up. Unlike the others, this is called at once. It must not wait.
    fn interrupt(&self, _tid: Tid) {}

    /// Makes the work of `child`, which commits, part of `parent`. After a failure, the server must
    /// have dropped the child's part and left the parent's as it was.
    ///
    /// A parent's children promote one at a time, and all have ended before it is prepared or
    /// aborted, except that a crash of the manager aborts a family in any order. Requests under the
    /// parent may run meanwhile.
    fn promote(&self, child: Tid, _parent: Tid) -> Result<(), Failure> {
        self.abort(child);
        Err(Failure::mistake("a server in this transaction does not support nesting"))
    }
}

/// Serves the name that `connection` has [registered](Connection::register), until the node stops.
pub fn serve(connection: &Connection, service: Arc<impl Service>) -> Result<()> {
    let recovered = |tid| (tid, Part { stage: Stage::Prepared, ..Part::default() });
    let parts = Mutex::new(service.in_doubt().into_iter().map(recovered).collect());
    let (pool, channels) = (Pool::new(), Channels::default());
    let server =
        Arc::new(Server { connection: connection.clone(), service, parts, pool, channels });
    connection.post(&ToBroker::Ready)?;
    server.ask_about_doubts();
    let error = loop {
        match connection.receive_any() {
            Ok(Arrival::Plain(Incoming::Request(request))) => server.start_request(request),
            Ok(Arrival::Plain(Incoming::Event(event))) => server.hear(event),
            Ok(Arrival::Grant(grant, tid)) => server.start_channel(grant, tid),
            Err(error) => break error,
        }
    };
    server.channels.revoke(None);
    if matches!(error, Error::Disconnected) { Ok(()) } else { Err(error) }
}

struct Server<S> {
    connection: Connection,
    service: Arc<S>,
    parts: Mutex<HashMap<Tid, Part>>,
    pool: Pool,
    channels: Channels,
}

/// This server's part in one transaction.
#[derive(Default)]
struct Part {
    stage: Stage,
    /// Requests, channels and promotions of children, which its steps wait for.
    running_requests: usize,
    steps: VecDeque<Step>,
    stepping: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    /// The service holds nothing for the transaction.
    #[default]
    Absent,
    Working,
    Prepared,
}

#[derive(Clone, Copy)]
enum Step {
    Notice(Notice),
    ManagerLost,
}

impl<S: Service> Server<S> {
    fn hear(self: &Arc<Self>, event: Event) {
        match event {
            Event::Notice { tid, notice } => self.queue(tid, Step::Notice(notice)),
            Event::ChannelsRevoked { tid } => self.channels.revoke(Some(tid)),
            Event::ManagerLost => {
                self.channels.revoke(None);
                let tids: Vec<Tid> = self.parts.lock().keys().copied().collect();
                tids.into_iter().for_each(|tid| self.queue(tid, Step::ManagerLost));
            }
            Event::Aborted { .. } | Event::Report(_) => {}
        }
    }

    fn start_request(self: &Arc<Self>, request: Request) {
        let tid = self.take_part(&request);
        match self.admit(&request) {
            Ok(worker) => self.work(worker, tid, move |server| server.service.request(request)),
            Err(failure) => request.fail(failure),
        }
    }

    /// A channel counts as one long request, so its calls need no tracking of their own.
    fn start_channel(self: &Arc<Self>, grant: Request, tid: Tid) {
        let part = self.take_part(&grant);
        let worker = match self.admit(&grant) {
            Ok(worker) => worker,
            Err(failure) => return grant.fail(failure),
        };
        let served = self.channels.open(grant, tid);
        self.work(worker, part, move |server| {
            let serve = |served| server.channels.serve(served, |it| server.service.request(it));
            served.into_iter().for_each(serve);
        });
    }

    /// Returns the transaction in which the broker now counts on this server, if any.
    fn take_part(&self, request: &Request) -> Option<Tid> {
        let tid = request.tid().filter(|_| self.connection.keeps_state())?;
        self.parts.lock().entry(tid).or_default().stage = Stage::Working;
        Some(tid)
    }

    /// Runs `job`, which the steps of `tid` wait for.
    fn work(
        self: &Arc<Self>,
        worker: Worker,
        tid: Option<Tid>,
        job: impl FnOnce(&Self) + Send + 'static,
    ) {
        if let Some(tid) = tid {
            self.parts.lock().entry(tid).or_default().running_requests += 1;
        }
        let server = self.clone();
        worker.run(move || {
            job(&server);
            if let Some(tid) = tid {
                server.parts.lock().entry(tid).and_modify(|part| part.running_requests -= 1);
                server.take_steps(tid);
            }
        });
    }

    /// New work must leave what it takes to end the transactions that are open.
    fn admit(&self, request: &Request) -> Result<Worker<'_>, Failure> {
        if request.has_descriptors() && open_files::room() == Room::Reserved {
            return Err(open_files::shortage());
        }
        self.pool.hire(Pool::MAX_REQUESTS).map_err(|error| {
            Failure::fault(format!(
                "a server cannot start a thread ({error}): try again, or raise `ulimit -Hu`"
            ))
        })
    }

    fn queue(self: &Arc<Self>, tid: Tid, step: Step) {
        let mut parts = self.parts.lock();
        if let Step::Notice(Notice::Promote { parent }) = step {
            // From now on the parent has a part, which the loss of the manager cannot miss.
            parts.entry(parent).or_default().running_requests += 1;
        }
        let part = parts.entry(tid).or_default();
        part.steps.push_back(step);
        let interrupts = part.running_requests > 0
            && matches!(step, Step::Notice(Notice::Abort) | Step::ManagerLost);
        // Under the lock, so that it cannot come after the step.
        interrupts.then(|| self.service.interrupt(tid));
        drop(parts);
        let server = self.clone();
        self.pool.run(move || server.take_steps(tid));
    }

    /// Takes the queued steps, unless another thread is busy with the transaction and so will.
    fn take_steps(self: &Arc<Self>, tid: Tid) {
        loop {
            let mut parts = self.parts.lock();
            let Some(part) = parts.get_mut(&tid) else { return };
            if part.stepping || part.running_requests > 0 {
                return;
            }
            let Some(step) = part.steps.pop_front() else {
                if part.stage == Stage::Absent {
                    parts.remove(&tid);
                }
                return;
            };
            part.stepping = true;
            let stage = part.stage;
            drop(parts);
            let (stage, answer) = self.take_step(tid, stage, step);
            self.parts.lock().entry(tid).and_modify(|part| part.stage = stage);
            if let Some(answer) = answer {
                // A lost connection shows in `serve`, which then returns.
                self.connection.post(&ToBroker::Answer { tid, answer }).ok();
            }
            self.parts.lock().entry(tid).and_modify(|part| part.stepping = false);
        }
    }

    fn take_step(self: &Arc<Self>, tid: Tid, stage: Stage, step: Step) -> (Stage, Option<Answer>) {
        let notice = match (step, stage) {
            (Step::Notice(notice), _) => notice,
            (Step::ManagerLost, Stage::Absent) => return (stage, None),
            (Step::ManagerLost, Stage::Working) => {
                self.service.abort(tid);
                return (Stage::Absent, None);
            }
            (Step::ManagerLost, Stage::Prepared) => {
                self.ask_about(vec![tid]);
                return (stage, None);
            }
        };
        let (stage, answer) = match (notice, stage) {
            (Notice::Promote { parent }, _) => (Stage::Absent, self.promote(tid, stage, parent)),
            (Notice::Prepare, Stage::Absent) => (stage, Answer::Vote(Vote::Abort(part_lost()))),
            (_, Stage::Absent) => (stage, Answer::Done),
            (Notice::Prepare, _) => match self.service.prepare(tid) {
                vote @ (Vote::Abort(_) | Vote::ReadOnly) => (Stage::Absent, Answer::Vote(vote)),
                vote => (Stage::Prepared, Answer::Vote(vote)),
            },
            (Notice::Commit, _) => match self.service.commit(tid) {
                Ok(()) => (Stage::Absent, Answer::Done),
                Err(failure) => (Stage::Prepared, Answer::Unfinished(failure)),
            },
            (Notice::Ending, _) => {
                self.service.ending(tid);
                (Stage::Absent, Answer::Done)
            }
            (Notice::Abort, _) => {
                self.service.abort(tid);
                (Stage::Absent, Answer::Done)
            }
        };
        (stage, Some(answer))
    }

    fn promote(self: &Arc<Self>, child: Tid, stage: Stage, parent: Tid) -> Answer {
        let promoted = match stage {
            Stage::Absent => Err(part_lost()),
            _ => self.service.promote(child, parent),
        };
        self.parts.lock().entry(parent).and_modify(|part| {
            part.running_requests -= 1;
            if promoted.is_ok() {
                part.stage = Stage::Working;
            }
        });
        self.take_steps(parent);
        promoted.map_or_else(|failure| Answer::Vote(Vote::Abort(failure)), |()| Answer::Done)
    }

    fn ask_about_doubts(self: &Arc<Self>) {
        let tids: Vec<Tid> = self.parts.lock().keys().copied().collect();
        tids.chunks(tm::MAX_RESOLVED).for_each(|tids| self.ask_about(tids.to_vec()));
    }

    /// Has the manager send the outcomes of `tids`, however often it dies meanwhile.
    fn ask_about(self: &Arc<Self>, tids: Vec<Tid>) {
        let connection = self.connection.clone();
        self.pool.run(move || {
            while let Err(Error::Refused(_)) = tm::resolve(&connection, &tids) {
                thread::sleep(Duration::from_millis(100));
            }
        });
    }
}

fn part_lost() -> Failure {
    Failure::fault("a server lost its part of the transaction")
}
