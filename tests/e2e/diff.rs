//! `txn diff`, held to what the real `git apply` makes of it.

use crate::harness::Sandbox;
use crate::random;

/// Prints all that git can express of the working directory.
const AS_GIT_SEES_IT: &str = r"
    find . -type l -printf 'link %p %l\0' -o -type f -perm -100 -printf 'executable %p\0' | sort -z
    find . -type f -print0 | sort -z | xargs -0r sha1sum";

/// Runs `script` in an open transaction. Its patch must turn a copy of the volume into what its
/// commit leaves. Returns the patch and what was said beside it.
#[track_caller]
fn check_in(sandbox: &Sandbox, setup: &str, script: &str) -> (String, String) {
    sandbox.reset(setup);
    sandbox.sh(r#"rm -rf "$SCRATCH/copy"; cp -a . "$SCRATCH/copy"; cd "$SCRATCH/copy"
        find . -type d -exec chmod u+w {} +; find . -mindepth 1 -type d -empty -delete"#);
    sandbox.txn(&["begin", "work"]).ok();
    sandbox.run(&["--in", "work"], script).ok();
    let diff =
        sandbox.start_sh(r#"txn diff work >"$SCRATCH/patch"; head -c 99999 "$SCRATCH/patch""#);
    let diff = diff.wait().exits(0);
    let applied = sandbox
        .sh(&format!(r#"cd "$SCRATCH/copy"; git apply --allow-empty ../patch; {AS_GIT_SEES_IT}"#));
    sandbox.txn(&["commit", "work"]).ok();
    assert_eq!(applied, sandbox.sh(AS_GIT_SEES_IT), "{script}");
    (diff.stdout, diff.stderr)
}

/// The same, for changes of which git can express everything.
#[track_caller]
fn check(setup: &str, script: &str) -> String {
    let (patch, said) = check_in(&Sandbox::new(), setup, script);
    assert_eq!(said, "");
    patch
}

#[test]
fn the_patch_is_the_one_that_git_writes() {
    let setup = "seq 40 >edited; echo gone >gone; echo same >old; echo x >tool; printf a >'no end'";
    let script = "sed -i '1d; 8s/$/!/; 20a\\\nmore\n40d' edited; rm gone; mv old renamed
        chmod +x tool; echo b >>'no end'; echo é >é; : >empty; ln -s edited link";
    let from_git = Sandbox::new().sh(&format!(
        "{setup}; git init -q; git add .; before=$(git write-tree); {script}; git add .
        git -c core.quotePath=false diff --cached --full-index -M $before"
    ));
    assert_eq!(check(setup, script), from_git);
}

#[test]
fn line_ends_and_empty_files_survive() {
    check(
        r"printf 'a\r\nb\r\n' >crlf; printf 'a\rb\r' >cr; printf 'a\nb' | tee open still >shut
        echo a >closed; echo a >emptied; : >filled; : >gone; printf '\n\n\n' >blank",
        r"printf 'c\r\n' >>crlf; printf 'c\r' >>cr; printf c >>open; echo >>shut; printf a >closed
        sed -i s/a/A/ still; : >emptied; echo a >filled; rm gone; : >new; echo >>blank
        printf -- '-- a\n++ b\n\\ c\n@@ \ndiff --git a/x b/x\n\xff \n' >lookalike",
    );
}

#[test]
fn binary_files_apply_forwards_and_backwards() {
    let sandbox = Sandbox::new();
    let setup = r"for name in edited gone moved emptied; do printf '\0' | cat - /bin/true >$name; done
        echo text >was-text";
    let script = r"printf x >>edited; rm gone; mv moved there; printf y >>there; : >emptied
        printf '\0' >was-text; for n in $(seq 60); do (printf '\0'; head -c $n /dev/urandom) >new$n; done";
    sandbox.reset(setup);
    let before = sandbox.sh(AS_GIT_SEES_IT);
    assert!(check_in(&sandbox, setup, script).0.contains("GIT binary patch\nliteral "));
    assert_eq!(sandbox.sh(&format!(r#"git apply -R "$SCRATCH/patch"; {AS_GIT_SEES_IT}"#)), before);
}

#[test]
fn a_renamed_directory_is_a_rename_of_each_file() {
    let patch = check(
        "mkdir -p d/sub d/inner; for f in same edited gone out typed sub/deep inner/f; do echo $f >d/$f; done
        echo in >in; ln -s same d/link",
        "mv d e; echo more >>e/edited; rm e/gone; mv e/out out; mv in e/in; echo new >e/sub/new
        ln -sf same e/typed; mv e/inner e/sub/outer; mkdir d; echo again >d/same",
    );
    for (from, to) in [("same", "same"), ("edited", "edited"), ("inner/f", "sub/outer/f")] {
        assert!(patch.contains(&format!("rename from d/{from}\nrename to e/{to}\n")), "{patch}");
    }
}

#[test]
fn swaps_chains_and_changes_of_type_apply() {
    let sandbox = Sandbox::new();
    let setup = "mkdir d e; for f in a b c d/f e/f; do echo $f >$f; done; ln -s a l; ln -s d m";
    for script in [
        "mv a t; mv b a; mv t b; echo more >>a",
        "mv d t; mv e d; mv t e",
        "mv d t; mv e d; mv t e; ln -sf x d/f; ln -sf y e/f",
        "mv b c; mv a b; echo new >a",
        "mv b a; mv c b",
        "mv a t; mv d a; mv t d",
        "mv m t; mv d m; mv t d",
        "mv a t; mv l a; mv t l",
        "mv a t; mkdir a; mv t a/a",
        "mv d/f t; rmdir d; mv t d",
        "rm a l; ln -s b a; echo file >l; ln -sfn e m",
        "rm m; mkdir m; echo other >m/f; rm -r e; ln -s d e",
        "rm -r d; mkdir d; echo other >d/f",
        "ln a hard; echo more >>hard; chmod +x a; mv b z; chmod +x z",
    ] {
        assert_eq!(check_in(&sandbox, setup, script).1, "", "{script}");
    }
}

#[test]
fn odd_names_are_quoted() {
    let names = r#"names=('a b' ' lead' 'trail ' 'q"q' 'b\s' $'n\nl' $'t\tb' $'c\r' $'\e[2J' $'\xff'
        $'\xc2\x9b' é -dash 'x b/y' '1970-01-01 00:00:00'); mkdir -p {edit,gone,mode,new,old,to}/'x b'
        each() { for n in "${names[@]}"; do eval "$1"; done; }"#;
    let patch = check(
        &format!(r#"{names}; each 'echo x | tee {{edit,gone,mode}}/"$n" >"old/$n"'"#),
        &format!(
            r#"{names}; each 'echo y >>"edit/$n"; rm "gone/$n"; chmod +x "mode/$n"; : >"new/$n"
            mv "old/$n" "to/$n"'"#
        ),
    );
    assert!(!patch.contains(['\x1b', '\r', '\u{9b}']), "{patch}");
}

#[test]
fn what_git_cannot_express_is_said() {
    let (patch, said) = check_in(
        &Sandbox::new(),
        "mkdir hollow dir; echo x | tee private touched rewritten >dir/f",
        "rmdir hollow; mkdir -p new/empty; mkfifo pipe; chmod 600 private; touch touched
        chmod 700 dir; echo x >rewritten",
    );
    assert_eq!(patch, "");
    assert_eq!(
        said,
        "txn: the patch leaves out empty directories: hollow, new/empty\n\
         txn: the patch leaves out special files: pipe\n\
         txn: the patch leaves out permissions, owners, times or extended attributes: \
         dir, private, touched\n"
    );
}

#[test]
fn paths_that_git_refuses_and_huge_files_do_not_spoil_the_patch() {
    let sandbox = Sandbox::new();
    sandbox.sh(r#"echo x >moved; cp -a . "$SCRATCH/copy"; txn begin work"#);
    let script = "mkdir .git; mv moved .git/x; : >.GIT.; ln -s x .gitmodules; echo y >.gitignore
        truncate -s 1T huge";
    sandbox.run(&["--in", "work"], script).ok();
    let apply = r#"txn diff work >"$SCRATCH/patch"; cd "$SCRATCH/copy"; git apply ../patch; ls -A"#;
    let applied = sandbox.start_sh(apply).wait().exits(0);
    assert_eq!(applied.stdout, ".gitignore\n");
    applied.fails(0, &["itself: .GIT., .git/x, .gitmodules\n", "over 1 GiB: huge\n"]);
}

#[test]
fn texts_that_are_long_or_hard_to_compare_apply() {
    let script = "shuf -o shuffled shuffled; echo >>long";
    let patch = check("seq 60000 | cut -c4- >shuffled; yes '' | head -n 1100000 >long", script);
    assert!(patch.contains("GIT binary patch") && patch.contains("+++ b/shuffled"));
}

#[test]
fn paths_start_where_several_volumes_meet() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p top/a top/b/c; txn begin work -v top/a -v top/b/c");
    sandbox.run(&["--in", "work"], "echo 1 >top/a/f; echo 2 >top/b/c/f").ok();
    assert_eq!(sandbox.sh("txn diff work | git -C top apply; cat top/a/f top/b/c/f"), "1\n2\n");
}

#[test]
fn a_running_transaction_has_a_patch_and_is_not_disturbed() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo one >file");
    let mut job = sandbox.start_run(&[], "echo two >>file; hold written; echo three >>file");
    let hold = sandbox.held(&mut job, "written");
    let number = sandbox.only_transaction();
    assert!(sandbox.txn(&["diff", &number]).ok().ends_with("@@ -1 +1,2 @@\n one\n+two\n"));
    sandbox.start_sh(&format!("txn diff {number} >/dev/full")).wait().fails(1, &["No space"]);
    hold.release();
    job.wait().ok();
    assert_eq!(sandbox.sh("cat file"), "one\ntwo\nthree\n");
}

#[test]
fn a_terminal_gets_colours_a_pager_and_nothing_raw() {
    let sandbox = Sandbox::new();
    sandbox.txn(&["begin", "work"]).ok();
    let script = r"printf 'a\tb\e]0;x\a\xc2\x9b\xff\r\n' >$'\e[2J'; printf '\0' >binary";
    sandbox.run(&["--in", "work"], script).ok();
    let on_terminal = |line: &str| {
        let spawn =
            "import os, pty, sys; sys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])))";
        let line = format!("export TERM=xterm; unset NO_COLOR PAGER LESS; {line}");
        sandbox.start(&["python3", "-c", spawn, "sh", "-c", &line]).wait()
    };
    let paged = on_terminal("PAGER='sed s/^/paged:/' txn diff work").ok();
    assert!(
        paged.contains("paged:\x1b[32m+a\tb\\x1b]0;x\\x07\\xc2\\x9b\\xff\\x0d\x1b[m"),
        "{paged}"
    );
    assert!(paged.contains("b/binary (1 bytes) differ"), "{paged}");
    assert!(on_terminal("txn diff work").ok().contains("\x1b[32m+a"), "less shows colours");
    let plain = on_terminal("PAGER= NO_COLOR=1 txn diff work; txn status work").ok();
    assert!(plain.contains(r#"+++ "b/\033[2J""#) && !plain.contains(['\x1b', '\x07']), "{plain}");
    assert!(on_terminal("PAGER=missing txn diff work").exits(1).stdout.contains("unset PAGER"));
    assert!(on_terminal("txn status -z work").exits(1).stdout.contains("a pipe or a file"));
    on_terminal("PAGER='cat; kill -INT $PPID' txn diff work").ok();
}

#[test]
fn the_patch_of_random_calls_applies() {
    let sandbox = Sandbox::new();
    random::with_scripts(&sandbox, |setup, script| {
        // A patch cannot reach a file's other names, so those that exist beforehand are split.
        let split = r#"find . -type d -exec chmod u+w {} +
            find . -type f -links +1 -exec sh -c 'cp -p $0 split && mv -f split $0' {} \;"#;
        check_in(&sandbox, &format!("{setup}{split}"), script);
    });
}
