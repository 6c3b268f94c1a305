//! How time and memory grow with the number of files in one transaction.
//!
//!     cargo bench --bench scale [-- [FILES]... [flat | tree] [review]]
//!
//! Each line compares the last size with the first, 300,000 and 30,000 unless others are given. The
//! bare command, followed by a sync, shows how much of the growth is the file system's own. `review`
//! measures undo, nested and open work instead. `TXN_TEST_PROGRAM` names another `txn` to measure.

mod meter;
mod workload;

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{env, fs};

use meter::Cost;
use tempfile::TempDir;

/// A name, and a command in which `WORK` stands for the workload and the word after it for its job.
type Step = (&'static str, &'static str);

const COMMITS: &[Step] = &[
    ("create", "txn run -- WORK create"),
    ("edit", "txn run -- WORK edit"),
    ("replace", "txn run -- WORK replace"),
    ("rename", "txn run -- WORK rename"),
    ("remove", "txn run -- WORK remove"),
];
const REVIEW: &[Step] = &[
    ("nested create", "txn run -- txn run -- WORK create"),
    ("keep edit", "txn run --keep=open -- WORK edit"),
    ("status", "txn status open"),
    ("commit kept", "txn commit open"),
    ("undo edit", "txn undo"),
    ("remove", "txn run -- WORK remove"),
    ("undo remove", "txn undo"),
];

/// A volume and a node.
struct Bench {
    directory: TempDir,
    shape: &'static str,
    files: usize,
}

impl Bench {
    fn new(shape: &'static str, files: usize) -> Self {
        let directory = tempfile::Builder::new().prefix("txn-bench.").tempdir().unwrap();
        fs::create_dir(directory.path().join("volume")).unwrap();
        Self { directory, shape, files }
    }

    fn command(&self, line: &str) -> Command {
        let txn = env::var_os("TXN_TEST_PROGRAM").unwrap_or(env!("CARGO_BIN_EXE_txn").into());
        let mut words = line.split(' ').flat_map(|word| match word {
            "txn" => vec![txn.clone()],
            "WORK" => {
                let own = env::current_exe().unwrap().into();
                vec![own, "work".into(), self.shape.into(), self.files.to_string().into()]
            }
            word => vec![word.into()],
        });
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(self.path("volume")).env("TXN_HOME", self.path("state"));
        command
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn output(&self, line: &str) -> Vec<u8> {
        let output = self.command(line).output().unwrap();
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    /// With a node of its own, and nothing left to write from the step before.
    fn measure(&self, line: &str) -> Cost {
        self.output("txn gc --set-max-size 1T");
        self.output("sync -f .");
        self.output("txn stop");
        self.output("txn start");
        let servers: Vec<serde_json::Value> =
            serde_json::from_slice(&self.output("txn servers --json")).unwrap();
        let node = servers.iter().map(|server| server["pid"].as_i64().unwrap() as i32);
        meter::measure(self.command(line).stdout(Stdio::null()), &Vec::from_iter(node))
    }

    fn measure_bare(&self, job: &str) -> f64 {
        let seconds = |line: &str| meter::measure(&mut self.command(line), &[]).wall_seconds;
        seconds(&format!("WORK {job}")) + seconds("sync -f .")
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        self.command("txn stop").status().unwrap();
    }
}

fn main() {
    let words: Vec<String> = env::args().skip(1).collect();
    let words: Vec<&str> = words.iter().map(String::as_str).collect();
    if let ["work", shape, files, job] = words[..] {
        return workload::run(job, shape, files.parse().unwrap()).unwrap();
    }
    let mut sizes: Vec<usize> = words.iter().filter_map(|word| word.parse().ok()).collect();
    if sizes.is_empty() {
        sizes = vec![30_000, 300_000];
    }
    let mut shapes = vec!["flat", "tree"];
    if shapes.iter().any(|shape| words.contains(shape)) {
        shapes.retain(|shape| words.contains(shape));
    }
    let steps = if words.contains(&"review") { REVIEW } else { COMMITS };
    let idle = Bench::new("flat", 1).measure("txn run -- sleep 0.1").peak_bytes;
    println!("A transaction that does nothing takes {:.1} MiB.", idle / MIB);
    println!("B/file is all memory; net is without that. x is the growth from the first size.\n");
    println!(
        "{:19} {:>8} {:>7} {:>5} {:>7} {:>5} {:>7} {:>5} {:>6} {:>5} {:>7} {:>5}",
        "", "files", "wall s", "x", "CPU s", "x", "MiB", "x", "B/file", "net", "bare s", "x"
    );
    for shape in shapes {
        let mut first = Vec::new();
        for &files in &sizes {
            let (bench, bare) = (Bench::new(shape, files), Bench::new(shape, files));
            for (index, &(name, line)) in steps.iter().enumerate() {
                let Cost { wall_seconds, cpu_seconds, peak_bytes } = bench.measure(line);
                let bare_seconds = (steps == COMMITS).then(|| bare.measure_bare(name));
                let now = [wall_seconds, cpu_seconds, peak_bytes / MIB];
                let now = Vec::from_iter(now.into_iter().chain(bare_seconds));
                first.extend((first.len() == index).then(|| now.clone()));
                let pairs = now.iter().zip(&first[index]);
                let mut cells: Vec<String> =
                    pairs.map(|(now, first)| format!("{now:7.1} {:5.1}", now / first)).collect();
                let (all, net) = (peak_bytes / files as f64, (peak_bytes - idle) / files as f64);
                cells.insert(3, format!("{all:6.0} {net:5.0}"));
                println!("{shape} {name:14} {files:8} {}", cells.join(" "));
            }
        }
    }
}

const MIB: f64 = (1 << 20) as f64;
