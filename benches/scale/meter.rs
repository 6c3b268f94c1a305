//! What a command costs, together with the node that serves it.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use nix::unistd::{SysconfVar, sysconf};

const SAMPLE_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Clone, Copy)]
pub struct Cost {
    pub wall_seconds: f64,
    /// Of the node, the command and all its children.
    pub cpu_seconds: f64,
    /// Of the node and the command, without its children. It is the sum of each one's own peak, or
    /// else the greatest sample of all together with their memory files, if that is more.
    pub peak_bytes: f64,
}

/// Runs `command`, which must succeed. The processes `node` must be fresh, as their peaks count.
pub fn measure(command: &mut Command, node: &[i32]) -> Cost {
    let cpu = || children_seconds() + node.iter().map(|&pid| cpu_seconds(pid)).sum::<f64>();
    let (cpu_before, start) = (cpu(), Instant::now());
    let mut child = command.spawn().unwrap();
    let own = child.id().cast_signed();
    let all = [node, &[own]].concat();
    let (mut own_peak, mut sampled) = (0, 0);
    let status = loop {
        if let Some(status) = child.try_wait().unwrap() {
            break status;
        }
        own_peak = own_peak.max(memory(own, "VmHWM:"));
        let resident: u64 = all.iter().map(|&pid| memory(pid, "VmRSS:")).sum();
        sampled = sampled.max(resident + memory_files(&all));
        thread::sleep(SAMPLE_INTERVAL);
    };
    assert!(status.success(), "{command:?} failed");
    let peaks = own_peak + node.iter().map(|&pid| memory(pid, "VmHWM:")).sum::<u64>();
    Cost {
        wall_seconds: start.elapsed().as_secs_f64(),
        cpu_seconds: cpu() - cpu_before,
        peak_bytes: peaks.max(sampled) as f64,
    }
}

/// 0 once the process has gone.
fn memory(pid: i32, field: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let line = status.lines().find_map(|line| line.strip_prefix(field));
    line.map_or(0, |value| value.trim().trim_end_matches(" kB").parse::<u64>().unwrap() * 1024)
}

fn memory_files(pids: &[i32]) -> u64 {
    let open = pids.iter().flat_map(|pid| fs::read_dir(format!("/proc/{pid}/fd"))).flatten();
    let paths = open.flatten().map(|entry| entry.path());
    let in_memory = paths.filter(|path| {
        fs::read_link(path).is_ok_and(|to| to.to_string_lossy().starts_with("/memfd:"))
    });
    let sizes = in_memory.flat_map(fs::metadata).map(|file| (file.ino(), file.len()));
    sizes.collect::<HashMap<_, _>>().values().sum()
}

fn cpu_seconds(pid: i32) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).expect("the node lives");
    let after_name = stat.rsplit_once(") ").unwrap().1.split(' ');
    let ticks: f64 = after_name.skip(11).take(2).map(|field| field.parse::<f64>().unwrap()).sum();
    ticks / sysconf(SysconfVar::CLK_TCK).unwrap().unwrap() as f64
}

fn children_seconds() -> f64 {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN).unwrap();
    (usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6
}
