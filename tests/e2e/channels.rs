//! Shared-memory channels keep the rules of participation, and a bad peer harms only its own.

use std::fs;
use std::sync::Mutex;
use std::thread;

use libtx::{Class, Connection, Error, Outcome, Refusal, Tid, Transaction, Vote, wire};

use crate::harness::toy::{Ask, Diary};
use crate::harness::{Sandbox, process, wait_until};

/// The toys are threads of the tests, so all channels lie in one address space.
static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

fn scene(test: impl FnOnce(&Sandbox, &Connection, &Diary, &dyn Fn() -> Transaction)) {
    let _turn = ONE_AT_A_TIME.lock();
    let sandbox = Sandbox::new();
    let connection = sandbox.connect();
    let begin = || Transaction::begin(&sandbox.node(), &connection, "test").unwrap();
    test(&sandbox, &connection, &Diary::default(), &begin);
    drop(sandbox);
    wait_until("no channel is left", || mappings().is_empty());
}

/// The addresses at which this process has channels.
fn mappings() -> Vec<u64> {
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let start = |line: &str| u64::from_str_radix(line.split('-').next().unwrap(), 16).unwrap();
    maps.lines().filter(|line| line.contains("txn-channel")).map(start).collect()
}

fn refusal<T>(result: libtx::Result<T>) -> Refusal {
    match result.err().expect("it is refused") {
        Error::Refused(refusal) => refusal,
        other => panic!("{other}"),
    }
}

#[test]
fn calls_pass_the_broker_by_and_the_server_takes_part() {
    scene(|sandbox, connection, diary, begin| {
        diary.two_phase(sandbox, "near", Vote::Recoverable);
        diary.two_phase(sandbox, "far", Vote::Volatile);
        let transaction = begin();
        let mut channel = connection.channel("near", transaction.tid()).unwrap();
        let requests = || connection.counters().unwrap()["requests"];
        let before = requests();
        for length in (0..2000).chain([wire::MAX_BODY_BYTES - 8]) {
            assert_eq!(channel.call::<String>(&Ask::Bytes(length)).unwrap(), "x".repeat(length));
        }
        assert_eq!(channel.call::<i32>(&Ask::Who).unwrap(), std::process::id().cast_signed());
        assert!(channel.call::<String>(&Ask::Bytes(wire::MAX_BODY_BYTES)).is_err());
        assert!(
            channel
                .call::<()>(&Ask::Concatenate)
                .is_err_and(|it| it.to_string().contains("descriptors"))
        );
        assert_eq!(
            refusal(channel.call::<()>(&Ask::Relay("x".repeat(1 << 20)))),
            Refusal::TooLarge
        );
        assert_eq!(requests(), before);

        channel.call::<()>(&Ask::Relay("far".into())).unwrap();
        let tid = transaction.tid();
        assert_eq!(transaction.commit().unwrap(), Outcome::Committed);
        assert_eq!([diary.of("near"), diary.of("far")], [["prepare", "commit"]; 2]);
        let late = refusal(channel.call::<()>(&Ask::Work));
        assert!([Refusal::NotParticipant(tid), Refusal::TooLate(tid)].contains(&late));
    });
}

#[test]
fn only_a_participant_gets_one_and_only_while_the_transaction_runs() {
    scene(|sandbox, connection, diary, begin| {
        diary.two_phase(sandbox, "toy", Vote::Recoverable);
        let (transaction, forged) = (begin(), Tid::new(1, 1));
        let tid = transaction.tid();
        assert_eq!(refusal(connection.channel("toy", forged)), Refusal::NotParticipant(forged));
        assert_eq!(refusal(sandbox.connect().channel("toy", tid)), Refusal::NotParticipant(tid));
        assert!(
            connection.channel("lm", tid).is_err_and(|it| it.to_string().contains("no channels"))
        );

        let mut channel = connection.channel("toy", tid).unwrap();
        sandbox.arm("lm-written");
        let commit = thread::spawn(|| transaction.commit());
        let reached = sandbox.path("pauses/lm-written.reached");
        wait_until("the server has voted", || reached.exists());
        assert_eq!(refusal(channel.call::<()>(&Ask::Work)), Refusal::TooLate(tid));
        assert_eq!(refusal(connection.channel("toy", tid)), Refusal::TooLate(tid));
        fs::remove_file(reached).unwrap();
        assert_eq!(commit.join().unwrap().unwrap(), Outcome::Committed);
    });
}

