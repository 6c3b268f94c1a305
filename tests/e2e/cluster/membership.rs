//! Founding, joining and leaving, labels, and the ways into etcd.

use serde_json::{Value, json};

use super::etcd::SECURED_HOST;
use super::*;

fn names(host: &Host) -> String {
    let mut names =
        Vec::from_iter(peers_of(host).iter().map(|it| it["name"].as_str().unwrap().to_owned()));
    names.sort();
    names.join(" ")
}

fn entry(host: &Host, name: &str) -> Value {
    peers_of(host).into_iter().find(|it| it["name"] == name).unwrap()
}

#[test]
fn one_member_admits_and_removes_for_all_and_a_stranger_gets_nowhere() {
    let etcd = Etcd::new(1);
    let [a, b] = plain_cluster(&etcd);
    let c = Host::new();
    let said =
        c.txn(&["listen", &c.address, "--allow-exec", "--etcd", &etcd.urls()]).exits(0).stderr;
    assert!(said.contains("no member yet"), "{said}");
    c.run(&a.on("a"), "touch stranger").fails(125, &["no peer is called a"]);
    assert_eq!((names(&a), names(&c)), ("a b".into(), String::new()));
    let outsider = Host::of(&a, "outsider");
    let options = [&outsider.on("outsider")[..], &["--protocol", "nonblocking"]].concat();
    a.run(&options, "touch lost").fails(125, &["outsider", "member"]);
    a.txn(&["peer", "remove", "outsider"]).ok();

    b.txn(&["peer", "add", "a", &c.ticket()]).fails(1, &["a"]);
    c.pair_with(&b, "c");
    a.run(&c.on("c"), "touch from-a").ok();
    c.run(&a.on("a"), "touch from-c").ok();
    assert_eq!((a.sh("ls"), c.sh("ls")), ("from-c\n".into(), "from-a\n".into()));

    a.txn(&["peer", "remove", "c"]).ok();
    wait_until("all have dropped it", || names(&b) == "a b" && names(&c).is_empty());
    c.run(&b.on("b"), "touch late").fails(125, &["no peer is called b"]);
    assert_eq!(b.sh("ls"), "");
}

#[test]
fn a_label_stands_for_its_members_in_run_routing_and_make() {
    let (etcd, bank) = (Etcd::new(1), Sandbox::staged("examples/bank"));
    let server = Sandbox::new();
    server.configure(&[("bank.all", &[&bank, "serve", "all", "0", "1"])]);
    let [a, b, c] = cluster(
        &etcd,
        [(Sandbox::new(), "desk"), (server, "farm,vault"), (Sandbox::new(), "farm")],
    );
    wait_until("its service is known", || entry(&a, "b")["services"] == json!(["bank.all"]));
    let known = entry(&c, "b");
    assert!(
        known["labels"] == json!(["farm", "vault"]) && known["cores"].as_u64() > Some(0),
        "{known}"
    );

    let homes = a.run(&["--on", "farm,b"], "echo $TXN_HOME").ok();
    assert_eq!(homes.lines().count(), 2);
    assert!(
        [&b, &c].iter().all(|it| homes.contains(it.path("state").to_str().unwrap())),
        "{homes}"
    );
    a.run(&["--on", "attic"], "true").fails(125, &["attic", "label"]);

    let ask = |service| {
        let balance = || {
            libtx::interface::Stub::new(service).call::<(i64, u64)>("Bank::look", None, &(0_u32,))
        };
        libtx::Scope::new("look").on(&a.node()).run(|_| balance()).map_err(|it| it.to_string())
    };
    assert_eq!(
        (ask("bank@farm"), ask("bank@vault"), ask("bank")),
        (Ok((100, 0)), Ok((100, 0)), Ok((100, 0)))
    );
    assert!(ask("bank@desk").unwrap_err().contains("no server"));

    a.sh(r"printf 'all: x y\nx y:\n\techo $@ >$@\n' >Makefile");
    b.kill_everything();
    wait_until("its lease has ended", || entry(&a, "b")["cores"].is_null());
    let before = c.json("stats")["committed"].as_u64().unwrap();
    let made = a.txn(&["make", "--on", "farm", "--", "-s", "-j2"]).exits(0);
    assert_eq!((a.sh("cat x y"), made.stderr), ("x\ny\n".into(), String::new()));
    assert!(c.json("stats")["committed"].as_u64() > Some(before));
    a.run(&["--on", "farm"], "touch some").fails(125, &["b at", "cannot be reached"]);
    assert_eq!(a.sh("ls"), "Makefile\nx\ny\n");
}

