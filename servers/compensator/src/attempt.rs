//! One run of a compensation, by a `txn run` whose transaction also discharges the debt.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use libtx::text::show;
use libtx::{Compensation, Node, Tid};

const MAX_REASON_BYTES: usize = 1024;

pub enum End {
    Committed,
    /// Another transaction was in the way.
    Conflict(String),
    /// Perhaps a part of the node has died under it.
    Trouble(String),
    Failed(String),
}

pub fn run(home: &Path, child: Tid, compensation: &Compensation) -> End {
    let Compensation { command, directory, volumes, environment, umask } = compensation;
    let mut txn = Command::new("/proc/self/exe");
    txn.arg0("txn").args(["run", "--compensating", &child.to_token(), "-C"]).arg(directory);
    volumes.iter().for_each(|volume| _ = txn.arg(OsString::from_iter(["-v=".as_ref(), &**volume])));
    txn.args(["--", "sh", "-c", "--"]).arg(command);
    txn.env_clear()
        .envs(environment.clone())
        .env("TXN_HOME", home)
        .env(Node::SERVER_VARIABLE, "compensator");
    let umask = *umask;
    // SAFETY: these are plain system calls. The descriptor is the node's lock, which nothing here uses.
    unsafe {
        txn.pre_exec(move || {
            libc::umask(umask);
            libc::signal(libc::SIGXFSZ, libc::SIG_DFL);
            libc::fcntl(Node::LISTENER_FD + 1, libc::F_SETFD, libc::FD_CLOEXEC);
            Ok(())
        })
    };
    follow(txn).unwrap_or_else(|error| End::Trouble(format!("it cannot be run: {error}")))
}

/// Its output goes to the node's log, and the last line of its errors is the reason for a failure.
fn follow(mut command: Command) -> io::Result<End> {
    let mut txn = command.stdout(io::stderr()).stderr(Stdio::piped()).spawn()?;
    let mut last = String::new();
    for line in
        BufReader::new(txn.stderr.take().expect("it is piped")).split(b'\n').map_while(Result::ok)
    {
        // A full disk must not stop a compensation that may free some of it.
        io::stderr().write_all(&[&line[..], b"\n"].concat()).ok();
        last = format!(": {}", show(&line[..line.len().min(MAX_REASON_BYTES)]));
    }
    let status = txn.wait()?;
    let reason = format!("it ended with {status}{last}");
    Ok(match status.code() {
        Some(0) => End::Committed,
        Some(75) if last.starts_with(": txn: ") => End::Conflict(reason),
        Some(76 | 125) if last.starts_with(": txn: ") => End::Trouble(reason),
        None => End::Trouble(reason),
        Some(_) => End::Failed(reason),
    })
}
