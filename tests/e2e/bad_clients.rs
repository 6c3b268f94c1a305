//! A client that sends nonsense, forges a TID, floods or never reads harms only itself: no server
//! dies, memory and descriptors stay bounded, and a bystander's open transaction commits.

use std::env;
use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use libtx::services::history::Collection;
use libtx::services::{fs, lm, taskmaster, tm};
use libtx::wire::{self, Answer, Notice, Order, ToBroker};
use libtx::{
    Class, Connection, Error, Failure, Outcome, Pending, Refusal, Tid, Transaction, bulk, socket,
};
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use serde::Serialize;

use crate::broker::raw_socket;
use crate::harness::{Job, Pause, Sandbox, process, wait_until};

/// Each attack below would take several times this, if nothing bounded it.
const MAX_PEAK_KIB: u64 = 400 * 1024;

/// A node on which a bystander has a transaction open.
struct Scene {
    bystander: (Job, Pause),
    tid: Tid,
    node: Vec<(String, i32)>,
    /// This keeps the node from being replaced by one with our limit.
    connection: Connection,
    sandbox: Sandbox,
}

/// Encodes as the bytes themselves.
struct Raw<'a>(&'a [u8]);

impl Serialize for Raw<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeTuple;
        let mut tuple = serializer.serialize_tuple(self.0.len())?;
        self.0.iter().try_for_each(|byte| tuple.serialize_element(byte))?;
        tuple.end()
    }
}

impl Scene {
    fn new() -> Self {
        let sandbox = Sandbox::new();
        sandbox.sh("echo old >file; ulimit -n 1024; txn start");
        let connection = sandbox.connect();
        let mut job = sandbox.start_run(&[], "echo new >>file; hold open; cat file >copy");
        let hold = sandbox.held(&mut job, "open");
        let tid = tm::list(&connection).unwrap()[0].tid;
        Self { bystander: (job, hold), tid, node: sandbox.servers(), connection, sandbox }
    }

    fn begin(&self, connection: &Connection) -> Transaction {
        Transaction::begin(&self.sandbox.node(), connection, "bad").unwrap()
    }

    fn attachment(&self, base: fs::Base) -> fs::Attachment {
        let path = self.sandbox.path("volume");
        let (device, inode) = path.metadata().map(|it| (it.dev(), it.ino())).unwrap();
        fs::Attachment {
            volumes: vec![fs::Volume { path: path.into(), device, inode, channel: 0 }],
            lock_wait: Duration::MAX,
            mapped_ids: None,
            label: "bad".into(),
            base,
            fate: fs::Fate::Apply,
            serializable: false,
            self_contained: false,
            undoable: true,
        }
    }

    /// To be called while the bad client still does its worst.
    #[track_caller]
    fn assert_unharmed(self) -> Sandbox {
        let Self { bystander: (job, hold), node, connection: _open, sandbox, .. } = self;
        hold.release();
        assert_eq!(job.wait().exits(0).stderr, "");
        sandbox.run(&[], "echo later >>copy").ok();
        assert_eq!(sandbox.sh("txn list >/dev/null; cat copy"), "old\nnew\nlater\n");
        for (name, pid) in node {
            assert!(process::is_alive(pid), "{name} died");
            let peak = process::number(pid, "status", "VmHWM");
            assert!(peak < MAX_PEAK_KIB, "{name} took {peak} KiB");
        }
        sandbox
    }
}

#[track_caller]
fn assert_fails<T>(result: libtx::Result<T>, words: &str) {
    let error = result.err().expect("it was accepted").to_string();
    assert!(error.contains(words), "wanted {words:?} of: {error}");
}

/// A terabyte that costs its sender nothing.
fn hollow_file() -> OwnedFd {
    let file = File::from(
        memfd_create("hollow", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING).unwrap(),
    );
    file.set_len(1 << 40).unwrap();
    fcntl_add_seals(&file, SealFlags::WRITE | SealFlags::GROW | SealFlags::SHRINK).unwrap();
    file.into()
}

