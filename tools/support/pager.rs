//! Long output on a terminal goes through the user's pager.

use std::env;
use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::process::{Child, Command, Stdio};

use libtx::{Error, Failure, Result};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};

use super::{exit, process};

/// Has `produce` write to a pager on `terminal`, and waits until the user leaves that.
pub fn page<T>(mut terminal: File, produce: impl FnOnce(&mut dyn Write) -> Result<T>) -> Result<T> {
    let Some(mut pager) = start(&terminal).map_err(Error::io("cannot start the pager"))? else {
        return produce(&mut terminal);
    };
    // These keys are the pager's. Dying of one would leave it and the shell on one terminal.
    let keys = Signal::SIGINT | Signal::SIGQUIT;
    let mask = keys.thread_swap_mask(SigmaskHow::SIG_BLOCK);
    let mask = mask.map_err(Error::io("cannot block signals"))?;
    let produced = produce(&mut pager.stdin.take().expect("it was asked for"));
    let status = pager.wait().map_err(Error::io("cannot wait for the pager"))?;
    keys.iter().for_each(|key| process::discard(key as i32));
    SigSet::thread_set_mask(&mask).map_err(Error::io("cannot unblock signals"))?;
    if [exit::CANNOT_EXECUTE, exit::NOT_FOUND]
        .iter()
        .any(|&code| status.code() == Some(code.into()))
    {
        return Err(Failure::mistake("cannot run the pager: correct or unset PAGER").into());
    }
    produced
}

/// Returns nothing if PAGER is empty, or if it is unset and `less` is not installed.
fn start(terminal: &File) -> io::Result<Option<Child>> {
    let (program, arguments) = match env::var_os("PAGER") {
        Some(line) if line.is_empty() => return Ok(None),
        Some(line) => ("/bin/sh", vec!["-c".into(), line]),
        None => ("less", vec!["-FRX".into()]),
    };
    let mut command = Command::new(program);
    command.args(arguments).stdin(Stdio::piped()).stdout(terminal.try_clone()?);
    // A `less` that PAGER names must show colours too, whatever else the user has it do.
    let mut options = env::var_os("LESS").unwrap_or_else(|| "-FX".into());
    options.push(" -R");
    match process::spawn(command.env("LESS", options)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        started => started.map(Some),
    }
}
