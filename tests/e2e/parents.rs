//! What a parent must know of its children: the sizes that they leave, and what they have read.

use crate::harness::Sandbox;

#[test]
fn an_open_file_is_appended_to_where_a_child_left_its_end() {
    let sandbox = Sandbox::new();
    let script = "exec 3>>log; echo one >&3; txn run -- sh -c 'echo second >>log'; echo three >&3
                  cat log; txn run -- sh -c 'echo x >log'; echo y >&3; echo z >&3; cat log";
    assert_eq!(sandbox.run(&[], script).ok(), "one\nsecond\nthree\nx\ny\nz\n");
    assert_eq!(sandbox.sh("cat log"), "x\ny\nz\n");
}

#[test]
fn whole_pages_that_are_appended_after_a_child_are_read_back_in_their_place() {
    let script = r#"python3 - <<'PYTHON'
import os
file = os.open("log", os.O_RDWR | os.O_APPEND | os.O_CREAT)
os.system("txn run -- sh -c 'yes | head -c 8192 >>log'")
os.write(file, b"p" * 8192)
print(os.pread(file, 2, 0), os.pread(file, 2, 8192))
os.system("txn run -- truncate -s 4096 log")
os.write(file, b"q" * 32768)
print(open("log", "rb").read() == b"y\n" * 2048 + b"q" * 32768)
PYTHON"#;
    assert_eq!(Sandbox::new().run(&[], script).ok(), "b'y\\n' b'pp'\nTrue\n");
}

#[test]
fn what_a_child_read_of_a_locked_file_cannot_be_written_back_over_its_update() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo 0 >count; txn run --keep=rival -- sh -c 'echo 10 >count'");
    let mut job = sandbox.start_run(&[], "n=$(txn run -- cat count); hold it; echo $n >count");
    let hold = sandbox.held(&mut job, "it");
    sandbox.sh("txn commit rival");
    hold.release();
    job.wait().fails(75, &["count"]);
    assert_eq!(sandbox.sh("cat count"), "10\n");
}

#[test]
fn a_serializable_parent_answers_for_what_an_aborted_child_read() {
    let sandbox = Sandbox::new();
    let script = "txn run -- test -e one || touch two; hold it";
    let mut job = sandbox.start_run(&["--isolation", "serializable"], script);
    let hold = sandbox.held(&mut job, "it");
    sandbox.sh("txn run --isolation serializable -- sh -c 'test -e two || touch one'");
    hold.release();
    job.wait().fails(75, &["one"]);
    assert_eq!(sandbox.sh("ls"), "one\n");
}

#[test]
fn a_parent_follows_a_directory_in_use_that_its_child_has_renamed() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p from/dir to");
    let program = r#"import os
top = os.getcwd(); os.chdir("from/dir")
os.system(f"cd {top}; txn run -- mv from/dir to/")
print(os.getcwd().removeprefix(top))
os.rename(f"{top}/to/dir", f"{top}/last")"#;
    assert_eq!(sandbox.run(&[], &format!("python3 -c '{program}'")).ok(), "/to/dir\n");
    assert_eq!(sandbox.sh("ls -d */"), "from/\nlast/\nto/\n");
}
