//! Nodes share no locks, but their commits to one directory take turns, from the first check to the
//! end of apply. Otherwise both could find a file unchanged, and both write it.
//!
//! A commit marks its volumes and the directories above them, and then looks for the marks of other
//! nodes. Of two that meet, at least one sees the other. That one withdraws, and tries again later.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use libtx::text::show_path;
use libtx::{Failure, pause};

use crate::disk::{self, Errno, Handle, Marks};

/// A turn lasts for one commit.
pub const PATIENCE: Duration = Duration::from_secs(10 * 60);
const MAX_NAP_MICROSECONDS: u64 = 10_000;

/// A node marks one place in a range. These are shared with every version of txn.
const NODES: u64 = 1 << 56;
const IN_THIS_DIRECTORY: Range<u64> = 8 * NODES..9 * NODES;
const BELOW_THIS_DIRECTORY: Range<u64> = 10 * NODES..11 * NODES;

static THIS_NODE: LazyLock<u64> = LazyLock::new(|| random() % NODES);

/// The marks go when this is dropped, or the server dies.
pub struct Turn {
    _marked: Vec<Marks>,
}

impl Turn {
    /// It stops waiting once `is_pointless` says so.
    pub fn take(volumes: &[PathBuf], is_pointless: impl Fn() -> bool) -> Result<Self, Failure> {
        let mut above: Vec<&Path> =
            volumes.iter().flat_map(|path| path.ancestors().skip(1)).collect();
        above.sort_unstable();
        above.dedup();
        let roots = volumes.iter().map(|path| (&**path, true));
        let directories: Vec<_> = roots.chain(above.iter().map(|path| (*path, false))).collect();
        let deadline = Instant::now() + PATIENCE;
        let mut report_at = Some(Instant::now() + Duration::from_secs(1));
        loop {
            let busy = match Self::try_take(&directories)? {
                Ok(turn) => return Ok(turn),
                Err(busy) => busy,
            };
            if Instant::now() >= deadline || is_pointless() {
                return Err(Failure::conflict(format!(
                    "a node with another TXN_HOME is still committing in {}: try again when it has \
                     finished",
                    show_path(busy)
                )));
            }
            if report_at.take_if(|at| *at <= Instant::now()).is_some() {
                disk::report(format_args!(
                    "waiting for another node's commit in {}",
                    show_path(busy)
                ));
            }
            pause::point("fs-giving-way");
            std::thread::sleep(Duration::from_micros(random() % MAX_NAP_MICROSECONDS));
        }
    }

    /// Each directory comes with whether it is a volume. Returns the one that is busy, if any is.
    fn try_take<'a>(directories: &[(&'a Path, bool)]) -> Result<Result<Self, &'a Path>, Failure> {
        let mut marked = Vec::new();
        for &(path, is_volume) in directories {
            let mut mark = || {
                let Some(marks) = Handle::open_directory(path)?.marks()? else { return Ok(false) };
                let range = if is_volume { IN_THIS_DIRECTORY } else { BELOW_THIS_DIRECTORY };
                marks.add(range.start + *THIS_NODE)?;
                let is_busy = has_other_node(&marks, IN_THIS_DIRECTORY)?
                    || (is_volume && has_other_node(&marks, BELOW_THIS_DIRECTORY)?);
                marked.push(marks);
                Ok(is_busy)
            };
            match mark() {
                Ok(true) => return Ok(Err(path)),
                // The checks that follow report a volume that is missing.
                Ok(false) | Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => {}
                Err(errno) => return Err(disk::failure("lock", path, errno)),
            }
        }
        Ok(Ok(Self { _marked: marked }))
    }
}

fn has_other_node(marks: &Marks, range: Range<u64>) -> disk::Result<bool> {
    let own = range.start + *THIS_NODE;
    Ok(marks.has_any(range.start..own)? || marks.has_any(own + 1..range.end)?)
}

fn random() -> u64 {
    RandomState::new().hash_one(())
}
