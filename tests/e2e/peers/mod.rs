//! One transaction on several nodes. Each is a sandbox, and they meet on the loopback interface.

mod bank;
mod cable;
mod commands;
mod commit;
mod exports;
mod failures;
mod orphans;
mod pairing;
mod review;
mod volumes;

use std::ops::Deref;

use crate::harness::{Sandbox, wait_until};

/// A node that listens, and runs its peers' commands.
pub struct Host {
    sandbox: Sandbox,
    volume: String,
    pub address: String,
}

impl Deref for Host {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

impl Host {
    pub fn new() -> Self {
        Self::in_sandbox(Sandbox::new())
    }

    pub fn in_sandbox(sandbox: Sandbox) -> Self {
        let said = sandbox.txn(&["listen", "127.0.0.1:0", "--allow-exec"]).exits(0).stderr;
        let address = said.trim().rsplit(' ').next().unwrap().into();
        Self { volume: sandbox.path("volume").display().to_string(), address, sandbox }
    }

    /// Returns its remarks.
    pub fn listen_with(&self, options: &[&str]) -> String {
        self.txn(&[&["listen", &self.address], options].concat()).exits(0).stderr
    }

    /// One that `caller` knows as `name`.
    pub fn of(caller: &Sandbox, name: &str) -> Self {
        let host = Self::new();
        host.pair_with(caller, name);
        host
    }

    pub fn ticket(&self) -> String {
        self.txn(&["peer", "invite"]).ok().trim().into()
    }

    pub fn pair_with(&self, caller: &Sandbox, name: &str) {
        caller.txn(&["peer", "add", name, &self.ticket()]).ok();
    }

    /// The options with which a command runs here, for a caller who knows it as `name`.
    pub fn on<'a>(&'a self, name: &'a str) -> [&'a str; 4] {
        ["--on", name, "-C", &self.volume]
    }

    /// The same as the start of a command line.
    pub fn run_as(&self, name: &str) -> String {
        format!("txn run --on {name} -C {} --", self.volume)
    }

    #[track_caller]
    fn await_state(&self, state: &str) -> String {
        let mut found = None;
        wait_until(state, || {
            found = self.transactions().into_iter().find(|it| it["state"] == state);
            found.is_some()
        });
        found.unwrap()["id"].to_string()
    }
}

fn counter(sandbox: &Sandbox, name: &str) -> u64 {
    sandbox.json("stats")[name].as_u64().unwrap()
}
