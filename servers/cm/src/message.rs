//! What two nodes say to each other inside TLS.
//!
//! Each side first sends [`GREETING`], whose form never changes. All that follows is frames: a 32-bit
//! length and a postcard value. The caller's first is a [`Hello`], and the listener's a [`Welcome`].

use std::ffi::OsString;
use std::time::Duration;

use libtx::services::cm::Coverage;
use libtx::services::fs::Visit;
use libtx::services::tm::{Ballot, Stamp};
use libtx::{Failure, Tid, Vote, routing, wire};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::orphans::{Part, Standing, Tiding};

pub const VERSION: u32 = 1;
const MAGIC: [u8; 4] = *b"txnp";
pub const GREETING: [[u8; 4]; 2] = [MAGIC, VERSION.to_le_bytes()];

pub const MAX_FRAME_BYTES: usize = 16 << 20;
pub const MAX_HELLO_BYTES: usize = 1024;

#[derive(Debug, Serialize, Deserialize)]
pub struct Hello {
    pub host_name: String,
    /// The address to which it is bound.
    pub listens_on: Option<String>,
    /// From a ticket.
    pub secret: Option<[u8; 32]>,
    pub pulse: Pulse,
}

pub type Welcome = Result<Pulse, Failure>;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Pulse {
    /// How often the sender's communication manager has started before.
    pub crashes: u64,
    /// For how long it has run. Leases are by this clock, so no two machines need agree on the time.
    pub clock: Duration,
    /// The one in its etcd, whether or not that has admitted it.
    pub cluster: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Message {
    /// With the sender's clock.
    Beat(Duration),
    Tidings(Vec<Tiding>),
    /// For a transaction and its ancestors.
    Renewal(Vec<Standing>),
    /// What a branch depends on by its own branches.
    Reliance {
        branch: Tid,
        parts: Vec<Part>,
    },
    Ask {
        id: u64,
        ask: Ask,
    },
    Answer {
        id: u64,
        result: Result<ByteBuf, Failure>,
    },
    Order {
        branch: Tid,
        order: Order,
    },
    Report {
        branch: Tid,
        report: Report,
    },
    Line {
        line: u64,
        event: LineEvent,
    },
    /// Votes are still being collected, so this branch, which has voted, need not turn to etcd yet.
    Patience {
        branch: Tid,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Ask {
    Ping,
    /// Gives the branch for the last of `lineage`, which has a transaction's ancestors, outermost first.
    Open {
        /// The transaction in which the whole tree began.
        root: Tid,
        lineage: Vec<Standing>,
        /// One for each of those.
        stamps: Vec<Stamp>,
        label: String,
        purpose: Purpose,
    },
    /// Gives the service's response as it was encoded.
    Call {
        branch: Option<Tid>,
        service: String,
        body: ByteBuf,
    },
    Line {
        line: u64,
        branch: Tid,
        opening: Opening,
    },
    /// Gives a [`Release`](crate::release::Release).
    Release {
        branch: Tid,
    },
    /// Gives a line for each thing that will not be quite as it was.
    Undo {
        branch: Tid,
        commit: Tid,
    },
    /// Gives the instance of `service` here that serves `key`, if there is one.
    Find {
        service: String,
        key: Option<routing::Key>,
    },
    /// Starts an agent that has two lines, and no branch.
    Workshop {
        lines: [u64; 2],
    },
    /// The cluster's roster has changed.
    Refresh,
    /// From a subordinate: a part of this top-level transaction has chosen to be non-blocking.
    Choose {
        tid: Tid,
    },
}

/// What a branch is for. A transaction has one for its services, and one for each directory.
#[derive(Debug, Serialize, Deserialize)]
pub enum Purpose {
    Services,
    Command(Coverage),
    Volume(Coverage),
    /// This and the next two are never shared.
    Undo,
    Mount,
    /// Files again, with the token of a branch that was released.
    Resume(ByteBuf),
    /// What it reads there it has also read here, in its copy.
    Replica(Coverage),
}

/// Who is at the far end of a new line.
#[derive(Debug, Serialize, Deserialize)]
pub enum Opening {
    /// An agent.
    Command {
        directory: OsString,
    },
    Inquiry,
    /// The file server. This gives the directory's real path.
    Visit {
        directory: OsString,
        visit: Visit,
    },
    /// The server of replicas.
    Replica,
}

/// The ballot at which the outcome can be decided.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Offer {
    pub ballot: Ballot,
    /// Otherwise it is decided there only if a branch asks for that.
    pub is_binding: bool,
}

/// From a superior.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Order {
    Promote,
    Prepare(Option<Offer>),
    /// This and `Abort` may be repeated.
    Commit,
    Abort,
}

/// From a subordinate.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Report {
    /// With the branch that now has its work.
    Promoted(Result<Tid, Failure>),
    Voted(Vote),
    /// It votes [`Vote::Recoverable`], and will hold to what is decided at the ballot that was offered.
    Bound,
    /// After a commit, this says that the branch will never ask about it again.
    Finished(Result<(), Failure>),
    /// It has aborted by itself.
    Died(Failure),
    /// It has prepared, and lacks the outcome.
    InDoubt,
}

