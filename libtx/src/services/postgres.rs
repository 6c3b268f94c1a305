//! The interface of the server that makes a PostgreSQL database a participant.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use crate::{Connection, Failure, Result, Tid};

pub const NAME: &str = "postgres";

/// No message has `Debug`, since they hold passwords.
#[derive(Serialize, Deserialize)]
pub enum Request {
    Open(Box<Settings>),
    /// From the server to itself, for a child in which a program has connected to the database of this number.
    Join(u64),
    Settle,
}

/// How to reach a database.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    /// A name, an address, or the absolute path of a directory with a socket.
    pub host: String,
    pub port: u16,
    pub user: String,
    pub password: Option<Vec<u8>>,
    pub database: String,
    pub encryption: Encryption,
    /// A file of certificates.
    pub authorities: Option<OsString>,
    /// For the server, such as `options`.
    pub parameters: Vec<(String, String)>,
}

/// As libpq's `sslmode`.
#[derive(Clone, Copy, PartialEq, PartialOrd, Serialize, Deserialize)]
pub enum Encryption {
    Disable,
    Prefer,
    Require,
    VerifyAuthority,
    VerifyName,
}

/// Where on 127.0.0.1 programs get into the transaction.
#[derive(Serialize, Deserialize)]
pub struct Door {
    pub port: u16,
    pub password: String,
}

/// Begins a transaction of the database that is part of `tid`, unless its family has one there.
pub fn open(connection: &Connection, tid: Tid, settings: Settings) -> Result<Door> {
    connection.call(NAME, Some(tid), &Request::Open(settings.into()))
}

/// Tries again to roll back what was prepared for transactions that have aborted, and says what is left.
pub fn settle(connection: &Connection) -> Result<Vec<Failure>> {
    connection.call(NAME, None, &Request::Settle)
}
