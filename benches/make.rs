//! `txn make -j2` beside plain `make -j2`, on a project of the user's.
//!
//!     cargo bench --bench make -- DIRECTORY [LAPS [MAKE ARGS]]
//!
//! Each build is of a fresh copy at one path, is followed by a sync, and must give the files that plain make does.

mod support;

use std::env;
use std::process::{Command, Stdio};
use std::time::Instant;

use support::Stand;

const CONTENDERS: [&str; 3] = ["make", "txn make --", "txn make --atomic --"];

fn main() {
    let arguments = Vec::from_iter(env::args().skip(1).filter(|argument| argument != "--bench"));
    let Some((project, rest)) = arguments.split_first() else {
        return println!("make: name a project to build");
    };
    let laps: usize = rest.first().map_or(5, |laps| laps.parse().expect("a number of laps"));
    let (stand, project) = (Stand::new(&[]), std::fs::canonicalize(project).unwrap());
    let _keeps_it_up = stand.connect();
    let program = env::var("TXN_TEST_PROGRAM").unwrap_or(env!("CARGO_BIN_EXE_txn").into());
    let sh = |script: &str| {
        let mut shell = Command::new("bash");
        shell
            .args(["-ec", &format!("txn() {{ \"$TXN\" \"$@\"; }}; {script}"), "-"])
            .args(rest.iter().skip(1));
        shell.env("TXN", &program).env("TXN_HOME", stand.node.home()).env("PROJECT", &project);
        let output =
            shell.current_dir(stand.directory.path()).stderr(Stdio::null()).output().unwrap();
        assert!(output.status.success(), "{script} failed");
        output.stdout
    };
    let build = |make: &str| {
        sh("rm -rf copy; cp -a \"$PROJECT\" copy; sync -f .");
        let start = Instant::now();
        sh(&format!("cd copy; {make} -j2 \"$@\"; sync -f ."));
        (
            start.elapsed().as_secs_f64(),
            sh("find copy -type f -print0 | sort -z | xargs -0 sha1sum"),
        )
    };
    let lap = |_| {
        let builds = CONTENDERS.map(build);
        assert!(builds.iter().all(|(_, files)| *files == builds[0].1), "the files differ");
        builds.map(|(seconds, _)| seconds)
    };
    let laps = Vec::from_iter((0..laps).map(lap));
    for (index, name) in CONTENDERS.iter().enumerate() {
        let mut figures = Vec::from_iter(laps.iter().map(|lap| (lap[index] / lap[0], lap[index])));
        figures.sort_by(|a, b| a.0.total_cmp(&b.0));
        let ((ratio, seconds), least, most) =
            (figures[figures.len() / 2], figures[0].0, figures[figures.len() - 1].0);
        println!("{name:22} {seconds:6.2} s  {ratio:.2} ({least:.2} to {most:.2})");
    }
}
