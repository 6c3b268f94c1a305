//! Processes and nodes that die, and nodes that fall silent, at each step of a transaction on two.

use nix::sys::signal::Signal;

use super::Host;
use crate::harness::{Job, Pause, Sandbox, process, wait_until};

struct Pair {
    near: Sandbox,
    far: Host,
}

impl Pair {
    fn new() -> Self {
        let near = Sandbox::new();
        Self { far: Host::of(&near, "far"), near }
    }

    /// Moves a file from one node to the other, as far as the pause point `point` on `at`.
    fn move_until(&self, at: &Sandbox, point: &str) -> (Job, Pause) {
        self.near.sh("echo precious >file");
        self.far.sh("rm -f file");
        let script =
            format!("{} sh -c 'cat >file' <file; rm file; hold moved", self.far.run_as("far"));
        let mut job = self.near.start_run(&[], &script);
        let moved = self.near.held(&mut job, "moved");
        at.arm(point);
        moved.release();
        let pause = at.paused(&mut job, point);
        (job, pause)
    }

    /// Says whether the file has moved. It must be in exactly one place.
    #[track_caller]
    fn settle(&self) -> bool {
        [&self.near, &self.far].into_iter().for_each(|node| drop(node.txn(&["start"]).ok()));
        [&self.near, &self.far].into_iter().for_each(Sandbox::assert_settles);
        let [near, far] = [&self.near, &self.far].map(|node| node.sh("cat * 2>/dev/null || true"));
        assert_eq!(near.clone() + &far, "precious\n");
        near.is_empty()
    }

    /// Leaves the far node in doubt, and the near one down. Returns the number of the branch.
    fn leave_in_doubt(&self, has_committed: bool) -> String {
        let (job, pause) =
            self.move_until(&self.near, if has_committed { "tm-decided" } else { "cm-voted" });
        process::kill(&[self.near.node().pids(), vec![job.pid()]].concat());
        pause.release();
        self.far.await_state("in-doubt")
    }
}

fn kill_at_each(is_near: bool, points: &[&str]) {
    let (pair, mut outcomes) = (Pair::new(), Vec::new());
    let node: &Sandbox = if is_near { &pair.near } else { &pair.far };
    for (point, victim) in
        points.iter().flat_map(|point| ["all", "cm", "tm", "fs", "lm"].map(|it| (point, it)))
    {
        println!("{victim} at {point}");
        let pids = if victim == "all" {
            drop(node.servers());
            node.node().pids()
        } else {
            vec![node.pid_of(victim)]
        };
        let (job, pause) = pair.move_until(node, point);
        process::kill(&pids);
        pause.release();
        pair.far.txn(&["start"]).ok();
        let (run, has_moved) = (job.wait(), pair.settle());
        assert_eq!(run.status.code(), Some(if has_moved { 0 } else { 125 }), "{}", run.report());
        outcomes.push(has_moved);
    }
    assert!(outcomes.contains(&true) && outcomes.contains(&false));
}

#[test]
fn whatever_dies_on_the_coordinator_the_file_is_in_one_place_and_the_exit_code_says_which() {
    kill_at_each(true, &["tm-sealed", "cm-voted", "tm-voted", "tm-decided", "cm-committed"]);
}

#[test]
fn whatever_dies_on_the_peer_the_file_is_in_one_place_and_the_exit_code_says_which() {
    kill_at_each(
        false,
        &[
            "fs-prepared",
            "tm-voted",
            "cm-prepared",
            "cm-learned",
            "fs-applying",
            "fs-synced",
            "tm-finished",
        ],
    );
}

#[test]
fn a_peer_in_doubt_holds_its_files_across_a_restart_and_ends_as_the_coordinator_says() {
    let pair = Pair::new();
    for has_committed in [true, false] {
        let (far, number) = (&pair.far, pair.leave_in_doubt(has_committed));
        let write = || far.run(&["--lock-wait", "10ms"], "echo rival 2>/dev/null >file");
        write().fails(75, &[&format!("transaction {number}")]);
        far.txn(&["abort", &number]).fails(1, &["txn resolve"]);
        far.txn(&["stop"]).ok();
        far.txn(&["recover"]).fails(76, &["in doubt"]);
        write().fails(75, &[&format!("transaction {number}"), "waits for"]);
        far.sh("cd $SCRATCH; txn run -- touch unhindered; txn begin named; txn abort named");
        let listed = &far.transactions()[0];
        assert!(far.sh("txn list").contains(listed["peer"].as_str().unwrap()), "{listed}");
        assert_eq!(pair.settle(), has_committed);
    }
}