/// One of every request that the node's servers take, with the server.
fn requests(scene: &Scene, tid: Tid, kept: Tid) -> Vec<(&'static str, Vec<u8>)> {
    let (failure, label) = (Failure::fault("bad"), String::from("bad"));
    let path = |name| scene.sandbox.path(name).into_os_string();
    let to_tm = [
        tm::Request::Begin { terms: Default::default(), label: label.clone(), parent: Some(tid) },
        tm::Request::Commit { tid },
        tm::Request::Abort { tid, failure: Some(failure.clone()) },
        tm::Request::Doom { failure },
        tm::Request::Outcome { tid },
        tm::Request::Forget { tid },
        tm::Request::Resolve { tids: vec![tid, scene.tid] },
        tm::Request::Settle,
        tm::Request::List,
        tm::Request::Lineage { tid },
    ];
    let durability = lm::Durability::Written;
    let to_lm = [
        lm::Request::Append { tid, data: Some(vec![1; 9].into()), durability },
        lm::Request::Append { tid: scene.tid, data: None, durability },
        lm::Request::Release { tid: scene.tid, durability },
        lm::Request::Read,
    ];
    let over = |base| scene.attachment(base);
    let to_fs = [
        fs::Request::Attach(over(fs::Base::Volumes)),
        fs::Request::Attach(fs::Attachment { volumes: Vec::new(), ..over(fs::Base::Volumes) }),
        fs::Request::Attach(over(fs::Base::Parent(scene.tid))),
        fs::Request::Attach(over(fs::Base::Open(kept))),
        fs::Request::Mount {
            attachment: over(fs::Base::Volumes),
            directory: path("volume"),
            mount_point: path("point"),
        },
        fs::Request::Adopt { kept, force: true, undoable: true, partly: true },
        fs::Request::Inspect { tid: scene.tid, path: path("volume/file"), side: fs::Side::After },
        fs::Request::Inspect { tid, path: path("volume/../volume/"), side: fs::Side::Before },
        fs::Request::Force { tid: scene.tid },
        fs::Request::Discard { tid: scene.tid, force: true },
        fs::Request::Changes { tid },
        fs::Request::Volumes { tid },
        fs::Request::Settled,
        fs::Request::History { limit: usize::MAX },
        fs::Request::Undo { commit: scene.tid, label },
        fs::Request::Collect(Collection::Beyond { max_age: Some(Duration::MAX), max_bytes: None }),
        fs::Request::Progress { tid },
    ];
    let to_taskmaster =
        [taskmaster::Request::Watch, taskmaster::Request::Vacant, taskmaster::Request::Vacate];
    (to_tm.iter().map(|request| (tm::NAME, wire::encode(request))))
        .chain(to_lm.iter().map(|request| (lm::NAME, wire::encode(request))))
        .chain(to_fs.iter().map(|request| (fs::NAME, wire::encode(request))))
        .chain(to_taskmaster.iter().map(|request| (taskmaster::NAME, wire::encode(request))))
        .collect()
}

/// `TXN_TEST_SEEDS` multiplies the number of rounds.
#[test]
fn mangled_requests_with_any_descriptors_harm_no_server() {
    let scene = Scene::new();
    scene.sandbox.sh("txn begin kept; txn run --in kept -- touch added");
    let kept = fs::kept(&scene.sandbox.connect()).unwrap()[0].tid;
    let (pipe, _writer) = std::io::pipe().unwrap();
    let opened =
        ["/dev/null", "/dev/zero", "/dev/fuse"].map(|path| File::open(path).unwrap().into());
    let directory = File::open(scene.sandbox.path("scratch")).unwrap();
    let made = [pipe.into(), directory.into(), hollow_file(), bulk::pack(&[0xff; 20]).unwrap()];
    let files: Vec<OwnedFd> = opened.into_iter().chain(made).collect();
    let mut hasher = DefaultHasher::new();
    let mut below = |limit: usize| {
        limit.hash(&mut hasher);
        hasher.finish() as usize % limit
    };
    let (mut carried_out, mut refused) = (0, 0);
    for round in 0..150 * env::var("TXN_TEST_SEEDS").map_or(1, |factor| factor.parse().unwrap()) {
        let connection = scene.sandbox.node().connect().unwrap();
        if round % 2 == 0 {
            connection.register(&format!("bad{round}"), Class::NoState).unwrap();
        }
        let transaction = scene.begin(&connection);
        let requests = requests(&scene, transaction.tid(), kept);
        for _ in 0..10 {
            let (mut service, mut body) = requests[below(requests.len())].clone();
            let at = below(body.len());
            match below(8) {
                0 => body[at] = below(256) as u8,
                1 => body.truncate(at),
                2 => drop(body.splice(at..=at, [0xff; 9].into_iter().chain([1]))),
                3 => service = requests[below(requests.len())].0,
                _ => {}
            }
            let awaited = match (service, wire::decode(&body)) {
                // Anyone may abort any transaction, as `txn abort` does.
                (tm::NAME, Ok(tm::Request::Abort { tid, .. })) if tid == scene.tid => continue,
                (tm::NAME, Ok(tm::Request::Outcome { .. })) => false,
                _ => true,
            };
            let count = [0, 0, 1, 1, 2, 3, wire::MAX_DESCRIPTORS][below(7)];
            let descriptors: Vec<BorrowedFd> =
                (0..count).map(|_| files[below(files.len())].as_fd()).collect();
            let tid = (below(4) > 0).then_some(transaction.tid());
            let pending = connection.send::<()>(service, tid, &Raw(&body), &descriptors).unwrap();
            match awaited.then(|| pending.wait()) {
                Some(Err(error)) if error.is_crash() => panic!("{error} at {service} {body:?}"),
                Some(Err(Error::Failed(_) | Error::Refused(_))) => refused += 1,
                _ => carried_out += 1,
            }
        }
        if round % 3 == 0 {
            transaction.commit().unwrap();
        }
    }
    println!("{carried_out} requests were carried out, and {refused} refused");
    assert!(carried_out > 100 && refused > 100);
    scene.assert_unharmed();
}

