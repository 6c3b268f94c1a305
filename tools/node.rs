//! `txn node NAME`: the broker or one of its servers. Users never run this themselves.

use std::ffi::CString;
use std::path::Path;

use libtx::services::BROKER;
use libtx::services::{cm, compensator, fs, lm, postgres, replicas, scheduler, taskmaster, tm};
use libtx::wire::ToBroker;
use libtx::{Connection, Error, Failure, Node, Result, mounts, text};
use nix::sys::prctl;
use txn_kernel::Roster;
use txn_taskmaster::volumes::Plan;

use crate::support::process;
use crate::{configuration, make};

pub const SERVERS: [&str; 4] = [lm::NAME, tm::NAME, fs::NAME, taskmaster::NAME];

/// Whether a node with this home has state for a server.
type IsInUse = fn(&Path) -> bool;

/// These start with the node only if they are in use, and otherwise when they are first asked for something.
const OCCASIONAL: [(&str, IsInUse); 5] = [
    (cm::NAME, txn_cm::is_in_use),
    (compensator::NAME, |home| compensator::mark(home).exists()),
    (postgres::NAME, txn_postgres::is_in_use),
    (replicas::NAME, |home| replicas::copies(home).exists()),
    (scheduler::NAME, |_| false),
];

pub fn run(name: &str) -> Result<u8> {
    show_in_process_lists(name);
    let serve: fn(&Connection, &Path) -> Result<()> = match name {
        BROKER => return run_broker(Node::from_env()?.home()).map(|()| 0),
        taskmaster::RELAY => return crate::run::relay::run(),
        taskmaster::MOUNTER => {
            process::close_inherited();
            return txn_taskmaster::mounter::run(Node::from_env()?.home()).map(|()| 0);
        }
        cm::AGENT => return crate::run::agent::run(),
        make::executor::NAME => return make::executor::run(),
        compensator::NAME => txn_compensator::run,
        postgres::NAME => txn_postgres::run,
        replicas::NAME => txn_replicas::run,
        scheduler::NAME => txn_scheduler::run,
        cm::NAME => |connection, home| txn_cm::run(connection, home, volumes_under),
        lm::NAME => txn_lm::run,
        tm::NAME => txn_tm::run,
        fs::NAME => txn_fs::run,
        taskmaster::NAME => txn_taskmaster::run,
        _ => return Err(Failure::mistake(format!("a node has no part called {name:?}")).into()),
    };
    set_up_allocator();
    let node = Node::from_env()?;
    let Some(connection) = node.connect_if_running()? else { return Err(Error::Disconnected) };
    serve(&connection, node.home()).map(|()| 0).map_err(|error| {
        let reason = Failure::from(error).message;
        // If the broker has gone, nobody is waiting to be told.
        connection.post(&ToBroker::Broken { reason: reason.clone() }).ok();
        Failure::fault(format!("the {name} server failed: {reason}")).into()
    })
}

fn run_broker(home: &Path) -> Result<()> {
    let (mut servers, mut dormant) = (SERVERS.to_vec(), Vec::new());
    for (name, is_in_use) in OCCASIONAL {
        if is_in_use(home) { &mut servers } else { &mut dormant }.push(name);
    }
    // Recovery must not wait for a typing error to be mended. `txn start` reports it.
    let configured = configuration::read(home).inspect_err(|error| text::report(BROKER, error));
    let configured =
        configured.into_iter().flatten().map(|server| server.into_command(home)).collect();
    txn_kernel::run(Roster { servers: &servers, dormant: &dormant, configured })
        .map_err(Error::io("the broker failed"))
}

fn volumes_under(directory: &Path, home: &Path) -> Result<Vec<fs::Volume>> {
    Ok(Plan::new(&[directory.into()], home, &mounts::own()?)?.volumes().to_vec())
}

/// With one heap, a commit reuses the memory that the view's thread has freed. A large allocation is
/// a mapping, which grows without being copied and goes back to the system when it is freed.
fn set_up_allocator() {
    #[cfg(target_env = "gnu")]
    // SAFETY: these only set parameters, before there is a second thread.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 256 * 1024);
    }
}

/// Started as `/proc/self/exe`, a server would be called `exe`.
fn show_in_process_lists(name: &str) {
    if let Ok(name) = CString::new(format!("txn-{name}")) {
        prctl::set_name(&name).ok();
    }
}
