//! New files that the kernel writes by itself, as it does for root. For others the results are the same.

use std::io::IoSliceMut;
use std::mem::MaybeUninit;
use std::os::unix::net::UnixListener;

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};

use crate::harness::{Case, Sandbox};

#[test]
fn a_new_file_that_is_open_has_one_size_time_and_content_for_all_who_look() {
    Case::same_in_python(
        "",
        r#"
        def show(name):
            status = os.stat(name)
            print(status.st_size, status.st_mtime == 5, open(name, "rb").read(9), open(name, "rb").read()[-9:])
        writer = os.open("file", os.O_WRONLY | os.O_CREAT, 0o644)
        show("file")
        os.write(writer, b"first" * 3000); show("file")
        os.utime(writer, (5, 5)); show("file")
        os.pwrite(writer, b"FIRST", 0); show("file")
        os.utime(writer, (5, 5)); os.link("file", "link"); show("link")
        os.ftruncate(writer, 7); show("file")
        os.write(writer, b"far"); show("file")
        with open("file", "ab") as appender:
            appender.write(b"appended")
        show("file")
        os.posix_fallocate(writer, 0, 20000); show("file")
        reader = os.open("file", os.O_RDONLY)
        os.posix_fadvise(reader, 0, 0, os.POSIX_FADV_WILLNEED); os.fstat(reader)
        os.pwrite(writer, b"later", 1); os.close(reader); os.close(writer); show("file")

        writer = os.open("mapped", os.O_WRONLY | os.O_CREAT, 0o644)
        os.write(writer, b"m" * 9000)
        other = os.open("mapped", os.O_RDWR)
        libc.mmap.restype = ctypes.c_void_p
        memory = libc.mmap(None, 9000, 3, 1, other, 0)
        os.close(other); os.close(writer); show("mapped")
        ctypes.memmove(memory, b"through", 7); show("mapped")
        "#,
    );
}

#[test]
fn mappings_copies_and_renames_of_a_new_file_that_is_open_change_nothing_unseen() {
    Case::same_in_python(
        "",
        r#"
        import time
        libc.mmap.restype = ctypes.c_void_p
        def create(name, data):
            writer = os.open(name, os.O_WRONLY | os.O_CREAT, 0o644)
            os.write(writer, data)
            return writer

        writer, other = create("stored", b""), os.open("stored", os.O_RDWR)
        os.ftruncate(other, 1 << 20); os.utime(other, (5, 5))
        with mmap.mmap(other, 1 << 20) as memory:
            os.fstat(other)
            memory[:] = b"A" * (1 << 20)
        os.close(other); os.close(writer)
        print(os.stat("stored").st_blocks >= 2048, os.stat("stored").st_mtime > 5)

        writer, reader = create("watched", b"old!"), os.open("watched", os.O_RDONLY)
        watched = libc.mmap(None, 4, 1, 1, reader, 0)
        os.close(reader); os.close(writer)
        with open("watched", "r+b") as file, mmap.mmap(file.fileno(), 4) as memory:
            memory[:] = b"new!"
            print(ctypes.string_at(watched, 4))

        writer, other = create("sent", b"old!"), os.open("sent", os.O_RDWR | os.O_APPEND)
        outlet, inlet = os.pipe()
        for data in (b"old!", b"new!more"):
            os.pwrite(writer, data, 0)
            print(os.read(outlet, os.sendfile(inlet, other, 0, 99)))

        writer = create("first", b"1"); time.sleep(0.02)
        os.close(create("second", b"2")); time.sleep(0.02)
        os.rename("first", "renamed")
        print(os.stat("renamed").st_mtime < os.stat("second").st_mtime)
        "#,
    );
}

#[test]
fn a_child_reads_and_writes_a_new_file_that_its_parent_goes_on_writing() {
    let child = r#"child() {
        if grep -q fuse.txn /proc/self/mountinfo; then txn run -- sh -ec "$1"; else sh -ec "$1"; fi; }"#;
    Case::same(
        "",
        &format!(
            "{child}; exec 3>file; echo one >&3; child 'cat file; echo from the child >>file'
             echo two >&3; cat file; child 'echo anew >file; touch -d @5 file'; stat -c '%s %Y' file
             echo three >&3; child 'cat file >copy; echo inherited >&3'; cat file copy"
        ),
    );
}

