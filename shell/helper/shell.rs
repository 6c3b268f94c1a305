//! The shell as its helper sees it: requests, the orders that builtin.c carries out, and its working
//! directory.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use libtx::text::show_path;
use libtx::{Error, Result, socket};
use rustix::fs::{Mode, OFlags};
use rustix::process::{Pid, WaitOptions, waitpid};

use super::space::Space;
use crate::support::output::say;
use crate::support::process;

const MAX_REQUEST_BYTES: usize = 65536;

#[derive(Clone, Copy)]
enum Order {
    Done,
    Set,
    Keep,
    AdoptUser,
    Enter,
    ChangeDirectory,
    Replace,
}

/// What the shell holds open.
#[derive(Clone, Copy)]
pub enum Slot {
    /// With the next, its way out if the helper dies.
    HomeNamespace,
    HomeRoot,
    /// What keeps the task master from killing it.
    Mark,
}

pub struct Shell {
    pid: Pid,
    socket: OwnedFd,
    pub interactive: bool,
    /// The last dead end that it was put in, and the directory for which that stands.
    dead_end: Option<(PathBuf, PathBuf)>,
}

impl Shell {
    pub fn new(pid: Pid, socket: OwnedFd, interactive: bool) -> Self {
        Self { pid, socket, interactive, dead_end: None }
    }

    pub fn pid(&self) -> i32 {
        self.pid.as_raw_nonzero().get()
    }

    /// The words of its next request, and its standard error. `None` once it has hung up.
    pub fn request(&self) -> Option<(Vec<OsString>, Option<OwnedFd>)> {
        let mut buffer = vec![0; MAX_REQUEST_BYTES];
        let (length, mut descriptors) = socket::receive(self.as_fd(), &mut buffer).ok()?;
        let words = buffer[..length].strip_suffix(b"\0")?.split(|&byte| byte == 0);
        Some((words.map(|word| OsStr::from_bytes(word).into()).collect(), descriptors.pop()))
    }

    /// Ends a request. This and [`set`](Self::set) fail only if the shell has died.
    pub fn finish(&self, status: u8) {
        self.send(Order::Done, status.into(), b"", &[]).ok();
    }

    pub fn set(&self, name: &str, value: impl AsRef<OsStr>) {
        let text = [name.as_bytes(), b"\0", value.as_ref().as_bytes()].concat();
        self.order(Order::Set, name.len() as i32 + 1, &text, &[]).ok();
    }

    pub fn keep(&self, slot: Slot, descriptor: BorrowedFd) -> Result<()> {
        let kept = self.order(Order::Keep, slot as i32, b"", &[descriptor]);
        kept.map_err(Error::io("the shell cannot open another descriptor"))
    }

    pub fn adopt_user(&self, namespace: BorrowedFd) -> Result<()> {
        let adopted = self.order(Order::AdoptUser, 0, b"", &[namespace]);
        adopted.map_err(Error::io("the shell cannot enter a user namespace"))
    }

    /// This leaves it in the root directory.
    pub fn enter(&self, space: &Space) -> Result<()> {
        let descriptors = [space.namespace.as_fd(), space.root.as_fd()];
        let entered = self.order(Order::Enter, 0, b"", &descriptors);
        entered.map_err(Error::io("the shell cannot change its mount namespace"))
    }

    pub fn change_directory(&self, directory: OwnedFd) -> io::Result<()> {
        self.order(Order::ChangeDirectory, 0, b"", &[directory.as_fd()])
    }

    /// Makes its descriptor `number` a copy of `file`.
    pub fn replace(&self, number: RawFd, file: BorrowedFd) -> io::Result<()> {
        self.order(Order::Replace, number, b"", &[file])
    }

