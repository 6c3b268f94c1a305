//! A server whose parts are C functions.

use std::collections::BTreeSet;
use std::ffi::{c_char, c_int, c_void};
use std::sync::Arc;

use libtx::services::lm::{self, Durability};
use libtx::{
    Class, Connection, Failure, Node, Request, Service, Tid, Timing, Vote, despite_crashes,
};
use serde_bytes::{ByteBuf, Bytes};

use crate::{CONFLICT, Id, MISTAKE, bytes, status, text};

#[derive(Clone)]
pub struct Server {
    name: String,
    node: Node,
    connection: Connection,
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Callbacks {
    size: usize,
    request: Option<extern "C" fn(Context, *mut Request, Id, *const c_void, usize)>,
    promote: Option<extern "C" fn(Context, Id, Id) -> c_int>,
    prepare: Option<extern "C" fn(Context, Id) -> c_int>,
    commit: Option<extern "C" fn(Context, Id) -> c_int>,
    abort: Option<extern "C" fn(Context, Id)>,
}

#[repr(transparent)]
#[derive(Clone, Copy)]
pub struct Context(*mut c_void);

// SAFETY: it is only handed back to the program, which knows that its callbacks run on any thread.
unsafe impl Send for Context {}
// SAFETY: the same.
unsafe impl Sync for Context {}

struct Running {
    server: Server,
    callbacks: Callbacks,
    context: Context,
    in_doubt: BTreeSet<Tid>,
}

impl Running {
    fn failure(&self, problem: &str) -> Failure {
        Failure::fault(format!("the {} server {problem}", self.server.name))
    }
}

impl Service for Running {
    fn request(&self, request: Request) {
        let body: ByteBuf = match request.decode() {
            Ok(body) => body,
            Err(failure) => return request.fail(failure),
        };
        let _pushed = request.push(&self.server.node, &self.server.connection);
        let id = request.tid().unwrap_or(Tid::new(0, 0)).into();
        let handle = self.callbacks.request.expect("it was checked");
        handle(
            self.context,
            Box::into_raw(Box::new(request)),
            id,
            body.as_ptr().cast(),
            body.len(),
        );
    }

    fn in_doubt(&self) -> Vec<Tid> {
        self.in_doubt.iter().copied().collect()
    }

    fn prepare(&self, tid: Tid) -> Vote {
        match self.callbacks.prepare.map(|prepare| prepare(self.context, tid.into())) {
            Some(1) => Vote::ReadOnly,
            Some(2) | None => Vote::Volatile,
            Some(3) => Vote::Recoverable,
            Some(_) => Vote::Abort(self.failure("has voted to abort")),
        }
    }

    fn commit(&self, tid: Tid) -> Result<(), Failure> {
        let code = self.callbacks.commit.map_or(0, |commit| commit(self.context, tid.into()));
        if code == 0 { Ok(()) } else { Err(self.failure("could not carry out its commit")) }
    }

    fn abort(&self, tid: Tid) {
        self.callbacks.abort.inspect(|abort| abort(self.context, tid.into()));
    }

    fn promote(&self, child: Tid, parent: Tid) -> Result<(), Failure> {
        match self
            .callbacks
            .promote
            .map(|promote| promote(self.context, child.into(), parent.into()))
        {
            Some(0) => Ok(()),
            Some(_) => Err(self.failure("could not pass a child's work on")),
            None => {
                self.abort(child);
                Err(self
                    .failure("has no promote callback, and so cannot be called in a transaction"))
            }
        }
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn tx_register(
    name: *const c_char,
    class: c_int,
    server: &mut *mut Server,
) -> c_int {
    status(|| {
        let classes = [Class::NoState, Class::OnePhase(Timing::WithOutcome), Class::TwoPhase];
        let class =
            classes.get(class as usize).ok_or(Failure::mistake("there is no such class"))?;
        // SAFETY: it is a C string.
        let (name, node) = (unsafe { text(name) }, Node::from_env()?);
        let connection = node.connect()?;
        connection.register(&name, *class)?;
        *server = Box::into_raw(Box::new(Server { name, node: node.never_started(), connection }));
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn tx_serve(
    server: &Server,
    callbacks: *const Callbacks,
    context: Context,
) -> c_int {
    status(|| {
        // SAFETY: its first field says how large it is.
        let callbacks =
            unsafe { (*callbacks.cast::<usize>() == size_of::<Callbacks>()).then(|| *callbacks) };
        let callbacks = callbacks.filter(|callbacks| callbacks.request.is_some());
        let callbacks = callbacks
            .ok_or(Failure::mistake("the callbacks need their size, and a request function"))?;
        let records = despite_crashes(|| lm::read(&server.connection))?;
        let in_doubt =
            records.iter().map(|record| record.tid).filter(|tid| tid.node() != 0).collect();
        libtx::serve(
            &server.connection,
            Arc::new(Running { server: server.clone(), callbacks, context, in_doubt }),
        )
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn tx_respond(request: *mut Request, response: *const c_void, length: usize) {
    // SAFETY: the caller gives the request up, and the response has that length.
    unsafe { Box::from_raw(request).respond(Ok(Bytes::new(bytes(response, length)))) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn tx_fail(request: *mut Request, status: c_int, message: *const c_char) {
    // SAFETY: the caller gives the request up, and the message is a C string.
    let (request, message) = unsafe { (Box::from_raw(request), text(message)) };
    request.fail(match status {
        CONFLICT => Failure::conflict(message),
        MISTAKE => Failure::mistake(message),
        _ => Failure::fault(message),
    });
}

fn durability(force: c_int) -> Durability {
    if force != 0 { Durability::Forced } else { Durability::Written }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn tx_log_append(
    server: &Server,
    id: Id,
    record: *const c_void,
    length: usize,
    force: c_int,
) -> c_int {
    // SAFETY: the record has that length.
    let record = unsafe { bytes(record, length) };
    status(|| lm::append(&server.connection, id.into(), record, durability(force))?.wait())
}

#[unsafe(no_mangle)]
pub extern "C" fn tx_log_release(server: &Server, id: Id, force: c_int) -> c_int {
    status(|| {
        despite_crashes(|| lm::release(&server.connection, id.into(), durability(force))?.wait())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn tx_log_read(
    server: &Server,
    visit: extern "C" fn(Context, Id, *const c_void, usize),
    context: Context,
) -> c_int {
    status(|| {
        for record in despite_crashes(|| lm::read(&server.connection))? {
            visit(context, record.tid.into(), record.data.as_ptr().cast(), record.data.len());
        }
        Ok(())
    })
}
