//! Small servers of every participation class, written against libtx as a user's would be. They
//! are threads of the test, and die by having their connection cut.

use std::fs::File;
use std::io::Read;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Arc, Mutex};
use std::thread;

use libtx::services::lm::{self, Durability};
use libtx::{Class, Connection, Failure, Request, Service, Tid, Vote, bulk};
use nix::sys::socket::{Shutdown, shutdown};
use serde::{Deserialize, Serialize};

use super::{Sandbox, wait_until};

#[derive(Serialize, Deserialize)]
pub enum Ask {
    Work,
    /// Pass `Work` on to this service, under the same transaction.
    Relay(String),
    /// The same, but only when asked to prepare, and ignoring a refusal.
    RelayAtPrepare(String),
    /// Answer with this many bytes.
    Bytes(usize),
    /// Answer with a descriptor that holds the contents of all those sent, joined.
    Concatenate,
    /// Answer with the sender's pid.
    Who,
    /// Never answer.
    Keep,
}

/// What the toys of one test were told, in order, as `NAME EVENT`.
#[derive(Clone, Default)]
pub struct Diary(Arc<Mutex<Vec<String>>>);

pub struct Toy {
    name: String,
    vote: Vote,
    connection: Connection,
    diary: Diary,
    in_doubt: Vec<Tid>,
    relay_at_prepare: Mutex<Option<String>>,
    kept: Mutex<Vec<Request>>,
}

impl Diary {
    pub fn entries(&self) -> Vec<String> {
        self.0.lock().unwrap().clone()
    }

    /// The events of one toy.
    pub fn of(&self, name: &str) -> Vec<String> {
        let event = |entry: &String| Some(entry.strip_prefix(name)?.strip_prefix(' ')?.to_owned());
        self.entries().iter().filter_map(event).collect()
    }

    #[track_caller]
    pub fn await_entry(&self, entry: &str) {
        wait_until(entry, || self.entries().iter().any(|found| found == entry));
    }

    pub fn two_phase(&self, sandbox: &Sandbox, name: &str, vote: Vote) -> Arc<Toy> {
        self.serve(sandbox, name, Class::TwoPhase, vote)
    }

    pub fn voteless(&self, sandbox: &Sandbox, name: &str, class: Class) -> Arc<Toy> {
        self.serve(sandbox, name, class, Vote::ReadOnly)
    }

    fn serve(&self, sandbox: &Sandbox, name: &str, class: Class, vote: Vote) -> Arc<Toy> {
        let connection = sandbox.node().connect().unwrap();
        wait_until("the name is free", || connection.register(name, class).is_ok());
        let toy = Arc::new(Toy {
            name: name.into(),
            vote,
            in_doubt: lm::read(&connection).unwrap().iter().map(|record| record.tid).collect(),
            connection,
            diary: self.clone(),
            relay_at_prepare: Mutex::default(),
            kept: Mutex::default(),
        });
        let service = toy.clone();
        thread::spawn(move || libtx::serve(&service.connection.clone(), service));
        toy
    }
}

impl Toy {
    pub fn die(&self) {
        cut(&self.connection);
    }

    fn note(&self, event: &str) {
        self.diary.0.lock().unwrap().push(format!("{} {event}", self.name));
    }

    fn release(&self, tid: Tid) -> libtx::Result<()> {
        if self.vote != Vote::Recoverable {
            return Ok(());
        }
        lm::release(&self.connection, tid, Durability::Written)?.wait()
    }
}

/// To the broker, this is the death of the process.
pub fn cut(connection: &Connection) {
    shutdown(connection.as_fd().as_raw_fd(), Shutdown::Both).unwrap();
}

impl Service for Toy {
    fn request(&self, mut request: Request) {
        let ask = match request.decode() {
            Ok(ask) => ask,
            Err(failure) => return request.fail(failure),
        };
        match ask {
            Ask::Work => request.respond(Ok(())),
            Ask::Relay(service) => {
                let result = self.connection.call::<()>(&service, request.tid(), &Ask::Work);
                request.respond(result.map_err(Failure::from));
            }
            Ask::RelayAtPrepare(service) => {
                *self.relay_at_prepare.lock().unwrap() = Some(service);
                request.respond(Ok(()));
            }
            Ask::Bytes(count) => request.respond(Ok("x".repeat(count))),
            Ask::Concatenate => {
                let mut text = String::new();
                for descriptor in request.take_descriptors() {
                    File::from(descriptor).read_to_string(&mut text).unwrap();
                }
                bulk::respond(request, Ok(text));
            }
            Ask::Who => {
                let pid = request.sender().pid;
                request.respond(Ok(pid));
            }
            Ask::Keep => self.kept.lock().unwrap().push(request),
        }
    }

    fn in_doubt(&self) -> Vec<Tid> {
        self.in_doubt.clone()
    }

    fn ending(&self, _: Tid) {
        self.note("ending");
    }

    fn prepare(&self, tid: Tid) -> Vote {
        self.note("prepare");
        if let Some(service) = self.relay_at_prepare.lock().unwrap().take() {
            self.connection.call::<()>(&service, Some(tid), &Ask::Work).ok();
        }
        if self.vote == Vote::Recoverable {
            let record = lm::append(&self.connection, tid, b"work", Durability::Written);
            if let Err(error) = record.and_then(libtx::Pending::wait) {
                return Vote::Abort(error.into());
            }
        }
        self.vote.clone()
    }

    fn commit(&self, tid: Tid) -> Result<(), Failure> {
        self.release(tid)?;
        self.note("commit");
        Ok(())
    }

    fn promote(&self, _: Tid, _: Tid) -> Result<(), Failure> {
        self.note("promote");
        Ok(())
    }

    fn abort(&self, tid: Tid) {
        // If this fails, the record only causes another abort after a restart.
        self.release(tid).ok();
        self.note("abort");
    }
}
