//! Transactions for programs, and servers that take part in them.
//!
//! | To | Use |
//! |---|---|
//! | Run code all or nothing, with retries | [`Scope`] |
//! | Change files in it | [`Transaction::files`] |
//! | Run children side by side | [`coenter`] |
//! | Keep a program's own checkpoints | [`Journal`] |
//! | Declare what a server offers, and call it | [`interface`](macro@interface) |
//! | Write a server, volatile or stable | [`Guardian`] |
//! | Write one that does its own voting and recovery | [`Service`], with [`services::lm`] |
//!
//! Everything goes through a [`Node`], which is started when it is first needed if `txn` is in `PATH`. A
//! process that runs under `txn run` begins children of that transaction.
//!
//! ```no_run
//! use libtx::{Failure, Guardian, Map, Result, Scope};
//!
//! #[libtx::interface]
//! trait Stock {
//!     fn add(&self, #[route] item: &str, count: i64) -> Result<i64>;
//! }
//!
//! struct Shelf(Map<String, i64>);
//!
//! impl Stock for Shelf {
//!     fn add(&self, item: &str, count: i64) -> Result<i64> {
//!         self.0.update(&item.into(), |held| match held.unwrap_or(0) + count {
//!             ..0 => Err(Failure::mistake(format!("too few of {item}")).into()),
//!             sum => Ok(*held.insert(sum)),
//!         })
//!     }
//! }
//!
//! fn server() -> Result<()> {
//!     let guardian = Guardian::open("stock")?;
//!     guardian.serve(StockServer(Shelf(guardian.map("items"))))
//! }
//!
//! fn client() -> Result<i64> {
//!     let stock = StockClient::new("stock");
//!     Scope::new("assemble").run(|_| {
//!         stock.add("wheel", -2)?;
//!         stock.add("bicycle", 1)
//!     })
//! }
//! ```
//!
//! What is not shown in these pages is for txn's own programs, and can change in any release.

#![warn(missing_docs)]

extern crate self as libtx;

#[doc(hidden)]
pub mod bulk;
mod channel;
mod coenter;
mod compensation;
mod connection;
mod context;
#[doc(hidden)]
pub mod durable;
mod error;
mod files;
mod guardian;
#[doc(hidden)]
pub mod interface;
mod journal;
#[doc(hidden)]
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
#[doc(hidden)]
pub mod routing;
mod scope;
mod server;
pub mod services;
#[doc(hidden)]
pub mod socket;
#[doc(hidden)]
pub mod spin;
#[doc(hidden)]
pub mod starter;
#[doc(hidden)]
pub mod stored;
pub mod text;
mod tid;
#[doc(hidden)]
pub mod trace;
mod transaction;
#[doc(hidden)]
pub mod wire;

pub use channel::Channel;
pub use coenter::{Quorum, coenter};
pub use compensation::Compensation;
pub use connection::{Connection, Incoming, Pending};
pub use context::{Pushed, default_transaction};
pub use error::{Error, Failure, FailureKind, Refusal, Result};
pub use files::Files;
pub use guardian::{Cell, Concurrency, Guardian, GuardianOptions, Map, Mutex, Peek, Seized};
#[doc(inline)]
pub use interface::Dispatch;
pub use journal::{Journal, Recovered, despite_crashes};
/// Declares an interface, as a trait whose methods take `&self` and return [`Result`].
///
/// For `trait Bank`, it makes two types:
///
/// - `BankClient`, which implements the trait by calling a server. `BankClient::new("bank")` finds the service
///   `bank`, or an instance `bank.NAME`, on this node or else on any peer. `"bank@PEER"` names one peer's.
/// - `BankServer(T)`, which a [`Guardian`] serves for any `T` that implements the trait.
///
/// Arguments and results are copied with serde, up to 128 KiB each way. An argument may be a shared reference.
/// One may have `#[route]`: the call then goes to the instance that has
/// [declared](GuardianOptions::keys) its [key](Route).
///
/// Each call is a child of the [default transaction](default_transaction), or else a transaction by itself. So
/// it happens at most once: if it returns an error, for whatever reason, it has had no effect, and the caller
/// can go on. What a failed call has read is not locked, so return a refusal that the caller acts on as a value.
/// A call that is a transaction by itself can also be [`Error::InDoubt`] or [`Error::Unfinished`].
pub use libtx_macros::interface;
pub use node::Node;
pub use participation::{Class, Outcome, Protocol, Timing, Vote};
pub use request::Request;
#[doc(inline)]
pub use routing::{Key, Route};
pub use scope::{Scope, Vital, back_off};
pub use server::{Service, serve};
pub use tid::Tid;
pub use transaction::Transaction;
#[doc(hidden)]
pub use wire::Process;
#[doc(inline)]
pub use wire::{Endpoint, Sender};
