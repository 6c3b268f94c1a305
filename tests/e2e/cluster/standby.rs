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

fn restart(host: &Host, settings: &str) {
    configure(host, settings);
    host.sh("txn stop; txn start");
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

    let lineage = || {
        let roles = etcd.ask(&["get", "--print-value-only", "/txn/guardians/bank.all/roles"]);
        serde_json::from_str::<serde_json::Value>(&roles).unwrap()["lineage"].as_u64().unwrap()
    };
    let old_lineage = lineage();
    restart(c, "role = \"alone\"");
    assert_eq!(look().unwrap(), (99, 1));
    assert_ne!(lineage(), old_lineage, "after a restore of etcd, its sessions would seem stale");
    b.txn(&["servers"]).ok();
    wait_until("the old primary has a lease", || {
        etcd.ask(&["get", "--prefix", "/txn/guardians/bank.all/copies"]).contains(&key_of("b"))
    });
    wait_until("it stands by", || {
        look_on("b").is_err_and(|it| it.to_string().contains("not the primary"))
    });
    await_log(b, "which goes on alone", 1);

    restart(c, "role = \"primary\"");
    await_log(c, "commits that its primary lacks", 1);
    restart(b, "role = \"standby\"\noverwrite = true");
    await_log(c, "has its standby on b", 1);
}

#[test]
fn a_copy_does_not_go_alone_while_the_other_runs() {
    let etcd = Etcd::new(1);
    let [a, b, _c] = &pair(&etcd);
    configure(b, "role = \"alone\"");
    b.start_sh("txn stop; txn start").wait().fails(1, &["the other copy runs on c"]);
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
    await_log(b, "set overwrite = true", 1);
    restart(b, "role = \"standby\"\noverwrite = true");
    await_log(a, "has its standby on b", 1);
    assert_eq!(bank(b, "audit 2"), "0:0:100 1:0:100\n");

    a.sh("txn stop; cp -a $TXN_HOME $SCRATCH/backup; txn start");
    await_log(a, "has its standby on b", 2);
    bank(b, "transfer 0 1 5");
    b.sh("txn stop");
    a.sh("txn stop; rm -r $TXN_HOME; mv $SCRATCH/backup $TXN_HOME; txn start");
    await_log(a, "goes on without a standby", 2);
    b.txn(&["start"]).ok();
    await_log(b, "commits that its primary lacks", 1);
    assert!(b.txn(&["doctor"]).exits(1).stdout.contains("overwrite = true works once"));
}

#[test]
fn once_etcd_has_lost_the_roles_the_user_chooses_the_copy_and_only_one_can_be_chosen() {
    let etcd = Etcd::new(1);
    let [a, b, c] = &pair(&etcd);
    bank(a, "transfer 0 1 1");
    let report = b.txn(&["doctor"]).ok();
    assert!(report.contains("has its standby on c") && report.contains("last commit"), "{report}");
    a.arm("cm-decided");
    let mut job = a.start(&[&Sandbox::staged("examples/bank"), "transfer", "0", "1", "2"]);
    let paused = a.paused(&mut job, "cm-decided");
    etcd.ask(&["del", "--prefix", "/txn/ballots/"]);
    etcd.ask(&["del", "/txn/guardians/bank.all/roles"]);
    a.kill_everything();
    paused.release();
    await_log(b, "etcd has lost the roles", 1);
    wait_until("it waits", || b.txn(&["doctor"]).stdout.contains("has no primary in etcd"));

    b.kill_everything();
    configure(c, "role = \"alone\"");
    wait_until("it asks what to do with the second transfer", || {
        c.start_sh("txn stop; txn start").wait().stderr.contains("set resolve = \"commit\"")
    });
    restart(c, "role = \"alone\"\nresolve = \"commit\"");
    assert_eq!(bank(c, "audit 2"), "0:2:97 1:2:103\n");
    configure(b, "role = \"alone\"");
    b.txn(&["start"]).fails(1, &["another copy has done so"]);

    restart(c, "role = \"primary\"");
    restart(b, "role = \"standby\"");
    await_log(c, "has its standby on b", 1);
}

#[test]
fn a_slow_guardian_here_is_not_passed_over_for_a_namesake_that_is_no_primary() {
    let [here, there] = [(); 2].map(|()| Sandbox::new());
    [&here, &there].into_iter().for_each(|sandbox| configure(sandbox, ""));
    let (here, there) = (Host::in_sandbox(here), Host::in_sandbox(there));
    there.pair_with(&here, "there");
    bank(&here, "transfer 0 1 1");
    let server = here.pid_of("bank.all");
    process::signal(server, Signal::SIGSTOP);
    let job = here.start(&[&Sandbox::staged("examples/bank"), "audit", "2"]);
    // Long enough for the search to turn to the peers.
    std::thread::sleep(std::time::Duration::from_secs(2));
    process::signal(server, Signal::SIGCONT);
    assert_eq!(job.wait().ok(), "0:1:99 1:1:101\n");
}

#[test]
fn clients_follow_when_only_the_process_hangs_or_the_primary_soon_returns() {
    let etcd = Etcd::new(1);
    let [a, b, c] = &pair(&etcd);
    let program = Sandbox::staged("examples/bank");
    let transfer = [&program, "transfer", "0", "1", "1"];
    b.arm("guardian-handled");
    let mut job = a.start(&transfer);
    let paused = b.paused(&mut job, "guardian-handled");
    process::signal(b.pid_of("bank.all"), Signal::SIGSTOP);
    paused.release();
    assert_eq!(job.wait().ok(), "1:1:101 0:1:99\n");

    await_log(c, "has its standby on b", 1);
    let standby = b.pid_of("bank.all");
    process::signal(standby, Signal::SIGSTOP);
    assert_eq!(bank(b, "transfer 0 1 1"), "1:2:102 0:2:98\n");
    c.kill_everything();
    process::signal(standby, Signal::SIGCONT);
    let mut job = a.start(&transfer);
    await_log(b, "is behind its primary", 1);
    assert!(job.is_running());
    c.txn(&["start"]).ok();
    assert_eq!(job.wait().ok(), "1:3:103 0:3:97\n");
}
