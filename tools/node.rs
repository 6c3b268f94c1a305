//! `txn node NAME`: the broker or one of its servers. Users never run this themselves.

use std::ffi::CString;
use std::path::Path;

use libtx::services::{cm, fs, lm, taskmaster, tm};
use libtx::wire::ToBroker;
use libtx::{Connection, Error, Failure, Node, Result, mounts};
use nix::sys::prctl;
use txn_taskmaster::volumes::Plan;

pub const BROKER: &str = "broker";
pub const SERVERS: [&str; 4] = [lm::NAME, tm::NAME, fs::NAME, taskmaster::NAME];

pub fn run(name: &str) -> Result<u8> {
    let serve: fn(&Connection, &Path) -> Result<()> = match name {
        BROKER => {
            show_in_process_lists(name);
            let starts_cm = txn_cm::is_in_use(Node::from_env()?.home());
            let all = [&SERVERS[..], &[cm::NAME]].concat();
            let (servers, dormant) = all.split_at(SERVERS.len() + usize::from(starts_cm));
            return txn_kernel::run(servers, dormant)
                .map(|()| 0)
                .map_err(Error::io("the broker failed"));
        }
        taskmaster::RELAY => {
            show_in_process_lists(name);
            return crate::run::relay::run();
        }
        cm::AGENT => {
            show_in_process_lists(name);
            return crate::run::agent::run();
        }
        cm::NAME => |connection, home| txn_cm::run(connection, home, volumes_under),
        lm::NAME => txn_lm::run,
        tm::NAME => txn_tm::run,
        fs::NAME => txn_fs::run,
        taskmaster::NAME => txn_taskmaster::run,
        _ => return Err(Failure::mistake(format!("a node has no part called {name:?}")).into()),
    };
    show_in_process_lists(name);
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
