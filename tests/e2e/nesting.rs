//! `txn run` inside a transaction: children, and independent transactions by `--top`.

use std::os::unix::process::ExitStatusExt;

use libtx::{Outcome, Transaction, Vote};
use nix::sys::signal::Signal;

use crate::harness::toy::{Ask, Diary};
use crate::harness::{Case, Job, Sandbox, process, wait_until};

/// `child [OPTION]... SCRIPT` is `txn run`, at any depth.
const CHILD: &str =
    r#"child() { txn run "${@:1:$#-1}" -- bash -ec "${@: -1}"; }; export -f child hold"#;

fn start(sandbox: &Sandbox, script: &str) -> Job {
    sandbox.start_run(&[], &format!("{CHILD}\n{script}"))
}

fn pid_in(sandbox: &Sandbox, file: &str) -> i32 {
    sandbox.sh(&format!("cat $SCRATCH/{file}")).trim().parse().unwrap()
}

const SETUP: &str = "mkdir -p dir/inner; seq 3000 | tee edited deleted >dir/f; ln edited alias";
const WORK: &str = "echo more >>edited; rm deleted; mv dir moved; echo new >moved/new; \
                    chmod 600 moved/f; echo child >>own; ln own linked; ln -s own symlink";
const LOOK: &str = "find . -printf '%p %y %m\\n' | sort; find . -type f | sort | xargs cksum";

#[test]
fn a_committed_child_is_seen_at_once_and_commits_or_aborts_with_its_parent() {
    let nested = format!(
        "if grep -q fuse.txn /proc/self/mountinfo; then txn run -- sh -ec '{WORK}'; else {WORK}; fi"
    );
    Case::same(SETUP, &format!("echo parent >own; {LOOK}; {nested}; {LOOK}; echo last >>linked"));
}

