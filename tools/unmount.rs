//! `txn unmount`: ends a mount, and waits until all that was written through it has been dealt with.

use std::path::Path;
use std::thread;
use std::time::Duration;

use libtx::services::tm;
use libtx::text::show_path;
use libtx::{Failure, Result};

use crate::support::{self, fuse};

pub fn run(mount_point: &Path) -> Result<u8> {
    let mount_point = fuse::resolve(mount_point)?;
    let Some(tid) = fuse::served_at(&mount_point)? else {
        let message = format!("{} was not mounted by `txn mount`", show_path(&mount_point));
        return Err(Failure::mistake(message).into());
    };
    let connection = support::node()?.connect_if_running()?;
    let is_served = || -> Result<bool> {
        let Some(connection) = &connection else { return Ok(false) };
        Ok(tm::list(connection)?.iter().any(|open| open.tid == tid))
    };
    fuse::unmount(&mount_point, !is_served()?)?;
    // A copy of the mount in another namespace would keep it served, so the wait has an end.
    for _ in 0..1000 {
        if !is_served()? {
            return Ok(0);
        }
        thread::sleep(Duration::from_millis(2));
    }
    if let Some(connection) = &connection {
        tm::abort(connection, tid, Some(Failure::fault("it was unmounted")))?;
    }
    Ok(0)
}
