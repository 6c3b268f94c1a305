//! `txn make`, beside plain make.

mod on_peers;

use std::fs;
use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::Signal;

use crate::harness::{Sandbox, process};

/// In a recipe, `$(call hold,NAME)` waits for the test. Recipes start with `>`, which this makes a tab.
fn write(sandbox: &Sandbox, name: &str, text: &str) {
    let hold = ": >$(SCRATCH)/$1.held; while [ -e $(SCRATCH)/$1.held ]; do sleep 0.01; done";
    let lines = text
        .lines()
        .map(|line| line.trim_start())
        .map(|line| line.strip_prefix('>').map_or(line.into(), |it| format!("\t{it}")));
    let path = sandbox.path("volume").join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, format!("hold = {hold}\n{}\n", Vec::from_iter(lines).join("\n"))).unwrap();
}

/// A library and a program, with generated dependencies and a generated header.
fn write_project(sandbox: &Sandbox) {
    write(
        sandbox,
        "Makefile",
        "OBJECTS = $(patsubst %,obj/%.o,1 2 3 4 5 6)
         program: main.c libparts.a
         >$(CC) -g -o $@ $^
         libparts.a: $(OBJECTS)
         >-rm $@
         >$(AR) rcD $@ $^
         obj/%.o: %.c value.h
         >@mkdir -p obj
         >$(CC) -g -MMD -c -o $@ $<
         value.h:
         >echo '#define VALUE 7' >$@.new
         >mv $@.new $@
         -include $(OBJECTS:.o=.d)",
    );
    sandbox.sh(r#"for n in 1 2 3 4 5 6; do printf '#include "value.h"\nint f%s(void) { return VALUE; }\n' $n >$n.c; done
                  echo 'int f6(void); int main(void) { return f6(); }' >main.c"#);
}

const CONTENTS: &str = "find . -type f | sort | xargs sha1sum; find . -printf '%p %m\n' | sort";

/// The output, the status and the files must be those of plain make.
#[track_caller]
fn assert_like_make(sandbox: &Sandbox, options: &str, arguments: &str) {
    let run = |make: &str| {
        sandbox.sh(&format!(
            "cp -a . $SCRATCH/before; {make} {arguments} 2>&1 || echo $?; {CONTENTS}
             find . -mindepth 1 -delete; cp -a $SCRATCH/before/. .; rm -r $SCRATCH/before"
        ))
    };
    fs::write(sandbox.path("scratch/ours"), run(&format!("txn make {options} --"))).unwrap();
    fs::write(sandbox.path("scratch/plain"), run("make")).unwrap();
    sandbox.sh(&format!("diff -u $SCRATCH/plain $SCRATCH/ours # {arguments}"));
}

#[test]
fn a_parallel_build_gives_the_same_files_and_is_then_up_to_date() {
    let sandbox = Sandbox::new();
    write_project(&sandbox);
    assert_like_make(&sandbox, "", "-s -j4");
    assert_like_make(&sandbox, "--atomic", "-s -j4");
    sandbox.sh("txn make -- -j4; make -q; touch 3.c");
    assert_eq!(sandbox.sh("txn make").lines().count(), 4);
    sandbox.start(&["./program"]).wait().fails(7, &[]);
    sandbox.assert_settles();
}

#[test]
fn lines_prefixes_shells_and_functions_mean_what_they_do_to_make() {
    let sandbox = Sandbox::new();
    write(&sandbox, "sub/Makefile", "inner:\n>echo $(LEVEL) $(MAKELEVEL) >$@\n>echo $$LD_PRELOAD.");
    write(
        &sandbox,
        "Makefile",
        r"export LEVEL := $(shell echo top; exit 3)
          define canned
          @echo one >>$@
          -false
          endef
          all: first made bash chain.out twice recursive
          >@echo $(shell cat first) $(wildcard m*) $(file <generated.mk)
          first:
          >-false
          >mkdir -p dir; cd dir
          >pwd >$@
          >$(canned)
          >@echo 'a\tb' $(EXTRA)
          >
          >-nothing-such
          made:
          >printf 'echo ran' >tool; chmod +x tool
          >./tool
          >@
          bash: SHELL := $(shell command -v bash)
          bash:
          >echo {a,b} >$@
          >[[ -s $@ ]]
          %.out: %.mid
          >cp $< $@
          %.mid:
          >echo $* >$@
          twice::
          >echo 1 >>$@
          twice::
          >echo 2 >>$@
          recursive:
          >$(MAKE) -C sub
          >cat sub/inner >$@
          generated.mk:
          >echo EXTRA=more >$@
          include generated.mk",
    );
    for arguments in ["", "-s", "-n", "-i missing", "-q", "--trace bash", "-C sub", "-j2 -O first"]
    {
        assert_like_make(&sandbox, "", arguments);
    }
    assert_like_make(&sandbox, "--atomic", "");
    sandbox.sh("txn make; grep -q top recursive; rm -r *");
    write(&sandbox, "Makefile", ".ONESHELL:\nall:\n>mkdir dir; cd dir\n>touch in");
    assert_like_make(&sandbox, "", "");
}

#[test]
fn a_failed_recipe_leaves_nothing_and_the_finished_ones_stay() {
    let sandbox = Sandbox::new();
    write(&sandbox, "sub/Makefile", "all: kept lost\nkept:\n>touch $@\nlost:\n>touch $@\n>false");
    write(
        &sandbox,
        "Makefile",
        "all: good bad signalled late recursive whole
         good late:
         >touch $@
         bad:
         >echo half >>old; touch $@ beside
         >exit 3
         signalled:
         >touch $@; kill -9 $$$$
         recursive:
         >@echo going
         >$(MAKE) -C sub
         whole:
         >cp -r sub copy; rm -f copy/kept
         >$(MAKE) -C copy
         optional.mk:
         >echo 'half of' >$@; false
         -include optional.mk",
    );
    sandbox.sh("echo old >old");
    let list = || sandbox.sh("echo * sub/*; cat old");
    sandbox.txn(&["make", "--atomic", "--", "-k"]).fails(2, &["Error 3"]);
    assert_eq!(list(), "Makefile old sub sub/Makefile\nold\n");
    sandbox.txn(&["make"]).fails(2, &["Error 3"]);
    assert_eq!(list(), "Makefile good old sub sub/Makefile\nold\n");
    sandbox.txn(&["make", "--", "-skj3", "-O"]).fails(2, &["Error 3", "Killed", "lost] Error 1"]);
    assert_eq!(list(), "Makefile good late old sub sub/Makefile sub/kept\nold\n");
    sandbox.assert_settles();
}

#[test]
fn a_killed_build_leaves_no_half_written_file_and_no_process() {
    let sandbox = Sandbox::new();
    let recipes = "half: done\n>echo 1 >$@\n>$(call hold,half)\n>echo 2 >>$@\ndone:\n>touch $@";
    write(&sandbox, "sub/Makefile", recipes);
    write(&sandbox, "Makefile", &format!("{recipes}\nrecursive:\n>cd sub && $(MAKE)"));
    let (by_kill, by_terminal) = ((Signal::SIGKILL, 1), (Signal::SIGINT, -1));
    for (arguments, (signal, sign), left) in [
        (&["--atomic"][..], by_kill, ""),
        (&["--atomic"], by_terminal, ""),
        (&[], by_kill, "./done\n"),
        (&[], by_terminal, "./done\n"),
        (&[], (Signal::SIGTERM, 1), "./done\n"),
        (&["recursive"], by_kill, "./sub/done\n"),
        (&["recursive"], by_terminal, "./sub/done\n"),
    ] {
        let mut job = sandbox.start(&[&["txn", "make"], arguments].concat());
        let half = sandbox.held(&mut job, "half");
        process::signal(sign * job.pid(), signal);
        assert_eq!(job.wait().status.signal(), Some(signal as i32));
        sandbox.assert_settles();
        half.release();
        assert_eq!(
            sandbox.sh("find . -type f ! -name Makefile -print -delete"),
            left,
            "{arguments:?} {signal}"
        );
    }
}

#[test]
fn a_recipe_that_meets_a_conflict_is_run_again() {
    let sandbox = Sandbox::new();
    write(&sandbox, "sub/Makefile", "file:\n>echo made >$@");
    write(
        &sandbox,
        "Makefile",
        "in_line:
         >echo once >>$@; cat count >seen
         >[ $$(cat seen) = 2 ] || { $(call hold,line); }; echo 3 >>count
         at_commit:
         >echo 4 >>count; grep -q 5 count || { $(call hold,commit); }
         after_make:
         >test ! -e sub/file || true; $(MAKE) -C sub
         >echo more >>sub/file",
    );
    sandbox.sh("echo 1 >count");
    for (target, hold, edit) in
        [("in_line", "line", "echo 2 >count"), ("at_commit", "commit", "echo 5 >>count")]
    {
        let mut job = sandbox.start(&["txn", "make", target]);
        let held = sandbox.held(&mut job, hold);
        sandbox.sh(edit);
        held.release();
        assert!(job.wait().exits(0).stderr.contains("running this again"));
    }
    sandbox.txn(&["make", "after_make"]).ok();
    assert_eq!(sandbox.sh("cat in_line count sub/file"), "once\n2\n3\n5\n4\nmade\nmore\n");
    sandbox.assert_settles();
}

#[test]
fn a_recipe_that_cannot_commit_stops_the_build() {
    let sandbox = Sandbox::new();
    write(&sandbox, "Makefile", "second: first\n>touch $@\nfirst:\n>touch $@");
    sandbox.arm("fs-preparing");
    let mut job = sandbox.start(&["txn", "make"]);
    for is_last in [false, false, false, true] {
        let (paused, server) = (sandbox.paused(&mut job, "fs-preparing"), sandbox.pid_of("fs"));
        process::signal(server, Signal::SIGSTOP);
        paused.release();
        (!is_last).then(|| sandbox.arm("fs-preparing"));
        process::kill(&[server]);
    }
    job.wait().fails(2, &["running this again, since fs died", "fs server died"]);
    assert_eq!(sandbox.sh("ls"), "Makefile\n");
    sandbox.sh("printf '#!/bin/sh\n' >$SCRATCH/make; chmod +x $SCRATCH/make");
    sandbox.start_sh("PATH=$SCRATCH:$PATH txn make").wait().fails(125, &["GNU make"]);
    sandbox.txn(&["make", "--on", "nobody"]).fails(125, &["no peer"]);
    sandbox.run(&[], "txn make; ls first second; false").fails(1, &[]);
    assert_eq!(sandbox.sh("ls"), "Makefile\n");
}

#[test]
fn a_recipe_gives_way_to_what_make_is_waiting_for() {
    let sandbox = Sandbox::new();
    write(
        &sandbox,
        "Makefile",
        "all: obj/a obj/b
         obj/a:
         >mkdir -p obj; : >$(SCRATCH)/locked; until [ -e $(SCRATCH)/asked ]; do sleep 0.01; done
         >touch $@
         obj/b: first
         >touch $@ $(shell : >$(SCRATCH)/asked; mkdir -p obj)
         first:
         >until [ -e $(SCRATCH)/locked ]; do sleep 0.01; done",
    );
    let said = sandbox.sh("txn make --atomic -- -s -j2 2>&1; ls obj");
    assert!(said.contains("in another's way") && said.ends_with("a\nb\n"), "{said}");
}

#[test]
fn what_a_make_has_committed_is_not_done_again_for_its_recipes_conflict() {
    let sandbox = Sandbox::new();
    write(
        &sandbox,
        "Makefile",
        "release:
         >cat VERSION
         >$(MAKE) bump
         >echo released >>VERSION
         bump:
         >echo bumped >>VERSION",
    );
    let version = sandbox.sh("echo 1 >VERSION; txn make >/dev/null 2>&1; cat VERSION");
    assert_eq!(version, "1\nbumped\nreleased\n");
}

#[test]
fn a_remade_makefile_whose_last_error_is_ignored_is_kept_or_else_reported() {
    let sandbox = Sandbox::new();
    write(
        &sandbox,
        "Makefile",
        r#"all:
           >+echo $(X) >out
           >echo "this: *** is no error"
           include x.mk
           x.mk:
           >echo X=1 >$@
           >-false"#,
    );
    assert_like_make(&sandbox, "", "");
    assert_like_make(&sandbox, "", "-n");
    assert!(sandbox.sh("txn make -- -s 2>&1").contains("not committed, since its last line"));
}
