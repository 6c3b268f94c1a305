//! Any bytes as a commit record, through recovery.

use std::time::UNIX_EPOCH;

use libtx::Tid;
use libtx::services::tm::Superior;
use libtx::wire::{Answer, Order, Report};

use crate::machine::{Action, Call, Input, Machine};
use crate::record::{CommitRecord, Voter};

fn recover(input: &[u8]) -> bool {
    let tid = Tid::new(1, 1);
    let Ok((decided, record)) = CommitRecord::decode(tid, input) else { return false };
    assert_eq!(CommitRecord::decode(tid, &record.encode(decided)), Ok((decided, record.clone())));
    let up = |voter: &Voter| Input::Report(Report::ServerUp { service: voter.service.clone() });
    let mut inputs: Vec<Input> = record.voters.iter().map(up).collect();
    let decide =
        |it: &Superior| Input::Decide { call: Call(0), tid, key: it.key.clone(), commit: true };
    inputs.extend(record.superior.as_ref().map(decide));
    inputs.extend([Input::Expired { tid }, Input::Recovered { tid, record }]);
    let (mut machine, mut releases) = (Machine::default(), 0);
    while let Some(input) = inputs.pop() {
        for action in machine.step(input) {
            releases += usize::from(action == Action::Release { tid });
            if let Action::Order(Order::Notify { service, .. }) = action {
                inputs.push(Input::Report(Report::Answered { tid, service, answer: Answer::Done }));
            }
        }
        assert!(machine.list().len() <= 1);
    }
    assert_eq!((releases, machine.known()), (1, 0));
    true
}

#[test]
fn fuzz_commit_record() {
    let voter = |service: &str, recoverable| Voter { service: service.into(), recoverable };
    let voters = vec![voter("fs", true), voter("toy", false)];
    let record = CommitRecord {
        label: "make".into(),
        began: UNIX_EPOCH,
        owner_pid: 1,
        voters,
        superior: None,
    };
    let superior = Some(Superior { name: "peer".into(), key: "0f".into(), ballot: None });
    let branch = CommitRecord { superior, ..record.clone() };
    txn_fuzzer::run(
        "commit-record",
        &[branch.encode(UNIX_EPOCH), record.encode(UNIX_EPOCH)],
        recover,
    );
}
