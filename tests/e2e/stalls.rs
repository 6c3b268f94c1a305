//! What is slow holds up only those who need it.

use nix::sys::signal::Signal;

use crate::harness::{Sandbox, comes_true, process, wait_until};

#[test]
fn a_commit_that_is_being_applied_stalls_only_those_who_can_see_its_files() {
    for (is_linked, waiter) in [(false, "one"), (true, "two")] {
        let sandbox = Sandbox::new();
        sandbox.sh("mkdir one two; echo old | tee one/a one/b >two/b");
        sandbox.sh(if is_linked { "ln -f one/b two/b" } else { "" });
        sandbox.arm("fs-edited");
        let mut commit = sandbox.start_run(&["-C", "one"], "echo new >b; mv a c");
        let pause = sandbox.paused(&mut commit, "fs-edited");
        if !is_linked {
            for view in ["served", "overlay"] {
                sandbox.run(&["-C", "two", "--view", view], "cat b; touch done").ok();
            }
        }
        let mut reader = sandbox.start_run(&["-C", waiter], "cat b; ls ../one");
        wait_until("it has begun", || sandbox.transactions().len() == 2);
        sandbox.sh("for i in 1 2 3 4 5; do txn list; done");
        assert!(reader.is_running(), "it saw a commit between two steps");
        pause.release();
        commit.wait().ok();
        assert_eq!(reader.wait().ok(), "new\nb\nc\n");
    }
}

/// The volume is another node's mount, whose server is stopped.
#[test]
fn a_read_that_waits_for_its_volume_stalls_no_other_call() {
    let (slow, sandbox) = (Sandbox::new(), Sandbox::new());
    let point = slow.path("scratch/point");
    slow.sh("seq 100000 >file; mkdir $SCRATCH/point; txn mount . $SCRATCH/point");
    let script = r#"mkdir new; exec 3<file; cd new; hold ready
        tail -n 1 <&3 & hold reading
        echo other >own; read line <own; echo $line; hold served; wait; exit 9"#;
    let mut job = sandbox.start_run(&["-C", point.to_str().unwrap()], script);
    let ready = sandbox.held(&mut job, "ready");
    let server = slow.pid_of("fs");
    process::signal(server, Signal::SIGSTOP);
    ready.release();
    let reading = sandbox.held(&mut job, "reading");
    let threads = format!("cat /proc/{}/task/*/comm || true", sandbox.pid_of("fs"));
    let was_served = comes_true(|| sandbox.sh(&threads).contains("reader")) && {
        reading.release();
        comes_true(|| sandbox.path("scratch/served.held").exists())
    };
    process::signal(server, Signal::SIGCONT);
    assert!(was_served);
    sandbox.held(&mut job, "served").release();
    assert_eq!(job.wait().exits(9).stdout, "other\n100000\n");
    slow.sh("txn unmount $SCRATCH/point");
}
