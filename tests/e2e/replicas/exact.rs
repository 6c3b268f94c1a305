//! Replicas and other nodes' copies get all that the bare command would have left.

use super::*;
use crate::random::with_scripts;

const LISTING: &str = r"find . ! -type d -printf '%p %y %m %n %s %T@ %l\n' -o -printf '%p %m\n' | sort
    find . -type f -readable -print0 | sort -z | xargs -0r cksum; getfattr -hd -m '^user|posix' -- . * || true";

/// One replica is down for all but the last of `scripts`, and another client reads after each.
fn assert_like_bare(
    hosts: &[Host; 3],
    [writer, reader]: &[Client; 2],
    bare: &Sandbox,
    scripts: &[&str],
) {
    let without_times = LISTING.replace("%T@", "");
    hosts[2].txn(&["stop"]).ok();
    for script in scripts {
        bare.sh(script);
        let listed = writer.does(&format!("({script}) >&2; {LISTING}"));
        assert_eq!(reader.does(LISTING), listed, "{script}");
        assert_eq!(hosts[0].sh(LISTING), listed, "{script}");
        assert_eq!(hosts[1].sh(&without_times), bare.sh(&without_times), "{script}");
    }
    hosts[2].txn(&["start"]).ok();
    await_all([&hosts[2]], LISTING, &hosts[0].sh(LISTING));
}

#[test]
fn links_holes_modes_attributes_and_odd_names_arrive() {
    let (hosts, bare) = (&three(), &Sandbox::new());
    let clients = &[Client::of(hosts), Client::of(hosts)];
    clients[0].does("true");
    let scripts = [
        r"mkdir -p d/e shut; echo one >d/a; ln d/a b; ln -s d link; mkfifo pipe; echo x >$'odd\n\xff'
          truncate -s 1G holes; echo end >>holes; truncate -s 9M holes; echo end >>holes; seq 99999 >long
          setfattr -n user.k -v v d/a d; setfacl -m g::rwx,m::r long; touch shut/f; chmod 444 shut/f; chmod 555 shut",
        "echo two >>b; rm b; ln long d/e/long; setfattr -x user.k d; touch -d @5.25 pipe",
        "mv d moved; ln -s moved/e d; rm link; mkdir link; chmod 600 long; chmod u+w shut; touch shut/g; chmod u-w shut",
        "rm moved/e/long; echo own >moved/e/long; rm d; mv link d; mv moved/a link; echo w >blind; chmod 200 blind; ln blind twin",
    ];
    assert_like_bare(hosts, clients, bare, &scripts);
    hosts[2].sh("[ $(stat -c %b holes) -lt 100 ]");
    let inode = hosts[0].sh("stat -c %i long");
    clients[1].does("echo less >long");
    await_all([&hosts[0]], "cat long; stat -c %i long", &format!("less\n{inode}"));
}

#[test]
fn random_calls_arrive() {
    let (hosts, bare) = (&three(), &Sandbox::new());
    let clients = &[Client::of(hosts), Client::of(hosts)];
    clients[0].does("true");
    with_scripts(bare, |setup, script| {
        let shared = |it: &str| it.replace("$SCRATCH", bare.path("scratch").to_str().unwrap());
        let empty = "chmod -R u+rwX .; find . -mindepth 1 -delete";
        assert_like_bare(
            hosts,
            clients,
            bare,
            &[&format!("{empty}; {}", shared(setup)), &shared(script)],
        );
    });
}

mod as_root {
    use super::*;

    #[test]
    #[ignore = "needs root"]
    fn owners_arrive_and_an_ordinary_user_refuses_what_it_cannot_hold() {
        let hosts = &[Host::new(), Host::new(), Host::in_sandbox(Sandbox::for_ordinary_user())];
        let client = Client::of(hosts);
        client.does("touch plain");
        await_all(hosts, "ls", "plain\n");
        let script = "touch given; chown 7:8 given; chmod 6755 given; setfattr -n trusted.k -v v given; mknod null c 1 3";
        assert!(client.attempt(script).exits(0).stderr.contains("only root can give"));
        await_all(
            &hosts[..2],
            "stat -c '%u:%g %a %t' given null; getfattr --only-values -n trusted.k given",
            "7:8 6755 0\n0:0 644 1\nv",
        );
        assert_eq!(hosts[2].sh("ls"), "plain\n");
    }
}
