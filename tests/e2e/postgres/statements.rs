//! Clients inside the transaction must see what they would outside.

use super::Postgres;
use crate::harness::{Sandbox, wait_until};

/// The output, and all that the database then holds, must be as if there were no txn.
#[track_caller]
fn assert_like_direct(server: &Postgres, sandbox: &Sandbox, script: &str) {
    let script = format!("exec 2>&1; set +e; {script}; true");
    let outcome = |output: String| {
        let dump = server.sh(r"pg_dump -h $PWD -U admin shop | grep -v '^\\.*restrict'");
        server.sql("drop schema public cascade; create schema public authorization app");
        output + &dump
    };
    outcome(String::new());
    let direct = outcome(sandbox.sh(&format!("export DATABASE_URL='{}'; {script}", server.url)));
    let ours = outcome(server.run(sandbox, &script).ok());
    std::fs::write(sandbox.path("scratch/direct"), direct).unwrap();
    std::fs::write(sandbox.path("scratch/ours"), ours).unwrap();
    sandbox.sh("diff -u $SCRATCH/direct $SCRATCH/ours");
}

#[test]
fn psql_sees_what_it_would_without_txn() {
    let (server, sandbox) = (Postgres::new(), Sandbox::new());
    std::fs::write(sandbox.path("scratch/script.sql"), include_str!("script.sql")).unwrap();
    let script = r#"psql -Xe "$DATABASE_URL" -f $SCRATCH/script.sql
        psql -X "$DATABASE_URL" -c 'show search_path' -c 'execute kept' -c 'fetch held'
        PGOPTIONS='-c work_mem=7MB' PGCLIENTENCODING=LATIN1 psql -X "$DATABASE_URL" -c 'show work_mem' -c '\encoding'
        seq 100000 | psql -X "$DATABASE_URL" -c 'create table big (n int)' -c '\copy big from pstdin'
        pg_dump -at big "$DATABASE_URL" | grep -c ."#;
    // pg_dump asks for this.
    server.sql("alter database shop set default_transaction_isolation = 'repeatable read'");
    assert_like_direct(&server, &sandbox, script);
}

#[test]
fn drivers_see_what_they_would_without_txn() {
    let (server, sandbox) = (Postgres::new(), Sandbox::new());
    std::fs::write(sandbox.path("scratch/drivers.py"), include_str!("drivers.py")).unwrap();
    assert_like_direct(&server, &sandbox, "/usr/bin/python3 $SCRATCH/drivers.py || exit");
    server.sql("create table t (n int); insert into t values (0); alter table t owner to app");
    let script = "printf 'begin;\nupdate t set n = n + :one;\ncommit;\n' | pgbench -n -M prepared -c 1 -C -t 20 -D one=1 -f -
                  echo 'update t set n = n + :one' | pgbench -n -M prepared -c 4 -j 4 -t 20 -D one=1 -f -";
    server.run(&sandbox, script).ok();
    assert_eq!(server.rows(), "100");
}

#[test]
fn what_cannot_be_prepared_is_refused_with_the_reason() {
    let (server, sandbox) = (Postgres::new(), Sandbox::new());
    for (sql, code, reason) in [
        ("create temp table x ()", 125, "temporary objects"),
        ("notify someone", 125, "NOTIFY"),
        ("vacuum t", 1, "Run this outside it"),
        ("create index concurrently on t (n)", 1, "inside a transaction block"),
        ("begin; prepare transaction $$x$$", 1, "txn prepares"),
        ("do $$ begin commit; end $$", 1, "invalid transaction termination"),
        ("begin isolation level serializable", 1, "default_transaction_isolation"),
    ] {
        server
            .run(&sandbox, &format!("touch a; q 'insert into t values (1)'; q '{sql}'"))
            .fails(code, &[reason]);
    }
    assert_eq!((server.rows(), sandbox.sh("ls")), Default::default());
    server.assert_settles();
}

#[test]
fn a_statement_stops_when_it_is_cancelled_or_its_transaction_aborts() {
    let (server, sandbox) = (Postgres::new(), Sandbox::new());
    let sleeps = |seconds| {
        let query = format!(
            "select count(*) from pg_stat_activity where wait_event = 'PgSleep' and query ~ '{seconds}'"
        );
        wait_until("it sleeps", || server.sql(&query) == "1");
    };
    let mut job = server.start_run(
        &sandbox,
        "set -m; psql -c 'select pg_sleep(601)' & hold first; kill -INT $!; wait $! || true
         txn run -- psql -c 'insert into t values (1); select pg_sleep(602)' & hold second; kill -9 $!
         q 'insert into t values (2)'",
    );
    for (hold, seconds) in [("first", 601), ("second", 602)] {
        let held = sandbox.held(&mut job, hold);
        sleeps(seconds);
        held.release();
    }
    assert!(job.wait().exits(0).stderr.contains("canceling statement"));
    let job = server.start_run(&sandbox, "q 'delete from t; select pg_sleep(603)'");
    sleeps(603);
    drop(job);
    server.assert_settles();
    assert_eq!(server.rows(), "2");
}
