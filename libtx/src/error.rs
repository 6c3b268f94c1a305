//! What can go wrong, by who says so: a server ([`Failure`]), the broker ([`Refusal`]) or this
//! process ([`Error`]).

use std::{fmt, io};

use serde::{Deserialize, Serialize};

use crate::Tid;

/// What the functions of this library return.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why something did not work. Its text names the cause, and a remedy if there is one.
#[derive(thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A server has failed the request, or the transaction has aborted.
    #[error(transparent)]
    Failed(#[from] Failure),
    /// The broker has not delivered the request, or has no response to it.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The node has stopped or died.
    #[error("the connection to the node was lost")]
    Disconnected,
    /// The node is of another version than this library.
    #[error(
        "the running node speaks protocol {theirs} and this program speaks {ours}: \
         run `txn stop`, which aborts what is running, or wait until the node exits when idle"
    )]
    Version {
        /// This library's protocol.
        ours: u32,
        /// The node's.
        theirs: u32,
    },
    /// The two sides do not agree on the type of a message.
    #[error("a message could not be decoded: {0}")]
    Malformed(String),
    /// A commit was asked for, and may or may not have happened.
    #[error(
        "the outcome of transaction {tid} is not known yet ({cause}): `txn recover` settles it"
    )]
    InDoubt {
        /// The transaction.
        tid: Tid,
        /// What keeps the outcome from being learned.
        cause: String,
    },
    /// The transaction has committed, and a server has still to carry out its part.
    #[error(
        "transaction {tid} is committed, but not yet fully applied: \
         `txn recover` finishes it once this is mended\n{cause}"
    )]
    Unfinished {
        /// The transaction.
        tid: Tid,
        /// What a server could not do.
        cause: Failure,
    },
    /// A system call has failed.
    #[error("{doing}: {source}{}", remedy(.source))]
    Io {
        /// What it was for.
        doing: String,
        /// What it gave.
        source: io::Error,
    },
}

/// It is what `main` prints of an error that it returns.
impl fmt::Debug for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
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

    pub(crate) fn to_failure(&self) -> Failure {
        match self {
            Self::Failed(failure) => failure.clone(),
            other => Failure::fault(other.to_string()),
        }
    }

    /// Whether someone else was in the way, so that trying again may work.
    pub fn is_conflict(&self) -> bool {
        matches!(self, Self::Failed(Failure { kind: FailureKind::Conflict, .. }))
    }

    /// Whether a process died under the call, which may or may not have been carried out.
    pub fn is_crash(&self) -> bool {
        matches!(self, Self::Disconnected | Self::Refused(Refusal::ServerDied(_)))
    }
}

/// For `?` on the file operations of a [`Scope`](crate::Scope).
impl From<io::Error> for Error {
    fn from(source: io::Error) -> Self {
        Self::Io { doing: "a file operation failed".into(), source }
    }
}

/// A server's reason for failing a request or a transaction, in words for the user.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    /// Whose fault it is.
    pub kind: FailureKind,
    /// One or more lines, giving cause and remedy. Names in it have been through
    /// [`text::show`](crate::text::show).
    pub message: String,
}

/// What a caller can do about a [`Failure`].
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

    /// A [`FailureKind::Conflict`].
    pub fn conflict(message: impl Into<String>) -> Self {
        Self::new(FailureKind::Conflict, message.into())
    }

    /// A [`FailureKind::Mistake`].
    pub fn mistake(message: impl Into<String>) -> Self {
        Self::new(FailureKind::Mistake, message.into())
    }

    /// A [`FailureKind::Fault`].
    pub fn fault(message: impl Into<String>) -> Self {
        Self::new(FailureKind::Fault, message.into())
    }

    /// One of the same kind, whose message has `context` before it.
    #[doc(hidden)]
    pub fn after(&self, context: impl fmt::Display) -> Self {
        Self::new(self.kind, format!("{context}: {}", self.message))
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
        error.to_failure()
    }
}

/// The broker's reason for not delivering a request, or for having no response to it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// Nothing has registered this name.
    #[error("no server offers the service {0:?}")]
    NoSuchService(String),
    /// This name cannot be registered.
    #[error("the service name {0:?} is taken or not valid")]
    NameUnavailable(String),
    /// It may or may not have carried out the request.
    #[error("the {0} server died")]
    ServerDied(String),
    /// The node has tried to start the server, and failed.
    #[error("the {service} server cannot start: {reason}")]
    ServerBroken {
        /// Its name.
        service: String,
        /// What it said, or how it ended.
        reason: String,
    },
    /// Only the owner and participants may send under a transaction.
    #[error("transaction {0} has ended, or the sender takes no part in it")]
    NotParticipant(Tid),
    /// Its commit or abort has begun.
    #[error("transaction {0} is already ending")]
    TooLate(Tid),
    /// The sender or the server is at its limit.
    #[error("too many requests are waiting: collect some responses first")]
    Busy,
    /// The request or its response does not fit a message.
    #[error("the message is larger than the limit of 128 KiB and 64 descriptors")]
    TooLarge,
}
