//! Checks of what the clients of a bank have recorded. Each account opens with 100.

use std::collections::{BTreeMap, BTreeSet};

/// What a committed transaction has seen or made: for each account, its version and balance.
pub struct Record {
    writes: bool,
    accounts: Vec<[i64; 3]>,
}

impl Record {
    /// From words of the form `ACCOUNT:VERSION:BALANCE`.
    pub fn parse(writes: bool, line: &str) -> Self {
        let account = |word: &str| {
            Vec::from_iter(word.split(':').map(|it| it.parse().unwrap())).try_into().unwrap()
        };
        Self { writes, accounts: line.split_whitespace().map(account).collect() }
    }
}

/// `last` has read all accounts at the end.
pub fn assert_nothing_lost(records: &[Record], last: &Record) {
    for [account, version, _] in records.iter().flat_map(|record| &record.accounts) {
        let has_it = |it: &[i64; 3]| it[0] == *account && it[1] >= *version;
        assert!(
            last.accounts.iter().any(has_it),
            "version {version} of account {account} was lost"
        );
    }
}

/// A transaction that has version N of an account comes after the one that made that, and before the one that made
/// the next. Those whose clients never learned of their commits are known only by the versions that they made.
pub fn assert_serializable(records: &[Record]) {
    let (mut makers, mut edges) = (BTreeMap::new(), BTreeSet::new());
    for (index, record) in records.iter().enumerate().filter(|(_, it)| it.writes) {
        for &[account, version, _] in &record.accounts {
            assert_eq!(makers.insert((account, version), index), None, "an update was lost");
        }
    }
    for (index, Record { writes, accounts }) in records.iter().enumerate() {
        for (&(account, made), &maker) in &makers {
            let own = accounts.iter().find(|it| it[0] == account).filter(|_| maker != index);
            edges.extend(own.map(|it| if made <= it[1] { (maker, index) } else { (index, maker) }));
        }
        let total: i64 = accounts.iter().map(|it| it[2]).sum();
        assert!(*writes || total == 100 * accounts.len() as i64, "an audit found {total}");
    }
    while !edges.is_empty() {
        let (later, before) = (BTreeSet::from_iter(edges.iter().map(|edge| edge.1)), edges.len());
        edges.retain(|edge| later.contains(&edge.0));
        assert!(edges.len() < before, "there is a cycle in {edges:?}");
    }
}

#[test]
#[should_panic = "cycle"]
fn the_check_of_serializability_finds_a_cycle() {
    let write = |accounts| Record { writes: true, accounts };
    assert_serializable(&[write(vec![[0, 1, 0], [1, 2, 0]]), write(vec![[0, 2, 0], [1, 1, 0]])]);
}
