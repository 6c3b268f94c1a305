//! The bank example, unchanged, with a standby.

use nix::sys::signal::Signal;

use super::*;
use crate::harness::process;

fn branch(role: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    configure(&sandbox, &format!("role = {role:?}"));
    sandbox
}

fn configure(sandbox: &Sandbox, settings: &str) {
    sandbox
        .configure(&[("bank.all", &[&Sandbox::staged("examples/bank"), "serve", "all", "0", "1"])]);
    sandbox.sh(&format!("echo '{settings}' >>$TXN_HOME/node.toml"));
}

/// A client, the primary, and the standby.
fn pair(etcd: &Etcd) -> [Host; 3] {
    let hosts =
        cluster(etcd, [Sandbox::new(), branch("primary"), branch("standby")].map(|it| (it, "all")));
    await_log(&hosts[1], "has its standby on c", 1);
    hosts
}

#[track_caller]
fn bank(host: &Host, words: &str) -> String {
    host.sh(&format!("{} {words}", Sandbox::staged("examples/bank")))
}

#[test]
fn the_standby_takes_over_with_all_that_was_acknowledged_and_the_old_primary_becomes_the_standby() {
    let etcd = Etcd::new(1);
    let [a, b, c] = &pair(&etcd);
    bank(a, "transfer 0 1 1");
    b.arm("guardian-handled");
    let mut job = a.start(&[&Sandbox::staged("examples/bank"), "transfer", "0", "1", "2"]);
    let paused = b.paused(&mut job, "guardian-handled");
    b.kill_everything();
    paused.release();
    assert_eq!(job.wait().ok(), "1:2:103 0:2:97\n");

    b.txn(&["start"]).ok();
    await_log(c, "has its standby on b", 1);
    c.arm("guardian-committing");
    let mut job = c.start(&[&Sandbox::staged("examples/bank"), "transfer", "0", "1", "4"]);
    let paused = c.paused(&mut job, "guardian-committing");
    c.kill_everything();
    paused.release();
    assert_eq!(bank(a, "audit 2"), "0:3:93 1:3:107\n");
    bank(b, "transfer 1 0 8");

    wait_until("it has recovered", || c.transactions().is_empty());
    await_log(b, "has its standby on c", 2);
    assert_eq!(bank(c, "audit 2"), "0:4:101 1:4:99\n");
}

#[test]
fn a_primary_that_was_paused_can_neither_commit_nor_answer() {
    let etcd = Etcd::new(1);
    let [a, b, _c] = &pair(&etcd);
    let program = Sandbox::staged("examples/bank");
    let scripts = [("writer", "transfer 0 1 50"), ("reader", "audit 1")].map(|(name, words)| {
        let mut job = b.start_run(&[], &format!("hold before-{name}; {program} {words}"));
        (b.held(&mut job, &format!("before-{name}")), job)
    });
    let mut open = b.start_run(&[], &format!("{program} transfer 0 1 20; hold done"));
    let done = b.held(&mut open, "done");
    let pids = Vec::from_iter(b.servers().into_iter().map(|(_, pid)| pid));
    pids.iter().for_each(|&pid| process::signal(pid, Signal::SIGSTOP));
    assert_eq!(bank(a, "transfer 0 1 1"), "1:1:101 0:1:99\n");
    done.release();
    let jobs = scripts.map(|(before, job)| {
        before.release();
        job
    });
    pids.iter().for_each(|&pid| process::signal(pid, Signal::SIGCONT));
    assert!(!open.wait().status.success());
    let [writer, reader] = jobs.map(|job| job.wait());
    assert!(!reader.status.success() || !reader.stdout.starts_with("0:0:"), "{}", reader.report());
    let expected = if writer.status.success() { "0:2:49 1:2:151\n" } else { "0:1:99 1:1:101\n" };
    wait_until("it follows", || b.start(&[&program, "audit", "2"]).wait().stdout == expected);
}

#[test]
fn a_standby_that_has_fallen_behind_does_not_take_over_until_it_is_told_to_go_alone() {
    let etcd = Etcd::new(1);
    let [a, b, c] = &pair(&etcd);
    bank(a, "transfer 0 1 1");
    c.kill_everything();
    bank(a, "transfer 0 1 2");
    await_log(b, "goes on without a standby", 1);
    b.kill_everything();
    c.txn(&["start"]).ok();
    await_log(c, "is behind its primary", 1);
    let key_of = |name: &str| {
        peers_of(a).into_iter().find(|it| it["name"] == name).unwrap()["key"].to_string()
    };
    let look_on = |node: &str| {
        let stub = libtx::interface::Stub::new(&format!("bank.all@{node}"));
        let scope = libtx::Scope::new("look").on(&a.node()).retries(5);
        scope.run(|_| stub.call::<(i64, u64)>("Bank::look", None, &(0_u32,)))
    };
    let look = || look_on("c");
    assert!(look().unwrap_err().to_string().contains("not the primary"));

    configure(c, "role = \"alone\"");
    c.sh("txn stop; txn start");
    assert_eq!(look().unwrap(), (99, 1));
    b.txn(&["servers"]).ok();
    wait_until("the old primary has a lease", || {
        etcd.ask(&["get", "--prefix", "/txn/guardians/bank.all/copies"]).contains(&key_of("b"))
    });
    wait_until("it stands by", || {
        look_on("b").is_err_and(|it| it.to_string().contains("not the primary"))
    });
}

#[test]
fn a_copy_does_not_go_alone_while_the_other_runs() {
    let etcd = Etcd::new(1);
    let [a, b, _c] = &pair(&etcd);
    configure(b, "role = \"alone\"");
    b.sh("txn stop; txn servers");
    await_log(b, "the other copy runs on c", 1);
    assert_eq!(bank(a, "transfer 0 1 1"), "1:1:101 0:1:99\n");
}

#[test]
fn a_guardian_with_objects_of_its_own_is_overwritten_only_if_its_configuration_says_so() {
    let (etcd, used) = (Etcd::new(1), Sandbox::new());
    configure(&used, "");
    used.sh(&format!("{} transfer 0 1 7; txn stop", Sandbox::staged("examples/bank")));
    configure(&used, "role = \"standby\"");
    let [a, b] = &cluster(&etcd, [(branch("primary"), "all"), (used, "all")]);
    await_log(a, "set overwrite = true", 1);
    configure(b, "role = \"standby\"\noverwrite = true");
    b.sh("txn stop; txn start");
    await_log(a, "has its standby on b", 1);
    assert_eq!(bank(b, "audit 2"), "0:0:100 1:0:100\n");
}