    /// The path of a file of its own in `/proc`.
    pub fn proc(&self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.pid()).into()
    }

    /// Whether no other job has its terminal. Only a process in its session could ask the terminal.
    pub fn is_in_front(&self) -> bool {
        let stat = fs::read(self.proc("stat")).unwrap_or_default();
        let after_name = stat.rsplit(|&byte| byte == b')').next().unwrap_or_default();
        let fields: Vec<_> = after_name.trim_ascii().split(|&byte| byte == b' ').collect();
        matches!(fields[..], [_, _, group, _, _, front, ..] if front == group || front == b"-1")
    }

    /// Where the link `name` in `/proc` leads, as the shell would call it.
    pub fn follow(&self, name: &str) -> io::Result<PathBuf> {
        let (root, path) = (fs::read_link(self.proc("root"))?, fs::read_link(self.proc(name))?);
        Ok(path.strip_prefix(root).map_or_else(|_| path.clone(), |rest| Path::new("/").join(rest)))
    }

    pub fn directory(&self) -> Result<PathBuf> {
        let path = self.follow("cwd").map_err(Error::io("cannot find the working directory"))?;
        Ok(match &self.dead_end {
            Some((dead_end, meant)) if as_it_was(&path) == dead_end => meant.clone(),
            _ => path,
        })
    }

    /// Takes the shell, which has entered `space`, back to `directory`. If that has gone, a person
    /// is taken to the nearest one above it. A script is not: its next `rm -r *` would run there.
    pub fn return_to(&mut self, space: &Space, directory: &Path) -> Result<()> {
        let go = |path| space.open_directory(path).and_then(|opened| self.change_directory(opened));
        let Err(error) = go(directory).or_else(|_| go(as_it_was(directory))) else { return Ok(()) };
        let directory = as_it_was(directory);
        let lost = format!("cannot return to {}: {error}", show_path(directory));
        // Above the volume of an aborted transaction, files are real.
        let view_is_dead = error.kind() == io::ErrorKind::NotConnected;
        if self.interactive
            && !view_is_dead
            && let Some(above) = directory.ancestors().skip(1).find(|above| go(above).is_ok())
        {
            say(&format!("{lost}\nthe shell is now in {}", show_path(above)));
            self.set("__txsh_landing", above);
            return Ok(());
        }
        if !view_is_dead {
            say(&format!("{lost}\nrelative paths fail until the next cd"));
        }
        self.dead_end = Some((self.strand()?, directory.into()));
        Ok(())
    }

    /// Leaves it in the directory of a process that has gone, where even `..` leads nowhere.
    fn strand(&self) -> Result<PathBuf> {
        let (pid, _) = process::fork(|_| 0)?;
        let path = PathBuf::from(format!("/proc/{}", pid.as_raw_nonzero()));
        let opened = rustix::fs::open(&path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        let changed = opened.map_err(io::Error::from).and_then(|to| self.change_directory(to));
        waitpid(Some(pid), WaitOptions::empty()).ok();
        changed.map(|()| path).map_err(Error::io("the shell is left in /"))
    }

    fn order(&self, order: Order, number: i32, text: &[u8], with: &[BorrowedFd]) -> io::Result<()> {
        self.send(order, number, text, with)?;
        let mut answer = [0; 4];
        match (socket::receive(self.as_fd(), &mut answer)?.0, i32::from_ne_bytes(answer)) {
            (4, 0) => Ok(()),
            (4, errno) => Err(io::Error::from_raw_os_error(errno)),
            _ => Err(io::ErrorKind::BrokenPipe.into()),
        }
    }

    fn send(&self, order: Order, number: i32, text: &[u8], with: &[BorrowedFd]) -> io::Result<()> {
        let bytes = [&(order as i32).to_ne_bytes(), &number.to_ne_bytes(), text].concat();
        Ok(socket::send(self.as_fd(), &bytes, with)?)
    }
}

/// Readable when the shell has a request.
impl AsFd for Shell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Without the note that `/proc` adds to what was removed, or lies in a dead view.
fn as_it_was(path: &Path) -> &Path {
    let bytes = path.as_os_str().as_bytes();
    Path::new(OsStr::from_bytes(bytes.strip_suffix(b" (deleted)").unwrap_or(bytes)))
}
