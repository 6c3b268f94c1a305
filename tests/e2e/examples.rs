//! The examples, as their users would run them.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use crate::harness::history::{Record, assert_nothing_lost, assert_serializable};
use crate::harness::{Sandbox, process, wait_until};
use crate::peers::Host;

/// Nodes that are all peers of each other, each with one configured server.
fn network(servers: &[(&str, &[&str])]) -> Vec<Host> {
    let mut hosts: Vec<Host> = Vec::new();
    for server in servers {
        let sandbox = Sandbox::new();
        sandbox.configure(&[*server]);
        let host = Host::in_sandbox(sandbox);
        hosts.iter().for_each(|other| host.pair_with(other, server.0));
        hosts.push(host);
    }
    hosts
}

#[test]
fn the_printer_prints_what_commits_and_the_manual_shows_it_as_it_is() {
    let (sandbox, printer) = (Sandbox::new(), Sandbox::staged("examples/printer"));
    sandbox
        .configure(&[("printer", &["sh", "-c", &format!("exec {printer} serve >$SCRATCH/paper")])]);
    sandbox.run(&[], &format!("{printer} print lost; false")).fails(1, &[]);
    sandbox
        .run(&[], &format!("{printer} print one; [ ! -s $SCRATCH/paper ]; {printer} print two"))
        .ok();
    assert_eq!(sandbox.sh("cat $SCRATCH/paper"), "one\ntwo\n");
    let source = include_str!("../../libtx/examples/printer.rs");
    assert!(
        include_str!("../../docs/servers.md")
            .contains(&source[source.find("use libtx").unwrap()..])
    );
}

#[test]
fn check_moves_a_set_of_files_whole_or_not_at_all() {
    let (sandbox, check) = (Sandbox::new(), Sandbox::staged("examples/check"));
    sandbox.sh("mkdir kept one two; echo a >kept/a; echo b >kept/b");
    let list = || sandbox.sh("echo */*");
    sandbox.sh(&format!("cd one; {check} out ../kept one b; echo more >>b"));
    sandbox
        .start_sh(&format!("cd two; {check} out ../kept two a b"))
        .wait()
        .fails(1, &["one has b"]);
    sandbox
        .start_sh(&format!("cd one; {check} in ../kept one b a"))
        .wait()
        .fails(1, &["not checked out a"]);
    sandbox
        .run(&[], &format!("cd one; {check} in ../kept one b; [ ! -e b ]; exit 9"))
        .fails(9, &[]);
    assert_eq!(list(), "kept/a kept/b kept/b,lock one/b\n");
    sandbox.run(&[], &format!("cd one; {check} in ../kept one b")).ok();
    assert_eq!(
        (list(), sandbox.sh("cat kept/b")),
        ("kept/a kept/b kept/b,1\n".into(), "b\nmore\n".into())
    );
    sandbox.assert_settles();
}

#[test]
fn mail_on_three_nodes_reaches_all_its_readers_or_none() {
    let mail = Sandbox::staged("examples/mail");
    let [a, b, c] = ["a", "b", "c"].map(|office| [&*mail, "serve", office, "a,b,c"]);
    let hosts = network(&[("post.a", &a), ("post.b", &b), ("post.c", &c)]);
    let on = |host: usize, words: &[&str]| hosts[host].start(&[&[&*mail], words].concat()).wait();
    [["add", "x", "a"], ["add", "y", "b"], ["add", "z", "c"]]
        .iter()
        .for_each(|words| drop(on(0, words).ok()));
    on(1, &["add", "x", "b"]).fails(1, &["user x already"]);
    on(2, &["send", "x,y,z", "to all"]).ok();
    on(1, &["send", "x,nobody", "lost"]).fails(1, &["no user nobody"]);

    let mut open = hosts[0].start_run(&[], &format!("{mail} send y slow; hold sent"));
    let sent = hosts[0].held(&mut open, "sent");
    on(2, &["send", "y", "quick"]).ok();
    hosts[2].run(&[], &format!("{mail} read y; false")).fails(1, &[]);
    assert_eq!(on(0, &["read", "y"]).ok(), "to all\nquick\n");
    sent.release();
    open.wait().ok();

    hosts[2].kill_everything();
    on(0, &["send", "x,y", "c is down"]).ok();
    on(0, &["send", "x,z", "lost"]).fails(1, &[]);
    on(0, &["add", "w", "a"]).fails(1, &[]);
    hosts[1].kill_everything();
    hosts.iter().for_each(|host| drop(host.txn(&["start"]).ok()));
    let letters = ["x", "y", "z"].map(|user| on(2, &["read", user]).ok());
    assert_eq!(letters, ["to all\nc is down\n", "slow\nc is down\n", "to all\n"]);
    on(1, &["read", "w"]).fails(1, &["no user w"]);
}

