//! Finding a user's node, and starting it.
//!
//! Whoever takes the lock file binds the socket, and hands both to a new broker. Every process of
//! the node keeps the lock, so a second node cannot start until the whole of the first has gone.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::process::CommandExt;
use std::path::{self, Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, fmt, thread};

use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr, sockopt};
use nix::unistd::{Pid, User, geteuid};
use parking_lot::Mutex;

use crate::text::show_path;
use crate::wire::ToBroker;
use crate::{Connection, Error, Failure, Result, durable, mounts, starter};

const PATIENCE: Duration = Duration::from_secs(30);
/// Longer than the broker gives a server to exit.
const STOP_PATIENCE: Duration = Duration::from_secs(10);
/// With fewer, the broker could run out before its own servers have connected.
const MIN_OPEN_FILES: u64 = 256;
/// Leaves room, within the longest path of Linux, for those of the files in it.
const MAX_HOME_BYTES: usize = 3840;
const MAX_STARTS: u32 = 3;
const MAX_DIAGNOSTICS_BYTES: u64 = 1 << 20;

/// One user's broker and servers, named by the directory that holds their state.
#[derive(Clone)]
pub struct Node {
    home: PathBuf,
    /// `None` for a process that must not start it.
    program: Option<PathBuf>,
    /// The connection that its clones use for scopes.
    shared: Arc<Mutex<Option<Connection>>>,
}

impl fmt::Debug for Node {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Node").field(&self.home).finish()
    }
}

impl Node {
    /// Where a new broker finds the listening socket. The lock is the next descriptor.
    #[doc(hidden)]
    pub const LISTENER_FD: RawFd = 3;

    /// Has the name of a server that the node has started from its configuration.
    #[doc(hidden)]
    pub const SERVER_VARIABLE: &str = "TXN_SERVER";
    /// These three carry that server's `role`, `overwrite` and `resolve`.
    #[doc(hidden)]
    pub const ROLE_VARIABLE: &str = "TXN_SERVER_ROLE";
    #[doc(hidden)]
    pub const OVERWRITE_VARIABLE: &str = "TXN_SERVER_OVERWRITE";
    #[doc(hidden)]
    pub const RESOLVE_VARIABLE: &str = "TXN_SERVER_RESOLVE";

    /// The node that `TXN_HOME` names, or else the one in the user's state directory.
    pub fn from_env() -> Result<Self> {
        let variable = |name| env::var_os(name).filter(|text| !text.is_empty()).map(PathBuf::from);
        let account = || Some(User::from_uid(geteuid()).ok()??.dir);
        let state = || {
            let chosen = variable("XDG_STATE_HOME").filter(|path| path.is_absolute());
            chosen.or_else(|| Some(variable("HOME").or_else(account)?.join(".local/state")))
        };
        match variable("TXN_HOME").or_else(|| Some(state()?.join("txn"))) {
            Some(home) if variable(Self::SERVER_VARIABLE).is_some() => {
                Ok(Self::at(&home)?.never_started())
            }
            Some(home) => Self::at(&home),
            None => Err(Failure::mistake("there is no home directory: set TXN_HOME").into()),
        }
    }

    /// The node whose state is in `home`.
    pub fn at(home: &Path) -> Result<Self> {
        let home = path::absolute(home).map_err(Error::io("cannot resolve TXN_HOME"))?;
        let bytes = home.as_os_str().len();
        if bytes > MAX_HOME_BYTES {
            return Err(Failure::mistake(format!(
                "the path of the state directory has {bytes} bytes, and the limit is \
                 {MAX_HOME_BYTES}: set TXN_HOME to a shorter one"
            ))
            .into());
        }
        Ok(Self { home, program: Some("txn".into()), shared: Arc::default() })
    }

    /// Names the `txn` program that starts the node. By default it is sought in `PATH`.
    pub fn started_by(self, program: impl Into<PathBuf>) -> Self {
        Self { program: Some(program.into()), ..self }
    }

    /// For a server, which would otherwise start its node again as that stops.
    #[doc(hidden)]
    pub fn never_started(self) -> Self {
        Self { program: None, ..self }
    }

    /// It is made when it is first needed, and again when it has been lost.
    pub(crate) fn shared_connection(&self) -> Result<Connection> {
        let mut shared = self.shared.lock();
        match &*shared {
            Some(connection) if !connection.is_closed() => Ok(connection.clone()),
            _ => Ok(shared.insert(self.connect()?).clone()),
        }
    }

    pub(crate) fn with_home(&self, home: PathBuf) -> Self {
        Self { home, program: self.program.clone(), shared: Arc::default() }
    }

    /// The directory that holds its state.
    pub fn home(&self) -> &Path {
        &self.home
    }

