//! Finding the processes of a transaction, and ending them.
//!
//! A process belongs to a transaction by where it is, not by who started it: it is in the
//! transaction's mount namespace or sees one of its views. So `setsid` is no way out, while a shell
//! that has left the namespace outlives the transaction. Descendants of members count too, unless
//! they have entered another transaction. A shell that [owns](crate::owner) the transaction does not.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::thread;
use std::time::{Duration, Instant};

use libtx::{Error, Result, Tid, text};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::{Errno, retry_on_intr};
use rustix::process::{Signal, pidfd_send_signal};

use crate::activity::Activity;
use crate::owner;
use crate::procfs::{self, NamespaceId, Process};

/// On a busy machine there may always be some process that exits before it can be looked at.
const MAX_LISTINGS: usize = 64;
const CATCHING_TIME: Duration = Duration::from_millis(20);
const MAX_NAMED: usize = 8;

/// Before a commit, how long members get to finish by themselves, and then to obey SIGTERM.
const FINISHING_TIME: Duration = Duration::from_secs(1);
const TERMINATING_TIME: Duration = Duration::from_millis(500);
/// Members that have all been idle for this long are not about to finish.
const IDLE_TIME: Duration = Duration::from_millis(100);
const LOOK_INTERVAL: Duration = Duration::from_millis(5);

/// A rule that says which processes are to be ended.
pub struct Members {
    views: Views,
    /// The file keeps the namespace alive, and so its id from being reused.
    namespace: Option<(File, NamespaceId)>,
    command: Option<OwnedFd>,
}

#[derive(Clone, Copy)]
enum Views {
    OfTransaction(Tid),
    OfNode(u64),
}

/// What a process is to us, apart from its ancestry.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Place {
    Inside,
    Outside,
    OtherTransaction,
    /// Inside, but spared.
    Owner,
}

/// Processes by [`Process::key`], and so oldest first.
type Found = BTreeMap<(u64, i32), Process>;

impl Members {
    /// `command` is a pidfd for a process that is a member wherever it goes.
    pub fn of_transaction(tid: Tid, namespace: OwnedFd, command: Option<OwnedFd>) -> Result<Self> {
        let file = File::from(namespace);
        let metadata = file.metadata().map_err(Error::io("cannot examine a mount namespace"))?;
        let namespace = Some((file, (metadata.dev(), metadata.ino())));
        Ok(Self { views: Views::OfTransaction(tid), namespace, command })
    }

    pub(crate) fn of_node(node: u64) -> Self {
        Self { views: Views::OfNode(node), namespace: None, command: None }
    }

    /// Kills every member and waits until all have gone. If there were any, returns a line that
    /// tells the user so.
    pub fn end(self) -> Result<Option<String>> {
        conclude(self.living_command().and_then(|known| self.kill_all(known)))
    }

    /// The same for a commit, which should not take in half-done work: members may first finish,
    /// and then get SIGTERM. Only those that had to be signalled are reported.
    pub(crate) fn end_gently(self) -> Result<Option<String>> {
        conclude(self.ask_to_end().and_then(|asked| self.kill_all(asked)))
    }

    /// Returns those that were sent SIGTERM.
    fn ask_to_end(&self) -> io::Result<Found> {
        let mut activity = Activity::default();
        let idle = |left: &Found| activity.idle_for(left.values().map(|one| one.pid)) >= IDLE_TIME;
        let left = self.wait(self.living_command()?, FINISHING_TIME, idle)?;
        for process in left.values() {
            signal(process, Signal::TERM)?;
            signal(process, Signal::CONT)?;
        }
        if !left.is_empty() {
            self.wait(left.clone(), TERMINATING_TIME, |_| false)?;
        }
        Ok(left)
    }

    /// Waits until no member is left, `time` is up or it is `hopeless`. Returns those that are left.
    fn wait(
        &self,
        mut left: Found,
        time: Duration,
        mut hopeless: impl FnMut(&Found) -> bool,
    ) -> io::Result<Found> {
        let deadline = Instant::now() + time;
        loop {
            let (inside, descendants) = sort_out(self.survey(&left)?.0);
            left = inside.into_iter().chain(descendants).collect();
            if left.is_empty() || Instant::now() >= deadline || hopeless(&left) {
                return Ok(left);
            }
            thread::sleep(LOOK_INTERVAL);
        }
    }

    fn living_command(&self) -> io::Result<Found> {
        let command = self.command.as_ref().map(|pidfd| procfs::behind(pidfd.as_fd()));
        let command = command.transpose()?.flatten().filter(|command| !command.dead);
        Ok(command.map(|one| (one.key(), one)).into_iter().collect())
    }

