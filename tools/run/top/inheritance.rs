//! What a program inherits from its caller, carried to a process that is not the caller's child.

use std::ffi::OsString;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::{env, fs, io, mem, ptr};

use libtx::text::show_path;
use libtx::{Error, Failure, Result, bulk, socket, wire};
use nix::errno::Errno;
use rustix::fs::Mode;
use rustix::io::{FdFlags, fcntl_dupfd_cloexec, fcntl_setfd};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit, umask};
use serde::{Deserialize, Serialize};

const RESOURCES: [Resource; 9] = [
    Resource::As,
    Resource::Core,
    Resource::Cpu,
    Resource::Data,
    Resource::Fsize,
    Resource::Memlock,
    Resource::Nofile,
    Resource::Nproc,
    Resource::Stack,
];

#[derive(Clone, Serialize, Deserialize)]
pub struct Inheritance {
    pub arguments: Vec<OsString>,
    pub environment: Vec<(OsString, OsString)>,
    pub directory: OsString,
    umask: u32,
    /// Soft and hard, for each of [`RESOURCES`].
    limits: [(Option<u64>, Option<u64>); RESOURCES.len()],
    ignored_signals: Vec<i32>,
    pub descriptor_numbers: Vec<RawFd>,
}

impl Inheritance {
    /// That of this process, which must have one thread, and its descriptors: those that it
    /// inherited, and `extra`.
    pub fn gather(
        arguments: Vec<OsString>,
        extra: Option<BorrowedFd>,
    ) -> Result<(Self, Vec<BorrowedFd>)> {
        let directory =
            env::current_dir().map_err(Error::io("cannot find the working directory"))?;
        let mut descriptors = inherited().map_err(Error::io("cannot list descriptors"))?;
        descriptors.extend(extra);
        let mask = umask(Mode::empty());
        umask(mask);
        let inheritance = Self {
            arguments,
            environment: env::vars_os().collect(),
            directory: directory.into(),
            umask: mask.bits(),
            limits: RESOURCES.map(getrlimit).map(|limit| (limit.current, limit.maximum)),
            // Rust ignores SIGPIPE by itself.
            ignored_signals: signals()
                .filter(|&it| it != libc::SIGPIPE && is_ignored(it))
                .collect(),
            descriptor_numbers: descriptors.iter().map(AsRawFd::as_raw_fd).collect(),
        };
        Ok((inheritance, descriptors))
    }

    /// Sends it, with its descriptors, for [`take_over`](Self::take_over).
    pub fn hand_over(&self, line: &OwnedFd, descriptors: &[impl AsFd]) -> Result<()> {
        let packed = bulk::pack(&wire::encode(self))?;
        let descriptors = Vec::from_iter(descriptors.iter().map(AsFd::as_fd));
        let send = |is_last: bool, batch: &[BorrowedFd]| {
            socket::send(line.as_fd(), &wire::encode(&is_last), batch)
        };
        let sent =
            descriptors.chunks(wire::MAX_DESCRIPTORS).try_for_each(|batch| send(false, batch));
        sent.and_then(|()| send(true, &[packed.as_fd()]))
            .map_err(Error::io("cannot hand the command over"))
    }

    pub fn take_over(line: &OwnedFd) -> Result<(Self, Vec<OwnedFd>)> {
        let mut descriptors = Vec::new();
        loop {
            match super::receive(line)? {
                (true, packed) => return Ok((wire::decode(&bulk::unpack(packed)?)?, descriptors)),
                (false, batch) => descriptors.extend(batch),
            }
        }
    }

    /// Takes it on and executes this program, or returns why it could not.
    pub fn execute(&self, descriptors: Vec<OwnedFd>) -> Error {
        let remedy =
            "it sees none of its caller's changes: run it from a directory that is committed";
        if let Err(error) = self.take_on(descriptors, &format!("outside the transaction\n{remedy}"))
        {
            return error;
        }
        let mut command = Command::new(crate::support::program());
        command.arg0("txn").args(&self.arguments).env_clear().envs(self.environment.clone());
        Error::io("cannot run txn outside the transaction")(command.exec())
    }

