//! The manager's I/O. One thread reads the broker's messages, one waits for the log, and timers
//! sleep on their own. Each feeds the machine and carries out its actions under one lock, so that
//! they reach the broker in order.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{process, thread};

use libtx::services::{cm, tm};
use libtx::trace::now;
use libtx::wire::{Event, Report, ToBroker};
use libtx::{Connection, Error, Failure, Incoming, Request, Result, Sender, Tid, bulk, pause};
use parking_lot::Mutex;

use crate::journal::{self, Sent};
use crate::machine::{Action, Call, Input, Machine, Milestone, Reply};
use crate::numbers::Numbers;
use crate::observer::Observer;
use crate::record::CommitRecord;

/// How long a commit waits for a dead participant's successor before it counts as unfinished.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_TRANSACTIONS: usize = 16_384;
/// So that no one process can keep the others from beginning.
const MAX_OWNED: usize = MAX_TRANSACTIONS / 4;
const MAX_LABEL_BYTES: usize = 4096;

#[derive(Clone)]
struct Shell {
    connection: Connection,
    state: Arc<Mutex<State>>,
    sent_to_log: mpsc::Sender<Sent>,
}

#[derive(Default)]
struct State {
    machine: Machine,
    requests: HashMap<Call, Request>,
    last_call: u64,
    /// Since when each absent server has been waited for.
    awaited: HashMap<String, Instant>,
    observer: Observer,
}

pub fn serve(connection: &Connection, numbers: &mut Numbers) -> Result<Infallible> {
    let (sent_to_log, in_flight) = mpsc::channel();
    let shell = Shell { connection: connection.clone(), state: Arc::default(), sent_to_log };
    shell.recover()?;
    shell.spawn(move |shell| in_flight.iter().try_for_each(|sent| shell.wait_for_log(sent)));
    connection.post(&ToBroker::Ready)?;
    loop {
        match connection.receive()? {
            Incoming::Request(request) => shell.take(request, numbers)?,
            Incoming::Event(Event::Report(report)) => {
                let state = &mut shell.state.lock();
                if let Report::ServerUp { service } = &report {
                    state.awaited.remove(service);
                }
                shell.step(state, Input::Report(report))?;
            }
            Incoming::Event(_) => {}
        }
    }
}

impl Shell {
    fn recover(&self) -> Result<()> {
        let mut records = Vec::new();
        for logged in journal::read(&self.connection)? {
            records.push((logged.tid, CommitRecord::decode(logged.tid, &logged.data)?));
        }
        // A volatile voter that is not running has lost its part, so it is not waited for.
        let mut voters = records.iter().flat_map(|(_, (_, record))| &record.voters);
        let volatile = voters.any(|voter| !voter.recoverable);
        let running = if volatile { self.connection.processes()? } else { Vec::new() };
        let runs = |service: &str| running.iter().any(|process| process.name == service);

        let mut expiries = Vec::new();
        let state = &mut self.state.lock();
        for (tid, (decided, mut record)) in records {
            record.voters.retain(|voter| voter.recoverable || runs(&voter.service));
            self.step(state, Input::Recovered { tid, record })?;
            expiries.push((tm::MEMORY.saturating_sub(decided.elapsed().unwrap_or_default()), tid));
        }
        if !expiries.is_empty() {
            self.spawn(move |shell| shell.expire(expiries));
        }
        Ok(())
    }

    fn expire(&self, mut expiries: Vec<(Duration, Tid)>) -> Result<()> {
        let start = Instant::now();
        expiries.sort();
        expiries.into_iter().try_for_each(|(delay, tid)| {
            thread::sleep(delay.saturating_sub(start.elapsed()));
            self.step(&mut self.state.lock(), Input::Expired { tid })
        })
    }