#[test]
fn etcd_is_reached_with_tls_and_a_password_and_each_fault_in_those_is_named() {
    let (host, other) = (Host::new(), Host::new());
    let scratch = host.path("scratch");
    host.sh(&format!(
        "cd $SCRATCH; exec 2>/dev/null
         make() {{ openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \\
                       -subj /CN=$1 -keyout $1.key -out $1.pem \"${{@:2}}\"; }}
         make ca; make wrong; printf 'secret\\r\\n' >password; echo guess >guess
         for name in server client; do
             make $name -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE \\
                 -addext subjectAltName=IP:{SECURED_HOST}
         done"
    ));
    let mut etcd = Etcd::secured(&scratch);
    for words in [
        "user add root:root",
        "user add txn:secret",
        "role add txn",
        "role grant-permission txn --prefix readwrite /own/",
        "user grant-role txn txn",
        "auth enable",
    ] {
        etcd.ask(&Vec::from_iter(words.split(' ')));
    }
    etcd.credentials.push("--user=root:root".into());
    let right = "--etcd-ca ca.pem --etcd-cert client.pem --etcd-key client.key \
                 --etcd-user txn --etcd-password-file password --etcd-prefix /own";
    let listen = |host: &Host, options: &str| {
        let (address, urls) = (&host.address, etcd.urls());
        let script = format!(
            "cd {}; txn listen {address} --allow-exec --etcd {urls} {options}",
            scratch.display()
        );
        host.start_sh(&script).wait()
    };
    for (part, instead, complaint) in [
        ("ca.pem", "wrong.pem", "certificate"),
        ("ca.pem", "missing.pem", "missing.pem"),
        ("ca.pem", "ca.key", "ca.key holds no certificate"),
        ("--etcd-cert client.pem --etcd-key client.key", "", "etcd cannot be used"),
        ("file password", "file guess", "password"),
        ("/own", "/other", "permission denied"),
    ] {
        listen(&host, &right.replace(part, instead)).fails(1, &[complaint]);
    }
    listen(&host, right).fails(0, &["has founded"]);
    listen(&other, right).fails(0, &["no member yet"]);
    other.pair_with(&host, "other");
    // Its tokens end with it.
    etcd.kill(0);
    etcd.start(0);
    etcd.await_quorum();
    host.run(&[&other.on("other")[..], &["--protocol", "nonblocking"]].concat(), "touch done").ok();
    assert_eq!(other.sh("ls"), "done\n");
    host.sh("! grep -r secret $TXN_HOME");
}

#[test]
fn an_etcd_that_is_down_or_holds_a_newer_cluster_is_refused() {
    let (mut etcd, host) = (Etcd::new(1), Host::new());
    etcd.ask(&["put", "/txn/roster/founding", r#"{"version": 2}"#]);
    let urls = etcd.urls();
    let listen = || host.txn(&["listen", &host.address, "--etcd", &urls]);
    listen().fails(1, &["format 2", "upgrade txn"]);
    etcd.kill(0);
    listen().fails(1, &[&urls, "refused"]);
}

#[test]
fn each_call_replaces_the_setting_even_without_etcd_and_says_what_it_has_done() {
    let mut etcd = Etcd::new(1);
    let ([a, b], c) = (plain_cluster(&etcd), Host::new());
    join(&b, &etcd, &["--advertise", "127.0.0.1:1"]);
    wait_until("it has moved", || entry(&a, "b")["address"] == "127.0.0.1:1");
    assert!(join(&b, &etcd, &["--name", "x"]).contains("still called b"));
    wait_until("it has moved back", || entry(&a, "b")["address"] == *b.address);

    let urls = etcd.urls();
    b.txn(&["listen", &b.address, "--etcd", &urls, "--label", "a"]).fails(1, &["a member's name"]);
    join(&c, &etcd, &[]);
    a.txn(&["peer", "add", "all", &c.ticket()]).fails(1, &["all is a label"]);
    c.txn(&["peer", "add", "a", &a.ticket()]).fails(0, &["plain peers"]);

    let said = join(&b, &etcd, &["--etcd-prefix", "/typo"]);
    assert!(said.contains("has founded") && said.contains("`txn peer remove b`"), "{said}");
    a.txn(&["peer", "add", "b", &b.ticket()]).fails(1, &["has left the cluster"]);
    assert_eq!(join(&b, &etcd, &[]).lines().count(), 1);

    assert!(b.txn(&["doctor"]).ok().contains("etcd answers"));
    etcd.kill(0);
    assert!(b.txn(&["doctor"]).exits(1).stdout.contains("etcd cannot be used"));
    b.txn(&["listen", &b.address, "--etcd", &urls]).fails(1, &["listens as it was told"]);
    a.run(&b.on("b"), "true").fails(125, &["--allow-exec"]);
}

#[test]
fn a_node_that_is_in_doubt_under_a_member_cannot_leave() {
    let etcd = Etcd::new(1);
    let [a, b] = plain_cluster(&etcd);
    a.arm("cm-voted");
    let mut job = a.start_run(&b.on("b"), "touch file");
    let paused = a.paused(&mut job, "cm-voted");
    b.txn(&["listen", &b.address, "--allow-exec"]).fails(1, &["waits for a, a member"]);
    paused.release();
    job.wait().ok();
}