#[test]
fn an_aborted_child_leaves_its_parent_as_it_was_in_every_volume() {
    let mut sandbox = Sandbox::new();
    let other = sandbox.add_other_file_system();
    sandbox.reset(SETUP);
    let script = format!(
        "{CHILD}; echo parent >own; before=$({LOOK})
         child -v dir '{WORK}; touch $OTHER/stray; exit 3' || echo $?
         [ \"$before\" = \"$({LOOK})\" ]; child 'touch $OTHER/kept'"
    );
    assert_eq!(sandbox.run(&["-v", ".", "-v", &other], &script).ok(), "3\n");
    assert_eq!(
        sandbox.sh("cat own; ls . $OTHER | xargs"),
        format!("parent\n.: alias deleted dir edited own {other}: kept\n")
    );
}

#[test]
fn a_child_covers_what_is_mounted_below_a_volume_as_its_parent_does() {
    let sandbox = Sandbox::with_own_mounts();
    sandbox.sh("mkdir rw ro; echo seen >$SCRATCH/file");
    sandbox.mount("-t tmpfs none volume/rw");
    sandbox.mount("--bind -o ro scratch volume/ro");
    let script = "child 'touch rw/no; cat ro/file; false' || child 'child \"touch rw/yes\"'";
    assert_eq!(start(&sandbox, script).wait().ok(), "seen\n");
    assert_eq!(sandbox.sh("ls rw"), "yes\n");
}

#[test]
fn what_a_child_cannot_be_is_refused_and_names_top() {
    let sandbox = Sandbox::new();
    for options in ["-v $SCRATCH", "-v ..", "-C $SCRATCH", "--keep", "--in 1"] {
        let script = format!("child {options} 'touch $SCRATCH/ran'");
        start(&sandbox, &script).wait().fails(125, &["--top"]);
    }
    assert_eq!(sandbox.sh("ls $SCRATCH"), "");
}

#[test]
fn a_commit_passes_locks_to_the_parent_and_an_abort_frees_them() {
    let sandbox = Sandbox::new();
    sandbox.sh("touch passed freed");
    let script = "child 'echo child >>passed'; child 'echo child >>freed; false' || hold done
                  child --lock-wait 0 'echo sibling >>passed'";
    let mut parent = start(&sandbox, script);
    let hold = sandbox.held(&mut parent, "done");
    sandbox.run(&["--lock-wait", "0"], "echo rival >>passed").fails(75, &["passed"]);
    sandbox.run(&["--lock-wait", "0"], "echo rival >>freed").ok();
    assert_eq!(sandbox.sh("cat passed"), "");
    hold.release();
    parent.wait().ok();
    assert_eq!(sandbox.sh("cat passed freed"), "child\nsibling\nrival\n");
}

#[test]
fn siblings_are_isolated_and_a_conflict_costs_only_the_child() {
    let sandbox = Sandbox::new();
    let script = "echo parent >shared; child 'echo first >>shared; touch one; hold first' &
                  hold parent; ls; child 'ls; cat shared; touch two'
                  child --lock-wait 0 'echo second >>shared' || echo $?
                  rm $SCRATCH/first.held; wait $!";
    let mut parent = start(&sandbox, script);
    let _first = sandbox.held(&mut parent, "first");
    let listed = sandbox.transactions();
    assert_eq!((listed.len(), &listed[1]["parent"]), (2, &listed[0]["id"]));
    sandbox.held(&mut parent, "parent").release();
    assert_eq!(parent.wait().ok(), "shared\nshared\nparent\n75\n");
    assert_eq!(sandbox.sh("ls; cat shared"), "one\nshared\ntwo\nparent\nfirst\n");
}

#[test]
fn children_nest_32_deep_and_no_deeper() {
    let sandbox = Sandbox::new();
    let script = r#"down() { echo $1 >>levels; child "down $(($1 + 1))" || echo $1 $?; }
                    export -f down; down 0"#;
    let run = start(&sandbox, script).wait().exits(0);
    assert_eq!(run.stdout, "32 125\n", "{}", run.report());
    assert!(run.stderr.contains("at most 32 deep"), "{}", run.report());
    assert_eq!(sandbox.sh("cat levels"), sandbox.sh("seq 0 32"));
    sandbox.assert_settles();
}

#[test]
fn the_commit_of_a_child_writes_nothing_to_the_log() {
    let sandbox = Sandbox::new();
    let log =
        || ["log_forces", "log_appends"].map(|name| sandbox.json("stats")[name].as_u64().unwrap());
    let before = log();
    let mut parent = start(&sandbox, "child 'touch a; child \"touch b\"'; hold done");
    let hold = sandbox.held(&mut parent, "done");
    assert_eq!(log(), before);
    hold.release();
    parent.wait().ok();
    assert!(log()[0] > before[0]);
}

#[test]
fn the_end_of_a_child_ends_its_processes_and_spares_those_of_its_parent() {
    let sandbox = Sandbox::new();
    let script = "sleep 1000 & echo $! >$SCRATCH/spared
                  child 'setsid sleep 1000 & echo $! >$SCRATCH/committed'
                  child 'setsid sleep 1000 & echo $! >$SCRATCH/aborted; false' || hold done";
    let mut parent = start(&sandbox, script);
    let hold = sandbox.held(&mut parent, "done");
    let alive =
        ["spared", "committed", "aborted"].map(|it| process::is_alive(pid_in(&sandbox, it)));
    assert_eq!(alive, [true, false, false]);
    hold.release();
    parent.wait().ok();
    sandbox.assert_settles();
}

#[test]
fn however_a_parent_ends_its_running_descendants_abort() {
    for end in ["abort", "kill", "tm", "fs", "commit"] {
        let sandbox = Sandbox::new();
        let script =
            "child 'touch done'; child 'touch no; child \"touch never; hold inner\"' & hold outer";
        let mut parent = start(&sandbox, script);
        let _inner = sandbox.held(&mut parent, "inner");
        let outer = sandbox.held(&mut parent, "outer");
        match end {
            "abort" => {
                drop(sandbox.txn(&["abort", &sandbox.transactions()[0]["id"].to_string()]).ok())
            }
            "kill" => process::kill(&[parent.pid()]),
            "commit" => outer.release(),
            server => process::kill(&[sandbox.pid_of(server)]),
        }
        let run = parent.wait();
        assert_eq!(run.status.success(), end == "commit", "{}", run.report());
        sandbox.assert_settles();
        assert_eq!(sandbox.sh("ls"), if end == "commit" { "done\n" } else { "" }, "{end}");
    }
}

#[test]
fn a_child_whose_commit_a_crash_cuts_off_says_that_it_aborted() {
    for victim in ["tm", "broker"] {
        let sandbox = Sandbox::new();
        let (node, connection) = (sandbox.node(), sandbox.connect());
        let parent = Transaction::begin(&node, &connection, "parent").unwrap();
        let child = Transaction::begin_child(&node, &connection, parent.tid(), "child").unwrap();
        let victim = sandbox.pid_of(victim);
        sandbox.arm("tm-promoted");
        let commit = std::thread::spawn(|| child.commit());
        let reached = sandbox.path("pauses/tm-promoted.reached");
        wait_until("it has promoted", || reached.exists());
        process::kill(&[victim]);
        std::fs::remove_file(reached).unwrap();
        assert!(matches!(commit.join().unwrap(), Ok(Outcome::Aborted(Some(_)))));
        assert!(matches!(parent.commit(), Ok(Outcome::Aborted(Some(_)))));
    }
}

#[test]
fn a_server_that_has_promoted_takes_part_in_the_parent() {
    for dies in [false, true] {
        let (sandbox, diary) = (Sandbox::new(), Diary::default());
        let (node, connection) = (sandbox.node(), sandbox.connect());
        let server = diary.two_phase(&sandbox, "toy", Vote::Recoverable);
        let parent = Transaction::begin(&node, &connection, "parent").unwrap();
        let child = Transaction::begin_child(&node, &connection, parent.tid(), "child").unwrap();
        connection.call::<()>("toy", Some(child.tid()), &Ask::Work).unwrap();
        assert_eq!(child.commit().unwrap(), Outcome::Committed);
        if dies {
            server.die();
            wait_until("the parent aborts", || parent.aborted().is_some());
        } else {
            assert_eq!(parent.commit().unwrap(), Outcome::Committed);
            assert_eq!(diary.of("toy"), ["promote", "prepare", "commit"]);
        }
    }
}

#[test]
fn top_sees_none_of_its_callers_changes_and_survives_its_abort() {
    let sandbox = Sandbox::new();
    let script = "touch caller; child 'child --top \"ls; touch top\"'; exit 3";
    assert_eq!(start(&sandbox, script).wait().exits(3).stdout, "");
    sandbox.run(&["--top"], "touch outside").ok();
    start(&sandbox, "mkdir new; cd new; child --top true")
        .wait()
        .fails(125, &["new", "outside the transaction"]);
    assert_eq!(sandbox.sh("ls"), "outside\ntop\n");
    sandbox.assert_settles();
}

#[test]
fn top_inherits_what_a_child_would_and_ends_as_its_command_did() {
    let sandbox = Sandbox::new();
    let script = r#"
        mkdir dir; cd dir; umask 027; ulimit -Sn 500; trap '' USR2; export ODD=$'\xff\n='
        big=$(printf %100000s); export A=$big B=$big
        for n in 3 4 5 $(seq 100 200); do eval "exec $n<<<$n"; done
        look='pwd; umask; ulimit -Sn; trap -p; ls /proc/self/fd | xargs
              cat - /dev/fd/0; echo "$ODD$A$B$1$2" | cksum; readlink /proc/self/fd/{3,4,5,200} >&2'
        for top in "" --top; do
            echo in | txn run -- txn run $top -- bash -c "$look" - "$big" "$big" >$SCRATCH/out$top 2>&1
        done
        diff $SCRATCH/out $SCRATCH/out--top; head -3 $SCRATCH/out--top"#;
    let directory = sandbox.path("volume/dir");
    assert_eq!(sandbox.sh(script), format!("{}\n0027\n500\n", directory.display()));
    start(&sandbox, "child --top 'exit 7'").wait().fails(7, &[]);
    let killed = start(&sandbox, "exec txn run --top -- sh -c 'kill -USR1 $$'").wait();
    assert_eq!(killed.status.signal(), Some(libc::SIGUSR1));
}

#[test]
fn top_gets_the_signals_of_its_proxy_and_outlives_it() {
    for code in [0, 1] {
        let sandbox = Sandbox::new();
        let script = format!(
            "txn run --top -- bash -c 'trap \"touch signalled; hold trapped\" USR1; hold top; touch late' &
             echo $! >$SCRATCH/proxy; hold caller; exit {code}"
        );
        let mut caller = start(&sandbox, &script);
        let top = sandbox.held(&mut caller, "top");
        let hold = sandbox.held(&mut caller, "caller");
        let proxy = pid_in(&sandbox, "proxy");
        process::signal(proxy, Signal::SIGUSR1);
        let trapped = sandbox.held(&mut caller, "trapped");
        hold.release();
        caller.wait().fails(code, &[]);
        assert!(!process::is_alive(proxy));
        top.release();
        trapped.release();
        sandbox.assert_settles();
        assert_eq!(sandbox.sh("ls"), "late\nsignalled\n");
    }
}

#[test]
fn a_parents_descriptor_reads_what_a_child_wrote_before_it_removed_the_file() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo old >existing");
    let script = "echo own >new; exec 3<existing 4<new
        child 'echo more | tee -a existing >>new; rm existing new'; cat <&3; cat <&4";
    assert_eq!(start(&sandbox, script).wait().ok(), "old\nmore\nown\nmore\n");
}
