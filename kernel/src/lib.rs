//! The broker: it carries requests between the processes of a node, records who takes part in each
//! transaction, and keeps the node's own servers running. It has no policy and no disk.
//!
//! All decisions are the `router`'s, which does no I/O. The `event_loop` feeds it from sockets
//! (`link`) and child processes (`supervisor`), and carries out what it asks.

mod event_loop;
mod inheritance;
mod link;
mod load;
mod router;
mod supervisor;

use std::io::{self, Write};
use std::process::Command;
use std::time::Duration;
use std::{env, fmt};

const DEFAULT_IDLE: Duration = Duration::from_secs(60);

/// The servers that the broker keeps running.
pub struct Roster<'a> {
    /// Each runs as this program, with the arguments `node NAME`.
    pub servers: &'a [&'a str],
    /// So does each of these, once it has been asked for something.
    pub dormant: &'a [&'a str],
    /// The user's own, each with the name that it registers.
    pub configured: Vec<(String, Command)>,
}

/// Runs the broker that [`Node::connect`](libtx::Node::connect) has started, until it is told to
/// stop or has been idle for `TXN_IDLE_MS` milliseconds (a minute by default).
///
/// A node that has configured servers is never idle.
pub fn run(roster: Roster) -> io::Result<()> {
    let listener = inheritance::take_listener()?;
    inheritance::shed_the_callers_settings()?;
    event_loop::run(listener, roster, idle_time())
}

fn idle_time() -> Duration {
    let Some(text) = env::var_os("TXN_IDLE_MS") else { return DEFAULT_IDLE };
    match text.to_str().and_then(|text| text.parse::<u32>().ok()) {
        Some(milliseconds) => Duration::from_millis(milliseconds.into()),
        None => {
            diagnose(format_args!("ignoring TXN_IDLE_MS={text:?}: it is not a number"));
            DEFAULT_IDLE
        }
    }
}

/// Adds a line to the node's diagnostics. A full disk must not stop the broker, so it may be lost.
fn diagnose(message: fmt::Arguments) {
    io::stderr().write_all(format!("broker: {message}\n").as_bytes()).ok();
}
