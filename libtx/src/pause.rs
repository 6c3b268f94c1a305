//! Named points at which a test can hold a process still, in order to kill something just there.
//!
//! They do nothing unless `TXN_TEST_PAUSES` names a directory. A process that reaches the point
//! NAME and finds the file NAME there renames it to `NAME.reached`, and waits until that is gone.

use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;
use std::{env, fs, thread};

static DIRECTORY: LazyLock<Option<PathBuf>> =
    LazyLock::new(|| env::var_os("TXN_TEST_PAUSES").map(PathBuf::from));

pub fn point(name: &str) {
    let Some(directory) = &*DIRECTORY else { return };
    let reached = directory.join(format!("{name}.reached"));
    if fs::rename(directory.join(name), &reached).is_ok() {
        while reached.exists() {
            thread::sleep(Duration::from_millis(2));
        }
    }
}
