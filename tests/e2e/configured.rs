//! The servers that a node's configuration lists.

use nix::sys::signal::Signal;

use crate::harness::{Sandbox, process, wait_until};

#[test]
fn a_server_is_started_restarted_and_stopped_with_the_node() {
    let (mut sandbox, printer) = (Sandbox::new(), Sandbox::staged("examples/printer"));
    sandbox.set("TXN_IDLE_MS", "1");
    let scratch = sandbox.path("scratch").display().to_string();
    let script = format!("pwd >$WORD; sleep 600 & {printer} serve >>out; true");
    let text = format!(
        "\u{feff}[[server]]\r\nname = 'printer'\r\ncommand = ['sh', '-c', '{script}']\r\n\
         directory = '{scratch}'\r\nenvironment = {{ WORD = 'place' }}\r\n"
    );
    sandbox.configure(&[]);
    std::fs::write(sandbox.path("state/node.toml"), text).unwrap();
    sandbox.txn(&["start"]).ok();
    assert_eq!(sandbox.sh("cat $SCRATCH/place").trim(), scratch);
    for _ in 0..3 {
        let pid = sandbox.pid_of("printer");
        process::signal(pid, Signal::SIGKILL);
        wait_until("it has gone", || sandbox.servers().iter().all(|it| it.1 != pid));
        sandbox.sh(&format!("{printer} print again"));
    }
    assert_eq!(sandbox.sh("cat $SCRATCH/out"), "again\n".repeat(3));
    assert!(sandbox.txn(&["servers"]).ok().contains("printer"));
    sandbox.txn(&["stop"]).ok();
    wait_until("all its processes have gone", || sandbox.processes().is_empty());
}

#[test]
fn one_that_keeps_failing_is_named_slowed_down_and_never_given_up() {
    let (sandbox, printer) = (Sandbox::new(), Sandbox::staged("examples/printer"));
    let script =
        format!("date +%s%N >>$SCRATCH/starts; [ -e $SCRATCH/mended ] && exec {printer} serve");
    sandbox.configure(&[("printer", &["sh", "-c", &script]), ("absent", &["/nowhere"])]);
    sandbox.txn(&["start"]).fails(1, &["printer server cannot start", "exit status: 1"]);
    sandbox.run(&[], "touch a").ok();
    assert!(sandbox.txn(&["servers"]).exits(0).stderr.contains("not running: absent"));
    let starts = || {
        Vec::from_iter(
            sandbox.sh("cat $SCRATCH/starts").lines().map(|it| it.parse::<u64>().unwrap()),
        )
    };
    wait_until("it has been started often", || starts().len() >= 10);
    assert!(starts()[9] - starts()[8] >= 300_000_000, "{:?}", starts());
    sandbox.sh("touch $SCRATCH/mended");
    wait_until("it serves", || sandbox.start(&[&printer, "print", "x"]).wait().status.success());
    sandbox.txn(&["start"]).fails(1, &["absent server cannot start", "No such file"]);
}

#[test]
fn a_wrong_configuration_names_its_line_and_stops_no_transaction() {
    let sandbox = Sandbox::new();
    sandbox.configure(&[("a", &["true"]), ("fs", &["true"])]);
    sandbox.txn(&["start"]).fails(1, &["node.toml:5:", "taken"]);
    sandbox.run(&[], "touch a").ok();
    assert!(sandbox.txn(&["doctor"]).exits(1).stdout.contains("node.toml:5:"));
    sandbox.configure(&[("a", &["true"])]);
    sandbox.txn(&["start"]).fails(1, &["txn stop"]);
}
