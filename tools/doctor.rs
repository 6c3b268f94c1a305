//! `txn doctor`: tries each thing that a transaction needs, in the way that `txn run` would.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;
use std::time::UNIX_EPOCH;

use libtx::routing::{self, Standing};
use libtx::services::cm;
use libtx::text::show_path;
use libtx::{Error, Failure, Result, durable, wire};
use rustix::process::{WaitOptions, waitpid};
use serde_json::{Value, json};
use txn_taskmaster::denial;
use txn_taskmaster::view::Namespace;

use crate::configuration::Server;
use crate::support::output::{self, Format};
use crate::support::{self, exit, fitness, process};
use crate::{configuration, start};

const MEBIBYTE: u64 = 1 << 20;
const MIN_FREE_BYTES: u64 = 16 * MEBIBYTE;

/// What was found, or the cause of the fault and its remedy.
type Finding = Result<String, Failure>;

pub fn run(format: Format) -> Result<u8> {
    let namespaces = in_child(try_namespaces);
    let fuse = match namespaces {
        Ok(_) => in_child(try_fuse),
        Err(_) => Err(denial::open_fuse_device().map_or_else(Failure::from, |_| {
            Failure::fault("/dev/fuse opens, but to mount it needs the namespaces")
        })),
    };
    let mut checks = vec![
        ("namespaces", namespaces),
        ("fuse", fuse),
        ("state", try_state().map_err(Failure::from)),
        ("node", try_node().map_err(Failure::from)),
    ];
    let configured =
        support::node().and_then(|node| configuration::read(node.home())).unwrap_or_default();
    if checks.last().is_some_and(|(_, node)| node.is_ok()) {
        checks.extend(try_etcd().map_err(Failure::from).transpose().map(|it| ("etcd", it)));
        for Server { name, .. } in configured.iter().filter(|server| server.has_role()) {
            checks
                .extend(try_copy(name).map_err(Failure::from).transpose().map(|it| (&**name, it)));
        }
    }
    if format.json {
        let object = |(name, finding): &(&str, Finding)| json!({"name": name, "ok": finding.is_ok(), "detail": detail(finding)});
        output::print_json(checks.iter().map(object).collect::<Value>())?;
    } else {
        output::print_table(checks.iter().flat_map(|(name, finding)| rows(name, finding)))?;
    }
    Ok(if checks.iter().all(|(_, finding)| finding.is_ok()) { 0 } else { exit::FAILED })
}

fn detail(finding: &Finding) -> &str {
    finding.as_ref().unwrap_or_else(|failure| &failure.message)
}

fn rows(name: &str, finding: &Finding) -> Vec<[String; 3]> {
    let mut start = [if finding.is_ok() { "ok" } else { "FAILED" }, name];
    let row = |line| {
        let [verdict, name] = std::mem::take(&mut start);
        [verdict, name, line].map(String::from)
    };
    detail(finding).lines().map(row).collect()
}

/// A process cannot leave a user namespace, so a child makes the attempt.
fn in_child(attempt: fn() -> Result<String>) -> Finding {
    let (child, socket) = process::fork(|socket| {
        let finding: Finding = attempt().map_err(Failure::from);
        File::from(socket).write_all(&wire::encode(&finding)).is_err().into()
    })?;
    let mut message = vec![0; wire::MAX_BODY_BYTES];
    let length = File::from(socket).read(&mut message);
    waitpid(Some(child), WaitOptions::empty()).map_err(Error::io("cannot wait for a process"))?;
    match length.map_err(Error::io("cannot hear from a process"))? {
        0 => Err(Failure::fault(format!("the attempt was killed{}", denial::sudden_death()))),
        length => wire::decode(&message[..length])?,
    }
}

fn try_namespaces() -> Result<String> {
    Ok(match Namespace::enter()?.mapped_ids() {
        Some(_) => "a user namespace and a mount namespace can be made".into(),
        None => "a mount namespace can be made, and needs no user namespace".into(),
    })
}

fn try_fuse() -> Result<String> {
    Namespace::enter()?.try_mount().map(|()| "a FUSE file system can be mounted".into())
}

fn try_state() -> Result<String> {
    let node = support::node()?;
    let home = show_path(node.home());
    let remedy = "set TXN_HOME to a directory of yours on a local disk with free space";
    let fault = |cause: String| Failure::fault(format!("{cause}\n{remedy}"));
    let free_bytes = write_and_sync(node.home())
        .map_err(|error| fault(format!("cannot write to {home}: {error}")))?;
    let found =
        format!("{home} can be written and synced, with {} MiB free", free_bytes / MEBIBYTE);
    if free_bytes < MIN_FREE_BYTES {
        return Err(fault(format!("{found}, which is too little")).into());
    }
    Ok(found)
}

/// Returns how many bytes are free.
fn write_and_sync(home: &Path) -> io::Result<u64> {
    durable::make_private(home)?;
    let path = home.join(format!("doctor-{}", std::process::id()));
    let mut file = File::create(&path)?;
    fs::remove_file(&path)?;
    file.write_all(&[1; 4096])?;
    file.sync_all()?;
    File::open(home)?.sync_all()?;
    let space = rustix::fs::fstatvfs(&file)?;
    Ok(space.f_bavail.saturating_mul(space.f_frsize))
}

fn try_node() -> Result<String> {
    let node = support::node()?;
    let connection = fitness::connect(&node)?;
    start::wait_for_servers(&connection)?;
    start::wait_for_configured(&connection, &configuration::read(node.home())?)?;
    Ok("the node starts, and every server answers".into())
}

/// `None` for a node that has none.
fn try_etcd() -> Result<Option<String>> {
    let connection = support::connect()?;
    let has_one = support::has_peers(&connection)? && cm::check_etcd(&connection)?;
    Ok(has_one.then(|| "etcd answers, and has this node's cluster".into()))
}

/// `None` for a guardian that is not one of a pair.
fn try_copy(name: &str) -> Result<Option<String>> {
    let Some(Standing { news, last_commit }) = routing::standing(&support::connect()?, name)?
    else {
        return Ok(None);
    };
    let known = last_commit.filter(|time| *time > UNIX_EPOCH).map(output::local_time);
    let more = known.map(|time| format!("\nits last commit was at {time}")).unwrap_or_default();
    news.map(|news| Some(news + &more)).map_err(|trouble| Failure::fault(trouble + &more).into())
}
