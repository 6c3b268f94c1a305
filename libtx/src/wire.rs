//! The frames that pass between a process and the broker, each in one datagram.
//!
//! Both sides first send a [`greeting`], whose form never changes. All later frames are postcard.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::{Class, Error, Failure, Refusal, Result, Tid, Vote};

/// Covers these frames and the messages of the node's own services.
pub const VERSION: u32 = 1;
pub const MAX_BODY_BYTES: usize = 128 * 1024;
pub const MAX_FRAME_BYTES: usize = MAX_BODY_BYTES + 1024;
pub const MAX_DESCRIPTORS: usize = 64;
pub const MAX_NAME_BYTES: usize = 64;
/// How many requests one connection may have unanswered.
pub const MAX_IN_FLIGHT: usize = 512;

const MAGIC: [u8; 4] = *b"txn\0";
static GREETING: [[u8; 4]; 2] = [MAGIC, VERSION.to_le_bytes()];

/// One connection to the broker. It is never reused, so it also tells a server from its successor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Endpoint(#[doc(hidden)] pub u64);

/// Who sent a request, as the broker knows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Sender {
    /// Its connection.
    pub endpoint: Endpoint,
    /// Its process.
    pub pid: i32,
    /// The service that it has registered, if any.
    pub service: Option<String>,
}

impl Sender {
    #[doc(hidden)]
    pub fn new(endpoint: Endpoint, pid: i32, service: Option<String>) -> Self {
        Self { endpoint, pid, service }
    }
}

/// A process of the node.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    /// That of its service, or `broker`.
    pub name: String,
    /// Its process id.
    pub pid: i32,
    /// `None` for the broker.
    pub class: Option<Class>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum ToBroker {
    /// Claims a service name. Requests for it wait until [`ToBroker::Ready`].
    Register {
        id: u64,
        service: String,
        class: Class,
    },
    Ready,
    /// The sender cannot serve and is about to exit. Its clients are told why.
    Broken {
        reason: String,
    },
    Request {
        id: u64,
        service: String,
        tid: Option<Tid>,
        body: ByteBuf,
    },
    Response {
        id: u64,
        body: ByteBuf,
    },
    Answer {
        tid: Tid,
        answer: Answer,
    },
    /// Only the transaction manager may send this.
    Order(Order),
    /// Asks for the node's processes.
    Processes {
        id: u64,
    },
    /// Asks for the broker's counters.
    Counters {
        id: u64,
    },
    /// Ends the node.
    Stop,
    /// Ends the node if the sender is its only client and no transaction is open. The reply says
    /// whether that is so.
    StopIfIdle {
        id: u64,
    },
    /// Asks for a [`Channel`](crate::Channel), whose descriptors come with the reply.
    Channel {
        id: u64,
        service: String,
        tid: Tid,
    },
    /// Whether the node is to stay up for the sender's sake, though it has nothing to do.
    Hold(bool),
    /// Asks for the names that are `service` or start with it and a dot. A server that is starting or
    /// dormant has its name.
    Names {
        id: u64,
        service: String,
    },
    /// Is answered as a request would be, but by the broker, as soon as the server is ready.
    Presence {
        id: u64,
        service: String,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub enum FromBroker {
    /// The body is a `Result<T, Failure>`.
    Reply {
        id: u64,
        result: Result<ByteBuf, Refusal>,
    },
    Request {
        id: u64,
        sender: Sender,
        tid: Option<Tid>,
        body: ByteBuf,
    },
    Event(Event),
    /// `sender` may have a channel until [`Event::ChannelsRevoked`]. It is answered as a request.
    Channel {
        id: u64,
        sender: Sender,
        tid: Tid,
    },
}

/// What a process is told without having asked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Event {
    /// To a participant, which must send one [`Answer`] for each.
    Notice { tid: Tid, notice: Notice },
    /// To an owner: the transaction is aborting without its having asked.
    Aborted { tid: Tid, failure: Failure },
    /// To every server: the transaction manager died, and every transaction that was not decided
    /// has aborted.
    ManagerLost,
    /// To the transaction manager.
    Report(Report),
    /// To a server that was granted channels under `tid`, before any notice about it.
    ChannelsRevoked { tid: Tid },
}

/// What the transaction manager has the broker do.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Order {
    /// Lets `owner` send under `tid`. If it has gone, [`Report::OwnerGone`] follows.
    Open { tid: Tid, owner: Endpoint },
    /// Commit has begun. From now on only a server that is answering a notice may reach a server
    /// with state. [`Report::Sealed`] follows, after every [`Report::Joined`] that came of others.
    Seal { tid: Tid },
    /// The transaction is decided: nobody may reach a server with state. With a failure, the owner
    /// gets [`Event::Aborted`]. [`Report::Revoked`] follows.
    Revoke { tid: Tid, failure: Option<Failure> },
    /// Passes on a notice, whether or not `tid` is open. It is dropped if the server is not up,
    /// which [`Report::ServerDown`] has said or will say.
    Notify { tid: Tid, service: String, notice: Notice },
    /// Makes a server a participant, because it has promoted a child's work into `tid`.
    Enlist { tid: Tid, service: String },
    /// Forgets `tid`.
    Close { tid: Tid },
}

