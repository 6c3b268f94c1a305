//! Ordinary things that tools of this kind are known to get wrong.

use crate::harness::Case;

#[test]
fn a_directory_made_again_shows_nothing_of_the_old_one() {
    Case::same(
        "mkdir -p cache/deep; touch cache/stale cache/deep/stale",
        "rm -rf cache; mkdir -p cache/deep; echo fresh >cache/deep/new; find . | sort
         test ! -e cache/stale",
    );
}

#[test]
fn a_directory_is_removed_only_once_it_is_empty() {
    Case::same(
        "mkdir full emptied filled; touch full/.hidden emptied/last",
        "rm emptied/last; touch filled/first
         for name in full emptied filled; do rmdir $name 2>&1 || echo kept; done",
    );
}

#[test]
fn an_existing_directory_moves_with_all_below_it() {
    Case::same(
        "mkdir -p lib/pkg/src attic; echo one >lib/pkg/src/main",
        "perl -e 'rename q(lib), q(attic/old) or die $!'
         echo two >>attic/old/pkg/src/main; mkdir lib; mv attic/old/pkg lib/; find . | sort",
    );
}

#[test]
fn a_file_saved_through_a_temporary_one_keeps_its_mode() {
    Case::same(
        "echo colour=red >settings; chmod 604 settings",
        "sed -i s/red/green/ settings; perl -pi -e s/green/blue/ settings; ls -A; cat settings",
    );
}

#[test]
fn a_store_to_a_shared_mapping_counts_without_msync() {
    Case::same_in_python(
        "seq 5000 >table",
        "
        mapping = mmap.mmap(os.open('table', os.O_RDWR), 0)
        mapping[9000:9005] = b'dirty'
        os._exit(0)
        ",
    );
}

#[test]
fn processes_of_one_transaction_take_turns_at_a_lock() {
    Case::same(
        "echo 0 >counter; touch guard",
        "for worker in 1 2 3 4; do
             flock guard sh -c 'n=$(cat counter); sleep 0.05; echo $((n + 1)) >counter' &
         done
         wait; cat counter",
    );
}

#[test]
fn a_file_deleted_while_open_lives_on_without_a_name() {
    Case::same_in_python(
        "echo existing >old; echo replaced >target; echo other >source",
        "
        fds = [os.open(name, os.O_RDWR | os.O_CREAT) for name in ('old', 'new', 'target')]
        os.unlink('old'); os.unlink('new'); os.rename('source', 'target')
        for fd in fds:
            os.pwrite(fd, b'ghost', 3); os.ftruncate(fd, 7); os.fchmod(fd, 0o600); os.fsync(fd)
            status = os.fstat(fd)
            print(os.pread(fd, 99, 0), status.st_nlink, status.st_size, oct(status.st_mode))
            print(read(f'/proc/self/fd/{fd}'))
        print(os.listdir())
        ",
    );
}

#[test]
fn a_reader_that_opened_first_sees_the_write() {
    Case::same(
        "seq 3 >journal",
        "exec 5<journal; read -r first <&5; seq 4 6 >>journal; echo $first; cat <&5",
    );
}

#[test]
fn a_write_shows_through_every_hard_link() {
    Case::same(
        "mkdir left right unvisited; echo shared >left/f; ln left/f right/g; ln left/f unvisited/h",
        "echo more >>left/f; chmod 600 left/f; cat right/g; stat -c '%h %s %a' right/g",
    );
}

#[test]
fn inode_numbers_stay_through_writes_and_renames() {
    Case::same(
        "mkdir -p top/sub; touch top/sub/leaf",
        r#"touch new; before=$(stat -c %i top top/sub top/sub/leaf new)
           echo data | tee -a new >>top/sub/leaf; chmod 700 top; mv top moved
           test "$before" = "$(stat -c %i moved moved/sub moved/sub/leaf new)"
           echo "$before" | sort -u | wc -l"#,
    );
}

#[test]
fn symlinks_need_no_target() {
    Case::same(
        "mkdir doomed kept; ln -s gone doomed/old; ln -s gone kept/old",
        "ln -s ../missing doomed/new; ln -s /no/such/place kept/new; ln -s loop loop
         ls doomed; readlink kept/*; rm -r doomed; cat loop 2>&1 || :; echo through >kept/old",
    );
}

#[test]
fn times_are_kept_to_the_nanosecond() {
    Case::same(
        "mkdir album; echo x >album/photo; touch -d @987654321.000000007 album/photo album",
        r#"chown -R "$(id -u)" album; cp -a album backup; ln -s album link
           touch -h -d @123456789.999999999 link; echo y >early; touch -d @-86400.5 early
           stat -c '%n %y' album album/photo backup backup/photo link early"#,
    );
}

#[test]
fn read_only_files_and_directories_are_made_changed_and_removed() {
    Case::same(
        "mkdir sealed; echo 1 | tee frozen thawed dropped >sealed/old
         chmod a-w frozen thawed dropped sealed",
        "cp frozen twin; rm -f dropped; chmod u+w thawed; echo 2 >>thawed; chmod u-w thawed
         mkdir -p new/inner; echo 3 >new/inner/file; chmod -R a-w new; mkdir -m 500 empty
         chmod u+w sealed; mv sealed/old sealed/renamed; echo 4 >sealed/added; chmod u-w sealed
         (umask 777; echo 5 >unreadable)",
    );
}

#[test]
fn a_name_is_any_bytes() {
    Case::same(
        r#"touch "$(printf 'x%.0s' {1..255})" $'old\nline' $'\xfe\xff'"#,
        r#"touch -- $'tab\there' $'\e[2J' $'\xc3\x28' --help ' ' '*' '\' .wh.name .txn ...
           mv x* "$(printf 'y%.0s' {1..255})"; mv $'old\nline' $'new\nline'; rm $'\xfe\xff'
           touch "$(printf 'z%.0s' {1..256})" 2>&1 || :; ls -Ab"#,
    );
}

#[test]
fn named_pipes_carry_data_and_are_committed() {
    Case::same(
        "mkfifo old unwanted",
        "mkfifo -m 640 new; chmod 622 old; rm unwanted
         for pipe in old new; do echo via $pipe >$pipe & cat $pipe; wait; done
         touch old # The kernel does not tell a view when a pipe is written to.",
    );
}

#[test]
fn a_huge_sparse_file_stays_sparse() {
    Case::same("echo head >image; truncate -s 5G image", "echo tail >>image; stat -c %s image");
}

#[test]
fn an_existing_directorys_attributes_change_and_its_files_keep_theirs() {
    Case::same(
        "mkdir box; echo 1 >box/item; setfattr -n user.origin -v here box/item box",
        "chmod 1750 box; setfattr -n user.label -v new box; echo 2 >>box/item; getfattr -d box box/*",
    );
}

#[test]
fn a_program_has_its_usual_identity_and_path() {
    Case::same(
        "",
        r#"id -u; id -g; pwd -P; umask; echo here >"$(pwd -P)/absolute"; realpath absolute
           stat -c %u:%g . absolute; cat ../volume/absolute"#,
    );
}
