//! A request as its server has it, and the way back for the answer.

use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::channel::serving::Served;
use crate::connection::check_size;
use crate::context::{Context, Place, Pushed};
use crate::wire::{self, ToBroker};
use crate::{Connection, Error, Failure, Node, Result, Sender, Tid};

enum Route {
    Broker(Connection, u64),
    Channel(Arc<Served>, u32),
}

/// A request that has reached its server. It may be answered later and from any thread; dropping
/// it answers with a failure.
pub struct Request {
    unanswered: Option<Route>,
    sender: Sender,
    tid: Option<Tid>,
    body: Vec<u8>,
    descriptors: Vec<OwnedFd>,
}

impl Request {
    pub(crate) fn from_broker(
        (connection, id): (Connection, u64),
        sender: Sender,
        tid: Option<Tid>,
        body: Vec<u8>,
        descriptors: Vec<OwnedFd>,
    ) -> Self {
        Self { unanswered: Some(Route::Broker(connection, id)), sender, tid, body, descriptors }
    }

    pub(crate) fn on_channel(
        served: Arc<Served>,
        sequence: u32,
        sender: Sender,
        tid: Tid,
        body: Vec<u8>,
    ) -> Self {
        let unanswered = Some(Route::Channel(served, sequence));
        Self { unanswered, sender, tid: Some(tid), body, descriptors: Vec::new() }
    }

    /// Who sent it.
    pub fn sender(&self) -> &Sender {
        &self.sender
    }

    /// The transaction under which it was sent. The broker has checked that the sender takes part.
    pub fn tid(&self) -> Option<Tid> {
        self.tid
    }

    /// Makes its transaction, if it has one, this thread's default, so that the calls which serve it are nested in
    /// that. `connection` is the one on which it came, and `node` is that one's.
    pub fn push(&self, node: &Node, connection: &Connection) -> Option<Pushed> {
        Some(Pushed::new(Context::new(node, connection, self.tid?, Place::Served, "")))
    }

    /// Its body, which must be of the type that was sent.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T, Failure> {
        wire::decode(&self.body).map_err(|error| Failure::mistake(error.to_string()))
    }

    pub(crate) fn has_descriptors(&self) -> bool {
        !self.descriptors.is_empty()
    }

    /// Those that came with it.
    pub fn take_descriptors(&mut self) -> Vec<OwnedFd> {
        std::mem::take(&mut self.descriptors)
    }

    /// Answers it.
    pub fn respond<T: Serialize>(self, response: Result<T, Failure>) {
        self.respond_with(response, &[]);
    }

    /// Answers it with a failure.
    pub fn fail(self, failure: Failure) {
        self.respond::<()>(Err(failure));
    }

    /// Answers it, with descriptors.
    pub fn respond_with<T: Serialize>(
        self,
        response: Result<T, Failure>,
        descriptors: &[BorrowedFd],
    ) {
        self.finish(wire::encode(&response), descriptors);
    }

    /// For one who only passes a response on.
    #[doc(hidden)]
    pub fn respond_encoded(self, body: Vec<u8>) {
        self.finish(body, &[]);
    }

    fn finish(mut self, body: Vec<u8>, descriptors: &[BorrowedFd]) {
        match check_size(&body, descriptors) {
            Ok(())
                if !descriptors.is_empty()
                    && matches!(self.unanswered, Some(Route::Channel(..))) =>
            {
                self.fail(Failure::mistake(
                    "the answer has descriptors, which a channel cannot carry",
                ))
            }
            Ok(()) => self.post(body, descriptors),
            Err(refusal) => self.fail(Failure::fault(refusal.to_string())),
        }
    }

    fn post(&mut self, body: Vec<u8>, descriptors: &[BorrowedFd]) {
        let (connection, id) = match self.unanswered.take() {
            Some(Route::Broker(connection, id)) => (connection, id),
            Some(Route::Channel(served, sequence)) => return served.answer(sequence, &body),
            None => return,
        };
        let response = ToBroker::Response { id, body: body.into() };
        // A lost connection shows at the next receive, which ends the server.
        if let Err(error @ Error::Io { .. }) = connection.post_with(&response, descriptors) {
            let body = wire::encode(&Err::<(), Failure>(error.into())).into();
            connection.post(&ToBroker::Response { id, body }).ok();
        }
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        if self.unanswered.is_some() {
            let failure = Failure::fault("the server dropped the request without answering it");
            self.post(wire::encode(&Err::<(), _>(failure)), &[]);
        }
    }
}
