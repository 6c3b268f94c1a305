//! Looking at processes through `/proc`, and signalling those that a test started.

use std::fs;
use std::path::{Path, PathBuf};

use libtx::mounts;
use nix::sys::signal::{self, Signal};
use nix::unistd::Pid;

use super::wait_until;

pub fn signal(pid: i32, signal: Signal) {
    signal::kill(Pid::from_raw(pid), signal).unwrap();
}

/// Sends SIGKILL to all of `pids` before any can react.
pub fn strike(pids: &[i32]) {
    for signal in [Signal::SIGSTOP, Signal::SIGKILL] {
        for &pid in pids {
            // One may be gone already: a stopped process is hung up on when its parent dies.
            signal::kill(Pid::from_raw(pid), signal).ok();
        }
    }
}

/// The same, and waits until they are dead.
pub fn kill(pids: &[i32]) {
    strike(pids);
    wait_until("the killed processes are dead", || !pids.iter().any(|&pid| is_alive(pid)));
}

/// A field of `/proc/PID/FILE`, whose lines have the form `NAME: VALUE`.
pub fn field(pid: i32, file: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(format!("/proc/{pid}/{file}")).ok()?;
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
    Some(value.trim().trim_end_matches(" kB").into())
}

pub fn number(pid: i32, file: &str, name: &str) -> u64 {
    let text = field(pid, file, name).unwrap_or_else(|| panic!("no {name} in /proc/{pid}/{file}"));
    text.parse().unwrap()
}

pub fn is_alive(pid: i32) -> bool {
    field(pid, "status", "State").is_some_and(|state| !state.starts_with(['Z', 'X']))
}

/// What its descriptors refer to.
pub fn open_files(pid: i32) -> Vec<PathBuf> {
    let entries = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    entries.filter_map(|entry| fs::read_link(entry.path()).ok()).collect()
}

/// The processes that work in `directories`, write their errors there, or see a view mounted there.
pub fn using(directories: &[&Path]) -> Vec<i32> {
    let is_there = |path: &Path| directories.iter().any(|directory| path.starts_with(directory));
    let uses = |pid: &i32| {
        let leads_there =
            |link| fs::read_link(format!("/proc/{pid}/{link}")).is_ok_and(|to| is_there(&to));
        let table = || fs::read(format!("/proc/{pid}/mountinfo")).unwrap_or_default();
        let is_view = |mount: &mounts::Mount| mount.view_of.is_some() && is_there(&mount.point);
        leads_there("cwd") || leads_there("fd/2") || mounts::parse(&table()).iter().any(is_view)
    };
    let names = fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.file_name());
    names.filter_map(|name| name.to_str()?.parse().ok()).filter(uses).collect()
}

pub fn describe(pids: &[i32]) -> Vec<String> {
    let words = |pid| fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap_or_default();
    pids.iter().map(|pid| format!("{pid}: {}", words(pid).replace('\0', " "))).collect()
}
