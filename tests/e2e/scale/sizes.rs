//! One transaction with many files, many bytes, many extents or many levels.

use std::thread;
use std::time::{Duration, Instant};

use super::outlast;
use crate::harness::{Sandbox, process, wait_until};

/// Runs a script outside any transaction, however long it takes.
#[track_caller]
fn sh(sandbox: &Sandbox, script: &str) -> String {
    outlast(sandbox.start_sh(script)).ok()
}

/// Starts `txn run`, kills the whole node when the commit reaches `point`, and recovers.
fn commit_through_a_crash(sandbox: &Sandbox, script: &str, point: &str) {
    sandbox.arm(point);
    let mut job = sandbox.start_run(&[], script);
    while job.is_running() && !sandbox.path(&format!("pauses/{point}.reached")).exists() {
        thread::sleep(Duration::from_millis(20));
    }
    let pause = sandbox.paused(&mut job, point);
    process::kill(&Vec::from_iter(sandbox.servers().into_iter().map(|(_, pid)| pid)));
    pause.release();
    outlast(job).ok();
}

/// Names have `width` bytes, and are all in one directory.
fn take_many_files_through_everything(count: usize, width: usize) {
    let sandbox = Sandbox::new();
    let each = |action: &str| {
        format!(
            r#"perl -e 'for $n (1..{count}) {{ $_ = sprintf "%0{width}d", $n; {action} or die "$_: $!" }}'"#
        )
    };
    let write =
        |mode, text| each(&format!(r#"open(F, "{mode}", $_) && print(F "{text}") && close F"#));
    let start = Instant::now();
    let check = |step: &str, text: &str| {
        println!("{count} files: {step} by {:.0?}", start.elapsed());
        assert_eq!(sh(&sandbox, "ls -f | wc -l"), format!("{}\n", count + 2), "after {step}");
        sh(&sandbox, &each(&format!(r#"open(F, "<", $_) && <F> eq "{text}""#)));
    };
    sandbox.sh("txn gc --set-max-size 100G");
    let log_bytes = || sandbox.json("stats")["log_bytes"].as_u64().unwrap();

    sh(&sandbox, &format!("txn run -- {}", write(">", "first $n")));
    check("created", "first $n");
    wait_until("the log is two files again", || log_bytes() <= 1 << 20);

    sh(&sandbox, &format!("txn run --keep=open -- {}", write("+<", "FIRST")));
    assert_eq!(sh(&sandbox, "txn stop; txn status open | grep -c ^modified"), format!("{count}\n"));
    sh(&sandbox, "txn commit open");
    check("edited as open work", "FIRST $n");
    sh(&sandbox, "txn undo; txn gc");
    check("undone", "first $n");

    commit_through_a_crash(&sandbox, "find . -type f -delete", "fs-stowed");
    assert_eq!(sh(&sandbox, "ls"), "");
    sh(&sandbox, "txn undo");
    check("removed through a crash, and undone", "first $n");
    sh(&sandbox, "txn gc");
    sandbox.assert_settles();
}

/// The names are long so that the plan takes more than a message, and more than a log segment.
#[test]
fn many_files_are_created_reviewed_edited_removed_recovered_and_undone() {
    take_many_files_through_everything(2000, 250);
}

/// Writes `count` separate ranges into a sparse file, which a child then copies by its holes.
fn write_many_extents(count: usize) {
    let sandbox = Sandbox::new();
    let write = |name: &str, offset| {
        format!(
            r#"perl -e 'open F, "+<", "{name}"; sysseek(F, $_ * 16384 + {offset}, 0), syswrite F, $_ for 1..{count}'"#
        )
    };
    sh(&sandbox, &format!("touch file; {}; cp file $SCRATCH/before", write("file", 0)));
    sh(&sandbox, &format!("cd $SCRATCH; cp before after; {}", write("after", 8192)));
    let script = format!("{}; cp file own; txn run -- cp file childs", write("file", 8192));
    outlast(sandbox.start_run(&[], &script)).ok();
    sh(&sandbox, "for name in file own childs; do cmp $name $SCRATCH/after; done");
    let blocks = sandbox.sh("stat -c %b own $SCRATCH/after");
    let [own, bare] = [0, 1].map(|line| blocks.lines().nth(line).unwrap().parse::<u64>().unwrap());
    assert!(own < bare + bare / 10, "the copy has lost its holes: {blocks}");
    sh(&sandbox, "txn undo; cmp file $SCRATCH/before");
}

#[test]
fn a_file_with_many_extents_is_edited_copied_and_undone() {
    write_many_extents(300);
}

fn go_deep(levels: usize) {
    let sandbox = Sandbox::new();
    let down = |step: &str, last: &str| {
        format!(r#"perl -e 'for (1..{levels}) {{ {step}; chdir "d" or die "$_: $!" }} {last}'"#)
    };
    let write = |text| format!(r#"open(F, ">>leaf") && print(F "{text}") && close F or die $!"#);
    let leaf = || sh(&sandbox, &down("", r#"open F, "leaf"; print <F>"#));
    sh(&sandbox, &format!("txn run -- {}", down(r#"mkdir "d""#, &write("one"))));
    sh(&sandbox, &format!("txn run --keep=open -- {}", down("", &write(" two"))));
    assert_eq!(sh(&sandbox, "txn status open | wc -l; txn commit open"), "1\n");
    assert_eq!(sh(&sandbox, "txn run -- rm -r d; ls; txn undo"), "");
    assert_eq!(leaf(), "one two");
    sh(&sandbox, "rm -r d");
}

#[test]
fn a_deep_tree_is_created_edited_removed_and_undone() {
    go_deep(300);
}

#[test]
fn a_directory_can_be_removed_only_after_the_last_of_its_files() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir full; touch full/{1..200}");
    let script = r#"perl -e 'unlink("full/$_"), rmdir "full" and print $_ for 1..200'"#;
    assert_eq!(sandbox.run(&[], script).ok() + &sandbox.sh("ls"), "200");
}

mod long {
    use super::*;

    #[test]
    #[ignore = "long"]
    fn a_million_files() {
        take_many_files_through_everything(1_000_000, 16);
    }

    #[test]
    #[ignore = "long"]
    fn a_hundred_thousand_extents() {
        write_many_extents(100_000);
    }

    #[test]
    #[ignore = "long"]
    fn five_thousand_levels() {
        go_deep(5000);
    }

    #[test]
    #[ignore = "long"]
    fn ten_gib() {
        let sandbox = Sandbox::new();
        // Every MiB differs from every other.
        let stream = r#"perl -e 'print pack("N", $_) x 262144 for 1..10240'"#;
        sh(&sandbox, &format!("{stream} | txn run -- dd of=big bs=1M iflag=fullblock"));
        sh(&sandbox, &format!("{stream} | cmp - big"));
        assert_eq!(sandbox.sh("stat -c %s big"), format!("{}\n", 10u64 << 30));
        let peak = |(_, pid): (String, i32)| process::number(pid, "status", "VmHWM");
        let kib: u64 = sandbox.servers().into_iter().map(peak).sum();
        println!("10 GiB: the node's peak is {kib} KiB");
    }
}
