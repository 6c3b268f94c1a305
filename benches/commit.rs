//! A transaction with one request, by the participant's vote, beside the disk and SQLite. It needs the
//! program `sqlite3`.

mod support;

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::thread;
use std::time::Instant;

use libtx::Protocol;
use libtx::services::lm;
use support::{READ_ONLY, RECORD, RECOVERABLE, Stand, VOLATILE};

const COMMITS_OF_EACH: u64 = 500;

fn main() {
    let stand = Stand::new(&[READ_ONLY, VOLATILE, RECOVERABLE]);
    // Its commits send the very same messages, and its syncs cost nothing.
    let in_memory = Stand::in_directory("/dev/shm".as_ref(), &[RECOVERABLE]);
    let connection = stand.connect();
    let laps = support::compare(
        "commit",
        &mut [
            ("appended fdatasync", &mut stand.appended_syncs()),
            ("SQLite, WAL, synchronous=FULL", &mut sqlite(&stand)),
            ("read-only", &mut commits(&stand, READ_ONLY)),
            ("volatile", &mut commits(&stand, VOLATILE)),
            ("recoverable, with the log in memory", &mut commits(&in_memory, RECOVERABLE)),
            ("recoverable", &mut commits(&stand, RECOVERABLE)),
        ],
    );
    laps.show("(on disk - in memory) / appended fdatasync", |lap| (lap[5] - lap[4]) / lap[0]);
    laps.show("recoverable / SQLite", |lap| lap[5] / lap[1]);

    for committers in [1, 2, 4, 16, 64] {
        let forces = || lm::counters(&connection).unwrap()["log_forces"];
        let (before, start, all) =
            (forces(), Instant::now(), (committers * COMMITS_OF_EACH) as f64);
        thread::scope(|scope| {
            for _ in 0..committers {
                scope.spawn(|| commits(&stand, RECOVERABLE)(COMMITS_OF_EACH));
            }
        });
        let (rate, share) = (all / start.elapsed().as_secs_f64(), (forces() - before) as f64 / all);
        println!(
            "{committers:2} committers: {rate:6.0} commits a second, {share:.3} forces for each"
        );
    }
}

fn commits(stand: &Stand, service: &str) -> impl FnMut(u64) + use<> {
    stand.commits(&[service], Protocol::TwoPhase)
}

/// Each statement is a transaction. All are sent at once, so that the pipe costs next to nothing.
fn sqlite(stand: &Stand) -> impl FnMut(u64) + use<> {
    let mut command = Command::new("sqlite3");
    command.arg("-bail").arg(stand.directory.path().join("database"));
    #[expect(
        clippy::zombie_processes,
        reason = "it ends with its input, just before the benchmark"
    )]
    let shell = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("sqlite3");
    let (mut input, mut output) =
        (shell.stdin.unwrap(), BufReader::new(shell.stdout.unwrap()).lines());
    let mut ask = move |script: String| {
        input.write_all(script.as_bytes()).unwrap();
        output.next().unwrap().unwrap()
    };
    assert_eq!(ask("pragma journal_mode = wal;\n".into()), "wal");
    assert_eq!(
        ask("pragma synchronous = full; create table t(b); pragma synchronous;\n".into()),
        "2"
    );
    let insert = format!("insert into t values (zeroblob({}));\n", RECORD.len());
    move |count| assert_eq!(ask(insert.repeat(count as usize) + "select 'done';\n"), "done")
}