    /// Those in `known` are members wherever they are. Returns them, and all that it killed.
    fn kill_all(&self, mut known: Found) -> io::Result<Found> {
        let mut killed = Vec::new();
        let mut first_round = true;
        loop {
            let (mut processes, mut complete) = self.survey(&known)?;
            if !first_round {
                complete |= drop_latecomers(&mut processes, &known);
            }
            let (inside, descendants) = sort_out(processes);
            if inside.is_empty() && (complete || !self.catch_newborns(&mut known)?) {
                return Ok(known);
            }
            let outrun = !first_round && inside.keys().any(|key| !known.contains_key(key));
            first_round = false;
            // Only ancestry ties these to the transaction. Stopped, they fork no more, and keep the
            // children that they have until the next round has seen them.
            for process in descendants.values() {
                signal(process, Signal::STOP)?;
            }
            // Parents go first, so that no script runs on when its current step is killed.
            for process in inside.values() {
                signal(process, Signal::KILL)?;
                killed.push(process.clone());
            }
            if outrun {
                self.catch_newborns(&mut known)?;
            }
            // One that is stopped may hold up the exit of one that is killed.
            if descendants.is_empty() {
                killed.drain(..).try_for_each(|process| wait_for_exit(&process))?;
            }
            known.extend(inside.into_iter().chain(descendants));
        }
    }

    /// For a while, kills each member as soon as it is born: a chain of processes that fork and
    /// exit can stay ahead of every survey. Returns whether it caught any.
    fn catch_newborns(&self, known: &mut Found) -> io::Result<bool> {
        let own_namespace = procfs::own_namespace()?;
        let (deadline, known_before) = (Instant::now() + CATCHING_TIME, known.len());
        while Instant::now() < deadline {
            if let Some(newest) = procfs::newest()?
                && self.place(&newest, own_namespace)? == Some(Place::Inside)
            {
                signal(&newest, Signal::KILL)?;
                known.insert(newest.key(), newest);
            }
        }
        Ok(known.len() > known_before)
    }

    /// The living processes, and whether that is all of them. One that exits before it is looked at
    /// may have forked first, so the list is read again for newcomers until a member is found.
    fn survey(&self, known: &Found) -> io::Result<(Vec<(Process, Place)>, bool)> {
        let own_namespace = procfs::own_namespace()?;
        let mut seen = HashSet::from([std::process::id() as i32]);
        let mut processes = Vec::new();
        for _ in 0..MAX_LISTINGS {
            let mut missed = false;
            for pid in procfs::pids()?.into_iter().rev().filter(|&pid| seen.insert(pid)) {
                let Some(process) = Process::read(pid)?.filter(|process| !process.dead) else {
                    missed = true;
                    continue;
                };
                let place = match known.contains_key(&process.key()) {
                    true => Some(Place::Inside),
                    false => self.place(&process, own_namespace)?,
                };
                missed |= place.is_none();
                processes.push((process, place.unwrap_or(Place::Outside)));
            }
            if !missed || processes.iter().any(|(_, place)| *place == Place::Inside) {
                return Ok((processes, !missed));
            }
        }
        Ok((processes, false))
    }

    /// `None` if the process is exiting. It has then closed its files already.
    fn place(&self, process: &Process, own_namespace: NamespaceId) -> io::Result<Option<Place>> {
        let tid = match self.views {
            Views::OfTransaction(tid) => Some(tid),
            Views::OfNode(_) => None,
        };
        Ok(match self.whereabouts(process, own_namespace)? {
            Some(Place::Inside) if owner::outlives(process.pid, tid) => Some(Place::Owner),
            place => place,
        })
    }

    fn whereabouts(
        &self,
        process: &Process,
        own_namespace: NamespaceId,
    ) -> io::Result<Option<Place>> {
        match process.namespace()? {
            Some(id) if id == own_namespace => return Ok(Some(Place::Outside)),
            Some(id) if self.namespace.as_ref().is_some_and(|(_, ours)| id == *ours) => {
                return Ok(Some(Place::Inside));
            }
            _ => {}
        }
        let ours = |tid: &Tid| match self.views {
            Views::OfTransaction(ours) => *tid == ours,
            Views::OfNode(node) => tid.node() == node,
        };
        Ok(process.views()?.map(|views| match views.iter().any(ours) {
            true => Place::Inside,
            false if views.is_empty() => Place::Outside,
            false => Place::OtherTransaction,
        }))
    }
}

