//! What the benchmarks share: a node, servers in processes of their own,
//! and a comparison in which the contenders take turns.

#![allow(dead_code, reason = "each benchmark uses a part")]

use std::env;
use std::ffi::OsString;
use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::process::{Child, Command};
use std::sync::Arc;
use std::time::{Duration, Instant};

use criterion::Criterion;
use libtx::services::lm::{self, Durability};
use libtx::{
    Class, Connection, Failure, Node, Pending, Protocol, Request, Service, Tid, Transaction, Vote,
};
use tempfile::TempDir;

/// What a participant logs, and what the disk and SQLite are given instead.
pub const RECORD: [u8; 100] = [b'x'; 100];

/// The services that a [`Stand`] has. Each answers any request with the number that it was sent.
pub const READ_ONLY: &str = "read-only";
pub const VOLATILE: &str = "volatile";
/// Its only stable state is the log.
pub const RECOVERABLE: &str = "recoverable";

/// A node of its own, in the directory for temporary files.
pub struct Stand {
    pub directory: TempDir,
    pub node: Node,
    servers: Vec<Child>,
}

pub fn program() -> OsString {
    env::var_os("TXN_TEST_PROGRAM").unwrap_or(env!("CARGO_BIN_EXE_txn").into())
}

impl Stand {
    /// In a process that was started as a server, this serves and never returns.
    pub fn new(services: &[&str]) -> Self {
        Self::in_directory(&env::temp_dir(), services)
    }

    pub fn in_directory(parent: &Path, services: &[&str]) -> Self {
        Self::of(program(), parent, services)
    }

    pub fn of(program: OsString, parent: &Path, services: &[&str]) -> Self {
        if let (Some(name), Ok(node)) = (env::var("TXN_BENCH_SERVICE").ok(), Node::from_env()) {
            serve(&node, &name);
        }
        let directory = tempfile::Builder::new().prefix("txn-bench.").tempdir_in(parent).unwrap();
        let node = Node::at(&directory.path().join("state")).unwrap().started_by(program);
        let connection = node.connect().unwrap();
        let start = |name: &&str| {
            let mut own = Command::new(env::current_exe().unwrap());
            own.env("TXN_BENCH_SERVICE", name).env("TXN_HOME", node.home()).spawn().unwrap()
        };
        let servers = services.iter().map(start).collect();
        for service in services {
            while connection.call::<u64>(service, None, &0u64).is_err() {
                std::thread::sleep(Duration::from_millis(5));
            }
        }
        Self { directory, node, servers }
    }

    pub fn connect(&self) -> Connection {
        self.node.connect().unwrap()
    }

    pub fn txn(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(program());
        command.args(arguments).env("TXN_HOME", self.node.home());
        command
    }

    /// Gives its output.
    pub fn run(&self, arguments: &[&str]) -> String {
        let output = self.txn(arguments).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// So many transactions, each of which calls all of `services`.
    pub fn commits(&self, services: &[&str], protocol: Protocol) -> impl FnMut(u64) + use<> {
        let (node, connection) = (self.node.clone(), self.connect());
        let services = Vec::from_iter(services.iter().map(|it| it.to_string()));
        move |count| {
            for number in 0..count {
                let transaction = Transaction::begin(&node, &connection, "commit").unwrap();
                transaction.choose_protocol(protocol).unwrap();
                for service in &services {
                    connection.call::<u64>(service, Some(transaction.tid()), &number).unwrap();
                }
                transaction.commit_or_fail().unwrap();
            }
        }
    }

    /// Appends a record to a file and waits for the disk, so many times.
    pub fn appended_syncs(&self) -> impl FnMut(u64) + use<> {
        let mut file = File::create(self.directory.path().join("appended")).unwrap();
        move |count| {
            for _ in 0..count {
                file.write_all(&RECORD).and_then(|()| file.sync_data()).unwrap();
            }
        }
    }
}

impl Drop for Stand {
    fn drop(&mut self) {
        self.node.stop().unwrap();
        self.servers.iter_mut().for_each(|server| drop(server.wait()));
    }
}

struct Participant {
    connection: Connection,
    vote: Vote,
}

impl Service for Participant {
    fn request(&self, request: Request) {
        let number = request.decode::<u64>();
        request.respond(number);
    }

    fn prepare(&self, tid: Tid) -> Vote {
        if self.vote == Vote::Recoverable {
            lm::append(&self.connection, tid, &RECORD, Durability::Written)
                .and_then(Pending::wait)
                .unwrap();
        }
        self.vote.clone()
    }

    fn commit(&self, tid: Tid) -> Result<(), Failure> {
        if self.vote == Vote::Recoverable {
            lm::release(&self.connection, tid, Durability::Written)?.wait()?;
        }
        Ok(())
    }
}

fn serve(node: &Node, name: &str) -> ! {
    let vote = match name {
        RECOVERABLE => Vote::Recoverable,
        VOLATILE => Vote::Volatile,
        _ => Vote::ReadOnly,
    };
    let connection = node.connect().unwrap();
    connection.register(name, Class::TwoPhase).unwrap();
    libtx::serve(&connection, Arc::new(Participant { connection: connection.clone(), vote }))
        .unwrap();
    std::process::exit(0)
}

/// A name, and a function that does the thing so many times.
pub type Contender<'a> = (&'static str, &'a mut dyn FnMut(u64));

/// Has criterion time each contender. Then they take turns, so that a drift in the machine's speed
/// falls on all alike, and the result has the microseconds of each in each turn.
pub fn compare(group: &str, contenders: &mut [Contender]) -> Laps {
    const LAPS: usize = 101;
    const LAP: Duration = Duration::from_millis(10);
    let time = |run: &mut dyn FnMut(u64), count| {
        let start = Instant::now();
        run(count);
        start.elapsed()
    };
    let criterion = Criterion::default().warm_up_time(Duration::from_millis(500));
    let mut criterion =
        criterion.measurement_time(Duration::from_secs(2)).sample_size(30).configure_from_args();
    for (name, run) in contenders.iter_mut() {
        criterion.bench_function(&format!("{group}/{name}"), |bencher| {
            bencher.iter_custom(|count| time(*run, count))
        });
    }
    let per_lap =
        |(_, run): &mut Contender| (200.0 * LAP.div_duration_f64(time(*run, 200))).ceil() as u64;
    let counts: Vec<u64> = contenders.iter_mut().map(per_lap).collect();
    let mut lap = |_| {
        let one = |((_, run), &count): (&mut Contender, &u64)| {
            time(*run, count).as_secs_f64() * 1e6 / count as f64
        };
        contenders.iter_mut().zip(&counts).map(one).collect()
    };
    let laps = Laps((0..LAPS).map(&mut lap).collect());
    for (index, (name, _)) in contenders.iter().enumerate() {
        println!("{name:44} {:8.2} µs", laps.median(|lap| lap[index]));
    }
    laps
}

pub struct Laps(Vec<Vec<f64>>);

impl Laps {
    pub fn median(&self, figure: impl Fn(&[f64]) -> f64) -> f64 {
        let mut figures: Vec<f64> = self.0.iter().map(|lap| figure(lap)).collect();
        figures.sort_by(f64::total_cmp);
        figures[figures.len() / 2]
    }

    pub fn show(&self, what: &str, ratio: impl Fn(&[f64]) -> f64) {
        println!("{what:44} {:8.3}", self.median(ratio));
    }
}