    /// The file to which the node's processes write what went wrong.
    pub fn diagnostics(&self) -> PathBuf {
        self.home.join("node.log")
    }

    /// Connects, first starting the node if it is not running.
    pub fn connect(&self) -> Result<Connection> {
        let deadline = Instant::now() + PATIENCE;
        let mut starts = 0;
        while starts <= MAX_STARTS && Instant::now() < deadline {
            if let Some(connection) = self.connect_if_running()? {
                return Ok(connection);
            }
            let program = self.program.as_ref().ok_or(Error::Disconnected)?;
            match self.try_lock()? {
                Some(_) if starts == MAX_STARTS => break,
                Some(lock) => self.start(program, lock).map(|()| starts += 1)?,
                None => thread::sleep(Duration::from_millis(2)),
            }
        }
        let log = show_path(&self.diagnostics());
        Err(Failure::fault(format!("the node does not start, or has no room: {log} may say why"))
            .into())
    }

    /// Connects, unless the node is not running.
    pub fn connect_if_running(&self) -> Result<Option<Connection>> {
        let directory = match self.open_home() {
            Err(Error::Io { source, .. }) if source.kind() == ErrorKind::NotFound => {
                return Ok(None);
            }
            directory => directory?,
        };
        let (socket, address) = new_socket(&directory).map_err(self.cannot("reach"))?;
        match socket::connect(socket.as_raw_fd(), &address) {
            Err(Errno::ENOENT | Errno::ECONNREFUSED | Errno::EINTR) => return Ok(None),
            result => result.map_err(self.cannot("reach"))?,
        }
        let peer = socket::getsockopt(&socket, sockopt::PeerCredentials);
        self.check_owner(peer.map_err(self.cannot("reach"))?.uid())?;
        match Connection::greet(socket) {
            Err(Error::Disconnected) => Ok(None),
            connection => connection.map(Some),
        }
    }

    /// Ends the node at once, and waits until its processes have gone. Transactions that are not
    /// decided abort; decided ones are finished when it next starts.
    ///
    /// A node that does not obey, or is of another version, is killed.
    pub fn stop(&self) -> Result<()> {
        if self.ask_to_stop()? {
            return Ok(());
        }
        for pid in self.pids() {
            // One that has gone meanwhile needs no signal, and one that stays is reported below.
            kill(Pid::from_raw(pid), Signal::SIGKILL).ok();
        }
        if self.ask_to_stop()? {
            return Ok(());
        }
        Err(Failure::fault("the node does not stop: a server may be waiting for a disk").into())
    }

    /// Returns whether it has stopped in time.
    fn ask_to_stop(&self) -> Result<bool> {
        let deadline = Instant::now() + STOP_PATIENCE;
        let mut asked = false;
        while Instant::now() < deadline {
            let connection = match self.connect_if_running() {
                Err(Error::Io { source, .. }) if source.kind() == ErrorKind::TimedOut => break,
                Err(Error::Version { .. }) => break,
                connection => connection?,
            };
            match connection {
                // A node that answers after ours has stopped is someone's new one.
                Some(_) if asked => return Ok(true),
                Some(connection) => {
                    asked = connection.post(&ToBroker::Stop).is_ok();
                    connection.await_close(deadline);
                }
                None if !self.home.join("lock").exists() || self.try_lock()?.is_some() => {
                    return Ok(true);
                }
                None => thread::sleep(Duration::from_millis(1)),
            }
        }
        Ok(false)
    }

    /// The node's processes, found without their help: they are those that inherited its lock.
    #[doc(hidden)]
    pub fn pids(&self) -> Vec<i32> {
        let identity = |path: PathBuf| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
        let Some(lock) = identity(self.home.join("lock")) else { return Vec::new() };
        let belongs = |pid: &i32| {
            fs::read(format!("/proc/{pid}/comm")).is_ok_and(|name| name.starts_with(b"txn-"))
                && identity(format!("/proc/{pid}/fd/{}", Self::LISTENER_FD + 1).into())
                    == Some(lock)
        };
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        entries
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .filter(belongs)
            .collect()
    }

    fn open_home(&self) -> Result<File> {
        let mut options = OpenOptions::new();
        options.read(true).custom_flags(libc::O_PATH | libc::O_DIRECTORY);
        let directory = options.open(&self.home).map_err(self.cannot("open"))?;
        self.check_owner(directory.metadata().map_err(self.cannot("open"))?.uid())?;
        Ok(directory)
    }

    fn check_owner(&self, uid: u32) -> Result<()> {
        if uid == geteuid().as_raw() {
            return Ok(());
        }
        let home = show_path(&self.home);
        let message = format!("{home} belongs to user {uid}: set TXN_HOME to a directory of yours");
        Err(Failure::mistake(message).into())
    }

