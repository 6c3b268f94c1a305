//! A program and a node of different versions, and an upgrade under a running node.

use std::fs;

use libtx::wire;

use crate::harness::{Sandbox, process, wait_until};

/// Makes `$SCRATCH/txn` a program that speaks protocol 2.
fn install_newer(sandbox: &Sandbox) {
    let program = sandbox.path("scratch/txn");
    // Another process writes it, or one that a test forks meanwhile could keep it busy.
    sandbox.sh(&format!(
        r#"python3 -c '
import sys
program, greeting = open(sys.argv[1], "rb").read(), bytes({greeting:?})
open(sys.argv[2], "wb").write(program.replace(greeting, greeting[:4] + bytes([2, 0, 0, 0])))
' "$(command -v txn)" "$SCRATCH/txn"; chmod +x "$SCRATCH/txn""#,
        greeting = wire::greeting()
    ));
    assert!(fs::read(program).unwrap() != fs::read(Sandbox::program()).unwrap());
}

#[test]
fn another_version_is_told_to_stop_the_node_and_that_lets_a_commit_finish() {
    let sandbox = Sandbox::new();
    install_newer(&sandbox);
    let newer = sandbox.path("scratch/txn").display().to_string();
    for (node, other, protocols) in [
        ("txn", &*newer, "protocol 1 and this program speaks 2"),
        (&*newer, "txn", "protocol 2 and this program speaks 1"),
    ] {
        sandbox.sh(&format!("rm -f *; {node} start"));
        sandbox.arm("fs-applying");
        let mut committing = sandbox.start(&[node, "run", "touch", "decided"]);
        let pause = sandbox.paused(&mut committing, "fs-applying");
        let mut running = sandbox.start(&[node, "run", "-v", "../scratch", "sleep", "1000"]);
        wait_until("both are listed", || sandbox.sh(&format!("{node} list")).lines().count() == 3);

        let words = [protocols, "run `txn stop`"];
        sandbox.start(&[other, "run", "touch", "refused"]).wait().fails(125, &words);
        sandbox.start(&[other, "list"]).wait().fails(1, &words);
        running.assert_running("the node was stopped");

        let mut stop = sandbox.start(&[other, "stop"]);
        wait_until("it has aborted what runs", || {
            !sandbox.sh(&format!("{node} list")).contains("running")
        });
        stop.assert_running("the commit was applied");
        pause.release();
        assert_eq!(stop.wait().exits(0).stderr, "");
        running.wait().fails(125, &["txn: "]);
        committing.wait().ok();
        sandbox.sh(&format!("{other} run touch later; {other} stop"));
        assert_eq!(sandbox.sh("ls"), "decided\nlater\n");
    }

    // A library has no program to turn to, and ends the node as a crash would.
    sandbox.sh(&format!("{newer} start"));
    sandbox.node().stop().unwrap();
    wait_until("the node is gone", || sandbox.processes().is_empty());
}

#[test]
fn a_node_whose_program_was_replaced_or_removed_restarts_its_own_servers() {
    let sandbox = Sandbox::new();
    install_newer(&sandbox);
    sandbox.sh(r#"mkdir "$SCRATCH/bin""#);
    for upgrade in ["cp ../txn new; mv new txn", "rm txn"] {
        sandbox.sh(&format!(
            r#"cd "$SCRATCH/bin"; rm -f txn; cp "$(command -v txn)" txn; ./txn start; {upgrade}"#
        ));
        for name in ["lm", "tm", "fs", "taskmaster"] {
            let pid = sandbox.pid_of(name);
            process::kill(&[pid]);
            wait_until("it has a successor", || sandbox.pid_of(name) != pid);
        }
        sandbox.run(&[], "txn run --top -- sh -c 'echo >>top'; echo >>inner").ok();
        assert_eq!(sandbox.start_sh(r#""$SCRATCH/txn" stop"#).wait().exits(0).stderr, "");
        wait_until("the node is gone", || sandbox.processes().is_empty());
    }
    assert_eq!(sandbox.sh("cat top inner | wc -l"), "4\n");
}
