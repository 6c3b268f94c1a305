//! Handing a target to libFuzzer, which `tests/fuzz` links in.

use std::ffi::{CString, c_char, c_int};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::{env, fs, process, ptr, slice};

use crate::Target;

static RUNNING: OnceLock<(Target, Arc<AtomicU64>)> = OnceLock::new();

unsafe extern "C" {
    fn LLVMFuzzerRunDriver(
        count: *mut c_int,
        arguments: *mut *mut *mut c_char,
        callback: extern "C" fn(*const u8, usize) -> c_int,
    ) -> c_int;
}

/// A panic cannot leave this, so it aborts, and libFuzzer saves the input.
extern "C" fn try_one(data: *const u8, length: usize) -> c_int {
    let (target, tried) = RUNNING.get().expect("it is set before libFuzzer starts");
    // SAFETY: libFuzzer passes an allocation of that length, which lasts for the call.
    target(unsafe { slice::from_raw_parts(data, length) });
    tried.fetch_add(1, Ordering::Relaxed);
    0
}

/// Ends the process. A finding is saved in the corpus, so the next run starts by trying it again.
pub fn run(name: &str, seeds: &[Vec<u8>], target: Target, tried: Arc<AtomicU64>) {
    let setting = |name| env::var(name).expect("tests/fuzz sets it");
    let corpus = Path::new(&setting("TXN_TEST_CORPUS")).join(name);
    fs::create_dir_all(&corpus).unwrap();
    for (index, seed) in seeds.iter().enumerate() {
        fs::write(corpus.join(format!("seed-{index}")), seed).unwrap();
    }
    let arguments = [
        name.into(),
        format!("-max_total_time={}", setting("TXN_TEST_SECONDS")),
        format!("-artifact_prefix={}/", corpus.display()),
        "-print_final_stats=1".into(),
        corpus.display().to_string(),
    ];
    let mut count = arguments.len() as c_int;
    let pointers = arguments.map(|argument| CString::new(argument).unwrap().into_raw());
    let mut pointers: Vec<_> = pointers.into_iter().chain([ptr::null_mut()]).collect();
    assert!(RUNNING.set((target, tried)).is_ok(), "a process fuzzes one target");
    // SAFETY: these are a count and a list of strings as `main` gets them, and they are never freed.
    process::exit(unsafe { LLVMFuzzerRunDriver(&mut count, &mut pointers.as_mut_ptr(), try_one) })
}
