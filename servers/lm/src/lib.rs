//! The log manager: one checksummed log that all servers share, with group commit.
//!
//! One thread takes requests in the order in which they came. So whatever a server sent before it
//! died is in the log, or never will be, by the time that its successor reads.

mod company;
mod disk;
mod error;
mod format;
mod index;
mod log;
mod recovery;
#[cfg(test)]
mod tests;
mod witness;

use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process;
use std::time::{Instant, SystemTime};

use libtx::ring::Ring;
use libtx::services::lm::{self, Durability};
use libtx::trace::{self, Step, Tracer};
use libtx::wire::ToBroker;
use libtx::{Class, Connection, Failure, Incoming, Request, Tid, bulk, pause};
use nix::poll::{PollFd, PollFlags, ppoll};
use rustix::rand::{GetRandomFlags, getrandom};

use crate::company::Company;
use crate::disk::Directory;
pub use crate::error::REMEDY;
use crate::error::{Error, Result};
use crate::format::Key;
use crate::log::{Data, Log};
use crate::witness::{Witness, WitnessFile};

/// The log's names in the state directory, in the order in which to take them away.
pub const FILES: [&str; 2] = [lm::NAME, witness::FILE_NAME];

const SEGMENT_BYTES: u32 = 512 * 1024;

/// How many requests may go ahead of a sync for which someone waits.
const MAX_BATCH: usize = 256;

/// Recovers the log in `home`, and serves it until the node stops.
pub fn run(connection: &Connection, home: &Path) -> libtx::Result<()> {
    connection.register(lm::NAME, Class::NoState)?;
    let directory = home.join(lm::NAME);
    let mut server = Server::open(home, &directory).map_err(|error| error.explain(&directory))?;
    connection.post(&ToBroker::Ready)?;
    loop {
        for _ in 0..MAX_BATCH {
            match connection.receive() {
                Ok(Incoming::Request(request)) => server.take(request),
                Ok(Incoming::Event(_)) => {}
                Err(error) => {
                    server.finish_batch();
                    let stopped = matches!(error, libtx::Error::Disconnected);
                    return if stopped { Ok(()) } else { Err(error) };
                }
            }
            let mut socket = [PollFd::new(connection.as_fd(), PollFlags::POLLIN)];
            let patience = server.company.patience(Instant::now());
            if ppoll(&mut socket, Some(patience.into()), None) != Ok(1) {
                break;
            }
        }
        server.finish_batch();
    }
}

struct Server {
    directory: PathBuf,
    log: Log<Directory>,
    witness: WitnessFile,
    uses_ring: bool,
    /// Requests that are written, and wait for the next sync. If they are traced, each has when it came.
    forced: Vec<(Request, Tid, Option<SystemTime>)>,
    tracer: Tracer,
    company: Company,
    forces: u64,
    appends: u64,
}

impl Server {
    fn open(home: &Path, directory: &Path) -> Result<Self> {
        let ring = Ring::if_wanted();
        let uses_ring = ring.is_some();
        let mut seed = [0; 8];
        getrandom(&mut seed, GetRandomFlags::empty()).map_err(std::io::Error::from)?;
        let disk = Directory::open(directory, ring)?;
        let log = Log::open(disk, SEGMENT_BYTES, u64::from_le_bytes(seed), Witness::read(home)?)?;
        let mut witness = WitnessFile::open(home)?;
        witness.note(log.witness())?;
        let directory = directory.into();
        Ok(Self {
            directory,
            log,
            witness,
            uses_ring,
            forced: Vec::new(),
            tracer: Tracer::default(),
            company: Company::default(),
            forces: 0,
            appends: 0,
        })
    }

    fn take(&mut self, mut request: Request) {
        match (request.decode(), request.sender().service.clone()) {
            (Err(failure), _) => request.fail(failure),
            (Ok(lm::Request::Counters), _) => {
                let mut counters = self.log.counters();
                counters.insert("log_forces".into(), self.forces);
                counters.insert("log_appends".into(), self.appends);
                counters.insert("log_uses_io_uring".into(), self.uses_ring.into());
                request.respond(Ok(counters));
            }
            (Ok(lm::Request::Trace), _) => self.tracer.admit(request),
            (Ok(_), None) => request.fail(Failure::mistake(
                "only a server may use the log: register a service name first",
            )),
            (Ok(lm::Request::Append { tid, data, durability }), Some(service)) => {
                let key = Key { service, tid };
                let result = match data {
                    Some(data) => self.with_log(|log| log.append(key, &data)),
                    None => bulk::Packed::open(request.take_descriptors())
                        .map_err(Failure::from)
                        .and_then(|data| self.with_log(|log| log.append(key, data))),
                };
                self.appends += u64::from(result.is_ok());
                // Records under no node's id belong to no transaction, and no commit follows them.
                if tid.node() != 0 {
                    self.company.appended(tid, Instant::now());
                }
                self.answer(request, tid, result, durability);
            }
            (Ok(lm::Request::Release { tid, durability }), Some(service)) => {
                let result = self.with_log(|log| log.release(Key { service, tid }));
                self.company.released(tid);
                self.answer(request, tid, result, durability);
            }
            (Ok(lm::Request::Read), Some(service)) => {
                self.force();
                let records = self.with_log(|log| log.read(&service));
                bulk::respond(request, records);
            }
        }
    }

    fn answer(&mut self, request: Request, tid: Tid, result: Response<()>, durability: Durability) {
        match (result, durability) {
            (Ok(()), Durability::Forced) => {
                self.company.waits(tid, Instant::now());
                self.forced.push((request, tid, self.tracer.is_on().then(trace::now)));
            }
            (result, _) => request.respond(result),
        }
    }

    /// One sync serves every request that waits for one.
    fn force(&mut self) {
        if !self.forced.is_empty() {
            pause::point("lm-written");
            let start = Instant::now();
            let synced = self.log.sync().unwrap_or_else(|error| self.stop(&error));
            self.company.synced(start.elapsed());
            self.forces += u64::from(synced);
            for (request, tid, asked) in self.forced.drain(..) {
                if let Some((asked, service)) = asked.zip(request.sender().service.as_ref()) {
                    self.tracer.tell(tid, || Step::Forced { service: service.clone(), asked });
                }
                request.respond(Ok(()));
            }
        }
    }

    fn finish_batch(&mut self) {
        self.force();
        let tidied = self.log.tidy().and_then(|()| Ok(self.witness.note(self.log.witness())?));
        tidied.unwrap_or_else(|error| self.stop(&error));
    }

    fn with_log<T>(&mut self, work: impl FnOnce(&mut Log<Directory>) -> Result<T>) -> Response<T> {
        work(&mut self.log).map_err(|error| match error {
            Error::NoRoom(_) => error.explain(&self.directory),
            _ => self.stop(&error),
        })
    }

    /// A failure would promise the caller that its record is not in the log, which nobody knows.
    /// Dying with the requests unanswered says just that, and leaves the rest to recovery.
    fn stop(&self, error: &Error) -> ! {
        libtx::text::report("lm", error.explain(&self.directory));
        process::exit(1)
    }
}

impl Data for bulk::Packed {
    fn length(&self) -> usize {
        self.length
    }

    fn read(&self, buffer: &mut [u8], offset: usize) -> std::io::Result<()> {
        self.file.read_exact_at(buffer, offset as u64)
    }
}

type Response<T> = std::result::Result<T, Failure>;
