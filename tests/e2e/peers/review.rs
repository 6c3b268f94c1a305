//! `status`, `diff`, `log` and `undo`, for a transaction on a chain of three nodes.

use super::Host;
use crate::harness::Sandbox;

struct Chain {
    near: Sandbox,
    middle: Host,
    last: Host,
}

impl Chain {
    fn new() -> Self {
        let near = Sandbox::new();
        let (middle, last) = (Host::of(&near, "middle"), Host::new());
        last.pair_with(&middle, "last");
        let chain = Self { near, middle, last };
        chain.each("echo old >file");
        chain
    }

    fn each(&self, script: &str) -> [String; 3] {
        [&self.near, &self.middle, &self.last].map(|node| node.sh(script))
    }

    /// Changes the file on the two peers.
    fn edit(&self) -> String {
        let (middle, last) = (self.middle.run_as("middle"), self.last.run_as("last"));
        format!("{middle} sh -ec \"echo new >file; {last} sh -c 'echo new >file'\"")
    }
}

#[test]
fn status_diff_and_a_dry_run_show_every_node() {
    let chain = Chain::new();
    let (near, middle, last) = (&chain.near, &chain.middle.volume, &chain.last.volume);
    let script = format!("echo new >file; {}", chain.edit());
    let wanted = format!(
        "modified  file\nmodified  middle:{middle}/file\nmodified  middle:last:{last}/file\n"
    );
    assert_eq!(near.run(&["--dry-run"], &script).exits(0).stderr, wanted);

    let mut job = near.start_run(&[], &format!("{script}; hold done; false"));
    let done = near.held(&mut job, "done");
    let number = near.only_transaction();
    assert_eq!(near.sh(&format!("txn status {number}")), wanted);
    let patch = near.sh(&format!("txn diff {number} | grep '^+'"));
    let wanted = format!(
        "+++ b/file\n+new\n+++ b/middle:{middle}/file\n+new\n+++ b/middle:last:{last}/file\n+new\n"
    );
    assert_eq!(patch, wanted);
    done.release();
    job.wait().fails(1, &[]);
    assert_eq!(chain.each("cat file"), ["old\n"; 3]);

    let mut job = near.start_run(&chain.middle.on("middle"), "mv file moved; hold done");
    let done = chain.middle.held(&mut job, "done");
    let status = near.sh(&format!("txn status {}", near.only_transaction()));
    assert_eq!(status, format!("renamed  middle:{middle}/file -> middle:{middle}/moved\n"));
    done.release();
    job.wait().ok();
}

#[test]
fn an_undo_takes_a_commit_back_on_every_node_or_on_none() {
    let chain = Chain::new();
    let near = &chain.near;
    near.run(&[], &format!("echo new >file; {}", chain.edit())).ok();
    assert_eq!(near.json("log")[0]["peers"][0], "middle");
    near.sh("txn stop; txn undo");
    assert_eq!(chain.each("cat file"), ["old\n"; 3]);
    near.sh("txn undo");
    assert_eq!(chain.each("cat file"), ["new\n"; 3]);

    chain.last.sh("echo outside >>file");
    near.txn(&["undo"]).fails(75, &["on middle: on last", "file"]);
    chain.last.txn(&["stop"]).ok();
    near.txn(&["undo"]).fails(1, &["on middle", "last"]);
    assert_eq!(chain.each("cat file"), ["new\n", "new\n", "new\noutside\n"]);
}

#[test]
fn a_commit_that_changed_only_peers_is_in_the_log_until_it_is_collected() {
    let chain = Chain::new();
    let near = &chain.near;
    near.sh(&format!("txn run -- touch earlier; {}; txn undo", chain.edit()));
    assert_eq!(
        (chain.each("cat file"), near.sh("ls")),
        (["old\n"; 3].map(String::from), "earlier\nfile\n".into())
    );
    let log = near.json("log");
    assert_eq!((&log[1]["undone_by"], log.as_array().unwrap().len()), (&log[0]["id"], 3));
    assert!(near.sh("txn log").contains("[middle] txn undo"));
    chain.middle.sh("txn gc");
    near.txn(&["undo"]).fails(75, &["on middle", "left history"]);
    assert_eq!(near.sh("txn gc >/dev/null; txn log"), "");
}

#[test]
fn open_work_cannot_reach_a_peer_whose_part_would_commit_unreviewed() {
    let chain = Chain::new();
    chain.near.run(&["--keep=work"], &chain.edit()).fails(125, &["open work", "--ask"]);
    chain.near.run(&["--in", "work"], &chain.edit()).fails(125, &["open work"]);
    assert_eq!(chain.each("cat file"), ["old\n"; 3]);
}