impl Report {
    pub fn said_by(self, name: &str) -> Self {
        let theirs = |failure: Failure| failure.on(name);
        match self {
            Self::Promoted(result) => Self::Promoted(result.map_err(theirs)),
            Self::Voted(Vote::Abort(failure)) => Self::Voted(Vote::Abort(theirs(failure))),
            Self::Finished(result) => Self::Finished(result.map_err(theirs)),
            Self::Died(failure) => Self::Died(theirs(failure)),
            Self::Voted(_) | Self::Bound | Self::InDoubt => self,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub enum LineEvent {
    Data(ByteBuf),
    /// So many bytes have been passed on, and as many more may be sent.
    Credit(usize),
    Close,
}

pub fn frame(value: &impl Serialize) -> Vec<u8> {
    let bytes = wire::encode(value);
    [&(bytes.len() as u32).to_le_bytes()[..], &bytes].concat()
}

/// The bytes that have arrived, and have not been taken.
#[derive(Default)]
pub struct Inbox(pub Vec<u8>);

impl Inbox {
    /// `None`, here and below, until all of it has arrived. An error completes a sentence about the peer.
    pub fn take_greeting(&mut self) -> Result<Option<()>, String> {
        let Some((&magic, rest)) = self.0.split_first_chunk::<4>() else { return Ok(None) };
        let Some(version) = rest.first_chunk().copied().map(u32::from_le_bytes) else {
            return Ok(None);
        };
        self.0.drain(..8);
        match (magic, version) {
            (MAGIC, VERSION) => Ok(Some(())),
            (MAGIC, other) => Err(format!(
                "speaks protocol {other} and this node speaks {VERSION}: upgrade txn on the older"
            )),
            _ => Err("is not a txn node".into()),
        }
    }

    pub fn take<T: DeserializeOwned>(&mut self, max_bytes: usize) -> Result<Option<T>, String> {
        let Some((length, rest)) = self.0.split_first_chunk() else { return Ok(None) };
        let length = u32::from_le_bytes(*length) as usize;
        if length > max_bytes {
            return Err("sent a message that is too large".into());
        }
        let Some(bytes) = rest.get(..length) else { return Ok(None) };
        let value = wire::decode(bytes).map_err(|error| format!("sent garbage ({error})"))?;
        self.0.drain(..4 + length);
        Ok(Some(value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::Key;
    use crate::orphans::{Life, Note};

    /// However the bytes are cut, the same messages come out, and each is encoded as it came.
    fn converse(input: &[u8]) -> bool {
        let read = |piece_bytes| {
            let (mut inbox, mut stage, mut taken) = (Inbox::default(), 0, Vec::new());
            for piece in input.chunks(piece_bytes) {
                inbox.0.extend(piece);
                while let Some(again) = match stage {
                    0 => inbox.take_greeting().ok()?.map(|()| Vec::new()),
                    1 => inbox.take::<Hello>(MAX_HELLO_BYTES).ok()?.map(|it| frame(&it)),
                    _ => inbox.take::<Message>(MAX_FRAME_BYTES).ok()?.map(|it| frame(&it)),
                } {
                    stage += 1;
                    taken.push(again);
                }
                assert!(inbox.0.len() < MAX_FRAME_BYTES + 4 + piece_bytes);
            }
            Some(taken)
        };
        let whole = read(input.len().max(1));
        assert_eq!(whole, read(3));
        whole.is_some_and(|taken| taken.len() > 2)
    }

    #[test]
    fn fuzz_network() {
        let branch = Tid::new(1, 2);
        let coverage = Coverage { directory: "/srv".into(), undoable: true };
        let (life, until) = (Life::new(Key([1; 32]), 2), Duration::from_secs(3));
        let standing =
            Standing { origin: branch, parts: vec![Part { tid: branch, life }], until, hops: 1 };
        let open = Ask::Open {
            root: branch,
            lineage: vec![standing.clone()],
            stamps: vec![Stamp { time: std::time::UNIX_EPOCH, origin: branch }],
            label: "ls".into(),
            purpose: Purpose::Volume(coverage),
        };
        let ballot = Ballot { cluster: 1, coordinator: 2, number: 3, tid: branch };
        let messages = [
            Message::Ask { id: 1, ask: open },
            Message::Answer { id: 1, result: Err(Failure::fault("no")) },
            Message::Line { line: 2, event: LineEvent::Data(vec![1, 2].into()) },
            Message::Tidings(vec![
                Tiding::Note(Note::Restarted(life), until),
                Tiding::Retraction(branch),
            ]),
            Message::Renewal(vec![standing]),
            Message::Order {
                branch,
                order: Order::Prepare(Some(Offer { ballot, is_binding: true })),
            },
            Message::Report { branch, report: Report::Voted(Vote::Recoverable) },
        ];
        let hello = Hello {
            host_name: "a".into(),
            listens_on: None,
            secret: Some([3; 32]),
            pulse: Pulse::default(),
        };
        let seed = [GREETING.concat(), frame(&hello), messages.iter().flat_map(frame).collect()];
        txn_fuzzer::run("network", &[seed.concat()], converse);
    }

    #[test]
    fn another_version_is_refused_by_number() {
        let refusal = Inbox(b"txnp\x09\0\0\0".into()).take_greeting().unwrap_err();
        assert!(refusal.contains("protocol 9"), "{refusal}");
    }
}
