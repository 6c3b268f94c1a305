//! What can go wrong, by who says so: a server ([`Failure`]), the broker ([`Refusal`]) or this
//! process ([`Error`]).

use std::io;

use serde::{Deserialize, Serialize};

use crate::Tid;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Failed(#[from] Failure),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("the connection to the node was lost")]
    Disconnected,
    #[error(
        "the running node speaks protocol {theirs} and this program speaks {ours}: \
         run `txn stop`, which aborts what is running, or wait until the node exits when idle"
    )]
    Version { ours: u32, theirs: u32 },
    #[error("a message could not be decoded: {0}")]
    Malformed(String),
    #[error(
        "the outcome of transaction {tid} is not known yet ({cause}): `txn recover` settles it"
    )]
    InDoubt { tid: Tid, cause: String },
    #[error("{doing}: {source}{}", remedy(.source))]
    Io { doing: String, source: io::Error },
}

/// Any call that makes a descriptor can meet this.
fn remedy(error: &io::Error) -> &'static str {
    if error.raw_os_error() == Some(libc::EMFILE) { ": raise `ulimit -n`" } else { "" }
}

impl Error {
    /// For `map_err`: says what was being done, as in "cannot open FILE".
    pub fn io<E: Into<io::Error>>(doing: impl Into<String>) -> impl FnOnce(E) -> Self {
        move |source| Self::Io { doing: doing.into(), source: source.into() }
    }

    /// Whether a process died under the call, which may or may not have been carried out.
    pub fn is_crash(&self) -> bool {
        matches!(self, Self::Disconnected | Self::Refused(Refusal::ServerDied(_)))
    }
}

/// A server's reason for failing a request or a transaction, in words for the user.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub kind: FailureKind,
    /// One or more lines, giving cause and remedy. Names in it have been through
    /// [`text::show`](crate::text::show).
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum FailureKind {
    /// Someone else was in the way. Trying again may work.
    Conflict,
    /// The caller asked for something that makes no sense.
    Mistake,
    /// The world failed: a full disk, a dead process.
    Fault,
}

impl Failure {
    const MAX_MESSAGE_BYTES: usize = 16 * 1024;

    pub fn conflict(message: impl Into<String>) -> Self {
        Self::new(FailureKind::Conflict, message.into())
    }

    pub fn mistake(message: impl Into<String>) -> Self {
        Self::new(FailureKind::Mistake, message.into())
    }

    pub fn fault(message: impl Into<String>) -> Self {
        Self::new(FailureKind::Fault, message.into())
    }

    /// A peer's failure, as one of this node's. Its remedies are for that machine.
    #[doc(hidden)]
    pub fn on(self, peer: &str) -> Self {
        const HINT: &str = "the commands and numbers above are for use on";
        let lines = self.message.lines().map(|line| format!("on {peer}: {line}"));
        let names_command = self.message.contains("`txn ") && !self.message.contains(HINT);
        let hint = names_command.then(|| format!("{HINT} {peer}, not on this node"));
        Self::new(self.kind, Vec::from_iter(lines.chain(hint)).join("\n"))
    }

    /// Cuts the message short if need be, so that a failure always fits in a frame.
    fn new(kind: FailureKind, mut message: String) -> Self {
        let limit = Self::MAX_MESSAGE_BYTES.min(message.len());
        let fits = (0..=limit).rev().find(|&end| message.is_char_boundary(end));
        message.truncate(fits.unwrap_or(0));
        Self { kind, message }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Failed(failure) => failure,
            other => Self::fault(other.to_string()),
        }
    }
}

/// The broker's reason for not delivering a request, or for having no response to it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error("no server offers the service {0:?}")]
    NoSuchService(String),
    #[error("the service name {0:?} is taken or not valid")]
    NameUnavailable(String),
    #[error("the {0} server died")]
    ServerDied(String),
    #[error("the {service} server cannot start: {reason}")]
    ServerBroken { service: String, reason: String },
    #[error("transaction {0} has ended, or the sender takes no part in it")]
    NotParticipant(Tid),
    #[error("transaction {0} is already ending")]
    TooLate(Tid),
    #[error("too many requests are waiting: collect some responses first")]
    Busy,
    #[error("the message is larger than the limit of 128 KiB and 64 descriptors")]
    TooLarge,
}