#[test]
fn an_abort_or_the_death_of_the_manager_takes_it_back() {
    scene(|sandbox, connection, diary, begin| {
        diary.two_phase(sandbox, "toy", Vote::Volatile);
        diary.voteless(sandbox, "plain", Class::NoState);
        for kills in [false, true] {
            let transaction = begin();
            let channels = ["toy", "plain"].map(|name| connection.channel(name, transaction.tid()));
            if kills {
                process::kill(&[sandbox.pid_of("tm")]);
            }
            transaction.abort();
            for mut channel in channels.map(Result::unwrap) {
                wait_until("a call is refused", || channel.call::<()>(&Ask::Work).is_err());
            }
        }
        wait_until("both have aborted", || diary.of("toy") == ["abort", "abort"]);
    });
}

#[test]
fn the_death_of_the_server_fails_calls_and_the_commit() {
    scene(|sandbox, connection, diary, begin| {
        let toy = diary.two_phase(sandbox, "toy", Vote::Volatile);
        let transaction = begin();
        let mut channel = connection.channel("toy", transaction.tid()).unwrap();
        toy.die();
        wait_until("a call fails", || channel.call::<()>(&Ask::Work).is_err());
        assert!(matches!(transaction.commit().unwrap(), Outcome::Aborted(Some(_))));
    });
}

#[test]
fn scribbling_on_one_channel_harms_no_other() {
    scene(|sandbox, connection, diary, begin| {
        diary.two_phase(sandbox, "toy", Vote::Volatile);
        const BYTES: usize = 2 * wire::MAX_BODY_BYTES;
        let bystander = begin();
        let mut sound = connection.channel("toy", bystander.tid()).unwrap();
        let others = mappings();
        for seed in 1..40u64 {
            let transaction = begin();
            let mut channel = connection.channel("toy", transaction.tid()).unwrap();
            let own = mappings().into_iter().find(|start| !others.contains(start)).unwrap();
            // The server may let go of its mapping at any moment, so this writes through a new one.
            // SAFETY: with an old size of 0, this only makes a second mapping of shared memory.
            let alias = unsafe { libc::mremap(own as _, 0, BYTES, libc::MREMAP_MAYMOVE) };
            assert_ne!(alias, libc::MAP_FAILED);
            // Some have the sequence number that is due, so that their length and body count.
            let noise =
                |at: u64| (at + seed).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (seed % 3 * 26);
            let word = |at| if seed % 3 == 2 { 1 << 32 | noise(at) } else { noise(at) };
            // SAFETY: the mapping has this size, and only this thread knows of it.
            unsafe {
                (0..BYTES / 8)
                    .for_each(|at| alias.cast::<u64>().add(at).write_volatile(word(at as u64)));
                libc::munmap(alias, BYTES);
            }
            channel.call::<()>(&Ask::Who).ok();
            assert_eq!(sound.call::<String>(&Ask::Bytes(3)).unwrap(), "xxx");
            drop((channel, transaction));
            wait_until("it has gone", || mappings().len() == others.len());
        }
        assert_eq!(bystander.commit().unwrap(), Outcome::Committed);
    });
}

#[test]
fn one_process_cannot_take_all_channels() {
    scene(|sandbox, connection, diary, begin| {
        diary.two_phase(sandbox, "toy", Vote::Volatile);
        let transaction = begin();
        let open = || connection.channel("toy", transaction.tid());
        let mut channels = Vec::from_iter((0..128).map(|_| open().unwrap()));
        assert!(open().is_err_and(|error| error.to_string().contains("at most")));
        channels.pop();
        wait_until("there is room again", || open().is_ok());
        assert_eq!(transaction.commit().unwrap(), Outcome::Committed);
    });
}