/// Leaves out what a spared shell has started since `known` were found, and returns whether there
/// is such a shell. It can start more for ever, and ends them itself when it leaves.
fn drop_latecomers(processes: &mut Vec<(Process, Place)>, known: &Found) -> bool {
    let owners = processes.iter().filter(|(_, place)| *place == Place::Owner);
    let mut parents: Vec<i32> = owners.map(|(owner, _)| owner.pid).collect();
    let any = !parents.is_empty();
    while let Some(parent) = parents.pop() {
        let is_late = |(child, _): &mut (Process, Place)| {
            child.parent == parent && !known.contains_key(&child.key())
        };
        parents.extend(processes.extract_if(.., is_late).map(|(child, _)| child.pid));
    }
    any
}

/// The processes that are inside, and those that are members only by descent from them.
fn sort_out(processes: Vec<(Process, Place)>) -> (Found, Found) {
    let (mut inside, mut descendants) = (Found::new(), Found::new());
    let mut children: HashMap<i32, Vec<Process>> = HashMap::new();
    for (process, place) in processes {
        match place {
            Place::Inside => drop(inside.insert(process.key(), process)),
            Place::Outside => children.entry(process.parent).or_default().push(process),
            Place::OtherTransaction | Place::Owner => {}
        }
    }
    let mut parents: Vec<(u64, i32)> = inside.keys().copied().collect();
    while let Some((parent_start, parent)) = parents.pop() {
        // A child older than its parent had an earlier parent with the same id.
        let younger = |child: &Process| child.start_ticks >= parent_start;
        for child in children.remove(&parent).into_iter().flatten().filter(younger) {
            parents.push(child.key());
            descendants.insert(child.key(), child);
        }
    }
    (inside, descendants)
}

fn signal(process: &Process, signal: Signal) -> io::Result<()> {
    match process.open()?.map(|pidfd| pidfd_send_signal(pidfd, signal)) {
        None | Some(Ok(()) | Err(Errno::SRCH)) => Ok(()),
        Some(Err(errno)) => Err(io::Error::other(format!("{}: {errno}", name(process)))),
    }
}

fn wait_for_exit(process: &Process) -> io::Result<()> {
    if let Some(pidfd) = process.open()? {
        retry_on_intr(|| poll(&mut [PollFd::new(&pidfd, PollFlags::IN)], None))?;
    }
    Ok(())
}

fn name(process: &Process) -> String {
    format!("{} (pid {})", text::show(&process.name), process.pid)
}

fn conclude(ended: io::Result<Found>) -> Result<Option<String>> {
    let ended = ended.map_err(Error::io("cannot end the transaction's processes"))?;
    Ok((!ended.is_empty()).then(|| report(&ended)))
}

fn report(ended: &Found) -> String {
    let mut names = ended.values().take(MAX_NAMED).map(name).collect::<Vec<_>>().join(", ");
    if ended.len() > MAX_NAMED {
        names += &format!(" and {} more", ended.len() - MAX_NAMED);
    }
    let count = match ended.len() {
        1 => "1 process that was".into(),
        many => format!("{many} processes that were"),
    };
    format!("ended {count} still running when the transaction ended: {names}")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn process(pid: i32, parent: i32, start_ticks: u64) -> Process {
        Process { pid, parent, start_ticks, name: b"a\x1b".to_vec(), dead: false }
    }

    #[test]
    fn descent_stops_at_other_transactions_and_at_reused_ids() {
        let (inside, descendants) = sort_out(vec![
            (process(2, 1, 1), Place::Outside),
            (process(10, 2, 5), Place::Inside),
            (process(11, 10, 5), Place::Outside),
            (process(3, 11, 6), Place::Outside),
            (process(13, 10, 6), Place::OtherTransaction),
            (process(14, 13, 7), Place::Outside),
            (process(15, 10, 4), Place::Outside),
        ]);
        let pids = |found: Found| found.into_values().map(|one| one.pid).collect::<Vec<_>>();
        assert_eq!((pids(inside), pids(descendants)), (vec![10], vec![11, 3]));
    }

    #[test]
    fn the_report_is_one_short_safe_line() {
        let found = |count| (1..=count).map(|pid| ((0, pid), process(pid, 0, 0))).collect();
        let one =
            r"ended 1 process that was still running when the transaction ended: a\x1b (pid 1)";
        assert_eq!(report(&found(1)), one);
        assert!(report(&found(10)).ends_with("(pid 8) and 2 more"));
    }
}
