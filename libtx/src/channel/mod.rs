//! Channels: a client and a server that talk through shared memory, under one transaction.
//!
//! The broker grants one as it would deliver a request, so the server becomes a participant. It takes
//! it back when the transaction starts to end. Later calls go through the broker, whose rules then
//! decide, so a channel allows nothing that a [`Connection`] does not.

mod ring;
pub(crate) mod serving;

use serde::Serialize;
use serde::de::DeserializeOwned;

use self::ring::{End, Trouble};
use crate::spin::Spinner;
use crate::{Connection, Error, Failure, Refusal, Result, Tid, wire};

/// A fast way to make many calls to one service under one transaction. It carries no descriptors.
pub struct Channel {
    connection: Connection,
    service: String,
    tid: Tid,
    /// `None` once it has been taken back, or has broken.
    end: Option<End>,
    sequence: u32,
    spinner: Spinner,
}

impl Connection {
    /// Opens a channel to a server that runs [`serve`](crate::serve).
    pub fn channel(&self, service: &str, tid: Tid) -> Result<Channel> {
        let (_, descriptors) = self.ask_for_channel(service, tid)?.wait_with_descriptors()?;
        let (end, spinner) = (Some(End::join(descriptors)?), Spinner::default());
        let (connection, service) = (self.clone(), service.into());
        Ok(Channel { connection, service, tid, end, sequence: 0, spinner })
    }
}

impl Channel {
    /// As [`Connection::call`]. If the server dies or writes nonsense, the call may or may not have
    /// been carried out.
    pub fn call<R: DeserializeOwned>(&mut self, request: &impl Serialize) -> Result<R> {
        if let Some(end) = &self.end {
            let body = wire::encode(request);
            if body.len() > wire::MAX_BODY_BYTES {
                return Err(Refusal::TooLarge.into());
            }
            self.sequence = self.sequence.wrapping_add(1);
            end.send(self.sequence, &body);
            let trouble = match end.receive(self.sequence, &mut self.spinner, || false) {
                Ok(body) => return Ok(wire::decode::<Result<R, Failure>>(&body)??),
                Err(trouble) => trouble,
            };
            let is_untaken = end.was_closed_in_order();
            self.end = None;
            match trouble {
                Trouble::Gone if is_untaken => {}
                Trouble::Gone => return Err(Refusal::ServerDied(self.service.clone()).into()),
                Trouble::Nonsense => return Err(Error::Malformed("the channel is damaged".into())),
            }
        }
        self.connection.call(&self.service, Some(self.tid), request)
    }
}
