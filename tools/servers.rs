//! `txn servers`: the processes of the node.

use std::time::{Duration, Instant};
use std::{iter, thread};

use libtx::services::BROKER;
use libtx::text::show_path;
use libtx::{Process, Result};
use serde_json::{Value, json};

use crate::configuration::{self, Server};
use crate::node::SERVERS;
use crate::support;
use crate::support::output::{self, Format};

/// How long a server that is starting or restarting gets to register.
const PATIENCE: Duration = Duration::from_secs(5);

pub fn run(format: Format) -> Result<u8> {
    let node = support::node()?;
    let connection = node.connect()?;
    // One that cannot start is named below.
    for Server { name, .. } in configuration::read(node.home()).into_iter().flatten() {
        connection.await_server(&name).ok();
    }
    let deadline = Instant::now() + PATIENCE;
    // No server is asked anything, so this works while one is busy with recovery, or stuck.
    let processes = loop {
        let processes = connection.processes()?;
        let absent = |name: &&str| processes.iter().all(|process| process.name != *name);
        let missing: Vec<&str> = SERVERS.into_iter().filter(absent).collect();
        if missing.is_empty() {
            break processes;
        } else if Instant::now() > deadline {
            let (missing, log) = (missing.join(", "), show_path(&node.diagnostics()));
            output::say(&format!("not running: {missing}; {log} may say why"));
            break processes;
        }
        thread::sleep(Duration::from_millis(2));
    };
    match configuration::read(node.home()) {
        Ok(configured) => {
            for Server { name, .. } in
                configured.iter().filter(|it| processes.iter().all(|one| one.name != it.name))
            {
                output::say(&format!("not running: {name}; `txn start` says why"));
            }
        }
        Err(error) => output::say(&error.to_string()),
    }
    let class = |process: &Process| process.class.map_or(BROKER.into(), |class| class.to_string());
    if format.json {
        let object = |one: &Process| json!({"name": one.name, "pid": one.pid, "class": class(one)});
        return output::print_json(processes.iter().map(object).collect::<Value>());
    }
    let rows = processes.iter().map(|one| [one.name.clone(), one.pid.to_string(), class(one)]);
    output::print_table(iter::once(["NAME", "PID", "CLASS"].map(String::from)).chain(rows))
}