    fn take(&self, request: Request, numbers: &mut Numbers) -> Result<()> {
        let Sender { endpoint: from, pid, service, .. } = request.sender().clone();
        let state = &mut *self.state.lock();
        state.last_call += 1;
        let call = Call(state.last_call);
        let input = match (request.decode(), request.tid(), service) {
            (Err(failure), ..) => return refuse(request, failure),
            (Ok(tm::Request::Commit { tid }), ..) => Input::Commit { call, tid, from },
            (Ok(tm::Request::Prepare { superior, .. }), ..)
                if superior.name.len() + superior.key.len() > MAX_LABEL_BYTES =>
            {
                return refuse(request, Failure::mistake("the peer's name is too long"));
            }
            (Ok(tm::Request::Prepare { tid, superior }), ..) => {
                Input::Prepare { call, tid, from, superior }
            }
            (Ok(tm::Request::Decide { tid, key, commit }), _, Some(service))
                if service == cm::NAME =>
            {
                Input::Decide { call, tid, key, commit }
            }
            (Ok(tm::Request::Bind { tid, ballot }), _, Some(service)) if service == cm::NAME => {
                Input::Bind { call, tid, ballot }
            }
            (Ok(tm::Request::Spread { tid, node, peer }), _, Some(service))
                if service == cm::NAME =>
            {
                state.observer.spread(tid, node, peer);
                request.respond(Ok(()));
                return Ok(());
            }
            (
                Ok(
                    tm::Request::Decide { .. }
                    | tm::Request::Bind { .. }
                    | tm::Request::Spread { .. },
                ),
                ..,
            ) => {
                return refuse(
                    request,
                    Failure::mistake("only the communication manager may decide"),
                );
            }
            (Ok(tm::Request::Abort { tid, failure }), ..) => {
                Input::Abort { call, tid, from, failure: failure.map(bounded) }
            }
            (Ok(tm::Request::Doom { failure }), Some(tid), _) => {
                Input::Doom { call, tid, failure: bounded(failure) }
            }
            (Ok(tm::Request::Lineage { tid }), ..) => {
                request.respond(state.machine.lineage(tid));
                return Ok(());
            }
            (Ok(tm::Request::Doom { .. }), None, _) => {
                return refuse(request, Failure::mistake("this request needs a transaction"));
            }
            (Ok(tm::Request::Outcome { tid }), ..) => Input::Outcome { call, tid },
            (Ok(tm::Request::Settle), ..) => Input::Settle { call },
            (Ok(tm::Request::Begin { label, parent, terms }), ..) => {
                let allowed = check_room(state, pid, &label).and_then(|()| {
                    parent.map_or(Ok(()), |parent| state.machine.check_parent(parent))
                });
                let tid = match allowed.and_then(|()| Ok(numbers.take()?)) {
                    Ok(tid) => tid,
                    Err(failure) => return refuse(request, failure),
                };
                self.step(
                    state,
                    Input::Begin { tid, parent, owner: from, pid, label, terms, now: now() },
                )?;
                request.respond(Ok(tid));
                return Ok(());
            }
            (Ok(tm::Request::Forget { tid }), ..) => {
                self.step(state, Input::Forget { tid, from, pid })?;
                request.respond(Ok(()));
                return Ok(());
            }
            (Ok(tm::Request::Resolve { tids }), ..) if tids.len() > tm::MAX_RESOLVED => {
                return refuse(request, Failure::mistake("it asks about too many transactions"));
            }
            (Ok(tm::Request::Resolve { tids }), _, Some(service)) => {
                for tid in tids {
                    self.step(state, Input::Resolve { tid, service: service.clone() })?;
                }
                request.respond(Ok(()));
                return Ok(());
            }
            (Ok(tm::Request::Resolve { .. }), _, None) => {
                return refuse(request, Failure::mistake("only a server can be in doubt"));
            }
            (Ok(tm::Request::List), ..) => {
                bulk::respond(request, Ok(state.machine.list()));
                return Ok(());
            }
            (Ok(tm::Request::Counters), ..) => {
                request.respond(Ok(state.observer.counters()));
                return Ok(());
            }
            (Ok(tm::Request::Usage), ..) => {
                request.respond(Ok(&state.observer.usage));
                return Ok(());
            }
            (Ok(tm::Request::Trace), ..) => {
                state.observer.tracer.admit(request);
                return Ok(());
            }
            (Ok(tm::Request::Ballots), ..) => {
                bulk::respond(request, Ok(state.machine.ballots()));
                return Ok(());
            }
            (Ok(tm::Request::Choose { tid, protocol }), ..) => {
                self.step(state, Input::Choose { tid, protocol })?;
                request.respond(Ok(()));
                return Ok(());
            }
        };
        state.requests.insert(call, request);
        self.step(state, input)
    }

    fn step(&self, state: &mut State, input: Input) -> Result<()> {
        state.observer.see_input(&input);
        state.machine.step(input).into_iter().try_for_each(|action| self.carry_out(state, action))
    }

