//! How far each commit has got. The thread that does the work counts, from wherever in the pipeline
//! it is, and a request reads the counts without waiting for the transaction.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use libtx::Tid;
use libtx::services::fs::{Phase, Progress};
use parking_lot::Mutex;

type Meter = Arc<Mutex<Progress>>;

thread_local! {
    static CURRENT: RefCell<Option<Meter>> = const { RefCell::new(None) };
}

#[derive(Default)]
pub struct Meters(Mutex<HashMap<Tid, Meter>>);

/// While this lives, what its thread counts is the progress of one transaction.
pub struct Metered<'a>(&'a Meters, Tid);

impl Meters {
    pub fn start(&self, tid: Tid) -> Metered<'_> {
        let meter = Arc::new(Mutex::new(at_start_of(Phase::Checking, 0)));
        self.0.lock().insert(tid, meter.clone());
        CURRENT.set(Some(meter));
        Metered(self, tid)
    }

    pub fn read(&self, tid: Tid) -> Option<Progress> {
        self.0.lock().get(&tid).map(|meter| *meter.lock())
    }
}

impl Drop for Metered<'_> {
    fn drop(&mut self) {
        CURRENT.set(None);
        self.0.0.lock().remove(&self.1);
    }
}

fn at_start_of(phase: Phase, steps: usize) -> Progress {
    Progress { phase, steps: steps as u64, steps_done: 0, bytes_copied: 0 }
}

/// `steps` is 0 for a phase that cannot be counted.
pub fn enter(phase: Phase, steps: usize) {
    update(|progress| *progress = at_start_of(phase, steps));
}

pub fn step() {
    update(|progress| progress.steps_done = progress.steps.min(progress.steps_done + 1));
}

pub fn copied(bytes: u64) {
    update(|progress| progress.bytes_copied += bytes);
}

fn update(change: impl FnOnce(&mut Progress)) {
    CURRENT.with_borrow(|meter| meter.as_ref().map(|meter| change(&mut meter.lock())));
}
