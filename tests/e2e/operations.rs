//! Each kind of system call on files gives the results, errors and tree that it gives bare.

use crate::harness::{Case, Sandbox};

const FILES: &str = "mkdir -p dir/sub empty other; for f in a b dir/c; do echo $f >$f; done";

#[test]
fn rename_replaces_and_refuses_as_usual() {
    Case::same_in_python(
        &format!("{FILES}; ln a twin; ln -s dir link"),
        "
        for old, new in [('a', 'twin'), ('a', 'a'), ('a', 'dir'), ('dir', 'a'), ('empty', 'dir'),
                         ('dir', 'dir/sub/x'), ('missing', 'x'), ('b', 'missing/x'), ('b', 'a'),
                         ('dir', 'empty'), ('link', 'other/link'), ('empty/sub', 'dir')]:
            attempt(os.rename, old, new)
            print(sorted(os.listdir()), os.stat('.').st_nlink)
        print(read('a'), read('twin'), os.stat('twin').st_nlink)
        ",
    );
}

#[test]
fn rename_without_replacing_and_by_exchange() {
    Case::same_in_python(
        FILES,
        "
        NOREPLACE, EXCHANGE = 1, 2
        write('new', b'new')
        for old, new, flags in [('a', 'b', NOREPLACE), ('a', 'fresh', NOREPLACE),
                                ('b', 'missing', EXCHANGE), ('b', 'fresh', EXCHANGE),
                                ('dir', 'dir/sub', EXCHANGE), ('dir/sub', 'b', EXCHANGE),
                                ('dir', 'other', EXCHANGE), ('new', 'other/c', EXCHANGE)]:
            attempt(rename2, old, new, flags)
        print(read('fresh'), read('new'), sorted(os.listdir('other')))
        ",
    );
}

#[test]
fn renames_that_form_cycles_or_turn_a_tree_inside_out() {
    Case::same(
        &format!("{FILES}; mkdir -p x/y/z; touch x/1 x/y/2 x/y/z/3"),
        "mv a t; mv b a; mv dir/c b; mv t dir/c
         mv x/y/z z; mv x/y z/y; mv x z/y/x
         mv other away; mv away other; mv empty t; mkdir empty; mv t empty/empty; find . | sort",
    );
}

#[test]
fn a_name_changes_its_type() {
    Case::same(
        &format!("{FILES}; ln -s a link"),
        "mv dir/c rescued; rm -r dir; echo file >dir; rm a; mkdir a; mv rescued a/
         rm link; mkfifo link; rmdir empty; ln -s a empty; ls -F",
    );
}