#[test]
fn a_descriptor_of_the_wrong_kind_is_refused_by_name() {
    let scene = Scene::new();
    let connection = scene.sandbox.connect();
    connection.register("bad", Class::NoState).unwrap();
    let (pipe, _writer) = std::io::pipe().unwrap();
    let append =
        lm::Request::Append { tid: scene.tid, data: None, durability: lm::Durability::Written };
    let adopt = fs::Request::Adopt { kept: scene.tid, force: false, undoable: true, partly: true };
    let (hollow, transaction) = (hollow_file(), scene.begin(&connection));
    let tid = transaction.tid();
    for (descriptors, words) in [
        (&[][..], "one descriptor"),
        (&[pipe.as_fd(); 2], "one descriptor"),
        (&[pipe.as_fd()], "sealed memory file"),
        (&[hollow.as_fd()], "holes"),
    ] {
        assert_fails(
            connection.send::<()>(lm::NAME, None, &append, descriptors).unwrap().wait(),
            words,
        );
        assert_fails(
            connection.send::<()>(fs::NAME, Some(tid), &adopt, descriptors).unwrap().wait(),
            words,
        );
    }
    let attachment = scene.attachment(fs::Base::Volumes);
    assert_fails(fs::attach(&connection, tid, attachment, &[pipe.as_fd()]), "/dev/fuse");
    let watch = || taskmaster::watch(&connection, tid, pipe.as_fd(), None, pipe.as_fd())?.wait();
    assert_fails((0..2000).try_for_each(|_| watch()), "at most 8 namespaces");
    let sandbox = scene.assert_unharmed();
    drop(transaction);
    sandbox.assert_settles();
}

#[test]
fn a_forged_tid_gets_nothing_done_to_its_transaction() {
    let scene = Scene::new();
    let (connection, tid) = (scene.sandbox.connect(), scene.tid);
    assert_fails(tm::doom(&connection, tid, Failure::fault("bad")), "takes no part");
    assert_fails(taskmaster::vacate(&connection, tid), "takes no part");
    assert_fails(
        fs::attach(&connection, tid, scene.attachment(fs::Base::Volumes), &[]),
        "takes no part",
    );
    assert_fails(
        connection.call::<Outcome>(tm::NAME, None, &tm::Request::Commit { tid }),
        "only the process",
    );
    assert_fails(fs::discard(&connection, tid, true), "has no work here");
    connection.call::<()>(tm::NAME, None, &tm::Request::Forget { tid }).unwrap();
    let own = scene.begin(&connection);
    let over_it = scene.attachment(fs::Base::Parent(tid));
    assert_fails(fs::attach(&connection, own.tid(), over_it, &[]), "is no child of");

    // Servers that claim to have prepared it: one dies, and one never answers.
    let mut claimants = ["dead", "mute"].map(|name| {
        let server = scene.sandbox.connect();
        server.register(name, Class::TwoPhase).unwrap();
        server.post(&ToBroker::Ready).unwrap();
        server.call::<()>(tm::NAME, None, &tm::Request::Resolve { tids: vec![tid] }).unwrap();
        Some(server)
    });
    claimants[0] = None;

    let notify = Order::Notify { tid, service: fs::NAME.into(), notice: Notice::Commit };
    for frame in [
        ToBroker::Order(notify),
        ToBroker::Answer { tid, answer: Answer::Done },
        ToBroker::Response { id: 1, body: Vec::new().into() },
        ToBroker::Ready,
        ToBroker::Broken { reason: "bad".into() },
    ] {
        let forger = scene.sandbox.node().connect().unwrap();
        forger.post(&frame).unwrap();
        assert!(matches!(forger.counters(), Err(Error::Disconnected)), "{frame:?}");
    }
    scene.assert_unharmed();
}

