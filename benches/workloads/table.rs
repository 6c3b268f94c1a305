//! The workloads, as scripts for `sh -e`. They find their inputs in `$ROOT`.

use crate::inputs::CROWDED;

/// What one transaction covers.
#[derive(Clone, Copy, PartialEq)]
pub enum Span {
    Whole,
    /// Each command that the script runs through `each`.
    Each,
}

pub struct Workload {
    pub name: &'static str,
    pub setup: &'static str,
    pub script: &'static str,
    pub span: Span,
    pub writes: bool,
    /// The script calls `mark` before each, and after the last.
    pub phases: &'static [&'static str],
    /// It runs there instead of in a new directory.
    pub directory: Option<&'static str>,
    /// Short ones are noisy, and run so many times as often.
    pub repeats: usize,
}

const fn reads(name: &'static str, setup: &'static str, script: &'static str) -> Workload {
    let span = Span::Whole;
    Workload { name, setup, script, span, writes: false, phases: &[], directory: None, repeats: 1 }
}

const fn writes(name: &'static str, setup: &'static str, script: &'static str) -> Workload {
    Workload { writes: true, ..reads(name, setup, script) }
}

const fn separately(workload: Workload) -> Workload {
    Workload { span: Span::Each, ..workload }
}

const EMPTY: &str = "for n in $(seq 100); do each touch $n; done";
const CREATE: &str = r#"for n in $(seq 32); do each cp "$ROOT/256k" $n; done"#;
const FILL: &str = r#"for n in $(seq 32); do cp "$ROOT/256k" $n; done"#;
const READ: &str = "for n in $(seq 32); do each cat $n; done >/dev/null";
const NULL: &str = "for n in $(seq 100); do each /bin/true; done";

const ANDREW: &str = r#"
    mark; for top in a b c d; do mkdir -p $top/src $top/doc $top/obj; done
    mark; for file in "$ROOT"/sources/*; do cp "$file" a/src/; done
    mark; find . -exec ls -ld {} \; >/dev/null
    mark; for file in a/src/*; do grep -c '' "$file"; wc "$file"; done >/dev/null
    mark; cd a/obj; for file in ../src/*.c; do cc -O1 -c "$file"; done; ar rcD all.a *.o
    mark"#;

const UNTAR: &str = r#"tar xf "$ROOT/tree.tar""#;

pub const ALL: &[Workload] = &[
    writes("Create 100 empty files, one transaction", "", EMPTY),
    separately(writes("Create 100 empty files, separate ones", "", EMPTY)),
    writes("Create 32 files of 256 KiB, one transaction", "", CREATE),
    separately(writes("Create 32 files of 256 KiB, separate ones", "", CREATE)),
    reads("Read 32 files of 256 KiB, one transaction", FILL, READ),
    separately(reads("Read 32 files of 256 KiB, separate ones", FILL, READ)),
    separately(reads("The null program 100 times, separate ones", "", NULL)),
    Workload {
        phases: &["MakeDir", "Copy", "ScanDir", "ReadAll", "Compile"],
        ..writes("Andrew", "", ANDREW)
    },
    writes("Unpack 3,000 small files", "", UNTAR),
    reads("Read them all", UNTAR, "grep -rc word tree >/dev/null"),
    writes("Remove them", UNTAR, "rm -r tree"),
    writes("Copy a file of 256 MiB", "", r#"cp "$ROOT/large" large"#),
    Workload { repeats: 20, ..reads("Start in an empty directory", "", "") },
    Workload {
        repeats: 20,
        directory: Some(CROWDED),
        ..reads("Start in a directory of a million files", "", "")
    },
];