    /// All but the arguments and the environment. Any descriptor may have been replaced by the time that this
    /// fails, so the process can then only say why and exit. `place` says where the directory is missing.
    pub fn take_on(&self, descriptors: Vec<OwnedFd>, place: &str) -> Result<()> {
        self.install(descriptors).map_err(Error::io("cannot pass on descriptors"))?;
        if let Err(error) = env::set_current_dir(&self.directory) {
            let directory = show_path(Path::new(&self.directory));
            return Err(
                Failure::mistake(format!("cannot enter {directory} ({error}) {place}")).into()
            );
        }
        umask(Mode::from_bits_retain(self.umask));
        for (resource, (current, maximum)) in RESOURCES.into_iter().zip(self.limits) {
            let cap =
                |limit: Option<u64>| limit.into_iter().chain(getrlimit(resource).maximum).min();
            let limit = Rlimit { current: cap(current), maximum: cap(maximum) };
            setrlimit(resource, limit).map_err(Error::io("cannot pass on limits"))?;
        }
        for signal in signals() {
            let ignored = self.ignored_signals.contains(&signal);
            // SAFETY: neither action runs any code. It fails only for signals that are fixed.
            unsafe { libc::signal(signal, if ignored { libc::SIG_IGN } else { libc::SIG_DFL }) };
        }
        Ok(())
    }

    fn install(&self, descriptors: Vec<OwnedFd>) -> io::Result<()> {
        if descriptors.len() != self.descriptor_numbers.len() {
            return Err(Errno::EMFILE.into());
        }
        // Each first moves out of the way of all the numbers that are wanted.
        let above = self.descriptor_numbers.iter().max().map_or(0, |highest| highest + 1);
        let moved =
            descriptors.into_iter().map(|descriptor| fcntl_dupfd_cloexec(descriptor, above));
        for (descriptor, &number) in
            moved.collect::<Result<Vec<_>, _>>()?.iter().zip(&self.descriptor_numbers)
        {
            // SAFETY: whatever owns `number` in this process is never used or dropped again.
            Errno::result(unsafe { libc::dup2(descriptor.as_raw_fd(), number) })?;
        }
        Ok(())
    }
}

/// Takes over an inherited descriptor, which programs that this one runs then do not get.
pub fn claim(number: RawFd) -> io::Result<OwnedFd> {
    if number <= libc::STDERR_FILENO || !is_inherited(number) {
        return Err(Errno::EBADF.into());
    }
    // SAFETY: it is open and inherited, so nothing owns it, and it cannot be claimed again.
    let descriptor = unsafe { OwnedFd::from_raw_fd(number) };
    fcntl_setfd(&descriptor, FdFlags::CLOEXEC)?;
    Ok(descriptor)
}

/// Closes the inherited descriptors after the first three.
pub fn close_all_but_standard() -> io::Result<()> {
    let numbers = inherited()?.into_iter().map(|descriptor| descriptor.as_raw_fd());
    numbers
        .filter(|&number| number > libc::STDERR_FILENO)
        .try_for_each(|number| claim(number).map(drop))
}

fn inherited() -> io::Result<Vec<BorrowedFd<'static>>> {
    let mut descriptors = Vec::new();
    for entry in fs::read_dir("/proc/self/fd")? {
        let number = entry?.file_name().to_str().and_then(|name| name.parse().ok());
        if let Some(number) = number.filter(|&number| is_inherited(number)) {
            // SAFETY: it is open, and stays so unless it is claimed, which ends its use here.
            descriptors.push(unsafe { BorrowedFd::borrow_raw(number) });
        }
    }
    Ok(descriptors)
}

/// All that this program opens itself is close-on-exec.
fn is_inherited(number: RawFd) -> bool {
    // SAFETY: this only reads a descriptor's flags.
    unsafe { libc::fcntl(number, libc::F_GETFD) == 0 }
}

fn signals() -> impl Iterator<Item = i32> {
    1..=libc::SIGRTMAX()
}

fn is_ignored(signal: i32) -> bool {
    // SAFETY: the call only reads this process's state, and all zeroes is a valid `sigaction`.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut action);
        action.sa_sigaction == libc::SIG_IGN
    }
}
