//! libtx, as a program's author would use it. Guardians are threads of the test, and die by being stopped.

mod guardians;
mod routing;
mod scopes;

use std::time::Duration;

use libtx::{Failure, Guardian, GuardianOptions, Map, Result, Scope};

use crate::harness::{Sandbox, wait_until};

#[libtx::interface]
trait Store {
    fn get(&self, #[route] key: &str) -> Result<i64>;
    fn add(&self, #[route] key: &str, amount: i64) -> Result<i64>;
    fn sum(&self) -> Result<i64>;
    /// Adds, and then fails or panics.
    fn spoil(&self, key: &str, panics: bool) -> Result<()>;
    /// Has `service` add.
    fn pass(&self, service: &str, key: &str, amount: i64) -> Result<i64>;
}

struct Numbers(Map<String, i64>);

impl Store for Numbers {
    fn get(&self, key: &str) -> Result<i64> {
        Ok(self.0.get(&key.into())?.unwrap_or(0))
    }

    fn add(&self, key: &str, amount: i64) -> Result<i64> {
        self.0.update(&key.into(), |value| Ok(*value.insert(value.unwrap_or(0) + amount)))
    }

    fn sum(&self) -> Result<i64> {
        Ok(self.0.entries()?.values().sum())
    }

    fn spoil(&self, key: &str, panics: bool) -> Result<()> {
        self.add(key, 1000)?;
        assert!(!panics, "as it was asked to");
        Err(Failure::mistake("spoilt").into())
    }

    fn pass(&self, service: &str, key: &str, amount: i64) -> Result<i64> {
        StoreClient::new(service).add(key, amount)
    }
}

/// No wait of its own ends a test's.
fn options(name: &str) -> GuardianOptions {
    Guardian::options(name).lock_wait(Duration::from_secs(3600))
}

/// It may have a predecessor whose death the node has yet to notice.
fn open(sandbox: &Sandbox, options: GuardianOptions) -> Guardian {
    sandbox.txn(&["servers"]).ok();
    let mut guardian = None;
    wait_until("the name is free", || {
        guardian = options.clone().on(&sandbox.node()).open().ok();
        guardian.is_some()
    });
    guardian.unwrap()
}

fn serve(sandbox: &Sandbox, options: GuardianOptions) -> Guardian {
    let guardian = open(sandbox, options);
    let own = guardian.clone();
    std::thread::spawn(move || own.serve(StoreServer(Numbers(own.map("numbers")))));
    guardian
}

fn scope(sandbox: &Sandbox) -> Scope {
    sandbox.txn(&["servers"]).ok();
    Scope::new("a test").on(&sandbox.node())
}

fn refuse<T>() -> Result<T> {
    Err(Failure::mistake("no").into())
}
