//! `txn trace`, and the figures of use in `txn stats`.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::harness::{Job, Sandbox, process, wait_until};
use crate::peers::Host;

fn start_trace(sandbox: &Sandbox, options: &str) -> Job {
    let job = sandbox.start_sh(&format!("exec txn trace {options} 2>$SCRATCH/said"));
    let said = || std::fs::read_to_string(sandbox.path("scratch/said")).unwrap_or_default();
    wait_until("it traces", || said().contains("tracing"));
    job
}

fn interrupt(job: Job) -> String {
    process::signal(job.pid(), Signal::SIGINT);
    job.wait().ok()
}

/// One that reads, one that aborts, and one that changes files here and on a peer.
fn work(sandbox: &Sandbox, host: &Host) {
    sandbox.txn(&["run", "--", "ls"]).ok();
    sandbox.txn(&["run", "--", "false"]).fails(1, &[]);
    sandbox.run(&[], &format!("touch here; {} touch there # \x1b\"", host.run_as("far"))).ok();
}

#[test]
fn a_trace_tells_of_each_transactions_program_votes_forces_and_outcome() {
    let sandbox = Sandbox::new();
    let host = Host::of(&sandbox, "far");
    let jobs = [start_trace(&sandbox, ""), start_trace(&host, "")];
    work(&sandbox, &host);
    let [here, there] = jobs.map(|job| {
        Vec::from_iter(
            interrupt(job).lines().map(|line| serde_json::from_str::<Value>(line).unwrap()),
        )
    });
    let top = |all: &[Value], word: &str| {
        let is_it =
            |it: &&Value| it["parent"].is_null() && it["program"].as_str().unwrap().contains(word);
        all.iter().find(is_it).unwrap_or_else(|| panic!("no {word} in {all:?}")).clone()
    };
    let (read, failed, update) = (top(&here, "ls"), top(&here, "false"), top(&here, "touch here"));
    let vote = |service, vote| json!({"service": service, "vote": vote});
    let has =
        |story: &Value, field: &str, item: Value| story[field].as_array().unwrap().contains(&item);
    assert!(has(&read, "participants", vote("fs", "read-only")), "{read}");
    assert!(
        ["fs", "cm"].iter().all(|it| has(&update, "participants", vote(it, "recoverable"))),
        "{update}"
    );
    assert!(
        update["forces"].as_array().unwrap().iter().any(|it| it["service"] == "tm"),
        "{update}"
    );
    assert_eq!((&read["outcome"], &read["forces"]), (&json!("committed"), &json!([])));
    assert_eq!((&failed["outcome"], &update["outcome"]), (&json!("aborted"), &json!("committed")));
    assert_eq!((&update["peers"], &update["protocol"]), (&json!(["far"]), &json!("two-phase")));
    assert_eq!(top(&there, "touch")["origin"], update["tid"]);
}

#[test]
fn a_trace_outlives_the_managers_and_a_tracer_that_does_not_read_holds_nobody_up() {
    let sandbox = Sandbox::new();
    let job = start_trace(&sandbox, ">$SCRATCH/lines");
    process::signal(job.pid(), Signal::SIGSTOP);
    let scope = libtx::Scope::new("nothing").on(&sandbox.node());
    (0..6000).for_each(|_| scope.run(|_| Ok(())).unwrap());
    process::signal(job.pid(), Signal::SIGCONT);
    let comes = |word: &str, file: &str| {
        wait_until(word, || {
            sandbox
                .start_sh(&format!("txn run -- true {word}; grep -q {word} $SCRATCH/{file}"))
                .wait()
                .status
                .success()
        })
    };
    comes("missed", "said");
    process::kill(&[sandbox.pid_of("tm"), sandbox.pid_of("lm")]);
    comes("afterwards", "lines");
    sandbox.txn(&["stop"]).ok();
    job.wait().ok();
}

#[test]
fn a_timeline_has_slices_that_nest_on_each_track() {
    let sandbox = Sandbox::new();
    let host = Host::of(&sandbox, "far");
    sandbox.txn(&["trace", "--chrome", "missing/file"]).fails(1, &["cannot write to missing/file"]);
    let job = start_trace(&sandbox, "--chrome $SCRATCH/timeline");
    work(&sandbox, &host);
    assert_eq!(interrupt(job), "");
    let events: Vec<Value> = serde_json::from_str(&sandbox.sh("cat $SCRATCH/timeline")).unwrap();
    for name in ["ls", "false", "deciding", "finishing", "fs votes recoverable"] {
        assert!(events.iter().any(|it| it["name"] == name), "no {name} in {events:?}");
    }
    let span = |it: &Value| {
        Some((it["tid"].as_u64()?, it["ts"].as_u64()?, it["ts"].as_u64()? + it["dur"].as_u64()?))
    };
    let spans = Vec::from_iter(events.iter().filter_map(span));
    for (one, other) in spans.iter().flat_map(|one| spans.iter().map(move |other| (one, other))) {
        assert!(
            !(one.0 == other.0 && one.1 < other.1 && other.1 < one.2 && one.2 < other.2),
            "{one:?} {other:?}"
        );
    }
}

#[test]
fn the_figures_of_use_count_top_level_transactions_in_all_three_forms() {
    let sandbox = Sandbox::new();
    let host = Host::of(&sandbox, "far");
    assert_eq!(sandbox.json("stats")["usage"]["read_only_share"], Value::Null);
    work(&sandbox, &host);
    sandbox.txn(&["run", "--", "sleep", "0.2"]).ok();
    let usage = sandbox.json("stats")["usage"].clone();
    let figures =
        ["transactions", "updates", "read_only_share", "aborted_share"].map(|name| &usage[name]);
    assert_eq!(json!(figures), json!([4, 1, 0.5, 0.25]));
    assert_eq!(usage["machines"]["counts"], json!({"1": 3, "2": 1}));
    assert_eq!(usage["servers"]["counts"], json!({"2": 3, "3": 1}));
    assert!(usage["lifetime_us"]["p99"].as_u64() >= Some(200_000), "{usage}");
    assert!(sandbox.txn(&["stats"]).ok().contains("2 (50.0%)"));

    let text = sandbox.txn(&["stats", "--prometheus"]).ok();
    for line in [
        r#"txn_transactions_total{outcome="aborted"} 1"#,
        r#"txn_transaction_machines_bucket{le="1"} 3"#,
        "txn_transaction_lifetime_seconds_count 4",
    ] {
        assert!(text.lines().any(|it| it == line), "no {line} in {text}");
    }
}
