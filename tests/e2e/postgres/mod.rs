//! `txn run --postgres`, against real servers that the tests start.

mod crashes;
mod statements;

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::chown;
use std::process::Command;

use nix::unistd::geteuid;
use tempfile::TempDir;

use crate::harness::{Finished, Job, Sandbox, wait_until};

const NOBODY: u32 = 65534;
const PASSWORD: &str = "Sec%40ret";

/// It has the table `t (n int primary key)`, and takes the user `app` with a password, by its socket.
struct Postgres {
    directory: TempDir,
    port: u16,
    url: String,
}

impl Postgres {
    fn new() -> Self {
        let directory = tempfile::Builder::new().prefix("txn-postgres.").tempdir().unwrap();
        geteuid().is_root().then(|| chown(directory.path(), Some(NOBODY), Some(NOBODY)).unwrap());
        let url = format!("postgresql://app:{PASSWORD}@/shop?host={}", directory.path().display());
        let server = Self { directory, port: 5432, url };
        server.sh(r#"initdb --no-sync --no-locale -E UTF8 -U admin data
            printf '%s\n' 'local all admin trust' 'local all all scram-sha-256' 'host all all 127.0.0.1/32 md5' >data/pg_hba.conf
            printf '%s\n' "listen_addresses = ''" "unix_socket_directories = '$PWD'" 'max_prepared_transactions = 8' \
                'fsync = off' 'shared_buffers = 8MB' >>data/postgresql.conf"#);
        server.start();
        server.sh(r#"psql -h $PWD -U admin postgres -c "create user app password 'Sec@ret'" -c 'create database shop owner app'"#);
        server.sql("create table t (n int primary key); alter table t owner to app");
        server
    }

    /// As the server's own user, since it refuses root.
    fn try_sh(&self, script: &str) -> Finished {
        let mut command = Command::new("setpriv");
        if geteuid().is_root() {
            command.args([
                format!("--reuid={NOBODY}"),
                format!("--regid={NOBODY}"),
                "--clear-groups".into(),
            ]);
        }
        let script = format!(
            "PATH=$(ls -dv /usr/lib/postgresql/*/bin | tail -1):$PATH PGPORT={}; export PGPORT\n{script}",
            self.port
        );
        Job::start(
            command
                .args(["bash", "-ec", &script])
                .current_dir(self.directory.path())
                .env_remove("PWD"),
        )
        .wait()
    }

    #[track_caller]
    fn sh(&self, script: &str) -> String {
        self.try_sh(script).ok()
    }

    fn start(&self) {
        self.sh("pg_ctl -D data -l log start");
    }

    fn restart(&self) {
        self.kill();
        self.start();
    }

    fn kill(&self) {
        self.sh("pg_ctl -D data -m immediate stop");
    }

    #[track_caller]
    fn sql(&self, query: &str) -> String {
        self.sh(&format!(
            "psql -XAtq -v ON_ERROR_STOP=1 -h $PWD -U admin shop <<'END'\n{query}\nEND"
        ))
        .trim_end()
        .into()
    }

    fn rows(&self) -> String {
        self.sql("select string_agg(n::text, ' ' order by n) from t")
    }

    fn options(&self) -> [&str; 2] {
        ["--postgres", &self.url]
    }

    /// Runs a script in which `q` is psql.
    fn start_run(&self, sandbox: &Sandbox, script: &str) -> Job {
        let q = r#"q() { psql -XAtq -v ON_ERROR_STOP=1 -c "$@"; }; export -f q"#;
        sandbox.start_run(&self.options(), &format!("{q}\n{script}"))
    }

    #[track_caller]
    fn run(&self, sandbox: &Sandbox, script: &str) -> Finished {
        self.start_run(sandbox, script).wait()
    }

    #[track_caller]
    fn assert_settles(&self) {
        let left = "select count(*) from pg_stat_activity where usename = 'app' union all select count(*) from pg_prepared_xacts";
        wait_until("nothing is left in the database", || self.sql(left) == "0\n0");
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        drop(self.try_sh("pg_ctl -D data -m immediate stop"));
    }
}

#[test]
fn files_and_sql_commit_together_and_children_take_theirs_back() {
    let (server, sandbox) = (Postgres::new(), Sandbox::new());
    server
        .run(&sandbox, "touch a; q 'insert into t values (1)'; q 'drop table t'; false")
        .fails(1, &[]);
    let mut job = server.start_run(
        &sandbox,
        r#"touch b; q 'insert into t values (2)'
           txn run -- bash -c "q 'insert into t values (3)'; txn run -- bash -c \"q 'insert into t values (4)'\"; false" || true
           txn run -- txn run -- bash -c "q 'insert into t values (5)'"
           txsh -c "begin; q 'delete from t'; abort"
           txn run --top -- bash -c "q 'delete from t'" && exit 9
           psql -XAtc 'select sum(n) from t' "$DATABASE_URL"; hold done"#,
    );
    let done = sandbox.held(&mut job, "done");
    assert_eq!(server.rows(), "");
    done.release();
    let finished = job.wait().exits(0);
    assert!(
        finished.stdout == "7\n" && finished.stderr.contains("another transaction"),
        "{}",
        finished.report()
    );
    assert_eq!((server.rows(), sandbox.sh("ls")), ("2 5".into(), "b\n".into()));
    sandbox.txn(&["undo"]).fails(1, &[]);

    let child = |sql: &str| format!("txn run --postgres '{}' -- psql -XAtqc '{sql}'", server.url);
    let script = format!(
        "{}; {}; {}",
        child("delete from t where n = 2"),
        child("table t"),
        child("update t set n = 6")
    );
    assert_eq!(sandbox.run(&[], &format!("{script}; false")).exits(1).stdout, "5\n");
    sandbox.run(&[], &script).ok();
    sandbox.run(&["--keep"], &script).fails(125, &["open work"]);
    assert_eq!(server.rows(), "6");
    server.assert_settles();
}

#[test]
fn no_password_is_shown_or_left_behind_and_a_stranger_gets_nothing() {
    let (server, mut sandbox) = (Postgres::new(), Sandbox::new());
    let inner = r#"touch a; psql -c "insert into t values (1)"; echo $PGPORT >$SCRATCH/port; env >$SCRATCH/env"#;
    let mut job = sandbox.start_run(
        &[],
        &format!("txn run --postgres '{}' -- sh -c '{inner}'; hold in", server.url),
    );
    let inside = sandbox.held(&mut job, "in");
    let guess =
        "PGPASSWORD=Sec@ret psql -h 127.0.0.1 -p $(cat $SCRATCH/port) -U app shop -c 'select 1'";
    sandbox.start_sh(guess).wait().fails(2, &["only the password"]);
    let listed = sandbox.sh("txn list; txn list --json; cat $SCRATCH/env");
    inside.release();
    job.wait().ok();
    let shown = listed
        + &sandbox.sh("txn log; txn log --json; grep -rlE 'Sec(@|%40)ret' $TXN_HOME || true");
    assert!(
        shown.contains("app:***@") && !shown.contains("Sec") && !shown.contains("state/"),
        "{shown}"
    );

    let bare = server.url.replace(&format!(":{PASSWORD}"), "");
    sandbox.run(&["--postgres", &bare], "true").fails(125, &["wants a password"]);
    let wrong = sandbox
        .run(&["--postgres", &server.url.replace("ret", "ond")], "touch b")
        .exits(125)
        .stderr;
    assert!(wrong.contains("authentication failed") && !wrong.contains("Sec"), "{wrong}");
    sandbox.sh("umask 077; echo '*:*:shop:app:Sec@ret' >$SCRATCH/pass");
    sandbox.set("PGPASSFILE", sandbox.path("scratch/pass"));
    sandbox.run(&["--postgres", &bare], "psql -c 'table t'").ok();
    server.run(&sandbox, "psql postgres -c 'select 1'").fails(2, &["only to the database shop"]);
}

#[test]
fn tls_is_checked_as_sslmode_says_and_a_server_that_cannot_prepare_is_refused_at_once() {
    let (mut server, sandbox) = (Postgres::new(), Sandbox::new());
    server.sql("set password_encryption = md5; create user old password 'x'");
    server.kill();
    server.sh("for name in server other; do openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 \
                   -subj /CN=test -addext subjectAltName=DNS:localhost -keyout data/$name.key -out data/$name.crt; done");
    wait_until("it has a port", || {
        server.port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        server.try_sh("pg_ctl -D data -l log -o '-l -h 127.0.0.1' start").status.success()
    });
    for name in ["server.crt", "other.crt"] {
        fs::copy(
            server.directory.path().join("data").join(name),
            sandbox.path("volume").join(name),
        )
        .unwrap();
    }
    let connect = |host: &str, query: &str| {
        let url = format!("postgres://old:x@{host}:{}/shop?{query}", server.port);
        sandbox.run(
            &["--postgres", &url],
            "psql -XAtc 'select ssl from pg_stat_ssl where pid = pg_backend_pid()'",
        )
    };
    assert_eq!(connect("127.0.0.1", "sslmode=disable").ok(), "f\n");
    assert_eq!(connect("127.0.0.1", "").ok(), "t\n");
    connect("127.0.0.1", "sslmode=verify-ca&sslrootcert=server.crt").ok();
    connect("localhost", "sslmode=verify-full&sslrootcert=server.crt").ok();
    connect("127.0.0.1", "sslmode=verify-full&sslrootcert=server.crt").fails(125, &["certificate"]);
    connect("localhost", "sslmode=verify-ca&sslrootcert=other.crt").fails(125, &["certificate"]);

    server.sh("pg_ctl -D data stop");
    connect("127.0.0.1", "").fails(125, &["Connection refused"]);
    server.sh("pg_ctl -D data -l log -o '-h 127.0.0.1 -c max_prepared_transactions=0' start");
    connect("127.0.0.1", "sslmode=require").fails(125, &["no TLS"]);
    connect("127.0.0.1", "").fails(125, &["max_prepared_transactions"]);
}

#[test]
fn a_child_that_names_its_parents_database_is_in_the_same_transaction() {
    let (server, sandbox) = (Postgres::new(), Sandbox::new());
    let bare = server.url.replace(&format!(":{PASSWORD}"), "");
    let script = format!(
        r#"q 'insert into t values (1)'
           for url in '{}' '{bare}' "$DATABASE_URL"; do
               txn run --postgres "$url" -- bash -c "q 'update t set n = n + 1'"
           done"#,
        server.url
    );
    server.run(&sandbox, &script).ok();
    assert_eq!(server.rows(), "4");
}

#[test]
fn sql_alone_is_asked_about() {
    let (server, sandbox) = (Postgres::new(), Sandbox::new());
    let run = format!("txn run --postgres '{}' -- psql -c 'insert into t values (1)'", server.url);
    std::fs::write(sandbox.path("scratch/run"), run).unwrap();
    let shown = sandbox.sh("echo n | script -qc 'txn run --ask -- sh $SCRATCH/run' /dev/null");
    assert!(shown.contains("postgres also takes part") && shown.contains("commit?"), "{shown}");
    assert_eq!(server.rows(), "");
}

#[test]
fn a_reset_goes_back_to_the_clients_own_defaults_and_an_idle_run_lives() {
    let (server, sandbox) = (Postgres::new(), Sandbox::new());
    server.sql("alter role app set idle_in_transaction_session_timeout = '2s'");
    let script = r#"for reset in 'reset all' 'discard all' 'reset search_path' 'set search_path to default'; do
            PGOPTIONS=-csearch_path=own q 'set search_path = other' -c "$reset" -c 'show search_path'
        done
        q 'reset all' -c 'show idle_in_transaction_session_timeout'"#;
    assert_eq!(server.run(&sandbox, script).ok(), "own\nown\nown\nown\n0\n");
}

mod long {
    use super::*;

    #[test]
    #[ignore = "it waits out two limits of 30 seconds"]
    fn no_wait_for_another_client_is_endless() {
        let (server, sandbox) = (Postgres::new(), Sandbox::new());
        let copying =
            "select 1 from pg_stat_activity where query like 'copy t%' and state = 'active'";
        let mut job = server.start_run(
            &sandbox,
            "set -o pipefail; { hold left >&2; q 'copy (select 1) to stdout'; } | q 'copy t from stdin'",
        );
        let left = sandbox.held(&mut job, "left");
        wait_until("the right side has its turn", || server.sql(copying) == "1");
        left.release();
        job.wait().fails(2, &["take turns"]);
        server
            .run(&sandbox, "touch a; timeout 2 psql -c 'select pg_sleep(1000)' || true")
            .fails(125, &["still running"]);
        assert_eq!(sandbox.sh("ls"), "");
        server.assert_settles();
    }
}
