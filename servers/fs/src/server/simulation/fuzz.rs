//! Any bytes, with a good checksum, as what the server has stored. The seeds are all that the
//! scenarios store.

use std::collections::BTreeSet;
use std::path::PathBuf;

use libtx::Tid;
use libtx::services::history::Commit;

use super::node::{Action, Mode, Node};
use super::scenarios;
use crate::changes::ChangeSet;
use crate::commit::{self, kept};
use crate::disk::Handle;
use crate::disk::simulated::{self, Machine};
use crate::history::{self, Inverse, Section, Stamps};
use crate::transaction::Record;
use crate::{format, state};

/// The values that `find` returns after any action, without their headers.
fn seeds(find: impl Fn(&Node) -> Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let mut found = BTreeSet::new();
    for scenario in scenarios::by_hand() {
        simulated::install(scenario.as_root);
        let mut node = Node::start(scenario.setting).unwrap();
        let fill = [Action::Work(scenario.files, Mode::NoUndo), Action::Commit];
        for (action, number) in fill.iter().chain(&scenario.actions).zip(1..) {
            simulated::with(|machine| machine.seconds = 1_700_000_000 + number as i64);
            // Some actions are there to be refused.
            if matches!(action, Action::Commit) {
                node.perform(&Action::Decide, Tid::new(1, number)).ok();
                found.extend(find(&node));
                node.finish().ok();
            } else {
                node.perform(action, Tid::new(1, number)).ok();
            }
            found.extend(find(&node));
        }
    }
    found.iter().map(|stored| stored[format::header(0).len()..].to_vec()).collect()
}

fn stored(value: &[u8]) -> Vec<u8> {
    [&format::header(crc32c::crc32c(value)), value].concat()
}

fn use_changes(changes: &ChangeSet) {
    let paths: Vec<_> = changes.summary().into_iter().map(|change| change.path).collect();
    let halves = changes.split(&paths.into_iter().step_by(2).collect()).ok();
    for whole in halves.iter().map(|(part, _)| part).chain([changes]) {
        commit::plan(whole, Tid::new(1, 1), None, &|near, _| commit::Site::Inside(near)).summary();
    }
    kept::locks_for(changes);
}

#[test]
fn fuzz_kept_changes() {
    let seeds = seeds(|node| {
        let state = &node.shared().state;
        let tids = state::transactions_in(&state.kept).unwrap().into_iter();
        tids.map(|tid| format::encode(&kept::load(state, tid).unwrap())).collect()
    });
    txn_fuzzer::run("kept-changes", &seeds, |input| {
        format::decode_sound(&stored(input), ChangeSet::is_sound)
            .map(|changes| use_changes(&changes))
            .is_ok()
    });
}

#[test]
fn fuzz_logged_commit() {
    let own = |machine: &mut Machine| {
        let records = machine.image.log.iter().filter(|record| record.0 == "fs");
        records.map(|record| record.2.to_vec()).collect()
    };
    txn_fuzzer::run("logged-commit", &seeds(|_| simulated::with(own)), |input| {
        let Ok(record) = format::decode_sound(&stored(input), Record::is_sound) else {
            return false;
        };
        match &record {
            Record::Apply { plan, rest } => {
                plan.summary();
                assert!(plan.rearranged().iter().all(|id| id.index() < plan.objects.len()));
                rest.iter().for_each(|(_, rest)| use_changes(&rest.changes));
            }
            Record::Merge { changes, .. } => use_changes(changes),
            Record::Open { .. } => {}
        }
        true
    });
}

#[test]
fn fuzz_history_record() {
    let seeds = seeds(|node| {
        let history = &node.shared().state.history;
        let paths = history.log(1).unwrap().into_iter().filter_map(|new| history.locate(new.tid));
        let sections = |path: PathBuf| {
            let directory = Handle::open_directory(&path).unwrap();
            let record = history::Record::open(&directory).unwrap();
            [Section::Inverse, Section::Commit, Section::Stamps].map(|at| record.bytes(at).unwrap())
        };
        paths.flat_map(sections).filter(|bytes| !bytes.is_empty()).collect()
    });
    txn_fuzzer::run("history-record", &seeds, |input| {
        let bytes = stored(input);
        let inverse = format::decode(&bytes).map(|found: Inverse| found.items.iter().count());
        let stamps = format::decode(&bytes).map(|found: Stamps| found.iter().count());
        inverse.is_ok() | stamps.is_ok() | format::decode::<Commit>(&bytes).is_ok()
    });
}
