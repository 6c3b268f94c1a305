//! What a transaction costs, counted in bytes, blocks and log forces, never in time.

use crate::harness::{Sandbox, process, wait_until};

const MIB: u64 = 1 << 20;

/// The sum over the node's processes of a field in `/proc/PID/FILE`.
fn total(sandbox: &Sandbox, file: &str, field: &str) -> u64 {
    sandbox.servers().iter().map(|(_, pid)| process::number(*pid, file, field)).sum()
}

fn state_bytes(sandbox: &Sandbox) -> u64 {
    // A file may vanish under `du`, which then still prints its total.
    sandbox.sh(r#"du -sB1 "$TXN_HOME" | cut -f1"#).trim().parse().unwrap()
}

#[test]
fn appending_to_a_5_gib_file_neither_reads_nor_copies_it() {
    let sandbox = Sandbox::new();
    sandbox.sh("yes | head -c 64M >big; truncate -s 5G big; echo last >>big");
    sandbox.run(&[], "touch warm").ok();
    let traffic = || total(&sandbox, "io", "rchar") + total(&sandbox, "io", "wchar");
    let (inode, moved, stored) = (sandbox.sh("stat -c %i big"), traffic(), state_bytes(&sandbox));

    let mut job = sandbox.start_run(&[], "echo appended >>big; sync big; hold written");
    let hold = sandbox.held(&mut job, "written");
    assert!(state_bytes(&sandbox) < stored + 8 * MIB);
    hold.release();
    job.wait().ok();

    assert!(traffic() < moved + 8 * MIB, "the node moved {} bytes", traffic() - moved);
    assert_eq!(sandbox.sh("stat -c %i big"), inode);
    assert_eq!(sandbox.sh("tail -c 14 big"), "last\nappended\n");
    assert!(sandbox.sh("du -B1 big | cut -f1").trim().parse::<u64>().unwrap() < 72 * MIB);
}

#[test]
fn memory_does_not_grow_with_the_bytes_written() {
    let sandbox = Sandbox::new();
    let peak_after = |mebibytes: u64| {
        sandbox.sh("rm -f new; echo old >existing");
        let write = format!("yes | head -c {mebibytes}M | dd bs=1M iflag=fullblock status=none");
        sandbox.run(&[], &format!("{write} >new; {write} >>existing")).ok();
        let sizes = format!("{}\n{}\n", mebibytes * MIB, mebibytes * MIB + 4);
        assert_eq!(sandbox.sh("stat -c %s new existing"), sizes);
        total(&sandbox, "status", "VmHWM") * 1024
    };
    let (small, large) = (peak_after(16), peak_after(256));
    assert!(large < small + 16 * MIB, "the node's peak grew from {small} to {large} bytes");
}

#[test]
fn an_aborted_transactions_data_does_not_stay_in_the_state_directory() {
    let sandbox = Sandbox::new();
    sandbox.run(&[], "touch warm").ok();
    let before = state_bytes(&sandbox);
    sandbox.run(&[], "yes | head -c 64M >big; sync big; exit 1").fails(1, &[]);
    wait_until("the space is free", || state_bytes(&sandbox) < before + 8 * MIB);
}

#[test]
fn reading_and_aborting_force_the_log_never_and_an_update_at_most_twice() {
    let sandbox = Sandbox::new();
    sandbox.run(&[], "echo data >file").ok();
    let forces = |script: &str, code| {
        let before = sandbox.log_forces();
        sandbox.run(&[], script).fails(code, &[]);
        sandbox.log_forces() - before
    };
    assert_eq!(forces("cat file; ls -l", 0), 0);
    assert_eq!(forces("echo more >>file; exit 1", 1), 0);
    let update = forces("echo more >>file; mkdir dir; touch dir/{1..100}", 0);
    assert!((1..=2).contains(&update), "an update forced the log {update} times");
}

fn view_requests(sandbox: &Sandbox, script: &str) -> u64 {
    let count = || sandbox.json("stats")["view_requests"].as_u64().unwrap();
    let before = count();
    sandbox.run(&[], script).ok();
    count() - before
}

#[test]
fn starting_asks_no_more_of_a_full_directory_than_of_an_empty_one() {
    let sandbox = Sandbox::new();
    let empty = view_requests(&sandbox, "true");
    sandbox.sh("touch {1..3000}");
    // The last requests of a command can be cut off by its end.
    assert!(view_requests(&sandbox, "true") <= empty + 2);
}

#[test]
fn reading_many_small_files_takes_three_requests_for_each() {
    let sandbox = Sandbox::new();
    let wanted = sandbox.sh("for n in {1..600}; do seq $n >$n; done; cat {1..600} | cksum");
    let requests = view_requests(&sandbox, "cat {1..600} | cksum >$SCRATCH/sum");
    assert_eq!(sandbox.sh("cat $SCRATCH/sum"), wanted);
    // On a slow machine names expire meanwhile, which costs a few more.
    assert!(requests < 600 * 7 / 2, "{requests} requests");
}

#[test]
fn an_idle_node_does_not_run() {
    let sandbox = Sandbox::new();
    sandbox.run(&[], "touch file").ok();
    let pids = Vec::from_iter(sandbox.servers().into_iter().map(|(_, pid)| pid));
    let switches = || {
        let threads =
            pids.iter().flat_map(|pid| std::fs::read_dir(format!("/proc/{pid}/task")).unwrap());
        let counts = threads
            .map(|thread| std::fs::read(thread.unwrap().path().join("status")).unwrap_or_default());
        let is_count = |line: &&str| line.contains("ctxt_switches") || line.starts_with("State");
        Vec::from_iter(counts.map(|status| {
            String::from_utf8_lossy(&status).lines().filter(is_count).collect::<String>()
        }))
    };
    wait_until("no thread of the node runs for half a second", || {
        let before = switches();
        std::thread::sleep(std::time::Duration::from_millis(500));
        before == switches() && before.iter().all(|thread| !thread.contains("running"))
    });
}