#[test]
fn a_descriptor_that_has_left_the_transaction_cannot_change_what_was_committed() {
    let sandbox = Sandbox::new();
    let listener = UnixListener::bind(sandbox.path("scratch/socket")).unwrap();
    let send = r#"python3 -c '
import os, socket
client = socket.socket(socket.AF_UNIX); client.connect(os.environ["SCRATCH"] + "/socket")
file = os.open("file", os.O_WRONLY | os.O_CREAT); os.write(file, b"in time")
socket.send_fds(client, [b"x"], [file])'"#;
    sandbox.run(&[], send).ok();
    let (connection, _) = listener.accept().unwrap();
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    recvmsg(&connection, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::CMSG_CLOEXEC)
        .unwrap();
    let Some(RecvAncillaryMessage::ScmRights(mut files)) = control.drain().next() else {
        panic!("no descriptor came");
    };
    rustix::io::write(files.next().unwrap(), b"late").ok();
    assert_eq!(sandbox.sh("cat file"), "in time");
}

mod as_root {
    use crate::harness::Sandbox;
    use crate::harness::disk::{Disk, Format};

    fn on(disk: &Disk) -> Sandbox {
        let mut sandbox = Sandbox::new();
        ["volume", "state"].iter().for_each(|name| sandbox.move_to(name, disk.path()));
        sandbox
    }

    #[test]
    #[ignore = "needs root, and Linux 6.14"]
    fn the_server_hears_of_no_write_to_a_new_file_unless_room_is_short() {
        for (mebibytes, is_passed) in [(4000, true), (500, false)] {
            let disk = Disk::new(Format::Ext4, mebibytes);
            let sandbox = on(&disk);
            sandbox
                .run(&[], "dd if=/bin/bash of=program bs=100 status=none; chmod +x program")
                .ok();
            let requests = sandbox.json("stats")["view_requests"].as_u64().unwrap();
            assert_eq!(requests < 100, is_passed, "{requests} requests");
            assert_eq!(sandbox.sh("cmp /bin/bash program; ./program -c 'echo runs'"), "runs\n");
        }
    }

    #[test]
    #[ignore = "needs root"]
    fn a_write_takes_the_privileges_that_a_child_has_given() {
        let sandbox = Sandbox::new();
        let script = "exec 3>capable 4>setuid; echo a >&3; echo a >&4
            txn run -- sh -ec 'setcap cap_net_raw+ep capable; chmod 6755 setuid'
            echo b >&3; setpriv --reuid 1000 --regid 1000 --clear-groups echo b >&4";
        sandbox.run(&[], script).ok();
        assert_eq!(sandbox.sh("getcap capable; stat -c %a setuid"), "755\n");
    }

    #[test]
    #[ignore = "needs root"]
    fn a_file_that_may_have_been_mapped_takes_its_room_once_and_only_while_it_exists() {
        let disk = Disk::new(Format::Ext4, 3000);
        let script = "exec 3>gone; fallocate -l 1600M gone; exec 3>&-; rm gone
            until (($(stat -fc '%f * %S' .) > 2500000000)); do sleep 0.01; done
            exec 3>file; fallocate -l 1600M file; exec 3>&-";
        on(&disk).run(&[], script).ok();
    }

    #[test]
    #[ignore = "needs root"]
    fn a_write_that_fails_for_space_dooms_the_transaction_though_the_program_hides_it() {
        for format in [Format::Ext4, Format::Xfs] {
            let disk = Disk::new(format, 3000);
            let sandbox = on(&disk);
            let script = "exec 3>file; hold open; head -c 100M /dev/zero >&3 || true
                          exec 3>&-; rm file; hold failed; touch done";
            let mut job = sandbox.start_run(&[], script);
            let open = sandbox.held(&mut job, "open");
            let filler = disk.path().join("filler").display().to_string();
            let free = "$(($(stat -fc '%f * %S' .) - 50000000))";
            sandbox.sh(&format!("fallocate -l {free} {filler}"));
            open.release();
            let failed = sandbox.held(&mut job, "failed");
            std::fs::remove_file(filler).unwrap();
            failed.release();
            job.wait().fails(125, &["No space left", "free some space"]);
            assert_eq!(sandbox.sh("ls"), "");
        }
    }

    #[test]
    #[ignore = "needs root, and Linux 6.14"]
    fn history_gives_way_before_such_a_write_needs_its_room() {
        let disk = Disk::new(Format::Ext4, 3500);
        let sandbox = on(&disk);
        sandbox.sh("fallocate -l 600M old; txn run -- rm old");
        let stored = r#"du -sm "$TXN_HOME/" | cut -f1"#;
        let is_stored =
            || sandbox.sh(&format!("{stored} || true")).trim().parse::<u64>().unwrap() >= 600;
        assert!(is_stored());
        let mut job = sandbox.start_run(&[], "exec 3>file; hold open; head -c 200M /dev/zero >&3");
        let open = sandbox.held(&mut job, "open");
        let free = "$(($(stat -fc '%f * %S' .) - 100000000))";
        sandbox.sh(&format!("fallocate -l {free} {}/filler", disk.path().display()));
        crate::harness::wait_until("history has given way", || !is_stored());
        open.release();
        job.wait().ok();
    }
}
