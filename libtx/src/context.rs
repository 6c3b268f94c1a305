//! The default transaction of each thread, and what a process knows of a transaction in which it works.

use std::cell::RefCell;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use crate::{Connection, Error, Failure, FailureKind, Files, Node, Refusal, Result, Tid, mounts};

thread_local! {
    static DEFAULTS: RefCell<Vec<Arc<Context>>> = const { RefCell::new(Vec::new()) };
}

pub(crate) struct Context {
    pub node: Node,
    /// One that may send under `tid`.
    pub connection: Connection,
    pub tid: Tid,
    pub place: Place,
    pub label: String,
    pub files: Mutex<Option<Files>>,
    /// It has called a guardian that has a standby.
    expects_takeover: AtomicBool,
}

pub(crate) enum Place {
    Top,
    Under(Outer),
    /// It is an early child: top-level for the manager.
    Apart(Outer),
    /// It is a client's, and this process serves a request in it.
    Served,
}

#[derive(Clone)]
pub(crate) enum Outer {
    Known(Arc<Context>),
    Foreign(Tid),
}

impl Context {
    pub fn new(
        node: &Node,
        connection: &Connection,
        tid: Tid,
        place: Place,
        label: &str,
    ) -> Arc<Self> {
        let (node, connection, label) = (node.clone(), connection.clone(), label.into());
        let (files, expects_takeover) = Default::default();
        Arc::new(Self { node, connection, tid, place, label, files, expects_takeover })
    }

    pub fn expect_takeover(&self) {
        self.expects_takeover.store(true, Ordering::Relaxed);
        if let Place::Under(Outer::Known(parent)) = &self.place {
            parent.expect_takeover();
        }
    }

    /// For what has aborted it. The loss of a server that has a standby is worth another try.
    pub fn soften(&self, error: Error) -> Error {
        let is_loss = match &error {
            Error::Failed(failure) => failure.kind == FailureKind::Fault,
            other => matches!(other, Error::Refused(Refusal::ServerDied(_))),
        };
        match is_loss && self.expects_takeover.load(Ordering::Relaxed) {
            true => Failure::conflict(error.to_string()).into(),
            false => error,
        }
    }
}

impl Place {
    pub fn parent(&self) -> Option<Tid> {
        if let Self::Under(outer) = self { Some(outer.tid()) } else { None }
    }
}

impl Outer {
    pub fn tid(&self) -> Tid {
        match self {
            Self::Known(context) => context.tid,
            Self::Foreign(tid) => *tid,
        }
    }
}

/// Keeps a transaction [pushed](crate::Transaction::push). To drop it pops that one.
#[must_use = "the transaction is popped when this is dropped"]
pub struct Pushed(Arc<Context>, PhantomData<*const ()>);

impl Pushed {
    pub(crate) fn new(context: Arc<Context>) -> Self {
        // A thread that has lost its stack can begin nothing.
        DEFAULTS.try_with(|stack| stack.borrow_mut().push(context.clone())).ok();
        Self(context, PhantomData)
    }
}

impl Drop for Pushed {
    fn drop(&mut self) {
        let pop = |stack: &RefCell<Vec<_>>| {
            let mut stack = stack.borrow_mut();
            stack.iter().rposition(|it| Arc::ptr_eq(it, &self.0)).map(|at| stack.remove(at));
        };
        // A thread that is ending may have lost its stack already.
        DEFAULTS.try_with(pop).ok();
    }
}

/// This thread's default transaction: the one that was pushed last, or else the one that the process
/// runs in, as under `txn run`.
pub fn default_transaction() -> Result<Option<Tid>> {
    Ok(surroundings(None)?.1.map(|outer| outer.tid()))
}

pub(crate) fn pushed() -> Option<Arc<Context>> {
    DEFAULTS.try_with(|stack| stack.borrow().last().cloned()).ok()?
}

/// The node on which a new transaction begins, if that is not `wanted`, and the default there.
pub(crate) fn surroundings(wanted: Option<&Node>) -> Result<(Node, Option<Outer>)> {
    static OWN: OnceLock<(Node, Option<Tid>)> = OnceLock::new();
    // Else work that was meant for a pushed transaction would commit outside it.
    DEFAULTS.try_with(|_| ()).map_err(|_| {
        Failure::mistake("this thread is ending, and can only commit or abort: do this earlier")
    })?;
    let is_wanted = |node: &Node| wanted.is_none_or(|wanted| wanted.home() == node.home());
    if let Some(context) = pushed().filter(|context| is_wanted(&context.node)) {
        return Ok((context.node.clone(), Some(Outer::Known(context))));
    }
    let (own, enclosing) = match (OWN.get(), wanted) {
        (Some(own), _) => own,
        (None, wanted) => match (Node::from_env(), wanted) {
            (Err(_), Some(wanted)) => return Ok((wanted.clone(), None)),
            (own, _) => {
                let found = (own?, mounts::innermost(&mounts::own()?));
                OWN.get_or_init(|| found)
            }
        },
    };
    let enclosing = enclosing.filter(|_| is_wanted(own)).map(Outer::Foreign);
    Ok((wanted.unwrap_or(own).clone(), enclosing))
}