#[test]
fn every_part_of_a_frame_is_garbage_and_is_reported_once() {
    let scene = Scene::new();
    let (service, body) = (fs::NAME.into(), vec![1; 20].into());
    let frame = wire::encode(&ToBroker::Request { id: 1, service, tid: Some(scene.tid), body });
    let file = File::open("/dev/null").unwrap();
    let huge = [&frame[..frame.len() - 21], &[0xff; 8], &[0x7f]].concat();
    for garbage in (0..frame.len()).map(|length| &frame[..length]).chain([&huge[..]]) {
        let client = scene.sandbox.node().connect().unwrap();
        socket::send(client.as_fd(), garbage, &[file.as_fd(); 253]).unwrap();
        assert!(matches!(client.counters(), Err(Error::Disconnected)), "{garbage:?}");
    }
    let sandbox = scene.assert_unharmed();
    assert_eq!(sandbox.sh(r#"grep -c 'sent garbage' "$TXN_HOME/node.log""#), "1\n");
    assert!(process::open_files(sandbox.pid_of("broker")).len() < 30);
}

#[test]
fn requests_that_are_never_answered_leave_room_for_others() {
    let scene = Scene::new();
    let wait = tm::Request::Outcome { tid: scene.tid };
    for _ in 0..40 {
        let visitor = scene.sandbox.node().connect().unwrap();
        for _ in 0..wire::MAX_IN_FLIGHT {
            visitor.send::<()>(tm::NAME, None, &wait, &[]).unwrap();
        }
        visitor.counters().unwrap();
    }
    let greedy = scene.sandbox.node().connect().unwrap();
    assert!(matches!(tm::counters(&greedy), Err(Error::Refused(Refusal::Busy))));
    scene.assert_unharmed();
}

#[test]
fn floods_of_connections_descriptors_and_transactions_leave_room_for_others() {
    let scene = Scene::new();
    let [unready, sender, owner] = [(); 3].map(|()| scene.sandbox.node().connect().unwrap());
    unready.register("unready", Class::NoState).unwrap();
    let file = File::open("/dev/null").unwrap();
    let send = |_| sender.send::<()>("unready", None, &(), &[file.as_fd()]).unwrap();
    let mut sent = Vec::from_iter((0..400).map(send));
    assert_fails(sent.pop().unwrap().wait(), "too many open files");

    let begin =
        tm::Request::Begin { terms: Default::default(), label: String::new(), parent: None };
    let send = |_| owner.send::<Tid>(tm::NAME, None, &begin, &[]).unwrap();
    let mut begun = (0..40).flat_map(|_| Vec::from_iter((0..128).map(send))).map(Pending::wait);
    assert_fails(begun.find(Result::is_err).unwrap(), "this process already has");

    let crowd: Vec<_> = (0..400).map(|_| raw_socket(&scene.sandbox)).collect();
    assert_eq!(socket::receive(crowd[399].as_fd(), &mut [0; 64]).unwrap().0, 0);
    let sandbox = scene.assert_unharmed();
    drop((crowd, unready, sender, owner));
    sandbox.sh("txn stop");
}

#[test]
fn a_process_that_never_reads_is_cut_off_however_many_connections_it_has() {
    let scene = Scene::new();
    // Each of these is answered with a descriptor.
    let deaf = scene.sandbox.connect();
    wait_until("it is disconnected", || {
        (0..64).any(|_| deaf.send::<()>(fs::NAME, None, &fs::Request::Kept, &[]).is_err())
    });

    // And each of these with 16 KiB, of which one connection alone may leave 32 MiB unread.
    let (connection, failure) = (scene.sandbox.connect(), Failure::fault("x".repeat(1 << 14)));
    let transaction = scene.begin(&connection);
    tm::abort(&connection, transaction.tid(), Some(failure)).unwrap();
    let ask = tm::Request::Outcome { tid: transaction.tid() };
    let crowd: Vec<_> = (0..64).map(|_| scene.sandbox.node().connect().unwrap()).collect();
    let mut rounds = 0..wire::MAX_IN_FLIGHT;
    let cut_off = rounds.any(|_| {
        tm::counters(&connection).unwrap();
        crowd.iter().any(|deaf| deaf.send::<()>(tm::NAME, None, &ask, &[]).is_err())
    });
    assert!(cut_off, "the broker holds all the replies");
    let sandbox = scene.assert_unharmed();
    drop((deaf, transaction));
    sandbox.assert_settles();
}
