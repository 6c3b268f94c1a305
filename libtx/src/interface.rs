//! What the code that [`interface`](macro@crate::interface) generates stands on.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::guardian::Shipment;
use crate::journal::encode;
use crate::routing::{self, Instance, Key, Post};
use crate::scope::conclude;
use crate::{Error, Failure, Result, Scope, Transaction, wire};

/// What a guardian is sent.
#[derive(Serialize, Deserialize)]
pub(crate) enum Message {
    /// Gives [`routing::Keys`], and its [`Post`].
    Keys,
    /// Only makes it a participant.
    Join,
    /// Gives a [`Reply`].
    Call {
        method: String,
        key: Option<Key>,
        arguments: ByteBuf,
    },
    Ship(Shipment),
    /// With a descriptor, for [`Dispatch::take_line`].
    Line(ByteBuf),
    /// Gives its [`routing::Standing`], if it is one of a pair.
    Standing,
}

/// A failure outside this is not the handler's, but of the way there.
#[derive(Serialize, Deserialize)]
pub(crate) enum Reply {
    Returned(Result<ByteBuf, Failure>),
    OtherKey,
}

/// The server side of an interface, for [`Guardian::serve`](crate::Guardian::serve). A pair of them is one
/// too.
pub trait Dispatch: Send + Sync + 'static {
    /// `None` if it has no such method.
    #[doc(hidden)]
    fn dispatch(&self, method: &str, arguments: &[u8]) -> Option<Result<Vec<u8>>>;

    /// For a server of the node's own that talks to its like on a peer.
    #[doc(hidden)]
    fn take_line(&self, _terms: &[u8], _line: OwnedFd) -> Result<()> {
        Err(Failure::mistake("this server takes no descriptors").into())
    }
}

impl<A: Dispatch, B: Dispatch> Dispatch for (A, B) {
    fn dispatch(&self, method: &str, arguments: &[u8]) -> Option<Result<Vec<u8>>> {
        self.0.dispatch(method, arguments).or_else(|| self.1.dispatch(method, arguments))
    }
}

pub fn handle<A: DeserializeOwned, R: Serialize>(
    method: &str,
    arguments: &[u8],
    handler: impl FnOnce(A) -> Result<R>,
) -> Result<Vec<u8>> {
    encode(&handler(wire::decode(arguments).map_err(|_| mismatch(method))?)?)
}

fn mismatch(method: &str) -> Failure {
    Failure::mistake(format!(
        "client and server differ on the types of {method}: build both from one trait"
    ))
}

/// Clones share what they have found.
#[derive(Clone, Debug)]
pub struct Stub {
    service: String,
    instances: Arc<Mutex<Vec<Instance>>>,
}

impl Stub {
    pub fn new(service: &str) -> Self {
        Self { service: service.into(), instances: Arc::default() }
    }

    /// Each try is a child transaction, so one that fails on the way has had no effect, and the next is safe.
    pub fn call<R: DeserializeOwned>(
        &self,
        method: &str,
        key: Option<Key>,
        arguments: &impl Serialize,
    ) -> Result<R> {
        let arguments = encode(arguments)?.into();
        let message = Message::Call { method: method.into(), key: key.clone(), arguments };
        let known = self.instances.lock().iter().find(|it| it.keys.admit(key.as_ref())).cloned();
        let mut lost = None;
        if let Some(instance) = known {
            let mut is_lost = false;
            let result = conclude(Scope::new(method).begin()?, |call| {
                self.send(call, &instance, method, &message).inspect_err(|_| is_lost = true)?
            });
            match result {
                Err(error) if is_lost => lost = Some((instance.address, error)),
                result => return result,
            }
        }
        conclude(Scope::new(method).begin()?, |call| {
            let instance = routing::find(call.connection(), &self.service, key.as_ref())?;
            let mut instances = self.instances.lock();
            instances.retain(|other| other.address != instance.address);
            instances.push(instance.clone());
            drop(instances);
            match lost {
                // It may have died of this very call.
                Some((address, error)) if address == instance.address && error.is_crash() => {
                    Err(error)
                }
                _ => self.send(call, &instance, method, &message)?,
            }
        })
    }

    /// The inner result is the handler's.
    fn send<R: DeserializeOwned>(
        &self,
        call: &Transaction,
        Instance { address, post, .. }: &Instance,
        method: &str,
        message: &Message,
    ) -> Result<Result<R>> {
        (*post != Post::Single).then(|| call.context.expect_takeover());
        let error: Error = match call.connection().call(address, Some(call.tid()), message) {
            Ok(Reply::Returned(result)) => {
                let decode = |bytes: ByteBuf| wire::decode(&bytes).map_err(|_| mismatch(method));
                return Ok(result.and_then(decode).map_err(Into::into));
            }
            Ok(Reply::OtherKey) => {
                Failure::fault(format!("{address} does not serve that key")).into()
            }
            Err(error) => error,
        };
        self.instances.lock().retain(|instance| instance.address != *address);
        Err(call.context.soften(error))
    }
}
