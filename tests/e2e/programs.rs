//! Real programs, committed and aborted.

use crate::harness::Case;

const REPOSITORY: &str = "
    export GIT_AUTHOR_DATE='@1000000000 +0000' GIT_COMMITTER_DATE='@1000000000 +0000'
    git init -q -b trunk origin; cd origin
    git config user.name Tester; git config user.email tester@example.org
    mkdir src; for i in $(seq 120); do seq $i >src/$i.txt; done
    git add -A; git commit -qm first
    git checkout -qb feature; git mv src lib; echo feature >>lib/9.txt; git commit -qam moved
    git checkout -q trunk; echo notes >NOTES; git add -A; git commit -qm notes";

const SOURCES: &str = "
    mkdir -p from/docs/empty; seq 9000 >from/docs/long; echo run >from/tool; chmod 755 from/tool
    ln from/tool from/alias; ln -s docs/long from/link; mkfifo from/pipe; truncate -s 9M from/sparse
    setfattr -n user.tag -v kept from/tool; chmod 555 from/docs
    find from -exec touch -h -d @1234567890.5 {} +";

#[test]
fn git_clones() {
    Case {
        setup: REPOSITORY,
        script: "git clone -q origin linked; git clone -q --no-local -b feature origin packed",
        after: "for clone in linked packed; do
                    git -C $clone fsck --strict; git -C $clone status -s; git -C $clone log --oneline
                done",
        unrepeatable: &["origin/.git", "linked/.git", "packed/.git"],
    }
    .check();
}

#[test]
fn git_merges_moves_and_collects_garbage() {
    Case {
        setup: REPOSITORY,
        script: "cd origin; git update-index -q --refresh; git merge -q -m merged feature
                 git mv lib pkg; git commit -qm renamed; git gc -q --prune=now; git status -s",
        after: "cd origin; git fsck --strict; git status -s; git rev-parse HEAD^{tree}
                git count-objects -v | grep -v size",
        unrepeatable: &["origin/.git"],
    }
    .check();
}

#[test]
fn cargo_builds_and_then_finds_nothing_to_do() {
    Case {
        setup: r#"mkdir src; echo 'fn main() { println!("built"); }' >src/main.rs
                  printf '[package]\nname = "toy"\nversion = "1.0.0"\nedition = "2021"\n[workspace]\n' >Cargo.toml"#,
        script: "cargo build -q --offline --target-dir target; target/debug/toy",
        after: "target/debug/toy
                cargo build -v --color never --offline --target-dir target 2>&1 | grep -o 'Fresh toy'",
        unrepeatable: &["target"],
    }
    .check();
}

#[test]
fn make_builds_in_parallel_and_then_finds_nothing_to_do() {
    Case {
        setup: r#"for i in 1 2 3 4 5 6; do echo "int f$i(void) { return $i; }" >f$i.c; done
                  echo 'int f6(void); int main(void) { return f6() - 6; }' >main.c
                  printf 'app: $(patsubst %%.c,%%.o,$(sort $(wildcard *.c)))\n\tcc -o $@ $^\n' >Makefile"#,
        script: "make -s -j4; ./app; make -q",
        after: "./app; make -q",
        ..Case::default()
    }
    .check();
}

#[test]
fn tar_unpacks_also_over_what_is_there() {
    Case::same(
        &format!(
            r#"{SOURCES}; tar -cSf "$SCRATCH/a.tar" --format=posix --xattrs from; mkdir into"#
        ),
        r#"tar -xpf "$SCRATCH/a.tar" --xattrs -C into; chmod u+w from/docs
           tar -xpf "$SCRATCH/a.tar" --xattrs; tar -df "$SCRATCH/a.tar""#,
    );
}

#[test]
fn rsync_mirrors_by_replacing_and_in_place() {
    Case::same(
        &format!(
            "{SOURCES}; mkdir -p to/docs to/extra; seq 5 9999 >to/docs/long; cp -r to inplace"
        ),
        "rsync -aHXS --delete from/ to/; rsync -aHX --inplace --no-whole-file from/ inplace/
         rsync -aHXnic --delete from/ to/
         touch -d @1 to to/docs to/docs/empty inplace inplace/docs inplace/docs/empty",
    );
}

fn sqlite(journal_mode: &str) {
    Case {
        setup: &format!(
            "sqlite3 shop.db 'pragma journal_mode={journal_mode};
                 create table item(id integer primary key, note);
                 insert into item select value, hex(zeroblob(600)) from generate_series(1, 3000)'"
        ),
        script: "for part in 0 1; do
                     sqlite3 -cmd '.timeout 60000' shop.db \"update item set note = id where id % 5 = $part\" &
                 done
                 wait
                 sqlite3 shop.db 'delete from item where id > 2500; vacuum; select sum(length(note)) from item'",
        after: "sqlite3 shop.db 'pragma integrity_check' .sha3sum",
        unrepeatable: &["shop.db"],
    }
    .check();
}

#[test]
fn sqlite_with_a_write_ahead_log() {
    sqlite("wal");
}

#[test]
fn sqlite_with_a_rollback_journal() {
    sqlite("delete");
}

#[test]
fn python_makes_a_virtual_environment() {
    Case {
        script: "python3 -m venv env; env/bin/python -c 'import pip, sys; print(sys.prefix)'",
        after: "env/bin/pip --version; find env/lib -name '*.py' -exec cksum {} + | sort | cksum",
        unrepeatable: &["env/lib"],
        ..Case::default()
    }
    .check();
}

#[test]
fn npm_installs_and_upgrades_a_local_package() {
    let npm = r#"npm() { command npm --offline --silent --no-audit --cache "$SCRATCH/npm" "$@"; }"#;
    Case {
        setup: r#"for v in 1 2; do
                      mkdir -p "$SCRATCH/package"; cd "$SCRATCH"
                      echo '{"name": "greet", "version": "'$v'.0.0", "bin": "cli.js"}' >package/package.json
                      printf '#!/usr/bin/env node\nconsole.log("version %s")\n' $v >package/cli.js
                      [ -e greet-$v.tgz ] || tar -czf greet-$v.tgz package; cd - >/dev/null
                  done
                  echo '{"name": "app", "version": "1.0.0"}' >package.json"#,
        script: &format!(
            r#"{npm}; for v in 1 2; do npm install "$SCRATCH/greet-$v.tgz"; node_modules/.bin/greet; done"#
        ),
        after: "node_modules/.bin/greet",
        ..Case::default()
    }
    .check();
}
