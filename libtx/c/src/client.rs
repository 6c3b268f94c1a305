//! Transactions, and calls under them.

use std::cell::RefCell;
use std::ffi::{c_char, c_int, c_uint, c_void};
use std::os::unix::ffi::OsStrExt;

use libtx::{Compensation, Failure, Protocol, Pushed, Result, Scope, Tid, Transaction};
use serde_bytes::{ByteBuf, Bytes};

use crate::{Id, allocate, bytes, name, status, text};

const TOP: c_uint = 1;
const VITAL: c_uint = 2;
const NONBLOCKING: c_uint = 4;

thread_local! {
    static PUSHED: RefCell<Vec<(Tid, Pushed)>> = const { RefCell::new(Vec::new()) };
}

/// `None` in a handler of `atexit` or the like, when all have been popped for good.
fn with_pushed<T>(work: impl FnOnce(&mut Vec<(Tid, Pushed)>) -> T) -> Option<T> {
    PUSHED.try_with(|stack| work(&mut stack.borrow_mut())).ok()
}

fn begin(mut scope: Scope, flags: c_uint) -> Result<*mut Transaction> {
    if flags & !(TOP | VITAL | NONBLOCKING) != 0 {
        return Err(Failure::mistake("a flag is not known to this libtx").into());
    }
    scope = if flags & TOP != 0 { scope.top() } else { scope };
    scope = if flags & VITAL != 0 { scope.vital() } else { scope };
    scope = if flags & NONBLOCKING != 0 { scope.protocol(Protocol::NonBlocking) } else { scope };
    Ok(Box::into_raw(Box::new(scope.begin()?)))
}

/// `transaction` must come from [`begin`], and not be used again.
unsafe fn take(transaction: *mut Transaction) -> Transaction {
    // SAFETY: the caller has seen to that.
    let transaction = *unsafe { Box::from_raw(transaction) };
    with_pushed(|stack| stack.retain(|(tid, _)| *tid != transaction.tid()));
    transaction
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn tx_begin(
    label: *const c_char,
    flags: c_uint,
    transaction: &mut *mut Transaction,
) -> c_int {
    // SAFETY: it is a C string.
    status(|| begin(Scope::new(unsafe { text(label) }), flags).map(|begun| *transaction = begun))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn tx_begin_early(
    label: *const c_char,
    flags: c_uint,
    compensation: *const c_char,
    directory: *const c_char,
    transaction: &mut *mut Transaction,
) -> c_int {
    // SAFETY: they are C strings.
    let (label, command, directory) = unsafe { (text(label), name(compensation), name(directory)) };
    status(|| {
        let scope = Scope::new(label).early(Compensation::new(command)?.directory(directory)?);
        begin(scope, flags).map(|begun| *transaction = begun)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn tx_commit(transaction: *mut Transaction) -> c_int {
    // SAFETY: the caller gives it up.
    status(|| unsafe { take(transaction) }.commit_or_fail())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn tx_abort(transaction: *mut Transaction) -> c_int {
    // SAFETY: the caller gives it up.
    status(|| unsafe { take(transaction) }.abort().map_or(Ok(()), |doom| Err(doom.into())))
}

#[unsafe(no_mangle)]
pub extern "C" fn tx_id_of(transaction: &Transaction) -> Id {
    transaction.tid().into()
}

#[unsafe(no_mangle)]
pub extern "C" fn tx_push(transaction: &Transaction) {
    with_pushed(|stack| stack.push((transaction.tid(), transaction.push())));
}

#[unsafe(no_mangle)]
pub extern "C" fn tx_pop() -> c_int {
    let none = || Failure::mistake("this thread has pushed no transaction").into();
    status(|| with_pushed(Vec::pop).map_or(Ok(()), |top| top.map(drop).ok_or_else(none)))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn tx_path(
    transaction: &Transaction,
    volumes: *const *const c_char,
    path: *const c_char,
    follow: c_int,
    result: &mut *mut c_char,
) -> c_int {
    // SAFETY: the list ends in NULL, and all before that are C strings, as `path` is.
    let (volumes, path) = unsafe {
        let pointers =
            (0..).map(|index| *volumes.add(index)).take_while(|pointer| !pointer.is_null());
        (Vec::from_iter(pointers.map(|pointer| name(pointer))), name(path))
    };
    status(|| {
        let files = transaction.files(&volumes)?;
        let shown = if follow != 0 { files.path(path) } else { files.entry(path) }?;
        allocate(shown.as_os_str().as_bytes()).map(|copy| *result = copy.cast())
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn tx_call(
    service: *const c_char,
    request: *const c_void,
    length: usize,
    response: Option<&mut *mut c_void>,
    response_length: Option<&mut usize>,
) -> c_int {
    // SAFETY: one is a C string, and the other has that length.
    let (service, request) = unsafe { (text(service), Bytes::new(bytes(request, length))) };
    status(|| {
        let call = Scope::new(&service).begin()?;
        let answer: ByteBuf = call.connection().call(&service, Some(call.tid()), &request)?;
        let copy = allocate(&answer)?;
        let committed = call.commit_or_fail();
        match response.filter(|_| committed.is_ok()) {
            Some(place) => *place = copy,
            // SAFETY: it has just been allocated, and nobody else has it.
            None => unsafe { libc::free(copy) },
        }
        response_length.into_iter().for_each(|place| *place = answer.len());
        committed
    })
}
