//! `txn make --on`. A recipe can tell where it runs by the node that is its ancestor.

use super::{assert_like_make, write, write_project};
use crate::harness::{Sandbox, process, wait_until};
use crate::peers::Host;

fn has_recipe(host: &Host) -> bool {
    host.transactions().iter().any(|it| it["command"].as_str().unwrap().contains("recipe"))
}

#[test]
fn a_build_on_peers_that_lack_its_directory_gives_the_same_files() {
    let sandbox = Sandbox::new();
    write_project(&sandbox);
    let (a, b) = (Host::of(&sandbox, "a"), Host::in_sandbox(Sandbox::with_own_mounts()));
    b.pair_with(&sandbox, "b");
    b.mount(&format!("-t tmpfs none {}", sandbox.path("").display()));
    assert_like_make(&sandbox, "--on a,b", "-s -j4");
    assert_like_make(&sandbox, "--on a,b --atomic", "-s -j4");
    for host in [&a, &b] {
        assert!(
            host.json("stats")["view_requests"] == 0
                && host.json("stats")["committed"].as_u64() >= Some(2)
        );
        host.assert_settles();
    }
    write(&sandbox, "sub/Makefile", "inner:\n>echo out; echo error >&2; touch $@\n>exit 4");
    write(&sandbox, "Makefile", "outer:\n>@echo first\n>$(MAKE) -C sub");
    let failed = sandbox.txn(&["make", "--on", "b", "--", "-s"]).exits(2);
    assert!(
        failed.stdout == "first\nout\n" && failed.stderr.starts_with("error\n"),
        "{}",
        failed.report()
    );
    assert_eq!(sandbox.sh("ls sub"), "Makefile\n");
    assert!(
        sandbox.json("servers").to_string().contains(r#""class":"one-phase","name":"scheduler""#)
    );
    sandbox.assert_settles();
}

#[test]
fn a_recipe_whose_machine_dies_runs_again_elsewhere() {
    for options in [&[][..], &["--atomic"]] {
        let sandbox = Sandbox::new();
        write(
            &sandbox,
            "Makefile",
            "file:\n>echo 1 >>$@\n>echo 2 >>$@; $(call hold,half); echo 3 >>$@",
        );
        let mut hosts = vec![Host::of(&sandbox, "a"), Host::of(&sandbox, "b")];
        let mut job = sandbox.start(&[&["txn", "make", "--on", "a,b"], options].concat());
        let mut dead = Vec::new();
        while !hosts.is_empty() {
            wait_until("a peer has it", || hosts.iter().any(has_recipe));
            let _half = sandbox.held(&mut job, "half");
            dead.push(hosts.remove(hosts.iter().position(has_recipe).unwrap()));
            dead[dead.len() - 1].kill_everything();
        }
        wait_until("it has ended here", || {
            sandbox.sh("rm -f $SCRATCH/half.held");
            !job.is_running()
        });
        assert_eq!(job.wait().exits(0).stderr.matches("elsewhere than on").count(), 2);
        assert_eq!(sandbox.sh("cat file"), "1\n2\n3\n");
        sandbox.assert_settles();
    }
}

#[test]
fn a_peer_gets_no_more_recipes_than_it_has_cores_and_none_outlives_the_build() {
    let sandbox = Sandbox::new();
    let (host, cores) =
        (Host::of(&sandbox, "a"), std::thread::available_parallelism().unwrap().get());
    let targets = String::from_iter((0..cores + 2).map(|number| format!("t{number} ")));
    write(&sandbox, "Makefile", &format!("all: {targets}\n{targets}:\n>$(call hold,$@); touch $@"));
    let job = sandbox.start(&["txn", "make", "--on", "a", "--", "-j"]);
    let held = || sandbox.sh("ls $SCRATCH").lines().count();
    wait_until("all have begun", || sandbox.transactions().len() == cores + 2 && held() >= cores);
    assert_eq!((held(), host.transactions().len()), (cores, cores));
    drop(job);
    sandbox.assert_settles();
    host.assert_settles();
    assert_eq!(sandbox.sh("ls"), "Makefile\n");
}

#[test]
fn a_build_outlives_its_scheduler_and_a_peers() {
    let sandbox = Sandbox::new();
    write(
        &sandbox,
        "Makefile",
        "last: first\n>touch $@\nfirst:\n>echo 1 >>$@; echo >>$$SCRATCH/runs; $(call hold,half); echo 2 >>$@",
    );
    let host = Host::of(&sandbox, "a");
    let mut job = sandbox.start(&["txn", "make", "--on", "a"]);
    for (node, attempts) in [(&sandbox, "1\n"), (&*host, "2\n")] {
        wait_until("it runs", || sandbox.sh("cat $SCRATCH/runs | wc -l") == attempts);
        process::kill(&[node.pid_of("scheduler")]);
    }
    wait_until("it runs here", || sandbox.sh("cat $SCRATCH/runs | wc -l") == "3\n");
    wait_until("it has ended", || {
        sandbox.sh("rm -f $SCRATCH/half.held");
        !job.is_running()
    });
    job.wait().ok();
    assert_eq!(sandbox.sh("cat first last"), "1\n2\n");
}

#[test]
fn a_build_outlives_its_schedulers_whole_node_but_not_txn_stop() {
    let sandbox = Sandbox::new();
    let recipe = "echo 1 >>$@; echo >>$$SCRATCH/runs; $(call hold,half); echo 2 >>$@";
    write(&sandbox, "sub/Makefile", &format!("file:\n>{recipe}"));
    write(&sandbox, "Makefile", &format!("file:\n>{recipe}\nrecursive:\n>$(MAKE) -C sub"));
    let host = Host::of(&sandbox, "a");
    let start = |target| {
        sandbox.sh("rm -f file $SCRATCH/half.held; : >$SCRATCH/runs");
        let mut job = sandbox.start(&["txn", "make", "--on", "a", target]);
        sandbox.held(&mut job, "half");
        job
    };
    for (target, made) in [("file", "file"), ("recursive", "sub/file")] {
        let mut job = start(target);
        process::kill(&sandbox.node().pids());
        wait_until("it runs again", || sandbox.sh("wc -l <$SCRATCH/runs") != "1\n");
        wait_until("it has ended", || {
            sandbox.sh("rm -f $SCRATCH/half.held");
            !job.is_running()
        });
        job.wait().fails(0, &["running this again, since the node died"]);
        assert_eq!(sandbox.sh(&format!("cat {made}")), "1\n2\n");
    }
    assert!(host.json("stats")["committed"].as_u64() >= Some(2));
    let job = start("file");
    sandbox.txn(&["stop"]).ok();
    job.wait().fails(2, &["`txn stop` was run"]);
    host.assert_settles();
}

#[test]
fn a_recipe_that_is_run_again_at_its_commit_does_not_wait_for_a_core() {
    let sandbox = Sandbox::new();
    let (_host, cores) =
        (Host::of(&sandbox, "a"), std::thread::available_parallelism().unwrap().get());
    let targets = String::from_iter((0..3 * cores).map(|number| format!("t{number} ")));
    write(&sandbox, "Makefile", &format!("all: {targets}\n{targets}:\n>$(call hold,$@); touch $@"));
    let mut job = sandbox.start(&["txn", "make", "--on", "a", "--", "-j"]);
    wait_until("the others wait", || {
        sandbox.transactions().len() == 3 * cores
            && sandbox.sh("ls $SCRATCH").lines().count() == cores
    });
    sandbox.arm("fs-preparing");
    sandbox.sh("rm $SCRATCH/*.held");
    let paused = sandbox.paused(&mut job, "fs-preparing");
    process::kill(&[sandbox.pid_of("fs")]);
    paused.release();
    wait_until("it has ended", || {
        sandbox.sh("rm -f $SCRATCH/*.held");
        !job.is_running()
    });
    job.wait().fails(0, &["running this again, since fs died"]);
    assert_eq!(sandbox.sh("ls t*").lines().count(), 3 * cores);
}

#[test]
fn the_cores_that_a_lost_nodes_scheduler_gave_out_go_to_other_builds() {
    let (lost, other) = (Sandbox::new(), Sandbox::new());
    let (host, cores) = (Host::of(&lost, "a"), std::thread::available_parallelism().unwrap().get());
    host.pair_with(&other, "a");
    let targets = String::from_iter((0..cores).map(|number| format!("t{number} ")));
    write(&lost, "Makefile", &format!("all: {targets}\n{targets}:\n>$(call hold,$@)"));
    write(&other, "Makefile", "file:\n>touch $@");
    let _first = lost.start(&["txn", "make", "--on", "a", "--", "-j"]);
    wait_until("it has all the cores", || lost.sh("ls $SCRATCH").lines().count() == cores);
    let second = other.start(&["txn", "make", "--on", "a"]);
    wait_until("it waits", || !other.transactions().is_empty());
    lost.kill_everything();
    assert_eq!(
        (second.wait().exits(0).stderr, other.sh("ls file")),
        (String::new(), "file\n".into())
    );
}
