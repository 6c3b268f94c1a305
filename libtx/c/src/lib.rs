//! libtx for C. `tx.h` is the documentation, and what each function may assume of its pointers.

mod client;
mod server;

use std::cell::RefCell;
use std::ffi::{CStr, CString, OsStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::{io, ptr, slice};

use libtx::{Error, FailureKind, Result, Tid};

const OK: c_int = 0;
const CONFLICT: c_int = 1;
const MISTAKE: c_int = 2;
const FAULT: c_int = 3;
const IN_DOUBT: c_int = 4;
const UNFINISHED: c_int = 5;

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Id {
    node: u64,
    number: u64,
}

impl From<Tid> for Id {
    fn from(tid: Tid) -> Self {
        Self { node: tid.node(), number: tid.number() }
    }
}

impl From<Id> for Tid {
    fn from(id: Id) -> Self {
        Self::new(id.node, id.number)
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn tx_error() -> *const c_char {
    let lost = c"this thread is ending, and keeps no message";
    LAST_ERROR.try_with(|message| message.borrow().as_ptr()).unwrap_or(lost.as_ptr())
}

fn status(work: impl FnOnce() -> Result<()>) -> c_int {
    let Err(error) = work() else { return OK };
    let message = CString::new(error.to_string().replace('\0', "\\x00")).expect("it has no NUL");
    LAST_ERROR.try_with(|last| last.replace(message)).ok();
    match error {
        Error::Failed(failure) if failure.kind == FailureKind::Conflict => CONFLICT,
        Error::Failed(failure) if failure.kind == FailureKind::Mistake => MISTAKE,
        Error::InDoubt { .. } => IN_DOUBT,
        Error::Unfinished { .. } => UNFINISHED,
        _ => FAULT,
    }
}

/// `pointer` must be a C string that outlives the result.
unsafe fn name<'a>(pointer: *const c_char) -> &'a OsStr {
    // SAFETY: the caller has seen to that.
    OsStr::from_bytes(unsafe { CStr::from_ptr(pointer) }.to_bytes())
}

/// As [`name`], with escapes for what is not text.
unsafe fn text(pointer: *const c_char) -> String {
    // SAFETY: the caller has seen to that.
    let name = unsafe { name(pointer) };
    name.to_str().map_or_else(|| libtx::text::show(name.as_bytes()), Into::into)
}

/// Unless `length` is 0, `pointer` must have so many bytes, which outlive the result.
unsafe fn bytes<'a>(pointer: *const c_void, length: usize) -> &'a [u8] {
    // SAFETY: the caller has seen to that.
    if length == 0 { &[] } else { unsafe { slice::from_raw_parts(pointer.cast(), length) } }
}

/// A copy for `free`, with a NUL after it.
fn allocate(bytes: &[u8]) -> Result<*mut c_void> {
    // SAFETY: the new block has room for the bytes, and overlaps nothing.
    unsafe {
        let copy = libc::calloc(bytes.len() + 1, 1);
        if copy.is_null() {
            return Err(Error::io("cannot allocate a result")(io::ErrorKind::OutOfMemory));
        }
        ptr::copy_nonoverlapping(bytes.as_ptr(), copy.cast(), bytes.len());
        Ok(copy)
    }
}