#[test]
fn an_operator_can_end_a_doubt_and_is_told_later_of_a_wrong_guess() {
    let pair = Pair::new();
    let (near, far) = (&pair.near, &pair.far);
    for (truth, guess) in
        [("commit", "commit"), ("abort", "abort"), ("commit", "abort"), ("abort", "commit")]
    {
        let number = pair.leave_in_doubt(truth == "commit");
        far.txn(&["resolve", &number, guess]).ok();
        assert_eq!(
            far.sh("ls; txn list; txn stop; txn start"),
            if guess == "commit" { "file\n" } else { "" }
        );
        if truth == guess {
            assert_eq!(pair.settle(), truth == "commit");
            continue;
        }
        near.txn(&["start"]).ok();
        assert_eq!(far.await_state("misjudged"), number);
        far.txn(&["recover"]).fails(76, &["txn resolve", truth]);
        if truth == "commit" {
            near.txn(&["recover"]).fails(76, &["on far", "`txn resolve` aborted"]);
        }
        far.txn(&["resolve", &number, guess]).fails(1, &["by hand"]);
        far.txn(&["resolve", &number, truth]).ok();
        near.txn(&["recover"]).ok();
        [near, far].into_iter().for_each(Sandbox::assert_settles);
    }
}

#[test]
fn a_commit_that_a_crash_left_half_applied_cannot_be_guessed_away() {
    let pair = Pair::new();
    let (job, pause) = pair.move_until(&pair.far, "fs-attached");
    process::kill(&[pair.near.node().pids(), pair.far.node().pids(), vec![job.pid()]].concat());
    pause.release();
    let number = pair.far.await_state("in-doubt");
    pair.far.txn(&["resolve", &number, "abort"]).fails(1, &["told to commit"]);
    assert!(pair.settle());
}

#[test]
fn a_commit_that_cannot_reach_a_peer_is_unfinished_and_finishes_by_itself() {
    let pair = Pair::new();
    let (job, pause) = pair.move_until(&pair.near, "tm-decided");
    process::kill(&pair.far.node().pids());
    pause.release();
    job.wait().fails(76, &["committed", "no word from far"]);
    assert!(pair.settle());
}

#[test]
fn a_commit_can_give_up_on_a_peer_that_has_been_removed() {
    let pair = Pair::new();
    let (job, pause) = pair.move_until(&pair.near, "tm-decided");
    process::kill(&pair.far.node().pids());
    pause.release();
    let near = &pair.near;
    near.txn(&["peer", "remove", "far"]).ok();
    job.wait().fails(76, &["removed", "txn resolve"]);
    near.txn(&["resolve", &near.only_transaction(), "commit"]).ok();
    near.assert_settles();
}

#[test]
fn remote_processes_end_with_the_caller_its_node_or_its_voice() {
    let Pair { near, far } = Pair::new();
    for victim in ["command", "node", "silence", "far node"] {
        let script = "touch file; setsid sleep 1000 & echo $! >$SCRATCH/pid; hold running";
        let mut job = near.start_run(&far.on("far"), script);
        let running = far.held(&mut job, "running");
        let (orphan, manager) =
            (far.sh("cat $SCRATCH/pid").trim().parse().unwrap(), near.pid_of("cm"));
        match victim {
            "command" => process::kill(&[job.pid()]),
            "node" => process::kill(&[near.node().pids(), vec![job.pid()]].concat()),
            "silence" => process::signal(manager, Signal::SIGSTOP),
            _ => process::kill(&far.node().pids()),
        }
        wait_until("the orphan is gone", || !process::is_alive(orphan));
        if victim == "silence" {
            process::signal(manager, Signal::SIGCONT);
        }
        assert!(!job.wait().status.success());
        running.release();
        far.assert_settles();
        assert_eq!(far.sh("ls"), "");
    }
}

#[test]
fn a_peer_that_is_lost_costs_only_the_child_unless_it_had_work_of_the_parents() {
    let Pair { near, far } = Pair::new();
    let run = far.run_as("far");
    let waits = "sh -c 'touch second $SCRATCH/running.held; sleep 1000' 2>/dev/null";
    for (earlier, code, left) in [("touch first", 125, ""), ("false", 0, "local\nthird\n")] {
        let script = format!(
            "{run} {earlier} || true; {run} {waits} || hold lost; touch local; {run} touch third"
        );
        let mut job = near.start_run(&[], &script);
        far.held(&mut job, "running").release();
        process::kill(&far.node().pids());
        far.txn(&["start"]).ok();
        if code == 0 {
            near.held(&mut job, "lost").release();
        }
        job.wait().fails(code, &[]);
        std::fs::remove_file(near.path("scratch/lost.held")).ok();
        assert_eq!(near.sh("ls") + &far.sh("ls"), left);
    }
}

/// The parent's branch is begun again under the second command, without the first one's work.
#[test]
fn a_peer_may_abort_its_branch_and_a_transaction_that_has_not_heard_never_commits() {
    let Pair { near, far } = Pair::new();
    let run = far.run_as("far");
    let script = format!("{run} touch first; hold between; {run} touch second");
    for _ in 0..5 {
        let mut job = near.start_run(&[], &script);
        let between = near.held(&mut job, "between");
        far.txn(&["abort", &far.only_transaction()]).ok();
        between.release();
        job.wait().fails(125, &["on far"]);
        far.assert_settles();
        assert_eq!(far.sh("ls"), "");
    }
}
