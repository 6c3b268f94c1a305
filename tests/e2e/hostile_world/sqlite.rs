//! A SQLite database that an outside program has open. It stays sound, and keeps every row that
//! either side was told is committed.

use std::fs::{self, File};
use std::io::Write;

use super::run_until;
use crate::harness::{Job, Sandbox, wait_until};

/// A connection outside any transaction.
struct Outsider<'a> {
    sandbox: &'a Sandbox,
    input: File,
    job: Job,
}

impl<'a> Outsider<'a> {
    fn open(sandbox: &'a Sandbox) -> Self {
        sandbox.sh("cd $SCRATCH; rm -f input; mkfifo input");
        let job = sandbox.start_sh("exec sqlite3 db <$SCRATCH/input >>$SCRATCH/output 2>&1");
        let input = File::options().write(true).open(sandbox.path("scratch/input")).unwrap();
        Self { sandbox, input, job }
    }

    fn ask(&mut self, statements: &str) -> String {
        let output = self.sandbox.path("scratch/output");
        fs::write(&output, "").unwrap();
        writeln!(self.input, "{statements};\n.print answered").unwrap();
        let answer = || Some(fs::read_to_string(&output).ok()?.strip_suffix("answered\n")?.into());
        wait_until("SQLite answers", || answer().is_some());
        answer().unwrap()
    }

    fn close(self) {
        drop(self.input);
        // It fails if any statement has.
        drop(self.job.wait());
    }
}

/// A row is large enough to need pages of its own.
fn insert(who: &str) -> String {
    format!("insert into rows values ('{who}', randomblob(9000))")
}

fn insert_inside() -> String {
    format!("sqlite3 db \"{}\"", insert("inside"))
}

const CHECK: &str =
    "pragma integrity_check; select group_concat(who) from (select who from rows order by 1)";

fn with_database(mode: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    let create = format!("pragma journal_mode={mode}; create table rows(who, data)");
    sandbox.sh(&format!("sqlite3 db \"{create}; {}\"", insert("first")));
    sandbox
}

#[track_caller]
fn assert_rows(sandbox: &Sandbox, outsider: Option<Outsider>, rows: &str) {
    let wanted = format!("ok\n{rows}\n");
    if let Some(mut outsider) = outsider {
        assert_eq!(outsider.ask(CHECK), wanted, "through the connection that stayed open");
        outsider.close();
    }
    assert_eq!(sandbox.sh(&format!("sqlite3 db '{CHECK}'")), wanted);
}

fn an_idle_connection_sees_the_commit_and_not_the_abort(mode: &str) {
    let sandbox = with_database(mode);
    let mut outsider = Outsider::open(&sandbox);
    assert_eq!(outsider.ask(&insert("earlier")), "");
    sandbox.run(&[], &format!("{}; exit 7", insert_inside())).fails(7, &[]);
    assert_eq!(outsider.ask(CHECK), "ok\nearlier,first\n");
    sandbox.run(&[], &insert_inside()).ok();
    assert_eq!(outsider.ask(&insert("later")), "");
    assert_rows(&sandbox, Some(outsider), "earlier,first,inside,later");
}

fn a_reader_keeps_its_snapshot(mode: &str) {
    let sandbox = with_database(mode);
    let mut outsider = Outsider::open(&sandbox);
    assert_eq!(outsider.ask("begin; select count(*) from rows"), "1\n");
    let run = sandbox.run(&[], &insert_inside());
    // As bare: only with a write-ahead log can a writer pass a reader.
    let (code, words, rows) = match mode {
        "wal" => (0, &[][..], "first,inside"),
        _ => (5, &["locked"][..], "first"),
    };
    run.fails(code, words);
    assert_eq!(outsider.ask(&format!("{CHECK}; commit")), "ok\nfirst\n");
    assert_rows(&sandbox, Some(outsider), rows);
}

fn writers_exclude_each_other_until_the_transaction_ends(mode: &str) {
    let sandbox = with_database(mode);
    let mut outsider = Outsider::open(&sandbox);
    assert_eq!(outsider.ask(&format!("begin; {}", insert("earlier"))), "");
    sandbox.run(&[], &insert_inside()).fails(5, &["locked"]);
    assert_eq!(outsider.ask("commit"), "");
    for point in ["running", "fs-applying"] {
        let (job, pause) = run_until(&sandbox, &[], &insert_inside(), point);
        // The outsider marks the index as it reads. On a clean page, that moves the ctime.
        sandbox.sh("sync db*");
        assert!(outsider.ask(&insert("refused")).contains("locked"));
        pause.release();
        job.wait().ok();
    }
    assert_eq!(outsider.ask(&insert("later")), "");
    assert_rows(&sandbox, Some(outsider), "earlier,first,inside,inside,later");
}

