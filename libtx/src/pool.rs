//! A server's threads.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;
use std::{io, thread};

type Job = Box<dyn FnOnce() + Send>;

/// Runs each job at once, on an idle thread or a new one, since a job may wait for a later one.
pub struct Pool {
    jobs: crossbeam_channel::Sender<Job>,
    queue: crossbeam_channel::Receiver<Job>,
    /// Each thread holds a reference.
    idle: Arc<AtomicUsize>,
}

/// A thread that waits for its job.
pub struct Worker<'a>(&'a Pool);

impl Pool {
    const MAX_IDLE: usize = 4;
    /// A thread takes four of the 65,530 mappings that a process may have by default.
    pub const MAX_REQUESTS: usize = 4096;
    const MAX_THREADS: usize = 8192;

    pub fn new() -> Self {
        let (jobs, queue) = crossbeam_channel::unbounded();
        Self { jobs, queue, idle: Arc::default() }
    }

    /// For a job that cannot be refused: waits until there is a thread for it.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        loop {
            match self.hire(Self::MAX_THREADS) {
                Ok(worker) => return worker.run(job),
                Err(_) => thread::sleep(Duration::from_millis(1)),
            }
        }
    }

    pub fn hire(&self, max_threads: usize) -> io::Result<Worker<'_>> {
        let order = Ordering::SeqCst;
        if self.idle.fetch_update(order, order, |idle| idle.checked_sub(1)).is_ok() {
            return Ok(Worker(self));
        } else if Arc::strong_count(&self.idle) > max_threads {
            return Err(io::Error::other("it has too many"));
        }
        let (queue, idle) = (self.queue.clone(), self.idle.clone());
        thread::Builder::new().spawn(move || {
            for job in queue {
                // Whatever waits for the job would wait for ever, whereas a death is recovered from.
                if catch_unwind(AssertUnwindSafe(job)).is_err() {
                    std::process::abort();
                }
                let rest = |idle| (idle < Self::MAX_IDLE).then_some(idle + 1);
                if idle.fetch_update(order, order, rest).is_err() {
                    return;
                }
            }
        })?;
        Ok(Worker(self))
    }
}

impl Worker<'_> {
    pub fn run(self, job: impl FnOnce() + Send + 'static) {
        self.0.jobs.send(Box::new(job)).expect("the pool holds a receiver");
    }
}