/// What the broker tells the transaction manager, in the order in which it happened.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Report {
    /// A server with state has been sent its first request under `tid`.
    Joined {
        tid: Tid,
        service: String,
        class: Class,
    },
    Sealed {
        tid: Tid,
    },
    Revoked {
        tid: Tid,
    },
    Answered {
        tid: Tid,
        service: String,
        answer: Answer,
    },
    /// A request was refused because its server had been asked to prepare. Work is missing, so an
    /// undecided transaction must abort.
    Late {
        tid: Tid,
        service: String,
    },
    OwnerGone {
        tid: Tid,
    },
    /// A server with state is ready. A new manager is told of all that already are.
    ServerUp {
        service: String,
    },
    /// A server with state died, and will answer none of the notices that it was sent.
    ServerDown {
        service: String,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Notice {
    /// To a [`Timing::AtStart`](crate::Timing::AtStart) server: commit is starting.
    Ending,
    Prepare,
    /// May be repeated. A server that knows nothing of the transaction has finished it.
    Commit,
    /// May be repeated, and may follow a `Prepare` that is not yet answered.
    Abort,
    /// The transaction is a child that commits. Takes the place of `Prepare` and `Commit`.
    Promote {
        parent: Tid,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Answer {
    /// To [`Notice::Prepare`]. [`Vote::Abort`] also refuses [`Notice::Promote`].
    Vote(Vote),
    /// To any other notice.
    Done,
    /// To [`Notice::Commit`]: it could not be carried out yet, and must be sent again later.
    Unfinished(Failure),
}

/// Whether a service may be called so. Names reach terminals and file names, so they are kept plain.
pub fn is_service_name(name: &str) -> bool {
    name != crate::services::BROKER
        && name.len() <= MAX_NAME_BYTES
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

pub fn greeting() -> Vec<u8> {
    // Tests make a program of another version by changing these bytes in a copy of this one.
    std::hint::black_box(&GREETING).as_flattened().to_vec()
}

pub fn check_greeting(bytes: &[u8]) -> Result<()> {
    let version =
        |bytes: &[u8]| Some(u32::from_le_bytes(*bytes.strip_prefix(&MAGIC)?.first_chunk()?));
    match version(&greeting()).zip(version(bytes)) {
        Some((ours, theirs)) if ours == theirs => Ok(()),
        Some((ours, theirs)) => Err(Error::Version { ours, theirs }),
        None => Err(Error::Malformed("the peer is not a txn node".into())),
    }
}

pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    postcard::to_stdvec(value).expect("messages hold only types that postcard can write")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Ok(value),
        Ok(_) => Err(Error::Malformed("bytes follow its end".into())),
        Err(error) => Err(Error::Malformed(error.to_string())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_version_is_refused_by_number() {
        assert!(check_greeting(&greeting()).is_ok());
        let newer = check_greeting(b"txn\0\x09\0\0\0");
        assert!(matches!(newer, Err(Error::Version { ours: VERSION, theirs: 9 })));
        assert!(matches!(check_greeting(b"GET / HTTP"), Err(Error::Malformed(_))));
    }
}
