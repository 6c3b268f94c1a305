//! Which directories a transaction covers, and what it does when one is full or cannot be written.

use crate::harness::{Case, Sandbox};

#[test]
fn volumes_on_different_file_systems_commit_and_abort_as_one() {
    let mut sandbox = Sandbox::new();
    let other = sandbox.add_other_file_system();
    sandbox.sh(r#"mkdir dir; echo here >dir/file; echo there >"$OTHER/file""#);
    let before = [sandbox.tree(), sandbox.tree_at(&other)];
    let script = r#"mv dir "$OTHER/"; echo more >>"$OTHER/file"; cp "$OTHER/file" copy
                    if ln copy "$OTHER/link" 2>/dev/null; then exit 9; fi"#;
    let options = ["-v", ".", "-v", &other];
    sandbox.run(&options, &format!("{script}; exit 1")).fails(1, &[]);
    sandbox.tree().assert_untouched_since(&before[0]);
    sandbox.tree_at(&other).assert_untouched_since(&before[1]);
    sandbox.run(&options, script).ok();
    assert_eq!(
        sandbox.sh(r#"ls -A; cat copy; cd "$OTHER"; ls -A; cat dir/file file"#),
        "copy\nthere\nmore\ndir\nfile\nhere\nthere\nmore\n"
    );
}

#[test]
fn a_commit_is_exact_when_the_state_is_on_another_mount() {
    let sandbox = Sandbox::with_own_mounts();
    sandbox.mount("-t tmpfs tmpfs volume");
    Case {
        setup: "mkdir -p old/sub; seq 999 | tee edited replaced >old/sub/file",
        script: "mkdir -p new/sub; seq 5000 >new/sub/a; ln new/sub/a b; truncate -s 20M sparse
                 ln -s b link; mkfifo pipe; touch -d @5.25 b new/sub; chmod 500 new/sub
                 echo x >>edited; sed -i 1d replaced; mv old/sub new/moved; rmdir old",
        ..Case::default()
    }
    .check_in(&sandbox);
}

#[test]
fn only_the_named_volumes_are_covered() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir a b; ln -s b link");
    sandbox.run(&["-v", "a", "-v", "link"], "touch a/x b/x uncovered; exit 1").fails(1, &[]);
    assert_eq!(sandbox.sh("find . -type f"), "./uncovered\n");
}

#[test]
fn overlapping_volumes_and_shared_files_are_seen_as_one() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p a/inner b; echo 1 >a/inner/file; ln a/inner/file b/file");
    let options = ["-v", "a/inner", "-v", "a", "-v", "b", "-v", "a"];
    let script = "echo 2 >>a/inner/file; echo 3 >>b/file; cat a/inner/file";
    assert_eq!(sandbox.run(&options, script).ok(), "1\n2\n3\n");
    assert_eq!(sandbox.sh("cat b/file; stat -c %h b/file"), "1\n2\n3\n2\n");
}

#[test]
fn the_nodes_state_may_lie_inside_the_volume() {
    let sandbox = Sandbox::new();
    let options = ["-v", ".."];
    sandbox.run(&options, "touch aborted; txn list >/dev/null; exit 7").fails(7, &[]);
    sandbox.run(&options, "touch committed").ok();
    assert_eq!(sandbox.sh("ls"), "committed\n");
}

#[test]
fn a_file_system_below_a_volume_is_covered_or_refused_by_name() {
    let sandbox = Sandbox::with_own_mounts();
    sandbox.sh("mkdir 'sub mount'");
    sandbox.mount("-t tmpfs tmpfs 'volume/sub mount'");
    sandbox.sh("echo below >'sub mount/file'");
    let before = sandbox.tree();
    let script = "cat sub*/file; echo more | tee -a sub*/file >top";
    let aborted = sandbox.run(&[], &format!("{script}; exit 1"));
    sandbox.tree().assert_untouched_since(&before);
    if aborted.status.code() == Some(125) {
        return aborted.fails(125, &["sub mount"]);
    }
    assert_eq!(aborted.exits(1).stdout, "below\n");
    sandbox.run(&[], script).ok();
    assert_eq!(sandbox.sh("cat sub*/file top"), "below\nmore\nmore\n");
}