    /// No node starts while the file is held.
    #[doc(hidden)]
    pub fn try_lock(&self) -> Result<Option<File>> {
        durable::make_private(&self.home).map_err(self.cannot("create"))?;
        let lock = private_log(&self.home.join("lock")).map_err(self.cannot("write to"))?;
        match lock.try_lock() {
            Ok(()) => Ok(Some(lock)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(self.cannot("lock")(error)),
        }
    }

    fn start(&self, program: &Path, lock: File) -> Result<()> {
        if !mounts::enclosing_transactions()?.is_empty() {
            let message = "a node cannot start inside a transaction: run `txn start` outside it";
            return Err(Failure::mistake(message).into());
        }
        if let Some(starter) = starter::find()? {
            drop(lock);
            return starter::ask(&starter, &self.home);
        }
        if let Ok((_, limit @ ..MIN_OPEN_FILES)) = getrlimit(Resource::RLIMIT_NOFILE) {
            return Err(Failure::mistake(format!(
                "a node needs {MIN_OPEN_FILES} open files, and `ulimit -Hn` allows {limit}: \
                 raise that, or run `txn start` where it is higher"
            ))
            .into());
        }
        let listener = listen(&self.home, &self.open_home()?).map_err(self.cannot("listen in"))?;
        let log = private_log(&self.diagnostics()).map_err(self.cannot("write to"))?;
        if log.metadata().is_ok_and(|log| log.len() > MAX_DIAGNOSTICS_BYTES) {
            log.set_len(0).map_err(self.cannot("write to"))?;
        }
        let home = fs::canonicalize(&self.home).map_err(self.cannot("open"))?;
        let mut command = Command::new(program);
        command
            .arg0("txn")
            .args(["node", crate::services::BROKER])
            .current_dir("/")
            .env("TXN_HOME", home);
        command
            .env_remove(Self::SERVER_VARIABLE)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(log);
        let inherited = [listener.as_raw_fd(), lock.as_raw_fd()];
        // SAFETY: `detach` makes only system calls that are safe between fork and exec.
        unsafe { command.pre_exec(move || detach(inherited)) };
        let doing = format!("cannot run {} to start the node", show_path(program));
        let mut parent = command.spawn().map_err(Error::io(doing))?;
        // This fails only if the caller ignores SIGCHLD, and then there is nothing to reap.
        parent.wait().ok();
        Ok(())
    }

    fn cannot<E: Into<io::Error>>(&self, verb: &'static str) -> impl FnOnce(E) -> Error {
        move |error| {
            let home = show_path(&self.home);
            Error::io(format!("cannot {verb} the state directory {home} (set by TXN_HOME)"))(error)
        }
    }
}

fn private_log(path: &Path) -> io::Result<File> {
    let file = OpenOptions::new().append(true).create(true).mode(0o600).open(path)?;
    durable::grant_owner(path, 0o600).map(|()| file)
}

/// The address goes through a descriptor, because a socket's path may hold only 107 bytes.
pub(crate) fn new_socket(home: &File) -> nix::Result<(OwnedFd, UnixAddr)> {
    let address = UnixAddr::new(format!("/proc/self/fd/{}/socket", home.as_raw_fd()).as_str())?;
    let flags = SockFlag::SOCK_CLOEXEC;
    Ok((socket::socket(AddressFamily::Unix, SockType::SeqPacket, flags, None)?, address))
}

pub(crate) fn listen(home: &Path, directory: &File) -> io::Result<OwnedFd> {
    match fs::remove_file(home.join("socket")) {
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
        _ => {}
    }
    let (listener, address) = new_socket(directory)?;
    socket::bind(listener.as_raw_fd(), &address)?;
    durable::grant_owner(&home.join("socket"), 0o600)?;
    socket::listen(&listener, Backlog::MAXCONN)?;
    Ok(listener)
}

/// Leaves the caller's session and family, and keeps only `inherited` of its descriptors.
fn detach(inherited: [RawFd; 2]) -> io::Result<()> {
    // SAFETY: these are plain system calls, on descriptors that this child has to itself.
    unsafe {
        Errno::result(libc::setsid())?;
        if Errno::result(libc::fork())? > 0 {
            libc::_exit(0);
        }
        let first = Node::LISTENER_FD;
        let copies = inherited.map(|fd| libc::fcntl(fd, libc::F_DUPFD_CLOEXEC, first + 2));
        let flags = libc::CLOSE_RANGE_CLOEXEC;
        Errno::result(libc::syscall(libc::SYS_close_range, first, u32::MAX, flags))?;
        for (target, copy) in (first..).zip(copies) {
            Errno::result(libc::dup2(copy, target))?;
        }
    }
    Ok(())
}
