//! Past each limit, txn refuses at once, with cause and remedy.

use std::path::Path;
use std::{env, fs, thread};

use libtx::wire::{MAX_BODY_BYTES, MAX_DESCRIPTORS};
use libtx::{Error, Node, Refusal, Transaction};

use crate::harness::{Sandbox, wait_until};

const TOO_MANY: &[&str] = &["at most 100 paths", "split the work", "TXN_MAX_PATHS"];

/// `fill PREFIX COUNT` makes files until one is refused, and prints how many it made.
const FILL: &str = r#"fill() { for ((i = 0; i < $2; i++)); do true >$1$i || break; done; echo $i; }
                      export -f fill"#;

fn with_100_paths() -> Sandbox {
    let mut sandbox = Sandbox::new();
    sandbox.set("TXN_MAX_PATHS", "100");
    sandbox
}

#[test]
fn the_call_that_names_one_path_too_many_fails_and_nothing_commits() {
    let sandbox = with_100_paths();
    for (script, made) in [("fill file 500", "100\n"), ("mkdir new; fill new/file 500", "99\n")] {
        let run = sandbox.run(&[], &format!("{FILL}; {script}"));
        assert_eq!(run.stdout, made);
        run.fails(125, &[TOO_MANY, &["Disk quota exceeded"]].concat());
    }
    sandbox.run(&[], "for i in {0..100}; do [ ! -e $i ]; done").fails(125, TOO_MANY);
    assert_eq!(sandbox.sh("ls"), "");

    assert_eq!(sandbox.run(&[], &format!("{FILL}; fill file 100")).ok(), "100\n");
    assert_eq!(sandbox.sh("ls | wc -l"), "100\n");
    let passing = "mkdir new; for i in {1..150}; do true >new/$i; unlink new/$i; done";
    sandbox.run(&[], passing).ok();
}

#[test]
fn a_child_or_a_step_with_too_many_paths_leaves_the_work_around_it() {
    let sandbox = with_100_paths();
    let nested = "fill outer 60; txn run -- bash -c 'fill inner 60' || echo $?";
    assert_eq!(sandbox.run(&[], &format!("{FILL}; {nested}")).ok(), "60\n40\n125\n");
    assert_eq!(sandbox.sh("ls | wc -l; rm outer*; ls"), "60\n");

    sandbox.run(&["--keep=open"], &format!("{FILL}; fill first 60")).ok();
    let step = sandbox.run(&["--in", "open"], &format!("{FILL}; fill second 60"));
    assert_eq!(step.stdout, "40\n");
    step.fails(125, TOO_MANY);
    sandbox.txn(&["commit", "open"]).ok();
    assert_eq!(sandbox.sh("ls | wc -l; rm first*; ls"), "60\n");
}

/// Begins as many transactions as one process may have.
fn take_a_share(node: &Node) -> Vec<Transaction> {
    let connection = node.connect().unwrap();
    let begin = || Transaction::begin(node, &connection, "");
    let share = (0..4096).map(|_| begin().unwrap()).collect();
    assert!(begin().is_err_and(|refusal| refusal.to_string().contains("already has")));
    share
}

#[test]
fn one_open_transaction_too_many_is_refused_before_its_command_runs() {
    // It takes four processes to fill a node, so the test runs three copies of itself.
    const HOLDER: &str = "TXN_TEST_HOLDER";
    if let Some(sign) = env::var_os(HOLDER) {
        let _share = take_a_share(&Node::from_env().unwrap());
        fs::write(&sign, "").unwrap();
        return wait_until("it is let go", || !Path::new(&sign).exists());
    }
    let sandbox = Sandbox::new();
    let _connection = sandbox.connect();
    let mut open = take_a_share(&sandbox.node());
    let (program, test) = (env::current_exe().unwrap(), thread::current());
    let hold = |name| {
        let sign = sandbox.path(name);
        let setting = format!("{HOLDER}={}", sign.display());
        let words = ["env", &setting, program.to_str().unwrap(), "--exact", test.name().unwrap()];
        (sandbox.start(&words), sign)
    };
    let holders = ["scratch/1", "scratch/2", "scratch/3"].map(hold);
    wait_until("the node is full", || holders.iter().all(|(_, sign)| sign.exists()));
    let script = r#"echo ran >>"$SCRATCH/runs"; echo done >file"#;
    sandbox.run(&[], script).fails(125, &["already has 16384 transactions", "wait for some"]);
    assert_eq!(sandbox.sh(r#"ls . "$SCRATCH" | grep -c -e runs -e file || true"#), "0\n");

    open.pop().unwrap().abort();
    wait_until("there is room again", || sandbox.run(&[], script).status.success());
    assert_eq!(sandbox.sh(r#"cat file "$SCRATCH/runs""#), "done\nran\n");
    sandbox.txn(&["stop"]).ok();
}

#[test]
fn a_message_that_is_too_large_is_refused_and_its_connection_lives() {
    let sandbox = Sandbox::new();
    let connection = sandbox.connect();
    // Its length takes three bytes.
    let call = |bytes: usize| connection.call::<()>("lm", None, &"x".repeat(bytes - 3));
    assert!(matches!(call(MAX_BODY_BYTES + 1), Err(Error::Refused(Refusal::TooLarge))));
    assert!(matches!(call(MAX_BODY_BYTES), Err(Error::Failed(_))), "lm itself rejects it");
}

#[test]
fn hundreds_of_volumes_commit_and_more_than_a_message_can_name_are_refused() {
    let sandbox = Sandbox::new();
    let run = |count| {
        let script = format!(
            r#"names=($(seq -f %0200g {count})); mkdir -p "${{names[@]}}"
               txn run "${{names[@]/#/-v}}" -- bash -c 'echo ran; for name; do echo >$name/file; done' \
                   - "${{names[@]}}""#
        );
        sandbox.start_sh(&script).wait()
    };
    let refused = run(700);
    assert_eq!(refused.stdout, "");
    refused.fails(125, &["700 volumes", "a directory that holds"]);
    assert_eq!(run(300).ok(), "ran\n");
    assert_eq!(sandbox.sh("ls */file | wc -l; txn undo; find . -name file"), "300\n");
}

#[test]
fn one_file_system_too_many_is_refused_before_the_command_runs() {
    let sandbox = Sandbox::with_own_mounts();
    let mount = |number| {
        let point = sandbox.path(&format!("volume/{number}"));
        sandbox.as_mounter(&format!("mkdir {0} && mount -n -t tmpfs none {0}", point.display()));
    };
    (1..MAX_DESCRIPTORS).for_each(mount);
    let script = "for name in *; do echo line >>$name/file; done";
    sandbox.run(&[], script).ok();
    mount(MAX_DESCRIPTORS);
    sandbox.run(&[], script).fails(125, &["span 65 file systems", "name smaller directories"]);
    assert_eq!(sandbox.sh("cat */file | wc -l"), "63\n");
}

mod long {
    use super::super::outlast;
    use super::*;

    #[test]
    #[ignore = "long"]
    fn a_transaction_can_name_ten_million_paths_and_no_more() {
        let sandbox = Sandbox::new();
        let script = r#"perl -e '$n = 0; $n++ while !-e $n && $!{ENOENT}; print $n'"#;
        let run = outlast(sandbox.start_run(&[], script));
        assert_eq!(run.stdout, "10000000");
        run.fails(125, &["at most 10000000 paths"]);
    }
}
