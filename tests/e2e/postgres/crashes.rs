//! Either side is killed at each step.

use super::Postgres;
use crate::harness::{Sandbox, process, wait_until};

/// Each with whether the commit has been decided there.
const POINTS: [(&str, bool); 6] = [
    ("postgres-preparing", false),
    ("postgres-prepared", false),
    ("tm-voted", false),
    ("tm-decided", true),
    ("postgres-committing", true),
    ("postgres-settled", true),
];

fn kill_at_each_step(victim: &str) {
    let (server, sandbox) = (Postgres::new(), Sandbox::new());
    server.sql("begin; insert into t values (-1); prepare transaction 'txn-0000000000000001-1-0'");
    for (number, (point, is_decided)) in POINTS.into_iter().enumerate() {
        sandbox.arm(point);
        let mut job = server
            .start_run(&sandbox, &format!("touch {number}; q 'insert into t values ({number})'"));
        let paused = sandbox.paused(&mut job, point);
        match victim {
            "all" => sandbox.kill_everything(),
            "the database" => server.restart(),
            name => process::kill(&[sandbox.pid_of(name)]),
        }
        paused.release();
        let finished = job.wait();
        sandbox.txn(&["recover"]).ok();
        let has_file = sandbox.path(&format!("volume/{number}")).exists();
        assert_eq!(sandbox.sh("ls | xargs").trim(), server.rows(), "{point}");
        assert!(has_file || !is_decided, "{point}");
        assert!(
            victim == "all" || finished.status.success() == has_file,
            "{point}: {}",
            finished.report()
        );
        wait_until("only the other's is left", || {
            server.sql("select gid from pg_prepared_xacts") == "txn-0000000000000001-1-0"
        });
    }
    wait_until("the ledger is empty", || sandbox.sh("ls $TXN_HOME/postgres").is_empty());
}

#[test]
fn the_whole_node_is_killed() {
    kill_at_each_step("all");
}

#[test]
fn its_server_is_killed() {
    kill_at_each_step("postgres");
}

#[test]
fn the_database_is_killed() {
    kill_at_each_step("the database");
}

#[test]
fn a_database_that_stays_away_is_settled_when_it_returns() {
    let (server, sandbox) = (Postgres::new(), Sandbox::new());
    let mut job = server.start_run(
        &sandbox,
        "touch lost; q 'insert into t values (0)'; hold in; q 'table t' || true",
    );
    let inside = sandbox.held(&mut job, "in");
    server.restart();
    inside.release();
    job.wait().fails(125, &["lost the transaction"]);

    let interrupt = |number: u32, meanwhile: &dyn Fn()| {
        sandbox.arm("postgres-committing");
        let mut job = server
            .start_run(&sandbox, &format!("touch {number}; q 'insert into t values ({number})'"));
        let paused = sandbox.paused(&mut job, "postgres-committing");
        meanwhile();
        paused.release();
        job.wait()
    };
    interrupt(1, &|| server.kill()).fails(76, &["not yet fully applied", "cannot commit txn-"]);
    server.start();
    wait_until("it has committed", || server.rows() == "1" && sandbox.transactions().is_empty());

    let meddle = || {
        drop(
            server.sql(r"select format('rollback prepared %L', gid) from pg_prepared_xacts \gexec"),
        )
    };
    interrupt(2, &meddle).fails(76, &["someone else has rolled it back", "remove"]);
    sandbox.sh("rm $TXN_HOME/postgres/*; txn recover");
    assert_eq!(sandbox.sh("ls"), "1\n2\n");
}
