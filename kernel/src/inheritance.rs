//! What a new broker keeps of the process that started it, and what it sheds. Its servers inherit
//! the result, so a node behaves the same whichever command happened to start it.

use std::io;
use std::os::fd::{FromRawFd, OwnedFd};

use libtx::Node;
use nix::fcntl::{FcntlArg, FdFlag, OFlag, fcntl};
use nix::sys::prctl;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::SigSet;
use nix::sys::socket::{Backlog, getsockopt, listen, sockopt};
use nix::sys::stat::{Mode, umask};

/// Takes the listening socket, and keeps it from the servers. The lock beside it stays open and
/// inheritable: every process of the node must hold it.
pub fn take_listener() -> io::Result<OwnedFd> {
    let not_started = || io::Error::other("the broker is not run by hand: use `txn start`");
    // SAFETY: F_GETFD only asks whether a descriptor is open.
    let open = |fd| unsafe { libc::fcntl(fd, libc::F_GETFD) } >= 0;
    if !open(Node::LISTENER_FD) || !open(Node::LISTENER_FD + 1) {
        return Err(not_started());
    }
    // SAFETY: it is open, and was inherited, so nothing else in this process owns it.
    let listener = unsafe { OwnedFd::from_raw_fd(Node::LISTENER_FD) };
    if getsockopt(&listener, sockopt::AcceptConn) != Ok(true) {
        return Err(not_started());
    }
    // A client's SO_PEERCRED names whoever listened last, and should name a process that stays.
    listen(&listener, Backlog::MAXCONN)?;
    fcntl(&listener, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
    fcntl(&listener, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    Ok(listener)
}

pub fn shed_the_callers_settings() -> io::Result<()> {
    reset_signals()?;
    umask(Mode::from_bits_truncate(0o077));
    for resource in [
        Resource::RLIMIT_AS,
        Resource::RLIMIT_CPU,
        Resource::RLIMIT_DATA,
        Resource::RLIMIT_FSIZE,
        Resource::RLIMIT_MEMLOCK,
        Resource::RLIMIT_NOFILE,
        Resource::RLIMIT_NPROC,
    ] {
        let (_, hard) = getrlimit(resource)?;
        if let Err(errno) = setrlimit(resource, hard, hard) {
            crate::diagnose(format_args!("cannot raise {resource:?} to {hard}: {errno}"));
        }
    }
    Ok(prctl::set_name(c"txn-broker")?)
}

fn reset_signals() -> io::Result<()> {
    for signal in 1..=libc::SIGRTMAX() {
        let disposition = match signal {
            // The runtime handles these, to report a stack overflow.
            libc::SIGSEGV | libc::SIGBUS => continue,
            // The write then fails with an error that can be reported.
            libc::SIGPIPE | libc::SIGXFSZ => libc::SIG_IGN,
            _ => libc::SIG_DFL,
        };
        // SAFETY: this installs no handler. It fails only for signals that cannot be changed.
        unsafe { libc::signal(signal, disposition) };
    }
    Ok(SigSet::empty().thread_set_mask()?)
}
