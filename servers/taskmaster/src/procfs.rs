//! What `/proc` says about other processes, any of which may exit while it is being read.

use std::fs;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;

use libtx::{Tid, mounts};
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, pidfd_open};

/// One process. Unlike its id alone, the id and the start time never come to name another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Process {
    pub pid: i32,
    pub start_ticks: u64,
    pub parent: i32,
    pub name: Vec<u8>,
    /// Every thread has exited, and only the exit status is left.
    pub dead: bool,
}

/// The device and inode of a namespace. They name it only while something keeps it alive.
pub type NamespaceId = (u64, u64);

impl Process {
    pub fn read(pid: i32) -> io::Result<Option<Self>> {
        Ok(present(fs::read(format!("/proc/{pid}/stat")))?.and_then(|line| Self::parse(pid, &line)))
    }

    fn parse(pid: i32, line: &[u8]) -> Option<Self> {
        let open = line.iter().position(|&byte| byte == b'(')?;
        let close = line.iter().rposition(|&byte| byte == b')')?;
        let fields: Vec<&str> = str::from_utf8(&line[close + 1..]).ok()?.split(' ').collect();
        // The numbers are those of proc_pid_stat(5), where the name is field 2.
        let field = |number: usize| fields.get(number - 2).copied();
        Some(Self {
            pid,
            start_ticks: field(22)?.parse().ok()?,
            parent: field(4)?.parse().ok()?,
            name: line.get(open + 1..close)?.to_vec(),
            dead: matches!(field(3)?, "Z" | "X") && matches!(field(20)?, "0" | "1"),
        })
    }

    pub fn key(&self) -> (u64, i32) {
        (self.start_ticks, self.pid)
    }

    /// A pidfd for this very process, unless it has gone.
    pub fn open(&self) -> io::Result<Option<OwnedFd>> {
        let Some(pid) = Pid::from_raw(self.pid) else { return Ok(None) };
        let opened = pidfd_open(pid, PidfdFlags::empty()).map_err(io::Error::from);
        // The id of a thread other than a process's first is refused, and so counts as gone.
        let Some(pidfd) = present(opened)? else { return Ok(None) };
        Ok(Self::read(self.pid)?.is_some_and(|now| now.key() == self.key()).then_some(pidfd))
    }

    /// Its mount namespace, unless it is exiting or may not be inspected.
    pub fn namespace(&self) -> io::Result<Option<NamespaceId>> {
        self.read_any_thread(namespace_of)
    }

    /// The transactions whose views it sees, unless it is exiting.
    pub fn views(&self) -> io::Result<Option<Vec<Tid>>> {
        let table = self.read_any_thread(|thread| fs::read(format!("{thread}/mountinfo")))?;
        Ok(table.map(|table| mounts::parse(&table).iter().filter_map(|m| m.view_of).collect()))
    }

    /// The first thread of a process can exit, and so lose its namespaces, before the others.
    fn read_any_thread<T>(&self, read: impl Fn(&str) -> io::Result<T>) -> io::Result<Option<T>> {
        let directory = format!("/proc/{}", self.pid);
        if let Some(found) = present(read(&directory))? {
            return Ok(Some(found));
        }
        let threads = present(numbered(&format!("{directory}/task")))?.unwrap_or_default();
        for thread in threads.into_iter().filter(|&thread| thread != self.pid) {
            if let Some(found) = present(read(&format!("{directory}/task/{thread}")))? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }
}

pub fn pids() -> io::Result<Vec<i32>> {
    numbered("/proc")
}

/// The process that was created last, unless it has gone.
pub fn newest() -> io::Result<Option<Process>> {
    let load = present(fs::read_to_string("/proc/loadavg"))?.unwrap_or_default();
    let pid = load.split_whitespace().nth(4).and_then(|pid| pid.parse().ok());
    pid.map_or(Ok(None), Process::read)
}

pub fn own_namespace() -> io::Result<NamespaceId> {
    namespace_of("/proc/self")
}

/// The process that `pidfd` names, unless it has gone.
pub fn behind(pidfd: BorrowedFd) -> io::Result<Option<Process>> {
    let pid = || -> io::Result<Option<i32>> {
        let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", pidfd.as_raw_fd()))?;
        Ok(info.lines().find_map(|line| line.strip_prefix("Pid:")?.trim().parse().ok()))
    };
    let Some(before) = pid()?.filter(|&pid| pid > 0) else { return Ok(None) };
    let process = Process::read(before)?;
    Ok(if pid()? == Some(before) { process } else { None })
}

fn namespace_of(directory: &str) -> io::Result<NamespaceId> {
    fs::metadata(format!("{directory}/ns/mnt")).map(|metadata| (metadata.dev(), metadata.ino()))
}

pub fn numbered(directory: &str) -> io::Result<Vec<i32>> {
    let mut numbers = Vec::new();
    for entry in fs::read_dir(directory)? {
        numbers.extend(entry?.file_name().to_str().and_then(|name| name.parse::<i32>().ok()));
    }
    Ok(numbers)
}

/// Tells "it has gone, or is not ours to see" from failures of our own, such as `EMFILE`.
fn present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result.as_ref().err().and_then(Errno::from_io_error) {
        Some(Errno::NOENT | Errno::SRCH | Errno::INVAL | Errno::ACCESS | Errno::PERM) => Ok(None),
        _ => result.map(Some),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(state: &str, threads: u32) -> Vec<u8> {
        format!("7 (a) S (b) {state} 5 7 7 0 -1 0 0 0 0 0 0 0 0 0 20 0 {threads} 0 99 0\n").into()
    }

    #[test]
    fn a_name_cannot_forge_the_fields_after_it() {
        let process = Process::parse(7, &line("R", 1)).unwrap();
        let name = b"a) S (b".to_vec();
        assert_eq!(process, Process { pid: 7, start_ticks: 99, parent: 5, name, dead: false });
    }

    #[test]
    fn a_process_lives_while_any_thread_does() {
        assert!(Process::parse(7, &line("Z", 1)).unwrap().dead);
        assert!(!Process::parse(7, &line("Z", 2)).unwrap().dead);
    }

    #[test]
    fn a_reused_id_is_not_opened() {
        let own = Process::read(std::process::id() as i32).unwrap().unwrap();
        assert!(own.open().unwrap().is_some());
        assert!(Process { start_ticks: own.start_ticks + 1, ..own }.open().unwrap().is_none());
    }
}