fn bank_under_crashes(concurrency: &str) {
    let bank = Sandbox::staged("examples/bank");
    let [a, b, c] = [["a", "0", "1"], ["b", "2", "3"], ["c", "4", "5"]]
        .map(|[name, first, last]| [&*bank, "serve", name, first, last, concurrency]);
    let hosts = network(&[("bank.a", &a), ("bank.b", &b), ("bank.c", &c)]);
    let (commits, homes) =
        (AtomicUsize::new(0), Vec::from_iter(hosts.iter().map(|host| host.path("state"))));
    let is_over = std::sync::atomic::AtomicBool::new(false);
    let client = |home, mut turn: usize| {
        let mut records = Vec::new();
        while !is_over.load(Ordering::SeqCst) {
            turn += 1;
            let [from, to] = [turn % 6, (turn + 1 + turn / 6 % 5) % 6].map(|it| it.to_string());
            let words = if turn.is_multiple_of(4) {
                vec!["audit", "6"]
            } else {
                vec!["transfer", &from, &to, "9"]
            };
            let output = std::process::Command::new(&bank)
                .args(&words)
                .env("TXN_HOME", home)
                .env("PATH", "")
                .output()
                .unwrap();
            if output.status.success() {
                records
                    .push(Record::parse(words.len() > 2, &String::from_utf8_lossy(&output.stdout)));
                commits.fetch_add(1, Ordering::SeqCst);
            }
        }
        records
    };
    let mut records = thread::scope(|threads| {
        let clients = Vec::from_iter(
            homes
                .iter()
                .enumerate()
                .map(|(index, home)| threads.spawn(move || client(home, index * 7))),
        );
        let crashes = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            for (round, victim) in
                ["bank", "all", "tm", "cm", "lm", "bank", "all", "bank", ""].into_iter().enumerate()
            {
                let (host, before) = (&hosts[round % 3], commits.load(Ordering::SeqCst));
                wait_until("more have committed", || commits.load(Ordering::SeqCst) > before + 8);
                let servers = host
                    .servers()
                    .into_iter()
                    .filter(|(name, _)| victim == "all" || name.split('.').next() == Some(victim));
                process::kill(&Vec::from_iter(servers.map(|(_, pid)| pid)));
                wait_until("it is back", || host.txn(&["start"]).status.success());
            }
        }));
        is_over.store(true, Ordering::SeqCst);
        crashes.unwrap();
        Vec::from_iter(clients.into_iter().flat_map(|it| it.join().unwrap()))
    });
    hosts
        .iter()
        .for_each(|host| wait_until("nothing is in doubt", || host.transactions().is_empty()));
    let last = Record::parse(false, &hosts[0].sh(&format!("{bank} audit 6")));
    assert_nothing_lost(&records, &last);
    records.push(last);
    assert_serializable(&records);
}

#[test]
fn the_bank_is_serializable_under_crashes_with_locks() {
    bank_under_crashes("locking");
}

#[test]
fn the_bank_is_serializable_under_crashes_with_timestamps() {
    bank_under_crashes("timestamps");
}

#[test]
fn the_till_in_c_builds_by_pkg_config_and_recovers() {
    let (mut sandbox, prefix) = (Sandbox::new(), Sandbox::staged("c"));
    sandbox.set("PKG_CONFIG_PATH", format!("{prefix}/lib/pkgconfig"));
    sandbox.set("LD_LIBRARY_PATH", format!("{prefix}/lib"));
    std::fs::write(sandbox.path("scratch/till.c"), include_str!("../../libtx/c/examples/till.c"))
        .unwrap();
    sandbox.sh("cd $SCRATCH; cc -std=c11 -Wall -Wextra -Werror -o till till.c $(pkg-config --cflags --libs libtx)");
    let exported =
        sandbox.sh(&format!("nm -D --defined-only {prefix}/lib/libtx.so | grep -o 'tx_.*' | sort"));
    assert_eq!(
        exported,
        sandbox.sh(&format!(r"grep -oP '^\w.*\b\Ktx_\w+(?=\()' {prefix}/include/tx.h | sort -u"))
    );

    let till = sandbox.path("scratch/till").display().to_string();
    sandbox.configure(&[("till", &[&till, "serve"])]);
    sandbox.sh(&format!("{till} sell 1 first"));
    sandbox.start(&[&till, "sell", "10", "first"]).wait().fails(1, &["File exists"]);
    sandbox
        .start(&[&till, "sell", "10", "../outside"])
        .wait()
        .fails(1, &["outside the transaction's volumes"]);
    sandbox.run(&[], &format!("{till} sell 10 lost; cat lost; exit 9")).fails(9, &[]);
    for (point, amount) in [("tm-voted", "10"), ("tm-decided", "100")] {
        sandbox.arm(point);
        let mut job = sandbox.start(&[&till, "sell", amount, "second"]);
        let paused = sandbox.paused(&mut job, point);
        sandbox.kill_everything();
        paused.release();
        sandbox.txn(&["recover"]).ok();
    }
    assert_eq!(sandbox.sh(&format!("{till} total; grep . *")), "101\nfirst:1\nsecond:100\n");

    let late = r#"#include <stdio.h>
        #include <stdlib.h>
        #include <tx.h>
        tx_transaction *own;
        void end(void) {
            int called = tx_call("till", &(long){5}, sizeof(long), NULL, NULL);
            printf("%d %d\n", called == TX_MISTAKE && *tx_error(), tx_commit(own));
        }
        int main(void) { tx_begin("late", 0, &own); tx_push(own); return atexit(end); }"#;
    std::fs::write(sandbox.path("scratch/late.c"), late).unwrap();
    let script = "cd $SCRATCH; cc late.c $(pkg-config --cflags --libs libtx); ./a.out";
    assert_eq!(sandbox.sh(script), "1 0\n");
}
