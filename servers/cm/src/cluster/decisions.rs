//! The rules by which etcd decides a non-blocking commit, with no I/O.
//!
//! A ballot's key is written once, by whoever comes first. Only the coordinator proposes a commit, and only once
//! all votes are durable. Anyone may propose an abort.
//!
//! Each coordinator has a *floor*, which only rises, and below which nothing is written. So a decision there that
//! is deleted cannot be made again. Whoever asks about it is told of an abort, which is true: the coordinator
//! keeps a commit until all have finished it, and a node that gives up on a peer [copies](keep) it first.

use libtx::services::tm::Ballot;

use super::exchange::{Check, Exchange, Operation, Response};

const COMMIT: &str = "commit";
const ABORT: &str = "abort";
/// etcd takes 128 in one exchange.
const MAX_OPERATIONS: usize = 100;

/// A coordinator's part of etcd.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Register {
    pub cluster: u64,
    pub coordinator: u64,
}

/// So that numbers sort as text.
fn padded(number: u64) -> String {
    format!("{number:016x}")
}

impl Register {
    pub fn of(ballot: Ballot) -> Self {
        Self { cluster: ballot.cluster, coordinator: ballot.coordinator }
    }

    fn key(self, rest: &str) -> String {
        format!("ballots/{:016x}/{:016x}/{rest}", self.cluster, self.coordinator)
    }

    fn floor(self) -> String {
        self.key("floor")
    }

    /// It sorts after the decisions with lesser numbers, and before the others.
    fn mark(self, number: u64) -> String {
        self.key(&format!("decisions/{}", padded(number)))
    }

    /// Nothing can be decided before this. [`floor_in`] reads the response.
    pub fn open(self) -> Exchange {
        Exchange::create(self.floor(), padded(0))
    }

    /// All that is undecided below `floor` is aborted by this.
    pub fn raise_floor(self, floor: u64) -> Exchange {
        Exchange {
            when: vec![Check::Below(self.floor(), padded(floor))],
            ..Exchange::always([Operation::Put(self.floor(), padded(floor))])
        }
    }

    /// Deletes the decisions below `floor`, to which that has been raised. `needed` has all that the coordinator
    /// has known of since, or would after a crash.
    pub fn sweep(self, floor: u64, needed: &[Ballot]) -> Vec<Exchange> {
        let own = needed.iter().filter(|it| Self::of(**it) == self && it.number < floor);
        let mut ends = Vec::from_iter(own.map(|it| it.number).chain([floor]));
        ends.sort_unstable();
        let starts = [0].into_iter().chain(ends.iter().map(|end| end.saturating_add(1)));
        let gaps = starts.zip(&ends).filter(|(start, end)| start < end);
        let delete = |(start, &end)| Operation::DeleteRange(self.mark(start), self.mark(end));
        let deletions = Vec::from_iter(gaps.map(delete));
        deletions.chunks(MAX_OPERATIONS).map(|some| Exchange::always(some.to_vec())).collect()
    }
}

pub fn floor_in(response: &Response) -> u64 {
    let floor = response.values.first().and_then(Option::as_deref);
    floor.and_then(|floor| u64::from_str_radix(floor, 16).ok()).unwrap_or(0)
}

fn kept(ballot: Ballot) -> String {
    Register::of(ballot).key(&format!("kept/{}-{}", padded(ballot.number), ballot.tid.to_token()))
}

/// With the TID, no two share a key even if a node that was restored from a backup repeats a number.
fn decision(ballot: Ballot) -> String {
    format!("{}-{}", Register::of(ballot).mark(ballot.number), ballot.tid.to_token())
}

pub fn look_up(ballot: Ballot) -> Exchange {
    Exchange::always([Operation::Get(decision(ballot))])
}

/// Copies a commit that [`look_up`] has found to where nothing deletes it. An operator's guess is not found.
pub fn keep(ballot: Ballot, found: &Response) -> Option<Exchange> {
    let has_committed = found.values.iter().flatten().any(|value| value == COMMIT);
    has_committed.then(|| Exchange::always([Operation::Put(kept(ballot), COMMIT.into())]))
}

/// It may be repeated, and may arrive however late.
pub fn propose(ballot: Ballot, commit: bool) -> Exchange {
    let (register, key) = (Register::of(ballot), decision(ballot));
    let above = padded(ballot.number.saturating_add(1));
    Exchange {
        when: vec![Check::Below(register.floor(), above), Check::Absent(key.clone())],
        then: vec![Operation::Put(key.clone(), if commit { COMMIT } else { ABORT }.into())],
        otherwise: [key, kept(ballot), register.floor()].map(Operation::Get).into(),
    }
}

/// Whether it has committed. `None` if this is not the etcd that decides it.
pub fn verdict(proposed: bool, response: &Response) -> Option<bool> {
    match Vec::from_iter(response.values.iter().map(Option::as_deref))[..] {
        _ if response.has_held => Some(proposed),
        [Some(COMMIT), ..] | [_, Some(COMMIT), _] => Some(true),
        [Some(ABORT), ..] | [None, _, Some(_)] => Some(false),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use libtx::Tid;

    use super::*;

    #[test]
    fn only_a_commit_that_etcd_has_decided_is_kept() {
        let ballot = Ballot { cluster: 1, coordinator: 2, number: 3, tid: Tid::new(4, 5) };
        let is_kept = |value: Option<&str>| {
            let found = Response { values: vec![value.map(String::from)], ..Response::default() };
            keep(ballot, &found).is_some()
        };
        assert_eq!([Some(COMMIT), Some(ABORT), None].map(is_kept), [true, false, false]);
    }
}