/// It would write only a log, whose pages no longer fit the database.
#[test]
fn a_log_is_never_built_on_a_database_that_changed_after_it_was_opened() {
    let sandbox = with_database("wal");
    let script = format!(
        "{{ declare -f hold; echo hold opened; }} >$SCRATCH/hold
         sqlite3 db '.dbconfig no_ckpt_on_close on' \".system bash $SCRATCH/hold\" \"{}\"",
        insert("late")
    );
    let mut job = sandbox.start_run(&[], &script);
    let hold = sandbox.held(&mut job, "opened");
    sandbox.run(&[], &insert_inside()).ok();
    hold.release();
    job.wait().fails(75, &["db changed"]);
    assert_rows(&sandbox, None, "first,inside");
}

/// To the view, a file that an outsider has open for writing looks like one that may be mapped.
#[test]
fn nor_on_one_that_an_outsider_holds_open_and_has_checkpointed_since() {
    let sandbox = with_database("wal");
    let mut outsider = Outsider::open(&sandbox);
    assert_eq!(outsider.ask(&insert("outside")), "");
    let script = format!(
        "{{ declare -f hold; echo hold opened; }} >$SCRATCH/hold
         sqlite3 db '.dbconfig no_ckpt_on_close on' \".system bash $SCRATCH/hold\" \"{}\"",
        insert("late")
    );
    let mut job = sandbox.start_run(&[], &script);
    let hold = sandbox.held(&mut job, "opened");
    assert!(outsider.ask("pragma wal_checkpoint(restart)").starts_with("0|"));
    hold.release();
    let run = job.wait();
    assert_rows(&sandbox, Some(outsider), "first,outside");
    run.fails(75, &["db has changed since it was opened"]);
}

#[test]
fn what_is_read_under_a_lock_is_current_or_nothing_commits() {
    let sandbox = Sandbox::new();
    let cases = [
        ("cat <&3 >copy", 75),
        ("cat <&3 >copy; exec 3<&-", 75),
        ("cat <&3", 0),
        ("touch copy", 0),
    ];
    for (then, code) in cases {
        sandbox.sh("echo old >file");
        let mut job =
            sandbox.start_run(&[], &format!("exec 3<file; hold opened; flock -s 3; {then}"));
        let hold = sandbox.held(&mut job, "opened");
        sandbox.run(&[], "flock file echo newer >file").ok();
        hold.release();
        job.wait().fails(code, &[]);
    }
}

fn transactions_that_retry_all_get_their_rows_in(mode: &str) {
    let sandbox = with_database(mode);
    let one =
        format!("txn run --retry 200 -- sqlite3 -cmd '.timeout 60000' db \"{}\"", insert("x"));
    let loops = [(); 3].map(|()| sandbox.start_sh(&format!("for n in 1 2 3 4; do {one}; done")));
    loops.into_iter().for_each(|job| drop(job.wait().ok()));
    assert_rows(&sandbox, None, &format!("first{}", ",x".repeat(12)));
}

/// With a write-ahead log, each side then has a log of its own, and only one writes the database.
fn a_connection_that_opens_during_the_transaction_loses_nothing(mode: &str) {
    let sandbox = with_database(mode);
    let script = format!(
        "{{ declare -f hold; echo hold opened; }} >$SCRATCH/hold
         sqlite3 db 'select 1 from rows' \".system bash $SCRATCH/hold\" \"{}\"",
        insert("inside")
    );
    let mut job = sandbox.start_run(&[], &script);
    let hold = sandbox.held(&mut job, "opened");
    let outside = sandbox.start_sh(&format!("sqlite3 db \"{}\"", insert("outside"))).wait();
    hold.release();
    let run = job.wait();
    if mode == "wal" {
        outside.ok();
        run.fails(75, &["db-wal", "kept"]);
        assert_rows(&sandbox, None, "first,outside");
    } else {
        outside.fails(5, &["locked"]);
        run.ok();
        assert_rows(&sandbox, None, "first,inside");
    }
}

