//! Low limits on open files, for the node and for the command.

use crate::harness::{Sandbox, wait_until};

/// Opens each of `files` in `mode`, and has the test look while all are open.
fn hold_open(files: &str, mode: &str) -> String {
    format!(
        r#"export -f hold; perl -e '
            for $name (@ARGV) {{ open $open{{$name}}, "{mode}", $name or last }}
            system "bash", "-c", "hold full"; syswrite $_, "written\n" for values %open' {files}"#
    )
}

#[test]
fn a_command_with_any_limit_commits_or_says_what_is_short() {
    let sandbox = Sandbox::new();
    sandbox.txn(&["start"]).ok();
    let mut committed = Vec::new();
    for (kind, limit) in (4..=24).map(|limit| (["-n", "-Sn"][limit % 2], limit)) {
        let script = format!("ulimit {kind} {limit}; exec txn run -- cp /proc/self/limits made");
        let run = sandbox.start_sh(&script).wait();
        if run.status.success() {
            assert_eq!(
                sandbox.sh("awk '/open files/ { print $4 }' made; rm -f made"),
                format!("{limit}\n")
            );
            committed.push(limit);
        } else {
            run.fails(125, &["Too many open files", "ulimit -n"]);
            assert_eq!(sandbox.sh("ls"), "");
        }
    }
    assert!(committed.ends_with(&[23, 24]) && !committed.contains(&4), "{committed:?}");
    sandbox.assert_settles();
}

#[test]
fn a_command_may_write_more_files_at_once_than_the_server_may_open() {
    let sandbox = Sandbox::new();
    sandbox.sh("ulimit -n 256; txn start");
    // A client keeps this node from being replaced by one with our limit.
    let _client = sandbox.connect();
    let mut job = sandbox.start_run(&[], &hold_open("$(seq 400)", ">"));
    let hold = sandbox.held(&mut job, "full");
    sandbox.run(&[], "mkdir -p a/b; echo other >a/b/c").ok();
    hold.release();
    job.wait().ok();
    assert_eq!(sandbox.sh("cat $(seq 400) a/b/c | uniq -c | xargs"), "400 written 1 other\n");
}

#[test]
fn a_command_that_reads_more_files_at_once_than_the_server_may_open_fails_alone() {
    let sandbox = Sandbox::new();
    sandbox.sh("seq 400 | split -l 1 -a 3 -d - old; ulimit -n 256; txn start");
    let (_client, node) = (sandbox.connect(), sandbox.servers());
    let work = "mkdir dir{1..40}; for dir in dir*; do echo new >$dir/file; done; hold open; cat old000 >copy";
    let mut bystander = sandbox.start_run(&[], work);
    let open = sandbox.held(&mut bystander, "open");
    let mut greedy = sandbox.start_run(&[], &format!("touch lost; {}", hold_open("old*", "<")));
    let full = sandbox.held(&mut greedy, "full");
    open.release();
    bystander.wait().ok();
    sandbox.run(&[], "cat old001 >>copy").ok();
    full.release();
    greedy.wait().fails(125, &["too many open files", "ulimit -Hn", "txn stop"]);
    assert_eq!(sandbox.sh("cat copy dir*/file | uniq | xargs; [ ! -e lost ]"), "1 2 new\n");
    assert_eq!(sandbox.servers(), node);
    sandbox.sh("txn stop");
    sandbox.run(&[], r#"perl -e 'open $open{$_}, "<", $_ or die for @ARGV' old*"#).ok();
}

#[test]
fn a_node_that_is_full_refuses_new_transactions_and_commits_those_that_it_has() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir v{1..60}; ulimit -n 256; txn start");
    let (_client, node) = (sandbox.connect(), sandbox.servers());
    let volumes: Vec<String> = (1..=60).map(|number| format!("-vv{number}")).collect();
    let volumes: Vec<&str> = volumes.iter().map(String::as_str).collect();
    let mut admitted = Vec::new();
    let refused = loop {
        let name = admitted.len().to_string();
        let mut job = sandbox.start_run(&volumes, &format!("hold {name}; touch v1/{name}"));
        let held = sandbox.path(&format!("scratch/{name}.held"));
        wait_until("it runs or is refused", || held.exists() || !job.is_running());
        if !held.exists() {
            break job.wait();
        }
        admitted.push((sandbox.held(&mut job, &name), job));
        assert!(admitted.len() < 5, "it holds more volumes than it may open");
    };
    refused.fails(125, &["too many open files", "ulimit -Hn"]);
    let count = admitted.len();
    for (hold, job) in admitted {
        hold.release();
        job.wait().ok();
    }
    assert!(count > 0 && sandbox.sh("ls v1 | wc -l") == format!("{count}\n"));
    assert_eq!(sandbox.servers(), node);
}
