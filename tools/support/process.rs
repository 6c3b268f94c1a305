//! Forks, signals and what other processes inherited.
//!
//! Signals are plain numbers here, because the real-time ones have no names.

use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{io, mem, ptr};

use libc::c_int;
use libtx::{Error, Result};
use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::signal::SigSet;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socketpair};
use rustix::process::Pid;

static SIGPIPE_WAS_IGNORED: AtomicBool = AtomicBool::new(false);
static SIGCHLD_WAS_IGNORED: AtomicBool = AtomicBool::new(false);
static WAS_CLOSED: [AtomicBool; 3] = [const { AtomicBool::new(false) }; 3];

/// Before `main`, Rust ignores SIGPIPE and opens `/dev/null` on closed standard descriptors. This
/// runs earlier still, to see how the caller left them.
// SAFETY: the section holds pointers to C functions, and this one needs nothing of the runtime.
#[unsafe(link_section = ".init_array")]
#[used]
static NOTE_INHERITANCE: extern "C" fn() = note_inheritance;

extern "C" fn note_inheritance() {
    // SAFETY: both calls only read this process's state, and all zeroes is a valid `sigaction`.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(libc::SIGPIPE, ptr::null(), &mut action);
        SIGPIPE_WAS_IGNORED.store(action.sa_sigaction == libc::SIG_IGN, Relaxed);
        for (fd, was_closed) in (0..).zip(&WAS_CLOSED) {
            was_closed.store(libc::fcntl(fd, libc::F_GETFD) < 0, Relaxed);
        }
    }
}

/// Runs `child` in a new process, which exits with the code that it returns. A program that it
/// executes inherits what this one did. Each side gets one end of a socket.
///
/// This process must have only one thread.
pub fn fork(child: impl FnOnce(OwnedFd) -> u8) -> Result<(Pid, OwnedFd)> {
    let doing = "cannot start a process";
    let pair = socketpair(AddressFamily::Unix, SockType::SeqPacket, None, SockFlag::SOCK_CLOEXEC);
    let (ours, theirs) = pair.map_err(Error::io(doing))?;
    // While SIGCHLD is ignored, the kernel throws exit statuses away.
    SIGCHLD_WAS_IGNORED.fetch_or(set_ignored(libc::SIGCHLD, false), Relaxed);
    // SAFETY: with one thread, no lock is held across the fork, so the child may run any code.
    let pid = unsafe { libc::fork() };
    if pid < 0 {
        return Err(Error::io(doing)(io::Error::last_os_error()));
    }
    if let Some(pid) = Pid::from_raw(pid) {
        return Ok((pid, ours));
    }
    drop(ours);
    set_ignored(libc::SIGCHLD, SIGCHLD_WAS_IGNORED.load(Relaxed));
    set_ignored(libc::SIGPIPE, SIGPIPE_WAS_IGNORED.load(Relaxed));
    for (fd, _) in (0..).zip(&WAS_CLOSED).filter(|(_, was_closed)| was_closed.load(Relaxed)) {
        // SAFETY: the descriptor stays open for as long as this program runs.
        unsafe { libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) };
    }
    let code = child(theirs);
    // SAFETY: this ends the child without running destructors that are the parent's to run.
    unsafe { libc::_exit(code.into()) }
}

/// From now on only SIGKILL ends this process early, so its exit code can be believed.
pub fn hold_signals() -> Result<()> {
    SigSet::all().thread_block().map_err(Error::io("cannot block signals"))
}

/// Starts `command` with none of the signals held that this process holds.
pub fn spawn(command: &mut Command) -> io::Result<Child> {
    // SAFETY: setting the signal mask is async-signal-safe.
    unsafe { command.pre_exec(|| Ok(SigSet::empty().thread_set_mask()?)) }.spawn()
}

/// Closes all but the standard descriptors. This must come before anything is opened.
pub fn close_inherited() {
    // SAFETY: nothing in this process owns a descriptor yet.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
}

/// For a child of [`fork`] that goes on running this program.
pub fn survive_broken_pipes() {
    set_ignored(libc::SIGPIPE, true);
}

/// For a process that the node has started: what a program that it runs would have after a login.
pub fn restore_signals_and_umask() {
    SIGPIPE_WAS_IGNORED.store(false, Relaxed);
    set_ignored(libc::SIGXFSZ, false);
    survive_broken_pipes();
    rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o022));
}

/// Sends `signal` to a process or, if `target` is negative, to a process group.
pub fn send(target: i32, signal: c_int) {
    // SAFETY: a plain system call. It fails only if there is nobody left that we may signal.
    unsafe { libc::kill(target, signal) };
}

/// Has `signal`, which is held, take its default action on this process.
pub fn suffer(signal: c_int) {
    set_ignored(signal, false);
    // SAFETY: the set is initialised before it is used, and no handler is installed to be run.
    unsafe {
        let mut set: libc::sigset_t = mem::zeroed();
        libc::sigemptyset(&mut set);
        libc::sigaddset(&mut set, signal);
        // Raised while it is held, it merges with one that is pending, and so acts only once.
        libc::raise(signal);
        libc::sigprocmask(libc::SIG_UNBLOCK, &set, ptr::null_mut());
        libc::sigprocmask(libc::SIG_BLOCK, &set, ptr::null_mut());
    }
}

/// Dies of `signal` without a core file. The first process of a container cannot, and gets a
/// shell's exit code for it instead.
pub fn die_of(signal: c_int) -> u8 {
    prctl::set_dumpable(false).ok();
    suffer(signal);
    128 + signal as u8
}

/// Forgets `signal` if it is pending.
pub fn discard(signal: c_int) {
    set_ignored(signal, set_ignored(signal, true));
}

/// The hard limit on `resource` of `pid`, or of this process, unless it cannot be read.
pub fn hard_limit(pid: Option<Pid>, resource: c_int) -> Option<libc::rlim_t> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: with no new limit this only writes to `limit`.
    let result = unsafe { libc::prlimit(Pid::as_raw(pid), resource as _, ptr::null(), &mut limit) };
    (result == 0).then_some(limit.rlim_max)
}

/// The supplementary groups of the process at the other end of `socket`.
pub fn peer_groups(socket: BorrowedFd) -> io::Result<Vec<libc::gid_t>> {
    let mut groups: Vec<libc::gid_t> = vec![0; 64];
    loop {
        let mut bytes = size_of_val(&*groups) as libc::socklen_t;
        let (fd, buffer) = (socket.as_raw_fd(), groups.as_mut_ptr().cast());
        // SAFETY: the kernel writes at most `bytes` bytes, which is the size of the buffer.
        let result = Errno::result(unsafe {
            libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERGROUPS, buffer, &mut bytes)
        });
        groups.resize(bytes as usize / size_of::<libc::gid_t>(), 0);
        if result != Err(Errno::ERANGE) {
            return Ok(result.map(|_| groups)?);
        }
    }
}

/// Returns whether it was ignored before.
fn set_ignored(signal: c_int, ignored: bool) -> bool {
    let action = if ignored { libc::SIG_IGN } else { libc::SIG_DFL };
    // SAFETY: neither action runs any code.
    unsafe { libc::signal(signal, action) == libc::SIG_IGN }
}
