//! The ways in which a request reaches the file server: the device, a pipe, and io_uring.

use crate::harness::Sandbox;

#[test]
fn io_uring_is_used_if_the_kernel_offers_it_and_it_is_not_turned_off() {
    let setting = std::fs::read("/sys/module/fuse/parameters/enable_uring");
    let is_offered = setting.is_ok_and(|setting| setting == b"Y\n");
    for (wish, is_used) in [("1", is_offered), ("0", false)] {
        let mut sandbox = Sandbox::new();
        sandbox.set("TXN_IO_URING", wish);
        sandbox.txn(&["start"]).ok();
        let script =
            format!("seq 200000 >file; cat /proc/{}/task/*/comm || true", sandbox.pid_of("fs"));
        assert_eq!(sandbox.run(&[], &script).ok().contains("view-ring"), is_used);
        sandbox.sh("seq 200000 | cmp - file");
    }
}

/// Over io_uring, the requests of two CPUs are in two queues.
#[test]
fn the_locks_of_files_that_were_closed_are_free_on_every_cpu() {
    let program = r#"
import fcntl, os
cpus = sorted(os.sched_getaffinity(0))
names = [str(number) for number in range(200)]
for turn in range(10):
    os.sched_setaffinity(0, {cpus[turn % len(cpus)]})
    files = [os.open(name, os.O_CREAT | os.O_RDWR) for name in names]
    others = [os.open(name, os.O_RDWR) for name in names]
    for file in files:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    os.closerange(files[0], files[-1] + 1)
    os.sched_setaffinity(0, {cpus[(turn + 1) % len(cpus)]})
    for other in reversed(others):
        fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)
        os.close(other)
"#;
    let sandbox = Sandbox::new();
    std::fs::write(sandbox.path("scratch/lock.py"), program).unwrap();
    sandbox.run(&[], "/usr/bin/python3 $SCRATCH/lock.py").ok();
}

#[test]
fn large_writes_pass_through_no_buffer_of_the_server_and_arrive_whole() {
    let mut sandbox = Sandbox::new();
    sandbox.set("TXN_IO_URING", "0");
    sandbox.sh("head -c 24M /dev/urandom >$SCRATCH/data; txn start");
    let server = sandbox.pid_of("fs");
    let read = || crate::harness::process::number(server, "io", "rchar");
    let before = read();
    // A file that root creates would be passed through.
    sandbox.run(&[], "touch plain; dd if=$SCRATCH/data of=plain bs=1M status=none").ok();
    assert!(read() - before < 4 << 20, "the server read {} bytes", read() - before);
    sandbox.sh("cmp $SCRATCH/data plain");

    let writes = r#"put() { dd if=$SCRATCH/data status=none conv=notrunc "$@"; }
        touch odd small direct sparse
        put of=odd bs=700001 & put of=small bs=3001 count=900 & put of=direct bs=1M oflag=direct & wait
        put of=plain bs=99999 seek=3 count=40; put of=plain bs=1M count=2 oflag=append
        put of=sparse bs=65537 seek=900 count=9; cksum odd small direct plain sparse"#;
    let wanted = sandbox.sh(&format!("cp -r . $SCRATCH/bare; cd $SCRATCH/bare; {writes}"));
    assert_eq!(sandbox.run(&[], writes).ok(), wanted);
    sandbox.sh("diff -r . $SCRATCH/bare");
}