#[test]
fn hard_links_are_made_moved_and_removed() {
    Case::same(
        &format!("{FILES}; ln b dir/b2; ln -s a link"),
        "ln a other/a2; rm a; echo new >n; ln n dir/n2; ln n empty/n3; rm n; echo more >>dir/n2
         rm b; echo last >>dir/b2; ln -P link link2; ln dir x 2>&1 || :
         stat -c '%n %h' other/a2 dir/* link",
    );
}

#[test]
fn an_unnamed_file_is_linked_in_or_vanishes() {
    Case::same_in_python(
        FILES,
        "
        AT_SYMLINK_FOLLOW = 0x400
        for name, flags in [(b'dir/named', 0), (b'never', os.O_EXCL), (b'a', 0), (None, 0)]:
            fd = os.open('dir', os.O_TMPFILE | os.O_RDWR | flags, 0o640)
            os.write(fd, b'before ')
            if name:
                source = b'/proc/self/fd/%d' % fd
                attempt(lambda: checked(libc.linkat(AT_FDCWD, source, AT_FDCWD, name, AT_SYMLINK_FOLLOW)))
            os.write(fd, b'after')
            print(os.fstat(fd).st_nlink, os.pread(fd, 99, 0), sorted(os.listdir('dir')))
        ",
    );
}

#[test]
fn extended_attributes_are_set_listed_and_removed() {
    Case::same_in_python(
        &format!("{FILES}; setfattr -n user.old -v 1 a b dir"),
        "
        write('new', b'')
        for path in ('a', 'dir', 'new'):
            attempt(os.setxattr, path, 'user.old', b'2', os.XATTR_CREATE)
            attempt(os.setxattr, path, 'user.absent', b'2', os.XATTR_REPLACE)
            os.setxattr(path, 'user.binary', bytes(range(256)))
            os.setxattr(path, 'user.empty', b'')
            attempt(os.getxattr, path, 'user.absent')
            attempt(os.removexattr, path, 'user.absent')
            print([(name, os.getxattr(path, name)) for name in sorted(os.listxattr(path))])
        os.removexattr('b', 'user.old')
        print(os.listxattr('b'))
        ",
    );
}

#[test]
fn mappings_agree_with_reads_and_writes() {
    Case::same_in_python(
        "seq 20000 | tee shared >private",
        "
        fd = os.open('shared', os.O_RDWR)
        shared = mmap.mmap(fd, 0)
        shared[4090:4100] = b'straddling'
        os.pwrite(fd, b'written', 50000)
        in_child(lambda: shared.__setitem__(slice(0, 5), b'child'))
        print(os.pread(fd, 12, 4089), shared[49999:50008], shared[:6])
        shared.flush()
        private = mmap.mmap(os.open('private', os.O_RDWR), 0, flags=mmap.MAP_PRIVATE)
        private[:4] = b'lost'
        fd = os.open('grown', os.O_RDWR | os.O_CREAT)
        os.ftruncate(fd, 30001)
        grown = mmap.mmap(fd, 0)
        os.close(fd)
        grown[-3:] = b'end'
        ",
    );
}

#[test]
fn a_program_written_inside_runs_inside() {
    Case::same(
        "cp /bin/echo old",
        r"./old one; cp /bin/echo new; ./new two
          printf '#!/bin/sh\necho three\n' >script; chmod +x script; ./script",
    );
}

#[test]
fn flock_and_fcntl_locks_exclude_and_are_released() {
    Case::same_in_python(
        FILES,
        "
        write('new', b'')
        for name in ('a', 'new'):
            fd = os.open(name, os.O_RDWR)
            other = lambda: os.open(name, os.O_RDWR)
            for held in (fcntl.LOCK_SH, fcntl.LOCK_EX, fcntl.LOCK_UN):
                fcntl.flock(fd, held)
                fcntl.lockf(fd, held, 10, 100)
                for wanted in (fcntl.LOCK_SH | fcntl.LOCK_NB, fcntl.LOCK_EX | fcntl.LOCK_NB):
                    in_child(lambda: fcntl.flock(other(), wanted))
                    in_child(lambda: fcntl.lockf(other(), wanted, 1, 109))
                    in_child(lambda: fcntl.lockf(other(), wanted, 1, 110))
            fcntl.lockf(fd, fcntl.LOCK_EX, 10, 100)
            query = struct.pack('hhqqi', fcntl.F_WRLCK, 0, 0, 0, 0)
            in_child(lambda: struct.unpack('hhqqi', fcntl.fcntl(other(), fcntl.F_GETLK, query))[:4])
            os.close(other())  # Closing any descriptor drops the process's fcntl locks.
            in_child(lambda: fcntl.lockf(other(), fcntl.LOCK_EX | fcntl.LOCK_NB))
        ",
    );
}

#[test]
fn inotify_reports_the_transactions_own_changes() {
    Case::same_in_python(
        FILES,
        "
        MODIFY, ATTRIB, CLOSE_WRITE, MOVE, CREATE, DELETE = 2, 4, 8, 0xc0, 0x100, 0x200
        watcher = checked(libc.inotify_init())
        mask = MODIFY | ATTRIB | CLOSE_WRITE | MOVE | CREATE | DELETE
        checked(libc.inotify_add_watch(watcher, b'dir', mask))
        write('dir/new', b'x'); os.chmod('dir/c', 0o600); os.rename('dir/new', 'dir/moved')
        os.unlink('dir/c'); os.rmdir('dir/sub')
        events = os.read(watcher, 4096)
        while events:
            _, kind, _, length = struct.unpack_from('iIII', events)
            print(hex(kind), events[16:16 + length].rstrip(bytes(1)))
            events = events[16 + length:]
        ",
    );
}

#[test]
fn holes_are_made_punched_and_found() {
    Case::same_in_python(
        "yes | head -c 8M >dense; truncate -s 16M sparse",
        "
        M, KEEP_SIZE, PUNCH_HOLE = 1 << 20, 1, 2
        dense, sparse, new = (os.open(n, os.O_RDWR | os.O_CREAT) for n in ('dense', 'sparse', 'new'))
        fallocate(dense, KEEP_SIZE | PUNCH_HOLE, 2 * M, 4 * M)
        print(os.lseek(dense, 0, os.SEEK_HOLE), os.lseek(dense, 2 * M, os.SEEK_DATA))
        print(os.pread(dense, 4, 2 * M - 2), os.fstat(dense).st_size)
        for fd in (sparse, new):
            os.pwrite(fd, b'island', 8 * M)
            os.ftruncate(fd, 32 * M)
            print(os.lseek(fd, 0, os.SEEK_DATA), os.fstat(fd).st_blocks * 512 < M)
            attempt(os.lseek, fd, 16 * M, os.SEEK_DATA)
        reserved = os.open('reserved', os.O_RDWR | os.O_CREAT)
        fallocate(reserved, 0, 0, 10000)
        print(os.fstat(reserved).st_size)
        ",
    );
}

#[test]
fn a_hole_over_the_old_end_of_a_file_frees_that_block() {
    Case {
        setup: "yes | head -c 5000 >file",
        script: "yes | head -c 9000 >>file; fallocate -p -o 4096 -l 4096 file",
        after: "python3 -c 'import os; print(os.lseek(0, 0, os.SEEK_HOLE))' <file",
        ..Case::default()
    }
    .check();
}

#[test]
fn what_was_cut_off_does_not_come_back() {
    Case::same(
        "seq 30000 | tee regrown emptied patched >shortened",
        "truncate -s 5000 regrown; truncate -s 100000 regrown; : >emptied; echo x >>emptied
         truncate -s 4097 shortened; echo end >>shortened
         for at in 70000 4094 69998; do printf patch | dd of=patched bs=1 seek=$at conv=notrunc status=none; done
         cksum *",
    );
}

#[test]
fn data_is_copied_by_the_kernel() {
    Case::same_in_python(
        "seq 50000 >source; seq 9 >target",
        "
        source, target = os.open('source', os.O_RDONLY), os.open('target', os.O_WRONLY)
        print(os.copy_file_range(source, target, 4000, 100, 5))
        print(os.sendfile(os.open('new', os.O_WRONLY | os.O_CREAT), source, 7, 60000))
        ",
    );
}

#[test]
fn sockets_connect_and_are_committed() {
    Case::same_in_python(
        "mkdir run",
        "
        server, client = socket.socket(socket.AF_UNIX), socket.socket(socket.AF_UNIX)
        server.bind('run/socket'); server.listen()
        os.rename('run/socket', 'run/moved')
        client.connect('run/moved'); client.send(b'hello')
        print(server.accept()[0].recv(9), stat.S_ISSOCK(os.stat('run/moved').st_mode))
        attempt(socket.socket(socket.AF_UNIX).bind, 'run/moved')
        ",
    );
}

#[test]
fn a_large_directory_is_listed_whole_while_it_changes() {
    Case::same_in_python(
        "mkdir many; cd many; seq -f old%g 1500 | xargs touch",
        "
        for index in range(1500):
            write(f'many/new{index}', b'')
        seen = []
        for entry in os.scandir('many'):
            seen.append(entry.name)
            assert entry.is_file() and entry.inode() == os.lstat(entry.path).st_ino
            if not entry.name.endswith('7'):
                os.unlink(entry.path)
        print(len(seen), len(set(seen)), sorted(os.listdir('many')))
        ",
    );
}

#[test]
fn errors_are_the_usual_ones() {
    Case::same_in_python(
        &format!("{FILES}; ln -s a link; chmod 444 b; chmod 555 other"),
        "
        opens = lambda path, flags: os.close(os.open(path, flags))
        attempt(opens, 'a', os.O_CREAT | os.O_EXCL); attempt(opens, 'dir', os.O_WRONLY)
        attempt(opens, 'a/x', os.O_RDONLY); attempt(opens, 'link', os.O_NOFOLLOW)
        attempt(opens, 'b', os.O_WRONLY); attempt(opens, 'other/x', os.O_CREAT)
        attempt(os.mkdir, 'dir'); attempt(os.unlink, 'dir'); attempt(os.rmdir, 'a')
        attempt(os.symlink, 'x', 'a'); attempt(os.link, 'a', 'b'); attempt(os.readlink, 'a')
        os.chdir('empty'); os.rmdir('../empty')
        attempt(opens, 'x', os.O_CREAT); attempt(os.listdir, '.')
        ",
    );
}

#[test]
fn new_files_take_their_modes_from_the_umask_and_their_directory() {
    Case::same(
        "mkdir -m 2775 team",
        "umask 027; touch file team/file; mkdir dir team/dir; umask 0; touch open; mkdir wide
         cp /bin/true setid; chmod 6755 setid; stat -c '%n %a' * team/*",
    );
}

#[test]
fn setuid_and_setgid_bits_are_lost_as_usual() {
    Case::same_in_python(
        "for name in chowned allocated written; do cp /bin/true $name; chmod 6755 $name; done",
        "
        os.chown('chowned', -1, -1)
        fallocate(os.open('allocated', os.O_WRONLY), 0, 0, 1)
        os.write(os.open('written', os.O_WRONLY), b'x')
        os.system('stat -c %a chowned allocated written')
        ",
    );
}

#[test]
fn concurrent_appends_all_arrive() {
    Case {
        setup: "echo start >log",
        script: "for w in a b c d; do (for i in $(seq 200); do echo $w$i >>log; done) & done; wait",
        after: "sort log",
        unrepeatable: &["log"],
    }
    .check();
}

#[test]
fn a_tree_deeper_than_a_path_can_name_is_committed() {
    let sandbox = Sandbox::new();
    let dig = "import os\nfor _ in range(30): os.mkdir('d' * 200); os.chdir('d' * 200)\n\
               open('leaf', 'w').write('deep')";
    sandbox.txn(&["run", "--", "python3", "-c", dig]).ok();
    assert_eq!(sandbox.sh("find . -name leaf -printf '%d %s'"), "31 4");
    sandbox.run(&[], "rm -r d*").ok();
    assert_eq!(sandbox.sh("ls -A"), "");
}

#[test]
fn a_large_attribute_makes_way_for_another() {
    Case::same(
        "touch file; setfattr -n user.z -v $(printf %03000d 1 | tr 0 z) file",
        "setfattr -x user.z file; setfattr -n user.a -v $(printf %03000d 1 | tr 0 a) file",
    );
}

#[test]
fn a_default_acl_is_inherited_and_follows_chmod() {
    Case::same(
        "mkdir shared; touch old; setfacl -m d:u:$(id -u):rwx,d:o::- shared",
        "umask 077; mkdir shared/dir; touch shared/dir/file; chmod 640 shared/dir/file
         setfacl -m g:$(id -g):rw old; chmod g-w old; getfacl -Rn shared/dir old",
    );
}