#[test]
fn a_file_mounted_below_a_volume_is_never_hidden_or_written_untransacted() {
    let sandbox = Sandbox::with_own_mounts();
    sandbox.sh(r#"echo hidden >config; echo mounted >"$SCRATCH/config""#);
    sandbox.mount("--bind scratch/config volume/config");
    let run = sandbox.run(&[], "cat config; echo more >>config; exit 1");
    assert_eq!(sandbox.sh("cat config"), "mounted\n");
    match run.status.code() {
        Some(125) => run.fails(125, &["config"]),
        _ => assert_eq!(run.exits(1).stdout, "mounted\n"),
    }
}

/// The main volume, and a second one that holds only 2 MiB and 64 files.
fn with_a_small_volume() -> Sandbox {
    let sandbox = Sandbox::with_own_mounts();
    sandbox.sh("mkdir ../small");
    sandbox.mount("-t tmpfs -o size=2m,nr_inodes=64 tmpfs small");
    sandbox.sh("echo old | tee file >../small/file; truncate -s 8M ../small/sparse");
    sandbox
}

const BOTH: &[&str] = &["-v", ".", "-v", "../small"];

#[test]
fn a_commit_that_does_not_fit_fails_before_anything_is_changed() {
    let sandbox = with_a_small_volume();
    let before = [sandbox.tree(), sandbox.tree_at("small")];
    for too_much in [
        "yes | head -c 4M >../small/new",
        "yes | head -c 4M >>../small/file",
        "yes | head -c 4M | dd of=../small/sparse conv=notrunc status=none",
        "mkdir ../small/d{1..100}",
    ] {
        sandbox
            .run(BOTH, &format!("echo new >file; {too_much}"))
            .fails(125, &["No space", "small"]);
        sandbox.tree().assert_untouched_since(&before[0]);
        sandbox.tree_at("small").assert_untouched_since(&before[1]);
    }
    sandbox.run(BOTH, "yes | head -c 1M >../small/fits").ok();
}

#[test]
fn the_space_for_a_commit_is_its_own_once_it_is_decided() {
    let sandbox = with_a_small_volume();
    sandbox.arm("tm-decided");
    let script = "yes | head -c 300K | tee ../small/new >>../small/file; mkdir ../small/dir";
    let mut job = sandbox.start_run(BOTH, script);
    let pause = sandbox.paused(&mut job, "tm-decided");
    sandbox.start_sh("cat /dev/zero >../small/filler").wait().fails(1, &["No space"]);
    pause.release();
    job.wait().ok();
    assert_eq!(sandbox.sh("cd ../small; stat -c %s new file; ls -d dir"), "307200\n307204\ndir\n");
}

#[test]
fn a_volume_that_turns_read_only_fails_the_whole_commit() {
    let sandbox = Sandbox::with_own_mounts();
    sandbox.sh("mkdir ../small");
    sandbox.mount("-t tmpfs tmpfs small");
    let before = [sandbox.tree(), sandbox.tree_at("small")];
    let mut job = sandbox.start_run(BOTH, "touch new ../small/new; hold done");
    let hold = sandbox.held(&mut job, "done");
    sandbox.mount("--options-mode ignore -o remount,bind,ro small");
    hold.release();
    job.wait().fails(125, &["Read-only", "small"]);
    sandbox.tree().assert_untouched_since(&before[0]);
    sandbox.tree_at("small").assert_untouched_since(&before[1]);
}

#[test]
fn a_full_state_directory_fails_the_write_and_loses_nothing() {
    let sandbox = Sandbox::with_own_mounts();
    sandbox.sh("mkdir ../state; echo old >file");
    sandbox.mount("-t tmpfs -o size=96m,mode=700 tmpfs state");
    let before = sandbox.tree();
    let run =
        sandbox.run(&[], "echo new >file; dd if=/dev/urandom of=big bs=1M count=128 conv=fsync");
    assert!(!run.status.success() && run.stderr.contains("No space"), "{}", run.report());
    sandbox.tree().assert_untouched_since(&before);
    sandbox.run(&[], "echo new >file").ok();
    // The harness cannot reach this node's socket, which is in the other namespace.
    sandbox.txn(&["stop"]).ok();
}
