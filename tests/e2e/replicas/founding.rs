//! Making a volume, changing its replicas, and what cannot go with one.

use super::*;

#[test]
fn a_volume_is_founded_by_all_its_replicas_on_files_that_do_not_differ() {
    let hosts @ [a, b, c] = &three();
    let client = Client::of(hosts);
    a.sh("echo one >f");
    b.sh("echo two >f");
    client.attempt("true").fails(125, &["a and b differ"]);
    b.sh("echo one >f");
    c.txn(&["stop"]).ok();
    client.attempt("true").fails(125, &["all of them if it is new", "c at"]);
    c.txn(&["start"]).ok();
    let finished = client.attempt("cat f").exits(0);
    assert_eq!([finished.stdout, finished.stderr, c.sh("cat f")], ["one\n", "", "one\n"]);

    assert!(!client.txn(&["gc"]).ok().starts_with("freed 0"));
    assert_eq!(client.sh("ls -A $TXN_HOME/copies $SCRATCH/window | grep -cv :"), "1\n");
    let mut job = client.start_in(&[], "hold in; cat f");
    let held = client.held(&mut job, "in");
    client.txn(&["gc"]).ok();
    held.release();
    assert_eq!(job.wait().ok(), "one\n");
    assert_eq!(client.json("log"), serde_json::json!([]));
}

#[test]
fn a_new_replica_takes_the_place_of_a_lost_one_which_then_has_no_vote() {
    let hosts @ [a, b, c] = &three();
    let (mut client, old) = (Client::of(hosts), Client::of(hosts));
    client.does("echo 1 >n");
    await_all(hosts, "cat n", "1\n");
    c.kill_everything();
    client.does("touch owed");
    let d = Host::of(&client, "d");
    client.name(&[("a", a), ("b", b), ("d", &d)]);
    d.sh("touch precious");
    assert!(client.attempt("true").exits(0).stderr.contains("no replica that this node knows of"));
    d.sh("rm precious");
    assert!(client.attempt("echo 2 >n").exits(0).stderr.contains("now those on a,b,d"));
    await_all([&d], "cat n", "2\n");

    c.txn(&["start"]).ok();
    assert!(old.attempt("cat n").exits(0).stderr.contains("on c has been replaced"));
    a.kill_everything();
    client.does("echo 3 >n");
    old.attempt("cat n").fails(125, &["needs 2 of its replicas, and has 1"]);
}

#[test]
fn children_share_the_volume_and_what_would_bypass_the_replicas_is_refused() {
    let hosts @ [a, ..] = &three();
    let mut client = Client::of(hosts);
    client.does("txn run -- touch kept; ! txn run -- sh -c 'touch lost; false'; txn run -- txn run -- touch deep");
    await_all(hosts, "echo *", "deep kept\n");
    let shown = client.start_in(&["--dry-run"], "rm kept").wait().exits(0).stderr;
    assert!(shown.contains("deleted  a,b,c:kept"), "{shown}");
    assert_eq!(client.start_in(&["--confine"], "ls kept; touch confined").wait().ok(), "kept\n");

    client
        .start_sh("txn run -v $TXN_HOME/copies/* -- true")
        .wait()
        .fails(125, &["state directory"]);
    let second = ["-v", "a,b:/other=.", "--isolation", "serializable"];
    client.start_in(&second, "true").wait().fails(125, &["serializable"]);
    client.start_in(&["--keep"], "true").wait().fails(125, &["open work"]);
    client.start_in(&["--view", "overlay"], "true").wait().fails(125, &["overlay"]);
    client.attempt("txn run --early --compensate true -- true").fails(125, &["early child"]);
    client.attempt("txn run --top -- true").fails(125, &["--top"]);
    client.run(&[], &format!("txn run -v {} -- true", client.volume)).fails(125, &["top-level"]);
    client.txn(&["begin", "work", "-v", &client.volume]).fails(1, &["peer"]);
    client.txn(&["mount", "a,b:/srv", "."]).fails(1, &["cannot be mounted"]);
    client.does("mkdir inner");
    await_all(hosts, "ls -d inner", "inner\n");
    let [inner, twice] = [("/volume/inner", "/window"), ("/volume/.", "/again")]
        .map(|(place, point)| client.volume.replace("/volume", place).replace("/window", point));
    client.run(&["-v", &inner], "true").fails(125, &["overlaps the replica"]);
    client.sh("mkdir $SCRATCH/again");
    client.start_in(&["-v", &twice], "touch one ../again/two").wait().fails(125, &["name it once"]);
    client.start_txsh(&format!("begin -v {}", client.volume)).wait().fails(125, &["txn run"]);
    client.name(&[("a", a), ("b", a)]);
    client.attempt("true").fails(125, &["share one directory"]);
}

#[test]
fn directories_that_have_gone_are_not_taken_for_a_new_volume() {
    let hosts = &three();
    let (client, newcomer) = (Client::of(hosts), Client::of(hosts));
    client.does("echo precious >f");
    await_all(hosts, "cat f", "precious\n");
    hosts.iter().for_each(|host| drop(host.sh("mv $PWD $SCRATCH/away; mkdir $PWD")));
    client.attempt("ls").fails(125, &["a copy of an earlier volume"]);
    newcomer.attempt("ls").fails(125, &["is not the directory that held a replica"]);
    hosts.iter().for_each(|host| drop(host.txn(&["gc"]).ok()));
    assert_eq!(newcomer.does("ls"), "");
    client.attempt("ls").fails(125, &["a copy of an earlier volume"]);
    assert_eq!(client.sh("cat $TXN_HOME/copies/*/f"), "precious\n");
}
