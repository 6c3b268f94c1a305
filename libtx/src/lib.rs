//! What every txn program links: transaction ids, the wire format, and the client and server
//! sides of transactional IPC.
//!
//! A client [connects](Node::connect) to its node, [begins](Transaction::begin) a transaction and
//! [calls](Connection::call) servers under its [`Tid`]. A server implements [`Service`], and is
//! told how each transaction ends as its participation [`Class`] asks.

pub mod bulk;
mod channel;
mod connection;
#[doc(hidden)]
pub mod durable;
mod error;
pub mod mounts;
mod node;
#[doc(hidden)]
pub mod open_files;
mod participation;
#[doc(hidden)]
pub mod pause;
mod pool;
mod request;
#[doc(hidden)]
pub mod ring;
mod server;
pub mod services;
#[doc(hidden)]
pub mod socket;
#[doc(hidden)]
pub mod spin;
#[doc(hidden)]
pub mod starter;
pub mod text;
mod tid;
mod transaction;
#[doc(hidden)]
pub mod wire;

pub use channel::Channel;
pub use connection::{Connection, Incoming, Pending};
pub use error::{Error, Failure, FailureKind, Refusal, Result};
pub use node::Node;
pub use participation::{Class, Outcome, Timing, Vote};
pub use request::Request;
pub use server::{Service, serve};
pub use tid::Tid;
pub use transaction::Transaction;
pub use wire::{Endpoint, Process, Sender};
