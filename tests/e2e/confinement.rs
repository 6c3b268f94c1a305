//! `txn run --confine`.

use std::net::TcpListener;

use crate::harness::Sandbox;

/// `try PATH...` prints `+` for each path that can be written, and `-` for each that is read-only.
const TRY: &str = r#"try() { for path; do
                         case $( (echo x >>"$path") 2>&1) in "") printf +;; *Read-only*) printf -- -;; *) printf ?;; esac
                     done; }; export -f try"#;

#[test]
fn only_volumes_devices_and_writable_directories_can_be_written() {
    let mut sandbox = Sandbox::new();
    let other = sandbox.add_other_file_system();
    sandbox.sh("echo kept >$SCRATCH/old; mkdir $SCRATCH/open");
    let options = ["--confine", "-v", ".", "-v", &other, "--writable", "../scratch/open"];
    let script = format!(
        "{TRY}; try file $OTHER/file /dev/null $SCRATCH/open/file
         try $SCRATCH/old $SCRATCH/new ../new $TXN_HOME/new /var/tmp/txn-test-stray; cat $SCRATCH/old"
    );
    assert_eq!(
        sandbox.run(&options, &format!("{script}; exit 3")).exits(3).stdout,
        "++++-----kept\n"
    );
    assert_eq!(sandbox.sh("ls; ls $OTHER; ls $SCRATCH/open"), "file\n");
    sandbox.run(&options, &script).ok();
    assert_eq!(sandbox.sh("cat file $OTHER/file"), "x\nx\n");
    sandbox.run(&["--confine", "--writable", "missing"], "true").fails(125, &["missing"]);
    sandbox.run(&["--no-network"], "true").fails(125, &["--confine"]);
}

#[test]
fn temporary_files_are_private_wherever_tmpdir_pointed() {
    let mut sandbox = Sandbox::new();
    sandbox.set("TMPDIR", sandbox.path("scratch"));
    let made = sandbox.run(&["--confine"], "mktemp; mktemp -p /tmp; mktemp -p /dev/shm").ok();
    assert_eq!(made.lines().filter(|path| !std::fs::exists(path).unwrap()).count(), 3, "{made}");
}

#[test]
fn the_node_stays_in_reach_but_is_no_way_out() {
    let sandbox = Sandbox::new();
    let script = format!(
        "{TRY}; txn list | wc -l; txn run -- bash -c 'try child $SCRATCH/stray'; txn run --confine -- touch inner"
    );
    assert_eq!(sandbox.run(&["--confine"], &script).ok(), "2\n+-");
    for outer in ["", "txn run --"] {
        let script = format!("{outer} txn run --top -- touch $SCRATCH/stray");
        sandbox.run(&["--confine"], &script).fails(125, &["confined"]);
    }
    let script =
        format!("{TRY}; txn run --confine -- bash -c 'try $SCRATCH/stray'; try $SCRATCH/parent");
    assert_eq!(sandbox.run(&[], &script).ok(), "-+");
    assert_eq!(sandbox.sh("ls; ls $SCRATCH"), "child\ninner\nparent\n");
}

#[test]
fn no_network_leaves_only_a_loopback_of_its_own() {
    let sandbox = Sandbox::new();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let script = format!(
        "txn list >/dev/null; python3 -c '
import socket
print(socket.socket().connect_ex((\"127.0.0.1\", {port})) == 0)
own = socket.create_server((\"127.0.0.1\", 0))
print(socket.socket().connect_ex(own.getsockname()) == 0)'"
    );
    assert_eq!(sandbox.run(&["--confine"], &script).ok(), "True\nTrue\n");
    assert_eq!(sandbox.run(&["--confine", "--no-network"], &script).ok(), "False\nTrue\n");
}

#[test]
fn a_confined_command_cannot_have_the_node_change_real_files() {
    let sandbox = Sandbox::new();
    sandbox.sh("txn run -- touch file; txn run --keep=work -- touch other");
    for verb in ["undo", "gc", "commit work", "abort work"] {
        sandbox.run(&["--confine"], &format!("txn {verb}")).fails(1, &["confined"]);
    }
    assert_eq!(sandbox.sh("ls; txn undo; txn commit work; ls"), "file\nother\n");
}