/// Open work holds no lock on the real file.
fn open_work_is_not_committed_over_what_was_written_meanwhile(mode: &str) {
    let sandbox = with_database(mode);
    sandbox.txn(&["begin", "work"]).ok();
    sandbox.run(&["--in", "work"], &format!("touch other; txn run -- {}", insert_inside())).ok();
    let mut outsider = Outsider::open(&sandbox);
    assert_eq!(outsider.ask(&insert("outside")), "");
    sandbox.txn(&["commit", "work", "--only", "db"]).fails(75, &["/db", "outside"]);
    sandbox.txn(&["commit", "work", "--only", "other"]).ok();
    sandbox.txn(&["commit", "work"]).fails(75, &["/db", "outside"]);
    assert_rows(&sandbox, Some(outsider), "first,outside");
}

/// Each side counts the rows that it was told are committed.
fn race(mode: &str, rounds: usize) {
    let sandbox = with_database(mode);
    let program = format!(
        r#"import os, sqlite3, time
db, count = sqlite3.connect("db", timeout=80, isolation_level=None), 0
while not count or not os.path.exists(os.environ["SCRATCH"] + "/stop"):
    db.execute("{}")
    count += 1
    assert db.execute("select count(*) from rows where who = 'outside'").fetchone() == (count,)
    if count % 7 == 0:
        db.execute("pragma wal_checkpoint(restart)").fetchall()
    time.sleep(count % 5 / 100)
print(count)"#,
        insert("outside")
    );
    let outsider = sandbox.start(&["python3", "-c", &program]);
    let mut commits = 0;
    while commits < rounds {
        let run = sandbox.run(&[], &insert_inside());
        commits += usize::from(run.status.success());
        // SQLite exits 5 if it is locked out, and 10 if the log that it has open is too short.
        assert!(matches!(run.status.code(), Some(0 | 5 | 10 | 75)), "{}", run.report());
    }
    sandbox.sh("touch $SCRATCH/stop");
    let wanted = format!("ok\n1\n{commits}\n{}", outsider.wait().ok());
    let count = "pragma integrity_check; select count(*) from rows group by who order by who";
    assert_eq!(sandbox.sh(&format!("sqlite3 db '{count}'")), wanted);
}

fn racing_writers_lose_no_row(mode: &str) {
    race(mode, 5);
}

macro_rules! in_both_modes {
    ($($name:ident)*) => {$(
        mod $name {
            #[test]
            fn with_a_rollback_journal() {
                super::$name("delete");
            }

            #[test]
            fn with_a_write_ahead_log() {
                super::$name("wal");
            }
        }
    )*};
}

in_both_modes! {
    an_idle_connection_sees_the_commit_and_not_the_abort
    a_reader_keeps_its_snapshot
    transactions_that_retry_all_get_their_rows_in
    writers_exclude_each_other_until_the_transaction_ends
    a_connection_that_opens_during_the_transaction_loses_nothing
    open_work_is_not_committed_over_what_was_written_meanwhile
    racing_writers_lose_no_row
}

