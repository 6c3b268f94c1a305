//! Whole commands under each view, beside the bare command and the kernel's overlayfs: the tables of
//! Schmuck and Wyllie's paper on QuickSilver, and work on many small files.
//!
//!     cargo bench --bench workloads [-- [RUNS] [FILTER]... [FILE.svg | remote]]
//!
//! The contenders take turns, each time in a new directory, and a figure is the median of the ratios
//! to the bare command of the same turn. What writes is followed by a sync for all alike.
//! With `remote`, the contenders are volumes on a peer, by the time of a round trip to it.
//! `TXN_TEST_PROGRAM` names another `txn` to measure.

mod inputs;
mod overlayfs;
mod plot;
mod remote;
mod table;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;
use std::{env, fs};

use table::{Span, Workload};

type Contenders = [&'static str; 4];

const CONTENDERS: Contenders = ["bare", "overlayfs", "served", "overlay"];
/// Holds the directories in which the workloads run.
const LAPS: &str = "laps";
const MIB: f64 = (1 << 20) as f64;

/// For each contender but the first, its ratio to that one.
type Ratios = [f64; CONTENDERS.len() - 1];

struct Bench {
    root: tempfile::TempDir,
    txn: OsString,
    contenders: Contenders,
}

/// One run of one contender.
struct Lap {
    /// Of the whole, and then of each phase.
    seconds: Vec<f64>,
    digest: String,
}

impl Bench {
    fn shell(&self, contender: &str, directory: &Path, script: &str) -> Command {
        let mut command = Command::new("sh");
        command.args(["-ec", script]).current_dir(directory).stdin(Stdio::null());
        command.env("TXN", &self.txn).env("OWN", env::current_exe().unwrap());
        command.env("TXN_HOME", self.root.path().join(contender)).env("ROOT", self.root.path());
        command
    }

    fn output(&self, contender: &str, directory: &Path, script: &str) -> String {
        let output =
            self.shell(contender, directory, script).stderr(Stdio::inherit()).output().unwrap();
        assert!(output.status.success(), "{contender} failed: {script}");
        String::from_utf8(output.stdout).unwrap()
    }

    fn lap(&self, contender: &str, workload: &Workload) -> Lap {
        // Nothing is removed before the end: ext4 is slow to reuse inodes that were just freed.
        let directory = tempfile::tempdir_in(self.root.path().join(LAPS)).unwrap().keep();
        self.output(contender, &directory, &format!("{}\nsync -f .", workload.setup));
        let directory = workload.directory.map_or(directory, |name| self.root.path().join(name));
        let wrapper = match contender {
            "bare" => "",
            "overlayfs" => r#""$OWN" overlayfs"#,
            "served" => r#""$TXN" run --"#,
            "overlay" => r#""$TXN" run --view overlay --"#,
            _ => &format!(r#""$TXN" run -v "{}:$PWD=." --"#, remote::PEER),
        };
        let (around, each) =
            if workload.span == Span::Whole { (wrapper, "") } else { ("", wrapper) };
        let script =
            format!("each() {{ {each} \"$@\"; }}; mark() {{ date +%s.%N; }}\n{}", workload.script);
        let sync = if workload.writes { "; sync -f ." } else { "" };
        let mut command =
            self.shell(contender, &directory, &format!(r#"{around} sh -ec "$SCRIPT"{sync}"#));
        let start = Instant::now();
        let output = command.env("SCRIPT", script).stderr(Stdio::inherit()).output().unwrap();
        let mut seconds = vec![start.elapsed().as_secs_f64()];
        assert!(output.status.success(), "{contender} failed: {}", workload.name);
        let marks: Vec<f64> = String::from_utf8(output.stdout)
            .unwrap()
            .lines()
            .map(|it| it.parse().unwrap())
            .collect();
        seconds.extend(marks.windows(2).map(|pair| pair[1] - pair[0]));
        let digest = workload.writes.then(|| {
            self.output(contender, &directory, "find . -type f -exec cksum {} + | sort | cksum")
        });
        Lap { seconds, digest: digest.unwrap_or_default() }
    }

    /// The sum of `field` over the processes of a node, in MiB.
    fn memory(&self, contender: &str, file: &str, field: &str) -> f64 {
        let servers = self.output(contender, self.root.path(), r#""$TXN" servers --json"#);
        let servers: Vec<serde_json::Value> = serde_json::from_str(&servers).unwrap();
        let kib = |server: &serde_json::Value| {
            let text = fs::read_to_string(format!("/proc/{}/{file}", server["pid"])).unwrap();
            let value = text.lines().find_map(|line| line.strip_prefix(field)).unwrap();
            value.trim().trim_end_matches(" kB").parse::<f64>().unwrap()
        };
        servers.iter().map(kib).sum::<f64>() * 1024.0 / MIB
    }

    fn with_nodes(&self, script: &str) {
        let nodes = self.contenders[1..].iter().filter(|&&it| it != "overlayfs");
        nodes.for_each(|view| drop(self.output(view, self.root.path(), script)));
    }

    /// Prints a line for the workload and one for each of its phases, and returns the first's figures.
    fn measure(&self, workload: &Workload, runs: usize) -> Ratios {
        self.with_nodes(r#""$TXN" stop; "$TXN" start"#);
        let turn = |_| self.contenders.map(|contender| self.lap(contender, workload));
        let turns = &Vec::from_iter((0..=runs * workload.repeats).map(turn))[1..];
        for laps in turns {
            // overlayfs commits nothing.
            assert!(laps[2..].iter().all(|lap| lap.digest == laps[0].digest), "a wrong result");
        }
        let median = |figure: &dyn Fn(&[Lap; 4]) -> f64| {
            let mut figures = Vec::from_iter(turns.iter().map(figure));
            figures.sort_by(f64::total_cmp);
            figures[figures.len() / 2]
        };
        let line = |index: usize, name: &str| {
            let ratio = |rival: usize| {
                median(&|laps| laps[rival + 1].seconds[index] / laps[0].seconds[index])
            };
            let (bare, ratios) =
                (median(&|laps| laps[0].seconds[index]), std::array::from_fn(ratio));
            let cells = Ratios::map(ratios, |ratio| format!("{ratio:9.2}")).concat();
            print!("{name:52} {:8.1} {cells}", bare * 1000.0);
            ratios
        };
        let ratios = line(0, workload.name);
        let [served, overlay] =
            [2, 3].map(|view| self.memory(self.contenders[view], "status", "VmHWM:"));
        println!(" {served:7.1} {overlay:7.1}");
        for (index, phase) in workload.phases.iter().enumerate() {
            line(index + 1, &format!("  {phase}"));
            println!();
        }
        ratios
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        // overlayfs leaves directories that their owner may not enter.
        self.with_nodes(r#""$TXN" stop; chmod -R u+rwX layers"#);
        self.output(remote::PEER, self.root.path(), r#""$TXN" stop"#);
    }
}

fn main() {
    let mut words: Vec<String> = env::args().skip(1).filter(|word| word != "--bench").collect();
    if words.first().is_some_and(|word| word == "overlayfs") {
        overlayfs::execute(&words[1..]);
    }
    let plot = words.extract_if(.., |word| word.ends_with(".svg")).last().map(PathBuf::from);
    let runs = words.extract_if(.., |word| word.parse::<usize>().is_ok()).last();
    let runs = runs.map_or(5, |runs| runs.parse().unwrap());
    let root = tempfile::Builder::new().prefix("txn-bench.").tempdir().unwrap();
    let txn = env::var_os("TXN_TEST_PROGRAM").unwrap_or(env!("CARGO_BIN_EXE_txn").into());
    ["layers", LAPS].iter().for_each(|name| fs::create_dir(root.path().join(name)).unwrap());
    let is_remote = words.extract_if(.., |word| word == "remote").count() > 0;
    let contenders = if is_remote { remote::CONTENDERS } else { CONTENDERS };
    let bench = Bench { root, txn, contenders };
    is_remote.then(|| remote::pair(&bench));
    inputs::make(bench.root.path()).unwrap();

    bench.with_nodes(r#"mkdir -p idle; cd idle; "$TXN" run -- touch file"#);
    let [resident, shared] = [("status", "VmRSS:"), ("smaps_rollup", "Pss:")]
        .map(|(file, field)| bench.memory(contenders[2], file, field));
    println!(
        "An idle node has {resident:.1} MiB resident, or {shared:.1} with shared pages counted once.\n"
    );
    println!("{:52} {:>8} {:^27} {:^15}", "", "bare", "times bare", "node's peak MiB");
    println!(
        "{:52} {:>8} {:>9}{:>9}{:>9} {:>7} {:>7}",
        "", "ms", contenders[1], contenders[2], contenders[3], contenders[2], contenders[3]
    );
    let is_wanted =
        |it: &&Workload| words.is_empty() || words.iter().any(|word| it.name.contains(word));
    let mut rows = Vec::new();
    for workload in
        table::ALL.iter().filter(is_wanted).filter(|it| !is_remote || it.directory.is_none())
    {
        if workload.directory == Some(inputs::CROWDED) {
            inputs::make_crowded(bench.root.path()).unwrap();
        }
        rows.push((workload.name, bench.measure(workload, runs)));
    }
    plot.into_iter().for_each(|path| fs::write(path, plot::draw(&rows)).unwrap());
}
