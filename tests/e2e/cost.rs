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