/// SQLite's programs share the index of the write-ahead log in this way.
#[test]
fn a_write_through_a_dirty_mapping_of_a_locked_file_is_never_overwritten() {
    let sandbox = Sandbox::new();
    let python = |text: &str| {
        format!(
            "python3 -c 'import fcntl, mmap, os, time
file = os.open(\"index\", os.O_RDWR); shared = mmap.mmap(file, 4); {text}'"
        )
    };
    let outside = r#"shared[0] = 49; sign = os.environ["SCRATCH"] + "/dirty.held"; open(sign, "w")
while os.path.exists(sign): time.sleep(0.01)
shared[1] = 50"#;
    for (wrapper, at) in [("", 1), ("", 2), ("txn run --", 1), ("txn run --", 2)] {
        sandbox.sh("printf ____ >index");
        let mut outsider = sandbox.start_sh(&python(outside));
        let dirty = sandbox.held(&mut outsider, "dirty");
        let inside = python(&format!("fcntl.lockf(file, fcntl.LOCK_SH); shared[{at}] = 51"));
        let (job, hold) = run_until(&sandbox, &[], &format!("{wrapper} {inside}"), "running");
        dirty.release();
        outsider.wait().ok();
        hold.release();
        let run = job.wait();
        if at == 2 {
            run.ok();
            assert_eq!(sandbox.sh("cat index"), "123_");
        } else {
            run.fails(75, &["/index", "kept"]);
            assert_eq!(sandbox.sh("cat index"), "12__");
        }
    }
}

#[test]
fn a_mapped_write_is_held_to_what_it_found_once_it_had_the_lock() {
    let sandbox = Sandbox::new();
    let program = r#"import fcntl, mmap, os, sys, time
file = os.open("count", os.O_RDWR); shared = mmap.mmap(file, 1)
sign = os.environ["SCRATCH"] + "/locked.held"
if sys.argv[1] == "1":
    fcntl.lockf(file, fcntl.LOCK_EX); shared[0] = shared[0]; open(sign, "w")
    while os.path.exists(sign): time.sleep(0.01)
fcntl.lockf(file, fcntl.LOCK_EX); shared[0] += int(sys.argv[1]); time.sleep(0.05)"#;
    fs::write(sandbox.path("scratch/add.py"), program).unwrap();
    sandbox.sh("printf 5 >count");
    let mut outsider = sandbox.start_sh("python3 $SCRATCH/add.py 1");
    let locked = sandbox.held(&mut outsider, "locked");
    let job = sandbox.start_run(&[], "python3 $SCRATCH/add.py -1");
    wait_until("it waits for the lock", || sandbox.json("stats")["lock_waits"] == 1);
    locked.release();
    outsider.wait().ok();
    // If the kernel had cleaned the outsider's page, its write moved the ctime.
    let outcome = (job.wait().status.code(), sandbox.sh("cat count"));
    assert!([(Some(0), "5".into()), (Some(75), "6".into())].contains(&outcome), "{outcome:?}");
}

#[test]
fn neither_force_nor_undo_rewrites_a_database_under_an_outside_log() {
    let sandbox = with_database("wal");
    sandbox.run(&[], &insert_inside()).ok();
    sandbox.run(&["--keep=work"], &insert_inside()).ok();
    let mut outsider = Outsider::open(&sandbox);
    assert_eq!(outsider.ask(&insert("outside")), "");
    let words = ["/db-wal shows that an outside program", "close that"];
    sandbox.txn(&["commit", "--force", "work"]).fails(75, &words);
    sandbox.txn(&["abort", "work"]).ok();
    sandbox.txn(&["undo"]).fails(75, &words);
    assert_rows(&sandbox, Some(outsider), "first,inside,outside");
}

#[test]
fn a_stale_index_is_not_forced_over_a_live_one() {
    let sandbox = with_database("wal");
    let mut outsider = Outsider::open(&sandbox);
    assert_eq!(outsider.ask(&insert("earlier")), "");
    sandbox.run(&["--keep=work"], &insert_inside()).ok();
    assert_eq!(outsider.ask(&insert("later")), "");
    sandbox.txn(&["commit", "--force", "work"]).fails(75, &["/db-shm may be mapped"]);
    assert_rows(&sandbox, Some(outsider), "earlier,first,later");
}

#[test]
fn a_mount_refuses_to_map_the_index_of_an_outside_log() {
    let sandbox = with_database("wal");
    let mut outsider = Outsider::open(&sandbox);
    assert_eq!(outsider.ask(&insert("earlier")), "");
    sandbox.sh("mkdir ../point; txn mount . ../point");
    let through_mount = format!("cd ../point; {}", insert_inside());
    let refused = sandbox.start_sh(&through_mount).wait();
    assert_eq!(outsider.ask(&insert("later")), "");
    outsider.close();
    sandbox.sh(&format!("{through_mount}; cd ..; txn unmount point"));
    refused.fails(10, &["disk I/O error"]);
    assert_rows(&sandbox, None, "earlier,first,inside,later");
}

/// A reader that saw SQLite's new header before the rest would cache old pages, and write them later.
#[test]
fn a_mapped_file_changes_after_the_others_and_its_header_last() {
    let sandbox = Sandbox::new();
    sandbox.sh("head -c 256K /dev/zero >index; touch log");
    let map = "import mmap, os; index = mmap.mmap(os.open('index', os.O_RDWR), 0)";
    let watch = format!(
        "{map}; open(os.environ['SCRATCH'] + '/mapped', 'w').close()
while not index[0]: pass
print(index[-2048], os.path.getsize('log'))"
    );
    let outsider = sandbox.start(&["python3", "-c", &watch]);
    wait_until("it has mapped the index", || sandbox.path("scratch/mapped").exists());
    let work = format!("{map}; index[::2048] = b'\\1' * 128; open('log', 'w').write('entry')");
    sandbox.txn(&["run", "--", "python3", "-c", &work]).ok();
    assert_eq!(outsider.wait().ok(), "1 5\n");
}

mod long {
    #[test]
    #[ignore = "long"]
    fn hundreds_of_racing_commits_lose_no_row() {
        super::race("delete", 300);
        super::race("wal", 300);
    }
}
