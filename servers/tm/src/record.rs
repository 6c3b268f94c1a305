//! The commit record: the only thing that the manager ever logs. For a peer's branch it says only that
//! the transaction has prepared, and the peer's own record says whether it has committed.

use std::time::SystemTime;

use libtx::services::tm::Superior;
use libtx::{Failure, Tid, wire};
use serde::{Deserialize, Serialize};

const VERSION: u8 = 1;

/// Stored as the version byte, then the fields in postcard's encoding.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CommitRecord {
    pub label: String,
    pub began: SystemTime,
    pub owner_pid: i32,
    /// The servers that voted to commit, and so need the outcome.
    pub voters: Vec<Voter>,
    pub superior: Option<Superior>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Voter {
    pub service: String,
    pub recoverable: bool,
}

impl CommitRecord {
    /// `decided` is the time from which the outcome must be remembered.
    pub fn encode(&self, decided: SystemTime) -> Vec<u8> {
        wire::encode(&(VERSION, decided, self))
    }

    pub fn decode(tid: Tid, bytes: &[u8]) -> Result<(SystemTime, Self), Failure> {
        let problem = match bytes {
            [VERSION, fields @ ..] => match wire::decode(fields) {
                Ok(record) => return Ok(record),
                Err(error) => format!("is not valid ({error})"),
            },
            [version, ..] => format!("has format {version} and this txn reads format {VERSION}"),
            [] => "is empty".into(),
        };
        Err(Failure::fault(format!(
            "the commit record of transaction {tid} {problem}: \
             run `txn recover` with the txn that wrote it"
        )))
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use libtx::services::tm::Ballot;

    use super::*;

    #[test]
    fn the_stored_form_is_fixed_and_any_other_is_refused() {
        let (tid, decided) = (Tid::new(1, 41), UNIX_EPOCH + Duration::new(9, 8));
        let voters = vec![Voter { service: "fs".into(), recoverable: true }];
        let ballot = Ballot { cluster: 5, coordinator: 6, number: 7, tid };
        let superior = Some(Superior { name: "a".into(), key: "0f".into(), ballot: Some(ballot) });
        let record =
            CommitRecord { label: "ls".into(), began: UNIX_EPOCH, owner_pid: 3, voters, superior };
        let stored =
            b"\x01\x09\x08\x02ls\x00\x00\x06\x01\x02fs\x01\x01\x01a\x020f\x01\x05\x06\x07\x01\x29";
        assert_eq!(record.encode(decided), stored);
        assert_eq!(CommitRecord::decode(tid, stored), Ok((decided, record)));
        for length in 0..stored.len() {
            assert!(CommitRecord::decode(tid, &stored[..length]).is_err());
        }
        let newer = CommitRecord::decode(tid, b"\x02").unwrap_err();
        assert!(newer.message.contains("transaction 41 has format 2"), "{newer}");
    }
}