    fn carry_out(&self, state: &mut State, action: Action) -> Result<()> {
        state.observer.see_action(&action);
        match action {
            Action::Order(order) => self.connection.post(&ToBroker::Order(order))?,
            Action::Reply(call, reply) => {
                let request = state.requests.remove(&call).expect("a call is answered once");
                match reply {
                    Reply::Done => request.respond(Ok(())),
                    Reply::Failed(failure) => request.fail(failure),
                    Reply::Outcome(outcome) => request.respond(Ok(outcome)),
                    Reply::Vote(vote) => request.respond(Ok(vote)),
                    Reply::Settled(unfinished) => bulk::respond(request, Ok(unfinished)),
                }
            }
            Action::Force { tid, record } => self.send_to_log(tid, Some(record.encode(now())))?,
            Action::Release { tid } => self.send_to_log(tid, None)?,
            Action::Await { service } if !state.awaited.contains_key(&service) => {
                let since = Instant::now();
                state.awaited.insert(service.clone(), since);
                self.spawn(move |shell| shell.wait_for_server(service, since));
            }
            Action::Await { .. } => {}
            Action::Propose { tid, ballot } => self.spawn(move |shell| {
                let result = cm::arbitrate(&shell.connection, ballot, true).map_err(Failure::from);
                shell.step(&mut shell.state.lock(), Input::Proposed { tid, result })
            }),
            Action::Reached(_, Milestone::Sealed) => pause::point("tm-sealed"),
            Action::Reached(_, Milestone::Voted) => pause::point("tm-voted"),
            Action::Reached(_, Milestone::Committed { .. }) => pause::point("tm-decided"),
            Action::Reached(_, Milestone::Promoted) => pause::point("tm-promoted"),
            Action::Reached(_, Milestone::Finished) => pause::point("tm-finished"),
            Action::Reached(_, Milestone::Aborted(_)) => {}
        }
        Ok(())
    }

    fn send_to_log(&self, tid: Tid, record: Option<Vec<u8>>) -> Result<()> {
        let sent = Sent::new(&self.connection, tid, record)?;
        // The thread that waits for the log ends only with the connection.
        self.sent_to_log.send(sent).map_err(|_| Error::Disconnected)
    }

    fn wait_for_log(&self, sent: Sent) -> Result<()> {
        let (tid, is_force) = (sent.tid, sent.is_force());
        match sent.wait(&self.connection)? {
            result if is_force => {
                self.step(&mut self.state.lock(), Input::Forced { tid, result })?
            }
            Ok(()) => {}
            Err(failure) => libtx::text::report(
                "tm",
                format_args!("the record of transaction {tid} stays: {failure}"),
            ),
        }
        Ok(())
    }

    fn wait_for_server(&self, service: String, since: Instant) -> Result<()> {
        thread::sleep(PATIENCE);
        let state = &mut self.state.lock();
        if state.awaited.get(&service) != Some(&since) {
            return Ok(());
        }
        state.awaited.remove(&service);
        self.step(state, Input::Overdue { service })
    }

    /// If `work` fails, the machine no longer knows what the log or the broker has, so the process
    /// ends and leaves that to recovery. A lost connection shows in the main thread too.
    fn spawn(&self, work: impl FnOnce(&Self) -> Result<()> + Send + 'static) {
        let shell = self.clone();
        thread::spawn(move || match work(&shell) {
            Ok(()) | Err(Error::Disconnected) => {}
            Err(error) => {
                libtx::text::report("tm", &error);
                process::exit(1);
            }
        });
    }
}

fn refuse(request: Request, failure: Failure) -> Result<()> {
    request.fail(failure);
    Ok(())
}

fn check_room(state: &State, pid: i32, label: &str) -> Result<(), Failure> {
    if label.len() > MAX_LABEL_BYTES {
        Err(Failure::mistake(format!("a label may have at most {MAX_LABEL_BYTES} bytes")))
    } else if state.machine.known() >= MAX_TRANSACTIONS {
        Err(Failure::fault(format!(
            "the node already has {MAX_TRANSACTIONS} transactions: wait for some to end"
        )))
    } else if state.machine.known() >= MAX_OWNED && state.machine.owned_by(pid) >= MAX_OWNED {
        Err(Failure::fault(format!(
            "this process already has {MAX_OWNED} transactions: end some of them first"
        )))
    } else {
        Ok(())
    }
}

/// A sender's failure is passed on in other frames, so it must leave room in them.
fn bounded(failure: Failure) -> Failure {
    Failure { kind: failure.kind, ..Failure::fault(failure.message) }
}
